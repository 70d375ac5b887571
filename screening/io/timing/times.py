"""The time of each row of a table: its clock or counter as seconds, put in order."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, timezone
from itertools import pairwise
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from screening.errors import Choice, Question, ScreeningError
from screening.io.options import DATE_ORDERS, NO_DATE, TIME_UNITS_S
from screening.io.recording import MAX_GAP_HOURS, MAX_HOURS, MAX_S, Notes
from screening.io.tables.columns import plain, time_unit_of
from screening.io.timing.stamps import EXCEL_DAY_0, Stamps, full_year, parse_stamps
from screening.messages import Message
from screening.values import Flags, Floats, Ints

DAY_S = 86400
EPOCH_RANGE_S = (9e8, 4e9)  # 1998 to 2096
SERIAL_DAYS = (30_000, 80_000)  # a spreadsheet's numbers for 1982 to 2119

HOUR_S = 3600
COUNTER_RANGES_S = (2**16 / 1e3, 2**32 / 1e6, 2**32 / 1e3)
LONGEST_REBOOT_S = 10
CLOCK_CORRECTION_S = 120  # a clock set back by less than this only repeats a few rows

LONGEST_RADIO_DELAY_S = 2  # rows that come further apart than this have a gap between them


@dataclass(frozen=True, eq=False)
class Times:
    """The time of each row, with NaN where it has none."""

    seconds: Floats
    # A wall clock; seconds from the night's start; other seconds; or a device's counter.
    kind: Literal["clock", "night", "elapsed", "counter"]
    zeros: tuple[datetime, ...] = ()  # the clock at second 0, for each reading of the dates
    orders: tuple[str, ...] = ()  # the order of day, month and year behind each of `zeros`


# A column of dates and times of day


def clock_times(path: Path, stamps: Stamps, date_order: str | None) -> Times:
    """Convert dates and times of day to seconds, carried on past midnight."""
    seconds = stamps.seconds
    timed = np.isfinite(seconds)
    if not timed.any():
        return Times(seconds, "clock")
    if not stamps.dates.any():
        return _times_of_day(stamps)
    # A date may be written only where it changes.
    codes, dates = pd.factorize(pd.Series(stamps.dates).replace(0, np.nan).ffill().bfill())
    by_order = _days_by_order(path, [int(code) for code in dates], np.bincount(codes), date_order)
    readings = list(by_order.values())
    first = int(np.argmax(timed & np.isfinite(readings[0][codes])))
    seconds = seconds + (readings[0] - readings[0][codes[first]])[codes] * DAY_S
    if len(dates) == 1:  # the date stayed as it was at the start
        seconds = _unwrapped(seconds, DAY_S)
    orders = {int(days[codes[first]]): order for order, days in reversed(by_order.items())}
    zeros = [datetime.fromordinal(day) for day in sorted(orders)]
    if stamps.zone_s is not None:
        zone = timezone(timedelta(seconds=stamps.zone_s))
        zeros = [zero.replace(tzinfo=UTC).astimezone(zone) for zero in zeros]
    return Times(seconds, "clock", tuple(zeros), tuple(orders[day] for day in sorted(orders)))


def _times_of_day(stamps: Stamps) -> Times:
    """Read stamps without dates as a clock, or as a stopwatch where they behave like one."""
    seconds = stamps.seconds
    known = seconds[np.isfinite(seconds)]
    if not stamps.has_seconds and np.diff(known).all():  # no minute repeats: these are mm:ss
        seconds, known = seconds / 60, known / 60
    if known.max() < 3600 and (known.max() > 3540 and known[-1] < known.max()):
        return Times(_unwrapped(seconds, 3600), "elapsed")
    if known[0] <= 1:  # a stopwatch
        return Times(seconds, "elapsed")
    midnight = datetime.combine(NO_DATE, time())
    if known.min() >= 3600 and 12.9 * 3600 < known.max() < 13 * 3600:  # 12 hours, no AM or PM
        return Times(_unwrapped(seconds, DAY_S / 2), "elapsed")
    return Times(_unwrapped(seconds, DAY_S), "clock", (midnight,))


def _unwrapped(seconds: Floats, period_s: float) -> Floats:
    """Carry seconds on past each wrap of a clock with this period."""
    known = np.isfinite(seconds)
    steps = np.diff(seconds[known], prepend=seconds[known][:1])
    turns = (steps < -period_s / 2).astype(np.int32) - (steps > period_s * 0.9)
    seconds = seconds.copy()
    seconds[known] += np.cumsum(turns) * period_s
    return seconds


def _days_by_order(
    path: Path, dates: list[int], rows: Ints, date_order: str | None
) -> dict[str, Floats]:
    """Return the dates' day numbers in each order that makes the most of them real and adjacent."""
    ranked = []
    for order in [date_order] if date_order else DATE_ORDERS:
        days = np.array([_day(code, order) for code in dates])
        real = np.isfinite(days)
        if real.any():
            usual = days[np.argmax(np.where(real, rows, 0))]
            ranked.append(
                ((rows[~real].sum(), np.nansum(np.abs(days - usual) * rows)), order, days)
            )
    if not ranked:
        remedy = (
            Message("Check --date-order.")
            if date_order
            else Message("Write dates as in 2025-03-04.")
        )
        raise ScreeningError(path, Message("has dates that are not in the calendar"), remedy)
    rank, _, best = min(ranked, key=lambda reading: reading[0])
    if date_order and np.nanmax(np.diff(best, prepend=best[0]), initial=0) >= 28:
        cause = Message(
            "has dates that jump by a month when read as {date_order}", date_order=date_order
        )
        raise ScreeningError(path, cause, Message("Check --date-order, or leave it out."))
    return {order: days for other, order, days in ranked if other == rank}


