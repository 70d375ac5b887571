"""Run one stage of models/shipped/dvc.yaml, in that folder: `python -m ...shipped STAGE`."""

import hashlib
import importlib
import json
import sys
import time
from pathlib import Path
from typing import Any

import yaml

from screening.errors import ScreeningError, exit_on_error, import_extra
from screening.io.atomic import write_file
from screening.training.shipped.work import WORK, Stage
from screening.training.tracking import track_stage


def run_stage(name: str) -> None:
    """Run the stage, and record what it measured in a file and in MLflow."""
    stages, params = (_read(Path(file)) for file in ("dvc.yaml", "params.yaml"))
    if name not in (stages := stages["stages"]):
        raise ScreeningError(repr(name), "is not a stage", f"Give one of {', '.join(stages)}.")
    if name == "network":
        import_extra("torch", "rebuild")
    own = params.get(name) or {}
    stage = Stage(name, own, _key(own, stages[name]["deps"]), params["jobs"])
    module, _, function = stages[name]["meta"]["runs"].partition(":")
    began = time.monotonic()
    metrics = getattr(importlib.import_module(f"{__package__}.{module}"), function or "run")(stage)
    record = {"params": own, "key": stage.key, "metrics": metrics}
    write_file(WORK / f"{name}.json", json.dumps(record, indent=1) + "\n")
    minutes = (time.monotonic() - began) / 60
    track_stage(f"shipped-{name}", {**own, "key": stage.key}, {**metrics, "minutes": minutes})


def _read(path: Path) -> dict[str, Any]:
    try:
        return dict(yaml.safe_load(path.read_bytes()))
    except (OSError, yaml.YAMLError, TypeError, ValueError) as error:
        raise ScreeningError(path, f"cannot be read ({error})", "Run `make models`.") from error


def _key(params: dict[str, Any], deps: list[str]) -> str:
    """Digest a stage's settings and dependencies. Another stage's `key` stands for its files."""
    digest = hashlib.sha256(json.dumps(params, sort_keys=True).encode())
    for dep in map(Path, deps):
        files = [dep / "key"] if (dep / "key").is_file() else [dep, *sorted(dep.rglob("*"))]
        for path in files:
            if path.is_file() and "__pycache__" not in path.parts:
                digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


if __name__ == "__main__":
    with exit_on_error():
        run_stage(" ".join(sys.argv[1:]))
