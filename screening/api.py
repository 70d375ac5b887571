"""The public way to score a night from Python."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from numpy.typing import ArrayLike

from screening.errors import ScreeningError
from screening.io.arrays import night_from_arrays
from screening.io.night import load_night
from screening.io.options import ReadOptions
from screening.models.file import load_model
from screening.scoring.night import score
from screening.scoring.options import Options
from screening.scoring.result import NightResult
from screening.values import Night, Progress, no_progress

File = str | PathLike[str]
Files = File | Sequence[File]
Time = datetime | str  # ISO 8601
Samples = tuple[ArrayLike, float]  # values, and their rate in Hz

# What the samples given for each role are taken to be.
SIGNAL_OF = {"audio": "sound", "spo2": "spo2", "effort": "effort", "flow": "airflow"}


def score_night(
    *files: Files,
    audio: Files | Samples | None = None,
    spo2: Files | Samples | None = None,
    effort: Files | Samples | None = None,
    flow: Files | Samples | None = None,
    signals: Mapping[str, Samples] | None = None,
    hypnogram: File | None = None,
    model: Files = (),
    rate_hz: float | None = None,
    epoch_s: float | None = None,
    channels: Mapping[str, str] | None = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    start: Time | Mapping[str, Time] | None = None,
    offsets_s: Mapping[str, float] | None = None,
    time_zone: str | None = None,
    hypopnea_drop: int = 3,
    recovery: Literal["rise", "return"] = "rise",
    typing: Literal["model", "paper"] = "model",
    mounting: str | None = None,
    calibration: File | None = None,
    align: bool = True,
    progress: Progress = no_progress,
) -> NightResult:
    """Score one night, from files or from arrays. Nothing is written.

    What each of `files` holds is found from its content. `audio`, `spo2`, `effort` and `flow` say
    it outright, and take paths or `(samples, rate_hz)`; `signals` takes such pairs for any other
    signal by name. Arrays start together. The other options are the flags of `screening score`.

    Raises `ScreeningError` for bad input. A night that cannot be scored is no error: its
    `events_per_hour` is None, and `warnings` says why.
    """
    roles = {"audio": audio, "spo2": spo2, "effort": effort, "flow": flow}
    given = {role: value for role, value in roles.items() if value is not None}
    arrays: dict[str, Any] = {
        SIGNAL_OF[role]: given.pop(role) for role in list(given) if not _is_files(given[role])
    }
    paths = {role: _paths(role, value) for role, value in given.items()}
    reading = ReadOptions(
        audio=paths.get("audio", ()),
        spo2=paths.get("spo2", ()),
        effort=paths.get("effort", ()),
        flow=paths.get("flow", ()),
        hypnogram=Path(hypnogram) if hypnogram else None,
        epoch_s=epoch_s,
        rate_hz=rate_hz,
        channels=channels or {},
        time_unit=time_unit,
        date_order=date_order,
        starts=_starts(start),
        offsets_s=offsets_s or {},
        time_zone=time_zone,
    )
    fitted = Path(calibration) if calibration else None
    options = Options(hypopnea_drop, recovery, typing, mounting, fitted, align)
    models = [load_model(path) for path in _paths("model", model)]
    named = [path for group in files for path in _paths("files", group)]
    night = _night(named, arrays | dict(signals or {}), reading)
    return score(night, models=models, options=options, progress=progress)


def _night(files: Sequence[Path], arrays: Mapping[str, Samples], reading: ReadOptions) -> Night:
    if not arrays:
        return load_night(files, reading)
    if files or reading != ReadOptions(starts=reading.starts) or set(reading.starts) - {""}:
        cause = "arrays cannot be mixed with files, or with options for reading files"
        raise ScreeningError("score_night", cause, "Give every signal as (samples, rate_hz).")
    return night_from_arrays(arrays, reading.starts.get(""))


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
