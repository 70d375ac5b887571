"""Refit the night's decision to a laboratory's labels: weights, then counts, then the error."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from screening.clinical import LEAST_S
from screening.dsp.windows import seconds_in
from screening.errors import ScreeningError
from screening.models.classifiers import sigmoid
from screening.models.decision import Basis, Decision
from screening.scoring.candidates import without_disconnections
from screening.scoring.decide import decide, weigh
from screening.scoring.index import count_of
from screening.scoring.sensors import SENSORS, measuring, seen_by
from screening.sensors.finding import Finding, count_within
from screening.training.labels import Labels, covered
from screening.values import Flags, Floats

WEIGHT_PENALTY = 10.0  # moving a weight by 1 must gain 5 in log-likelihood
PRIOR_NIGHTS = 2  # the starting error model counts as this many nights
LABEL_MARGIN_S = 10  # how far from a labelled event the middle of its candidate may lie
SHIFTS = np.arange(-40, 41) / 10  # in log odds
SHIFT_COST = 0.002  # small, but one stray candidate must not move the shift far
LOW_INDEX = 5  # added to both indices of a ratio, which near 0 would say nothing
FIXED = ("sound_log_odds",)  # the sound model is calibrated by its own training
EACH_DIP = ("dip", "dip_lone")  # one of them is 1 for any dip that an event could have caused
FOLDS = 5


@dataclass(frozen=True, eq=False)
class DecisionNight:
    """What some sensors show of one night, beside labels that were not made from any of them."""

    person: str
    findings: Mapping[str, Finding]
    labels: Labels
    prior: Decision

    @property
    def sensors(self) -> str:
        return "+".join(key for key in SENSORS if key in self.findings)

    @cached_property
    def time(self) -> Flags:
        """The seconds that are scorable, labelled and not known to be wake."""
        scorable = seen_by(self.findings, "airflow", "oxygen")
        return scorable & covered(self.labels.without(self.labels.awake).known, len(scorable))

    @cached_property
    def table(self) -> pd.DataFrame:
        """The candidates in `time`, each with the `minute` of its middle and a `label`."""
        table = weigh(without_disconnections(self.findings), self.prior)[0]
        middles_s = (table.onset_s + table.duration_s / 2).to_numpy(int).clip(0, len(self.time) - 1)
        margin_s = 0 if self.labels.by_minute else LABEL_MARGIN_S
        spans = [(e.onset_s - margin_s, e.end_s + margin_s) for e in self.labels.events]
        label = covered(spans, len(self.time))[middles_s]
        return table.assign(minute=middles_s // 60, label=label)[self.time[middles_s]]

    @cached_property
    def reference(self) -> float:
        """The labelled events an hour, or the labelled minutes where that is all there is."""
        labels = self.labels
        in_minutes = (seconds_in(labels.events, len(self.time)) & self.time).sum() / 60
        count = in_minutes if labels.by_minute else count_within(labels.events, self.time)
        return float(count * 3600 / self.time.sum())

    def rate(self, log_odds: Floats) -> float:
        """Return what `reference` is by these log odds of the candidates."""
        minutes = self.table.minute.to_numpy()[log_odds >= 0]
        count = len(set(minutes)) if self.labels.by_minute else len(minutes)
        return float(count * 3600 / self.time.sum())


def sensor_sets(night: DecisionNight) -> Iterator[DecisionNight]:
    """Yield the night as seen by each set of its sensors that gives an index."""
    for count in range(1, len(night.findings) + 1):
        for keys in combinations(night.findings, count):
            own = replace(night, findings={key: night.findings[key] for key in keys})
            if measuring(keys, "airflow", "oxygen") and own.time.sum() >= LEAST_S / 3:
                yield own


def fit_decision(nights: Sequence[DecisionNight]) -> Decision:
    """Fit the decision to nights from `sensor_sets`, so that its index follows their labels."""
    if not nights:
        remedy = "Add nights with airflow, sound or SpO2, and labels from experts."
        raise ScreeningError("training data", "has no labelled time that can be scored", remedy)
    return _with_errors(_with_counts(fit_weights(nights), nights), nights)


def fit_weights(nights: Sequence[DecisionNight], free: Collection[str] = ()) -> Decision:
    """Fit the logistic regression, pulled towards the prior's weights and keeping their signs.

    `free` names the weights to fit; by default, all that are not fixed.
    """
    prior = nights[0].prior
    table = pd.concat([night.table for night in nights])
    names = [name for name in free or prior.weights if name not in FIXED]
    features = table.reindex(columns=names).fillna(0).to_numpy(float)
    start, labels = np.array([prior.weights[name] for name in names]), table.label.to_numpy(bool)
    before = prior.log_odds(table)
    # A night stands once for each set of its sensors, but tells only so much in all.
    share = len({id(night.labels) for night in nights}) / len(nights)

    def loss(change: Floats) -> tuple[float, Floats]:
        odds = before + features @ change
        misfit = share * (np.logaddexp(0, odds) - labels * odds).sum()
        slope = share * (sigmoid(odds) - labels) @ features
        return misfit + WEIGHT_PENALTY * change @ change / 2, slope + WEIGHT_PENALTY * change

    bounds = [(None, -weight) if weight < 0 else (-weight, None) for weight in start]
    change = minimize(loss, 0 * start, jac=True, bounds=bounds).x
    fitted = dict(zip(names, (start + change).round(3).tolist(), strict=True))
    return replace(prior, weights={**prior.weights, **fitted})


def _with_counts(decision: Decision, nights: Sequence[DecisionNight]) -> Decision:
    """Shift the log odds until each set of sensors counts as many events as the labels do.

    A regression counts too few where it cannot tell which candidates are the events. The shift for
    SpO2 alone goes into the weights, so that it also holds beside sensors that these nights lack.
    """
    by_set = defaultdict(list)
    for night in nights:
        by_set[night.sensors].append(night)
    if alone := by_set.pop("spo2", None):
        moved = [n.table.reindex(columns=EACH_DIP).sum(axis=1).to_numpy(float) for n in alone]
        by = _best_shift(decision, alone, moved)
        weights = {name: round(decision.weights[name] + by, 3) for name in EACH_DIP}
        decision = replace(decision, weights={**decision.weights, **weights})
    offsets = {
        sensors: _best_shift(decision, own, [(n.table.sensors == sensors).to_numpy() for n in own])
        for sensors, own in by_set.items()
    }
    return replace(decision, offsets=offsets)


def _best_shift(decision: Decision, nights: Sequence[DecisionNight], moved: list[Floats]) -> float:
    """Return the shift of the `moved` candidates that brings the indices nearest to the labels'.

    Errors count as ratios, or a severe night, whose sure events hardly move, would decide alone.
    """
    errors = np.zeros(len(SHIFTS))
    for night, flags in zip(nights, moved, strict=True):
        odds = decision.log_odds(night.table)
        rates = np.array([night.rate(odds + by * flags) for by in SHIFTS])
        errors += np.log((rates + LOW_INDEX) / (night.reference + LOW_INDEX)) ** 2
    return float(SHIFTS[np.argmin(errors / len(nights) + SHIFT_COST * SHIFTS**2)])


def _with_errors(decision: Decision, nights: Sequence[DecisionNight]) -> Decision:
    """Scale the error model's mean on each basis towards the labels' index. Its spread stays."""
    pairs: dict[Basis, dict[int, tuple[float, float]]] = defaultdict(dict)
    for night in (night for night in nights if not night.labels.by_minute):
        decided = decide(night.findings, decision, len(night.time))
        if (time := night.time & decided.scorable).any():
            count = count_of(decided, time, int(decided.scorable.sum()), decision.answer)
            basis = max(count.shares, key=count.shares.__getitem__)
            mean = decision.errors[basis].mean(count.events, count.hypopneas, count.doubtful)
            pairs[basis][id(night.labels)] = night.reference, mean
    errors = dict(decision.errors)
    for basis in pairs.keys() - {"uncertain"}:
        reference, mean = np.sum(list(pairs[basis].values()), axis=0)
        trust = len(pairs[basis]) / (len(pairs[basis]) + PRIOR_NIGHTS)
        scale = 1 + trust * (reference - mean) / (mean + LOW_INDEX)
        errors[basis] = replace(errors[basis], per_event=round(errors[basis].per_event * scale, 3))
    return replace(decision, errors=errors)


def held_out(nights: Sequence[DecisionNight]) -> tuple[pd.DataFrame, dict[str, float]]:
    """Cross-validate over people. With one person, nothing is held out and nothing returned.

    Return each candidate's label and probability, and each sensor set's mean error of the index.
    """
    people = sorted({night.person for night in nights})
    rows = [pd.DataFrame({"person": [], "label": [], "probability": []})]
    errors = defaultdict(list)
    for fold in range(min(FOLDS, len(people)) if len(people) > 1 else 0):
        seen = [night for night in nights if night.person not in people[fold::FOLDS]]
        decision = _with_counts(fit_weights(seen), seen)
        for night in (night for night in nights if night not in seen):
            odds, label = decision.log_odds(night.table), night.table.label.to_numpy(float)
            found = {"person": night.person, "label": label, "probability": sigmoid(odds)}
            rows.append(pd.DataFrame(found))
            if not night.labels.by_minute:
                errors[night.sensors].append(abs(night.rate(odds) - night.reference))
    means = {sensors: round(float(np.mean(own)), 1) for sensors, own in errors.items()}
    return pd.concat(rows[1:] or rows, ignore_index=True), means
