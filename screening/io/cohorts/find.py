"""Finding nights: a tree of folders, a manifest, or a public cohort as downloaded."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from screening.errors import ScreeningError, unreadable
from screening.io.cohorts.entry import (
    ANSWERS_NAME,
    REVIEW_NAME,
    NightEntry,
    numbers,
    read_labels_table,
)
from screening.io.cohorts.public import PUBLIC_COHORTS
from screening.io.files import data_kind, declared_kind, files_in, may_be_recording, without_outputs
from screening.io.options import ROLES

LAYOUT = "Lay the nights out as PERSON/NIGHT/files, or list them in a manifest CSV."
MAX_DEPTH = 6  # wget puts a PhysioNet set four folders down
LABELS = re.compile(r"(?:(.*)[._-])?(?:events|minutes)\.csv", re.IGNORECASE)
HYPNOGRAM = re.compile(r"hypnogram|stages\.", re.IGNORECASE)
STAGES_ENDING = re.compile(r"(?<=.)[._-](hypnogram|stages)$", re.IGNORECASE)
NOT_A_RECORDING = re.compile(
    r"^(\.|~\$|readme|notes|licen[cs]e|credits|manifest)"
    r"|\.(md|pdf|png|jpe?g|heic|html|json|ya?ml|docx?|ini|db|log|model|dvc|zip|py|ipynb|rml)$",
    re.IGNORECASE,
)
SOUND_SUFFIXES = (".wav", ".flac", ".m4a", ".mp3", ".ogg", ".opus", ".3gp", ".amr", ".aac")
GUESSED_PERSON = ("the layout does not say whose night this is",)
SENSOR_NAMES = {"night", "sound", "belt", "oximeter", "chest", "abdomen", "airflow", *ROLES}


def find_nights(path: Path) -> list[NightEntry]:
    """List the nights under a folder or in a manifest, in order, opening no recording."""
    path = path.absolute()
    try:
        nights = _from_manifest(path) if path.is_file() else list(_from_folder(path, path))
    except OSError as error:
        raise unreadable(error.filename or path, error, "Check the path.") from error
    if not nights:
        raise ScreeningError(path, "holds no nights", LAYOUT)
    name, count = Counter(night.name for night in nights).most_common(1)[0]
    if count > 1:
        raise ScreeningError(path, f"holds {count} nights called {name}", "Rename or remove one.")
    counts = Counter(night.person for night in nights)
    return [_with_guess_noted(night, counts[night.person]) for night in nights]


def layout_notes(entries: Iterable[NightEntry]) -> list[str]:
    """Return what the user must be told about how these nights were found, each note once."""
    return list(dict.fromkeys(note for entry in entries for note in entry.notes))


def _with_guess_noted(entry: NightEntry, nights_of_person: int) -> NightEntry:
    """Replace the mark of a guessed person by a note, where the guess joins several nights."""
    if entry.notes != GUESSED_PERSON:
        return entry
    note = (
        f"{nights_of_person} nights are taken to be of one person, {entry.person}. If they are of "
        f"several people, {LAYOUT[0].lower()}{LAYOUT[1:]}"
    )
    return replace(entry, notes=(note,) if nights_of_person > 1 else ())


def _from_folder(root: Path, folder: Path) -> Iterator[NightEntry]:
    children = sorted(child for child in folder.iterdir() if not child.name.startswith((".", "__")))
    files = [child for child in children if child.is_file()]
    if public := [night for find in PUBLIC_COHORTS for night in find(folder, files)]:
        yield from public
        return
    parts = folder.relative_to(root).parts
    deeper = [child for child in children if child.is_dir() and len(parts) < MAX_DEPTH]
    below = [night for child in deeper for night in _from_folder(root, child)]
    files = [file for file in without_outputs(files) if not NOT_A_RECORDING.search(file.name)]
    if not (files or below):  # a serial monitor's log may be all that a night has
        files = [
            file for file in files_in(folder) if file.suffix == ".log" and may_be_recording(file)
        ]
    if below and any(file.suffix.lower() in SOUND_SUFFIXES for file in files):
        raise ScreeningError(folder, "holds a recording beside its folders of nights", LAYOUT)
    if len(parts) >= 2 and len(below) == 1 and below[0].beside is not None:
        # A night's folder, with one device's files in a folder of their own.
        own = [file for file in files if not LABELS.fullmatch(file.name)]
        yield replace(below[0], beside=(*below[0].beside, *own))
    elif below or (folder / "trends.html").exists():
        yield from below
    elif _holds_many_nights(files, at_root=not parts):
        yield from _one_night_a_name(folder, files)
    elif not all(LABELS.fullmatch(file.name) for file in files):
        # However deep the tree, the top folder is the person: too coarse a split cannot leak.
        person, *night = parts if len(parts) > 1 else (folder.parent.name, folder.name)
        entry = _entry(person, "-".join(night), files)
        notes = () if len(parts) == 2 else GUESSED_PERSON
        known = {file.name for file in files} | {ANSWERS_NAME, REVIEW_NAME}
        beside = tuple(sorted(file for file in files_in(folder) if file.name not in known))
        yield replace(entry, review=_review_in(folder), notes=notes, beside=beside)


def _review_in(folder: Path) -> Path | None:
    return folder / REVIEW_NAME if (folder / REVIEW_NAME).is_file() else None


def _stem(file: Path) -> str:
    labels = LABELS.fullmatch(file.name)
    return (labels[1] or "") if labels else STAGES_ENDING.sub("", file.stem)


def _holds_many_nights(files: list[Path], *, at_root: bool) -> bool:
    """Tell whether the files are nights side by side, as in a01.csv, a01.minutes.csv, a02.csv..."""
    labelled = {_stem(file) for file in files if LABELS.fullmatch(file.name)}
    if labelled or not at_root:
        return len(labelled) > 1
    stems = {file.stem.lower() for file in files}
    sounds = {file.stem.lower() for file in files if file.suffix.lower() in SOUND_SUFFIXES}
    if stems & SENSOR_NAMES or len(stems) < 2 or (len(sounds) == 1 and len(stems) == 2):
        return False
    if sounds and sounds != stems and len(stems) == len(files):
        cause = "mixes sound and other files, and their names do not say which share a night"
        raise ScreeningError(files[0].parent, cause, LAYOUT)
    return True


def _one_night_a_name(folder: Path, files: list[Path]) -> Iterator[NightEntry]:
    """Yield a night for each file name: each of its own person if labelled, else all of one."""
    labelled = any(LABELS.fullmatch(file.name) for file in files)
    others = sorted(set(files_in(folder)) - set(files))
    for stem in sorted({_stem(file) for file in files if not LABELS.fullmatch(file.name)}):
        own = [file for file in files if _stem(file) == stem]
        entry = _entry(stem if labelled else folder.name, stem, own)
        beside = tuple(file for file in others if file.stem == stem)
        yield replace(entry, notes=GUESSED_PERSON, beside=beside)


def _entry(person: str, night: str, files: list[Path]) -> NightEntry:
    labels = [file for file in files if LABELS.fullmatch(file.name)]
    hypnograms = [file for file in files if HYPNOGRAM.search(file.name)]
    if len(hypnograms) > 1:  # they stay among the files, and reading the night asks which counts
        hypnograms = []
    return NightEntry(
        person,
        night,
        tuple(file for file in files if file not in labels + hypnograms),
        labels=labels[0] if labels else None,  # events sort before minutes, and say more
        hypnogram=hypnograms[0] if hypnograms else None,
        data=declared_kind(files[0].parent),
    )


def _from_manifest(path: Path) -> list[NightEntry]:
    """Read a manifest: one row a night, or several rows for a night in several files."""
    table = read_labels_table(path)
    file_columns = [name for name in ("file", "files", "path", *ROLES) if name in table]
    if "person" not in table or not file_columns:
        remedy = "A manifest has the columns person, night and any of file, " + ", ".join(ROLES)
        raise ScreeningError(path, "is not a manifest of nights", f"{remedy}. Or give a folder.")
    nights: dict[tuple[str, str], NightEntry] = {}
    for number, written in enumerate(table.to_dict("records"), start=1):
        row = {name: str(cell).strip() for name, cell in written.items()}
        if not row["person"]:
            raise ScreeningError(path, f"row {number} names no person", "Fill it in.")
        key = row["person"], row.get("night") or f"night-{number}"
        nights[key] = _with_row(nights.get(key, NightEntry(*key, ())), row, path)
    return list(nights.values())


def _with_row(entry: NightEntry, row: dict[str, str], manifest: Path) -> NightEntry:
    def paths(*columns: str) -> tuple[Path, ...]:
        cells = [cell.strip() for name in columns for cell in row.get(name, "").split(";")]
        return tuple(manifest.parent / cell for cell in cells if cell)

    roles = {role: entry.roles.get(role, ()) + paths(role) for role in ROLES}
    files = entry.files + paths("file", "files", "path", *ROLES)
    if not files:
        raise ScreeningError(manifest, f"names no file for {entry.name}", "Fill it in.")
    data = declared_kind(files[0].parent) if entry.data == "recorded" else entry.data
    return replace(
        entry,
        files=tuple(dict.fromkeys(files)),
        roles={role: named for role, named in roles.items() if named},
        labels=next(iter(paths("labels", "events", "minutes")), entry.labels),
        hypnogram=next(iter(paths("hypnogram")), entry.hypnogram),
        review=next(iter(paths("review")), entry.review),
        ahi=float(numbers(manifest, row["ahi"])[0]) if row.get("ahi") else entry.ahi,
        data=data_kind(manifest, row["data"]) if row.get("data") else data,
    )