def _day(code: int, order: str) -> float:
    """Return the ordinal of a code of `Stamps.dates` read in this order, or NaN."""
    year, month, day = abs(code) // 10000, abs(code) // 100 % 100, abs(code) % 100
    if code < 0:
        if order == "ymd":
            year, month, day = month, day, year
        elif order == "dmy":
            month, day = day, month
        year = int(full_year(year)) if year < 100 else year
    try:
        return date(year, month, day).toordinal() if 1900 <= year <= 2200 else np.nan
    except ValueError:
        return np.nan


# A column of numbers


def number_times(
    path: Path, heading: str, numbers: Floats, unit: str | None, *, slow: bool, notes: Notes
) -> Times:
    """Convert a column of numbers to seconds, finding its unit if neither flag nor heading tells.

    `slow` says that the signals are an oximeter's, whose rows may be seconds apart.
    """
    known = numbers[:200_000][np.isfinite(numbers[:200_000])]
    if len(known) == 0:
        return Times(numbers, "elapsed")
    middle, step = float(np.median(known)), _mean_step(known)
    unit = time_unit_of(heading) or unit
    if unit is None and (
        times := _packed_times(numbers) or _calendar_numbers(path, numbers, middle, step)
    ):
        return times
    for name in [unit] if unit else ["s", "ms", "us", "ns"]:
        scale = TIME_UNITS_S[name]
        if EPOCH_RANGE_S[0] < middle * scale < EPOCH_RANGE_S[1] and (unit or step * scale < 35):
            zero = int(known[0] * scale) if abs(known[0] - middle) * scale < DAY_S else 10**9
            seconds = (numbers - zero / scale) * scale
            return Times(seconds, "clock", (datetime.fromtimestamp(zero, UTC),))
    if unit is None:
        longest_s = 60 if slow else 1.5
        unit = "s" if step <= longest_s else "ms" if step <= longest_s * 1000 else "us"
        if unit == "s" and step >= 2 and step * len(numbers) > DAY_S:
            cause = Message(
                "has times that step by {step:g}, which as seconds would last over a day", step=step
            )
            question = Question("time_unit", (Choice("s", "s"), Choice("ms", "ms")))
            raise ScreeningError(
                path, cause, Message("Give --time-unit ms or --time-unit s."), question
            )
        notes.assumptions.append(
            Message(
                "{file}: its times were taken to be in {unit}. If they are not, give --time-unit.",
                file=path.name,
                unit=unit,
            )
        )
    if unit != "s":
        return Times(numbers * TIME_UNITS_S[unit], "counter")
    return Times(numbers, "night" if plain(heading) == "time s" else "elapsed")


def _mean_step(numbers: Floats) -> float:
    """Return the usual step, taken over ten rows since a coarse clock often stands still."""
    apart = min(10, len(numbers) - 1)
    return float(np.median(np.abs(numbers[apart:] - numbers[:-apart]))) / apart if apart else 0.0


