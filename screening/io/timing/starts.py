"""When each file began on the local wall clock, and which of several clocks is right.

A clock ranks by its source. From the most reliable:

trusted   named by --trust-clock
told      given by --start
recorder  a sound's name or tag, as a phone sets its clock from the network
saved     the same, from a stamp that saving or sharing the file resets
device    any other file's own clock, which is set by hand or by an app, and drifts
doubtful  one that would be right only in a zone or on a day that nothing bears out
borrowed  one that was replaced by another file's, or was never set
placed    no clock, but a place from --offset
none      no clock
"""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path
from typing import get_args
from zoneinfo import ZoneInfo

from screening.errors import Choice, Question, ScreeningError
from screening.io.audio.containers import hides_zone
from screening.io.options import DATE_ORDERS, FIRST_SET_CLOCK_YEAR, NO_DATE, ReadOptions
from screening.io.recording import Notes, Recording
from screening.io.timing.stamps import month_named
from screening.messages import Message, one_of
from screening.values import ClockSource

HOUR, DAY = timedelta(hours=1), timedelta(days=1)
ZONES = (-12 * HOUR, 14 * HOUR)
MOST_NAMED_STARTS = 4


@dataclass(frozen=True)
class Start:
    """When a file began, and what says so."""

    at: datetime
    source: ClockSource
    in_zone: bool = False  # it was given with a zone, so a change of the clocks is allowed for


def find_starts(
    recordings: Sequence[Recording],
    told: dict[int, datetime],
    options: ReadOptions,
    notes: Notes,
    trusted: Collection[int] = (),
) -> list[Start | None]:
    """Return each file's local start, or None. `told` has those that flags give, by place."""
    named = starts_in_names([recording.path for recording in recordings], options.date_order)
    readings = [
        (_told_start(told[at], recording),)
        if at in told
        else _own_starts(recording, named[at], options, notes)
        for at, recording in enumerate(recordings)
    ]
    certain = [starts[0] for starts in readings if len(starts) == 1 and is_dated(starts[0])]
    certain += filter(is_dated, options.starts.values())
    starts: list[Start | None] = []
    for at, (recording, each) in enumerate(zip(recordings, readings, strict=True)):
        if not each:
            starts.append(None)
            continue
        start = _one_reading(recording, each, certain, notes) if each[1:] else each[0]
        source = (
            "trusted"
            if at in trusted
            else "told"
            if at in told
            else _clock_source(recording, start)
        )
        starts.append(Start(start, source, bool(start.tzinfo)))
    starts = _all_local(recordings, starts, options, notes)
    dated = _all_on_one_day(recordings, [start.at if start else None for start in starts])
    return [replace(s, at=at) if s and at else None for s, at in zip(starts, dated, strict=True)]


def is_dated(start: datetime) -> bool:
    """Tell whether a start has a date, and not only a time of day."""
    return start.year > NO_DATE.year


def _clock_source(recording: Recording, start: datetime) -> ClockSource:
    if is_dated(start) and start.year < FIRST_SET_CLOCK_YEAR:
        return "borrowed"
    if recording.format != "sound":
        return "device"
    return "saved" if recording.start_resets and start in recording.starts else "recorder"


def _told_start(start: datetime, recording: Recording) -> datetime:
    """Give a told time of day the file's own date, where it has one."""
    if not is_dated(start) and len(own := recording.starts) == 1 and not own[0].tzinfo:
        return _on_nearest_day(start, own[0])
    return start


def _own_starts(
    recording: Recording, named: tuple[datetime, ...], options: ReadOptions, notes: Notes
) -> tuple[datetime, ...]:
    """Return the starts that the file's content gives, or else its name."""
    own = recording.starts
    if named and len(own) == 1 and hides_zone(own[0]):
        nearest = min(named, key=lambda start: abs(_naive(start) - _naive(own[0])))
        if _name_is_better(recording, nearest, options.time_zone):
            own, named = (), (nearest,)
    if named and not own:
        notes.assumptions.append(_from_name(recording.path.name))
    return own or named


def _from_name(file: str) -> Message:
    return Message("{file}: its start was taken from its name.", file=file)


def named_once(assumptions: tuple[Message, ...]) -> tuple[Message, ...]:
    """Say in one sentence that many files were timed by their names, as a night of clips is."""
    alike = [note for note in assumptions if note.template == _from_name("").template]
    if len(alike) <= MOST_NAMED_STARTS:
        return assumptions
    joined = Message("The starts of {count} files were taken from their names.", count=len(alike))
    return joined, *(note for note in assumptions if note not in alike)


