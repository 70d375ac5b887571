"""Step 4 of reading a night: place each file on its time axis."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

from screening.clinical import LEAST_S
from screening.errors import ScreeningError
from screening.io.options import (
    FIRST_SET_CLOCK_YEAR,
    ROLES,
    SIDE_SIGNALS,
    SIGNALS,
    ReadOptions,
    signal_name,
)
from screening.io.recording import MAX_GAP_HOURS, MAX_HOURS, MAX_S, Notes, Recording
from screening.io.timing.starts import DAY, RANKED, Claim, Start, best_clock, find_starts, is_dated
from screening.io.timing.times import clocks_changed
from screening.messages import Message
from screening.values import ClockSource

START_FLAG, OFFSET_FLAG = Message("--start"), Message("--offset")
TRUST_FLAG = Message("--trust-clock")
FARTHEST_ZONE_S = 15 * 3600  # sensors further apart than this cannot be the same night
# Sound shorter than this is a clip, such as a trial, when another file is long enough for an index.
CLIP_UNDER_S = 10 * 60
OVERLAP_S = 120  # parts whose stamps are rounded to the minute may overlap by this much
Group = list[int]  # places in the list of recordings

SEAMLESS = timedelta(minutes=10)  # parts that follow each other this closely kept one clock
Part = tuple[datetime, timedelta]  # a file's start on the wall clock, and its length


@dataclass(frozen=True)
class Placing:
    """The files on one time axis."""

    zeros_s: list[float]  # each file's second 0 in the night
    start: datetime | None  # the clock at second 0; about `NO_DATE` if only its time is known
    clock_sources: dict[str, ClockSource]  # of each signal, "sound" and a hypnogram's "stages"

    @property
    def dated_start(self) -> datetime | None:
        """The start, if its date is known."""
        return self.start if self.start and is_dated(self.start) else None


def place(recordings: Sequence[Recording], options: ReadOptions, notes: Notes) -> Placing:
    """Find where each file lies in the night, and when the night began."""
    groups = _by_sensor(recordings)
    sensors = [at for at, recording in enumerate(recordings) if recording.names]

    # Each file's start on the local wall clock.
    told = _told_starts(recordings, options)
    trusted = _trusted(recordings, groups, options, notes)
    starts = find_starts(recordings, told, options, notes, trusted)
    _correct_wrong_days(recordings, groups, starts, options, notes)
    _correct_clock_change(recordings, groups, starts, options, notes)

    # Its seconds from the earliest start. A hypnogram gives that only where no sensor has one.
    clocks = [(at not in sensors, own.at) for at, own in enumerate(starts) if own]
    start = min(clocks)[1] if clocks else None
    zeros_s = [(own.at - start).total_seconds() if own and start else 0.0 for own in starts]
    moved = _apply_offsets(recordings, zeros_s, options)
    for group in groups:
        _chain(recordings, [at for at in group if at not in moved], zeros_s, notes)
        _check_gaps(recordings, group, zeros_s)
    _note_unplaced(recordings, groups, starts, moved, notes)

    # The night begins with its earliest sensor.
    first_s = min(zeros_s[at] + min(0, recordings[at].span_s[0]) for at in sensors)
    _check_span(recordings, max(zeros_s[at] + recordings[at].span_s[1] for at in sensors) - first_s)
    start = start + timedelta(seconds=first_s) if start else None
    sources: list[ClockSource] = [
        "trusted" if at in trusted else own.source if own else "placed" if at in moved else "none"
        for at, own in enumerate(starts)
    ]
    if (night_start := options.starts.get("")) and night_start not in told.values():
        # Every file has a clock, and the user corrects them all by that of the first.
        start, first = _corrected(start, night_start), min(sensors, key=zeros_s.__getitem__)
        sources[first] = max(sources[first], "told", key=RANKED.index)
    zeros_s = [zero_s - first_s for zero_s in zeros_s]
    return Placing(zeros_s, start, _clock_sources(recordings, sources))


def without_stray_clips(
    recordings: Sequence[Recording], options: ReadOptions, notes: Notes
) -> Sequence[Recording]:
    """Leave out short sound without a clock beside a long recording: it could lie anywhere.

    Numbered parts count by their length together.
    """

    def length_s(one: Recording) -> float:
        words, numbers = _name_order(one)
        parts = [r for r in recordings if (key := _name_order(r))[0] == words and key[1]]
        return sum(part.span_s[1] for part in (parts if numbers else [one]))

    short = [
        at
        for at, recording in enumerate(recordings)
        if set(recording.names) == {"sound"} and length_s(recording) < CLIP_UNDER_S
    ]
    if not short or not any(r.names and length_s(r) >= LEAST_S for r in recordings):
        return recordings
    starts = find_starts(recordings, _told_starts(recordings, options), options, Notes())
    moved = {at for key in options.offsets_s for at in _meant(recordings, key, OFFSET_FLAG)}
    stray = [at for at in short if starts[at] is None and at not in moved]
    notes.warnings += [
        Message(
            "{file} was left out: it is under 10 min long and has no clock, so its place in the "
            "night is unknown. To use it, give --start or --offset.",
            file=recordings[at].path.name,
        )
        for at in stray
    ]
    return [recording for at, recording in enumerate(recordings) if at not in stray]


def _by_sensor(recordings: Sequence[Recording]) -> list[Group]:
    """Group the files that share a signal, as parts of one recording, in order of name."""
    groups: list[tuple[set[str], Group]] = []
    for at, recording in enumerate(recordings):
        names = set(recording.names) - set(SIDE_SIGNALS) or set(recording.names)
        shared = [group for group in groups if group[0] & names]
        groups = [group for group in groups if group not in shared]
        groups.append(
            (names.union(*(g[0] for g in shared)), [at, *(a for g in shared for a in g[1])])
        )
    return [sorted(group, key=lambda at: _name_order(recordings[at])) for _, group in groups]


def _name_order(recording: Recording) -> tuple[tuple[str, ...], list[int]]:
    """Return a sort key of the name's words, then its numbers: `part 2` before `part 10`."""
    name = recording.path.stem.casefold()
    words = (*re.findall(r"[^\W\d_]+", name), recording.path.suffix.casefold())
    return words, [int(number) for number in re.findall(r"\d{1,18}", name)]


