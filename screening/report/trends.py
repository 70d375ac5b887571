"""The page of trends over a cohort's nights."""

import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from screening.io.atomic import refuse_overwrite, write_atomically
from screening.report.page import PAGE_MARK, is_our_page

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
    with write_atomically(out / TRENDS_NAME) as draft:
        draft.write_text(PAGE_MARK + html.escape(str(rows)))
