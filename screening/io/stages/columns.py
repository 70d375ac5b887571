"""Which column and rows of a list hold the stages, and which code table its numbers follow."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import groupby

import numpy as np
import pandas as pd

from screening.errors import Choice, Question, ScreeningError
from screening.io.options import ReadOptions
from screening.io.recording import Notes
from screening.io.stages.listing import Listing, check_columns
from screening.io.stages.spans import (
    OTHER,
    STAGES,
    UNKNOWN,
    UNSCORED,
    heading_words,
    meaning_of_label,
    stage_of,
)
from screening.io.stages.timing import time_columns
from screening.io.tables.columns import names_an_event, number_in
from screening.io.tables.sheet import is_value
from screening.messages import Message, sentences
from screening.values import Flags

STAGE_HEADING = re.compile(
    r"\b(sleep ?)?(stages?|staging|stade|(schlaf)?stadium|hypno\w*)\b"
    r"|\bsleep ?(state|phase|level|wake)\b|schlafphase|睡眠(段階|ステージ)"
)
SCORE_HEADING = re.compile(r"\b(scor(e|er|ing)|phase|level|state)\d*\b")  # of stages, or not
LEAST_KAPPA = 0.3  # between two scorings of one night; a judgement
NEVER_STAGES = re.compile(
    r"\b(position|posture|body|side|lage|id|prob\w*|confidence|count|duration|length)\b|体位"
)

_UNSCORED = ",6=?,7=?,8=?,9=?,99=?,-1=?,-2=?"
# The names that --stage-codes takes.
CODE_TABLES = {
    "aasm": "0=W,1=N1,2=N2,3=N3,4=REM" + _UNSCORED,
    "rk": "0=W,1=N1,2=N2,3=N3,4=N3,5=REM" + _UNSCORED,  # Rechtschaffen and Kales
    "health-connect": "0=?,1=W,2=Sleep,3=W,4=N2,5=N3,6=REM,7=W",
    "apple": "0=other,1=Sleep,2=W,3=N2,4=N3,5=REM",
    "samsung": "40001=W,40002=N2,40003=N3,40004=REM",
    "garmin": "-1=?,0=N3,1=N2,2=REM,3=W",
    "oura": "1=N3,2=N2,3=REM,4=W",
    "withings": "0=W,1=N2,2=N3,3=REM",
    "ucddb": "0=W,1=REM,2=N1,3=N2,4=N3,5=N3" + _UNSCORED,
    "asleep": "0=W,1=Sleep",
    "awake": "0=Sleep,1=W",
}
UCDDB_NAME = re.compile(r"ucddb\d+_stage\.txt")
FLAG_HEADINGS = {"asleep": r"(is )?(asleep|sleep|sleeping)", "awake": r"(is )?a?wake"}
TRUTH_VALUES = {"true": "1", "false": "0", "yes": "1", "no": "0"}
MOST_MOVEMENT_SHARE = 0.05  # of a laboratory's epochs; more 6s and 7s than this are a stage


class MaybeStagesError(ScreeningError):
    """The table may or may not hold stages, so it stops no night that it merely lies beside."""


@dataclass(frozen=True, eq=False)
class StageRows:
    """Where the stages stand in a list."""

    listing: Listing
    column: int
    alike: tuple[int, ...]  # every column that could hold stages
    listed: Flags  # the rows that are not known to be of another kind
    events: Flags  # the rows that name an event in another column

    @property
    def staged(self) -> Flags:
        """The rows that seem to be stages, before any code table is known."""
        cells = self.listing.cells[self.column]
        named = _where(cells, stage_of) if _names_stages(cells) else (cells != "").to_numpy()
        staged = self.listed & named
        return staged & ~self.events if (staged & ~self.events).sum() > 1 else staged


def choose_rows(listing: Listing, options: ReadOptions, *, told: bool) -> StageRows | None:
    """Return where the stages are, or None if the table has none. Ask if several columns could."""
    name = options.stage_column
    if name and _column_named(listing, name) is None:
        listing, name = _of_source(listing, name)
    timed = {column.at: column.part for column in time_columns(listing, ()) if column.part}
    columns = [at for at in _stage_columns(listing, told=told) if at not in timed]
    doubtful = _score_columns(listing, of_intervals="end" in timed.values())
    doubtful = [at for at in doubtful if at not in timed] if timed and not columns else []
    named = _column_named(listing, name) if name else None
    # A column's number fits any table, and so does not show that this one holds stages.
    if not (columns or doubtful or (named is not None and (told or not str(name).isdecimal()))):
        return None
    check_columns(listing)
    if name and named is None:
        cause = Message(
            "has no column {name!r} among those that could be its sleep stages", name=name[:40]
        )
        raise _which_column(listing, columns or doubtful, cause)
    if doubtful and named is None:
        asked = _which_column(listing, doubtful, Message("has numbers that may be sleep stages"))
        raise MaybeStagesError(*asked.parts, asked.question)
    listed = _listed(listing, columns) if named is None else np.ones(len(listing.cells), bool)
    column = _only_column(listing, columns, listed) if named is None else named
    events = np.zeros(len(listing.cells), bool)
    for at in set(range(len(listing.headings))) - {column, *timed}:
        events |= _where(listing.cells[at], names_an_event)
    return StageRows(listing, column, (column, *columns), listed, events)


def _where(cells: pd.Series, test: Callable[[str], object]) -> Flags:
    return cells.map({cell: bool(test(cell)) for cell in cells.unique()}).to_numpy(bool)


def _of_source(listing: Listing, name: str) -> tuple[Listing, str | None]:
    """Keep one device's rows, if the name is such as `source=Watch`. Else return both unchanged."""
    heading, _, source = name.partition("=")
    at = _column_named(listing, heading)
    if at is None or not (kept := listing.cells[at] == source).any():
        return listing, name
    return replace(listing, cells=listing.cells[kept].reset_index(drop=True)), None


