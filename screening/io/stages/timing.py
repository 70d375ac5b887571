"""When each row of a stage list starts and ends."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pandas as pd

from screening.errors import Choice, Question, ScreeningError
from screening.io.options import TIME_UNITS_S, ReadOptions
from screening.io.recording import Notes
from screening.io.stages.listing import Listing
from screening.io.stages.spans import AASM_EPOCH_S, JOINT_S, heading_words
from screening.io.tables.columns import meaning_of, number_in, to_numbers
from screening.io.tables.rows import HALF_DAY
from screening.io.timing.stamps import EXCEL_DAY_0, Stamps, parse_stamps, stamp_parts
from screening.io.timing.times import (
    DAY_S,
    EPOCH_RANGE_S,
    HOUR_S,
    SERIAL_DAYS,
    Times,
    clock_times,
    packed_dates,
)
from screening.messages import Message
from screening.values import Flags, Floats

EPOCHS_S = (AASM_EPOCH_S, 20.0)  # the second is the older one that some laboratories used
DURATION_TITLE = "(total |recording )?duration|(total )?recording (time|length)"
EPOCH_TITLE = "epoch( (length|duration|size))?|rate"
PLAUSIBLE_SHARES = (1 / 20, 20)  # of the night's length; minutes read as seconds give 1/60
HOW_TO_WRITE_TIMES = Message("Write them as in 2025-03-04 23:30:00.")
ADD_TIMES = Message("Give each stage a start, and an end or a length: start,end,stage.")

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

COARSEST_ROUNDING_S = 180  # of hours with one decimal

EPOCHS = "epochs"
UNIT_WORDS = {
    "ms": r"ms|msecs?|millis|milli ?seconds?|ミリ秒",
    "us": r"us|μs|micro ?seconds?",
    "s": r"s|secs?|seconds?|sek|sekunden|secondes|segundos|秒",
    "min": r"m|mins?|minutes?|minuten|minutos|分",
    "h": r"h|hrs?|hours?|std|stunden|heures|horas",
    EPOCHS: r"epochs?",
}
TITLE = re.compile(r"\W*(?P<name>\D+?)[\s:=,;]*(?P<value>\d[\d:.,]*)\s*(?P<unit>\D*)")


@dataclass(frozen=True)
class TimeColumn:
    """A column whose cells could be times or lengths."""

    at: int
    part: str  # a key of `PARTS`, "time", or empty under a heading that is not known
    kind: str  # "stamp" with a time of day, "date" without one, or "number"


@dataclass(frozen=True, eq=False)
class Timing:
    """Each row's start, and its length where the list gives one; else NaN."""

    starts: Times
    lengths_s: Floats
    counted: bool = False  # the rows have no times of their own, and were laid end to end


@dataclass(frozen=True, eq=False)
class Lengths:
    """One way to take a column as the rows' lengths."""

    column: TimeColumn
    lengths_s: Floats
    rounding_s: float = JOINT_S


