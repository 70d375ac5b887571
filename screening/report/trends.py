"""The page of trends over a cohort's nights."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any
from urllib.parse import quote

from screening.io.atomic import refuse_overwrite, write_file
from screening.report import basis, scale, verdict, words
from screening.report.render import is_our_page, render
from screening.scoring.index import WEAK_UNDER_S

TRENDS_NAME = "trends.html"


@dataclass(frozen=True)
class TrendRow:
    """One night: its summary and report, or why it has neither."""

    person: str
    night: str
    summary: Mapping[str, Any] | None = None
    report: Path | None = None  # relative to the cohort's folder
    error: str = ""


def check_trends(out: Path) -> None:
    """Raise if the page would replace a file that is not ours."""
    refuse_overwrite(out / TRENDS_NAME, (), is_our_page)


def write_trends(rows: Sequence[TrendRow], out: Path, *, language: str = "en") -> None:
    """Write trends.html in the cohort's folder `out`."""
    check_trends(out)
    nights = [_night(row) for row in _in_order(rows)]
    summaries = [row.summary for row in rows if row.summary]
    page = render(
        "trends.html",
        language,
        words=words,
        scale=scale,
        nights=nights,
        people=list(dict.fromkeys(night["person"] for night in nights)),
        grades=Counter(night["severity"] for night in nights if not night["error"]),
        models=list(dict.fromkeys(entry for one in summaries for entry in basis.models(one))),
        caveats=list(dict.fromkeys(c for one in summaries for c in verdict.model_doubts(one))),
    )
    write_file(out / TRENDS_NAME, page)


def _in_order(rows: Sequence[TrendRow]) -> list[TrendRow]:
    """By person, then by clock; nights without a clock follow in the order given."""

    def key(row: TrendRow) -> tuple[str, bool, str]:
        start = (row.summary or {}).get("start")
        return row.person, start is None, start or ""

    return sorted(rows, key=key)


def _night(row: TrendRow) -> dict[str, Any]:
    summary = row.summary or {}
    spo2, start = summary.get("spo2") or {}, summary.get("start")
    return {
        "person": row.person,
        "night": row.night,
        "start": words.date_and_time(datetime.fromisoformat(start)) if start else words.UNKNOWN,
        # Quoted, so that no folder name can read as a scheme, a query or a fragment.
        "link": quote(row.report.as_posix(), errors="surrogateescape") if row.report else None,
        "error": row.error,
        "index": summary.get("events_per_hour"),
        "interval": verdict.interval(summary),
        "severity": summary.get("severity"),
        "scored_s": summary.get("scored_s"),
        "weak": summary.get("severity") is not None and summary["scored_s"] < WEAK_UNDER_S,
        "odi3": summary.get("odi3"),
        "lowest": spo2.get("min"),
        "t90_s": spo2.get("t90_s"),
        "sensors": words.sensor_names(summary.get("sensors", {})),
    }
