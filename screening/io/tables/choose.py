"""Which columns are which signals: by flag, by heading, and failing those by place and values."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from screening.errors import Choice, Question, ScreeningError
from screening.io.channels import (
    BELTS,
    BREATHING,
    FLOWS,
    SLOWEST_BREATHING_HZ,
    Labelled,
    is_bare_pressure,
    is_therapy_pressure,
    shows_breathing,
)
from screening.io.options import SIGNALS, signal_name
from screening.io.recording import (
    LOWEST_USUAL_SPO2,
    PULSE_RANGE,
    SPO2_RANGE,
    Notes,
    guessed_column,
    mask_pulse,
    mask_spo2,
    written_values,
)
from screening.io.tables.columns import (
    AXES,
    axis_of,
    meaning_of,
    names_an_event,
    number_in,
    plain,
    to_numbers,
)
from screening.io.tables.sheet import Sheet
from screening.io.timing.stamps import parse_stamps
from screening.io.timing.times import DAY_S, SERIAL_DAYS
from screening.messages import Message
from screening.values import Floats, Signal

Chosen = dict[str, tuple[int, ...]]  # a signal's column; or its axes; or the bands to be summed

SLOW = ("spo2", "pulse", "motion")  # an oximeter's readings, which are never interpolated
# Medians, in percent, for telling SpO2 from a pulse where no heading does.
USUAL_SPO2 = 90  # a column at or over this needs nothing else to speak for it
CLEAR_LEAD = 3  # by which SpO2 must top a pulse that could pass for it
BESIDE = ("pulse", "motion", "accel")  # signals that say nothing of breathing on their own

# A line above the rows of a file that holds one signal, as in "Signal Type: Flow_TH_Type".
SIGNAL_TITLE = re.compile(
    r"(?i)\W*(?:(?:signal|channel|sensor)[ _]?(?:type|name|label)?|label)"
    r"\s*[:=]\W*(.+?)(?:_type)?\W*"
)
NO_NAME = re.compile(r"(raw )?(values?|val|data|signal|reading|sample|y|wert|値)?")
UNIT = re.compile(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]")

DURATION_HEADING = re.compile(r"\b(duration|dur|dauer|durée)\b|持続")
LENGTH_HEADING = re.compile(r"\b(duration|dur|length|end|stop|dauer|ende|durée)\b|持続|終了")
LEAST_EVENT_SHARE = 0.1  # of the rows; stages and body positions may be listed among the events
LONGEST_SAMPLE_STEP_S = 30  # rows evenly spaced up to an epoch apart are samples with labels
EVEN_SHARE = 0.8  # of the steps


# By flag, by heading, and by the flag that the file was given after


def by_flag(sheet: Sheet, channels: Mapping[str, str]) -> Chosen:
    """Find the columns that --channel names. Axes or bands are given with commas: magnet=X,Y,Z."""
    chosen = {}
    for signal, names in channels.items():
        several = (signal in AXES or signal in BELTS) and column_named(sheet, names) is None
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
    """Choose among the columns that are headed as one signal, or ask."""
    exact = [at for at in columns if plain(sheet.headings[at]) == signal]
    if len(exact) == 1:
        return (exact[0],)
    if signal in BELTS and not exact and len(columns) <= 4:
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


# SpO2 and the pulse, by their values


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
    beside.sort(key=lambda at: len(written_values(columns[at])) == 0)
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


def _spo2_level(values: Floats) -> float:
    """Return the median if these can be SpO2, 0 without readings, and -1 for something else."""
    readings = written_values(values)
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
    readings = written_values(values)
    return len(readings) == 0 or bool(np.isfinite(mask_pulse(readings)).mean() >= 0.9)


# Belts and flow, by the words of a heading, a title or the file's name


def with_titled_heading(sheet: Sheet, times: Collection[int]) -> Sheet:
    """Give a table's only column of values the name that a title line has for it."""
    at = _lone_column(sheet, times)
    found = next(filter(None, map(SIGNAL_TITLE.fullmatch, sheet.titles)), None)
    if at is None or found is None:
        return sheet
    return replace(sheet, headings=(*sheet.headings[:at], found[1], *sheet.headings[at + 1 :]))


def column_label(sheet: Sheet, at: int) -> Labelled:
    """Return a column's heading as a label and a unit."""
    found = UNIT.fullmatch(sheet.headings[at])
    with_unit = Labelled(found[1], unit=found[2]) if found else None
    # Brackets may also hold part of the name: "Flow (CPAP)".
    whole = Labelled(sheet.headings[at], unit=found[2] if found else "")
    return (
        with_unit
        if with_unit
        and with_unit.identity.kind == whole.identity.kind
        and not whole.identity.from_pap
        else whole
    )


def breathing_columns(
    sheet: Sheet, times: Collection[int], taken: Collection[int], wanted: Collection[str]
) -> dict[int, Labelled]:
    """Return the free columns that name a `wanted` belt or flow, the likeliest first."""
    labels = {
        at: column_label(sheet, at)
        for at in numeric_columns(sheet, {*times, *taken})
        # "temp" is no signal by itself, but a thermistor's column may be `nasal_temp`.
        if meaning_of(sheet.headings[at]) in (None, *BREATHING)
        or "temp" in plain(sheet.headings[at])
    }
    if (at := _lone_column(sheet, times)) in labels:
        labels[at] = Labelled(sheet.path.stem)
    found = [at for at in labels if labels[at].identity.kind in {*BREATHING} & {*wanted}]
    return {at: labels[at] for at in sorted(found, key=lambda at: labels[at].identity.rank)}


