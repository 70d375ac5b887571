"""Check the clocks of a night's files against their signals, and synchronize them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from screening.errors import ScreeningError
from screening.io.options import signal_name
from screening.messages import Message
from screening.scoring.clocks import notes
from screening.scoring.clocks.blocks import Block, lie_apart, on_best_clock, overlaid, shared_s
from screening.scoring.clocks.groups import Clock, Timer, night_clocks
from screening.scoring.clocks.moving import moved_night, wall_start
from screening.scoring.clocks.offset import Offset, Status, estimate_offset
from screening.sensors.sound.frames import Frames
from screening.values import Night

BEST_FIRST: tuple[Status, ...] = ("confirmed", "shifted", "unclear", "contradictory")
LINED_UP = ("confirmed", "shifted")
# For the first clock of a block: why it could not join an earlier one, and which that is.
Doubts = dict[Clock, tuple[Status, Clock]]


@dataclass(frozen=True)
class ClockCheck:
    """The check of one clock: `shift_s` was added to `signals` relative to `against`."""

    signals: tuple[str, ...]
    against: tuple[str, ...]
    status: Status
    shift_s: int
    message: Message

    @property
    def times_dips(self) -> bool:
        """Does the pairing of heard events with desaturations rest on this check?"""
        return not {"sound", "spo2"}.isdisjoint(self.signals)


@dataclass(frozen=True, eq=False)
class Alignment:
    """The night on one clock, with the checks' messages among its assumptions and warnings."""

    night: Night
    checks: tuple[ClockCheck, ...] = ()
    shifts_s: Mapping[str, int] = field(default_factory=dict)  # added to each signal and "sound"
    guesses: tuple[Message, ...] = ()  # a warning for each move that no events bear out

    @property
    def status(self) -> Status | Literal["shared"]:
        """The worst of the checks; "shared" where there is only one clock."""
        if not self.checks:
            return "shared"
        return max((check.status for check in self.checks), key=BEST_FIRST.index)

    @property
    def moved(self) -> bool:
        return any(self.shifts_s.values())

    def clock_of(self, signal: str) -> int:
        """Return a number that signals share if they are known to be synchronized."""
        for number, check in enumerate(self.checks, 1):
            if signal in check.signals:
                agrees = check.status in LINED_UP
                return self.clock_of(check.against[0]) if agrees else number
        return 0

    def frames(self, frames: Frames) -> Frames:
        """Move the frames of the sound as loaded onto the new time axis."""
        return frames.shifted(self.shifts_s.get("sound", 0))


def align_clocks(night: Night, timers: Sequence[Timer]) -> Alignment:
    """Check each clock against those of the earlier `timers`, and move the ones that are off."""
    clocks = night_clocks(night, timers)
    if len(clocks) < 2:
        return Alignment(night)
    groups, doubts = _line_up(clocks)
    start = wall_start(night)
    blocks = [on_best_clock(shifts_s, start) for shifts_s in groups]
    checks = _checks(blocks, doubts)
    blocks = overlaid(blocks, start)
    agreed = [c.message for c in checks if c.status == "confirmed"]
    warnings = [c.message for c in checks if c.status != "confirmed"]
    guesses = tuple(
        notes.laid_on(b.kept, b.laid_on, b.shifts_s[b.kept]) for b in blocks if b.laid_on
    )
    night = replace(
        night,
        assumptions=(*night.assumptions, *agreed),
        warnings=(*night.warnings, *guesses, *warnings),
    )
    by_s = {c: block.shifts_s[c] for c in clocks for block in blocks if c in block.shifts_s}
    if not any(by_s.values()):
        return Alignment(night, checks)
    night, shifts_s = moved_night(night, by_s)
    return Alignment(night, checks, shifts_s, guesses)


def keep_clocks(night: Night, timers: Sequence[Timer]) -> Alignment:
    """Take the files' own times on trust. Refuse sensors that those put one after the other."""
    clocks = night_clocks(night, timers)
    longest = max(clocks, key=lambda clock: clock.length_s, default=None)
    for clock in clocks:
        if longest and clock is not longest and shared_s(clock, longest) <= 0:
            one, other = (night.files.get(c.signals[0]) for c in (clock, longest))
            raise ScreeningError(
                one[0] if one else signal_name(clock.signals[0]),
                Message(
                    "does not overlap {other} in time, so by their clocks they are not of one "
                    "sleep",
                    other=other[0].name if other else signal_name(longest.signals[0]),
                ),
                Message(
                    "Score each alone. Or correct a clock with --start. Or leave out --no-align."
                ),
            )
    return Alignment(night)


def _line_up(clocks: Sequence[Clock]) -> tuple[list[dict[Clock, int]], Doubts]:
    """Group the clocks whose events line up, each with its shift from the first of its group."""
    groups, doubts = [{clocks[0]: 0}], Doubts()
    for at, clock in enumerate(clocks[1:], 1):
        offsets = {other: _offset(clock, other) for other in clocks[:at]}
        other = min(offsets, key=lambda other: _preference(offsets[other].status))
        if offsets[other].status in LINED_UP:
            group = next(group for group in groups if other in group)
            group[clock] = group[other] + offsets[other].shift_s
        else:
            groups.append({clock: 0})
            doubts[clock] = offsets[other].status, other
    return groups, doubts


def _preference(status: Status) -> int:
    """Rank a check, so that the first sensor with a clear answer decides."""
    return {"contradictory": 1, "unclear": 2}.get(status, 0)


def _offset(clock: Clock, other: Clock) -> Offset:
    """Estimate this clock's offset from `other`."""
    tolerance_s = max(clock.timer.tolerance_s, other.timer.tolerance_s)
    offset = estimate_offset(other.timer.trace, clock.timer.trace, tolerance_s=tolerance_s)
    if offset.status in LINED_UP or not lie_apart(clock, other):
        return offset
    # One of the clocks is then of no use, and the likeliest offsets are those near a common start.
    own_s, other_s = (max(0, round(each.first_s)) for each in (clock, other))
    traces = other.timer.trace[other_s:], clock.timer.trace[own_s:]
    if not all(map(len, traces)):
        return offset
    together = estimate_offset(*traces, tolerance_s=tolerance_s)
    if together.status in LINED_UP:
        return Offset("shifted", together.shift_s + other_s - own_s)
    return offset


def _checks(blocks: Sequence[Block], doubts: Doubts) -> tuple[ClockCheck, ...]:
    """Describe each block against the earlier ones, and its clocks against the one that is kept."""
    checks = []
    for block in blocks:
        kept = block.kept
        for status, other in (doubts[clock] for clock in block.shifts_s if clock in doubts):
            tell = notes.unchecked if status == "unclear" else notes.different_nights
            checks.append(ClockCheck(kept.signals, other.signals, status, 0, tell(kept, other)))
        for clock, shift_s in block.shifts_s.items():
            if clock is not kept:
                status = "shifted" if shift_s else "confirmed"
                message = notes.lined_up(clock, kept, shift_s)
                checks.append(ClockCheck(clock.signals, kept.signals, status, shift_s, message))
    return tuple(checks)