@dataclass(frozen=True, eq=False)
class Timer:
    """Finds the times of a list's rows."""

    listing: Listing
    staged: Flags  # the rows that seem to be stages, whose times must fit together
    options: ReadOptions
    night_s: float  # the signals' length, which tells an epoch or a unit that is not stated
    notes: Notes

    def timing(self, taken: Collection[int]) -> Timing:
        """Read the columns besides those `taken`: a start first, else an end, a length or none."""
        columns = time_columns(self.listing, taken)
        if start := self._start_column(columns):
            starts = self._times(start, columns)
            lengths_s = self._lengths_s(start, starts, columns)
            is_bare = not start.part and start.kind == "number" and np.isnan(lengths_s).all()
            if is_bare and self._are_ends(starts):
                return _from_ends(starts, lengths_s)
            return Timing(starts, lengths_s)
        length = next((column for column in columns if column.part == "length"), None)
        lengths_s = self._lone_lengths_s(length) if length else np.full(len(self.staged), np.nan)
        if end := next((c for c in columns if c.part == "end" and c.kind != "date"), None):
            return _from_ends(self._times(end, columns), lengths_s)
        self._check_no_times(taken, columns)
        if not length:
            lengths_s = np.full(len(self.staged), self._epoch_s(len(self.staged)))
        starts_s = np.nancumsum(lengths_s) - lengths_s
        return Timing(Times(starts_s, "elapsed"), lengths_s, counted=True)

    def _check_no_times(self, taken: Collection[int], columns: list[TimeColumn]) -> None:
        """Refuse to count the rows of a list that has times, which were not understood."""
        understood = {*taken, *(column.at for column in columns)}
        for at, words in enumerate(self.listing.words):
            cells = self.listing.sample(at)
            if (
                at not in understood
                and _part_of(words) in ("start", "time")
                and len(set(cells)) > 1
            ):
                cause = Message(
                    "has times that cannot be read, such as {cell!r}", cell=cells[0][:40]
                )
                raise ScreeningError(self.listing.path, cause, HOW_TO_WRITE_TIMES)

    def _numbers(self, column: TimeColumn) -> Floats:
        return to_numbers(self.listing.cells[column.at])

    def _start_column(self, columns: list[TimeColumn]) -> TimeColumn | None:
        """Choose the column that moves most, then a clock, and then by the heading."""

        def rank(column: TimeColumn) -> tuple[bool, bool, bool, bool, bool]:
            cells = self.listing.cells[column.at][self.staged]
            stamps = _stamps_of(self.listing, column, columns) if column.kind == "stamp" else None
            is_clock = stamps is not None and bool(stamps.dates.any() or stamps.seconds[0] > 0)
            return (
                cells.nunique() < len(cells) / 4,
                not (is_clock or (not stamps and _calendar_times(self.listing, column.at))),
                column.part not in ("start", "time"),
                column.part != "start",
                any(self._follows(column, other, columns) for other in fitting),
            )

        fitting = [
            column
            for column in columns
            if column.kind != "date"
            and column.part not in ("end", "length")
            and (column.part or column.kind == "stamp" or self._rises(column))
        ]
        best = min(fitting, key=rank, default=None)
        # A count of the rows says less than an end or a length does.
        told = any(column.part in ("end", "length") for column in columns)
        return None if best and told and self._counts_rows(best) else best

    def _follows(self, column: TimeColumn, other: TimeColumn, columns: list[TimeColumn]) -> bool:
        """Tell whether a column's stamps come soon after another's, as ends do after starts."""
        if column.kind != "stamp" or other.kind != "stamp":
            return False
        ours, theirs = (_stamps_of(self.listing, c, columns).seconds for c in (column, other))
        after_s = (ours - theirs) % DAY_S
        return bool(np.mean((after_s > 0) & (after_s < DAY_S / 2)) > 0.5)

    def _rises(self, column: TimeColumn) -> bool:
        steps = np.diff(self._numbers(column)[self.staged])
        return len(steps) > 0 and bool(np.mean(steps > 0) > 0.95)

    def _counts_rows(self, column: TimeColumn) -> bool:
        if column.kind != "number" or column.part not in ("", "epoch"):
            return False
        return bool((np.diff(self._numbers(column)) == 1).all())

    def _times(self, column: TimeColumn, columns: list[TimeColumn]) -> Times:
        """Read a column as times: a clock, a count of epochs, or numbers in some unit."""
        if column.kind == "stamp":
            stamps = _stamps_of(self.listing, column, columns)
            if stamps.zone_s is None and re.search(r"\b(utc|gmt)\b", self.listing.words[column.at]):
                stamps = replace(stamps, zone_s=0.0)
            return _stage_clock(self.listing, stamps, self.options.date_order)
        if times := _calendar_times(self.listing, column.at):
            return times
        numbers, unit = self._numbers(column), _unit_of(self.listing.words[column.at])
        known = np.unique(numbers[np.isfinite(numbers)])
        by_one = not column.part and len(known) > 1 and np.median(np.diff(known)) == 1
        if unit == EPOCHS or column.part == "epoch" or (by_one and not unit):
            epochs = numbers - float(known.min(initial=1) > 0)  # counted from 0, or from 1
            return Times(epochs * self._epoch_s(np.nanmax(epochs, initial=0) + 1), "elapsed")
        unit = unit or self.options.time_unit or self._seconds_or_ask(column, np.ptp([0, *known]))
        return Times(numbers * TIME_UNITS_S[unit], "elapsed")

    def _seconds_or_ask(self, column: TimeColumn, extent: float) -> str:
        """Take numbers without a unit as seconds, unless only another unit fits the night."""
        least_s, most_s = (share * self.night_s for share in PLAUSIBLE_SHARES)
        fitting = [u for u in ("ms", "min", "h") if least_s < extent * TIME_UNITS_S[u] < most_s]
        if not fitting or least_s <= extent <= max(most_s, DAY_S):
            return "s"
        cause = Message(
            "has times without a unit under {column!r}", column=self.listing.title(column.at)[:40]
        )
        choices = tuple(Choice(unit, unit) for unit in (*fitting, "s"))
        remedy = Message(
            "Name the unit in the heading. Or give --time-unit {unit}.", unit=fitting[0]
        )
        raise ScreeningError(self.listing.path, cause, remedy, Question("time_unit", choices))

    def _are_ends(self, times: Times) -> bool:
        """Tell whether rising numbers under no known heading are ends. Refuse if nothing shows."""
        seconds = times.seconds[np.isfinite(times.seconds)]
        if times.zeros or len(seconds) < 2 or seconds[0] == 0:
            return False
        if seconds[-1] + JOINT_S >= (stated_s(self.listing, DURATION_TITLE) or np.inf):
            return True
        if np.median(np.diff(seconds)) <= AASM_EPOCH_S:  # it matters by one epoch at most
            return False
        cause = Message("does not say whether its times are the stages' starts or their ends")
        raise ScreeningError(
            self.listing.path, cause, Message("Head that column start_s or end_s.")
        )

    def _epoch_s(self, epochs: float) -> float:
        """Return an epoch's length: as told or stated, or else the one that fits the night."""
        if told_s := self.options.epoch_s or stated_s(self.listing, EPOCH_TITLE, "s"):
            return told_s
        # Stages often end before the recording, so only a close fit speaks for the rarer length.
        fitting = (s for s in EPOCHS_S if 0.85 * self.night_s <= epochs * s <= 1.1 * self.night_s)
        epoch_s = next(fitting, AASM_EPOCH_S)
        if epochs * epoch_s > max(DAY_S, 2 * self.night_s):
            cause = Message(
                "has {epochs:.0f} rows without times, too many for epochs of 30 seconds",
                epochs=epochs,
            )
            remedy = Message("Give the seconds that a row stands for with --epoch.")
            raise ScreeningError(self.listing.path, cause, remedy, Question("epoch_s"))
        note = Message(
            "{file}: each row was taken as {seconds} seconds. If it is not, give --epoch.",
            file=self.listing.path.name,
            seconds=round(epoch_s),
        )
        self.notes.assumptions.append(note)
        return epoch_s

    def _lone_lengths_s(self, column: TimeColumn) -> Floats:
        """Read lengths that no starts can bear out."""
        readings = _as_lengths(self.listing, column, self.options.epoch_s)
        lengths_s = readings[0].lengths_s
        if len(readings) <= 2:  # the heading or the cells give the unit
            return lengths_s
        unit = self.options.time_unit or self._seconds_or_ask(column, float(np.nansum(lengths_s)))
        return lengths_s * TIME_UNITS_S[unit]

    def _lengths_s(self, start: TimeColumn, starts: Times, columns: list[TimeColumn]) -> Floats:
        readings = []
        for column in (c for c in columns if c != start and c.kind != "date"):
            if column.part in ("end", "time", ""):
                readings += _as_ends(self.listing, start, starts, column, columns)
            if column.part in ("length", ""):
                readings += _as_lengths(self.listing, column, self.options.epoch_s)
        return _best_lengths_s(readings, starts.seconds, self.staged)


