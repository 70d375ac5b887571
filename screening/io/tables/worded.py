"""Columns that only the words of a heading, a title or the file's name show to be breathing."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace

from screening.io.channels.content import SLOWEST_BREATHING_HZ, shows_breathing
from screening.io.channels.cpap import is_bare_pressure, is_therapy_pressure
from screening.io.channels.labels import BREATHING, Labelled
from screening.io.tables.choose import numeric_columns
from screening.io.tables.columns import meaning_of, plain
from screening.io.tables.sheet import Sheet
from screening.values import Signal

# A line above the rows of a file that holds one signal, as in "Signal Type: Flow_TH_Type".
SIGNAL_TITLE = re.compile(
    r"(?i)\W*(?:(?:signal|channel|sensor)[ _]?(?:type|name|label)?|label)"
    r"\s*[:=]\W*(.+?)(?:_type)?\W*"
)
NO_NAME = re.compile(r"(raw )?(values?|val|data|signal|reading|sample|y|wert|値)?")
UNIT = re.compile(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]")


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
