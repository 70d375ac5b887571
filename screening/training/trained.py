"""What a training returns, and the record of whom its model saw."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd

from screening.models.classifiers import Classifier
from screening.models.file import Model

SEEN_KEY = "met"  # in a model's parameters, as model format 1 named it
DIGITS = 12


@dataclass(frozen=True, eq=False)
class Trained:
    model: Model
    candidates: pd.DataFrame  # one row a grid candidate: svm (its name), its settings, score
    held_out: pd.DataFrame  # person, label, probability: from fits that held the person out
    held_out_svms: tuple[Classifier, ...] = ()  # of SpO2: for each night, one that never saw it


def candidate_settings(candidates: pd.DataFrame) -> list[dict[str, str]]:
    """Return the settings that apply to each candidate, as text."""
    return [
        {
            str(name): f"{value:g}" if isinstance(value, float) else str(value)
            for name, value in row.items()
            if name not in ("svm", "score") and pd.notna(value)
        }
        for row in candidates.to_dict("records")
    ]


def candidate_names(candidates: pd.DataFrame) -> list[str]:
    """Name each candidate, as in "window C=1 gamma=0.01"."""
    return [
        " ".join([svm, *(f"{name}={value}" for name, value in settings.items())])
        for svm, settings in zip(candidates.svm, candidate_settings(candidates), strict=True)
    ]


def seen_record(people: Iterable[str], file_digests: Iterable[str]) -> dict[str, list[str]]:
    """Build a model's `parameters[SEEN_KEY]` from names and each recording's SHA-256.

    It holds short digests, so that a model that is shared spells out no names.
    """
    names = {hashlib.sha256(name.encode(errors="replace")).hexdigest() for name in people}
    return {
        "people": sorted(name[:DIGITS] for name in names),
        "files": sorted({digest[:DIGITS] for digest in file_digests}),
    }


def seen_in_training(model: Model, person: str, file_digests: Iterable[str]) -> str | None:
    """Return "files" if the model was trained on one of these files, "people" if on that name."""
    record, given = model.parameters.get(SEEN_KEY, {}), seen_record([person], file_digests)
    shared = (key for key in ("files", "people") if set(given[key]) & set(record.get(key, ())))
    with model.checking():
        return next(shared, None)
