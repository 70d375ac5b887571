"""`evaluate`: score labelled nights as `screening score` would, and measure the agreement."""

import json
import tempfile
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from screening.clinical import CUTOFFS
from screening.cohort.cache import file_digest
from screening.cohort.parallel import Workers
from screening.errors import ScreeningError
from screening.io.cohorts.entry import NightEntry
from screening.io.cohorts.find import find_nights, layout_notes
from screening.io.options import ROLES, ReadOptions
from screening.models.decision import deciding_model
from screening.models.file import Model, load_model, model_of
from screening.scoring.derive import derive_signals
from screening.scoring.night import score_prepared
from screening.scoring.options import Moment, Options, parse_period, sleep_period
from screening.scoring.prepare import Prepared
from screening.scoring.result import NightResult
from screening.training.agreement import (
    NightScore,
    answers,
    compare,
    compare_models,
    events_table,
    nights_table,
    summarise,
)
from screening.training.evaluation import Evaluation, check_out
from screening.training.labels import (
    Choice,
    LabelRule,
    Labels,
    align_night,
    covered,
    fallback_notes,
    label_night,
    load_for_labels,
    spans_in,
)
from screening.training.trained import SEEN_KEY, seen_in_training
from screening.training.wording import methods_paragraph
from screening.values import Night, Progress, Signal, SoundPart, Span, no_progress
from screening.version import __version__

File = str | PathLike[str]
Models = File | Model | Sequence[File | Model]

# A model is measured on its own sensor, or the other sensors would flatter it.
OWN_SENSOR = {"sound": ("audio",), "paper": ("audio",), "spo2": ("spo2",)}
READING = (
    *("rate_hz", "channels", "ignore", "time_unit", "date_order", "offsets_s", "time_zone"),
    *("trust_clock", "epoch_s", "stage_column", "stage_codes"),
)
# The columns of nights.csv that a comparison repeats for the second model.
OF_EACH_MODEL = (
    *("scored_minutes", "events_per_hour", "difference_per_hour", "tp", "fp", "fn"),
    *("screen", "severity", "sensors", "met"),
)


@dataclass(frozen=True)
class Scorer:
    """The models under test, which replace the shipped ones of their kinds, and their sensors."""

    models: tuple[Model, ...]
    sensors: tuple[str, ...]  # keys of `ROLES`


@dataclass(frozen=True)
class Study:
    """Every setting that bears on the results."""

    scorers: tuple[Scorer, ...]  # one, or two to compare
    labels: LabelRule
    options: Options
    inputs: ReadOptions
    seed: int


@dataclass(frozen=True, eq=False)
class Tested:
    """One night under one scorer."""

    score: NightScore
    models: list[dict[str, Any]]  # those that were used, as summary.json describes them
    notes: list[str]


