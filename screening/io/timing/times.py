"""A table's clock or counter as seconds, one a row."""

from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, timezone
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from screening.errors import Choice, Question, ScreeningError
from screening.io.options import DATE_ORDERS, NO_DATE, TIME_UNITS_S
from screening.io.recording import Notes
from screening.io.tables.columns import plain, time_unit_of
from screening.io.timing.stamps import EXCEL_DAY_0, Stamps, full_year, parse_stamps
from screening.messages import Message
from screening.values import Floats, Ints

DAY_S = 86400
EPOCH_RANGE_S = (9e8, 4e9)  # 1998 to 2096


@dataclass(frozen=True, eq=False)
class Times:
    """The time of each row, with NaN where it has none."""

    seconds: Floats
    # A wall clock; seconds from the night's start; other seconds; or a device's counter.
    kind: Literal["clock", "night", "elapsed", "counter"]
    zeros: tuple[datetime, ...] = ()  # the clock at second 0, for each reading of the dates
    orders: tuple[str, ...] = ()  # the order of day, month and year behind each of `zeros`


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
    by_order = _readings(path, [int(code) for code in dates], np.bincount(codes), date_order)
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
    known = np.isfinite(seconds)
    steps = np.diff(seconds[known], prepend=seconds[known][:1])
    turns = (steps < -period_s / 2).astype(np.int32) - (steps > period_s * 0.9)
    seconds = seconds.copy()
    seconds[known] += np.cumsum(turns) * period_s
    return seconds


def _readings(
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


def _calendar_numbers(path: Path, numbers: Floats, middle: float, step: float) -> Times | None:
    """Read numbers such as 20250304233000, or a spreadsheet's days since 1899; else None."""
    if 1.99e13 < middle < 2.1e13:
        cells = pd.Series([f"{number // 1e6:.0f}T{number % 1e6:06.0f}" for number in numbers])
        return clock_times(path, parse_stamps(cells), None)
    if 0 < step < 5e-4 and 30000 < middle < 80000:
        zero = EXCEL_DAY_0 + timedelta(days=int(middle))
        return Times(_tidied((numbers - int(middle)) * DAY_S, step * DAY_S), "clock", (zero,))
    if 0 < step < 1e-4 and 0 <= middle < 2:
        seconds = _tidied(numbers * DAY_S, step * DAY_S)
        return _times_of_day(Stamps(np.zeros(0, int), seconds, None, True))
    return None


def _tidied(seconds: Floats, step_s: float) -> Floats:
    """Round away the error of writing a fraction of a day in a few digits."""
    return np.round(seconds, 0 if step_s > 0.9 else 3)
