"""A night's labels: where they come from, and how they are put on the clock of its sound."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, Self, get_args

import numpy as np

from screening.clinical import SEVERITIES
from screening.cohort.cache import cached_frames
from screening.dsp.windows import by_minute, rolling_max, rolling_quantile, runs, seconds_in
from screening.errors import ScreeningError
from screening.io.cohorts.entry import NightEntry, Truth, read_review
from screening.io.options import ReadOptions
from screening.messages import Message
from screening.models.file import Model
from screening.scoring.clocks import Offset, estimate_offset
from screening.scoring.options import DEFAULTS, Options
from screening.scoring.prepare import Prepared, prepare
from screening.sensors.oximetry.clean import clean_spo2, stuck
from screening.sensors.oximetry.desaturations import Recovery, find_desaturations
from screening.sensors.oximetry.detect import event_behind
from screening.sensors.sound.frames import Frames, SoundSettings
from screening.values import Desaturation, Event, Flags, Floats, Night, Signal

Spans = tuple[tuple[float, float], ...]
Source = Literal["experts", "construction", "user", "desaturations", "desaturations and user"]
Choice = Literal["auto", "experts", "user", "desaturations"]

CIRCULATION_LAG_S = 20.0  # SpO2 follows breathing by about this (Tsumoto et al.)
EDGE_DOUBT_S = 4.0  # how far an event's edges may lie from its dip's, less the lag; a judgement
SHALLOW_DROP = 2.0  # a dip that is too shallow to count, and too deep to call normal breathing
GAP_MARGIN_S = 60.0  # a drop-out may hide the dip of an event that came this long before it
SPAN_FIELDS = ("known", "unsure", "awake", "falls")
FALLBACKS = {
    "desaturations": "their desaturations",
    "desaturations and user": "the user's review and their desaturations",
    "user": "the user's review",
}

# Label alignment. These were set on simulated nights, for lack of recorded ones.
FINE_SHIFT_S = 15  # what is left of an offset after the clocks are aligned, and of a person's lag
BREATH_CYCLE_S, LOUDNESS_BASELINE_S = 5, 241
QUIET_DB = (2.0, 8.0)  # under the baseline: from not quiet at all to fully quiet
EVENTS_TO_CHECK = 8  # fewer cannot show whether two clocks agree
AROUND_EVENT_S = 60  # kept out of training on each side of an event whose time is in doubt
REMEDY = "Check the files with `screening inspect`. Give --no-align if their clocks are right."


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
    unsure: Spans = ()  # no control may come from here: events' edges, and possible events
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

    def each_second(self, seconds: int) -> Floats:
        """Label each second: 1 in an event, 0 for a control, and NaN where it is neither."""
        return np.where(self.labelled(seconds), seconds_in(self.events, seconds), np.nan)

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


def _not_asleep(night: Night) -> Spans:
    """Return the time that is not staged as sleep; none for a night without sleep stages."""
    asleep = [(stage.start_s, stage.end_s) for stage in night.stages if stage.label != "W"]
    return spans_in(~covered(asleep, math.ceil(night.duration_s))) if night.stages else ()


# Labelling a night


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
        return replace(dips, awake=_not_asleep(night), review=review)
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
        awake=_not_asleep(night) or tuple((span.start_s, span.end_s) for span in truth.awake),
        by_minute=truth.minutes is not None,
        notes=(*truth.notes, *([note] if outside else [])),
    )


def _from_review(path: Path, night: Night) -> Labels | None:
    review = read_review(path, sound_start_s=min(part.start_s for part in night.sound))
    labels = Labels("user", review.events, review.reviewed, awake=_not_asleep(night))
    return labels if review.reviewed else None


def from_desaturations(spo2: Signal, rule: LabelRule) -> Labels:
    """Infer the breathing event behind each dip that meets the paper's rule."""
    dips = find_desaturations(spo2, drop=rule.drop, recovery=rule.recovery)
    events = tuple(event_behind(dip, rule.lag_s) for dip in dips)
    # With loose limits, this also finds the dips that the rule turned down for their shape.
    loose = find_desaturations(spo2, drop=SHALLOW_DROP, fall_s=(0, math.inf), recovery_s=60)
    accepted = {dip.nadir_s for dip in dips}
    rejected = [dip for dip in loose if dip.nadir_s not in accepted]
    # The lag itself holds the recovery breaths. A sliding model that is never shown them as
    # controls takes them for part of the event, and runs neighbouring events together.
    unsure = tuple(_possible_span(dip, rule.lag_s) for dip in (*dips, *rejected))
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


