"""SpO2 features of any 60 s window.

They are read around the window, because the dip that belongs to a breathing event comes some
20 s after it and events come in trains. A suffix `_at30` is a time in seconds from the window's
start; `_over300` is the width in seconds of a stretch centred on the window's dips. Sizes are
square-rooted, so that the step from 1 point to 3 counts for more than the step from 15 to 17.
Stored models name these features, so a name never changes its meaning.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from screening.dsp.windows import delayed, rolling_max, rolling_mean, rolling_median, rolling_min
from screening.sensors.oximetry.clean import DETAIL_SMOOTHING_S, STEP_S, dip_depth, smoothed
from screening.values import Floats, Ints

DIPS_AT_S = 50  # the middle of the window plus the lag of SpO2

# Each feature is a 0.5 Hz trace, and how long after the window's start it is read.
Traces = dict[str, tuple[Floats, int]]


def _shape(spo2: Floats) -> Traces:
    """Measure the largest `dip`, `fall` in 20 s and `rise` in 12 s, in each 20 s of the window."""
    changes = {
        "dip": dip_depth(spo2),
        "fall": delayed(spo2, _samples(20)) - spo2,
        "rise": delayed(spo2, -_samples(12)) - spo2,
    }
    largest = {name: _root(rolling_max(change, _samples(20))) for name, change in changes.items()}
    return {
        f"{name}_at{at_s}": (trace, at_s)
        for name, trace in largest.items()
        for at_s in range(-10, 91, 20)
    }


def _context(spo2: Floats) -> Traces:
    """Measure the `range` of nearby minutes, and longer spells' mean `dip` and `unrest` (step)."""
    spread = _root(rolling_max(spo2, _samples(60)) - rolling_min(spo2, _samples(60)))
    traces = {f"range_at{at_s}": (spread, at_s) for at_s in range(-70, 171, 60)}
    dips, steps = _minute_dip(spo2), np.abs(spo2 - delayed(spo2, 1))
    for width_s in (60, 180, 600, 1800):
        traces[f"dip_over{width_s}"] = rolling_mean(dips, _samples(width_s)), DIPS_AT_S
        traces[f"unrest_over{width_s}"] = _root(rolling_mean(steps, _samples(width_s))), DIPS_AT_S
    return traces


def _rhythm(spo2: Floats) -> Traces:
    """Measure the amplitude (`swing`) in four frequency bands, and the autocorrelation."""
    traces: Traces = {}
    for fine_s, coarse_s in ((6, 14), (14, 34), (34, 90), (90, 240)):
        power = (smoothed(spo2, fine_s) - smoothed(spo2, coarse_s)) ** 2
        for width_s in (90, 400):
            size = _root(_root(rolling_mean(power, _samples(width_s))))
            traces[f"swing{coarse_s}_over{width_s}"] = size, DIPS_AT_S
    detrended = spo2 - smoothed(spo2, 90)
    lags_s = np.arange(10, 91, 4)
    products = np.transpose(
        [
            delayed(detrended, lag // 2) * delayed(detrended, lag // 2 - lag)
            for lag in map(int, lags_s // STEP_S)
        ]
    )
    for width_s in (180, 480):
        # The floor keeps the flicker of a last digit from reading as rhythm.
        variance = rolling_mean(detrended**2, _samples(width_s)) + 0.05
        likeness = rolling_mean(products, _samples(width_s)) / variance[:, None]
        traces[f"opposes_over{width_s}"] = np.fmin.reduce(likeness[:, lags_s <= 42], 1), DIPS_AT_S
        traces[f"repeats_over{width_s}"] = np.fmax.reduce(likeness[:, lags_s >= 30], 1), DIPS_AT_S
    return traces


def _evenness(spo2: Floats) -> Traces:
    """Measure how the minutes' maxima and ranges vary: events are alike, waking is erratic."""
    top = rolling_max(spo2, _samples(60))
    spread = top - rolling_min(spo2, _samples(60))
    traces: Traces = {}
    for width_s in (300, 900):
        width = _samples(width_s)
        for name, trace in (("top", top), ("range", spread)):
            varies = _root(rolling_mean(trace**2, width) - rolling_mean(trace, width) ** 2)
            share = varies / (rolling_mean(spread, width) + 1)
            traces[f"{name}_varies_over{width_s}"] = share, DIPS_AT_S
    return traces


def _level(spo2: Floats) -> Traces:
    """Compare the window with the baseline of the night and of 20 minutes; add the trend."""
    baseline, nearby = np.nanmedian(spo2), rolling_median(spo2, _samples(1200))
    top, slow = rolling_max(spo2, _samples(90)), smoothed(spo2, 180)
    return {
        "mean_over_night": (smoothed(spo2, 60) - baseline, DIPS_AT_S),
        "top_over_night": (top - baseline, DIPS_AT_S),
        "top_over_nearby": (top - nearby, DIPS_AT_S),
        "bottom_under_nearby": (_root(nearby - rolling_min(spo2, _samples(60))), DIPS_AT_S),
        "trend": (delayed(slow, -_samples(90)) - delayed(slow, _samples(90)), DIPS_AT_S),
    }


def _night(spo2: Floats) -> Traces:
    """Rank the window's dip among the night's, and give the baseline: high SpO2 falls less."""
    dips = _minute_dip(spo2)
    spell = rolling_mean(dips, _samples(300))
    return {
        "dip_rank": (pd.Series(dips).rank(pct=True).to_numpy(), DIPS_AT_S),
        "dip_share": (dips / (np.nanquantile(dips, 0.9) + 0.5), DIPS_AT_S),
        "spell_share": (spell / (np.nanquantile(spell, 0.9) + 0.3), DIPS_AT_S),
        # Clipped to what training has seen: an RBF kernel says nothing far from its data.
        "usual_spo2": (np.full(len(spo2), np.clip(np.nanmedian(spo2), 91, 98)), 0),
    }


GROUPS: dict[str, Callable[[Floats], Traces]] = {
    "shape": _shape,
    "context": _context,
    "rhythm": _rhythm,
    "evenness": _evenness,
    "level": _level,
    "night": _night,
}


def spo2_windows(
    clean: Floats, starts_s: Floats | Ints, groups: Sequence[str] = tuple(GROUPS)
) -> pd.DataFrame:
    """Return a row of features for each start in a 0.5 Hz trace; NaN where a gap hides one."""
    spo2 = smoothed(clean, DETAIL_SMOOTHING_S)
    columns = {}
    for group in groups:
        for name, (trace, at_s) in GROUPS[group](spo2).items():
            columns[name] = trace[
                np.clip((starts_s + at_s) // STEP_S, 0, len(spo2) - 1).astype(int)
            ]
    return pd.DataFrame(columns)


def _minute_dip(spo2: Floats) -> Floats:
    return _root(rolling_max(dip_depth(spo2), _samples(60)))


def _root(values: Floats) -> Floats:
    return np.sqrt(np.maximum(values, 0))


def _samples(seconds: int) -> int:
    return seconds // STEP_S
