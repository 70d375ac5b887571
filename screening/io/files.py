"""Step 1 of reading a night: list its files, and say which of those left unread could matter."""

import filecmp
import json
import mimetypes
import os
import re
import shlex
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import cast, get_args

from screening.errors import ScreeningError, unreadable
from screening.io.atomic import begins_with
from screening.io.channels import words_of
from screening.io.edf.physionet import HEADER_SUFFIX, files_of_record, header_for
from screening.io.formats import read_recording
from screening.io.options import ROLES, ReadOptions
from screening.io.recording import (
    MAX_FILES,
    EmptyRecordingError,
    NoSignalError,
    Notes,
    Unread,
    reading,
)
from screening.io.tables.sheet import HEAD_BYTES
from screening.io.tables.text import find_encoding, holds_readings
from screening.io.timing.starts import start_in_name
from screening.messages import Message
from screening.values import DataKind

MAX_CARD_DEPTH = 3  # of folders searched below the one given, as in CARD/DATALOG/20250304
# What Windows and macOS leave in folders and on cards, apart from names that begin with a dot.
SYSTEM_NAMES = ("desktop.ini", "thumbs.db", "icon\r", "__macosx", "system volume information")
SYSTEM_PREFIXES = (".", "~$", "$")  # hidden, Office's lock on an open file, the recycle bin
CHECKSUM_SUFFIX = ".crc"  # ResMed writes one beside each EDF file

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

LEAST_RECORDING_BYTES = 900  # half an hour of SpO2 at a reading every 2 s
# Pictures, documents and programs, by their first bytes and by their endings.
DOCUMENT_MARKS = (b"\x89PNG", b"\xff\xd8\xff", b"GIF8", b"%PDF", b"{\\rtf", b"II*\0", b"MM\0*")
DOCUMENT_SUFFIXES = re.compile(
    r"\.(pdf|docx?|od[tp]|pptx?|pages|md|html?|heic|webp|py|pyc|ipynb|model|exe|dll|lnk|rml)"
)
# Other sensors, labels, and the journal that a ResMed machine keeps of its card.
OTHER_SENSOR_NAME = re.compile(r"^journal$|\be[cekmo]g\b|position|hypno|stage|annot|\bevents?\b")

LISTED_FOLDERS = 5  # folders named in one message


@dataclass(frozen=True)
class NightFile:
    """One file that the night offers, however many paths lead to it."""

    path: Path
    copies: set[Path]  # every path that leads to it or to a copy of it
    named: bool  # the user named it without a flag, so it must be of use
    roles: list[str]  # the flags after which it was given: audio, spo2, effort or flow


@dataclass(frozen=True)
class FileList:
    """The files of a night, in the order of reading, and where they came from."""

    files: list[NightFile]
    folders: list[Path]  # that the user gave
    places: list[Path]  # the folders and files in which recordings were sought, for an error


def list_files(
    given: Sequence[Path], found: Sequence[Path], options: ReadOptions, notes: Notes
) -> FileList:
    """List each file once: those `given` or in a given folder, after a flag, or `found`."""
    by_role = {role: main_files(getattr(options, role)) for role in ROLES}
    folders = [Path(path) for path in given if Path(path).is_dir()]
    named = main_files(path for path in given if Path(path) not in folders)
    in_folders = main_files([*found, *(path for folder in folders for path in files_in(folder))])
    in_folders = {path for path in in_folders if path.name not in options.ignore}
    distinct = _distinct(named.union(in_folders, *by_role.values()), notes)
    files = [
        NightFile(path, copies, bool(copies & named), [r for r in ROLES if copies & by_role[r]])
        for path, copies in distinct.items()
    ]
    return FileList(files, folders, [*folders, *sorted(named), *{path.parent for path in found}])


def files_in(folder: Path) -> list[Path]:
    """Return a folder's own files, without those of the system and of `screening score`."""
    try:
        paths = without_outputs([path for path in folder.iterdir() if path.is_file()])
    except OSError as error:
        raise unreadable(folder, error, Message("Check its permissions.")) from error
    return [path for path in paths if path.name != NOTE_NAME and not _is_systems(path.name)]


def main_files(paths: Iterable[Path]) -> set[Path]:
    """Return the paths without those that only accompany another.

    A WFDB record's header stands for all its files, and an EDF file for its checksum.
    """
    found, parts = set(), set[Path]()
    for path in map(Path, paths):
        with reading(path):
            found.add(header := header_for(path))
            parts.update(set(files_of_record(header) or ()) - {header})
        if path.suffix.lower() == ".edf":
            parts.add(path.with_suffix(CHECKSUM_SUFFIX))
    return found - parts


def _is_systems(name: str) -> bool:
    return name.startswith(SYSTEM_PREFIXES) or name.lower() in SYSTEM_NAMES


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


def _distinct(paths: set[Path], notes: Notes) -> dict[Path, set[Path]]:
    """Return each file once, with every path that leads to it or to a copy of it."""
    if len(paths) > MAX_FILES:
        cause = Message("is one of more than {limit} files, the limit for a night", limit=MAX_FILES)
        raise ScreeningError(
            min(paths), cause, Message("Use `screening cohort` for several nights.")
        )
    distinct: dict[Path, set[Path]] = {}
    for path in sorted(paths, key=lambda p: (not start_in_name(p), len(p.name), p.name, p)):
        with reading(path):
            same = next((other for other in distinct if _is_copy(path, other)), path)
        distinct.setdefault(same, set()).add(path)
        if same.name != path.name:
            notes.assumptions.append(
                Message("{file} is a copy of {other}.", file=path.name, other=same.name)
            )
    return distinct


