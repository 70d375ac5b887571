"""The files that scoring a night leaves in its folder."""

import io
import json
from collections.abc import Callable, Iterable
from datetime import datetime
from os import PathLike
from pathlib import Path

from screening.io.atomic import begins_with, csv_bytes, refuse_overwrite, write_errors, write_folder
from screening.report.page import night_page
from screening.report.render import is_our_page
from screening.scoring.result import NightResult
from screening.values import Event

# Events as EDF+ annotations, for EDFbrowser and MNE.

EQUIPMENT = "apnea-screening"
EDF_YEARS = range(1985, 2085)
RECORDING_FIELD = slice(88, 168)  # of the header


def annotations_edf(events: Iterable[Event], start: datetime | None) -> bytes:
    """Return EDF+ with an annotation for each event. An unknown start is written as "X"."""
    import edfio

    dated = start if start is not None and start.year in EDF_YEARS else None
    edf = edfio.Edf(
        [],
        recording=edfio.Recording(
            startdate=dated.date() if dated else None, equipment_code=EQUIPMENT
        ),
        starttime=start.time().replace(microsecond=0) if start else None,
        # edfio refuses an empty list, but from a generator it writes a valid file with no events.
        annotations=(
            edfio.EdfAnnotation(round(event.onset_s, 3), round(event.duration_s, 3), event.type)
            for event in events
        ),
    )
    buffer = io.BytesIO()
    edf.write(buffer)
    return buffer.getvalue()


def is_our_edf(path: Path) -> bool:
    with path.open("rb") as file:
        return EQUIPMENT.encode() in file.read(256)[RECORDING_FIELD]


# All the files together.

SUMMARY_KEYS = {"schema", "recording_s", "scored_s", "events_per_hour", "models", "warnings"}
SUMMARY_MAX_BYTES = 1 << 20
TABLE_HEADERS = {
    "windows.csv": b"start_s,probability,apnea",
    "events.csv": b"onset_s,duration_s,type,confidence,evidence",
    "desaturations.csv": b"onset_s,nadir_s,end_s,depth",
}


def check_out(out: Path, inputs: Iterable[Path]) -> None:
    """Raise if writing to the folder `out` would fail, or replace an input or someone's file."""
    sources = list(inputs)
    signed: dict[str, Callable[[Path], bool]] = {
        "summary.json": _is_our_summary,
        "report.html": is_our_page,
        "annotations.edf": is_our_edf,
    }
    for name, is_ours in signed.items():
        refuse_overwrite(out / name, sources, is_ours)
    # Anyone's table may have our header, so one is ours only beside a file that bears our mark.
    with write_errors(out):
        marked = any((out / name).exists() and (out / name).stat().st_size for name in signed)
    for name, header in TABLE_HEADERS.items():
        refuse_overwrite(out / name, sources, begins_with(header) if marked else lambda _: False)


def write_outputs(
    result: NightResult,
    out: str | PathLike[str],
    *,
    language: str = "en",
    listen: bool = False,
    sleeper: str = "",
    study_id: str = "",
) -> None:
    """Write a result as the six files of `screening score`: all of them, or none.

    Parameters
    ----------
    result : NightResult
        From `score_night`.
    out : str or path
        The folder, which is made if need be. An earlier result in it is replaced.
    language : {"en", "ja"}
        Of report.html. The other files are in English.
    listen : bool
        Put clips of the bedroom's sound into the report.
    sleeper, study_id : str, optional
        Printed at the top of the report, and written nowhere else.

    Raises
    ------
    ScreeningError
        If the folder cannot be written, or a file in it is an input or someone else's.

    Examples
    --------
    >>> screening.write_outputs(result, "results", language="ja")  # doctest: +SKIP
    """
    report = night_page(
        result.scored, language=language, listen=listen, sleeper=sleeper, study_id=study_id
    )
    write_with_report(result, Path(out), report)


def write_with_report(result: NightResult, out: Path, report: bytes) -> None:
    """Write a result's five files of data, and `report` as its report.html."""
    night = result.scored.night
    check_out(out, (path for paths in night.files.values() for path in paths))
    summary = json.dumps(result.summary, indent=2, ensure_ascii=False, allow_nan=False) + "\n"
    files = {
        "report.html": report,
        "annotations.edf": annotations_edf(result.scored.events, night.start),
        "windows.csv": csv_bytes(result.windows),
        "events.csv": csv_bytes(result.events),
        "desaturations.csv": csv_bytes(result.desaturations),
        # Last, as the mark of a whole set. A file name's undecodable byte becomes a JSON escape.
        "summary.json": summary.encode(errors="backslashreplace"),
    }
    write_folder(out, files)


def _is_our_summary(path: Path) -> bool:
    with path.open("rb") as file:
        try:
            summary = json.loads(file.read(SUMMARY_MAX_BYTES))
        except (ValueError, RecursionError):
            return False
    return isinstance(summary, dict) and summary.keys() >= SUMMARY_KEYS