def _name_is_better(recording: Recording, named: datetime, zone: str | None) -> bool:
    """Tell whether the start in a file's name is to be preferred to its stamp in UTC."""
    stamp, length_s = recording.starts[0], recording.span_s[1]
    local_name, local_stamp = _local(named, zone), _local(stamp, zone)
    if zone and abs(local_name - local_stamp) <= timedelta(minutes=1):
        return False  # the name may lack the seconds
    # A phone names the file by its wall clock, and stamps its start or its end in UTC.
    ahead_s = (_naive(named) - _naive(stamp)).total_seconds()
    if not named.tzinfo and (_is_a_zone(ahead_s + length_s) or (_is_a_zone(ahead_s) and not zone)):
        return True
    # Then the stamp was reset; or a messenger named the file when it was sent, mostly by day.
    return recording.start_resets and not _day_for_night(local_name, local_stamp)


def _is_a_zone(ahead_s: float) -> bool:
    """Tell whether a difference of clocks is whole quarter hours, as that of a zone is."""
    return abs(ahead_s) <= 14.1 * 3600 and abs((ahead_s + 450) % 900 - 450) <= 60


def _one_reading(
    recording: Recording, starts: tuple[datetime, ...], certain: list[datetime], notes: Notes
) -> datetime:
    """Choose the reading of a date that the file's name or another file bears out, or ask."""
    path = recording.path
    for clue in start_in_name(path), _day_in_name(path), *certain, _day_in_name(path.parent):
        near = [s for s in starts if clue and abs(_naive(s) - _naive(clue)) < 2 * DAY]
        if len(near) == 1:
            notes.assumptions.append(
                Message(
                    "{file}: its date was read as {date}. If it is not, give --date-order.",
                    file=path.name,
                    date=near[0].date().isoformat(),
                )
            )
            return near[0]
    if not recording.starts:  # they come from its name, which is not worth refusing a night for
        if certain:
            return min(starts, key=lambda start: abs(_naive(start) - _naive(certain[0])))
        return datetime.combine(NO_DATE, starts[0].time())
    days = one_of(Message("{date.day} {date:%B %Y}", date=start) for start in starts)
    remedy = Message("Give --date-order dmy (day first), mdy (month first) or ymd.")
    pairs = zip(recording.date_orders, starts, strict=False)
    question = Question("date_order", tuple(Choice(o, s.date().isoformat()) for o, s in pairs))
    raise ScreeningError(
        path, Message("has a date that could be {days}", days=days), remedy, question
    )


# Zones, and times of day without a date


def _all_local(
    recordings: Sequence[Recording], starts: list[Start | None], options: ReadOptions, notes: Notes
) -> list[Start | None]:
    """Bring every start that has a zone to the local wall clock."""
    zoned = {at: start for at, start in enumerate(starts) if start and start.in_zone}
    if not zoned:
        return starts
    at, first = min(zoned.items(), key=lambda pair: pair[1].at)
    borrowed = False
    # One offset for the whole night, so that files on both sides of a clock change stay aligned.
    if options.time_zone:
        ahead = first.at.astimezone(ZoneInfo(options.time_zone)).utcoffset()
    elif told := [s.at for s in zoned.values() if not hides_zone(s.at)]:
        ahead = told[0].utcoffset()
    else:
        here = first.at.astimezone().utcoffset() or timedelta(0)
        local = [start for start in starts if start and not start.in_zone]
        if any(start.source == "trusted" for start in zoned.values()):
            local = []
        ahead = _hours_to_meet(first, here, min(local, key=lambda s: s.at)) if local else here
        borrowed = ahead != here
        notes.assumptions.append(_zone_note(recordings[at], here, ahead))
    zone = timezone(ahead or timedelta(0))
    return [
        Start(_naive(s.at.astimezone(zone)), "borrowed" if borrowed else s.source, True)
        if s and s.in_zone
        else s
        for s in starts
    ]


def _hours_to_meet(start: Start, here: timedelta, local: Start) -> timedelta:
    """Return this computer's UTC offset, or the whole hours that bring a start to a local one.

    Those hours are no zone: they also take up any error of either clock.
    """
    utc = _naive(start.at.astimezone(UTC))
    other = local.at if is_dated(local.at) else _on_nearest_day(local.at, utc + here)
    whole_hours = round((other - utc) / HOUR) * HOUR
    # A computer that is set to UTC is usually a server, and says little about the sleeper.
    fits = abs(other - utc - here) <= (1.5 if here else 0.5) * HOUR
    if fits or not ZONES[0] <= whole_hours <= ZONES[1]:
        return here
    belied = local.source in FILES_OWN and _day_for_night(other, utc + here)
    return here if belied else whole_hours


