"""Times that are coarser than the samples: a clock without seconds, or rows sent in bursts."""

from pathlib import Path

import numpy as np

from screening.errors import ScreeningError
from screening.messages import Message
from screening.values import Floats

LONGEST_RADIO_DELAY_S = 2  # rows that come further apart than this have a gap between them


def spread(path: Path, seconds: Floats) -> Floats:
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


def without_bursts(path: Path, seconds: Floats) -> Floats:
    """Spread out samples that a radio link delivered at once and stamped on arrival."""
    steps = np.diff(seconds[:20_000])
    steps = steps[steps < LONGEST_RADIO_DELAY_S]
    if len(steps) < 200 or np.median(steps) > 0.2 * steps.mean():
        return seconds
    begins = np.diff(seconds, prepend=-np.inf) > steps.mean()
    return spread(path, np.maximum.accumulate(np.where(begins, seconds, -np.inf)))
