"""What can be wrong with a sound recording, and what to change."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from screening.messages import Message
from screening.sensors.finding import Finding
from screening.values import Span


@dataclass(frozen=True)
class Problem:
    code: str
    problem: Message
    remedy: Message

    def to_json(self) -> dict[str, str]:
        return {name: str(value) for name, value in vars(self).items()}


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


def too_short(seconds: int, band: dict[str, Any], **metrics: Any) -> Finding:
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
        metrics={"sound": band | {"snr_db": None} | metrics},
        warnings=(Message("The sound cannot be scored: {reason}.", reason=reason),),
    )
