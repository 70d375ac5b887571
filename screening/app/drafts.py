"""Nights being put together from dropped files, before they are scored."""

import filecmp
import os
import shutil
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from datetime import datetime, timedelta
from functools import lru_cache
from itertools import combinations, count
from pathlib import Path, PurePosixPath
from typing import Any

from screening.app.store import Plan, RefusalError, SavedNight, Store, dropped_files, recordings
from screening.errors import ScreeningError
from screening.io.atomic import write_errors
from screening.io.cohorts.entry import (
    ANSWERS_NAME,
    About,
    read_about,
    read_answers,
    with_answers,
    write_answers,
)
from screening.io.cohorts.find import LABELS
from screening.io.files import NOTE_NAME, main_files
from screening.io.formats import read_recording
from screening.io.night import Inventory, take_inventory
from screening.io.options import DATE_ORDERS, ROLES, SIDE_SIGNALS, ReadOptions
from screening.io.recording import MAX_FILES, Notes, Recording
from screening.io.timing.placing import FARTHEST_ZONE_S
from screening.io.timing.starts import find_starts, is_dated, starts_in_names
from screening.messages import Message
from screening.scoring.options import parse_period, sleep_period
from screening.scoring.pooled import Period, dated_period, overlap, shared_s
from screening.values import Night, Signal, SoundPart

# A draft: its files, and the user's answers

NIGHTS_APART_S = 4 * 3600  # recordings with a shorter gap between them are of one night


def add_file(draft: Path, upload: Path, folder: str = "") -> None:
    """Move an upload into the draft. Only one from a dropped `folder` may have a taken name."""
    path = draft / upload.name
    if path.exists() and not (folder or _same(path, upload)):
        twice = Message("Another file is already called {file}. Rename one.", file=path.name)
        raise RefusalError(twice, 409)
    plan, path = Plan.of(draft), place_for(upload, draft)
    if folder or plan.unchanged:
        plan.origins |= {path.name: f"{folder}/{upload.name}"} if folder else {}
        replace(plan, unchanged=False).save(draft)
    if not path.exists():
        with write_errors(path):
            upload.rename(path)


def place_for(file: Path, draft: Path, name: str = "") -> Path:
    """Return the file's path in a draft: that of its copy there, or else a free one."""
    wanted = PurePosixPath(name or file.name)
    names = (f"{wanted.stem} ({n}){wanted.suffix}" if n > 1 else wanted.name for n in count(1))
    paths = (draft / name for name in names)
    return next(path for path in paths if not path.exists() or _same(path, file))


def remove_file(draft: Path, path: Path) -> None:
    """Remove a file, and the answers on how to read files, which may have been about that one."""
    answers, about = stored_answers(draft)
    replace(Plan.of(draft), unchanged=False).save(draft)
    path.unlink(missing_ok=True)
    answers.get("starts", {}).pop(path.name, None)
    clocks = {name: answers[name] for name in ("starts", "time_zone") if answers.get(name)}
    _store_answers(draft, clocks if recordings(draft) else {}, about)


def answer(draft: Path, fields: Mapping[str, str]) -> None:
    """Store a form's answers. `channels.spo2` sets one key of a mapping; an empty value unsets."""
    plan, (answers, about) = Plan.of(draft), stored_answers(draft)
    plan.unchanged &= dict(fields) in ({}, {"person": plan.person})
    for name, value in fields.items():
        option, _, key = name.partition(".")
        if name == "person":
            plan.person = value
        elif name in asdict(about):
            about = replace(about, **{name: value})
        else:
            holder = answers.setdefault(option, {}) if option in ("channels", "starts") else answers
            holder[key or option] = value
            if not value:
                del holder[key or option]
    _store_answers(draft, answers, about)
    plan.save(draft)


def stored_answers(folder: Path) -> tuple[dict[str, Any], About]:
    """Return the answers in a folder, or none if their file is damaged: the page asks again."""
    with suppress(ScreeningError):
        return read_answers(folder), read_about(folder)
    return {}, About()


