"""The public way to score a night from Python."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import pandas as pd
from numpy.typing import ArrayLike

from screening.errors import ScreeningError
from screening.io.arrays import Raw, hypnogram_file, night_from_arrays, night_from_raw, with_stages
from screening.io.night import load_night
from screening.io.options import ReadOptions
from screening.models.file import Model, load_model
from screening.scoring.night import score_files
from screening.scoring.options import Moment, Options, parse_period
from screening.scoring.result import NightResult
from screening.values import Night, Progress, no_progress

File = str | PathLike[str]
Files = File | Sequence[File]
Time = datetime | str  # ISO 8601
Samples = tuple[ArrayLike, float]  # values, and their rate in Hz

# What the samples given for each role are taken to be.
SIGNAL_OF = {"audio": "sound", "spo2": "spo2", "effort": "effort", "flow": "airflow"}
# The options that say how a hypnogram is read, which arrays can have too.
STAGE_OPTIONS = (
    *("hypnogram", "epoch_s", "stage_column", "stage_codes"),
    *("time_unit", "date_order", "time_zone"),
)


def score_night(
    *files: Files | Raw,
    audio: Files | Samples | None = None,
    spo2: Files | Samples | None = None,
    effort: Files | Samples | None = None,
    flow: Files | Samples | None = None,
    signals: Mapping[str, Samples] | None = None,
    hypnogram: File | ArrayLike | pd.DataFrame | None = None,
    model: File | Model | Sequence[File | Model] | None = (),
    rate_hz: float | None = None,
    epoch_s: float | None = None,
    channels: Mapping[str, str] | None = None,
    ignore: str | Sequence[str] = (),
    time_unit: str | None = None,
    date_order: str | None = None,
    start: Time | Mapping[str, Time] | None = None,
    offsets_s: Mapping[str, float] | None = None,
    time_zone: str | None = None,
    stage_column: str | None = None,
    stage_codes: str | None = None,
    trust_clock: str | None = None,
    fell_asleep: str | Moment | None = None,
    woke: str | Moment | None = None,
    hypopnea_drop: int = 3,
    recovery: Literal["rise", "return"] = "rise",
    typing: Literal["model", "paper"] = "model",
    mounting: str | None = None,
    calibration: File | None = None,
    align: bool = True,
    progress: Progress = no_progress,
) -> NightResult:
    """Score one night, from files or from arrays, and write nothing.

    Parameters
    ----------
    *files : str, path, a list of them, or mne.io.Raw
        The night's files, or their folder. What each holds is found from its content. A Raw's
        channels are found by their names, and its annotations give sleep stages and bad time.
    audio, spo2, effort, flow : path, list of paths, or (samples, rate_hz), optional
        Say outright what a file holds, or give an array with NaN for missing samples. Sound is
        floats of full scale 1, or integers; SpO2 is in percent; belts and flow are in any unit.
        Arrays start together, and cannot be mixed with files.
    signals : dict of str to (samples, rate_hz), optional
        Other arrays by name: `pulse` (per minute), `motion`, `chest`, `abdomen`, `pressure`,
        `magnet` (n by 3, microtesla), `accel` (n by 3), `red`, `ir` or `h2`.
    hypnogram : path, list of stages, or pandas.DataFrame, optional
        Sleep stages. With them, events in wake are left out and the grade is by the AHI. A list
        has one for each epoch from the start, such as ``["W", "N1", "N2"]``. A DataFrame has the
        columns of a file, such as `time_s` and `stage`.
    model : path, trained model, or a list of them, optional
        Models to use in place of the shipped ones, at most one of each kind.
    rate_hz : float, optional
        Rows a second of a table without a time column.
    epoch_s : float, optional
        Epoch length in seconds of a hypnogram without times; usually 30.
    channels : dict of str to str, optional
        The column or EDF label of a signal, such as ``{"spo2": "Sat"}``.
    ignore : str or list of str, optional
        Unread channels, columns or files that are known to hold neither breathing nor SpO2.
    time_unit : {"s", "ms", "us", "ns", "min", "h"}, optional
        Of a time column that does not name one.
    date_order : {"dmy", "mdy", "ymd"}, optional
        How to read a date such as 03/04/2025.
    start : datetime, ISO 8601 text, or a dict of them by file name or sensor, optional
        When the night, or one file or sensor, began on the local clock.
    offsets_s : dict of str to float, optional
        Seconds by which to move a file or sensor later.
    time_zone : str, optional
        Where the night was recorded, such as "Asia/Tokyo".
    stage_column : str, optional
        The hypnogram's column that holds the stages, where several could.
    stage_codes : str, optional
        What the hypnogram's numbers mean, where the file does not show it: "0=W,1=N1,...".
    trust_clock : str, optional
        The file or sensor whose clock is right, such as "spo2". The others are moved to it.
    fell_asleep, woke : str, time, datetime or float, optional
        The sleeper's own times: "23:40", or seconds from the start of the night. The time before
        and after is left out.
    hypopnea_drop : {3, 4}
        The fall in SpO2, in percentage points, that confirms a hypopnea (AASM).
    recovery : {"rise", "return"}
        What ends a dip for `odi3`, `odi4` and `desaturations`.
    typing : {"model", "paper"}
        How apneas are typed. "model" is a fixed rule on the belt's rhythm, or the SVMs of a typing
        model given in `model`; "paper" is the amplitude rule of Karashima and Yanagida.
    mounting : str, optional
        The belt accelerometer's axes to the wearer's left and out of the belly; "+x+z" by default.
    calibration : path, optional
        The coefficients of a red and infrared (PPG) sensor.
    align : bool
        Check the devices' clocks against the signals, and correct them.
    progress : callable, optional
        Called with the name of a long step and the share of it that is done, 0 to 1.

    Returns
    -------
    NightResult
        A night that cannot be scored is no error: its `events_per_hour` is None, and its
        `warnings` say why.

    Raises
    ------
    ScreeningError
        For bad input, with the file, the cause and the remedy.

    Examples
    --------
    An hour of SpO2 at 1 Hz that dips by 6 points every two minutes:

    >>> import numpy as np, screening
    >>> readings = np.interp(np.arange(3600) % 120, [60, 85, 100], [96, 90, 96]).round()
    >>> screening.score_night(spo2=(readings, 1))
    NightResult(events_per_hour=30.0, severity='severe')

    Awake for the first ten minutes, so that 25 events fall in 50 minutes of sleep:

    >>> screening.score_night(spo2=(readings, 1), hypnogram=["W"] * 20 + ["N2"] * 100).ahi
    30.0
    """
    fitted = Path(calibration) if calibration else None
    period = parse_period(fell_asleep, woke)
    options = Options(hypopnea_drop, recovery, typing, mounting, fitted, align, *period)
    models = _models(model)
    night = read_night(
        *files,
        audio=audio,
        spo2=spo2,
        effort=effort,
        flow=flow,
        signals=signals,
        hypnogram=hypnogram,
        epoch_s=epoch_s,
        rate_hz=rate_hz,
        channels=channels,
        ignore=ignore,
        time_unit=time_unit,
        date_order=date_order,
        start=start,
        offsets_s=offsets_s,
        time_zone=time_zone,
        stage_column=stage_column,
        stage_codes=stage_codes,
        trust_clock=trust_clock,
    )
    return score_files(night, models=models, options=options, progress=progress)


def read_night(
    *files: Files | Raw,
    signals: Mapping[str, Samples] | None = None,
    hypnogram: Any = None,
    ignore: str | Sequence[str] = (),
    start: Time | Mapping[str, Time] | None = None,
    **more: Any,
) -> Night:
    """Read one night from files, arrays or an MNE Raw. The keywords are those of `score_night`."""
    given = {name: value for name, value in more.items() if value is not None}
    if isinstance(given.get("epoch_s"), Integral):  # the stages' times take its type
        given["epoch_s"] = float(given["epoch_s"])
    arrays: dict[str, Any] = {}
    for role in SIGNAL_OF.keys() & given.keys():
        if _is_files(given[role]):
            given[role] = _paths(role, given[role])
        else:
            arrays[SIGNAL_OF[role]] = given.pop(role)
    arrays = {name: arrays[name] for name in SIGNAL_OF.values() if name in arrays} | dict(
        signals or {}
    )
    raws = [group for group in files if isinstance(group, Raw)]
    named = [
        path for group in files if not isinstance(group, Raw) for path in _paths("files", group)
    ]
    ignored = (ignore,) if isinstance(ignore, str) else tuple(ignore)
    with hypnogram_file(hypnogram) as stages:
        reading = ReadOptions(**given, hypnogram=stages, ignore=ignored, starts=_starts(start))
        if raws:
            if len(raws) > 1 or named or arrays or SIGNAL_OF.keys() & given.keys():
                remedy = "Give one Raw alone; its add_channels and append join others to it."
                raise ScreeningError("a Raw", "cannot be mixed with other recordings", remedy)
            return night_from_raw(raws[0], reading)
        return _from_arrays(arrays, named, reading) if arrays else load_night(named, reading)


def _from_arrays(
    arrays: Mapping[str, Samples], files: Sequence[Path], reading: ReadOptions
) -> Night:
    allowed = ("starts", *STAGE_OPTIONS) if reading.hypnogram else ("starts",)
    plain = ReadOptions(**{name: getattr(reading, name) for name in allowed})
    if files or reading != plain or set(reading.starts) - {""}:
        cause = "arrays cannot be mixed with files, or with options for reading files"
        raise ScreeningError("score_night", cause, "Give every signal as (samples, rate_hz).")
    return with_stages(night_from_arrays(arrays, reading.starts.get("")), reading)


def _models(given: Any) -> list[Model]:
    items = given if isinstance(given, list | tuple) else [] if given is None else [given]
    for item in items:
        if not isinstance(item, str | PathLike | Model):
            remedy = "Give a model's file, or what `screening.train` returned."
            raise ScreeningError("model", f"is a {type(item).__name__}, not a model", remedy)
    return [item if isinstance(item, Model) else load_model(Path(item)) for item in items]


def _starts(start: Time | Mapping[str, Time] | None) -> dict[str, datetime]:
    given = start if isinstance(start, Mapping) else {} if start is None else {"": start}
    try:
        return {name: datetime.fromisoformat(str(time)) for name, time in given.items()}
    except ValueError as error:
        remedy = 'Give a datetime, or text such as "2025-03-04T23:30".'
        raise ScreeningError("start", f"{start!r} is not a time", remedy) from error


def _is_files(value: object) -> bool:
    items = value if isinstance(value, list | tuple) else [value]
    return all(isinstance(item, str | PathLike) for item in items)


def _paths(name: str, value: Any) -> tuple[Path, ...]:
    if not _is_files(value):
        remedy = "Give paths; arrays go by keyword, as spo2=(samples, rate_hz)."
        raise ScreeningError(name, f"is a {type(value).__name__}, not a path", remedy)
    return tuple(map(Path, value if isinstance(value, list | tuple) else [value]))
