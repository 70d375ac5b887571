"""Faults that the user can mend."""

import importlib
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


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        remedy = f'Install the "{extra}" extra: pip install ".[{extra}]" in the project folder.'
        raise ScreeningError(module, "is not installed", remedy) from error