def _packed_times(numbers: Floats) -> Times | None:
    """Read 234000 as 23:40:00, where the numbers skip from 59 to 00 as no count would."""
    first = numbers[:1000][np.isfinite(numbers[:1000])]
    steps = np.diff(first)
    valid = (first % 1 == 0) & (first % 100 < 60) & (first // 100 % 100 < 60) & (first < 240_000)
    # A count in such small steps would pass through 60 to 99.
    if not valid.all() or (steps > 40).sum() < 3 or not 0 < np.median(steps) < 40:
        return None
    seconds = numbers // 10_000 * 3600 + numbers // 100 % 100 * 60 + numbers % 100
    return _times_of_day(Stamps(np.zeros(0, int), seconds, None, True))


def packed_dates(path: Path, numbers: Floats, median: float) -> Times | None:
    """Read numbers such as 20250304233000 as a clock. Return None for any others."""
    if not 1.99e13 < median < 2.1e13:
        return None
    cells = pd.Series([f"{number // 1e6:.0f}T{number % 1e6:06.0f}" for number in numbers])
    return clock_times(path, parse_stamps(cells), None)


def _calendar_numbers(path: Path, numbers: Floats, middle: float, step: float) -> Times | None:
    """Read numbers such as 20250304233000, or a spreadsheet's days since 1899; else None."""
    if times := packed_dates(path, numbers, middle):
        return times
    if 0 < step < 5e-4 and SERIAL_DAYS[0] < middle < SERIAL_DAYS[1]:
        zero = EXCEL_DAY_0 + timedelta(days=int(middle))
        return Times(_tidied((numbers - int(middle)) * DAY_S, step * DAY_S), "clock", (zero,))
    if 0 < step < 1e-4 and 0 <= middle < 2:
        seconds = _tidied(numbers * DAY_S, step * DAY_S)
        return _times_of_day(Stamps(np.zeros(0, int), seconds, None, True))
    return None


def _tidied(seconds: Floats, step_s: float) -> Floats:
    """Round away the error of writing a fraction of a day in a few digits."""
    return np.round(seconds, 0 if step_s > 0.9 else 3)


# Rows put in order: duplicates, garbled times, counters that restart, and clocks that change


def in_order(
    path: Path, times: Times, values: Sequence[Floats], notes: Notes
) -> tuple[Floats, Ints | slice]:
    """Return rising times, and the rows that they belong to."""
    seconds = times.seconds
    rows: Ints | slice = slice(None)
    if not (np.isfinite(seconds[0]) and (seconds[1:] > seconds[:-1]).all()) or _lone_end(seconds):
        seconds, rows = _mended(path, times, values, notes)
    if times.kind == "clock" and len(seconds) > 2:
        seconds = _without_spring_hour(path, times, seconds, notes)
    _check_length(path, seconds)
    return _without_bursts(path, seconds), rows


def _lone_end(seconds: Floats) -> bool:
    """Tell whether the first or the last row lies over an hour from its neighbour."""
    return len(seconds) > 10 and max(seconds[1] - seconds[0], seconds[-1] - seconds[-2]) > HOUR_S


def _mended(
    path: Path, times: Times, values: Sequence[Floats], notes: Notes
) -> tuple[Floats, Ints]:
    """Return the times and rows left once they are sorted, continued and kept once each."""
    rows = np.flatnonzero(np.isfinite(times.seconds))
    seconds = times.seconds[rows]
    back, forward = (seconds[1:] < seconds[:-1]).sum(), (seconds[1:] > seconds[:-1]).sum()
    if back > 10 * forward:  # newest first
        rows, seconds, back, forward = rows[::-1], seconds[::-1].copy(), forward, back
    if back <= max(0.1 * forward, 1) and forward:  # more than that, and the rows are shuffled
        step_s = _median_step(seconds)
        intact = ~_garbled(seconds, step_s)
        if not intact.all():
            notes.warnings.append(unreadable_rows(path, int((~intact).sum())))
            rows, seconds = rows[intact], seconds[intact]
        seconds = _continued(path, times, seconds, rows, values, step_s, notes)
    if (seconds[1:] < seconds[:-1]).any():
        order = np.argsort(seconds, kind="stable")
        seconds, rows = seconds[order], rows[order]
    return _without_repeats(path, seconds, rows, values, notes)


def _median_step(seconds: Floats) -> float:
    steps = np.diff(seconds[:200_000])
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0


def _garbled(seconds: Floats, step_s: float) -> Flags:
    """Mark rows far from both neighbours, where those agree, and a far first or last row."""
    steps = np.diff(seconds)
    garbled = np.zeros(len(seconds), bool)
    far = np.flatnonzero(np.abs(steps[:-1]) > 20 * step_s)
    garbled[far + 1] = np.abs(steps[far] + steps[far + 1]) < 10 * step_s
    if len(seconds) > 10:
        for end in 0, -1:
            garbled[end] = not -20 * step_s < steps[end] <= max(HOUR_S, 20 * step_s)
    return garbled


def _differ(values: Sequence[Floats], rows: Ints, others: Ints) -> Flags:
    """Flag the pairs of rows in which any column differs."""
    differ = np.zeros(len(rows), bool)
    for column in values:
        differ |= np.abs(column[rows] - column[others]) > 0
    return differ


def _continued(
    path: Path,
    times: Times,
    seconds: Floats,
    rows: Ints,
    values: Sequence[Floats],
    step_s: float,
    notes: Notes,
) -> Floats:
    """Carry the time on past each place where the clock or the counter began again."""
    edges = [0, *(np.flatnonzero(np.diff(seconds) < -max(5 * step_s, 0.5)) + 1), len(seconds)]
    mended, added_s, restarts = seconds.copy(), 0.0, 0
    for (first, at), (_, stop) in pairwise(pairwise(edges)):
        last_s, next_s = seconds[at - 1], seconds[at]
        later = np.arange(at, min(stop, at + 500))
        later = later[(seconds[later] >= seconds[first]) & (seconds[later] <= last_s)]
        earlier = first + np.searchsorted(seconds[first:at], seconds[later]).clip(0, at - first - 1)
        near = np.abs(seconds[earlier] - seconds[later]) <= step_s
        clash = near.any() and _differ(values, rows[earlier[near]], rows[later[near]]).any()
        if times.kind == "clock":
            added_s += _autumn_hour(path, last_s, next_s, step_s, bool(clash), notes)
        elif wrap_s := next((s for s in COUNTER_RANGES_S if _wraps(last_s, next_s, step_s, s)), 0):
            added_s += wrap_s
        elif _restarts(times, seconds[first], last_s, next_s, bool(clash), bool(near.any())):
            # A counter that began again at 0 shows how long the device took to start.
            added_s += last_s - next_s + (next_s if step_s < next_s < LONGEST_REBOOT_S else step_s)
            restarts += 1
        mended[at:stop] += added_s
    if restarts:
        notes.warnings.append(
            Message(
                "{file}: its timer started again (restarts: {count}). The parts were joined, so "
                "any time that the device was off is missing.",
                file=path.name,
                count=restarts,
            )
        )
    return mended


def _wraps(last_s: float, next_s: float, step_s: float, range_s: float) -> bool:
    return last_s < range_s and 0 < next_s + range_s - last_s < 5 * step_s


def _restarts(
    times: Times, first_s: float, last_s: float, next_s: float, clash: bool, overlap: bool
) -> bool:
    """Tell a counter that began again from rows that were sent twice, or late."""
    if next_s > max(first_s, 0) + LONGEST_REBOOT_S and next_s > last_s / 2:
        return clash and last_s - next_s > CLOCK_CORRECTION_S  # else rows sent twice, or late
    return clash or (times.kind != "night" and not overlap and next_s < first_s)


def _autumn_hour(
    path: Path, last_s: float, next_s: float, step_s: float, clash: bool, notes: Notes
) -> float:
    """Return the seconds to add where a clock goes back. Refuse a step that nothing explains."""
    on_the_hour = next_s % HOUR_S <= max(step_s, 60) and (next_s + HOUR_S) % DAY_S < 5 * HOUR_S
    if 0 <= next_s + HOUR_S - last_s <= (600 if clash else step_s * 2) and (clash or on_the_hour):
        notes.assumptions.append(clocks_changed(path))
        return HOUR_S
    if clash and last_s - next_s > CLOCK_CORRECTION_S:
        cause = Message(
            "has a clock that goes back from {last} to {next}",
            last=_clock(last_s),
            next=_clock(next_s),
        )
        raise ScreeningError(
            path, cause, Message("Split the file there. Give each part's --start.")
        )
    return 0.0


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds) % DAY_S))


