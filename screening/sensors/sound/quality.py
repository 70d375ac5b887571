"""Where sound can be scored: the cues, the stored model that judges by them, and the advice."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from screening.dsp.windows import (
    closing,
    delayed,
    long_runs,
    rolling_max,
    rolling_mean,
    runs,
    scorable_of,
)
from screening.messages import Message
from screening.metrics import Problem, Sound
from screening.models.classifiers import sigmoid
from screening.sensors.finding import Finding
from screening.sensors.sound.candidates import recovery_db
from screening.sensors.sound.features import Levels
from screening.sensors.sound.frames import Frames
from screening.sensors.sound.network import FRAME_RATE_HZ, POOLED, STEP_RATE_HZ, Network
from screening.sensors.sound.tracks import (
    LONGEST_SILENCE_S,
    MINUTE,
    SILENCE,
    TRACK_RATE_HZ,
    dropouts,
    run_network,
)
from screening.values import SHORTEST_EVENT_S, Flags, Floats, Ints, Span

# The quality model
#
# A condition holds where its weighted cues and its offset sum to over 0: a fitted one is a logistic
# regression, and a plain limit has one cue. A judgement holds where all conditions of any of its
# alternatives do. Later judgements may take earlier ones as cues.

Condition = Mapping[str, float]
Judgement = Sequence[Sequence[Condition]]
QualityModel = Mapping[str, Judgement]
QUALITY_KEY, OFFSET = "quality", "offset"


def above(cue: str, limit: float) -> Condition:
    """Return the condition that a cue is over a limit."""
    return {cue: 1, OFFSET: -limit}


def below(cue: str, limit: float) -> Condition:
    """Return the condition that a cue is under a limit."""
    return {cue: -1, OFFSET: limit}


# Files of format 2 hold no quality model. These are the limits that their networks were used with.
FORMAT_2_QUALITY: QualityModel = {
    "sleeper": [[above("sleeper_2min", 0.5)]],
    "sure_of_sleeper": [[above("sleeper_5min", 0.9)]],
    "speech": [[above("speech_3min", 0.5)]],
    "machine": [[above("repeats", 0.75)]],
    "looping": [[above("machine", 0)], [above("loops", 0.12)]],
    "noisy": [[above("other_3min", 0.2)]],
    "clipped": [[above("clipped_share", 0.1)]],
    "muted": [[above("dropped_share", 0.1)]],
    "gain_control": [[above("gain_control_10min", 0.6)]],
    "noise_reduction": [[above("noise_reduction_10min", 0.6)]],
    "drowned": [
        [below("margin_db_3min", 6)],
        [above("as_night", 0), {"speech": 1, "noisy": 1}, below("margin_db_30min", 15)],
    ],
    "second_sleeper": [[{"second_sleeper_30min": 1, "is_clip": -0.09, OFFSET: -0.88}]],
    "outsounded": [[{"as_loud": 22, "falls_per_hour": -1}]],
    "skipped": [],
    "only_snores": [
        [
            above("only_snores_120min", 0.07),
            above("silences_per_hour", 10),
            above("silences_spread", 0.42),
            {"silences_spread": 1, "silences_recovery_db": -0.06, OFFSET: -0.38},
        ]
    ],
}


def holds(judgement: Judgement, cue: Callable[[str], Floats], count: int) -> Flags:
    """Flag where the judgement holds. A condition with an unknown (NaN) cue does not."""
    flags = np.zeros(count, bool)
    for conditions in judgement:
        met = np.ones(count, bool)
        for weights in conditions:
            met &= sum(w if name == OFFSET else w * cue(name) for name, w in weights.items()) > 0
        flags |= met
    return flags


def checked_quality(stored: Any) -> QualityModel:
    """Return a model's quality part. Raise ValueError, KeyError or TypeError if it is unfit."""
    known = {OFFSET, *CUES}
    for name in FORMAT_2_QUALITY:
        for weights in (weights for conditions in stored[name] for weights in conditions):
            if not (weights.keys() <= known and all(map(math.isfinite, weights.values()))):
                raise ValueError(f"the judgement {name} is unfit")
        known.add(name)
    return dict(stored)


# Silences, and the cues to whether they are apneas or breathing that is too quiet to hear.
#
# A person's apneas last about equally long, come in cycles, hold grunts and end in a gasp. Gaps in
# snoring have any length, down to one breath, and the snores return as they were.

