"""Dates and times of day in any common spelling, parsed a column at a time.

Cells that differ only in their digits share a shape, such as `99:99:99 mar 99 9999`. Each shape
is parsed once, and its fields are then cut from all its rows together.
"""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import lru_cache

import numpy as np
import pandas as pd

from screening.values import Floats, Ints

MAX_CHARACTERS = 64
EXCEL_DAY_0 = datetime(1899, 12, 30)
DAY_NUMBER = "[0-9]{5}|[0-9]{8}"  # a spreadsheet's count of days, or 20250304
Field = tuple[int, int]  # where its digits begin and end

_TIMES = (
    re.compile(r"(?<!9)(?P<h>99?):(?P<m>99?)(?::(?P<s>99?))?(?:[.,](?P<f>9+)|:(?P<ms>999))?(?!9)"),
    re.compile(r"(?<!9)(?P<h>99?)[時时시h] ?(?P<m>99?)[分분m] ?(?P<s>99?)[秒초s]?"),
    re.compile(r"(?<=9[ t_])(?P<h>99?)[.-](?P<m>99)[.-](?P<s>99)(?:[.,](?P<f>9+))?(?!9)"),
    re.compile(r"(?<=9{8}[t_ -])(?P<h>99)(?P<m>99)(?P<s>99)(?:[.,](?P<f>9+))?(?!9)"),
)
_ZONE = re.compile(
    r" ?(?:(?:utc|gmt)?(?P<sign>[+-])(?P<h>99)(?::?(?P<m>99))?(?![9/.-])|z\b|utc|gmt)"
)
_AM = re.compile(r"(?<![a-z])a\.? ?m(?![a-z])|午前|上午|凌晨|早上|오전|vorm|π\.?μ")
_PM = re.compile(r"(?<![a-z])p\.? ?m(?![a-z])|午後|下午|晚上|오후|nachm|μ\.?μ")
_MONTHS = (
    "jan|ene|gen|ian|sty|янв", "feb|fev|lut|фев", "mar|mrz|mrt|maa|мар", "apr|avr|abr|kwi|апр",
    "may|mai|mag|mei|maj|ма[ий]|мая", "jun|juin|giu|iun|cze|июн", "jul|juil|lug|iul|июл",
    "aug|aou|ago|sie|авг", "sep|set|wrz|сен", "oct|okt|ott|out|paz|окт", "nov|noi|ноя",
    "dec|dez|dic|gru|дек",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Stamps:
    """A column's dates and times.

    A date is YYYYMMDD where its order is plain, and 0 where there is none. `AA/BB/CC`, whose
    order is open, is negative: -CCAABB, with two or four digits of CC.
    """

    dates: Ints
    seconds: Floats  # from midnight, in UTC if there is a zone; NaN without a time
    zone_s: float | None  # of the first row that has one
    has_seconds: bool

    @classmethod
    def joined(cls, parts: Sequence["Stamps"]) -> "Stamps":
        return cls(
            np.concatenate([part.dates for part in parts]),
            np.concatenate([part.seconds for part in parts]),
            next((part.zone_s for part in parts if part.zone_s is not None), None),
            any(part.has_seconds for part in parts),
        )


@dataclass(frozen=True)
class _Shape:
    time: dict[str, Field]  # h, m, s, and f for the fraction
    half_day: int | None  # 0 for AM, 1 for PM
    zone: tuple[int, Field, Field] | None  # sign, hours, minutes
    date: tuple[Field, ...]  # year, month and day; or as written
    month: int  # if it is spelled out
    order_open: bool


@lru_cache(maxsize=4096)
def stamp_parts(cell: str) -> tuple[bool, bool]:
    """Tell whether the cell holds a date, and whether it holds a time."""
    shape = _parse_shape(re.sub(r"\d", "9", _normal(cell)[:MAX_CHARACTERS]))
    return (bool(shape.date), bool(shape.time)) if shape else (False, False)


def parse_stamps(cells: pd.Series) -> Stamps:
    """Parse a column of dates and times of day."""
    codes, spellings = pd.factorize(cells)
    texts = [_normal(text)[:MAX_CHARACTERS] for text in spellings.astype(str).tolist()] + [" "]
    characters = np.array(texts).view(np.uint32).reshape(len(texts), -1)
    is_digit = (characters >= ord("0")) & (characters <= ord("9"))
    shapes = np.where(is_digit, np.uint32(ord("9")), characters).view(f"U{characters.shape[1]}")
    digits = (characters - ord("0")).astype(np.uint8)
    dates, seconds = np.zeros(len(texts), np.int32), np.full(len(texts), np.nan)
    zone_s, has_seconds = None, False
    groups = pd.Series(np.arange(len(texts))).groupby(shapes.ravel(), sort=False).indices
    for text, rows in sorted(groups.items(), key=lambda group: group[1][0]):
        if re.fullmatch(DAY_NUMBER, str(text).strip()):
            dates[rows] = [_numbered_day(texts[row]) for row in rows]
        if (shape := _parse_shape(str(text))) is None:
            continue
        dates[rows], seconds[rows] = _dates(shape, digits[rows]), _seconds(shape, digits[rows])
        has_seconds |= "s" in shape.time or "f" in shape.time
        if shape.zone:
            sign, hours, minutes = shape.zone
            zones_s = sign * (_cut(digits[rows], hours) * 3600 + _cut(digits[rows], minutes) * 60)
            seconds[rows] -= zones_s
            zone_s = float(zones_s[0]) if zone_s is None and abs(zones_s[0]) < 86400 else zone_s
    return Stamps(dates[codes], seconds[codes], zone_s, has_seconds)


def _numbered_day(text: str) -> int:
    number = int(text)
    return number if number >= 10**5 else int(f"{EXCEL_DAY_0 + timedelta(days=number):%Y%m%d}")


def _normal(cell: str) -> str:
    if not cell.isascii():
        cell = re.sub(r"[^\D0-9]", lambda d: str(int(d[0])), unicodedata.normalize("NFKC", cell))
    return cell.lower()


def _cut(digits: Ints, field: Field) -> Ints:
    return digits[:, field[0] : field[1]] @ 10 ** np.arange(field[1] - field[0])[::-1]


def _seconds(shape: _Shape, digits: Ints) -> Floats:
    if not shape.time:
        return np.full(len(digits), np.nan)
    hour, minute, second = (_cut(digits, shape.time.get(name, (0, 0))) for name in "hms")
    first, stop = shape.time.get("f", (0, 0))
    stop = min(stop, first + 9)
    fraction = _cut(digits, (first, stop)) / 10 ** (stop - first)
    if shape.half_day is not None:
        hour = np.where(hour <= 12, hour % 12 + 12 * shape.half_day, hour)
    real = (minute < 60) & (second <= 60)
    return np.where(real, hour * 3600 + minute * 60 + second + fraction, np.nan)


def _dates(shape: _Shape, digits: Ints) -> Ints | int:
    if not shape.date:
        return 0
    year, month, day = (_cut(digits, field) for field in shape.date)
    if shape.order_open:
        return -(year * 10000 + month * 100 + day)
    return np.where(year < 100, full_year(year), year) * 10000 + (month + shape.month) * 100 + day


def full_year(two_digits: Ints | int) -> Ints:
    """Expand a year of two digits, to one from 1970 to 2069."""
    return np.asarray(two_digits + np.where(np.less(two_digits, 70), 2000, 1900), np.int64)


@lru_cache(maxsize=1024)
def _parse_shape(text: str) -> _Shape | None:
    found = next(filter(None, (pattern.search(text) for pattern in _TIMES)), None)
    time, zone, half_day = {}, None, None
    if found:
        time = {name: found.span(name) for name, value in found.groupdict().items() if value}
        if "ms" in time:
            time["f"] = time.pop("ms")
        elif "f" in time and "s" not in time:  # 30:00.5 is minutes and seconds
            time = {"m": time["h"], "s": time["m"], "f": time["f"]}
        half_day = 1 if _PM.search(text) else 0 if _AM.search(text) else None
        text = _blank(text, found.span())
        text = _PM.sub(lambda m: " " * len(m[0]), _AM.sub(lambda m: " " * len(m[0]), text))
        if offset := _ZONE.search(text, found.end()):
            hours, minutes = (offset.span(name) if offset[name] else (0, 0) for name in "hm")
            zone = (-1 if offset["sign"] == "-" else 1, hours, minutes)
            text = _blank(text, offset.span())
    date, month, order_open = _parse_date(text, bool(time))
    # Beside a time, a date that lacks its year or whose month is foreign is passed over.
    if not date and not (time and ("9" in text or not re.search(r"[^\W\d_]{3}", text))):
        return None
    return _Shape(time, half_day, zone, date, month, order_open)


def _blank(text: str, span: Field) -> str:
    return text[: span[0]] + " " * (span[1] - span[0]) + text[span[1] :]


def _parse_date(text: str, has_time: bool) -> tuple[tuple[Field, ...], int, bool]:
    if re.search(r"9e[+-]?9", text):  # 2.5e+01 has three parts too
        return (), 0, False
    fields = [found.span() for found in re.finditer("9+", text)]
    widths = [stop - first for first, stop in fields]
    if widths == [8] and has_time:
        at = fields[0][0]
        return ((at, at + 4), (at + 4, at + 6), (at + 6, at + 8)), 0, False
    if (
        len(fields) == 2
        and min(widths) <= 2
        and max(widths) in (2, 4)
        and (month := month_named(text))
    ):
        year, day = fields if widths[0] == 4 else fields[::-1]
        return (year, (0, 0), day), month, False
    if len(fields) != 3 or widths[1] > 2 or "," in text[fields[0][1] : fields[1][0]]:
        return (), 0, False
    if widths[0] == 4 and widths[2] <= 2:
        return tuple(fields), 0, False
    if widths[0] > 2 or widths[2] not in (1, 2, 4):
        return (), 0, False
    if widths[2] == 4 and text[fields[0][1]] == ".":  # no country writes the month first with dots
        return tuple(fields[::-1]), 0, False
    return (fields[2], fields[0], fields[1]), 0, True


def month_named(text: str) -> int:
    """Return the number of the last month named, or 0. A weekday such as `mardi` comes first."""
    bare = "".join(c for c in unicodedata.normalize("NFD", text) if not unicodedata.combining(c))
    for word in reversed(re.findall(r"[^\W\d_]+", bare)):
        for month, beginnings in enumerate(_MONTHS, 1):
            if re.match(beginnings, word):
                return month
    return 0
