"""Window scores and breath timing to events with a start, an end and a type."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from screening.dsp.rolling import closing, rolling_max
from screening.dsp.runs import by_minute, runs, seconds_in
from screening.messages import Message
from screening.sensors.sound.format1.breaths import AUDIBLE_DB, Breathing
from screening.sensors.sound.format1.features import HOP, HOP_S
from screening.sensors.sound.format1.level import LEVEL_RATE_HZ
from screening.sensors.sound.format1.quality import LONGEST_SILENCE_S
from screening.values import SHORTEST_EVENT_S, Event, EventType, Flags, Floats

CANDIDATE_MARGIN = -0.4  # on the side of "no": the calibration has the last word
CLEAR_MARGIN = 0.6
NEIGHBOUR_REACH_S = 600
# Where this share of breaths is soft at random, runs of them pass for events more often than the
# SVM expects, so the odds are divided.
UNEVEN, UNEVEN_ODDS = 0.06, 3.0
STOPPED_DB = -17.0  # a fall of 90% is -20 dB; clicks and grunts add a little
FULL_BREATH_DB, RECOVERY_DB = -2.0, 3.0  # from the baseline
SNAP = 3 * LEVEL_RATE_HZ


@dataclass(frozen=True)
class Candidate:
    """A run of windows that the SVM leans to call an event."""

    onset_s: float
    end_s: float
    features: tuple[float, ...]  # what its confidence is calibrated on


def find_candidates(margins: Floats, breathing: Breathing, scorable: Flags) -> list[Candidate]:
    """Find candidates with scorable breathing on both sides: snoring that just stops is none."""
    candidates = []
    breaths = np.flatnonzero(breathing.peaks)
    for first, stop in runs(_in_candidate(margins, breathing)):
        onset, end = _between_breaths(first * HOP - HOP // 2, stop * HOP - HOP // 2, breaths)
        framed = onset >= SNAP and end + SNAP <= len(scorable)
        if not framed or not scorable[onset - SNAP : end + SNAP].all():
            continue
        if end - onset > LONGEST_SILENCE_S * LEVEL_RATE_HZ:
            continue
        inside = np.minimum(margins[first:stop], 2)
        features = (inside.max(), inside.mean(), np.log(min(stop - first, 8)))
        candidates.append(Candidate(onset / LEVEL_RATE_HZ, end / LEVEL_RATE_HZ, features))
    return _with_neighbour_counts(candidates)


def _with_neighbour_counts(candidates: Sequence[Candidate]) -> list[Candidate]:
    """Add the number of clear candidates nearby as a feature, since events come in bouts."""
    onsets_s = np.array([candidate.onset_s for candidate in candidates])
    clear = np.array([candidate.features[0] > CLEAR_MARGIN for candidate in candidates], int)
    counted = np.r_[0, np.cumsum(clear)]
    first, stop = np.searchsorted(
        onsets_s, [onsets_s - NEIGHBOUR_REACH_S, onsets_s + NEIGHBOUR_REACH_S]
    )
    neighbours = np.log1p(counted[stop] - counted[first] - clear)
    return [
        replace(candidate, features=(*candidate.features, near))
        for candidate, near in zip(candidates, neighbours, strict=True)
    ]


def describe(
    candidates: Sequence[Candidate], confidences: Floats, breathing: Breathing
) -> tuple[Event, ...]:
    """Return each candidate as an event, with its evidence."""
    relative_db = breathing.level_db - breathing.usual_db
    crests_db = rolling_max(relative_db, breathing.bridge)
    events: list[Event] = []
    for candidate, confidence in zip(candidates, confidences, strict=True):
        if breathing.unevenness[round(candidate.onset_s * LEVEL_RATE_HZ)] > UNEVEN:
            confidence = confidence / (confidence + UNEVEN_ODDS * (1 - confidence))
        # Sound begins after airflow does, so a 10 s event may leave a shorter candidate.
        margin_s = max(0.0, SHORTEST_EVENT_S - (candidate.end_s - candidate.onset_s)) / 2
        onset_s = max(candidate.onset_s - margin_s, events[-1].end_s if events else 0.0)
        duration_s = max(SHORTEST_EVENT_S, candidate.end_s - onset_s)
        kind, evidence = _evidence(candidate, crests_db, breathing)
        events.append(Event(onset_s, duration_s, kind, float(confidence), evidence))
    return tuple(events)


def likely(events: Sequence[Event]) -> tuple[Event, ...]:
    return tuple(event for event in events if event.confidence >= 0.5)


def minute_features(margins: Floats, events: Sequence[Event], seconds: int) -> Floats:
    """Return for each minute its highest window score, and whether an event lies in it."""
    each_second = np.repeat(np.clip(margins, -2, 2), HOP_S)[:seconds]
    each_second = np.pad(each_second, (0, seconds - len(each_second)), constant_values=-2)
    highest = by_minute(each_second + 2).max(axis=1) - 2
    return np.column_stack([highest, by_minute(seconds_in(events, seconds)).max(axis=1)])


def _in_candidate(margins: Floats, breathing: Breathing) -> Flags:
    """Flag the windows of candidates. One full breath parts two; a softer one does not."""
    relative_db = np.where(breathing.peaks, breathing.level_db - breathing.usual_db, -np.inf)
    loudest_db = rolling_max(np.maximum(relative_db, -99), HOP + 1)[::HOP]
    around = closing(margins, 7)
    parting = (loudest_db > FULL_BREATH_DB) & (margins < np.minimum(around - 0.8, 0.8))
    inside = (margins > CANDIDATE_MARGIN) & ~parting
    for first, stop in runs(~inside):
        between = first > 0 and stop < len(inside) and stop - first <= 3
        inside[first:stop] = between and loudest_db[first:stop].max() < FULL_BREATH_DB
    return inside


def _between_breaths(onset: int, end: int, breaths: np.ndarray) -> tuple[int, int]:
    """Move each edge to 1 s from the loudest moment of a breath just outside it, if any."""
    before, after = np.searchsorted(breaths, [onset + 1, end])
    if before > 0 and onset - breaths[before - 1] <= SNAP:
        onset = breaths[before - 1] + LEVEL_RATE_HZ
    if after < len(breaths) and breaths[after] - end <= SNAP:
        end = breaths[after] - LEVEL_RATE_HZ
    return onset, max(end, onset + 1)


def _evidence(
    candidate: Candidate, crests_db: Floats, breathing: Breathing
) -> tuple[EventType, tuple[Message, ...]]:
    onset, end = round(candidate.onset_s * LEVEL_RATE_HZ), round(candidate.end_s * LEVEL_RATE_HZ)
    depth_db = float(np.quantile(crests_db[onset:end], 0.25))
    headroom_db = breathing.usual_db[onset] - breathing.noise_db[onset]
    kind: EventType = "hypopnea"
    evidence = [Message("breath sounds {db:.0f} dB quieter than usual", db=max(0.0, -depth_db))]
    if depth_db <= max(STOPPED_DB, AUDIBLE_DB - headroom_db):
        kind, evidence = "apnea", [Message("breath sounds stopped")]
    if np.nanmax(crests_db[end : end + 2 * SNAP]) >= RECOVERY_DB:
        evidence.append(Message("ended with a loud breath"))
    return kind, tuple(evidence)
