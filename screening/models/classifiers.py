"""The fitted classifiers that a model can hold, in forms that need no pickle."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from screening.errors import ScreeningError, import_extra, is_out_of_memory
from screening.messages import Message
from screening.values import Floats

# A fitted RBF SVM as plain arrays, so that scoring needs neither scikit-learn nor a pickle.

KERNEL_CELLS = 1 << 20  # rows times support vectors held at once
RETRAIN = Message("Train the model again with this release.")


def sigmoid(x: Floats) -> Floats:
    return 0.5 + 0.5 * np.tanh(x / 2)


def logistic(features: Floats, weights: Floats) -> Floats:
    """Apply a logistic regression, whose last weight is the offset."""
    return sigmoid(features.reshape(-1, len(weights) - 1) @ weights[:-1] + weights[-1])


def named_columns(features: pd.DataFrame, names: tuple[str, ...]) -> Floats:
    """Return the columns that a model reads, in its order."""
    if missing := [name for name in names if name not in features]:
        cause = Message("needs the feature {feature!r}, which is not there", feature=missing[0])
        raise ScreeningError(Message("the model"), cause, RETRAIN)
    return features[list(names)].to_numpy(np.float32)


@dataclass(frozen=True, eq=False)
class Svm:
    """A two-class SVM with its scaler and its Platt calibration."""

    feature_names: tuple[str, ...]
    mean: Floats
    scale: Floats
    support_vectors: Floats  # scaled
    weights: Floats
    intercept: float
    gamma: float
    platt: tuple[float, float] = (1.0, 0.0)  # slope and offset of the log odds

    def decision(self, features: pd.DataFrame | Floats) -> Floats:
        """Return each row's margin, positive for class 1. A missing value counts as the mean."""
        if isinstance(features, pd.DataFrame):
            features = named_columns(features, self.feature_names)
        vectors = np.asarray(self.support_vectors, np.float32)
        lengths = np.einsum("ij,ij->i", vectors, vectors)
        margins = np.empty(len(features))
        step = max(1, KERNEL_CELLS // len(vectors))
        for at in range(0, len(features), step):
            scaled = (features[at : at + step] - self.mean) / self.scale
            rows = np.nan_to_num(scaled, posinf=0, neginf=0).astype(np.float32)
            kernel = rows @ vectors.T
            kernel *= 2
            kernel -= lengths
            kernel -= np.einsum("ij,ij->i", rows, rows)[:, None]
            kernel *= self.gamma
            margins[at : at + step] = np.exp(kernel, out=kernel) @ self.weights
        return margins + self.intercept

    def calibrated(self, margins: Floats) -> Floats:
        return sigmoid(self.platt[0] * margins + self.platt[1])

    def probability(self, features: pd.DataFrame | Floats) -> Floats:
        return self.calibrated(self.decision(features))


# A fitted scikit-learn classifier in the SVM's place. Importing this loads no scikit-learn.

SUREST = 1 - 1e-4  # a forest's probability can be 0 or 1, whose log odds are infinite
WIDEST_MARGIN = 1e6


@dataclass(frozen=True, eq=False)
class Estimator:
    """A two-class estimator with its Platt calibration. It has the methods of `Svm`."""

    feature_names: tuple[str, ...]
    fitted: Any
    fill: Floats | None  # for missing values, unless the estimator takes them itself
    probe: Floats = field(repr=False)  # rows by which a saved copy is checked when it is opened
    platt: tuple[float, float] = (1.0, 0.0)

    def decision(self, features: pd.DataFrame | Floats) -> Floats:
        """Return each row's margin, positive for class 1."""
        if isinstance(features, pd.DataFrame):
            features = named_columns(features, self.feature_names)
        if not len(features):
            return np.empty(0)
        try:
            return margins_of(self.fitted, as_table(features, self.feature_names, self.fill))
        except Exception as error:  # it is the user's code, and may raise anything
            raise failure(self.fitted, "cannot classify these features", error) from error

    def calibrated(self, margins: Floats) -> Floats:
        return sigmoid(self.platt[0] * margins + self.platt[1])

    def probability(self, features: pd.DataFrame | Floats) -> Floats:
        return self.calibrated(self.decision(features))


Classifier = Svm | Estimator


def as_table(rows: Floats, names: tuple[str, ...], fill: Floats | None) -> pd.DataFrame:
    """Return the rows as an estimator gets them: named, so that a pipeline can pick columns."""
    values = np.where(np.isfinite(rows), rows, np.nan if fill is None else fill)
    return pd.DataFrame(values.astype(float), columns=list(names))


def margins_of(fitted: Any, table: pd.DataFrame) -> Floats:
    """Return the finest score that the estimator has: its margin, its log odds, or its vote."""
    if hasattr(fitted, "decision_function"):
        margins = fitted.decision_function(table)
    elif hasattr(fitted, "predict_proba"):
        chance = np.clip(np.asarray(fitted.predict_proba(table), float)[:, 1], 1 - SUREST, SUREST)
        margins = np.log(chance / (1 - chance))
    else:
        margins = 2 * np.asarray(fitted.predict(table), float) - 1
    margins = np.asarray(margins, float).reshape(len(table))
    if np.isnan(margins).any():
        raise ValueError("its output holds NaN")
    return margins.clip(-WIDEST_MARGIN, WIDEST_MARGIN)


def failure(estimator: Any, what: str, error: Exception) -> Exception:
    """Return our error for one that an estimator raised."""
    if is_out_of_memory(error):
        return MemoryError()
    told = " ".join(str(error).split())[:300] or type(error).__name__
    remedy = "Check its parameters, and try it on the table that screening.window_features gives."
    return ScreeningError(type(estimator).__name__, f"{what} ({told})", remedy)


# A scikit-learn estimator as bytes, by skops. Only the types that are trusted here are built.

TREE = "sklearn.tree._tree.Tree"
BOOSTED_TREE = "sklearn.ensemble._hist_gradient_boosting.predictor.TreePredictor"
# skops trusts scikit-learn's public estimators and NumPy's arrays. These are the further parts
# that fitted estimators hold. skops leaves out the two kinds of tree because scikit-learn follows
# their indices unchecked, so `_check_trees` checks them.
_PARTS = {
    "numpy": "dtype",
    "scipy.interpolate._bsplines": "BSpline",
    "scipy._lib.array_api_compat.numpy._aliases": "asarray",
    "sklearn.calibration": "_CalibratedClassifier _SigmoidCalibration _TemperatureScaling",
    "sklearn.feature_selection._mutual_info": "mutual_info_classif",
    "sklearn.feature_selection._univariate_selection": "chi2 f_classif",
    "sklearn.gaussian_process._gpc": "_BinaryGaussianProcessClassifierLaplace",
    "sklearn.gaussian_process.kernels": "ConstantKernel DotProduct Matern Product RBF "
    "RationalQuadratic Sum WhiteKernel",
    "sklearn.impute._iterative": "IterativeImputer _ImputerTriplet",
    "sklearn.metrics._classification": "accuracy_score balanced_accuracy_score cohen_kappa_score "
    "f1_score",
    "sklearn.metrics._ranking": "average_precision_score roc_auc_score",
    "sklearn.metrics._scorer": "_CurveScorer _PassthroughScorer _Scorer",
    "sklearn.model_selection._split": "KFold StratifiedKFold",
    "sklearn.multiclass": "_ConstantPredictor",
    "sklearn.neural_network._stochastic_optimizers": "AdamOptimizer SGDOptimizer",
    "sklearn.utils._bunch": "Bunch",
    "sklearn.utils._metadata_requests": "MetadataRequest MethodMetadataRequest",
}
TRUSTED = {TREE, BOOSTED_TREE}.union(
    f"{module}.{name}" for module, names in _PARTS.items() for name in names.split()
)


def scikit_learn_version() -> str:
    return str(import_extra("sklearn", "train").__version__)


def dump_estimator(fitted: Any, path: Path) -> bytes:
    """Return the estimator's bytes, unless they could not be opened again. Errors name `path`."""
    skops = import_extra("skops.io", "train")
    remedy = (
        "Build the estimator from scikit-learn's own classes. Unsaved, the model still works in "
        "score_night and evaluate."
    )
    try:
        content = bytes(skops.dumps(fitted))
        untrusted = _untrusted(skops, content)
    except Exception as error:  # skops calls the objects' own methods
        cause = f"cannot hold this {type(fitted).__name__} ({error})"
        raise ScreeningError(path, cause, remedy) from error
    if untrusted:
        raise ScreeningError(path, f"cannot hold a type that is not trusted: {untrusted}", remedy)
    return content


def load_estimator(content: bytes, path: Path, most_bytes: int) -> Any:
    """Build the estimator. Raise ValueError if it is damaged, and refuse an untrusted type."""
    skops = import_extra("skops.io", "train")
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.infolist()
    is_packed = any(member.compress_type != zipfile.ZIP_STORED for member in members)
    if is_packed or sum(member.file_size for member in members) > most_bytes:
        raise ValueError("its estimator is not stored as it was written")
    try:
        if not (untrusted := _untrusted(skops, content)):
            with warnings.catch_warnings():  # the caller checks its results instead
                warnings.filterwarnings("ignore", "Trying to unpickle estimator")
                fitted = skops.loads(content, trusted=sorted(TRUSTED))
            _check_trees(fitted)
            return fitted
    except Exception as error:
        if is_out_of_memory(error):
            raise
        raise ValueError(f"its estimator cannot be built: {str(error)[:200]}") from error
    remedy = "It was not opened. Train the model again, from scikit-learn's own classes."
    raise ScreeningError(path, f"holds a type that is not trusted: {untrusted}", remedy)


def _untrusted(skops: Any, content: bytes) -> str:
    names = sorted(set(skops.get_untrusted_types(data=content)) - TRUSTED)
    return ", ".join(name[:120] for name in names[:10])


def _check_trees(fitted: Any) -> None:
    """Raise unless each tree's branches lead onward to a node and ask for a feature it has."""
    for part, width in _parts(fitted, 0, set()):
        kind = f"{type(part).__module__}.{type(part).__name__}"
        if kind == TREE:
            if part.node_count != part.capacity:
                raise ValueError("a tree has lost nodes")
            left, right, feature = part.children_left, part.children_right, part.feature
            forks = left != -1
        elif kind == BOOSTED_TREE:
            nodes = part.nodes
            left, right, feature = nodes["left"], nodes["right"], nodes["feature_idx"]
            forks = nodes["is_leaf"] == 0
            sets = nodes["bitset_idx"][forks & (nodes["is_categorical"] != 0)]
            if (sets >= len(part.raw_left_cat_bitsets)).any():
                raise ValueError("a tree names categories that it lacks")
        else:
            continue
        own, count = np.arange(len(left)), len(left)
        onward = (left > own) & (left < count) & (right > own) & (right < count)
        if not count or not (onward & (feature >= 0) & (feature < width))[forks].all():
            raise ValueError("a tree points outside itself")


def _parts(whole: Any, width: int, seen: set[tuple[int, int]]) -> Iterator[tuple[Any, int]]:
    """Yield every object within, with the number of features of the estimator that holds it."""
    if (id(whole), width) in seen:
        return
    seen.add((id(whole), width))
    yield whole, width
    inner: list[Any] = []
    if isinstance(whole, dict):
        inner = list(whole.values())
    elif isinstance(whole, list | tuple | set):
        inner = list(whole)
    elif isinstance(whole, np.ndarray):
        inner = list(whole.flat) if whole.dtype == object else []
    elif hasattr(whole, "__dict__") and not isinstance(whole, type):
        inner, width = list(vars(whole).values()), vars(whole).get("n_features_in_", width)
    for part in inner:
        yield from _parts(part, width, seen)