def _zone_note(recording: Recording, here: timedelta, ahead: timedelta) -> Message:
    if ahead == here:
        return Message(
            "{file} gives its start in UTC, and local time was taken as {zone}. If it is not, "
            "give --time-zone.",
            file=recording.path.name,
            zone=str(timezone(here)),
        )
    return Message(
        "{file} gives its start in UTC, which in this computer's zone is hours from that of the "
        "other files. It was moved by {hours:+g} h to meet them. If its clock is right, give "
        "--time-zone.",
        file=recording.path.name,
        hours=(ahead - here) / HOUR,
    )


def _all_on_one_day(
    recordings: Sequence[Recording], starts: list[datetime | None]
) -> list[datetime | None]:
    """Give each time of day without a date the day that puts it nearest to the other files."""
    anchor = next((start for start in starts if start and is_dated(start)), None)
    for recording, start in zip(recordings, starts, strict=True):
        if anchor is None and start:
            if (named := start_in_name(recording.path)) and is_dated(named):
                anchor = _naive(named)
            elif day := _day_in_name(recording.path):
                anchor = datetime.combine(day, start.time())
    anchor = anchor or next(filter(None, starts), None)
    return [_on_nearest_day(s, anchor) if s and anchor and not is_dated(s) else s for s in starts]


def _on_nearest_day(time: datetime, anchor: datetime) -> datetime:
    return time + round((anchor - time) / DAY) * DAY


def _local(moment: datetime, zone: str | None) -> datetime:
    """Return the wall clock in the zone, or else in this computer's."""
    return _naive(moment.astimezone(ZoneInfo(zone) if zone else None)) if moment.tzinfo else moment


def _naive(moment: datetime) -> datetime:
    return moment.replace(tzinfo=None)


# Which of several clocks that disagree is right


RANKED: tuple[ClockSource, ...] = get_args(ClockSource)
FILES_OWN: tuple[ClockSource, ...] = ("doubtful", "device", "saved", "recorder")
# The hours in which a sleep usually begins, and rarely does. Set by judgement, not on data.
NIGHT_HOURS, DAY_HOURS = (20, 21, 22, 23, 0, 1, 2), range(4, 19)
SAVED_SLACK = timedelta(minutes=2)  # by which another clock may be fast


@dataclass(frozen=True)
class Claim:
    """What one clock says the time was when the night began."""

    source: ClockSource
    start: datetime
    length_s: float = 0.0  # of its own recording; it matters only for a "saved" clock


def best_clock(claims: Sequence[Claim]) -> int:
    """Return the place of the clock to keep: the first of the best source, unless it is belied."""
    ranked = sorted(range(len(claims)), key=lambda at: -RANKED.index(claims[at].source))
    return next((at for at in ranked[1:] if _belies(claims[at], claims[ranked[0]])), ranked[0])


def _day_for_night(start: datetime, other: datetime) -> bool:
    """Tell whether one time for the start of a sleep is by day, and the other by night."""
    return start.hour in DAY_HOURS and other.hour in NIGHT_HOURS


def _belies(other: Claim, best: Claim) -> bool:
    """Tell whether a lesser clock shows that the best is wrong."""
    own = other.source in FILES_OWN and best.source in FILES_OWN
    if not own and not other.source == best.source == "told":
        return False
    # A file cannot be saved before its recording ends, so a reset stamp is at least that late.
    reset = best.start - other.start >= timedelta(seconds=best.length_s) - SAVED_SLACK
    if best.source == "saved" and reset:
        return not _day_for_night(other.start, best.start)
    return _day_for_night(best.start, other.start)


# The start that a file's name gives


_YEAR_FIRST = r"(?<!\d)(?P<a>(?:19|20)\d\d)[-_.年]?(?P<b>[01]\d)[-_.月]?(?P<c>[0-3]\d)"
_YEAR_LAST = r"(?<!\d)(?P<a>\d\d?)(?P<mark>[-_. ])(?P<b>\d\d?)(?P=mark)(?P<c>20\d\d)"
_THEN = r"(?:[-_ T日]|,? at | um | - |, )"
_TIME = (
    r"(?P<hour>[0-2]\d|(?<= )\d)[-_.:h時]?(?P<minute>[0-5]\d)"
    r"(?:[-_.:m分]?(?P<second>[0-5]\d)(?:\d{3})?)?(?!\d)"
    r"(?:\s?(?P<half>[AP])M(?![a-z])|(?P<utc>Z)(?![a-z]))?"
)
_FULL_TIME = rf"(?=\d\d[-_.:]?\d\d[-_.:]?\d\d(?!\d)){_TIME}"
_WORD = r"[^\W\d_]{3,9}"
_SIX_DIGITS = rf"(?<!\d)(?P<a>\d\d)(?P<b>\d\d)(?P<c>\d\d)_{_FULL_TIME}"
# Each layout, with the orders that its date's three parts may have.
_LAYOUTS = {
    rf"{_YEAR_FIRST}{_THEN}?{_TIME}": ("ymd",),
    rf"{_YEAR_LAST}{_THEN}{_TIME}": ("dmy", "mdy"),
    rf"(?<!\d){_FULL_TIME}{_THEN}{_YEAR_LAST}(?!\d)": ("dmy", "mdy"),
    rf"(?<!\d)(?P<a>\d\d)(?P<b>\d\d)(?P<c>20\d\d){_THEN}{_FULL_TIME}": ("dmy", "mdy"),
    rf"(?<!\d)(?P<a>\d\d?)[-_. ]*(?P<b>{_WORD})[-_. ]*(?P<c>20\d\d){_THEN}{_TIME}": ("dmy",),
    rf"(?P<a>{_WORD})[-_. ]+(?P<b>\d\d?)[-_, ]+(?P<c>20\d\d){_THEN}{_TIME}": ("mdy",),
    rf"(?<!\d)(?P<a>\d\d)[-.](?P<b>\d\d)[-.](?P<c>\d\d)[_ ]{_FULL_TIME}": DATE_ORDERS,
    _SIX_DIGITS: DATE_ORDERS,
}
_EPOCH_MS = re.compile(r"(?<!\d)1[4-9]\d{11}(?!\d)")
_IN_UTC = re.compile(r"PXL_\d{8}_\d{9}")  # a Pixel's camera
SHORT_YEARS = range(10, 40)  # other pairs of digits are not taken for a year


