"""An Excel workbook as CSV text, so that it takes the same path as every other table."""

import csv
import io
import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any

from screening.errors import ScreeningError
from screening.io.limits import MAX_WORKBOOK_BYTES, MAX_WORKBOOK_CELLS
from screening.io.recording import NoSignalError
from screening.messages import Message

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
