"""Stages `tracks`, `quality`, `svm` and `calibration`: from the network to the sound model."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

from screening.dsp.windows import seconds_in
from screening.io.atomic import write_file
from screening.models.file import Model, TrainedOn, load_model, save_model
from screening.sensors.finding import log_odds
from screening.sensors.sound.detect import error_at_cutoff
from screening.sensors.sound.features import Levels, window_features
from screening.sensors.sound.network import Network
from screening.sensors.sound.quality import (
    OFFSET,
    Condition,
    Cues,
    Judgement,
    QualityModel,
    breathless,
    holds,
    judge,
    silences_s,
)
from screening.sensors.sound.tracks import TRACK_RATE_HZ, Tracks, network_tracks
from screening.training.agreement import window_metrics
from screening.training.shipped.nights import FOR_THE_SVM, night_events, night_frames
from screening.training.shipped.parts import load_parts, parts_file
from screening.training.shipped.work import (
    WORK,
    Arrays,
    Stage,
    design_of,
    files_of,
    finished,
    load_arrays,
)
from screening.training.sound import (
    WindowedNight,
    calibrate,
    fit_windows,
    stored_parts,
    without_unlabelled_silence,
)
from screening.training.trained import Trained
from screening.values import Flags

SAMPLE_EVERY = 60 * TRACK_RATE_HZ
LEAST_MARGIN_DB, LEAST_MARGIN_OVER_SPEECH_DB = 5.0, 13.0  # under which event F1 falls
# An hour of silences that are no events: the first does no harm, and the second moves a grade.
HARMLESS_SILENCES, MISLEADING_SILENCES = 3, 8
# What was so in a night (1, 0, or NaN where it is not clear), and where the judgement applies.
Truth = Callable[[Arrays, Cues], tuple[float, Flags]]

DESCRIPTION = (
    "Recorded snores, breaths and household noises, placed at the event times of real patients"
)


def run_tracks(stage: Stage) -> dict[str, float]:
    """Write the network's tracks for each night."""
    nights = {path.stem: (path, _network_file()) for path in files_of("nights")}
    stage.fill(_tracks, nights)
    return {"nights": len(nights)}


def _network_file() -> Path:
    """Return where the stage `network` wrote its result."""
    return (WORK / "network" / "network.npz").absolute()


@lru_cache(maxsize=1)
def _load_network(path: Path) -> Network:
    """Read the trained network."""
    return Network.from_arrays(load_arrays(path))


def _tracks(item: tuple[Path, Path]) -> Arrays:
    return network_tracks(night_frames(load_arrays(item[0])), _load_network(item[1]))


def _tracked_nights(kinds: tuple[str, ...] = ()) -> Iterator[tuple[Arrays, Levels]]:
    """Yield each night of those kinds, or of all, with the network's output for it."""
    for path in files_of("nights"):
        if not kinds or path.stem.partition("-")[0] in kinds:
            tracks = load_arrays(WORK / "tracks" / path.name)
            yield load_arrays(path), Levels(Tracks.of(tracks))


def _load_quality() -> QualityModel:
    """Read the fitted quality model."""
    return dict(json.loads((WORK / "quality" / "quality.json").read_bytes()))


# The quality model


def run_quality(stage: Stage) -> dict[str, Any]:
    """Fit the judgements in order, each on cues that rest on the ones before it."""
    model: dict[str, Judgement] = {}
    nights = [(_truths(night), Cues(levels, model)) for night, levels in _tracked_nights()]
    metrics = {}
    for name, alternatives in stage.params.items():
        conditions = [each for alternative in alternatives for each in alternative]
        if not any("cues" in each for each in conditions):
            model[name] = alternatives
            continue
        names = sorted({cue for each in conditions for cue in each.get("cues", each)} - {OFFSET})
        table = pd.concat(
            (_rows(*night, TRUTHS[name], names) for night in nights), ignore_index=True
        ).dropna()
        both = table.label.nunique() == 2  # else there is nothing to tell apart
        model[name] = [[_fit(table, each) for each in own] for own in alternatives if both]
        metrics[name] = _metrics(table, model[name])
    write_file(stage.folder() / "quality.json", json.dumps(model, indent=1) + "\n")
    return metrics


def _truths(night: Arrays) -> Arrays:
    return {name: array for name, array in night.items() if name not in ("level_db", "clipped")}