def _store_answers(draft: Path, answers: Mapping[str, Any], about: About) -> None:
    if answers or about != About():
        write_answers(draft, answers, about)
    else:
        (draft / ANSWERS_NAME).unlink(missing_ok=True)


# A draft and the nights that are already kept


def reopen(store: Store, night: SavedNight) -> Path:
    """Return a new draft that holds what a night holds, and will take its place."""
    draft = store.new_draft()
    Plan(night.person, unchanged=True).save(draft)
    take_in(draft, night)
    return draft


def take_in(draft: Path, night: SavedNight) -> None:
    """Add a night's files and answers to a draft, which will then take its place."""
    own, names = dropped_files(draft), {}
    for file in dropped_files(night.folder):
        path = next((path for path in own if _same(path, file)), None) or place_for(file, draft)
        names[file.name] = path.name
        if not path.exists():
            _link(file, path)
    answers, about = stored_answers(draft)
    theirs, their_about = stored_answers(night.folder)
    _store_answers(
        draft,
        _merged(renamed(theirs, names), answers),
        replace(their_about, **{name: text for name, text in asdict(about).items() if text}),
    )
    plan = Plan.of(draft)  # last, so that a night is never replaced by a part of itself
    plan.replaces[night.path] = list(names.values())
    plan.save(draft)


def renamed(answers: Mapping[str, Any], names: Mapping[str, str]) -> dict[str, Any]:
    """Return the answers that hold for these files, under their new names."""
    files = (*ROLES, "hypnogram")
    kept = {key: value for key, value in answers.items() if key not in (*files, "starts")}
    kept |= {key: names[answers[key]] for key in files if answers.get(key) in names}
    starts = answers.get("starts", {}).items()
    own = {names.get(key, key): at for key, at in starts if key in names or key in files}
    return kept | ({"starts": own} if own else {})


def _merged(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, Any]:
    mappings = (name for name in first if isinstance(first[name], dict))
    return {**first, **second, **{name: first[name] | second.get(name, {}) for name in mappings}}


def _link(file: Path, path: Path) -> None:
    """Give a file a second name, or copy it on a disk that has no hard links."""
    with write_errors(path):
        try:
            os.link(file, path)
        except OSError:
            shutil.copyfile(file, partial := path.with_name(".copying"))
            partial.rename(path)


def detach(store: Store, night: SavedNight) -> None:
    """Take a night that is gone out of the drafts that were made from it. What was added stays."""
    for draft in store.drafts_of(night):
        plan = Plan.of(draft)
        names = plan.replaces.pop(night.path)
        plan.save(draft)
        for file in dropped_files(draft):
            if file.name in names:
                remove_file(draft, file)
        if not dropped_files(draft):
            store.delete(draft)


def replaced_by(store: Store, draft: Path) -> list[SavedNight]:
    """Return the nights whose place the draft will take."""
    paths = Plan.of(draft).replaces
    return [night for night in store.nights(or_damaged=True) if night.path in paths]


def same_nights(store: Store, draft: Path, person: str, night: Night) -> list[SavedNight]:
    """Return the person's kept nights that the draft's recordings are a part or a copy of.

    A night that is only being changed is not asked again about one that it merely adjoins.
    """
    replaces, period = Plan.of(draft).replaces, dated_period(night.start, night.duration_s)

    def same(kept: SavedNight) -> bool:
        if not (period and kept.period):
            return shares_a_file(draft, kept)
        near = shared_s(period, kept.period) > -NIGHTS_APART_S
        return overlap(period, kept.period) or (near and not replaces)

    return [kept for kept in store.nights(person) if kept.path not in replaces and same(kept)]


def is_copy(draft: Path, night: Night, kept: SavedNight) -> bool:
    """Tell whether the two would count once, so that keeping both is of no use."""
    period = dated_period(night.start, night.duration_s)
    return overlap(period, kept.period) if period and kept.period else shares_a_file(draft, kept)


def shares_a_file(draft: Path, night: SavedNight) -> bool:
    return any(_same(new, old) for new in recordings(draft) for old in recordings(night.folder))