def _listed(listing: Listing, columns: list[int]) -> Flags:
    """Flag the rows that are stages by a column that lists them among events.

    Beside such a column, another may give the stage that each event fell in.
    """
    named = [listing.cells[at] for at in columns if _names_stages(listing.cells[at])]
    kinds = [cells.map(meaning_of_label) for cells in named if (cells != "").all()]
    flags = [kind.isin((*STAGES, UNSCORED)).to_numpy() for kind in kinds]
    return min(flags, key=np.sum) if len(flags) > 1 else np.ones(len(listing.cells), bool)


def _only_column(listing: Listing, columns: list[int], listed: Flags) -> int:
    """Return the one column of stages, where any others only say the same. Else ask."""
    named = [at for at in columns if _names_stages(listing.cells[at])]
    first = next(iter(named), columns[0])

    def read(at: int) -> pd.Series:
        cells = listing.cells[at][listed]
        meaning = meaning_of_label if at in named else code_of
        return cells.map({cell: meaning(cell) for cell in cells.unique()})

    def agrees(at: int) -> bool:
        if (at in named) == (first in named):
            return read(at).equals(read(first))
        return bool(read(first).groupby(read(at)).nunique().max() == 1)  # the names' own codes

    if not all(map(agrees, columns)):
        raise _which_column(
            listing, columns, Message("has several columns that could be its sleep stages")
        )
    return first


# The columns that could hold stages


def is_stage_heading(heading: str) -> bool:
    """Tell whether a heading says that its column holds stages, or marks sleep."""
    words = heading_words(heading)
    return bool(_flag_table(words) or STAGE_HEADING.search(words)) and not NEVER_STAGES.search(
        words
    )


def _column_named(listing: Listing, name: str) -> int | None:
    """Return the column that has this heading, or else this number counted from 1."""
    for headings, sought in (listing.headings, name.strip()), (listing.words, heading_words(name)):
        if sought and headings.count(sought) == 1:
            return headings.index(sought)
    is_number = re.fullmatch("[0-9]{1,3}", name) and 1 <= int(name) <= len(listing.headings)
    return int(name) - 1 if is_number else None


def _stage_columns(listing: Listing, *, told: bool) -> list[int]:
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


