"""Writing that either finishes or leaves things as they were."""

import os
import secrets
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from screening.errors import ScreeningError, system_reason
from screening.messages import Message

if TYPE_CHECKING:
    import pandas as pd

# A spreadsheet runs a cell that begins with one of these, in either width.
FORMULA_STARTS = tuple("=+-@＝＋－＠")


def draft_name(suffix: str = "") -> str:
    """Return a hidden name for work in progress."""
    return f".draft-{secrets.token_hex(4)}{suffix}"


@contextmanager
def write_errors(path: Path) -> Iterator[None]:
    """Turn a full disk or a forbidden place into our own error."""
    try:
        yield
    except OSError as error:
        cause = Message("cannot be written ({reason})", reason=system_reason(error))
        remedy = Message("Free some space or choose another place.")
        if isinstance(error, PermissionError):  # Windows locks a file that is open in Excel
            remedy = Message(
                "Close any program that has the results open, or choose another place."
            )
        raise ScreeningError(path, cause, remedy) from error


@contextmanager
def write_atomically(path: Path) -> Iterator[Path]:
    """Yield a draft beside `path`, which replaces it only if the block finishes."""
    draft = path.with_name(draft_name(path.suffix))
    with write_errors(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def write_file(path: Path, content: bytes | str) -> None:
    """Write a file atomically, and text as UTF-8."""
    with write_atomically(path) as draft:
        draft.write_bytes(content.encode() if isinstance(content, str) else content)


def csv_bytes(frame: "pd.DataFrame") -> bytes:
    """Return the table as UTF-8, with an apostrophe before text that a spreadsheet would run."""
    safe = frame.rename(columns=_as_text)
    for column in safe.select_dtypes(exclude=["number", "bool"]):
        safe[column] = safe[column].astype(object).map(_as_text)
    return safe.to_csv(index=False, lineterminator="\n").encode(errors="replace")


def _as_text(cell: object) -> object:
    if not isinstance(cell, str | os.PathLike):
        return cell
    # The csv module may leave a lone carriage return unquoted, and it would begin a new row.
    text = str(cell).replace("\r", " ")
    return f"'{text}" if text.lstrip().startswith(FORMULA_STARTS) else text


def write_csv(frame: "pd.DataFrame", path: Path) -> None:
    """Write `csv_bytes` atomically."""
    write_file(path, csv_bytes(frame))


def begins_with(*prefixes: bytes) -> Callable[[Path], bool]:
    """Return an `is_ours` that knows a file by its first bytes, such as a CSV's header line."""

    def test(path: Path) -> bool:
        with path.open("rb") as file:
            return file.read(max(map(len, prefixes))).startswith(prefixes)

    return test


def refuse_overwrite(
    path: Path, inputs: Iterable[Path], is_ours: Callable[[Path], bool], flag: str = "--out"
) -> None:
    """Raise unless `path` can be written and is new, empty or an earlier output of ours.

    Call it before the long work, so that a wrong `--out` costs no time.
    """
    remedy = f"Give {flag} another place."
    with write_errors(path):
        if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
            raise ScreeningError(path, "is an input, and would be overwritten", remedy)
        if path.is_dir():
            raise ScreeningError(path, "is a folder, where a file is to be written", remedy)
        plain = path.is_file() and not path.is_symlink()
        if os.path.lexists(path) and not (plain and (not path.stat().st_size or is_ours(path))):
            cause = "is already there and was not written by this command"
            raise ScreeningError(path, cause, f"Move it, or give {flag} another place.")
        folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
        if not folder.is_dir():
            raise ScreeningError(folder, "is not a folder", remedy)
        if not os.access(folder, os.W_OK | os.X_OK):
            raise ScreeningError(folder, "cannot be written to", remedy)
