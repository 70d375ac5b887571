"""A night's labels: the experts' events, the user's review, or events inferred from SpO2."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, Self, get_args

import numpy as np

from screening.dsp.windows import by_minute, runs, seconds_in
from screening.errors import ScreeningError
from screening.io.cohorts.entry import NightEntry, Truth
from screening.io.cohorts.stored import read_review
from screening.io.options import ReadOptions
from screening.sensors.oximetry.candidates import event_behind
from screening.sensors.oximetry.clean import clean_spo2, stuck
from screening.sensors.oximetry.desaturations import Recovery, find_desaturations
from screening.values import Desaturation, Event, Flags, Floats, Night, Signal

Spans = tuple[tuple[float, float], ...]
Source = Literal["experts", "construction", "user", "desaturations", "desaturations and user"]
Choice = Literal["auto", "experts", "user", "desaturations"]

CIRCULATION_LAG_S = 20.0  # SpO2 follows breathing by about this (Tsumoto et al.)
EDGE_DOUBT_S = 4.0  # how far an event's edges may lie from its dip's, less the lag; a judgement
DOUBTFUL_DROP = 2.0  # a dip that is too shallow to count, and too deep to call normal breathing
GAP_MARGIN_S = 60.0  # a drop-out may hide the dip of an event that came this long before it
SPAN_FIELDS = ("known", "unsure", "awake", "falls")
FALLBACKS = {
    "desaturations": "their desaturations",
    "desaturations and user": "the user's review and their desaturations",
    "user": "the user's review",
}


@dataclass(frozen=True)
class LabelRule:
    """Which labels to use, and how desaturations become events.

    "auto" takes a night's own labels. Without any, it takes the user's review for the time that
    was reviewed, and desaturations for the rest.
    """

    source: Choice = "auto"
    drop: float = 3.0
    recovery: Recovery = "rise"
    lag_s: float = CIRCULATION_LAG_S

    def __post_init__(self) -> None:
        if self.source not in get_args(Choice):
            raise ValueError("source must be auto, experts, user or desaturations")
        if self.recovery not in get_args(Recovery):
            raise ValueError("recovery must be rise or return")
        if not (1 <= self.drop <= 20 and 0 <= self.lag_s <= 120):
            raise ValueError("drop must be 1 to 20 points, and lag_s 0 to 120")


@dataclass(frozen=True)
class Labels:
    """The labelled events of one night, and the time for which the labels hold."""

    source: Source
    events: tuple[Event, ...]  # the breathing events, not their later dips
    known: Spans  # where an event would have been labelled
    unsure: Spans = ()  # no control may come from here: events' edges, and doubtful events
    awake: Spans = ()  # with sleep stages, all the time that is not staged as sleep
    lag_s: float = CIRCULATION_LAG_S  # from an event's onset to its fall in SpO2
    falls: Spans = ()  # each counted dip's fall, moved back by `lag_s`
    by_minute: bool = False  # each event is a labelled minute
    review: "Labels | None" = None  # the user's: on the sound's clock, until `overlaid` merges it
    notes: tuple[str, ...] = ()  # for the user: labels that were left out

    @property
    def sources(self) -> Source:
        """Where the labels come from, with a review that is yet to be merged."""
        return "desaturations and user" if self.review else self.source

    def shifted(self, by_s: float) -> Self:
        def moved(spans: Spans) -> Spans:
            return tuple((first + by_s, last + by_s) for first, last in spans)

        events = tuple(replace(event, onset_s=event.onset_s + by_s) for event in self.events)
        spans = {name: moved(getattr(self, name)) for name in SPAN_FIELDS}
        return replace(self, events=events, **spans)  # type: ignore[arg-type]

    def without(self, spans: Iterable[tuple[float, float]]) -> Self:
        """Mark these stretches as unknown, and drop the events that lie wholly within them."""
        known = spans_in(covered(self.known, self._seconds) & ~covered(spans, self._seconds))
        return replace(self, events=events_within(self.events, known), known=known)

    def within(self, start_s: float, end_s: float) -> Self:
        """Keep only this stretch."""
        return self.without([(0, start_s), (end_s, self._seconds)])

    def overlaid(self, review: "Labels") -> "Labels":
        """Replace these labels by the user's wherever the user reviewed the night.

        One of these events that reaches into reviewed time is dropped whole.
        """
        overruled = events_within(self.events, review.known)
        rest = self.without([*review.known, *((e.onset_s, e.end_s) for e in overruled)])
        kept = [event for event in rest.events if event not in overruled]
        seconds = max(self._seconds, review._seconds)
        return replace(
            rest,
            source="desaturations and user",
            events=tuple(sorted([*kept, *review.events], key=lambda event: event.onset_s)),
            known=spans_in(covered(rest.known + review.known, seconds)),
            unsure=spans_in(covered(self.unsure, seconds) & ~covered(review.known, seconds)),
            review=review,
        )

    @property
    def _seconds(self) -> int:
        return max(0, math.ceil(max((last for _, last in self.known), default=0)))

    def labelled(self, seconds: int) -> Flags:
        """Flag each second that lies in an event, or is clear enough of any to be a control."""
        clear = ~covered(self.unsure + self.awake, seconds)
        return covered(self.known, seconds) & (clear | seconds_in(self.events, seconds))

    def minutes(self, seconds: int) -> Floats:
        """Label each minute: 1 if it holds an event, 0 if not, and NaN if mostly unknown."""
        inside_s = by_minute(seconds_in(self.events, seconds)).sum(axis=1)
        holds = inside_s > (30 if self.by_minute else 0)
        known = by_minute(covered(self.known, seconds)).sum(axis=1) > 30
        return np.where(known, holds, np.nan)

    def per_hour(self) -> float | None:
        """Return the reference index: the AHI where waking is marked, else per hour of recording.

        Labelled minutes give none. Nor does a review alone, which dwells on suspected events.
        """
        asleep = self.without(self.awake)
        asleep_s = sum(last - first for first, last in asleep.known)
        if not asleep_s or self.by_minute or self.source == "user":
            return None
        return 3600 * len(asleep.events) / asleep_s

    def to_json(self) -> dict[str, Any]:
        events = [(event.onset_s, event.duration_s, event.type) for event in self.events]
        return vars(self) | {"events": events, "review": self.review and self.review.to_json()}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        parsed: dict[str, Any] = {
            **{key: tuple(map(tuple, stored[key])) for key in SPAN_FIELDS},
            "events": tuple(Event(*row) for row in stored["events"]),
            "review": stored["review"] and cls.from_json(stored["review"]),
            "notes": tuple(stored["notes"]),
        }
        return cls(**stored | parsed)


def covered(spans: Iterable[tuple[float, float]], seconds: int) -> Flags:
    """Flag each second that lies in a span."""
    return seconds_in((Event(first, last - first, "event") for first, last in spans), seconds)


def spans_in(seconds: Flags) -> Spans:
    """Return the runs of flagged seconds as spans."""
    return tuple(map(tuple, runs(seconds).astype(float).tolist()))


def events_within(events: Iterable[Event], spans: Spans) -> tuple[Event, ...]:
    """Keep the events that overlap a span."""
    return tuple(e for e in events if any(e.end_s > a and e.onset_s < b for a, b in spans))


def not_asleep(night: Night) -> Spans:
    """Return the time that is not staged as sleep; none for a night without sleep stages."""
    asleep = [(stage.start_s, stage.end_s) for stage in night.stages if stage.label != "W"]
    return spans_in(~covered(asleep, math.ceil(night.duration_s))) if night.stages else ()


def load_for_labels(entry: NightEntry, inputs: ReadOptions) -> Night:
    """Read a night with the stages that a column beside its signals gives, such as `asleep`."""
    return entry.load(replace(inputs, own_stages=True))


def label_night(entry: NightEntry, night: Night, rule: LabelRule, *, timed: bool) -> Labels:
    """Label a night by the rule. With `timed`, labels by the minute are not enough."""
    truth = entry.truth() if rule.source in ("auto", "experts") else None
    if truth is not None and not (timed and truth.minutes is not None):
        # Nights that were put together have their events by construction.
        labels = from_truth(truth, night, "experts" if entry.data == "recorded" else "construction")
        if truth.events and not labels.events:
            cause = "has labelled events, and none lies within its recording"
            raise ScreeningError(entry.name, cause, "Give times from the start of the night.")
        return labels
    review = None
    if rule.source in ("auto", "user") and entry.review and night.sound:
        review = _from_review(entry.review, night)
    if rule.source in ("auto", "desaturations") and "spo2" in night.signals:
        dips = from_desaturations(night.signals["spo2"], rule)
        return replace(dips, awake=not_asleep(night), review=review)
    if review:
        return review
    lacks = {
        "auto": "events.csv and no SpO2",
        "experts": "events.csv from experts",
        "user": "review of its sound",
        "desaturations": "SpO2",
    }
    remedy = "Labels come from an events.csv (onset_s,duration_s,type), a review or an oximeter."
    raise ScreeningError(entry.name, f"has no {lacks[rule.source]}", remedy)


def fallback_notes(sources: Mapping[str, Source], rule: LabelRule) -> list[str]:
    """Name the nights that "auto" labelled from SpO2 or a review, given each night's source."""
    notes = []
    for source, told in FALLBACKS.items():
        if rule.source == "auto" and (names := [n for n, s in sources.items() if s == source]):
            notes.append(
                f"{len(names)} of {len(sources)} nights have no events labelled by experts, so "
                f"they are labelled from {told}: {', '.join(names)}."
            )
    return notes


