"""A table in any dialect to a recording.

`text` decodes the file, `sheet` finds its layout, `choose` says which column is which signal (by
the headings of `columns`), and `rows` reads and times them. `long` takes tables of the long form.
"""

import re
import shlex
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

from screening.errors import ScreeningError
from screening.io.channels import (
    BELTS,
    RHYTHM_RATE_HZ,
    Labelled,
    Leftover,
    ValidityFlag,
    block_means,
    first_choice,
    flag_codes,
    is_doubtful,
    is_therapy_pressure,
    marked_invalid,
    may_be_mask_pressure,
    unread_channels,
    validity_flag,
)
from screening.io.options import ROLES, SIGNALS, ReadOptions, signal_name
from screening.io.recording import (
    LOWEST_USUAL_SPO2,
    NoSignalError,
    Notes,
    Recording,
    Unread,
    mask_spo2,
)
from screening.io.tables import choose
from screening.io.tables.choose import (
    BESIDE,
    SLOW,
    Chosen,
    borne_out,
    breathing_columns,
    column_label,
    is_event_list,
    name_of,
    note_guesses,
    numeric_columns,
    title,
    with_titled_heading,
)
from screening.io.tables.columns import AXES, meaning_of, microtesla_per_unit, number_in, to_numbers
from screening.io.tables.long import long_layout, read_long
from screening.io.tables.rows import (
    Rows,
    TimeColumns,
    check_not_shifted,
    find_time_columns,
    no_rows,
    on_grid,
    read_rows,
)
from screening.io.tables.sheet import NOT_A_RECORDING, Sheet
from screening.messages import Message, one_of, sentences
from screening.values import Alternative, Flags, Floats, Signal

FASTEST_OXIMETER_HZ = 5
ROLE_SIGNALS = {"spo2": "spo2", "effort": "effort", "flow": "airflow"}  # for examples in advice
MAX_GUESSED_COLUMNS = 6  # an oximeter's export has no more

MISSING_SHARE = 0.05  # of the rows; more than this is worth a warning

NO_BREATHING = ("time", "stage", "pulse", "motion", "red", "ir", *AXES["accel"], *AXES["magnet"])


def read_table(
    sheet: Sheet, options: ReadOptions, roles: Collection[str], wanted: Collection[str]
) -> Recording:
    """Read the `wanted` signals that the table has. `roles` are what the user says it holds."""
    sheets = tuple(_unread_sheet(sheet.path, name) for name in sheet.sheets_of_readings)
    try:
        recording = _read_sheet(sheet, options, roles, wanted)
    except NoSignalError as error:
        error.unread = (*(error.unread or ()), *sheets) or error.unread
        raise
    return replace(recording, unread=(*recording.unread, *sheets))


