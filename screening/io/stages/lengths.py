"""How long each row of a stage list lasts, from its end or its length."""

from dataclasses import dataclass

import numpy as np

from screening.io.options import TIME_UNITS_S
from screening.io.stages.clock import TimeColumn, calendar_times, stamps_of
from screening.io.stages.listing import Listing
from screening.io.stages.spans import AASM_EPOCH_S, JOINT_S
from screening.io.stages.units import EPOCHS, stopwatch_s, unit_of
from screening.io.tables.numbers import to_numbers
from screening.io.timing.order import HOUR_S
from screening.io.timing.times import DAY_S, Times
from screening.values import Flags, Floats

COARSEST_ROUNDING_S = 180  # of hours with one decimal


@dataclass(frozen=True, eq=False)
class Reading:
    """One way to take a column as the rows' lengths."""

    column: TimeColumn
    lengths_s: Floats
    rounding_s: float = JOINT_S


def best_lengths_s(readings: list[Reading], starts_s: Floats, staged: Flags) -> Floats:
    """Return the lengths by which most stages end where the next begins, or NaN.

    A column that is headed as an end or a length counts even if few do.
    """
    edges_s = np.unique([*starts_s[staged & np.isfinite(starts_s)], np.inf])
    steps_s = edges_s[np.searchsorted(edges_s, np.nan_to_num(starts_s), "right")] - starts_s
    inner = staged & np.isfinite(steps_s)

    def meets(reading: Reading) -> Flags:
        # Without a heading, only an exact fit shows that a column holds lengths.
        within_s = reading.rounding_s if reading.column.part else JOINT_S
        return np.abs(reading.lengths_s - steps_s) <= within_s

    def rank(reading: Reading) -> tuple[bool, bool, float]:
        part, real = reading.column.part, reading.lengths_s > 0
        headed = part in ("end", "length") and bool(real[staged].any())
        share = (meets(reading) & real)[inner].sum() / max(1 if headed else 3, inner.sum())
        return headed, headed and part == "end", share if share > 0.5 else 0

    best = max(readings, key=rank, default=None)
    if best is None or not any(rank(best)):
        return np.full(len(starts_s), np.nan)
    return np.where(meets(best), steps_s, best.lengths_s)


def as_lengths(listing: Listing, column: TimeColumn, epoch_s: float | None) -> list[Reading]:
    """Read a column as lengths in each unit that it may have, the likeliest first."""
    cells, words = listing.cells[column.at], listing.words[column.at]
    numbers = to_numbers(cells)
    if cells.str.contains(r":|\d ?(?:h|min|m\b)").any():
        readings = [Reading(column, stopwatch_s(cells))]
        if cells.str.count(":").max() == 1:  # 1:20 may be hours and minutes
            readings.append(Reading(column, readings[0].lengths_s * 60, 60))
        return readings[::-1] if "hh" in words else readings
    scales = TIME_UNITS_S | {EPOCHS: epoch_s or AASM_EPOCH_S, "days": DAY_S}
    units = [unit] if (unit := unit_of(words)) else ["s", "ms", "min", "h", EPOCHS, "days"]
    digit = next((10.0**-n for n in range(6) if _are_whole(numbers * 10**n)), 0.0)
    return [
        Reading(column, numbers * scale, max(JOINT_S, min(digit * scale, COARSEST_ROUNDING_S)))
        for scale in map(scales.__getitem__, units)
    ]


def as_ends(
    listing: Listing, start: TimeColumn, starts: Times, end: TimeColumn, columns: list[TimeColumn]
) -> list[Reading]:
    """Read a column as ends, which are written as the starts are."""
    if start.kind != end.kind:
        return []
    if start.kind == "stamp":
        first, last = (stamps_of(listing, column, columns) for column in (start, end))
        period_s = DAY_S if starts.zeros else DAY_S / 2  # without AM and PM it is no clock
        return [Reading(end, _within(last.seconds - first.seconds, period_s))]
    if starts.zeros:
        ends = calendar_times(listing, end.at)
        return [Reading(end, _within(ends.seconds - starts.seconds, DAY_S))] if ends else []
    firsts, lasts = (to_numbers(listing.cells[column.at]) for column in (start, end))
    unit, known = unit_of(listing.words[end.at]), np.isfinite(firsts)
    scale = TIME_UNITS_S.get(unit or "s", AASM_EPOCH_S)
    if len(set(firsts[known])) > 1:
        scale = float(np.ptp(starts.seconds[known]) / np.ptp(firsts[known]))
    # A stage from epoch 1 to epoch 20 may include both.
    return [Reading(end, (lasts - firsts + n) * scale) for n in range(1 + (unit == EPOCHS))]


def _within(apart_s: Floats, period_s: float) -> Floats:
    """Wrap a difference of two times of day. An end just before its start stays negative."""
    return (apart_s + HOUR_S) % period_s - HOUR_S


def _are_whole(numbers: Floats) -> bool:
    """Tell whether nearly all are whole numbers."""
    return bool((np.abs(numbers - np.round(numbers)) > 1e-6).mean() <= 0.2)
