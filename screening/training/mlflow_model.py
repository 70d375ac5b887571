"""How MLflow opens our model file. Registered models name this module, so it must not move."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from screening.models.file import Model, load_model
from screening.values import Floats


class Predictor:
    """Classifies rows of features, behind `mlflow.pyfunc.load_model`."""

    def __init__(self, model: Model) -> None:
        self.model = model

    def predict(self, rows: pd.DataFrame | Floats, params: Any = None) -> Floats:
        """Return the first SVM's probability for each row of features, or of `paper` waveform."""
        svm = next(iter(self.model.svms.values()))
        named = svm.feature_names and isinstance(rows, pd.DataFrame)
        return svm.probability(rows if named else np.asarray(rows, np.float32))

    def get_raw_model(self) -> Model:
        return self.model


def _load_pyfunc(path: str) -> Predictor:
    return Predictor(load_model(Path(path)))
