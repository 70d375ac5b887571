"""One night of a collection: its files, its labels, and what the user stored beside them."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from screening.errors import ScreeningError, unreadable
from screening.io.atomic import write_file
from screening.io.night import load_night
from screening.io.options import ROLES, ReadOptions
from screening.io.recording import MAX_TIME_S
from screening.io.stages.columns import code_of, parse_codes
from screening.io.tables.columns import decimal_mark, plain, to_numbers
from screening.io.tables.sheet import read_frame
from screening.io.timing.times import DAY_S
from screening.messages import Message
from screening.values import EVENT_TYPES, DataKind, Event, EventType, Flags, Floats, Night, Span

# What the user stored beside a night's files: answers on reading them, and a review.
#
# reading.json, format 1, is {"version": 1, "options": {...}}, where `options` holds fields of
# `ReadOptions`. A file is given by its name in the same folder. An optional "about" holds the
# fields of `About`.
#
# review.json holds the events that the user marked, and the time that they checked. Format 1:
#
#     {"format": "apnea-screening review", "version": 1, "labelled_by": "user",
#      "reviewed": [{"start_s": 0.0, "end_s": 600.0}],
#      "events": [{"onset_s": 212.0, "duration_s": 24.0, "type": "apnea"}]}
#
# Its times are seconds from the start of the sound, not of the night, since that moves when a file
# is added or a clock is corrected.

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


# The night: its files, and its labels by the event or by the minute

MAX_LABEL_BYTES = 50 << 20  # a real night's annotations take under 1 MB
LONGEST_LEAD_S = 6 * 3600  # a time of day this long before a night's start is read as after it
UNIT = r"\W*(s|sec|seconds|min)?\W*"  # a cell in a row of units
DOWNLOAD_AGAIN = Message("Download it again.")
# Spellings in lower case, without spaces or punctuation. None is no apnea or hypopnea.
TYPES: dict[str, EventType | None] = {
    **dict.fromkeys(("obstructive", "obstructiveapnea", "osa", "oa"), "obstructive"),
    **dict.fromkeys(("central", "centralapnea", "csa", "ca"), "central"),
    **dict.fromkeys(("mixed", "mixedapnea", "msa", "ma"), "mixed"),
    **dict.fromkeys(("hypopnea", "hypo", "obstructivehypopnea", "centralhypopnea"), "hypopnea"),
    **dict.fromkeys(("desaturation", "snore", "noeffort", "arousal", "rera"), None),
    "mixedhypopnea": "hypopnea",
    # Patterns that last minutes. Their apneas and hypopneas are listed on their own.
    **dict.fromkeys(("periodicrespiration", "periodicbreathing", "hypoventilation"), None),
    **dict.fromkeys(("cheynestokes", "cheynestokesrespiration", "cheynestokesbreathing"), None),
    "apnea": "apnea",
    "event": "event",
}


@dataclass(frozen=True)
class Truth:
    """The labels of one night, as its files give them."""

    events: tuple[Event, ...]
    awake: tuple[Span, ...] = ()
    # Where labels are by the minute: the minutes that have one. Each event is then a whole minute.
    minutes: tuple[int, ...] | None = None
    notes: tuple[str, ...] = ()  # for the user: what the file holds and was not used


@dataclass(frozen=True)
class NightEntry:
    """The paths of one night. It holds no samples, so a worker reads the files itself."""

    person: str
    night: str
    files: tuple[Path, ...]  # every recording, also those in `roles`
    roles: Mapping[str, tuple[Path, ...]] = field(default_factory=dict)  # audio, spo2, effort, flow
    labels: Path | None = None
    hypnogram: Path | None = None
    data: DataKind = "recorded"
    ahi: float | None = None  # as published
    review: Path | None = None  # the user's own labels
    notes: tuple[str, ...] = ()  # what the user must be told about how the night was found
    # The other files of its folder, where `files` were found there and not listed by the user.
    beside: tuple[Path, ...] | None = None

    synchronized: ClassVar[bool] = False  # one recorder wrote all the signals and the labels
    labels_clock: ClassVar[str | None] = None  # the signal whose clock the labels are known to keep

    @property
    def name(self) -> str:
        return f"{self.person}/{self.night}"

    @property
    def paths(self) -> tuple[Path, ...]:
        """Every file that decides how the night is read or labelled."""
        others = [self.labels, self.hypnogram, self.review]
        if (answers := self.files[0].with_name(ANSWERS_NAME)).is_file():
            others.append(answers)
            with suppress(ScreeningError):  # reported when this night is read, and stops no other
                others.append(with_answers(ReadOptions(), answers.parent).hypnogram)
        return (*self.files, *(self.beside or ()), *filter(None, others))

    def load(self, options: ReadOptions | None = None) -> Night:
        """Read the recordings onto one time axis, with any answers that are kept beside them."""
        named = {path for paths in self.roles.values() for path in paths}
        options = replace(options or ReadOptions(), hypnogram=self.hypnogram)
        options = replace(options, **self.roles)  # type: ignore[arg-type]
        options = with_answers(options, self.files[0].parent)
        files = [path for path in self.files if path not in named]
        if self.beside is None:
            return load_night(files, options)
        return load_night((), options, found=(*files, *self.beside))

    def truth(self) -> Truth | None:
        """Read the labels that came with the night, on the time axis of `load`."""
        return read_truth(self.labels) if self.labels else None


# Tables of labels


def read_truth(path: Path) -> Truth:
    """Read a table of onset_s,duration_s[,type] or of minute,apnea[,asleep]."""
    table = read_labels_table(path).rename(columns=lambda name: plain(name).replace(" ", "_"))
    table = table.loc[:, ~table.columns.duplicated()]
    if len(table) and table.iloc[0].str.fullmatch(UNIT, case=False).all():
        table = table.iloc[1:]
    if {"minute", "apnea"} <= set(table):
        table = table[table["apnea"].str.strip() != ""]
        minutes, apnea = numbers(path, table["minute"]), numbers(path, table["apnea"])
        if not np.isin(apnea, (0, 1)).all() or (minutes % 1).any():
            raise ScreeningError(
                path, Message("has odd labels"), Message("Give whole minutes, and 0 or 1 for each.")
            )
        return replace(minute_truth(minutes, apnea == 1), awake=_awake(path, table, minutes))
    if {"onset_s", "duration_s"} <= set(table):
        events = typed_events(path, table["onset_s"], table["duration_s"], _types(table))
        note = f"the asleep column of {path.name} was not used, as it gives no time between events"
        return Truth(events, notes=(note,) if "asleep" in table else ())
    remedy = Message("Give the columns onset_s,duration_s,type or minute,apnea.")
    raise ScreeningError(path, Message("is not a table of labels"), remedy)


def read_labels_table(path: Path) -> pd.DataFrame:
    """Read a table as text, with its headings in lower case."""
    return read_frame(path).rename(columns=lambda name: str(name).strip().lower())


def _types(table: pd.DataFrame) -> list[str]:
    """Return each row's type. Under any heading, since else a desaturation would be an event."""
    typed = (name for name in table if table[name].map(_spelling).isin(TYPES).any())
    column = "type" if "type" in table else next(typed, None)
    return ["event"] * len(table) if column is None else list(table[column])


