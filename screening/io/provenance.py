"""Where a folder's files come from: recorded, assembled, simulated, or written by `score`."""

import json
from pathlib import Path
from typing import cast, get_args

from screening.errors import ScreeningError
from screening.io.atomic import begins_with
from screening.messages import Message
from screening.values import DataKind

NOTE_NAME = "night.json"
MATCHES_HEADER = b"person,night,outcome,"  # how the events.csv of `evaluate` begins
OUTPUTS = {
    "summary.json",
    "report.html",
    "annotations.edf",
    "events.csv",
    "windows.csv",
    "desaturations.csv",
}


def declared_kind(folder: Path) -> DataKind:
    """Return the kind of data that a folder's night.json declares; by default, recorded."""
    note = folder / NOTE_NAME
    try:
        declared = json.loads(note.read_bytes())["data"]
    except (OSError, ValueError, LookupError, TypeError):
        return "recorded"
    # Another program's night.json may use the key for its readings.
    return data_kind(note, declared) if isinstance(declared, str) else "recorded"


def data_kind(source: Path, declared: object) -> DataKind:
    """Return the declared kind of data, and refuse one that is not known."""
    if declared not in get_args(DataKind):
        cause = Message("calls its data {declared!r}", declared=declared)
        raise ScreeningError(source, cause, Message("Write recorded, assembled or simulated."))
    return cast(DataKind, declared)


def without_outputs(files: list[Path]) -> list[Path]:
    """Drop what `score` or `evaluate` wrote from a folder's files: its events are not the truth."""
    names, ours = {file.name for file in files}, set()
    if {"summary.json", "windows.csv"} <= names:
        ours |= OUTPUTS
    if {"evaluation.json", "nights.csv"} <= names:
        ours |= {"evaluation.json", "nights.csv", "evaluation.html"}
        # Earlier releases wrote no events.csv, and a user may have put labels in its place.
        ours |= {"events.csv"} if any(map(_lists_matches, files)) else set()
    return [file for file in files if file.name not in ours]


def _lists_matches(file: Path) -> bool:
    return file.name == "events.csv" and begins_with(MATCHES_HEADER)(file)
