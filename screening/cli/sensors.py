"""The commands for one sensor: breaths, oximetry and monitor."""

import json
import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from screening.cli import flags
from screening.cli.flags import TABLE_FLAGS, with_inputs
from screening.cli.terminal import as_duration, warn
from screening.errors import ScreeningError
from screening.io.options import ReadOptions

if TYPE_CHECKING:
    from screening.monitor import Status
    from screening.sensors.ppg.curve import Calibration
    from screening.values import Night


@with_inputs(TABLE_FLAGS)
def breaths(
    file: Annotated[Path, typer.Argument(help="A table or an EDF file.", show_default=False)],
    sensor: Annotated[
        Literal["stretch", "magnet", "gas", "flow"], typer.Option(help="What recorded it.")
    ],
    out: flags.OutTable,
    column: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="The column to read. Repeat it for bands or axes."),
    ] = None,
    method: Annotated[
        Literal["default", "paper"], typer.Option(help="Our detector, or the paper's.")
    ] = "default",
    *,
    inputs: ReadOptions,
) -> None:
    """Write one row for each breath; time_s is the end of inhalation."""
    from screening.io.atomic import begins_with, refuse_overwrite, write_csv
    from screening.scoring.sensor_files import BREATHS_HEADER, breath_table, read_breathing

    refuse_overwrite(out, [file], begins_with(BREATHS_HEADER))
    signal, notes = read_breathing(file, sensor, column or (), inputs)
    table = breath_table(signal, sensor, method)
    write_csv(table, out)
    if table.empty:
        notes.append("No signal: no breathing was found. Check that the sensor was worn.")
    for note in notes:
        warn(note)
    rates = table.rate_per_minute.dropna()
    rate = f", at a median of {rates.median():.1f} a minute" if len(rates) else ""
    print(f"{len(table)} breaths in {signal.duration_s / 60:.1f} min{rate}. Wrote {out}.")


def _file(text: str) -> Any:
    return typer.Option(metavar="FILE", help=text, rich_help_panel="Calibration")


@with_inputs((*TABLE_FLAGS, "start", "offset", "time_zone"), sought=("red", "ir"))
def oximetry(
    file: Annotated[Path, typer.Argument(help="Raw red and infrared PPG.", show_default=False)],
    out: flags.OutTable,
    beats: Annotated[
        bool, typer.Option("--beats", help="One row for each clean beat, not every 2 s.")
    ] = False,
    method: Annotated[
        Literal["default", "paper", "integer"],
        typer.Option(help="Our ratio, or the paper's in floating point or in integers."),
    ] = "default",
    calibration: Annotated[Path | None, _file("Use these saved coefficients.")] = None,
    reference: Annotated[Path | None, _file("Fit to this oximeter, worn at the same time.")] = None,
    save_calibration: Annotated[Path | None, _file("Save the fit to --reference.")] = None,
    *,
    inputs: ReadOptions,
) -> None:
    """Turn red and infrared PPG into time_s,spo2,pulse; empty where there is no usable pulse."""
    from screening.io.atomic import begins_with, refuse_overwrite
    from screening.scoring.sensor_files import is_oximetry_table, read_ppg, write_oximetry
    from screening.sensors.ppg import curve as stored
    from screening.sensors.ppg.readings import derive_oximetry

    if reference and calibration:
        raise ScreeningError("--reference", "fits anew", "Give it or --calibration, not both.")
    if save_calibration and not reference:
        raise ScreeningError("--save-calibration", "needs a fit", "Give --reference as well.")
    sources = [path for path in (file, calibration, reference) if path]
    refuse_overwrite(out, sources, is_oximetry_table)
    if save_calibration:
        if save_calibration.resolve() == out.resolve():
            raise ScreeningError(out, "is named for both outputs", "Give each its own file.")
        refuse_overwrite(
            save_calibration, sources, begins_with(stored.CALIBRATION_HEAD), "--save-calibration"
        )
    fitted = stored.load_calibration(calibration) if calibration else None
    night = read_ppg(file, reference, inputs)
    fitted = _fit(night, method, reference) if reference else fitted
    found, warnings = derive_oximetry(night.signals.get("red"), night.signals["ir"], fitted, method)
    write_oximetry(found, out, beats=beats)
    if save_calibration and fitted:
        stored.save_calibration(fitted, save_calibration)
    for assumption in night.assumptions:
        print(f"Assumed: {assumption}", file=sys.stderr)
    for warning in (*night.warnings, *warnings):
        warn(warning)
    pulse = spo2 = 0.0
    if found and found.pulse.valid.any():
        pulse, spo2 = found.pulse.valid.mean(), found.spo2.valid.mean()
    print(f"Pulse for {pulse:.0%} of the time and SpO2 for {spo2:.0%}. Wrote {out}.")