def _score_columns(listing: Listing, *, of_intervals: bool) -> list[int]:
    """Return the columns of codes that may be stages: a `Score`, or any in a list of intervals."""
    return [
        at
        for at, words in enumerate(listing.words)
        if (SCORE_HEADING.fullmatch(words) or (of_intervals and listing.cells[at].nunique() > 1))
        and not NEVER_STAGES.search(words)
        and _holds_codes(listing, at, headed=False)
    ]


def _which_column(listing: Listing, columns: Sequence[int], what: Message) -> ScreeningError:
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
    if not _names_stages(cells):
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
    return sum(map(_is_code, cells)) >= 0.95 * len(cells)


def _holds_words(listing: Listing, column: int) -> bool:
    return any(not is_value(c) and meaning_of_label(c) == UNKNOWN for c in listing.sample(column))


def _likeliest(listing: Listing, columns: list[int]) -> list[int]:
    """Leave out columns that never fall, such as a day's number, while any other remains."""
    numbers = {at: pd.to_numeric(listing.cells[at], errors="coerce").dropna() for at in columns}
    moving = [at for at in columns if numbers[at].nunique() > 1]
    return [at for at in moving if not numbers[at].is_monotonic_increasing] or moving or columns


# What a column's labels mean, and which code table its numbers follow


def meanings_of(
    listing: Listing, column: int, timed: Flags, told: str | None, notes: Notes, *, by_epoch: bool
) -> pd.Series:
    """Return each row's stage, or else `UNSCORED`, `OTHER` or `UNKNOWN`.

    Only the `timed` rows show the table, since another may be a total. `told` is --stage-codes.
    `by_epoch` says that the rows are timed as a laboratory times them.
    """
    cells = listing.cells[column]
    table = parse_codes(told) if told else {}
    numbers = {cell for cell in cells.unique() if number_in(code_of(cell))}
    if _names_stages(cells):
        # Among names, `W,1,2,R` are stages, but the values of a health export's other rows are not.
        are_stages = all(map(_is_code, numbers))
        table = {
            code_of(cell): meaning_of_label(code_of(cell)) if are_stages else OTHER
            for cell in numbers
        } | table
    elif numbers and not table.keys() & set(map(code_of, numbers)):
        codes = cells[cells.isin(numbers) & (timed | ~timed.any())].map(
            {cell: code_of(cell) for cell in numbers}
        )
        table |= _table_shown(listing, column, codes, notes, by_epoch)
    meanings = {
        cell: table.get(code_of(cell), UNKNOWN if cell in numbers else meaning_of_label(cell))
        for cell in cells.unique()
    }
    return cells.map(meanings)


@lru_cache(maxsize=4096)
def code_of(cell: str) -> str:
    """Return a label in the form under which a table lists it: `2.0` is 2, and `True` is 1."""
    number = re.sub(r"^(40)[.,](00\d)$", r"\1\2", number_in(cell) or "")  # grouped by a spreadsheet
    with suppress(ValueError):
        if (value := float(number.replace(",", "."))).is_integer():
            return str(int(value))
    return TRUTH_VALUES.get(text := cell.strip().casefold(), text)


def parse_codes(text: str) -> dict[str, str]:
    """Return the table that --stage-codes names or spells out."""
    table = {}
    for pair in filter(str.strip, re.split("[,;]", CODE_TABLES.get(text.strip().lower(), text))):
        code, _, name = (part.strip() for part in pair.rpartition("="))
        meaning = OTHER if name.lower() == OTHER else meaning_of_label(name)
        if not (code and name) or meaning == UNKNOWN or code_of(code) in table:
            remedy = Message(
                "Give each code once, as in 0=W,1=N1,2=N2,3=N3,5=REM,9=unscored, or one of "
                "{tables}.",
                tables=", ".join(CODE_TABLES),
            )
            raise ScreeningError(
                Message("--stage-codes"),
                Message("{pair!r} is not understood", pair=pair[:40]),
                remedy,
            )
        table[code_of(code)] = meaning
    return table


