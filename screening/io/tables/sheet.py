"""The layout of a table (separator, title rows, header) and its rows in chunks."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import IO, TypeVar

import numpy as np
import pandas as pd

from screening.errors import ScreeningError
from screening.io.recording import (
    MAX_COLUMNS,
    MAX_LINE_BYTES,
    MAX_SERIAL_LOG_BYTES,
    MAX_TABLE_BYTES,
    MAX_TEXT_TABLE_BYTES,
    NoSignalError,
    reading,
)
from screening.io.tables.columns import (
    decimal_mark,
    has_thousands_points,
    is_known_heading,
    is_signal_heading,
    number_in,
    to_numbers,
)
from screening.io.tables.text import (
    ZIP_MARK,
    find_encoding,
    holds_readings,
    logged_names,
    pairs_as_csv,
    workbook_as_csv,
)
from screening.io.timing.stamps import stamp_parts
from screening.messages import Message
from screening.values import Floats

T = TypeVar("T")

MAX_DATE_COMMAS = 3  # as in "Sunday, August 2, 2026, 23:40"
HEAD_BYTES = 1 << 18
HEAD_LINES = 400
MAX_UNREADABLE_SHARE = 0.05
CHUNK_CELLS = 1 << 19
SEPARATORS = ("\t", ";", "|", ",", " ")  # the first that splits the rows evenly is taken
OLD_EXCEL_MARK = b"\xd0\xcf\x11\xe0"
GZIP_MARK = b"\x1f\x8b"
NOT_A_RECORDING = Message(
    "Give sound, an oximeter's export, an EDF file, or a table (CSV or xlsx)."
)
_MISSING = ("", "-", "--", "---", "- -", "NA", "N/A", "NaN", "nan", "null", "None", "#N/A")
_AS_CSV = Message("Export it again, or open it in a spreadsheet and save it as CSV.")

Row = list[str]
MONTH_AND_DAY = re.compile(r"[^\W\d_]{3}\.? \d\d?$|\d\.? [^\W\d_]{3,}\.?$")


@dataclass(frozen=True, eq=False)
class Sheet:
    """A table's layout, and its first rows."""

    path: Path
    workbook: bytes | None  # the cells of a workbook or a serial log, as CSV
    encoding: str
    separator: str
    decimal: str
    headings: tuple[str, ...]  # one a column; empty text where there is none
    skipped_lines: int  # titles and the header
    sample: list[Row]  # the first rows that are not empty, each as wide as `headings`
    date_commas: tuple[int, ...] = ()  # for `_without_commas`
    other_sheets: tuple[str, ...] = ()  # of a workbook, that are not empty
    titles: tuple[str, ...] = ()  # the lines above the rows
    format: str = "table"
    sheets_of_readings: tuple[str, ...] = ()  # among `other_sheets`

    @property
    def size(self) -> int:
        return self.path.stat().st_size if self.workbook is None else len(self.workbook)

    def numbers(self, cells: pd.Series) -> Floats:
        """Parse a column's cells. A few may be garbled, but many are an error."""
        numbers = to_numbers(cells, self.decimal)
        if self.decimal == "." and has_thousands_points(numbers):
            cause = Message("seems to write thousands with points, as in 1.234")
            raise ScreeningError(self.path, cause, Message("Save it without thousands separators."))
        if cells.dtype.kind not in "iuf":
            odd = cells[np.isnan(numbers)].dropna().astype(str)
            odd = odd[odd.str.contains("[1-9]")]
            if len(odd) > max(20, MAX_UNREADABLE_SHARE * len(cells)):
                cause = Message(
                    "has many cells that are not numbers, such as {cell!r}", cell=odd.iloc[0][:40]
                )
                raise ScreeningError(
                    self.path, cause, Message("Write them as plain numbers, as in -12.5.")
                )
        return numbers

    def chunks(
        self, as_text: Collection[int], *, blanks: bool = False, strict: bool = False
    ) -> Iterator[pd.DataFrame]:
        """Yield the rows, with numbered columns. One extra column catches surplus cells."""
        width = len(self.headings) + 1
        try:
            with _text(self.path, self.workbook, self.encoding) as file:
                for _ in range(self.skipped_lines):
                    file.readline()
                reader = pd.read_csv(
                    _BoundedRows(file, self.path, self.date_commas),
                    sep=r"\s+" if self.separator == " " else self.separator,
                    decimal=self.decimal,
                    names=range(width),
                    index_col=False,
                    dtype=dict.fromkeys(as_text, object),
                    keep_default_na=False,
                    na_values=dict.fromkeys(set(range(width)) - set(as_text), _MISSING),
                    skipinitialspace=self.separator != "\t",
                    skip_blank_lines=not blanks,
                    on_bad_lines="error" if strict else "skip",
                    low_memory=False,
                    chunksize=CHUNK_CELLS // width,
                )
                while True:
                    with warnings.catch_warnings(action="ignore", category=pd.errors.ParserWarning):
                        chunk = next(reader, None)
                    if chunk is None:
                        return
                    yield chunk
        except (ValueError, IndexError, OverflowError) as error:
            cause = Message("has a quotation mark that never closes, or rows with too many cells")
            raise ScreeningError(self.path, cause, _AS_CSV) from error


