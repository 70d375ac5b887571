"""Derive the signals that scoring knows from raw ones: SpO2 from PPG, and airflow from gas."""

from dataclasses import replace
from pathlib import Path

from screening.messages import Message
from screening.scoring.channels import with_working_channels
from screening.sensors.breaths.gas import gas_airflow
from screening.sensors.ppg.calibration import load_calibration
from screening.sensors.ppg.derive import derive_oximetry
from screening.values import Night, Signal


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
