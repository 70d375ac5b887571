"""What one sensor shows of a night, before any event is decided."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from screening.dsp.windows import by_minute, seconds_in, spans_of
from screening.messages import Message
from screening.values import Desaturation, Event, Flags, Floats, Signal, Span


@dataclass(frozen=True)
class Observation(Event):
    """What one sensor shows of a candidate event.

    `confidence` is how plainly it shows it, and only ranks observations that overlap. Whether the
    event counts is decided from `features`, which models/decision.yaml describes.
    """

    features: Mapping[str, float] = field(default_factory=dict, compare=False)
    dip: Desaturation | None = field(default=None, compare=False)  # behind an oximeter's


@dataclass(frozen=True, eq=False)
class Finding:
    """One sensor's valid time and observations. Arrays begin at second 0 of the night."""

    source: str  # the sensor's key in `scoring.sensors.SENSORS`
    scorable: Flags  # one a second
    observations: tuple[Observation, ...]  # in order
    # What a sensor's own model says of each minute: that an event lies in it (NaN where
    # unscorable), and its decision. Both are empty for a sensor without a model.
    minute_probability: Floats = field(default_factory=lambda: np.zeros(0))
    minute_apnea: Flags = field(default_factory=lambda: np.zeros(0, bool))
    unscorable: tuple[Span, ...] = ()  # labelled with the reason
    metrics: Mapping[str, Any] = field(default_factory=dict)  # fields of `Metrics`
    traces: Mapping[str, Signal] = field(default_factory=dict)  # drawn in the report
    warnings: tuple[Message, ...] = ()
    impaired: bool = False  # it may have missed most events of this night; a warning says why
    error_scale: float = 1.0  # how much further than the shipped one its model erred when tested
    undecided: tuple[Event, ...] = ()  # possible events in unscorable time: listed, never counted

    @property
    def events(self) -> tuple[Observation, ...]:
        """The observations that the sensor shows plainly."""
        return tuple(each for each in self.observations if each.confidence >= 0.5)

    def placed(self, seconds: int, later_s: int = 0) -> Self:
        """Return this finding `later_s` later, cut or padded to a night of `seconds`."""
        if seconds == len(self.scorable) and not later_s:
            return self
        middles_s = np.arange(0, seconds if len(self.minute_apnea) else 0, 60) + 30
        apnea = Signal(self.minute_apnea.astype(float), 1 / 60, later_s).at(middles_s) == 1
        moved = (replace(each, onset_s=each.onset_s + later_s) for each in self.observations)
        return replace(
            self,
            scorable=Signal(self.scorable.astype(float), 1, later_s).at(np.arange(seconds)) == 1,
            observations=tuple(each for each in moved if each.onset_s >= 0),
            minute_probability=Signal(self.minute_probability, 1 / 60, later_s).at(middles_s),
            minute_apnea=apnea,
            undecided=tuple(
                replace(each, onset_s=each.onset_s + later_s)
                for each in self.undecided
                if each.onset_s + later_s >= 0
            ),
            unscorable=tuple(span.shifted(later_s) for span in self.unscorable),
            traces={name: trace.shifted(later_s) for name, trace in self.traces.items()},
        )

    def without(self, seconds: Flags, reason: Message) -> Self:
        """Return this finding with the flagged seconds unscorable, and nothing observed in them."""
        if not seconds.any():
            return self
        return replace(
            self,
            scorable=self.scorable & ~seconds,
            observations=tuple(each for each in self.observations if not mostly_in(each, seconds)),
            unscorable=(*spans_of(seconds, reason), *self.unscorable),
        )


def minutes_scorable(scorable: Flags) -> Flags:
    """Flag the minutes of which at least half can be scored."""
    return by_minute(scorable).sum(axis=1) >= 30


def minutes_with(events: Iterable[Event], seconds: int) -> Flags:
    """Flag the minutes in which an event lies."""
    return by_minute(seconds_in(events, seconds)).max(axis=1) > 0


def surest_by_minute(events: Iterable[Event], seconds: int) -> Floats:
    """Return the confidence of the surest event in each minute; 0 without one."""
    confidence = np.zeros(seconds)
    for event in sorted(events, key=lambda event: event.confidence):
        confidence[max(0, round(event.onset_s)) : round(event.end_s)] = event.confidence
    return by_minute(confidence).max(axis=1)


def log_odds(probability: float) -> float:
    """Return the log odds of a probability, kept finite at 0 and 1."""
    kept = min(max(probability, 1e-6), 1 - 1e-6)
    return math.log(kept / (1 - kept))


def apart_from(
    events: Iterable[Event], others: Sequence[Event], margin_s: float = 0
) -> list[Event]:
    """Return the events that come no nearer than `margin_s` to any of the others."""
    onsets_s = np.array([other.onset_s for other in others]) - margin_s
    ends_s = np.array([other.end_s for other in others]) + margin_s
    return [e for e in events if not ((onsets_s < e.end_s) & (ends_s > e.onset_s)).any()]


def touches(event: Event, flags: Flags) -> bool:
    """Tell whether any second of the event is flagged."""
    return bool(flags[max(0, int(event.onset_s)) : int(event.end_s) + 1].any())


def mostly_in(event: Event, flags: Flags) -> bool:
    """Tell whether more than half of the event lies in the flagged seconds."""
    inside_s = flags[max(0, round(event.onset_s)) : round(event.end_s)].sum()
    return bool(inside_s > event.duration_s / 2)


def count_within(events: Iterable[Event], flags: Flags) -> int:
    """Count the events that touch the flagged seconds."""
    return sum(touches(event, flags) for event in events)