class _BoundedRows(io.TextIOBase):
    """Text that refuses an endless line before the parser holds it in memory."""

    def __init__(self, file: IO[str], path: Path, date_commas: tuple[int, ...]) -> None:
        self._file, self._path, self._date_commas = file, path, date_commas

    def read(self, size: int | None = -1) -> str:
        text = self._file.read(HEAD_BYTES)
        if len(text) == HEAD_BYTES and "\n" not in text and text.strip("\0"):
            raise _line_too_long(self._path)
        if self._date_commas:
            text = _without_commas(text + self._file.readline(MAX_LINE_BYTES), self._date_commas)
        return text.replace("\0", "") or (text and self.read())


def open_sheet(path: Path, *, of_text: bool = False) -> Sheet:
    """Find the layout. `of_text` is for tables whose rows need hold no numbers."""
    workbook, encoding, other_sheets = _source(path)
    with _text(path, workbook, encoding) as file:
        lines = _first_lines(path, file.read(HEAD_BYTES))
    format_name = "table" if workbook is None else "Excel workbook"
    if workbook is None and not of_text and (names := logged_names(lines)):
        workbook, encoding, format_name = _log_as_csv(path, encoding, names), "utf-8", "serial log"
        lines = _first_lines(path, workbook[:HEAD_BYTES].decode(errors="replace"))
    separator = "\t" if workbook is not None else _separator(lines, of_text)
    date_commas = _date_commas(lines) if separator == "," and not of_text else ()
    rows = _rows(lines, separator, date_commas)
    if not rows:
        raise NoSignalError(path, Message("is empty"), Message("Export or copy it again."))
    if max(map(filled_width, rows.values())) > MAX_COLUMNS:
        cause = Message("has more than the limit of {limit} columns", limit=MAX_COLUMNS)
        raise ScreeningError(path, cause, Message("Keep only the time and the signals."))
    headings, skipped = _text_header(rows) if of_text else _find_header(rows)
    body = [row for at, row in rows.items() if at >= skipped]
    width = _commonest(map(filled_width, body), default=0)
    if headings and not of_text:
        _check_width(path, headings, width, _commonest(map(len, body), default=0))
    width = min(MAX_COLUMNS, len(headings) or _commonest(map(len, body), default=1))
    sample = [(row + [""] * width)[:width] for row in body]
    decimal = _decimal([cell for row in sample[::4] for cell in row[:16]], separator)
    headings = (headings + [""] * width)[:width]
    return Sheet(
        path,
        workbook,
        encoding,
        separator,
        decimal,
        tuple(headings),
        skipped,
        sample,
        date_commas,
        tuple(other_sheets),
        tuple(lines[:skipped]),
        format_name,
        tuple(
            name
            for name, text in other_sheets.items()
            if holds_readings(text[:HEAD_BYTES], "utf-8")
        ),
    )


def read_frame(path: Path) -> pd.DataFrame:
    """Read a table that is no signal (a manifest, labels) as trimmed text, without empty rows."""
    with reading(path):
        return _text_frame(open_sheet(path, of_text=True))


def _text_frame(sheet: Sheet) -> pd.DataFrame:
    if sheet.size > MAX_TEXT_TABLE_BYTES:
        cause = Message(
            "is past the limit of {limit} MB for such a table", limit=MAX_TEXT_TABLE_BYTES >> 20
        )
        raise ScreeningError(sheet.path, cause, Message("Check that it is the right file."))
    width = len(sheet.headings)
    if not sheet.sample:
        return pd.DataFrame(columns=list(sheet.headings), dtype=str)
    cells = pd.concat(sheet.chunks(range(width + 1), strict=True), ignore_index=True)
    cells = (
        cells.fillna("").astype(str).apply(lambda column: column.str.strip(" \t\n\xa0\u3000\x1a"))
    )
    if (extra := cells.pop(width)).any():
        cause = Message(
            "has a row with more cells than headings ({cell!r})",
            cell=extra[extra != ""].iloc[0][:40],
        )
        raise ScreeningError(
            sheet.path, cause, Message("Put quotes around cells that hold the separator.")
        )
    cells = cells[(cells != "").any(axis=1)].reset_index(drop=True)
    return cells.set_axis(list(sheet.headings), axis=1)


