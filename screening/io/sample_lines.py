"""Sample lines, as a serial port sends them, to evenly spaced rows. Memory stays bounded."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import median_low

import numpy as np

from screening.errors import ScreeningError
from screening.io.options import TIME_UNITS_S
from screening.io.tables.columns import meaning_of, time_unit_of
from screening.values import Floats

SOURCE = "standard input"
RATES_HZ = (1, 10_000)
MAX_BANDS = 4

# The columns of each sensor, in the order that lines without a header give them.
_COLUMNS = {
    "stretch": ("effort",),
    "magnet": ("mx", "my", "mz"),
    "gas": ("h2",),
    "flow": ("airflow",),
    "light": ("red", "ir"),
}
_ALSO = {"chest": "effort", "abdomen": "effort", "pressure": "airflow"}

MAX_LIVE_LINE_BYTES = 1024
MAX_VALUE = 1e15
OPENING_LINES = 40  # of numbers, from which the layout is found
MAX_GAP_S = 60  # a longer jump of the time is shortened to this
_SEPARATORS = bytes.maketrans(b";\t", b",,")
_BOM = b"\xef\xbb\xbf"


@dataclass(frozen=True)
class Layout:
    """Where the time and each sensor's values stand on a line."""

    rate_hz: float
    width: int  # values on a line
    places: dict[str, list[int]]  # of each sensor's values; PPG may have infrared alone
    time_at: int | None
    time_unit_s: float


class SampleLines:
    """Takes bytes cut anywhere. A line that is not a whole sample is counted and skipped."""

    def __init__(
        self, sensors: Sequence[str], rate_hz: float | None = None, names: Sequence[str] = ()
    ) -> None:
        self._sensors, self._rate_hz, self._names = sensors, rate_hz, list(names)
        self._named = bool(names)
        self.layout: Layout | None = None
        self.garbled = 0
        self._partial = b""
        self._opening: list[list[float]] = []
        self._clock: _Clock | None = None

    def feed(self, data: bytes, last: bool = False) -> Iterator[list[float]]:
        """Yield each row as soon as it is known, so that `garbled` is the count up to that row."""
        *lines, partial = re.split(rb"[\r\n]", self._partial + data + b"\n" * last)
        self._partial = partial[: MAX_LIVE_LINE_BYTES + 1]
        for line in filter(bytes.strip, lines):
            row = _numbers(line)
            if self.layout:
                yield from self._placed(row, self.layout)
            elif row is None:
                self._greeting(line)
            else:
                self._opening.append(row)
                if len(self._opening) == OPENING_LINES:
                    yield from self._open()
        if last and self._opening:
            yield from self._open()

    def _greeting(self, line: bytes) -> None:
        text = (
            line[:MAX_LIVE_LINE_BYTES]
            .removeprefix(_BOM)
            .translate(_SEPARATORS)
            .decode(errors="replace")
        )
        cells = [cell.strip('" ') for cell in text.strip(", ").split("," if "," in text else None)]
        if self._opening or not _is_header(cells):
            self.garbled += 1
        elif not self._named:
            self._names = cells

    def _open(self) -> Iterator[list[float]]:
        opening, self._opening = self._opening, []
        # The port is usually opened in the middle of a line, so the first one proves nothing.
        width = Counter(map(len, opening)).most_common(1)[0][0]
        rows: Floats = np.array([row for row in opening if len(row) == width])
        if self._names and len(self._names) != width:
            cause = f"has {width} values a line but {len(self._names)} column names"
            raise ScreeningError(SOURCE, cause, "Name each value with --columns.")
        self.layout = layout = _find_layout(self._sensors, self._names, rows, self._rate_hz)
        if layout.time_at is not None:
            self._clock = _Clock(layout, layout.time_at)
        for row in opening:
            yield from self._placed(row, layout)

    def _placed(self, row: list[float] | None, layout: Layout) -> list[list[float]]:
        if row is None or len(row) != layout.width:
            self.garbled += 1
            return []
        if self._clock is None:
            return [row]
        rows, dropped = self._clock.place(row)
        self.garbled += dropped
        return rows


class _Clock:
    """Puts timed rows on the grid. A jump of the time is believed when the next row follows it."""

    def __init__(self, layout: Layout, time_at: int) -> None:
        self._time_at, self._rate_hz = time_at, layout.rate_hz
        self._steps_per_unit = layout.time_unit_s * layout.rate_hz
        self._near = max(3.0, 0.25 * layout.rate_hz)  # steps; a further one is a jump
        self._missing = [np.nan] * layout.width
        self._next: float | None = None  # the place on the grid to be filled, in steps of time
        self._doubted: list[float] | None = None

    def place(self, row: list[float]) -> tuple[list[list[float]], int]:
        """Return the rows that this one fills, and how many lines were found to be garbled."""
        doubted, self._doubted = self._doubted, None
        step = row[self._time_at] * self._steps_per_unit
        if self._next is not None and abs(step - self._next) <= self._near:
            count = max(0, round(step - self._next) + 1)
            self._next += count
            return [row] * count, doubted is not None
        start = doubted[self._time_at] * self._steps_per_unit if doubted else np.nan
        if not doubted or not 0 <= step - start <= self._near:
            self._doubted = row
            return [], doubted is not None
        lost = 0 if self._next is None else min(start - self._next, MAX_GAP_S * self._rate_hz)
        self._next = start + 1
        return [self._missing] * max(0, round(lost)) + [doubted, *self.place(row)[0]], 0


