"""What every reader takes and returns, the sizes that it refuses, and which values count."""

import stat
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import Self

import numpy as np

from screening.errors import ScreeningError, unreadable
from screening.io.options import ReadOptions, signal_name
from screening.messages import Message
from screening.values import Alternative, Flags, Floats, Signal, SoundPart, Span

# The sizes past which an input is refused. Each is well beyond real use.
MAX_HOURS = 100  # of one recording, and of a night from its first sample to its last
MAX_S = MAX_HOURS * 3600
MAX_GAP_HOURS = 12  # without a row, within one signal: past it the rows are two nights
MAX_TIME_S = 7 * 24 * 3600  # of a label, from the start of its night
MAX_FILES = 1000  # in one night
MAX_COLUMNS = 256
MAX_LINE_BYTES = 1 << 16
MAX_TABLE_BYTES = 2 << 30
MAX_SAMPLES = 150_000_000  # kept from one table or in one signal, over all its channels
MIN_SOUND_HZ, MAX_SOUND_HZ = 4000, 384_000
MAX_TABLE_RATE_HZ = MIN_SOUND_HZ - 1  # faster is sound
MAX_TEXT_TABLE_BYTES = 64 << 20  # of a manifest, label file or hypnogram, held as text
MAX_SERIAL_LOG_BYTES = 256 << 20  # of name=value lines, which are held as text
MAX_WORKBOOK_BYTES = 128 << 20  # unpacked
MAX_WORKBOOK_CELLS = 10_000_000  # empty ones included
MAX_OXIMETER_BYTES = 16 << 20

SPO2_RANGE = (50.0, 100.0)  # oximeters are not calibrated lower, and write such values on slipping
LOWEST_USUAL_SPO2 = 80  # a night's median; even severe apnea seldom goes lower
PULSE_RANGE = (20.0, 254.0)
NO_READING = (-1, 0, 127, 255, 500, 511, 65535)  # what devices write for no finger


@dataclass(frozen=True)
class InputFile:
    """A file as its format's reader gets it."""

    path: Path
    head: bytes  # its first 4 kB, never empty
    options: ReadOptions
    roles: Collection[str]  # what the user says that it holds: audio, spo2, effort or flow
    wanted: Collection[str]  # the signals that will be kept; a reader may skip the others


@dataclass
class Notes:
    """What a reader assumes and warns of along the way."""

    assumptions: list[Message] = field(default_factory=list)
    warnings: list[Message] = field(default_factory=list)

    def extend(self, other: "Notes") -> None:
        self.assumptions += other.assumptions
        self.warnings += other.warnings


@dataclass(frozen=True)
class Unread:
    """A channel, column or file that could be breathing or SpO2, and was not read."""

    name: str  # as --ignore takes it
    message: Message
    signals: tuple[str, ...] = ()  # those that it could be, where that is known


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


# Limits


def check_grid(path: Path, samples: float, recorded: int) -> None:
    """Refuse to fill a long, fine grid from a few samples, as a wrong time would have us do."""
    if samples > min(MAX_SAMPLES, max(50 * recorded, 5e6)):
        cause = Message(
            "would be {samples:.3g} samples, nearly all missing or past the limit", samples=samples
        )
        raise ScreeningError(path, cause, Message("Check its times, or split it at its long gaps."))


def check_length(path: Path, seconds: float) -> None:
    """Refuse a recording of more than `MAX_HOURS`."""
    if seconds > MAX_S:
        cause = Message(
            "spans {hours:,.0f} hours; the limit is {limit}", hours=seconds / 3600, limit=MAX_HOURS
        )
        raise ScreeningError(path, cause, Message("Give one night at a time."))


def check_sound_rate(path: Path, rate_hz: float) -> None:
    """Refuse sound whose rate is too low to hold breathing, or too high to be real."""
    if not MIN_SOUND_HZ <= rate_hz <= MAX_SOUND_HZ:
        cause = Message(
            "has sound at {rate_hz:,g} Hz; {lowest:,} to {highest:,} Hz can be used",
            rate_hz=rate_hz,
            lowest=MIN_SOUND_HZ,
            highest=MAX_SOUND_HZ,
        )
        raise ScreeningError(path, cause, Message("Give the recording as the microphone made it."))


