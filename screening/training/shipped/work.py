"""What every stage is given, and the files by which a stopped stage goes on where it was."""

import shutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from screening.io.atomic import write_atomically, write_file

WORK = Path("work")
Arrays = dict[str, np.ndarray]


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