def _spelling(name: object) -> str:
    return re.sub("[^a-z]", "", str(name).lower()).replace("pnoea", "pnea")


def _awake(path: Path, table: pd.DataFrame, minutes: Floats) -> tuple[Span, ...]:
    """Return the minutes that an `asleep` column does not mark as sleep."""
    if "asleep" not in table:
        return ()
    marks = table["asleep"].map(code_of)
    if not marks.isin(("0", "1", "")).all():
        raise ScreeningError(
            path, Message("has odd values under asleep"), Message("Give 0 or 1 for each minute.")
        )
    return tuple(Span(60 * at, 60 * at + 60, "W") for at in minutes[marks != "1"].tolist())


# Labels from any file


def minute_truth(minutes: Floats, apnea: Flags) -> Truth:
    """Build the truth of a night that is labelled by the minute."""
    events = (Event(60 * float(minute), 60.0, "event") for minute in np.unique(minutes[apnea]))
    return Truth(tuple(events), minutes=tuple(map(int, minutes)))


def typed_events(
    path: Path, onsets_s: object, durations_s: object, names: Sequence[object]
) -> tuple[Event, ...]:
    """Return the apneas and hypopneas in order. An unknown type is refused, never dropped."""
    events = []
    rows = zip(numbers(path, onsets_s), numbers(path, durations_s), names, strict=True)
    for onset_s, duration_s, name in rows:
        if (spelling := _spelling(name)) not in TYPES:
            remedy = Message("Use obstructive, central, mixed, hypopnea, apnea or desaturation.")
            raise ScreeningError(
                path, Message("has the unknown event type {name!r}", name=str(name)[:40]), remedy
            )
        if kind := TYPES[spelling]:
            events.append(Event(float(onset_s), float(duration_s), kind))
    return tuple(sorted(events, key=lambda event: event.onset_s))


def numbers(path: Path, cells: object) -> Floats:
    """Parse times written as seconds or as hh:mm:ss, and return seconds."""
    texts = [str(cell).strip() for cell in np.asarray(cells, object).ravel()]
    mark = decimal_mark(texts)
    values = to_numbers(pd.Series(texts, dtype=object), mark or ".")
    for at, text in enumerate(texts):
        if re.fullmatch(r"\d{1,9}(:\d{1,9}){1,2}([.,]\d+)?", text):
            parts = text.replace(",", ".").split(":")[::-1]
            values[at] = sum(float(part) * 60**power for power, part in enumerate(parts))
        if mark is None and re.fullmatch(r"[1-9]\d{0,2},\d{3}", text):
            cause = Message("has {text!r}, whose comma may mark thousands or decimals", text=text)
            raise ScreeningError(path, cause, Message("Write numbers as in 1234.5."))
        if not 0 <= values[at] <= MAX_TIME_S or re.search(r"\d ?([mμu]s|%)", text):
            cause = Message("has {text!r} where a time or a label belongs", text=text[:40])
            raise ScreeningError(
                path, cause, Message("Give times as seconds from the start of the night.")
            )
    return values


def seconds_since(start_s: float, times_s: ArrayLike) -> Floats:
    """Convert times of day to seconds since `start_s`, whether or not they wrap at midnight."""
    return (np.asarray(times_s, float) - start_s + LONGEST_LEAD_S) % DAY_S - LONGEST_LEAD_S


def read_label_bytes(path: Path) -> bytes:
    """Read a public cohort's annotation file, refusing one of an implausible size."""
    try:
        if path.stat().st_size > MAX_LABEL_BYTES:
            raise ScreeningError(
                path, Message("is over {limit} MB", limit=MAX_LABEL_BYTES >> 20), DOWNLOAD_AGAIN
            )
        return path.read_bytes()
    except OSError as error:
        raise unreadable(path, error, DOWNLOAD_AGAIN) from error
