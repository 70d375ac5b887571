"""What the stages share: their settings, their models, and the files by which they resume."""

import shutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from screening.io.atomic import write_atomically, write_file
from screening.models.file import Model, load_model, save_model
from screening.models.search import Grid, load_grid
from screening.training.fit import describe_training
from screening.training.recipe import load_groups
from screening.training.tracking import track
from screening.training.trained import Trained

WORK = Path("work")
Arrays = dict[str, np.ndarray]

ROOT = Path("../..")

# The stages behind each model. The last one writes it.
MADE_BY = {
    "sound": ("parts", "scenes", "network", "nights", "tracks", "quality", "svm", "calibration"),
    "spo2": ("spo2",),
    "typing": ("typing",),
    "decision": ("decision",),
}

CHECKED_BY = {"sound": ("bedrooms", "development", "test")}

PUBLIC = Path("public")  # the folder that docs/data.md describes, or a link to it


@dataclass(frozen=True)
class Stage:
    """One run of a stage."""

    name: str
    params: Mapping[str, Any]  # its own block of params.yaml
    key: str  # a digest of those, and of the code and files that it depends on
    jobs: int = -1

    def folder(self) -> Path:
        """Return the stage's own folder, emptied unless it was filled under the same key."""
        folder = WORK / self.name
        if not (stamp := folder / "key").is_file() or stamp.read_text("ascii") != self.key:
            shutil.rmtree(folder, ignore_errors=True)
            write_file(stamp, self.key)
        return folder

    def fill(self, make: Callable[[Any], Arrays], items: Mapping[str, Any]) -> None:
        """Write `make(item)` to a file of each item's name, unless an earlier attempt did."""
        folder = self.folder()
        paths = {folder / f"{name}.npz": item for name, item in items.items()}
        Parallel(self.jobs)(
            delayed(_make)(make, item, path.absolute())
            for path, item in paths.items()
            if not path.exists()
        )


def _make(make: Callable[[Any], Arrays], item: Any, path: Path) -> None:
    save_arrays(path, make(item))


def files_of(stage: str) -> Sequence[Path]:
    """List the files that a stage filled its folder with."""
    return sorted((WORK / stage).absolute().glob("[!.]*.npz"))


def save_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write named arrays, all or nothing."""
    with write_atomically(path) as draft, draft.open("wb") as file:
        np.savez(file, **arrays)


def load_arrays(path: Path) -> Arrays:
    """Read named arrays."""
    with np.load(path, allow_pickle=False) as stored:
        return dict(stored)


def design_of(kind: str) -> tuple[Grid, tuple[str, ...]]:
    """Read a model's search grid and its feature groups."""
    return load_grid(ROOT / f"models/{kind}.yaml"), load_groups(ROOT / f"features/{kind}.yaml")


def finished(stage: Stage, trained: Trained) -> dict[str, Any]:
    """Save and register the model, and return its metrics."""
    save_model(trained.model, stage.folder() / f"{trained.model.kind}.model")
    track(trained, stage.params, name=f"shipped-{trained.model.kind}")
    print(*describe_training(trained), sep="\n")
    return dict(trained.model.metrics)


def made(kind: str) -> Model:
    """Read the model that the pipeline made."""
    return load_model(WORK / MADE_BY[kind][-1] / f"{kind}.model")
