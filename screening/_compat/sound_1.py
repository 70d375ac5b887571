"""Score sound with a model of format 1, so that such a model keeps its results."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from screening._compat.sound_1_breaths import (
    AUDIBLE_DB,
    BASELINE_SPAN_S,
    LEVEL_RATE_HZ,
    LONGEST_SILENCE_S,
    MINUTE,
    SHORTEST_HEARD_S,
    UNHEARD,
    Breathing,
    baseline_db,
    hear_breathing,
    snoring,
    unscorable_reasons,
)
from screening.dsp.windows import (
    by_minute,
    closing,
    delayed,
    gaps_s,
    opening,
    reason_spans,
    rolling_max,
    rolling_mean,
    rolling_median,
    runs,
    scorable_of,
    seconds_in,
)
from screening.errors import ScreeningError
from screening.messages import Message
from screening.metrics import Sound
from screening.models.classifiers import logistic
from screening.models.file import Model
from screening.sensors.finding import Finding, minutes_scorable
from screening.sensors.sound.candidates import observations_of
from screening.sensors.sound.frames import Frames
from screening.sensors.sound.quality import PLACEMENT, too_short
from screening.values import SHORTEST_EVENT_S, Event, EventType, Flags, Floats, Signal

# Features of sliding 60 s windows of sound; the question is what happens at each centre.
#
# All levels are differences within the night, so gain, distance and steady noise cancel.

HOP_S = 2
HOP = HOP_S * LEVEL_RATE_HZ
LEVEL_RANGE_DB = (-20.0, 10.0)  # a tenth of the usual amplitude is an apnea, however much quieter

Columns = dict[str, Floats]


class _Levels:
    """Loudness in dB from the usual breath, shared by the feature groups."""

    def __init__(self, breathing: Breathing) -> None:
        self.breathing = breathing
        self.matched = np.clip(breathing.level_db - breathing.usual_db, *LEVEL_RANGE_DB)
        self.energy = self.relative(breathing.loudness.energy)
        self.envelope = closing(self.energy, breathing.bridge)
        # Each breath's own peak, held for one breath, from the median of those that are no pause.
        crests = rolling_max(self.energy, breathing.bridge - 2)
        upper = np.where(crests > -9, crests, np.nan)
        self.crests = np.maximum(crests - _slow(rolling_median, upper, 3 * MINUTE), -14)
        steps = np.abs(upper - delayed(upper, breathing.bridge))
        self.jitter_db = np.fmax(_slow(rolling_mean, steps, 10 * MINUTE), 1)

    def relative(self, power: Floats) -> Floats:
        level_db = self.breathing.in_db(power)
        envelope_db = closing(level_db, self.breathing.bridge)
        usual_db = baseline_db(envelope_db, self.breathing.noise_db, 2 * BASELINE_SPAN_S)
        return np.clip(level_db - usual_db, *LEVEL_RANGE_DB)


def _loudness(levels: _Levels) -> Columns:
    """Trace the breaths' envelope, and the softest stretch that holds the centre."""
    envelope = _squashed(levels.envelope)
    matched = _squashed(closing(levels.matched, levels.breathing.bridge))
    columns = {f"envelope_{s:+d}s": _at(envelope, s) for s in (-12, -8, -4, 0, 4, 8, 12)}
    columns |= {f"matched_{s:+d}s": _at(matched, s) for s in (-4, 0, 4)}
    for span_s in (9, 14, 24):
        span = span_s * LEVEL_RATE_HZ + 1
        columns[f"lull_peak_{span_s}s"] = _squashed(closing(levels.energy, span))
        columns[f"lull_mean_{span_s}s"] = -rolling_max(-rolling_mean(envelope, span), span)
    for span_s in (10, 16):
        span = span_s * LEVEL_RATE_HZ + 1
        soft_db = -rolling_max(-rolling_mean(levels.crests, span), span - 4)
        columns[f"crests_{span_s}s"] = soft_db
        columns[f"crests_in_jitters_{span_s}s"] = np.maximum(soft_db / levels.jitter_db, -4)
    columns["lull_matched_9s"] = _squashed(closing(levels.matched, 9 * LEVEL_RATE_HZ + 1))
    return columns