def all_within(folder: Path, others: Iterable[Path]) -> bool:
    """Tell whether each recording of a draft or a night is also in one of the other folders."""
    kept = [file for other in others for file in recordings(other)]
    return all(any(_same(own, file) for file in kept) for own in recordings(folder))


def _same(one: Path, other: Path) -> bool:
    return one.samefile(other) or filecmp.cmp(one, other, shallow=False)


# Dropped files are sorted into nights by their clocks, and then by their places in a folder.


@dataclass(frozen=True)
class Dated:
    """One file, and when it was recorded."""

    path: Path
    origin: PurePosixPath  # its path in the folder that was dropped, or else its name
    signals: frozenset[str] = frozenset()  # none if it could not be read as a recording
    periods: Mapping[str, Period] = field(default_factory=dict)  # by order of dates; "" if plain

    def period(self, date_order: str) -> Period | None:
        return self.periods.get(date_order) or self.periods.get("")


@dataclass
class Group:
    """The files of one night."""

    period: Period | None
    files: list[Dated]

    @property
    def signals(self) -> set[str]:
        return {name for file in self.files for name in file.signals}


@dataclass(frozen=True)
class Sorted:
    nights: list[Group]  # in order of time
    unplaced: list[Dated]
    date_order: str  # that was taken for dates which read in several ways, or ""

    @property
    def several(self) -> bool:
        """Did a sensor record several nights? Else a gap may only be a wrong clock."""
        signals = [name for night in self.nights for name in night.signals]
        return len(signals) > len(set(signals))

    @property
    def periods(self) -> dict[str, Period]:
        files = (file for night in self.nights for file in night.files)
        return {f.path.name: period for f in files if (period := f.period(self.date_order))}


def sort_files(draft: Path, *, by_name: bool = False) -> Sorted:
    """Group a draft's files into nights. With `by_name`, each name without a clock is a night."""
    origins, answers = Plan.of(draft).origins, repr(read_answers(draft))
    paths = [path for path in dropped_files(draft) if path.name != NOTE_NAME]
    mains, files = main_files(paths), []
    for path in paths:
        origin = PurePosixPath(origins.get(path.name, path.name))
        alone = path in mains and not LABELS.fullmatch(origin.name)
        stamp = answers, path.stat().st_ino, path.stat().st_mtime_ns
        files.append(_dated(path, origin, stamp) if alone else Dated(path, origin))
    date_order = _date_order(files)
    for role, start in with_answers(ReadOptions(), draft).starts.items():
        files = _moved_together(files, ROLES.get(role, ()), start, date_order)
    nights, unplaced = _by_time(files, date_order), []
    undated = [file for file in files if not file.period(date_order)]
    for file in sorted(undated, key=lambda file: not file.signals):
        if night := _beside(file, nights, by_name):
            night.files.append(file)
        elif file.signals and (by_name or _has_own_folder(file, files)):
            nights.append(Group(None, [file]))
        else:
            unplaced.append(file)
    return Sorted(nights, unplaced, date_order)


@lru_cache(maxsize=2 * MAX_FILES)
def _dated(path: Path, origin: PurePosixPath, stamp: Hashable) -> Dated:
    """Read one file's clock. `stamp` only tells the cache when to read it again."""
    options = with_answers(ReadOptions(), path.parent)
    try:
        recording = read_recording(path, options)
    except ScreeningError:
        # Its name may still say which night it belongs to, where its error or question is shown.
        (named,) = starts_in_names([path], options.date_order)
        known = len(named) == 1 and not named[0].tzinfo
        return Dated(path, origin, periods={"": (named[0], named[0])} if known else {})
    recording = replace(recording, path=Path(origin))  # its folder's name may give the day
    periods = {}
    for order in DATE_ORDERS:
        if start := _start(recording, order, options, options.starts.get(path.name)):
            first, last = (start + timedelta(seconds=at_s) for at_s in recording.span_s)
            periods[order] = first, last
    if len(set(periods.values())) == 1:
        periods = {"": next(iter(periods.values()))}
    return Dated(path, origin, frozenset(recording.names) - set(SIDE_SIGNALS), periods)


