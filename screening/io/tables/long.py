"""Long tables: a row for each signal and time, with a column that names the signal.

OSCAR exports these, and so do phone apps that log several sensors into one file.
"""

import re
from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from screening.errors import Choice, Question, ScreeningError
from screening.io.channels import Labelled, Leftover, is_doubtful, unread_channels
from screening.io.options import SIGNALS, ReadOptions, signal_name
from screening.io.recording import MAX_COLUMNS, NoSignalError, Notes, Recording, check_length
from screening.io.tables.choose import SLOW, bare_axes, column_named
from screening.io.tables.columns import AXES, is_signal_heading, meaning_of, number_in, plain
from screening.io.tables.rows import Rows, TimeColumns, find_time_columns, on_grid, read_rows
from screening.io.tables.sheet import HEAD_BYTES, Sheet
from screening.io.timing.starts import is_dated
from screening.io.timing.times import DAY_S
from screening.messages import Message
from screening.values import Floats, Signal

NAME_HEADING = re.compile(
    r"(event|signal|sensor|channel|data|record)? ?(event|signal|sensor|channel|type|name|code|id)"
    r"|parameter|variable|metric|measure(ment)?|field|key|kind|label"
)
VALUE_HEADING = re.compile(r"values?|val|data( duration)?|reading|measurement|wert|値")
CPAP_NAMES = re.compile(r"(mask|ramp)?pressure(set)?|[ie]pap(set)?|clearairway|leak(total)?")
MAX_CODED_SIGNALS = 8  # a column with more values than this is a reading or a counter
LEAST_SIGNAL_ROWS = 100
LONGEST_HOLD_S = 300  # of a value that is listed only when it changes; a longer step is a gap


@dataclass(frozen=True)
class LongLayout:
    names: int  # the column that names each row's signal
    values: tuple[int, ...]  # one column, or x, y and z
    times: tuple[int, ...]


def long_layout(sheet: Sheet, time: TimeColumns) -> LongLayout | None:
    """Return each column's part if the table is long, or else None."""
    if not sheet.sample or not time.all or any(map(is_signal_heading, sheet.headings)):
        return None
    others = [at for at in range(len(sheet.headings)) if at not in time.all]
    cells = {at: found for at in others if (found := {row[at] for row in sheet.sample} - {""})}
    words = [at for at in cells if not any(map(number_in, cells[at]))]
    turns = [at for at in cells if _takes_turns(sheet, time, at)]
    numbers = [at for at in cells if at not in words]
    headed = [at for at in numbers if VALUE_HEADING.fullmatch(plain(sheet.headings[at]))]
    unnamed = [at for at in numbers if at not in turns[:1] and not meaning_of(sheet.headings[at])]
    values = bare_axes(sheet, numbers) or tuple(headed or unnamed)
    if len(values) != 1 and not bare_axes(sheet, numbers):
        return None
    names = [at for at in words if any(_signal_of(cell, len(values)) for cell in cells[at])]
    names += [at for at in turns if at not in values]
    # A table that is sorted by signal may name none of ours in its first rows.
    names += [at for at in words if headed and NAME_HEADING.fullmatch(plain(sheet.headings[at]))]
    return LongLayout(names[0], values, time.all) if names else None


def _takes_turns(sheet: Sheet, time: TimeColumns, column: int) -> bool:
    """Tell whether most times have several rows, which a few codes in this column tell apart."""
    codes = {row[column] for row in sheet.sample}
    keys = [(*(row[at] for at in time.all), row[column]) for row in sheet.sample]
    times = {key[:-1] for key in keys}
    distinct = len(set(keys)) > 0.95 * len(keys)
    return 1 < len(codes) <= MAX_CODED_SIGNALS and distinct and len(times) < 0.6 * len(keys)