def _from_ends(ends: Times, lengths_s: Floats) -> Timing:
    """Start each stage its length before its end, or else where the one before it ends."""
    edges_s = np.unique(ends.seconds[np.isfinite(ends.seconds)])
    first_s = edges_s[:1] - AASM_EPOCH_S if ends.zeros else [0.0]
    before_s = np.r_[first_s, edges_s, np.nan][np.searchsorted(edges_s, ends.seconds)]
    lengths_s = np.where(np.isnan(lengths_s), ends.seconds - before_s, lengths_s)
    return Timing(replace(ends, seconds=ends.seconds - lengths_s), lengths_s)


# Starts: the columns that hold times, and what they read


def _part_of(words: str) -> str:
    """Return what a heading makes of a column: a key of `PARTS`, "time", or else nothing."""
    named = (name for name, said in PARTS.items() if re.search(said, words))
    return next(named, "time" if meaning_of(words) == "time" else "")


def time_columns(listing: Listing, taken: Collection[int]) -> list[TimeColumn]:
    """Return the columns, besides those `taken`, whose cells could be times or lengths."""
    columns = []
    for at, words in enumerate(listing.words):
        part, cells = _part_of(words), listing.sample(at)
        if at in taken or part == "none" or not cells or UTC_OFFSET.fullmatch(cells[0]):
            continue
        dated, timed = np.mean([stamp_parts(cell) for cell in cells], axis=0) > 0.5
        if timed or dated:
            columns.append(TimeColumn(at, part, "stamp" if timed else "date"))
        elif part == "length" or 2 * sum(bool(number_in(cell)) for cell in cells) > len(cells):
            columns.append(TimeColumn(at, part, "number"))
    return columns


