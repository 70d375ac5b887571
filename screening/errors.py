"""Faults that the user can mend."""

import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from types import ModuleType


class ScreeningError(Exception):
    """Bad input or usage: what it concerns (usually a file), the cause and the remedy."""

    def __init__(self, subject: str | PathLike[str], cause: str, remedy: str) -> None:
        # All three go to Exception so that the error survives the trip back from a worker.
        super().__init__(str(subject), cause, remedy)
        self.subject, self.cause, self.remedy = str(subject), cause, remedy

    def __str__(self) -> str:
        return f"{self.subject}: {self.cause.rstrip('.')}. {self.remedy}"


def unreadable(path: str | PathLike[str], error: OSError, remedy: str) -> ScreeningError:
    return ScreeningError(path, f"cannot be read ({error.strerror or error})", remedy)


@contextmanager
def exit_on_error() -> Iterator[None]:
    """For a program's entry point: one line on standard error, and the exit status 2."""
    try:
        yield
    except ScreeningError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        remedy = f'Install the "{extra}" extra: pip install ".[{extra}]" in a clone of the project.'
        raise ScreeningError(module, "is not installed", remedy) from error
