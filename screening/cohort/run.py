"""Score many nights into one folder, with their tables and a page of trends."""

import hashlib
import json
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from screening.clinical import CUTOFFS
from screening.cohort.cache import (
    CACHE_NAME,
    cache_key,
    cached_frames,
    file_digest,
    package_digest,
    plain,
)
from screening.cohort.parallel import Failure, map_nights
from screening.io.atomic import begins_with, refuse_overwrite, write_csv, write_file
from screening.io.cohorts.entry import NightEntry, read_about
from screening.io.cohorts.find import find_nights, layout_notes
from screening.io.options import ReadOptions
from screening.models.file import load_model
from screening.report.outputs import check_out, write_with_report
from screening.report.page import night_page
from screening.report.render import plotly_js
from screening.report.trends import TRENDS_NAME, TrendRow, check_trends, copies_of, write_trends
from screening.scoring.night import score_files
from screening.scoring.options import Options, parse_period
from screening.scoring.pooled import Pooled, pool_nights, screen_of
from screening.values import EVENT_TYPES, Progress, no_progress

MAX_NAME_CHARACTERS = 60  # of up to 4 bytes each, where file systems allow 255
WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)

Summary = Mapping[str, Any]

TABLE_NAME, PEOPLE_NAME = "summary.csv", "people.csv"
PLOTLY_NAME = "plotly.js"  # one copy for all reports, since it would be 95% of each
# Each column, and the keys that lead to its value in summary.json.
COLUMNS: dict[str, tuple[str | int, ...]] = {
    "start": ("start",),
    "recording_s": ("recording_s",),
    "scored_s": ("scored_s",),
    "events_per_hour": ("events_per_hour",),
    "events_per_hour_low": ("events_per_hour_interval", 0),
    "events_per_hour_high": ("events_per_hour_interval", 1),
    "severity": ("severity",),
    "odi3": ("odi3",),
    "odi4": ("odi4",),
    "spo2_mean": ("spo2", "mean"),
    "spo2_min": ("spo2", "min"),
    "t90_s": ("spo2", "t90_s"),
    "hypoxic_burden": ("hypoxic_burden",),
    "snoring_s": ("snoring_s",),
    "central_share": ("central_share",),
    **{f"count_{kind}": ("counts", kind) for kind in EVENT_TYPES},
}
# These come last, so that the columns of the first release keep their positions.
LATER_COLUMNS: dict[str, tuple[str | int, ...]] = {
    **{name: (name,) for name in ("sleep_s", "ahi", "ahi_rem", "ahi_nrem")},
    "ahi_low": ("ahi_interval", 0),
    "ahi_high": ("ahi_interval", 1),
    "screen": ("screen",),
    **{f"chance_at_least_{cutoff}": ("chance_at_least", str(cutoff)) for cutoff in CUTOFFS},
    **{name: (name,) for name in ("odi3_clinical", "odi4_clinical")},
    "t88_s": ("spo2", "t88_s"),
    **{f"index_{kind}": ("index_by_type", kind) for kind in ("obstructive", "central", "hypopnea")},
}


@dataclass(frozen=True)
class Choices:
    """All that decides a night's outputs besides its files. Paths are absolute, for workers."""

    models: tuple[Path, ...] = ()
    inputs: ReadOptions = field(default_factory=ReadOptions)
    options: Options = field(default_factory=Options)
    language: str = "en"


@dataclass(frozen=True)
class Scored:
    person: str
    summary: dict[str, Any]
    reused: bool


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
    _check_shared(out, [nights, *(file for entry in entries for file in entry.paths)])
    check_trends(out)
    for path in choices.models:
        load_model(path)  # a bad model is one error now, not one for each night
    for note in layout_notes(entries):
        warn(note)
    write_file(out / PLOTLY_NAME, plotly_js())
    folders = night_folders(entries)
    results = map_nights(
        partial(_score_into, choices=choices, cache_dir=(cache_dir or out / CACHE_NAME).absolute()),
        [(entry, out / folder) for entry, folder in zip(entries, folders, strict=True)],
        jobs=jobs,
        scheduler=scheduler,
        progress=progress,
    )
    rows = list(map(_row, entries, folders, results))
    for at, original in copies_of(rows).items():
        warn(f"{entries[at].name} is the same night as {original}, which counts for both.")
    _write_tables(rows, out)
    write_trends(rows, out, language=choices.language)
    return {entry.name: result for entry, result in zip(entries, results, strict=True)}


