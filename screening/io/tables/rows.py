"""A table's rows as numbers: which columns tell their time, and the even grid that they go on."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from screening.errors import Question, ScreeningError
from screening.io.options import ReadOptions
from screening.io.recording import MAX_SAMPLES, MAX_TABLE_RATE_HZ, Notes, check_grid
from screening.io.tables.columns import (
    is_signal_heading,
    meaning_of,
    number_in,
    plain,
    time_unit_of,
    to_numbers,
)
from screening.io.tables.sheet import MAX_UNREADABLE_SHARE, MONTH_AND_DAY, Sheet
from screening.io.timing.stamps import DAY_NUMBER, Stamps, full_year, parse_stamps, stamp_parts
from screening.io.timing.times import Times, clock_times, in_order, number_times, unreadable_rows
from screening.messages import Message
from screening.values import Flags, Floats, Signal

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

SINGLE_PRECISION_BYTES = 64 << 20  # a larger table is held as float32, exact to 24 bits
LATEST_FIRST_ROW_S = {"night": 24 * 3600, "elapsed": 600}  # later ones count from something else

Parser = Callable[[pd.Series], Floats]

BLOCK_ROWS = 1 << 19  # rows worked on at once
ON_GRID = 0.26  # of a step: 400 Hz stamped in whole milliseconds is off by up to 0.2
BRIDGED_STEPS = 2.5  # jitter and one lost sample are interpolated across; longer gaps are not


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


@dataclass(frozen=True, eq=False)
class Rows:
    """A table's wanted columns as numbers, in order of time."""

    seconds: Floats  # rising
    columns: dict[int, Floats]
    starts: tuple[datetime, ...]  # the clock at second 0
    origin_s: float  # second 0, in the table's own count
    night_time: bool
    date_orders: tuple[str, ...]  # behind each of `starts`

    @property
    def rate_hz(self) -> float:
        """Rows a second, within the stretches that have rows."""
        steps_s = np.diff(self.seconds[:10_000])
        return 1 / max(float(np.median(steps_s)), 1e-9) if len(steps_s) else 1.0


def read_rows(
    sheet: Sheet,
    time: TimeColumns,
    wanted: Sequence[int],
    options: ReadOptions,
    notes: Notes,
    *,
    slow: bool,
    parsers: Mapping[int, Parser] | None = None,
) -> Rows:
    """Read the `wanted` columns in order of time. `slow` says that they are an oximeter's.

    `parsers` are for columns that need not hold plain numbers.
    """
    columns, stamps = _read_cells(sheet, time, wanted, parsers or {})
    count = len(columns[wanted[0]])
    if time.parts:
        stamps = [_with_parts(stamps, {name: columns[at] for name, at in time.parts.items()})]
    clock = _clock_of(sheet, stamps, options) if stamps else None
    del stamps
    if time.number is not None and not _rate_wins(sheet, time.number, options):
        heading, numbers = sheet.headings[time.number], columns.pop(time.number)
        times = number_times(
            sheet.path, heading, numbers, options.time_unit, slow=slow, notes=notes
        )
        del numbers
        times = _with_clock(times, clock)
    elif clock:
        times = clock
    elif options.rate_hz:
        times = Times(np.arange(count) / options.rate_hz, "elapsed")
    else:
        remedy = Message("Give its rows a second with --rate, or add a time_s column.")
        cause = Message("has no time column that can be read")
        raise ScreeningError(sheet.path, cause, remedy, Question("rate_hz"))
    values = [columns[at] for at in wanted]
    _check_times(sheet, times, values, notes)
    seconds, rows = in_order(sheet.path, times, values, notes)
    first_s = float(seconds[0])
    keeps_origin = -60 <= first_s <= LATEST_FIRST_ROW_S.get(times.kind, -np.inf)
    origin_s = 0.0 if keeps_origin else first_s
    seconds -= origin_s
    try:
        starts = tuple(zero + timedelta(seconds=round(origin_s, 6)) for zero in times.zeros)
    except OverflowError:
        starts = ()
    night_time = keeps_origin and times.kind == "night"
    return Rows(
        seconds,
        {at: columns.pop(at)[rows] for at in wanted},
        starts,
        origin_s,
        night_time,
        times.orders,
    )


def _rate_wins(sheet: Sheet, column: int, options: ReadOptions) -> bool:
    """Tell whether --rate overrules a time column, which without a unit may count samples."""
    return bool(options.rate_hz) and not (time_unit_of(sheet.headings[column]) or options.time_unit)