def borne_out(
    sheet: Sheet, labels: Mapping[int, Labelled], signals: Mapping[int, Signal]
) -> list[int]:
    """Return those of the columns whose samples do not speak against their words.

    A file's name says little, and "pressure" may be the weather's, so these must show breathing.
    """

    def fits(at: int) -> bool:
        is_bare = is_bare_pressure(labels[at])
        if is_bare and is_therapy_pressure(labels[at], signals[at]):
            return False
        if is_bare or labels[at].label == sheet.path.stem != sheet.headings[at]:
            return shows_breathing(signals[at])
        return signals[at].rate_hz >= SLOWEST_BREATHING_HZ

    return list(filter(fits, labels))


def _lone_column(sheet: Sheet, times: Collection[int]) -> int | None:
    """Return the table's only column of values, if its heading does not say what they are."""
    columns = numeric_columns(sheet, times)
    is_lone = len(columns) == 1 and NO_NAME.fullmatch(plain(sheet.headings[columns[0]]))
    return columns[0] if is_lone else None


# A list of scored events, as a polygraph's software exports beside a night, has no signal


def is_event_list(sheet: Sheet) -> bool:
    """Tell whether the rows are events, and not samples or epochs that bear an event's name.

    Such a list may have columns like `Min SpO2` and `Sleep Stage`, which are no recording.
    """
    rows = sheet.sample
    events = sum(any(map(names_an_event, row)) for row in rows)
    has_lengths = any(DURATION_HEADING.search(plain(heading)) for heading in sheet.headings)
    if not rows or (events < LEAST_EVENT_SHARE * len(rows) and not has_lengths):
        return False
    steps_s = _steps_s(sheet)
    if events < LEAST_EVENT_SHARE * len(rows):  # the file's name may say what they all are
        return steps_s is not None and _are_sparse(steps_s)
    if steps_s is None:
        return any(LENGTH_HEADING.search(plain(heading)) for heading in sheet.headings)
    usual_s = float(np.median(steps_s))
    return usual_s > LONGEST_SAMPLE_STEP_S or not (_are_even(steps_s) or usual_s < 1)


def _are_even(steps_s: np.ndarray) -> bool:
    usual_s = np.median(steps_s)
    return bool(np.mean(np.abs(steps_s - usual_s) <= 0.1 * usual_s) >= EVEN_SHARE)


def _are_sparse(steps_s: np.ndarray) -> bool:
    return bool(np.median(steps_s) > LONGEST_SAMPLE_STEP_S) and not _are_even(steps_s)


def _steps_s(sheet: Sheet) -> np.ndarray | None:
    """Return the steps of the first column that is a clock or counts seconds, or None."""
    for at, heading in enumerate(sheet.headings):
        cells = pd.Series([row[at] for row in sheet.sample])
        seconds = parse_stamps(cells).seconds
        if re.fullmatch(r"(time|onset|start( time)?)( s| sec| seconds)?", plain(heading)):
            seconds = seconds if np.isfinite(seconds).any() else to_numbers(cells, sheet.decimal)
        if len(known := seconds[np.isfinite(seconds)]) > max(1, len(cells) / 2):
            steps = np.abs(np.diff(known))
            in_days = SERIAL_DAYS[0] < known.min() < SERIAL_DAYS[1] and np.median(steps) < 0.01
            return steps * DAY_S if in_days and np.ptp(known) < 1 else steps
    return None


# Naming columns, in flags and in messages


def column_named(sheet: Sheet, name: str) -> int | None:
    """Find a column by its heading in any case, or by its place, counted from 1."""
    if name in sheet.headings:
        return sheet.headings.index(name)
    if plain(name) and plain(name) in (headings := [plain(text) for text in sheet.headings]):
        return headings.index(plain(name))
    is_place = re.fullmatch("[0-9]{1,3}", name) and 1 <= int(name) <= len(sheet.headings)
    return int(name) - 1 if is_place else None


def name_of(sheet: Sheet, at: int) -> str:
    """Return what `column_named` takes for this column: its heading if that is unique."""
    heading = sheet.headings[at]
    return heading if heading and column_named(sheet, heading) == at else str(at + 1)


def as_argument(sheet: Sheet, at: int) -> str:
    """Return the column's heading if any shell would pass it on as typed, or else its number."""
    name = name_of(sheet, at)
    return name if re.fullmatch(r"\w+", name, re.ASCII) else str(at + 1)


def title(sheet: Sheet, at: int) -> str:
    """Return a column's heading, or failing one its number."""
    return sheet.headings[at][:40] or str(at + 1)


def titles(sheet: Sheet, columns: Collection[int] | None = None) -> str:
    """List the first of these columns, or of all, for a message."""
    listed = list(range(len(sheet.headings)) if columns is None else columns)
    return ", ".join(repr(title(sheet, at)) for at in listed[:12]) + ", ..." * (len(listed) > 12)


def which_column(sheet: Sheet, signal: str, columns: Collection[int]) -> Question:
    """Return the question which of these columns is the signal, with a few values of each."""
    rows = sheet.sample[:: len(sheet.sample) // 3 + 1]
    choices = [
        Choice(name_of(sheet, at), f"{title(sheet, at)}: {', '.join(r[at][:12] for r in rows)} …")
        for at in columns
    ]
    return Question("channels", tuple(choices), signal)


def note_guesses(sheet: Sheet, chosen: Chosen, notes: Notes) -> None:
    """Say which columns were taken without a heading or a flag to go by."""
    for signal in sorted(chosen, key=SIGNALS.index):
        notes.assumptions.append(guessed_column(sheet.path, titles(sheet, chosen[signal]), signal))
