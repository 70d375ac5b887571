"""Features of sliding 60 s windows of sound; the question is what happens at each centre.

All levels are differences within the night, so the microphone and its distance cancel.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from screening.dsp.windows import (
    closing,
    delayed,
    gaps_s,
    rolling_max,
    rolling_mean,
    rolling_min,
    rolling_quantile,
)
from screening.errors import ScreeningError, import_extra
from screening.models.classifiers import sigmoid
from screening.sensors.sound.frames import Frames
from screening.sensors.sound.tracks import MINUTE, TRACK_RATE_HZ, Tracks
from screening.values import Floats

HOP_S = 2
HOP = HOP_S * TRACK_RATE_HZ
BREATH = 4 * TRACK_RATE_HZ + 1  # one breath, in and out
BREATH_IN = 5  # 2.5 s
# The AASM compare with 2 minutes; one more holds breaths between long apneas.
BREATH_BASELINE_S = 180
RANGE_DB = (-24.0, 12.0)  # past a tenth of the baseline amplitude, quieter says nothing more
AUDIBLE_RISE_DB = 4.0  # room noise alone seldom rises so far

Columns = dict[str, Floats]


class Levels:
    """The loudness of each breath against the baseline, which the feature groups share."""

    def __init__(self, tracks: Tracks) -> None:
        self.tracks = tracks
        self.breath_db, breath_now_db = _from_baseline(tracks.breath_db)
        self.energy_db, energy_now_db = _from_baseline(tracks.energy_db)
        self.moment_db = (breath_now_db + energy_now_db) / 2
        self.both_db = (self.breath_db + self.energy_db) / 2
        self.jitter_db = _jitter_db(self.breath_db)
        self.reduced = np.clip(tracks.scene["reduced"], -7, 5)

    @cached_property
    def whole(self) -> dict[str, tuple[Floats, Floats]]:
        """The energy of each whole breath against the baseline, and its jitter.

        It varies less than the peak does. `own` is the sleeper's sound; `all` is not misled where
        the network takes an odd breath for another sound.
        """
        levels = {}
        for name, level_db in ("own", self.tracks.energy_db), ("all", self.tracks.sound_db):
            power = np.convolve(10 ** (level_db.astype(float) / 10), np.ones(BREATH_IN), "full")
            whole_db, _ = _from_baseline(10 * np.log10(power[BREATH_IN // 2 :][: len(level_db)]))
            levels[name] = whole_db, _jitter_db(whole_db)
        return levels


def _jitter_db(level_db: Floats) -> Floats:
    """Return how much this sleeper's breaths differ by chance, which a hypopnea must exceed."""
    full_db = np.where(level_db > -9, level_db, np.nan)
    steps_db = np.abs(full_db - delayed(full_db, BREATH))[::HOP]
    jitter_db = np.fmax(rolling_quantile(steps_db, 10 * MINUTE // HOP + 1, 0.6), 0.7)
    return np.repeat(jitter_db, HOP)[: len(full_db)]


def _from_baseline(level_db: Floats) -> tuple[Floats, Floats]:
    """Return each breath's peak, held until the next, and the level itself, in dB from baseline."""
    peaks_db = closing(rolling_max(level_db, 3), BREATH + 2)
    coarse_db, width = peaks_db[::HOP], BREATH_BASELINE_S // HOP_S + 1
    loud_db = rolling_quantile(coarse_db, width, 0.85)
    baseline_db = rolling_quantile(
        np.where(coarse_db > loud_db - 14, coarse_db, np.nan), width, 0.5
    )
    baseline_db = np.where(np.isnan(baseline_db), loud_db, baseline_db)
    baseline_db = np.repeat(baseline_db, HOP)[: len(peaks_db)]
    return np.clip(peaks_db - baseline_db, *RANGE_DB), level_db - baseline_db


def _reduction(levels: Levels) -> Columns:
    """Sample the network's log odds that breathing is reduced, across the window."""
    reduced = levels.reduced
    columns = {f"reduced_{s:+d}s": _at(reduced, s) for s in (-8, -4, -2, 0, 2, 4, 8)}
    return columns | {
        "reduced_for_7s": rolling_max(
            rolling_min(reduced, 7 * TRACK_RATE_HZ + 1), 7 * TRACK_RATE_HZ + 1
        ),
        "reduced_most": rolling_max(reduced, 16 * TRACK_RATE_HZ + 1),
        "reduced_60s": rolling_mean(sigmoid(reduced), MINUTE),
    }


def _loudness(levels: Levels) -> Columns:
    """Measure how soft the breaths at the centre are, and whether louder ones end them."""
    columns = {f"breath_{s:+d}s": _at(levels.breath_db, s) for s in (-10, -5, 0, 5, 10)}
    columns["energy"] = levels.energy_db
    columns["softest_10s"] = closing(levels.breath_db, 9 * TRACK_RATE_HZ + 1)
    for span_s in (10, 18):
        span = span_s * TRACK_RATE_HZ + 1
        soft_db = rolling_min(rolling_mean(np.maximum(levels.breath_db, -14), span), span - 4)
        columns[f"soft_{span_s}s"] = soft_db
        columns[f"soft_in_jitters_{span_s}s"] = np.clip(soft_db / levels.jitter_db, -5, 2)
    for span_s in (14, 28):
        loudest_db = np.maximum(rolling_max(levels.breath_db, span_s * TRACK_RATE_HZ + 1), -10)
        columns[f"loudest_before_{span_s}s"] = _at(loudest_db, -span_s // 2)
        columns[f"recovery_{span_s}s"] = _at(loudest_db, span_s // 2)
    return columns


def _energy(levels: Levels) -> Columns:
    """Measure the fall in whole breaths, also against what chance does in this sleeper."""
    columns = {}
    for name, (whole_db, jitter_db) in levels.whole.items():
        held_db = np.clip(whole_db, -14, 3)
        for span_s in (9, 17):
            span = span_s * TRACK_RATE_HZ + 1
            soft_db = rolling_min(rolling_mean(held_db, span), span - 8)
            columns[f"whole_{name}_{span_s}s"] = soft_db
            columns[f"whole_{name}_in_jitters_{span_s}s"] = np.clip(soft_db / jitter_db, -5, 2)
        columns[f"whole_{name}_jitter"] = np.log(jitter_db)
    return columns


def _timing(levels: Levels) -> Columns:
    """Measure the gaps between breaths, by the network and by any rise of a breath's length."""
    tracks, columns = levels.tracks, {}
    marks = {"breath": tracks.breathing > 0.5, "rise": tracks.rise_db > AUDIBLE_RISE_DB}
    for name, breaths in marks.items():
        since_s, until_s = gaps_s(breaths, TRACK_RATE_HZ, most_s=60)
        columns[f"gap_{name}"] = np.log(since_s + until_s + 3)
    since_s, until_s = gaps_s(levels.breath_db > -3, TRACK_RATE_HZ, most_s=60)
    return columns | {
        "since_full": np.log(since_s + 2),
        "until_full": np.log(until_s + 2),
        "breathing_8s": rolling_mean(tracks.breathing, 8 * TRACK_RATE_HZ + 1),
        "rise_8s": np.log1p(closing(np.maximum(tracks.rise_db, 0), 8 * TRACK_RATE_HZ + 1)),
    }


def _spectrum(levels: Levels) -> Columns:
    """Say what the sounds are: snoring that gives way to plain, regular breaths is no event."""
    shares = levels.tracks.shares
    near = {name: rolling_mean(share, 8 * TRACK_RATE_HZ + 1) for name, share in shares.items()}
    return {
        "snore_share": near["snore"],
        "breath_share": near["breath"],
        "snore_share_change": near["snore"] - rolling_mean(shares["snore"], 2 * MINUTE),
        "clicks": np.sqrt(np.minimum(near["click"], 0.1)),
        "gasps_after": np.sqrt(_at(rolling_mean(shares["gasp"], 24 * TRACK_RATE_HZ + 1), 12)),
        "noises": near["other"] + near["speech"],
    }


def _context(levels: Levels) -> Columns:
    """Describe the minutes around: events come in cycles, and end alike."""
    likely = sigmoid(levels.reduced)
    soft = sigmoid((-5 - closing(levels.breath_db, 7 * TRACK_RATE_HZ + 1)) / 1.5)
    ending = np.maximum(np.nan_to_num(soft - delayed(soft, -HOP)), 0)
    after_db = np.nan_to_num(_at(rolling_max(levels.breath_db, 8 * TRACK_RATE_HZ + 1), 5))
    columns: Columns = {}
    for minutes in (6, 24):
        span = minutes * MINUTE
        columns[f"reduced_{minutes}min"] = np.sqrt(rolling_mean(likely, span))
        columns[f"soft_spells_reduced_{minutes}min"] = _weighted(likely - 0.5, soft, span)
        columns[f"recovery_{minutes}min"] = _weighted(after_db, 5 * ending, span)
    scene, held_db = levels.tracks.scene, np.clip(levels.breath_db, -12, 2)
    single_db = closing(held_db, 2 * BREATH - 3) - held_db
    return columns | {
        "soft_10min": np.sqrt(rolling_mean(soft, 10 * MINUTE)),
        "single_soft_10min": np.sqrt(rolling_mean(np.square(single_db), 10 * MINUTE)),
        "jitter_10min": np.log(levels.jitter_db),
        "margin": np.clip(rolling_mean(scene["margin_db"], 2 * MINUTE), 0, 25),
        "gain_range": rolling_mean(scene["gain_range_db"], 4 * MINUTE),
        "second_sleeper": rolling_mean(sigmoid(scene["second_sleeper"]), 4 * MINUTE),
    }


GROUPS: dict[str, Callable[[Levels], Columns]] = {
    "reduction": _reduction,
    "loudness": _loudness,
    "energy": _energy,
    "timing": _timing,
    "spectrum": _spectrum,
    "context": _context,
}
DEFAULT_GROUPS = tuple(GROUPS)


def check_groups(groups: Sequence[str]) -> None:
    """Raise unless these are the names of feature groups."""
    known = [*GROUPS, *LIBROSA_GROUPS]
    if not groups or not set(groups) <= set(known):
        cause = f"{list(groups)} is not a list of known groups"
        raise ScreeningError("sound features", cause, f"Choose among {', '.join(known)}.")


def window_features(levels: Levels, frames: Frames, groups: Sequence[str]) -> pd.DataFrame:
    """Return one row of features every `HOP_S`, from second 0."""
    check_groups(groups)
    columns: Columns = {}
    for group in groups:
        found = GROUPS[group](levels) if group in GROUPS else _timbre_columns(group, frames)
        columns |= {name: column[::HOP].astype(np.float32) for name, column in found.items()}
    return pd.DataFrame(columns, copy=False)


def _weighted(values: Floats, weights: Floats, span: int) -> Floats:
    """Return a running weighted mean, drawn towards 0 where under 10 s carry any weight."""
    known_s = np.minimum(span, len(values)) / TRACK_RATE_HZ
    return rolling_mean(values * weights, span) / (rolling_mean(weights, span) + 10 / known_s)


def _at(values: Floats, offset_s: int) -> Floats:
    """Return the value `offset_s` later, or the nearest one at the ends."""
    return values[np.clip(np.arange(len(values)) + offset_s * TRACK_RATE_HZ, 0, len(values) - 1)]


# librosa's spectral features as optional feature groups. The shipped model uses none of them.

MFCC_COUNT = 8

# Each takes librosa, mel power as (bands, time) and the bands' centres, and gives (values, time).
LIBROSA_GROUPS: dict[str, Callable[[Any, Floats, Floats], Floats]] = {
    "mfcc": lambda librosa, power, hz: librosa.feature.mfcc(
        S=librosa.power_to_db(power, amin=1e-20, top_db=None), n_mfcc=MFCC_COUNT
    ),
    "centroid": lambda librosa, power, hz: librosa.feature.spectral_centroid(S=power**0.5, freq=hz),
    "bandwidth": lambda librosa, power, hz: librosa.feature.spectral_bandwidth(
        S=power**0.5, freq=hz
    ),
    "rolloff": lambda librosa, power, hz: librosa.feature.spectral_rolloff(S=power**0.5, freq=hz),
    "flatness": lambda librosa, power, hz: librosa.feature.spectral_flatness(
        S=power**0.5, amin=1e-20
    ),
    "contrast": lambda librosa, power, hz: librosa.feature.spectral_contrast(
        S=power**0.5, freq=hz, fmin=hz[-1] / 8, n_bands=3
    ),
    "rms": lambda librosa, power, hz: librosa.amplitude_to_db(
        librosa.feature.rms(S=power**0.5, frame_length=2 * len(hz) - 2), amin=1e-12, top_db=None
    ),
}


def _timbre_columns(group: str, frames: Frames) -> dict[str, Floats]:
    """Return a librosa feature's mean and spread over the middle 10 s and the whole window.

    The means are differences from the 10 minutes around, which takes out the microphone.
    """
    columns: dict[str, Floats] = {}
    for number, track in enumerate(librosa_tracks(group, frames)):
        name = f"{group}_{number}"
        for span_s in (10, 60):
            mean = rolling_mean(track, span_s * TRACK_RATE_HZ + 1)
            variance = (
                rolling_mean(np.square(track, dtype=float), span_s * TRACK_RATE_HZ + 1) - mean**2
            )
            columns[f"{name}_mean_{span_s}s"] = mean - rolling_mean(track, 10 * MINUTE)
            columns[f"{name}_spread_{span_s}s"] = np.sqrt(np.maximum(variance, 0))
    return columns


def librosa_tracks(group: str, frames: Frames) -> Floats:
    """Compute a librosa feature on the mel spectrum of each half second; NaN where unrecorded."""
    librosa = import_extra("librosa", "train")
    steps = np.arange(frames.seconds * TRACK_RATE_HZ + 1)
    edges = (steps * frames.rate_hz / TRACK_RATE_HZ).astype(int)
    power = np.add.reduceat(frames.power[: edges[-1]], edges[:-1]).T
    tracks = LIBROSA_GROUPS[group](librosa, np.nan_to_num(power) + 1e-20, frames.centres_hz)
    return np.where(np.isnan(power[0]), np.nan, tracks)
