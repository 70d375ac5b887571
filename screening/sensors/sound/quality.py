"""When sound can be scored, and why not. The classifier decides whether a sleeper is heard."""

from dataclasses import dataclass

import numpy as np

from screening.dsp.rolling import closing, rolling_max, rolling_mean
from screening.dsp.runs import long_runs, runs, scorable_of
from screening.messages import Message
from screening.models.svm import sigmoid
from screening.sensors.sound import problems
from screening.sensors.sound.classifier.hearing import MINUTE, TRACK_RATE_HZ, Hearing
from screening.sensors.sound.classifier.sounds import LONGEST_SILENCE_S
from screening.sensors.sound.features import Levels
from screening.sensors.sound.problems import Problem
from screening.sensors.sound.silences import like_snoring_bouts
from screening.values import Flags, Floats

SHORTEST_CLIP_S = 40  # holds a pause, with breaths on both sides
CLIP_UNDER_S = 600  # a shorter recording is judged as one piece
MASKED_MARGIN_S = 12
# The limits below were set on assembled bedrooms, where event F1 begins to fall.
LEAST_MARGIN_DB, FAINT_DB = 6.0, 12.0
LEAST_MARGIN_OVER_SOUNDS_DB = 15.0  # speech and surf rise and fall, and can stand in for breaths
SECOND_SLEEPER_LIKELY, SECOND_SLEEPER_IN_A_CLIP = 0.88, 0.97
# Beside a second sleeper, the sound must fall this far and long, up to this often an hour.
FALL_DB, FALL_S, FALLS_PER_HOUR = -7.0, 8, 22
GAIN_CONTROL_LIKELY, NOISE_REDUCTION_LIKELY, ONLY_SNORES_LIKELY = 0.6, 0.6, 0.07
SURE_OF_SLEEPER = 0.9  # some 5 minutes of every heard stretch must reach this
MACHINE_REPEATS, LOOP_REPEATS = 0.75, 0.12  # autocorrelation, of loudness and of fine detail
MOST_CLIPPED = 0.1  # of the samples in 10 s; past it, loud and soft breaths begin to sound alike
MOST_DROPPED = 0.1  # of a minute
NOISY_SHARE = 0.2  # of the time, filled by sounds that are no sleeper's
WORTH_NAMING = 0.15  # of the recording

UNRECORDED = Message("no sound was recorded")
MUTED = Message("the microphone was muted")
CLIPPED = Message("the sound was too loud for the microphone")
UNHEARD = Message("breathing could not be heard")
DROWNED = Message("noise drowned out the breathing")
BY_SPEECH = Message("speech drowned out the breathing")
BY_MACHINE = Message("a machine drowned out the breathing")
TWO_SLEEPERS = Message("a second sleeper was about as loud")
ONLY_SNORES = Message("silences could be apnea or inaudible breathing")
# Where these rule out most of a night, the rest is no fair sample of it, and is ruled out too.
NIGHT_LONG = (BY_SPEECH, BY_MACHINE, TWO_SLEEPERS, ONLY_SNORES)


@dataclass(frozen=True, eq=False)
class Quality:
    reasons: dict[Message, Flags]  # not to score: one flag a second, and no second has two
    problems: tuple[Problem, ...]
    margin_db: float | None  # of usual breaths over the room's noise

    @property
    def scorable(self) -> Flags:
        return scorable_of(self.reasons)


