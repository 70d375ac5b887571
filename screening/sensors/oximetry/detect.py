"""What an oximeter shows of a night: its candidate events, and what its wearer should be told."""

import math
from collections.abc import Sequence

import numpy as np

from screening.clinical import SEVERITIES, per_hour
from screening.dsp.windows import long_runs, opening, reason_spans, rolling_mean, scorable_of
from screening.messages import Message
from screening.models.file import Model, stored_number
from screening.sensors.finding import Finding, Observation, log_odds, minutes_scorable
from screening.sensors.oximetry.clean import (
    DETAIL_SMOOTHING_S,
    LONGEST_PERIOD_S,
    LOW_SPO2,
    NOT_RECORDING,
    STEP_S,
    dip_depth,
    smoothed,
)
from screening.sensors.oximetry.desaturations import LONGEST_RECOVERY_S, paper_dips, whole_points
from screening.sensors.oximetry.features import GROUPS, spo2_windows
from screening.sensors.oximetry.metrics import oximetry_metrics, time_under_s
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


# What the wearer of an oximeter should be told about the night's signal.

VALIDATED_PERIOD_S = 4.5  # accuracy was measured with readings 1, 2 and 4 s apart
NOTABLE_LOSS_S = 300
SUSTAINED_LOW_S = 300
SLIP_MARGIN_POINTS = 2
BLURRING_S, BLINDING_S = 10, 30  # averages that flatten a brief 3-point dip, and most deep ones
MUCH_OF_NIGHT = 0.25


def oximeter_warnings(oximetry: Oximetry, observations: Sequence[Observation]) -> list[Message]:
    """Return warnings of lost time, uncounted dips, a false minimum and sustained low SpO2."""
    warnings = [*_lost_time(oximetry), *_missed_dips(oximetry), *_low_readings(oximetry)]
    if (rate := _too_brief_per_hour(oximetry, observations)) >= SEVERITIES["moderate"]:
        warnings.append(
            Message(
                "SpO2 had {rate:.0f} brief or uneven dips an hour that were not counted. They may "
                "be the oximeter's noise, or mild events.",
                rate=rate,
            )
        )
    return warnings


def impaired(oximetry: Oximetry, observations: Sequence[Observation]) -> bool:
    """Tell whether jitter, movement or noise may have hidden a moderate night's dips."""
    left_out = _too_brief_per_hour(oximetry, observations) + _set_aside_per_hour(oximetry)
    blurred = _share_smoothed(oximetry, BLINDING_S) >= MUCH_OF_NIGHT
    return blurred or left_out >= SEVERITIES["moderate"]


def _too_brief_per_hour(oximetry: Oximetry, observations: Sequence[Observation]) -> float:
    """Return the rate of 3-point dips that no breathing event could have caused."""
    deep = [each for each in observations if each.dip and each.dip.depth >= RULE_POINTS]
    count = sum(not any(each.features.values()) for each in deep)
    return per_hour(count, oximetry.spo2.duration_s) or 0.0


def _set_aside_per_hour(oximetry: Oximetry) -> float:
    """Return the rate of 3-point dips that were not counted because the hand was moving."""
    start_s, nadirs_s = oximetry.smooth.start_s, np.array([d.nadir_s for d in oximetry.dips])
    count = sum(
        oximetry.moving[round(dip.onset_s - start_s) : round(dip.end_s - start_s)].any()
        and not ((nadirs_s >= dip.onset_s) & (nadirs_s <= dip.end_s)).any()
        for dip in oximetry.paper_dips[3]
    )
    return per_hour(int(count), oximetry.spo2.duration_s) or 0.0


def _share_smoothed(oximetry: Oximetry, width_s: float) -> float:
    widths_s = oximetry.smoothing_s[oximetry.smooth.valid]
    return float((widths_s >= width_s).sum() / max(1, len(widths_s)))


def _lost_time(oximetry: Oximetry) -> list[Message]:
    notable_s = max(1, min(NOTABLE_LOSS_S, oximetry.spo2.duration_s / 2))
    return [
        Message(
            "{minutes:.0f} min of SpO2 cannot be scored: {reason}.",
            minutes=np.ceil(flags.sum() / 60),
            reason=reason,
        )
        for reason, flags in oximetry.reasons.items()
        if reason != NOT_RECORDING and flags.sum() >= notable_s
    ]