def _flag_table(words: str) -> str | None:
    """Return the table for a column whose heading makes it a yes or a no, such as `asleep`."""
    return next((name for name, said in FLAG_HEADINGS.items() if re.fullmatch(said, words)), None)


def _is_code(cell: str) -> bool:
    """Tell whether a cell is a number such as code tables hold."""
    return bool(re.fullmatch(r"-?\d|1\d|99|4000\d", code_of(cell)))


def _names_stages(cells: pd.Series) -> bool:
    """Tell whether any of the cells names a stage in words."""
    return any(stage_of(cell) and not number_in(cell) for cell in cells.unique())


def _table_shown(
    listing: Listing, column: int, codes: pd.Series, notes: Notes, by_epoch: bool
) -> dict[str, str]:
    """Return the table that the format, the name, the heading or the codes show, or ask."""
    tables = {name: parse_codes(name) for name in CODE_TABLES}
    fitting = {name: table for name, table in tables.items() if set(codes) <= table.keys()}
    if known := listing.codes or ("ucddb" if UCDDB_NAME.fullmatch(listing.path.name) else None):
        return tables[known]
    if (flag := _flag_table(listing.words[column])) in fitting:
        return tables[str(flag)]
    if codes.isin(tables["samsung"]).mean() > 0.5:
        return tables["samsung"]
    laboratory = "rk" if (codes == "5").any() else "aasm"
    if by_epoch and laboratory in fitting and _runs_like_a_night(codes, tables[laboratory]):
        note = Message(
            "{file}: its stages were read as {codes}. If they are not, give --stage-codes.",
            file=listing.path.name,
            codes=_spelled(tables[laboratory], codes),
        )
        notes.assumptions.append(note)
        return tables[laboratory]
    raise _which_table(listing, codes, fitting)


def _runs_like_a_night(codes: pd.Series, table: Mapping[str, str]) -> bool:
    """Tell whether by this table the night begins awake, goes on light, and is mostly N2."""
    stages = codes.map(table)
    course = [stage for stage, _ in groupby(stages[stages != UNSCORED])]
    # Withings' 1 and UCDDB's 3 are N2, and both begin with a 0 that is awake too.
    rivals = ("3",) if "REM" in course else ("1", "3")
    is_most = all((codes == "2").sum() >= max(1, (codes == code).sum()) for code in rivals)
    begins = course[:2] in (["W", "N1"], ["W", "N2"])
    return begins and is_most and codes.isin(("6", "7")).mean() <= MOST_MOVEMENT_SHARE


def how_to_tell(example: str) -> Message:
    """Return the advice to say what a hypnogram's codes mean."""
    return Message(
        "Say what each means with --stage-codes, as in --stage-codes {example}.", example=example
    )


def _spelled(table: Mapping[str, str], codes: pd.Series) -> str:
    return ", ".join(f"{code}={table[code]}" for code in sorted(set(codes), key=float))


def _which_table(
    listing: Listing, codes: pd.Series, fitting: Mapping[str, Mapping[str, str]]
) -> ScreeningError:
    def unstaged(name: str) -> float:
        return float((~codes.map(fitting[name]).isin(STAGES)).mean())

    spelled = {name: _spelled(fitting[name], codes) for name in sorted(fitting, key=unstaged)}
    choices = tuple(Choice(name, f"{name}: {meanings}") for name, meanings in spelled.items())
    found = sorted(set(codes), key=lambda code: (len(code), code))
    cause = Message(
        "numbers its sleep stages ({codes}) and does not say how", codes=", ".join(found[:12])
    )
    remedy = sentences(
        how_to_tell(",".join(f"{code}=STAGE" for code in found[:12])),
        Message("Stages are W, N1, N2, N3, REM and Sleep."),
    )
    if choices:
        tables = "; ".join(f"{name} ({meanings})" for name, meanings in spelled.items())
        by_name = Message("Or give --stage-codes a table's name: {tables}.", tables=tables)
        remedy = sentences(remedy, by_name)
    return ScreeningError(listing.path, cause, remedy, Question("stage_codes", choices))
