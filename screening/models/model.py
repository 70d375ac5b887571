"""A trained model and the account of where it came from."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from screening.errors import ScreeningError
from screening.io.atomic import refuse_overwrite
from screening.messages import Message
from screening.models.estimator import Classifier, Estimator
from screening.models.svm import RETRAIN
from screening.values import DataKind, Floats

# All formats have one layout. From 2, sound models hold a sound classifier and other features.
# From 3, a model may hold the night's decision, and an SpO2 model's SVM bears on the events.
# It may also hold a scikit-learn estimator in an SVM's place.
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

    @property
    def validated(self) -> bool:
        """Could its test speak for others? Not if it was on made-up nights, or on one person's."""
        return self.data == "recorded" and self.people > 1


@dataclass(frozen=True, eq=False)
class Model:
    """A trained model, as `screening.train` returns it and `model=` takes it.

    Attributes
    ----------
    kind : {"sound", "spo2", "typing", "decision", "paper"}
        Which of the shipped models it stands in for.
    trained_on : TrainedOn
        The kind of `data`, the source of the `labels`, and the number of `people` and `nights`.
    parameters : dict
        Every setting that scoring reads, and the candidate that the search chose.
    metrics : dict
        `held_out` is by cross-validation, and `test` on whole nights of people that were set aside.
    """

    kind: ModelKind
    name: str
    trained_on: TrainedOn
    parameters: Mapping[str, Any]
    svms: Mapping[str, Classifier]
    arrays: Mapping[str, Floats] = field(default_factory=dict)
    metrics: Mapping[str, Any] = field(default_factory=dict)
    format: int = MODEL_FORMAT  # of the file that it came from, which says how it is computed

    @property
    def estimator(self) -> Any:
        """The fitted scikit-learn estimator (of typing's two, the first); None for the RBF SVM."""
        first = next(iter(self.svms.values()), None)
        return first.fitted if isinstance(first, Estimator) else None

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model, without a pickle, for `screening score --model`.

        Parameters
        ----------
        path : str or path
            The file to write. An earlier model there is replaced, and any other file is not.

        Raises
        ------
        ScreeningError
            If the estimator holds a type that is not trusted. The error names the type.
        """
        from screening.models.file import is_model_file, save_model  # which imports this module

        refuse_overwrite(Path(path), [], is_model_file)
        save_model(self, Path(path))

    def __repr__(self) -> str:
        return f"Model(kind={self.kind!r}, name={self.name!r}, trained_on={self.trained_on})"

    @contextmanager
    def checking(self) -> Iterator[None]:
        """Raise a `ScreeningError` if a part that the block reads is missing or malformed."""
        try:
            yield
        except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
            cause = Message(
                "has missing or invalid {kind} settings", kind=self.kind.replace("spo2", "SpO2")
            )
            raise ScreeningError(self.name, cause, RETRAIN) from error

    def feature_svm(self, name: str) -> Classifier:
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
