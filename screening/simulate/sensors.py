"""Simulated breathing, and what a band, a magnet belt, a gas sensor or a PPG records of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from screening.values import Floats, Signal

MAGNET_GAP_MM = 50  # from the magnet to the magnetometer, as in Karashima and Yanagida
ACCELEROMETER_HZ = 10


@dataclass(frozen=True, eq=False)
class BreathTrain:
    """One entry a breath: when it starts, when inhalation ends, when it ends, and its depth."""

    seconds: float
    start_s: Floats
    top_s: Floats
    end_s: Floats
    depth: Floats

    def volume(self, rate_hz: float) -> Floats:
        """Return the lung volume above its resting level, in baseline breaths."""
        knots_s = np.column_stack([self.start_s, self.top_s, self.end_s]).ravel()
        times_s = sample_times(self.seconds, rate_hz)
        phase = np.interp(times_s, knots_s, np.tile([0, 1, 0], len(self.depth)))
        depth = np.interp(times_s, knots_s, np.repeat(self.depth, 3))
        return depth * np.sin(phase * np.pi / 2) ** 2


def breathe(
    rng: Generator,
    seconds: float,
    per_minute: float,
    *,
    pauses: Sequence[tuple[float, float]] = (),
    irregularity: float = 0.08,
) -> BreathTrain:
    """Draw whole breaths of uneven length and depth. None overlaps a (start, end) of `pauses`."""
    rows, time_s = [], 0.5
    while time_s + (period_s := 60 / per_minute * rng.lognormal(0, irregularity)) < seconds:
        ends_s = [end for start, end in pauses if start < time_s + period_s and time_s < end]
        if not ends_s:
            shares = (0, rng.uniform(0.36, 0.44), rng.uniform(0.85, 0.99))
            rows.append([time_s + share * period_s for share in shares])
        time_s = max(ends_s, default=time_s + period_s)
    start_s, top_s, end_s = np.array(rows).T
    return BreathTrain(seconds, start_s, top_s, end_s, rng.lognormal(0, 0.12, len(rows)))


def sample_times(seconds: float, rate_hz: float) -> Floats:
    """Return the time of each sample of a signal that starts at 0."""
    return np.arange(round(seconds * rate_hz)) / rate_hz


# Sensors


def stretch_band(
    rng: Generator,
    breathing: BreathTrain,
    *,
    rate_hz: float = 100,
    walking_kmh: float = 0,
    gait: float = 0.25,
    noise: float = 0.01,
) -> Signal:
    """Return a stretch band's voltage, with heartbeat, footsteps and drift.

    `gait` (the amplitude of steps at 6 km/h) and `noise` are shares of a breath's amplitude.
    """
    volume = breathing.volume(rate_hz)
    times_s = np.arange(len(volume)) / rate_hz
    heartbeat = 0.02 * np.sin(2 * np.pi * rng.uniform(0.9, 1.5) * times_s)
    steps = 2 * np.pi * (1.0 + 0.17 * walking_kmh) * (times_s + 0.1 * _drift(rng, times_s, 5))
    # Each step shakes the band, and the trunk also twists once a stride of two steps.
    sway = np.sin(steps) + 0.3 * np.sin(2 * steps + 1) + 0.3 * np.sin(steps / 2)
    moved = volume + heartbeat + gait * walking_kmh / 6 * sway + 0.3 * _drift(rng, times_s, 60)
    return Signal(2.5 + 0.3 * (moved + rng.normal(0, noise, len(moved))), rate_hz)


def magnet_field(
    stretch: Signal,
    axis: Sequence[float] = (1.0, 2.0, -2.0),
    *,
    gain_mm: float = 1.0,
    gap_mm: float = MAGNET_GAP_MM,
    earth: Sequence[float] = (20.0, -5.0, 40.0),
    seed: int = 1,
) -> Signal:
    """Return a magnet belt's field in microtesla. The gap widens by `gain_mm` times `stretch`."""
    strength = 900 * dipole_falloff(gap_mm + gain_mm * stretch.values)
    values = strength[:, None] * (np.array(axis) / np.linalg.norm(axis)) + np.array(earth)
    noise = np.random.default_rng(seed).normal(0, 0.4, values.shape)
    return Signal(values + noise, stretch.rate_hz)


