"""Several sensors' findings to one list of events and one verdict a minute.

Each second belongs to the most direct sensor that is valid then: airflow, sound, SpO2. Where
sound and SpO2 are both valid, each checks the other.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from screening.messages import Message
from screening.scoring.finding import Finding, minutes_scorable
from screening.signals.runs import by_minute, seconds_in
from screening.values import Desaturation, Event, Flags, Floats

ORDER = ("flow", "sound", "spo2")
LAG_S = 45  # the longest wait from an event's end to its lowest SpO2
SAME_EVENT_S = 15  # SpO2 places an event only this well
SURE = 0.9
SURE_FROM_SPO2 = 0.8


@dataclass(frozen=True, eq=False)
class Fused:
    scorable: Flags  # one a second; a belt alone makes no time scorable
    events: tuple[Event, ...]


def fuse(
    findings: Mapping[str, Finding],
    desaturations: Sequence[Desaturation],
    seconds: int,
    *,
    in_step: bool = True,
) -> Fused:
    """Without `in_step` clocks, two sensors' events cannot be paired, and would count twice."""
    sources = [findings[name] for name in ORDER if name in findings]
    if "sound" in findings and "spo2" in findings:
        sound, spo2 = findings["sound"], findings["spo2"]
        if in_step:
            sources[-2] = replace(sound, events=_cross_checked(sound, spo2, desaturations))
        elif len(spo2.events) > len(sound.events):
            sources[-2:] = spo2, sound
    covered = np.zeros(seconds, bool)
    events: list[Event] = []
    for finding in sources:
        own = [event for event in finding.events if not _mostly(event, covered)]
        events += apart_from(own, events)
        covered |= finding.scorable
    return Fused(covered, tuple(sorted(events, key=lambda event: event.onset_s)))


def apart_from(
    events: Iterable[Event], others: Sequence[Event], margin_s: float = 0
) -> list[Event]:
    """The events that come no nearer than `margin_s` to any of the others."""
    onsets_s = np.array([other.onset_s for other in others]) - margin_s
    ends_s = np.array([other.end_s for other in others]) + margin_s
    return [e for e in events if not ((onsets_s < e.end_s) & (ends_s > e.onset_s)).any()]


def fuse_minutes(
    findings: Mapping[str, Finding], events: Sequence[Event], scorable: Flags
) -> tuple[Floats, Floats]:
    """Each minute's probability, and its verdict of 0 or 1; both NaN where unscorable."""
    certainty = np.zeros(len(scorable))
    for event in sorted(events, key=lambda event: event.confidence):
        certainty[seconds_in([event], len(scorable))] = event.confidence
    surest = by_minute(certainty).max(axis=1)
    verdict, probability = surest > 0, np.full(len(surest), np.nan)
    for name in ORDER:
        if name not in findings:
            continue
        finding = findings[name]
        own = np.isnan(probability) & np.isfinite(finding.minute_probability)
        probability[own] = finding.minute_probability[own]
        if name == "sound":  # SpO2 or a belt may have overruled it
            overruled = own & (verdict != finding.minute_apnea)
            probability[overruled] = np.where(verdict, surest, probability / 2)[overruled]
        else:
            verdict[own] = finding.minute_apnea[own]
    pieced = np.isnan(probability) & (minutes_scorable(scorable) | verdict)
    probability[pieced] = surest[pieced]
    return probability, np.where(np.isnan(probability), np.nan, verdict)


def _cross_checked(
    sound: Finding, spo2: Finding, desaturations: Sequence[Desaturation]
) -> tuple[Event, ...]:
    """An apnea stands alone, a hypopnea needs a desaturation, and SpO2 adds what was not heard."""
    kept = []
    for event in sound.events:
        dip = next((d for d in desaturations if _follows(d, event)), None)
        if dip:
            fall = Message("SpO2 fell by {points:.0f} points", points=dip.depth)
            confidence = 1 - (1 - event.confidence) / 4
            kept.append(replace(event, confidence=confidence, evidence=(*event.evidence, fall)))
        elif (
            event.type != "hypopnea"
            or not _watched(event, spo2.scorable)
            or event.confidence >= SURE
        ):
            kept.append(event)
    unheard = apart_from(spo2.events, kept, SAME_EVENT_S)
    kept += [event for event in unheard if event.confidence >= SURE_FROM_SPO2]
    return tuple(kept)


def _follows(dip: Desaturation, event: Event) -> bool:
    return event.onset_s + event.duration_s / 2 < dip.nadir_s <= event.end_s + LAG_S


def _watched(event: Event, valid: Flags) -> bool:
    return bool(valid[round(event.onset_s) : round(event.end_s) + LAG_S].all())


def _mostly(event: Event, flags: Flags) -> bool:
    return bool(
        flags[max(0, round(event.onset_s)) : round(event.end_s)].sum() > event.duration_s / 2
    )