SILENT_DB = -16.0  # from the baseline
FAINT_BREATHS_SHARE = 0.15  # of the time: a breath of 0.6 s every 4 s
SPAN_S = 7200  # holds enough silences to average


def _silent(levels: Levels) -> Flags:
    """Flag the seconds in which the sleeper makes next to no sound, for as long as an apnea."""
    flags = long_runs(levels.moment_db < SILENT_DB, round(SHORTEST_EVENT_S * TRACK_RATE_HZ))
    return flags[::TRACK_RATE_HZ]


def breathless(levels: Levels) -> Flags:
    """Flag the silent seconds in which not even faint breaths go on."""
    breathing = rolling_mean(levels.tracks.breathing, 9 * TRACK_RATE_HZ)[::TRACK_RATE_HZ]
    gaps = _silent(levels)
    for first, stop in runs(gaps):
        gaps[first:stop] = np.median(breathing[first:stop]) < FAINT_BREATHS_SHARE
    return gaps


def silences_s(levels: Levels, valid: Flags) -> Ints:
    """Return the onset and end of each silence that begins and ends in the `valid` seconds."""
    gaps_s = runs(_silent(levels))
    return gaps_s[np.append(valid, False)[gaps_s[:, 1]] & valid[gaps_s[:, 0]]]


