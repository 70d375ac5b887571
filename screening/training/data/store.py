"""The JSON files that one step of training leaves for the next."""

import json
from pathlib import Path
from typing import Any

from screening.errors import ScreeningError
from screening.io.atomic import write_file

STORE_VERSION = 4


def write_stored(path: Path, content: dict[str, Any]) -> None:
    write_file(path, json.dumps({"version": STORE_VERSION, **content}))


def read_stored(path: Path) -> dict[str, Any]:
    try:
        stored = json.loads(path.read_bytes())
        if stored.pop("version") == STORE_VERSION:
            return dict(stored)
    except (OSError, ValueError, KeyError):
        pass
    raise ScreeningError(path, "is missing or from another release", "Run `dvc repro --force`.")