def read_long(
    sheet: Sheet, layout: LongLayout, options: ReadOptions, wanted: Collection[str], notes: Notes
) -> Recording:
    """Read each signal's rows as a table of their own, and put them on the clock of the first."""
    flagged = {plain(name): signal for signal, name in options.channels.items()}
    texts, listed = _rows_by_name(sheet, layout, flagged, wanted)
    doubtful = {
        name: texts.pop(name) for name in list(texts) if _is_doubtful(name, layout, flagged)
    }
    leftovers = [
        Leftover(name, Labelled(name), partial(_leftover, sheet, layout, text, options))
        for name, text in doubtful.items()
    ]
    used = _one_name_each(sheet, layout, flagged, texts)
    if not used:
        cause = Message(
            "names no known signal in its rows ({names})", names=", ".join(map(repr, listed[:12]))
        )
        remedy = Message("Name one with --channel, as in --channel spo2=NAME.")
        question = Question("channels", tuple(Choice(name, name) for name in listed), "spo2")
        error = NoSignalError(sheet.path, cause, remedy, question)
        raise error.with_unread(unread_channels(sheet.path, leftovers, {}))
    first, parts = None, {}
    for signal, name in used.items():
        rows = _read_part(sheet, layout, texts.pop(name), options, notes, slow=signal in SLOW)
        first = first or rows
        columns = list(rows.columns.values())
        values = columns[0] if len(columns) == 1 else np.column_stack(columns)
        seconds = rows.seconds + _later_s(sheet, rows, first)
        if signal in SLOW and _lists_changes(seconds, values):
            seconds, values = _held(seconds, values)
            notes.assumptions.append(_held_note(sheet, signal))
        parts[signal] = on_grid(sheet.path, seconds, values, interpolate=signal not in SLOW)
    assert first is not None
    # Naming the column of values is harmless, since the rows say which signal each value is.
    named = {
        s
        for s, name in options.channels.items()
        if s in used
        and (plain(name) == plain(used[s]) or column_named(sheet, name) in layout.values)
    }
    return Recording(
        sheet.path,
        "long table",
        _with_vectors(parts),
        starts=first.starts,
        date_orders=first.date_orders,
        night_time=first.night_time,
        named=frozenset(named),
        notes=notes,
        used=used,
        passed_over=tuple(name for name in listed if name not in used.values()),
        unread=unread_channels(sheet.path, leftovers, parts),
        on_cpap=any(CPAP_NAMES.fullmatch(name.lower()) for name in listed)
        and sheet.headings[layout.values[0]] == "Data/Duration",
    )


def _signal_of(name: str, width: int) -> str | None:
    """Return the signal or axis that a row's name means, in a table of so many values a row."""
    if width == 3:
        sensor = re.sub(r"^(android sensor|type) ", "", plain(name))
        return {"mx": "magnet", "ax": "accel"}.get(meaning_of(f"{sensor} x") or "")
    # OSCAR's PulseChange and PressurePulse are events.
    is_event = re.search(r"change|pressure ?pulse|rise|limit", plain(name))
    return meaning_of(name) if is_signal_heading(name) and not is_event else None


def _is_doubtful(name: str, layout: LongLayout, flagged: dict[str, str]) -> bool:
    """Tell whether the rows of this name are no known signal, but could be breathing or SpO2."""
    is_unknown = len(layout.values) == 1 and plain(name) not in flagged and not _signal_of(name, 1)
    return is_unknown and is_doubtful(Labelled(name))


def _leftover(sheet: Sheet, layout: LongLayout, text: bytearray, options: ReadOptions) -> Signal:
    """Read such rows, to see what they hold. Those that make no signal, as events do, give NaN."""
    if text.count(b"\n") >= LEAST_SIGNAL_ROWS:
        with suppress(ScreeningError):
            rows = _read_part(sheet, layout, text, options, Notes(), slow=False)
            return Signal(next(iter(rows.columns.values())), rows.rate_hz)
    return Signal(np.full(1, np.nan), 1.0)


def _rows_by_name(
    sheet: Sheet, layout: LongLayout, flagged: dict[str, str], wanted: Collection[str]
) -> tuple[dict[str, bytearray], list[str]]:
    """Return the times and values of each wanted or doubtful name as text, and all the names."""
    texts: dict[str, bytearray] = defaultdict(bytearray)
    listed: dict[str, None] = {}
    wanted = {*wanted, *(axis for name in AXES if name in wanted for axis in AXES[name])}
    for chunk in sheet.chunks(range(len(sheet.headings))):
        for name, rows in chunk.groupby(chunk[layout.names].str.strip(), sort=False):
            if name and len(listed) < MAX_COLUMNS:
                listed[name[:40]] = None
            is_wanted = (flagged.get(plain(name)) or _signal_of(name, len(layout.values))) in wanted
            if is_wanted or (name[:40] in listed and _is_doubtful(name, layout, flagged)):
                cells = rows[[*layout.times, *layout.values]]
                texts[name] += cells.to_csv(sep="\t", header=False, index=False).encode()
    return texts, list(listed)


