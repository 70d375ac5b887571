"""Held-out window scores to the probabilities of events and minutes, and to the model's errors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize, stats
from sklearn.linear_model import LogisticRegression

from screening.dsp.windows import by_minute, seconds_in
from screening.models.classifiers import logistic
from screening.sensors.finding import count_within, minutes_scorable
from screening.sensors.sound.candidates import (
    Candidates,
    describe,
    find_candidates,
    minute_features,
)
from screening.sensors.sound.features import Levels
from screening.sensors.sound.quality import Quality
from screening.training.evaluation.metrics import match_events
from screening.values import DataKind, Event, Flags, Floats

# What the calibrations fall back on where the nights hold only one outcome: follow the SVM.
PLAIN_EVENT = np.array([0.3, 0.7, 1.0, 0.3, 0.3, -0.5, 0.2, *[0.0] * 11, -2.0])
PLAIN_MINUTE = np.array([0.3, 4.0, -2.0])
# An index may be off by this share of itself, plus a fixed number that the held-out nights set.
ERROR_SHARE = 0.25
# The least of that number. Errors on made-up nights understate those on real ones.
LEAST_ERROR: dict[DataKind, float] = {"recorded": 2.0, "assembled": 4.0, "simulated": 4.0}
WITHIN = 0.95  # of held-out nights, at each end; the index adds the error of chance to this
ENOUGH_FOR_QUANTILES = 40  # nights
UNKNOWN_ERROR = 15.0  # events an hour, where under two nights can be compared
SHORTEST_NIGHT_S = 600
HALF_COST_INDEX = 15.0  # events an hour
PRIOR_STRENGTH = 50.0  # about as much as 300 candidates tell


@dataclass(frozen=True, eq=False)
class Heard:
    """A night as scoring would hear it, beside its labels."""

    person: str
    events: tuple[Event, ...]
    levels: Levels
    quality: Quality
    features: pd.DataFrame
    known: Flags  # one a second: scorable, and labelled
    presumed: tuple[Event, ...] = ()  # likely events that the labels could not have shown


@dataclass(frozen=True, eq=False)
class Calibration:
    arrays: dict[str, Floats]
    minutes: pd.DataFrame  # person, label and held-out probability
    index_error: tuple[float, float]  # how far the true index may lie below the one found
    index_error_above: tuple[float, float]
    recall: float


def calibrate(
    nights: Sequence[Heard], probabilities: Sequence[Floats], data: DataKind, prior: Floats | None
) -> Calibration:
    """Fit event and minute probabilities at their natural prevalence, on held-out scores.

    With a `prior`, the events' weights stay near it: in one severe night, nearly every candidate is
    an event, which says little about the next night.
    """
    pairs = list(zip(nights, probabilities, strict=True))
    candidates = [find_candidates(p, night.levels, night.quality.scorable) for night, p in pairs]
    each = [_judged(*both) for both in zip(nights, candidates, strict=True)]
    judged, costs = np.concatenate(each), np.repeat(list(map(_cost, nights)), list(map(len, each)))
    event_weights = (
        _fit_logistic(judged, PLAIN_EVENT, costs) if prior is None else _near_prior(judged, prior)
    )
    found = [
        [event for event in describe(own, event_weights, night.levels) if event.confidence >= 0.5]
        for night, own in zip(nights, candidates, strict=True)
    ]
    minutes = pd.concat(_minutes(*pair, events) for pair, events in zip(pairs, found, strict=True))
    rows = minutes[["highest", "event", "label"]].to_numpy(float)
    minute_weights = _fit_logistic(rows, PLAIN_MINUTE)
    minutes["probability"] = logistic(rows[:, :2], minute_weights)
    below, above = index_errors([_indices(*both) for both in zip(nights, found, strict=True)], data)
    return Calibration(
        {"event_calibration": event_weights, "minute_calibration": minute_weights},
        minutes[["person", "label", "probability"]].reset_index(drop=True),
        below,
        above,
        _recall(nights, found),
    )


def index_errors(
    indices: Sequence[tuple[float, float]], data: DataKind
) -> list[tuple[float, float]]:
    """Return the limits below and above, as (per hour, share), from (true, found) indices."""
    truth, found = np.array([pair for pair in indices if np.isfinite(pair[0])]).reshape(-1, 2).T
    limits = [_upper_limit(side * (truth - found) - ERROR_SHARE * found) for side in (-1, 1)]
    return [(round(max(limit, LEAST_ERROR[data]), 1), ERROR_SHARE) for limit in limits]


def _upper_limit(errors: Floats) -> float:
    """Return what `WITHIN` of further errors stay under. It widens with few to judge by."""
    count = len(errors)
    if count >= ENOUGH_FOR_QUANTILES:
        return float(np.quantile(errors, WITHIN))
    if count < 2:
        return UNKNOWN_ERROR + float(errors.max(initial=0))
    spread = stats.t.ppf(WITHIN, count - 1) * errors.std(ddof=1) * np.sqrt(1 + 1 / count)
    return float(errors.mean() + spread)


def _indices(night: Heard, found: Sequence[Event]) -> tuple[float, float]:
    counted = night.known
    if counted.sum() < SHORTEST_NIGHT_S:
        return np.nan, np.nan
    hours, truth = counted.sum() / 3600, (*night.events, *night.presumed)
    return count_within(truth, counted) / hours, count_within(found, counted) / hours


def _recall(nights: Sequence[Heard], found: Sequence[Sequence[Event]]) -> float:
    labelled = hits = 0
    for night, events in zip(nights, found, strict=True):
        truth = [event for event in night.events if count_within([event], night.known)]
        labelled, hits = labelled + len(truth), hits + len(match_events(truth, events))
    return round(hits / max(labelled, 1), 3)


def _cost(night: Heard) -> float:
    """Weigh a night's errors: one event more can change a low grade, and not a high one."""
    index = 3600 * (len(night.events) + len(night.presumed)) / len(night.known)
    return 1 / (1 + index / HALF_COST_INDEX)


