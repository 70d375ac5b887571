"""The names, number formats and severity scale that the pages share."""

from collections.abc import Container
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from screening.clinical import SEVERITIES
from screening.messages import Message, listed
from screening.scoring.sensors import SENSORS
from screening.values import Event

Text = Message | str  # a plain string reads the same in every language
UNKNOWN = "–"

OBSTRUCTIVE_OR_HYPOPNEA = "obstructive_or_hypopnea"  # on the pages only: see `shown_type`
EVENT_NAMES = {
    "obstructive": Message("Obstructive"),
    "central": Message("Central"),
    "mixed": Message("Mixed"),
    OBSTRUCTIVE_OR_HYPOPNEA: Message("Obstructive or hypopnea"),
    "apnea": Message("Apnea"),
    "hypopnea": Message("Hypopnea"),
    "event": Message("Event"),
}
EVENT_MEANINGS = {
    "obstructive": Message("Breathing stopped while the effort to breathe went on."),
    "central": Message("The effort to breathe stopped."),
    "mixed": Message("Breathing stopped, at first without the effort to breathe and then with it."),
    OBSTRUCTIVE_OR_HYPOPNEA: Message(
        "Blood oxygen fell while the effort to breathe went on: an obstructive apnea or a "
        "hypopnea, and no central apnea."
    ),
    "apnea": Message("Breathing stopped. The effort to breathe is not known."),
    "hypopnea": Message("Breathing became shallow."),
    "event": Message("An apnea or a hypopnea, inferred from blood oxygen."),
}
SEVERITY_NAMES = {
    "normal": Message("Normal"),
    "mild": Message("Mild"),
    "moderate": Message("Moderate"),
    "severe": Message("Severe"),
}
POSITION_NAMES = {
    "supine": Message("On the back"),
    "left": Message("Left side"),
    "right": Message("Right side"),
    "prone": Message("Face down"),
    "upright": Message("Upright"),
}
STAGE_NAMES: dict[str, Text] = {
    "W": Message("Awake"),
    "REM": Message("REM"),
    "N1": "N1",
    "N2": "N2",
    "N3": "N3",
    "NREM": Message("Non-REM"),
    "Sleep": Message("Asleep"),
}


def shown_type(event: Event) -> str:
    """Return the key of `EVENT_NAMES` for an event: its type, or more if its effort tells more."""
    ongoing = event.type == "event" and event.effort == "continued"
    return OBSTRUCTIVE_OR_HYPOPNEA if ongoing else event.type


def number(value: float | None, decimals: int = 1, unit: str = "") -> str:
    return UNKNOWN if value is None else f"{value:.{decimals}f}{unit}"


def percent(share: float | None) -> str:
    """Format a share of 1, never rounded to all or nothing when it is neither."""
    if share is not None and 0 < share < 0.005:
        return "<1%"
    if share is not None and 0.995 <= share < 1:
        return ">99%"
    return UNKNOWN if share is None else f"{share:.0%}"


def duration(seconds: float | None) -> Text:
    if seconds is None:
        return UNKNOWN
    if 0 < seconds < 60:
        return Message("{seconds} s", seconds=round(seconds))
    hours, minutes = divmod(round(seconds / 60), 60)
    if hours and minutes:
        return Message("{hours} h {minutes} min", hours=hours, minutes=minutes)
    if hours:
        return Message("{hours} h", hours=hours)
    return Message("{minutes} min", minutes=minutes)


def date_and_time(when: datetime) -> Message:
    return Message(
        "{year}-{month:02}-{day:02} {time}",
        year=when.year,
        month=when.month,
        day=when.day,
        time=f"{when:%H:%M}",
    )


def sensor_names(sources: Container[str]) -> Text:
    names = [sensor.title for key, sensor in SENSORS.items() if key in sources]
    return listed(names) if names else UNKNOWN


# The severity scale: four bands of equal width, so that the narrow low ones can be read.

SCALE_END = 105  # events per hour; anything higher is drawn at the end


@dataclass(frozen=True)
class Band:
    severity: str
    name: Message
    from_per_hour: int


BANDS = tuple(Band(key, name, int(SEVERITIES[key])) for key, name in SEVERITY_NAMES.items())


def place(per_hour: float) -> float:
    """Return where an index lies along the scale, in percent."""
    edges = [*(band.from_per_hour for band in BANDS), SCALE_END]
    return round(float(np.interp(per_hour, edges, np.linspace(0, 100, len(edges)))), 2)