def _start(
    recording: Recording, order: str, options: ReadOptions, told: datetime | None
) -> datetime | None:
    """Return the file's start with its date read in that order, unless an answer gives another."""
    if recording.starts[1:]:
        by_order = dict(zip(recording.date_orders, recording.starts, strict=False))
        if order not in by_order:
            return None
        recording = replace(recording, starts=(by_order[order],))
    options = replace(options, starts={}, date_order=options.date_order or order)
    (start,) = find_starts([recording], {0: told} if told else {}, options, Notes())
    return start.at if start and is_dated(start.at) else None


def _date_order(files: Sequence[Dated]) -> str:
    """Return the order of day, month and year that keeps the files closest together, if one does.

    Eight nights from 03/04 are a week of March or of April, and not one night in each month.
    """
    doubtful = [file for file in files if file.periods and "" not in file.periods]
    spreads = {}
    for order in DATE_ORDERS:
        if doubtful and all(order in file.periods for file in doubtful):
            starts = [period[0] for file in files if (period := file.period(order))]
            spreads[order] = max(starts) - min(starts)
    closest = [order for order in spreads if spreads[order] == min(spreads.values())]
    return closest[0] if len(closest) == 1 else ""


def _moved_together(
    files: Sequence[Dated], signals: Sequence[str], start: datetime, date_order: str
) -> list[Dated]:
    """Move the files that hold any of the signals, so that the first of them begins at `start`."""
    own = {
        file.path: period
        for file in files
        if file.signals.intersection(signals) and (period := file.period(date_order))
    }
    by = start.replace(tzinfo=None) - min(
        (first for first, _ in own.values()), default=datetime.min
    )
    moved = {path: {"": (first + by, last + by)} for path, (first, last) in own.items()}
    return [replace(file, periods=moved.get(file.path, file.periods)) for file in files]


def _by_time(files: Sequence[Dated], date_order: str) -> list[Group]:
    nights: list[Group] = []
    timed = [(period, file) for file in files if (period := file.period(date_order))]
    for period, file in sorted(timed, key=lambda pair: pair[0]):
        last = nights[-1].period if nights else None
        if last and shared_s(last, period) > -NIGHTS_APART_S:
            nights[-1] = Group((last[0], max(last[1], period[1])), [*nights[-1].files, file])
        else:
            nights.append(Group(period, [file]))
    return nights


def _beside(file: Dated, nights: Sequence[Group], by_name: bool) -> Group | None:
    """Find the one night with a file of the same name, or else of the same folder."""
    stem, folder = file.origin.with_suffix(""), file.origin.parent
    named = [n for n in nights if any(f.origin.with_suffix("") == stem for f in n.files)]
    near = [n for n in nights if not by_name and any(f.origin.parent == folder for f in n.files)]
    return next((found[0] for found in (named, near) if len(found) == 1), None)


def _has_own_folder(file: Dated, files: Sequence[Dated]) -> bool:
    """Tell whether a file without a clock is one of several of its kind, each from a folder.

    That is how nights are laid out. Beside files with clocks, it could be a part of any of them.
    """
    folders = {other.origin.parent for other in files if other.signals & file.signals}
    return len(folders) > 1 and not any(other.periods for other in files)


def split_off(store: Store, draft: Path, night: Group, date_order: str) -> Path:
    """Move one night's files to a draft of their own, with the answers that hold for them."""
    answers, about = stored_answers(draft)
    # The files that are left may be too few to show the order again.
    answers = ({"date_order": date_order} if date_order else {}) | answers
    own, names = store.new_draft(Plan.of(draft).person), {}
    with write_errors(own):
        if (draft / NOTE_NAME).is_file():
            shutil.copyfile(draft / NOTE_NAME, own / NOTE_NAME)
        for file in night.files:
            path = place_for(file.path, own, file.origin.name)
            names[file.path.name] = file.path.replace(path).name
    write_answers(own, renamed(answers, names), About(study_id=about.study_id))
    left = {file.name: file.name for file in dropped_files(draft)}
    write_answers(draft, renamed(answers, left), about)
    return own


