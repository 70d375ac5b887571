"""Clean an oximeter's readings, and say where they cannot be scored and why."""

import numpy as np
import pandas as pd

from screening.dsp.windows import long_runs, rolling_mean, rolling_median, runs, scorable_of
from screening.messages import Message
from screening.values import Flags, Floats, Signal

# Clean SpO2 at 0.5 Hz, from which the paper's dips and the SVM's features are read.

STEP_S = 2  # the paper's ring keeps the lowest reading of every 2 s
PAPER_SMOOTHING_S = 10  # the paper's moving average
DETAIL_SMOOTHING_S = 6  # evens out 1, 2 and 4 s sampling, and keeps dips that 10 s would flatten
LOST_READING_S = 4  # one lost sample of the slowest home oximeters
# Readings under 50 are dropped on reading, so the bottom of the deepest dips is a gap.
OFF_SCALE_POINTS, OFF_SCALE_S = 56.0, 40
# Blood cannot lose oxygen this fast: a fall of 20 points in 4 s is a slipping probe.
SLIP_POINTS, SLIP_WITHIN_S, SLIP_LASTS_S = 20.0, 4, 60
# Whole-number SpO2 stays level for up to 35 minutes in recorded nights, or 40 but for flickers.
STUCK_SPO2_S = 50 * 60
FLICKER_S, FLICKERS_APART_S = 10, 300  # a stuck reading may leave its value so briefly, so seldom
# This many changes among this many levels, all on a grid this coarse, are no coincidence.
HELD_CHANGES, HELD_LEVELS, HELD_S = 30, 4, 15


def clean_spo2(spo2: Signal) -> Signal:
    """Return SpO2 at 0.5 Hz from second 0 of the night, with NaN for drop-outs and slips."""
    each_second = spo2.at(np.arange(STEP_S * np.ceil(spo2.end_s / STEP_S)))
    values = np.fmin.reduce(each_second.reshape(-1, STEP_S), axis=1)
    values[_slips(values)] = np.nan
    return Signal(_bridged(values), 1 / STEP_S)


def smoothed(values: Floats, smoothing_s: float = PAPER_SMOOTHING_S) -> Floats:
    """Return the centred moving average of a 0.5 Hz trace. Gaps stay gaps."""
    mean = rolling_mean(values, max(1, round(smoothing_s / STEP_S)))
    # Rounded, so that a level stretch is exactly level and a fall of 3 is exactly 3.
    return np.where(np.isnan(values), np.nan, mean.round(6))