def _rows(night: Arrays, cues: Cues, truth: Truth, names: list[str]) -> pd.DataFrame:
    """Sample the cues every minute. A night weighs 1, however long it is."""
    label, where = truth(night, cues)
    at = np.flatnonzero(where & np.isfinite(label))[SAMPLE_EVERY // 4 :: SAMPLE_EVERY]
    columns = {name: cues.cue(name)[at] if len(at) else np.zeros(0) for name in names}
    return pd.DataFrame(columns).assign(label=float(label), weight=1 / max(1, len(at)))


def _fit(table: pd.DataFrame, settings: Mapping[str, Any]) -> Condition:
    """Fit a logistic regression with both outcomes equally likely, as a condition on its cues.

    It holds from the probability `cutoff`. Settings without `cues` are a condition already.
    """
    if "cues" not in settings:
        return settings
    rows, scaler = table[settings["cues"]].to_numpy(), StandardScaler()
    balanced = (
        table.weight / table.groupby("label").weight.transform("sum") * table.weight.sum() / 2
    )
    fitted = LogisticRegression().fit(scaler.fit_transform(rows), table.label, balanced)
    slopes = fitted.coef_[0] / scaler.scale_
    offset = fitted.intercept_[0] - slopes @ scaler.mean_ - log_odds(settings["cutoff"])
    weights = zip([*settings["cues"], OFFSET], [*slopes, offset], strict=True)
    return {name: float(f"{weight:.4g}") for name, weight in weights}


def _metrics(table: pd.DataFrame, judgement: Judgement) -> dict[str, float]:
    """Count the nights of each outcome, and the share of them that is judged rightly."""
    right = holds(judgement, lambda name: table[name].to_numpy(), len(table)) == table.label
    metrics = {}
    for label, side in (1, "with"), (0, "without"):
        weights = table.weight[table.label == label]
        metrics[f"nights_{side}"] = round(weights.sum())
        metrics[f"right_{side}"] = round(
            weights @ right[table.label == label] / max(weights.sum(), 1), 3
        )
    return metrics


def _as_built(name: str) -> Truth:
    return lambda night, cues: (float(night[f"is_{name}"]), cues.recorded)


def _while_audible(name: str) -> Truth:
    return lambda night, cues: (float(night[f"is_{name}"]), cues.sleeper)


def _drowned(night: Arrays, cues: Cues) -> tuple[float, Flags]:
    """Speech rises and falls as breaths do, so they must stand further over it."""
    least_db = LEAST_MARGIN_OVER_SPEECH_DB if night["is_speech"] == 1 else LEAST_MARGIN_DB
    return float(not night["is_margin_db"] >= least_db), cues.sleeper


def _second_sleeper(night: Arrays, cues: Cues) -> tuple[float, Flags]:
    """Only a partner who is nearly as loud must be noticed; a fainter one may be."""
    if night["is_loud_second_sleeper"] == 1:
        return 1, ~cues.masked
    return 0 if night["is_second_sleeper"] == 0 else np.nan, ~cues.masked


def _outsounded(night: Arrays, cues: Cues) -> tuple[float, Flags]:
    return float(night["is_loud_second_sleeper"]), cues.shared


def _skipped(night: Arrays, cues: Cues) -> tuple[float, Flags]:
    return float(night["is_skipped"]), cues.sleeper & (not cues.is_clip)


def _only_snores(night: Arrays, cues: Cues) -> tuple[float, Flags]:
    """Count the silences that are no events, and hold no breaths. Nights with few are left out."""
    audible = np.repeat(cues.audible, TRACK_RATE_HZ)
    if cues.is_clip or night["is_skipped"] != 0 or not audible.any():
        return np.nan, audible
    in_event = seconds_in(night_events(night), cues.tracks.seconds)
    gaps_s, hours = silences_s(cues.levels, cues.audible), cues.audible.sum() / 3600
    misleading = breathless(cues.levels) & ~in_event
    false = sum(misleading[first:stop].mean() > 0.8 for first, stop in gaps_s) / hours
    others = len(gaps_s) / hours - false
    if false >= max(MISLEADING_SILENCES, others / 2):
        return 1, audible
    return 0 if false <= HARMLESS_SILENCES and others >= MISLEADING_SILENCES else np.nan, audible


TRUTHS: dict[str, Truth] = {
    "sleeper": _as_built("sleeper"),
    "sure_of_sleeper": _as_built("sleeper"),
    "speech": _as_built("speech"),
    "gain_control": _while_audible("gain_control"),
    "noise_reduction": _as_built("noise_reduction"),
    "drowned": _drowned,
    "second_sleeper": _second_sleeper,
    "outsounded": _outsounded,
    "skipped": _skipped,
    "only_snores": _only_snores,
}


# The SVM on windows, and its calibration


def run_svm(stage: Stage) -> dict[str, Any]:
    """Search and fit the SVM on windows, and keep its held-out probabilities for each night."""
    grid, groups = design_of("sound")
    windowed, seed = _windowed_nights(groups), stage.params["seed"]
    fit = fit_windows(windowed, [night.person for night in windowed], grid, seed)
    arrays = {f"held_out_{number}": own for number, own in enumerate(fit.held_out)}
    rehearsal = fit.examples.sample(frac=1, random_state=seed)[: stage.params["rehearsal_rows"]]
    arrays["rehearsal"] = rehearsal.to_numpy(np.float16)
    parts = load_parts(parts_file("training"))
    people = len(parts.snores) + len(parts.breaths)
    origin = TrainedOn("assembled", DESCRIPTION, "construction", people, len(windowed), stage.key)
    parameters = {"best": fit.best, "candidates": fit.candidates.to_dict("list")}
    model = Model("sound", "shipped sound", origin, parameters, {"window": fit.svm}, arrays)
    save_model(model, stage.folder() / "window.model")
    return {"windows": len(fit.examples), **fit.best, "score": fit.candidates.score.max()}


def run_calibration(stage: Stage) -> dict[str, Any]:
    """Fit the probabilities of events and minutes, and join all parts into the sound model."""
    windows, (_, groups) = load_model(WORK / "svm" / "window.model"), design_of("sound")
    windowed = _windowed_nights(groups)
    held_out = [windows.arrays[f"held_out_{number}"] for number in range(len(windowed))]
    fitted = calibrate(windowed, held_out, "assembled", None)
    error = error_at_cutoff(fitted.index_error, fitted.index_error_above)
    network, quality = _load_network(_network_file()), _load_quality()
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


def _windowed_nights(groups: Sequence[str]) -> list[WindowedNight]:
    quality_model, windowed = _load_quality(), []
    for night, levels in _tracked_nights(FOR_THE_SVM):
        quality = judge(levels, quality_model)
        features = window_features(levels, night_frames(night), groups)
        fold, events = f"fold {night['fold']}", night_events(night)
        windowed.append(WindowedNight(fold, events, levels, quality, features, quality.scorable))
    return list(map(without_unlabelled_silence, windowed))
