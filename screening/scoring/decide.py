"""Decide which candidates are events, and which minutes hold one."""

from bisect import bisect
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from screening.messages import Message
from screening.models.classifiers import sigmoid
from screening.models.decision import Decision
from screening.scoring.candidates import (
    Candidate,
    candidate_table,
    gather,
    scorable_time,
    valid_sensors,
    without_disconnections,
)
from screening.scoring.sensors import measuring
from screening.sensors.finding import (
    Finding,
    minutes_scorable,
    minutes_with,
    mostly_in,
    surest_by_minute,
)
from screening.sensors.oximetry.detect import RULE_POINTS
from screening.values import SHORTEST_EVENT_S, Event, EventType, Flags, Floats

# Decide which candidates are events, and give each its type and its evidence in words.

DOUBTFUL_FROM = 0.2  # probability


@dataclass(frozen=True, eq=False)
class Decided:
    """The night's events, by all of its sensors together."""

    findings: Mapping[str, Finding]  # with their valid time checked against each other
    scorable: Flags  # one a second; a belt alone makes no time scorable
    table: pd.DataFrame  # every candidate: its features, `probability` and whether it is `counted`
    events: tuple[Event, ...]  # in order, never overlapping, and in wake too
    shown_by: tuple[frozenset[str], ...]  # the sensors behind each event
    rejected: tuple[Event, ...]  # the doubtful candidates: not counted, but not far from it
    alone: Mapping[str, tuple[Event, ...]]  # the events by the same decision from each sensor alone


def decide(
    findings: Mapping[str, Finding],
    decision: Decision,
    seconds: int,
    *,
    hypopnea_drop: int = RULE_POINTS,
    clocks: Mapping[str, int] | None = None,
) -> Decided:
    """Weigh every candidate by the sensors that were valid at the time.

    Sensors with the same number in `clocks` are known to be synchronized; by default all are.
    """
    findings = without_disconnections(findings)
    table, weighed = weigh(findings, decision, hypopnea_drop)
    counted = _counted(weighed, findings, clocks or {})
    events = tuple(counted.values())
    alone = dict.fromkeys(findings, events)
    for key, finding in findings.items() if len(findings) > 1 else ():
        own = {key: finding}
        alone[key] = tuple(_counted(weigh(own, decision, hypopnea_drop)[1], own, {}).values())
    return Decided(
        findings,
        scorable_time(findings, events, alone, seconds),
        table.assign(counted=np.array([candidate in counted for candidate in weighed], bool)),
        events,
        tuple(map(_supporters, counted)),
        tuple(event for event in weighed.values() if DOUBTFUL_FROM <= event.confidence < 0.5),
        alone,
    )


def weigh(
    findings: Mapping[str, Finding], decision: Decision, hypopnea_drop: int = RULE_POINTS
) -> tuple[pd.DataFrame, dict[Candidate, Event]]:
    """Return the table of candidates, and each as an event whose confidence is its probability."""
    candidates = [c for c in gather(findings) if _seen_whole(c, findings)]
    table = candidate_table(candidates, findings)
    probability = sigmoid(decision.log_odds(table))
    events = {}
    for at, candidate in enumerate(candidates):
        valid = valid_sensors(candidate, findings)
        spo2_valid = bool(measuring(valid, "oxygen"))
        # The 4-point rule, unlike the 3-point one, admits no hypopnea by an arousal.
        if hypopnea_drop > RULE_POINTS and spo2_valid and not candidate.pause:
            probability[at] *= candidate.depth >= hypopnea_drop
        span = candidate.lead.onset_s, candidate.lead.duration_s
        kind, evidence = _type(candidate, valid), _evidence(candidate, spo2_valid)
        events[candidate] = Event(*span, kind, float(probability[at]), evidence)
    return table.assign(probability=probability), events


