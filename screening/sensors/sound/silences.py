"""Silences, and the cues to whether they are apneas or breathing that is too quiet to hear.

A person's apneas last about equally long, come in cycles, hold grunts and end in a gasp. Gaps in
snoring have any length, down to one breath, and the snores return as they were.
"""

import numpy as np

from screening.dsp.rolling import rolling_mean
from screening.dsp.runs import long_runs, runs
from screening.sensors.sound.candidates import recovery_db
from screening.sensors.sound.classifier.hearing import TRACK_RATE_HZ
from screening.sensors.sound.features import Levels
from screening.values import SHORTEST_EVENT_S, Flags, Floats, Ints

SILENT_DB = -16.0  # from the baseline
FAINT_BREATHS_SHARE = 0.15  # of the time: a breath of 0.6 s every 4 s
SPAN_S = 7200  # holds enough silences to average


def silent(levels: Levels) -> Flags:
    """Flag the seconds in which the sleeper makes next to no sound, for as long as an apnea."""
    flags = long_runs(levels.moment_db < SILENT_DB, round(SHORTEST_EVENT_S * TRACK_RATE_HZ))
    return flags[::TRACK_RATE_HZ]


def unheard(levels: Levels) -> Flags:
    """Flag the silent seconds in which not even faint breaths go on."""
    breathing = rolling_mean(levels.hearing.breathing, 9 * TRACK_RATE_HZ)[::TRACK_RATE_HZ]
    gaps = silent(levels)
    for first, stop in runs(gaps):
        gaps[first:stop] = np.median(breathing[first:stop]) < FAINT_BREATHS_SHARE
    return gaps


def silences_s(levels: Levels, heard: Flags) -> Ints:
    """Return the onset and end of each silence that begins and ends in the `heard` seconds."""
    gaps_s = runs(silent(levels))
    return gaps_s[np.append(heard, False)[gaps_s[:, 1]] & heard[gaps_s[:, 0]]]


def silence_cues(levels: Levels, heard: Flags) -> dict[str, Floats]:
    """Describe the silences within an hour of each second; NaN where there are none."""
    gaps_s, hearing = silences_s(levels, heard), levels.hearing
    ends_s, log_lengths = gaps_s[:, 1], np.log(np.diff(gaps_s).ravel())

    def mean_around(values: Floats | Flags | list[float]) -> Floats:
        marks = np.full(len(heard), np.nan)
        marks[ends_s] = values
        return rolling_mean(marks, SPAN_S)

    def per_hour(times_s: Ints) -> Floats:
        marks = np.bincount(times_s, minlength=len(heard))[: len(heard)]
        return 3600 * rolling_mean(np.where(heard, marks, np.nan), SPAN_S)

    def inside(track: Floats) -> Floats:
        return mean_around([track[first:stop].mean() for first, stop in gaps_s * TRACK_RATE_HZ])

    def gasps_after(end: int) -> float:
        return float(hearing.shares["gasp"][end : end + 8 * TRACK_RATE_HZ].mean())

    rate, length = per_hour(ends_s), mean_around(log_lengths)
    sounding_s = gaps_s[:, 0] - np.r_[0, ends_s][:-1]
    return {
        "silences_per_hour": rate,
        "silences_log_length": length,
        "silences_spread": np.sqrt(np.maximum(mean_around(log_lengths**2) - length**2, 0)),
        "silences_recovery_db": mean_around([recovery_db(levels, end_s) for end_s in ends_s]),
        "silences_gasps": np.sqrt(mean_around([gasps_after(e) for e in ends_s * TRACK_RATE_HZ])),
        "silences_clicks": np.sqrt(np.maximum(inside(hearing.shares["click"]), 0)),
        "silences_breathing": np.sqrt(np.maximum(inside(hearing.breathing), 0)),
        "silences_reduced": inside(levels.reduced),
        "silences_in_cycles": mean_around((sounding_s > 8) & (sounding_s < 45)),
        "skipped_breaths": np.log((per_hour(_skipped_breaths_s(levels)) + 2) / (rate + 2)),
    }


def _skipped_breaths_s(levels: Levels) -> Ints:
    """Return when a breath or two went unheard: longer than any usual gap, and yet no silence."""
    gaps = runs(levels.moment_db < SILENT_DB)
    lengths_s = np.diff(gaps).ravel() / TRACK_RATE_HZ
    usual_s = np.quantile(np.append(lengths_s, 0), 0.7)
    return gaps[(lengths_s > usual_s + 2.2) & (lengths_s < SHORTEST_EVENT_S), 0] // TRACK_RATE_HZ
