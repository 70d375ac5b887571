"""Check a stored sound model, and find a night's events with it."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from screening._compat.sound_1 import check_format1, format1_features, score_format1
from screening.clinical import SCREEN_CUTOFF
from screening.dsp.windows import reason_spans
from screening.messages import Message
from screening.metrics import Sound
from screening.models.classifiers import Classifier, logistic
from screening.models.file import Model, stored_number
from screening.sensors.finding import Finding, apart_from, minutes_scorable
from screening.sensors.sound.candidates import (
    EVENT_FEATURES,
    FORMAT_2_EVENT_FEATURES,
    MINUTE_FEATURES,
    describe,
    find_candidates,
    minute_features,
    observations_of,
)
from screening.sensors.sound.features import HOP_S, Levels, window_features
from screening.sensors.sound.frames import Frames
from screening.sensors.sound.network import Network
from screening.sensors.sound.quality import (
    AMBIGUOUS_SILENCE,
    CLIP_UNDER_S,
    FORMAT_2_QUALITY,
    QUALITY_KEY,
    SECOND_SLEEPER,
    SHORTEST_CLIP_S,
    SKIPS_SILENCE,
    TOO_SHORT,
    UNHEARD,
    Quality,
    QualityModel,
    assess_sound,
    checked_quality,
    silences_s,
    too_short,
)
from screening.sensors.sound.settings import SoundSettings, triangular_bank
from screening.sensors.sound.tracks import LONGEST_SILENCE_S, TRACK_RATE_HZ, Tracks
from screening.values import Event, Flags, Floats, Signal

NOT_VALIDATED = Message("The sound model has not been validated on recorded nights.")
LEAST_RECALL = 0.5
LEAST_SCORED_SHARE = 0.5  # of the recording, for a low count to mean much
# A model's error is measured against that of the shipped model of its day, for which
# models/decision.yaml sets the microphone's error. Later formats store that number.
FORMAT_2_USUAL_ERROR = 17.5


@dataclass(frozen=True, eq=False)
class SoundModel:
    """A sound model of format 2 or later."""

    network: Network
    quality: QualityModel
    groups: tuple[str, ...]
    svm: Classifier
    event_calibration: Floats
    minute_calibration: Floats
    usual_error: float  # the shipped model's, as `error_at_cutoff` gives it
    error_scale: float  # its error in held-out nights over the shipped model's, and at least 1
    recall: float  # the share of the held-out events that it found


def sound_model(model: Model) -> SoundModel:
    """Return the model's parts, or raise a `ScreeningError` if one is missing or unfit."""
    with model.checking():
        events, minutes = model.arrays["event_calibration"], model.arrays["minute_calibration"]
        groups = tuple(model.parameters["groups"])
        features = FORMAT_2_EVENT_FEATURES if model.format == 2 else EVENT_FEATURES
        if (events.shape, minutes.shape) != ((features + 1,), (MINUTE_FEATURES + 1,)):
            raise ValueError("its calibrations do not fit")
        if not set(groups):
            raise ValueError("it names no features")
        limits = [_pair(model.parameters[key]) for key in ("index_error", "index_error_above")]
        usual = FORMAT_2_USUAL_ERROR if model.format == 2 else model.parameters["usual_error"]
        scale = max(1, error_at_cutoff(*limits) / max(stored_number(usual), 1))
        recall = stored_number(model.parameters["recall"], 1)
        network = Network.from_arrays(model.arrays)
        stored = FORMAT_2_QUALITY if model.format == 2 else model.parameters[QUALITY_KEY]
        quality = checked_quality(stored)
    svm = model.feature_svm("window")
    return SoundModel(network, quality, groups, svm, events, minutes, usual, scale, recall)


def error_at_cutoff(*limits: tuple[float, float]) -> float:
    """Return the mean of the limits below and above an index of 15, in events per hour."""
    return sum(fixed + share * SCREEN_CUTOFF for fixed, share in limits) / len(limits)


def _pair(stored: list[float]) -> tuple[float, float]:
    fixed, proportional = map(stored_number, stored)
    return fixed, proportional


def sound_settings(model: Model) -> SoundSettings:
    """Return how the model's sound is resampled, filtered and framed. Check the model too."""
    if model.format == 1:
        check_format1(model)
    else:
        sound_model(model)
    return _stored_settings(model)


def _stored_settings(model: Model) -> SoundSettings:
    with model.checking():
        stored = model.parameters["sound"]
        settings = SoundSettings(**{part.name: stored[part.name] for part in fields(SoundSettings)})
        bank = triangular_bank(settings) if model.format == 1 else model.arrays["mel_bank"]
        return settings.with_bank(bank)


def score_sound(frames: Frames, model: Model, seconds: int) -> Finding:
    """Find the events in a night's sound, and say which seconds could be scored."""
    if model.format == 1:
        return score_format1(frames, model, seconds, sound_settings(model).band())
    parts, band = sound_model(model), _stored_settings(model).band()
    if lead_s := frames.lead_s // 60 * 60:  # the time before the sound began is no part of it
        finding = _score(frames.shifted(-lead_s), parts, seconds - lead_s, band)
        return finding.placed(seconds, lead_s)
    return _score(frames, parts, seconds, band)


