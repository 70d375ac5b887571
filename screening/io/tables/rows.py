"""A table's rows as numbers, with the time of each."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from screening.errors import Question, ScreeningError
from screening.io.limits import MAX_SAMPLES
from screening.io.options import ReadOptions
from screening.io.recording import Notes
from screening.io.tables.clock import TimeColumns, with_parts
from screening.io.tables.columns import time_unit_of
from screening.io.tables.sheet import MAX_UNREADABLE_SHARE, Sheet
from screening.io.timing.order import in_order, unreadable_rows
from screening.io.timing.stamps import Stamps, parse_stamps
from screening.io.timing.times import Times, clock_times, number_times
from screening.messages import Message
from screening.values import Flags, Floats

SINGLE_PRECISION_BYTES = 64 << 20  # a larger table's values are held as float32
LATEST_FIRST_ROW_S = {"night": 24 * 3600, "elapsed": 600}  # later ones count from something else

Parser = Callable[[pd.Series], Floats]


@dataclass(frozen=True, eq=False)
class Rows:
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
        stamps = [with_parts(stamps, {name: columns[at] for name, at in time.parts.items()})]
    clock = clock_of(sheet, stamps, options) if stamps else None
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


def clock_of(sheet: Sheet, columns: list[Stamps], options: ReadOptions) -> Times:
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