def dip_depth(values: Floats) -> Floats:
    """Return how far each 0.5 Hz sample lies below both the minute before and the 30 s after."""
    before = pd.Series(values).rolling(1 + 60 // STEP_S, min_periods=1).max().to_numpy()
    after = pd.Series(values[::-1]).rolling(30 // STEP_S, min_periods=1).max().to_numpy()[::-1]
    return np.minimum(before, after) - values


def stuck(values: Floats) -> Flags:
    """Flag where a 0.5 Hz trace holds one reading for too long to be a living person's."""
    known = np.flatnonzero(np.isfinite(values))
    readings, flags = values[known], np.zeros(len(values), bool)
    level = rolling_median(readings, 2 * FLICKER_S // STEP_S + 1)
    for first, last in runs(np.diff(level) == 0):
        held_s = STEP_S * (last - first + 1)
        if held_s < min(STUCK_SPO2_S, STEP_S * len(known)):
            continue
        flickers = len(runs(readings[first : last + 1] != level[first]))
        if flickers <= held_s / FLICKERS_APART_S:
            flags[known[first : last + 1]] = True
    return flags


def update_period_s(spo2: Signal) -> float:
    """Return the seconds between readings, also where an export repeats each for 15 s or more."""
    known = np.flatnonzero(spo2.valid)
    period_s = (float(np.median(np.diff(known))) if len(known) > 1 else 1) / spo2.rate_hz
    held_s = held_period_s(spo2)
    return max(period_s, held_s) if held_s >= HELD_S else period_s


def held_period_s(spo2: Signal) -> float:
    """Return the spacing of the grid on which the value changes; 0 if it changes too seldom."""
    known = np.flatnonzero(spo2.valid)
    changes = known[1:][np.diff(spo2.values[known]) != 0]
    if len(changes) < HELD_CHANGES:
        return 0.0
    held_s = float(np.gcd.reduce(np.diff(changes))) / spo2.rate_hz
    # Two or three levels on a coarse grid are a constructed trace, not a slow oximeter.
    return held_s if held_s < HELD_S or len(np.unique(spo2.values[known])) >= HELD_LEVELS else 0.0


def _slips(values: Floats) -> Flags:
    """Flag the samples from each impossible fall until the reading is most of the way back."""
    reach = SLIP_WITHIN_S // STEP_S
    flags = np.zeros(len(values), bool)
    for before in np.flatnonzero(values[:-reach] - values[reach:] >= SLIP_POINTS):
        after = slice(before + 1, before + 1 + SLIP_LASTS_S // STEP_S)
        back = values[after] > values[before] - SLIP_POINTS / 4
        back[:reach] = False
        flags[after] |= ~np.logical_or.accumulate(back)
    return flags


def _bridged(values: Floats) -> Floats:
    """Fill the gaps of one lost reading, and those at the bottom of an off-scale dip."""
    filled = values.copy()
    for first, stop in runs(np.isnan(values)):
        if first == 0 or stop == len(values):
            continue
        before, after = values[first - 1], values[stop]
        longest_s = OFF_SCALE_S if before <= OFF_SCALE_POINTS else LOST_READING_S
        if (stop - first) * STEP_S <= longest_s:
            filled[first - 1 : stop + 1] = np.linspace(before, after, stop - first + 2)
    return filled


# Movement, drop-outs and jitter: what must be taken out of SpO2 before dips are measured.

# On Viatom's scale a still hand reads 0 or 1, and a turn in bed 20 to 80 (one recorded night).
MOTION_ABOVE_REST = 5
REST_QUANTILE = 0.1
MOTION_LINGERS_S = 4  # a reading is an average over the last few beats

LIGHT_SMOOTHING_S = 3  # enough to even out a single stray reading at 1 Hz
JITTER_WINDOW_S = 600
JITTER_STEP_S = 4  # the longest step at which real dips, 15 s apart or more, make no zigzag
ZIGZAG_PER_SD = 0.27  # the mean zigzag of white noise with a standard deviation of 1
JITTER_LEFT_POINTS = 0.4  # noise of this standard deviation seldom spans 3 points


def moving_seconds(motion: Signal | None, seconds: int) -> Flags:
    """Flag the seconds whose readings the oximeter took during movement, by its motion column."""
    if motion is None or not motion.valid.any():
        return np.zeros(seconds, bool)
    limit = np.nanquantile(motion.values, REST_QUANTILE) + MOTION_ABOVE_REST
    times_s = np.arange(seconds)
    return np.any([motion.at(times_s - ago) >= limit for ago in range(MOTION_LINGERS_S + 1)], 0)


def interpolated(values: Floats, longest: int) -> Floats:
    """Fill gaps of up to `longest` samples with a straight line, which never deepens a dip."""
    known = np.isfinite(values)
    if not known.any():
        return values
    at = np.arange(len(values))
    filled = np.interp(at, at[known], values[known], left=np.nan, right=np.nan)
    return np.where(long_runs(~known, longest + 1), np.nan, filled)


def smoothing_widths_s(readings: Floats, period_s: int) -> Floats:
    """Return, for each second, the shortest moving average that evens out the jitter there.

    `readings` has one value a second, and a new one every `period_s`. Jitter is measured between
    readings and again between 4 s averages, where noise that lingers shows.
    """
    widths_s = np.full(len(readings), float(LIGHT_SMOOTHING_S))
    for step_s in {period_s, max(period_s, JITTER_STEP_S)}:
        means = rolling_mean(readings, step_s - period_s + 1)[::step_s]
        jitter = _jitter_points(means, JITTER_WINDOW_S // step_s)
        needed_s = step_s * (jitter / JITTER_LEFT_POINTS) ** 2
        widths_s = np.maximum(widths_s, np.repeat(needed_s, step_s)[: len(readings)])
    return widths_s


def averaged(values: Floats, widths_s: Floats) -> Floats:
    """Take a centred moving average whose width changes from second to second. Gaps stay gaps."""
    widths = 2 * (widths_s // 2).astype(int) + 1
    smooth = np.full(len(values), np.nan)
    for width in np.unique(widths):
        here = (widths == width) & np.isfinite(values)
        smooth[here] = rolling_mean(values, width)[here]
    return smooth.round(6)  # so that a level stretch is exactly level


def _jitter_points(values: Floats, window: int) -> Floats:
    """Estimate the running standard deviation of the noise between neighbouring values.

    It is read from zigzags: three steps that go up, down and up, or the reverse. Oxygen in blood
    cannot turn twice so fast, so real dips add nothing, however deep or frequent they are.
    """
    steps = np.diff(values, prepend=np.nan)
    before, after = np.roll(steps, 1), np.roll(steps, -1)
    smallest = np.minimum.reduce(np.abs([before, steps, after]))
    zigzag = smallest * ((before * steps < 0) & (steps * after < 0))
    return np.nan_to_num(rolling_mean(zigzag, window)) / ZIGZAG_PER_SD


# Where an oximeter cannot be scored, and why.

LONGEST_PERIOD_S = 8.5  # past this, dips fall between readings
UNBROKEN_S = 60  # an event and its dip need this much signal
SCORED_GAP_S = 16  # a gap this short cannot hide a dip, so its time counts as scored
LOW_SPO2 = 90  # the threshold of T90
NOT_RECORDING = Message("the oximeter was not recording")


def reasons_not_to_score(
    spo2: Signal, clean: Signal, moving: Flags, period_s: float, bridged_s: int = SCORED_GAP_S
) -> dict[Message, Flags]:
    """Flag each second, for each reason why it cannot be scored. No second has two."""
    times_s = np.arange(len(moving))
    worn = (times_s + 1 > spo2.start_s) & (times_s < spo2.end_s)
    if period_s > LONGEST_PERIOD_S:
        sparse = Message(
            "SpO2 was stored only every {period:.0f} s, too seldom to show dips; "
            "export it every 4 s or more often",
            period=period_s,
        )
        return {NOT_RECORDING: ~worn, sparse: worn}
    frozen = worn & np.repeat(stuck(clean.values), STEP_S)
    live, readings = worn & ~frozen, clean.at(times_s)

    def lost_from(values: Floats) -> Flags:
        return live & ~long_runs(live & np.isfinite(interpolated(values, bridged_s)), UNBROKEN_S)

    lost = lost_from(np.where(moving, np.nan, readings))
    by_movement = lost & (moving | ~lost_from(readings))
    return {
        NOT_RECORDING: ~worn,
        Message("the SpO2 reading never changed, so the oximeter may be stuck"): frozen,
        Message("the hand with the oximeter was moving"): by_movement,
        Message("the oximeter gave no steady reading"): lost & ~by_movement,
    }


def unbroken_seconds(spo2: Signal, clean: Signal, period_s: float) -> Flags:
    """Flag the seconds that the paper's rule can score: it knows no motion and bridges no gap."""
    still = np.zeros(round(clean.duration_s), bool)
    return scorable_of(reasons_not_to_score(spo2, clean, still, period_s, bridged_s=0))
