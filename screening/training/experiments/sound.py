"""Train the sound model: an SVM on sliding windows, calibrated on whole nights."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from screening.dsp.rolling import rolling_mean
from screening.dsp.runs import seconds_in
from screening.errors import ScreeningError
from screening.models.file import shipped_model
from screening.models.model import Model, TrainedOn
from screening.models.search import Grid, search_svm
from screening.sensors.sound.classifier.hearing import hear
from screening.sensors.sound.classifier.network import Network
from screening.sensors.sound.features import (
    DEFAULT_GROUPS,
    HOP_S,
    Levels,
    check_groups,
    window_features,
)
from screening.sensors.sound.frames import Frames, SoundSettings
from screening.sensors.sound.model import sound_model
from screening.sensors.sound.quality import judge
from screening.sensors.sound.silences import silent
from screening.training.experiments.sound_calibration import Heard, calibrate
from screening.training.experiments.sound_weak_labels import completed
from screening.training.trained import Trained
from screening.values import Event, Flags

DEFAULT_GRID = Grid((1, 3), (0.006, 0.012), search_rows=12000, final_rows=100000, landmarks=600)
UNSURE_EDGE_S = 1  # nobody can place an event's edge more closely, so those windows teach nothing


@dataclass(frozen=True, eq=False)
class SoundNight:
    person: str
    night: str
    frames: Callable[[], Frames]  # read when needed: a cohort's frames do not fit in memory
    events: tuple[Event, ...]
    labelled: Flags  # one a second: where the labels can be trusted


def train_sound(
    nights: Sequence[SoundNight],
    *,
    trained_on: TrainedOn,
    grid: Grid = DEFAULT_GRID,
    groups: Sequence[str] = DEFAULT_GROUPS,
    settings: SoundSettings | None = None,
    name: str = "sound",
    network: Network | None = None,
    rehearsal_rows: int = 0,
    seed: int = 0,
) -> Trained:
    """Search and fit the SVM, cross-validated over people, or over nights for one person.

    The sound classifier is the shipped one unless `network` is given: it learns from labelled
    single sounds, which nights do not have. `rehearsal_rows` windows are kept in the model,
    for personal models to learn from as well.
    """
    check_groups(groups)
    rng, settings = np.random.default_rng(seed), settings or SoundSettings()
    network = network or sound_model(shipped_model("sound")).network
    from_dips = "desaturations" in trained_on.labels
    heard = [_hear(night, network, groups, from_dips) for night in nights]
    if not any(night.known.any() for night in heard):
        cause = "breathing is not audible in any labelled part of the nights"
        raise ScreeningError("training data", cause, "Record with the microphone closer.")
    alone = len({night.person for night in nights}) == 1
    units = [night.night if alone else night.person for night in nights]
    tables = [_examples(night).assign(group=unit) for night, unit in zip(heard, units, strict=True)]
    most = 3 * grid.final_rows // len(nights) + 1
    table = pd.concat(rows.sample(min(len(rows), most), random_state=rng) for rows in tables)
    if alone:  # a few nights show too little of what can happen in the next
        table = pd.concat([table, _rehearsed(table.columns)])
    labels, folds = table.pop("label").to_numpy(), table.pop("group").to_numpy()
    search = search_svm(table, labels, folds, grid, seed=seed)
    probabilities = [
        search.svm.calibrated(search.held_out_svms.get(unit, search.svm).decision(night.features))
        for unit, night in zip(units, heard, strict=True)
    ]
    prior = sound_model(shipped_model("sound")).event_calibration if alone else None
    fitted = calibrate(heard, probabilities, trained_on.data, prior)
    parameters = {"sound": settings.to_json(), "groups": list(groups), "hop_s": HOP_S}
    parameters |= {
        "index_error": list(fitted.index_error),
        "index_error_above": list(fitted.index_error_above),
        "recall": fitted.recall,
        **search.best,
    }
    arrays = {"mel_bank": settings.bank, **fitted.arrays, **network.to_arrays()}
    if rehearsal_rows:
        rows = rng.permutation(len(labels))[:rehearsal_rows]
        arrays["rehearsal"] = np.column_stack([table.iloc[rows], labels[rows]]).astype(np.float16)
    model = Model("sound", name, trained_on, parameters, {"window": search.svm}, arrays)
    return Trained(model, search.candidates.assign(svm="window"), fitted.minutes)


def _hear(night: SoundNight, network: Network, groups: Sequence[str], from_dips: bool) -> Heard:
    frames = night.frames()
    hearing = hear(frames, network)
    levels = Levels(hearing)
    quality = judge(levels, sound_model(shipped_model("sound")).quality)
    labelled = night.labelled[: hearing.seconds]
    known = quality.scorable & np.pad(labelled, (0, hearing.seconds - len(labelled)))
    features = window_features(levels, frames, groups)
    heard = Heard(night.person, night.events, levels, quality, features, known)
    if from_dips:
        events, presumed, known = completed(heard, frames)
        heard = replace(heard, events=events, presumed=presumed)
    # A silence without a label may be breathing too quiet to hear. It must not teach that
    # silence is normal, since an apnea sounds just the same.
    in_event = seconds_in((*heard.events, *heard.presumed), hearing.seconds)
    return replace(heard, known=known & ((rolling_mean(in_event, 9) > 0) | ~silent(levels)))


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
