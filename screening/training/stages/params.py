"""params.yaml, and the folders that the stages write."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import yaml

from screening.errors import ScreeningError

Params = dict[str, Any]
Built = TypeVar("Built")

DATA, FEATURES, MODELS = Path("data"), Path("features/dvc"), Path("models/dvc")
CACHE = DATA / "cache"
# The pipeline's models, and the kind of each. `odi` is `default`, learned from desaturations.
KINDS = {
    "default": "sound",
    "odi": "sound",
    "paper": "paper",
    "spo2": "spo2",
    "typing": "typing",
    "decision": "decision",
}
REMEDY = "See docs/training.md."


def read_params() -> Params:
    try:
        return dict(yaml.safe_load(Path("params.yaml").read_bytes()))
    except (OSError, yaml.YAMLError, TypeError, ValueError) as error:
        raise ScreeningError("params.yaml", f"cannot be read ({error})", REMEDY) from error


def from_block(params: Params, block: str, build: Callable[..., Built]) -> Built:
    """Call `build` with the settings of one block, and report a faulty block as bad input."""
    try:
        return build(**params[block] or {})
    except (KeyError, TypeError, ValueError) as error:
        cause = f"has a faulty `{block}` block ({error})"
        raise ScreeningError("params.yaml", cause, REMEDY) from error


def tracks(params: Params) -> bool:
    """Tell whether runs are recorded in MLflow."""
    return bool(params.get("mlflow", True))


def warn(text: str) -> None:
    print(f"Warning: {text}", file=sys.stderr)
