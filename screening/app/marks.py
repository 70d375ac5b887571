"""The marks that a night puts to the user, the user's verdicts, and the labels that follow."""

import hashlib
import json
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np

from screening.app.store import (
    MARKS_NAME,
    RESULTS_NAME,
    VERDICTS_NAME,
    RefusalError,
    child,
    not_found,
)
from screening.dsp.windows import runs
from screening.errors import ScreeningError
from screening.io.atomic import write_file
from screening.io.cohorts.entry import REVIEW_NAME, write_review
from screening.messages import Message
from screening.report.render import in_each_language
from screening.report.verdict import lost_time
from screening.scoring.result import ScoredNight
from screening.values import SHORTEST_EVENT_S, Event, EventType, Flags, Signal

FORMAT_VERSION = 1
CONTEXT_S = 30  # on each side of an event; the page shows it as covered by the verdict
RANDOM_MINUTES = 20
TRACES = ("airflow", "effort", "spo2")

Spans = Sequence[Sequence[float]]  # each a start and an end
Translated = dict[str, str]  # a text by language


@dataclass(frozen=True)
class Mark:
    """A stretch put to the user. On a random minute, "rejected" means that nothing was missed."""

    id: int
    kind: Literal["event", "candidate", "random", "added"]
    onset_s: float
    duration_s: float
    type: EventType
    covers_s: Sequence[float]  # start and end of the time that a verdict counts as reviewed
    verdict: Literal["accepted", "rejected"] | None = None
    heard: bool = False  # the verdict was given with the night's sound at hand
    except_s: Spans = ()  # within `covers_s`, the unanswered marks of an earlier scoring

    @property
    def end_s(self) -> float:
        return self.onset_s + self.duration_s

    def shifted(self, by_s: float) -> Self:
        return replace(
            self,
            onset_s=round(self.onset_s + by_s, 3),
            covers_s=np.add(self.covers_s, by_s).round(3).tolist(),
            except_s=np.add(self.except_s, by_s).round(3).tolist(),
        )


@dataclass(frozen=True)
class Offered:
    """The content of marks.json."""

    duration_s: float
    sound_start_s: float | None
    marks: Sequence[Mark]
    traces: dict[str, Any]  # each as the fields of a `Signal`, with None for NaN
    scoring: str  # tells this scoring's marks from another's, whose ids mean other places
    # The rest is None if an earlier release wrote the file.
    sound_s: Spans | None
    declined_sound: Sequence[tuple[float, float, Translated]] | None  # with the reason
    unscored: Sequence[Translated] | None  # the main reasons for time that no sensor scored

    def has_sound(self, mark: Mark) -> bool:
        """Tell whether sound was recorded during any of a mark."""
        if self.sound_start_s is None:
            return False
        spans = self.sound_s or [(self.sound_start_s, self.duration_s)]
        return any(start_s < mark.end_s and mark.onset_s < end_s for start_s, end_s in spans)

    def signals(self) -> dict[str, Signal]:
        return {
            name: Signal(np.array(trace["values"], float), trace["rate_hz"], trace["start_s"])
            for name, trace in self.traces.items()
        }


def write_marks(scored: ScoredNight, results: Path) -> None:
    """Store what a review needs: the marks, the traces, and where the sound is and is of no use."""
    night = scored.night
    marks: list[Mark] = []
    for kind, events in ("event", scored.events), ("candidate", scored.rejected):
        for event in events:
            span = round(float(event.onset_s), 1), round(float(event.duration_s), 1)
            covers_s = max(0, span[0] - CONTEXT_S), min(night.duration_s, sum(span) + CONTEXT_S)
            marks.append(Mark(len(marks), kind, *span, event.type, covers_s))  # type: ignore[arg-type]
    for start_s in _random_minutes(scored.scorable, marks):
        marks.append(Mark(len(marks), "random", start_s, 60, "event", (start_s, start_s + 60)))
    content = {
        "version": FORMAT_VERSION,
        "duration_s": night.duration_s,
        "sound_start_s": min((part.start_s for part in night.sound), default=None),
        "marks": list(map(stored_mark, marks)),
        "traces": {name: _stored(scored.traces[name]) for name in TRACES if name in scored.traces},
        "sound_s": [(part.start_s, part.end_s) for part in night.sound],
        "unscored": [in_each_language(why) for why, _ in lost_time(scored.unscorable)],
        "declined_sound": [
            (float(span.start_s), float(span.end_s), in_each_language(span.label))
            for span in scored.declined_sound
        ],
    }
    write_file(results / MARKS_NAME, json.dumps(content, separators=(",", ":")))


