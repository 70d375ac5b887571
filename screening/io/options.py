"""What the user can say about input files where the files themselves cannot."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from pathlib import Path
from typing import Any, Self
from zoneinfo import ZoneInfo

from screening.errors import Question, ScreeningError

# The signals that each of --audio, --spo2, --effort and --flow takes from a file.
ROLES = {
    "audio": ("sound",),
    "spo2": ("spo2", "pulse", "motion", "red", "ir"),
    "effort": ("chest", "abdomen", "effort", "magnet", "accel"),
    "flow": ("airflow", "pressure", "h2"),
}
SIGNALS = tuple(name for names in ROLES.values() for name in names)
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
    ignore: tuple[
        str, ...
    ] = ()  # unread channels, columns and files that are known to be no signal
    # These two shape an error's advice and nothing else: the flags that the running command has
    # (None for all of them), and the signals that it needs.
    flags: tuple[str, ...] | None = field(default=None, repr=False, compare=False)
    sought: tuple[str, ...] = field(default=(), repr=False, compare=False)

    def __post_init__(self) -> None:
        for flag, value in ("--rate", self.rate_hz), ("--epoch", self.epoch_s):
            if value is not None and not 1e-3 <= value <= 1e6:
                raise ScreeningError(flag, f"{value:g} is out of range", "Give a positive number.")
        if not all(math.isfinite(by_s) and abs(by_s) < 4e9 for by_s in self.offsets_s.values()):
            raise ScreeningError("--offset", "is out of range", "Give a number of seconds.")
        _choose("--date-order", self.date_order, DATE_ORDERS)
        _choose("--time-unit", self.time_unit, tuple(TIME_UNITS_S))
        for name in self.channels:
            _choose("--channel", name, SIGNALS)
        if self.time_zone is not None:
            try:
                ZoneInfo(self.time_zone)
            except (KeyError, ValueError, OSError) as error:
                cause = f"{self.time_zone!r} is not a time zone"
                remedy = "Give a name such as Asia/Tokyo, Europe/Berlin or UTC."
                raise ScreeningError("--time-zone", cause, remedy) from error

    def answered(self, question: Question, value: str) -> Self:
        """Return these options with the answer: a choice's value, or a number as text."""
        answer: Any = value
        if question.field == "stage_codes":  # any table may be spelled out
            return replace(self, stage_codes=value)
        if question.choices:
            _choose("answer", value, tuple(choice.value for choice in question.choices))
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
                raise ScreeningError(repr(value), "is not a number", "Give a number.") from error
        return replace(self, **{question.field: answer})


def _choose(flag: str, value: str | None, choices: tuple[str, ...]) -> None:
    if value is not None and value not in choices:
        raise ScreeningError(flag, f"{value!r} is not known", f"Give one of {', '.join(choices)}.")
