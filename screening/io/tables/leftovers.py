"""The columns of a table that were not taken, read coarsely to see what they hold."""

from collections.abc import Collection
from functools import cache, partial

import numpy as np

from screening.io.channels.content import RHYTHM_RATE_HZ, block_means
from screening.io.channels.unread import Leftover, is_doubtful
from screening.io.tables.choose import name_of, numeric_columns
from screening.io.tables.columns import AXES, meaning_of
from screening.io.tables.numbers import to_numbers
from screening.io.tables.rows import Rows
from screening.io.tables.sheet import Sheet
from screening.io.tables.worded import column_label
from screening.values import Floats, Signal

NO_BREATHING = ("time", "stage", "pulse", "motion", "red", "ir", *AXES["accel"], *AXES["magnet"])


def doubtful_columns(sheet: Sheet, taken: Collection[int]) -> list[int]:
    """Return the free columns of numbers whose headings do not rule out breathing or SpO2."""
    return [
        at
        for at in numeric_columns(sheet, taken)
        if meaning_of(sheet.headings[at]) not in NO_BREATHING
        and is_doubtful(column_label(sheet, at))
    ]


def leftovers_of(sheet: Sheet, columns: list[int], rows: Rows) -> list[Leftover]:
    """Describe these columns. All are read in one further pass, once any is asked for."""
    read_all = cache(partial(_coarse_signals, sheet, columns, rows.rate_hz))

    def read(at: int) -> Signal:
        return read_all()[at]

    return [
        Leftover(name_of(sheet, at), column_label(sheet, at), partial(read, at)) for at in columns
    ]


def _coarse_signals(sheet: Sheet, columns: list[int], rate_hz: float) -> dict[int, Signal]:
    """Read columns at a few samples a second, so that a wide table needs little memory."""
    factor = max(1, int(rate_hz / RHYTHM_RATE_HZ))
    parts: dict[int, list[Floats]] = {at: [] for at in columns}
    for chunk in sheet.chunks(()):
        for at in columns:
            parts[at].append(block_means(to_numbers(chunk[at], sheet.decimal), factor))
    return {at: _without_gaps(np.concatenate(parts[at]), rate_hz / factor) for at in columns}


def _without_gaps(values: Floats, rate_hz: float) -> Signal:
    """Close up the rows that a slower sensor leaves empty."""
    filled = np.flatnonzero(np.isfinite(values))
    step = float(np.median(np.diff(filled))) if len(filled) > 1 else 1.0
    return Signal(values[filled], rate_hz / step)
