"""Stages `svm` and `calibration`: from the network's tracks to the finished sound model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from screening.models.file import Model, TrainedOn, load_model, save_model
from screening.sensors.sound.detect import error_at_cutoff
from screening.sensors.sound.features import window_features
from screening.sensors.sound.quality import judge
from screening.training.evaluation.agreement import window_metrics
from screening.training.experiments.sound import (
    fit_windows,
    stored_parts,
    without_unlabelled_silence,
)
from screening.training.experiments.sound_calibration import Heard, calibrate
from screening.training.shipped.models import design_of, finished
from screening.training.shipped.nights import FOR_THE_SVM, night_events, night_frames
from screening.training.shipped.parts import load_parts, parts_file
from screening.training.shipped.quality import (
    load_network,
    load_quality,
    network_file,
    tracked_nights,
)
from screening.training.shipped.work import WORK, Stage
from screening.training.trained import Trained

DESCRIPTION = (
    "Recorded snores, breaths and household noises, placed at the event times of real patients"
)


def run_svm(stage: Stage) -> dict[str, Any]:
    """Search and fit the SVM on windows, and keep its held-out probabilities for each night."""
    grid, groups = design_of("sound")
    heard, seed = _heard(groups), stage.params["seed"]
    fit = fit_windows(heard, [night.person for night in heard], grid, seed)
    arrays = {f"held_out_{number}": own for number, own in enumerate(fit.held_out)}
    rehearsal = fit.examples.sample(frac=1, random_state=seed)[: stage.params["rehearsal_rows"]]
    arrays["rehearsal"] = rehearsal.to_numpy(np.float16)
    parts = load_parts(parts_file("training"))
    people = len(parts.snores) + len(parts.breaths)
    origin = TrainedOn("assembled", DESCRIPTION, "construction", people, len(heard), stage.key)
    parameters = {"best": fit.best, "candidates": fit.candidates.to_dict("list")}
    model = Model("sound", "shipped sound", origin, parameters, {"window": fit.svm}, arrays)
    save_model(model, stage.folder() / "window.model")
    return {"windows": len(fit.examples), **fit.best, "score": fit.candidates.score.max()}


def run_calibration(stage: Stage) -> dict[str, Any]:
    """Fit the probabilities of events and minutes, and join all parts into the sound model."""
    windows, (_, groups) = load_model(WORK / "svm" / "window.model"), design_of("sound")
    heard = _heard(groups)
    held_out = [windows.arrays[f"held_out_{number}"] for number in range(len(heard))]
    fitted = calibrate(heard, held_out, "assembled", None)
    error = error_at_cutoff(fitted.index_error, fitted.index_error_above)
    network, quality = load_network(network_file()), load_quality()
    parameters, arrays = stored_parts(fitted, network, quality, groups, error)
    model = replace(
        windows,
        parameters=parameters | windows.parameters["best"],
        arrays=arrays | {"rehearsal": windows.arrays["rehearsal"]},
        metrics={"held_out": window_metrics(fitted.minutes)},
    )
    candidates = pd.DataFrame(windows.parameters["candidates"]).assign(svm="window")
    errors = {"error_below": fitted.index_error[0], "error_above": fitted.index_error_above[0]}
    return finished(stage, Trained(model, candidates, fitted.minutes)) | errors


def _heard(groups: Sequence[str]) -> list[Heard]:
    quality_model, heard = load_quality(), []
    for night, levels in tracked_nights(FOR_THE_SVM):
        quality = judge(levels, quality_model)
        features = window_features(levels, night_frames(night), groups)
        fold, events = f"fold {night['fold']}", night_events(night)
        heard.append(Heard(fold, events, levels, quality, features, quality.scorable))
    return list(map(without_unlabelled_silence, heard))
