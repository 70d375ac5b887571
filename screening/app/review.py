"""A night's review from one scoring to the next: new marks, and the answers carried over."""

import json
import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from screening.app import excerpt
from screening.app.marks import TRACES, Mark, Offered, Spans, read_offered, write_marks
from screening.app.refusal import RefusalError
from screening.app.relocate import Recorded, Relocation
from screening.app.store import RESULTS_NAME, VERDICTS_NAME, child, entry
from screening.app.verdicts import Review, labels_of, read_verdicts
from screening.errors import ScreeningError
from screening.io.cohorts.review import REVIEW_NAME, read_review
from screening.io.night import load_night
from screening.values import Night

__all__ = ["Review", "carry_review", "write_marks"]

DAMAGE = (ScreeningError, RefusalError, OSError, ValueError, LookupError, TypeError)


def carry_review(old: Path, new: Path) -> None:
    """Give a newly scored night the answers of one that it replaces.

    Each keeps its place in the signal. Answers that `new` already has are kept. Of a damaged
    night, what can be read is carried.
    """
    try:
        if any((old / name).exists() for name in (REVIEW_NAME, VERDICTS_NAME)):
            _carry(old, new)
    except DAMAGE as error:
        if isinstance(error, ScreeningError) and Path(error.subject).is_relative_to(new):
            raise  # such as a full disk: the old night must then stay
        logging.getLogger(__name__).warning("The review of %s is lost: %s", old.name, error)


def _carry(old: Path, new: Path) -> None:
    review, offered, loaded = Review(new), None, _loaded(old)
    with suppress(*DAMAGE):
        offered = read_offered(old)
    answers, sound_start_s = _answers(old, offered, loaded)
    before = _recorded(old, offered, loaded, sound_start_s)
    after = _recorded(new, review.offered, _loaded(new), review.sound_start_s or 0)
    review.adopt(list(_relocated(answers, Relocation(before, after))))


def _loaded(folder: Path) -> Night:
    """Read a night's files; if one is damaged, its sound alone."""
    with suppress(*DAMAGE):
        return entry(folder).load()
    with suppress(*DAMAGE):
        return load_night([child(folder, name) for name in _summary(folder)["files"]["sound"]])
    return Night()


def _summary(folder: Path) -> dict[str, Any]:
    return json.loads((folder / RESULTS_NAME / "summary.json").read_bytes())


def _recorded(
    folder: Path, offered: Offered | None, loaded: Night, sound_start_s: float
) -> Recorded:
    start = loaded.start
    with suppress(*DAMAGE):
        start = datetime.fromisoformat(_summary(folder)["start"])
    signals = offered.signals() if offered else loaded.signals
    traces = {name: signals[name] for name in reversed(TRACES) if name in signals}
    return Recorded(excerpt.placed(loaded.sound, sound_start_s), traces, start)


def _answers(folder: Path, offered: Offered | None, loaded: Night) -> tuple[list[Mark], float]:
    """Return the answers, each with the time that it leaves open, and where the sound begins."""
    heard = offered.sound_start_s is not None if offered else bool(loaded.sound)
    answers: list[Mark] = []
    with suppress(*DAMAGE):
        answers = read_verdicts(folder, heard=heard).marks
    if offered and answers:
        merged = {mark.id: mark for mark in (*offered.marks, *answers)}
        reviewed = labels_of(merged.values())[1]
        return _within(answers, reviewed), offered.sound_start_s or 0
    if answers:
        reviewed = labels_of(answers)[1]
        with suppress(*DAMAGE):
            from_sound = read_review(folder / REVIEW_NAME, sound_start_s=0).reviewed
            start_s = _commonest_difference(reviewed, from_sound)
            return _within(answers, np.add(from_sound, start_s).tolist()), start_s
        if not (loaded.sound and loaded.signals):  # one clock, so no file was moved
            return answers, 0
    start_s = (offered and offered.sound_start_s) or 0
    return _from_labels(folder, start_s, heard), start_s


def _commonest_difference(spans: Spans, others: Spans) -> float:
    differences = np.subtract.outer(np.ravel(spans), np.ravel(others)).round(2)
    values, counts = np.unique(differences, return_counts=True)
    return float(values[counts.argmax()])


def _within(answers: Sequence[Mark], reviewed: Spans) -> list[Mark]:
    """Limit each answer to the reviewed time, since the unanswered marks near it will be gone."""
    gaps = np.reshape([-np.inf, *np.ravel(reviewed), np.inf], (-1, 2))

    def left_open(mark: Mark) -> list[list[float]]:
        inside = gaps.clip(mark.covers_s[0], mark.covers_s[1]).tolist()
        return [[start, end] for start, end in inside if start < end]

    return [replace(mark, except_s=left_open(mark)) for mark in answers if mark.verdict]


def _from_labels(folder: Path, sound_start_s: float, heard: bool) -> list[Mark]:
    """Return answers that give the labels in review.json, or none if it is not there."""
    if not (folder / REVIEW_NAME).exists():
        return []
    labels = read_review(folder / REVIEW_NAME, sound_start_s=sound_start_s)
    events = [
        Mark(0, "added", e.onset_s, e.duration_s, e.type, (0, 0), "accepted", heard)
        for e in labels.events
    ]
    minutes = [
        (at_s, min(at_s + 60, end_s))
        for start_s, end_s in labels.reviewed
        for at_s in np.arange(start_s, end_s, 60).tolist()
    ]
    return events + [
        Mark(0, "random", start_s, end_s - start_s, "event", (start_s, end_s), "rejected", heard)
        for start_s, end_s in minutes
    ]


def _relocated(answers: Sequence[Mark], moves: Relocation) -> Iterator[Mark]:
    """Move each answer with the signal that it was given on, or failing that with any other."""
    for mark in answers:
        at_s = mark.onset_s + mark.duration_s / 2
        heard = mark.heard and any(
            part.start_s < mark.end_s and mark.onset_s < part.end_s for part in moves.old.sound
        )
        if heard and (by_s := moves.by_sound(at_s)) is not None:
            yield mark.shifted(by_s)
            continue
        by_s = moves.by_trace(at_s)
        by_s = moves.by_sound(at_s) if by_s is None else by_s
        by_s = moves.by_clock if by_s is None else by_s
        if by_s is not None:
            yield replace(mark.shifted(by_s), heard=False)
