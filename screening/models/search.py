"""Grid search for an SVM or another classifier, with every fitted step kept inside its fold."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import yaml
from joblib import Parallel, delayed
from joblib.parallel import get_active_backend
from sklearn import metrics
from sklearn.base import ClassifierMixin, clone, is_classifier
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedGroupKFold
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC, LinearSVC
from sklearn.utils import all_estimators

from screening.dsp.threads import checkpoint
from screening.errors import ScreeningError, unreadable
from screening.messages import Message
from screening.models.classifiers import Classifier, Estimator, Svm, as_table, failure, margins_of
from screening.values import Flags, Floats, Ints

# The candidates of a search: the SVM's settings, or another classifier's.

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


# The search itself.

__all__ = ["Grid", "Search", "fit_platt", "fit_svm", "grid_from", "load_grid", "search_svm"]

PROBE_ROWS = 16
INNER_FOLDS = 5  # scikit-learn's default


@dataclass(frozen=True, eq=False)
class Search:
    """The best candidate, refitted and calibrated, and how each candidate did."""

    svm: Classifier
    best: dict[str, Any]  # C and gamma, or the estimator's name and settings
    candidates: pd.DataFrame  # C and gamma (NaN where they do not apply), other settings, score
    held_out: Floats  # each row's probability from the fold that did not train on its group
    held_out_svms: Mapping[Any, Classifier]  # for each group, that fold's fit, uncalibrated


def fit_svm(
    features: pd.DataFrame, labels: Flags, c: float, gamma: float, scaled: bool, landmarks: int = 0
) -> Svm:
    """Fit one uncalibrated SVM."""
    rows = features.to_numpy(float)
    mean, scale = np.zeros(rows.shape[1]), np.ones(rows.shape[1])
    if scaled:
        scaler = StandardScaler().fit(rows)
        mean, scale = np.nan_to_num(scaler.mean_), np.nan_to_num(scaler.scale_, nan=1.0)
    rows = np.nan_to_num((rows - mean) / scale)
    if landmarks:
        basis = Nystroem(gamma=gamma, n_components=min(landmarks, len(rows)), random_state=0)
        mapped = basis.fit_transform(rows)
        checkpoint()
        svc = LinearSVC(C=c, dual=False, tol=1e-3).fit(mapped, labels)
        vectors, weights = basis.components_, basis.normalization_.T @ svc.coef_[0]
    else:
        svc = SVC(C=c, gamma=gamma, cache_size=400).fit(rows, labels)
        vectors, weights = svc.support_vectors_, svc.dual_coef_[0]
    names, intercept = tuple(map(str, features.columns)), float(svc.intercept_[0])
    return Svm(names, mean, scale, vectors.astype(np.float32), weights, intercept, gamma)


def fit_estimator(
    estimator: Any, features: pd.DataFrame, labels: Flags, groups: np.ndarray, seed: int = 0
) -> Estimator:
    """Fit an uncalibrated copy. If it takes no missing values, they count as the training mean."""
    names, rows = tuple(map(str, features.columns)), features.to_numpy(np.float32)
    table = as_table(rows, names, None)
    table.loc[:, table.isna().all()] = 0.0  # many estimators fail on a column that has no value
    means, probe = table.mean().to_numpy(), rows[:: -(-len(rows) // PROBE_ROWS)].copy()
    try:
        fitted = None
        # Tried, because the tags of a pipeline do not say whether it takes NaN.
        with suppress(ValueError):
            fitted = _fit_copy(estimator, table, labels, groups, seed)
            margins_of(fitted, table[:1] * np.nan)
            return Estimator(names, fitted, None, probe)
        if fitted is None or table.isna().any(axis=None):
            fitted = _fit_copy(estimator, as_table(rows, names, means), labels, groups, seed)
        return Estimator(names, fitted, means, probe)
    except Exception as error:  # it is the user's code, and may raise anything
        raise failure(_steps(estimator)[-1], "cannot be fitted", error) from error


def _fit_copy(
    estimator: Any, table: pd.DataFrame, labels: Flags, groups: np.ndarray, seed: int
) -> Any:
    """Fit a seeded copy, whose own cross-validation also keeps each group on one side."""
    copy = clone(estimator)
    for name, value in copy.get_params().items():
        last = name.rpartition("__")[2]
        if last == "random_state" and value is None:
            copy.set_params(**{name: seed})
        elif last == "algorithm" and f"{name.removesuffix(last)}leaf_size" in copy.get_params():
            copy.set_params(**{name: "brute"})  # the same neighbours, with no index to be trusted
    splitting = [step for step in _steps(copy) if _split_by_group(step, labels, groups, seed)]
    copy.fit(table, labels.astype(int))
    for step in splitting:
        step.cv = None  # row numbers, which need not be saved
    return _winner(copy)


def _steps(estimator: Any) -> list[Any]:
    """List the estimators that are fitted on all the rows."""
    if not isinstance(estimator, Pipeline):
        return [estimator]
    return [part for _, step in estimator.steps for part in _steps(step)]


def _split_by_group(step: Any, labels: Flags, groups: np.ndarray, seed: int) -> bool:
    """Give a step that cross-validates its folds, and tell whether it now holds them."""
    if not hasattr(step, "cv"):
        return False
    if (cv := step.cv) is None or isinstance(cv, int):
        with suppress(ScreeningError):  # with one group, only its rows can be split
            step.cv = _folds(labels, groups, cv or INNER_FOLDS, seed)
            return True
    elif hasattr(cv, "split") and not isinstance(cv, str):
        by_group = "Group" in type(cv).__name__  # the others warn if they are given groups
        step.cv = list(cv.split(labels, labels, groups if by_group else None))
        return True
    return False


def _winner(fitted: Any) -> Any:
    """Replace a search by the estimator that it chose, which is all that predicts."""
    if isinstance(fitted, Pipeline):
        fitted.steps = [(name, _winner(step)) for name, step in fitted.steps]
    return _winner(fitted.best_estimator_) if hasattr(fitted, "best_estimator_") else fitted


def _fit_candidate(
    candidate: Candidate,
    grid: Grid,
    features: pd.DataFrame,
    labels: Flags,
    groups: np.ndarray,
    seed: int,
) -> Classifier:
    """Fit one candidate. Only the RBF SVM becomes plain arrays."""
    checkpoint()
    if grid.estimator is not None:
        steps = [grid.classifier().set_params(**candidate)]
    elif (kernel := candidate.get("kernel", "rbf")) == "rbf":
        c, gamma = candidate["C"], candidate["gamma"]
        return fit_svm(features, labels, c, gamma, grid.scaled, grid.landmarks)
    elif kernel == "linear" or grid.landmarks:
        steps = [LinearSVC(C=candidate["C"], dual=False, tol=1e-3)]
        if kernel != "linear":
            count = min(grid.landmarks, len(labels))
            steps.insert(0, Nystroem(kernel, gamma=candidate["gamma"], coef0=0, n_components=count))
    else:
        steps = [SVC(**candidate, cache_size=400)]
    steps = [StandardScaler()] * grid.scaled + steps
    estimator = make_pipeline(*steps) if len(steps) > 1 else steps[0]
    return fit_estimator(estimator, features, labels, groups, seed)


def fit_platt(margins: Floats, labels: Flags) -> tuple[float, float]:
    """Fit the slope and offset that turn margins into log odds (Platt scaling)."""
    # Scaled up to weaken the penalty a hundredfold: its parameter's name differs between releases.
    fitted = LogisticRegression().fit(10 * margins[:, None], labels)
    return 10 * float(fitted.coef_[0, 0]), float(fitted.intercept_[0])


def search_svm(
    features: pd.DataFrame, labels: Flags, groups: np.ndarray, grid: Grid, *, seed: int = 0
) -> Search:
    """Cross-validate over `groups` (people, or nights), then refit the best candidate."""
    rng = np.random.default_rng(seed)
    labels, groups = np.asarray(labels, bool), np.asarray(groups)
    folds = [
        (_sample(train, labels, grid.search_rows, rng), test)
        for train, test in _folds(labels, groups, grid.folds, seed)
    ]
    candidates = grid.candidates()
    # A task holds a copy of its rows, so all the values of C share one.
    batches: dict[str, list[int]] = {}
    for at, candidate in enumerate(candidates):
        batches.setdefault(repr(candidate | {"C": None}), []).append(at)
    tasks = list(product(folds, batches.values()))
    # Every core, unless the caller has chosen a backend. libsvm releases the interpreter lock,
    # so threads will do.
    results = Parallel(n_jobs=get_active_backend()[1] or -1, prefer="threads")(
        delayed(_fit_fold)(
            [candidates[at] for at in batch],
            grid,
            (features.iloc[train], labels[train], groups[train]),
            features.iloc[test],
            seed,
        )
        for (train, test), batch in tasks
    )
    margins = np.empty((len(candidates), len(labels)))
    for ((_, test), batch), (_, fold_margins) in zip(tasks, results, strict=True):
        margins[np.ix_(np.array(batch), test)] = fold_margins
    scores = [score_margins(grid.metric, labels, row) for row in margins]
    best = int(np.argmax(scores))
    rows = _sample(np.arange(len(labels)), labels, grid.final_rows, rng)
    svm = _fit_candidate(
        candidates[best], grid, features.iloc[rows], labels[rows], groups[rows], seed
    )
    svm = replace(svm, platt=fit_platt(margins[best], labels))
    held_out_svms = {
        group: svms[batch.index(best)]
        for ((_, test), batch), (svms, _) in zip(tasks, results, strict=True)
        if best in batch
        for group in np.unique(groups[test]).tolist()
    }
    listed = [_as_json(candidate, grid) for candidate in candidates]
    table = pd.DataFrame([{"C": np.nan, "gamma": np.nan} | settings for settings in listed])
    held_out = svm.calibrated(margins[best])
    return Search(svm, listed[best], table.assign(score=scores), held_out, held_out_svms)


def _fit_fold(
    candidates: Sequence[Candidate],
    grid: Grid,
    train: tuple[pd.DataFrame, Flags, np.ndarray],
    test: pd.DataFrame,
    seed: int,
) -> tuple[list[Classifier], Floats]:
    """Fit each candidate, and return the fits with their margins on the test rows."""
    svms = [_fit_candidate(candidate, grid, *train, seed) for candidate in candidates]
    return svms, np.array([svm.decision(test) for svm in svms])


def _as_json(candidate: Candidate, grid: Grid) -> dict[str, Any]:
    """Return a candidate as a model's file and a table can hold it."""
    named = {} if grid.estimator is None else {"estimator": grid.estimator_name}
    return named | {
        name: value if isinstance(value, int | float | str) else str(value)
        for name, value in candidate.items()
    }