def _judged(night: Heard, candidates: Candidates) -> Floats:
    """Return each labelled candidate's features, and whether it was an event."""
    spans = [
        Event(onset_s, end_s - onset_s, "event")
        for onset_s, end_s in zip(candidates.onset_s, candidates.end_s, strict=True)
    ]
    right = np.isin(
        range(len(spans)),
        [found for _, found in match_events((*night.events, *night.presumed), spans)],
    )
    known = np.array([night.known[int(e.onset_s) : int(e.end_s) + 1].all() for e in spans], bool)
    return np.column_stack([candidates.features, right])[right | known]


def _minutes(night: Heard, probability: Floats, found: Sequence[Event]) -> pd.DataFrame:
    seconds = len(night.known)
    table = pd.DataFrame(minute_features(probability, found, seconds), columns=["highest", "event"])
    labels = by_minute(seconds_in(night.events, seconds)).any(axis=1)
    unsure = by_minute(seconds_in(night.presumed, seconds)).any(axis=1) & ~labels
    return table.assign(person=night.person, label=labels)[minutes_scorable(night.known) & ~unsure]


def _fit_logistic(rows: Floats, plain: Floats, costs: Floats | None = None) -> Floats:
    """Fit the weights and offset that predict the last column from the others."""
    outcomes = rows[:, -1] > 0
    if min(outcomes.sum(), (~outcomes).sum()) < 5:
        return plain
    fitted = LogisticRegression(max_iter=1000).fit(rows[:, :-1], outcomes, costs)
    return np.append(fitted.coef_[0], fitted.intercept_)


def _near_prior(rows: Floats, prior: Floats) -> Floats:
    """Fit as `_fit_logistic` does, with a Gaussian prior; scikit-learn only centres one on 0."""
    features, signs = np.column_stack([rows[:, :-1], np.ones(len(rows))]), 2 * rows[:, -1] - 1

    def loss(weights: Floats) -> float:
        penalty = PRIOR_STRENGTH / 2 * np.sum((weights - prior) ** 2)
        return float(np.logaddexp(0, -signs * (features @ weights)).sum() + penalty)

    return np.asarray(optimize.minimize(loss, prior).x)
