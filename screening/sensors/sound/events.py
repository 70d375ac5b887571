"""Candidates to events with a start, an end and a type."""

from collections.abc import Sequence

import numpy as np

from screening.dsp.runs import by_minute, seconds_in
from screening.messages import Message
from screening.models.svm import logistic
from screening.sensors.sound.candidates import RECOVERY_S, Candidates
from screening.sensors.sound.classifier.hearing import TRACK_RATE_HZ
from screening.sensors.sound.features import HOP_S, Levels
from screening.values import SHORTEST_EVENT_S, Event, EventType, Floats

APNEA_DB = -20.0  # AASM: flow down by 90%
CHANGE_DB = 3.0  # the least that is worth calling louder or quieter
MINUTE_FEATURES = 2


def describe(candidates: Candidates, weights: Floats, levels: Levels) -> list[Event]:
    """Return each candidate as an event, with its confidence, type and evidence."""
    confidences = logistic(candidates.features[:, : len(weights) - 1], weights)
    pauses_s = levels.hearing.sounds.pauses_s()
    events: list[Event] = []
    for from_s, to_s, confidence in zip(
        candidates.onset_s, candidates.end_s, confidences, strict=True
    ):
        # Sound begins after airflow does, so a 10 s event may leave a shorter trace.
        margin_s = max(0.0, SHORTEST_EVENT_S - (to_s - from_s)) / 2
        onset_s = max(from_s - margin_s, events[-1].end_s if events else 0.0)
        duration_s = max(SHORTEST_EVENT_S, to_s - onset_s)
        kind, evidence = _evidence(from_s, to_s, pauses_s, levels)
        events.append(Event(float(onset_s), float(duration_s), kind, float(confidence), evidence))
    return events


def _evidence(
    from_s: float, to_s: float, pauses_s: Floats, levels: Levels
) -> tuple[EventType, tuple[Message, ...]]:
    onset, end = round(from_s * TRACK_RATE_HZ), round(to_s * TRACK_RATE_HZ)
    depth_db = float(np.quantile(levels.breath_db[onset:end], 0.3))
    silent_s = np.minimum(pauses_s[:, 1], to_s) - np.maximum(pauses_s[:, 0], from_s)
    kind: EventType = "hypopnea"
    if depth_db <= APNEA_DB or silent_s.max(initial=0) >= 0.6 * SHORTEST_EVENT_S:
        kind, evidence = "apnea", [Message("breath sounds stopped")]
    elif depth_db <= -CHANGE_DB:
        evidence = [Message("breath sounds {db:.0f} dB quieter than usual", db=-depth_db)]
    else:
        evidence = [Message("breaths as loud as usual, but in the pattern of an event")]
    if levels.breath_db[end : end + RECOVERY_S * TRACK_RATE_HZ].max(initial=0) >= CHANGE_DB:
        evidence.append(Message("ended with a loud breath"))
    return kind, tuple(evidence)


def minute_features(probability: Floats, events: Sequence[Event], seconds: int) -> Floats:
    """Return for each minute its likeliest window's log odds, and whether an event lies in it."""
    highest = np.clip(by_minute(np.repeat(probability, HOP_S)[:seconds]).max(axis=1), 0.01, 0.99)
    holds = by_minute(seconds_in(events, seconds)).max(axis=1)
    return np.column_stack([np.log(highest / (1 - highest)), holds])