def starts_in_names(paths: Sequence[Path], date_order: str | None) -> list[tuple[datetime, ...]]:
    """Return the starts that each name could give: none, one, or one for each order of its date.

    One recorder writes all its dates in one order: `date_order` if that fits, else the one that
    keeps its files closest together.
    """
    found = [_name_readings(path.name) for path in paths]
    starts = []
    for layout, own in found:
        alike = [readings for other, readings in found if other == layout]
        orders = [order for order in own if all(order in each for each in alike)] or list(own)
        if date_order and date_order in orders:
            orders = [date_order]
        elif len(orders) > 1:
            spreads = {order: _spread(alike, order) for order in orders}
            orders = [order for order in orders if spreads[order] == min(spreads.values())]
        # Phones that write six digits in a row put the year first.
        if "ymd" in orders and layout == _SIX_DIGITS:
            orders = ["ymd"]
        starts.append(tuple(sorted({own[order] for order in orders})))
    return starts


def start_in_name(path: Path) -> datetime | None:
    """Find a start such as `_20250304233000`, `28.02.2025 23.30`, `250304_233000` or epoch ms.

    Where the date reads in several ways, the start is a time of day on `NO_DATE`.
    """
    (starts,) = starts_in_names([path], None)
    if len(starts) > 1:
        return datetime.combine(NO_DATE, starts[0].time())
    return next(iter(starts), None)


def _day_in_name(path: Path) -> datetime | None:
    """Return noon of the day in a name such as `night 2025-03-04`, or None."""
    try:
        found = re.search(_YEAR_FIRST, path.name)
        return datetime(int(found[1]), int(found[2]), int(found[3]), 12) if found else None
    except ValueError:
        return None


def _spread(names: Sequence[dict[str, datetime]], order: str) -> timedelta:
    days = [readings[order].date() for readings in names if order in readings]
    return max(days) - min(days)


def _name_readings(name: str) -> tuple[str, dict[str, datetime]]:
    """Return the name's layout, and its start in each order that gives a real date."""
    for layout, orders in _LAYOUTS.items():
        if found := re.search(layout, name, re.IGNORECASE):
            parts = found.groupdict()
            readings = {}
            # No country writes the month first with dots.
            for order in ("dmy",) if parts.get("mark") == "." else orders:
                with suppress(ValueError):
                    readings[order] = _moment(parts, order, in_utc=bool(_IN_UTC.match(name)))
            if readings:
                return layout, readings
    if found := _EPOCH_MS.search(name):
        return _EPOCH_MS.pattern, {"ymd": datetime.fromtimestamp(int(found[0]) // 1000, UTC)}
    return "", {}


def _moment(parts: dict[str, str], order: str, *, in_utc: bool) -> datetime:
    """Put a matched date and time together. Raise ValueError if there is no such moment."""
    date = dict(zip(order, (parts["a"], parts["b"], parts["c"]), strict=True))
    year, hour = int(date["y"]), int(parts["hour"])
    if year < 100 and year not in SHORT_YEARS:
        raise ValueError(year)
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"].upper() == "P")
    month = int(date["m"]) if date["m"].isdecimal() else month_named(date["m"].casefold())
    time = hour, int(parts["minute"]), int(parts["second"] or 0)
    zone = UTC if in_utc or parts["utc"] else None
    return datetime(year + 2000 * (year < 100), month, int(date["d"]), *time, tzinfo=zone)