def dipole_falloff(gap_mm: Floats) -> Floats:
    """Return a magnet's field at this distance, relative to that at `MAGNET_GAP_MM`."""
    return (MAGNET_GAP_MM / gap_mm) ** 3


def gravity(*postures: tuple[int, Sequence[float]], seconds: int = 900, seed: int = 2) -> Signal:
    """Return an accelerometer's reading in g, from each (start_s, direction) on.

    Each change of posture shakes the sensor for 6 s.
    """
    rng, rate_hz = np.random.default_rng(seed), ACCELEROMETER_HZ
    values = np.zeros((seconds * rate_hz, 3))
    for start_s, direction in postures:
        values[start_s * rate_hz :] = direction
    for start_s, _ in postures[1:]:
        turning = values[max(0, start_s - 3) * rate_hz : (start_s + 3) * rate_hz]
        turning += rng.normal(0, 0.3, turning.shape)
    return Signal(values + rng.normal(0, 0.004, values.shape), rate_hz)


def hydrogen(
    rng: Generator,
    breathing: BreathTrain,
    *,
    rate_hz: float = 40,
    depth: float = 0.04,
    lag_s: float = 0.5,
    recovery_s: float = 1.0,
    noise: float = 3,
    drift: float = 100,
) -> Signal:
    """Return an SGP30's raw counts, which fall on exhalation by up to the share `depth`.

    A depth of 0 is a sensor that is not worn.
    """
    volume = breathing.volume(rate_hz)
    times_s = np.arange(len(volume)) / rate_hz
    speed = np.maximum(-np.gradient(volume), 0)
    exposure = np.tanh(3 * speed / np.quantile(speed[speed > 0], 0.9))
    # The film answers to gas quickly and gives it up slowly.
    held = np.maximum(_lagged(exposure, lag_s, rate_hz), _lagged(exposure, recovery_s, rate_hz))
    white = rng.normal(0, noise, (2, len(held)))
    flicker = _lagged(white[1], 1, rate_hz) * np.sqrt(rate_hz)
    counts = 13_000 * (1 - depth * held) + drift * _drift(rng, times_s, 90) + white[0] + flicker
    return Signal(np.rint(counts), rate_hz)


def raw_ppg(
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
    """Return 18-bit red and infrared whose ratio of ratios is `ratio`, or that function of time."""
    times_s = sample_times(seconds, rate_hz)
    beats = rng.uniform() + pulse / 60 * (times_s + 0.02 * np.sin(2 * np.pi * times_s / 4))
    phase = beats % 1
    blood = np.exp(-(((phase - 0.2) / 0.11) ** 2)) + notch * np.exp(-(((phase - 0.5) / 0.16) ** 2))
    z = ratio(times_s) if callable(ratio) else ratio
    # Breathing and the finger's pressure move both colours alike.
    common = 1 + 0.2 * perfusion * np.sin(2 * np.pi * times_s / 4)
    common += 0.005 * _drift(rng, times_s, 15)
    red, ir = (
        np.rint(level * common * (1 - share * perfusion * blood) + rng.normal(0, noise, len(blood)))
        for level, share in ((90_000, z), (120_000, 1))
    )
    return Signal(red, rate_hz), Signal(ir, rate_hz)


def _drift(rng: Generator, times_s: Floats, period_s: float) -> Floats:
    """Return a slow, irregular wave of about unit size."""
    periods_s, phases = period_s * rng.uniform(0.8, 4, 3), rng.uniform(0, 2 * np.pi, 3)
    return np.sin(2 * np.pi * times_s[:, None] / periods_s + phases).sum(axis=1) / 2


def _lagged(values: Floats, lag_s: float, rate_hz: float) -> Floats:
    """Return the values through a first-order lag with the time constant `lag_s`."""
    from scipy.signal import lfilter  # slow to import, and `screening demo` does not need it

    kept = np.exp(-1 / (lag_s * rate_hz))
    return lfilter([1 - kept], [1, -kept], values)