def _without_spring_hour(path: Path, times: Times, seconds: Floats, notes: Notes) -> Floats:
    """Close a gap of just the hour that clocks skip in spring."""
    step_s = _median_step(seconds)
    gaps = np.flatnonzero(np.diff(seconds) > HOUR_S)
    for at in gaps[seconds[gaps + 1] - seconds[gaps] <= HOUR_S + 2 * step_s][:10]:
        if abs(seconds[at + 1]) > MAX_S or seconds[at + 1] % HOUR_S > step_s:
            continue
        moments = [zero + timedelta(seconds=seconds[at + 1]) for zero in times.zeros]
        if any(
            may_follow_skipped_hour(moment) and moment.tzinfo is None and moment.year > NO_DATE.year
            for moment in moments
        ):
            notes.assumptions.append(clocks_changed(path))
            return np.concatenate([seconds[: at + 1], seconds[at + 1 :] - HOUR_S])
    return seconds


def may_follow_skipped_hour(moment: datetime) -> bool:
    """Tell whether some zone's clocks may just have gone forward: early on a Sunday in spring."""
    return moment.weekday() == 6 and moment.month in (3, 4, 9, 10) and 1 <= moment.hour <= 4


def _without_repeats(
    path: Path, seconds: Floats, rows: Ints, values: Sequence[Floats], notes: Notes
) -> tuple[Floats, Ints]:
    """Keep the first row of each time, or spread the rows if the clock is merely coarse."""
    repeats = np.flatnonzero(seconds[1:] == seconds[:-1]) + 1
    if len(repeats) == 0:
        return seconds, rows
    clashes = int(_differ(values, rows[repeats], rows[repeats - 1]).sum())
    if len(repeats) > 0.4 * len(seconds) and (clashes or len(repeats) > 0.8 * len(seconds)):
        return _spread(path, seconds), rows
    if clashes:
        notes.warnings.append(
            Message(
                "{file}: some rows repeat a time with other values ({count}). The first was kept.",
                file=path.name,
                count=clashes,
            )
        )
    return np.delete(seconds, repeats), np.delete(rows, repeats)


