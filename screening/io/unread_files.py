"""Which of the files in a night's folder that were not read could hold breathing or SpO2."""

import mimetypes
import re
import shlex
import zipfile
from pathlib import Path

from screening.io.channels.labels import words_of
from screening.io.edf.physionet import HEADER_SUFFIX
from screening.io.recording import EmptyRecordingError, NoSignalError, Unread, reading
from screening.io.tables.sheet import HEAD_BYTES
from screening.io.tables.text import find_encoding, holds_readings
from screening.messages import Message

LEAST_RECORDING_BYTES = 900  # half an hour of SpO2 at a reading every 2 s
# Pictures, documents and programs, by their first bytes and by their endings.
DOCUMENT_MARKS = (b"\x89PNG", b"\xff\xd8\xff", b"GIF8", b"%PDF", b"{\\rtf", b"II*\0", b"MM\0*")
DOCUMENT_SUFFIXES = re.compile(
    r"\.(pdf|docx?|od[tp]|pptx?|pages|md|html?|heic|webp|py|pyc|ipynb|model|exe|dll|lnk|rml)"
)
# Other sensors, labels, and the journal that a ResMed machine keeps of its card.
OTHER_SENSOR_NAME = re.compile(r"^journal$|\be[cekmo]g\b|position|hypno|stage|annot|\bevents?\b")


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


def unread_folder(name: str) -> Unread:
    """Return the warning for a folder of recordings within a night's own."""
    message = Message(
        "The folder {folder} holds recordings that were not read. If they are of this night, give "
        "that folder too. If they are not, give --ignore {name}.",
        folder=name,
        name=shlex.quote(name),
    )
    return Unread(name, message)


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
