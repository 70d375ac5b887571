"""Fit one of the pipeline's models, with the test people set aside by the test labels alone."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, cast

from screening.cohort.parallel import backend
from screening.errors import ScreeningError
from screening.io.atomic import write_csv
from screening.models.file import save_model
from screening.models.search import load_grid
from screening.training.data.corpus import PreparedNight, load_corpus
from screening.training.data.store import write_stored
from screening.training.evaluation.describe import describe_training
from screening.training.experiments.fit import GRIDS, Design, load_groups, split, train
from screening.training.recipe import Experiment
from screening.training.stages.params import DATA, KINDS, MODELS, Params, from_block, tracks, warn
from screening.training.stages.settings import label_rules, recipe_of, workers_of
from screening.training.tracking import track
from screening.training.trained import Trained


def fit(params: Params, name: str) -> None:
    """Train the model `name`, and write it with its search and its nights to models/dvc."""
    design, folder, on = _design(params, name), MODELS / name, workers_of(params)
    training, test = _split(load_corpus(DATA / "features"), name, design)
    with backend(on.jobs, on.scheduler):
        trained = train(training, design)
    if name == "odi":
        trained = replace(trained, model=replace(trained.model, name=name))
    save_model(trained.model, folder / f"{KINDS[name]}.model")
    write_csv(trained.candidates, folder / "candidates.csv")
    write_csv(trained.held_out, folder / "held_out.csv")
    print(*describe_training(trained), sep="\n", flush=True)
    run_id = _record(trained, params, name, design) if tracks(params) else None
    names = {"training": [n.name for n in training], "test": [n.name for n in test]}
    write_stored(folder / "run.json", {"mlflow_run": run_id, **names})


def _design(params: Params, name: str) -> Design:
    kind, experiment = KINDS[name], cast(Experiment, "default" if name == "odi" else name)
    grid = GRIDS[experiment] if kind == "decision" else load_grid(Path(f"models/{kind}.yaml"))
    groups = None if kind in ("paper", "decision") else load_groups(Path(f"features/{kind}.yaml"))
    sound = recipe_of(params).sound
    return from_block(params, "train", partial(Design, experiment, grid, sound, groups))


def _split(
    nights: Sequence[PreparedNight], name: str, design: Design
) -> tuple[list[PreparedNight], list[PreparedNight]]:
    """Return the training and test nights. Every sound model has the same test nights."""
    if KINDS[name] != "sound":
        return split(nights, design)
    testable = [night.labelled_by("test") for night in nights if "test" in night.labels]
    test = split(testable, design)[1] if testable else []
    # A model of desaturations must learn nothing from the experts, not even its decision.
    own = [n.labelled_by("odi") for n in nights if "odi" in n.labels] if name == "odi" else nights
    own = [night for night in own if "default" in night.labels]
    unit = "name" if len({night.person for night in (*own, *testable)}) == 1 else "person"
    tested = {getattr(night, unit) for night in test}
    if training := [night for night in own if getattr(night, unit) not in tested]:
        return training, test
    raise ScreeningError("the nights", f"none is left to train `{name}` on", "See the warnings.")


def _record(trained: Trained, params: Params, name: str, design: Design) -> str | None:
    recipe = recipe_of(params)
    settings: dict[str, Any] = vars(recipe) | vars(design) | {"nights": params["nights"]}
    if name == "odi":
        settings["labels"] = replace(recipe.labels, source="desaturations")
    if KINDS[name] == "sound":
        settings["test_labels"] = label_rules(params)[1]
    try:
        return track(trained, settings)
    except ScreeningError as error:
        warn(str(error))
        return None
