"""Judge a short trial recording by the scorer's own rules."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from screening.dsp.windows import rolling_mean
from screening.io.audio.reader import dropout_warnings
from screening.metrics import Problem, as_json
from screening.models.file import Model, shipped_model
from screening.sensors.sound.detect import sound_model, sound_settings
from screening.sensors.sound.frames import sound_frames
from screening.sensors.sound.quality import (
    DROPOUTS,
    NO_BREATHING,
    SKIPS_SILENCE,
    TOO_SHORT,
    assess_sound,
)
from screening.sensors.sound.tracks import SLOWEST_BREATH_S, TRACK_RATE_HZ, Tracks
from screening.values import SoundPart

SHORTEST_TRIAL_S = 25  # a few breaths, and the room between them
USABLE_SHARE = 0.6  # of the trial must be scorable
FASTEST_BREATH_S = 2
CLEAR_RHYTHM = 0.3


@dataclass(frozen=True)
class SoundCheck:
    usable: bool  # could a night recorded like this be scored?
    margin_db: float | None  # of typical breaths over the room's noise
    breaths_per_min: float | None  # None without a steady rhythm
    problems: tuple[Problem, ...]

    def to_json(self) -> dict[str, Any]:
        return as_json(self)


def check_sound(
    parts: Sequence[SoundPart], model: Model | None = None, *, uncut: bool = False
) -> SoundCheck:
    """Say whether a night recorded like this trial could be scored, and what to change.

    `uncut` sound is known to have no time cut out, so very even breathing is not taken for that.
    """
    if model is None or model.format == 1:  # those hold no network
        model = shipped_model("sound")
    if sum(part.source.duration_s for part in parts) < SHORTEST_TRIAL_S:
        return SoundCheck(False, None, None, (TOO_SHORT,))
    frames, stored = sound_frames(parts, sound_settings(model)), sound_model(model)
    judgements = {**stored.quality, "skipped": []} if uncut else stored.quality
    _, levels, quality = assess_sound(frames, stored.network, judgements, as_night=True)
    tracks = levels.tracks
    usable = quality.scorable.sum() >= USABLE_SHARE * (~tracks.unrecorded).sum() / TRACK_RATE_HZ
    usable &= SKIPS_SILENCE not in quality.problems  # it could never clear anybody
    found = quality.problems or (() if usable else (NO_BREATHING,))
    if dropout_warnings(parts) and DROPOUTS not in found:
        found += (DROPOUTS,)
    rate = None if quality.margin_db is None else _breaths_per_min(tracks)
    return SoundCheck(bool(usable), quality.margin_db, rate, found)


def _breaths_per_min(tracks: Tracks) -> float | None:
    """Find the breathing rate from the first clear peak in the loudness's autocorrelation."""
    level = np.sqrt(10 ** ((tracks.energy_db - tracks.energy_db.max()) / 20))
    wave = level - rolling_mean(level, SLOWEST_BREATH_S * TRACK_RATE_HZ + 1)
    lags = np.arange(FASTEST_BREATH_S * TRACK_RATE_HZ - 1, SLOWEST_BREATH_S * TRACK_RATE_HZ + 2)
    match = np.array([wave[lag:] @ wave[:-lag] for lag in lags]) / (wave @ wave + 1e-12)
    before, at, after = match[:-2], match[1:-1], match[2:]
    peaks = np.flatnonzero((at > before) & (at >= after) & (at > max(CLEAR_RHYTHM, 0.8 * at.max())))
    if not len(peaks):
        return None
    i = peaks[0]
    lag = lags[i + 1] + (before[i] - after[i]) / (2 * (before[i] - 2 * at[i] + after[i]))
    return round(float(60 * TRACK_RATE_HZ / lag), 1)