def _missed_dips(oximetry: Oximetry) -> list[Message]:
    warnings = []
    if VALIDATED_PERIOD_S < oximetry.period_s <= LONGEST_PERIOD_S:
        warnings.append(
            Message(
                "SpO2 was stored only every {period:.0f} s, so short dips may be missed.",
                period=oximetry.period_s,
            )
        )
    if (share := _share_smoothed(oximetry, BLURRING_S)) >= MUCH_OF_NIGHT:
        warnings.append(
            Message(
                "SpO2 jittered from reading to reading for {share:.0%} of the night, so shallow "
                "dips may be missed. Check that the oximeter fits snugly and the hand is warm.",
                share=share,
            )
        )
    if (rate := _set_aside_per_hour(oximetry)) >= SEVERITIES["mild"]:
        warnings.append(
            Message(
                "{rate:.0f} dips in SpO2 an hour came while the hand was moving, and were not "
                "counted. Movement causes false dips, but real events can also end in movement.",
                rate=rate,
            )
        )
    return warnings


def _low_readings(oximetry: Oximetry) -> list[Message]:
    spo2, clean, warnings = oximetry.spo2, oximetry.clean, []
    if clean.valid.any() and np.nanmin(spo2.values) < np.nanmin(clean.values) - SLIP_MARGIN_POINTS:
        warnings.append(
            Message(
                "The lowest SpO2, {lowest:.0f}%, came too suddenly to be real: the sensor "
                "probably slipped. Apart from such moments the lowest was {credible:.0f}%.",
                lowest=float(np.nanmin(spo2.values)),
                credible=float(np.nanmin(clean.values)),
            )
        )
    low = long_runs(smoothed(clean.values, 60) < LOW_SPO2, SUSTAINED_LOW_S // STEP_S)
    if low.any():
        warnings.append(
            Message(
                "SpO2 was under 90% for {minutes:.0f} min, and stayed there for long spells. Show "
                "this to a doctor soon, even if the number of events is low.",
                minutes=time_under_s(spo2, LOW_SPO2) / 60,
            )
        )
    return warnings


# The finding: the dips, and what the SVM makes of the time around each.


def score_oximetry(oximetry: Oximetry, model: Model, seconds: int) -> Finding:
    """Describe each dip of 2 points or more as a candidate event, and compute the ODI."""
    _check(model)
    reasons = oximetry.unscorable(seconds)
    scorable = scorable_of(reasons)
    minutes = np.flatnonzero(minutes_scorable(scorable))
    starts_s = [60.0 * minutes, _window_starts_s(oximetry.dips)]
    by_minute, by_dip = _probabilities(oximetry, starts_s, model)
    probability = np.full(-(-seconds // 60), np.nan)
    probability[minutes] = by_minute
    observations, pulse = observe_dips(oximetry, by_dip), oximetry.pulse
    return Finding(
        "spo2",
        scorable,
        observations,
        probability,
        probability >= 0.5,
        unscorable=reason_spans(reasons),
        metrics=oximetry_metrics(oximetry),
        traces={"spo2": oximetry.spo2} | ({} if pulse is None else {"pulse": pulse}),
        warnings=tuple(oximeter_warnings(oximetry, observations)),
        impaired=impaired(oximetry, observations),
    )


def _check(model: Model) -> None:
    """Raise a `ScreeningError` if the model lacks anything that scoring reads from it."""
    model.feature_svm("minute")
    with model.checking():
        if not set(model.parameters["groups"]) <= set(GROUPS):
            raise ValueError("unknown feature groups")
        stored_number(model.parameters["minute_threshold"], 1)


def _window_starts_s(dips: Sequence[Desaturation]) -> Floats:
    """Return the start of the 60 s window centred on each dip's event, or on its last 30 s.

    A long event may be no more than a slow drift before the fall.
    """
    return np.array([e.end_s - min(e.duration_s, 30) / 2 - 30 for e in map(event_behind, dips)])


def _probabilities(oximetry: Oximetry, starts_s: Sequence[Floats], model: Model) -> list[Floats]:
    """Return, for each list of starts, the probability of an event in the 60 s from each."""
    trace, together_s = oximetry.steady, np.concatenate(starts_s)
    if not len(together_s):
        return [together_s] * len(starts_s)
    features = spo2_windows(trace.values, together_s - trace.start_s, model.parameters["groups"])
    found = model.feature_svm("minute").probability(features)
    return np.split(found, np.cumsum([len(part) for part in starts_s[:-1]]))
