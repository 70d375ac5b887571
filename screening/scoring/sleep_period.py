"""Keep only the time from falling asleep to waking, as the sleeper noted it."""

import math
from datetime import date, datetime, time, timedelta

import numpy as np

from screening.dsp.runs import runs
from screening.errors import ScreeningError
from screening.messages import Message
from screening.values import Flags, Night, Signal

Moment = float | time | datetime  # a number is seconds from the start of the night
OUTSIDE = Message("before falling asleep or after waking, by the times that were given")
DAY_S = 86400
FELL_ASLEEP_FLAG, WOKE_FLAG = Message("--fell-asleep"), Message("--woke")


def parse_period(
    fell_asleep: str | Moment | None, woke: str | Moment | None
) -> tuple[Moment | None, Moment | None]:
    """Read the sleeper's two times, either of which may be missing."""
    return _moment(FELL_ASLEEP_FLAG, fell_asleep), _moment(WOKE_FLAG, woke)


def _moment(flag: Message, given: str | Moment | None) -> Moment | None:
    """Read "23:40", "2025-03-04T23:40", or a number of seconds from the start of the night."""
    if given is None or isinstance(given, time | datetime):
        return given
    text = str(given).strip()
    for read in (float, lambda t: datetime.strptime(t, "%H:%M").time(), _iso):
        try:
            moment = read(text)
        except ValueError:
            continue
        if not isinstance(moment, float) or math.isfinite(moment):
            return moment
    remedy = Message(
        "Give a time such as 23:40 or 2025-03-04T23:40, or seconds from the recording's start."
    )
    raise ScreeningError(flag, Message("{text!r} is not a time", text=text[:40]), remedy)


def _iso(text: str) -> time | datetime:
    return datetime.fromisoformat(text) if "-" in text[:5] else time.fromisoformat(text)


def sleep_period(night: Night, fell_asleep: Moment | None, woke: Moment | None) -> Flags:
    """Flag the seconds from falling asleep to waking. A time that is not given leaves none out."""
    first_s = 0 if fell_asleep is None else _seconds(FELL_ASLEEP_FLAG, fell_asleep, night)
    last_s = night.seconds if woke is None else _seconds(WOKE_FLAG, woke, night)
    seconds = np.arange(night.seconds)
    inside = (seconds >= first_s) & (seconds < last_s)
    if not inside.any():
        began = night.start.time() if night.start else night.start_time
        span = Message("{hours:.1f} h", hours=night.duration_s / 3600)
        if began:
            span = Message("{length} from {start:%H:%M}", length=span, start=began)
        cause = Message("leave none of the recording, which lasts {span}", span=span)
        raise ScreeningError(
            Message("--fell-asleep and --woke"), cause, Message("Give times of the 24-hour clock.")
        )
    return inside


def _seconds(flag: Message, moment: Moment, night: Night) -> float:
    """Return the moment on the night's axis. A time of day is the one nearest to its middle."""
    if not isinstance(moment, time | datetime):
        return moment
    if isinstance(moment, datetime) and night.start:
        return (moment.replace(tzinfo=None) - night.start).total_seconds()
    began = night.start.time() if night.start else night.start_time
    if began is None:
        remedy = Message("Give --start, or seconds from the recording's start.")
        raise ScreeningError(
            flag, Message("is a time of day, and the files carry no clock"), remedy
        )
    clock = moment.time() if isinstance(moment, datetime) else moment.replace(tzinfo=None)
    later = datetime.combine(date.min, clock) - datetime.combine(date.min, began)
    earliest_s = (night.duration_s - DAY_S) / 2
    return (later / timedelta(seconds=1) - earliest_s) % DAY_S + earliest_s


def cut_to(signal: Signal, period: Flags) -> Signal:
    """Return the part of the signal that lies in the one run of flagged seconds."""
    first, stop = np.searchsorted(signal.times_s, runs(period)[0])
    if first == stop:
        return Signal(np.full(1, np.nan), signal.rate_hz, float(runs(period)[0, 0]))
    return Signal(signal.values[first:stop], signal.rate_hz, float(signal.times_s[first]))
