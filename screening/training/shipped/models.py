"""What the stages that finish a model share, and the stage `ship`."""

import json
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any

from screening.io.atomic import write_file
from screening.models.file import Model, load_model, save_model
from screening.models.search import Grid, load_grid
from screening.training.evaluation.describe import describe_training
from screening.training.experiments.fit import load_groups
from screening.training.shipped.work import WORK, Stage
from screening.training.tracking import source_commit, track
from screening.training.trained import Trained

ROOT, CARDS = Path("../.."), Path("metrics.json")
# The stages behind each model. The last one writes it.
MADE_BY = {
    "sound": ("parts", "scenes", "network", "nights", "tracks", "quality", "svm", "calibration"),
    "spo2": ("spo2",),
    "typing": ("typing",),
    "decision": ("decision",),
}
CHECKED_BY = {"sound": ("bedrooms", "development", "test")}
LIBRARIES = ("numpy", "scipy", "scikit-learn", "torch")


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


def run(stage: Stage) -> dict[str, Any]:
    """Ship every model."""
    ship(list(MADE_BY), Path(stage.params["into"]))
    return {"models": len(MADE_BY)}


def ship(kinds: list[str], folder: Path) -> None:
    """Write those models with their metrics and what made them, and the metrics for the cards."""
    installed = {each.name: each.version for each in metadata.distributions()}
    libraries = {name: installed[name] for name in LIBRARIES if name in installed}
    cards = json.loads(CARDS.read_bytes()) if CARDS.is_file() else {}
    for kind in kinds:
        stages = {
            name: json.loads((WORK / f"{name}.json").read_bytes())
            for name in (*MADE_BY[kind], *CHECKED_BY.get(kind, ()))
        }
        cards[kind] = {name: record["metrics"] for name, record in stages.items()}
        made_by = {"commit": source_commit(), "libraries": libraries, "stages": stages}
        model = made(kind)
        model = replace(model, metrics={**model.metrics, "made_by": made_by})
        save_model(model, folder / f"{kind}.model")
    write_file(CARDS, json.dumps(cards, indent=1) + "\n")
