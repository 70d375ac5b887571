"""The page of trends over a cohort's nights."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import groupby
from pathlib import Path
from typing import Any
from urllib.parse import quote

from screening.clinical import WEAK_UNDER_S
from screening.io.atomic import refuse_overwrite, write_file
from screening.metrics import read_metrics
from screening.report import verdict, words
from screening.report.render import is_our_page, render
from screening.scoring.pooled import find_copies, pool_nights, screen_of

TRENDS_NAME = "trends.html"


@dataclass(frozen=True)
class TrendRow:
    """One night: its summary and report, or why it has neither."""

    person: str
    night: str
    summary: Mapping[str, Any] | None = None
    report: Path | None = None  # relative to the cohort's folder
    error: str = ""
    study_id: str = ""


def copies_of(rows: Sequence[TrendRow]) -> dict[int, str]:
    """Map the place of each row that is a copy to the name of the night that counts for it."""
    places = defaultdict(list)
    for at, row in enumerate(rows):
        if row.summary:
            places[row.person].append(at)
    return {
        own[copy]: rows[own[original]].night
        for own in places.values()
        for copy, original in find_copies([rows[at].summary or {} for at in own]).items()
    }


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
    rows = _in_order(rows)
    copies = copies_of(rows)
    nights = [_night(row, link_query) | {"copy_of": copies.get(at)} for at, row in enumerate(rows)]
    summaries = [row.summary for row in rows if row.summary]
    by_person = groupby(zip(rows, nights, strict=True), lambda pair: pair[0].person)
    return render(
        "trends.html",
        language,
        for_page=for_page,
        words=words,
        verdict=verdict,
        nights=nights,
        everyone=_overview(summaries, nights),
        people=[_person(name, *zip(*pairs, strict=True)) for name, pairs in by_person],
    )


def _overview(
    summaries: Sequence[Mapping[str, Any]], nights: Sequence[Mapping[str, Any]]
) -> dict[str, Any]:
    """Count the nights in each grade, and list the models that scored them."""
    counted = [night for night in nights if not night["copy_of"]]
    read = [night for night in counted if not night["error"]]
    unscored = sum(night["index"] is None for night in read)
    grades = Counter(night["severity"] for night in read)
    return {
        "count": len(counted),
        "grades": grades,
        "ungraded": grades[None] - unscored,
        "unscored": unscored,
        "failed": len(counted) - len(read),
        "models": list(dict.fromkeys(entry for one in summaries for entry in verdict.models(one))),
        "caveats": list(dict.fromkeys(c for one in summaries for c in verdict.model_doubts(one))),
    }


def _person(
    name: str, rows: Sequence[TrendRow], nights: Sequence[Mapping[str, Any]]
) -> dict[str, Any]:
    """Gather what a doctor reads first about one person."""
    summaries = [row.summary for row in rows if row.summary]
    pooled = pool_nights(summaries)
    starts = [night["start"] for night in nights if night["day"]]
    return _overview(summaries, nights) | {
        "name": name,
        "study_id": ", ".join(dict.fromkeys(row.study_id for row in rows if row.study_id)),
        "starts": list(dict.fromkeys(starts[:1] + starts[-1:])),
        "pooled": pooled,
        "screen": screen_of(summaries),
        "advice": verdict.first_step(pooled, summaries) if pooled else None,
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
        "day": start and start[5:10],
        "named_by_start": bool(start) and row.night.startswith(str(start)[:10]),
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
        "central": metrics.index_by_type.get("central"),
        "mean": metrics.spo2.mean,
        "lowest": metrics.spo2.min,
        "t90_s": metrics.spo2.t90_s,
        "sensors": words.sensor_names(metrics.sensors),
    }
