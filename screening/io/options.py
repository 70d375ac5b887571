"""What the user can say about input files where the files themselves cannot."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from pathlib import Path
from typing import Any, Self
from zoneinfo import ZoneInfo

from screening.errors import Question, ScreeningError
from screening.messages import Message

# The signals that each of --audio, --spo2, --effort and --flow takes from a file.
ROLES = {
    "audio": ("sound",),
    "spo2": ("spo2", "pulse", "motion", "red", "ir"),
    "effort": ("chest", "abdomen", "effort", "magnet", "accel"),
    "flow": ("airflow", "pressure", "h2"),
}
SIGNALS = tuple(name for names in ROLES.values() for name in names)
SIDE_SIGNALS = ("pulse", "motion")  # they come with SpO2, and are never worth refusing a night for
# Each signal and role as a message names it: in English, as the flags spell it.
SIGNAL_NAMES = (
    *(Message("audio"), Message("sound")),
    *(Message("spo2"), Message("pulse"), Message("motion"), Message("red"), Message("ir")),
    *(Message("effort"), Message("chest"), Message("abdomen"), Message("magnet"), Message("accel")),
    *(Message("flow"), Message("airflow"), Message("pressure"), Message("h2")),
)
NO_DATE = date(1800, 1, 2)  # the day of a start of which only the time of day is known
FIRST_SET_CLOCK_YEAR = 2015  # beside a later one, an earlier date is a clock that was never set
DATE_ORDERS = ("dmy", "mdy", "ymd")
TIME_UNITS_S = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}


@dataclass(frozen=True)
class ReadOptions:
    """The input flags of the command line.

    A key of `starts` or `offsets_s` is a file's name, a role (audio, spo2, effort, flow) or
    "hypnogram". The key "" of `starts` is the start of the night.
    """

    audio: tuple[Path, ...] = ()
    spo2: tuple[Path, ...] = ()
    effort: tuple[Path, ...] = ()
    flow: tuple[Path, ...] = ()
    hypnogram: Path | None = None
    epoch_s: float | None = None  # of a hypnogram without times
    rate_hz: float | None = None  # of a table without times
    channels: Mapping[str, str] = field(default_factory=dict)  # signal to column or EDF label
    time_unit: str | None = None  # of a time column that does not name its unit
    date_order: str | None = None
    starts: Mapping[str, datetime] = field(default_factory=dict)
    offsets_s: Mapping[str, float] = field(default_factory=dict)  # positive moves a file later
    time_zone: str | None = None
    stage_column: str | None = None  # of a hypnogram with several that could hold the stages
    stage_codes: str | None = None  # what a hypnogram's numbers mean
    own_stages: bool = False  # take stages from a column beside the signals, as labels need
    trust_clock: str | None = None  # the file or sensor whose clock is right
    ignore: tuple[str, ...] = ()  # unread channels, columns and files that are no signal
    # These two shape an error's advice and nothing else: the flags that the running command has
    # (None for all of them), and the signals that it needs.
    flags: tuple[str, ...] | None = field(default=None, repr=False, compare=False)
    sought: tuple[str, ...] = field(default=(), repr=False, compare=False)

    def __post_init__(self) -> None:
        for flag, value in (Message("--rate"), self.rate_hz), (Message("--epoch"), self.epoch_s):
            if value is not None and not 1e-3 <= value <= 1e6:
                raise ScreeningError(
                    flag,
                    Message("{value:g} is out of range", value=value),
                    Message("Give a positive number."),
                )
        if not all(math.isfinite(by_s) and abs(by_s) < 4e9 for by_s in self.offsets_s.values()):
            raise ScreeningError(
                Message("--offset"),
                Message("is out of range"),
                Message("Give a number of seconds."),
            )
        _choose(Message("--date-order"), self.date_order, DATE_ORDERS)
        _choose(Message("--time-unit"), self.time_unit, tuple(TIME_UNITS_S))
        for name in self.channels:
            _choose(Message("--channel"), name, SIGNALS)
        if self.time_zone is not None:
            try:
                ZoneInfo(self.time_zone)
            except (KeyError, ValueError, OSError) as error:
                cause = Message("{zone!r} is not a time zone", zone=self.time_zone)
                remedy = Message("Give a name such as Asia/Tokyo, Europe/Berlin or UTC.")
                raise ScreeningError(Message("--time-zone"), cause, remedy) from error

    def answered(self, question: Question, value: str) -> Self:
        """Return these options with the answer: a choice's value, or a number as text."""
        answer: Any = value
        if question.field == "stage_codes":  # any table may be spelled out
            return replace(self, stage_codes=value)
        if question.choices:
            _choose(Message("answer"), value, tuple(choice.value for choice in question.choices))
        if question.field == "channels":
            answer = {**self.channels, question.key: value}
        elif question.field == "hypnogram":
            answer = Path(value)
        elif question.field in ROLES:
            answer = (*getattr(self, question.field), Path(value))
        elif not question.choices:
            try:
                answer = float(value)
            except ValueError as error:
                raise ScreeningError(
                    repr(value), Message("is not a number"), Message("Give a number.")
                ) from error
        return replace(self, **{question.field: answer})


def signal_name(key: str) -> Message | str:
    """Return the name of a signal or a role, for a message."""
    return next((name for name in SIGNAL_NAMES if name.template == key), key)


def _choose(flag: Message, value: str | None, choices: tuple[str, ...]) -> None:
    if value is not None and value not in choices:
        raise ScreeningError(
            flag,
            Message("{value!r} is not known", value=value),
            Message("Give one of {choices}.", choices=", ".join(choices)),
        )
