"""The value types that every layer shares. Times are seconds from the start of the night."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, time
from pathlib import Path
from typing import Any, Literal, Protocol, Self, get_args, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from screening.messages import Message

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]

EventType = Literal["obstructive", "central", "mixed", "hypopnea", "apnea", "event"]
EVENT_TYPES: tuple[EventType, ...] = get_args(EventType)
APNEA_TYPES: tuple[EventType, ...] = ("obstructive", "central", "mixed")  # told apart by a belt
# The effort to breathe during an event. It `resumed` if it was absent at first.
EventEffort = Literal["continued", "absent", "resumed", "unknown"]
EVENT_EFFORTS: tuple[EventEffort, ...] = get_args(EventEffort)
SHORTEST_EVENT_S = 10.0  # AASM
DataKind = Literal["recorded", "assembled", "simulated"]
# What a file's start rests on, from the least reliable to the most. See `io.timing.trust`.
ClockSource = Literal[
    "none", "placed", "borrowed", "doubtful", "device", "saved", "recorder", "told", "trusted"
]

# Called with the name of a long step and the share of it that is done, 0 to 1.
Progress = Callable[[str, float], None]


def no_progress(step: str, done: float) -> None:
    """Show no progress; the default `Progress`."""


def whole_seconds(duration_s: float) -> int:
    """Return the length of an array that has one value for each second of this duration."""
    return max(1, math.ceil(duration_s - 1e-6))


@dataclass(frozen=True, eq=False)
class Signal:
    """Evenly spaced samples, shaped (n,) or (n, channels), with NaN where there is no reading."""

    values: Floats
    rate_hz: float
    start_s: float = 0.0

    @property
    def duration_s(self) -> float:
        return len(self.values) / self.rate_hz

    @property
    def end_s(self) -> float:
        return self.start_s + self.duration_s

    @property
    def times_s(self) -> Floats:
        return self.start_s + np.arange(len(self.values)) / self.rate_hz

    @property
    def valid(self) -> Flags:
        finite = np.isfinite(self.values)
        return finite if finite.ndim == 1 else np.asarray(finite.all(axis=1))

    def at(self, times_s: Floats | Ints) -> Floats:
        """Return the sample in force at each time; NaN outside the signal."""
        index = np.floor((times_s - self.start_s) * self.rate_hz + 1e-6).astype(np.int64)
        inside = (index >= 0) & (index < len(self.values))
        held = np.full((len(index), *self.values.shape[1:]), np.nan)
        held[inside] = self.values[index[inside]]
        return held

    def shifted(self, by_s: float) -> Self:
        return replace(self, start_s=self.start_s + by_s) if by_s else self


@dataclass(frozen=True, eq=False)
class Alternative:
    """A further channel that could be one of a night's signals, such as a second airflow."""

    name: str  # the signal
    label: str
    signal: Signal
    from_pap: bool = False  # a positive airway pressure device's flow, which shows breathing


class SoundSource(Protocol):
    """Sound too long to hold in memory, read as one channel."""

    @property
    def rate_hz(self) -> float: ...

    @property
    def duration_s(self) -> float: ...

    def blocks(self, start_s: float = 0.0, stop_s: float | None = None) -> Iterator[Floats]:
        """Consecutive float32 blocks, full scale 1. Several threads may each read a stretch."""
        ...


@runtime_checkable
class UnscaledSource(Protocol):
    """Sound that can also be read in its stored units, which spares two passes over a night."""

    @property
    def full_scale(self) -> float: ...

    def unscaled_blocks(self, start_s: float, stop_s: float | None) -> Iterator[Floats | Ints]:
        """Consecutive blocks, each of which holds only until the next is asked for."""
        ...


@dataclass(frozen=True)
class SoundPart:
    """One recording and where it begins in the night."""

    source: SoundSource
    start_s: float = 0.0

    @property
    def end_s(self) -> float:
        return self.start_s + self.source.duration_s


@dataclass(frozen=True)
class Span:
    """A labelled stretch of time: a sleep stage, or why the time cannot be scored."""

    start_s: float
    end_s: float
    label: str | Message

    def shifted(self, by_s: float) -> Self:
        return replace(self, start_s=self.start_s + by_s, end_s=self.end_s + by_s)


@dataclass(frozen=True)
class Event:
    """A breathing event, without the desaturation that follows it."""

    onset_s: float
    duration_s: float
    type: EventType
    confidence: float = 1.0
    evidence: tuple[Message, ...] = ()
    effort: EventEffort = field(default="unknown", kw_only=True)

    @property
    def end_s(self) -> float:
        return self.onset_s + self.duration_s


@dataclass(frozen=True)
class Desaturation:
    """A dip in SpO2; `depth` is in percentage points."""

    onset_s: float
    nadir_s: float
    end_s: float
    depth: float


@dataclass(frozen=True, eq=False)
class Breaths:
    """Breaths from any sensor, one entry each; `time_s` is the end of inhalation."""

    time_s: Floats
    inhale_s: Floats
    exhale_s: Floats
    amplitude: Floats


@dataclass(frozen=True, eq=False)
class Night:
    """Everything recorded in one night, on one time axis.

    `signals` may hold: spo2 (%), pulse (per minute), motion; chest, abdomen, effort (a belt of
    unknown place); airflow (thermistor or unknown), pressure (nasal); magnet (n, 3; microtesla),
    accel (n, 3; g); red, ir; h2.
    """

    signals: Mapping[str, Signal] = field(default_factory=dict)
    sound: tuple[SoundPart, ...] = ()
    start: datetime | None = None  # local wall clock, without a zone
    stages: tuple[Span, ...] = ()  # labelled W, N1, N2, N3 or REM
    # The files behind each signal and behind "sound". Signals that share a file share a clock.
    files: Mapping[str, tuple[Path, ...]] = field(default_factory=dict)
    assumptions: tuple[Message, ...] = ()
    warnings: tuple[Message, ...] = ()
    start_time: time | None = None  # the time of day, where `start` is None for want of a date
    on_cpap: bool = False  # recorded by a positive airway pressure machine, during treatment
    clock_sources: Mapping[str, ClockSource] = field(default_factory=dict)  # also for "stages"
    # A warning for each channel or file that could be breathing or SpO2, and was not read. Such a
    # night is never cleared.
    passed_over: tuple[Message, ...] = ()
    alternatives: tuple[Alternative, ...] = ()  # until `derive_signals` has chosen among them

    @property
    def names(self) -> set[str]:
        """The names of its signals, and "sound" if it has any."""
        return {*self.signals, *(["sound"] if self.sound else [])}

    @property
    def seconds(self) -> int:
        """The length of an array that has one value for each second of the night."""
        return whole_seconds(self.duration_s)

    @property
    def duration_s(self) -> float:
        ends_s = [signal.end_s for signal in self.signals.values()]
        return max(ends_s + [part.end_s for part in self.sound], default=0.0)
