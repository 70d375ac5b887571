"""A file as the text of a table: its encoding, and whether it holds readings.

A workbook and a serial log become CSV here, and then take the path of every other table.
"""

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any

from screening.errors import ScreeningError
from screening.io.recording import MAX_WORKBOOK_BYTES, MAX_WORKBOOK_CELLS, NoSignalError
from screening.io.tables.columns import is_known_heading, is_signal_heading
from screening.messages import Message

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = ("cp1252", "cp932", "gb18030", "cp950", "cp949", "cp1251", "cp1250")
SIGNAL_WORDS = re.compile(r"s[pa][o0]_?2|oxygen|saturation|flow|resp|breath|thora|chest|abdom")
LABEL_WORDS = re.compile(r"apn[eéo]|hypopn|arousal|desat|stage|event")
NUMBERS_PER_LABEL = 20  # a list of events has fewer
LEAST_NUMBERS = 450  # half an hour of SpO2 at a reading every 4 s


def find_encoding(head: bytes) -> str | None:
    """Return the encoding of a file that begins with these bytes; None if it is not text."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    # A logger that loses power pads its file with zeros.
    head = re.sub(rb"\0\0(?:\0\0){15,}", b"", head)  # a literal start is searched for faster
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > 0.3 * len(head) and min(even, odd) < 0.01 * len(head):
        return "utf-16-le" if odd > even else "utf-16-be"
    controls = len(head) - len(head.translate(None, bytes([*range(9), *range(14, 26)])))
    if controls > 2 + 0.01 * len(head):
        return None
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(head)
    # One stray byte does not outweigh many well-formed characters.
    if 4 * text.count("\ufffd") <= len(text) - len(text.encode("ascii", "ignore")):
        return "utf-8"
    return _code_page(b"\n".join([line for line in head.splitlines() if not line.isascii()][:50]))


def holds_readings(head: bytes, encoding: str) -> bool:
    """Tell a text of readings from notes, settings, and lists of events or stages."""
    text = head.decode(encoding, "replace").lower()
    numbers = len(re.findall(r"(?<![\w.:/-])-?\d[\d.:/-]*", text))
    labels = len(LABEL_WORDS.findall(text))
    if numbers < max(LEAST_NUMBERS, NUMBERS_PER_LABEL * labels):
        return False
    is_mostly_numbers = numbers > len(re.findall(r"[^\W\d]{2,}", text))
    return bool(SIGNAL_WORDS.search(text)) or (is_mostly_numbers and not labels)


def _code_page(lines: bytes) -> str:
    """Guess a legacy code page. A header is too short for statistics, so a known heading wins."""
    for encoding in _CODE_PAGES:
        cells = lines[:2000].decode(encoding, "replace").translate(dict.fromkeys(b";\t\n", ","))
        if "\ufffd" not in cells and any(
            is_known_heading(cell) and not is_known_heading(cell.encode("ascii", "ignore").decode())
            for cell in cells.split(",")
        ):
            return encoding
    from charset_normalizer import from_bytes

    best = from_bytes(lines, cp_isolation=list(_CODE_PAGES)).best()
    # Accents here and there among ASCII letters are Western; runs of high bytes are not.
    high = [byte > 127 for byte in lines]
    runs_of_three = any(all(high[at : at + 3]) for at in range(len(high) - 2))
    return best.encoding if best and runs_of_three else "cp1252"


# An Excel workbook as CSV text

ZIP_MARK = b"PK\x03\x04"
_AS_CSV = Message("Save the sheet with the readings as CSV.")


def workbook_as_csv(path: Path) -> tuple[bytes, dict[str, bytes]]:
    """Return the longest sheet, in UTF-8 with tabs, and the others with content by name."""
    # openpyxl refuses XML entities when defusedxml is installed, which is a dependency.
    import openpyxl

    try:
        _check_archive(path)
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            texts = zip(book.worksheets, _sheets_as_csv(path, book.worksheets), strict=True)
            (_, longest), *others = sorted(texts, key=lambda pair: -len(pair[1]))
            return longest, {sheet.title: text for sheet, text in others if text.strip()}
    except ScreeningError:
        raise
    except Exception as error:  # openpyxl has no root exception: damage surfaces as any kind
        raise ScreeningError(path, Message("is a damaged or unusual workbook"), _AS_CSV) from error


def _check_archive(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            remedy = Message(
                "Unpack it and give the recordings themselves, or save it as xlsx or CSV."
            )
            raise NoSignalError(path, Message("is a zip archive but not an Excel workbook"), remedy)
        # zipfile never unpacks more than the size that a member declares.
        if sum(member.file_size for member in archive.infolist()) > MAX_WORKBOOK_BYTES:
            cause = Message(
                "unpacks to more than the limit of {limit} MB", limit=MAX_WORKBOOK_BYTES >> 20
            )
            raise ScreeningError(path, cause, _AS_CSV)


def _sheets_as_csv(path: Path, sheets: list[Any]) -> Iterator[bytes]:
    cells = 0
    for sheet in sheets:
        sheet.reset_dimensions()  # the declared size is often wrong
        text = io.StringIO()
        writer = csv.writer(text, delimiter="\t", lineterminator="\n")
        for row in sheet.iter_rows(values_only=True):
            cells += max(len(row), 5)
            if cells > MAX_WORKBOOK_CELLS or text.tell() > MAX_WORKBOOK_BYTES:
                cause = Message("is past the limit of {limit:,} cells", limit=MAX_WORKBOOK_CELLS)
                raise ScreeningError(path, cause, _AS_CSV)
            writer.writerow(map(_cell_text, row))
        yield text.getvalue().encode(errors="replace")


def _cell_text(value: object) -> str:
    if isinstance(value, datetime) and value.year <= 1904:  # a time of day past 24:00
        value = value.time()
    if isinstance(value, timedelta):
        value = (datetime.min + value % timedelta(days=1)).time()
    if isinstance(value, datetime | time):
        return value.isoformat()
    return "" if value is None else " ".join(str(value)[:1000].split())


# A serial log of `name=value` pairs as CSV text

# The name, and a number, a truth value, or a mark for no reading. A unit after it is skipped.
PAIR = re.compile(
    r"([^\W\d][\w ]{0,39}?)(?: ?[(\[][^()\[\]]{0,12}[)\]])?\s*(?:=|(?<! \d)(?<! \d\d):)\s*"
    r"([-+]?\d+(?:[.,]\d+(?![\d.,]*[:=]))?(?:e[-+]?\d+)?(?![\d:])|true|false|nan|--)"
    r"(?: ?(?:%|bpm|ms|s|mv|v|c)\b(?!\s*[:=]))?",
    re.IGNORECASE,
)
# What a serial monitor or a logger puts first: "23:20:00.123 -> ", "[2025-03-04 23:20:00]".
LEADING_STAMP = re.compile(
    r"[\s\[\"]*((?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[T ,]+)?\d\d?:\d\d:\d\d(?:[.,]\d+)?(?: ?[AP]M\b)?"
    r"(?:Z|[-+]\d\d:?\d\d)?)"
)
TERMINAL_COLOUR = re.compile(r"\x1b\[[\d;]*m")
LEAST_LINES = 10  # that hold a name; rarer ones are greetings, or garbled
MAX_NAME_WORDS = 4  # more are a sentence
STAMP = "time"


def logged_names(lines: Sequence[str]) -> list[str]:
    """Return the names of a log's values, if most of its last lines are pairs; else none."""
    lines = [line for line in lines if line.strip()]
    last = lines[len(lines) // 2 :][-40:]
    if 2 * sum(bool(_pairs(line)) for line in last) <= len(last):
        return []
    counts = Counter(name for line in lines for name in _pairs(line))
    names = [name for name, count in counts.items() if count >= LEAST_LINES]
    names = [name for name in names if len(name.split()) <= MAX_NAME_WORDS]
    return names if any(map(is_signal_heading, names)) and names != [STAMP] else []


def pairs_as_csv(lines: Iterable[str], names: Sequence[str]) -> bytes:
    """Return the log in UTF-8 with tabs. Lines make one row until a name comes again."""
    text = bytearray("\t".join(names).encode() + b"\n")
    row: dict[str, str] = {}
    for line in lines:
        pairs = {name: value for name, value in _pairs(line).items() if name in names}
        if (pairs.keys() & row.keys()) - {STAMP}:
            text += _line(row, names)
            row = {}
        if pairs.keys() - {STAMP}:
            row = pairs | row
    return bytes(text + _line(row, names))


def _pairs(line: str) -> dict[str, str]:
    """Return a line's values by name, and any stamp before them; nothing without a pair."""
    line = TERMINAL_COLOUR.sub("", line)
    stamp = LEADING_STAMP.match(line)
    found = PAIR.findall(line, stamp.end() if stamp else 0, 1024)
    pairs = {name.strip(): value for name, value in found}
    return pairs | {STAMP: stamp[1]} if stamp and pairs else pairs


def _line(row: dict[str, str], names: Sequence[str]) -> bytes:
    return "\t".join(row.get(name, "") for name in names).encode() + b"\n"