# What the flags say


def _meant(recordings: Sequence[Recording], key: str, flag: Message) -> Group:
    """Return the files that a key of --start or --offset stands for."""
    if key in ROLES or key in SIGNALS:
        names = set(ROLES.get(key, (key,)))
        return [at for at, recording in enumerate(recordings) if names & set(recording.names)]
    if key == "hypnogram":
        return [at for at, recording in enumerate(recordings) if not recording.names]
    name = unicodedata.normalize("NFC", key)
    found = [
        at
        for at, recording in enumerate(recordings)
        if name
        in (unicodedata.normalize("NFC", str(p)) for p in (recording.path, recording.path.name))
    ]
    if not found:
        keys = ", ".join(ROLES) + ", hypnogram" * (flag != TRUST_FLAG)
        remedy = Message("Give a file's name, or one of {keys}.", keys=keys)
        raise ScreeningError(flag, Message("{key!r} is none of the files", key=key), remedy)
    return found


def _told_starts(recordings: Sequence[Recording], options: ReadOptions) -> dict[int, datetime]:
    """Return the start that --start gives each file, by its place."""
    told = {}
    if "" in options.starts:
        own = find_starts(recordings, {}, options, Notes())
        told = {at: options.starts[""] for at, start in enumerate(own) if start is None}
    for key, start in options.starts.items():
        meant = _meant(recordings, key, START_FLAG) if key else []
        own = (
            find_starts([recordings[at] for at in meant], {}, options, Notes()) if meant[1:] else []
        )
        # The parts of one sensor keep their distances from the first.
        first = min((part.at for part in own if part), default=None)
        for at, part in zip(meant, own or [None], strict=False):
            told[at] = start + (part.at - first) if part and first else start
    return told


def _trusted(
    recordings: Sequence[Recording], groups: list[Group], options: ReadOptions, notes: Notes
) -> set[int]:
    """Return the files of the sensor that --trust-clock names, all of whose parts share a clock."""
    if options.trust_clock is None:
        return set()
    meant = _meant(recordings, options.trust_clock, TRUST_FLAG)
    if options.trust_clock == "hypnogram" or any(not recordings[at].names for at in meant):
        cause = Message("sleep stages show no breathing events by which to move the other files")
        raise ScreeningError(
            TRUST_FLAG, cause, Message("Give one of {choices}.", choices=", ".join(ROLES))
        )
    if not meant:  # one night of a cohort may lack a sensor
        notes.warnings.append(
            Message(
                "--trust-clock was not used: no file holds {sensor}.",
                sensor=signal_name(options.trust_clock),
            )
        )
    return {at for group in groups if set(group) & set(meant) for at in group}


def _apply_offsets(
    recordings: Sequence[Recording], zeros_s: list[float], options: ReadOptions
) -> set[int]:
    """Move the files, and return those that were moved one by one."""
    moved = set()
    for key, by_s in options.offsets_s.items():
        meant = _meant(recordings, key, OFFSET_FLAG)
        for at in meant:
            zeros_s[at] += by_s
        moved |= set(meant) if len(meant) == 1 else set()
    return moved


def _corrected(start: datetime | None, told: datetime) -> datetime | None:
    """Return the start that the user told, on the files' own day if it has no date."""
    if is_dated(told):
        return told.replace(tzinfo=None)
    return start and datetime.combine(start, told.time())


