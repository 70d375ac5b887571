"""The MLflow model that scores whole nights. Registered models name this module: do not move it."""

from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from screening.cohort.run import summary_cells
from screening.errors import ScreeningError
from screening.models.file import Model, load_model
from screening.scoring.night import score_files

REMEDY = "Give a list of nights, or a DataFrame with the column `files`."


class NightScorer:
    """Scores nights as `screening score --model` does, behind `mlflow.pyfunc.load_model`."""

    def __init__(self, model: Model) -> None:
        self.model = model

    def predict(self, nights: Any, params: Any = None) -> pd.DataFrame:
        """Score each night, and return a row for it with the columns of a cohort's summary.csv.

        `nights` is a list, or a DataFrame or dict with the column `files`. A night is a folder, a
        file, a list of files, or their paths joined by ";".
        """
        if isinstance(nights, pd.DataFrame | dict):
            if "files" not in nights:
                raise ScreeningError("predict", "was given no column `files`", REMEDY)
            nights = nights["files"]
        nights = [nights] if isinstance(nights, str | PathLike) else nights
        results = (score_files(_paths(night), models=[self.model]) for night in nights)
        return pd.DataFrame([summary_cells(result.summary) for result in results])

    def get_raw_model(self) -> Model:
        return self.model


def _paths(night: str | PathLike[str] | Iterable[str | PathLike[str]]) -> list[Path]:
    if isinstance(night, str) and not Path(night).exists():
        return [Path(name.strip()) for name in night.split(";")]
    return [Path(night)] if isinstance(night, str | PathLike) else [Path(name) for name in night]


def _load_pyfunc(path: str) -> NightScorer:
    return NightScorer(load_model(Path(path)))
