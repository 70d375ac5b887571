"""From the SVM's window scores to candidate events, each with its features, edges and type.

Being quieter is not enough. Events end in louder breaths and come in cycles, whereas snoring that
comes and goes returns at its old level.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from screening.dsp.windows import by_minute, rolling_mean, runs, seconds_in
from screening.messages import Message
from screening.models.classifiers import logistic, sigmoid
from screening.sensors.finding import Observation, log_odds
from screening.sensors.sound.features import HOP_S, Levels
from screening.sensors.sound.tracks import TRACK_RATE_HZ
from screening.values import SHORTEST_EVENT_S, Event, EventType, Flags, Floats

CANDIDATE_PROBABILITY = 0.1  # low, since the calibration and an oximeter decide afterwards
PARTING = 0.6  # of the lower of two peaks: a deeper valley between them is a recovery breath
LONGEST_CANDIDATE_S = 100
FRAMING_S = 2  # must be scorable on each side: breathing that just stops is no event
RECOVERY_S, SETTLED_S = 8, (14, 28)  # after an event
MOST_RECOVERY_DB = 6.0
EDGE_DB = 5.0  # a step in level that is plain
NEAR_S, AROUND_S = 300, 1200  # to each side: a bout of events, and enough of them to average
PRIOR_NEIGHBOURS = 3  # an average over few neighbours is drawn towards 0 by this many more
OWN_FEATURES, EVENT_FEATURES = 6, 18
FORMAT_2_EVENT_FEATURES = 10  # its calibration reads only the first


@dataclass(frozen=True, eq=False)
class Candidates:
    """Candidate events, one row each."""

    onset_s: Floats
    end_s: Floats
    features: Floats

    def __len__(self) -> int:
        return len(self.onset_s)


def find_candidates(
    probability: Floats, levels: Levels, scorable: Flags, features: int = EVENT_FEATURES
) -> Candidates:
    """Find each hump in the windows' probabilities that lies within valid time.

    `features` is how many of a candidate's features the model reads.
    """
    spans_s, rows = [], []
    for first, stop in runs(probability > CANDIDATE_PROBABILITY):
        for left, right in _humps(probability, first, stop):
            onset_s, end_s = HOP_S * (left - 0.5), HOP_S * (right - 0.5)
            around = slice(int(onset_s) - FRAMING_S, int(end_s) + FRAMING_S)
            framed = around.start >= 0 and around.stop <= len(scorable) and scorable[around].all()
            if framed and end_s - onset_s <= LONGEST_CANDIDATE_S:
                spans_s.append((onset_s, end_s))
                rows.append(_own_features(probability[left:right], onset_s, end_s, levels))
    onsets_s, ends_s = np.array(spans_s).reshape(-1, 2).T
    own = np.array(rows).reshape(-1, OWN_FEATURES)
    context = _context(onsets_s, own, _on_and_off(levels)[(onsets_s * TRACK_RATE_HZ).astype(int)])
    if features == FORMAT_2_EVENT_FEATURES:
        return Candidates(onsets_s, ends_s, np.hstack([own, context]))
    falls = np.array([_fall(*span_s, levels) for span_s in spans_s]).reshape(-1, 6)
    return Candidates(onsets_s, ends_s, np.hstack([own, context, falls, _habit(onsets_s, own)]))


def _humps(probability: Floats, first: int, stop: int) -> Iterator[tuple[int, int]]:
    """Split a run at its deep valleys, and trim each part to the upper part of its hump."""
    inside = probability[first:stop]
    rim = np.minimum(np.maximum.accumulate(inside), np.maximum.accumulate(inside[::-1])[::-1])
    deepest = int((inside / rim).argmin())
    if inside[deepest] < PARTING * rim[deepest]:
        yield from _humps(probability, first, first + deepest)
        yield from _humps(probability, first + deepest + 1, stop)
    else:
        upper = np.flatnonzero(inside >= 0.45 * inside.max())
        yield first + upper[0], first + upper[-1] + 1


def _own_features(probability: Floats, onset_s: float, end_s: float, levels: Levels) -> list[float]:
    inside = np.clip(probability, 0.01, 0.99)
    odds = np.log(inside / (1 - inside))
    gasps = _between(levels.tracks.shares["gasp"], end_s, end_s + RECOVERY_S).mean()
    recovery = recovery_db(levels, end_s) / MOST_RECOVERY_DB
    snores, breaths = (
        _between(levels.tracks.shares[name], onset_s + 2, end_s - 2).mean()
        for name in ("snore", "breath")
    )
    snoring = _between(levels.tracks.shares["snore"], onset_s - 60, end_s + 60).mean()
    # 1 where snoring gives way to plain, regular breaths.
    unsnored = min(1, 8 * snoring) * min(1, 5 * breaths) * max(0, 1 - 8 * snores)
    length = np.log(min(len(inside), 8))
    return [odds.max(), odds.mean(), length, recovery, 4 * np.sqrt(gasps), unsnored]


def _context(onsets_s: Floats, own: Floats, on_and_off: Floats) -> Floats:
    """Return how many likely events are near each, their recovery, and the sleeper's habit."""
    likely = sigmoid(own[:, 1])
    recovery = _sum_of_others(likely * own[:, 3], onsets_s, AROUND_S)
    recovery /= _sum_of_others(likely, onsets_s, AROUND_S) + PRIOR_NEIGHBOURS
    near = np.log1p(_sum_of_others(likely, onsets_s, NEAR_S))
    return np.column_stack([near, recovery, on_and_off, on_and_off * own[:, 5]])