def _folds(labels: Flags, groups: np.ndarray, folds: int, seed: int) -> list[tuple[Ints, Ints]]:
    count = min(folds, len(np.unique(groups)), int(labels.sum()), int((~labels).sum()))
    if count >= 2:
        splitter = StratifiedGroupKFold(count, shuffle=True, random_state=seed)
        splits = list(splitter.split(labels, labels, groups))
        if all(0 < labels[train].sum() < len(train) for train, _ in splits):
            return splits
    raise ScreeningError(
        Message("training data"),
        Message("cross-validation needs both classes in at least two people or nights"),
        Message("Add nights that have both events and quiet breathing."),
    )


def _sample(rows: Ints, labels: Flags, at_most: int, rng: np.random.Generator) -> Ints:
    """Draw at most about that many rows, each class keeping its share."""
    if len(rows) <= at_most:
        return rows
    classes = rows[labels[rows]], rows[~labels[rows]]
    picked = [rng.permutation(part)[: -(-len(part) * at_most // len(rows))] for part in classes]
    return np.sort(np.concatenate(picked))


def score_margins(metric: str, labels: Flags, margins: Floats) -> float:
    if metric == "auc":
        return float(metrics.roc_auc_score(labels, margins))
    measure = metrics.accuracy_score if metric == "accuracy" else metrics.cohen_kappa_score
    return float(measure(labels, margins > 0))
