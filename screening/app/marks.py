"""The marks that a night puts to the user, in results/marks.json beside the scorer's result."""

import hashlib
import json
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np

from screening.app.store import MARKS_NAME, RESULTS_NAME, child
from screening.errors import ScreeningError
from screening.io.atomic import write_file
from screening.messages import Message
from screening.report.render import in_each_language
from screening.report.verdict import lost_time
from screening.scoring.result import ScoredNight
from screening.values import EventType, Flags, Signal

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