# The text and its first lines


def _source(path: Path) -> tuple[bytes | None, str, dict[str, bytes]]:
    """Return a workbook's cells as CSV or else None, the encoding, and the sheets left out."""
    with path.open("rb") as file:
        head = file.read(HEAD_BYTES)
    if head.startswith(ZIP_MARK):
        cells, other_sheets = workbook_as_csv(path)
        return cells, "utf-8", other_sheets
    if head.startswith(OLD_EXCEL_MARK):
        raise NoSignalError(
            path, Message("is an old or locked Office file"), Message("Save it as xlsx or CSV.")
        )
    if head.startswith(GZIP_MARK):
        raise NoSignalError(path, Message("is compressed"), Message("Unpack it first."))
    if (encoding := find_encoding(head)) is None:
        raise NoSignalError(path, Message("is not in a format that can be read"), NOT_A_RECORDING)
    if path.stat().st_size > MAX_TABLE_BYTES:
        cause = Message("is past the limit of {limit} GB for a table", limit=MAX_TABLE_BYTES >> 30)
        raise ScreeningError(
            path, cause, Message("Split it by night, or leave out unused columns.")
        )
    return None, encoding, {}


def _text(path: Path, workbook: bytes | None, encoding: str) -> IO[str]:
    file = path.open("rb") if workbook is None else io.BytesIO(workbook)
    return io.TextIOWrapper(file, encoding, errors="replace")


def _log_as_csv(path: Path, encoding: str, names: list[str]) -> bytes:
    if path.stat().st_size > MAX_SERIAL_LOG_BYTES:
        cause = Message(
            "is past the limit of {limit} MB for a log of named values",
            limit=MAX_SERIAL_LOG_BYTES >> 20,
        )
        raise ScreeningError(path, cause, Message("Log one row of numbers a line, under a header."))
    with _text(path, None, encoding) as file:
        return pairs_as_csv(iter(lambda: file.readline(MAX_LINE_BYTES), ""), names)


def _first_lines(path: Path, text: str) -> list[str]:
    """Split the beginning of a text into lines, and refuse one that is no table."""
    if re.match(r'\s*([{<]|\[\s*[\[{"])', text):
        raise NoSignalError(
            path, Message("is JSON, XML or a web page, not a table"), NOT_A_RECORDING
        )
    lines = text.replace("\0", "").split("\n")
    if max(map(len, lines)) > MAX_LINE_BYTES:
        raise _line_too_long(path)
    lines = lines[: len(lines) - (len(text) == HEAD_BYTES)][:HEAD_LINES]
    for at in range(len(lines) - 1):
        if re.fullmatch(r'"?sep=."?', lines[at], re.IGNORECASE):  # Excel's own first line
            lines[at] = ""
        elif lines[at].count('"') % 2 and '"' in lines[at + 1] and at < 20:  # a wrapped heading
            lines[at : at + 2] = "", f"{lines[at]} {lines[at + 1]}"
    return lines


def _line_too_long(path: Path) -> ScreeningError:
    cause = Message(
        "has a line past the limit of {limit} characters, so it is no table", limit=MAX_LINE_BYTES
    )
    return NoSignalError(path, cause, NOT_A_RECORDING)


# Cells


