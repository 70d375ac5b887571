"""review.json: the events that a user marked in their own night, and the time that they checked.

Format 1, with times in seconds from the start of the night's sound:

    {"format": "apnea-screening review", "version": 1, "labelled_by": "user",
     "reviewed": [{"start_s": 0.0, "end_s": 600.0}],
     "events": [{"onset_s": 212.0, "duration_s": 24.0, "type": "apnea"}]}

Times count from the sound, not from the night's start, since that moves when a file is added or
a clock is corrected.
"""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from screening.errors import ScreeningError, unreadable
from screening.io.atomic import write_file
from screening.io.cohorts.labels import MAX_TIME_S
from screening.messages import Message
from screening.values import EVENT_TYPES, Event

REVIEW_NAME = "review.json"
FORMAT, FORMAT_VERSION = "apnea-screening review", 1
REMEDY = Message("Save the review again in `screening app`, or delete the file.")


@dataclass(frozen=True)
class Review:
    """Reviewed time holds exactly these events. Nothing is known of any other time."""

    events: tuple[Event, ...]
    reviewed: tuple[tuple[float, float], ...]  # in order and apart; they cover every event


def write_review(
    path: Path,
    events: Iterable[Event],
    reviewed: Iterable[tuple[float, float]],
    *,
    sound_start_s: float,
) -> None:
    """Save the events that the user kept or added, and the (start_s, end_s) that they checked.

    Times are those of the scored night, in which the sound begins at `sound_start_s`. A rejected
    event is a reviewed span with no event in it. An event's own span always counts as reviewed.
    """
    review = _checked(
        path,
        [(event.onset_s - sound_start_s, event.duration_s, event.type) for event in events],
        [(start_s - sound_start_s, end_s - sound_start_s) for start_s, end_s in reviewed],
    )
    content = {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "labelled_by": "user",
        "reviewed": [{"start_s": start_s, "end_s": end_s} for start_s, end_s in review.reviewed],
        "events": [
            {"onset_s": event.onset_s, "duration_s": event.duration_s, "type": event.type}
            for event in review.events
        ],
    }
    write_file(path, json.dumps(content, indent=1) + "\n")


def read_review(path: Path, *, sound_start_s: float) -> Review:
    """Read a review onto the time axis of a night whose sound begins at `sound_start_s`."""
    try:
        stored = json.loads(path.read_bytes())
        if stored["format"] != FORMAT or stored["version"] < 1:
            raise ValueError("unknown format")
        if stored["version"] > FORMAT_VERSION:
            cause = Message(
                "has review format {version}, newer than this release's", version=stored["version"]
            )
            raise ScreeningError(path, cause, Message("Upgrade apnea-screening."))
        events = [
            (row["onset_s"] + sound_start_s, row["duration_s"], row["type"])
            for row in stored["events"]
        ]
        spans = [
            (row["start_s"] + sound_start_s, row["end_s"] + sound_start_s)
            for row in stored["reviewed"]
        ]
        return _checked(path, events, spans)
    except OSError as error:
        raise unreadable(path, error, REMEDY) from error
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError) as error:
        raise ScreeningError(
            path, Message("is not a review ({detail})", detail=repr(error)), REMEDY
        ) from error


def _checked(
    path: Path, rows: list[tuple[float, float, str]], spans: list[tuple[float, float]]
) -> Review:
    """Build a review with its events sorted and its spans merged, or refuse impossible values."""
    spans = spans + [(onset_s, onset_s + duration_s) for onset_s, duration_s, _ in rows]
    if not all(-MAX_TIME_S <= start_s < end_s <= MAX_TIME_S for start_s, end_s in spans):
        raise ScreeningError(path, Message("has a span that is empty or outside the night"), REMEDY)
    if not all(kind in EVENT_TYPES for _, _, kind in rows):
        raise ScreeningError(path, Message("has an unknown event type"), REMEDY)
    merged: list[tuple[float, float]] = []
    for start_s, end_s in sorted((float(start), float(end)) for start, end in spans):
        if merged and start_s <= merged[-1][1]:
            start_s, earlier_end_s = merged.pop()
            end_s = max(end_s, earlier_end_s)
        merged.append((start_s, end_s))
    events = (Event(float(at), float(length), kind) for at, length, kind in sorted(set(rows)))  # type: ignore[arg-type]
    return Review(tuple(events), tuple(merged))
