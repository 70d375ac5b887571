"""What every training returns, and what MLflow and DVC record."""

from dataclasses import dataclass

import pandas as pd

from screening.models.model import Model
from screening.models.svm import Svm


@dataclass(frozen=True, eq=False)
class Trained:
    model: Model
    candidates: pd.DataFrame  # one row a grid candidate: svm (its name), C, gamma, score
    held_out: pd.DataFrame  # person, label, probability: from fits that held the person out
    held_out_svms: tuple[Svm, ...] = ()  # of an SpO2 model: for each night, one that never saw it
