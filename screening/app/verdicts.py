"""The user's verdicts on a night's marks, and the labels that follow.

Verdicts go to verdicts.json, and each one rewrites review.json, which `train` and `evaluate` read.
"""

import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from screening.app.marks import (
    Mark,
    Offered,
    damage,
    read_offered,
    read_versioned,
    stored_mark,
    touched,
)
from screening.app.refusal import RefusalError, not_found
from screening.app.store import VERDICTS_NAME
from screening.dsp.runs import runs
from screening.io.atomic import write_file
from screening.io.cohorts.review import REVIEW_NAME, write_review
from screening.messages import Message
from screening.values import SHORTEST_EVENT_S, Event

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
    """Tell whether an answer is to the same question as a mark, and covers most of its time."""
    if "random" in (answer.kind, mark.kind):
        return answer.kind == mark.kind and abs(answer.onset_s - mark.onset_s) < 1
    shared_s = min(answer.end_s, mark.end_s) - max(answer.onset_s, mark.onset_s)
    return shared_s > mark.duration_s / 2
