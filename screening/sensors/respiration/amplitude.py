"""Measure the breaths of a belt or a flow channel: its grid, artifacts, period and amplitude."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from screening.dsp.windows import (
    long_runs,
    reason_spans,
    rolling_max,
    rolling_mean,
    rolling_median,
    rolling_min,
    rolling_quantile,
    scorable_of,
)
from screening.messages import Message
from screening.values import Flags, Floats, Signal, Span

# A belt or a flow channel, at any rate, brought to one grid and measured over short windows.

GRID_HZ = 5
BRIDGED_WAVE_GAP_S = 1.5  # missing samples are interpolated up to this long
HEARTBEAT_FILTER_S = 1.6  # a Hann window that keeps breathing and stops the heartbeat
PEAK_TO_PEAK = 2 * np.sqrt(2)  # of a sine with unit RMS
BASELINE_S = 120  # AASM
LARGE_QUANTILE = 0.92  # about the three largest breaths of those two minutes
FULL_BREATH = 0.6  # of those


def on_grid(signal: Signal, seconds: int, rate_hz: int = GRID_HZ) -> Floats:
    """Resample one channel from second 0 of the night; NaN outside it and in its longer gaps."""
    values, times_s = np.asarray(signal.values, float), np.arange(seconds * rate_hz) / rate_hz
    known = np.isfinite(values)
    if not known.any():
        return np.full(len(times_s), np.nan)
    if signal.rate_hz >= 2 * rate_hz:
        values = rolling_mean(values, int(signal.rate_hz / rate_hz) | 1)
    lost = long_runs(~known, int(BRIDGED_WAVE_GAP_S * signal.rate_hz) + 1)
    missing = Signal(lost.astype(float), signal.rate_hz, signal.start_s).at(times_s) != 0
    return np.where(missing, np.nan, np.interp(times_s, signal.times_s[known], values[known]))


def filled(values: Floats) -> Floats:
    """Draw straight lines across the gaps, so that a filter meets no step."""
    known = np.flatnonzero(np.isfinite(values))
    if not len(known):
        return np.zeros(len(values))
    return np.interp(np.arange(len(values)), known, values[known])


def convolved(values: Floats, kernel: Floats) -> Floats:
    """Convolve with a centred kernel of odd length, holding the ends."""
    return np.convolve(np.pad(values, len(kernel) // 2, "edge"), kernel, "valid")


def without_heartbeat(values: Floats) -> Floats:
    kernel = np.hanning(round(HEARTBEAT_FILTER_S * GRID_HZ) | 1)
    return convolved(values, kernel / kernel.sum())


def ripple_of(values: Floats) -> Floats:
    """Return what is faster than breathing: heartbeat, noise and jolts."""
    # Twice, because one pass would leave a tenth of each breath.
    for _ in range(2):
        values = values - without_heartbeat(values)
    return values


def window_amplitude(values: Floats, width: int) -> Floats:
    """Return the peak-to-trough amplitude about a straight line, in each centred window.

    Unlike a band-pass filter, this ignores drift and cannot ring beyond its window.
    """
    flat = np.full(width, 1 / width)
    ramp = np.arange(width) - width // 2
    slope = convolved(values, ramp / np.sqrt(width * (ramp @ ramp)))
    variance = convolved(values**2, flat) - convolved(values, flat) ** 2 - slope**2
    return PEAK_TO_PEAK * np.sqrt(np.maximum(variance, 0))


def width_of(duration_s: float) -> int:
    """Return the odd number of grid samples that spans about this long."""
    return int(duration_s * GRID_HZ) | 1


def widened(flags: Flags, by_s: float) -> Flags:
    return rolling_max(flags.astype(float), width_of(2 * by_s)) > 0


def any_in_second(flags: Flags) -> Flags:
    return np.asarray(flags.reshape(-1, GRID_HZ).any(axis=1))


def baseline_of(amplitude: Floats) -> Floats:
    """Return the median breath of the two minutes before, or of those after if that is smaller.

    Breaths well under the largest are left out, as events may fill most of the time. Looking both
    ways keeps a lasting change of gain, as after a turn in bed, from reading as a fall.
    """
    each = amplitude[::GRID_HZ]
    gaps_before, gaps_after = both_sides(np.isnan(each).astype(float), BASELINE_S, 1)

    def smaller_side(values: Floats, quantile: float) -> Floats:
        # Beyond a gap, such as a movement, the gain may be another.
        before, after = both_sides(values, BASELINE_S, quantile)
        broken = [gaps_before > gaps_after, gaps_after > gaps_before]
        chosen = np.select(broken, [after, before], np.nan)
        return np.where(np.isnan(chosen), np.fmin(before, after), chosen)

    large = smaller_side(each, LARGE_QUANTILE)
    full = np.where(each >= FULL_BREATH * large, each, np.nan)
    baseline = np.fmin(smaller_side(full, 0.5), large)
    return np.repeat(np.maximum(baseline, 1e-30), GRID_HZ)


def both_sides(each_second: Floats, span_s: int, quantile: float) -> tuple[Floats, Floats]:
    """Return a quantile of the even number of seconds before each one, and of those after."""
    padded = np.pad(each_second, span_s // 2, constant_values=np.nan)
    level = rolling_quantile(padded, span_s + 1, quantile)
    return level[:-span_s], level[span_s:]


# Find the artifacts of a belt or a flow channel. Flags are on the common grid.

MISSING = Message("the sensor recorded nothing")
MOVEMENT = Message("the body was moving")
STUCK = Message("the sensor was stuck or at the end of its range")
NOT_WORN = Message("the sensor showed no breathing and may have come off")

# Chosen while looking at the Apnea-ECG nights and the breath-hold recordings.
STUCK_WAVE_S = 5
LONGEST_APNEA_S = 130  # experts marked none longer among 44,000 events of PSG-Audio
FAINT = 0.08  # of the night's baseline breath
JOLT = 0.75  # of a baseline breath, within a fraction of a second
LURCH = 3.5  # baseline breaths; a sigh or a recovery breath is up to about 3
RHYTHM_SPAN_S = 300
SHORTEST_SCORABLE_S = 20


def stuck(signal: Signal, seconds: int) -> Flags:
    """Flag readings that repeat exactly, where the sensor's noise would not let them."""
    values = np.asarray(signal.values, float)
    steps = np.abs(np.diff(values, prepend=np.nan))
    held = long_runs(steps == 0, max(4, round(STUCK_WAVE_S * signal.rate_hz)))
    if held.any() and (steps > 0).any():
        low, high = np.nanquantile(values[~held], [0.1, 0.9])
        rough = np.abs(np.diff(np.where(held, np.nan, values), 4)) / 8
        noise = np.median(rough[rough >= 0]) if (rough >= 0).any() else 0.0
        # A coarse or noiseless signal does stand still in a pause, but not outside its breaths.
        if noise < max(steps[steps > 0].min(), 1e-3 * (high - low)):
            held &= np.abs(values - (low + high) / 2) > high - low
    flags = Signal(held.astype(float), signal.rate_hz, signal.start_s)
    return widened(flags.at(np.arange(seconds * GRID_HZ) / GRID_HZ) == 1, 1)