def evaluate(
    nights: File,
    model: Models | None = None,
    *,
    against: Models | None = None,
    use: str | Sequence[str] = (),
    labels: Choice = "auto",
    hypopnea_drop: int = 3,
    recovery: Literal["rise", "return"] = "rise",
    typing: Literal["model", "paper"] = "model",
    mounting: str | None = None,
    calibration: File | None = None,
    align: bool = True,
    fell_asleep: str | Moment | None = None,
    woke: str | Moment | None = None,
    out: File | None = None,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
    cache: File | None = None,
    progress: Progress = no_progress,
    warn: Callable[[str], None] = warnings.warn,
    **reading: Any,
) -> Evaluation:
    """Score labelled nights, and measure the agreement by minute, by event and by night.

    Parameters
    ----------
    nights : path
        A folder of ``PERSON/NIGHT/files``, a manifest CSV, or a public cohort as downloaded.
    model : path, trained model, or a list of them, optional
        Models to use in place of the shipped ones, at most one of each kind.
    against : the same, or "shipped", optional
        A second model to score the same nights with. The differences get paired intervals.
    use : {"audio", "spo2", "effort", "flow"} or a list of them, optional
        The sensors to score from. By default a sound or SpO2 model's own, or else all.
    labels : {"auto", "experts", "user", "desaturations"}
        "auto" takes a night's own labels, or else the user's review and 3% desaturations. No
        scoring option changes the labels.
    hypopnea_drop : {3, 4}
        The fall in SpO2, in percentage points, that confirms a hypopnea.
    recovery, typing, mounting, calibration, align
        As in `score_night`.
    fell_asleep, woke : str, time or float, optional
        "23:40", or seconds from the start, for every night. The time before and after is left out
        of both the score and the labels.
    out : path, optional
        A folder to save the result in. It is checked before the slow work.
    seed : int
        Of the bootstrap.
    jobs : int, optional
        Cores to use; by default all.
    scheduler : str, optional
        The address of a Dask scheduler whose workers score the nights.
    cache : path, optional
        A folder that keeps the sound's frames for the next run.
    progress : callable, optional
        Called with the name of a long step and the share of it that is done, 0 to 1.
    warn : callable, optional
        Called with each warning, in place of Python's `warnings.warn`. The result holds them too.
    **reading
        How every night's files are read, as in `score_night`: `rate_hz`, `channels`, `ignore`,
        `time_unit`, `date_order`, `offsets_s`, `time_zone`, `trust_clock`, `epoch_s`,
        `stage_column` and `stage_codes`.

    Returns
    -------
    Evaluation
        With the DataFrames `nights`, `events` and `minutes`, `metrics`, `plots` and `save`.

    Raises
    ------
    ScreeningError
        For bad input, or if no night can be used. Any other unusable night is left out, and named
        in the result's `warnings`.

    Examples
    --------
    A simulated hour of SpO2 that dips after each of 30 labelled events:

    >>> import pathlib, tempfile, numpy as np, pandas as pd, screening
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     (night := pathlib.Path(folder, "ann", "monday")).mkdir(parents=True)
    ...     time_s = np.arange(3600)
    ...     spo2 = np.interp(time_s % 120, [60, 85, 100], [96, 90, 96]).round()
    ...     pd.DataFrame({"time_s": time_s, "spo2": spo2}).to_csv(night / "ring.csv", index=False)
    ...     events = pd.DataFrame({"onset_s": time_s[40::120], "duration_s": 25})
    ...     events.to_csv(night / "events.csv", index=False)
    ...     _ = (night / "night.json").write_text('{"data": "simulated"}')
    ...     result = screening.evaluate(folder, jobs=1)
    >>> result.nights[["person", "reference_per_hour", "events_per_hour", "screen"]]
      person  reference_per_hour  events_per_hour    screen
    0    ann                30.0             30.0  positive
    >>> result.events.outcome.value_counts().to_dict()
    {'match': 30}
    """
    fitted, period = Path(calibration) if calibration else None, parse_period(fell_asleep, woke)
    study = Study(
        _scorers(model, against, [use] if isinstance(use, str) else list(use)),
        _label_rule(labels),
        Options(hypopnea_drop, recovery, typing, mounting, fitted, align, *period),
        read_options(reading),
        seed,
    )
    if not isinstance(nights, str | PathLike):
        remedy = "Give a folder of nights, or a manifest CSV."
        raise ScreeningError("nights", f"is a {type(nights).__name__}, not a path", remedy)
    if not isinstance(seed, int) or seed < 0:  # or it would fail only after the scoring
        raise ScreeningError("seed", f"{seed!r} is not a seed", "Give a whole number from 0.")
    entries = find_nights(Path(nights))
    if out:
        check_out(Path(out), [path for entry in entries for path in entry.paths])
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        on = Workers(Path(cache or scratch).absolute(), jobs, scheduler, progress, warn)
        result = _run(entries, study, on)
    if out:
        result.save(out)
    return result


