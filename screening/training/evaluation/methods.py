"""A run's settings as JSON, and as a methods paragraph that a paper can quote."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any

import pandas as pd

from screening.clinical import LEAST_S, SCREEN_CUTOFF
from screening.training.data.label_alignment import FINE_SHIFT_S
from screening.training.evaluation.metrics import BOOTSTRAP_DRAWS, MIN_OVERLAP
from screening.training.evaluation.scoring import Study
from screening.training.evaluation.wording import (
    FEW_PEOPLE,
    NOT_CLINICAL,
    NOT_INDEPENDENT,
    clinical,
    counted,
    listed,
    may_be_familiar,
    sensor_names,
)
from screening.version import __version__

DATA_KINDS = {
    "recorded": "recorded",
    "assembled": "assembled from parts of recordings",
    "simulated": "simulated",
}
SOURCES = {
    "experts": "the expert annotations supplied with the recordings",
    "construction": "the construction of the nights",
    "user": "the user's own review",
    "desaturations": "desaturations of {drop:g} points or more, moved back by about {lag_s:g} s",
    "desaturations and user": "the user's own review and desaturations of {drop:g} points or more",
}
BASES = {
    "sleep": "per hour of sleep on both sides, with the reference's sleep and waking given to the "
    "scoring, which a test at home would lack",
    "recording": "per hour of recording on both sides",
    "mixed": "per hour of recording against a published AHI per hour of sleep",
}


def settings_of(study: Study) -> dict[str, Any]:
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


def methods_paragraph(metrics: Mapping[str, Any], nights: pd.DataFrame) -> str:
    """Say what was tested on what, against which labels, and how each figure was computed."""
    sentences = [*_material(metrics, nights), *_scoring(metrics), *_models(metrics, nights.met)]
    if comparison := metrics.get("comparison"):
        second = comparison["against"]
        sentences.append(
            f"For comparison, the same nights were scored from {sensor_names(second)}."
        )
        sentences += _models(second, nights.against_met)
    sentences += [NOT_INDEPENDENT] if may_be_familiar(metrics) else []
    sentences += [*_coverage(metrics, nights), *_statistics(metrics, nights)]
    return " ".join(sentences + ([] if clinical(metrics) else [NOT_CLINICAL]))


def _material(metrics: Mapping[str, Any], nights: pd.DataFrame) -> Iterable[str]:
    people = counted(metrics["people"], "person", "people")
    kinds = _by_night(nights.data, DATA_KINDS)
    yield f"We evaluated {counted(len(nights), 'night')} of {people}. The data were {kinds}."
    if left_out := metrics["left_out"]:
        yield f"{counted(left_out, 'other night')} could not be used and entered no figure."
    rule = metrics["settings"]["labels"]
    sources = {source: text.format(**rule) for source, text in SOURCES.items()}
    yield f"The labels came from {_by_night(nights.labels, sources)}."
    if not nights.labels.isin(["experts", "construction"]).all():
        yield "SpO2 was kept from the scoring wherever the labels were made with it."


def _scoring(metrics: Mapping[str, Any]) -> Iterable[str]:
    settings = metrics["settings"]
    rules = [f"a fall in SpO2 of {settings['hypopnea_drop']} points to confirm a hypopnea"]
    rules += [f"the '{settings['recovery']}' rule to end a desaturation"]
    rules = rules if "spo2" in metrics["sensors"] else []
    if "effort" in metrics["sensors"]:
        rules.append(f"the '{settings['typing']}' rule to type apneas")
    given = {
        "mounting": "the belt mounted as {}",
        "calibration": "the PPG calibration {}",
        "fell_asleep": "the time before {} left out",
        "woke": "the time after {} left out",
    }
    for name, text in given.items():
        if (value := settings[name]) is not None:
            rules.append(text.format(value if isinstance(value, str) else f"second {value:g}"))
    yield (
        f"Nights were scored from {sensor_names(metrics)} by apnea-screening {settings['version']}"
        f"{', with ' + listed(rules) if rules else ''}."
    )
    if channels := settings["reading"].get("channels"):
        taken = [f"'{label}' as {signal}" for signal, label in channels.items()]
        yield f"We read {listed(taken)}."
    if not settings["align"]:
        yield "The devices' clocks were taken as they were."
    elif "audio" in metrics["sensors"]:
        yield (
            "Where devices kept separate clocks, these were aligned by the signals, and the labels "
            f"then moved by up to {FINE_SHIFT_S} s to where the sound was quietest."
        )
    else:
        yield "Where devices kept separate clocks, these were aligned by the signals."


def _models(metrics: Mapping[str, Any], seen_by: pd.Series) -> Iterable[str]:
    models = sorted(metrics["models"], key=lambda model: model["shipped"])
    for model in models:
        origin, kind = model["trained_on"], _kind(model)
        name = f"shipped {kind} model" if model["shipped"] else f"{kind} model '{model['name']}'"
        yield (
            f"The {name} was trained on {origin['data']} data of "
            f"{counted(origin['people'], 'person', 'people')}, with labels from {origin['labels']}."
        )
    by_files, by_name = (int((seen_by == way).sum()) for way in ("files", "name"))
    if by_files:
        yield (
            f"Their training held the very files of {by_files} of the {len(seen_by)} nights, so "
            "this is not a held-out test."
        )
    if by_name:
        yield (
            f"Their training held a person of the same name for {by_name} of the {len(seen_by)} "
            "nights; if they are the same people, this is not a held-out test."
        )
    if not (by_files or by_name) and any(model["records_people"] for model in models):
        yield "None of them lists any of these files or people's names in its training."
    for kind in (_kind(model) for model in models if not model["records_people"]):
        yield f"The {kind} model keeps no list of the people that it saw."


def _kind(model: Mapping[str, Any]) -> str:
    return {"spo2": "SpO2", "paper": "paper's baseline"}.get(model["kind"], model["kind"])


def _coverage(metrics: Mapping[str, Any], nights: pd.DataFrame) -> Iterable[str]:
    yield (
        f"Of {metrics['labelled_minutes']} labelled minutes, {metrics['unscored_minutes']} could "
        "not be scored; minute metrics are given both without them and with them counted as wrong."
    )
    if cut := nights.cut_minutes.sum():
        yield f"Another {cut} lay outside the sensors' recording or the given sleep times."
    yield (
        f"An index needs {LEAST_S // 60} scorable minutes, and {metrics['declined']['count']} of "
        f"{counted(len(nights), 'night')} got none. The screening answer ({SCREEN_CUTOFF} or more "
        f"events an hour) was unclear for {metrics['unclear']['count']}."
    )


def _statistics(metrics: Mapping[str, Any], nights: pd.DataFrame) -> Iterable[str]:
    if metrics["events"]:
        yield (
            f"Events were matched one to one where their overlap was at least {MIN_OVERLAP:g} of "
            "their union, and an event in unscored time counted as missed."
        )
    if metrics["nights"]:
        bases = _by_night(nights.per_hour_of[nights.reference_per_hour.notna()], BASES)
        yield f"Indices were compared {bases}."
        yield (
            "Agreement over the nights with an index is given as Bland-Altman bias and limits "
            "(1.96 SD) with t intervals, and as ICC(2,1) with its F interval. Sensitivity and "
            "specificity are given both over the answered nights and with declined or unclear "
            "nights counted as wrong."
        )
    yield "Shares of nights have exact (Clopper-Pearson) 95% intervals."
    if metrics["people"] < len(nights):
        yield "In the intervals, a person's nights together count as no more than one observation."
    if metrics["people"] == 1:
        yield "One person allows no other interval."
        return
    few = ", which is too narrow with so few" if metrics["people"] < FEW_PEOPLE else ""
    yield (
        f"Other 95% intervals come from a percentile bootstrap over people ({BOOTSTRAP_DRAWS} "
        f"draws, seed {metrics['settings']['seed']}){few}."
    )
    if "comparison" in metrics:
        yield (
            "Differences between the models have paired t intervals from a jackknife over people, "
            "not adjusted for the number of metrics."
        )


def _by_night(kinds: pd.Series, texts: Mapping[str, str]) -> str:
    """Name each kind, with its number of nights if there are several."""
    counts = kinds.value_counts()
    if len(counts) == 1:
        return texts[counts.index[0]]
    return listed([f"{texts[kind]} ({counted(n, 'night')})" for kind, n in counts.items()])