def _seen_whole(candidate: Candidate, findings: Mapping[str, Finding]) -> bool:
    """Tell whether a breathing sensor shows the candidate, or SpO2 was valid in its middle."""
    if candidate.timed:
        return True
    lead, scorable = candidate.lead, findings[next(iter(candidate.seen))].scorable
    return bool(lead.end_s <= len(scorable) and scorable[int(lead.onset_s + lead.end_s) // 2])


def _supporters(candidate: Candidate) -> frozenset[str]:
    return frozenset([*candidate.breathing, *measuring(candidate.seen, "oxygen")])


def _counted(
    weighed: Mapping[Candidate, Event], findings: Mapping[str, Finding], clocks: Mapping[str, int]
) -> dict[Candidate, Event]:
    likely = {candidate: event for candidate, event in weighed.items() if event.confidence >= 0.5}
    return _without_overlap(_once_across_clocks(likely, findings, clocks))


def _once_across_clocks(
    events: dict[Candidate, Event], findings: Mapping[str, Finding], clocks: Mapping[str, int]
) -> dict[Candidate, Event]:
    """Keep one clock's unmatched events where clocks may differ, lest each event count twice."""

    def only_clock(candidate: Candidate) -> int | None:
        own = {clocks.get(key, 0) for key in _supporters(candidate)}
        return own.pop() if len(own) == 1 else None

    valid: dict[int, Flags] = {}
    for key, finding in findings.items():
        clock = clocks.get(key, 0)
        valid[clock] = valid.get(clock, False) | finding.scorable
    if len(valid) < 2:
        return events
    shared = np.sum(list(valid.values()), axis=0) > 1
    unmatched = Counter(only_clock(c) for c, event in events.items() if mostly_in(event, shared))
    most = max(valid, key=unmatched.__getitem__)
    return {
        candidate: event
        for candidate, event in events.items()
        if only_clock(candidate) in (None, most) or not mostly_in(event, valid[most])
    }


def _without_overlap(events: Mapping[Candidate, Event]) -> dict[Candidate, Event]:
    """Trim the events whose times only a dip gave, to fit between the others."""
    fitted = [(candidate, event) for candidate, event in events.items() if candidate.timed]
    estimated = [(candidate, event) for candidate, event in events.items() if not candidate.timed]
    for candidate, event in sorted(estimated, key=lambda both: both[1].end_s):
        at = bisect(fitted, event.end_s - SHORTEST_EVENT_S / 2, key=lambda both: both[1].onset_s)
        onset_s = max([event.onset_s, *(before.end_s for _, before in fitted[max(0, at - 1) : at])])
        end_s = min([event.end_s, *(after.onset_s for _, after in fitted[at : at + 1])])
        if end_s - onset_s >= SHORTEST_EVENT_S:
            trimmed = replace(event, onset_s=onset_s, duration_s=end_s - onset_s)
            fitted.insert(at, (candidate, trimmed))
    return dict(fitted)


def _type(candidate: Candidate, valid: Sequence[str]) -> EventType:
    """Return the type by the most direct sensor that shows the event."""
    if not candidate.breathing:
        return "event"
    kind = candidate.seen[candidate.breathing[0]].type
    # A belt's fall may be a hypopnea or an obstructive apnea, but airflow that went on tells.
    return "hypopnea" if kind == "event" and measuring(valid, "airflow") else kind


def _evidence(candidate: Candidate, spo2_valid: bool) -> tuple[Message, ...]:
    if not candidate.timed:
        return candidate.lead.evidence
    keys = measuring(candidate.seen, "airflow", "effort")
    evidence = [why for key in keys for why in candidate.seen[key].evidence]
    if candidate.dip:
        evidence.append(Message("SpO2 fell by {points:.0f} points", points=candidate.depth))
        evidence += [
            why for key in candidate.seen.keys() - keys for why in candidate.seen[key].evidence[1:]
        ]
    elif candidate.lead.type == "hypopnea":
        no_spo2 = Message("there was no SpO2 reading to confirm it")
        evidence.append(Message("SpO2 did not fall") if spo2_valid else no_spo2)
    return tuple(evidence)


# Give each minute of the night a probability, and say whether an event lies in it.

MISSED = 0.02  # experts mark about this share of the minutes in which no candidate lies
JUST_UNDER_HALF = 0.49
LEAST_WITH_EVENT = 0.3  # the sound model doubts a minute that an event only just reaches


def night_minutes(decided: Decided, events: Sequence[Event]) -> tuple[Floats, Floats]:
    """Return each minute's probability, and 1 where one of `events` lies in it; NaN if unscorable.

    The probability is that of the first valid sensor with a model of its own, or else that of the
    likeliest candidate. Where the events overrule that model, it moves to their side of one half.
    """
    seconds = len(decided.scorable)
    apnea = minutes_with(events, seconds)
    surest = surest_by_minute([*events, *decided.rejected], seconds)
    surest = surest.clip(MISSED, np.where(apnea, 1, JUST_UNDER_HALF))
    probability, left = surest.copy(), np.ones(len(apnea), bool)
    for key in measuring(decided.findings, "airflow", "oxygen"):
        finding = decided.findings[key]
        if len(own := finding.minute_probability):
            moved = np.where(apnea, surest, np.minimum(own, JUST_UNDER_HALF))
            here = left & np.isfinite(own)
            probability[here] = np.where(finding.minute_apnea == apnea, own, moved)[here]
        left &= ~minutes_scorable(finding.scorable)
    probability = np.maximum(probability, LEAST_WITH_EVENT * apnea)
    known = minutes_scorable(decided.scorable) | apnea
    return np.where(known, probability, np.nan), np.where(known, apnea, np.nan)
