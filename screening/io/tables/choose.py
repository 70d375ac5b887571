"""Which columns are which signals: by flag, by heading, and failing those by place and values."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping

import numpy as np

from screening.errors import Choice, Question, ScreeningError
from screening.io.channels.labels import FLOWS
from screening.io.options import SIGNALS, signal_name
from screening.io.readings import (
    LOWEST_USUAL_SPO2,
    NO_READING,
    PULSE_RANGE,
    SPO2_RANGE,
    mask_pulse,
    mask_spo2,
)
from screening.io.recording import Notes, guessed_column
from screening.io.tables.columns import AXES, axis_of, meaning_of, plain
from screening.io.tables.numbers import number_in
from screening.io.tables.sheet import Sheet
from screening.messages import Message
from screening.values import Floats

Chosen = dict[str, tuple[int, ...]]  # a signal's column; or its axes; or the bands to be summed

BANDS = ("chest", "abdomen", "effort")
SLOW = ("spo2", "pulse", "motion")  # an oximeter's readings, which are never interpolated
# Medians, in percent, for telling SpO2 from a pulse where no heading does.
USUAL_SPO2 = 90  # a column at or over this needs nothing else to speak for it
CLEAR_LEAD = 3  # by which SpO2 must top a pulse that could pass for it
BESIDE = ("pulse", "motion", "accel")  # signals that say nothing of breathing on their own


def column_named(sheet: Sheet, name: str) -> int | None:
    """Find a column by its heading in any case, or by its place, counted from 1."""
    if name in sheet.headings:
        return sheet.headings.index(name)
    if plain(name) and plain(name) in (headings := [plain(text) for text in sheet.headings]):
        return headings.index(plain(name))
    is_place = re.fullmatch("[0-9]{1,3}", name) and 1 <= int(name) <= len(sheet.headings)
    return int(name) - 1 if is_place else None


def title(sheet: Sheet, at: int) -> str:
    """Return a column's heading, or failing one its number."""
    return sheet.headings[at][:40] or str(at + 1)


def titles(sheet: Sheet, columns: Collection[int] | None = None) -> str:
    """List the first of these columns, or of all, for a message."""
    listed = list(range(len(sheet.headings)) if columns is None else columns)
    return ", ".join(repr(title(sheet, at)) for at in listed[:12]) + ", ..." * (len(listed) > 12)


def by_flag(sheet: Sheet, channels: Mapping[str, str]) -> Chosen:
    """Find the columns that --channel names. Axes or bands are given with commas: magnet=X,Y,Z."""
    chosen = {}
    for signal, names in channels.items():
        several = (signal in AXES or signal in BANDS) and column_named(sheet, names) is None
        found = [column_named(sheet, name) for name in (names.split(",") if several else [names])]
        if None not in found and (signal not in AXES or len(found) == 3):
            chosen[signal] = tuple(at for at in found if at is not None)
    return chosen


def by_heading(sheet: Sheet, taken: Collection[int], wanted: Collection[str]) -> Chosen:
    """Find the `wanted` signals by their headings, among the columns not yet taken."""
    found = defaultdict(list)
    for at, heading in enumerate(sheet.headings):
        if at not in taken:
            found[meaning_of(heading)].append(at)
    chosen: Chosen = {}
    if "magnet" in wanted and len(lacking := [a for a in AXES["magnet"] if not found[a]]) == 1:
        remedy = Message("Give all three, or name them with --channel magnet=X,Y,Z.")
        raise ScreeningError(
            sheet.path, Message("lacks the magnetic axis {axis}", axis=lacking[0]), remedy
        )
    for signal in wanted:
        if signal in AXES:
            if all(found[axis] for axis in AXES[signal]):
                chosen[signal] = tuple(found[axis][0] for axis in AXES[signal])
        elif found[signal]:
            chosen[signal] = _among(sheet, signal, found[signal])
    return chosen


