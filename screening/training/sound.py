"""Train the sound model: an SVM on sliding windows, calibrated on whole nights."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats
from sklearn.linear_model import LogisticRegression

from screening.dsp.windows import by_minute, rolling_mean, seconds_in
from screening.errors import ScreeningError
from screening.messages import Message
from screening.models.classifiers import Classifier, logistic
from screening.models.file import Model, TrainedOn, shipped_model
from screening.models.search import Grid, search_svm
from screening.sensors.finding import apart_from, count_within, minutes_scorable, touches
from screening.sensors.sound.candidates import (
    Candidates,
    describe,
    find_candidates,
    minute_features,
)
from screening.sensors.sound.detect import SoundModel, sound_model
from screening.sensors.sound.features import (
    DEFAULT_GROUPS,
    HOP_S,
    Levels,
    check_groups,
    window_features,
)
from screening.sensors.sound.frames import Frames, SoundSettings
from screening.sensors.sound.network import Network
from screening.sensors.sound.quality import (
    QUALITY_KEY,
    Quality,
    QualityModel,
    assess_sound,
    breathless,
)
from screening.training.labels import Spans, covered
from screening.training.metrics import match_events
from screening.training.trained import Trained
from screening.values import DataKind, Event, Flags, Floats

DEFAULT_GRID = Grid((1, 3), (0.006, 0.012), search_rows=12000, final_rows=100000, landmarks=600)
UNSURE_EDGE_S = 1  # nobody can place an event's edge more closely, so those windows teach nothing

TIMING_ERROR_S = 20  # between an event's end in the sound and as read back from its dip
BOUT_S = 600  # near a dip, a candidate without one is taken to be real
SURE = 0.9  # so clear a pause is no normal breathing, whatever SpO2 did
UNSURE = 0.25  # from here to 0.5, a candidate without a dip teaches nothing
VALID_WITHIN_S = 60  # labels leave out the seconds around dips, though the oximeter was working

# What the calibrations fall back on where the nights hold only one outcome: follow the SVM.
PLAIN_EVENT = np.array([0.3, 0.7, 1.0, 0.3, 0.3, -0.5, 0.2, *[0.0] * 11, -2.0])
PLAIN_MINUTE = np.array([0.3, 4.0, -2.0])
# An index may be off by this share of itself, plus a fixed number that the held-out nights set.
ERROR_SHARE = 0.25
# The least of that number. Errors on made-up nights understate those on real ones.
LEAST_ERROR: dict[DataKind, float] = {"recorded": 2.0, "assembled": 4.0, "simulated": 4.0}
WITHIN = 0.95  # of held-out nights, at each end; the index adds the error of chance to this
ENOUGH_FOR_QUANTILES = 40  # nights
UNKNOWN_ERROR = 15.0  # events an hour, where under two nights can be compared
SHORTEST_NIGHT_S = 600
HALF_COST_INDEX = 15.0  # events an hour
PRIOR_STRENGTH = 50.0  # about as much as 300 candidates tell


@dataclass(frozen=True, eq=False)
class SoundNight:
    person: str
    night: str
    frames: Callable[[], Frames]  # read when needed: a cohort's frames do not fit in memory
    events: tuple[Event, ...]
    labelled: Flags  # one a second: where the labels can be trusted
    reviewed: Spans = ()  # where they are the user's, and no guess from desaturations


@dataclass(frozen=True, eq=False)
class WindowedNight:
    """A night's window features and valid time, as in scoring, beside its labels."""

    person: str
    events: tuple[Event, ...]
    levels: Levels
    quality: Quality
    features: pd.DataFrame
    known: Flags  # one a second: scorable, and labelled
    presumed: tuple[Event, ...] = ()  # likely events that the labels could not have shown


@dataclass(frozen=True, eq=False)
class WindowFit:
    """The SVM on windows, before it is calibrated on events."""

    svm: Classifier
    best: dict[str, Any]
    candidates: pd.DataFrame
    held_out: list[Floats]  # for each night, the probabilities from a fit that did not see it
    examples: pd.DataFrame  # what it learned from, with `label` last


