"""`screening evaluate`: score labelled nights as `screening score` would, and compare."""

import json
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from screening.cohort.cache import file_digest
from screening.errors import ScreeningError
from screening.io.atomic import begins_with, csv_bytes, refuse_overwrite
from screening.io.cohorts.entry import NightEntry
from screening.io.cohorts.find import layout_notes
from screening.io.folder import write_folder
from screening.io.options import ROLES
from screening.models.file import model_of
from screening.models.model import Model
from screening.scoring.derive import derive_signals
from screening.scoring.night import score_prepared
from screening.scoring.prepare import Prepared
from screening.training.data.label_alignment import align_night
from screening.training.data.labels import (
    Labels,
    covered,
    fallback_notes,
    label_night,
    load_for_labels,
    spans_in,
)
from screening.training.data.seen import seen_in_training
from screening.training.evaluation.agreement import NightScore, compare, nights_table, summarise
from screening.training.recipe import Recipe, Workers
from screening.values import Night, Signal, SoundPart, Span

# A model is measured on its own sensor, or the other sensors would flatter it.
OWN_SENSOR = {"sound": ("audio",), "spo2": ("spo2",)}
OUTPUTS = {"nights.csv": b"person,night,data,labels,", "evaluation.json": b'{\n "schema"'}


def evaluate(
    entries: Sequence[NightEntry],
    models: Sequence[Model],
    sensors: Sequence[str],
    recipe: Recipe,
    on: Workers,
) -> tuple[list[NightScore], dict[str, Any]]:
    """Score each night and compare it with its labels. Return the comparisons and their summary.

    `sensors` are keys of `ROLES`; by default, those that the models use, or else all.
    """
    if any(model.kind == "paper" for model in models):
        cause = "classifies balanced windows, and cannot score a night"
        raise ScreeningError("a `paper` model", cause, "Its training reported its test results.")
    own = [sensor for model in models for sensor in OWN_SENSOR.get(model.kind, ROLES)]
    sensors = tuple(dict.fromkeys(sensors or own or ROLES))
    work = partial(_evaluate, models=models, sensors=sensors, recipe=recipe, cache=on.cache_dir)
    for note in layout_notes(entries):
        on.warn(note)
    scores = on.each("Scoring nights", work, [(entry.name, entry) for entry in entries])
    kept = [night for night, _ in scores]
    sources = {f"{n.row['person']}/{n.row['night']}": n.row["labels"] for n in kept}
    warnings = [note for _, notes in scores for note in notes]
    warnings += fallback_notes(sources, recipe.labels) + _warnings(kept)
    for warning in warnings:
        on.warn(warning)
    about = {
        "sensors": sorted({name for night in kept for name in night.row["sensors"].split()}),
        "left_out": len(entries) - len(kept),
        "warnings": warnings + layout_notes(entries),
    }
    return kept, summarise(kept, seed=recipe.seed) | about


def _evaluate(
    entry: NightEntry, models: Sequence[Model], sensors: Sequence[str], recipe: Recipe, cache: Path
) -> tuple[NightScore, list[str]]:
    night = derive_signals(load_for_labels(entry, recipe.inputs))
    labels = label_night(entry, night, recipe.labels, timed=False)
    used = _usable_sensors(entry, night, labels, sensors)
    if entry.synchronized and "audio" not in used:
        night = replace(night, sound=())  # it would only serve to check the clocks
    aligned = align_night(entry, night, cache, models=models, check=recipe.align)
    prepared = aligned.prepared.only(used)
    labels = aligned.align_labels(labels, for_training=False).within(*_span_s(prepared.night))
    result = score_prepared(_with_sleep_of(labels, prepared))
    compared = compare(
        entry,
        labels,
        probability=result.windows.probability.to_numpy(float, na_value=np.nan),
        decisions=result.windows.apnea.to_numpy(float, na_value=np.nan) == 1,
        events=result.scored.events,
        index=result.ahi if labels.awake else result.events_per_hour,
        published_ahi=entry.ahi,
    )
    digests = [file_digest(path, cache) for path in entry.files]
    kinds = [model["kind"] for model in result.summary["models"]]
    seen = {seen_in_training(model_of(kind, models), entry.person, digests) for kind in kinds}
    seen_by = "files" if "files" in seen else "name" if "people" in seen else ""
    compared.row.update(sensors=" ".join(used), met=seen_by)
    return compared, [f"{entry.name}: {note}" for note in aligned.notes]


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


def _span_s(night: Night) -> tuple[float, float]:
    """Return from when to when any of the night's sensors was recording."""
    parts: list[Signal | SoundPart] = [*night.signals.values(), *night.sound]
    return min(part.start_s for part in parts), night.duration_s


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


def _warnings(scores: Sequence[NightScore]) -> list[str]:
    """Say what makes the metrics flatter the model, or compare unlike things."""
    nights = nights_table(scores)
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
    }
    return [text.format(sum(held), len(nights)) for text, held in concerns.items() if held.any()]


def check_out(out: Path, entries: Sequence[NightEntry]) -> None:
    """Raise if the outputs would replace an input or a file that is not ours."""
    inputs = [path for entry in entries for path in entry.paths]
    for name, head in OUTPUTS.items():
        refuse_overwrite(out / name, inputs, begins_with(head))


def write_evaluation(out: Path, scores: Sequence[NightScore], results: dict[str, Any]) -> None:
    contents = csv_bytes(nights_table(scores).round(3)), json.dumps(results, indent=1).encode()
    write_folder(out, dict(zip(OUTPUTS, contents, strict=True)))
