"""Score many nights into one folder, with a table and a page of trends."""

import hashlib
import re
import unicodedata
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from screening.cohort.cache import CACHE_NAME
from screening.cohort.parallel import Failure, map_nights
from screening.cohort.scoring import Choices, Scored, score_into
from screening.cohort.table import PEOPLE_NAME, TABLE_NAME, check_tables, write_tables
from screening.io.cohorts.entry import NightEntry
from screening.io.cohorts.find import find_nights, layout_notes
from screening.io.cohorts.stored import read_about
from screening.models.file import load_model
from screening.report.trends import TRENDS_NAME, TrendRow, check_trends, copies_of, write_trends
from screening.values import Progress, no_progress

MAX_NAME_CHARACTERS = 60  # of up to 4 bytes each, where file systems allow 255
WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)


def score_cohort(
    nights: Path,
    out: Path,
    choices: Choices,
    *,
    cache_dir: Path | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress = no_progress,
    warn: Callable[[str], None] = print,
) -> dict[str, Scored | Failure]:
    """Score every night, and return the results by name. One that fails does not stop the rest."""
    out = out.absolute()
    entries = find_nights(nights)
    check_tables(out, [nights, *(file for entry in entries for file in entry.paths)])
    check_trends(out)
    for path in choices.models:
        load_model(path)  # a bad model is one error now, not one for each night
    for note in layout_notes(entries):
        warn(note)
    folders = night_folders(entries)
    results = map_nights(
        partial(score_into, choices=choices, cache_dir=(cache_dir or out / CACHE_NAME).absolute()),
        [(entry, out / folder) for entry, folder in zip(entries, folders, strict=True)],
        jobs=jobs,
        scheduler=scheduler,
        progress=progress,
    )
    rows = list(map(_row, entries, folders, results))
    for at, original in copies_of(rows).items():
        warn(f"{entries[at].name} is the same night as {original}, which counts for both.")
    write_tables(rows, out)
    write_trends(rows, out, language=choices.language)
    return {entry.name: result for entry, result in zip(entries, results, strict=True)}


def night_folders(entries: Sequence[NightEntry]) -> list[Path]:
    """Return PERSON/NIGHT for each night. A name that no folder can bear gets a unique stand-in."""
    folders, taken = [], set()
    for entry in entries:
        folder = Path(_safe(entry.person), _safe(entry.night))
        # Some file systems do not tell capitals, or two ways to write an accent, apart.
        if (folded := unicodedata.normalize("NFC", str(folder)).casefold()) in taken:
            folder = folder.with_name(f"{folder.name}-{_mark(entry.name)}")
        taken.add(folded)
        folders.append(folder)
    return folders


def _safe(name: str) -> str:
    plain = re.sub(r'[\x00-\x1f<>:"/\\|?*]', "_", name)[:MAX_NAME_CHARACTERS].strip(". ")
    reserved = plain.casefold() in ("", TABLE_NAME, PEOPLE_NAME, TRENDS_NAME)
    if WINDOWS_DEVICE.match(plain):
        return f"_{plain}-{_mark(name)}"
    return name if plain == name and not reserved else f"{plain or '_'}-{_mark(name)}"


def _mark(name: str) -> str:
    return hashlib.sha256(name.encode(errors="backslashreplace")).hexdigest()[:6]


def _row(entry: NightEntry, folder: Path, result: Scored | Failure) -> TrendRow:
    if isinstance(result, Failure):
        return TrendRow(entry.person, entry.night, error=result.cause)
    report, study_id = folder / "report.html", read_about(entry.files[0].parent).study_id
    return TrendRow(entry.person, entry.night, result.summary, report, study_id=study_id)
