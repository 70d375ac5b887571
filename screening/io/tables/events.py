"""Whether a table is a list of scored events, as a polygraph's software exports beside a night."""

import re

import numpy as np
import pandas as pd

from screening.io.tables.columns import plain
from screening.io.tables.numbers import to_numbers
from screening.io.tables.sheet import Sheet
from screening.io.timing.stamps import parse_stamps
from screening.io.timing.times import DAY_S

EVENT_NAMES = re.compile(
    r"apn[eéo]|hypopn|hipopn|ipopn|\bhyp\b|\brera\b|obstr[uk]|d[eé]sat|entsättig|arousal|snor|"
    r"schnarch|無呼吸|低呼吸|呼吸暂停|低通气",
    re.IGNORECASE,
)
EVENT_CODES = re.compile(r"[ocmu]s?[ah]|h")  # OA, CSA, MH and so on, as whole cells
DURATION_HEADING = re.compile(r"\b(duration|dur|dauer|durée)\b|持続")
LENGTH_HEADING = re.compile(r"\b(duration|dur|length|end|stop|dauer|ende|durée)\b|持続|終了")
LEAST_EVENT_SHARE = 0.1  # of the rows; stages and body positions may be listed among the events
LONGEST_SAMPLE_STEP_S = 30  # rows evenly spaced up to an epoch apart are samples with labels
SERIAL_DAYS = (30_000, 80_000)  # a spreadsheet's numbers for 1982 to 2119
EVEN_SHARE = 0.8  # of the steps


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


def names_an_event(cell: str) -> bool:
    """Tell whether a cell names an apnea, a desaturation, an arousal or the like."""
    return bool(EVENT_NAMES.search(cell) or EVENT_CODES.fullmatch(cell.lower()))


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
