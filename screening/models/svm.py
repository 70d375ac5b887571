"""A fitted RBF SVM as plain arrays, so that scoring needs neither scikit-learn nor a pickle."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from screening.errors import ScreeningError
from screening.messages import Message
from screening.values import Floats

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
