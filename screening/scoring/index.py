"""Compute the index (REI, or AHI with sleep stages), its range, its grade and the answer."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, Self

import numpy as np

from screening.clinical import LEAST_S, SCREEN_CUTOFF, far_apart, per_hour, severity_of
from screening.models.decision import Decision
from screening.scoring.estimate import Count, Estimate, Screen, count_of, estimate
from screening.scoring.fusion.decide import Decided
from screening.scoring.sensors import SENSORS
from screening.scoring.sleep import Sleep
from screening.sensors.finding import count_within, touches
from screening.values import Event, Flags

# A shorter recording must hold as many events as this long a one would (Medicare, NCD 240.4).
LEAST_DIVISOR_S = 2 * 3600


@dataclass(frozen=True)
class Discord:
    """Two sensors whose indices, over the time that they share, are in different grades."""

    one: str
    other: str


@dataclass(frozen=True, eq=False)
class Index:
    """The night's indices, in events per hour, and its answer. None is unknown."""

    time: Flags  # behind the headline: scorable sleep if that gives an AHI, else all scorable time
    asleep: Flags  # by the stages, scorable or not
    events: tuple[Event, ...]  # with an AHI, without those that lie wholly in wake
    events_per_hour: float | None  # of scorable recording, asleep or not: the REI
    interval: list[float] | None
    sleep_s: int | None  # of scorable sleep
    ahi: float | None
    ahi_interval: list[float] | None
    ahi_rem: float | None
    ahi_nrem: float | None
    at_least_per_hour: float | None  # without an index: the events over the whole recording
    count: Count | None  # behind the headline
    estimate: Estimate | None
    screen: Screen
    severity: str | None
    discords: tuple[Discord, ...]

    def unanswered(self) -> Self:
        """Return the counts alone, for a model whose error is not known: no grade and no answer."""
        unknown: dict[str, Any] = dict.fromkeys(
            ("interval", "ahi_interval", "at_least_per_hour", "count", "estimate", "severity")
        )
        return replace(self, screen="unclear", **unknown)


def night_index(
    decided: Decided, sleep: Sleep, decision: Decision, in_bed_s: int, *, all_read: bool = True
) -> Index:
    """Count the events per hour of recording and of sleep, and answer the screening question.

    `all_read` is False where a signal that could show breathing or SpO2 was passed over.
    """
    scorable, events = decided.scorable, decided.events
    staged = bool(sleep.staged.any() and (scorable & sleep.staged).sum() >= scorable.sum() / 2)
    asleep = scorable & sleep.asleep if staged else np.zeros_like(scorable)
    rei, ahi = index_within(events, scorable), index_within(events, asleep)
    time, headline = (scorable, rei) if ahi is None else (asleep, ahi)
    trusted = all_read and not (staged and ahi is None)  # else the night was spent awake

    def counted(within: Flags) -> Count:
        return count_of(decided, within, in_bed_s, decision.answer, trusted=trusted)

    def interval(index: float | None, within: Flags) -> list[float] | None:
        return None if index is None else estimate(counted(within), decision).interval(index)

    count = None if headline is None else counted(time)
    likely = estimate(count, decision) if count else None
    at_least = None if count else per_hour(len(events), max(in_bed_s, LEAST_DIVISOR_S))
    ill = (at_least or 0) >= SCREEN_CUTOFF
    screen = likely.screen(decision.answer) if likely else "positive" if ill else "unclear"
    return Index(
        time,
        sleep.asleep,
        events if ahi is None else tuple(e for e in events if touches(e, ~sleep.wake)),
        rei,
        interval(rei, scorable),
        int(asleep.sum()) if staged else None,
        ahi,
        interval(ahi, asleep),
        index_within(events, asleep & sleep.rem),
        index_within(events, asleep & sleep.nrem),
        at_least or None,
        count,
        likely,
        screen,
        grade(headline, screen),
        tuple(discords(decided, time)),
    )


def grade(index: float | None, screen: Screen) -> str | None:
    """Return the index's severity. It is "normal" only where the answer is negative."""
    severity = severity_of(index)
    return None if severity == "normal" and screen != "negative" else severity


def index_within(events: Sequence[Event], time: Flags) -> float | None:
    """Return the events per hour of the flagged seconds; None under 30 minutes."""
    return per_hour(count_within(events, time), int(time.sum()))


def index_alone(decided: Decided, key: str, time: Flags) -> float | None:
    """Return one sensor's own index, over the part of `time` that it covers."""
    return index_within(decided.alone[key], time & decided.findings[key].scorable)


def discords(decided: Decided, time: Flags) -> Iterator[Discord]:
    """Yield the pairs of sensors that are far apart over the part of `time` that they share.

    Here a sensor is credited with the events that it supports, as well as with its own.
    """
    findings = decided.findings
    for pair in combinations(findings, 2):
        shared = time & findings[pair[0]].scorable & findings[pair[1]].scorable
        if shared.sum() < LEAST_S:
            continue
        first, second = (_shown_per_hour(decided, key, shared) for key in pair)
        # Effort goes on in most events, so a belt disagrees only by finding more.
        lower = SENSORS[pair[first > second]].measures
        differ = far_apart(first, second) and severity_of(first) != severity_of(second)
        if differ and lower != "effort":
            yield Discord(*pair)


def _shown_per_hour(decided: Decided, key: str, time: Flags) -> float:
    supported = [e for e, by in zip(decided.events, decided.shown_by, strict=True) if key in by]
    return max(index_within(events, time) or 0 for events in (supported, decided.alone[key]))
