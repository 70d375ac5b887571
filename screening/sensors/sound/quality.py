"""The valid time of a sound recording, what is wrong with the rest, and what to change."""

from dataclasses import dataclass, replace

import numpy as np

from screening.dsp.windows import long_runs, rolling_mean, runs, scorable_of
from screening.messages import Message
from screening.metrics import Problem, Sound
from screening.sensors.finding import Finding
from screening.sensors.sound.cues import Cues, QualityModel, with_silences
from screening.sensors.sound.features import Levels
from screening.sensors.sound.frames import Frames
from screening.sensors.sound.network import Network
from screening.sensors.sound.tracks import MINUTE, TRACK_RATE_HZ, run_network
from screening.values import Flags, Span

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
