"""What every training returns, and what MLflow and DVC record."""

from dataclasses import dataclass

import pandas as pd

from screening.models.classifiers import Classifier
from screening.models.file import Model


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
