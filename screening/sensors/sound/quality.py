"""When sound can be scored, and why not: the quality model's judgements, put into words."""

from dataclasses import dataclass, replace

import numpy as np

from screening.dsp.rolling import rolling_mean
from screening.dsp.runs import long_runs, runs, scorable_of
from screening.messages import Message
from screening.sensors.sound import problems
from screening.sensors.sound.cues import Cues, with_silences
from screening.sensors.sound.features import Levels
from screening.sensors.sound.frames import Frames
from screening.sensors.sound.network import Network
from screening.sensors.sound.problems import Problem
from screening.sensors.sound.quality_model import QualityModel
from screening.sensors.sound.tracks import MINUTE, TRACK_RATE_HZ, hear
from screening.values import Flags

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


def listen(
    frames: Frames, network: Network, model: QualityModel, *, as_night: bool = False
) -> tuple[Frames, Levels, Quality]:
    """Put back the silences that a recorder skipped, run the network, and judge the sound."""
    restored = with_silences(frames)
    levels = Levels(hear(restored or frames, network))
    quality = judge(levels, model, as_night=as_night)
    if restored:
        named = tuple(dict.fromkeys([problems.SKIPS_SILENCE, *quality.problems]))
        quality = replace(quality, problems=named)
    return restored or frames, levels, quality


def judge(levels: Levels, model: QualityModel, *, as_night: bool = False) -> Quality:
    """Decide for each second whether it can be scored, and name what is wrong with the sound.

    With `as_night`, a clip must meet the limits that a night's index needs.
    """
    hearing, cues = levels.hearing, Cues(levels, model, as_night=as_night)
    reasons, taken = {}, np.zeros(hearing.seconds, bool)
    for reason, flags in _objections(cues).items():
        reasons[reason] = flags.reshape(-1, TRACK_RATE_HZ).any(axis=1) & ~taken
        taken |= reasons[reason]
    worst = max(NIGHT_LONG, key=lambda reason: reasons[reason].sum())
    if reasons[worst].sum() > (~taken).sum():
        reasons[worst] |= ~taken
    else:
        reasons[UNHEARD] |= ~taken & ~long_runs(~taken, min(SHORTEST_CLIP_S, hearing.seconds // 2))
    heard = cues.sleeper & ~cues.judged("machine")
    margins_db = hearing.scene["margin_db"][heard & cues.recorded]
    margin_db = round(float(np.median(margins_db)), 1) if len(margins_db) else None
    return Quality(reasons, _problems(cues, reasons, heard, margin_db), margin_db)


def _objections(cues: Cues) -> dict[Message, Flags]:
    """Flag where each reason not to score holds, the most telling reason first."""
    masked, judged = cues.masked, cues.judged
    only_snores = np.repeat(judged("only_snores")[::TRACK_RATE_HZ], TRACK_RATE_HZ)
    return {
        UNRECORDED: cues.hearing.unrecorded,
        MUTED: cues.muted,
        CLIPPED: judged("clipped"),
        BY_MACHINE: judged("machine") | (masked & judged("looping")),
        SKIPPED: judged("skipped") & cues.as_night,
        BY_SPEECH: masked & judged("speech"),
        DROWNED: masked & (judged("noisy") | cues.sleeper | _louder_room(cues)),
        UNHEARD: masked,
        TWO_SLEEPERS: cues.outsounded,
        ONLY_SNORES: only_snores & (not cues.is_clip),
    }


def _louder_room(cues: Cues) -> Flags:
    """Flag where the room's noise is well over that of the time in which breathing is heard."""
    floor_db, heard = cues.hearing.floor_db, ~cues.masked
    return floor_db > np.median(floor_db[heard]) + 6 if heard.any() else heard


def _problems(
    cues: Cues, reasons: dict[Message, Flags], heard: Flags, margin_db: float | None
) -> tuple[Problem, ...]:
    hearing, judged = cues.hearing, cues.judged
    lost = {reason: np.repeat(flags, TRACK_RATE_HZ) for reason, flags in reasons.items()}
    running = ~hearing.unrecorded | hearing.unrecorded.all()  # a gap says nothing about the room
    sounding = runs(cues.recorded)  # recorders often begin and end with digital silence
    within = slice(sounding[0, 0] + 1, sounding[-1, 1] - 1) if len(sounding) else None
    inner = hearing.dropped[within][running[within]] if within else [1]
    other_sound = judged("noisy") | lost[DROWNED]
    found: dict[Problem, Flags | bool] = {
        problems.SKIPS_SILENCE: lost[SKIPPED],
        problems.DROPOUTS: bool(np.sum(inner) > 0.02 * len(inner)),
        problems.CLIPPING: lost[CLIPPED] | (rolling_mean(hearing.clipped, MINUTE) > 0.002),
        problems.MACHINE: judged("looping"),
        problems.SPEECH: judged("speech"),
        # Whoever was as loud for part of the night was probably there for the rest of it.
        problems.SECOND_SLEEPER: (judged("second_sleeper") & heard) | lost[TWO_SLEEPERS].any(),
        problems.NOISE: ~judged("looping") & ~judged("speech") & other_sound,
        problems.GAIN_CONTROL: judged("gain_control"),
        problems.NOISE_REDUCTION: judged("noise_reduction"),
        problems.ONLY_SNORES: lost[ONLY_SNORES],
        problems.NO_BREATHING: bool(heard[running].mean() < 0.5),
        problems.FAINT: margin_db is not None and margin_db < FAINT_DB,
    }
    shares = {
        p: np.broadcast_to(flags, running.shape)[running].mean() for p, flags in found.items()
    }
    return tuple(problem for problem, share in shares.items() if share > WORTH_NAMING)