class _Scene:
    """The classifier's view of the room, averaged over the time that was really recorded."""

    def __init__(self, hearing: Hearing, as_night: bool) -> None:
        self.hearing, self.is_clip = hearing, hearing.seconds < CLIP_UNDER_S
        # Without an index, the events that a radio hides can do no harm.
        self.strict = as_night or not self.is_clip
        self.recorded = ~hearing.unrecorded & (hearing.dropped < 1)
        self.sleeper = self._sleeper()
        self.margin_db = self.mean(hearing.scene["margin_db"], 3, self.sleeper)
        self.speech = self.likely("speech", 3) > 0.5
        self.machine = hearing.repeats > MACHINE_REPEATS
        self.looping = self.machine | (hearing.loops > LOOP_REPEATS)
        self.noisy = self.mean(hearing.shares["other"], 3) > NOISY_SHARE
        least = SECOND_SLEEPER_IN_A_CLIP if self.is_clip else SECOND_SLEEPER_LIKELY
        self.second_sleeper = self.likely("second_sleeper", 30, self.sleeper) > least

    def mean(self, values: Floats, minutes: int, where: Flags | bool = True) -> Floats:
        width = 2 * len(values) + 1 if self.is_clip else minutes * MINUTE
        return rolling_mean(np.where(self.recorded & where, values, np.nan), width)

    def likely(self, name: str, minutes: int, where: Flags | bool = True) -> Floats:
        return self.mean(sigmoid(self.hearing.scene[name]), minutes, where)

    def _sleeper(self) -> Flags:
        heard = self.likely("sleeper", 2) > 0.5
        heard &= ~long_runs(self.hearing.breathing < 0.5, LONGEST_SILENCE_S * TRACK_RATE_HZ)
        if self.strict:
            # Over hours, surf or traffic is bound to pass for a sleeper now and then.
            sure = self.likely("sleeper", 5) > SURE_OF_SLEEPER
            for first, stop in runs(heard):
                heard[first:stop] = sure[first:stop].any()
        return heard


