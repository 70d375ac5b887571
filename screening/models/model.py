"""A trained model and the account of where it came from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from screening.models.svm import Svm
from screening.values import DataKind, Floats

ModelKind = Literal["sound", "paper", "spo2", "typing"]


@dataclass(frozen=True)
class TrainedOn:
    """Repeated in every summary and report that the model helps to make."""

    data: DataKind
    description: str
    labels: str  # "experts", "desaturations" or "construction"
    people: int
    nights: int
    fingerprint: str = ""  # a digest of the training data


@dataclass(frozen=True, eq=False)
class Model:
    """`parameters` and `metrics` are JSON; `parameters` holds every setting that scoring reads."""

    kind: ModelKind
    name: str
    trained_on: TrainedOn
    parameters: Mapping[str, Any]
    svms: Mapping[str, Svm]
    arrays: Mapping[str, Floats] = field(default_factory=dict)
    metrics: Mapping[str, Any] = field(default_factory=dict)
