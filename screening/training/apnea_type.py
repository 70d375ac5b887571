"""Train the two SVMs that type an apnea: is effort absent at first, and does it come later?"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from screening.errors import ScreeningError
from screening.models.file import Model, TrainedOn
from screening.models.search import Grid, Search, search_svm
from screening.scoring.apnea_type.classify import CONFUSION_KEY, LEAST_SEEN, type_chances
from screening.scoring.apnea_type.features import ALL, GROUPS, typing_features
from screening.sensors.oximetry.desaturations import find_desaturations
from screening.sensors.respiration.belts import Effort
from screening.sensors.respiration.detect import prepare_respiration
from screening.training.metrics import binary_metrics
from screening.training.trained import Trained
from screening.values import APNEA_TYPES, Event, Night, Signal

DEFAULT_GRID = Grid(C=(0.3, 1, 3, 10), gamma=(0.003, 0.01, 0.03, 0.1))
# How far a detector's edges lie from the true ones: sound misses up to a breath on each side.
ONSET_ERROR_S, END_ERROR_S = (-4.0, 2.0), (-1.0, 4.5)
LEFT_OUT = 0.3  # of the rows lose their sound, and as many their SpO2, as on nights without
ABOUT = ("person", "night", "type", "onset_s", "duration_s")  # the columns that are no features


@dataclass(frozen=True, eq=False)
class TypingNight:
    person: str
    night_name: str
    night: Night
    events: tuple[Event, ...]  # with their true types
    sound_level: Signal | None = None

    @cached_property
    def effort(self) -> Effort | None:
        return prepare_respiration(self.night.signals).effort

    @property
    def apneas(self) -> list[Event]:
        return [event for event in self.events if event.type in APNEA_TYPES]


def apnea_table(night: TypingNight) -> pd.DataFrame:
    """Return a row for each typed apnea that a belt saw, as it was labelled."""
    return _seen(_features(night, night.apneas))


def typing_table(night: TypingNight, *, seed: int = 0) -> pd.DataFrame:
    """Return those rows for training: with a detector's imperfect edges, and sensors left out."""
    rng = np.random.default_rng(seed)
    table = _features(night, [_as_detected(event, rng) for event in night.apneas])
    for group in ("sound", "spo2"):
        table.loc[rng.random(len(table)) < LEFT_OUT, list(GROUPS[group])] = np.nan
    return _seen(table)


def _features(night: TypingNight, apneas: Sequence[Event]) -> pd.DataFrame:
    if night.effort is None or not apneas:
        return pd.DataFrame(columns=["seen", *GROUPS["sound"], *GROUPS["spo2"], *ABOUT])
    dips = find_desaturations(spo2) if (spo2 := night.night.signals.get("spo2")) else ()
    about = [(night.person, night.night_name, e.type, e.onset_s, e.duration_s) for e in apneas]
    features = typing_features(apneas, night.effort, night.sound_level, dips)
    return features.join(pd.DataFrame(about, columns=list(ABOUT)))


def _seen(table: pd.DataFrame) -> pd.DataFrame:
    return table[table.seen >= LEAST_SEEN].reset_index(drop=True)


def train_typing(
    table: pd.DataFrame,
    *,
    grid: Grid = DEFAULT_GRID,
    groups: Sequence[str] = ALL,
    trained_on: TrainedOn,
    name: str = "typing",
    seed: int = 0,
) -> Trained:
    """Fit both SVMs, cross-validated over people, or over nights where there is one person."""
    columns = _columns(table, groups)
    by = "person" if table.person.nunique() > 1 else "night"
    still = table[table.type != "obstructive"]
    questions = {"still_at_first": (table, table.type != "obstructive")}
    if (still.groupby("type")[by].nunique() >= 2).sum() == 2:
        questions["effort_later"] = (still, still.type == "mixed")
    searches = {
        key: search_svm(rows[columns], labels.to_numpy(), rows[by].to_numpy(), grid, seed=seed)
        for key, (rows, labels) in questions.items()
    }
    parameters = {
        "decides": "svm",
        "groups": list(groups),
        "mixed_share": float((still.type == "mixed").mean()),
        "best": {key: search.best for key, search in searches.items()},
    }
    metrics: dict[str, Any] = {
        key: binary_metrics(questions[key][1], s.held_out) for key, s in searches.items()
    }
    svms = {key: search.svm for key, search in searches.items()}
    called = _held_out_types(table, by, searches, float((still.type == "mixed").mean()))
    metrics[CONFUSION_KEY] = {
        kind: {
            other: int(((table.type == kind) & (called == other)).sum()) for other in APNEA_TYPES
        }
        for kind in APNEA_TYPES
    }
    candidates = pd.concat([search.candidates.assign(svm=key) for key, search in searches.items()])
    held_out = table[["person"]].assign(
        label=questions["still_at_first"][1], probability=searches["still_at_first"].held_out
    )
    model = Model("typing", name, trained_on, parameters, svms, metrics=metrics)
    return Trained(model, candidates.reset_index(drop=True), held_out.reset_index(drop=True))


def _held_out_types(
    table: pd.DataFrame, by: str, searches: Mapping[str, Search], mixed_share: float
) -> np.ndarray:
    """Type each apnea by both SVMs together, each from the fold that never saw its sleeper."""
    later = np.full(len(table), mixed_share)
    if search := searches.get("effort_later"):
        for unit, rows in table.groupby(by).indices.items():
            # Someone with only obstructive apneas is in no fold of this search, nor in its refit.
            svm = search.held_out_svms.get(unit, search.svm)
            later[rows] = search.svm.calibrated(svm.decision(table.iloc[rows]))
    chances = type_chances(searches["still_at_first"].held_out, later)
    return np.asarray(np.array(APNEA_TYPES)[chances.argmax(axis=1)])


def _columns(table: pd.DataFrame, groups: Sequence[str]) -> list[str]:
    """Return those of the groups' features that the nights have."""
    if "effort" not in groups or set(groups) - set(GROUPS):
        remedy = f"List effort, and any others of {', '.join(GROUPS)}."
        raise ScreeningError("typing features", f"the groups {list(groups)} cannot be used", remedy)
    if table.empty or not 0 < (table.type == "obstructive").sum() < len(table):
        cause = "typing needs obstructive apneas, and central or mixed ones, seen by a belt"
        raise ScreeningError("training data", cause, "Add nights with a belt and typed events.")
    return [name for group in groups for name in GROUPS[group] if table[name].notna().any()]


def _as_detected(event: Event, rng: np.random.Generator) -> Event:
    onset_s, end_s = (
        event.onset_s + rng.uniform(*ONSET_ERROR_S),
        event.end_s + rng.uniform(*END_ERROR_S),
    )
    return replace(event, onset_s=onset_s, duration_s=max(end_s - onset_s, 5.0))