def _read_cells(
    sheet: Sheet, time: TimeColumns, wanted: Sequence[int], parsers: Mapping[int, Parser]
) -> tuple[dict[int, Floats], list[Stamps]]:
    """Read the numeric columns and the clock columns in one pass, a chunk at a time."""
    precision = np.float32 if sheet.size > SINGLE_PRECISION_BYTES else np.float64
    types = dict.fromkeys(wanted, precision) | dict.fromkeys(time.numeric, np.float64)
    # A bytearray grows in place, where joining chunks would hold the column twice.
    numbers = {at: bytearray() for at in types}
    stamps: dict[int, list[Stamps]] = {at: [] for at in time.clock}
    # In a lone column, an empty line is a sample that is missing.
    lone, count = len(sheet.headings) == 1, 0
    for chunk in sheet.chunks(set(time.all) - set(time.numeric), blanks=lone):
        if time.half_day is not None:
            chunk[time.clock[0]] += " " + chunk[time.half_day]
        garbled = chunk[len(sheet.headings)].notna().to_numpy()
        for at, grown in numbers.items():
            cells = parsers.get(at, sheet.numbers)(chunk[at])
            if at != time.number and garbled.mean() < 0.5:
                cells[garbled] = np.nan
            grown += cells.astype(types[at], copy=False).data
        for at, clock_parts in stamps.items():
            clock_parts.append(parse_stamps(chunk[at]))
        if (count := count + len(chunk)) * (len(numbers) + len(stamps)) > MAX_SAMPLES:
            cause = Message("has more than the limit of {limit:,} values", limit=MAX_SAMPLES)
            raise ScreeningError(
                sheet.path, cause, Message("Split it by night, or lower its rate.")
            )
    if count == 0:
        raise no_rows(sheet)
    columns: dict[int, Floats] = {at: np.frombuffer(numbers[at], types[at]) for at in types}
    if lone and count > 3 and any(np.isnan(columns[0][k::2]).all() for k in (0, 1)):
        columns[0] = columns[0][int(np.isnan(columns[0][0::2]).all()) :: 2]  # double-spaced
    return columns, [Stamps.joined(stamps.pop(at)) for at in time.clock]


def no_rows(sheet: Sheet) -> ScreeningError:
    """Return the error for a table that is only a header."""
    return ScreeningError(
        sheet.path, Message("has a header but no rows"), Message("Export it again.")
    )


def _clock_of(sheet: Sheet, columns: list[Stamps], options: ReadOptions) -> Times:
    """Return the times of a clock, from its time of day (first) and its date (last)."""
    stamps = replace(columns[0], dates=columns[-1].dates)
    if len(columns) == 1:  # some writers leave out a time of 00:00:00
        bare = np.flatnonzero(np.isnan(stamps.seconds) & (stamps.dates != 0))
        stamps.seconds[bare[stamps.dates[bare] != stamps.dates[np.maximum(bare - 1, 0)]]] = 0
    return clock_times(sheet.path, stamps, options.date_order)


def _with_clock(times: Times, clock: Times | None) -> Times:
    """Give times in seconds the start that a clock beside them tells."""
    if clock is None or times.zeros:
        return times
    ahead_s = (clock.seconds - times.seconds)[:1000]
    ahead_s = ahead_s[np.abs(ahead_s) < 1e9]
    if len(ahead_s) == 0:
        return times
    by = timedelta(seconds=round(float(np.quantile(ahead_s, 0.99, method="lower")), 1))
    return replace(times, zeros=tuple(zero + by for zero in clock.zeros), orders=clock.orders)


def _check_times(sheet: Sheet, times: Times, values: list[Floats], notes: Notes) -> None:
    """Warn of a few rows without a time, such as garbled lines, and refuse many."""
    timeless: Flags = np.isnan(times.seconds)
    if not timeless.any():
        return
    lost = np.flatnonzero(timeless)
    lost = lost[np.any([np.isfinite(column[lost]) for column in values], axis=0)]
    if timeless.all() or len(lost) > max(10, MAX_UNREADABLE_SHARE * (~timeless).sum()):
        row = sheet.skipped_lines + 1 + int(lost[0] if len(lost) else 0)
        cause = Message("has times that cannot be read, the first near line {row}", row=row)
        remedy = Message("Write them as in 2025-03-04 23:30:00, or as seconds in a time_s column.")
        raise ScreeningError(sheet.path, cause, remedy)
    if len(lost):
        notes.warnings.append(unreadable_rows(sheet.path, len(lost)))


# Which columns tell the time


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


def _with_parts(texts: list[Stamps], parts: Mapping[str, Floats]) -> Stamps:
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
    """Tell whether a column has not moved over the first rows."""
    return sheet.sample[0][at] == sheet.sample[-1][at]


def _rising_first_column(sheet: Sheet) -> int | None:
    """Return 0 if the first column is unnamed and rises steadily, which no signal does."""
    if len(sheet.headings) < 2 or meaning_of(sheet.headings[0]) or len(sheet.sample) < 20:
        return None
    numbers = to_numbers(pd.Series([row[0] for row in sheet.sample]), sheet.decimal)
    steps = np.diff(numbers[np.isfinite(numbers)])
    counts_rows = (steps == 1).all() and time_unit_of(sheet.headings[0]) is None
    return 0 if len(steps) > 10 and (steps > 0).mean() > 0.95 and not counts_rows else None


# Samples at rising times, put on an even grid with NaN in the gaps


