"""Turn each dip in SpO2 into a candidate event, with the features that decide on it."""

import math
from collections.abc import Sequence

import numpy as np

from screening.dsp.windows import opening, rolling_mean
from screening.messages import Message
from screening.sensors.finding import Observation, log_odds
from screening.sensors.oximetry.clean import DETAIL_SMOOTHING_S, STEP_S, dip_depth, smoothed
from screening.sensors.oximetry.desaturations import LONGEST_RECOVERY_S, paper_dips, whole_points
from screening.sensors.oximetry.prepare import Oximetry
from screening.values import SHORTEST_EVENT_S, Desaturation, Event, Floats, Signal

# From dips in SpO2 to the breathing events that caused them.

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


# Offer every dip in SpO2 to the night's decision, as a candidate event with its features.

RULE_POINTS = 3  # AASM
DEEPEST_POINTS = 12  # a deeper dip is no surer
SHORTEST_CYCLE_S = 15  # an event, and a breath or two before the next
TRAIN_WITHIN_S = 300  # a shallow dip this near one of the rule's depth belongs to its train
SVM_LOG_ODDS = (-4.0, 3.0)  # the feature is counted from the first, and stops at the second
STEADY_S = 30
AVERAGE_S, HELD_LEVEL_S = 5, 15
TYPICAL, TYPICAL_FROM = Message("SpO2 around it moved as it does in apnea"), 0.3  # by the SVM


def observe_dips(oximetry: Oximetry, probability: Floats) -> tuple[Observation, ...]:
    """Return the event behind each dip, given the SVM's probability for the minute around it.

    No feature is negative, so a dip never speaks against an event that another sensor shows.
    """
    dips, smooth = oximetry.dips, oximetry.smooth
    own = oximetry.shifted(-smooth.start_s).dips
    standing_out = _standing_out(own, smooth.values)
    found = []
    for at, (dip, distinct, in_train) in enumerate(zip(dips, *_context(dips), strict=True)):
        jittery = oximetry.smoothing_s[round(own[at].nadir_s)] > DETAIL_SMOOTHING_S
        distinct &= dip.depth >= RULE_POINTS or not jittery  # noise makes 2-point dips there
        plausible, lone = distinct and in_train, distinct and not in_train
        chance = max(round(float(probability[at]), 3), 0.001)  # 0 would mean no event
        svm = float(np.clip(log_odds(chance), *SVM_LOG_ODDS)) - SVM_LOG_ODDS[0]
        depth = math.log(min(max(dip.depth, 2), DEEPEST_POINTS) / 2)
        steady = _from_steady(own[at], smooth.values)
        features = {
            "dip": float(plausible),
            "dip_svm": svm * plausible,
            "dip_log_depth": depth * plausible,
            "dip_lone": float(lone),
            "dip_lone_svm": svm * lone,
            "dip_stands_out": float(standing_out[at]),
            "dip_from_steady": float(standing_out[at] and steady),
        }
        event = event_behind(dip)
        onset_s = max(event.onset_s, 0.0)
        why: tuple[Message, ...] = (
            Message("SpO2 fell by {depth:.0f} points after it", depth=dip.depth),
        )
        why += (TYPICAL,) if plausible and chance >= TYPICAL_FROM else ()
        if event.end_s > onset_s:
            span = float(onset_s), float(event.end_s - onset_s)
            found.append(Observation(*span, "event", chance, why, features, dip))
    return tuple(found)


def _context(dips: Sequence[Desaturation]) -> tuple[list[bool], list[bool]]:
    """Flag the dips that an event could have caused, and those in a train.

    The first last 10 s and have no deeper one within 15 s. The second meet the rule's depth, or
    lie near a dip that does.
    """
    nadirs_s, depths = np.array([d.nadir_s for d in dips]), np.array([d.depth for d in dips])
    distinct, in_train = [], []
    for dip in dips:
        apart_s = np.abs(nadirs_s - dip.nadir_s)
        outranks = (depths > dip.depth) | ((depths == dip.depth) & (nadirs_s < dip.nadir_s))
        distinct.append(_lasts(dip) and not (outranks & (apart_s < SHORTEST_CYCLE_S)).any())
        in_train.append(bool(((depths >= RULE_POINTS) & (apart_s <= TRAIN_WITHIN_S)).any()))
    return distinct, in_train


def _lasts(dip: Desaturation) -> bool:
    return dip.end_s - dip.onset_s >= SHORTEST_EVENT_S


def _standing_out(dips: Sequence[Desaturation], smooth: Floats) -> list[bool]:
    """Flag the dips that lie 3 points under the SpO2 on both sides, 15 s or more apart.

    A spike up beside a spike down does not pass: the dip outlasts averaging, or it falls from a
    level that was held.
    """
    average, held = rolling_mean(smooth, AVERAGE_S), opening(smooth, HELD_LEVEL_S)
    flags, last_s = [], -math.inf
    for dip in dips:
        at = [round(time_s) for time_s in (dip.onset_s, dip.nadir_s, dip.end_s)]
        points = max(_prominence(average, average, *at), _prominence(held, smooth, *at))
        apart = dip.nadir_s - last_s >= SHORTEST_CYCLE_S
        flags.append(min(points, dip.depth) >= RULE_POINTS and _lasts(dip) and apart)
        last_s = dip.nadir_s if flags[-1] else last_s
    return flags


def _prominence(tops: Floats, bottoms: Floats, onset: int, nadir: int, end: int) -> float:
    """Return the whole points by which a dip in `bottoms` lies under `tops` on both sides."""
    before = np.nanmax(tops[max(0, onset - HELD_LEVEL_S // 2) : onset + 1])
    after = np.nanmax(tops[nadir : nadir + LONGEST_RECOVERY_S])
    return whole_points(float(min(before, after) - np.nanmin(bottoms[onset : end + 1])))


def _from_steady(dip: Desaturation, smooth: Floats) -> bool:
    """Tell whether SpO2 was level before and after the dip, and came back to where it was.

    Level is to within half a point, and a further half for each point of depth beyond 3.
    """
    onset, nadir, end = (round(time_s) for time_s in (dip.onset_s, dip.nadir_s, dip.end_s))
    before = smooth[max(0, onset - STEADY_S) : onset + 1]
    after = smooth[min(end + AVERAGE_S, len(smooth) - 1) :][:STEADY_S]
    slack = (dip.depth - 2) / 2
    back = abs(np.nanmax(smooth[nadir : end + STEADY_S]) - smooth[onset]) <= max(1, slack)
    return bool(np.ptp(before) <= slack and np.ptp(after) <= slack and back)