# Label alignment: put the labels on the sound's clock, or say why the night cannot be used


@dataclass(frozen=True, eq=False)
class AlignedNight:
    """A night prepared as for scoring, with the notes that the user must see."""

    entry: NightEntry
    loaded: Night  # before any clock was moved
    prepared: Prepared
    checked: bool  # False where the clocks are taken on trust
    cache_dir: Path
    notes: list[str] = field(default_factory=list)

    @property
    def night(self) -> Night:
        return self.prepared.night

    @property
    def sound_level(self) -> Signal | None:
        sound = self.prepared.findings.get("sound")
        return sound.traces.get("sound_level") if sound else None

    def frames(self, settings: SoundSettings) -> Frames:
        """Return the sound's frames on the aligned time axis."""
        return self.prepared.alignment.frames(cached_frames(self.loaded, settings, self.cache_dir))

    def align_labels(self, labels: Labels, *, for_training: bool) -> Labels:
        """Move labels of the night as loaded onto its aligned axis. Raise if they do not fit it.

        Doubt keeps a night out of training, but not out of a test: the nights that cannot be
        checked are those where the sound is hardest, and dropping them would flatter a model.
        """
        self.notes.extend(labels.notes)
        if labels.source == "user":  # a review is made on the sound's own clock
            return labels.shifted(self._shift_s("sound"))
        review = labels.review and labels.review.shifted(self._shift_s("sound"))
        try:
            aligned = self._align(labels, for_training)
        except ScreeningError as error:
            if not review:
                raise
            self.notes.append(f"{error.cause}, so only the user's review labels it")
            return review
        return aligned.overlaid(review) if review else aligned

    def _align(self, labels: Labels, for_training: bool) -> Labels:
        if self.prepared.alignment.status == "contradictory":
            cause = Message("its files look like different nights")
            raise ScreeningError(self.entry.name, cause, REMEDY)
        if labels.source == "desaturations":
            return self._align_dips(labels.shifted(self._shift_s("spo2")), for_training)
        return self._align_events(labels) if self.checked else labels

    def _shift_s(self, signal: str) -> float:
        return self.prepared.alignment.shifts_s.get(signal, 0.0)

    def _align_dips(self, labels: Labels, for_training: bool) -> Labels:
        """Fit the person's own SpO2 lag, if the oximeter is synchronized with the sound."""
        unclear = any(
            c.status == "unclear" and c.times_dips for c in self.prepared.alignment.checks
        )
        # Plain loudness may still show the events of a sleeper whom the sound model misses.
        if not unclear or self._offset(labels).status == "confirmed":
            by_s = self._fine_shift_s(labels)
            return replace(labels.shifted(by_s), lag_s=labels.lag_s - by_s)
        cause = Message(
            "its desaturations could not be shown to be synchronized with its breathing"
        )
        if not for_training:
            self.notes.append(str(cause))
            return labels
        if len(labels.events) >= EVENTS_TO_CHECK and (labels.per_hour() or 0) >= SEVERITIES["mild"]:
            raise ScreeningError(self.entry.name, cause, REMEDY)
        self.notes.append("too few events to check its clocks; only its event-free stretches count")
        return labels.without(
            [(e.onset_s - AROUND_EVENT_S, e.end_s + AROUND_EVENT_S) for e in labels.events]
        )

    def _fine_shift_s(self, labels: Labels) -> int:
        """Return the small shift that puts the events where the sound is quietest."""
        if self.sound_level is None or labels.by_minute or len(labels.events) < EVENTS_TO_CHECK:
            return 0
        quiet = _quietness(self.sound_level)
        known = np.isfinite(quiet)
        quiet = np.where(known, quiet - quiet[known].sum() / max(1, known.sum()), 0)
        return max(
            sorted(range(-FINE_SHIFT_S, FINE_SHIFT_S + 1), key=abs),
            key=lambda by_s: quiet[seconds_in(labels.shifted(by_s).events, len(quiet))].sum(),
        )

    def _align_events(self, labels: Labels) -> Labels:
        """Give a table of events the clock of the file with which it fits, as it names none."""
        known = self.entry.labels_clock
        clocks = [known] if known else list(self.loaded.files)
        options = [labels.shifted(by_s) for by_s in dict.fromkeys(map(self._shift_s, clocks))]
        offsets = [self._offset(option) for option in options]
        for option, offset in zip(options, offsets, strict=True):
            if offset.status == "confirmed":
                # Clocks that were aligned through SpO2 are still a few seconds apart.
                loose = known or self.prepared.alignment.moved
                return option.shifted(self._fine_shift_s(option)) if loose else option
        if offsets[0].status == "shifted":
            cause = f"its labels fit its sound only when moved by {offsets[0].shift_s:+d} s"
            if not known:
                raise ScreeningError(self.entry.name, cause, "Correct the labels' times.")
            self.notes.append(f"{cause}, so they were")  # it is the microphone's clock that is off
            return options[0].shifted(offsets[0].shift_s)
        if self.sound_level and (known or len(labels.events) >= EVENTS_TO_CHECK):
            self.notes.append("its labels could not be shown to be synchronized with its sound")
        elif len(options) > 1:
            self.notes.append(f"its labels are taken to keep the clock of its {clocks[0]}")
        return options[0]

    def _offset(self, labels: Labels) -> Offset:
        """Estimate the offset of the labelled events from the quiet stretches of the sound."""
        if self.sound_level is None or labels.by_minute or not labels.events:
            return Offset("unclear")
        seconds = int(self.night.duration_s)
        known = covered(labels.known, seconds)
        trace = np.where(known, seconds_in(labels.events, seconds), np.nan)
        return estimate_offset(_quietness(self.sound_level), trace, tolerance_s=FINE_SHIFT_S)


def align_night(
    entry: NightEntry,
    night: Night,
    cache_dir: Path,
    *,
    models: Sequence[Model] = (),
    check: bool = True,
    options: Options = DEFAULTS,
) -> AlignedNight:
    """Prepare a night and align its clocks, exactly as `screening score` does."""
    check = check and not entry.synchronized
    frames_of = partial(cached_frames, cache_dir=cache_dir)
    options = replace(options, align=check)
    prepared = prepare(night, models=models, options=options, frames_of=frames_of)
    moves = [str(c.message) for c in prepared.alignment.checks if c.status == "shifted"]
    moves += map(str, prepared.alignment.guesses)
    return AlignedNight(entry, night, prepared, check, cache_dir, moves)


def _quietness(sound_level: Signal) -> Floats:
    """Return one value a second, from 0 at the breaths' baseline loudness to 1 well under it."""
    breath = round(BREATH_CYCLE_S * sound_level.rate_hz)
    envelope = replace(sound_level, values=rolling_max(sound_level.values, breath))
    level_db = envelope.at(np.arange(int(sound_level.end_s)))
    under_db = rolling_quantile(level_db, LOUDNESS_BASELINE_S, 0.6) - level_db
    return np.interp(under_db, QUIET_DB, (0, 1))
