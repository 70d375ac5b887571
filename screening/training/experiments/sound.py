"""Train the sound model: an SVM on sliding windows, calibrated on whole nights."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from screening.dsp.windows import rolling_mean, seconds_in
from screening.errors import ScreeningError
from screening.messages import Message
from screening.models.classifiers import Classifier
from screening.models.file import Model, TrainedOn, shipped_model
from screening.models.search import Grid, search_svm
from screening.sensors.finding import apart_from, touches
from screening.sensors.sound.cues import QUALITY_KEY, QualityModel, breathless
from screening.sensors.sound.detect import SoundModel, sound_model
from screening.sensors.sound.features import (
    DEFAULT_GROUPS,
    HOP_S,
    check_groups,
    window_features,
)
from screening.sensors.sound.frames import Frames, SoundSettings
from screening.sensors.sound.network import Network
from screening.sensors.sound.quality import assess_sound
from screening.training.data.labels import Spans, covered
from screening.training.experiments.sound_calibration import Calibration, Heard, calibrate
from screening.training.experiments.sound_weak_labels import completed
from screening.training.trained import Trained
from screening.values import Event, Flags, Floats

DEFAULT_GRID = Grid((1, 3), (0.006, 0.012), search_rows=12000, final_rows=100000, landmarks=600)
UNSURE_EDGE_S = 1  # nobody can place an event's edge more closely, so those windows teach nothing


@dataclass(frozen=True, eq=False)
class SoundNight:
    person: str
    night: str
    frames: Callable[[], Frames]  # read when needed: a cohort's frames do not fit in memory
    events: tuple[Event, ...]
    labelled: Flags  # one a second: where the labels can be trusted
    reviewed: Spans = ()  # where they are the user's, and no guess from desaturations


@dataclass(frozen=True, eq=False)
class WindowFit:
    """The SVM on windows, before it is calibrated on events."""

    svm: Classifier
    best: dict[str, Any]
    candidates: pd.DataFrame
    held_out: list[Floats]  # for each night, the probabilities from a fit that did not see it
    examples: pd.DataFrame  # what it learned from, with `label` last


def train_sound(
    nights: Sequence[SoundNight],
    *,
    trained_on: TrainedOn,
    grid: Grid = DEFAULT_GRID,
    groups: Sequence[str] = DEFAULT_GROUPS,
    settings: SoundSettings | None = None,
    name: str = "sound",
    seed: int = 0,
) -> Trained:
    """Search and fit the SVM, cross-validated over people, or over nights for one person.

    The network and the quality model are the shipped ones: they learn from labelled single sounds
    and rooms, which nights do not have.
    """
    check_groups(groups)
    shipped, from_dips = sound_model(shipped_model("sound")), "desaturations" in trained_on.labels
    heard = [_hear(night, shipped, groups, from_dips) for night in nights]
    alone = len({night.person for night in nights}) == 1
    units = [night.night if alone else night.person for night in nights]
    fit = fit_windows(heard, units, grid, seed, rehearse=alone)
    prior = shipped.event_calibration if alone else None
    fitted = calibrate(heard, fit.held_out, trained_on.data, prior)
    parameters, arrays = stored_parts(
        fitted, shipped.network, shipped.quality, groups, shipped.usual_error, settings
    )
    model = Model("sound", name, trained_on, parameters | fit.best, {"window": fit.svm}, arrays)
    return Trained(model, fit.candidates.assign(svm="window"), fitted.minutes)


def fit_windows(
    heard: Sequence[Heard], units: Sequence[str], grid: Grid, seed: int, *, rehearse: bool = False
) -> WindowFit:
    """Search the grid, with each of `units` (one a night) held out in turn."""
    if not any(night.known.any() for night in heard):
        cause = Message("breathing is not audible in any labelled part of the nights")
        remedy = Message("Record with the microphone closer.")
        raise ScreeningError(Message("training data"), cause, remedy)
    tables = (_examples(night).assign(group=unit) for night, unit in zip(heard, units, strict=True))
    rng, most = np.random.default_rng(seed), 3 * grid.final_rows // len(heard) + 1
    table = pd.concat(rows.sample(min(len(rows), most), random_state=rng) for rows in tables)
    if rehearse:  # a few nights show too little of what can happen in the next
        table = pd.concat([table, _rehearsed(table.columns)])
    folds = table.pop("group").to_numpy()
    search = search_svm(table.drop(columns="label"), table.label.to_numpy(), folds, grid, seed=seed)
    held_out = [
        search.svm.calibrated(search.held_out_svms.get(unit, search.svm).decision(night.features))
        for unit, night in zip(units, heard, strict=True)
    ]
    return WindowFit(search.svm, search.best, search.candidates, held_out, table)


def stored_parts(
    fitted: Calibration,
    network: Network,
    quality: QualityModel,
    groups: Sequence[str],
    usual_error: float,
    settings: SoundSettings | None = None,
) -> tuple[dict[str, Any], dict[str, Floats]]:
    """Return the parameters and arrays of a sound model. `usual_error` is the shipped one's."""
    settings = settings or SoundSettings()
    parameters = {
        "sound": settings.to_json(),
        "groups": list(groups),
        "hop_s": HOP_S,
        QUALITY_KEY: quality,
        "index_error": list(fitted.index_error),
        "index_error_above": list(fitted.index_error_above),
        "recall": fitted.recall,
        "usual_error": usual_error,
    }
    return parameters, {"mel_bank": settings.bank, **fitted.arrays, **network.to_arrays()}