def _is_copy(path: Path, other: Path) -> bool:
    # Two silent parts of a night are equal byte for byte, and only their names set them apart.
    same_start = start_in_name(path) in (None, start_in_name(other))
    return path.samefile(other) or (same_start and filecmp.cmp(path, other, shallow=False))


# Folders within the one given


def night_below(folder: Path, given: Sequence[Path], options: ReadOptions) -> Path | None:
    """Return the one folder further down that holds recordings, or None. Refuse several."""
    below = (one for one in _folders_below(folder, given) if _holds_recordings(one, options))
    found = list(islice(below, LISTED_FOLDERS + 1))
    if len(found) > 1:
        names = ", ".join(str(one.relative_to(folder)) for one in found[:LISTED_FOLDERS])
        names += ", ..." * (len(found) > LISTED_FOLDERS)
        cause = Message("has recordings in several folders ({names})", names=names)
        remedy = Message(
            "Give the folders of one night, or use `screening cohort` for several nights."
        )
        raise ScreeningError(folder, cause, remedy)
    return found[0] if found else None


def unread_folders(
    folder: Path, given: Sequence[Path], options: ReadOptions, notes: Notes
) -> list[Unread]:
    """Note that the folders within a night's were not read; return those that hold recordings."""
    below = list(islice(_folders_below(folder, given), LISTED_FOLDERS))
    if below:
        names = ", ".join(str(one.relative_to(folder)) for one in below)
        note = Message("Folders within it were not read: {folders}.", folders=names)
        notes.assumptions.append(note)
    return [
        _unread_folder(name)
        for one in below
        if (name := one.relative_to(folder).parts[0]) not in options.ignore
        and _holds_recordings(one, options, or_doubtful=True)
    ]


def _folders_below(folder: Path, given: Sequence[Path]) -> Iterator[Path]:
    """Yield the folders within it that have files to offer and were not `given`, by name."""
    for name, below, files in os.walk(folder):
        here = Path(name)
        deepest = len(here.relative_to(folder).parts) >= MAX_CARD_DEPTH
        below[:] = [] if deepest else sorted(one for one in below if not _is_systems(one))
        if here != folder and files and files_in(here) and here not in given:
            yield here


def _holds_recordings(folder: Path, options: ReadOptions, *, or_doubtful: bool = False) -> bool:
    """Tell whether any file is a recording; `or_doubtful` counts one that merely could be."""
    for path in sorted(main_files(files_in(folder)))[:MAX_FILES]:
        try:
            read_recording(path, options)
        except NoSignalError as error:
            if not (or_doubtful and unread_file(path, error)):
                continue
        except ScreeningError:
            pass  # a recording all the same, whose error is told when it is read
        return True
    return False


def _unread_folder(name: str) -> Unread:
    """Return the warning for a folder of recordings within a night's own."""
    message = Message(
        "The folder {folder} holds recordings that were not read. If they are of this night, give "
        "that folder too. If they are not, give --ignore {name}.",
        folder=name,
        name=shlex.quote(name),
    )
    return Unread(name, message)


# Files that gave no signal, and could hold one all the same


def unread_file(path: Path, error: NoSignalError) -> tuple[Unread, ...]:
    """Return what could be breathing or SpO2 in a file that gave no signal, and why."""
    if error.unread is not None:
        return error.unread
    with reading(path):
        if isinstance(error, EmptyRecordingError) or not may_be_recording(path):
            return ()
    message = Message(
        "{file} could hold breathing or SpO2, but could not be read. If it does, export it as CSV "
        "or EDF, or give it after --spo2, --flow or --effort to see why. If it does not, give "
        "--ignore {name}.",
        file=path.name,
        name=shlex.quote(path.name),
    )
    return (Unread(path.name, message),)


def may_be_recording(path: Path) -> bool:
    """Tell by its name and first bytes whether a file of unknown format could hold readings."""
    with path.open("rb") as file:
        head = file.read(HEAD_BYTES)
    is_document = (
        head.startswith(DOCUMENT_MARKS)
        or DOCUMENT_SUFFIXES.fullmatch(path.suffix.lower())
        or (mimetypes.guess_type(path.name)[0] or "").startswith(("image/", "video/", "font/"))
    )
    is_annotation = path.with_suffix(HEADER_SUFFIX).is_file()  # of a WFDB record, such as a01.apn
    if is_document or is_annotation or OTHER_SENSOR_NAME.search(words_of(path.stem)):
        return False
    if encoding := find_encoding(head):
        return holds_readings(head, encoding)
    return len(head) >= LEAST_RECORDING_BYTES and not _is_unpacked(path)


def _is_unpacked(path: Path) -> bool:
    """Tell whether the file is an archive whose every member lies beside it."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = [Path(one.filename).name for one in archive.infolist() if not one.is_dir()]
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        names = [path.stem] if path.suffix.lower() == ".gz" else []
    beside = {file.name for file in path.parent.iterdir()}
    return bool(names) and all(name in beside or name.startswith(".") for name in names)


# Whether a folder's data is recorded, assembled or simulated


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
