"""A trained model and the account of where it came from."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Literal

from screening.errors import ScreeningError
from screening.models.svm import RETRAIN, Svm
from screening.values import DataKind, Floats

# All formats have one layout. From 2, sound models hold a sound classifier and other features.
# From 3, a model may hold the night's decision, and an SpO2 model's SVM bears on the events.
MODEL_FORMAT = 3

ModelKind = Literal["sound", "paper", "spo2", "typing", "decision"]


@dataclass(frozen=True)
class TrainedOn:
    """The data that a model was trained on, which every summary and report repeats."""

    data: DataKind
    description: str
    labels: str  # "experts", "desaturations" or "construction"
    people: int
    nights: int
    fingerprint: str = ""  # a digest of the training data


@dataclass(frozen=True, eq=False)
class Model:
    """A trained model. `parameters` (every setting that scoring reads) and `metrics` are JSON."""

    kind: ModelKind
    name: str
    trained_on: TrainedOn
    parameters: Mapping[str, Any]
    svms: Mapping[str, Svm]
    arrays: Mapping[str, Floats] = field(default_factory=dict)
    metrics: Mapping[str, Any] = field(default_factory=dict)
    format: int = MODEL_FORMAT  # of the file that it came from, which says how it is computed

    @contextmanager
    def checking(self) -> Iterator[None]:
        """Raise a `ScreeningError` if a part that the block reads is missing or malformed."""
        try:
            yield
        except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
            cause = f"has missing or invalid {self.kind.replace('spo2', 'SpO2')} settings"
            raise ScreeningError(self.name, cause, RETRAIN) from error

    def feature_svm(self, name: str) -> Svm:
        """Return an SVM that takes named features, as all but the paper's do."""
        with self.checking():
            if not self.svms[name].feature_names:
                raise ValueError(f"{name} names no features")
        return self.svms[name]


def stored_number(value: Any, most: float = math.inf) -> float:
    """Return a setting, checked to be finite and from 0 to `most`. Use within `Model.checking`."""
    if not (math.isfinite(value) and 0 <= value <= most):
        raise ValueError(value)
    return float(value)
