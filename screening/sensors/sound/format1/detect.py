"""What the microphone says about a night, by a model of format 1."""

from typing import Any

import numpy as np
import pandas as pd

from screening.dsp.runs import reason_spans, scorable_of
from screening.messages import Message
from screening.models.model import Model
from screening.models.svm import logistic
from screening.sensors.finding import Finding, minutes_scorable
from screening.sensors.sound.format1.breaths import Breathing, hear_breathing
from screening.sensors.sound.format1.events import (
    UNEVEN,
    describe,
    find_candidates,
    likely,
    minute_features,
)
from screening.sensors.sound.format1.features import HOP, HOP_S, sound_features, sound_windows
from screening.sensors.sound.format1.level import LEVEL_RATE_HZ
from screening.sensors.sound.format1.quality import SHORTEST_HEARD_S, UNHEARD, unscorable_reasons
from screening.sensors.sound.format1.snores import snoring
from screening.sensors.sound.frames import Frames
from screening.sensors.sound.observations import observations_of
from screening.sensors.sound.problems import PLACEMENT, too_short
from screening.values import Flags, Signal

FAINT_HEADROOM_DB = 13.0
CALIBRATIONS = {"event_calibration": (5,), "minute_calibration": (3,)}


def check_format1(model: Model) -> None:
    """Raise a `ScreeningError` if the model lacks a part."""
    with model.checking():
        sizes = {name: model.arrays[name].shape for name in CALIBRATIONS}
        if sizes != CALIBRATIONS or not set(model.parameters["groups"]):
            raise ValueError("its calibrations or groups do not fit")
    model.feature_svm("window")


def format1_features(frames: Frames, model: Model) -> pd.DataFrame:
    return sound_windows(frames, model.parameters["groups"])


def score_format1(frames: Frames, model: Model, seconds: int, band: dict[str, Any]) -> Finding:
    if np.isfinite(frames.power[:, 0]).sum() < SHORTEST_HEARD_S * frames.rate_hz:
        return too_short(seconds, band)
    breathing = hear_breathing(frames)
    reasons = unscorable_reasons(breathing)
    heard = scorable_of(reasons)
    svm = model.svms["window"]
    margins = svm.decision(sound_features(breathing, model.parameters["groups"]))
    found = find_candidates(margins, breathing, heard)
    features = np.array([candidate.features for candidate in found])
    candidates = describe(found, logistic(features, model.arrays["event_calibration"]), breathing)
    events = likely(candidates)
    scorable = _each_second(heard, seconds)
    minutes = minute_features(margins, events, seconds)
    probability = logistic(minutes, model.arrays["minute_calibration"])
    return Finding(
        "sound",
        scorable,
        observations_of(candidates),
        np.where(minutes_scorable(scorable), probability, np.nan),
        minutes[:, 1] > 0,
        unscorable=reason_spans({why: _each_second(f, seconds) for why, f in reasons.items()}),
        metrics=_metrics(band, breathing, reasons),
        traces={
            "sound_level": breathing.loudness.trace,
            "probability": Signal(
                np.where(heard[::HOP], svm.calibrated(margins), np.nan), 1 / HOP_S
            ),
        },
        warnings=_warnings(reasons, breathing),
    )


def _each_second(flags: Flags, seconds: int) -> Flags:
    flags = flags[::LEVEL_RATE_HZ][:seconds]
    return np.pad(flags, (0, seconds - len(flags)))


def _metrics(
    band: dict[str, Any], breathing: Breathing, reasons: dict[Message, Flags]
) -> dict[str, Any]:
    heard = scorable_of(reasons)
    breaths_db = breathing.loudness.over_floor_db[breathing.peaks & heard]
    snr_db = round(float(np.median(breaths_db)), 1) if len(breaths_db) else None
    # Where the microphone worked and heard no breathing, nobody snored.
    listened = heard.any() or reasons[UNHEARD].mean() > 0.5
    snoring_s = round((snoring(breathing) & heard).sum() / LEVEL_RATE_HZ) if listened else None
    return {"sound": band | {"snr_db": snr_db}, "snoring_s": snoring_s}


def _warnings(reasons: dict[Message, Flags], breathing: Breathing) -> tuple[Message, ...]:
    heard = scorable_of(reasons)
    warnings = [
        Message(
            "{minutes:.0f} min of sound cannot be scored: {reason}.",
            minutes=flags.sum() / LEVEL_RATE_HZ / 60,
            reason=reason,
        )
        for reason, flags in reasons.items()
        if flags.sum() >= min(5 * 60 * LEVEL_RATE_HZ, len(flags) / 2)
    ]
    headroom_db = (breathing.usual_db - breathing.noise_db)[heard]
    faint = heard.any() and np.median(headroom_db) < FAINT_HEADROOM_DB
    if faint:
        warnings.append(Message("Breathing was faint, so events may be missed or mistaken."))
    if heard.any() and np.median(breathing.unevenness[heard]) > UNEVEN:
        warnings.append(
            Message("Loud and soft breaths alternate, so the sound tells hypopneas poorly.")
        )
    if faint or heard.mean() < 0.7:
        warnings.append(PLACEMENT)
    return tuple(warnings)