def on_grid(path: Path, seconds: Floats, values: Floats, *, interpolate: bool) -> Signal:
    """Put samples on an even grid. Jittery ones are interpolated, or the nearest is taken."""
    if len(seconds) < 2:
        return Signal(values, 1.0, float(seconds[0]))
    start_s, length_s = float(seconds[0]), float(seconds[-1] - seconds[0])
    step_s = _step(seconds)
    if step_s * MAX_TABLE_RATE_HZ < 1:
        cause = Message(
            "has {rate_hz:.3g} rows a second, past the limit of {limit}",
            rate_hz=1 / step_s,
            limit=MAX_TABLE_RATE_HZ,
        )
        raise ScreeningError(
            path, cause, Message("Check --time-unit and --rate. Give sound as WAV.")
        )
    check_grid(path, (length_s / step_s + 1) * values[0].size, values.size)
    for rate_hz in *_round_rates(step_s, 0.002), (len(seconds) - 1) / length_s:
        if abs(rate_hz * step_s - 1) < 0.01 and _fits(seconds, rate_hz):
            return Signal(_placed(seconds, values, rate_hz), rate_hz, start_s)
    rate_hz = next(iter(_round_rates(step_s, 0.03)), 1 / step_s)
    return Signal(_resampled(seconds, values, rate_hz, interpolate), rate_hz, start_s)


def _step(seconds: Floats) -> float:
    """Return the mean of the steps that are not gaps, from stretches all through the table."""
    stride = max(1000, len(seconds) // 200)
    stretches = [seconds[at : at + 1001] for at in range(0, len(seconds) - 1, stride)]
    steps = np.concatenate([np.diff(stretch) for stretch in stretches])
    usual = float(np.quantile(steps, 0.5, method="lower"))
    return max(float(steps[steps < 1.75 * usual].mean()), 1e-9)


def _round_rates(step_s: float, tolerance: float) -> list[float]:
    """Return round rates that could be the true one, such as 128 Hz, with the plainest first."""
    rates = [float(f"{1 / step_s:.{digits}g}") for digits in (1, 2, 3)]
    by_step = [1 / float(f"{step_s:.{digits}g}") for digits in (1, 2, 3)]
    plainest_first = rates[0], by_step[0], *rates[1:], *by_step[1:]
    return [rate for rate in dict.fromkeys(plainest_first) if abs(rate * step_s - 1) <= tolerance]


def _fits(seconds: Floats, rate_hz: float) -> bool:
    """Tell whether each time lies near a point of its own on the grid of this rate."""
    for at in range(0, len(seconds), BLOCK_ROWS):
        places = (seconds[at : at + BLOCK_ROWS + 1] - seconds[0]) * rate_hz
        nearest = np.rint(places)
        if np.abs(places - nearest).max() > ON_GRID or not np.diff(nearest).all():
            return False
    return True


def _empty(seconds: Floats, values: Floats, rate_hz: float) -> Floats:
    count = round((seconds[-1] - seconds[0]) * rate_hz) + 1
    return np.full((count, *values.shape[1:]), np.nan, values.dtype)


def _placed(seconds: Floats, values: Floats, rate_hz: float) -> Floats:
    """Put each sample at its nearest point of the grid."""
    if round((seconds[-1] - seconds[0]) * rate_hz) + 1 == len(values):
        return values
    grid = _empty(seconds, values, rate_hz)
    for at in range(0, len(seconds), BLOCK_ROWS):
        places = np.rint((seconds[at : at + BLOCK_ROWS] - seconds[0]) * rate_hz).astype(np.int64)
        grid[places] = values[at : at + BLOCK_ROWS]
    return grid


def _resampled(seconds: Floats, values: Floats, rate_hz: float, interpolate: bool) -> Floats:
    """Return the value at each point of the grid, from samples that lie off it."""
    grid = _empty(seconds, values, rate_hz)
    by_row = (slice(None),) + (None,) * (values.ndim - 1)
    for at in range(0, len(grid), BLOCK_ROWS):
        wanted_s = seconds[0] + np.arange(at, min(at + BLOCK_ROWS, len(grid))) / rate_hz
        after = np.searchsorted(seconds, wanted_s).clip(1, len(seconds) - 1)
        since_s, apart_s = wanted_s - seconds[after - 1], seconds[after] - seconds[after - 1]
        share = (since_s / apart_s).clip(0, 1)
        block = values[after - (share <= 0.5)]
        if interpolate:
            bridged = apart_s <= max(BRIDGED_STEPS / rate_hz, 0.5)
            line = values[after - 1] + share[by_row] * (values[after] - values[after - 1])
            block = np.where(bridged[by_row] & np.isfinite(line), line, block)
        else:
            bridged = apart_s * rate_hz < 1.75
        block[~bridged & (np.minimum(since_s, apart_s - since_s) * rate_hz > 0.5)] = np.nan
        grid[at : at + BLOCK_ROWS] = block
    return grid
