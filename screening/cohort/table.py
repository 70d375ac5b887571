"""A cohort's summary table: one row a night."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from screening.io.atomic import begins_with, refuse_overwrite, write_csv
from screening.report.trends import TrendRow
from screening.values import EVENT_TYPES

TABLE_NAME = "summary.csv"
# Each column, and the way to its value in summary.json.
FIGURES: dict[str, tuple[str | int, ...]] = {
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


def check_table(out: Path, inputs: Iterable[Path]) -> None:
    """Raise if the table would replace an input or a file that is not ours."""
    header = b"person,night,status,start,recording_s,"
    refuse_overwrite(out / TABLE_NAME, inputs, begins_with(header))


def write_table(rows: Sequence[TrendRow], out: Path) -> None:
    table = pd.DataFrame(map(_cells, rows)).convert_dtypes()  # counts stay whole beside blanks
    write_csv(table.round(3), out / TABLE_NAME)


def _cells(row: TrendRow) -> dict[str, Any]:
    summary = row.summary or {}
    status = "unscorable" if summary.get("events_per_hour") is None else "scored"
    return {
        "person": row.person,
        "night": row.night,
        "status": "failed" if row.error else status,
        **{column: _follow(summary, way) for column, way in FIGURES.items()},
        "sensors": " ".join(summary.get("sensors", ())),
        "report": row.report and row.report.as_posix(),
        "warnings": " ".join(summary.get("warnings", ())),
        "error": row.error,
    }


def _follow(value: Any, way: tuple[str | int, ...]) -> Any:
    for step in way:
        value = value[step] if value else None
    return value
