"""What the microphone says about a night."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from screening._compat.sound_1 import format1_features, score_format1
from screening.dsp.runs import reason_spans
from screening.messages import Message
from screening.models.classifiers import logistic
from screening.models.file import Model
from screening.sensors.finding import Finding, apart_from, minutes_scorable
from screening.sensors.sound import problems
from screening.sensors.sound.candidates import (
    describe,
    find_candidates,
    minute_features,
    observations_of,
)
from screening.sensors.sound.cues import CLIP_UNDER_S, silences_s
from screening.sensors.sound.features import HOP_S, Levels, window_features
from screening.sensors.sound.frames import Frames
from screening.sensors.sound.model import SoundModel, sound_model, sound_settings
from screening.sensors.sound.problems import Problem
from screening.sensors.sound.quality import (
    ONLY_SNORES,
    SHORTEST_CLIP_S,
    UNHEARD,
    Quality,
    listen,
)
from screening.sensors.sound.tracks import LONGEST_SILENCE_S, TRACK_RATE_HZ, Hearing
from screening.values import Event, Flags, Floats, Signal

__all__ = ["NOT_VALIDATED", "score_sound", "sound_features", "sound_settings"]

NOT_VALIDATED = Message("The sound model has not been validated on recorded nights.")
LEAST_RECALL = 0.5
LEAST_SCORED_SHARE = 0.5  # of the recording, for a low count to mean much


def score_sound(frames: Frames, model: Model, seconds: int) -> Finding:
    """Find the events in a night's sound, and say which seconds could be scored."""
    settings = sound_settings(model)
    band = {"rate_hz": settings.rate_hz, "band_hz": [settings.low_hz, settings.high_in_force_hz]}
    if model.format == 1:
        return score_format1(frames, model, seconds, band)
    if lead_s := frames.lead_s // 60 * 60:  # the time before the sound began is no part of it
        return score_sound(frames.shifted(-lead_s), model, seconds - lead_s).placed(seconds, lead_s)
    parts = sound_model(model)
    if np.isfinite(frames.power[:, 0]).sum() < SHORTEST_CLIP_S * frames.rate_hz:
        return problems.too_short(seconds, band, problems=_listed([problems.TOO_SHORT]))
    frames, levels, quality = listen(frames, parts.network, parts.quality)
    hearing = levels.hearing
    probability = parts.svm.probability(window_features(levels, frames, parts.groups))
    found = find_candidates(probability, levels, quality.scorable)
    candidates = describe(found, parts.event_calibration, levels)
    if hearing.seconds < CLIP_UNDER_S:
        candidates = _with_pauses(candidates, hearing, quality.scorable)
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
        metrics=_metrics(hearing, quality, band),
        traces=_traces(hearing, probability, quality.scorable),
        warnings=_warnings(quality, parts),
        error_scale=parts.error_scale,
        impaired=_impaired(hearing, quality, parts),
        undecided=_undecided(levels, quality),
    )


def sound_features(frames: Frames, model: Model) -> pd.DataFrame:
    """Return the rows that the model's SVM reads, beside each window's `time_s` and `scorable`."""
    if model.format == 1:
        return format1_features(frames, model)
    parts = sound_model(model)
    frames, levels, quality = listen(frames, parts.network, parts.quality)
    table = window_features(levels, frames, parts.groups)
    where = {"time_s": HOP_S * np.arange(len(table)), "scorable": quality.scorable[::HOP_S]}
    return pd.DataFrame(where).join(table)


def _with_pauses(candidates: list[Event], hearing: Hearing, scorable: Flags) -> list[Event]:
    """Add every plain pause to a clip's events: the SVM lacks the minutes around it there."""
    evidence = (Message("no breath was heard"),)
    pauses = [
        Event(float(onset_s), float(end_s - onset_s), "apnea", 0.5, evidence)
        for onset_s, end_s in hearing.sounds.pauses_s()
        if scorable[int(onset_s) : int(end_s) + 1].all()
    ]
    added = apart_from(pauses, [event for event in candidates if event.confidence >= 0.5])
    return sorted([*apart_from(candidates, added), *added], key=lambda event: event.onset_s)


def _undecided(levels: Levels, quality: Quality) -> tuple[Event, ...]:
    """Return the pauses of the time in which apnea cannot be told from inaudible breathing."""
    evidence = (Message("no breath was heard: an apnea, or breathing too quiet to hear"),)
    return tuple(
        Event(float(onset_s), float(end_s - onset_s), "apnea", 0.5, evidence)
        for onset_s, end_s in silences_s(levels, quality.reasons[ONLY_SNORES])
        if end_s - onset_s <= LONGEST_SILENCE_S
    )


def _impaired(hearing: Hearing, quality: Quality, parts: SoundModel) -> bool:
    """Tell whether most events may have gone unheard.

    A second sleeper may be the one who was scored, a recorder may have skipped the soft breaths,
    and the audible part may not stand for the rest.
    """
    recorded_s = (~hearing.unrecorded).sum() / TRACK_RATE_HZ
    return bool(
        parts.recall < LEAST_RECALL
        or {problems.SECOND_SLEEPER, problems.SKIPS_SILENCE} & set(quality.problems)
        or quality.scorable.sum() < LEAST_SCORED_SHARE * recorded_s
    )


def _padded(values: Any, count: int) -> Any:
    return np.pad(values[:count], (0, max(0, count - len(values))))


def _listed(found: Sequence[Problem]) -> list[dict[str, Any]]:
    return [dict(vars(problem)) for problem in found]


def _metrics(hearing: Hearing, quality: Quality, band: dict[str, Any]) -> dict[str, Any]:
    heard = quality.scorable | quality.reasons[ONLY_SNORES]
    # Where the microphone worked and heard no breathing, nobody snored.
    listened = heard.any() or quality.reasons[UNHEARD].mean() > 0.5
    snoring_s = int((hearing.sounds.snoring(hearing.seconds) & heard).sum()) if listened else None
    sound = band | {"snr_db": quality.margin_db, "problems": _listed(quality.problems)}
    return {"sound": sound, "snoring_s": snoring_s}


def _traces(hearing: Hearing, probability: Floats, scorable: Flags) -> dict[str, Signal]:
    missing = hearing.unrecorded | (hearing.dropped >= 1)
    return {
        "sound_level": Signal(
            np.where(missing, np.nan, np.maximum(hearing.over_floor_db, 0)), TRACK_RATE_HZ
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
