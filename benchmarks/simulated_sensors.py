"""Simulated stretch bands, hydrogen sensor and raw light, with the truth behind each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

from screening.values import Floats, Signal


@dataclass(frozen=True, eq=False)
class Breathing:
    """One entry a breath: when it starts, when inhalation ends, when it ends, and its depth."""

    seconds: float
    start_s: Floats
    top_s: Floats
    end_s: Floats
    depth: Floats

    def volume(self, rate_hz: float) -> Floats:
        knots_s = np.column_stack([self.start_s, self.top_s, self.end_s]).ravel()
        times_s = np.arange(round(self.seconds * rate_hz)) / rate_hz
        phase = np.interp(times_s, knots_s, np.tile([0, 1, 0], len(self.depth)))
        return (
            np.interp(times_s, knots_s, np.repeat(self.depth, 3)) * np.sin(phase * np.pi / 2) ** 2
        )


def breathe(
    rng: Generator,
    seconds: float,
    per_minute: float,
    *,
    pauses: Sequence[tuple[float, float]] = (),
    irregularity: float = 0.08,
) -> Breathing:
    """Whole breaths of uneven length and depth; none overlaps a (start, end) of `pauses`."""
    rows, time_s = [], 0.5
    while time_s + (period_s := 60 / per_minute * rng.lognormal(0, irregularity)) < seconds:
        ends_s = [end for start, end in pauses if start < time_s + period_s and time_s < end]
        if not ends_s:
            shares = (0, rng.uniform(0.36, 0.44), rng.uniform(0.85, 0.99))
            rows.append([time_s + share * period_s for share in shares])
        time_s = max(ends_s, default=time_s + period_s)
    start_s, top_s, end_s = np.array(rows).T
    return Breathing(seconds, start_s, top_s, end_s, rng.lognormal(0, 0.12, len(rows)))


def stretch_band(
    rng: Generator,
    breathing: Breathing,
    *,
    rate_hz: float = 100,
    walking_kmh: float = 0,
    gait: float = 0.25,
    noise: float = 0.01,
) -> Signal:
    """Volts. `gait` (the amplitude of steps at 6 km/h) and `noise` are shares of a breath."""
    volume = breathing.volume(rate_hz)
    times_s = np.arange(len(volume)) / rate_hz
    heartbeat = 0.02 * np.sin(2 * np.pi * rng.uniform(0.9, 1.5) * times_s)
    steps = 2 * np.pi * (1.0 + 0.17 * walking_kmh) * (times_s + 0.1 * _wander(rng, times_s, 5))
    # Each step shakes the band, and the trunk also twists once a stride of two steps.
    sway = np.sin(steps) + 0.3 * np.sin(2 * steps + 1) + 0.3 * np.sin(steps / 2)
    moved = volume + heartbeat + gait * walking_kmh / 6 * sway + 0.3 * _wander(rng, times_s, 60)
    return Signal(2.5 + 0.3 * (moved + rng.normal(0, noise, len(moved))), rate_hz)


def hydrogen(
    rng: Generator,
    breathing: Breathing,
    *,
    rate_hz: float = 40,
    depth: float = 0.04,
    lag_s: float = 0.5,
    recovery_s: float = 1.0,
    noise: float = 3,
    drift: float = 100,
) -> Signal:
    """Whole counts near 13,000 that fall by up to `depth` of that; a depth of 0 is unworn."""
    volume = breathing.volume(rate_hz)
    times_s = np.arange(len(volume)) / rate_hz
    speed = np.maximum(-np.gradient(volume), 0)
    exposure = np.tanh(3 * speed / np.quantile(speed[speed > 0], 0.9))
    # The film answers to gas quickly and gives it up slowly.
    held = np.maximum(_lagged(exposure, lag_s, rate_hz), _lagged(exposure, recovery_s, rate_hz))
    white = rng.normal(0, noise, (2, len(held)))
    flicker = _lagged(white[1], 1, rate_hz) * np.sqrt(rate_hz)
    counts = 13_000 * (1 - depth * held) + drift * _wander(rng, times_s, 90) + white[0] + flicker
    return Signal(np.rint(counts), rate_hz)


def raw_light(
    rng: Generator,
    seconds: float,
    ratio: float | Callable[[Floats], Floats],
    *,
    pulse: float = 70,
    rate_hz: float = 100,
    perfusion: float = 0.015,
    notch: float = 0.3,
    noise: float = 15,
) -> tuple[Signal, Signal]:
    """18-bit red and infrared whose ratio of ratios is `ratio`, or that function of time."""
    times_s = np.arange(round(seconds * rate_hz)) / rate_hz
    beats = rng.uniform() + pulse / 60 * (times_s + 0.02 * np.sin(2 * np.pi * times_s / 4))
    phase = beats % 1
    blood = np.exp(-(((phase - 0.2) / 0.11) ** 2)) + notch * np.exp(-(((phase - 0.5) / 0.16) ** 2))
    z = ratio(times_s) if callable(ratio) else ratio
    # Breathing and the finger's pressure move both colours alike.
    common = 1 + 0.2 * perfusion * np.sin(2 * np.pi * times_s / 4)
    common += 0.005 * _wander(rng, times_s, 15)
    red, ir = (
        np.rint(level * common * (1 - share * perfusion * blood) + rng.normal(0, noise, len(blood)))
        for level, share in ((90_000, z), (120_000, 1))
    )
    return Signal(red, rate_hz), Signal(ir, rate_hz)


def _wander(rng: Generator, times_s: Floats, period_s: float) -> Floats:
    """A slow, irregular wave of about unit size."""
    periods_s, phases = period_s * rng.uniform(0.8, 4, 3), rng.uniform(0, 2 * np.pi, 3)
    return np.sin(2 * np.pi * times_s[:, None] / periods_s + phases).sum(axis=1) / 2


def _lagged(values: Floats, lag_s: float, rate_hz: float) -> Floats:
    kept = np.exp(-1 / (lag_s * rate_hz))
    return lfilter([1 - kept], [1, -kept], values)
