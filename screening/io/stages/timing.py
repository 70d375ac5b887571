"""When each row of a stage list starts and ends."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from screening.errors import Choice, Question, ScreeningError
from screening.io.options import TIME_UNITS_S, ReadOptions
from screening.io.recording import Notes
from screening.io.stages.clock import (
    TimeColumn,
    calendar_times,
    clock_of,
    part_of,
    stamps_of,
    time_columns,
)
from screening.io.stages.lengths import as_ends, as_lengths, best_lengths_s
from screening.io.stages.listing import Listing
from screening.io.stages.spans import AASM_EPOCH_S, JOINT_S
from screening.io.stages.units import EPOCHS, stated_s, unit_of
from screening.io.tables.numbers import to_numbers
from screening.io.timing.times import DAY_S, Times
from screening.messages import Message
from screening.values import Flags, Floats

EPOCHS_S = (AASM_EPOCH_S, 20.0)  # the second is the older one that some laboratories used
DURATION_TITLE = "(total |recording )?duration|(total )?recording (time|length)"
EPOCH_TITLE = "epoch( (length|duration|size))?|rate"
PLAUSIBLE_SHARES = (1 / 20, 20)  # of the night's length; minutes read as seconds give 1/60
HOW_TO_WRITE_TIMES = Message("Write them as in 2025-03-04 23:30:00.")
ADD_TIMES = Message("Give each stage a start, and an end or a length: start,end,stage.")


@dataclass(frozen=True, eq=False)
class Timing:
    """Each row's start, and its length where the list gives one; else NaN."""

    starts: Times
    lengths_s: Floats
    counted: bool = False  # the rows have no times of their own, and were laid end to end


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
            if at not in understood and part_of(words) in ("start", "time") and len(set(cells)) > 1:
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
            stamps = stamps_of(self.listing, column, columns) if column.kind == "stamp" else None
            is_clock = stamps is not None and bool(stamps.dates.any() or stamps.seconds[0] > 0)
            return (
                cells.nunique() < len(cells) / 4,
                not (is_clock or (not stamps and calendar_times(self.listing, column.at))),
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
        ours, theirs = (stamps_of(self.listing, c, columns).seconds for c in (column, other))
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
        if column.kind == "stamp":
            stamps = stamps_of(self.listing, column, columns)
            if stamps.zone_s is None and re.search(r"\b(utc|gmt)\b", self.listing.words[column.at]):
                stamps = replace(stamps, zone_s=0.0)
            return clock_of(self.listing, stamps, self.options.date_order)
        if times := calendar_times(self.listing, column.at):
            return times
        numbers, unit = self._numbers(column), unit_of(self.listing.words[column.at])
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
        readings = as_lengths(self.listing, column, self.options.epoch_s)
        lengths_s = readings[0].lengths_s
        if len(readings) <= 2:  # the heading or the cells give the unit
            return lengths_s
        unit = self.options.time_unit or self._seconds_or_ask(column, float(np.nansum(lengths_s)))
        return lengths_s * TIME_UNITS_S[unit]

    def _lengths_s(self, start: TimeColumn, starts: Times, columns: list[TimeColumn]) -> Floats:
        readings = []
        for column in (c for c in columns if c != start and c.kind != "date"):
            if column.part in ("end", "time", ""):
                readings += as_ends(self.listing, start, starts, column, columns)
            if column.part in ("length", ""):
                readings += as_lengths(self.listing, column, self.options.epoch_s)
        return best_lengths_s(readings, starts.seconds, self.staged)


def _from_ends(ends: Times, lengths_s: Floats) -> Timing:
    """Start each stage its length before its end, or else where the one before it ends."""
    edges_s = np.unique(ends.seconds[np.isfinite(ends.seconds)])
    first_s = edges_s[:1] - AASM_EPOCH_S if ends.zeros else [0.0]
    before_s = np.r_[first_s, edges_s, np.nan][np.searchsorted(edges_s, ends.seconds)]
    lengths_s = np.where(np.isnan(lengths_s), ends.seconds - before_s, lengths_s)
    return Timing(replace(ends, seconds=ends.seconds - lengths_s), lengths_s)
