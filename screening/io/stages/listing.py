"""A stage list as text, from a table or from XML: its titles, its headings and its rows."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import TypeVar
from xml.etree.ElementTree import Element, ParseError

import pandas as pd
from defusedxml import ElementTree

from screening.errors import ScreeningError
from screening.io.recording import MAX_COLUMNS, MAX_LINE_BYTES, MAX_TEXT_TABLE_BYTES
from screening.io.stages.spans import UNKNOWN, heading_words, meaning_of_label
from screening.io.tables.columns import is_known_heading, number_in
from screening.io.tables.sheet import MONTH_AND_DAY, Row, filled_width, is_value, open_sheet
from screening.io.timing.stamps import stamp_parts
from screening.messages import Message

T = TypeVar("T")

TOP_ROWS = 200  # the header lies within these
SAMPLED_ROWS = 60
STEADY_ROWS = 10  # this many rows of values in a run are no titles
# Between spaces, `Sleep stage 2`, `Deep sleep` and `11:20 PM` are each one cell.
SPACED_CELL = re.compile(
    r'"[^"]*"|(?:sleep )?stage (?:[nsw]?\d|w|r|rem|\?)(?!\S)|[a-z]+ sleep(?! stage)(?!\S)'
    r"|\S+ [ap]m(?!\S)|\S+(?: [(\[]\w+[)\]])?",
    re.IGNORECASE,
)
TIME_RANGE = re.compile(r"(\d\d?:\d\d[\d:.,]*) ?[-–] ?(\d\d?:\d\d[\d:.,]*)")
DOTTED_TIME = r"^(\d\d?)\.(\d\d)\.(\d\d)$"

# By the root element: the element that is a row, one that it must lie within, and its fields.
XML_LAYOUTS = {
    "CMPStudyConfig": ("SleepStage", "SleepStages", {"stage": "."}),  # Compumedics Profusion
    "PSGAnnotation": (  # the National Sleep Research Resource
        "ScoredEvent",
        "ScoredEvents",
        {"start_s": "Start", "duration_s": "Duration", "event": "EventConcept"},
    ),
    "PatientStudy": ("Stage", "UserStaging", {"start_s": "Start", "stage": "Type"}),  # Philips RML
    "HealthData": (  # Apple Health
        "Record",
        "HealthData",
        {"start": "startDate", "end": "endDate", "stage": "value", "source": "sourceName"},
    ),
}
APPLE_SLEEP = "HKCategoryTypeIdentifierSleepAnalysis"


@dataclass(frozen=True, eq=False)
class Listing:
    """The cells of a file that may be a stage list, in numbered columns."""

    path: Path
    headings: tuple[str, ...]  # empty text where there is none
    cells: pd.DataFrame
    titles: tuple[str, ...] = ()  # the lines above the header
    codes: str | None = None  # the code table that the format itself fixes
    shifted: Row | None = None  # a row with more cells than there are headings

    @cached_property
    def words(self) -> tuple[str, ...]:
        """The headings as plain words."""
        return tuple(map(heading_words, self.headings))

    def title(self, column: int) -> str:
        """Return what --stage-column takes for a column: its heading if unique, else its number."""
        heading = self.headings[column]
        return heading if heading and self.headings.count(heading) == 1 else str(column + 1)

    def sample(self, column: int) -> list[str]:
        """Return some of a column's cells that are not empty, from all along it."""
        return self._samples[column]

    @cached_property
    def _samples(self) -> list[list[str]]:
        filled = (list(filter(None, cells)) for cells in self.cells.to_numpy().T)
        return [cells[:: len(cells) // SAMPLED_ROWS + 1] for cells in filled]


def check_columns(listing: Listing) -> None:
    """Refuse rows with more cells than the header, whose columns may have shifted."""
    if listing.shifted:
        cause = Message(
            "has a row with more cells than headings ({row!r})", row=",".join(listing.shifted)[:60]
        )
        remedy = Message("Name every column, and put quotes around cells that hold the separator.")
        raise ScreeningError(listing.path, cause, remedy)


# From a table


def open_listing(path: Path) -> Listing | None:
    """Read a table in any dialect, or a workbook. Return None if it has no rows."""
    sheet = open_sheet(path, of_text=True)
    if sheet.size > MAX_TEXT_TABLE_BYTES:
        return None
    text = (sheet.workbook or path.read_bytes()).decode(sheet.encoding, "replace")
    lines = re.split(r"\r\n?|\n", re.sub("[\0\x1a\ufeff]", "", text))
    lines = [line[:MAX_LINE_BYTES] for line in lines if line.strip()]
    rows = [row for row in _split(lines, "\t" if sheet.workbook else _separator(lines)) if any(row)]
    if not rows:
        return None
    if len(rows) == 1:  # a night's epochs on one line
        rows = [[cell] for cell in rows[0] if cell]
    rows = [_without_range(row) for row in rows]
    header, first = _find_header(rows)
    headings = [] if header is None else _with_units(rows[header], rows[header + 1 : first])
    body = [row for row in rows[first:] if not _is_comment(row) and row != headings]
    if not body:
        return None
    if headings and any(TIME_RANGE.match(line.lstrip('"')) for line in _later(lines)):
        headings = ["start", "end", *headings[1:]]
    body = _with_whole_dates(body, filled_width(headings))
    width = min(MAX_COLUMNS, max(map(filled_width, body)))
    shifted = next((row for row in body if filled_width(row) > len(headings) > 1), None)
    headings = (headings + [""] * width)[:width]
    cells = pd.DataFrame([(row + [""] * width)[:width] for row in body], dtype=object)
    for at, heading in enumerate(headings):
        if re.search(r"^time\b|hh mm ss", heading_words(heading)):  # 23.20.00 is then no date
            cells[at] = cells[at].str.replace(DOTTED_TIME, r"\1:\2:\3", regex=True)
    return Listing(
        path,
        tuple(headings),
        cells,
        tuple(" ".join(row).strip() for row in rows[: first if header is None else header]),
        shifted=shifted,
    )


def _separator(lines: list[str]) -> str:
    later = _later(lines)
    for mark in "\t;|,":
        if 2 * sum(mark in line for line in later) > len(later):
            return mark
    whole = sum(meaning_of_label(line) != UNKNOWN or not re.search(r"\d", line) for line in later)
    return "\t" if 2 * whole > len(later) else " "


def _later(rows: list[T]) -> list[T]:
    """Return some rows of the second half, which are past any titles."""
    later = rows[len(rows) // 2 :]
    return later[:: len(later) // SAMPLED_ROWS + 1]


def _split(lines: list[str], separator: str) -> list[Row]:
    if separator == " ":
        return [[cell.strip('"') for cell in SPACED_CELL.findall(line)] for line in lines]
    # A line at a time, so that a stray quotation mark cannot swallow the rows after it.
    rows = (
        next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        if '"' in line
        else line.split(separator)
        for line in _unwrapped(lines)
    )
    return [[cell.strip() for cell in row] for row in rows]


def _unwrapped(lines: list[str]) -> list[str]:
    """Join the two lines of a quoted cell that holds a line break."""
    joined: list[str] = []
    for line in lines:
        if joined and joined[-1].count('"') % 2 and line.count('"') % 2:
            joined[-1] = f"{joined[-1]} {line}"[:MAX_LINE_BYTES]
        else:
            joined.append(line)
    return joined


def _without_range(row: Row) -> Row:
    """Split a first cell such as `23:20:00-23:30:00` into a start and an end."""
    found = TIME_RANGE.fullmatch(row[0])
    return [*found.groups(), *row[1:]] if found else row


def _is_comment(row: Row) -> bool:
    return row[0].startswith(("#", "*", "%", "//")) or row[0].endswith(":")


def _find_header(rows: list[Row]) -> tuple[int | None, int]:
    """Return the place of the header, if there is one, and that of the first row of the list."""
    later = _later(rows)
    width = Counter(map(filled_width, later)).most_common(1)[0][0]
    top = [(row + [""] * width)[:width] for row in rows[:TOP_ROWS]]
    valued = Counter(at for row in later for at, cell in enumerate(row[:width]) if is_value(cell))
    keys = [at for at, count in valued.items() if count >= 0.8 * len(later)] if width > 1 else []
    marks = "".join("x" if _is_entry(row, keys) else " " for row in top)
    if width == 1 and len(top) > 1 and is_known_heading(top[0][0]):  # `asleep` is also a stage
        marks = " " + marks[1:]
    steady = marks.index(max(marks.split(), key=len)[:STEADY_ROWS]) if "x" in marks else 1
    headers = [at for at in range(steady) if marks[at] != "x" and _is_header(top[at], keys)]
    if not headers:
        return None, max(0, marks.find("x"))
    header = max(headers, key=lambda at: (sum(map(_is_heading, top[at])), sum(map(bool, top[at]))))
    if width == 1 and not _is_heading(top[header][0]):
        header = headers[-1]
    units = header + 1 < steady and keys and not any(map(is_value, top[header + 1]))
    return header, header + 1 + bool(units)


def _is_entry(row: Row, keys: list[int]) -> bool:
    """Tell whether a row has values in the columns `keys`; without such, whether it has a label."""
    if _is_comment(row) or sum(map(bool, row)) < min(2, len(row)):
        return False
    if keys:
        return 2 * sum(is_value(row[at]) for at in keys) >= len(keys)
    return any(cell and (number_in(cell) or meaning_of_label(cell) != UNKNOWN) for cell in row)


def _is_header(row: Row, keys: list[int]) -> bool:
    if any(is_value(row[at]) for at in keys) or 2 * sum(map(bool, row)) < len(row):
        return False
    return sum(map(bool, row)) >= min(2, len(row)) or any(map(is_known_heading, row))


def _is_heading(cell: str) -> bool:
    if len(heading_words(cell)) < 4:  # `[s]` is known as a time, but is a unit
        return False
    return is_known_heading(cell) or bool(re.search(r"\b(start|stage|time)\b", heading_words(cell)))


def _with_units(headings: Row, below: list[Row]) -> Row:
    """Join a row of units, if there is one below the header, to the headings."""
    units = [*(below[0] if below else ()), *[""] * len(headings)]
    return [
        f"{heading} {unit}" if re.search(r"\w", unit) else heading
        for heading, unit in zip(headings, units, strict=False)
    ]


def _with_whole_dates(rows: list[Row], headed: int) -> list[Row]:
    """Join the cells into which an unquoted comma or a space has split a date and its time."""
    while (at := _split_date(rows[len(rows) // 2], headed)) is not None:
        rows = [[*row[:at], " ".join(row[at : at + 2]), *row[at + 2 :]] for row in rows]
    return rows


def _split_date(row: Row, headed: int) -> int | None:
    surplus = filled_width(row) > headed
    for at, (cell, after) in enumerate(pairwise(row[:MAX_COLUMNS])):
        if MONTH_AND_DAY.search(cell) and re.match(r"(19|20)\d\d\b", after):
            return at
        if surplus and stamp_parts(cell) == (True, False) and stamp_parts(after) == (False, True):
            return at
    return None


# From XML


def is_xml(head: bytes) -> bool:
    """Tell whether a file that begins with these bytes, in UTF-8 or UTF-16, is XML."""
    return head.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"<")


def open_xml(path: Path) -> Listing | None:
    """Return the stages of a known layout, or None. A health export is too large to hold whole."""
    root, rows, titles = "", [], []
    try:
        for parents, element in _elements(path):
            if (root := [*parents, _name(element)][0]) not in XML_LAYOUTS:
                return None
            tag, within, fields = XML_LAYOUTS[root]
            if _name(element) == "EpochLength":
                titles.append(f"Epoch length {element.text}")
            if _name(element) == tag and within in parents:
                if element.get("type", APPLE_SLEEP) == APPLE_SLEEP:
                    rows.append([_field(element, name) for name in fields.values()])
                element.clear()
    except (ParseError, ValueError, LookupError) as error:
        if not root:
            return None
        raise ScreeningError(
            path,
            Message("is damaged XML ({detail})", detail=str(error)),
            Message("Export it again."),
        ) from error
    if not rows:
        return None
    codes = "rk" if root == "CMPStudyConfig" else None
    cells = pd.DataFrame(rows, dtype=object)
    return Listing(path, tuple(XML_LAYOUTS[root][2]), cells, tuple(titles), codes)


def _elements(path: Path) -> Iterator[tuple[list[str], Element]]:
    """Yield each element as it ends, with the names of those around it."""
    parents: list[str] = []
    with path.open("rb") as file:
        for event, element in ElementTree.iterparse(file, ("start", "end")):
            if event == "start":
                parents.append(_name(element))
            else:
                parents.pop()
                yield parents, element


def _name(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _field(element: Element, name: str) -> str:
    return (element.get(name) or element.findtext(name) or "").strip()
