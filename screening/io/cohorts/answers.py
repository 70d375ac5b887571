"""reading.json: what the user answered about a night's files, kept beside them.

Format 1 is {"version": 1, "options": {...}}, where `options` holds fields of `ReadOptions`.
A file is given by its name in the same folder. An optional "about" holds the fields of `About`.
"""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any

from screening.errors import ScreeningError, unreadable
from screening.io.atomic import write_file
from screening.io.options import ROLES, ReadOptions
from screening.io.stages.codes import parse_codes
from screening.messages import Message

ANSWERS_NAME = "reading.json"
FORMAT_VERSION = 1
REMEDY = Message("Correct the file, or delete it.")


@dataclass(frozen=True)
class About:
    """What the user said of the night itself, as typed. Empty text is no answer."""

    fell_asleep: str = ""
    woke: str = ""
    study_id: str = ""


def read_answers(folder: Path) -> dict[str, Any]:
    """Return the answers as they are stored; none if the folder has no such file."""
    return _read(folder)[0]


def read_about(folder: Path) -> About:
    """Return what the user said of the night in this folder."""
    return _read(folder)[1]


def _read(folder: Path) -> tuple[dict[str, Any], About]:
    path = folder / ANSWERS_NAME
    try:
        stored = json.loads(path.read_bytes())
        if stored["version"] > FORMAT_VERSION:
            cause = Message(
                "has format {version}, newer than this release's", version=stored["version"]
            )
            raise ScreeningError(path, cause, Message("Upgrade apnea-screening."))
        _options(stored["options"], folder)
        about = About(**{name: text.strip() for name, text in stored.get("about", {}).items()})
    except FileNotFoundError:
        return {}, About()
    except OSError as error:
        raise unreadable(path, error, REMEDY) from error
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise ScreeningError(
            path, Message("is not understood ({detail})", detail=str(error)), REMEDY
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
    content = {"version": FORMAT_VERSION, "options": answers}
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
