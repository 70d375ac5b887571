"""A fitted scikit-learn classifier in the SVM's place. Importing this loads no scikit-learn."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from screening.errors import ScreeningError, is_out_of_memory
from screening.models.svm import Svm, named_columns, sigmoid
from screening.values import Floats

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
