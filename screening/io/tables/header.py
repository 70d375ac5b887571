"""Which of a table's first rows, given by line number, is its header."""

import re
from collections import Counter
from itertools import pairwise

from screening.io.tables.columns import is_known_heading, is_signal_heading
from screening.io.tables.numbers import number_in
from screening.io.timing.stamps import stamp_parts

Row = list[str]
MONTH_AND_DAY = re.compile(r"[^\W\d_]{3}\.? \d\d?$|\d\.? [^\W\d_]{3,}\.?$")


def filled_width(row: Row) -> int:
    """Return the number of cells up to the last that is not empty."""
    return next((len(row) - back for back, cell in enumerate(reversed(row)) if cell), 0)


def text_header(rows: dict[int, Row]) -> tuple[Row, int]:
    """Find the header of a table of text: the first row that is no title or comment."""
    filled = {at: sum(map(bool, row)) for at, row in rows.items()}
    least = min(2, max(filled.values()))
    at = min(rows, key=lambda at: (filled[at] < least, rows[at][0].startswith("#")))
    return rows[at], at + 1


def find_header(rows: dict[int, Row]) -> tuple[Row, int]:
    """Return the headings, if any, and the number of lines before the first row of values."""
    first = _first_values(rows)
    above = [at for at in rows if at < first and _is_words(rows[at])]
    width = filled_width(rows.get(first, []))
    above = [at for at in above if 2 * sum(map(bool, rows[at])) > width or _known(rows[at])]
    if not above:
        return [], first
    at = max(above, key=lambda at: (len(rows[at]) >= width, _known(rows[at]), at))
    headings = rows[at]
    if len(headings) == 1 < width:  # a title that happens to name a signal
        return [], first
    if first in rows and at + 1 in above and max(map(len, rows[at + 1])) <= 12:  # a row of units
        units = rows[at + 1] + [""] * len(headings)
        return [f"{h} ({u})" if u else h for h, u in zip(headings, units, strict=False)], at + 2
    return headings, at + 1


def comma_in_dates(headings: Row, row: Row) -> int | None:
    """Return the place of a cell that ends at a comma within a date, or None.

    Some apps leave `Aug 2, 2026` or `8/2/2026, 23:40` unquoted, which shifts every later column.
    """
    for at, (cell, after) in enumerate(pairwise(row[:16])):
        if not stamp_parts(f"{cell} {after}")[0]:
            continue
        if MONTH_AND_DAY.search(cell) and re.match(r"(19|20)\d\d\b", after):
            return at
        misplaced = any(map(is_signal_heading, headings[at + 1 : at + 2]))
        surplus = filled_width(row) > filled_width(headings) > 0
        if (misplaced or surplus) and any(stamp_parts(after)) and not number_in(cell):
            return at
    return None


def _is_words(row: Row) -> bool:
    """Tell whether a row has neither values nor only the marks that stand for missing ones."""
    words = [cell for cell in row if cell.lower() not in ("nan", "na", "n/a", "null", "none")]
    return not any(map(_is_value, row)) and any(c.isalpha() or c == "%" for c in "".join(words))


def _known(row: Row) -> int:
    return sum(map(is_known_heading, row))


def _first_values(rows: dict[int, Row]) -> int:
    """Return the line that begins the first run of rows with a value where the last have one."""
    lines = list(rows)
    last = [rows[at] for at in lines[len(lines) // 2 :][-20:]]
    counts = Counter(at for row in last for at, cell in enumerate(row[:16]) if _is_value(cell))
    if not counts:
        return lines[-1] + 1
    column = min(at for at, count in counts.items() if 2 * count >= max(counts.values()))
    marks = "".join(
        "x" if _is_value("".join(rows[at][column : column + 1])) else " " for at in lines
    )
    return lines[marks.index(max(marks.split(), key=len)[:10])]


def _is_value(cell: str) -> bool:
    return number_in(cell) is not None or any(stamp_parts(cell))
