"""The page of trends over a cohort's nights."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import groupby
from pathlib import Path
from typing import Any
from urllib.parse import quote

from screening.clinical import WEAK_UNDER_S
from screening.io.atomic import refuse_overwrite, write_file
from screening.report import answer, basis, scale, verdict, words
from screening.report.render import is_our_page, render
from screening.scoring.metrics import read_metrics
from screening.scoring.pooled import Pooled, pool_nights, screen_of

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
    write_file(out / TRENDS_NAME, trends_page(rows, language=language))


def trends_page(
    rows: Sequence[TrendRow], *, language: str, link_query: str = "", for_page: bool = False
) -> bytes:
    """Render the page. `link_query` is appended to each report's link, for a server."""
    nights = [_night(row, link_query) for row in _in_order(rows)]
    summaries = [row.summary for row in rows if row.summary]
    return render(
        "trends.html",
        language,
        for_page=for_page,
        words=words,
        scale=scale,
        answer=answer,
        nights=nights,
        people=list(dict.fromkeys(night["person"] for night in nights)),
        pooled={person: one for person, one in _pooled(rows).items() if one and one.nights > 1},
        grades=Counter(night["severity"] for night in nights if not night["error"]),
        models=list(dict.fromkeys(entry for one in summaries for entry in basis.models(one))),
        caveats=list(dict.fromkeys(c for one in summaries for c in verdict.model_doubts(one))),
    )


def _pooled(rows: Sequence[TrendRow]) -> dict[str, Pooled | None]:
    return {
        person: pool_nights(row.summary for row in own if row.summary)
        for person, own in groupby(_in_order(rows), lambda row: row.person)
    }


def _in_order(rows: Sequence[TrendRow]) -> list[TrendRow]:
    """Sort by person, then by clock. Nights without a clock follow in the order given."""

    def key(row: TrendRow) -> tuple[str, bool, str]:
        start = (row.summary or {}).get("start")
        return row.person, start is None, start or ""

    return sorted(rows, key=key)


def _night(row: TrendRow, link_query: str) -> dict[str, Any]:
    metrics, start = read_metrics(row.summary or {}), (row.summary or {}).get("start")
    # Quoted, so that no folder name can read as a scheme, a query or a fragment.
    link = row.report and quote(row.report.as_posix(), errors="surrogateescape")
    return {
        "person": row.person,
        "night": row.night,
        "start": words.date_and_time(datetime.fromisoformat(start)) if start else words.UNKNOWN,
        "link": link and link + link_query,
        "error": row.error,
        "index": metrics.index,
        "interval": verdict.interval(metrics),
        "severity": metrics.severity,
        "screen": screen_of([row.summary or {}]),
        "is_ahi": metrics.ahi is not None,
        "on_cpap": metrics.on_cpap,
        "scored_s": metrics.scored_s if row.summary else None,
        "weak": metrics.index is not None and metrics.scored_s < WEAK_UNDER_S,
        "odi3": metrics.odi3_clinical,
        "lowest": metrics.spo2.min,
        "t90_s": metrics.spo2.t90_s,
        "sensors": words.sensor_names(metrics.sensors),
    }