def _silence_cues(levels: Levels, valid: Flags) -> dict[str, Floats]:
    """Describe the silences within an hour of each second; NaN where there are none."""
    gaps_s, tracks = silences_s(levels, valid), levels.tracks
    ends_s, log_lengths = gaps_s[:, 1], np.log(np.diff(gaps_s).ravel())

    def mean_around(values: Floats | Flags | list[float]) -> Floats:
        marks = np.full(len(valid), np.nan)
        marks[ends_s] = values
        return rolling_mean(marks, SPAN_S)

    def per_hour(times_s: Ints) -> Floats:
        marks = np.bincount(times_s, minlength=len(valid))[: len(valid)]
        return 3600 * rolling_mean(np.where(valid, marks, np.nan), SPAN_S)

    def inside(track: Floats) -> Floats:
        return mean_around([track[first:stop].mean() for first, stop in gaps_s * TRACK_RATE_HZ])

    def gasps_after(end: int) -> float:
        return float(tracks.shares["gasp"][end : end + 8 * TRACK_RATE_HZ].mean())

    rate, length = per_hour(ends_s), mean_around(log_lengths)
    sounding_s = gaps_s[:, 0] - np.r_[0, ends_s][:-1]
    return {
        "silences_per_hour": rate,
        "silences_log_length": length,
        "silences_spread": np.sqrt(np.maximum(mean_around(log_lengths**2) - length**2, 0)),
        "silences_recovery_db": mean_around([recovery_db(levels, end_s) for end_s in ends_s]),
        "silences_gasps": np.sqrt(mean_around([gasps_after(e) for e in ends_s * TRACK_RATE_HZ])),
        "silences_clicks": np.sqrt(np.maximum(inside(tracks.shares["click"]), 0)),
        "silences_breathing": np.sqrt(np.maximum(inside(tracks.breathing), 0)),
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


# Recorders that skip silence, and so leave out the very apneas that are sought

HANGOVERS_S = (0.4, 0.9, 1.8, 3.6, 7)  # how long a recorder may go on after the last sound
# Gaps at random times pass both about once in a thousand nights, however many there are.
LEAST_Z, QUIET_RANK = 3.5, 0.25
TRIGGERS_DB = (2.5, 4, 5.5, 7, 9, 11, 14, 18)  # over the room: where a recorder's may be set
SAME_STEPS, BELOW_STEPS = 2, 12


def with_silences(frames: Frames) -> Frames | None:
    """Fill the gaps with the room's sound, if the recorder made them because it was quiet.

    Such gaps lie between stamped clips, or are written as digital silence. Unlike lost time, each
    follows one of the quietest moments of the recording. Return None for any other recording.
    """
    total = frames.total_power()
    missing = np.isnan(total) | _muted(frames, total)
    gaps = runs(missing)
    gaps = gaps[(gaps[:, 0] > 0) & (gaps[:, 1] < len(total))]
    if len(gaps) <= LEAST_Z**2 / 3:  # too few to tell, even if all follow quiet
        return None
    level = np.where(missing, np.nan, total)
    widths = [max(1, round(hangover_s * frames.rate_hz)) for hangover_s in HANGOVERS_S]
    rank, width = min((_mean_rank(level, gaps[:, 0], width), width) for width in widths)
    if rank > QUIET_RANK or (0.5 - rank) * np.sqrt(12 * len(gaps)) < LEAST_Z:
        return None
    rng, power = np.random.default_rng(0), frames.power.copy()
    recorded = np.flatnonzero(~missing)
    for first, stop in gaps:
        before = recorded[: np.searchsorted(recorded, first)][-width:]
        power[first:stop] = frames.power[rng.choice(before, stop - first)]
    return replace(frames, power=power)


def _muted(frames: Frames, total: Floats) -> Flags:
    flags = np.zeros(len(total), bool)
    if frames.rate_hz == FRAME_RATE_HZ and (total < SILENCE).any():
        whole = frames.seconds * FRAME_RATE_HZ
        flags[:whole] = dropouts(total[:whole, None])
    return flags


def _mean_rank(level: Floats, firsts: Ints, width: int) -> float:
    """Rank the peak of the frames before each gap among those of all such spans, from 0 to 1."""
    peaks = delayed(rolling_max(level, width), (width - 1) // 2)
    ordered = np.sort(peaks[np.isfinite(level) & np.isfinite(peaks)])
    return float(np.searchsorted(ordered, peaks[firsts - 1], "right").mean() / len(ordered))


def pile_up(level_db: Floats) -> tuple[float, float]:
    """Measure how the longest quiet gaps pile up at one length, as they do where more was cut.

    Return the log of that pile over the gaps just shorter, at any trigger level; and the same for
    piles that hold few of the gaps, which very even breathing does not make.
    """
    piles, room_db = [(0.0, 0.0)], np.quantile(level_db, 0.1)
    for trigger_db in TRIGGERS_DB:
        steps = np.sort(np.diff(runs(level_db < room_db + trigger_db)).ravel())
        steps = steps[steps > SAME_STEPS]
        if len(steps) > 2 and (longest := steps[-2]) < SHORTEST_EVENT_S * STEP_RATE_HZ:
            pile = (np.abs(steps - longest) <= SAME_STEPS).sum()
            below = ((steps < longest - SAME_STEPS) & (steps >= longest - BELOW_STEPS)).sum()
            height = np.log(pile / (2 + below / 3))
            piles.append((height, height * (pile < len(steps) / 4)))
    anywhere, apart = np.max(piles, axis=0)
    return float(anywhere), float(apart)


# The cues by name: mostly the network's output, averaged over minutes

CLIP_UNDER_S = 600  # a shorter recording is judged as one piece
MASKED_MARGIN_S = 12
FALL_DB, FALL_S = -7.0, 8  # what the sound does when the louder of two sleepers stops breathing


class Cues:
    """A recording's cues and judgements by name, `TRACK_RATE_HZ` values a second.

    With `as_night`, a clip is held to what a night's index needs. Otherwise it has no index, and
    the events that a radio hides can do no harm.
    """

    def __init__(self, levels: Levels, model: QualityModel, *, as_night: bool = False) -> None:
        self.levels, self.tracks, self.model = levels, levels.tracks, model
        self.is_clip = self.tracks.seconds < CLIP_UNDER_S
        self.as_night = as_night or not self.is_clip
        self.recorded = ~self.tracks.unrecorded & (self.tracks.dropped < 1)
        self._known: dict[str, Floats | Flags | float] = {}

    def cue(self, name: str) -> Floats:
        """Return a cue, or a judgement as 0 and 1."""
        if name not in self._known:
            count = len(self.recorded)
            self._known[name] = (
                CUES[name](self) if name in CUES else holds(self.model[name], self.cue, count)
            )
        return np.broadcast_to(np.asarray(self._known[name], float), len(self.recorded))

    def judged(self, name: str) -> Flags:
        """Flag where a judgement holds."""
        return self.cue(name) > 0

    def mean(self, values: Floats, minutes: int, where: Flags | bool = True) -> Floats:
        """Return a running mean over the time that was really recorded."""
        width = 2 * len(values) + 1 if self.is_clip else minutes * MINUTE
        return rolling_mean(np.where(self.recorded & where, values, np.nan), width)

    @cached_property
    def sleeper(self) -> Flags:
        """Where somebody is heard to breathe, or has been within the longest apnea."""
        present = self.judged("sleeper")
        present &= ~long_runs(self.tracks.breathing < 0.5, LONGEST_SILENCE_S * TRACK_RATE_HZ)
        if self.as_night:  # over hours, surf or traffic is bound to pass for a sleeper now and then
            sure = self.judged("sure_of_sleeper")
            for first, stop in runs(present):
                present[first:stop] = sure[first:stop].any()
        return present

    @cached_property
    def masked(self) -> Flags:
        """Where events could not be heard, and beside that, where the baseline is still its own."""
        masked = ~self.sleeper | self.judged("drowned")
        return rolling_mean(masked, 2 * MASKED_MARGIN_S * TRACK_RATE_HZ + 1) > 0

    @cached_property
    def shared(self) -> Flags:
        """Where two sleepers are heard. A clip is too short to tell which is the louder."""
        return self.judged("second_sleeper") & ~self.masked & (not self.is_clip)

    @cached_property
    def muted(self) -> Flags:
        """Drop-outs that could hide a breath, and minutes with many shorter ones."""
        long = long_runs(self.tracks.dropped >= 1, TRACK_RATE_HZ + 1)
        return (rolling_max(long.astype(float), 3) > 0) | self.judged("muted")

    @cached_property
    def audible(self) -> Flags:
        """One flag a second, where nothing stands in the way of following one sleeper."""
        lost = self.tracks.unrecorded | self.muted | self.masked
        lost |= self.judged("clipped") | self.judged("machine") | self.outsounded
        return ~lost.reshape(-1, TRACK_RATE_HZ).max(axis=1)

    @cached_property
    def outsounded(self) -> Flags:
        """Where a second sleeper is about as loud as the first."""
        return self.shared & self.judged("outsounded") if self.shared.any() else self.shared

    @cached_property
    def silences(self) -> dict[str, Floats]:
        """The cues of `_silence_cues`, one value a second."""
        return _silence_cues(self.levels, self.audible)

    @cached_property
    def piles(self) -> tuple[float, float]:
        """The measures of `pile_up`, each from the median hour."""
        level_db = self.tracks.step_db[np.repeat(self.recorded, POOLED)]
        hours = np.array_split(level_db, max(1, self.recorded.sum() // (60 * MINUTE)))
        anywhere, apart = np.median([pile_up(hour) if len(hour) else (0, 0) for hour in hours], 0)
        return float(anywhere), float(apart)


Cue = Callable[[Cues], Floats | float]


def _scene(name: str, minutes: int, *, asleep: bool = False, odds: bool = False) -> Cue:
    """Average an output of the network: as it is, or else as a probability."""

    def cue(cues: Cues) -> Floats:
        track = cues.tracks.scene[name]
        track = np.clip(track, -6, 6) if odds else track if name.endswith("_db") else sigmoid(track)
        return cues.mean(track, minutes, cues.sleeper if asleep else True)

    return cue


def _clipped_share(cues: Cues) -> Floats:
    """Bridged across pauses: else only the apneas of a clipped night would be left to score."""
    share = rolling_mean(cues.tracks.clipped, 10 * TRACK_RATE_HZ)
    return closing(share, LONGEST_SILENCE_S * TRACK_RATE_HZ + 1)


def _dropped_share(cues: Cues) -> Floats:
    dropped = cues.tracks.dropped
    return rolling_mean(np.where(long_runs(dropped >= 1, 5 * TRACK_RATE_HZ), 0, dropped), MINUTE)


def _cycle_mismatch(cues: Cues) -> Floats:
    """Taken where breaths are heard and go on, since a pause repeats nothing."""
    tracks = cues.tracks
    paused = rolling_mean(tracks.breathing, 7 * TRACK_RATE_HZ) < 0.1
    ahead = np.roll(rolling_mean(paused, 16 * TRACK_RATE_HZ), -7 * TRACK_RATE_HZ)
    steady = (ahead == 0) & cues.sleeper
    return cues.mean(np.log(0.03 + tracks.cycle_mismatch), 30, steady)


def _falls_per_hour(cues: Cues) -> float:
    """Counted over the whole night, or only its eventful hours would be scored."""
    falls = runs(long_runs((cues.levels.both_db < FALL_DB) & cues.shared, FALL_S * TRACK_RATE_HZ))
    return len(falls) * 60 * MINUTE / max(1, int(cues.shared.sum()))


def _while_shared(name: str, change: Callable[[Floats], Floats]) -> Cue:
    def cue(cues: Cues) -> float:
        values = change(cues.tracks.scene[name][cues.shared])
        return float(values.mean()) if len(values) else np.nan

    return cue


def _log_cuts(cues: Cues) -> float:
    """The share of the night that lies at a cut, by the network."""
    cuts = sigmoid(cues.tracks.scene["cut"][cues.recorded & cues.sleeper])
    return float(np.log(cuts.mean() + 1e-3)) if len(cuts) else np.nan


def _of_silences(name: str) -> Cue:
    return lambda cues: np.repeat(cues.silences[name], TRACK_RATE_HZ)


SILENCE_CUES = (
    "silences_per_hour", "silences_log_length", "silences_spread",
    "silences_recovery_db", "silences_gasps", "silences_clicks", "silences_reduced",
    "silences_breathing", "silences_in_cycles", "skipped_breaths",
)  # fmt: skip
CUES: dict[str, Cue] = {
    "is_clip": lambda cues: cues.is_clip,
    "as_night": lambda cues: cues.as_night,
    "sleeper_2min": _scene("sleeper", 2),
    "sleeper_5min": _scene("sleeper", 5),
    "sleeper_odds_5min": _scene("sleeper", 5, odds=True),
    "speech_3min": _scene("speech", 3),
    "other_3min": lambda cues: cues.mean(cues.tracks.shares["other"], 3),
    "repeats": lambda cues: cues.tracks.repeats,
    "loops": lambda cues: cues.tracks.loops,
    "clipped_share": _clipped_share,
    "dropped_share": _dropped_share,
    "gain_control_10min": lambda cues: cues.mean(
        sigmoid(cues.tracks.scene["gain_control"]), 10, cues.sleeper & ~cues.judged("machine")
    ),
    "noise_reduction_10min": _scene("noise_reduction", 10),
    "margin_db_3min": _scene("margin_db", 3, asleep=True),
    # Over a long time, or only the minutes with gasps would be loud enough to score.
    "margin_db_30min": _scene("margin_db", 30, asleep=True),
    "margin_db_least": lambda cues: np.fmin(
        cues.cue("margin_db_3min"), cues.cue("margin_db_30min")
    ),
    "second_sleeper_30min": _scene("second_sleeper", 30, asleep=True),
    "second_sleeper_odds_30min": _scene("second_sleeper", 30, asleep=True, odds=True),
    "as_loud_odds_30min": _scene("loud_second_sleeper", 30, asleep=True, odds=True),
    "cycle_mismatch_3min": lambda cues: cues.mean(np.log(0.03 + cues.tracks.cycle_mismatch), 3),
    "cycle_mismatch_30min": _cycle_mismatch,
    "as_loud": _while_shared("loud_second_sleeper", sigmoid),
    "falls_per_hour": _falls_per_hour,
    "log_falls": lambda cues: np.log1p(cues.cue("falls_per_hour")),
    "only_snores_120min": _scene("only_snores", 120, asleep=True),
    "only_snores_odds_120min": _scene("only_snores", 120, asleep=True, odds=True),
    **{name: _of_silences(name) for name in SILENCE_CUES},
    "log_cuts": _log_cuts,
    "pile_up": lambda cues: cues.piles[0],
    "pile_up_apart": lambda cues: cues.piles[1],
}


# What can be wrong with a recording, and what to change

PLACEMENT = Message(
    "Place the microphone uncovered within 50 cm of your face, or clip it to your "
    "collar, away from fans. Play back a minute: quiet breathing should be audible "
    "and snores undistorted."
)
NO_BREATHING = Problem(
    "no_breathing",
    Message("No sleeper's breathing was heard. A fan, rain or a sound machine can hide it."),
    PLACEMENT,
)
FAINT = Problem(
    "faint",
    Message("Breathing was faint against the room's noise, so events may be missed or mistaken."),
    PLACEMENT,
)
ONLY_SNORES = Problem(
    "only_snores",
    Message(
        "The sound often stops and returns without a gasp. That can be apnea, or breathing too "
        "quiet for the microphone."
    ),
    Message("Move the microphone closer until quiet breathing is audible, or wear an oximeter."),
)
NOISE = Problem(
    "noise",
    Message("A fan, a sound machine, weather or traffic was heard for much of the time."),
    Message("Switch it off or close the window, and move the microphone closer to your face."),
)
MACHINE = Problem(
    "machine",
    Message("A machine or a recording played the same sound over and over."),
    Message("Switch off any sound machine or sleep-sounds app for the night."),
)
SPEECH = Problem(
    "speech",
    Message("Speech was heard, as from a radio, a television or a podcast."),
    Message("Switch it off, or set its sleep timer."),
)
SECOND_SLEEPER = Problem(
    "second_sleeper",
    Message("A second sleeper was heard. Sound cannot tell whose breathing is whose."),
    Message("Sleep alone for one night, clip the microphone to your collar, or wear an oximeter."),
)
GAIN_CONTROL = Problem(
    "gain_control",
    Message(
        "The recorder used automatic gain control, which hides shallow breathing. It was undone "
        "as far as possible."
    ),
    Message("Switch off automatic gain in the recording app, or use an app without it."),
)
NOISE_REDUCTION = Problem(
    "noise_reduction",
    Message("The recorder's noise reduction can erase quiet breaths, which then look like pauses."),
    Message("Switch off noise reduction, voice enhancement and silence skipping in the app."),
)
SKIPS_SILENCE = Problem(
    "skips_silence",
    Message(
        "The recorder stopped whenever it was quiet. That cuts out apneas, and breaths too soft "
        "to start it."
    ),
    Message("Switch off silence skipping or sound activation, or use a plain voice recorder."),
)
CLIPPING = Problem(
    "clipping",
    Message("The sound was too loud for the microphone, and is clipped."),
    Message("Lower the recording level, or move the microphone a little further away."),
)
DROPOUTS = Problem(
    "dropouts",
    Message("The recording has drop-outs: stretches of digital silence."),
    Message("Use the phone's own microphone rather than a wireless one, and close other apps."),
)
TOO_SHORT = Problem(
    "too_short",
    Message("The recording is too short to judge."),
    Message("Record for at least a minute, lying as you sleep and breathing as usual."),
)


def too_short(seconds: int, band: Sound) -> Finding:
    """Return the finding of a sound recording that is too short to score."""
    reason = Message("the sound recording is too short")
    minutes = -(-seconds // 60)
    return Finding(
        "sound",
        np.zeros(seconds, bool),
        (),
        np.full(minutes, np.nan),
        np.zeros(minutes, bool),
        unscorable=(Span(0, seconds, reason),),
        metrics={"sound": band},
        warnings=(Message("The sound cannot be scored: {reason}.", reason=reason),),
    )


# Valid time: the quality model's judgements, put into words

SHORTEST_CLIP_S = 40  # holds a pause, with breaths on both sides
FAINT_DB = 12.0  # in assembled bedrooms, event F1 begins to fall here
WORTH_NAMING = 0.15  # of the recording

UNRECORDED = Message("no sound was recorded")
MUTED = Message("the microphone was muted")
CLIPPED = Message("the sound was too loud for the microphone")
UNHEARD = Message("breathing could not be heard")
DROWNED = Message("noise drowned out the breathing")
BY_SPEECH = Message("speech drowned out the breathing")
BY_MACHINE = Message("a machine drowned out the breathing")
TWO_SLEEPERS = Message("a second sleeper was about as loud")
SKIPPED = Message("the recorder left the silences out")
AMBIGUOUS_SILENCE = Message("silences could be apnea or inaudible breathing")
# Where these rule out most of a night, the rest is no fair sample of it, and is ruled out too.
NIGHT_LONG = (BY_SPEECH, BY_MACHINE, TWO_SLEEPERS, AMBIGUOUS_SILENCE)


@dataclass(frozen=True, eq=False)
class Quality:
    """Why each second cannot be scored, and what is wrong with the recording as a whole."""

    reasons: dict[Message, Flags]  # not to score: one flag a second, and no second has two
    problems: tuple[Problem, ...]
    margin_db: float | None  # of typical breaths over the room's noise

    @property
    def scorable(self) -> Flags:
        return scorable_of(self.reasons)


def assess_sound(
    frames: Frames, network: Network, model: QualityModel, *, as_night: bool = False
) -> tuple[Frames, Levels, Quality]:
    """Put back the silences that a recorder skipped, run the network, and judge the sound."""
    restored = with_silences(frames)
    levels = Levels(run_network(restored or frames, network))
    quality = judge(levels, model, as_night=as_night)
    if restored:
        named = tuple(dict.fromkeys([SKIPS_SILENCE, *quality.problems]))
        quality = replace(quality, problems=named)
    return restored or frames, levels, quality


def judge(levels: Levels, model: QualityModel, *, as_night: bool = False) -> Quality:
    """Decide for each second whether it can be scored, and name what is wrong with the sound.

    With `as_night`, a clip must meet the limits that a night's index needs.
    """
    tracks, cues = levels.tracks, Cues(levels, model, as_night=as_night)
    reasons, taken = {}, np.zeros(tracks.seconds, bool)
    for reason, flags in _objections(cues).items():
        reasons[reason] = flags.reshape(-1, TRACK_RATE_HZ).any(axis=1) & ~taken
        taken |= reasons[reason]
    worst = max(NIGHT_LONG, key=lambda reason: reasons[reason].sum())
    if reasons[worst].sum() > (~taken).sum():
        reasons[worst] |= ~taken
    else:
        reasons[UNHEARD] |= ~taken & ~long_runs(~taken, min(SHORTEST_CLIP_S, tracks.seconds // 2))
    audible = cues.sleeper & ~cues.judged("machine")
    margins_db = tracks.scene["margin_db"][audible & cues.recorded]
    margin_db = round(float(np.median(margins_db)), 1) if len(margins_db) else None
    return Quality(reasons, _problems(cues, reasons, audible, margin_db), margin_db)


def _objections(cues: Cues) -> dict[Message, Flags]:
    """Flag where each reason not to score holds, the most telling reason first."""
    masked, judged = cues.masked, cues.judged
    only_snores = np.repeat(judged("only_snores")[::TRACK_RATE_HZ], TRACK_RATE_HZ)
    return {
        UNRECORDED: cues.tracks.unrecorded,
        MUTED: cues.muted,
        CLIPPED: judged("clipped"),
        BY_MACHINE: judged("machine") | (masked & judged("looping")),
        SKIPPED: judged("skipped") & cues.as_night,
        BY_SPEECH: masked & judged("speech"),
        DROWNED: masked & (judged("noisy") | cues.sleeper | _louder_room(cues)),
        UNHEARD: masked,
        TWO_SLEEPERS: cues.outsounded,
        AMBIGUOUS_SILENCE: only_snores & (not cues.is_clip),
    }


def _louder_room(cues: Cues) -> Flags:
    """Flag where the room's noise is well over that of the time in which breathing is heard."""
    floor_db, audible = cues.tracks.floor_db, ~cues.masked
    return floor_db > np.median(floor_db[audible]) + 6 if audible.any() else audible


def _problems(
    cues: Cues, reasons: dict[Message, Flags], audible: Flags, margin_db: float | None
) -> tuple[Problem, ...]:
    tracks, judged = cues.tracks, cues.judged
    lost = {reason: np.repeat(flags, TRACK_RATE_HZ) for reason, flags in reasons.items()}
    running = ~tracks.unrecorded | tracks.unrecorded.all()  # a gap says nothing about the room
    sounding = runs(cues.recorded)  # recorders often begin and end with digital silence
    within = slice(sounding[0, 0] + 1, sounding[-1, 1] - 1) if len(sounding) else None
    inner = tracks.dropped[within][running[within]] if within else [1]
    other_sound = judged("noisy") | lost[DROWNED]
    found: dict[Problem, Flags | bool] = {
        SKIPS_SILENCE: lost[SKIPPED],
        DROPOUTS: bool(np.sum(inner) > 0.02 * len(inner)),
        CLIPPING: lost[CLIPPED] | (rolling_mean(tracks.clipped, MINUTE) > 0.002),
        MACHINE: judged("looping"),
        SPEECH: judged("speech"),
        # Whoever was as loud for part of the night was probably there for the rest of it.
        SECOND_SLEEPER: (judged("second_sleeper") & audible) | lost[TWO_SLEEPERS].any(),
        NOISE: ~judged("looping") & ~judged("speech") & other_sound,
        GAIN_CONTROL: judged("gain_control"),
        NOISE_REDUCTION: judged("noise_reduction"),
        ONLY_SNORES: lost[AMBIGUOUS_SILENCE],
        NO_BREATHING: bool(audible[running].mean() < 0.5),
        FAINT: margin_db is not None and margin_db < FAINT_DB,
    }
    shares = {
        p: np.broadcast_to(flags, running.shape)[running].mean() for p, flags in found.items()
    }
    return tuple(problem for problem, share in shares.items() if share > WORTH_NAMING)
