"""What one file holds, before it has a place in the night."""

import stat
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Self

from screening.errors import ScreeningError, unreadable
from screening.io.options import signal_name
from screening.messages import Message
from screening.values import Alternative, Signal, SoundPart, Span


@dataclass(frozen=True)
class Unread:
    """A channel, column or file that could be breathing or SpO2, and was not read."""

    name: str  # as --ignore takes it
    message: Message
    signals: tuple[str, ...] = ()  # those that it could be, where that is known


class NoSignalError(ScreeningError):
    """The file is not a recording: labels, notes, a picture."""

    unread: tuple[Unread, ...] | None = None  # its doubtful channels, if a reader could judge them

    def with_unread(self, unread: tuple[Unread, ...] | None) -> Self:
        """Return the error, with what its reader found of the channels."""
        self.unread = unread
        return self


class EmptyRecordingError(NoSignalError):
    """A recorder wrote the file, but it holds no signal: an empty session, or annotations."""


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the system's refusal to read a file into our own error."""
    try:
        # A pipe or a device could block for ever, and cannot be read twice.
        if not stat.S_ISREG(path.stat().st_mode):
            raise ScreeningError(
                path, Message("is not an ordinary file"), Message("Give the recording's file.")
            )
        yield
    except OSError as error:
        raise unreadable(path, error, Message("Check its name and its permissions.")) from error


def guessed_column(path: Path, column: str, signal: str) -> Message:
    """Return the note that a column or channel was taken as a signal without a usual name."""
    return Message(
        "{file}: column {column} was taken as {signal}. If it is not, give --channel.",
        file=path.name,
        column=column,
        signal=signal_name(signal),
    )


@dataclass
class Notes:
    """What a reader assumes and warns of along the way."""

    assumptions: list[Message] = field(default_factory=list)
    warnings: list[Message] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Recording:
    """The content of one file. Times count from the file's own second 0."""

    path: Path
    format: str
    signals: Mapping[str, Signal] = field(default_factory=dict)
    sound: tuple[SoundPart, ...] = ()
    stages: tuple[Span, ...] = ()
    annotations: tuple[Span, ...] = ()  # of an EDF+ file
    # The clock at second 0: none without a clock, several where a date reads in several ways.
    starts: tuple[datetime, ...] = ()
    date_orders: tuple[str, ...] = ()  # where there are several, the order that gives each
    night_time: bool = False  # its times are a `time_s` column, which counts from the night's start
    named: frozenset[str] = frozenset()  # the signals that --channel found in it
    notes: Notes = field(default_factory=Notes)
    used: Mapping[str, str] = field(default_factory=dict)  # each signal's column or channel
    passed_over: tuple[str, ...] = ()  # the other columns or channels
    unread: tuple[Unread, ...] = ()  # those of them that could be breathing or SpO2
    alternatives: tuple[Alternative, ...] = ()
    on_cpap: bool = False
    companions: tuple[Path, ...] = ()  # further files that were read with it
    start_resets: bool = False  # its start is from a stamp that saving or sharing the file resets

    @property
    def span_s(self) -> tuple[float, float]:
        """The first and the last second that hold anything."""
        parts: list[Signal | SoundPart | Span] = [*self.signals.values(), *self.sound, *self.stages]
        first_s = min((part.start_s for part in parts), default=0.0)
        return first_s, max((part.end_s for part in parts), default=0.0)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of its signals, and "sound" if it has any."""
        return (*self.signals, *(["sound"] if self.sound else []))
