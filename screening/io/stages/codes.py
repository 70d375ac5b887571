"""What a column's labels mean, and which code table its numbers follow."""

import re
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from itertools import groupby

import pandas as pd

from screening.errors import Choice, Question, ScreeningError
from screening.io.recording import Notes
from screening.io.stages.listing import Listing
from screening.io.stages.names import (
    OTHER,
    STAGES,
    UNKNOWN,
    UNSCORED,
    meaning_of_label,
    stage_of,
)
from screening.io.tables.numbers import number_in
from screening.messages import Message, sentences
from screening.values import Flags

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


def flag_table(words: str) -> str | None:
    """Return the table for a column whose heading makes it a yes or a no, such as `asleep`."""
    return next((name for name, said in FLAG_HEADINGS.items() if re.fullmatch(said, words)), None)


def is_code(cell: str) -> bool:
    """Tell whether a cell is a number such as code tables hold."""
    return bool(re.fullmatch(r"-?\d|1\d|99|4000\d", code_of(cell)))


def names_stages(cells: pd.Series) -> bool:
    """Tell whether any of the cells names a stage in words."""
    return any(stage_of(cell) and not number_in(cell) for cell in cells.unique())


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
    if names_stages(cells):
        # Among names, `W,1,2,R` are stages, but the values of a health export's other rows are not.
        are_stages = all(map(is_code, numbers))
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


def _table_shown(
    listing: Listing, column: int, codes: pd.Series, notes: Notes, by_epoch: bool
) -> dict[str, str]:
    """Return the table that the format, the name, the heading or the codes show, or ask."""
    tables = {name: parse_codes(name) for name in CODE_TABLES}
    fitting = {name: table for name, table in tables.items() if set(codes) <= table.keys()}
    if known := listing.codes or ("ucddb" if UCDDB_NAME.fullmatch(listing.path.name) else None):
        return tables[known]
    if (flag := flag_table(listing.words[column])) in fitting:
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
