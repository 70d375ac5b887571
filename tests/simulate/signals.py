"""Plain breathing and SpO2 traces with known events, for tests and benchmarks."""

from collections.abc import Callable, Iterable

import numpy as np

from screening.simulate.night import Dip, spo2_fall
from screening.simulate.sensors import sample_times
from screening.values import Event, Floats, Signal

# Breathing amplitude as a function of time in seconds; 1 is the baseline.
Envelope = Callable[[Floats], Floats]


def envelope(*spans: tuple[float, float, float]) -> Envelope:
    """Return an envelope that is 1 outside each (start_s, end_s, amplitude)."""

    def amplitude_at(times_s: Floats) -> Floats:
        values = np.ones(len(times_s))
        for start_s, end_s, amplitude in spans:
            values[(times_s >= start_s) & (times_s < end_s)] = amplitude
        return values

    return amplitude_at


def regular_breathing(
    amplitude: Envelope | None = None,
    *,
    seconds: float = 900,
    rate_hz: float = 10,
    period_s: float = 4.0,
    noise: float = 0.004,
    seed: int = 0,
) -> Signal:
    """Return a belt or flow trace of evenly paced breaths, with heartbeat, drift and noise."""
    times_s = sample_times(seconds, rate_hz)
    wave = (amplitude or envelope())(times_s) * np.sin(np.pi * times_s / period_s) ** 2
    wave += 0.012 * np.sin(2 * np.pi * 1.13 * times_s) + 0.3 * np.sin(times_s / 70)
    return Signal(wave + np.random.default_rng(seed).normal(0, noise, len(wave)), rate_hz)


def dips_after(
    events: Iterable[Event],
    depth: float = 6,
    *,
    lag_s: float = 20,
    hold_s: float = 0,
    recovery_s: float = 12,
) -> list[Dip]:
    """Return a desaturation for each event. It falls while the event lasts, `lag_s` later."""
    dips = []
    for event in events:
        nadir_s = event.end_s + lag_s
        rise_s = nadir_s + hold_s
        dips.append(Dip(event.onset_s + lag_s, nadir_s, rise_s, rise_s + recovery_s, depth))
    return dips


def spo2_trace(
    dips: Iterable[Dip],
    seconds: float,
    *,
    baseline: float = 96,
    period_s: float = 2,
    drift: float = 0.6,
    jitter: float = 0,
    seed: int = 0,
) -> Signal:
    """Return whole-number SpO2 with these dips.

    The baseline drifts slowly by `drift` points either way, so that rounding makes it flicker.
    `jitter` is the standard deviation of each reading's own error, as in a ring oximeter.
    """
    times_s = sample_times(seconds, 1 / period_s)
    values = baseline + drift * np.sin(times_s / 110) - spo2_fall(times_s, dips)
    values += np.random.default_rng(seed).normal(0, jitter, len(values))
    return Signal(np.minimum(values.round(), 100), 1 / period_s)