def _score(frames: Frames, parts: SoundModel, seconds: int, band: Sound) -> Finding:
    if frames.recorded().sum() < SHORTEST_CLIP_S * frames.rate_hz:
        return too_short(seconds, replace(band, problems=[TOO_SHORT]))
    frames, levels, quality = assess_sound(frames, parts.network, parts.quality)
    tracks = levels.tracks
    probability = parts.svm.probability(window_features(levels, frames, parts.groups))
    found = find_candidates(probability, levels, quality.scorable, len(parts.event_calibration) - 1)
    candidates = describe(found, parts.event_calibration, levels)
    if tracks.seconds < CLIP_UNDER_S:
        candidates = _with_pauses(candidates, tracks, quality.scorable)
    events = tuple(event for event in candidates if event.confidence >= 0.5)
    scorable = _padded(quality.scorable, seconds)
    minutes = minute_features(_padded(probability, -(-seconds // HOP_S)), events, seconds)
    return Finding(
        "sound",
        scorable,
        observations_of(candidates),
        np.where(minutes_scorable(scorable), logistic(minutes, parts.minute_calibration), np.nan),
        minutes[:, 1] > 0,
        unscorable=reason_spans({why: _padded(f, seconds) for why, f in quality.reasons.items()}),
        metrics=_metrics(tracks, quality, band),
        traces=_traces(tracks, probability, quality.scorable),
        warnings=_warnings(quality, parts),
        error_scale=parts.error_scale,
        impaired=_impaired(tracks, quality, parts),
        undecided=_undecided(levels, quality),
    )


def sound_features(frames: Frames, model: Model) -> pd.DataFrame:
    """Return the rows that the model's SVM reads, beside each window's `time_s` and `scorable`."""
    if model.format == 1:
        return format1_features(frames, model)
    parts = sound_model(model)
    frames, levels, quality = assess_sound(frames, parts.network, parts.quality)
    table = window_features(levels, frames, parts.groups)
    where = {"time_s": HOP_S * np.arange(len(table)), "scorable": quality.scorable[::HOP_S]}
    return pd.DataFrame(where).join(table)


def _with_pauses(candidates: list[Event], tracks: Tracks, scorable: Flags) -> list[Event]:
    """Add every plain pause to a clip's events: the SVM lacks the minutes around it there."""
    evidence = (Message("no breath was heard"),)
    pauses = [
        Event(float(onset_s), float(end_s - onset_s), "apnea", 0.5, evidence)
        for onset_s, end_s in tracks.sounds.pauses_s()
        if scorable[int(onset_s) : int(end_s) + 1].all()
    ]
    added = apart_from(pauses, [event for event in candidates if event.confidence >= 0.5])
    return sorted([*apart_from(candidates, added), *added], key=lambda event: event.onset_s)


def _undecided(levels: Levels, quality: Quality) -> tuple[Event, ...]:
    """Return the pauses of the time in which apnea cannot be told from inaudible breathing."""
    evidence = (Message("no breath was heard: an apnea, or breathing too quiet to hear"),)
    return tuple(
        Event(float(onset_s), float(end_s - onset_s), "apnea", 0.5, evidence)
        for onset_s, end_s in silences_s(levels, quality.reasons[AMBIGUOUS_SILENCE])
        if end_s - onset_s <= LONGEST_SILENCE_S
    )


def _impaired(tracks: Tracks, quality: Quality, parts: SoundModel) -> bool:
    """Tell whether most events may have gone unheard.

    A second sleeper may be the one who was scored, a recorder may have skipped the soft breaths,
    and the audible part may not stand for the rest.
    """
    recorded_s = (~tracks.unrecorded).sum() / TRACK_RATE_HZ
    return bool(
        parts.recall < LEAST_RECALL
        or {SECOND_SLEEPER, SKIPS_SILENCE} & set(quality.problems)
        or quality.scorable.sum() < LEAST_SCORED_SHARE * recorded_s
    )


def _padded(values: Any, count: int) -> Any:
    return np.pad(values[:count], (0, max(0, count - len(values))))


def _metrics(tracks: Tracks, quality: Quality, band: Sound) -> dict[str, Any]:
    valid = quality.scorable | quality.reasons[AMBIGUOUS_SILENCE]
    # Where the microphone worked and heard no breathing, nobody snored.
    working = valid.any() or quality.reasons[UNHEARD].mean() > 0.5
    snoring_s = int((tracks.sounds.snoring(tracks.seconds) & valid).sum()) if working else None
    sound = replace(band, snr_db=quality.margin_db, problems=list(quality.problems))
    return {"sound": sound, "snoring_s": snoring_s}


def _traces(tracks: Tracks, probability: Floats, scorable: Flags) -> dict[str, Signal]:
    missing = tracks.unrecorded | (tracks.dropped >= 1)
    return {
        "sound_level": Signal(
            np.where(missing, np.nan, np.maximum(tracks.over_floor_db, 0)), TRACK_RATE_HZ
        ),
        "probability": Signal(np.where(scorable[::HOP_S], probability, np.nan), 1 / HOP_S),
    }


def _warnings(quality: Quality, parts: SoundModel) -> tuple[Message, ...]:
    warnings = [
        Message(
            "{minutes:.0f} min of sound cannot be scored: {reason}.",
            minutes=flags.sum() / 60,
            reason=reason,
        )
        for reason, flags in quality.reasons.items()
        if flags.sum() >= min(5 * 60, len(flags) / 2)
    ]
    warnings += [
        Message("{problem} {remedy}", problem=found.problem, remedy=found.remedy)
        for found in quality.problems
    ]
    if parts.recall < LEAST_RECALL:
        warnings.append(
            Message(
                "This sound model found only {share:.0%} of the events in nights that it had not "
                "seen, so its count is a lower bound.",
                share=parts.recall,
            )
        )
    return tuple(warnings)
