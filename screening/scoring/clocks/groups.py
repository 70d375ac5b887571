"""Group a night's signals by the clock that they share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from screening.io.timing.trust import RANKED
from screening.messages import Message
from screening.values import ClockSource, Floats, Night


@dataclass(frozen=True, eq=False)
class Timer:
    """A signal that shows when breathing events happened, by which a clock can be checked."""

    signal: str
    name: Message  # of its sensor
    tolerance_s: float  # an offset up to this is the sensor's nature, and no error of its clock
    read: Callable[[], Floats]

    @cached_property
    def trace(self) -> Floats:
        """One value a second: about 1 in an event, 0 in stable breathing, NaN where unknown."""
        return self.read()


@dataclass(frozen=True, eq=False)
class Clock:
    """Signals that were recorded together."""

    signals: tuple[str, ...]  # the timer's comes first
    timer: Timer
    source: ClockSource
    first_s: float  # where the timer's signal begins in the night as loaded
    last_s: float

    @property
    def length_s(self) -> float:
        return self.last_s - self.first_s


def night_clocks(night: Night, timers: Sequence[Timer]) -> list[Clock]:
    """Return the clocks that can be checked, each with the first of `timers` among its signals."""
    clocks, groups = [], _sharing_files(night)
    for timer in timers:
        for group in [group for group in groups if timer.signal in group]:
            groups.remove(group)
            signals = (timer.signal, *sorted(group - {timer.signal}))
            span_s = signal_spans_s(night)[timer.signal]
            clocks.append(Clock(signals, timer, _source(night, signals), *span_s))
    return clocks


def signal_spans_s(night: Night) -> dict[str, tuple[float, float]]:
    """Return the first and the last second of each signal, and of "sound"."""
    spans_s = {name: (signal.start_s, signal.end_s) for name, signal in night.signals.items()}
    if night.sound:
        spans_s["sound"] = min(p.start_s for p in night.sound), max(p.end_s for p in night.sound)
    return spans_s


def _source(night: Night, signals: Sequence[str]) -> ClockSource:
    known = [night.clock_sources[name] for name in signals if name in night.clock_sources]
    return max(known, key=RANKED.index, default="device")


def _sharing_files(night: Night) -> list[set[str]]:
    """Group the signals that share a file. Arrays have none, and count as recorded together."""
    groups: list[tuple[set[str], set[object]]] = []
    for name in sorted(night.names):
        names, files = {name}, set[object](night.files.get(name) or [name == "sound"])
        for group in [group for group in groups if group[1] & files]:
            groups.remove(group)
            names, files = names | group[0], files | group[1]
        groups.append((names, files))
    return [names for names, _ in groups]
