"""A cohort's tables: one row a night, and one row a person."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import pandas as pd

from screening.clinical import CUTOFFS
from screening.io.atomic import begins_with, refuse_overwrite, write_csv
from screening.report.trends import TrendRow, copies_of
from screening.scoring.pooled import Pooled, pool_nights, screen_of
from screening.values import EVENT_TYPES

Summary = Mapping[str, Any]

TABLE_NAME, PEOPLE_NAME = "summary.csv", "people.csv"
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


def check_tables(out: Path, inputs: Sequence[Path]) -> None:
    """Raise if a table would replace an input or a file that is not ours."""
    refuse_overwrite(out / TABLE_NAME, inputs, begins_with(b"person,night,status,start,"))
    refuse_overwrite(out / PEOPLE_NAME, inputs, begins_with(b"person,nights,scored_s,"))


def write_tables(rows: Sequence[TrendRow], out: Path) -> None:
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
