"""What a draft's files hold, and what the user should see to before they are scored."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from itertools import combinations
from pathlib import Path

from screening.app.sorting import Sorted, sort_files
from screening.app.store import recordings
from screening.errors import ScreeningError
from screening.io.cohorts.answers import read_about, with_answers
from screening.io.inventory import Inventory, take_inventory
from screening.io.options import ROLES, ReadOptions
from screening.io.timing.joining import SIDE_SIGNALS
from screening.io.timing.placing import FARTHEST_ZONE_S
from screening.scoring.sleep_period import parse_period, sleep_period
from screening.values import Night, Signal, SoundPart

LONGEST_NIGHT_S = 14 * 3600
LEAST_SHARED = 0.5  # of the shorter of two sensors' recordings, or a clock is in doubt
MOST_CLOCKS = 3  # a sensor with more files is corrected as a whole


@dataclass(frozen=True)
class Clock:
    """One start that the user can correct."""

    key: str  # of `ReadOptions.starts`: a file's name, or a role
    files: int
    start: datetime | None  # as the file itself gives it, or the user did


@dataclass(frozen=True)
class Findings:
    files: list[Path]
    found: Sorted
    inventory: Inventory | None = None
    error: ScreeningError | None = None  # why they cannot be read as one night
    sleep_error: ScreeningError | None = None  # why the times asleep do not fit it

    @property
    def night(self) -> Night | None:
        return self.inventory.night if self.inventory else None

    @property
    def several(self) -> bool:
        """Do the files hold several nights?"""
        return self.found.several and not (self.night and self.night.duration_s <= LONGEST_NIGHT_S)

    @property
    def days_apart(self) -> bool:
        """Do the sensors' own clocks give different nights? The reader then overrules one."""
        starts = [night.period[0] for night in self.found.nights if night.period]
        return bool(starts) and (max(starts) - min(starts)).total_seconds() > FARTHEST_ZONE_S

    @property
    def clocks_disagree(self) -> bool:
        return self.night is not None and (self.days_apart or hardly_overlap(self.night))

    @property
    def may_be_a_night_each(self) -> bool:
        """Does one sensor have several files without clocks? Nothing says if they are one night."""
        signals = [name for file in self.found.unplaced for name in file.signals]
        return len(signals) > len(set(signals))

    @property
    def clocks(self) -> list[Clock]:
        """List a clock for each file, or one for a sensor that has many."""
        starts = {name: period[0] for name, period in self.found.periods.items()}
        names, clocks = [file.name for file in self.files], []
        for role, signals in ROLES.items():
            held = self.night.files if self.night else {}
            own = {file.name for name in signals for file in held.get(name, ())} & starts.keys()
            if len(own) > MOST_CLOCKS and own <= set(names):
                clocks.append(Clock(role, len(own), min(starts[name] for name in own)))
                names = [name for name in names if name not in own]
        return clocks + [Clock(name, 1, starts.get(name)) for name in names]


def examine(draft: Path) -> Findings:
    """Read a draft's files as one night, and each by its own clock."""
    files, found = recordings(draft), Sorted([], [], "")
    if not files:
        return Findings(files, found)
    try:
        found = sort_files(draft)
        inventory = take_inventory(files, with_answers(ReadOptions(), draft))
    except ScreeningError as error:
        return Findings(files, found, error=error)
    try:
        about = read_about(draft)
        sleep_period(inventory.night, *parse_period(about.fell_asleep or None, about.woke or None))
    except ScreeningError as error:
        return Findings(files, found, inventory, sleep_error=error)
    return Findings(files, found, inventory)


def hardly_overlap(night: Night) -> bool:
    """Tell whether two sensors share so little time that one's clock is probably wrong."""
    for one, other in combinations(_sensor_spans_s(night), 2):
        shorter_s = min(one[1] - one[0], other[1] - other[0])
        if min(one[1], other[1]) - max(one[0], other[0]) < LEAST_SHARED * shorter_s:
            return True
    return False


def _sensor_spans_s(night: Night) -> Iterator[tuple[float, float]]:
    """Yield the first and the last second of each kind of sensor."""
    for names in ROLES.values():
        parts: list[Signal | SoundPart] = [*night.sound] if "sound" in names else []
        parts += [s for n, s in night.signals.items() if n in names and n not in SIDE_SIGNALS]
        if parts:
            yield min(part.start_s for part in parts), max(part.end_s for part in parts)