def _read_sheet(
    sheet: Sheet, options: ReadOptions, roles: Collection[str], wanted: Collection[str]
) -> Recording:
    """Choose the columns by their names, read the rows, then choose the rest by their values."""
    notes, time = _sheet_notes(sheet), find_time_columns(sheet)
    if not sheet.sample and _is_header_of_signals(sheet):
        raise no_rows(sheet)
    if not sheet.sample or not (time.all or _has_numbers(sheet)):
        raise NoSignalError(sheet.path, Message("is not a table of readings"), NOT_A_RECORDING)
    check_not_shifted(sheet, time)
    if layout := long_layout(sheet, time):
        return read_long(sheet, layout, options, wanted, notes)
    sheet = with_titled_heading(sheet, time.all)
    flagged = choose.by_flag(sheet, options.channels)
    if not roles and is_event_list(sheet):
        error = NoSignalError(
            sheet.path, Message("is a list of events, not a recording"), NOT_A_RECORDING
        )
        raise error.with_unread(())
    chosen, unknown = _named_columns(sheet, time, flagged, roles, wanted, notes)
    told = "spo2" in roles
    candidates = (
        _candidates(sheet, time, chosen, unknown, told, options) if "spo2" in wanted else []
    )
    taken = {*chain(*chosen.values(), *flagged.values())}
    worded = breathing_columns(sheet, time.all, taken, set(wanted) - flagged.keys())
    # A file's name, unlike a heading, does not outweigh values that look like SpO2.
    candidates = [at for at in candidates if at not in worded or _has_readings(sheet, [at])]
    worded = {at: label for at, label in worded.items() if at not in candidates}
    no_signal = partial(_no_signal, sheet, time, unknown, roles, options)
    if not (chosen or candidates or worded):
        raise no_signal()
    flags = _flag_columns(sheet, {*time.all, *taken, *worded})
    candidates = [at for at in candidates if at not in flags]
    columns = sorted({*candidates, *worded, *flags, *chain(*chosen.values())})
    slow = chosen.keys() <= set(SLOW) and not (worded and not chosen)
    try:
        parsers = dict.fromkeys(flags, flag_codes)
        rows = read_rows(sheet, time, columns, options, notes, slow=slow, parsers=parsers)
    except ScreeningError as error:
        if chosen or told or (time.clock and _has_readings(sheet, candidates)):
            raise
        # Nothing says that this is a recording, so its odd times are no error.
        raise no_signal() from error
    if candidates and (told or _rows_a_second(rows) <= FASTEST_OXIMETER_HZ):
        chosen |= _guessed_by_values(
            sheet, chosen, {at: rows.columns[at] for at in candidates}, told, notes
        )
    recording = _table_recording(sheet, time, rows, chosen, worded, flags, notes)
    if not recording.signals:
        raise no_signal()
    return replace(recording, named=frozenset(flagged))


def _sheet_notes(sheet: Sheet) -> Notes:
    note = Message(
        "{file}: only its longest sheet was read, and not {sheets}.",
        file=sheet.path.name,
        sheets=", ".join(map(repr, sheet.other_sheets[:12])),
    )
    return Notes([note] if sheet.other_sheets else [])


def _unread_sheet(path: Path, name: str) -> Unread:
    message = Message(
        "{file}: the sheet {sheet} could hold breathing or SpO2, but was not read. If it does, "
        "save it as CSV and give that too. Then, or if it does not, give --ignore {name}.",
        file=path.name,
        sheet=repr(name),
        name=shlex.quote(name),
    )
    return Unread(name, message, SIGNALS)


def _is_header_of_signals(sheet: Sheet) -> bool:
    meanings = [meaning_of(heading) for heading in sheet.headings if heading]
    return bool({*SIGNALS, "mx"} & {*meanings}) and 2 * meanings.count(None) <= len(meanings)


