"""Train, test and record in one go, for `screening.train` and the local page."""

import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from screening.cohort.parallel import Failure, backend
from screening.dsp.threads import interruptible
from screening.errors import ScreeningError
from screening.io.atomic import refuse_overwrite, write_errors
from screening.io.cohorts.entry import NightEntry
from screening.models.file import is_model_file, save_model
from screening.training.data.corpus import PreparedNight, label_nights, prepare_nights
from screening.training.evaluation.agreement import (
    LEVELS,
    NightScore,
    headline,
    summarise,
)
from screening.training.evaluation.describe import (
    describe_personal,
    describe_results,
    describe_training,
)
from screening.training.evaluation.metrics import Metrics
from screening.training.experiments import fit as experiments
from screening.training.experiments.fit import GRIDS, Design
from screening.training.experiments.personal import STEP, Lesson, leave_one_night_out
from screening.training.recipe import Experiment, Recipe, Workers
from screening.training.tracking import track, track_test
from screening.training.trained import Trained
from screening.values import Progress, no_progress


def suited_experiment(
    entries: Sequence[NightEntry], asked: Experiment, recipe: Recipe, warn: Callable[[str], None]
) -> Experiment:
    """Return the experiment as asked, unless that is `default` for nights without sound."""
    if asked != "default" or not any(entry.labels for entry in entries):
        return asked
    with_spo2 = False
    for entry in entries:
        with suppress(ScreeningError):  # reported when the night is labelled
            night = entry.load(recipe.inputs)
            if night.sound:
                return asked
            with_spo2 |= "spo2" in night.signals
    if with_spo2:
        warn("These nights have no sound, so this trains the SpO2 model (--experiment spo2).")
        return "spo2"
    warn("These nights have no sound or SpO2, so this fits the decision (--experiment decision).")
    return "decision"


@dataclass(frozen=True, eq=False)
class Outcome:
    """A model, and how it did on held-out nights. `results` is empty without any."""

    trained: Trained
    scores: list[NightScore]
    results: dict[str, Any]


@dataclass(frozen=True)
class PersonalModel:
    """A personal model against the shipped one, each night scored by a model of the others.

    `personal` and `shipped` hold kappa, recall, precision, event_f1 and index_error (events per
    hour). A metric that the nights leave undefined is None.
    """

    path: Path
    better: Literal["personal", "shipped"] | None  # None is a tie
    personal: Metrics
    shipped: Metrics
    kappa_by_night: dict[str, dict[str, float | None]]  # night, then "personal" or "shipped"
    labels: str  # "desaturations", "user" or "desaturations and user"
    warnings: tuple[str, ...]  # nights that were moved, doubted or left out
    lessons: dict[str, Lesson] = field(default_factory=dict)  # of each night that was used


def train_personal(
    entries: Sequence[NightEntry],
    out: Path,
    *,
    cache_dir: Path,
    jobs: int | None = 1,
    progress: Progress = no_progress,
    failed: Callable[[str, Failure], None] = lambda name, failure: None,
) -> PersonalModel:
    """Train a sound model on one person's nights, save it, and compare it with the shipped one.

    Needs no extra, and records nothing in MLflow. With too few nights, events or labelled minutes
    it raises `ScreeningError` and writes no model. `failed` is told of each night that is left out.
    With one job, `progress` is called between all the fits, so that it can raise to cancel.
    """
    if len({entry.person for entry in entries}) != 1:
        raise ScreeningError("the nights", "are not of one person", "Choose one person's nights.")
    recipe = Recipe()
    warnings: list[str] = []
    latest = [("Labelling nights", 0.0)]

    def report(step: str, done: float) -> None:
        latest[0] = step, done
        progress(step, done)

    on = Workers(cache_dir.absolute(), jobs, progress=report, warn=warnings.append, failed=failed)
    design = Design("default", GRIDS["default"], recipe.sound)
    with interruptible(lambda: progress(*latest[0])):
        outcome = train_nights(entries, out, recipe, design, on)
    results = outcome.results
    return PersonalModel(
        out,
        results["better"],
        headline(results),
        headline(results["shipped"]),
        results["kappa_by_night"],
        outcome.trained.model.trained_on.labels,
        tuple(warnings),
        {night: Lesson(**lesson) for night, lesson in results["lessons"].items()},
    )


def train_nights(
    entries: Sequence[NightEntry], out: Path | None, recipe: Recipe, design: Design, on: Workers
) -> Outcome:
    """Label the nights, train a model, test it on held-out nights and save it as any `out`."""
    if out:
        refuse_overwrite(out, [path for entry in entries for path in entry.paths], is_model_file)
    labels = label_nights(entries, [design.experiment], recipe, on)
    with write_errors(on.cache_dir):
        on.cache_dir.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(dir=on.cache_dir, ignore_cleanup_errors=True)
    with scratch as folder:
        nights = prepare_nights(entries, labels, recipe, on, Path(folder))
        if len({night.person for night in nights}) == 1 < len({e.person for e in entries}):
            on.warn(f"Only {nights[0].person} is left, so the model is of one person.")
        with backend(on.jobs, on.scheduler):
            trained, scores, results = _train_and_test(nights, design, on)
    tested = {"test": {level: results[level] for level in LEVELS}} if results else {}
    model = replace(trained.model, metrics={**trained.model.metrics, **tested})
    if out:
        save_model(model, out)
    return Outcome(replace(trained, model=model), scores, results)


def describe_outcome(outcome: Outcome) -> list[str]:
    """Return the training's and the test's results as lines of text."""
    lines, results = describe_training(outcome.trained), outcome.results
    if results:
        lines += ["", *(describe_personal if "better" in results else describe_results)(results)]
    return lines


def record(outcome: Outcome, recipe: Recipe, design: Design) -> str:
    """Record the training and its test in MLflow, and return the run's id."""
    run_id = track(outcome.trained, vars(recipe) | vars(design))
    if outcome.results:
        track_test(run_id, outcome.trained, outcome.scores, outcome.results)
    return run_id


def _train_and_test(
    nights: Sequence[PreparedNight], design: Design, on: Workers
) -> tuple[Trained, list[NightScore], dict[str, Any]]:
    if design.experiment == "default" and len({night.person for night in nights}) == 1:
        scores, results = leave_one_night_out(nights, design, on.progress)
        trained = experiments.train(nights, design)
        on.progress(STEP, 1)
        return trained, scores, results
    training, test = experiments.split(nights, design)
    on.progress("Searching the grid", 0)
    trained = experiments.train(training, design)
    on.progress("Searching the grid", 1)
    scores = [experiments.score_prepared(night, trained.model) for night in test]
    return trained, scores, summarise(scores, seed=design.seed) if scores else {}
