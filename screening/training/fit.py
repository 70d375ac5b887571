"""Prepared nights to a model, and that model's results on held-out people."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from screening.clinical import per_hour
from screening.errors import ScreeningError
from screening.messages import Message
from screening.models.decision import DECISION_KEY, stored_decision
from screening.models.file import Model, TrainedOn, shipped_model
from screening.models.search import Grid, grid_from, read_grid
from screening.scoring.apnea_type.classify import CONFUSION_KEY
from screening.sensors.sound.detect import score_sound
from screening.sensors.sound.frames import SoundSettings
from screening.training import apnea_type, decision, paper, sound, spo2
from screening.training.agreement import COUNTS, NightScore, compare, window_metrics
from screening.training.corpus import DECIDING, PreparedNight, typing_rows
from screening.training.labels import covered, events_within
from screening.training.recipe import Experiment
from screening.training.trained import SEEN_KEY, Trained, candidate_settings, seen_record
from screening.training.wording import label_of, nights_of, number
from screening.values import DataKind, whole_seconds

GRIDS: dict[Experiment, Grid] = {
    "default": sound.DEFAULT_GRID,
    "paper": paper.GRID,
    "spo2": spo2.DEFAULT_GRID,
    "typing": apnea_type.DEFAULT_GRID,
    "decision": spo2.DEFAULT_GRID,  # unused: it has no SVM
}
WEAKEST_FIRST: tuple[DataKind, ...] = ("simulated", "assembled", "recorded")
SIMULATED_NIGHTS, OWN_NIGHTS = (
    Message("Nights from the simulator"),
    Message("The user's own nights"),
)

HELD_OUT = {
    "sound": "Minutes, cross-validated within the training set",
    "spo2": "Minutes, cross-validated",
    "typing": "Apneas that begin without effort, cross-validated",
    "decision": "Candidate events, cross-validated over people",
    "paper": "Balanced windows, a random quarter (one night can lie on both sides). "
    "Across people, expect chance",
}


@dataclass(frozen=True)
class Design:
    """How training data becomes a model."""

    experiment: Experiment
    grid: Grid
    sound: SoundSettings
    groups: tuple[str, ...] | None = None  # of features; None is all of them
    test_share: float = 0.25
    seed: int = 0

    def __post_init__(self) -> None:
        if not 0 <= self.test_share <= 0.5:
            raise ScreeningError("test_share", f"is {self.test_share}", "Give 0 to 0.5.")
        if self.experiment in ("paper", "decision") and not self.grid.is_rbf_svm:
            cause = f"names a kernel or an estimator, which `{self.experiment}` cannot take"
            raise ScreeningError("the grid", cause, "Use it for default, spo2 or typing.")


def grid_of(
    experiment: Experiment, grid: str | PathLike[str] | Mapping[str, Any] | None, estimator: Any
) -> Grid:
    """Return the search. A mapping changes only the keys that it has of the experiment's own."""
    if isinstance(grid, str | PathLike):
        source, base, written = Path(grid), {}, read_grid(Path(grid))
    else:
        source, base, written = Path("grid"), vars(GRIDS[experiment]), {} if grid is None else grid
    if not isinstance(written, Mapping):
        return grid_from(written, source)  # which says what is wrong with it
    if estimator is not None and written.get("estimator") is not None:
        raise ScreeningError(source, "names an estimator, and another was given", "Give only one.")
    if estimator is not None or written.get("estimator") is not None:
        base = {**base, "C": (), "gamma": ()}  # those were chosen for the SVM
    if estimator is not None:
        written = {"scaled": False, **written, "estimator": _valid(estimator)}
    return grid_from({**base, **written}, source)


def _valid(estimator: Any) -> Any:
    try:
        return Grid(estimator=estimator).estimator
    except ValueError as error:
        remedy = "Give one such as RandomForestClassifier(), or a pipeline that ends in one."
        raise ScreeningError("estimator", str(error), remedy) from error