@dataclass(frozen=True, eq=False)
class Calibration:
    arrays: dict[str, Floats]
    minutes: pd.DataFrame  # person, label and held-out probability
    index_error: tuple[float, float]  # how far the true index may lie below the one found
    index_error_above: tuple[float, float]
    recall: float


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
    windowed = [_windowed(night, shipped, groups, from_dips) for night in nights]
    alone = len({night.person for night in nights}) == 1
    units = [night.night if alone else night.person for night in nights]
    fit = fit_windows(windowed, units, grid, seed, rehearse=alone)
    prior = shipped.event_calibration if alone else None
    fitted = calibrate(windowed, fit.held_out, trained_on.data, prior)
    parameters, arrays = stored_parts(
        fitted, shipped.network, shipped.quality, groups, shipped.usual_error, settings
    )
    model = Model("sound", name, trained_on, parameters | fit.best, {"window": fit.svm}, arrays)
    return Trained(model, fit.candidates.assign(svm="window"), fitted.minutes)


def fit_windows(
    windowed: Sequence[WindowedNight],
    units: Sequence[str],
    grid: Grid,
    seed: int,
    *,
    rehearse: bool = False,
) -> WindowFit:
    """Search the grid, with each of `units` (one a night) held out in turn."""
    if not any(night.known.any() for night in windowed):
        cause = Message("breathing is not audible in any labelled part of the nights")
        remedy = Message("Record with the microphone closer.")
        raise ScreeningError(Message("training data"), cause, remedy)
    tables = (
        _examples(night).assign(group=unit) for night, unit in zip(windowed, units, strict=True)
    )
    rng, most = np.random.default_rng(seed), 3 * grid.final_rows // len(windowed) + 1
    table = pd.concat(rows.sample(min(len(rows), most), random_state=rng) for rows in tables)
    if rehearse:  # a few nights show too little of what can happen in the next
        table = pd.concat([table, _rehearsed(table.columns)])
    folds = table.pop("group").to_numpy()
    search = search_svm(table.drop(columns="label"), table.label.to_numpy(), folds, grid, seed=seed)
    held_out = [
        search.svm.calibrated(search.held_out_svms.get(unit, search.svm).decision(night.features))
        for unit, night in zip(units, windowed, strict=True)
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


def _windowed(
    night: SoundNight, shipped: SoundModel, groups: Sequence[str], from_dips: bool
) -> WindowedNight:
    frames, levels, quality = assess_sound(night.frames(), shipped.network, shipped.quality)
    labelled = night.labelled[: levels.tracks.seconds]
    known = quality.scorable & np.pad(labelled, (0, levels.tracks.seconds - len(labelled)))
    features = window_features(levels, frames, groups)
    windowed = WindowedNight(night.person, night.events, levels, quality, features, known)
    if from_dips:
        windowed = _completed_outside(covered(night.reviewed, len(known)), windowed, frames)
    return without_unlabelled_silence(windowed)


def without_unlabelled_silence(night: WindowedNight) -> WindowedNight:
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


def _examples(night: WindowedNight) -> pd.DataFrame:
    in_event = seconds_in((*night.events, *night.presumed), len(night.known))
    clear = np.roll(in_event, UNSURE_EDGE_S) == np.roll(in_event, -UNSURE_EDGE_S)
    return night.features.assign(label=in_event[::HOP_S])[(night.known & clear)[::HOP_S]]


# Mending labels from desaturations. Many events lower SpO2 by under 3 points, so time without a
# dip is unlabelled rather than normal, and a dip times its event only loosely. The shipped
# model's candidate events make up for both.


def _completed_outside(reviewed: Flags, night: WindowedNight, frames: Frames) -> WindowedNight:
    """Let the shipped model mend the labels from desaturations, but never overrule an answer."""
    retimed, presumed, known = _completed(night, frames)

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


def _completed(
    night: WindowedNight, frames: Frames
) -> tuple[tuple[Event, ...], tuple[Event, ...], Flags]:
    """Return the labelled events retimed, those presumed besides, and the seconds to learn from.

    A labelled event takes the times of the candidate event nearest to it. A candidate
    without a dip is presumed real, unless it is unsure and far from any dip.
    """
    shipped, seconds = sound_model(shipped_model("sound")), len(night.known)
    probability = shipped.svm.probability(window_features(night.levels, frames, shipped.groups))
    candidates = find_candidates(probability, night.levels, night.quality.scorable)
    spare = describe(candidates, shipped.event_calibration, night.levels)
    retimed = [_claim(event, spare) for event in night.events]
    in_bout = _near(seconds_in(night.events, seconds), BOUT_S)
    plausible = [e for e in spare if e.confidence >= (UNSURE if in_bout[int(e.onset_s)] else SURE)]
    presumed = tuple(event for event in plausible if event.confidence >= 0.5)
    unmatched = seconds_in((event for event in retimed if event in night.events), seconds)
    unsure = seconds_in((event for event in plausible if event.confidence < 0.5), seconds)
    unsure |= _near(unmatched, TIMING_ERROR_S // 2) & ~unmatched
    known = _near(night.known, VALID_WITHIN_S) & night.quality.scorable & ~unsure
    return tuple(retimed), presumed, known


def _near(flags: Flags, within_s: int) -> Flags:
    return rolling_mean(flags, 2 * within_s + 1) > 0


def _claim(event: Event, spare: list[Event]) -> Event:
    """Take the candidate that best explains the event out of `spare`; else return the event."""
    distances_s = np.abs(np.array([candidate.end_s for candidate in spare]) - event.end_s)
    fit = (1 - distances_s / TIMING_ERROR_S) * [candidate.confidence for candidate in spare]
    return spare.pop(int(fit.argmax())) if fit.max(initial=0) > 0 else event


# Calibration: from held-out window scores to the probabilities of events and minutes, and errors


def calibrate(
    nights: Sequence[WindowedNight],
    probabilities: Sequence[Floats],
    data: DataKind,
    prior: Floats | None,
) -> Calibration:
    """Fit event and minute probabilities at their natural prevalence, on held-out scores.

    With a `prior`, the events' weights stay near it: in one severe night, nearly every candidate is
    an event, which says little about the next night.
    """
    pairs = list(zip(nights, probabilities, strict=True))
    candidates = [find_candidates(p, night.levels, night.quality.scorable) for night, p in pairs]
    each = [_judged(*both) for both in zip(nights, candidates, strict=True)]
    judged, costs = np.concatenate(each), np.repeat(list(map(_cost, nights)), list(map(len, each)))
    event_weights = (
        _fit_logistic(judged, PLAIN_EVENT, costs) if prior is None else _near_prior(judged, prior)
    )
    found = [
        [event for event in describe(own, event_weights, night.levels) if event.confidence >= 0.5]
        for night, own in zip(nights, candidates, strict=True)
    ]
    minutes = pd.concat(_minutes(*pair, events) for pair, events in zip(pairs, found, strict=True))
    rows = minutes[["highest", "event", "label"]].to_numpy(float)
    minute_weights = _fit_logistic(rows, PLAIN_MINUTE)
    minutes["probability"] = logistic(rows[:, :2], minute_weights)
    below, above = index_errors([_indices(*both) for both in zip(nights, found, strict=True)], data)
    return Calibration(
        {"event_calibration": event_weights, "minute_calibration": minute_weights},
        minutes[["person", "label", "probability"]].reset_index(drop=True),
        below,
        above,
        _recall(nights, found),
    )


def index_errors(
    indices: Sequence[tuple[float, float]], data: DataKind
) -> list[tuple[float, float]]:
    """Return the limits below and above, as (per hour, share), from (true, found) indices."""
    truth, found = np.array([pair for pair in indices if np.isfinite(pair[0])]).reshape(-1, 2).T
    limits = [_upper_limit(side * (truth - found) - ERROR_SHARE * found) for side in (-1, 1)]
    return [(round(max(limit, LEAST_ERROR[data]), 1), ERROR_SHARE) for limit in limits]


def _upper_limit(errors: Floats) -> float:
    """Return what `WITHIN` of further errors stay under. It widens with few to judge by."""
    count = len(errors)
    if count >= ENOUGH_FOR_QUANTILES:
        return float(np.quantile(errors, WITHIN))
    if count < 2:
        return UNKNOWN_ERROR + float(errors.max(initial=0))
    spread = stats.t.ppf(WITHIN, count - 1) * errors.std(ddof=1) * np.sqrt(1 + 1 / count)
    return float(errors.mean() + spread)


def _indices(night: WindowedNight, found: Sequence[Event]) -> tuple[float, float]:
    valid = night.known
    if valid.sum() < SHORTEST_NIGHT_S:
        return np.nan, np.nan
    hours, truth = valid.sum() / 3600, (*night.events, *night.presumed)
    return count_within(truth, valid) / hours, count_within(found, valid) / hours


def _recall(nights: Sequence[WindowedNight], found: Sequence[Sequence[Event]]) -> float:
    labelled = hits = 0
    for night, events in zip(nights, found, strict=True):
        truth = [event for event in night.events if count_within([event], night.known)]
        labelled, hits = labelled + len(truth), hits + len(match_events(truth, events))
    return round(hits / max(labelled, 1), 3)


def _cost(night: WindowedNight) -> float:
    """Weigh a night's errors: one event more can change a low grade, and not a high one."""
    index = 3600 * (len(night.events) + len(night.presumed)) / len(night.known)
    return 1 / (1 + index / HALF_COST_INDEX)


def _judged(night: WindowedNight, candidates: Candidates) -> Floats:
    """Return each labelled candidate's features, and whether it was an event."""
    spans = [
        Event(onset_s, end_s - onset_s, "event")
        for onset_s, end_s in zip(candidates.onset_s, candidates.end_s, strict=True)
    ]
    right = np.isin(
        range(len(spans)),
        [found for _, found in match_events((*night.events, *night.presumed), spans)],
    )
    known = np.array([night.known[int(e.onset_s) : int(e.end_s) + 1].all() for e in spans], bool)
    return np.column_stack([candidates.features, right])[right | known]


def _minutes(night: WindowedNight, probability: Floats, found: Sequence[Event]) -> pd.DataFrame:
    seconds = len(night.known)
    table = pd.DataFrame(minute_features(probability, found, seconds), columns=["highest", "event"])
    labels = by_minute(seconds_in(night.events, seconds)).any(axis=1)
    unsure = by_minute(seconds_in(night.presumed, seconds)).any(axis=1) & ~labels
    return table.assign(person=night.person, label=labels)[minutes_scorable(night.known) & ~unsure]


def _fit_logistic(rows: Floats, plain: Floats, costs: Floats | None = None) -> Floats:
    """Fit the weights and offset that predict the last column from the others."""
    outcomes = rows[:, -1] > 0
    if min(outcomes.sum(), (~outcomes).sum()) < 5:
        return plain
    fitted = LogisticRegression(max_iter=1000).fit(rows[:, :-1], outcomes, costs)
    return np.append(fitted.coef_[0], fitted.intercept_)


def _near_prior(rows: Floats, prior: Floats) -> Floats:
    """Fit as `_fit_logistic` does, with a Gaussian prior; scikit-learn only centres one on 0."""
    features, signs = np.column_stack([rows[:, :-1], np.ones(len(rows))]), 2 * rows[:, -1] - 1

    def loss(weights: Floats) -> float:
        penalty = PRIOR_STRENGTH / 2 * np.sum((weights - prior) ** 2)
        return float(np.logaddexp(0, -signs * (features @ weights)).sum() + penalty)

    return np.asarray(optimize.minimize(loss, prior).x)
