"""The one error that the package raises for bad input or usage."""

import errno
import importlib
import io
import re
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from os import PathLike
from types import ModuleType
from typing import NamedTuple, Self

from screening.messages import Message

FLAG = re.compile(r"(?<![\w'-])--[a-z][a-z0-9-]*")
# How pandas's parser, the threading module and the system's loader report a lack of memory.
OUT_OF_MEMORY = re.compile("out of memory|can't start new thread|failed to map segment")
SYSTEM_REASONS = (
    Message("No such file or directory"),
    Message("Permission denied"),
    Message("Operation not permitted"),
    Message("No space left on device"),
    Message("Disk quota exceeded"),
    Message("Read-only file system"),
    Message("Input/output error"),
    Message("File name too long"),
    Message("File too large"),
)


@dataclass(frozen=True)
class Choice:
    """One answer to a `Question`. The label quotes the file, so it needs no translation."""

    value: str
    label: str


@dataclass(frozen=True)
class Question:
    """What a user must decide before a file can be read. `ReadOptions.answered` takes the answer.

    `field` is the field of `ReadOptions` that settles it, and `key` the entry where that field is
    a mapping. Without `choices`, the answer is a number, or for `stage_codes` a table as text.
    """

    field: str
    choices: tuple[Choice, ...] = ()
    key: str | None = None


class ErrorParts(NamedTuple):
    subject: Message | str | PathLike[str]
    cause: Message | str
    remedy: Message | str


class ScreeningError(Exception):
    """Bad input or usage: what it concerns (usually a file), the cause and the remedy.

    `subject`, `cause` and `remedy` are plain English. `parts` holds the three as they were given:
    the local page can translate those that are a `Message`.
    """

    def __init__(
        self,
        subject: Message | str | PathLike[str],
        cause: Message | str,
        remedy: Message | str,
        question: Question | None = None,
    ) -> None:
        self.subject, self.cause, self.remedy = str(subject), str(cause), str(remedy)
        self.parts, self.question = ErrorParts(subject, cause, remedy), question
        # All go to Exception so that the error survives the trip back from a worker.
        super().__init__(self.subject, self.cause, self.remedy, *([question] if question else []))

    def __str__(self) -> str:
        return f"{self.subject}: {self.cause.rstrip('.')}. {self.remedy}"

    def limited_to(self, flags: Collection[str]) -> Self:
        """Return the error without the sentences of its remedy that name other flags than these."""
        sentences = re.split(r"(?<=\.) (?=[A-Z])", self.remedy)
        kept = " ".join(s for s in sentences if set(FLAG.findall(s)) <= set(flags))
        remedy = re.sub(r"^Or (.)", lambda first: first[1].upper(), kept)
        remedy = remedy or "Run `screening inspect` on it to see what can be done."
        whole = self.parts.remedy if remedy == self.remedy else remedy
        return type(self)(self.parts.subject, self.parts.cause, whole, self.question)


def unreadable(path: str | PathLike[str], error: OSError, remedy: Message | str) -> ScreeningError:
    """Return the error for a file that the system refuses to read."""
    cause = Message("cannot be read ({reason})", reason=system_reason(error))
    return ScreeningError(path, cause, remedy)


def system_reason(error: OSError) -> Message:
    """Return the system's own words for an error, in a form that can be translated."""
    words = str(error.strerror or error)
    known = (reason for reason in SYSTEM_REASONS if reason.template == words)
    return next(known, Message("{system_words}", system_words=words))


def is_out_of_memory(error: BaseException | None) -> bool:
    """Tell whether an error, or one that caused it, comes from a lack of memory."""
    if error is None:
        return False
    by_number = getattr(error, "errno", None) == errno.ENOMEM
    by_words = not isinstance(error, ScreeningError) and OUT_OF_MEMORY.search(str(error))
    found = isinstance(error, MemoryError) or by_number or by_words
    return bool(found) or is_out_of_memory(error.__cause__)


@contextmanager
def exit_on_error() -> Iterator[None]:
    """Wrap a program's entry point: bad input or a lack of memory is one line and exit status 2.

    It also lets the output take any character. Windows gives redirected output a code page such
    as cp1252; what that lacks, such as a Japanese file name, is written as escapes.
    """
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        yield
    except Exception as error:
        if is_out_of_memory(error):
            remedy = "Close other programs, or give fewer or shorter recordings at a time."
            print(f"Error: the computer ran out of memory. {remedy}", file=sys.stderr)
        elif isinstance(error, ScreeningError):
            print(f"Error: {error}", file=sys.stderr)
        else:
            raise
        sys.exit(2)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        remedy = Message(
            'Install it with the "{extra}" extra; in a clone, pip install ".[{extra}]".',
            extra=extra,
        )
        raise ScreeningError(module, Message("is not installed"), remedy) from error