def _one_name_each(
    sheet: Sheet, layout: LongLayout, flagged: dict[str, str], names: Collection[str]
) -> dict[str, str]:
    """Return the name of each signal's rows."""
    used = {flagged[plain(name)]: name for name in names if plain(name) in flagged}
    found = defaultdict(list)
    for name in names:
        if name not in used.values():
            found[_signal_of(name, len(layout.values)) or ""].append(name)
    for signal, candidates in found.items():
        if signal not in used and len(candidates) > 1:
            cause = Message(
                "has several signals that could be {signal}: {names}",
                signal=signal_name(signal),
                names=", ".join(map(repr, candidates)),
            )
            question = Question(
                "channels", tuple(Choice(name, name) for name in candidates), signal
            )
            raise ScreeningError(
                sheet.path,
                cause,
                Message("Choose one with --channel {signal}=NAME.", signal=signal_name(signal)),
                question,
            )
        used.setdefault(signal, candidates[0])
    return used


def _read_part(
    sheet: Sheet,
    layout: LongLayout,
    text: bytearray,
    options: ReadOptions,
    notes: Notes,
    *,
    slow: bool,
) -> Rows:
    headings = tuple(sheet.headings[at] for at in (*layout.times, *layout.values))
    sample = [
        line.split("\t") for line in text[: HEAD_BYTES // 16].decode(errors="replace").splitlines()
    ]
    sample = [row for row in sample[: -1 if len(sample) > 1 else None] if len(row) == len(headings)]
    part = Sheet(sheet.path, bytes(text), "utf-8", "\t", sheet.decimal, headings, 0, sample)
    columns = range(len(layout.times), len(headings))
    return read_rows(part, find_time_columns(part), columns, options, notes, slow=slow)


def _later_s(sheet: Sheet, rows: Rows, first: Rows) -> float:
    """Return how much later than the first signal's second 0 this signal's lies."""
    if not (rows.starts and first.starts):
        return rows.origin_s - first.origin_s
    apart_s = min(((a - b).total_seconds() for a in rows.starts for b in first.starts), key=abs)
    if is_dated(first.starts[0]):
        check_length(sheet.path, abs(apart_s))
        return apart_s
    return (apart_s + DAY_S / 2) % DAY_S - DAY_S / 2


def _lists_changes(seconds: Floats, values: Floats) -> bool:
    """Tell whether rows come unevenly and never repeat a value, as a reading at rest would."""
    steps_s = np.diff(seconds)
    if len(steps_s) < 10 or np.mean(np.diff(values) == 0) > 0.05:
        return False
    return bool(np.mean(steps_s > 1.75 * np.quantile(steps_s, 0.1)) > 0.05)


def _held(seconds: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Return a sample a second, each with the value last listed."""
    grid_s = np.arange(seconds[0], seconds[-1] + 0.5)
    last = np.searchsorted(seconds, grid_s, side="right") - 1
    steps_s = np.diff(seconds, append=seconds[-1])
    gap = (steps_s[last] > LONGEST_HOLD_S) & (grid_s - seconds[last] >= 1)
    return grid_s, np.where(gap, np.nan, values[last])


def _held_note(sheet: Sheet, signal: str) -> Message:
    return Message(
        "{file} lists {signal} only where it changes, so each value was held until the next.",
        file=sheet.path.name,
        signal=signal_name(signal),
    )


def _with_vectors(parts: dict[str, Signal]) -> dict[str, Signal]:
    """Return the signals, with axes that came in rows of their own made into one."""
    for name, axes in AXES.items():
        if set(axes) <= parts.keys():
            times_s = parts[axes[0]].times_s + 0.5 / parts[axes[0]].rate_hz
            stacked = np.column_stack([parts[axis].at(times_s) for axis in axes])
            parts[name] = replace(parts[axes[0]], values=stacked)
    return {name: parts[name] for name in SIGNALS if name in parts}