def _scorers(model: Models | None, against: Models | None, use: list[str]) -> tuple[Scorer, ...]:
    """Load the models and choose their sensors. The shipped models follow the other side's."""
    if unknown := [sensor for sensor in use if sensor not in ROLES]:
        raise ScreeningError("--use", f"{unknown[0]!r} is not known", f"Give {', '.join(ROLES)}.")
    sides = [_load("model", side) for side in ([model] if against is None else [model, against])]
    own = [[s for each in side for s in OWN_SENSOR.get(each.kind, ROLES)] for side in sides]
    return tuple(
        Scorer(side, tuple(dict.fromkeys(use or sensors or own[0] or own[-1] or ROLES)))
        for side, sensors in zip(sides, own, strict=True)
    )


def _load(name: str, given: Any) -> tuple[Model, ...]:
    items = given if isinstance(given, list | tuple) else [] if given is None else [given]
    for item in items:
        if not isinstance(item, str | PathLike | Model):
            remedy = "Give a model's file, or what `screening.train` returned."
            raise ScreeningError(name, f"is a {type(item).__name__}, not a model", remedy)
    models = tuple(
        item if isinstance(item, Model) else load_model(Path(item))
        for item in items
        if item != "shipped"
    )
    if len({each.kind for each in models}) < len(models):
        remedy = "Give one of each kind, or compare two with --against."
        raise ScreeningError("--model", "names two models of one kind", remedy)
    return models


def _label_rule(labels: Choice) -> LabelRule:
    try:
        return LabelRule(labels)
    except ValueError as error:
        raise ScreeningError("labels", f"{labels!r} is not known", f"The {error}.") from error


def read_options(reading: Mapping[str, Any]) -> ReadOptions:
    """Return how every night of a collection is read."""
    # `flags` comes from the command, so that an error's advice names only flags that it has.
    if unknown := [name for name in reading if name not in (*READING, "flags")]:
        raise TypeError(f"unexpected keyword argument {unknown[0]!r} for many nights")
    given = {name: value for name, value in reading.items() if value is not None}
    ignore = given.pop("ignore", ())
    return ReadOptions(**given, ignore=(ignore,) if isinstance(ignore, str) else tuple(ignore))


def _run(entries: Sequence[NightEntry], study: Study, on: Workers) -> Evaluation:
    """Test each scorer on the nights that all of them can use."""
    left_out: list[str] = []
    for note in layout_notes(entries):
        on.warn(note)
    work = partial(_score_labelled, study=study, cache=on.cache_dir)
    try:
        nights = replace(on, warn=left_out.append).each(
            "Scoring nights", work, [(entry.name, entry) for entry in entries]
        )
    finally:
        for note in left_out:
            on.warn(note)
    sides = list(zip(*nights, strict=True))
    first, *others = (_measure(side, entries, study, left_out) for side in sides)
    if others:
        scores = ([night.score for night in side] for side in sides)
        first = _with_comparison(first, others[0], compare_models(*scores))
    for warning in first.warnings:
        if warning not in (*left_out, *layout_notes(entries)):
            on.warn(warning)
    return first


def _measure(
    tested: Sequence[Tested], entries: Sequence[NightEntry], study: Study, left_out: list[str]
) -> Evaluation:
    scores = [night.score for night in tested]
    nights, events, minutes = nights_table(scores), events_table(scores), _minutes_table(scores)
    sources = dict(zip(nights.person + "/" + nights.night, nights.labels, strict=True))
    notes = [note for night in tested for note in night.notes]
    notes += fallback_notes(sources, study.labels) + _warnings(nights)
    metrics = summarise(scores, seed=study.seed) | {
        "sensors": sorted({name for sensors in nights.sensors for name in sensors.split()}),
        "left_out": len(entries) - len(scores),
        "warnings": notes + layout_notes(entries) + left_out,
        **answers(nights, minutes, events),
        "models": list({m["kind"]: m for night in tested for m in night.models}.values()),
        "settings": _settings(study),
    }
    metrics["methods"] = methods_paragraph(metrics, nights)
    paths = tuple(path for entry in entries for path in entry.paths)
    as_saved = json.loads(json.dumps(metrics))  # with lists for tuples
    return Evaluation(as_saved, nights, events, minutes, _inputs=paths)


