"""Which values are readings, and their units."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from screening.errors import ScreeningError
from screening.io.recording import Notes
from screening.messages import Message
from screening.values import Flags, Floats, Signal

SPO2_RANGE = (50.0, 100.0)  # oximeters are not calibrated lower, and write such values on slipping
LOWEST_USUAL_SPO2 = 80  # a night's median; even severe apnea seldom goes lower
PULSE_RANGE = (20.0, 254.0)
NO_READING = (-1, 0, 127, 255, 500, 511, 65535)  # what devices write for no finger


def mask_spo2(values: Floats) -> Floats:
    """Return SpO2 in percent, with NaN for no reading. Fractions of 1 are scaled."""
    values = np.asarray(values, float)
    if _within(values, (0.5, 0.9999)).sum() > _within(values, SPO2_RANGE).sum():
        # Rounded, because 0.9 in single precision would fall under 90.
        values = np.round(values * 100, 4)
    return np.where(_within(values, SPO2_RANGE), values, np.nan)


def mask_pulse(values: Floats) -> Floats:
    """Return the pulse in beats a minute, with NaN for no reading."""
    values = np.asarray(values, float)
    # 65.535 is 65535 from a spreadsheet that marks thousands with a point.
    return np.where(_within(values, PULSE_RANGE) & (values != 65.535), values, np.nan)


def as_readings(
    source: str | PathLike[str], signals: Mapping[str, Signal], notes: Notes
) -> dict[str, Signal]:
    """Return the signals of any source in the units of a night, with NaN for no finger."""
    ready = dict(signals)
    if spo2 := signals.get("spo2"):
        ready["spo2"] = replace(spo2, values=_checked_spo2(source, spo2.values, notes))
    if pulse := signals.get("pulse"):
        ready["pulse"] = replace(pulse, values=mask_pulse(pulse.values))
    if accel := signals.get("accel"):
        ready["accel"] = replace(accel, values=_in_g(accel.values))
    return ready


def _checked_spo2(source: str | PathLike[str], values: Floats, notes: Notes) -> Floats:
    """Mask SpO2, and refuse a column of something else, which masking would make plausible."""
    percent = mask_spo2(values)
    odd = values[np.isnan(percent) & np.isfinite(values) & ~np.isin(values, NO_READING)]
    readings = np.isfinite(percent).sum()
    # A device has one or two codes of its own for no finger; a wrong column has many values.
    if len(np.unique(odd)) > 3 and (len(odd) > readings or (odd > 101).sum() > 0.1 * readings):
        cause = Message(
            "has SpO2 values such as {value:g}, which are not percentages", value=np.median(odd)
        )
        raise ScreeningError(
            source, cause, Message("Name the right column with --channel spo2=NAME.")
        )
    if (low := int(_within(odd, (20, SPO2_RANGE[0])).sum())) > 0.001 * readings:
        notes.warnings.append(
            Message(
                "{file}: SpO2 readings under 50% were left out as unreliable ({count}).",
                file=Path(source).name,
                count=low,
            )
        )
    if readings and (usual := float(np.nanmedian(percent))) < LOWEST_USUAL_SPO2:
        notes.warnings.append(
            Message(
                "{file}: SpO2 is typically {usual}%, which is very low. Check that the column is "
                "not the pulse; if it is right, see a doctor promptly.",
                file=Path(source).name,
                usual=round(usual),
            )
        )
    return percent


def _in_g(values: Floats) -> Floats:
    """Scale acceleration to g. A sleeper lies still, so its median length is 1 g in any unit."""
    lengths = np.linalg.norm(values[:: len(values) // 10_000 + 1].astype(float), axis=1)
    usual = float(np.median(lengths[lengths > 0])) if (lengths > 0).any() else 1.0
    return values / usual if usual > 4 else values


def _within(values: Floats, limits: tuple[float, float]) -> Flags:
    return (values >= limits[0]) & (values <= limits[1])
