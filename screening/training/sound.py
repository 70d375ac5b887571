"""Train the sound model: an SVM on sliding windows, calibrated on whole nights."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

from screening.errors import ScreeningError
from screening.features.sound import ALL, HOP_S, sound_features
from screening.models.model import Model, TrainedOn
from screening.models.search import Grid, Search, search_svm
from screening.scoring.sound import calibrated
from screening.scoring.sound_events import Lull, describe, find_lulls, likely, minute_cues
from screening.signals.frames import Frames, SoundSettings
from screening.signals.runs import by_minute, seconds_in
from screening.signals.sound_breaths import Breathing, hear_breathing
from screening.signals.sound_level import RATE_HZ
from screening.signals.sound_quality import scorable_of, unscorable_reasons
from screening.training.metrics import match_events
from screening.training.sound_augment import augmented
from screening.training.trained import Trained
from screening.values import Event, Flags, Floats

DEFAULT_GRID = Grid((1, 4), (0.003, 0.006), search_rows=12000, final_rows=100000, landmarks=700)
EDGE_S = 2  # nobody can place an event's edge more closely, so those windows teach nothing
# What the calibrations fall back on where the nights hold only one outcome: follow the SVM.
PLAIN_EVENT = np.array([1.0, 2.0, 1.0, -1.0, -2.0])
PLAIN_MINUTE = np.array([0.5, 4.0, -2.0])


@dataclass(frozen=True, eq=False)
class SoundNight:
    person: str
    night: str
    frames: Frames
    events: tuple[Event, ...]
    labelled: Flags  # one a second: where the labels can be trusted


@dataclass(frozen=True, eq=False)
class _Heard:
    """A night as scoring would see it, beside its labels."""

    source: SoundNight
    breathing: Breathing
    scorable: Flags  # two a second
    features: pd.DataFrame
    in_event: Flags  # one a second, as is `known`
    known: Flags


def train_sound(
    nights: Sequence[SoundNight],
    *,
    trained_on: TrainedOn,
    grid: Grid = DEFAULT_GRID,
    groups: Sequence[str] = ALL,
    settings: SoundSettings | None = None,
    name: str = "sound",
    augment: bool = True,
    seed: int = 0,
) -> Trained:
    """Cross-validate over people, or over nights where there is one person."""
    rng = np.random.default_rng(seed)
    alone = len({night.person for night in nights}) == 1
    heard = [_hear(night, groups) for night in nights]
    if not any(night.known.any() for night in heard):
        cause = "breathing is not audible in any labelled part of the nights"
        raise ScreeningError("training data", cause, "Record with the microphone closer.")
    # An augmented copy stays in its night's fold, and takes no part in calibration.
    copies = [replace(night, frames=augmented(night.frames, rng)) for night in nights if augment]
    tables = [_teachable(night, alone) for night in heard]
    tables += [_teachable(_hear(copy, groups), alone) for copy in copies]
    table = pd.concat(tables, ignore_index=True)
    table = table.sample(min(len(table), 3 * grid.final_rows), random_state=seed)
    labels, folds = table.pop("label").to_numpy(), table.pop("group").to_numpy()
    search = search_svm(table, labels, folds, grid, seed=seed)
    svms = [search.unmet.get(_group(night.source, alone), search.svm) for night in heard]
    margins = [svm.decision(night.features) for svm, night in zip(svms, heard, strict=True)]
    arrays, held_out = _calibrate(heard, margins)
    model = Model(
        "sound",
        name,
        trained_on,
        _parameters(settings, groups, search),
        {"window": search.svm},
        arrays,
    )
    return Trained(model, search.candidates.assign(svm="window"), held_out)


def _parameters(
    settings: SoundSettings | None, groups: Sequence[str], search: Search
) -> dict[str, object]:
    settings = settings or SoundSettings()
    sound = asdict(settings) | {"high_in_force_hz": settings.high_in_force_hz}
    return {"sound": sound, "groups": list(groups), "hop_s": HOP_S, **search.best}


def _group(night: SoundNight, alone: bool) -> str:
    return night.night if alone else night.person


def _hear(night: SoundNight, groups: Sequence[str]) -> _Heard:
    breathing = hear_breathing(night.frames)
    scorable = scorable_of(unscorable_reasons(breathing))
    known = scorable[::RATE_HZ].copy()
    known[len(night.labelled) :] = False
    known[: len(night.labelled)] &= night.labelled[: len(known)]
    in_event = seconds_in(night.events, len(known))
    return _Heard(night, breathing, scorable, sound_features(breathing, groups), in_event, known)


def _teachable(night: _Heard, alone: bool) -> pd.DataFrame:
    clear = np.roll(night.in_event, EDGE_S) == np.roll(night.in_event, -EDGE_S)
    table = night.features.assign(label=night.in_event[::HOP_S], group=_group(night.source, alone))
    return table[(night.known & clear)[::HOP_S]]


def _calibrate(
    heard: Sequence[_Heard], margins: Sequence[Floats]
) -> tuple[dict[str, Floats], pd.DataFrame]:
    """Fit event and minute probabilities at their natural prevalence, on held-out scores."""
    pairs = list(zip(heard, margins, strict=True))
    lulls = [find_lulls(scores, night.breathing, night.scorable) for night, scores in pairs]
    judged = [row for both in zip(heard, lulls, strict=True) for row in _judged(*both)]
    event_weights = _logistic(np.array(judged).reshape(-1, len(PLAIN_EVENT)), PLAIN_EVENT)
    minutes = pd.concat(
        _minutes(night, scores, found, event_weights)
        for (night, scores), found in zip(pairs, lulls, strict=True)
    )
    rows = minutes[["highest", "event", "label"]].to_numpy(float)
    minute_weights = _logistic(rows, PLAIN_MINUTE)
    held_out = minutes[["person", "label"]].assign(
        probability=calibrated(rows[:, :2], minute_weights)
    )
    arrays = {"event_calibration": event_weights, "minute_calibration": minute_weights}
    return arrays, held_out.reset_index(drop=True)


def _judged(night: _Heard, lulls: Sequence[Lull]) -> list[tuple[float, ...]]:
    """Each labelled lull's cues, and whether it was an event."""
    spans = [Event(lull.onset_s, lull.end_s - lull.onset_s, "event") for lull in lulls]
    right = {found for _, found in match_events(night.source.events, spans)}
    return [
        (*lull.cues, index in right)
        for index, lull in enumerate(lulls)
        if index in right or night.known[int(lull.onset_s) : int(lull.end_s) + 1].all()
    ]


def _minutes(night: _Heard, margins: Floats, lulls: list[Lull], weights: Floats) -> pd.DataFrame:
    confidences = calibrated(np.array([lull.cues for lull in lulls]), weights)
    events = likely(describe(lulls, confidences, night.breathing))
    table = pd.DataFrame(
        minute_cues(margins, events, len(night.known)), columns=["highest", "event"]
    )
    labels = by_minute(night.in_event).any(axis=1)
    known = by_minute(night.known).sum(axis=1) >= 30
    return table.assign(person=night.source.person, label=labels)[known]


def _logistic(rows: Floats, plain: Floats) -> Floats:
    """Weights and offset that predict the last column from the others."""
    outcomes = rows[:, -1] > 0
    if min(outcomes.sum(), (~outcomes).sum()) < 5:
        return plain
    fitted = LogisticRegression().fit(rows[:, :-1], outcomes)
    return np.append(fitted.coef_[0], fitted.intercept_)