def _fall(onset_s: float, end_s: float, levels: Levels) -> list[float]:
    """Return the network's verdict, the fall in jitters, the jitter, the gasp and the edges."""
    (whole_db, jitter_db), reduced = levels.whole["own"], _between(levels.reduced, onset_s, end_s)
    jitter = _between(jitter_db, onset_s, end_s).mean()
    fall_db = np.maximum(_between(whole_db, onset_s + 1, end_s - 1), -14).mean()
    gasp_db = np.clip(_between(whole_db, end_s, end_s + RECOVERY_S).max(), -3, 9)
    verdict = float(np.quantile(reduced, 0.7))
    return [
        verdict,
        max(fall_db / jitter, -6),
        np.log(jitter),
        gasp_db / 6,
        *_edges(onset_s, end_s, levels),
    ]


def _edges(onset_s: float, end_s: float, levels: Levels) -> tuple[float, float]:
    """Return, from 0 to 1, how far breaths are louder after a stretch, and on both sides of it.

    A sleeper who turns over or stops snoring gets quieter too, but has only one such edge.
    """
    level_db = levels.tracks.energy_db
    inside_db = np.quantile(_between(level_db, onset_s + 2, end_s - 2), 0.85)
    before, after = (
        np.clip((np.quantile(_between(level_db, *span_s), 0.9) - inside_db) / EDGE_DB, 0, 1)
        for span_s in ((onset_s - RECOVERY_S, onset_s + 1), (end_s - 1, end_s + RECOVERY_S))
    )
    return float(after), float(min(before, after))


def _habit(onsets_s: Floats, own: Floats) -> Floats:
    """Return the share of the candidates around that are beyond doubt, and how many those are."""
    sure = _sum_of_others(sigmoid(2 * own[:, 0] - 4), onsets_s, AROUND_S)
    count = _sum_of_others(np.ones(len(own)), onsets_s, AROUND_S)
    return np.column_stack([sure / (count + PRIOR_NEIGHBOURS), np.log1p(sure)])


def _sum_of_others(values: Floats, onsets_s: Floats, within_s: float) -> Floats:
    """Sum for each candidate the values of the others nearby. The onsets must be in order."""
    firsts = np.searchsorted(onsets_s, onsets_s - within_s, "right")
    stops = np.searchsorted(onsets_s, onsets_s + within_s)
    totals = np.r_[0, np.cumsum(values)]
    return totals[stops] - totals[1:] + (totals[:-1] - totals[firsts])


def _on_and_off(levels: Levels) -> Floats:
    """Trace, from 0 to 1, how much this sleeper changes between snores and plain breaths."""
    snores, breaths = (
        rolling_mean(levels.tracks.shares[name], 9 * TRACK_RATE_HZ) for name in ("snore", "breath")
    )
    plain = (snores < 0.03) & (breaths > 0.12)
    shares = [rolling_mean(f, 2 * AROUND_S * TRACK_RATE_HZ) for f in (plain, snores > 0.1)]
    return np.minimum(1, 6 * np.minimum(*shares))


def recovery_db(levels: Levels, end_s: float) -> float:
    """Return how much louder the breaths that end a stretch are than those that come after.

    That is well over 0 dB for a gasp, and also in a cycle, where the next pause soon follows.
    """
    first_db, later_db = (
        np.quantile(_between(levels.both_db, end_s + from_s, end_s + to_s), 0.7)
        for from_s, to_s in ((0, RECOVERY_S), SETTLED_S)
    )
    return float(np.clip(first_db - later_db, -MOST_RECOVERY_DB, MOST_RECOVERY_DB))


def _between(track: Floats, first_s: float, last_s: float) -> Floats:
    first = min(max(0, round(first_s * TRACK_RATE_HZ)), len(track) - 1)
    return track[first : max(first + 1, round(last_s * TRACK_RATE_HZ))]


# From candidates to events, minutes and observations

APNEA_DB = -20.0  # AASM: flow down by 90%
CHANGE_DB = 3.0  # the least that is worth calling louder or quieter
MINUTE_FEATURES = 2
# A candidate's log odds are counted from here, a probability of 5%. Fainter ones are not offered.
FAINTEST_LOG_ODDS = -3.0


def describe(candidates: Candidates, weights: Floats, levels: Levels) -> list[Event]:
    """Return each candidate as an event, with its confidence, type and evidence."""
    confidences = logistic(candidates.features[:, : len(weights) - 1], weights)
    pauses_s = levels.tracks.sounds.pauses_s()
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


def observations_of(candidates: Iterable[Event]) -> tuple[Observation, ...]:
    """Return the candidates with their one feature: how likely the sound model finds them."""
    above = ((each, log_odds(each.confidence) - FAINTEST_LOG_ODDS) for each in candidates)
    return tuple(
        Observation(**vars(each), features={"sound_log_odds": odds})
        for each, odds in above
        if odds > 0
    )