def split(
    nights: Sequence[PreparedNight], design: Design
) -> tuple[list[PreparedNight], list[PreparedNight]]:
    """Split into training and test nights: by person, or by night where there is one person.

    The test people are spread over the range of severity. With too few for the share, there are
    none. `paper` splits its windows itself, and the others have their cross-validation.
    """
    nights = [night for night in nights if design.experiment in night.labels]
    if not nights:
        raise ScreeningError("the nights", f"none suits `{design.experiment}`", "See the warnings.")
    if design.experiment != "default":
        return nights, []
    alone = len({night.person for night in nights}) == 1
    groups = [night.night if alone else night.person for night in nights]
    indices = pd.Series([night.labels["default"].per_hour() or 0 for night in nights])
    ranked = indices.groupby(groups).mean().sort_values(kind="stable").index.to_numpy()
    count = min(int(design.test_share * len(ranked)), len(ranked) - 2)
    rng = np.random.default_rng(design.seed)
    tested = {rng.choice(alike) for alike in np.array_split(ranked, count)} if count > 0 else set()
    train = [night for night, group in zip(nights, groups, strict=True) if group not in tested]
    return train, [night for night in nights if night not in train]


def train(nights: Sequence[PreparedNight], design: Design) -> Trained:
    """Search the grid and fit the design's experiment on these nights."""
    origin = trained_on(nights, design.experiment)
    common: dict[str, Any] = {"grid": design.grid, "trained_on": origin, "seed": design.seed}
    chosen: dict[str, Any] = {} if design.groups is None else {"groups": design.groups}
    if design.experiment == "paper":
        windows = [(night.person, night.windows()) for night in nights]
        trained = paper.train_paper(windows, settings=design.sound, **common)
    elif design.experiment == "spo2":
        trained = spo2.train_spo2(list(map(_spo2_night, nights)), name="spo2", **chosen, **common)
    elif design.experiment == "typing":
        trained = apnea_type.train_typing(typing_rows(nights), name="typing", **chosen, **common)
    elif design.experiment == "decision":
        no_grid = pd.DataFrame(columns=["svm", "C", "gamma", "score"])
        trained = Trained(Model("decision", "decision", origin, {}, {}), no_grid, pd.DataFrame())
    else:
        name = "personal" if origin.people == 1 else "default"
        trained = sound.train_sound(
            _sound_nights(nights), settings=design.sound, name=name, **chosen, **common
        )
    if design.experiment in (*DECIDING, "decision"):
        trained = _with_decision(trained, nights)
    seen = seen_record((n.person for n in nights), (digest for n in nights for digest in n.digests))
    parameters = {**trained.model.parameters, SEEN_KEY: seen}
    metrics = {**trained.model.metrics, "held_out": window_metrics(trained.held_out)}
    return replace(trained, model=replace(trained.model, parameters=parameters, metrics=metrics))


def _with_decision(trained: Trained, nights: Sequence[PreparedNight]) -> Trained:
    """Add the decision, refitted on the nights that experts labelled, if there are any."""
    model = trained.model
    sets: list[decision.DecisionNight] = []
    prior = stored_decision(shipped_model("decision"))
    for at, night in enumerate(nights):
        if "decision" in night.labels:
            findings = night.findings()
            if model.kind == "sound":  # those are by the shipped model, which this one replaces
                del findings["sound"]
            elif model.kind == "spo2":
                svm, seconds = trained.held_out_svms[at], len(findings["spo2"].scorable)
                findings["spo2"] = spo2.held_out_finding(night.spo2(), model, svm, seconds)
            whole = decision.DecisionNight(night.person, findings, night.labels["decision"], prior)
            sets += decision.sensor_sets(whole)
    if not sets and model.kind != "decision":
        return trained
    parameters = {**model.parameters, DECISION_KEY: decision.fit_decision(sets).to_json()}
    candidates, errors = decision.held_out(sets)
    model = replace(model, parameters=parameters, metrics={**model.metrics, DECISION_KEY: errors})
    held_out = candidates if model.kind == "decision" else trained.held_out
    return replace(trained, model=model, held_out=held_out)


def trained_on(nights: Sequence[PreparedNight], experiment: Experiment) -> TrainedOn:
    """Describe the training data. A mixture counts as its weakest kind of data."""
    labels = [night.labels[experiment] for night in nights]
    data = min((night.data for night in nights), key=WEAKEST_FIRST.index)
    content = [(night.digests, own.to_json()) for night, own in zip(nights, labels, strict=True)]
    return TrainedOn(
        data,
        str(SIMULATED_NIGHTS if data == "simulated" else OWN_NIGHTS),
        " and ".join(sorted({part for own in labels for part in own.source.split(" and ")})),
        len({night.person for night in nights}),
        len(nights),
        hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16],
    )


