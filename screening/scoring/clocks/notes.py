"""What the user is told about the clocks."""

from datetime import timedelta

from screening.io.options import ROLES
from screening.messages import Message
from screening.scoring.clocks.groups import Clock


def lined_up(clock: Clock, kept: Clock, shift_s: int) -> Message:
    """Say that two clocks agree, or which was moved to the other."""
    one, other = clock.timer.name, kept.timer.name
    if not shift_s:
        return Message(
            "The clocks of {one} and {other} agree: their events line up.", one=one, other=other
        )
    moved = Message(
        "The clocks of {one} and {other} disagreed. To line up their events, the times of "
        "{one} were moved by {seconds:+d} s ({clock}).",
        one=one,
        other=other,
        seconds=shift_s,
        clock=str(timedelta(seconds=abs(shift_s))),
    )
    return _with_choice(moved, clock, kept)


def laid_on(clock: Clock, kept: Clock, shift_s: int) -> Message:
    """Say that a recording was moved to start with another, although no events bear that out."""
    moved = Message(
        "The recordings of {one} and {other} overlap little or not at all, and their events could "
        "not be lined up. They were taken to be of one sleep, and the times of {one} were moved by "
        "{seconds:+d} s ({clock}) to start together. If they are not, score each alone.",
        one=clock.timer.name,
        other=kept.timer.name,
        seconds=shift_s,
        clock=str(timedelta(seconds=abs(shift_s))),
    )
    return _with_choice(moved, clock, kept)


def unchecked(clock: Clock, other: Clock) -> Message:
    return Message(
        "The clocks of {one} and {other} could not be checked, as too few events line up. "
        "If one is wrong, give --start or --offset.",
        one=clock.timer.name,
        other=other.timer.name,
    )


def different_nights(clock: Clock, other: Clock) -> Message:
    return Message(
        "The files of {one} and {other} look like different nights: their events do not line up "
        "at any offset. Check that they belong together.",
        one=clock.timer.name,
        other=other.timer.name,
    )


def _with_choice(moved: Message, clock: Clock, kept: Clock) -> Message:
    """Add how to keep the other clock, where there is one and the user has not chosen."""
    if kept.source == "trusted" or clock.source in ("none", "placed"):
        return moved
    return Message(
        "{moved} Times of day follow {other}. If the clock of {one} is the right one, give "
        "--trust-clock {role}.",
        moved=moved,
        one=clock.timer.name,
        other=kept.timer.name,
        role=next(role for role, names in ROLES.items() if clock.timer.signal in names),
    )