# Parts without a clock, and clocks that are days apart


def _note_unplaced(
    recordings: Sequence[Recording],
    groups: list[Group],
    starts: list[Start | None],
    moved: set[int],
    notes: Notes,
) -> None:
    """Say what was assumed of the sensors that have neither a clock nor an offset."""
    unplaced = [g[0] for g in groups if not any(starts[at] or at in moved for at in g)]
    if len(unplaced) == len(groups) > 1:
        note = Message(
            "The files have no clocks, so they were taken to start together. If they did not, "
            "give --offset."
        )
        notes.assumptions.append(note)
    elif unplaced and any(starts):
        note = Message(
            "No clock was found in {files}, so the start of the other files was taken. If that is "
            "wrong, give --start or --offset.",
            files=", ".join(recordings[at].path.name for at in unplaced),
        )
        notes.assumptions.append(note)


def _check_span(recordings: Sequence[Recording], span_s: float) -> None:
    if span_s > MAX_S:
        cause = Message(
            "and the other files span more than the limit of {limit} hours", limit=MAX_HOURS
        )
        raise ScreeningError(recordings[0].path, cause, Message("Give one night. Check --offset."))


def _chain(
    recordings: Sequence[Recording], group: Group, zeros_s: list[float], notes: Notes
) -> None:
    """Lay numbered parts end to end, where nothing tells their times apart."""
    parts = [recordings[at] for at in group]
    if len(parts) < 2 or len({zeros_s[at] for at in group}) > 1:
        return
    words, numbers = zip(*map(_name_order, parts), strict=True)
    numbered = len(set(words)) == 1 and len(set(map(tuple, numbers))) == len(parts)
    has_times = any(part.night_time or (part.starts and not part.sound) for part in parts)
    if not numbered or has_times or any(part.span_s[0] > 60 for part in parts):
        return
    for before, after in pairwise(group):
        zeros_s[after] = zeros_s[before] + recordings[before].span_s[1]
    notes.warnings.append(
        Message(
            "{files} do not say when each began, so they were joined in this order without gaps. "
            "If there were gaps, give each one's --start.",
            files=", ".join(part.path.name for part in parts),
        )
    )


def _check_gaps(recordings: Sequence[Recording], group: Group, zeros_s: list[float]) -> None:
    """Refuse parts of one sensor that lie so far apart as to be different nights."""
    ordered = sorted(group, key=lambda at: zeros_s[at] + recordings[at].span_s[0])
    end_s = zeros_s[ordered[0]] + recordings[ordered[0]].span_s[1]
    for before, at in pairwise(ordered):
        if (hours := (zeros_s[at] + recordings[at].span_s[0] - end_s) / 3600) > MAX_GAP_HOURS:
            other = recordings[before].path.name
            cause = Message(
                "begins {hours:,.0f} hours after {other} ends: they look like different nights",
                hours=hours,
                other=other,
            )
            remedy = Message(
                "Use `screening cohort` for several nights. Or correct a clock with --start."
            )
            raise ScreeningError(recordings[at].path, cause, remedy)
        end_s = max(end_s, zeros_s[at] + recordings[at].span_s[1])


def _correct_wrong_days(
    recordings: Sequence[Recording],
    groups: list[Group],
    starts: list[Start | None],
    options: ReadOptions,
    notes: Notes,
) -> None:
    """Make a sensor whose clock is days off start with the one that has the best clock."""
    firsts = [
        (group, min(own, key=lambda start: start.at))
        for group in groups
        if (own := [start for at in group if (start := starts[at])])
    ]
    if not firsts:
        return
    main, main_start = _main_clock(recordings, firsts)
    moved = {at for key in options.offsets_s for at in _meant(recordings, key, OFFSET_FLAG)}
    for group, first in firsts:
        apart = main_start.at - first.at
        length_s = sum(recordings[at].span_s[1] for at in (group if apart.days >= 0 else main))
        far = abs(apart.total_seconds()) > max(FARTHEST_ZONE_S, length_s)
        if far and moved.isdisjoint([*group, *main]):
            for at in group:
                starts[at] = (own_start := starts[at]) and Start(own_start.at + apart, "borrowed")
            notes.warnings.append(
                Message(
                    "{file} began at {start} and {other} at {other_start}, so they look like "
                    "different nights. Both were taken to start at {other_start}. If that is the "
                    "wrong clock, give --trust-clock or --start; if they are different nights, "
                    "score each alone.",
                    file=recordings[group[0]].path.name,
                    start=f"{first.at:%Y-%m-%d %H:%M}",
                    other=recordings[main[0]].path.name,
                    other_start=f"{main_start.at:%Y-%m-%d %H:%M}",
                )
            )


