"""Which of several clocks that disagree is taken to be right.

A clock ranks by its source. From the most reliable:

trusted   named by --trust-clock
told      given by --start
recorder  a sound's name or tag, as a phone sets its clock from the network
saved     the same, from a stamp that saving or sharing the file resets
device    any other file's own clock, which is set by hand or by an app, and drifts
doubtful  one that would be right only in a zone or on a day that nothing bears out
borrowed  one that was replaced by another file's, or was never set
placed    no clock, but a place from --offset
none      no clock
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import get_args

from screening.values import ClockSource

RANKED: tuple[ClockSource, ...] = get_args(ClockSource)
FILES_OWN: tuple[ClockSource, ...] = ("doubtful", "device", "saved", "recorder")
# The hours in which a sleep usually begins, and rarely does. Set by judgement, not on data.
NIGHT_HOURS, DAY_HOURS = (20, 21, 22, 23, 0, 1, 2), range(4, 19)
SAVED_SLACK = timedelta(minutes=2)  # by which another clock may be fast


@dataclass(frozen=True)
class Claim:
    """What one clock says the time was when the night began."""

    source: ClockSource
    start: datetime
    length_s: float = 0.0  # of its own recording; it matters only for a "saved" clock


def best_clock(claims: Sequence[Claim]) -> int:
    """Return the place of the clock to keep: the first of the best source, unless it is belied."""
    ranked = sorted(range(len(claims)), key=lambda at: -RANKED.index(claims[at].source))
    return next((at for at in ranked[1:] if _belies(claims[at], claims[ranked[0]])), ranked[0])


def day_for_night(start: datetime, other: datetime) -> bool:
    """Tell whether one time for the start of a sleep is by day, and the other by night."""
    return start.hour in DAY_HOURS and other.hour in NIGHT_HOURS


def _belies(other: Claim, best: Claim) -> bool:
    own = other.source in FILES_OWN and best.source in FILES_OWN
    if not own and not other.source == best.source == "told":
        return False
    # A file cannot be saved before its recording ends, so a reset stamp is at least that late.
    reset = best.start - other.start >= timedelta(seconds=best.length_s) - SAVED_SLACK
    if best.source == "saved" and reset:
        return not day_for_night(other.start, best.start)
    return day_for_night(best.start, other.start)