def from_truth(truth: Truth, night: Night, source: Source) -> Labels:
    """Limit the labels that came with a night to the time that was recorded and scored."""
    known: Spans = ((0.0, night.duration_s),)
    if truth.minutes is not None:
        known = tuple((60.0 * minute, 60.0 * minute + 60) for minute in truth.minutes)
    elif source == "experts" and (signals := night.signals.values()):
        # Experts score the polygraph's recording, which a phone may precede or outlast.
        known = ((min(s.start_s for s in signals), max(s.end_s for s in signals)),)
    events = events_within(truth.events, known)
    outside = len(truth.events) - len(events)
    note = f"{outside} of its {len(truth.events)} labelled events lie outside the recording"
    return Labels(
        source,
        events,
        known,
        awake=not_asleep(night) or tuple((span.start_s, span.end_s) for span in truth.awake),
        by_minute=truth.minutes is not None,
        notes=(*truth.notes, *([note] if outside else [])),
    )


def _from_review(path: Path, night: Night) -> Labels | None:
    review = read_review(path, sound_start_s=min(part.start_s for part in night.sound))
    labels = Labels("user", review.events, review.reviewed, awake=not_asleep(night))
    return labels if review.reviewed else None


def from_desaturations(spo2: Signal, rule: LabelRule) -> Labels:
    """Infer the breathing event behind each dip that meets the paper's rule."""
    dips = find_desaturations(spo2, drop=rule.drop, recovery=rule.recovery)
    events = tuple(event_behind(dip, rule.lag_s) for dip in dips)
    # With loose limits, this also finds the dips that the rule turned down for their shape.
    loose = find_desaturations(spo2, drop=DOUBTFUL_DROP, fall_s=(0, math.inf), recovery_s=60)
    counted = {dip.nadir_s for dip in dips}
    doubtful = [dip for dip in loose if dip.nadir_s not in counted]
    # The lag itself holds the recovery breaths. A sliding model that is never shown them as
    # controls takes them for part of the event, and runs neighbouring events together.
    unsure = tuple(_possible_span(dip, rule.lag_s) for dip in (*dips, *doubtful))
    falls = tuple((dip.onset_s - rule.lag_s, dip.nadir_s - rule.lag_s) for dip in dips)
    clean = clean_spo2(spo2)
    valid = clean.valid & ~stuck(clean.values)
    known = tuple(
        (first - rule.lag_s if first else 0.0, last - GAP_MARGIN_S)
        for first, last in (runs(valid) / clean.rate_hz).tolist()
        if last - first > GAP_MARGIN_S
    )
    events = events_within(events, known)
    return Labels("desaturations", events, known, unsure, lag_s=rule.lag_s, falls=falls)


def _possible_span(dip: Desaturation, lag_s: float) -> tuple[float, float]:
    """Return the time in which the event behind a dip may lie: at most the dip's whole fall."""
    event = event_behind(dip, lag_s)
    return min(event.onset_s, dip.onset_s - lag_s) - EDGE_DOUBT_S, event.end_s + EDGE_DOUBT_S
