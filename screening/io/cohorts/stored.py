"""What the user stored beside a night's files: answers on reading them, and a review.

reading.json, format 1, is {"version": 1, "options": {...}}, where `options` holds fields of
`ReadOptions`. A file is given by its name in the same folder. An optional "about" holds the fields
of `About`.

review.json holds the events that the user marked, and the time that they checked. Format 1:

    {"format": "apnea-screening review", "version": 1, "labelled_by": "user",
     "reviewed": [{"start_s": 0.0, "end_s": 600.0}],
     "events": [{"onset_s": 212.0, "duration_s": 24.0, "type": "apnea"}]}

Its times are seconds from the start of the sound, not of the night, since that moves when a file is
added or a clock is corrected.
"""

import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any

from screening.errors import ScreeningError, unreadable
from screening.io.atomic import write_file
from screening.io.options import ROLES, ReadOptions
from screening.io.recording import MAX_TIME_S
from screening.io.stages.columns import parse_codes
from screening.messages import Message
from screening.values import EVENT_TYPES, Event

ANSWERS_NAME = "reading.json"
ANSWERS_VERSION = 1
CORRECT_ANSWERS = Message("Correct the file, or delete it.")

REVIEW_NAME = "review.json"
REVIEW_FORMAT, REVIEW_VERSION = "apnea-screening review", 1
SAVE_AGAIN = Message("Save the review again in `screening app`, or delete the file.")


# reading.json


@dataclass(frozen=True)
class About:
    """What the user said of the night itself, as typed. Empty text is no answer."""

    fell_asleep: str = ""
    woke: str = ""
    study_id: str = ""


def read_answers(folder: Path) -> dict[str, Any]:
    """Return the answers as they are stored; none if the folder has no such file."""
    return _read_stored(folder)[0]


def read_about(folder: Path) -> About:
    """Return what the user said of the night in this folder."""
    return _read_stored(folder)[1]


def _read_stored(folder: Path) -> tuple[dict[str, Any], About]:
    path = folder / ANSWERS_NAME
    try:
        stored = json.loads(path.read_bytes())
        if stored["version"] > ANSWERS_VERSION:
            cause = Message(
                "has format {version}, newer than this release's", version=stored["version"]
            )
            raise ScreeningError(path, cause, Message("Upgrade apnea-screening."))
        _options(stored["options"], folder)
        about = About(**{name: text.strip() for name, text in stored.get("about", {}).items()})
    except FileNotFoundError:
        return {}, About()
    except OSError as error:
        raise unreadable(path, error, CORRECT_ANSWERS) from error
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise ScreeningError(
            path, Message("is not understood ({detail})", detail=str(error)), CORRECT_ANSWERS
        ) from error
    return stored["options"], about


def write_answers(folder: Path, answers: Mapping[str, Any], about: About | None = None) -> None:
    """Store the answers, unless one is not a valid option."""
    try:
        _options(answers, folder)
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise ScreeningError(
            Message("The answer"), Message("is not understood"), Message("Answer again.")
        ) from error
    content = {"version": ANSWERS_VERSION, "options": answers}
    if about and about != About():
        content["about"] = asdict(about)
    write_file(folder / ANSWERS_NAME, json.dumps(content, indent=1) + "\n")


def with_answers(options: ReadOptions, folder: Path) -> ReadOptions:
    """Fill what `options` leaves open from the answers kept in a night's folder."""
    answers = read_answers(folder)
    answered = _options(answers, folder)
    filled: dict[str, Any] = {}
    for name in answers:
        given, stored = getattr(options, name), getattr(answered, name)
        filled[name] = stored | dict(given) if isinstance(stored, dict) else given or stored
    return replace(options, **filled)


def _options(answers: Mapping[str, Any], folder: Path) -> ReadOptions:
    parsers: dict[str, Any] = {
        **dict.fromkeys(("date_order", "time_unit", "time_zone"), str),
        "stage_column": str,
        "stage_codes": _stage_codes,
        **dict.fromkeys(("rate_hz", "epoch_s"), float),
        "channels": lambda names: {signal: str(name) for signal, name in names.items()},
        "ignore": lambda names: (names, *map(str.strip, names.split(","))),
        "starts": lambda times: {key: datetime.fromisoformat(at) for key, at in times.items()},
        **dict.fromkeys(ROLES, lambda name: (folder / Path(name).name,)),
        "hypnogram": lambda name: folder / Path(name).name,
    }
    return ReadOptions(**{name: parsers[name](value) for name, value in answers.items()})


def _stage_codes(text: str) -> str:
    parse_codes(text)  # refuses a table that could never be used
    return text


# review.json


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
    review = _checked_review(
        path,
        [(event.onset_s - sound_start_s, event.duration_s, event.type) for event in events],
        [(start_s - sound_start_s, end_s - sound_start_s) for start_s, end_s in reviewed],
    )
    content = {
        "format": REVIEW_FORMAT,
        "version": REVIEW_VERSION,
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
        if stored["format"] != REVIEW_FORMAT or stored["version"] < 1:
            raise ValueError("unknown format")
        if stored["version"] > REVIEW_VERSION:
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
        return _checked_review(path, events, spans)
    except OSError as error:
        raise unreadable(path, error, SAVE_AGAIN) from error
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError) as error:
        raise ScreeningError(
            path, Message("is not a review ({detail})", detail=repr(error)), SAVE_AGAIN
        ) from error


def _checked_review(
    path: Path, rows: list[tuple[float, float, str]], spans: list[tuple[float, float]]
) -> Review:
    """Build a review with its events sorted and its spans merged, or refuse impossible values."""
    spans = spans + [(onset_s, onset_s + duration_s) for onset_s, duration_s, _ in rows]
    if not all(-MAX_TIME_S <= start_s < end_s <= MAX_TIME_S for start_s, end_s in spans):
        raise ScreeningError(
            path, Message("has a span that is empty or outside the night"), SAVE_AGAIN
        )
    if not all(kind in EVENT_TYPES for _, _, kind in rows):
        raise ScreeningError(path, Message("has an unknown event type"), SAVE_AGAIN)
    merged: list[tuple[float, float]] = []
    for start_s, end_s in sorted((float(start), float(end)) for start, end in spans):
        if merged and start_s <= merged[-1][1]:
            start_s, earlier_end_s = merged.pop()
            end_s = max(end_s, earlier_end_s)
        merged.append((start_s, end_s))
    events = (Event(float(at), float(length), kind) for at, length, kind in sorted(set(rows)))  # type: ignore[arg-type]
    return Review(tuple(events), tuple(merged))
