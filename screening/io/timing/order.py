"""Rows put in order of time: duplicates, garbled times, restarting counters, clock changes."""

from collections.abc import Sequence
from datetime import timedelta
from itertools import pairwise
from pathlib import Path

import numpy as np

from screening.errors import ScreeningError
from screening.io.limits import MAX_GAP_HOURS, MAX_HOURS, MAX_S
from screening.io.options import NO_DATE
from screening.io.recording import Notes
from screening.io.timing.ticks import spread, without_bursts
from screening.io.timing.times import DAY_S, Times
from screening.messages import Message
from screening.values import Flags, Floats, Ints

HOUR_S = 3600
COUNTER_RANGES_S = (2**16 / 1e3, 2**32 / 1e6, 2**32 / 1e3)
LONGEST_REBOOT_S = 10
CLOCK_CORRECTION_S = 120  # a clock set back by less than this only repeats a few rows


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
    return without_bursts(path, seconds), rows


def _lone_end(seconds: Floats) -> bool:
    return len(seconds) > 10 and max(seconds[1] - seconds[0], seconds[-1] - seconds[-2]) > HOUR_S


def _mended(
    path: Path, times: Times, values: Sequence[Floats], notes: Notes
) -> tuple[Floats, Ints]:
    rows = np.flatnonzero(np.isfinite(times.seconds))
    seconds = times.seconds[rows]
    back, forward = (seconds[1:] < seconds[:-1]).sum(), (seconds[1:] > seconds[:-1]).sum()
    if back > 10 * forward:  # newest first
        rows, seconds, back, forward = rows[::-1], seconds[::-1].copy(), forward, back
    if back <= max(0.1 * forward, 1) and forward:  # more than that, and the rows are shuffled
        step_s = _usual_step(seconds)
        sound = ~_garbled(seconds, step_s)
        if not sound.all():
            notes.warnings.append(unreadable_rows(path, int((~sound).sum())))
            rows, seconds = rows[sound], seconds[sound]
        seconds = _continued(path, times, seconds, rows, values, step_s, notes)
    if (seconds[1:] < seconds[:-1]).any():
        order = np.argsort(seconds, kind="stable")
        seconds, rows = seconds[order], rows[order]
    return _without_repeats(path, seconds, rows, values, notes)


def unreadable_rows(path: Path, count: int) -> Message:
    """Return the warning for rows that were left out."""
    return Message(
        "{file}: rows that could not be read were left out ({count}).", file=path.name, count=count
    )


def _usual_step(seconds: Floats) -> float:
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
    if next_s > max(first_s, 0) + LONGEST_REBOOT_S and next_s > last_s / 2:
        return clash and last_s - next_s > CLOCK_CORRECTION_S  # else rows sent twice, or late
    return clash or (times.kind != "night" and not overlap and next_s < first_s)


def _autumn_hour(
    path: Path, last_s: float, next_s: float, step_s: float, clash: bool, notes: Notes
) -> float:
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


def clocks_changed(path: Path) -> Message:
    """Return the note for a change to or from daylight saving time."""
    return Message(
        "{file}: the clocks changed by an hour in the night. Times are as before the change.",
        file=path.name,
    )


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds) % DAY_S))


def _without_spring_hour(path: Path, times: Times, seconds: Floats, notes: Notes) -> Floats:
    """Close a gap of just the hour that clocks skip: early on a Sunday in spring."""
    step_s = _usual_step(seconds)
    gaps = np.flatnonzero(np.diff(seconds) > HOUR_S)
    for at in gaps[seconds[gaps + 1] - seconds[gaps] <= HOUR_S + 2 * step_s][:10]:
        if abs(seconds[at + 1]) > MAX_S or seconds[at + 1] % HOUR_S > step_s:
            continue
        moments = [zero + timedelta(seconds=seconds[at + 1]) for zero in times.zeros]
        if any(
            (moment.weekday() == 6 and moment.month in (3, 4, 9, 10) and 1 <= moment.hour <= 4)
            and moment.tzinfo is None
            and moment.year > NO_DATE.year
            for moment in moments
        ):
            notes.assumptions.append(clocks_changed(path))
            return np.concatenate([seconds[: at + 1], seconds[at + 1 :] - HOUR_S])
    return seconds


def _without_repeats(
    path: Path, seconds: Floats, rows: Ints, values: Sequence[Floats], notes: Notes
) -> tuple[Floats, Ints]:
    repeats = np.flatnonzero(seconds[1:] == seconds[:-1]) + 1
    if len(repeats) == 0:
        return seconds, rows
    clashes = int(_differ(values, rows[repeats], rows[repeats - 1]).sum())
    if len(repeats) > 0.4 * len(seconds) and (clashes or len(repeats) > 0.8 * len(seconds)):
        return spread(path, seconds), rows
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