# What a draft's files hold, and what the user should see to before they are scored.

LONGEST_NIGHT_S = 14 * 3600
LEAST_SHARED = 0.5  # of the shorter of two sensors' recordings, or a clock is in doubt
MOST_CLOCKS = 3  # a sensor with more files is corrected as a whole


@dataclass(frozen=True)
class Clock:
    """One start that the user can correct."""

    key: str  # of `ReadOptions.starts`: a file's name, or a role
    files: int
    start: datetime | None  # as the file itself gives it, or the user did


@dataclass(frozen=True)
class Findings:
    files: list[Path]
    found: Sorted
    inventory: Inventory | None = None
    error: ScreeningError | None = None  # why they cannot be read as one night
    sleep_error: ScreeningError | None = None  # why the times asleep do not fit it

    @property
    def night(self) -> Night | None:
        return self.inventory.night if self.inventory else None

    @property
    def several(self) -> bool:
        """Do the files hold several nights?"""
        return self.found.several and not (self.night and self.night.duration_s <= LONGEST_NIGHT_S)

    @property
    def days_apart(self) -> bool:
        """Do the sensors' own clocks give different nights? The reader then overrules one."""
        starts = [night.period[0] for night in self.found.nights if night.period]
        return bool(starts) and (max(starts) - min(starts)).total_seconds() > FARTHEST_ZONE_S

    @property
    def clocks_disagree(self) -> bool:
        return self.night is not None and (self.days_apart or hardly_overlap(self.night))

    @property
    def may_be_a_night_each(self) -> bool:
        """Does one sensor have several files without clocks? Nothing says if they are one night."""
        signals = [name for file in self.found.unplaced for name in file.signals]
        return len(signals) > len(set(signals))

    @property
    def clocks(self) -> list[Clock]:
        """List a clock for each file, or one for a sensor that has many."""
        starts = {name: period[0] for name, period in self.found.periods.items()}
        names, clocks = [file.name for file in self.files], []
        for role, signals in ROLES.items():
            held = self.night.files if self.night else {}
            own = {file.name for name in signals for file in held.get(name, ())} & starts.keys()
            if len(own) > MOST_CLOCKS and own <= set(names):
                clocks.append(Clock(role, len(own), min(starts[name] for name in own)))
                names = [name for name in names if name not in own]
        return clocks + [Clock(name, 1, starts.get(name)) for name in names]


def examine(draft: Path) -> Findings:
    """Read a draft's files as one night, and each by its own clock."""
    files, found = recordings(draft), Sorted([], [], "")
    if not files:
        return Findings(files, found)
    try:
        found = sort_files(draft)
        inventory = take_inventory(files, with_answers(ReadOptions(), draft))
    except ScreeningError as error:
        return Findings(files, found, error=error)
    try:
        about = read_about(draft)
        sleep_period(inventory.night, *parse_period(about.fell_asleep or None, about.woke or None))
    except ScreeningError as error:
        return Findings(files, found, inventory, sleep_error=error)
    return Findings(files, found, inventory)


def hardly_overlap(night: Night) -> bool:
    """Tell whether two sensors share so little time that one's clock is probably wrong."""
    for one, other in combinations(_sensor_spans_s(night), 2):
        shorter_s = min(one[1] - one[0], other[1] - other[0])
        if min(one[1], other[1]) - max(one[0], other[0]) < LEAST_SHARED * shorter_s:
            return True
    return False


def _sensor_spans_s(night: Night) -> Iterator[tuple[float, float]]:
    """Yield the first and the last second of each kind of sensor."""
    for names in ROLES.values():
        parts: list[Signal | SoundPart] = [*night.sound] if "sound" in names else []
        parts += [s for n, s in night.signals.items() if n in names and n not in SIDE_SIGNALS]
        if parts:
            yield min(part.start_s for part in parts), max(part.end_s for part in parts)