def _timing(levels: _Levels) -> Columns:
    """Time the gaps between breaths that reach the baseline, or half of it, and what ends them."""
    columns = {}
    for name, edge_db in (("full", -1.5), ("half", -6.0)):
        reached = levels.breathing.peaks & (rolling_max(levels.energy, 3) >= edge_db)
        since_s, until_s = gaps_s(reached, LEVEL_RATE_HZ, most_s=100)
        columns[f"since_{name}"] = np.log(since_s + 2)
        columns[f"until_{name}"] = np.log(until_s + 2)
        columns[f"gap_{name}"] = np.log((since_s + until_s) / levels.breathing.period_s + 1)
    smooth = rolling_mean(levels.envelope, 6 * LEVEL_RATE_HZ + 1)
    for span_s in (14, 30):
        loudest = np.maximum(rolling_max(smooth, span_s * LEVEL_RATE_HZ + 1), -10)
        columns[f"loudest_before_{span_s}s"] = _at(loudest, -span_s // 2)
        columns[f"recovery_{span_s}s"] = _at(loudest, span_s // 2)
    breaths = rolling_mean(np.minimum(levels.crests, 8), 8 * LEVEL_RATE_HZ + 1)
    for offset_s in (-10, 0, 7, 13):
        columns[f"breaths_{offset_s:+d}s"] = np.maximum(_at(breaths, offset_s), -8)
    return columns


def _spectrum(levels: _Levels) -> Columns:
    """Compare the sound with the sleeper's: mel cepstrum and the share under 800 Hz."""
    heard = levels.breathing.loudness
    alike = levels.relative(heard.alike)
    weight = 10 ** (levels.matched / 10)

    def weighted(values: Floats, span: int) -> Floats:
        return rolling_mean(values * weight, span) / rolling_mean(weight, span)

    near = 5 * LEVEL_RATE_HZ + 1
    return {
        "alike": _squashed(closing(alike, levels.breathing.bridge)),
        "lasting": _squashed(closing(levels.relative(heard.lasting), levels.breathing.bridge)),
        "lull_alike_12s": _squashed(closing(alike, 12 * LEVEL_RATE_HZ + 1)),
        "mismatch": np.tanh(weighted(heard.mismatch, near) - weighted(heard.mismatch, 5 * MINUTE)),
        "tilt": np.tanh(weighted(heard.tilt, near)),
        "low_share": weighted(heard.low_share, near) - weighted(heard.low_share, 5 * MINUTE),
    }


def _context(levels: _Levels) -> Columns:
    """Describe the neighbouring windows: a lasting change of level is a turn in bed."""
    breathing, envelope = levels.breathing, levels.envelope
    soft = opening(-closing(levels.energy, 9 * LEVEL_RATE_HZ + 1), 3) > 6
    mean = rolling_mean(_squashed(envelope), 30 * LEVEL_RATE_HZ + 1)
    upper = np.where(envelope > -6, envelope, np.nan)
    spread = rolling_mean(upper**2, 10 * MINUTE) - rolling_mean(upper, 10 * MINUTE) ** 2
    crests = np.clip(levels.crests, -14, 3)
    lone_db = closing(crests, 2 * breathing.bridge - 3) - crests
    columns = {f"mean_{s:+d}s": _at(mean, s) for s in (-45, -20, 20, 45)}
    return columns | {
        "lull_peak_80s": _squashed(closing(levels.energy, 80 * LEVEL_RATE_HZ + 1)),
        "lulls_10min": np.sqrt(rolling_mean(soft, 10 * MINUTE)),
        "lone_soft_breaths_10min": np.sqrt(rolling_mean(lone_db**2, 10 * MINUTE)),
        "unevenness": np.minimum(breathing.unevenness, 0.15),
        "jitter_10min": levels.jitter_db,
        "spread_10min": np.sqrt(np.maximum(spread, 0)),
        "headroom": np.clip(breathing.usual_db - breathing.noise_db, 0, 22),
    }


GROUPS: dict[str, Callable[[_Levels], Columns]] = {
    "loudness": _loudness,
    "timing": _timing,
    "spectrum": _spectrum,
    "context": _context,
}
ALL = tuple(GROUPS)


def sound_features(breathing: Breathing, groups: Sequence[str] = ALL) -> pd.DataFrame:
    """Return one row every `HOP_S`, from second 0."""
    if not groups or not set(groups) <= set(GROUPS):
        cause = f"{list(groups)} is not a list of known groups"
        raise ScreeningError("sound features", cause, f"Choose among {', '.join(GROUPS)}.")
    levels = _Levels(breathing)
    return pd.DataFrame(
        {
            name: column[::HOP].astype(np.float32)
            for group in groups
            for name, column in GROUPS[group](levels).items()
        }
    )


def sound_windows(frames: Frames, groups: Sequence[str] = ALL) -> pd.DataFrame:
    """Return the features beside each window's centre, `time_s`, and whether it is `scorable`."""
    breathing = hear_breathing(frames)
    scorable = scorable_of(unscorable_reasons(breathing))[::HOP]
    where = pd.DataFrame({"time_s": np.arange(len(scorable)) * HOP_S, "scorable": scorable})
    return where.join(sound_features(breathing, groups))


def _squashed(level_db: Floats) -> Floats:
    """Turn dB nearly into amplitude, which sets a hypopnea apart from a soft breath."""
    return 10 ** (np.minimum(level_db, 6) / 30)


def _slow(statistic: Callable[[Floats, int], Floats], values: Floats, span: int) -> Floats:
    """Compute a running statistic over minutes, which needs only one sample a window."""
    return np.repeat(statistic(values[::HOP], span // HOP + 1), HOP)[: len(values)]


def _at(values: Floats, offset_s: int) -> Floats:
    return delayed(values, -offset_s * LEVEL_RATE_HZ)


# Window scores and breath timing to events with a start, an end and a type.

CANDIDATE_MARGIN = -0.4  # on the side of "no": the calibration has the last word
CLEAR_MARGIN = 0.6
NEIGHBOUR_REACH_S = 600
# Where this share of breaths is soft at random, runs of them pass for events more often than the
# SVM expects, so the odds are divided.
UNEVEN, UNEVEN_ODDS = 0.06, 3.0
STOPPED_DB = -17.0  # a fall of 90% is -20 dB; clicks and grunts add a little
FULL_BREATH_DB, RECOVERY_DB = -2.0, 3.0  # from the baseline
SNAP = 3 * LEVEL_RATE_HZ


@dataclass(frozen=True)
class Candidate:
    """A run of windows that the SVM leans to call an event."""

    onset_s: float
    end_s: float
    features: tuple[float, ...]  # what its confidence is calibrated on


def find_candidates(margins: Floats, breathing: Breathing, scorable: Flags) -> list[Candidate]:
    """Find candidates with scorable breathing on both sides: snoring that just stops is none."""
    candidates = []
    breaths = np.flatnonzero(breathing.peaks)
    for first, stop in runs(_in_candidate(margins, breathing)):
        onset, end = _between_breaths(first * HOP - HOP // 2, stop * HOP - HOP // 2, breaths)
        framed = onset >= SNAP and end + SNAP <= len(scorable)
        if not framed or not scorable[onset - SNAP : end + SNAP].all():
            continue
        if end - onset > LONGEST_SILENCE_S * LEVEL_RATE_HZ:
            continue
        inside = np.minimum(margins[first:stop], 2)
        features = (inside.max(), inside.mean(), np.log(min(stop - first, 8)))
        candidates.append(Candidate(onset / LEVEL_RATE_HZ, end / LEVEL_RATE_HZ, features))
    return _with_neighbour_counts(candidates)


def _with_neighbour_counts(candidates: Sequence[Candidate]) -> list[Candidate]:
    """Add the number of clear candidates nearby as a feature, since events come in bouts."""
    onsets_s = np.array([candidate.onset_s for candidate in candidates])
    clear = np.array([candidate.features[0] > CLEAR_MARGIN for candidate in candidates], int)
    counted = np.r_[0, np.cumsum(clear)]
    first, stop = np.searchsorted(
        onsets_s, [onsets_s - NEIGHBOUR_REACH_S, onsets_s + NEIGHBOUR_REACH_S]
    )
    neighbours = np.log1p(counted[stop] - counted[first] - clear)
    return [
        replace(candidate, features=(*candidate.features, near))
        for candidate, near in zip(candidates, neighbours, strict=True)
    ]


def describe(
    candidates: Sequence[Candidate], confidences: Floats, breathing: Breathing
) -> tuple[Event, ...]:
    """Return each candidate as an event, with its evidence."""
    relative_db = breathing.level_db - breathing.usual_db
    crests_db = rolling_max(relative_db, breathing.bridge)
    events: list[Event] = []
    for candidate, confidence in zip(candidates, confidences, strict=True):
        if breathing.unevenness[round(candidate.onset_s * LEVEL_RATE_HZ)] > UNEVEN:
            confidence = confidence / (confidence + UNEVEN_ODDS * (1 - confidence))
        # Sound begins after airflow does, so a 10 s event may leave a shorter candidate.
        margin_s = max(0.0, SHORTEST_EVENT_S - (candidate.end_s - candidate.onset_s)) / 2
        onset_s = max(candidate.onset_s - margin_s, events[-1].end_s if events else 0.0)
        duration_s = max(SHORTEST_EVENT_S, candidate.end_s - onset_s)
        kind, evidence = _evidence(candidate, crests_db, breathing)
        events.append(Event(onset_s, duration_s, kind, float(confidence), evidence))
    return tuple(events)


def likely(events: Sequence[Event]) -> tuple[Event, ...]:
    return tuple(event for event in events if event.confidence >= 0.5)


def minute_features(margins: Floats, events: Sequence[Event], seconds: int) -> Floats:
    """Return for each minute its highest window score, and whether an event lies in it."""
    each_second = np.repeat(np.clip(margins, -2, 2), HOP_S)[:seconds]
    each_second = np.pad(each_second, (0, seconds - len(each_second)), constant_values=-2)
    highest = by_minute(each_second + 2).max(axis=1) - 2
    return np.column_stack([highest, by_minute(seconds_in(events, seconds)).max(axis=1)])


def _in_candidate(margins: Floats, breathing: Breathing) -> Flags:
    """Flag the windows of candidates. One full breath parts two; a softer one does not."""
    relative_db = np.where(breathing.peaks, breathing.level_db - breathing.usual_db, -np.inf)
    loudest_db = rolling_max(np.maximum(relative_db, -99), HOP + 1)[::HOP]
    around = closing(margins, 7)
    parting = (loudest_db > FULL_BREATH_DB) & (margins < np.minimum(around - 0.8, 0.8))
    inside = (margins > CANDIDATE_MARGIN) & ~parting
    for first, stop in runs(~inside):
        between = first > 0 and stop < len(inside) and stop - first <= 3
        inside[first:stop] = between and loudest_db[first:stop].max() < FULL_BREATH_DB
    return inside


def _between_breaths(onset: int, end: int, breaths: np.ndarray) -> tuple[int, int]:
    """Move each edge to 1 s from the loudest moment of a breath just outside it, if any."""
    before, after = np.searchsorted(breaths, [onset + 1, end])
    if before > 0 and onset - breaths[before - 1] <= SNAP:
        onset = breaths[before - 1] + LEVEL_RATE_HZ
    if after < len(breaths) and breaths[after] - end <= SNAP:
        end = breaths[after] - LEVEL_RATE_HZ
    return onset, max(end, onset + 1)


def _evidence(
    candidate: Candidate, crests_db: Floats, breathing: Breathing
) -> tuple[EventType, tuple[Message, ...]]:
    onset, end = round(candidate.onset_s * LEVEL_RATE_HZ), round(candidate.end_s * LEVEL_RATE_HZ)
    depth_db = float(np.quantile(crests_db[onset:end], 0.25))
    headroom_db = breathing.usual_db[onset] - breathing.noise_db[onset]
    kind: EventType = "hypopnea"
    evidence = [Message("breath sounds {db:.0f} dB quieter than usual", db=max(0.0, -depth_db))]
    if depth_db <= max(STOPPED_DB, AUDIBLE_DB - headroom_db):
        kind, evidence = "apnea", [Message("breath sounds stopped")]
    if np.nanmax(crests_db[end : end + 2 * SNAP]) >= RECOVERY_DB:
        evidence.append(Message("ended with a loud breath"))
    return kind, tuple(evidence)


# What the microphone says about a night, by a model of format 1.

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


def score_format1(frames: Frames, model: Model, seconds: int, band: Sound) -> Finding:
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


def _metrics(band: Sound, breathing: Breathing, reasons: dict[Message, Flags]) -> dict[str, Any]:
    heard = scorable_of(reasons)
    breaths_db = breathing.loudness.over_floor_db[breathing.peaks & heard]
    snr_db = round(float(np.median(breaths_db)), 1) if len(breaths_db) else None
    # Where the microphone worked and heard no breathing, nobody snored.
    listened = heard.any() or reasons[UNHEARD].mean() > 0.5
    snoring_s = round((snoring(breathing) & heard).sum() / LEVEL_RATE_HZ) if listened else None
    return {"sound": replace(band, snr_db=snr_db), "snoring_s": snoring_s}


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
