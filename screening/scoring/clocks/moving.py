"""Move a night's signals and sleep stages with their clocks."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime, timedelta

from screening.io.options import NO_DATE
from screening.messages import Message
from screening.scoring.clocks.blocks import LEAST_SHARED
from screening.scoring.clocks.groups import Clock, signal_spans_s
from screening.values import Night

# An estimate that puts a file this little before the night's start is no reason to move the rest.
OVERHANG_S = 30
SAME_START_S = 30  # an epoch
POLYGRAPH = ("airflow", "pressure", "chest", "abdomen")


def wall_start(night: Night) -> datetime | None:
    """Return the clock at second 0, on `NO_DATE` if only its time of day is known."""
    if night.start or night.start_time is None:
        return night.start
    return datetime.combine(NO_DATE, night.start_time)


def moved_night(night: Night, by_s: Mapping[Clock, int]) -> tuple[Night, dict[str, int]]:
    """Move the clocks, and begin the night at its earliest signal again.

    A signal whose clock is not moved keeps its time of day. Also return what was added to the
    seconds of each signal.
    """
    moves_s = {name: shift_s for clock, shift_s in by_s.items() for name in clock.signals}
    starts_s = {name: first_s for name, (first_s, _) in signal_spans_s(night).items()}
    first_s = min(start_s + moves_s.get(name, 0) for name, start_s in starts_s.items())
    kept_s = min(start_s for name, start_s in starts_s.items() if not moves_s.get(name))
    origin_s = round(
        (kept_s if kept_s - first_s <= OVERHANG_S else first_s) - min(starts_s.values())
    )
    shifts_s = {name: moves_s.get(name, 0) - origin_s for name in starts_s}
    start = (wall := wall_start(night)) and wall + timedelta(seconds=origin_s)
    moved = replace(
        night,
        signals={name: signal.shifted(shifts_s[name]) for name, signal in night.signals.items()},
        sound=tuple(replace(p, start_s=p.start_s + shifts_s["sound"]) for p in night.sound),
        start=start if night.start else None,
        start_time=start.time() if start and night.start_time is not None else None,
    )
    if night.stages:
        clock = _stages_clock(night, by_s)
        note = Message(
            "The sleep stages were taken to keep the clock of {sensor}.", sensor=clock.timer.name
        )
        stages = tuple(stage.shifted(by_s[clock] - origin_s) for stage in night.stages)
        moved = replace(moved, stages=stages, assumptions=(*night.assumptions, note))
    return moved, shifts_s


def _stages_clock(night: Night, by_s: Mapping[Clock, int]) -> Clock:
    """Return the clock that the stages move with.

    That is the one they begin with, else a polygraph's, else one that is kept; but not one that
    would put them outside the night.
    """
    first_s, last_s = min(s.start_s for s in night.stages), max(s.end_s for s in night.stages)
    began_s = 0.0 if night.clock_sources.get("stages") == "none" else first_s
    night_first_s = min(clock.first_s + shift_s for clock, shift_s in by_s.items())
    night_last_s = max(clock.last_s + shift_s for clock, shift_s in by_s.items())

    def objections(clock: Clock) -> tuple[bool, ...]:
        shift_s = by_s[clock]
        inside_s = min(last_s + shift_s, night_last_s) - max(first_s + shift_s, night_first_s)
        return (
            inside_s < LEAST_SHARED * (last_s - first_s),
            abs(clock.first_s - began_s) > SAME_START_S,
            set(POLYGRAPH).isdisjoint(clock.signals),
            shift_s != 0,
        )

    return min(by_s, key=objections)