def _random_minutes(scorable: Flags, marks: Sequence[Mark]) -> list[int]:
    """Draw the starts of scored minutes in which the scorer marked nothing."""
    free = scorable & ~touched(((mark.onset_s, mark.end_s) for mark in marks), len(scorable))
    minutes = np.flatnonzero(free[: len(free) // 60 * 60].reshape(-1, 60).all(axis=1))
    drawn = np.random.default_rng(len(free)).permutation(minutes)[:RANDOM_MINUTES]
    return sorted(60 * int(minute) for minute in drawn)


def _stored(trace: Signal) -> dict[str, Any]:
    values = [round(value, 2) if math.isfinite(value) else None for value in trace.values.tolist()]
    return {"start_s": float(trace.start_s), "rate_hz": float(trace.rate_hz), "values": values}


def stored_mark(mark: Mark) -> dict[str, Any]:
    """Return a mark for JSON. Without a verdict, it has only the fields of format 1."""
    later = () if mark.verdict else ("heard", "except_s")
    return {name: value for name, value in asdict(mark).items() if name not in later}


def read_offered(folder: Path) -> Offered:
    """Read a night's marks. The file, megabytes with a belt, is parsed only when it has changed."""
    path = child(folder / RESULTS_NAME, MARKS_NAME)
    with damage(path, Message("Score the night again.")):
        stat = path.stat()
        return _parsed(path, stat.st_ino, stat.st_ctime_ns, stat.st_size)


@lru_cache(maxsize=1)
def _parsed(path: Path, *stamp: int) -> Offered:
    stored = read_versioned(path, FORMAT_VERSION)
    marks = [Mark(**mark) for mark in stored["marks"]]
    axis = float(stored["duration_s"]), stored["sound_start_s"]
    scoring = hashlib.sha256(repr((axis, marks)).encode()).hexdigest()[:12]
    later = map(stored.get, ("sound_s", "declined_sound", "unscored"))
    return Offered(*axis, marks, dict(stored["traces"]), scoring, *later)


def read_versioned(path: Path, newest: int) -> dict[str, Any]:
    stored = json.loads(path.read_bytes())
    if stored["version"] > newest:
        cause = Message("is from a newer release")
        raise ScreeningError(path, cause, Message("Upgrade apnea-screening."))
    return stored


@contextmanager
def damage(path: Path, remedy: Message) -> Iterator[None]:
    """Turn what goes wrong in reading a stored file into our own error."""
    try:
        yield
    except (OSError, ValueError, LookupError, TypeError, RecursionError) as error:
        raise ScreeningError(path, Message("is damaged"), remedy) from error


def touched(spans: Iterable[Sequence[float]], seconds: int) -> Flags:
    """Flag each second that a span touches."""
    flags = np.zeros(seconds, bool)
    for start_s, end_s in spans:
        if start_s < end_s:
            flags[max(0, math.floor(start_s)) : max(0, math.ceil(end_s))] = True
    return flags


# Verdicts go to verdicts.json, and each one rewrites review.json, which `train` and `evaluate`
# read.

VERDICTS_VERSION = 2  # 1 has no `undo`, and no `heard` or `except_s` in a mark
MOST_UNDOS = 100


@dataclass(frozen=True)
class Verdicts:
    """The content of verdicts.json."""

    marks: list[Mark] = field(default_factory=list)
    undo: list[tuple[int, Mark | None]] = field(default_factory=list)  # each id, and what it was


def read_verdicts(folder: Path, *, heard: bool) -> Verdicts:
    """Read a night's verdicts. Format 1 does not say whether they were `heard`."""
    if not (path := folder / VERDICTS_NAME).exists():
        return Verdicts()
    with damage(path, Message("Score the night again. That keeps the answers that can be read.")):
        stored = read_versioned(path, VERDICTS_VERSION)
        marks = [Mark(**{"heard": heard} | mark) for mark in stored["marks"]]
        labels_of(marks)  # fails on a value that is no number
        return Verdicts(marks, [(id_, was and Mark(**was)) for id_, was in stored.get("undo", ())])


def labels_of(marks: Iterable[Mark]) -> tuple[list[Event], list[tuple[float, float]]]:
    """Return the accepted events, joined where they overlap, and the reviewed time.

    A mark without a verdict is left out of the reviewed time, where it would count as rejected.
    """
    marks = sorted(marks, key=lambda mark: mark.onset_s)
    events: list[Event] = []
    for mark in (mark for mark in marks if mark.verdict == "accepted"):
        if events and mark.onset_s < events[-1].end_s:
            end_s = max(events[-1].end_s, mark.end_s)
            events[-1] = replace(events[-1], duration_s=end_s - events[-1].onset_s)
        else:
            events.append(Event(mark.onset_s, mark.duration_s, mark.type))
    seconds = math.ceil(max([0, *(max(mark.end_s, *mark.covers_s) for mark in marks)]))
    reviewed = touched((), seconds)
    for mark in (mark for mark in marks if mark.verdict):
        reviewed |= touched([mark.covers_s], seconds) & ~touched(mark.except_s, seconds)
    asked = [mark for mark in marks if mark.kind != "random"]
    reviewed &= ~touched(((m.onset_s, m.end_s) for m in asked if not m.verdict), seconds)
    reviewed |= touched(((m.onset_s, m.end_s) for m in asked if m.verdict), seconds)
    return events, [(start_s, end_s) for start_s, end_s in runs(reviewed).tolist()]


class Review:
    """One night's marks, with the verdicts given so far."""

    def __init__(self, folder: Path, offered: Offered | None = None) -> None:
        self.folder, self.offered = folder, offered or read_offered(folder)
        self.duration_s, self.sound_start_s = self.offered.duration_s, self.offered.sound_start_s
        self._offered = {mark.id: mark for mark in self.offered.marks}
        verdicts = read_verdicts(folder, heard=self.sound_start_s is not None)
        self._judged, self._undo = {mark.id: mark for mark in verdicts.marks}, verdicts.undo

    @property
    def marks(self) -> list[Mark]:
        return sorted((self._offered | self._judged).values(), key=lambda mark: mark.onset_s)

    def listed(self) -> list[dict[str, Any]]:
        """Return the marks for the page, each with the scorer's own mark as `found`, if any."""
        found = {mark.id: asdict(mark) for mark in self._offered.values()}
        return [asdict(mark) | {"found": found.get(mark.id)} for mark in self.marks]

    def judge(self, number: int, verdict: str, onset_s: float, duration_s: float) -> None:
        """Accept a mark at this place, reject it, or with no verdict return it to how it was."""
        if (mark := (self._offered | self._judged).get(number)) is None:
            raise not_found()
        if verdict == "accepted" and mark.kind != "random":
            self._change(number, self._accepted(mark, onset_s, duration_s))
        elif verdict == "rejected" and mark.kind != "added":
            found = self._offered.get(number, mark)
            heard = self.offered.has_sound(found)
            self._change(number, replace(found, verdict="rejected", heard=heard))
        else:
            self._change(number, None)

    def add(self, onset_s: float, duration_s: float) -> int:
        """Add an event that the scorer missed, and return its id. Adding it again adds nothing."""
        for mark in self._judged.values():
            if (mark.kind, mark.onset_s, mark.duration_s) == ("added", onset_s, duration_s):
                self._change(mark.id, mark)
                return mark.id
        mark = Mark(self._free_id(), "added", 0, 0, "event", (0, 0))
        self._change(mark.id, self._accepted(mark, onset_s, duration_s))
        return mark.id

    def undo(self, number: int) -> None:
        """Take back the latest change to a mark."""
        places = [at for at, (changed, _) in enumerate(self._undo) if changed == number]
        if not places:
            raise RefusalError(Message("There is nothing more to undo."))
        self._put(*self._undo.pop(places[-1]))
        self._save()

    def adopt(self, answers: Sequence[Mark]) -> None:
        """Take over the answers of another scoring, already on this night's time axis.

        Each answers the open mark that it mostly covers, or else stays a mark of its own.
        """
        own = list(self._judged.values())
        for mark in answers:
            middle_s = mark.onset_s + mark.duration_s / 2
            if not 0 <= middle_s <= self.duration_s or any(_answers(one, mark) for one in own):
                continue
            open_marks = (one for one in self._offered.values() if one.id not in self._judged)
            if same := next((one for one in open_marks if _answers(mark, one)), None):
                self._judged[same.id] = replace(mark, id=same.id, kind=same.kind)
            else:
                number = self._free_id()
                self._judged[number] = replace(mark, id=number)
        self._save()

    def labels(self) -> tuple[list[Event], list[tuple[float, float]]]:
        """Return the accepted events and the reviewed time."""
        events, reviewed = labels_of(self.marks)
        last_s = int(self.duration_s)
        return events, [(start, min(end, last_s)) for start, end in reviewed if start < last_s]

    def _free_id(self) -> int:
        return max([-1, *self._offered, *self._judged, *(id_ for id_, _ in self._undo)]) + 1

    def _accepted(self, mark: Mark, onset_s: float, duration_s: float) -> Mark:
        moved = replace(mark, onset_s=onset_s, duration_s=duration_s)
        fits = onset_s >= 0 and duration_s >= SHORTEST_EVENT_S and moved.end_s <= self.duration_s
        if not fits and (moved != mark or not duration_s):
            raise RefusalError(Message("An event lasts 10 s or more, and lies within the night."))
        return replace(moved, verdict="accepted", heard=self.offered.has_sound(moved))

    def _change(self, number: int, mark: Mark | None) -> None:
        self._undo = [*self._undo, (number, self._judged.get(number))][-MOST_UNDOS:]
        self._put(number, mark)
        self._save()

    def _put(self, number: int, mark: Mark | None) -> None:
        self._judged.pop(number, None)
        if mark:
            self._judged[number] = mark

    def _save(self) -> None:
        content = {
            "version": VERDICTS_VERSION,
            "marks": list(map(stored_mark, self._judged.values())),
            "undo": [(number, was and stored_mark(was)) for number, was in self._undo],
        }
        write_file(self.folder / VERDICTS_NAME, json.dumps(content) + "\n")
        if self._judged:
            start_s = self.sound_start_s or 0.0
            write_review(self.folder / REVIEW_NAME, *self.labels(), sound_start_s=start_s)
        else:
            (self.folder / REVIEW_NAME).unlink(missing_ok=True)


def _answers(answer: Mark, mark: Mark) -> bool:
    """Tell whether an answer covers most of a mark, where it was asked or where it was moved to."""
    if "random" in (answer.kind, mark.kind):
        return answer.kind == mark.kind and abs(answer.onset_s - mark.onset_s) < 1
    asked_s = answer.covers_s[0] + CONTEXT_S, answer.covers_s[1] - CONTEXT_S
    places_s = asked_s, (answer.onset_s, answer.end_s)
    shared_s = max(min(end, mark.end_s) - max(start, mark.onset_s) for start, end in places_s)
    return shared_s > mark.duration_s / 2
