"""One night of a collection: its files, and its labels by the event or by the minute."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from screening.errors import ScreeningError, unreadable
from screening.io.cohorts.stored import ANSWERS_NAME, with_answers
from screening.io.night import load_night
from screening.io.options import ReadOptions
from screening.io.recording import MAX_TIME_S
from screening.io.stages.columns import code_of
from screening.io.tables.columns import decimal_mark, plain, to_numbers
from screening.io.tables.sheet import read_frame
from screening.io.timing.times import DAY_S
from screening.messages import Message
from screening.values import DataKind, Event, EventType, Flags, Floats, Night, Span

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