def _main_clock(
    recordings: Sequence[Recording], firsts: list[tuple[Group, Start]]
) -> tuple[Group, Start]:
    """Choose among clocks that may be days apart. A sound's date may be that of its export."""
    sensors = [pair for pair in firsts if recordings[pair[0][0]].names] or firsts
    # Of two alike the later wins, since a clock that stopped or was never set is behind.
    sensors = sorted(sensors, key=lambda pair: pair[1].at, reverse=True)
    claims = [
        Claim("doubtful" if start.source in ("saved", "recorder") else start.source, start.at)
        for _, start in sensors
    ]
    return sensors[best_clock(claims)]


def _clock_sources(
    recordings: Sequence[Recording], sources: Sequence[ClockSource]
) -> dict[str, ClockSource]:
    """Give each signal the best source among its files."""
    by_rank = sorted(zip(recordings, sources, strict=True), key=lambda pair: RANKED.index(pair[1]))
    return {name: source for one, source in by_rank for name in one.names or ["stages"]}


# Files on both sides of a change of daylight saving time


def _correct_clock_change(
    recordings: Sequence[Recording],
    groups: list[Group],
    starts: list[Start | None],
    options: ReadOptions,
    notes: Notes,
) -> None:
    """Put the files that began after a change of daylight saving time on the clock before it."""
    known = {at: s for at, s in enumerate(starts) if s and s.at.year >= FIRST_SET_CLOCK_YEAR}
    own = {
        at: s for at, s in known.items() if not s.in_zone and s.source not in ("told", "borrowed")
    }
    first = min((start.at for start in known.values()), default=datetime.max)
    for group in groups:
        files = [at for at in group if at in own and own[at].at - first < DAY]
        parts = [_part(recordings[at], own[at].at) for at in files]
        steady = steady_starts(parts, first, options.time_zone) if parts else []
        for at, (written, _), start in zip(files, parts, steady, strict=True):
            if start != written:
                starts[at] = replace(own[at], at=own[at].at + (start - written))
                notes.assumptions.append(clocks_changed(recordings[at].path))


def _part(recording: Recording, zero: datetime) -> Part:
    first_s, last_s = recording.span_s
    return zero + timedelta(seconds=first_s), timedelta(seconds=last_s - first_s)


def steady_starts(parts: Sequence[Part], first: datetime, zone: str | None) -> list[datetime]:
    """Return the starts of one sensor's parts on the clock that held at `first`.

    They stay as written if the sensor shows that its clock did not follow the change.
    """
    written = [start for start, _ in parts]
    before = max(_utc_offsets(first, zone))
    choices = [{start + before - own for own in _utc_offsets(start, zone)} for start in written]
    if all(each == {start} for each, start in zip(choices, written, strict=True)):
        return written
    lengths = [length for _, length in parts]
    unchanged = _in_turn(sorted((start, at) for at, start in enumerate(written)), lengths)
    if len(parts) > 1 and unchanged and _idle(unchanged, lengths) <= SEAMLESS:
        return written
    # In the repeated hour any part may be the first. The order that wastes least time is taken.
    options = sorted((start, at) for at, each in enumerate(choices) for start in each)
    orders = [order for skip in range(len(parts)) if (order := _in_turn(options[skip:], lengths))]
    if not orders:
        return written
    best = min(orders, key=lambda order: _idle(order, lengths))
    return [best[at] for at in range(len(parts))]


def _utc_offsets(wall: datetime, zone: str | None) -> set[timedelta]:
    """Return how far a wall clock is ahead of UTC, in the zone or else in this computer's.

    The hour that repeats in autumn has two answers. One in the hour that spring skips comes from
    a clock that has not changed yet.
    """
    moments = (wall.replace(fold=fold, tzinfo=ZoneInfo(zone) if zone else None) for fold in (0, 1))
    before, after = (
        wall - datetime.fromtimestamp(m.timestamp(), UTC).replace(tzinfo=None) for m in moments
    )
    return {before, min(before, after)}


def _in_turn(
    options: Sequence[tuple[datetime, int]], lengths: Sequence[timedelta]
) -> dict[int, datetime] | None:
    """Give each part its earliest start that follows the part before; None if one has none."""
    starts: dict[int, datetime] = {}
    free = datetime.min
    for start, at in options:
        if at not in starts and start >= free:
            starts[at] = start
            free = start + lengths[at] - min(timedelta(seconds=OVERLAP_S), lengths[at] / 2)
    return starts if len(starts) == len(lengths) else None


def _idle(starts: Mapping[int, datetime], lengths: Sequence[timedelta]) -> timedelta:
    """Return the time between the parts."""
    end = max(start + lengths[at] for at, start in starts.items())
    return end - min(starts.values()) - sum(lengths, timedelta())