def _settings(study: Study) -> dict[str, Any]:
    """Return the settings for evaluation.json. A file is given by its name alone."""
    options, inputs = vars(study.options), vars(study.inputs)
    scoring = {n: v if isinstance(v, int | float | None) else str(v) for n, v in options.items()}
    scoring["calibration"] = study.options.calibration.name if study.options.calibration else None
    return {
        "version": __version__,
        **scoring,
        "labels": asdict(study.labels),
        "reading": {name: value for name, value in inputs.items() if value and name != "flags"},
        "seed": study.seed,
    }


def _minutes_table(scores: Sequence[NightScore]) -> pd.DataFrame:
    tables = [s.minutes.assign(night=s.row["night"], start_s=60 * s.minutes.index) for s in scores]
    columns = ["person", "night", "start_s", "label", "probability", "decision"]
    return pd.concat(tables, ignore_index=True)[columns].astype({"label": bool})


def _with_comparison(first: Evaluation, second: Evaluation, paired: dict[str, Any]) -> Evaluation:
    theirs = [f"The second model: {w}" for w in second.warnings if w not in first.warnings]
    metrics = first.metrics | {
        "warnings": first.warnings + theirs,
        "comparison": paired | {"against": second.metrics},
    }
    nights = first.nights.join(second.nights[list(OF_EACH_MODEL)].add_prefix("against_"))
    metrics["methods"] = methods_paragraph(metrics, nights)
    return replace(first, metrics=metrics, nights=nights, against=second)


def _warnings(nights: pd.DataFrame) -> list[str]:
    """Say what makes the metrics flatter the model, or compare unlike things."""
    concerns = {
        "The model was trained on {} of these {} nights, so the metrics flatter it.": (
            nights.met == "files"
        ),
        "{} of these {} nights bear the name of someone whom the model saw in training. If they "
        "are the same people, the metrics do not hold for anyone new.": nights.met == "name",
        "On {} of these {} nights the labels come from desaturations, so SpO2 was kept from the "
        "scoring. Such labels miss events without a dip, and their times are approximate.": (
            nights.labels.str.contains("desaturations")
        ),
        "On {} of these {} nights the labels come from the user's review, and not from an expert. "
        "A review starts from a model's own events, so it flatters that model.": (
            nights.labels.str.contains("user")
        ),
        "On {} of these {} nights a published AHI, per hour of sleep, is compared with events per "
        "hour of recording, for lack of sleep stages. Expect the estimate to be lower.": (
            nights.per_hour_of == "mixed"
        ),
        "On {} of these {} nights only belts were used. They cannot show that a minute is free of "
        "events, so no time counts as scored and there is no index.": nights.sensors == "effort",
        f"On {{}} of these {{}} nights, {nights.cut_minutes.sum()} labelled minutes in all lie "
        "before or after the chosen sensors' recording, or outside the given sleep times. They are "
        "in no figure.": nights.cut_minutes > 0,
    }
    return [text.format(sum(held), len(nights)) for text, held in concerns.items() if held.any()]


# One night


def _score_labelled(entry: NightEntry, study: Study, cache: Path) -> list[Tested]:
    """Read and label a night once, and test each scorer on the same stretch of it."""
    night = derive_signals(load_for_labels(entry, study.inputs), study.options.calibration)
    labels = label_night(entry, night, study.labels, timed=False)
    used = [_usable_sensors(entry, night, labels, scorer.sensors) for scorer in study.scorers]
    every = [sensor for sensors in used for sensor in sensors]
    if entry.synchronized and "audio" not in every:
        night = replace(night, sound=())  # it would only serve to check the clocks
    digests = [file_digest(path, cache) for path in entry.files]
    tested = []
    for scorer, sensors in zip(study.scorers, used, strict=True):
        models, options = scorer.models, study.options
        aligned = align_night(
            entry, night, cache, models=models, check=options.align, options=options
        )
        whole = aligned.align_labels(labels, for_training=False)
        kept = _while_recording(whole, aligned.night, every, options)
        result = score_prepared(_with_sleep_of(kept, aligned.prepared.only(sensors)))
        score = _compared(entry, kept, result)
        described, seen_by = _models_used(result, models, entry.person, digests)
        cut_minutes = round((_labelled_s(whole) - _labelled_s(kept)) / 60)
        score.row.update(sensors=" ".join(sensors), met=seen_by, cut_minutes=cut_minutes)
        tested.append(Tested(score, described, [f"{entry.name}: {n}" for n in aligned.notes]))
    return tested


