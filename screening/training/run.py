"""Train, test and record in one go, for `screening.train` and the local page."""

import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from screening.cohort.parallel import Failure, Workers, backend
from screening.dsp.threads import interruptible
from screening.errors import ScreeningError
from screening.io.atomic import refuse_overwrite, write_errors
from screening.io.cohorts.entry import NightEntry
from screening.messages import Message
from screening.models.file import is_model_file, save_model, shipped_model
from screening.sensors.sound.detect import sound_settings
from screening.training.agreement import (
    LEVELS,
    NightScore,
    all_minutes,
    headline,
    summarise,
    window_metrics,
)
from screening.training.corpus import PreparedNight, label_nights, prepare_nights
from screening.training.fit import GRIDS, Design, describe_training, score_stored, split, train
from screening.training.metrics import Metrics
from screening.training.recipe import Experiment, Recipe
from screening.training.tracking import track, track_test
from screening.training.trained import Trained
from screening.training.wording import describe_results, number
from screening.values import Progress, no_progress

FEWEST_NIGHTS = 2
FEWEST_EVENTS = 20
FEWEST_NIGHT_EVENTS = 2  # for a night to count among the `FEWEST_NIGHTS`
LEAST_OVERLAP_MIN = 60
CLEARLY_BETTER = 0.02  # kappa
STEP = "Leaving out each night"

VERDICTS = {
    "personal": "The personal model is better. Score later nights, which need only the "
    "microphone, with --model.",
    "shipped": "The shipped model is better. Keep scoring without --model.",
    None: "Neither is clearly better. Keep to the shipped model: score without --model.",
}


@dataclass(frozen=True, eq=False)
class Outcome:
    """A model, and how it did on held-out nights. `results` is empty without any."""

    trained: Trained
    scores: list[NightScore]
    results: dict[str, Any]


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


def _train_and_test(
    nights: Sequence[PreparedNight], design: Design, on: Workers
) -> tuple[Trained, list[NightScore], dict[str, Any]]:
    if design.experiment == "default" and len({night.person for night in nights}) == 1:
        scores, results = leave_one_night_out(nights, design, on.progress)
        trained = train(nights, design)
        on.progress(STEP, 1)
        return trained, scores, results
    training, test = split(nights, design)
    on.progress("Searching the grid", 0)
    trained = train(training, design)
    on.progress("Searching the grid", 1)
    scores = [score_stored(night, trained.model) for night in test]
    return trained, scores, summarise(scores, seed=design.seed) if scores else {}


def describe_outcome(outcome: Outcome) -> list[str]:
    """Return the training's and the test's results as lines of text."""
    lines, results = describe_training(outcome.trained), outcome.results
    if results:
        lines += ["", *(_describe_personal if "better" in results else describe_results)(results)]
    return lines


def record(outcome: Outcome, recipe: Recipe, design: Design) -> str:
    """Record the training and its test in MLflow, and return the run's id."""
    run_id = track(outcome.trained, vars(recipe) | vars(design))
    if outcome.results:
        track_test(run_id, outcome.trained, outcome.scores, outcome.results)
    return run_id


# A personal model: of one sleeper, from a few nights with both ring and microphone


@dataclass(frozen=True)
class Lesson:
    """What one night can teach: only time with both audible breathing and labels counts."""

    labels: str  # "desaturations", "user", "desaturations and user" or "experts"
    minutes: int
    events: int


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

    It needs scikit-learn, but records nothing in MLflow. With too few nights, events or minutes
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


def leave_one_night_out(
    nights: Sequence[PreparedNight], design: Design, progress: Progress
) -> tuple[list[NightScore], dict[str, Any]]:
    """Score each night by a model of the others, and compare that with the shipped model."""
    shipped = shipped_model("sound")
    if design.sound != sound_settings(shipped):
        remedy = "Keep the default sound settings for one person."
        raise ScreeningError("sound settings", "differ from the shipped model's", remedy)
    theirs = [score_stored(night, shipped) for night in nights]
    lessons = {night.night: _lesson(night, one) for night, one in zip(nights, theirs, strict=True)}
    if lack := shortfall(list(lessons.values())):
        unwritten = Message("No model was written. {remedy}", remedy=lack[1])
        raise ScreeningError(nights[0].person, lack[0], unwritten)
    ours: list[NightScore] = []
    for night in nights:
        progress(STEP, len(ours) / (len(nights) + 1))  # the last share is the model of them all
        model = train([other for other in nights if other is not night], design).model
        ours.append(score_stored(night, model))
    progress(STEP, len(nights) / (len(nights) + 1))
    results = summarise(ours, seed=design.seed) | {"shipped": summarise(theirs, seed=design.seed)}
    by_night = {
        night.night: {"personal": _kappa([own]), "shipped": _kappa([other])}
        for night, own, other in zip(nights, ours, theirs, strict=True)
    }
    gain = (_kappa(ours) or 0) - (_kappa(theirs) or 0)
    better = "personal" if gain > CLEARLY_BETTER else "shipped" if gain < -CLEARLY_BETTER else None
    as_json = {name: vars(lesson) for name, lesson in lessons.items()}
    return ours, results | {"kappa_by_night": by_night, "better": better, "lessons": as_json}


def _kappa(scores: Sequence[NightScore]) -> float | None:
    return window_metrics(all_minutes(scores))["kappa"]


def _lesson(night: PreparedNight, score: NightScore) -> Lesson:
    labels, probability = night.labels["default"], score.minutes.probability
    events = sum(probability.get(event.onset_s // 60, -1) >= 0 for event in labels.events)
    return Lesson(labels.source, score.row["scored_minutes"], int(events))


def shortfall(lessons: Sequence[Lesson]) -> tuple[Message, Message] | None:
    """Return why these nights are too little for a personal model, and the remedy; else None."""
    minutes, events = sum(one.minutes for one in lessons), sum(one.events for one in lessons)
    if minutes < LEAST_OVERLAP_MIN:
        cause = Message(
            "too little overlap: audible breathing and labels share {minutes} min, and a personal "
            "model needs {least}",
            minutes=minutes,
            least=LEAST_OVERLAP_MIN,
        )
        return cause, Message(
            "Run the ring and the microphone together all night, with the microphone close, or "
            "review more."
        )
    if events < FEWEST_EVENTS:
        cause = Message(
            "too few events: {events}, and a personal model needs {least}",
            events=events,
            least=FEWEST_EVENTS,
        )
        return cause, Message("Keep using the standard model, or record more nights.")
    if sum(one.events >= FEWEST_NIGHT_EVENTS for one in lessons) < FEWEST_NIGHTS:
        cause = Message(
            "too few nights with events: a personal model needs {least}", least=FEWEST_NIGHTS
        )
        return cause, Message(
            "Record another night with both, so that one night can test what the rest taught."
        )
    return None


def _describe_personal(results: Mapping[str, Any]) -> list[str]:
    sides = results, results["shipped"]
    rows = {f"minute {name}": ("windows", name) for name in ("kappa", "recall", "precision")}
    rows |= {"event F1": ("events", "f1"), "index error, per hour": ("nights", "error")}
    table = {name: [(side[a] or {}).get(b) for side in sides] for name, (a, b) in rows.items()}
    table |= {f"kappa, {n}": list(k.values()) for n, k in results["kappa_by_night"].items()}
    return [
        f"{'Leave-one-night-out':<34}{'personal':>9}{'shipped':>9}",
        *(f"  {name:<32}{number(a):>9}{number(b):>9}" for name, (a, b) in table.items()),
        "",
        VERDICTS[results["better"]],
    ]