def _fit(night: "Night", method: Any, reference: Path) -> "Calibration":
    """Fit the sensor to the reference oximeter, and print how well it fits."""
    from screening.sensors.ppg.curve import fit_calibration
    from screening.sensors.ppg.readings import derive_oximetry

    found, warnings = derive_oximetry(night.signals.get("red"), night.signals["ir"], None, method)
    if not found or not found.spo2.valid.any():
        raise ScreeningError(night.files["ir"][0], "gives no SpO2 to fit", str(warnings[0]))
    fitted = fit_calibration(found.z, night.signals["spo2"], reference)
    print(
        f"Fitted to {fitted.pairs:.0f} readings from {fitted.lowest_spo2:.0f}% to "
        f"{fitted.highest_spo2:.0f}% SpO2, which it matches to {fitted.error:.1f} points."
    )
    return fitted


Sensor = StrEnum("Sensor", ["stretch", "magnet", "gas", "flow", "ppg", "light"])

_ALERTS = {
    "fast_breathing": "FAST BREATHING",
    "pause": "PAUSE IN BREATHING",
    "low_spo2": "LOW SpO2",
    "sensor_lost": "SENSOR LOST",
    "colours_swapped": "RED AND INFRARED LOOK SWAPPED",
}


def monitor(
    sensor: Annotated[
        list[Sensor],
        typer.Option(
            help="What sends the lines; light is another name for ppg. Repeat it to add ppg."
        ),
    ],
    rate: Annotated[
        float | None, typer.Option(metavar="HZ", help="Lines a second, if they carry no time.")
    ] = None,
    columns: Annotated[
        str, typer.Option(metavar="NAMES", help="The values on a line: time_ms,red,ir.")
    ] = "",
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object a line.")] = False,
    coarse: Annotated[
        bool, typer.Option("--coarse", help="Show only a coarse state, with no numbers.")
    ] = False,
    low_spo2: Annotated[float, typer.Option(min=50, max=100, help="Alert under this SpO2.")] = 90,
    method: Annotated[
        Literal["default", "paper"], typer.Option(help="Our detectors, or the papers'.")
    ] = "default",
    calibration: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The PPG sensor's coefficients.")
    ] = None,
) -> None:
    """Follow sample lines on standard input live, with alerts. Not a medical alarm."""
    from screening.io.sample_lines import SampleLines
    from screening.monitor import PPG_SENSOR, Limits, watch
    from screening.sensors.ppg.curve import PAPER_CURVE, load_calibration
    from screening.sensors.ppg.readings import UNCALIBRATED, PpgSettings

    sensors = list(dict.fromkeys(PPG_SENSOR if each == "ppg" else str(each) for each in sensor))
    if len(set(sensors) - {PPG_SENSOR}) > 1:
        raise ScreeningError("--sensor", "names two breathing sensors", "Give one, and ppg.")
    ppg = PpgSettings(method, load_calibration(calibration).curve if calibration else PAPER_CURVE)
    calibrated = bool(calibration) if PPG_SENSOR in sensors else None
    if calibrated is False and not coarse:
        warn(UNCALIBRATED)
    lines = SampleLines(sensors, rate, columns.split(",") if columns else ())
    show = _Screen(in_place=sys.stdout.isatty() and not as_json)
    try:
        for status in watch(sys.stdin.fileno(), lines, ppg, Limits(low_spo2=low_spo2)):
            if as_json:
                values = {} if coarse else _values(status, calibrated, lines.garbled)
                show(json.dumps({"state": status.state} | values), ())
            elif coarse:
                show(status.state, (status.state,) if status.alerts else ())
            else:
                show(_line(status, PPG_SENSOR in sensors, lines.garbled), status.alerts)
    finally:
        show.close()
    print("The stream has ended. Nothing is being monitored.", file=sys.stderr)


class _Screen:
    """Prints each status. A terminal keeps one line up to date, and rings for each new alert."""

    def __init__(self, in_place: bool) -> None:
        self._in_place = in_place
        self._alerts: tuple[str, ...] = ()

    def __call__(self, text: str, alerts: tuple[str, ...]) -> None:
        if not self._in_place:
            print(text, flush=True)
            return
        bell = "\a" if set(alerts) - set(self._alerts) else ""
        start = "\n" if self._alerts and alerts != self._alerts else "\r"
        typer.secho(
            f"{bell}{start}\x1b[K{text}", nl=False, bold=bool(alerts), fg="red" if alerts else None
        )
        self._alerts = alerts

    def close(self) -> None:
        if self._in_place:
            print()


def _values(status: "Status", calibrated: bool | None, garbled: int) -> dict[str, object]:
    names = ("time_s", "rate_per_minute", "breaths", "spo2", "pulse", "alerts")
    values = {name: getattr(status, name) for name in names}
    return values | {"calibrated": calibrated, "garbled": garbled}


def _line(status: "Status", has_ppg: bool, garbled: int) -> str:
    def shown(value: float | None) -> str:
        return "--" if value is None else f"{value:.0f}"

    parts = [as_duration(int(status.time_s))]
    if status.breaths is not None or not has_ppg:
        parts.append(f"breathing {shown(status.rate_per_minute)}/min")
    if has_ppg:
        parts += [f"SpO2 {shown(status.spo2)}%", f"pulse {shown(status.pulse)}/min"]
    parts.append(", ".join(_ALERTS[alert] for alert in status.alerts) or status.state)
    return "  ".join(parts + [f"({garbled} garbled)"] * bool(garbled))