def _hear(night: SoundNight, shipped: SoundModel, groups: Sequence[str], from_dips: bool) -> Heard:
    frames, levels, quality = assess_sound(night.frames(), shipped.network, shipped.quality)
    labelled = night.labelled[: levels.tracks.seconds]
    known = quality.scorable & np.pad(labelled, (0, levels.tracks.seconds - len(labelled)))
    features = window_features(levels, frames, groups)
    heard = Heard(night.person, night.events, levels, quality, features, known)
    if from_dips:
        heard = _completed_outside(covered(night.reviewed, len(known)), heard, frames)
    return without_unlabelled_silence(heard)


def _completed_outside(reviewed: Flags, night: Heard, frames: Frames) -> Heard:
    """Let the shipped model mend the labels from desaturations, but never overrule an answer."""
    retimed, presumed, known = completed(night, frames)

    def may_move(old: Event, new: Event) -> bool:
        if not (touches(old, reviewed) or touches(new, reviewed)):
            return True
        # An untyped event was timed from its dip, or pointed at: a pause there times it better.
        return old.type == "event" and new.confidence >= 0.5 and not apart_from([old], [new])

    pairs = zip(night.events, retimed, strict=True)
    events = tuple(new if may_move(old, new) else old for old, new in pairs)
    overruled = [event for event in presumed if touches(event, reviewed)]
    known = np.where(reviewed, night.known, known & ~seconds_in(overruled, len(known)))
    presumed = tuple(event for event in presumed if not touches(event, reviewed))
    return replace(night, events=events, presumed=presumed, known=known)


def without_unlabelled_silence(night: Heard) -> Heard:
    """Leave out the silences that are no event, which may be breathing too quiet to hear.

    They must not teach that silence is normal, since an apnea sounds just the same.
    """
    in_event = seconds_in((*night.events, *night.presumed), len(night.known))
    usable = (rolling_mean(in_event, 9) > 0) | ~breathless(night.levels)
    return replace(night, known=night.known & usable)


def _rehearsed(columns: pd.Index) -> pd.DataFrame:
    """Return the windows of other sleepers that the shipped model keeps, with their labels."""
    shipped = shipped_model("sound")
    names = [*shipped.svms["window"].feature_names, "label"]
    rows = pd.DataFrame(shipped.arrays["rehearsal"].astype(np.float32), columns=names)
    return rows.assign(label=rows.label > 0, group="(shipped)").reindex(columns=columns)


def _examples(night: Heard) -> pd.DataFrame:
    in_event = seconds_in((*night.events, *night.presumed), len(night.known))
    clear = np.roll(in_event, UNSURE_EDGE_S) == np.roll(in_event, -UNSURE_EDGE_S)
    return night.features.assign(label=in_event[::HOP_S])[(night.known & clear)[::HOP_S]]
