"""The candidates of a search: the SVM's settings, or another classifier's."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any, Literal

import yaml
from sklearn.base import ClassifierMixin, clone, is_classifier
from sklearn.utils import all_estimators

from screening.errors import ScreeningError, unreadable

KERNELS = ("rbf", "linear", "poly", "sigmoid")
Candidate = dict[str, Any]


@dataclass(frozen=True)
class Grid:
    """The candidates of a search, as written in models/*.yaml."""

    C: tuple[float, ...] = ()
    gamma: tuple[float, ...] = ()
    folds: int = 5
    metric: Literal["kappa", "accuracy", "auc"] = "kappa"
    scaled: bool = True
    # An exact SVM costs the square of its rows, so larger sets are sampled down to these.
    search_rows: int = 6000
    final_rows: int = 20000
    # Above 0, the kernel is approximated around this many rows (Nystroem), at a linear cost.
    landmarks: int = 0
    kernel: tuple[str, ...] = ("rbf",)
    # In the SVM's place: a scikit-learn classifier or its name, and the values to try for it.
    estimator: Any = None
    parameters: Mapping[str, tuple[Any, ...]] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        self._check_candidates()
        if self.metric not in ("kappa", "accuracy", "auc"):
            raise ValueError("metric must be kappa, accuracy or auc")
        for name in ("folds", "search_rows", "final_rows"):
            if not isinstance(getattr(self, name), int) or getattr(self, name) < 2:
                raise ValueError(f"{name} must be a whole number, 2 or more")
        if not isinstance(self.landmarks, int) or not 0 <= self.landmarks <= 10000:
            raise ValueError("landmarks must be a whole number from 0 to 10000")
        if not isinstance(self.scaled, bool):
            raise ValueError("scaled must be true or false")

    def _check_candidates(self) -> None:
        if not self.kernel or not set(self.kernel) <= set(KERNELS):
            raise ValueError(f"kernel must be among {', '.join(KERNELS)}")
        is_svm = self.estimator is None
        needed = {"C": is_svm, "gamma": is_svm and set(self.kernel) != {"linear"}}
        for name, is_needed in needed.items():
            values = getattr(self, name)
            if (is_needed and not values) or not all(0 < value < math.inf for value in values):
                raise ValueError(f"{name} must list numbers above 0")
        if is_svm:
            if self.parameters:
                raise ValueError("parameters are an estimator's, and none is named")
            return
        known = self.classifier().get_params()
        for name, values in self.parameters.items():
            if name not in known:
                raise ValueError(f"{self.estimator_name} has no parameter {name!r}")
            if not values:
                raise ValueError(f"{name} must list a value")

    @property
    def is_rbf_svm(self) -> bool:
        return self.estimator is None and set(self.kernel) == {"rbf"}

    @property
    def estimator_name(self) -> str:
        return type(self.classifier()).__name__

    def classifier(self) -> Any:
        """Return an unfitted copy of the estimator."""
        given = self.estimator
        if isinstance(given, str):
            return _named_classifier(given)
        with suppress(AttributeError, TypeError):  # scikit-learn's answer to what is no estimator
            if isinstance(given, ClassifierMixin) or is_classifier(given):
                return clone(given)
        name = f"the class {given.__name__}" if isinstance(given, type) else type(given).__name__
        raise ValueError(f"{name} is not an instance of a scikit-learn classifier")

    def candidates(self) -> list[Candidate]:
        """List the settings to try. An estimator takes `C`, `gamma` and `kernel` if it has them."""
        shared: dict[str, tuple[Any, ...]] = {"C": self.C, "gamma": self.gamma}
        if set(self.kernel) != {"rbf"}:
            shared = {"kernel": self.kernel, **shared}
        if self.estimator is not None:
            known = self.classifier().get_params()
            shared = {name: values for name, values in shared.items() if name in known}
        choices = {name: values for name, values in {**shared, **self.parameters}.items() if values}
        found: list[Candidate] = []
        for values in product(*choices.values()):
            candidate = dict(zip(choices, values, strict=True))
            if candidate.get("kernel") == "linear":
                candidate.pop("gamma", None)
            if candidate not in found:
                found.append(candidate)
        return found


def load_grid(path: Path) -> Grid:
    """Read a YAML file whose keys are the fields of `Grid`."""
    return grid_from(read_grid(path), path)


def read_grid(path: Path) -> object:
    """Return a grid file's content, unchecked."""
    try:
        return yaml.safe_load(path.read_bytes())
    except OSError as error:
        raise unreadable(path, error, "Check the path.") from error
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise _not_a_grid(path, error) from error


def grid_from(written: object, source: str | Path = "grid") -> Grid:
    """Build a grid from a mapping of its fields, as YAML gives it. An error names `source`."""
    try:
        if not isinstance(written, Mapping):
            raise ValueError("it has no keys")
        if unknown := [key for key in written if key not in _keys()]:
            raise ValueError(f"unknown key {unknown[0]!r}")
        given = {key: value for key, value in written.items() if value is not None}
        for name, kind in ("C", float), ("gamma", float), ("kernel", str):
            if name in given:  # float() also because YAML 1.1 reads 1e-4 as text
                given[name] = tuple(map(kind, _listed(given[name])))
        if not isinstance(parameters := given.get("parameters", {}), Mapping):
            raise ValueError("parameters must give a list for each name")
        given["parameters"] = {
            name: tuple(map(_as_number, _listed(values))) for name, values in parameters.items()
        }
        return Grid(**given)
    except (ValueError, TypeError, RecursionError) as error:
        raise _not_a_grid(source, error) from error


def _keys() -> list[str]:
    return [part.name for part in fields(Grid)]


def _not_a_grid(source: str | Path, error: Exception) -> ScreeningError:
    remedy = f"Write lists such as C: [1, 10] and gamma: [0.01]. The keys are {', '.join(_keys())}."
    return ScreeningError(source, f"is not a search grid ({str(error).splitlines()[0]})", remedy)


def _listed(values: Any) -> list[Any]:
    is_several = isinstance(values, list | tuple | range) or getattr(values, "ndim", 0) == 1
    return list(values) if is_several else [values]


def _as_number(value: Any) -> Any:
    with suppress(ValueError):
        return float(value) if isinstance(value, str) else value
    return value


@cache
def _classifiers() -> dict[str, type]:
    """Map each of scikit-learn's classifiers by its name, and by its public path."""
    found: dict[str, type] = {}
    for name, kind in all_estimators("classifier"):
        package = ".".join(kind.__module__.split(".")[:2])
        found |= {name: kind, f"{package}.{name}": kind}
    return found


def _named_classifier(name: str) -> Any:
    """Look the name up in a table. Importing it would let a grid file run any code."""
    if name not in _classifiers():
        raise ValueError(f"{name[:80]!r} is not one of scikit-learn's classifiers")
    try:
        return _classifiers()[name]()
    except TypeError as error:
        raise ValueError(f"{name} is made of other estimators, so give it in Python") from error
