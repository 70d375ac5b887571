"""Screen for sleep apnea at home. The names in `__all__` are the whole public API."""

import importlib
from typing import TYPE_CHECKING, Any

from screening.version import __version__

if TYPE_CHECKING:
    from screening.api import score_night
    from screening.errors import ScreeningError
    from screening.report.outputs import write_outputs
    from screening.scoring.result import NightResult
    from screening.training.evaluate import evaluate
    from screening.workbench import train, window_features


__all__ = [
    "NightResult",
    "ScreeningError",
    "__version__",
    "evaluate",
    "score_night",
    "train",
    "window_features",
    "write_outputs",
]

# Imported on first use, so that `screening --help` loads neither numpy nor pandas.
_HOMES = {
    "NightResult": "scoring.result",
    "ScreeningError": "errors",
    "evaluate": "training.evaluate",
    "score_night": "api",
    "train": "workbench",
    "window_features": "workbench",
    "write_outputs": "report.outputs",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'screening' has no attribute {name!r}")
    return getattr(importlib.import_module(f"screening.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
