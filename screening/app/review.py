"""Carry a night's review from one scoring to the next.

Names, clocks and the time axis can all change between the two, so each answer follows the signal
that it was given on, which is found again by its content.
"""

import hashlib
import json
import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import correlate

from screening.app import excerpt
from screening.app.marks import (
    TRACES,
    Mark,
    Offered,
    Review,
    Spans,
    labels_of,
    read_offered,
    read_verdicts,
)
from screening.app.store import RESULTS_NAME, VERDICTS_NAME, RefusalError, child, entry
from screening.dsp.windows import rolling_mean, runs
from screening.errors import ScreeningError
from screening.io.cohorts.entry import REVIEW_NAME, read_review
from screening.io.night import load_night
from screening.values import Floats, Night, Signal, SoundPart

SOUGHT_S = 1800  # each is found apart, since the files of one signal can move apart
LEAST_MATCHED_S = 600  # a few dips or breaths would fit elsewhere by chance
TREND_S = 31  # slower changes are alike all night
FILE_GAP_S = 60  # a longer gap in a trace may lie between two files
LEAST_CORRELATION = 0.85
LOUDNESS_HZ = 10


@dataclass(frozen=True)
class Recorded:
    """What is known of a scored night, on its own time axis."""

    sound: Sequence[SoundPart] = ()
    traces: Mapping[str, Signal] = field(default_factory=dict)
    start: datetime | None = None


@dataclass(frozen=True)
class Move:
    """A stretch of the old night, and how much later it lies in the new one."""

    start_s: float
    end_s: float
    by_s: float

    def distance_s(self, time_s: float) -> float:
        return max(self.start_s - time_s, time_s - self.end_s, 0)


class Relocation:
    """Tells how far a time has moved, by each kind of signal. None means that it is not found."""

    def __init__(self, old: Recorded, new: Recorded) -> None:
        self.old, self.new = old, new
        self.by_clock = (old.start - new.start).total_seconds() if old.start and new.start else None
        self._sound_moves: dict[int, list[Move]] = {}

    def by_sound(self, time_s: float) -> float | None:
        parts = self.old.sound
        if not parts or not self.new.sound:
            return None
        away_s = [Move(part.start_s, part.end_s, 0).distance_s(time_s) for part in parts]
        if (number := int(np.argmin(away_s))) not in self._sound_moves:
            self._sound_moves[number] = self._find_part(parts[number])
        return _nearest(self._sound_moves[number], time_s)

    def by_trace(self, time_s: float) -> float | None:
        return _nearest(self._trace_moves, time_s)

    def _find_part(self, part: SoundPart) -> list[Move]:
        """Find the same samples, or else the same loudness, as in another export."""
        mine, expected_s = _fingerprint(part), self.by_clock or 0
        same_s = [new.start_s - part.start_s for new in self.new.sound if _fingerprint(new) == mine]
        if same_s:
            return [Move(part.start_s, part.end_s, min(same_s, key=lambda s: abs(s - expected_s)))]
        return list(_moves(_loudness([part]), self._new_loudness, expected_s))

    @cached_property
    def _new_loudness(self) -> Signal:
        return _loudness(self.new.sound)

    @cached_property
    def _trace_moves(self) -> list[Move]:
        """The moves of the first trace that both nights have."""
        for name, old in self.old.traces.items():
            new = self.new.traces.get(name)
            if new and (moves := list(_moves(old, new, self.by_clock or 0))):
                return moves
        return []


def _nearest(moves: Sequence[Move], time_s: float) -> float | None:
    return min(moves, key=lambda move: move.distance_s(time_s)).by_s if moves else None


def _fingerprint(part: SoundPart) -> bytes:
    """Digest the length of a recording, and a second from each quarter of it."""
    length_s = part.source.duration_s
    digest = hashlib.sha256(str(length_s).encode())
    for at_s in np.arange(0.5, 4) * length_s / 4:
        for block in part.source.blocks(at_s, min(at_s + 1, length_s)):
            digest.update(block.tobytes())
    return digest.digest()


def _loudness(parts: Sequence[SoundPart]) -> Signal:
    """Return the sound's level in dB, with NaN where nothing was recorded."""
    first_s, last_s = min(part.start_s for part in parts), max(part.end_s for part in parts)
    powers = []
    for at_s in np.arange(first_s, last_s, excerpt.LONGEST_S):
        sound = excerpt.cut(parts, at_s, at_s + min(excerpt.LONGEST_S, math.ceil(last_s - at_s)))
        powers.append(np.square(sound).reshape(-1, excerpt.RATE_HZ // LOUDNESS_HZ).mean(axis=1))
    power = np.concatenate(powers)
    return Signal(10 * np.log10(np.where(power > 0, power, np.nan)), LOUDNESS_HZ, first_s)


def _moves(old: Signal, new: Signal, expected_s: float) -> Iterator[Move]:
    """Yield each piece of `old` that can be found in `new`."""
    rate_hz = old.rate_hz
    sought = _detrended(old.values, rate_hz)
    times_s = new.start_s + np.arange(round(new.duration_s * rate_hz)) / rate_hz
    searched = _detrended(new.at(times_s), rate_hz)
    known = min(np.isfinite(sought).sum(), np.isfinite(searched).sum())
    least = max(TREND_S * rate_hz, min(LEAST_MATCHED_S * rate_hz, known / 2))
    for first, stop in _pieces(sought, rate_hz) if known else ():
        start_s = old.start_s + first / rate_hz
        correlation, overlap = _correlations(sought[first:stop], searched)
        by_s = new.start_s - start_s + (np.arange(len(overlap)) - (stop - first - 1)) / rate_hz
        fits = (overlap >= least) & (correlation >= LEAST_CORRELATION)
        if fits.any():
            # Fisher's z. Among equals, as in a signal that repeats itself, the clock decides.
            evidence = np.arctanh(correlation.clip(0, 0.9999)) * np.sqrt(overlap) * fits
            best_s = by_s[evidence >= 0.999 * evidence.max()]
            yield Move(start_s, old.start_s + stop / rate_hz, _closest(best_s, expected_s))


def _closest(values: Floats, to: float) -> float:
    return float(values[np.abs(values - to).argmin()])


def _detrended(values: Floats, rate_hz: float) -> Floats:
    return values - rolling_mean(values, round(TREND_S * rate_hz) | 1)


def _pieces(values: Floats, rate_hz: float) -> Iterator[tuple[int, int]]:
    """Cut at the long gaps, and then into even pieces of up to `SOUGHT_S`."""
    present = np.ones(len(values), bool)
    for first, stop in runs(np.isnan(values)):
        present[first:stop] = stop - first < FILE_GAP_S * rate_hz
    for first, stop in runs(present):
        count = math.ceil((stop - first) / (SOUGHT_S * rate_hz))
        yield from pairwise(np.linspace(first, stop, count + 1).astype(int).tolist())


def _correlations(piece: Floats, whole: Floats) -> tuple[Floats, Floats]:
    """Return the correlation at each lag, and the number of samples that both have there."""
    has_piece, has_whole = np.isfinite(piece).astype(float), np.isfinite(whole).astype(float)
    piece, whole = np.nan_to_num(piece.astype(float)), np.nan_to_num(whole.astype(float))
    energy = correlate(whole**2, has_piece) * correlate(has_whole, piece**2)
    correlation = correlate(whole, piece) / np.sqrt(energy.clip(1e-6))
    return correlation, correlate(has_whole, has_piece).round().clip(0)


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
