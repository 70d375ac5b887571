"""Which columns of a table tell each row's time."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from screening.errors import ScreeningError
from screening.io.tables.columns import is_signal_heading, meaning_of, plain, time_unit_of
from screening.io.tables.header import MONTH_AND_DAY
from screening.io.tables.numbers import number_in, to_numbers
from screening.io.tables.sheet import Sheet
from screening.io.timing.stamps import DAY_NUMBER, Stamps, full_year, parse_stamps, stamp_parts
from screening.messages import Message
from screening.values import Floats

# The headings of a clock that has a column for each part.
CLOCK_PARTS = {
    "year": r"years?|yyyy|yr|jahr|ann[ée]e|a[ñn]o|年",
    "month": r"months?|mon|monat|mois|mes|月",
    "day": r"days?|dd|tag|jour|d[ií]a|日",
    "hour": r"hours?|hh|stunde|heure|hora|時|时",
    "minute": r"minutes?|min|minuto|分",
    "second": r"seconds?|secs?|ss|sekunde|seconde|segundo|秒",
}
DATE_PARTS = ("year", "month", "day")
SIX_PARTS = re.compile(r"20\d\d (0?[1-9]|1[0-2]) [0-3]?\d [0-2]?\d [0-5]?\d [0-5]?\d(\.\d+)?")
HALF_DAY = re.compile(r"[ap]\.? ?m\.?|午前|午後", re.IGNORECASE)


@dataclass(frozen=True)
class TimeColumns:
    """Where a table's times are, by column number."""

    clock: tuple[int, ...] = ()  # one column, or a time of day and a date
    number: int | None = None  # a count of seconds, or of another unit
    parts: Mapping[str, int] = field(default_factory=dict)  # of the clock, each in its own column
    half_day: int | None = None  # AM or PM, in a column of its own

    @property
    def numeric(self) -> tuple[int, ...]:
        return (*self.parts.values(), *([] if self.number is None else [self.number]))

    @property
    def all(self) -> tuple[int, ...]:
        return (*self.clock, *self.numeric, *([] if self.half_day is None else [self.half_day]))


