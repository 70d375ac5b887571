"""Train the SpO2 model: an SVM that tells which minutes hold a breathing event."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from screening.errors import ScreeningError
from screening.models.classifiers import Classifier
from screening.models.file import Model, TrainedOn
from screening.models.search import Grid, search_svm
from screening.sensors.finding import Finding, minutes_scorable
from screening.sensors.oximetry.detect import score_oximetry
from screening.sensors.oximetry.features import GROUPS, spo2_windows
from screening.sensors.oximetry.prepare import prepare_oximetry
from screening.training.metrics import binary_metrics
from screening.training.trained import Trained
from screening.values import Floats, Signal

DEFAULT_GRID = Grid(
    C=(0.1, 0.5),
    gamma=(0.005, 0.015),
    landmarks=500,
    search_rows=100_000,
    final_rows=100_000,
)
HOME_PERIODS_S = (1, 2, 4)
THRESHOLDS = np.arange(25, 61, 5) / 100


@dataclass(frozen=True, eq=False)
class Spo2Night:
    person: str
    spo2: Signal
    minutes: Floats  # 1 where an event lies in the minute, 0 where none does, NaN for no label
    events_per_hour: float | None = None  # the labels' index, where they give one


def as_home_device(spo2: Signal, period_s: int) -> Signal:
    """Return SpO2 as a home oximeter stores it: whole numbers, one every `period_s`."""
    return Signal(spo2.at(np.arange(0, spo2.end_s, period_s)).round(), 1 / period_s)


def train_spo2(
    nights: Sequence[Spo2Night],
    *,
    trained_on: TrainedOn,
    grid: Grid = DEFAULT_GRID,
    groups: Sequence[str] = tuple(GROUPS),
    name: str = "spo2",
    seed: int = 0,
) -> Trained:
    """Fit the minute SVM, cross-validated over people, or over nights if there is one person."""
    if not groups or not set(groups) <= set(GROUPS):
        remedy = f"Choose from {', '.join(GROUPS)}."
        raise ScreeningError("feature groups", f"{list(groups)} are not SpO2 groups", remedy)
    table = training_minutes(nights, groups)
    person, night, labels = (table.pop(key).to_numpy() for key in ("person", "night", "label"))
    by_person = len(set(person)) > 1
    search = search_svm(table, labels, person if by_person else night, grid, seed=seed)
    folds = [
        search.held_out_svms.get(own.person if by_person else number, search.svm)
        for number, own in enumerate(nights)
    ]
    threshold = best_threshold(labels, search.held_out)
    parameters: dict[str, Any] = {
        "groups": list(groups),
        **search.best,
        "minute_threshold": threshold,
    }
    metrics = {"minutes": binary_metrics(labels, search.held_out, search.held_out >= threshold)}
    return Trained(
        Model("spo2", name, trained_on, parameters, {"minute": search.svm}, metrics=metrics),
        search.candidates.assign(svm="minute"),
        pd.DataFrame({"person": person, "label": labels, "probability": search.held_out}),
        tuple(replace(svm, platt=search.svm.platt) for svm in folds),
    )


def held_out_finding(spo2: Signal, model: Model, svm: Classifier, seconds: int) -> Finding:
    """Return what the oximeter shows by one of the model's `held_out_svms`."""
    return score_oximetry(prepare_oximetry(spo2), replace(model, svms={"minute": svm}), seconds)


def training_minutes(nights: Sequence[Spo2Night], groups: Sequence[str]) -> pd.DataFrame:
    """Return the features of each labelled minute, read in turn at each home device's period."""
    tables = []
    for number, night in enumerate(nights):
        scorable = prepare_oximetry(night.spo2).scorable(60 * len(night.minutes))
        minutes = np.flatnonzero(minutes_scorable(scorable) & np.isfinite(night.minutes))
        for turn, period_s in enumerate(HOME_PERIODS_S):
            own = minutes[turn :: len(HOME_PERIODS_S)]
            if len(own):
                trace = prepare_oximetry(as_home_device(night.spo2, period_s)).steady
                features = spo2_windows(trace.values, 60 * own, groups)
                label = night.minutes[own] == 1
                tables.append(features.assign(person=night.person, night=number, label=label))
    if not tables:
        remedy = "Add nights with an oximeter and labels from experts."
        raise ScreeningError("training data", "has no labelled minute with usable SpO2", remedy)
    return pd.concat(tables, ignore_index=True)


def best_threshold(labels: np.ndarray, probability: Floats) -> float:
    """Return the probability from which calling a minute positive agrees best with the labels."""
    kappas = [binary_metrics(labels, probability >= at)["kappa"] or 0 for at in THRESHOLDS]
    return float(THRESHOLDS[np.argmax(kappas)])