def judge(levels: Levels, *, as_night: bool = False) -> Quality:
    """Decide for each second whether it can be scored, and name what is wrong with the sound.

    With `as_night`, a clip must meet the limits that a night's index needs.
    """
    hearing = levels.hearing
    scene = _Scene(hearing, as_night)
    reasons, taken = {}, np.zeros(hearing.seconds, bool)
    for reason, flags in _objections(scene, levels).items():
        reasons[reason] = flags.reshape(-1, TRACK_RATE_HZ).any(axis=1) & ~taken
        taken |= reasons[reason]
    doubted = scene.likely("only_snores", 120, scene.sleeper)[::TRACK_RATE_HZ] > ONLY_SNORES_LIKELY
    reasons[ONLY_SNORES] = like_snoring_bouts(levels, ~taken) & doubted & (not scene.is_clip)
    taken |= reasons[ONLY_SNORES]
    worst = max(NIGHT_LONG, key=lambda reason: reasons[reason].sum())
    if reasons[worst].sum() > (~taken).sum():
        reasons[worst] |= ~taken
    else:
        reasons[UNHEARD] |= ~taken & ~long_runs(~taken, min(SHORTEST_CLIP_S, hearing.seconds // 2))
    margins_db = hearing.scene["margin_db"][scene.sleeper & scene.recorded & ~scene.machine]
    margin_db = round(float(np.median(margins_db)), 1) if len(margins_db) else None
    return Quality(reasons, _problems(scene, reasons, margin_db), margin_db)


def _objections(scene: _Scene, levels: Levels) -> dict[Message, Flags]:
    """Flag where each reason not to score holds, the most telling reason first."""
    hearing = scene.hearing
    masked = ~scene.sleeper | ~(scene.margin_db >= LEAST_MARGIN_DB)
    # Over a long time, or only the minutes with gasps would be loud enough to score.
    lasting_db = scene.mean(hearing.scene["margin_db"], 30, scene.sleeper)
    busy = (scene.speech | scene.noisy) & scene.strict
    masked |= busy & (lasting_db < LEAST_MARGIN_OVER_SOUNDS_DB)
    # Beside such a stretch, the noise floor and the baseline are still half its own.
    masked = rolling_mean(masked, 2 * MASKED_MARGIN_S * TRACK_RATE_HZ + 1) > 0
    # Bridged across pauses: else only the apneas of a clipped night would be left to score.
    clipped = closing(
        rolling_mean(hearing.clipped, 10 * TRACK_RATE_HZ), LONGEST_SILENCE_S * TRACK_RATE_HZ + 1
    )
    return {
        UNRECORDED: hearing.unrecorded,
        MUTED: _muted(hearing),
        CLIPPED: clipped > MOST_CLIPPED,
        BY_MACHINE: scene.machine | (masked & scene.looping),
        BY_SPEECH: masked & scene.speech,
        DROWNED: masked & (scene.noisy | scene.sleeper | _louder_room(scene, ~masked)),
        UNHEARD: masked,
        TWO_SLEEPERS: _outsounded(scene, levels, ~masked),
    }


def _outsounded(scene: _Scene, levels: Levels, heard: Flags) -> Flags:
    """Flag the time with a second sleeper, unless the sound often falls when one of them stops.

    Such falls show that the other is much quieter. They are counted over the whole night, or only
    its eventful hours would be scored. A clip is too short to tell.
    """
    shared = scene.second_sleeper & heard & (not scene.is_clip)
    if not shared.any():
        return shared
    falls = runs(long_runs((levels.both_db < FALL_DB) & shared, FALL_S * TRACK_RATE_HZ))
    as_loud = sigmoid(scene.hearing.scene["loud_second_sleeper"][shared]).mean()
    return shared & (len(falls) < as_loud * FALLS_PER_HOUR * shared.sum() / (60 * MINUTE))


def _muted(hearing: Hearing) -> Flags:
    """Flag drop-outs that could hide a breath, and minutes with many shorter ones."""
    whole = hearing.dropped >= 1
    scattered = np.where(long_runs(whole, 5 * TRACK_RATE_HZ), 0, hearing.dropped)
    long = rolling_max(long_runs(whole, TRACK_RATE_HZ + 1).astype(float), 3) > 0
    return long | (rolling_mean(scattered, MINUTE) > MOST_DROPPED)


def _louder_room(scene: _Scene, heard: Flags) -> Flags:
    """Flag where the room's noise is well over that of the time in which breathing is heard."""
    floor_db = scene.hearing.floor_db
    return floor_db > np.median(floor_db[heard]) + 6 if heard.any() else heard


def _problems(
    scene: _Scene, reasons: dict[Message, Flags], margin_db: float | None
) -> tuple[Problem, ...]:
    hearing, heard = scene.hearing, scene.sleeper & ~scene.machine
    lost = {reason: np.repeat(flags, TRACK_RATE_HZ) for reason, flags in reasons.items()}
    running = ~hearing.unrecorded | hearing.unrecorded.all()  # a gap says nothing about the room
    sounding = runs(scene.recorded)  # recorders often begin and end with digital silence
    within = slice(sounding[0, 0] + 1, sounding[-1, 1] - 1) if len(sounding) else None
    inner = hearing.dropped[within][running[within]] if within else [1]
    found: dict[Problem, Flags | bool] = {
        problems.DROPOUTS: bool(np.sum(inner) > 0.02 * len(inner)),
        problems.CLIPPING: lost[CLIPPED] | (rolling_mean(hearing.clipped, MINUTE) > 0.002),
        problems.MACHINE: scene.looping,
        problems.SPEECH: scene.speech,
        problems.SECOND_SLEEPER: scene.second_sleeper & heard,
        problems.NOISE: ~scene.looping & ~scene.speech & (scene.noisy | lost[DROWNED]),
        problems.GAIN_CONTROL: scene.likely("gain_control", 10, heard) > GAIN_CONTROL_LIKELY,
        problems.NOISE_REDUCTION: scene.likely("noise_reduction", 10) > NOISE_REDUCTION_LIKELY,
        problems.ONLY_SNORES: lost[ONLY_SNORES],
        problems.NO_BREATHING: bool(heard[running].mean() < 0.5),
        problems.FAINT: margin_db is not None and margin_db < FAINT_DB,
    }
    shares = {
        p: np.broadcast_to(flags, running.shape)[running].mean() for p, flags in found.items()
    }
    return tuple(problem for problem, share in shares.items() if share > WORTH_NAMING)