def _spo2_night(night: PreparedNight) -> spo2.Spo2Night:
    signal, labels = night.spo2(), night.labels["spo2"]
    minutes = labels.minutes(whole_seconds(signal.end_s))
    return spo2.Spo2Night(night.person, signal, minutes)


def _sound_nights(nights: Sequence[PreparedNight]) -> list[sound.SoundNight]:
    found = []
    for night in nights:
        frames, labels = night.frames(), night.labels["default"]
        labelled = labels.labelled(frames.seconds)
        reviewed = labels.review.known if labels.review else ()
        if labels.source == "user":  # and nothing else is known of the night
            reviewed = ((0, frames.seconds),)
        who = night.person, night.night
        found.append(sound.SoundNight(*who, night.frames, labels.events, labelled, reviewed))
    if len(found) > 1:
        return found
    # A lone night is searched over its halves, each with half of the events.
    (whole,) = found
    middle_s = whole.events[len(whole.events) // 2].onset_s if whole.events else 0
    late = np.arange(len(whole.labelled)) >= middle_s
    halves = {"early": ~late, "late": late}
    return [replace(whole, night=name, labelled=whole.labelled & h) for name, h in halves.items()]


def score_stored(night: PreparedNight, model: Model) -> NightScore:
    """Score a whole night with a sound model, and compare the result with its labels."""
    frames = night.frames()
    found = score_sound(frames, model, frames.seconds)
    labels = night.labels["default"].within(0, frames.seconds)
    # Like the reference, the index is over the labelled time, and over sleep where that is known.
    asleep = labels.without(labels.awake).known
    scored_s = int((found.scorable & covered(asleep, len(found.scorable))).sum())
    return compare(
        night,
        labels,
        probability=found.minute_probability,
        decisions=found.minute_apnea,
        events=found.events,
        index=per_hour(len(events_within(found.events, asleep)), scored_s),
    )


# A training's results as text


def describe_training(trained: Trained) -> list[str]:
    """Return the best candidate and the cross-validated metrics as lines of text."""
    origin = trained.model.trained_on
    ranked = trained.candidates.sort_values("score", ascending=False, kind="stable")
    best = ranked.drop_duplicates("svm")
    return [
        f"Trained `{trained.model.name}` on {nights_of(origin.nights, origin.people)}: "
        f"{origin.data} data, labels from {origin.labels}.",
        *(
            f"Best candidate for the {'classifier' if 'estimator' in own else 'SVM'} `{svm}`: "
            f"{', '.join(map('='.join, own.items()))}."
            for svm, own in zip(best.svm, candidate_settings(best), strict=True)
        ),
        *_metric_lines(HELD_OUT[trained.model.kind], window_metrics(trained.held_out)),
        *_describe_types(trained.model),
        *_describe_decision(trained.model),
    ]


def _describe_types(model: Model) -> list[str]:
    """Lay out a typing model's confusion table, with the share of each true type called right."""
    if not (confusion := model.metrics.get(CONFUSION_KEY)):
        return []
    lines = ["", "Types by both SVMs, cross-validated (rows: labelled, columns: called)"]
    lines.append(" " * 14 + "".join(f"{name:>13}" for name in [*confusion, "right"]))
    for kind, called in confusion.items():
        right = called[kind] / total if (total := sum(called.values())) else None
        cells = [*called.values(), number(right)]
        lines.append(f"  {kind:<12}" + "".join(f"{cell:>13}" for cell in cells))
    return lines


def _describe_decision(model: Model) -> list[str]:
    if DECISION_KEY not in model.metrics:
        return []
    lines = ["", "The decision was refitted, so the index follows these labels."]
    if errors := model.metrics[DECISION_KEY]:
        lines.append("Mean error of the index, per hour, cross-validated over people:")
    return lines + [f"  {sensors:<30}{error:>7.1f}" for sensors, error in errors.items()]


def _metric_lines(title: str, metrics: Mapping[str, Any]) -> list[str]:
    counts = ", ".join(f"{name.upper()} {metrics[name]}" for name in COUNTS if name in metrics)
    rows = (f"  {label_of(n):<30}{number(v):>7}" for n, v in metrics.items() if n not in COUNTS)
    return ["", f"{title} ({counts})", *rows]