def _numbers(line: bytes) -> list[float] | None:
    """Parse a line that is all numbers, or return None. "nan" is a reading that is missing."""
    if len(line) > MAX_LIVE_LINE_BYTES or b"_" in line:
        return None
    try:
        row = list(map(float, line.translate(_SEPARATORS).replace(b",", b" ").split()))
    except ValueError:
        return None
    return None if not row or any(abs(value) > MAX_VALUE for value in row) else row


# Which value on a line belongs to which sensor


def _is_header(cells: Sequence[str]) -> bool:
    """Tell a header from a device's greeting, in which a word such as "time" may also stand."""
    known = [cell for cell in cells if meaning_of(cell) not in (None, "other")]
    return bool(known) and (2 * len(known) >= len(cells) or meaning_of(cells[0]) == "time")


def _find_layout(
    sensors: Sequence[str], names: Sequence[str], rows: Floats, rate_hz: float | None
) -> Layout:
    """Find the rate and each sensor's places, from the header's `names` and the first `rows`."""
    names = names or _default_names(sensors, rows, rate_hz)
    meanings = [_ALSO.get(meaning or "", meaning) for meaning in map(meaning_of, names)]
    places = {sensor: _places(sensor, names, meanings) for sensor in sensors}
    time_at = meanings.index("time") if "time" in meanings else None
    unit_s = 1.0
    if time_at is not None:
        steps = np.diff(rows[:, time_at])
        whole = bool(len(steps)) and (steps % 1 == 0).all() and np.median(steps) >= 2
        unit_s = TIME_UNITS_S[time_unit_of(names[time_at]) or ("ms" if whole else "s")]
        rate_hz = rate_hz or _rate_hz(steps * unit_s)
    if rate_hz is None:
        raise ScreeningError(SOURCE, "has no times", "Give the lines a second with --rate.")
    if not RATES_HZ[0] <= rate_hz <= RATES_HZ[1]:
        remedy = f"Give --rate between {RATES_HZ[0]} and {RATES_HZ[1]}, or check the time's unit."
        raise ScreeningError(SOURCE, f"has {rate_hz:g} lines a second", remedy)
    return Layout(rate_hz, len(names), places, time_at, unit_s)


def _default_names(sensors: Sequence[str], rows: Floats, rate_hz: float | None) -> list[str]:
    names = [name for sensor in sensors for name in _COLUMNS[sensor]]
    if rows.shape[1] > len(names) and (first := _counting(rows[:, 0], rate_hz)):
        names.insert(0, first)
    spare = rows.shape[1] - len(names)
    if "effort" in names and 0 < spare < MAX_BANDS:
        at = names.index("effort")
        names[at:at] = ["effort"] * spare
    elif "red" in names and spare == -1:
        names.remove("red")
    if len(names) != rows.shape[1]:
        cause = f"has {rows.shape[1]} values a line, where {','.join(names)} was expected"
        raise ScreeningError(SOURCE, cause, "Name them with --columns, as in time_s,red,ir.")
    return names


def _counting(values: Floats, rate_hz: float | None) -> str | None:
    """Return the name for a first column that is the time or counts the lines, or None."""
    steps = np.diff(values)
    if len(steps) < 10 or (steps > 0).mean() < 0.9:
        return None
    step = float(np.median(steps))
    if (steps == 1).mean() >= 0.9 and rate_hz:
        return "sample"
    if rate_hz is None or any(abs(step * rate_hz / unit - 1) < 0.25 for unit in (1, 1000)):
        # A band may rise for this long too, but not at an even pace.
        return "time" if np.median(np.abs(steps - step)) <= 0.1 * step or not rate_hz else None
    return None


def _places(sensor: str, names: Sequence[str], meanings: Sequence[str | None]) -> list[int]:
    wanted = _COLUMNS[sensor]
    found = [at for name in wanted for at, meaning in enumerate(meanings) if meaning == name]
    if not found and len(wanted) == 1:
        found = [at for at, meaning in enumerate(meanings) if meaning is None]
    fits = 1 <= len(found) <= MAX_BANDS if sensor == "stretch" else len(found) == len(wanted)
    if not fits and not (sensor == "light" and [meanings[at] for at in found] == ["ir"]):
        cause = f"has no clear {sensor} signal among its columns ({', '.join(map(repr, names))})"
        raise ScreeningError(SOURCE, cause, f"Name them with --columns, using {','.join(wanted)}.")
    return found


def _rate_hz(steps_s: Floats) -> float | None:
    """Return the rate from the usual steps, without those across lost or garbled lines."""
    usual_s = median_low(steps_s.tolist()) if len(steps_s) else 0.0
    if not usual_s > 0:
        return None
    return float(f"{1 / steps_s[np.abs(steps_s - usual_s) <= 0.6 * usual_s].mean():.3g}")
