"""The units of a stage list's numbers, and the lengths that its titles state."""

import re

import numpy as np
import pandas as pd

from screening.io.options import TIME_UNITS_S
from screening.io.stages.listing import Listing
from screening.io.stages.names import words_of
from screening.io.tables.numbers import to_numbers
from screening.values import Floats

EPOCHS = "epochs"
UNIT_WORDS = {
    "ms": r"ms|msecs?|millis|milli ?seconds?|ミリ秒",
    "us": r"us|μs|micro ?seconds?",
    "s": r"s|secs?|seconds?|sek|sekunden|secondes|segundos|秒",
    "min": r"m|mins?|minutes?|minuten|minutos|分",
    "h": r"h|hrs?|hours?|std|stunden|heures|horas",
    EPOCHS: r"epochs?",
}
TITLE = re.compile(r"\W*(?P<name>\D+?)[\s:=,;]*(?P<value>\d[\d:.,]*)\s*(?P<unit>\D*)")


def unit_of(words: str) -> str | None:
    """Return the unit that a heading's words name: a key of `TIME_UNITS_S`, or `EPOCHS`."""
    found = (unit for unit, said in UNIT_WORDS.items() if re.search(rf"\b({said})\b", words))
    return None if re.search(r"\b(h|hh|mm) (m|mm|ss)\b", words) else next(found, None)


def stopwatch_s(cells: pd.Series) -> Floats:
    """Read lengths such as `1:20:00` and `1h 20m`. `1:20` is minutes and seconds."""

    def seconds(cell: str) -> float:
        if re.fullmatch(r"\d{1,6}(:\d\d){1,2}([.,]\d+)?", cell):
            parts = cell.replace(",", ".").split(":")[::-1]
            return sum(float(part) * 60**power for power, part in enumerate(parts))
        pairs = re.findall(r"(\d{1,9}(?:\.\d+)?) ?([^\W\d]+)", cell.lower())
        units = [TIME_UNITS_S.get(unit_of(unit) or "", np.nan) for _, unit in pairs]
        return float(np.dot([float(n) for n, _ in pairs], units)) if pairs else np.nan

    return cells.map({cell: seconds(cell) for cell in cells.unique()}).to_numpy(float)


def stated_s(listing: Listing, name: str, unit: str | None = None) -> float | None:
    """Return the length that a title gives under this name, such as `Duration_sec 4800`."""
    for found in filter(None, (TITLE.fullmatch(title[:100]) for title in listing.titles)):
        words = words_of(f"{found['name']} {found['unit']}")
        if not re.fullmatch(rf"({name})( in)?( ({'|'.join(UNIT_WORDS.values())}))?", words):
            continue
        value = pd.Series([found["value"]])
        scale = TIME_UNITS_S.get(unit_of(words.replace("epoch", "")) or unit or "", np.nan)
        seconds = (
            stopwatch_s(value) if found["value"].count(":") == 2 else to_numbers(value) * scale
        )
        if 0 < seconds[0] < np.inf:
            return float(seconds[0])
    return None
