"""Prepare a night once: clean its signals, run each sensor's detector, and align the clocks."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

from screening.errors import ScreeningError
from screening.io.audio.reader import dropout_warnings
from screening.io.options import ROLES
from screening.models.file import Model
from screening.scoring.clocks import Alignment, Timer, align_clocks, keep_clocks
from screening.scoring.derive import derive_signals
from screening.scoring.options import DEFAULTS, OUTSIDE, Options, cut_to, sleep_period
from screening.scoring.sensors import SENSORS, FramesOf, SensorInputs
from screening.sensors.finding import Finding
from screening.sensors.oximetry.prepare import Oximetry, prepare_oximetry
from screening.sensors.respiration.detect import SIGNALS, Respiration, prepare_respiration
from screening.sensors.sound.frames import Frames, SoundSettings, sound_frames
from screening.sensors.sound.paper import score_paper
from screening.values import Flags, Night, Progress, Signal, no_progress


@dataclass(frozen=True, eq=False)
class Prepared:
    """A night on one clock, with what each of its sensors finds alone."""

    inputs: SensorInputs
    alignment: Alignment
    findings: Mapping[str, Finding]  # by the keys of `SENSORS`, each as long as the night

    @property
    def night(self) -> Night:
        return self.inputs.night

    @property
    def oximetry(self) -> Oximetry | None:
        return self.inputs.oximetry

    @property
    def respiration(self) -> Respiration:
        return self.inputs.respiration

    @property
    def paper_model(self) -> Model | None:
        """The paper's baseline, if it was given and there is sound for it to score."""
        given = (model for model in self.inputs.models if model.kind == "paper")
        return next(given, None) if "sound" in self.findings else None

    @property
    def clocks(self) -> dict[str, int]:
        """A number for each sensor; those that are known to be synchronized share it."""
        names = self.night.names
        return {
            key: self.alignment.clock_of(next(n for n in SENSORS[key].signals if n in names))
            for key in self.findings
        }

    def only(self, roles: Collection[str]) -> Self:
        """Return the night with only these sensors (keys of `ROLES`), on the same time axis."""
        night, names = self.night, {name for role in roles for name in ROLES[role]}
        kept = replace(
            night,
            signals={name: signal for name, signal in night.signals.items() if name in names},
            sound=night.sound if "sound" in names else (),
            files={name: files for name, files in night.files.items() if name in names},
        )
        return self._changed(kept, {})

    def in_sleep_period(self) -> tuple[Self, Flags]:
        """Leave out what lies outside the sleeper's own times. Also flag the seconds within."""
        night, options = self.night, self.inputs.options
        period = sleep_period(night, options.fell_asleep, options.woke)
        if period.all():
            return self, period
        inputs = self.inputs
        findings = dict(self.findings)
        if self.oximetry:  # again, so that the ODI and the oxygen metrics are of the same time
            names = ("spo2", "pulse", "motion")
            kept = {name: cut_to(s, period) for name, s in night.signals.items() if name in names}
            inputs = replace(inputs, oximetry=_oximetry(kept, options))
            findings["spo2"] = SENSORS["spo2"].detect(inputs).placed(night.seconds)
        findings = {key: finding.without(~period, OUTSIDE) for key, finding in findings.items()}
        return replace(self, inputs=inputs, findings=findings), period

    def _changed(self, night: Night, shifts_s: Mapping[str, int]) -> Self:
        """Follow signals that were moved or left out, keeping all the slow work that holds."""
        oximetry, respiration = self.oximetry, self.respiration
        if oximetry:
            oximetry = oximetry.shifted(shifts_s.get("spo2", 0)) if "spo2" in night.names else None
        if any(night.signals.get(name) is not self.night.signals.get(name) for name in SIGNALS):
            respiration = prepare_respiration(night.signals)
        inputs = replace(self.inputs, night=night, oximetry=oximetry, respiration=respiration)
        findings = {}
        for key in _worn(night):
            sensor = SENSORS[key]
            if sensor.slow:
                later_s = next((shifts_s[name] for name in sensor.signals if name in shifts_s), 0)
                findings[key] = self.findings[key].placed(night.seconds, later_s)
            else:
                findings[key] = sensor.detect(inputs).placed(night.seconds)
        return replace(self, inputs=inputs, findings=findings)


def prepare(
    night: Night,
    *,
    models: Sequence[Model] = (),
    options: Options = DEFAULTS,
    frames_of: FramesOf | None = None,
    progress: Progress = no_progress,
) -> Prepared:
    """Derive and clean the signals, detect each sensor's events, and align the files' clocks.

    `frames_of` computes the sound's frames, for a caller that keeps them in a cache.
    """
    _check_models(models)
    night = derive_signals(night, options.calibration)
    signals, oximetry = night.signals, _oximetry(night.signals, options)
    frames_of = frames_of or partial(_read_frames, progress=progress)
    inputs = SensorInputs(night, oximetry, prepare_respiration(signals), models, options, frames_of)
    findings = {key: SENSORS[key].detect(inputs).placed(night.seconds) for key in _worn(night)}
    # Damage in compressed sound shows only once it has been decoded.
    night = replace(night, warnings=(*night.warnings, *dropout_warnings(night.sound)))
    alignment = (align_clocks if options.align else keep_clocks)(night, _timers(inputs, findings))
    if alignment.moved:
        whole = Prepared(inputs, alignment, findings)._changed(alignment.night, alignment.shifts_s)
    else:
        whole = Prepared(replace(inputs, night=alignment.night), alignment, findings)
    if paper := whole.paper_model:  # only now, since its events could not time a clock
        sound = score_paper(whole.night.sound, paper, whole.findings["sound"])
        return replace(whole, findings={**whole.findings, "sound": sound})
    return whole


def _oximetry(signals: Mapping[str, Signal], options: Options) -> Oximetry | None:
    if "spo2" not in signals:
        return None
    pulse, motion = signals.get("pulse"), signals.get("motion")
    return prepare_oximetry(signals["spo2"], pulse, motion, recovery=options.recovery)


def _worn(night: Night) -> list[str]:
    return [key for key, sensor in SENSORS.items() if night.names.intersection(sensor.signals)]


def _read_frames(night: Night, settings: SoundSettings, progress: Progress) -> Frames:
    return sound_frames(night.sound, settings, progress)


def _timers(inputs: SensorInputs, findings: Mapping[str, Finding]) -> list[Timer]:
    """List the signals that can time a clock. Sound comes first, and the others are held to it."""
    timers = []
    for key in sorted(findings, key=lambda key: key != "sound"):
        sensor = SENSORS[key]
        for signal in filter(inputs.night.names.__contains__, sensor.signals):
            read = partial(sensor.timing, inputs, findings[key], signal)
            timers.append(Timer(signal, sensor.name, sensor.clock_tolerance_s, read))
    return timers


def _check_models(models: Sequence[Model]) -> None:
    if len({model.kind for model in models}) < len(models):
        raise ScreeningError("--model", "names two models of one kind", "Give one of each kind.")