def _score_into(item: tuple[NightEntry, Path], choices: Choices, cache_dir: Path) -> Scored:
    """Write the night's outputs to its folder, unless they are already there."""
    entry, folder = item
    key = cache_key(_by_content([entry, entry.paths, choices], cache_dir), package_digest())

    def receipt() -> Path:
        """Return a path that exists if these inputs made exactly what the folder holds now."""
        return cache_dir / "scored" / cache_key(key, _by_content(folder, cache_dir))

    if not (reused := receipt().exists()):
        check_out(folder, [*entry.paths, *choices.models])
        about = read_about(entry.files[0].parent)
        fell_asleep, woke = parse_period(about.fell_asleep or None, about.woke or None)
        align = choices.options.align and not entry.synchronized
        result = score_files(
            entry,
            choices.inputs,
            models=choices.models,
            options=replace(choices.options, align=align, fell_asleep=fell_asleep, woke=woke),
            frames_of=partial(cached_frames, cache_dir=cache_dir),
        )
        report = night_page(
            result.scored,
            language=choices.language,
            listen=False,
            sleeper=entry.person,
            study_id=about.study_id,
            plotly_path=f"../../{PLOTLY_NAME}",
        )
        write_with_report(result, folder, report)
        write_file(receipt(), "")
    return Scored(entry.person, json.loads((folder / "summary.json").read_bytes()), reused)


def _by_content(value: object, cache_dir: Path) -> object:
    """Replace each path in a value by its content and its last name, which the outputs quote."""
    if isinstance(value, NightEntry):
        value = replace(value, notes=())  # they change when a night is added, and reach no output
    if is_dataclass(value):
        value = plain(value)
    if isinstance(value, dict):
        return {name: _by_content(item, cache_dir) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_by_content(item, cache_dir) for item in value]
    if not isinstance(value, Path):
        return value
    if value.is_dir():
        files = [file for file in value.iterdir() if file.is_file() and file.name[0] != "."]
        return _by_content(sorted(files), cache_dir)
    return [value.name, file_digest(value, cache_dir) if value.is_file() else None]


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
    reserved = plain.casefold() in ("", TABLE_NAME, PEOPLE_NAME, PLOTLY_NAME, TRENDS_NAME)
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


# The tables: one row a night, and one row a person


def _check_shared(out: Path, inputs: Sequence[Path]) -> None:
    """Raise if a shared file would replace an input or a file that is not ours."""
    refuse_overwrite(out / TABLE_NAME, inputs, begins_with(b"person,night,status,start,"))
    refuse_overwrite(out / PEOPLE_NAME, inputs, begins_with(b"person,nights,scored_s,"))
    refuse_overwrite(out / PLOTLY_NAME, inputs, begins_with(b"/**\n* plotly.js v"))


def _write_tables(rows: Sequence[TrendRow], out: Path) -> None:
    """Write a row for each night, and a row for each person over all their nights."""
    people = [
        {"person": person, **_person_cells(summaries)}
        for person, summaries in _by_person((row.person, row.summary) for row in rows).items()
    ]
    copies = copies_of(rows)
    nights = [_cells(row) | {"copy_of": copies.get(at)} for at, row in enumerate(rows)]
    for name, records in (TABLE_NAME, nights), (PEOPLE_NAME, people):
        table = pd.DataFrame(records).convert_dtypes()  # counts stay whole beside blanks
        write_csv(table.round(3), out / name)


def pool_people(nights: Iterable[tuple[str, Summary | None]]) -> dict[str, Pooled | None]:
    """Pool each person's summaries. A failed night has none."""
    return {person: pool_nights(summaries) for person, summaries in _by_person(nights).items()}


def _by_person(nights: Iterable[tuple[str, Summary | None]]) -> dict[str, list[Summary]]:
    by_person: dict[str, list[Summary]] = {}
    for person, summary in nights:
        by_person.setdefault(person, []).extend([summary] if summary else [])
    return by_person


def _person_cells(summaries: Sequence[Summary]) -> dict[str, Any]:
    pooled = pool_nights(summaries)
    empty = dict.fromkeys(field.name for field in fields(Pooled)) | {"nights": 0}
    return (pooled.to_json() if pooled else empty) | {"screen": screen_of(summaries)}


def summary_cells(summary: Summary) -> dict[str, Any]:
    """Flatten a night's summary.json into the cells of one row."""
    return {
        "status": "unscorable" if summary.get("events_per_hour") is None else "scored",
        **{column: _follow(summary, keys) for column, keys in COLUMNS.items()},
        "sensors": " ".join(summary.get("sensors", ())),
        "warnings": " ".join(summary.get("warnings", ())),
        **{column: _follow(summary, keys) for column, keys in LATER_COLUMNS.items()},
    }


def _cells(row: TrendRow) -> dict[str, Any]:
    cells = summary_cells(row.summary or {}) | ({"status": "failed"} if row.error else {})
    later = {name: cells.pop(name) for name in LATER_COLUMNS}
    ending = {"report": row.report and row.report.as_posix(), "warnings": cells.pop("warnings")}
    return {
        "person": row.person,
        "night": row.night,
        **cells,
        **ending,
        "error": row.error,
        **later,
    }


def _follow(value: Any, keys: tuple[str | int, ...]) -> Any:
    for key in keys:
        value = None if not value else value[key] if isinstance(key, int) else value.get(key)
    return value
