"""Turns one sensor's file into a table of breaths, or of SpO2 and pulse."""

import re
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pandas as pd

from screening.errors import ScreeningError
from screening.io.atomic import write_atomically
from screening.io.night import load_night
from screening.io.options import ReadOptions
from screening.scoring.derive import with_working_channels
from screening.sensors.breaths.detectors import breath_detector
from screening.sensors.breaths.stream import breaths_of, breaths_per_minute
from screening.sensors.ppg.readings import Oximetry
from screening.sensors.respiration.belts import BELTS, magnet_effort
from screening.values import Night, Signal

BREATHS_HEADER = b"time_s,inhale_s,exhale_s,amplitude,rate_per_minute\n"
MIN_BREATH_RATE_HZ = 0.9  # 1 Hz, with room for an inexact clock
_OPPOSED_CORRELATION = -0.5  # of two bands' movements
_LONGEST_LOSS_S = 2  # of signal between two breaths that still give a rate

# The role under which a file is read for each sensor, and its signals, of which a named column
# becomes the last.
_SOURCES = {
    "stretch": ("effort", BELTS),
    "magnet": ("effort", ("magnet",)),
    "gas": ("flow", ("airflow", "h2")),
    "flow": ("flow", ("pressure", "airflow")),
}


def read_breathing(
    path: Path, sensor: str, columns: Sequence[str], options: ReadOptions
) -> tuple[Signal, list[str]]:
    """Read a sensor's breathing signal, and return it with the warnings about it."""
    role, names = _SOURCES[sensor]
    if columns:
        names = names[-1:]
        options = replace(options, channels={**options.channels, names[0]: ",".join(columns)})
    night = load_night((), replace(options, **{role: (path,)}))  # type: ignore[arg-type]
    night = with_working_channels(night)
    found = [night.signals[name] for name in names if name in night.signals]
    if not found:
        cause = f"has no {sensor} signal, only {', '.join(night.signals)}"
        raise ScreeningError(path, cause, "Check --sensor, or name the column with --column.")
    if found[-1].rate_hz < MIN_BREATH_RATE_HZ:
        cause = f"has {found[-1].rate_hz:.2g} samples a second, too few to show breaths"
        raise ScreeningError(path, cause, "Check the time's unit (--time-unit), or --rate.")
    notes = [str(note) for note in (*night.assumptions, *night.warnings)]
    if sensor == "magnet":
        return magnet_effort(found[0], night.signals.get("accel")), notes
    if sensor != "stretch" or len(found) == 1:
        return found[-1], notes
    bands = np.column_stack([band.at(found[0].times_s) for band in found])
    movements = pd.DataFrame(bands).diff(max(1, round(found[0].rate_hz)))
    if movements.corr().min().min() < _OPPOSED_CORRELATION:
        notes.append("The bands move against each other and cancel. Choose one with --column.")
    return replace(found[0], values=bands), notes


def breath_table(signal: Signal, sensor: str, method: str) -> pd.DataFrame:
    """Detect breaths, and return one row for each."""
    breaths = breaths_of(signal, breath_detector(sensor, method, signal.rate_hz))
    rates = breaths_per_minute(breaths)
    # Breaths may have been missed where the signal is missing, so no rate spans such a stretch.
    missing = np.isnan(signal.values.reshape(len(signal.values), -1)).all(axis=1)
    lost_s = np.interp(breaths.time_s, signal.times_s, np.cumsum(missing) / signal.rate_hz)
    rates[np.diff(lost_s, prepend=0) > _LONGEST_LOSS_S] = np.nan
    table = pd.DataFrame(asdict(breaths)).assign(rate_per_minute=rates)
    amplitude = [float(f"{size:.4g}") for size in breaths.amplitude]  # its unit is the sensor's
    return table.round(2).assign(amplitude=amplitude)


def read_ppg(path: Path, reference: Path | None, options: ReadOptions) -> Night:
    """Read a PPG recording and, on the same clock, the SpO2 of any reference oximeter."""
    night = load_night(
        [path],
        replace(options, spo2=(reference,) if reference and not path.samefile(reference) else ()),
    )
    if "ir" not in night.signals:
        cause = f"has no raw infrared, only {', '.join(night.signals) or 'sound'}"
        raise ScreeningError(path, cause, "Name the columns with --channel ir=NAME and red=NAME.")
    if reference and "spo2" not in night.signals:
        raise ScreeningError(reference, "has no SpO2", "Give the reference oximeter's export.")
    return night


def write_oximetry(oximetry: Oximetry | None, path: Path, *, beats: bool) -> None:
    """Write the readings, or the clean beats, as time_s,spo2,pulse with two decimals."""
    rows: np.ndarray = np.empty((0, 3))
    if oximetry:
        readings = (oximetry.spo2.times_s, oximetry.spo2.values, oximetry.pulse.values)
        rows = oximetry.beats[:, :3] if beats else np.column_stack(readings)
    table = pd.DataFrame(rows, columns=["time_s", "spo2", "pulse"])
    with write_atomically(path) as draft:
        table.to_csv(draft, index=False, float_format="%.2f", lineterminator="\n")


def is_oximetry_table(path: Path) -> bool:
    """Tell `write_oximetry`'s table from an oximeter's export, by its two decimals."""
    with path.open("rb") as file:
        head = file.read(4096).rpartition(b"\n")[0]
    return bool(re.fullmatch(rb"time_s,spo2,pulse(\n-?\d+\.\d\d(,(\d+\.\d\d)?){2})*", head))
