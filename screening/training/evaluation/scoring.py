"""Score one labelled night as `screening score` would, and compare it with its labels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from screening.clinical import CUTOFFS
from screening.cohort.cache import file_digest
from screening.errors import ScreeningError
from screening.io.cohorts.entry import NightEntry
from screening.io.options import ROLES, ReadOptions
from screening.models.decision import deciding_model
from screening.models.file import Model, model_of
from screening.scoring.derive import derive_signals
from screening.scoring.night import score_prepared
from screening.scoring.options import Options, sleep_period
from screening.scoring.prepare import Prepared
from screening.scoring.result import NightResult
from screening.training.data.label_alignment import align_night
from screening.training.data.labels import (
    LabelRule,
    Labels,
    covered,
    label_night,
    load_for_labels,
    spans_in,
)
from screening.training.data.seen import SEEN_KEY, seen_in_training
from screening.training.evaluation.agreement import NightScore, compare
from screening.values import Night, Signal, SoundPart, Span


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


def score_labelled(entry: NightEntry, study: Study, cache: Path) -> list[Tested]:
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
