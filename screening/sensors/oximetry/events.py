"""From dips in SpO2 to the breathing events that caused them."""

from collections.abc import Sequence

import numpy as np

from screening.sensors.oximetry.clean import DETAIL_SMOOTHING_S, STEP_S, dip_depth, smoothed
from screening.sensors.oximetry.desaturations import paper_dips
from screening.sensors.oximetry.prepare import Oximetry
from screening.values import SHORTEST_EVENT_S, Desaturation, Event, Floats, Signal

# From the end of an event to the lowest SpO2. Its median is 17 to 24 s on the three recorded
# ucddb nights, and 27 s over the PSG-Audio nights.
NADIR_LAG_S = 21
EVENT_S_PER_FALL_S, LONGEST_EVENT_S = 0.6, 90  # chosen on the ucddb nights

# The trace for aligning clocks; chosen on the ucddb and PSG-Audio nights.
FULL_DIP = 2.3  # what smoothing leaves of a brief 3-point dip; shallower dips weigh less
USUAL_DIP = 5.0  # deeper dips weigh a little more
# Lags are skewed to the long side, so the 30 s that holds most people's is centred past the median.
PAST_USUAL_LAG_S = 5
MIDDLE_TO_DIP_S = 31  # from the middle of an event to the middle of its dip


def event_behind(dip: Desaturation, lag_s: float = NADIR_LAG_S) -> Event:
    """Return the breathing event that a dip implies. A longer fall means a longer event.

    The event ends `lag_s` before the nadir, which is sharper than the onset.
    """
    longer_s = round(EVENT_S_PER_FALL_S * (dip.nadir_s - dip.onset_s))
    duration_s = float(min(SHORTEST_EVENT_S + longer_s, LONGEST_EVENT_S))
    return Event(dip.nadir_s - lag_s - duration_s, duration_s, "event")


def event_spans(dips: Sequence[Desaturation]) -> tuple[Floats, Floats]:
    """Return the onsets and ends of the events behind the dips, cut so that none overlap."""
    events = [event_behind(dip) for dip in dips]
    onsets_s, ends_s = np.array([e.onset_s for e in events]), np.array([e.end_s for e in events])
    return np.maximum(onsets_s, np.r_[0, ends_s][:-1]), ends_s


def event_trace(oximetry: Oximetry) -> Floats:
    """Return one value a second: about 1 in an event, 0 in usual breathing, NaN where unknown.

    It blends the events behind even shallow dips with the dips' own shape, for aligning clocks.
    """
    clean = oximetry.clean
    scorable = oximetry.scorable(max(0, int(np.ceil(oximetry.spo2.end_s))))
    dips = paper_dips(clean.values, 1.5, fall_s=(4, 180), recovery_s=40)
    trace = np.zeros(len(scorable))
    for dip, *span_s in zip(dips, *event_spans(dips), strict=True):
        first, stop = (max(0, int(s + clean.start_s) - PAST_USUAL_LAG_S) for s in span_s)
        trace[first:stop] = min(1, dip.depth / FULL_DIP) ** 3 * (dip.depth / USUAL_DIP) ** 0.4
    depth = dip_depth(smoothed(clean.values, DETAIL_SMOOTHING_S))
    shape = Signal(np.tanh(depth / 4), 1 / STEP_S, clean.start_s - MIDDLE_TO_DIP_S)
    return np.where(scorable, (2 * trace + shape.at(np.arange(len(trace)))) / 3, np.nan)
