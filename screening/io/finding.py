"""Which files a folder offers for one night."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from screening.errors import unreadable
from screening.io.edf.physionet import files_of_record, header_for
from screening.io.provenance import NOTE_NAME, without_outputs
from screening.io.recording import reading
from screening.messages import Message

MAX_CARD_DEPTH = 3  # of folders searched below the one given, as in CARD/DATALOG/20250304
# What Windows and macOS leave in folders and on cards, apart from names that begin with a dot.
SYSTEM_NAMES = ("desktop.ini", "thumbs.db", "icon\r", "__macosx", "system volume information")
SYSTEM_PREFIXES = (".", "~$", "$")  # hidden, Office's lock on an open file, the recycle bin
CHECKSUM_SUFFIX = ".crc"  # ResMed writes one beside each EDF file


def files_in(folder: Path) -> list[Path]:
    """Return a folder's own files, without those of the system and of `screening score`."""
    try:
        paths = without_outputs([path for path in folder.iterdir() if path.is_file()])
    except OSError as error:
        raise unreadable(folder, error, Message("Check its permissions.")) from error
    return [path for path in paths if path.name != NOTE_NAME and not _is_systems(path.name)]


def folders_below(folder: Path) -> Iterator[Path]:
    """Yield the folders within it that have files to offer, in order of name."""
    for name, below, files in os.walk(folder):
        here = Path(name)
        deepest = len(here.relative_to(folder).parts) >= MAX_CARD_DEPTH
        below[:] = [] if deepest else sorted(one for one in below if not _is_systems(one))
        if here != folder and files and files_in(here):
            yield here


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