def wrong_length(path: Path, seconds: float) -> Message:
    """Return the warning for a file whose header disagrees with what it holds."""
    return Message(
        "{file} misstates its length, as when a recording is cut off. "
        "The {minutes} minutes that it holds were read.",
        file=path.name,
        minutes=round(seconds / 60, 1),
    )


# Which values are readings, and their units


def as_readings(
    source: str | PathLike[str], signals: Mapping[str, Signal], notes: Notes
) -> dict[str, Signal]:
    """Return the signals of any source in the units of a night, with NaN for no finger."""
    ready = dict(signals)
    if spo2 := signals.get("spo2"):
        ready["spo2"] = replace(spo2, values=_checked_spo2(source, spo2.values, notes))
    if pulse := signals.get("pulse"):
        ready["pulse"] = replace(pulse, values=mask_pulse(pulse.values))
    if accel := signals.get("accel"):
        ready["accel"] = replace(accel, values=_in_g(accel.values))
    return ready


def mask_spo2(values: Floats) -> Floats:
    """Return SpO2 in percent, with NaN for no reading. Fractions of 1 are scaled."""
    values = np.asarray(values, float)
    if _within(values, (0.5, 0.9999)).sum() > _within(values, SPO2_RANGE).sum():
        # Rounded, because 0.9 in single precision would fall under 90.
        values = np.round(values * 100, 4)
    return np.where(_within(values, SPO2_RANGE), values, np.nan)


def mask_pulse(values: Floats) -> Floats:
    """Return the pulse in beats a minute, with NaN for no reading."""
    values = np.asarray(values, float)
    # 65.535 is 65535 from a spreadsheet that marks thousands with a point.
    return np.where(_within(values, PULSE_RANGE) & (values != 65.535), values, np.nan)


def written_values(values: Floats) -> Floats:
    """Return the values that are neither missing nor a usual code for no finger."""
    return values[np.isfinite(values) & ~np.isin(values, NO_READING)]


def _checked_spo2(source: str | PathLike[str], values: Floats, notes: Notes) -> Floats:
    """Mask SpO2, and refuse a column of something else, which masking would make plausible."""
    percent = mask_spo2(values)
    odd = values[np.isnan(percent) & np.isfinite(values) & ~np.isin(values, NO_READING)]
    readings = np.isfinite(percent).sum()
    # A device has one or two codes of its own for no finger; a wrong column has many values.
    if len(np.unique(odd)) > 3 and (len(odd) > readings or (odd > 101).sum() > 0.1 * readings):
        cause = Message(
            "has SpO2 values such as {value:g}, which are not percentages", value=np.median(odd)
        )
        raise ScreeningError(
            source, cause, Message("Name the right column with --channel spo2=NAME.")
        )
    if (low := int(_within(odd, (20, SPO2_RANGE[0])).sum())) > 0.001 * readings:
        notes.warnings.append(
            Message(
                "{file}: SpO2 readings under 50% were left out as unreliable ({count}).",
                file=Path(source).name,
                count=low,
            )
        )
    if readings and (median := float(np.nanmedian(percent))) < LOWEST_USUAL_SPO2:
        notes.warnings.append(
            Message(
                "{file}: SpO2 is typically {usual}%, which is very low. Check that the column is "
                "not the pulse; if it is right, see a doctor promptly.",
                file=Path(source).name,
                usual=round(median),
            )
        )
    return percent


def _in_g(values: Floats) -> Floats:
    """Scale acceleration to g. A sleeper lies still, so its median length is 1 g in any unit."""
    lengths = np.linalg.norm(values[:: len(values) // 10_000 + 1].astype(float), axis=1)
    median = float(np.median(lengths[lengths > 0])) if (lengths > 0).any() else 1.0
    return values / median if median > 4 else values


def _within(values: Floats, limits: tuple[float, float]) -> Flags:
    return (values >= limits[0]) & (values <= limits[1])
