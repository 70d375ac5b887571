"""Writing that either finishes or leaves things as they were: one file, or a whole folder."""

import ctypes
import os
import secrets
import shutil
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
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


# Writing several files as one: a folder holds the earlier set or the new, never some of each.

AT_FDCWD, RENAME_EXCHANGE = -100, 2  # from Linux's fcntl.h and fs.h


def write_folder(folder: Path, files: Mapping[str, bytes]) -> None:
    """Put `files` in `folder` in place of their namesakes, and leave its other entries alone.

    Every byte is on disk before anything earlier is touched. The last of `files` marks a whole
    set: where it is present, so are the others, and they belong with it.
    """
    with _interrupts_held(), write_errors(folder):
        target = folder.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        exists = target.exists()
        beside = not exists or _can_swap(target, list(files))
        draft = (target.parent if beside else target) / draft_name()
        try:
            draft.mkdir()
            for name, content in files.items():
                _write_through(draft / name, content)
            if not exists:
                draft.rename(target)
            # Asked again, since a file that arrived meanwhile would go with the earlier set.
            elif not (beside and _can_swap(target, list(files)) and _swap(draft, target)):
                _move_in(draft, target, list(files))
        finally:
            shutil.rmtree(draft, ignore_errors=True)


def _write_through(path: Path, content: bytes) -> None:
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _can_swap(folder: Path, names: Sequence[str]) -> bool:
    """Tell whether the folder holds an earlier set and nothing else, and can be replaced."""
    return (
        sys.platform == "linux"
        and {entry.name for entry in folder.iterdir()} == set(names)
        and folder != Path.cwd()  # the user's shell would be left in a deleted folder
        and not folder.is_mount()
        and os.access(folder.parent, os.W_OK)
    )


def _swap(draft: Path, folder: Path) -> bool:
    """Exchange two folders in one step, which no kill can split; False where that is refused.

    Python has no call for this. Without it, a kill between the moves of `_move_in` leaves the
    folder incomplete, as the tests that kill a writer at every step show for both ways.
    """
    rename = getattr(ctypes.CDLL(None), "renameat2", None)
    if rename is None:
        return False
    shutil.copymode(folder, draft)  # a private folder stays private
    return rename(AT_FDCWD, bytes(draft), AT_FDCWD, bytes(folder), RENAME_EXCHANGE) == 0


def _move_in(draft: Path, folder: Path, names: Sequence[str]) -> None:
    """Set the earlier files aside, then bring in the new; on any failure, undo the moves."""
    earlier = draft / "earlier"
    earlier.mkdir()
    moves = [(folder / name, earlier / name) for name in names[::-1] if (folder / name).exists()]
    moves += [(draft / name, folder / name) for name in names]
    done = 0
    try:
        for source, destination in moves:
            source.rename(destination)
            done += 1
    except BaseException:
        for source, destination in moves[:done][::-1]:
            destination.rename(source)
        raise


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Put off Ctrl-C and a request to terminate until the block, which is brief, ends."""
    if threading.current_thread() is not threading.main_thread():
        yield  # only the main thread may set handlers, and Ctrl-C interrupts no other
        return
    held: list[int] = []
    handlers = {
        number: signal.signal(number, lambda received, _: held.append(received))
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)
        if held:
            signal.raise_signal(held[0])
