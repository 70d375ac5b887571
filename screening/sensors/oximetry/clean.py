"""Clean SpO2 at 0.5 Hz, from which the paper's dips and the SVM's features are read."""

import numpy as np
import pandas as pd

from screening.dsp.rolling import rolling_mean, rolling_median
from screening.dsp.runs import runs
from screening.values import Flags, Floats, Signal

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
        flickers = len(runs(readings[first : last + 1] != level[first]))
        if held_s >= min(STUCK_SPO2_S, STEP_S * len(known)) and (
            flickers <= held_s / FLICKERS_APART_S
        ):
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
