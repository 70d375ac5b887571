"""Bring a belt or a flow channel to one grid, and find its artifacts."""

from collections.abc import Mapping

import numpy as np

from screening.dsp.windows import (
    long_runs,
    rolling_max,
    rolling_mean,
    rolling_median,
    rolling_quantile,
)
from screening.messages import Message
from screening.values import Flags, Floats, Signal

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
