"""A table's chosen columns as the signals of a recording."""

from collections.abc import Collection, Mapping
from itertools import chain

import numpy as np

from screening.io.channels.choice import first_choice
from screening.io.channels.cpap import is_therapy_pressure, may_be_mask_pressure
from screening.io.channels.flags import ValidityFlag, marked_invalid, validity_flag
from screening.io.channels.labels import Labelled
from screening.io.channels.unread import unread_channels
from screening.io.options import SIGNALS
from screening.io.recording import Notes, Recording
from screening.io.tables.choose import BANDS, SLOW, Chosen, name_of, note_guesses, title
from screening.io.tables.clock import TimeColumns
from screening.io.tables.columns import AXES, microtesla_per_unit
from screening.io.tables.grid import on_grid
from screening.io.tables.leftovers import doubtful_columns, leftovers_of
from screening.io.tables.rows import Rows
from screening.io.tables.sheet import Sheet
from screening.io.tables.worded import borne_out, column_label
from screening.messages import Message
from screening.values import Alternative, Flags, Signal

MISSING_SHARE = 0.05  # of the rows; more than this is worth a warning


def flag_columns(sheet: Sheet, taken: Collection[int]) -> dict[int, ValidityFlag]:
    """Return the free columns that mark readings as valid or not."""
    flags = {at: validity_flag(text) for at, text in enumerate(sheet.headings) if at not in taken}
    return {at: flag for at, flag in flags.items() if flag}


def table_recording(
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
    leftovers = leftovers_of(sheet, doubtful_columns(sheet, taken), rows) if signals else []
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
    parts = [rows.columns[at] for at in columns]
    if name == "magnet":
        parts = [microtesla_per_unit(sheet.headings[at]) * rows.columns[at] for at in columns]
    if name in BANDS:  # a band that never gave a value is not connected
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
