"""Whether a table is a list of scored events, as a polygraph's software exports beside a night."""

import re

import numpy as np
import pandas as pd

from screening.io.tables.columns import plain
from screening.io.tables.numbers import to_numbers
from screening.io.tables.sheet import Sheet
from screening.io.timing.stamps import parse_stamps

EVENT_NAMES = re.compile(
    r"apn[eéo]|hypopn|hipopn|ipopn|\bhyp\b|\brera\b|obstr[uk]|d[eé]sat|entsättig|arousal|snor|"
    r"schnarch|無呼吸|低呼吸|呼吸暂停|低通气",
    re.IGNORECASE,
)
EVENT_CODES = re.compile(r"[ocmu]s?[ah]|h")  # OA, CSA, MH and so on, as whole cells
LENGTH_HEADING = re.compile(r"\b(duration|dur|length|end|stop|dauer|ende|durée)\b|持続|終了")
LEAST_EVENT_SHARE = 0.1  # of the rows; stages and body positions may be listed among the events
LONGEST_SAMPLE_STEP_S = 30  # rows evenly spaced up to an epoch apart are samples with labels
EVEN_SHARE = 0.8  # of the steps


def is_event_list(sheet: Sheet) -> bool:
    """Tell whether the rows are events, and not samples or epochs that bear an event's name.

    Such a list may have columns like `Min SpO2` and `Sleep Stage`, which are no recording.
    """
    rows = sheet.sample
    events = sum(any(map(names_an_event, row)) for row in rows)
    if not rows or events < LEAST_EVENT_SHARE * len(rows):
        return False
    steps_s = _steps_s(sheet)
    if steps_s is None:
        return any(LENGTH_HEADING.search(plain(heading)) for heading in sheet.headings)
    usual_s = float(np.median(steps_s))
    even = np.mean(np.abs(steps_s - usual_s) <= 0.1 * usual_s) >= EVEN_SHARE
    return usual_s > LONGEST_SAMPLE_STEP_S or not (even or usual_s < 1)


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
            return np.abs(np.diff(known))
    return None