def _check_length(path: Path, seconds: Floats) -> None:
    hours = (seconds[-1] - seconds[0]) / HOUR_S
    if hours > MAX_GAP_HOURS and (gap_hours := np.diff(seconds).max() / HOUR_S) > MAX_GAP_HOURS:
        cause = Message(
            "has times that jump by {gap_hours:.4g} hours (the limit is {limit})",
            gap_hours=gap_hours,
            limit=MAX_GAP_HOURS,
        )
        remedy = Message("Split it into one file a night, or check --date-order and --time-unit.")
        raise ScreeningError(path, cause, remedy)
    if hours > MAX_HOURS:
        cause = Message(
            "lasts {hours:.4g} hours, past the limit of {limit}", hours=hours, limit=MAX_HOURS
        )
        raise ScreeningError(
            path, cause, Message("Split it by night, or check --rate and --time-unit.")
        )


def unreadable_rows(path: Path, count: int) -> Message:
    """Return the warning for rows that were left out."""
    return Message(
        "{file}: rows that could not be read were left out ({count}).", file=path.name, count=count
    )


def clocks_changed(path: Path) -> Message:
    """Return the note for a change to or from daylight saving time."""
    return Message(
        "{file}: the clocks changed by an hour in the night. Times are as before the change.",
        file=path.name,
    )


# Times that are coarser than the samples: a clock without seconds, or rows sent in bursts


def _spread(path: Path, seconds: Floats) -> Floats:
    """Space the rows evenly within each tick of a clock that is coarser than they are.

    A spreadsheet that saves a CSV again drops the seconds, and leaves such a clock.
    """
    firsts = np.flatnonzero(np.diff(seconds, prepend=-np.inf))
    if len(firsts) < 3:
        remedy = Message("Export it with seconds, or remove the time column and give --rate.")
        raise ScreeningError(path, Message("has times that hardly change from row to row"), remedy)
    counts = np.diff(firsts, append=len(seconds))
    ticks_s = np.diff(seconds[firsts])
    tick_s, usual = float(np.median(ticks_s)), int(np.median(counts[1:-1]))
    # A tick before a gap, or at either end, may hold only some of its rows.
    partial = np.append(ticks_s > 1.5 * tick_s, True)
    partial[0] = True
    slots = np.where(partial, np.maximum(counts, usual), counts)
    steps_s = np.where(
        partial, np.minimum(np.append(ticks_s, tick_s), tick_s), np.append(ticks_s, 0)
    )
    place = np.arange(len(seconds)) - np.repeat(firsts, counts)
    place[: counts[0]] += slots[0] - counts[0]
    return seconds + place * np.repeat(steps_s / slots, counts)


def _without_bursts(path: Path, seconds: Floats) -> Floats:
    """Spread out samples that a radio link delivered at once and stamped on arrival."""
    steps = np.diff(seconds[:20_000])
    steps = steps[steps < LONGEST_RADIO_DELAY_S]
    if len(steps) < 200 or np.median(steps) > 0.2 * steps.mean():
        return seconds
    begins = np.diff(seconds, prepend=-np.inf) > steps.mean()
    return _spread(path, np.maximum.accumulate(np.where(begins, seconds, -np.inf)))
