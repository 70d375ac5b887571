"""Measure the period and amplitude of the breaths in a belt or a flow channel."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from screening.dsp.windows import reason_spans, rolling_mean, rolling_min, scorable_of
from screening.messages import Message
from screening.sensors.respiration.wave import (
    GRID_HZ,
    MISSING,
    MOVEMENT,
    NOT_WORN,
    PEAK_TO_PEAK,
    STUCK,
    any_in_second,
    baseline_of,
    convolved,
    exclusive,
    filled,
    movement,
    not_worn,
    on_grid,
    ripple_of,
    stuck,
    width_of,
    window_amplitude,
    without_heartbeat,
)
from screening.values import Flags, Floats, Signal, Span

# The breath period by the magnet-belt paper: a long FIR band-pass, then autocorrelation.


@dataclass(frozen=True)
class PeriodSettings:
    """The paper's constants. Signals are first brought to its rate, which the order refers to."""

    rate_hz: int = 10
    band_hz: tuple[float, float] = (0.1, 0.6)
    order: int = 500
    window_s: int = 10
    lags_s: tuple[float, float] = (2.0, 7.0)
    least_peak: float = 0.3


PAPER = PeriodSettings()


def breath_periods(signal: Signal, settings: PeriodSettings = PAPER) -> Signal:
    """Return the seconds per breath in each window from second 0; NaN without a peak."""
    windows = max(1, math.ceil(signal.end_s / settings.window_s))
    values = on_grid(signal, windows * settings.window_s, settings.rate_hz)
    whole = filled(values)
    rows = convolved(whole - np.median(whole), band_pass_taps(settings)).reshape(windows, -1)
    periods_s = _peak_lags(rows - rows.mean(axis=1, keepdims=True), settings) / settings.rate_hz
    recorded = values.reshape(windows, -1)
    periods_s[~(np.ptp(recorded, axis=1) > 0)] = np.nan
    return Signal(periods_s, 1 / settings.window_s)


def band_pass_taps(settings: PeriodSettings = PAPER) -> Floats:
    """Design the filter as a Hamming-windowed sinc.

    SciPy's `firwin` gives the same taps, as a test holds, but takes a second to import.
    """
    low, high = (2 * edge_hz / settings.rate_hz for edge_hz in settings.band_hz)
    lags = np.arange(settings.order + 1) - settings.order / 2
    return (high * np.sinc(high * lags) - low * np.sinc(low * lags)) * np.hamming(len(lags))


def _peak_lags(rows: Floats, settings: PeriodSettings) -> Floats:
    first, last = (round(lag_s * settings.rate_hz) for lag_s in settings.lags_s)
    lags = np.arange(first - 1, last + 2)
    products = np.column_stack([np.einsum("ij,ij->i", rows[:, k:], rows[:, :-k]) for k in lags])
    energy = np.cumsum(rows**2, axis=1) + 1e-300
    total = energy[:, -1:]
    correlation = products / total
    inner = correlation[:, 1:-1]
    peaks = np.where((inner >= correlation[:, :-2]) & (inner >= correlation[:, 2:]), inner, 0)
    # The shrinking overlap pulls each peak towards zero; find it again nearby without that taper.
    overlap = energy[:, -1 - lags] * (total - energy[:, lags - 1])
    untapered = products / np.sqrt(np.maximum(overlap, 1e-300))
    near = np.abs(lags - lags[1 + peaks.argmax(axis=1)][:, None]) <= settings.rate_hz / 2
    best = lags[np.where(near, untapered, -np.inf).argmax(axis=1)]
    return np.where(peaks.max(axis=1) >= settings.least_peak, best, np.nan)


# The breath amplitude, moment by moment.

WINDOW_RANGE_S = (4.0, 5.0)  # the window is one breath long, within these
FLOW_WINDOW = 1.5  # times as long: the 30% rule needs a steadier amplitude than one breath gives
STILLEST_SHARE = 0.75  # of the median window, in steady breathing: a baseline breath then reads 1
FAST_RATE_HZ = 3  # from here the heartbeat and noise can be told from breathing