def _among(sheet: Sheet, signal: str, columns: list[int]) -> tuple[int, ...]:
    exact = [at for at in columns if plain(sheet.headings[at]) == signal]
    if len(exact) == 1:
        return (exact[0],)
    if signal in BANDS and not exact and len(columns) <= 4:
        return tuple(columns)
    alike = all(row[at] == row[columns[0]] for row in sheet.sample for at in columns)
    if alike or signal in (*BESIDE, *FLOWS):  # the other flows become its alternatives
        return (columns[0],)
    cause = Message(
        "has several columns that could be {signal}: {columns}",
        signal=signal_name(signal),
        columns=titles(sheet, columns),
    )
    remedy = Message("Choose one with --channel {signal}=NAME.", signal=signal_name(signal))
    raise ScreeningError(sheet.path, cause, remedy, which_column(sheet, signal, columns))


def which_column(sheet: Sheet, signal: str, columns: Collection[int]) -> Question:
    """Return the question which of these columns is the signal, with a few values of each."""
    rows = sheet.sample[:: len(sheet.sample) // 3 + 1]
    choices = [
        Choice(name_of(sheet, at), f"{title(sheet, at)}: {', '.join(r[at][:12] for r in rows)} …")
        for at in columns
    ]
    return Question("channels", tuple(choices), signal)


def name_of(sheet: Sheet, at: int) -> str:
    """Return what `column_named` takes for this column: its heading if that is unique."""
    heading = sheet.headings[at]
    return heading if heading and column_named(sheet, heading) == at else str(at + 1)


def unknown_columns(sheet: Sheet, taken: Collection[int]) -> list[int]:
    """Return the columns whose heading says nothing, and that hold numbers or no words."""
    return [at for at in numeric_columns(sheet, taken) if meaning_of(sheet.headings[at]) is None]


def numeric_columns(sheet: Sheet, taken: Collection[int]) -> list[int]:
    """Return the columns, apart from those taken, that hold numbers or no words."""
    columns = []
    for at, heading in enumerate(sheet.headings):
        cells = {row[at] for row in sheet.sample[:: len(sheet.sample) // 50 + 1]}
        numeric = any(map(number_in, cells)) or not any(c.isalnum() for c in "".join(cells))
        if at not in taken and numeric and (heading or any(cells)):
            columns.append(at)
    return columns


def by_role(sheet: Sheet, role: str, unknown: list[int], notes: Notes) -> Chosen:
    """Return what --effort or --flow makes of columns whose headings say nothing."""
    names = [plain(sheet.headings[at]) for at in unknown]
    stems = {re.sub(r" ?(\d|\b[a-d]|left|right|\b[lr])$", "", name) for name in names}
    if role == "flow":
        signal = "pressure" if "press" in "".join(names) else "airflow"
        return {signal: (unknown[0],)} if len(unknown) == 1 else {}
    chosen: Chosen = {}
    if axes := bare_axes(sheet, unknown):
        chosen = {"magnet": axes}
    elif not any(names) and len(names) in (3, 6):
        chosen = {"magnet": tuple(unknown[:3]), "accel": tuple(unknown[3:])}
    elif len(unknown) <= 4 and len(stems) == 1:  # ch1, ch2: bands that rise together
        chosen = {"effort": tuple(unknown)}
    chosen = {signal: columns for signal, columns in chosen.items() if columns}
    if len(unknown) > 1:
        note_guesses(sheet, chosen, notes)
    return chosen


def bare_axes(sheet: Sheet, unknown: list[int]) -> tuple[int, ...]:
    """Return the columns x, y and z in that order, where headings name no sensor; else none."""
    axes = {axis_of(sheet.headings[at]): at for at in unknown}
    return tuple(axes[axis] for axis in "xyz") if {"x", "y", "z"} <= axes.keys() else ()


def by_values(
    sheet: Sheet, columns: Mapping[int, Floats], *, told: bool, has_pulse: bool
) -> Chosen:
    """Find SpO2, and the pulse beside it, among columns whose headings say nothing.

    `told` says that the user named this file as the oximeter's. A pulse can pass for SpO2, and
    would give a normal night, so where the values leave a doubt the user is asked.
    """
    levels = {at: _spo2_level(values) for at, values in columns.items()}
    first, *later = columns
    if not any(levels[at] for at in (first, *later[:1])):  # a ring that was never worn
        fitting = [first] if told or has_pulse or later else []
    else:
        fitting = [at for at in columns if levels[at] >= LOWEST_USUAL_SPO2]
        lower = [at for at in columns if SPO2_RANGE[0] <= levels[at] < LOWEST_USUAL_SPO2]
        if fitting and not _is_clearly_spo2(fitting, columns, levels, told=told or has_pulse):
            raise _which_is_spo2(sheet, sorted(fitting + lower))
        fitting = fitting or (sorted(lower, key=levels.__getitem__, reverse=True) if told else [])
    if not fitting:
        return {}
    chosen: Chosen = {"spo2": (fitting[0],)}
    return chosen if has_pulse else chosen | pulse_beside(fitting[0], columns)


def pulse_beside(spo2: int, columns: Mapping[int, Floats]) -> Chosen:
    """Find the pulse in the column after SpO2, or else in the one before it."""
    beside = [at for at in (spo2 + 1, spo2 - 1) if at in columns and _is_pulse(columns[at])]
    # A column of zeros, such as motion, is the pulse only if neither has readings.
    beside.sort(key=lambda at: len(_readings(columns[at])) == 0)
    return {"pulse": (beside[0],)} if beside else {}


def _is_clearly_spo2(
    fitting: list[int], columns: Mapping[int, Floats], levels: Mapping[int, float], *, told: bool
) -> bool:
    """Tell whether the first of the columns that could be SpO2 is the only likely one.

    Oximeters write SpO2 before the pulse, it is mostly the higher, and it dips where the pulse
    surges. Between two candidates, all three must agree.
    """
    best, *others = fitting
    if not others:
        leads = best == next(iter(columns)) and (told or len(columns) > 1)
        return levels[best] >= USUAL_SPO2 or (leads and (told or _dips(columns[best]) >= 0))
    return all(
        levels[best] >= levels[at] + CLEAR_LEAD and _dips(columns[best]) >= _dips(columns[at])
        for at in others
    )


def _dips(values: Floats) -> float:
    """Return how much further the readings fall below their median than they rise above it."""
    low, middle, high = np.nanpercentile(mask_spo2(values), [2, 50, 98])
    return float((middle - low) - (high - middle))


def _which_is_spo2(sheet: Sheet, columns: list[int]) -> ScreeningError:
    cause = Message("does not say which column is SpO2, and a pulse could pass for it")
    flags = " or ".join(f"--channel spo2={as_argument(sheet, at)}" for at in columns)
    return ScreeningError(
        sheet.path,
        cause,
        Message("Say which with {flags}.", flags=flags),
        which_column(sheet, "spo2", columns),
    )


def as_argument(sheet: Sheet, at: int) -> str:
    """Return the column's heading if any shell would pass it on as typed, or else its number."""
    name = name_of(sheet, at)
    return name if re.fullmatch(r"\w+", name, re.ASCII) else str(at + 1)


def _readings(values: Floats) -> Floats:
    return values[np.isfinite(values) & ~np.isin(values, NO_READING)]


def _spo2_level(values: Floats) -> float:
    """Return the median if these can be SpO2, 0 without readings, and -1 for something else."""
    readings = _readings(values)
    if len(readings) == 0:
        return 0
    if len(codes := np.unique(readings[readings > 100])) <= 2 and (codes > PULSE_RANGE[1]).all():
        readings = readings[readings <= 100] if (readings <= 100).any() else readings  # no finger
    percent = mask_spo2(readings)
    # A belt may move within 0.5 to 1 as well, but an oximeter's values come in coarse steps.
    coarse = len(np.unique(readings)) <= 500
    fits = np.isfinite(percent).mean() >= 0.95 and (readings > 100).mean() < 0.002
    return float(np.nanmedian(percent)) if coarse and fits else -1


def _is_pulse(values: Floats) -> bool:
    readings = _readings(values)
    return len(readings) == 0 or bool(np.isfinite(mask_pulse(readings)).mean() >= 0.9)


def note_guesses(sheet: Sheet, chosen: Chosen, notes: Notes) -> None:
    """Say which columns were taken without a heading or a flag to go by."""
    for signal in sorted(chosen, key=SIGNALS.index):
        notes.assumptions.append(guessed_column(sheet.path, titles(sheet, chosen[signal]), signal))
