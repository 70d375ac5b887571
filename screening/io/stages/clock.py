"""The columns of a stage list that hold times, and what they read."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pandas as pd

from screening.io.options import TIME_UNITS_S
from screening.io.stages.listing import Listing
from screening.io.stages.units import unit_of
from screening.io.tables.clock import HALF_DAY
from screening.io.tables.columns import meaning_of
from screening.io.tables.events import SERIAL_DAYS
from screening.io.tables.numbers import number_in, to_numbers
from screening.io.timing.stamps import EXCEL_DAY_0, Stamps, parse_stamps, stamp_parts
from screening.io.timing.times import DAY_S, EPOCH_RANGE_S, Times, clock_times
from screening.values import Floats

# What a column's heading makes of it. The first that matches counts.
PARTS = {
    "none": r"\b(creat|updat|modif|export)|sample|\b(id|zone|tz)\b|\b(time|utc) offset",
    "length": r"\b(duration|dur|length|dauer|duree|duracion|durata|duracao|duur)\b|持続|継続|長さ"
    r"|^(seconds|secs|minutes|mins|hours)$",
    "end": r"\b(end|ends|endtime|stop|finish|until|ende|endzeit|bis|fin|fine|fim)\b|^to$|終了",
    "start": r"\b(start|onset|begin|debut|inici|inizio|anfang|von\b|from\b)|開始",
    "epoch": r"^(epoch|epoche|epoque|page)( (number|no|nr|num|index|idx))?$|エポック",
}
UTC_OFFSET = re.compile(r"(?:utc|gmt)?([+-])(\d\d):?(\d\d)", re.IGNORECASE)
LONGEST_SERIAL_STEP_DAYS = 0.2


@dataclass(frozen=True)
class TimeColumn:
    at: int
    part: str  # a key of `PARTS`, "time", or empty under a heading that is not known
    kind: str  # "stamp" with a time of day, "date" without one, or "number"


def part_of(words: str) -> str:
    """Return what a heading makes of a column: a key of `PARTS`, "time", or else nothing."""
    named = (name for name, said in PARTS.items() if re.search(said, words))
    return next(named, "time" if meaning_of(words) == "time" else "")


def time_columns(listing: Listing, taken: Collection[int]) -> list[TimeColumn]:
    """Return the columns, besides those `taken`, whose cells could be times or lengths."""
    columns = []
    for at, words in enumerate(listing.words):
        part, cells = part_of(words), listing.sample(at)
        if at in taken or part == "none" or not cells or UTC_OFFSET.fullmatch(cells[0]):
            continue
        dated, timed = np.mean([stamp_parts(cell) for cell in cells], axis=0) > 0.5
        if timed or dated:
            columns.append(TimeColumn(at, part, "stamp" if timed else "date"))
        elif part == "length" or 2 * sum(bool(number_in(cell)) for cell in cells) > len(cells):
            columns.append(TimeColumn(at, part, "number"))
    return columns


def stamps_of(listing: Listing, column: TimeColumn, columns: list[TimeColumn]) -> Stamps:
    """Parse a column of stamps, with the date and the AM or PM that stand in other columns."""
    cells, after = listing.cells[column.at], column.at + 1
    if after < len(listing.headings) and all(map(HALF_DAY.fullmatch, listing.sample(after) or "-")):
        cells = cells + " " + listing.cells[after]
    stamps = parse_stamps(cells)
    if stamps.dates.any():  # some writers leave out a time of 00:00:00
        return replace(stamps, seconds=np.where(_is_bare_date(cells, stamps), 0, stamps.seconds))
    dates = [other for other in columns if other.kind == "date" and other.part != "end"]
    return (
        replace(stamps, dates=parse_stamps(listing.cells[dates[0].at]).dates) if dates else stamps
    )


def _is_bare_date(cells: pd.Series, stamps: Stamps) -> np.ndarray:
    return np.isnan(stamps.seconds) & (stamps.dates != 0) & ~cells.str.contains(":").to_numpy(bool)


def clock_of(listing: Listing, stamps: Stamps, date_order: str | None) -> Times:
    """Return the stamps as seconds, in whatever order the rows stand."""
    if not stamps.has_seconds:
        stamps = replace(stamps, seconds=_with_seconds(stamps), has_seconds=True)
    if len(np.unique(stamps.dates[stamps.dates != 0])) > 1:
        return clock_times(listing.path, stamps, date_order)
    # Without dates that change, the night begins after the longest stretch of a day without rows.
    known = np.unique(stamps.seconds[np.isfinite(stamps.seconds)])
    if len(known) == 0:
        return Times(stamps.seconds, "clock")
    period_s = DAY_S / 2 if known[0] >= 3600 and 12 * 3600 <= known[-1] < 13 * 3600 else DAY_S
    first_s = known[np.argmax(np.diff(known, prepend=known[-1] - period_s))]
    seconds = first_s + (stamps.seconds - first_s) % period_s
    order = np.argsort(seconds, kind="stable")
    ordered = replace(stamps, dates=stamps.dates[order], seconds=seconds[order])
    times = clock_times(listing.path, ordered, date_order)
    times = replace(times, seconds=times.seconds[np.argsort(order)])
    # On a 12-hour clock without AM or PM, only the steps are known.
    return times if period_s == DAY_S or first_s < 7 * 3600 else Times(seconds - first_s, "elapsed")


def _with_seconds(stamps: Stamps) -> Floats:
    """Read stamps of two parts as minutes and seconds if epochs show it, or else as a clock."""
    seconds = pd.Series(stamps.seconds)
    if not stamps.dates.any() and seconds.min() == 0 and seconds.diff().median() in (1200, 1800):
        return stamps.seconds / 60
    # A spreadsheet that hides the seconds leaves each minute's epochs with one stamp.
    minutes = seconds.groupby((seconds != seconds.shift()).cumsum())
    sizes = minutes.transform("size")
    if (each := sizes.median()) not in (2, 3) or sizes.max() > each:
        return stamps.seconds
    late = (each - sizes) * (seconds == seconds[0])
    return (seconds + (minutes.cumcount() + late) * 60 / each).to_numpy(float)


def calendar_times(listing: Listing, column: int) -> Times | None:
    """Read numbers that are a clock: Unix time, a spreadsheet's days, 20250304233000. Else None."""
    numbers = to_numbers(listing.cells[column])
    if len(known := np.unique(numbers[np.isfinite(numbers)])) == 0:
        return None
    middle, step = (
        float(np.median(known)),
        float(np.median(np.diff(known))) if known[1:].size else 1,
    )
    if 1.99e13 < middle < 2.1e13:
        cells = pd.Series([f"{number // 1e6:.0f}T{number % 1e6:06.0f}" for number in numbers])
        return clock_times(listing.path, parse_stamps(cells), None)
    for scale in (TIME_UNITS_S[unit] for unit in ("s", "ms", "us", "ns")):
        if EPOCH_RANGE_S[0] < middle * scale < EPOCH_RANGE_S[1]:
            return Times(numbers * scale, "clock", (datetime.fromtimestamp(0, UTC),))
    if unit_of(listing.words[column]) or step > LONGEST_SERIAL_STEP_DAYS:
        return None
    seconds = np.round(numbers * DAY_S)
    if SERIAL_DAYS[0] < middle < SERIAL_DAYS[1]:
        return Times(seconds, "clock", (EXCEL_DAY_0,))
    if known[0] > 0 and known[-1] < 2 and step * DAY_S >= 1:  # a time of day
        return clock_of(
            listing, Stamps(np.zeros(len(seconds), int), seconds % DAY_S, None, True), None
        )
    return None


def zone_of(listing: Listing, row: int) -> tuple[timezone, str] | None:
    """Return the offset from UTC that a row gives, and the heading above it."""
    for at, words in enumerate(listing.words):
        found = UTC_OFFSET.fullmatch(listing.cells[at].iloc[row])
        if found and int(found[2]) <= 14 and re.search("offset|zone|tz", words):
            ahead = timedelta(hours=int(found[2]), minutes=int(found[3]))
            return timezone(-ahead if found[1] == "-" else ahead), words
    zone_s = parse_stamps(listing.cells.iloc[row]).zone_s
    return (timezone(timedelta(seconds=zone_s)), "") if zone_s else None