def _compared(entry: NightEntry, labels: Labels, result: NightResult) -> NightScore:
    index = result.ahi if labels.awake else result.events_per_hour
    score = compare(
        entry,
        labels,
        probability=result.windows.probability.to_numpy(float, na_value=np.nan),
        decisions=result.windows.apnea.to_numpy(float, na_value=np.nan) == 1,
        events=result.scored.events,
        index=index,
        published_ahi=entry.ahi,
        scorable=result.scored.scorable,
    )
    chances = result.chance_at_least or {}
    score.row.update(
        screen=result.screen,
        severity=None if index is None else result.severity,
        **{f"chance_at_least_{cutoff}": chances.get(str(cutoff)) for cutoff in CUTOFFS},
    )
    return score


def _models_used(
    result: NightResult, given: Sequence[Model], person: str, digests: Sequence[str]
) -> tuple[list[dict[str, Any]], str]:
    """Describe the models behind a result. Also say by what they know this night, if they do."""
    used = {model["kind"]: model_of(model["kind"], given) for model in result.summary["models"]}
    used |= {(deciding := deciding_model(given)).kind: deciding}
    seen = {seen_in_training(model, person, digests) for model in used.values()}
    described = [
        {
            "kind": model.kind,
            "name": model.name,
            "trained_on": vars(model.trained_on),
            "shipped": model not in given,
            "records_people": SEEN_KEY in model.parameters,
        }
        for model in used.values()
    ]
    return described, "files" if "files" in seen else "name" if "people" in seen else ""


def _while_recording(
    labels: Labels, night: Night, sensors: Sequence[str], options: Options
) -> Labels:
    """Keep the time from these sensors' start to their end, within the sleeper's own times."""
    names = {name for sensor in sensors for name in ROLES[sensor]}
    parts: list[Signal | SoundPart] = [s for name, s in night.signals.items() if name in names]
    parts += night.sound if "sound" in names else ()
    labels = labels.within(min(p.start_s for p in parts), max(p.end_s for p in parts))
    outside = spans_in(~sleep_period(night, options.fell_asleep, options.woke))
    return labels.without(outside) if outside else labels


def _labelled_s(labels: Labels) -> float:
    return sum(last - first for first, last in labels.without(labels.awake).known)


def _usable_sensors(
    entry: NightEntry, night: Night, labels: Labels, asked: Sequence[str]
) -> list[str]:
    """Keep the sensors that the night has, and SpO2 only if the labels were not read from it."""
    circular = labels.source not in ("experts", "construction")
    used = [
        s for s in asked if night.names.intersection(ROLES[s]) and not (circular and s == "spo2")
    ]
    if used:
        return used
    if circular and "spo2" in asked:
        cause = "has only labels made with its SpO2, and SpO2 cannot be tested against itself"
        raise ScreeningError(entry.name, cause, "Add the experts' labels, or sound.")
    raise ScreeningError(entry.name, f"has no {' or '.join(asked)}", "See --use.")


def _with_sleep_of(labels: Labels, prepared: Prepared) -> Prepared:
    """Give the scoring the labels' sleep, so that both indices are of the same hours.

    Some sets mark only waking. Which stage stands for sleep bears on nothing that is compared.
    """
    if not labels.awake:
        return prepared
    asleep = [Span(*span, "N2") for span in labels.without(labels.awake).known]
    awake = [Span(*span, "W") for span in spans_in(covered(labels.awake, prepared.night.seconds))]
    stages = tuple(sorted(asleep + awake, key=lambda stage: stage.start_s))
    night = replace(prepared.night, stages=stages)
    return replace(prepared, inputs=replace(prepared.inputs, night=night))
