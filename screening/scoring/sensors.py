"""The sensors that a night is scored from. A new one is a package in `sensors/` and an entry here.

Clock alignment, the decision, the summary and the report take what all sensors have in common from
this table. What is peculiar to one, such as the lag of SpO2, they still ask for by its key.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from screening.dsp.windows import seconds_in
from screening.messages import Message
from screening.models.decision import Basis
from screening.models.file import Model, ModelKind, model_of
from screening.scoring.options import Options
from screening.sensors.finding import Finding
from screening.sensors.oximetry.detect import event_trace, score_oximetry
from screening.sensors.oximetry.prepare import Oximetry
from screening.sensors.respiration.detect import (
    EFFORTS,
    FLOWS,
    Respiration,
    score_effort,
    score_flow,
)
from screening.sensors.sound.detect import score_sound, sound_settings
from screening.sensors.sound.frames import Frames, SoundSettings
from screening.values import Flags, Floats, Night

Measures = Literal["airflow", "effort", "oxygen"]
FramesOf = Callable[[Night, SoundSettings], Frames]

SAME_BREATHS_S = 5  # sound, flow and effort show an event at the same time, to within a breath
LAG_SPREAD_S = 33  # how far a person's SpO2 lag may be from the usual one (PSG-Audio)


@dataclass(frozen=True, eq=False)
class SensorInputs:
    """All that a detector may read: the night, what was prepared from it, and the settings."""

    night: Night
    oximetry: Oximetry | None
    respiration: Respiration
    models: Sequence[Model]  # the user's
    options: Options
    frames_of: FramesOf

    def model(self, kind: ModelKind) -> Model:
        """Return the user's model of this kind, or else the shipped one."""
        return model_of(kind, self.models)


def events_trace(inputs: SensorInputs, finding: Finding, signal: str) -> Floats:
    """Return 1 for each second in one of the sensor's events, else 0; NaN where unscorable."""
    return np.where(finding.scorable, seconds_in(finding.events, len(finding.scorable)), np.nan)


@dataclass(frozen=True)
class Sensor:
    """How to score one kind of sensor, and what to call it."""

    name: Message  # within a sentence
    title: Message  # in a table
    measures: Measures  # airflow and oxygen give an index; effort alone does not
    signals: tuple[str, ...]  # it was worn if the night has any of these
    detect: Callable[[SensorInputs], Finding]
    model: ModelKind | None = None
    basis: Basis = "airflow"  # the part of the error model for time that it alone covers
    # What the clock of one of its signals is checked by: about 1 in an event, 0 between events.
    timing: Callable[[SensorInputs, Finding, str], Floats] = events_trace
    clock_tolerance_s: float = SAME_BREATHS_S
    slow: bool = False  # then its finding is moved with its clock, and not detected again


def _detect_sound(inputs: SensorInputs) -> Finding:
    model = inputs.model("sound")
    frames = inputs.frames_of(inputs.night, sound_settings(model))
    return score_sound(frames, model, inputs.night.seconds)


def _detect_oximetry(inputs: SensorInputs) -> Finding:
    assert inputs.oximetry is not None
    return score_oximetry(inputs.oximetry, inputs.model("spo2"), inputs.night.seconds)


def _amplitude_trace(inputs: SensorInputs, finding: Finding, signal: str) -> Floats:
    return {**inputs.respiration.flows, **inputs.respiration.belts}[signal].shortfall


def _dips_trace(inputs: SensorInputs, finding: Finding, signal: str) -> Floats:
    assert inputs.oximetry is not None
    return event_trace(inputs.oximetry)


# Where several sensors show an event, the first of them gives its times and its type.
SENSORS = {
    "flow": Sensor(
        Message("the airflow sensor"),
        Message("Airflow"),
        "airflow",
        FLOWS,
        lambda inputs: score_flow(inputs.respiration),
        timing=_amplitude_trace,
    ),
    "sound": Sensor(
        Message("the microphone"),
        Message("Microphone"),
        "airflow",
        ("sound",),
        _detect_sound,
        model="sound",
        basis="microphone",
        slow=True,
    ),
    "effort": Sensor(
        Message("the belt"),
        Message("Belt"),
        "effort",
        EFFORTS,
        lambda inputs: score_effort(inputs.respiration),
        model="typing",
        timing=_amplitude_trace,
    ),
    "spo2": Sensor(
        Message("the oximeter"),
        Message("Oximeter"),
        "oxygen",
        ("spo2",),
        _detect_oximetry,
        model="spo2",
        basis="oximeter",
        timing=_dips_trace,
        clock_tolerance_s=LAG_SPREAD_S,
    ),
}


def measuring(keys: Iterable[str], *measures: Measures) -> list[str]:
    """Return those of the sensors that measure any of these things, in the order of `SENSORS`."""
    worn = set(keys)
    return [key for key, sensor in SENSORS.items() if key in worn and sensor.measures in measures]


def seen_by(findings: Mapping[str, Finding], *measures: Measures) -> Flags:
    """Flag the seconds that any sensor of these kinds could score.

    Without any finding, the result is a single False, which broadcasts.
    """
    seconds = max((len(finding.scorable) for finding in findings.values()), default=1)
    flags = [findings[key].scorable for key in measuring(findings, *measures)]
    return np.logical_or.reduce([np.zeros(seconds, bool), *flags])
