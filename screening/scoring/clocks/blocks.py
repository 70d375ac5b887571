"""Decide which clocks keep their times and which are moved, once their offsets are known."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Self

from screening.io.timing.trust import Claim, best_clock
from screening.scoring.clocks.groups import Clock

# Two sensors of one sleep share at least this much of the shorter. Set by judgement, not on data.
LEAST_SHARED = 0.5
USER_GIVEN = ("told", "trusted")


@dataclass(frozen=True, eq=False)
class Block:
    """Clocks whose events line up, and which therefore move together."""

    shifts_s: Mapping[Clock, int]  # added to each one's times
    kept: Clock  # the others are set by this one
    laid_on: Clock | None = None  # whose start it was given, for want of events that line up

    @property
    def first_s(self) -> float:
        return min(clock.first_s + shift_s for clock, shift_s in self.shifts_s.items())

    @property
    def last_s(self) -> float:
        return max(clock.last_s + shift_s for clock, shift_s in self.shifts_s.items())

    @property
    def length_s(self) -> float:
        return self.last_s - self.first_s

    def laid(self, by_s: int, on: Clock) -> Self:
        """Return the block `by_s` later, where it starts with another clock."""
        shifts_s = {clock: shift_s + by_s for clock, shift_s in self.shifts_s.items()}
        return replace(self, shifts_s=shifts_s, laid_on=on if shifts_s[self.kept] else None)


def shared_s(one: Block | Clock, other: Block | Clock) -> float:
    """Return the time that both cover; zero or less where one ends before the other begins."""
    return min(one.last_s, other.last_s) - max(one.first_s, other.first_s)


def lie_apart(one: Block | Clock, other: Block | Clock) -> bool:
    """Tell whether two recordings overlap too little to be of one sleep, as they lie."""
    return shared_s(one, other) < LEAST_SHARED * min(one.length_s, other.length_s)


def on_best_clock(shifts_s: Mapping[Clock, int], start: datetime | None) -> Block:
    """Return clocks that these shifts line up, with the shifts counted from the best of them."""
    kept = _best(shifts_s, start)
    # An oximeter is placed only to within its lag, which is no reason to move a sharper sensor.
    base_s = next(s for s in shifts_s.values() if abs(s - shifts_s[kept]) <= kept.timer.tolerance_s)
    moves_s = {clock: shift_s - base_s for clock, shift_s in shifts_s.items()}
    return Block({c: s * (abs(s) > c.timer.tolerance_s) for c, s in moves_s.items()}, kept)


def overlaid(blocks: Sequence[Block], start: datetime | None) -> list[Block]:
    """Make blocks that lie apart start together, or one sleep would be counted as two in a row."""
    longest, *others = sorted(blocks, key=lambda block: -block.length_s)
    settled = [longest]
    for block in others:
        main = settled[0]
        by_s = round(main.first_s - block.first_s)
        kept_s = {each.kept: each.shifts_s[each.kept] for each in settled}
        if not lie_apart(block, main) or (shared_s(block, main) > 0 and _placed(block, main)):
            settled.append(block)
        elif _may_lead(block, main) and _best(kept_s | {block.kept: by_s}, start) is block.kept:
            settled = [*(each.laid(-by_s, block.kept) for each in settled), block]
        else:
            settled.append(block.laid(by_s, _best(kept_s, start)))
    return settled


def _placed(one: Block, other: Block) -> bool:
    """Tell whether the user said how the two lie to each other."""
    sources = one.kept.source, other.kept.source
    return "placed" in sources or all(source in USER_GIVEN for source in sources)


def _may_lead(block: Block, main: Block) -> bool:
    """Tell whether the night may be moved to a block. A short one may be an evening's trial."""
    return block.length_s >= LEAST_SHARED * main.length_s or block.kept.source in USER_GIVEN


def _best(shifts_s: Mapping[Clock, int], start: datetime | None) -> Clock:
    """Return the clock to keep, of those that these shifts line up."""
    clocks = list(shifts_s)
    if start is None:  # there is no time of day to be right about
        return next((clock for clock in clocks if clock.source == "trusted"), clocks[0])
    first_s = min(clock.first_s + shift_s for clock, shift_s in shifts_s.items())
    claims = [
        Claim(clock.source, start + timedelta(seconds=first_s - shift_s), clock.length_s)
        for clock, shift_s in shifts_s.items()
    ]
    return clocks[best_clock(claims)]
