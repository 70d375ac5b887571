"""Window scores and breath timing to events with a start, an end and a type."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from screening.features.sound import HOP, HOP_S
from screening.messages import Message
from screening.signals.rolling import closing, rolling_max
from screening.signals.runs import by_minute, runs, seconds_in
from screening.signals.sound_breaths import AUDIBLE_DB, Breathing
from screening.signals.sound_level import RATE_HZ
from screening.signals.sound_quality import LONGEST_PAUSE_S
from screening.values import Event, EventType, Flags, Floats

SHORTEST_EVENT_S = 10.0
CANDIDATE_MARGIN = -0.4  # on the side of "no": the calibration has the last word
APNEA_DB = -17.0  # a fall of 90% is -20 dB; clicks and grunts add a little
RECOVERY_DB = 3.0
SNAP = 3 * RATE_HZ


@dataclass(frozen=True)
class Lull:
    """A run of windows that the SVM leans to call an event."""

    onset_s: float
    end_s: float
    cues: tuple[float, ...]  # what its confidence is calibrated on


def find_lulls(margins: Floats, breathing: Breathing, scorable: Flags) -> list[Lull]:
    """Only lulls with scorable breathing on both sides: snoring that just stops is none."""
    lulls = []
    breaths = np.flatnonzero(breathing.peaks)
    for first, stop in runs((margins > CANDIDATE_MARGIN) & ~_partings(margins, breathing)):
        onset, end = _between_breaths(first * HOP - HOP // 2, stop * HOP - HOP // 2, breaths)
        framed = onset >= SNAP and end + SNAP <= len(scorable)
        if not framed or not scorable[onset - SNAP : end + SNAP].all():
            continue
        if end - onset > LONGEST_PAUSE_S * RATE_HZ:
            continue
        inside = np.minimum(margins[first:stop], 2)
        # Where soft breaths come at random, a run of them says little; silence still counts.
        chance = 10 * min(breathing.unevenness[onset], 0.15) * breathing.peaks[onset:end].any()
        cues = (inside.max(), inside.mean(), np.log(min(stop - first, 8)), chance)
        lulls.append(Lull(onset / RATE_HZ, end / RATE_HZ, cues))
    return lulls


def describe(lulls: Sequence[Lull], confidences: Floats, breathing: Breathing) -> tuple[Event, ...]:
    """Each lull as an event, with its evidence."""
    relative_db = breathing.level_db - breathing.usual_db
    crests_db = rolling_max(relative_db, breathing.bridge)
    events: list[Event] = []
    for lull, confidence in zip(lulls, confidences, strict=True):
        # Sound begins after airflow does, so a 10 s event may leave a shorter lull.
        margin_s = max(0.0, SHORTEST_EVENT_S - (lull.end_s - lull.onset_s)) / 2
        onset_s = max(lull.onset_s - margin_s, events[-1].end_s if events else 0.0)
        duration_s = max(SHORTEST_EVENT_S, lull.end_s - onset_s)
        kind, evidence = _evidence(lull, crests_db, breathing)
        events.append(Event(onset_s, duration_s, kind, float(confidence), evidence))
    return tuple(events)


def likely(events: Sequence[Event]) -> tuple[Event, ...]:
    return tuple(event for event in events if event.confidence >= 0.5)


def minute_cues(margins: Floats, events: Sequence[Event], seconds: int) -> Floats:
    """For each minute: its highest window score, and whether an event lies in it."""
    each_second = np.repeat(np.clip(margins, -2, 2), HOP_S)[:seconds]
    each_second = np.pad(each_second, (0, seconds - len(each_second)), constant_values=-2)
    highest = by_minute(each_second + 2).max(axis=1) - 2
    return np.column_stack([highest, by_minute(seconds_in(events, seconds)).max(axis=1)])


def _partings(margins: Floats, breathing: Breathing) -> Flags:
    """Windows in which one full breath parts two events, though the score only dips."""
    full = breathing.peaks & (breathing.level_db > breathing.usual_db - 2)
    breath = rolling_max(full.astype(float), HOP + 1)[::HOP] > 0
    return breath & (margins < np.minimum(closing(margins, 7) - 0.8, 0.8))


def _between_breaths(onset: int, end: int, breaths: np.ndarray) -> tuple[int, int]:
    """Move each edge to 1 s from the loudest moment of a breath just outside it, if any."""
    before, after = np.searchsorted(breaths, [onset + 1, end])
    if before > 0 and onset - breaths[before - 1] <= SNAP:
        onset = breaths[before - 1] + RATE_HZ
    if after < len(breaths) and breaths[after] - end <= SNAP:
        end = breaths[after] - RATE_HZ
    return onset, max(end, onset + 1)


def _evidence(
    lull: Lull, crests_db: Floats, breathing: Breathing
) -> tuple[EventType, tuple[Message, ...]]:
    onset, end = round(lull.onset_s * RATE_HZ), round(lull.end_s * RATE_HZ)
    depth_db = float(np.quantile(crests_db[onset:end], 0.25))
    headroom_db = breathing.usual_db[onset] - breathing.noise_db[onset]
    kind: EventType = "hypopnea"
    evidence = [Message("breath sounds {db:.0f} dB quieter than usual", db=max(0.0, -depth_db))]
    if depth_db <= max(APNEA_DB, AUDIBLE_DB - headroom_db):
        kind, evidence = "apnea", [Message("breath sounds stopped")]
    if np.nanmax(crests_db[end : end + 2 * SNAP]) >= RECOVERY_DB:
        evidence.append(Message("ended with a loud breath"))
    return kind, tuple(evidence)