def _stamps_of(listing: Listing, column: TimeColumn, columns: list[TimeColumn]) -> Stamps:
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


def _stage_clock(listing: Listing, stamps: Stamps, date_order: str | None) -> Times:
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


def _calendar_times(listing: Listing, column: int) -> Times | None:
    """Read numbers that are a clock: Unix time, a spreadsheet's days, 20250304233000. Else None."""
    numbers = to_numbers(listing.cells[column])
    if len(known := np.unique(numbers[np.isfinite(numbers)])) == 0:
        return None
    middle = float(np.median(known))
    step = float(np.median(np.diff(known))) if known[1:].size else 1
    if times := packed_dates(listing.path, numbers, middle):
        return times
    for scale in (TIME_UNITS_S[unit] for unit in ("s", "ms", "us", "ns")):
        if EPOCH_RANGE_S[0] < middle * scale < EPOCH_RANGE_S[1]:
            return Times(numbers * scale, "clock", (datetime.fromtimestamp(0, UTC),))
    if _unit_of(listing.words[column]) or step > LONGEST_SERIAL_STEP_DAYS:
        return None
    seconds = np.round(numbers * DAY_S)
    if SERIAL_DAYS[0] < middle < SERIAL_DAYS[1]:
        return Times(seconds, "clock", (EXCEL_DAY_0,))
    if known[0] > 0 and known[-1] < 2 and step * DAY_S >= 1:  # a time of day
        return _stage_clock(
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


# Lengths: how long each row lasts, from its end or its length


def _best_lengths_s(readings: list[Lengths], starts_s: Floats, staged: Flags) -> Floats:
    """Return the lengths by which most stages end where the next begins, or NaN.

    A column that is headed as an end or a length counts even if few do.
    """
    edges_s = np.unique([*starts_s[staged & np.isfinite(starts_s)], np.inf])
    steps_s = edges_s[np.searchsorted(edges_s, np.nan_to_num(starts_s), "right")] - starts_s
    inner = staged & np.isfinite(steps_s)

    def meets(reading: Lengths) -> Flags:
        # Without a heading, only an exact fit shows that a column holds lengths.
        within_s = reading.rounding_s if reading.column.part else JOINT_S
        return np.abs(reading.lengths_s - steps_s) <= within_s

    def rank(reading: Lengths) -> tuple[bool, bool, float]:
        part, real = reading.column.part, reading.lengths_s > 0
        headed = part in ("end", "length") and bool(real[staged].any())
        share = (meets(reading) & real)[inner].sum() / max(1 if headed else 3, inner.sum())
        return headed, headed and part == "end", share if share > 0.5 else 0

    best = max(readings, key=rank, default=None)
    if best is None or not any(rank(best)):
        return np.full(len(starts_s), np.nan)
    return np.where(meets(best), steps_s, best.lengths_s)


def _as_lengths(listing: Listing, column: TimeColumn, epoch_s: float | None) -> list[Lengths]:
    """Read a column as lengths in each unit that it may have, the likeliest first."""
    cells, words = listing.cells[column.at], listing.words[column.at]
    numbers = to_numbers(cells)
    if cells.str.contains(r":|\d ?(?:h|min|m\b)").any():
        readings = [Lengths(column, _stopwatch_s(cells))]
        if cells.str.count(":").max() == 1:  # 1:20 may be hours and minutes
            readings.append(Lengths(column, readings[0].lengths_s * 60, 60))
        return readings[::-1] if "hh" in words else readings
    scales = TIME_UNITS_S | {EPOCHS: epoch_s or AASM_EPOCH_S, "days": DAY_S}
    units = [unit] if (unit := _unit_of(words)) else ["s", "ms", "min", "h", EPOCHS, "days"]
    digit = next((10.0**-n for n in range(6) if _are_whole(numbers * 10**n)), 0.0)
    return [
        Lengths(column, numbers * scale, max(JOINT_S, min(digit * scale, COARSEST_ROUNDING_S)))
        for scale in map(scales.__getitem__, units)
    ]


def _as_ends(
    listing: Listing, start: TimeColumn, starts: Times, end: TimeColumn, columns: list[TimeColumn]
) -> list[Lengths]:
    """Read a column as ends, which are written as the starts are."""
    if start.kind != end.kind:
        return []
    if start.kind == "stamp":
        first, last = (_stamps_of(listing, column, columns) for column in (start, end))
        period_s = DAY_S if starts.zeros else DAY_S / 2  # without AM and PM it is no clock
        return [Lengths(end, _within(last.seconds - first.seconds, period_s))]
    if starts.zeros:
        ends = _calendar_times(listing, end.at)
        return [Lengths(end, _within(ends.seconds - starts.seconds, DAY_S))] if ends else []
    firsts, lasts = (to_numbers(listing.cells[column.at]) for column in (start, end))
    unit, known = _unit_of(listing.words[end.at]), np.isfinite(firsts)
    scale = TIME_UNITS_S.get(unit or "s", AASM_EPOCH_S)
    if len(set(firsts[known])) > 1:
        scale = float(np.ptp(starts.seconds[known]) / np.ptp(firsts[known]))
    # A stage from epoch 1 to epoch 20 may include both.
    return [Lengths(end, (lasts - firsts + n) * scale) for n in range(1 + (unit == EPOCHS))]


def _within(apart_s: Floats, period_s: float) -> Floats:
    """Wrap a difference of two times of day. An end just before its start stays negative."""
    return (apart_s + HOUR_S) % period_s - HOUR_S


def _are_whole(numbers: Floats) -> bool:
    """Tell whether nearly all are whole numbers."""
    return bool((np.abs(numbers - np.round(numbers)) > 1e-6).mean() <= 0.2)


# Units, and the lengths that titles state


def _unit_of(words: str) -> str | None:
    """Return the unit that a heading's words name: a key of `TIME_UNITS_S`, or `EPOCHS`."""
    found = (unit for unit, said in UNIT_WORDS.items() if re.search(rf"\b({said})\b", words))
    return None if re.search(r"\b(h|hh|mm) (m|mm|ss)\b", words) else next(found, None)


def _stopwatch_s(cells: pd.Series) -> Floats:
    """Read lengths such as `1:20:00` and `1h 20m`. `1:20` is minutes and seconds."""

    def seconds(cell: str) -> float:
        if re.fullmatch(r"\d{1,6}(:\d\d){1,2}([.,]\d+)?", cell):
            parts = cell.replace(",", ".").split(":")[::-1]
            return sum(float(part) * 60**power for power, part in enumerate(parts))
        pairs = re.findall(r"(\d{1,9}(?:\.\d+)?) ?([^\W\d]+)", cell.lower())
        units = [TIME_UNITS_S.get(_unit_of(unit) or "", np.nan) for _, unit in pairs]
        return float(np.dot([float(n) for n, _ in pairs], units)) if pairs else np.nan

    return cells.map({cell: seconds(cell) for cell in cells.unique()}).to_numpy(float)


def stated_s(listing: Listing, name: str, unit: str | None = None) -> float | None:
    """Return the length that a title gives under this name, such as `Duration_sec 4800`."""
    for found in filter(None, (TITLE.fullmatch(title[:100]) for title in listing.titles)):
        words = heading_words(f"{found['name']} {found['unit']}")
        if not re.fullmatch(rf"({name})( in)?( ({'|'.join(UNIT_WORDS.values())}))?", words):
            continue
        value = pd.Series([found["value"]])
        scale = TIME_UNITS_S.get(_unit_of(words.replace("epoch", "")) or unit or "", np.nan)
        seconds = (
            _stopwatch_s(value) if found["value"].count(":") == 2 else to_numbers(value) * scale
        )
        if 0 < seconds[0] < np.inf:
            return float(seconds[0])
    return None
