"""Choose among a night's channels, and derive SpO2 from PPG and airflow from gas."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from screening.dsp.windows import long_runs
from screening.io.channels import shows_breathing
from screening.io.options import signal_name
from screening.messages import Message
from screening.sensors.breaths.detectors import gas_airflow
from screening.sensors.ppg.curve import load_calibration
from screening.sensors.ppg.readings import derive_oximetry
from screening.sensors.respiration.amplitude import GRID_HZ, Excursion, measure_excursion
from screening.sensors.respiration.detect import FLOWS
from screening.values import Alternative, Flags, Ints, Night, Signal

# Choose among a night's channels of one kind by their valid time.

COMPARABLE_VALID_SHARE = 0.9  # of the longest valid time; within it, the label decides
SHORTEST_HANDOVER_S = 180  # longer than any apnea, so that none is filled from another channel
SEAM_S = 3  # left blank where the channel changes, so that the step is not read as a breath


@dataclass(frozen=True, eq=False)
class _Measured:
    channel: Alternative
    seconds: int

    @cached_property
    def excursion(self) -> Excursion:
        is_flow = self.channel.name in FLOWS
        return measure_excursion(self.channel.signal, self.seconds, is_flow=is_flow)

    @cached_property
    def valid_s(self) -> int:
        return int(self.excursion.scorable.sum())

    @cached_property
    def is_rhythmic(self) -> bool:
        return shows_breathing(self.channel.signal)

    @property
    def working(self) -> Flags:
        """One flag a second, which a brief artifact does not clear."""
        lost = long_runs(~self.excursion.scorable, SHORTEST_HANDOVER_S)
        return ~lost & (self.valid_s > 0)


def with_working_channels(night: Night) -> Night:
    """Return the night with one signal of each name, and no alternatives.

    A belt is the channel with the most valid time. So is a flow, whose long gaps the others fill.
    A PAP device's flow comes before every other flow sensor while it works (AASM).
    """
    signals, notes = dict(night.signals), []
    on_pap = np.zeros(night.seconds, bool)
    for name in dict.fromkeys(one.name for one in night.alternatives if one.name in signals):
        ranked = _ranked(night, name)
        ranked = ranked if name in FLOWS else ranked[:1]
        owners = _owners(ranked)
        signals[name] = _spliced(ranked, owners)
        for at, one in enumerate(ranked):
            used = (owners == at) & one.working
            on_pap |= used & one.channel.from_pap
            notes += (
                [_note(one.channel, int(used.sum()))] if one.channel.label and used.any() else []
            )
    if on_pap.any() and "pressure" in signals:
        signals["pressure"] = _blanked(signals["pressure"], on_pap)
    return replace(
        night, signals=signals, alternatives=(), assumptions=(*night.assumptions, *notes)
    )


def _ranked(night: Night, name: str) -> list[_Measured]:
    """Measure a signal's channels, and return them with the best first."""
    channels = [one for one in night.alternatives if one.name == name]
    measured = [
        _Measured(one, night.seconds)
        for one in (Alternative(name, "", night.signals[name]), *channels)
    ]
    least_s = COMPARABLE_VALID_SHARE * max(one.valid_s for one in measured)
    return sorted(
        measured,
        key=lambda one: (
            not (one.channel.from_pap and one.valid_s),
            not (one.is_rhythmic and one.valid_s),  # a loose lead's noise can pass for valid
            -min(one.valid_s, least_s),
        ),
    )


def _owners(ranked: Sequence[_Measured]) -> Ints:
    """Return for each second the first channel that works, or else the best one."""
    owners, vacant = np.zeros(ranked[0].seconds, int), ~ranked[0].working
    for at, one in enumerate(ranked[1:], 1):
        taken = long_runs(vacant & one.working, SHORTEST_HANDOVER_S)
        owners[taken], vacant = at, vacant & ~taken
    return owners


def _spliced(ranked: Sequence[_Measured], owners: Ints) -> Signal:
    """Join the channels' stretches, each scaled to its own baseline breath."""
    used = {at: ranked[at] for at in np.unique(owners).tolist()}
    if len(used) == 1:
        return next(iter(used.values())).channel.signal
    rate_hz = max(one.channel.signal.rate_hz for one in used.values())
    times_s = np.arange(int(len(owners) * rate_hz)) / rate_hz
    values = np.full(len(times_s), np.nan)
    for at, one in used.items():
        signal, valid = one.channel.signal, np.repeat(one.excursion.scorable, GRID_HZ)
        own = owners[times_s.astype(int)] == at
        samples = np.interp(times_s[own], signal.times_s, signal.values, np.nan, np.nan)
        if np.isfinite(samples).any():
            size = np.nanmedian(one.excursion.baseline[valid])
            values[own] = (samples - np.nanmedian(samples)) / size
    seams = np.convolve(np.diff(owners, prepend=owners[0]) != 0, np.ones(SEAM_S), "same") > 0
    return _blanked(Signal(values, rate_hz), seams)


def _blanked(signal: Signal, seconds: Flags) -> Signal:
    blank = Signal(seconds.astype(float), 1).at(signal.times_s) == 1
    return replace(signal, values=np.where(blank, np.nan, signal.values))


def _note(channel: Alternative, used_s: int) -> Message:
    values = {"label": repr(channel.label), "minutes": round(used_s / 60)}
    if channel.from_pap:
        return Message(
            "Airflow was taken from the PAP device's channel {label} for {minutes} min.", **values
        )
    return Message(
        "Channel {label} was taken as {signal} for {minutes} min, as it showed more breathing "
        "than the first of its kind.",
        signal=signal_name(channel.name),
        **values,
    )


# Derive signals from raw ones.


def derive_signals(night: Night, calibration: Path | None = None) -> Night:
    """Choose among channels of one kind, and add the signals that the night lacks.

    Those are `spo2` and `pulse` from PPG, and `airflow` from gas.
    """
    night = with_working_channels(night)
    fitted = load_calibration(calibration) if calibration else None
    signals = night.signals
    if "ir" in signals and "spo2" not in signals:
        oximetry, warnings = derive_oximetry(signals.get("red"), signals["ir"], fitted)
        found = {"spo2": oximetry.spo2, "pulse": oximetry.pulse} if oximetry else {}
        night = _adding(night, "ir", found, warnings)
    if "h2" in signals and not {"airflow", "pressure"} & signals.keys():
        airflow = gas_airflow(signals["h2"])
        night = _adding(night, "h2", {"airflow": airflow}, [_gas_warning(airflow)])
    return night


def _gas_warning(airflow: Signal) -> Message:
    if not airflow.valid.any():
        return Message("The gas sensor shows no breathing: no signal. Wear it just under the nose.")
    return Message(
        "Airflow comes from a gas sensor, which shows pauses better than shallow breathing "
        "and has been checked only on simulated signals."
    )


def _adding(night: Night, raw: str, found: dict[str, Signal], warnings: list[Message]) -> Night:
    """Add those new signals that hold any reading, on the raw signal's clock."""
    new = {name: s for name, s in found.items() if name not in night.signals and s.valid.any()}
    return replace(
        night,
        signals={**night.signals, **new},
        files={**night.files, **{name: night.files[raw] for name in new if raw in night.files}},
        warnings=(*night.warnings, *(each for each in warnings if each not in night.warnings)),
    )
