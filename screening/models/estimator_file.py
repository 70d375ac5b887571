"""A scikit-learn estimator as bytes, by skops. Only the types that are trusted here are built."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from screening.errors import ScreeningError, import_extra, is_out_of_memory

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