def movement(fine: Floats, centred: Floats) -> Flags:
    """Flag changes too sudden for breathing, or several times larger than the breaths around."""
    # The larger side, or full breaths beside a fall in gain would look like movement.
    baseline = np.repeat(
        np.fmax(*both_sides(baseline_of(centred)[::GRID_HZ], RHYTHM_SPAN_S, 0.5)), GRID_HZ
    )
    size, known = np.abs(fine), np.isfinite(centred)
    noise = np.median(size[known]) if known.any() else 0.0
    return widened((size > JOLT * baseline) & (size > 12 * noise), 2) | (centred > LURCH * baseline)


def not_worn(wave: Floats, amplitude: Floats, ripple: Floats) -> Flags:
    """Flag stretches longer than any apnea that hold only noise, or next to nothing."""
    each = amplitude[::GRID_HZ]
    large = rolling_quantile(each, LONGEST_APNEA_S, LARGE_QUANTILE)
    alive = _breathes(wave, each, large, rolling_median(ripple[::GRID_HZ], LONGEST_APNEA_S))
    if not alive.any():
        return np.ones(len(amplitude), bool)
    # Averaged over breaths, so that a single knock on a belt that lies by the bed is no breath.
    faint = ~(rolling_median(each, 5) > FAINT * np.median(large[alive]))
    off = long_runs(faint, LONGEST_APNEA_S) | ~alive
    # The quiet that leads into and out of such a stretch belongs to it.
    quiet = faint | off
    stretch = np.cumsum(np.diff(quiet, prepend=False))
    return np.repeat(quiet & np.isin(stretch, stretch[off]), GRID_HZ)


def exclusive(found: Mapping[Message, Flags]) -> dict[Message, Flags]:
    """Give each second the first reason that holds. Short remainders join a neighbour."""
    reasons, taken = {}, np.zeros(len(found[MISSING]) // GRID_HZ, bool)
    for reason, flags in found.items():
        reasons[reason] = any_in_second(flags) & ~taken
        taken = taken | reasons[reason]
    if taken.any():
        scraps = ~taken & ~long_runs(~taken, SHORTEST_SCORABLE_S)
        before = np.maximum.accumulate(np.where(taken, np.arange(len(taken)), taken.argmax()))
        reasons = {reason: flags | (scraps & flags[before]) for reason, flags in reasons.items()}
    return reasons


def _breathes(wave: Floats, amplitude: Floats, large: Floats, ripple: Floats) -> Flags:
    """Flag the seconds with signs of breathing, which noise, drift and a bare heartbeat lack."""
    bursts = rolling_mean(
        large > 3.5 * rolling_quantile(amplitude, LONGEST_APNEA_S, 0.25), RHYTHM_SPAN_S
    )
    drift = rolling_median(window_amplitude(wave, width_of(40))[::GRID_HZ], LONGEST_APNEA_S)
    smooth = (ripple > 0) & (large > 2 * ripple) & (large > 0.45 * drift)
    signs = smooth | (bursts > 0.5) | _rhythmic(wave[::GRID_HZ])
    # Restless breathing may lack them all, but not for long.
    if signs.mean() > 0.25:
        signs = ~long_runs(~signs, 3 * RHYTHM_SPAN_S)
    return signs & (large > 0.7 * ripple)


def _rhythmic(each_second: Floats) -> Flags:
    """Flag rhythm by the partial autocorrelation of the steps at 2 s.

    It is -1/3 for white noise, 0 for drift, and near -1 for a rhythm at any rate.
    """
    steps = np.diff(each_second, prepend=each_second[0])
    steps /= np.sqrt(np.abs(rolling_mean(steps**2, 21))) + np.finfo(float).eps
    power, one, two = (rolling_mean(steps * np.roll(steps, lag), RHYTHM_SPAN_S) for lag in range(3))
    return two * power - one**2 < -0.5 * (power**2 - one**2)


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
