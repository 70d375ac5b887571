"""The start that a file's name gives."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from screening.io.options import DATE_ORDERS, NO_DATE
from screening.io.timing.stamps import month_named

_DAY = r"(?<!\d)(?P<a>(?:19|20)\d\d)[-_.年]?(?P<b>[01]\d)[-_.月]?(?P<c>[0-3]\d)"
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
    rf"{_DAY}{_THEN}?{_TIME}": ("ymd",),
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
    found = [_readings(path.name) for path in paths]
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


def day_in_name(path: Path) -> datetime | None:
    """Return noon of the day in a name such as `night 2025-03-04`, or None."""
    try:
        found = re.search(_DAY, path.name)
        return datetime(int(found[1]), int(found[2]), int(found[3]), 12) if found else None
    except ValueError:
        return None


def _spread(names: Sequence[dict[str, datetime]], order: str) -> timedelta:
    days = [readings[order].date() for readings in names if order in readings]
    return max(days) - min(days)


def _readings(name: str) -> tuple[str, dict[str, datetime]]:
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