def _separator(lines: list[str], of_text: bool) -> str:
    """Return the first separator that splits most of the later lines."""
    lines = [line for line in lines if line.strip()]
    body = lines[len(lines) // 2 :][-40:]
    separators = list(SEPARATORS[: -1 if of_text else None])
    if of_text:  # every row may hold a list such as a.wav;b.csv, but the header does not
        separators.sort(key=lambda mark: -sum(mark in line for line in lines))
    for separator in separators:
        rows = [_split(line, separator) for line in body]
        if sum(len(row) > 1 for row in rows) <= 0.5 * len(rows):
            continue
        # One column of 96,5 or of `96 %` under one heading is not two columns.
        heading = lines[0].strip()
        one_column = len(_split(heading, separator)) == 1 or separator == " "
        if one_column and is_known_heading(heading) and all(map(number_in, body)):
            return "\t"
        return separator
    return "\t"


def _split(line: str, separator: str) -> Row:
    line = line.replace("\t", " ").strip() if separator == " " else line
    cells = next(
        csv.reader([line[:MAX_LINE_BYTES]], delimiter=separator, skipinitialspace=True), []
    )
    return [cell.strip().strip("\ufeff\x1a") for cell in cells]


def _rows(lines: list[str], separator: str, date_commas: tuple[int, ...]) -> dict[int, Row]:
    """Return the cells of each line that is not empty, by its number."""
    lines = [_without_commas(line, date_commas) for line in lines]
    return {at: row for at, line in enumerate(lines) if any(row := _split(line, separator))}


def _decimal(cells: list[str], separator: str) -> str:
    if separator == ",":
        return "."  # a quoted 96,5 is then text, which `to_numbers` reads
    marks = "".join(filter(None, map(number_in, cells)))
    return decimal_mark(cells) or ("," if separator == ";" and "." not in marks else ".")


def _date_commas(lines: list[str]) -> tuple[int, ...]:
    """Find the commas that stand unquoted within each row's date."""
    commas: tuple[int, ...] = ()
    while len(commas) < MAX_DATE_COMMAS and (rows := _rows(lines, ",", commas)):
        headings, skipped = _find_header(rows)
        body = [row for at, row in rows.items() if at >= skipped][:20]
        if (
            at := _commonest((_comma_in_dates(headings, row) for row in body), default=None)
        ) is None:
            break
        commas += (at,)
    return commas


def _comma_in_dates(headings: Row, row: Row) -> int | None:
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


def _without_commas(text: str, places: tuple[int, ...]) -> str:
    """Join the cell at each place in turn to the next, on every line where that has a digit."""
    for at in places:
        text = re.sub(
            rf"(?m)^((?:[^,\n]*,){{{at}}}[^,\n]*),(?= *(?:[^\W\d]+\.? )?\d)", r"\1 ", text
        )
    return text


def _check_width(path: Path, headings: Row, filled: int, cells: int) -> None:
    """Refuse rows with more cells than the header, whose columns may have shifted."""
    if filled > filled_width(headings) and cells > len(headings):
        cause = Message(
            "has {headings} headings but rows of {filled} cells",
            headings=filled_width(headings),
            filled=filled,
        )
        remedy = Message(
            "Name every column; with decimal commas, separate the cells by semicolons."
        )
        is_recording = any(map(is_signal_heading, headings))
        raise (ScreeningError if is_recording else NoSignalError)(path, cause, remedy)


def filled_width(row: Row) -> int:
    """Return the number of cells up to the last that is not empty."""
    return next((len(row) - back for back, cell in enumerate(reversed(row)) if cell), 0)


def _commonest(counts: Iterator[T], default: T) -> T:
    return next(iter(Counter(counts).most_common(1)), (default,))[0]


# The header


def _find_header(rows: dict[int, Row]) -> tuple[Row, int]:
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


def _text_header(rows: dict[int, Row]) -> tuple[Row, int]:
    """Find the header of a table of text: the first row that is no title or comment."""
    filled = {at: sum(map(bool, row)) for at, row in rows.items()}
    least = min(2, max(filled.values()))
    at = min(rows, key=lambda at: (filled[at] < least, rows[at][0].startswith("#")))
    return rows[at], at + 1


def _is_words(row: Row) -> bool:
    """Tell whether a row has neither values nor only the marks that stand for missing ones."""
    words = [cell for cell in row if cell.lower() not in ("nan", "na", "n/a", "null", "none")]
    return not any(map(is_value, row)) and any(c.isalpha() or c == "%" for c in "".join(words))


def _known(row: Row) -> int:
    return sum(map(is_known_heading, row))


def _first_values(rows: dict[int, Row]) -> int:
    """Return the line that begins the first run of rows with a value where the last have one."""
    lines = list(rows)
    last = [rows[at] for at in lines[len(lines) // 2 :][-20:]]
    counts = Counter(at for row in last for at, cell in enumerate(row[:16]) if is_value(cell))
    if not counts:
        return lines[-1] + 1
    column = min(at for at, count in counts.items() if 2 * count >= max(counts.values()))
    marks = "".join(
        "x" if is_value("".join(rows[at][column : column + 1])) else " " for at in lines
    )
    return lines[marks.index(max(marks.split(), key=len)[:10])]


def is_value(cell: str) -> bool:
    """Tell whether a cell is a number, a date or a time."""
    return number_in(cell) is not None or any(stamp_parts(cell))
