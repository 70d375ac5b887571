"""Whether the rows that were read make one whole list of stages."""

import re
from pathlib import Path

import numpy as np

from screening.errors import Choice, Question, ScreeningError
from screening.io.limits import MAX_HOURS, MAX_S
from screening.io.recording import Notes
from screening.io.stages.codes import how_to_tell
from screening.io.stages.listing import Listing
from screening.io.stages.names import STAGES, UNKNOWN, UNSCORED
from screening.io.stages.spans import (
    BREAK_S,
    JOINT_S,
    Entries,
    apart_from,
    covered_s,
    disputed_s,
    extent_s,
    gaps_s,
    stages_of,
)
from screening.messages import Message, each_of, sentences

# Each is a share of the time that the list spans, and a judgement.
MOST_UNKNOWN_SHARE = 0.05
MOST_DISPUTED_SHARE = 0.05
LEAST_FILLED_SHARE = 0.5  # some watches list no waking, so gaps alone are no fault
WHOLE_SHARE = 0.9
MAX_SOURCES = 8
CHECK_TIMES = Message(
    "Check that each stage has its end, or its length with the unit, as in duration_s."
)


def check_labels(listing: Listing, column: int, entries: Entries, notes: Notes) -> None:
    """Ask about unknown labels that stand where a stage should. Those over stages are events."""
    odd = apart_from(entries.meaning(UNKNOWN), stages_of(entries))
    if not len(odd):
        return
    labels = [label[:40] for label in listing.cells[column].iloc[odd.rows].value_counts().index[:8]]
    named = ", ".join(map(repr, labels))
    if covered_s(odd) > MOST_UNKNOWN_SHARE * covered_s(entries.meaning(*STAGES, UNKNOWN)):
        remedy = sentences(
            how_to_tell(f'"{labels[0]}=N2"'),
            Message("Stages are W, N1, N2, N3, REM and Sleep; a row that is no stage is other."),
        )
        cause = Message("has the unknown sleep stage {named}", named=named)
        raise ScreeningError(listing.path, cause, remedy, Question("stage_codes"))
    note = Message(
        "{file}: {labels} is no known sleep stage, so that time is unstaged. If it is one, give "
        "--stage-codes.",
        file=listing.path.name,
        labels=named,
    )
    notes.warnings.append(note)


def check_agreement(listing: Listing, column: int, entries: Entries) -> None:
    """Refuse rows that give one time different stages. Ask whose count, if a column tells."""
    if not _is_disputed(entries):
        return
    staged = entries.meaning(*STAGES)
    for at in set(range(len(listing.headings))) - {column}:
        cells = listing.cells[at].to_numpy()[staged.rows]
        sources = list(dict.fromkeys(cells))
        if re.search("duration|length|date", listing.words[at]) or len(sources) > MAX_SOURCES:
            continue
        if not any(_is_disputed(staged.only(cells == source)) for source in sources):
            choices = tuple(Choice(f"{listing.title(at)}={s}", s[:60]) for s in sources)
            labels = each_of(repr(choice.label) for choice in choices)
            cause = Message("has stages that overlap and disagree, from {labels}", labels=labels)
            remedy = Message(
                'Choose one with --stage-column, as in --stage-column "{choice}".',
                choice=choices[0].value,
            )
            raise ScreeningError(listing.path, cause, remedy, Question("stage_column", choices))
    remedy = sentences(Message("Keep the rows of one scorer or device."), CHECK_TIMES)
    raise ScreeningError(listing.path, Message("has stages that overlap and disagree"), remedy)


def _is_disputed(entries: Entries) -> bool:
    return disputed_s(entries) > MOST_DISPUTED_SHARE * covered_s(entries.meaning(*STAGES))


def missing_s(entries: Entries) -> tuple[float, float]:
    """Return the time without a row between the first and the last, and all of that span."""
    listed = entries.meaning(*STAGES, UNSCORED)
    between_s = gaps_s(listed)
    holes_s = float(between_s[(between_s > JOINT_S) & (between_s <= BREAK_S)].sum())
    return holes_s, extent_s(listed) - float(np.sum(between_s[between_s > BREAK_S]))


def is_filled(entries: Entries) -> bool:
    """Tell whether the rows cover enough of their span to have been read rightly."""
    holes_s, span_s = missing_s(entries)
    return holes_s <= (1 - LEAST_FILLED_SHARE) * span_s


def check_coverage(path: Path, entries: Entries, claimed_s: float | None, notes: Notes) -> None:
    """Refuse stages that do not cover the span that the file's rows, or its title, claim."""
    holes_s, span_s = missing_s(entries)
    if (last_s := extent_s(entries.meaning(*STAGES, UNSCORED))) > MAX_S:
        cause = Message("has stages past the limit of {limit} hours", limit=MAX_HOURS)
        raise ScreeningError(
            path, cause, Message("Give one night, and check the unit of its times.")
        )
    cut_short = claimed_s is not None and last_s < WHOLE_SHARE * claimed_s
    if cut_short or not is_filled(entries):
        of_s = claimed_s if claimed_s and cut_short else span_s
        cause = Message(
            "has stages for only {minutes:.0f} of its {total:.0f} minutes",
            minutes=(span_s - holes_s) / 60,
            total=of_s / 60,
        )
        remedy = sentences(Message("Export the whole list of stages."), CHECK_TIMES)
        raise ScreeningError(path, cause, remedy)
    if holes_s > (1 - WHOLE_SHARE) * span_s:
        note = Message(
            "{file} has gaps of {minutes} min in all between its stages. They count as neither "
            "sleep nor waking.",
            file=path.name,
            minutes=round(holes_s / 60),
        )
        notes.warnings.append(note)
