"""The model of a stage list: what its labels mean, and how its rows become spans of one stage."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np
from numpy.typing import NDArray

from screening.io.tables.columns import names_an_event, number_in, plain
from screening.values import Flags, Floats, Ints, Span

ASLEEP = "Sleep"  # of an unknown stage
STAGES = ("W", "N1", "N2", "N3", "NREM", "REM", ASLEEP)
# What else a row can be: time that was left unscored, a row of another kind, or one not understood.
UNSCORED, OTHER, UNKNOWN = "unscored", "other", "unknown"

# All in the form that `_squeezed` gives. A watch's light sleep is N1 and N2, and mostly N2.
_BEFORE = (
    "(?:hkcategoryvalue|a?sleep(?:ing)?|analysis|stage|type|stade|stadium|stadio|fase|schlaf"
    "|sommeil|sueno|sonno|sono|睡眠|段階|ステージ)*"
)
_AFTER = "(?:sleep|stage|schlaf|slaap|睡眠|期)*"
_DEPTH = "(?:n|s|nrem|nonrem)?"
_NAMES = {
    "W": "w|wk|awa|wake|waking|(?:awake|wakefulness)(?:inbed)?|(?:awake)?outofbed|[sn]?0|wach"
    "|eveil(?:le)?|veille|vigilia|despierto|veglia|sveglio|acordado|wakker|覚醒|清醒",
    "N1": f"{_DEPTH}1",
    "N2": f"{_DEPTH}2|light|core|leicht(?:er)?|kern|leger|ligero|leggero|leve|lichte?|浅い?|コア",
    "N3": f"{_DEPTH}(?:3|4|34)|deep|sws|slowwave|tief(?:er)?|profond[o]?|profundo|diepe?|深い?",
    "NREM": "nrem|nonrem|ノンレム",
    "REM": "r|rem|5|paradoxal|レム|快速眼动",
    ASLEEP: "a?sleep(?:ing)?(?!stage)|unspecified|schlaf|sommeil|endormi|睡眠",
    UNSCORED: "[6-9]|99|u|uns|m|mt|mvt|movement(?:time)?|art[ei]fa[ck]t|a|un(?:scored|known|staged)"
    "|notscored|nostage|unmeasurable|undefined|na|nan|null|none",
    OTHER: "inbed|imbett|aulit|就寝|lights?o(?:n|ff|ut)|supine|prone|left|right|upright",
}
_PATTERNS = {name: re.compile(f"{_BEFORE}(?:{words}){_AFTER}") for name, words in _NAMES.items()}

AASM_EPOCH_S = 30.0
LONGEST_EPOCH_S = 300  # some rings stage every 5 minutes
JOINT_S = 1.001  # a stage that ends at 23:29:59 meets one that starts at 23:30:00
BREAK_S = 3600  # a longer gap is time without the watch, which the list does not claim


# What the words stand for


@lru_cache(maxsize=4096)
def meaning_of_label(label: str) -> str:
    """Return the stage that a label names, or else `UNSCORED`, `OTHER` or `UNKNOWN`."""
    if not label.strip():
        return OTHER
    text = _squeezed(label.partition("|")[0])  # the NSRR writes `Stage 2 sleep|2`
    if not text or "?" in label[-2:] or re.fullmatch(r"-\d", label.strip()):
        return UNSCORED
    found = next((name for name, pattern in _PATTERNS.items() if pattern.fullmatch(text)), None)
    return found or (OTHER if names_an_event(label) else UNKNOWN)


def stage_of(label: str) -> str | None:
    """Return the one of `STAGES` that a label names, or None."""
    return meaning if (meaning := meaning_of_label(label)) in STAGES else None


def heading_words(heading: str) -> str:
    """Return a heading as plain words: `com.maker.table.startDate` is `start date`."""
    heading = re.sub(r"^(?:\w+\.){2,}(?=\w)", "", heading)
    return _unaccented(plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading)))


def _squeezed(label: str) -> str:
    """Return a label in lower case, without spaces, punctuation or accents."""
    return _unaccented(plain(label)).replace(" ", "")[:60]


def _unaccented(text: str) -> str:
    bare = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", text))
    return unicodedata.normalize("NFC", bare)


# Rows with a start, an end and a meaning


@dataclass(frozen=True, eq=False)
class Entries:
    """The rows of a stage list."""

    starts_s: Floats
    ends_s: Floats  # NaN where the row gives neither an end nor a length
    meanings: NDArray[np.str_]  # one of `STAGES`, or `UNSCORED`, `OTHER` or `UNKNOWN`
    rows: Ints  # each one's place in the file

    def __len__(self) -> int:
        return len(self.rows)

    def only(self, kept: Flags | Ints) -> Self:
        return type(self)(
            self.starts_s[kept], self.ends_s[kept], self.meanings[kept], self.rows[kept]
        )

    def meaning(self, *meanings: str) -> Self:
        return self.only(np.isin(self.meanings, meanings))

    def in_order(self) -> Self:
        return self.only(np.argsort(self.starts_s, kind="stable"))


def epoch_of(entries: Entries) -> float | None:
    """Return the epoch of a list that has a row for each, or None for a list of changes."""
    staged = entries.meaning(*STAGES).in_order()
    steps_s = np.diff(staged.starts_s)
    if not (moves := steps_s > 0).any():
        return None
    usual_s = float(np.median(steps_s[moves]))
    even = np.mean(np.abs(steps_s[moves] - usual_s) <= 0.1 * usual_s)
    repeats = np.mean((staged.meanings[1:] == staged.meanings[:-1])[moves])
    by_repeats = usual_s <= LONGEST_EPOCH_S and even > 0.5 and repeats > 0.5
    return usual_s if by_repeats or (usual_s <= AASM_EPOCH_S + 0.5 and even > 0.9) else None


def with_ends(entries: Entries, end_s: float = -np.inf) -> Entries:
    """End each open row: after an epoch if each has a row, else where the next begins.

    The last lasts an epoch, or until `end_s`.
    """
    epoch_s = epoch_of(entries)
    enders = entries.meaning(*STAGES) if epoch_s else entries.meaning(*STAGES, UNSCORED, UNKNOWN)
    edges_s = np.append(np.unique(enders.starts_s), np.inf)
    next_s = edges_s[np.searchsorted(edges_s, entries.starts_s, "right")]
    if epoch_s:  # a longer step is rows that are missing
        ends_s = np.where(
            next_s - entries.starts_s < 1.5 * epoch_s, next_s, entries.starts_s + epoch_s
        )
    else:
        ends_s = np.where(
            next_s < np.inf, next_s, np.maximum(entries.starts_s + AASM_EPOCH_S, end_s)
        )
    return replace(entries, ends_s=np.where(np.isnan(entries.ends_s), ends_s, entries.ends_s))


def stages_of(entries: Entries) -> tuple[Span, ...]:
    """Return the stages in order, with equal neighbours joined.

    Where rows overlap, a stage outranks sleep of no stage, and then the later start wins.
    """
    staged = _joined(entries.meaning(*STAGES).in_order())
    edges_s = np.unique([staged.starts_s, staged.ends_s])
    firsts, stops = np.searchsorted(edges_s, [staged.starts_s, staged.ends_s])
    winners = np.full(max(0, len(edges_s) - 1), -1)
    for at in np.argsort(staged.meanings != ASLEEP, kind="stable"):
        winners[firsts[at] : stops[at]] = at
    spans: list[Span] = []
    for at in np.flatnonzero(winners >= 0):
        start_s, end_s = float(edges_s[at]), float(edges_s[at + 1])
        stage = str(staged.meanings[winners[at]])
        if spans and start_s - spans[-1].end_s <= JOINT_S:
            last = spans.pop()
            if last.label == stage:
                start_s = last.start_s
            else:
                spans.append(Span(last.start_s, start_s, last.label))
        spans.append(Span(start_s, end_s, stage))
    return tuple(spans)


def _joined(entries: Entries) -> Entries:
    """Join each run of rows that go on with one stage, since a table may have a row a sample."""
    goes_on = (entries.meanings[1:] == entries.meanings[:-1]) & (
        entries.starts_s[1:] == entries.ends_s[:-1]
    )
    if not goes_on.any():
        return entries
    return replace(
        entries.only(np.r_[True, ~goes_on]), ends_s=entries.ends_s[np.r_[~goes_on, True]]
    )


def gaps_s(entries: Entries) -> Floats:
    """Return the time that no row covers before each row but the first, in order of time."""
    ordered = entries.in_order()
    return np.maximum(0, ordered.starts_s[1:] - np.maximum.accumulate(ordered.ends_s)[:-1])


def extent_s(entries: Entries) -> float:
    """Return the time from the first start to the last end."""
    return float(entries.ends_s.max() - entries.starts_s.min()) if len(entries) else 0.0


def covered_s(entries: Entries) -> float:
    """Return the time that lies in any row."""
    return extent_s(entries) - float(gaps_s(entries).sum())


def disputed_s(entries: Entries) -> float:
    """Return the time for which rows give different stages."""
    stages = [stage for stage in STAGES if stage != ASLEEP]
    each_s = sum(covered_s(entries.meaning(stage)) for stage in stages)
    return each_s - covered_s(entries.meaning(*stages))


def apart_from(entries: Entries, stages: tuple[Span, ...]) -> Entries:
    """Return the rows that lie mostly where there is no stage."""
    if not stages:
        return entries
    edges_s = np.ravel([(span.start_s, span.end_s) for span in stages])
    so_far_s = np.cumsum([(0, span.end_s - span.start_s) for span in stages])
    within_s = np.diff(np.interp([entries.starts_s, entries.ends_s], edges_s, so_far_s), axis=0)[0]
    return entries.only(within_s < 0.1 * (entries.ends_s - entries.starts_s))


# EDF+ annotations as such rows


def annotated_entries(annotations: Iterable[Span]) -> Entries:
    """Return the EDF+ annotations that name a stage, or mark an epoch as unscored."""
    marks = [(mark, found) for mark in annotations if (found := _marked(str(mark.label))) != OTHER]
    starts_s = np.array([mark.start_s for mark, _ in marks], float)
    ends_s = np.array([mark.end_s for mark, _ in marks], float)
    meanings = np.array([meaning for _, meaning in marks], str)
    ends_s[ends_s <= starts_s] = np.nan
    return with_ends(Entries(starts_s, ends_s, meanings, np.arange(len(marks))))


def stages_in(annotations: Iterable[Span]) -> tuple[Span, ...]:
    """Return the stages among annotations. One without a duration lasts until the next."""
    return stages_of(annotated_entries(annotations))


def _marked(label: str) -> str:
    meaning = meaning_of_label(label)
    if plain(label).startswith("sleep stage"):
        return meaning if meaning in STAGES else UNSCORED
    # A bare digit is as likely a trigger as a stage, and a bare `Sleep` a technician's note.
    return meaning if meaning in STAGES and meaning != ASLEEP and not number_in(label) else OTHER
