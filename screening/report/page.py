"""A night's report as one self-contained page."""

import html

from screening.io.atomic import begins_with
from screening.scoring.result import NightResult

PAGE_MARK = "<!doctype html>\n<!-- apnea-screening -->\n"
is_our_page = begins_with(PAGE_MARK.encode())


def night_page(result: NightResult, *, language: str, listen: bool) -> bytes:
    return f"{PAGE_MARK}<pre>{html.escape(str(result.summary))}</pre>".encode(errors="replace")
