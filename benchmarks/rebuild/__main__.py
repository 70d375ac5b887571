"""Rebuild the shipped models in a checkout: `python -m benchmarks.rebuild [KIND...]`."""

import sys
from collections.abc import Callable
from pathlib import Path

from benchmarks.common import DATA
from benchmarks.rebuild.apnea_type import rebuild_typing
from benchmarks.rebuild.decision import rebuild_decision
from benchmarks.rebuild.sound import rebuild_sound
from benchmarks.rebuild.spo2 import rebuild_spo2
from screening.errors import ScreeningError, exit_on_error
from screening.models.file import SHIPPED, save_model
from screening.models.search import load_grid
from screening.training.evaluation.describe import describe_training
from screening.training.experiments.fit import load_groups
from screening.training.tracking import check_tracking, track
from screening.training.trained import Trained

BUILDERS: dict[str, Callable[..., Trained]] = {
    "sound": rebuild_sound,
    "spo2": rebuild_spo2,
    "typing": rebuild_typing,
    "decision": rebuild_decision,
}


def rebuild(kind: str, data_dir: Path) -> None:
    if kind not in BUILDERS:
        raise ScreeningError(kind, "is no shipped model", f"Name any of {', '.join(BUILDERS)}.")
    if not data_dir.is_dir():
        raise ScreeningError(data_dir, "is no folder", "Set SCREENING_DATA; see docs/data.md.")
    check_tracking()
    svm = "spo2" if kind == "decision" else kind  # the decision is fitted on that SVM's output
    grid, groups = load_grid(Path(f"models/{svm}.yaml")), load_groups(Path(f"features/{svm}.yaml"))
    trained = BUILDERS[kind](data_dir, grid=grid, groups=groups)
    save_model(trained.model, SHIPPED / f"{kind}.model")
    track(trained, {"groups": groups}, name=f"shipped-{kind}")
    print(*describe_training(trained), sep="\n")


if __name__ == "__main__":
    with exit_on_error():
        for name in sys.argv[1:] or BUILDERS:
            rebuild(name, DATA)
