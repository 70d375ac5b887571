"""Which column of a list holds the stages."""

import re
from collections.abc import Collection, Sequence

import pandas as pd

from screening.errors import Choice, Question, ScreeningError
from screening.io.stages.codes import code_of, flag_table, is_code, names_stages
from screening.io.stages.listing import Listing, is_value
from screening.io.stages.names import UNKNOWN, meaning_of_label, stage_of, words_of
from screening.io.tables.numbers import number_in
from screening.messages import Message

STAGE_HEADING = re.compile(
    r"\b(sleep ?)?(stages?|staging|stade|(schlaf)?stadium|hypno\w*)\b"
    r"|\bsleep ?(state|phase|level|wake)\b|schlafphase|睡眠(段階|ステージ)"
)
SCORE_HEADING = re.compile(r"\b(scor(e|er|ing)|phase|level|state)\d*\b")  # of stages, or not
LEAST_KAPPA = 0.3  # between two scorings of one night; a judgement
NEVER_STAGES = re.compile(
    r"\b(position|posture|body|side|lage|id|prob\w*|confidence|count|duration|length)\b|体位"
)


def is_stage_heading(heading: str) -> bool:
    """Tell whether a heading says that its column holds stages, or marks sleep."""
    words = words_of(heading)
    return bool(flag_table(words) or STAGE_HEADING.search(words)) and not NEVER_STAGES.search(words)


def column_named(listing: Listing, name: str) -> int | None:
    """Return the column that has this heading, or else this number counted from 1."""
    for headings, sought in (listing.headings, name.strip()), (listing.words, words_of(name)):
        if sought and headings.count(sought) == 1:
            return headings.index(sought)
    is_number = re.fullmatch("[0-9]{1,3}", name) and 1 <= int(name) <= len(listing.headings)
    return int(name) - 1 if is_number else None


def stage_columns(listing: Listing, *, told: bool) -> list[int]:
    """Return the columns that could hold the stages. Numbers need a heading, or to be `told`."""
    columns = [at for at, words in enumerate(listing.words) if not NEVER_STAGES.search(words)]
    headed = [at for at in columns if is_stage_heading(listing.headings[at])]
    coded = [at for at in columns if _holds_codes(listing, at, headed=at in headed)]
    named = [at for at in columns if _holds_names(listing.cells[at], headed=at in headed)]
    found = [at for at in columns if at in named or (at in headed and at in coded)]
    # One word all the way down, such as `Sleep`, is the kind of the rows.
    found = [at for at in found if at in headed or listing.cells[at].nunique() > 1] or found
    if found:
        return sorted({*found, *(at for at in coded if _is_second_opinion(listing, at, found[0]))})
    return _likeliest(listing, coded * told) or [at for at in headed if _holds_words(listing, at)]


def score_columns(listing: Listing, *, of_intervals: bool) -> list[int]:
    """Return the columns of codes that may be stages: a `Score`, or any in a list of intervals."""
    return [
        at
        for at, words in enumerate(listing.words)
        if (SCORE_HEADING.fullmatch(words) or (of_intervals and listing.cells[at].nunique() > 1))
        and not NEVER_STAGES.search(words)
        and _holds_codes(listing, at, headed=False)
    ]


def which_column(listing: Listing, columns: Sequence[int], what: Message) -> ScreeningError:
    """Return the question which of these columns holds the stages, with each one's labels."""
    names = [listing.title(at) for at in columns]
    choices = tuple(
        Choice(name, f"{name[:40]}: {', '.join(c[:20] for c in listing.cells[at].unique()[:6])}")
        for name, at in zip(names, columns, strict=True)
    )
    example = names[0] if re.fullmatch(r"\w+", names[0], re.ASCII) else columns[0] + 1
    cause = Message(
        "{what} ({columns})", what=what, columns=", ".join(repr(name[:40]) for name in names[:12])
    )
    remedy = Message(
        "Name the one that holds them with --stage-column, as in --stage-column {example}.",
        example=example,
    )
    return ScreeningError(listing.path, cause, remedy, Question("stage_column", choices))


def _holds_names(cells: pd.Series, *, headed: bool) -> bool:
    """Tell whether most cells are stages, or several stages stand among rows of other kinds."""
    if not names_stages(cells):
        return False
    counts = cells[cells != ""].value_counts()
    staged = {str(cell): count for cell, count in counts.items() if stage_of(str(cell))}
    several = len({stage_of(cell) for cell in staged if not number_in(cell)}) > 1
    return headed or several or 2 * sum(staged.values()) > counts.sum()


def _holds_codes(listing: Listing, column: int, *, headed: bool) -> bool:
    """Tell whether the cells are a few whole numbers. Under a heading, any such will do."""
    cells = [cell for cell in listing.sample(column) if number_in(code_of(cell))]
    if headed and len(set(cells)) <= 12:
        return bool(cells) and all(re.fullmatch(r"-?\d{1,6}", code_of(cell)) for cell in cells)
    counts_rows = len(cells) > 6 and len(set(cells)) == len(cells)
    return 2 * len(cells) > len(listing.sample(column)) and not counts_rows and _all_codes(cells)


def _is_second_opinion(listing: Listing, column: int, first: int) -> bool:
    """Tell whether a column's codes mostly agree with the stages, as another scorer's would."""
    ours, theirs = (listing.cells[at].map(code_of).map(meaning_of_label) for at in (first, column))
    by_chance = (ours.value_counts(normalize=True) * theirs.value_counts(normalize=True)).sum()
    return bool((ours == theirs).mean() - by_chance > LEAST_KAPPA * (1 - by_chance))


def _all_codes(cells: Collection[str]) -> bool:
    return sum(map(is_code, cells)) >= 0.95 * len(cells)


def _holds_words(listing: Listing, column: int) -> bool:
    return any(not is_value(c) and meaning_of_label(c) == UNKNOWN for c in listing.sample(column))


def _likeliest(listing: Listing, columns: list[int]) -> list[int]:
    """Leave out columns that never fall, such as a day's number, while any other remains."""
    numbers = {at: pd.to_numeric(listing.cells[at], errors="coerce").dropna() for at in columns}
    moving = [at for at in columns if numbers[at].nunique() > 1]
    return [at for at in moving if not numbers[at].is_monotonic_increasing] or moving or columns