def _has_numbers(sheet: Sheet) -> bool:
    """Tell whether the rows are numbers, unlike those of prose or a manifest."""
    rows = sheet.sample[:: len(sheet.sample) // 20 + 1]
    words = sum(bool(re.search(r"[^\W\d]{5}", "".join(row))) for row in rows)
    return 2 * words < len(rows) or any(
        all(number_in(r[at]) for r in rows) for at in range(len(rows[0]))
    )


def _named_columns(
    sheet: Sheet,
    time: TimeColumns,
    flagged: Chosen,
    roles: Collection[str],
    wanted: Collection[str],
    notes: Notes,
) -> tuple[Chosen, list[int]]:
    """Return what flags, headings and roles settle, and the columns that say nothing."""
    taken = {*time.all, *(at for columns in flagged.values() for at in columns)}
    not_signals = {*taken, *_flag_columns(sheet, taken)}  # `spo2_ok` is no SpO2
    chosen = choose.by_heading(sheet, not_signals, [name for name in wanted if name not in flagged])
    chosen |= {name: columns for name, columns in flagged.items() if name in wanted}
    unknown = choose.unknown_columns(sheet, taken)
    for role in {"effort", "flow"} & set(roles):
        if not chosen.keys() & set(ROLES[role]) - set(BESIDE):
            chosen |= choose.by_role(sheet, role, unknown, notes)
    # Some apps write a file for each sensor, and say only in its name what x, y and z are.
    by_name = re.search("magnet(?!.*uncal)", sheet.path.name.lower()) and "magnet" in wanted
    if by_name and not chosen and (axes := choose.bare_axes(sheet, unknown)):
        chosen = {"magnet": axes}
        choose.note_guesses(sheet, chosen, notes)
    return chosen, unknown


def _flag_columns(sheet: Sheet, taken: Collection[int]) -> dict[int, ValidityFlag]:
    """Return the free columns that mark readings as valid or not."""
    flags = {at: validity_flag(text) for at, text in enumerate(sheet.headings) if at not in taken}
    return {at: flag for at, flag in flags.items() if flag}


def _candidates(
    sheet: Sheet,
    time: TimeColumns,
    chosen: Chosen,
    unknown: list[int],
    told: bool,
    options: ReadOptions,
) -> list[int]:
    """Return the columns of unknown name whose values may show them to be SpO2 or the pulse."""
    if chosen.keys() == {"spo2"} and not meaning_of(sheet.headings[spo2 := chosen["spo2"][0]]):
        return [at for at in unknown if abs(at - spo2) == 1]  # the user has said which is SpO2
    may_be_oximeter = (time.all or options.rate_hz) and not (
        options.sought or choose.bare_axes(sheet, unknown)
    )
    is_open = chosen.keys() <= set(BESIDE) and (told or may_be_oximeter)
    return unknown[:MAX_GUESSED_COLUMNS] if is_open else []


def _has_readings(sheet: Sheet, columns: list[int]) -> bool:
    """Tell whether the first rows of any of these columns could be SpO2."""
    cells = (pd.Series([row[at] for row in sheet.sample]) for at in columns)
    return any(
        np.mean(mask_spo2(to_numbers(c, sheet.decimal)) >= LOWEST_USUAL_SPO2) > 0.5 for c in cells
    )


def _guessed_by_values(
    sheet: Sheet, chosen: Chosen, values: dict[int, Floats], told: bool, notes: Notes
) -> Chosen:
    guessed = (
        choose.pulse_beside(chosen["spo2"][0], values)
        if "spo2" in chosen
        else choose.by_values(sheet, values, told=told, has_pulse="pulse" in chosen)
    )
    choose.note_guesses(sheet, guessed, notes)
    return guessed


def _rows_a_second(rows: Rows) -> float:
    return (len(rows.seconds) - 1) / max(float(rows.seconds[-1] - rows.seconds[0]), 1e-9)


# The chosen columns as signals


def _table_recording(
    sheet: Sheet,
    time: TimeColumns,
    rows: Rows,
    chosen: Chosen,
    worded: Mapping[int, Labelled],
    flags: Mapping[int, ValidityFlag],
    notes: Notes,
) -> Recording:
    """Make the signals of the `chosen` columns and of the `worded` ones, less what `flags` mark."""
    present = {*chosen, *(label.identity.kind for label in worded.values())}
    marks = [
        (flag.signals, marked_invalid(sheet.path, title(sheet, at), flag, rows.columns[at], notes))
        for at, flag in flags.items()
        if present & set(flag.signals)
    ]

    def read(name: str, columns: tuple[int, ...]) -> Signal:
        return _signal(sheet, rows, name, columns, [bad for names, bad in marks if name in names])

    signals = {name: read(name, columns) for name, columns in chosen.items()}
    more = {at: read(label.identity.kind, (at,)) for at, label in worded.items()}
    further = {
        at: Alternative(label.identity.kind, name_of(sheet, at), more[at], label.identity.from_pap)
        for at in borne_out(sheet, worded, more)
        for label in [worded[at]]
    }
    signals, chosen, alternatives = _with_further(sheet, signals, chosen, further, notes)
    if signals:
        _note_missing_rows(sheet, rows, signals.values(), notes)
    obeyed = [at for at, flag in flags.items() if flag.invalid(rows.columns[at]) is not None]
    taken = {*time.all, *further, *obeyed, *chain(*chosen.values())}
    leftovers = _leftovers_of(sheet, _doubtful_columns(sheet, taken), rows) if signals else []
    in_mask = (
        is_therapy_pressure(one.channel, one.read())
        for one in leftovers
        if may_be_mask_pressure(one.channel)
    )
    others = [at for at in range(len(sheet.headings)) if at not in taken]
    others = [at for at in others if sheet.headings[at] or any(row[at] for row in sheet.sample)]
    names = [name for name in SIGNALS if name in signals]
    return Recording(
        sheet.path,
        sheet.format,
        {name: signals[name] for name in names},
        starts=rows.starts,
        date_orders=rows.date_orders,
        night_time=rows.night_time,
        notes=notes,
        used={name: ", ".join(title(sheet, at) for at in chosen[name]) for name in names},
        passed_over=tuple(title(sheet, at) for at in others),
        unread=unread_channels(sheet.path, leftovers, signals, alternatives),
        alternatives=tuple(alternatives),
        on_cpap=any(one.from_pap for one in alternatives) or any(in_mask),
    )


def _with_further(
    sheet: Sheet,
    signals: dict[str, Signal],
    chosen: Chosen,
    further: Mapping[int, Alternative],
    notes: Notes,
) -> tuple[dict[str, Signal], Chosen, list[Alternative]]:
    """Add the further columns: the first of each kind as its signal, if that is still lacking."""
    signals, chosen, alternatives = dict(signals), dict(chosen), []
    for name in dict.fromkeys([*(one.name for one in further.values()), *{"airflow"} & {*chosen}]):
        same = {at: one for at, one in further.items() if one.name == name}
        if name in chosen:
            at = chosen[name][0]
            from_pap = column_label(sheet, at).identity.from_pap
            same = {at: Alternative(name, name_of(sheet, at), signals[name], from_pap)} | same
        else:
            at = next(iter(same))
            signals[name], chosen[name] = same[at].signal, (at,)
            note_guesses(sheet, {name: (at,)}, notes)
        alternatives += first_choice(list(same.values()))[1]
    return signals, chosen, alternatives


def _signal(
    sheet: Sheet, rows: Rows, name: str, columns: tuple[int, ...], invalid: list[Flags]
) -> Signal:
    """Return one signal on an even grid: its axes stacked, or its bands summed."""
    parts = [rows.columns[at] for at in columns]
    if name == "magnet":
        parts = [microtesla_per_unit(sheet.headings[at]) * rows.columns[at] for at in columns]
    if name in BELTS:  # a band that never gave a value is not connected
        parts = [part for part in parts if np.isfinite(part).any()] or parts[:1]
    values = np.column_stack(parts) if name in AXES else sum(parts[1:], parts[0])
    seconds, filled = rows.seconds, np.isfinite(parts[0])
    if invalid:
        values = values.copy()
        values[np.any(invalid, axis=0)] = np.nan
    # A slower sensor in the same table fills only every few rows.
    if (count := filled.sum()) >= 10 and (filled[1:] & filled[:-1]).sum() < 0.4 * count:
        seconds, values = seconds[filled], values[filled]
    return on_grid(sheet.path, seconds, values, interpolate=name not in SLOW)


def _note_missing_rows(sheet: Sheet, rows: Rows, signals: Collection[Signal], notes: Notes) -> None:
    share = 1 - len(rows.seconds) / max(len(signal.values) for signal in signals)
    if share > MISSING_SHARE:
        notes.warnings.append(
            Message(
                "{file}: {percent}% of its rows are missing.",
                file=sheet.path.name,
                percent=round(100 * share),
            )
        )


# The other columns, read coarsely to see what they hold


def _doubtful_columns(sheet: Sheet, taken: Collection[int]) -> list[int]:
    """Return the free columns of numbers whose headings do not rule out breathing or SpO2."""
    return [
        at
        for at in numeric_columns(sheet, taken)
        if meaning_of(sheet.headings[at]) not in NO_BREATHING
        and is_doubtful(column_label(sheet, at))
    ]


def _leftovers_of(sheet: Sheet, columns: list[int], rows: Rows) -> list[Leftover]:
    """Describe these columns. All are read in one further pass, once any is asked for."""
    read_all = cache(partial(_coarse_signals, sheet, columns, rows.rate_hz))

    def read(at: int) -> Signal:
        return read_all()[at]

    return [
        Leftover(name_of(sheet, at), column_label(sheet, at), partial(read, at)) for at in columns
    ]


def _coarse_signals(sheet: Sheet, columns: list[int], rate_hz: float) -> dict[int, Signal]:
    """Read columns at a few samples a second, so that a wide table needs little memory."""
    factor = max(1, int(rate_hz / RHYTHM_RATE_HZ))
    parts: dict[int, list[Floats]] = {at: [] for at in columns}
    for chunk in sheet.chunks(()):
        for at in columns:
            parts[at].append(block_means(to_numbers(chunk[at], sheet.decimal), factor))
    return {at: _without_gaps(np.concatenate(parts[at]), rate_hz / factor) for at in columns}


def _without_gaps(values: Floats, rate_hz: float) -> Signal:
    """Close up the rows that a slower sensor leaves empty."""
    filled = np.flatnonzero(np.isfinite(values))
    step = float(np.median(np.diff(filled))) if len(filled) > 1 else 1.0
    return Signal(values[filled], rate_hz / step)


# A table that gave no signal


def _no_signal(
    sheet: Sheet,
    time: TimeColumns,
    unknown: list[int],
    roles: Collection[str],
    options: ReadOptions,
) -> NoSignalError:
    """Return the error for a table without a signal, with advice that fits the file."""
    if "audio" in roles:
        return NoSignalError(
            sheet.path, Message("is a table, not sound"), Message("Give it without --audio.")
        )
    if len(sheet.headings) == 1 and re.search("[,;]", sheet.headings[0]):
        remedy = Message(
            'Give the original export, or split it with "Text to Columns" in a spreadsheet.'
        )
        return NoSignalError(sheet.path, Message("has each row in a single cell"), remedy)
    cause = _lacking(sheet, options.sought or roles)
    signals = options.sought or [ROLE_SIGNALS[role] for role in roles][:1]
    if not signals:  # the example must be one that works
        readings = [at for at in unknown if _has_readings(sheet, [at])]
        signals, unknown = (["spo2"], readings) if readings else (["effort"], unknown)
    advice = [_how_to_name(sheet, unknown, signals, options)]
    if not roles and not options.sought:
        fitting = [r for r in ("effort", "flow") if choose.by_role(sheet, r, unknown, Notes())]
        advice += [
            Message("Or give the file after --{role}.", role=signal_name(role)) for role in fitting
        ]
    if not time.all and not options.rate_hz:
        advice.append(Message("It has no time column, so give its rows a second with --rate."))
    is_asked = unknown and (options.sought or roles or signals == ["spo2"])
    question = choose.which_column(sheet, signals[0], unknown) if is_asked else None
    error = NoSignalError(sheet.path, cause, sentences(*advice), question)
    return error if roles else error.with_unread(_unread(sheet, time, options))


def _unread(sheet: Sheet, time: TimeColumns, options: ReadOptions) -> tuple[Unread, ...] | None:
    """Return the doubtful columns of a table that gave no signal; None if its times are unknown."""
    if not (columns := _doubtful_columns(sheet, time.all)):
        return ()
    try:
        rows = read_rows(sheet, time, columns[:1], options, Notes(), slow=False)
        return unread_channels(sheet.path, _leftovers_of(sheet, columns, rows), {})
    except ScreeningError:
        return None


def _lacking(sheet: Sheet, sought: Collection[str]) -> Message:
    columns = choose.titles(sheet)
    if not sought:
        return Message("has no known signal among its columns ({columns})", columns=columns)
    what = one_of(map(signal_name, sought))
    return Message("has no {what} signal among its columns ({columns})", what=what, columns=columns)


def _how_to_name(
    sheet: Sheet, unknown: list[int], signals: Sequence[str], options: ReadOptions
) -> Message:
    """Return the advice to name columns, with an example that fits the command and the file."""
    names = [choose.as_argument(sheet, at) for at in unknown] or ["NAME"] * len(signals)
    if "--column" in (options.flags or ()):
        return Message(
            "Name the column with --column, as in --column {name}; repeat it for axes.",
            name=names[0],
        )
    # With too few columns, the last signal is the one that counts: a pulse needs only infrared.
    pairs = zip(signals[-len(names) :], names, strict=False)
    example = " ".join(f"--channel {signal}={name}" for signal, name in pairs)
    return Message("Say which column holds which signal, as in {flags}.", flags=example)