def find_time_columns(sheet: Sheet) -> TimeColumns:
    """Find the columns that tell each row's time, by their headings and their first cells."""
    sample = sheet.sample[:: len(sheet.sample) // 20 + 1]
    dated, timed, numbers = [], [], []
    for at, heading in enumerate(sheet.headings):
        cells = [row[at] for row in sample if row[at]]
        parts = np.array([stamp_parts(cell) for cell in cells] or [(False, False)]).mean(axis=0)
        dated += [at] * bool(parts[0] > 0.5)
        least = 0 if meaning_of(heading) == "time" else 0.5
        timed += [at] * bool(parts[1] > least and 2 * len(cells) > len(sample))
        numeric = 2 * sum(not number_in(cell) for cell in cells) < len(cells) and at not in dated
        if meaning_of(heading) == "time" and numeric:
            numbers.append(at)
            dated += [at] * (len(set(cells)) <= 2 and bool(re.fullmatch(DAY_NUMBER, cells[0])))
    timed.sort(key=lambda at: _clock_rank(sheet, at))
    clock = tuple(timed[:1] if not timed or timed[0] in dated else [timed[0], *dated[:1]])
    split = _clock_parts(sheet)
    if not timed and {"hour", "minute"} <= split.keys():
        return TimeColumns(tuple(dated[:1]), parts=split)
    numbers.sort(key=lambda at: (plain(sheet.headings[at]) != "time s", _stands(sheet, at)))
    number = numbers[0] if numbers else None if clock else _rising_first_column(sheet)
    if not clock:
        return TimeColumns(number=number)
    lacking = _lacking_parts(sheet, clock, split)
    # Beside a clock, only seconds are better: a counter may restart. Nor are a clock's own seconds.
    is_own = number == split.get("second") and ("minute" in split or "second" in lacking)
    if number is not None and (is_own or time_unit_of(sheet.headings[number]) != "s"):
        number = None
    halves = (
        at for at in range(len(sheet.headings)) if all(HALF_DAY.fullmatch(r[at]) for r in sample)
    )
    return TimeColumns(clock, number, lacking, next(halves, None))


def check_not_shifted(sheet: Sheet, time: TimeColumns) -> None:
    """Refuse a table in which a part of the clock stands under a signal's heading."""
    if "time" not in map(meaning_of, sheet.headings):
        return
    for at in (*time.clock, *_stray_years(sheet)):
        if is_signal_heading(sheet.headings[at]):
            cause = Message(
                "has times under {column!r}, so its columns have shifted",
                column=sheet.headings[at][:40],
            )
            raise ScreeningError(
                sheet.path, cause, Message("Remove the extra comma from each row's time.")
            )


def _stray_years(sheet: Sheet) -> list[int]:
    """Return the columns that hold only a year, where a date ends in its month and day."""
    rows = sheet.sample[:: len(sheet.sample) // 20 + 1]
    if not any(MONTH_AND_DAY.search(cell) for cell in rows[0]):
        return []
    columns = range(len(sheet.headings))
    return [at for at in columns if all(re.match(r"(19|20)\d\d\b", row[at]) for row in rows)]


def with_parts(texts: list[Stamps], parts: Mapping[str, Floats]) -> Stamps:
    """Return each row's stamp, from the columns of `TimeColumns.clock` and of its `parts`."""
    if "hour" in parts:
        seconds = parts["hour"] * 3600 + parts["minute"] * 60
        stamps = Stamps(np.zeros(len(seconds), np.int32), seconds, None, has_seconds=False)
    else:
        stamps = texts[0]
    if texts:
        stamps = replace(stamps, dates=texts[-1].dates)
    if "second" in parts:
        stamps = replace(stamps, seconds=stamps.seconds + parts["second"], has_seconds=True)
    if set(DATE_PARTS) <= parts.keys():
        year, month, day = (np.nan_to_num(parts[n]).clip(0, 9999).astype(int) for n in DATE_PARTS)
        year = np.where(year < 100, full_year(year), year)
        stamps = replace(stamps, dates=(year * 10000 + month * 100 + day) * (month * day > 0))
    return stamps


def _lacking_parts(sheet: Sheet, clock: tuple[int, ...], split: dict[str, int]) -> dict[str, int]:
    """Return the columns that supply a clock's missing date or seconds."""
    first = [parse_stamps(pd.Series([row[at] for row in sheet.sample[:5]])) for at in clock]
    names = []
    if not first[0].has_seconds and "second" in split:
        seconds = to_numbers(pd.Series([row[split["second"]] for row in sheet.sample]))
        # A clock's seconds start again each minute, and a timer's do not.
        names += ["second"] * bool((np.diff(seconds) < 0).any() and not (seconds >= 60).any())
    if not first[-1].dates.any() and set(DATE_PARTS) <= split.keys():
        names += DATE_PARTS
    return {name: split[name] for name in names if name in split}


def _clock_parts(sheet: Sheet) -> dict[str, int]:
    """Find the columns that each hold one part of a clock, from the year to the second."""
    parts = {
        name: at
        for at, heading in enumerate(sheet.headings)
        for name, pattern in CLOCK_PARTS.items()
        if re.fullmatch(pattern, plain(heading))
    }
    if parts:
        return parts
    # Without known headings, six columns count that begin with a year and make a valid time.
    for at in range(min(3, len(sheet.headings) - len(CLOCK_PARTS))):
        texts = [" ".join(row[at : at + len(CLOCK_PARTS)]) for row in sheet.sample[:20]]
        if texts and all(SIX_PARTS.fullmatch(text) for text in texts):
            return {name: at + place for place, name in enumerate(CLOCK_PARTS)}
    return {}


def _clock_rank(sheet: Sheet, at: int) -> tuple[bool, bool, bool]:
    """Rank a clock: the best moves, has a date, and does not begin at zero like a stopwatch."""
    stamps = parse_stamps(pd.Series([row[at] for row in sheet.sample]))
    return pd.Series(stamps.seconds).nunique() < 2, not stamps.dates.any(), stamps.seconds[0] == 0


def _stands(sheet: Sheet, at: int) -> bool:
    return sheet.sample[0][at] == sheet.sample[-1][at]


def _rising_first_column(sheet: Sheet) -> int | None:
    """Return 0 if the first column is unnamed and rises steadily, which no signal does."""
    if len(sheet.headings) < 2 or meaning_of(sheet.headings[0]) or len(sheet.sample) < 20:
        return None
    numbers = to_numbers(pd.Series([row[0] for row in sheet.sample]), sheet.decimal)
    steps = np.diff(numbers[np.isfinite(numbers)])
    counts_rows = (steps == 1).all() and time_unit_of(sheet.headings[0]) is None
    return 0 if len(steps) > 10 and (steps > 0).mean() > 0.95 and not counts_rows else None