@dataclass(frozen=True, eq=False)
class Excursion:
    """One channel's breathing: arrays on the common grid, in its unit, NaN where unscorable."""

    wave: Floats  # without the heartbeat, but with its drift
    amplitude: Floats  # in the stillest breath-long window that holds the moment: edges stay sharp
    envelope: Floats  # in the window centred on the moment: short recoveries keep their height
    baseline: Floats  # the amplitude of stable breathing in the minutes around
    ripple: Floats  # the size of what is faster than breathing; 0 if sampled too slowly to tell
    window_s: float
    artifacts: Mapping[Message, Flags]  # one flag a second for each reason; no second has two

    @property
    def scorable(self) -> Flags:
        """One flag a second."""
        return ~any_in_second(np.isnan(self.amplitude))

    @property
    def relative(self) -> Floats:
        return self.amplitude / self.baseline

    @property
    def shortfall(self) -> Floats:
        """One value a second, from 0 near the baseline to 1 at about a third of it."""
        return np.clip((0.85 - self.relative[::GRID_HZ]) / 0.5, 0, 1)

    @property
    def trace(self) -> Signal:
        """The wave without drift, scaled so that a breath spans about ±1 in any posture."""
        centred = self.wave - rolling_mean(self.wave, width_of(2 * self.window_s))
        return Signal(1.1 * centred / self.baseline, GRID_HZ)

    def artifact_spans(self, within: Flags) -> tuple[Span, ...]:
        """Return the flagged seconds that this sensor cannot score, with the reason."""
        return reason_spans({why: flags & within for why, flags in self.artifacts.items()})


def measure_excursion(
    signal: Signal,
    seconds: int,
    known_artifacts: Mapping[Message, Flags] | None = None,
    *,
    is_flow: bool = False,
    recorded_hz: float | None = None,
) -> Excursion:
    """Measure a channel's amplitude and baseline, and find its artifacts.

    `known_artifacts` are on the common grid. `recorded_hz` is the rate behind a derived signal.
    """
    recorded = on_grid(signal, seconds)
    values = filled(recorded)
    values -= np.median(values)
    wave = without_heartbeat(values)
    window_s = _window_s(signal) * (FLOW_WINDOW if is_flow else 1)
    width = width_of(window_s)
    centred = window_amplitude(wave, width)
    amplitude = rolling_min(centred, width)
    fast = (recorded_hz or signal.rate_hz) >= FAST_RATE_HZ
    fine = ripple_of(values) if fast else np.zeros(len(values))
    ripple = rolling_min(PEAK_TO_PEAK * np.sqrt(np.abs(rolling_mean(fine**2, width))), width)

    found = {MISSING: np.isnan(recorded), **(known_artifacts or {})}
    _add(found, STUCK, stuck(signal, seconds))
    if not is_flow:  # snoring shakes a flow channel, and a gasp may be any size
        _add(found, MOVEMENT, movement(fine, _masked(centred, found)))
    found[NOT_WORN] = not_worn(wave if fast else values, _masked(amplitude, found), ripple)
    by_second = exclusive(found)
    unusable = np.repeat(~scorable_of(by_second), GRID_HZ)
    wave, centred, amplitude, ripple = np.where(
        unusable, np.nan, [wave, centred, amplitude, ripple]
    )
    # Slow breaths have still windows between them, which would shrink a belt's baseline. Flow is
    # judged by a fall of 30%, so there both sides must be measured alike.
    baseline = baseline_of(amplitude) if is_flow else STILLEST_SHARE * baseline_of(centred)
    # A window of just one breath reads more or less with its phase, twice in each breath.
    envelope = centred if is_flow else rolling_mean(centred, width_of(window_s / 2))
    envelope[unusable] = np.nan
    return Excursion(wave, amplitude, envelope, baseline, ripple, window_s, by_second)


def _window_s(signal: Signal) -> float:
    periods = breath_periods(signal)
    found_s = periods.values[periods.valid]
    return float(np.clip(np.median(found_s) if len(found_s) else 0, *WINDOW_RANGE_S))


def _add(found: dict[Message, Flags], reason: Message, flags: Flags) -> None:
    found[reason] = found.get(reason, False) | flags


def _masked(values: Floats, found: Mapping[Message, Flags]) -> Floats:
    return np.where(scorable_of(found), values, np.nan)
