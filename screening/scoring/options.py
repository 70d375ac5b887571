"""The choices a user has in how a night is scored, the time asleep among them."""

import math
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Literal, get_args

import numpy as np

from screening.dsp.windows import runs
from screening.errors import ScreeningError
from screening.messages import Message
from screening.sensors.oximetry.desaturations import Recovery
from screening.sensors.respiration.belts import parse_mounting
from screening.values import Flags, Night, Signal

# Keep only the time from falling asleep to waking, as the sleeper noted it.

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


# All the choices together.


@dataclass(frozen=True)
class Options:
    """The scoring rules that the flags of the same names choose."""

    hypopnea_drop: int = 3  # points of SpO2 that make shallow breathing a hypopnea
    recovery: Recovery = "rise"  # what ends a desaturation
    typing: Literal["model", "paper"] = "model"
    mounting: str | None = None  # of the belt's accelerometer
    calibration: Path | None = None  # of a red and infrared sensor
    align: bool = True
    # The sleeper's own times. What lies outside them is left out.
    fell_asleep: Moment | None = None
    woke: Moment | None = None

    def __post_init__(self) -> None:
        if self.mounting is not None:
            parse_mounting(self.mounting)
        allowed = {
            "hypopnea_drop": (3, 4),
            "recovery": get_args(Recovery),
            "typing": ("model", "paper"),
        }
        for name, choices in allowed.items():
            if getattr(self, name) not in choices:
                flag, cause = "--" + name.replace("_", "-"), f"{getattr(self, name)!r} is not known"
                raise ScreeningError(flag, cause, "Give {} or {}.".format(*choices))


DEFAULTS = Options()
