"""Starts on both sides of a change to or from daylight saving time, put on one steady clock."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from screening.io.timing.joining import OVERLAP_S

SEAMLESS = timedelta(minutes=10)  # parts that follow each other this closely kept one clock
Part = tuple[datetime, timedelta]  # a file's start on the wall clock, and its length


def steady_starts(parts: Sequence[Part], first: datetime, zone: str | None) -> list[datetime]:
    """Return the starts of one sensor's parts on the clock that held at `first`.

    They stay as written if the sensor shows that its clock did not follow the change.
    """
    written = [start for start, _ in parts]
    before = max(_utc_offsets(first, zone))
    choices = [{start + before - own for own in _utc_offsets(start, zone)} for start in written]
    if all(each == {start} for each, start in zip(choices, written, strict=True)):
        return written
    lengths = [length for _, length in parts]
    unchanged = _in_turn(sorted((start, at) for at, start in enumerate(written)), lengths)
    if len(parts) > 1 and unchanged and _idle(unchanged, lengths) <= SEAMLESS:
        return written
    # In the repeated hour any part may be the first. The order that wastes least time is taken.
    options = sorted((start, at) for at, each in enumerate(choices) for start in each)
    orders = [order for skip in range(len(parts)) if (order := _in_turn(options[skip:], lengths))]
    if not orders:
        return written
    best = min(orders, key=lambda order: _idle(order, lengths))
    return [best[at] for at in range(len(parts))]


def _utc_offsets(wall: datetime, zone: str | None) -> set[timedelta]:
    """Return how far a wall clock is ahead of UTC, in the zone or else in this computer's.

    The hour that repeats in autumn has two answers. One in the hour that spring skips comes from
    a clock that has not changed yet.
    """
    moments = (wall.replace(fold=fold, tzinfo=ZoneInfo(zone) if zone else None) for fold in (0, 1))
    before, after = (
        wall - datetime.fromtimestamp(m.timestamp(), UTC).replace(tzinfo=None) for m in moments
    )
    return {before, min(before, after)}


def _in_turn(
    options: Sequence[tuple[datetime, int]], lengths: Sequence[timedelta]
) -> dict[int, datetime] | None:
    """Give each part its earliest start that follows the part before; None if one has none."""
    starts: dict[int, datetime] = {}
    free = datetime.min
    for start, at in options:
        if at not in starts and start >= free:
            starts[at] = start
            free = start + lengths[at] - min(timedelta(seconds=OVERLAP_S), lengths[at] / 2)
    return starts if len(starts) == len(lengths) else None


def _idle(starts: Mapping[int, datetime], lengths: Sequence[timedelta]) -> timedelta:
    """Return the time between the parts."""
    end = max(start + lengths[at] for at, start in starts.items())
    return end - min(starts.values()) - sum(lengths, timedelta())
