"""What a column holds: the meaning of its heading, and the numbers in its cells."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
import pandas as pd

from screening.io.options import SIGNALS
from screening.values import Floats

AXES = {"magnet": ("mx", "my", "mz"), "accel": ("ax", "ay", "az")}

_SIDE = r"(?: ?(?:left|right|l|r|[1-4ab]))?"
_BELT = r"(?: (?:belt|band|effort))?"
# As phyphox, Physics Toolbox, SensorLog and AndroSensor name them. Linear acceleration is left
# out: without gravity it cannot show the sleeper's position.
_MAGNET = r"magn?|magnet(?:ic)?(?: ?field| ?feld)?|magnetometer|compass|磁場|磁気"
_ACCEL = r"acc|accel|(?:total ?|accelerometer ?)?acceleration|accelerometer|beschleunigung|加速度"
_MICROTESLA = {"μt": 1.0, "ut": 1.0, "mt": 1e3, "nt": 1e-3, "t": 1e6, "gauss": 100.0}
_ONE_AXIS = re.compile(r"(?:.* )?h?([xyz])(?: axis)?")
# Headings in plain form, matched in this order. Those with no meaning are known to be no signal.
_MEANINGS = {
    "other": r".*(remind|alarm|alert|flag|status|quality|valid|confidence|probab|score|drop|index"
    r"|event|desat|art[ei]fa[ck]t|batter|temp(?![os])|humid|signal strength|アラーム|提醒).*"
    r"|pi|id|no|n|row|samples?|count|session|minute|apnea|asleep|annotator|type|label|depth"
    r"|gyro.*|g[xyz]"
    r"|(onset|nadir|end|duration).*",
    "spo2": r".*(\bs ?[pa] ?[o0] ?2|\bosat|o2 sat|oxygen|oxyg[eè]ne|ox[ií]g[eê]n|ossigeno"
    r"|sauerstoff|zuurstof|satura|sättigung|酸素|血氧|산소|кислород|сатурац).*|o2|sat|sats",
    "pulse": r"(?!.*(wave|pleth|ox|amp|transit))(.*(\bpuls|heart ?rate|pouls|herzfreq|hartslag"
    r"|card[ií]a|脈拍|心拍|脉率|脉搏|脈搏|心率|맥박|심박|пульс).*|(pr|hr|bpm)( ?bpm)?)",
    "motion": r"motion|movement|bewegung|mouvement|movimi?ento|mi[şșs]care|体動|体动",
    "chest": rf"(?:(?:left|right|effort|rip|resp) )?(?:chest|thorax|thor|tho|胸部?){_BELT}{_SIDE}",
    "abdomen": r"(?:(?:left|right|effort|rip|resp) )?(?:abdomen|abdominal|abdo|abd|belly|腹部?)"
    + _BELT
    + _SIDE,
    "effort": rf"(?:effort|belt|band|stretch|strain|tens|resp|respiration){_BELT}{_SIDE}",
    "airflow": r"air ?flow|flow|thermistor|nasal flow|気流",
    "pressure": r"nasal pressure|cannula",
    "red": r"(?:raw |ppg |led )?red(?: raw| led)?",
    "ir": r"(?:raw |ppg |led )?(?:ir|infra ?red)(?: raw| led)?",
    "h2": r"(?:raw ?)?(?:h2|hydrogen)(?: raw)?",
    **{
        f"m{axis}": rf"(?:[mb]|{_MAGNET}) ?{axis}(?: axis)?|{axis} ?(?:{_MAGNET})" for axis in "xyz"
    },
    **{f"a{axis}": rf"(?:a|gf|{_ACCEL}) ?{axis}(?: axis)?|{axis} ?(?:{_ACCEL})" for axis in "xyz"},
    "stage": r"(?:sleep ?)?stages?|hypnogram|(?:schlaf)?stadium|睡眠段階|睡眠ステージ",
    "time": r"(?:(?:elapsed|unix|epoch|relative|utc|local|logging|seconds) ?)?"
    r"(?:time ?stamp|time(?: since start(?: in)?)?|t|ts|date ?time|epoch?(?= m?s)"
    r"|date|elapsed|clock|uptime|zeit|uhrzeit|datum|temps|heure|tiempo|hora|fecha|tempo|tijd|timp"
    r"|時刻|時間|日時|日付|时间|日期|시간|время|дата|(?=m?s|us|mi[lc]))"
    r"(?: ?(?:s|secs?|seconds?|ms|msec|millis|milliseconds?|us|μs|micros|microseconds?|ns|min"
    r"|minutes|h|hours))?",
}
_PATTERNS = {meaning: re.compile(pattern) for meaning, pattern in _MEANINGS.items()}
_UNITS = {
    "ms": r"ms|msec|millis|milliseconds?|ミリ秒",
    "us": r"us|μs|micros|microseconds?",
    "ns": r"ns",
    "s": r"s|secs?|seconds?|sek|秒",
    "min": r"min|minutes",
    "h": r"h|hours",
}
_BRACKETS = re.compile(r"[(\[][^()\[\]]*[)\]]")


def plain(heading: str) -> str:
    """Return a heading in lower case, with single spaces for punctuation."""
    text = unicodedata.normalize("NFKC", heading[:200]).casefold()
    return " ".join(re.findall(r"[^\W_]+", re.sub("[\u200b-\u200f\ufeff]", "", text)))


@lru_cache(maxsize=4096)
def meaning_of(heading: str) -> str | None:
    """Return a signal, an axis, "time", "stage" or "other"; None if the heading is unknown."""
    bare = plain(_BRACKETS.sub(" ", unicodedata.normalize("NFKC", heading[:200])))
    without_unit = re.sub(r" ([μumn]t|m?g|m?v|raw|au|counts)$", "", bare)
    for text in filter(None, (bare, without_unit, plain(heading))):
        for meaning, pattern in _PATTERNS.items():
            if pattern.fullmatch(text):
                return meaning
    # In any language, an axis in tesla is a magnetometer's.
    axis = _ONE_AXIS.fullmatch(without_unit)
    return f"m{axis[1]}" if axis and _unit(heading) in _MICROTESLA else None


def axis_of(heading: str) -> str | None:
    """Return x, y or z for a heading that names an axis and no sensor."""
    found = re.fullmatch(
        r"(?:axis |values? )?([xyz])(?: axis| value)?", plain(_BRACKETS.sub(" ", heading))
    )
    return found[1] if found else None


def is_known_heading(heading: str) -> bool:
    """Tell whether `meaning_of` knows the heading."""
    return meaning_of(heading) is not None


def is_signal_heading(heading: str) -> bool:
    """Tell whether the heading names a signal, or an axis of one."""
    return meaning_of(heading) in (*SIGNALS, *AXES["magnet"], *AXES["accel"])


def time_unit_of(heading: str) -> str | None:
    """Return the unit that ends a time column's heading, as in `time_ms` or `Time (s)`."""
    for unit, spellings in _UNITS.items():
        if re.fullmatch(rf"(?:.* |time|timestamp)?(?:{spellings})(?: elapsed)?", plain(heading)):
            return unit
    return None


def microtesla_per_unit(heading: str) -> float:
    """Return the factor from a magnetic axis's unit to microtesla."""
    return (_MICROTESLA | {"g": 100.0, "mg": 0.1}).get(_unit(heading), 1.0)


def _unit(heading: str) -> str:
    return plain(heading).rpartition(" ")[2]


# Cells: the names of events, and numbers as people and spreadsheets spell them


EVENT_NAMES = re.compile(
    r"apn[eéo]|hypopn|hipopn|ipopn|\bhyp\b|\brera\b|obstr[uk]|d[eé]sat|entsättig|arousal|snor|"
    r"schnarch|無呼吸|低呼吸|呼吸暂停|低通气",
    re.IGNORECASE,
)

EVENT_CODES = re.compile(r"[ocmu]s?[ah]|h")  # OA, CSA, MH and so on, as whole cells

# A sign, digits with marks or grouping spaces, an exponent, and a unit such as % or bpm.
_NUMBER = re.compile(
    r"['=]?\"?([+-]?(?:\d{1,3}(?:[ '’_]\d{3})+[\d.,]*|[.,]?\d[\d.,]*)(?:e[+-]?\d{1,3})?)"
    r" ?(?:%|bpm|/min|[mμu]?[svt]|sec|g)?\"?"
)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_OTHER_MARK = {".": ",", ",": "."}


def names_an_event(cell: str) -> bool:
    """Tell whether a cell names an apnea, a desaturation, an arousal or the like."""
    return bool(EVENT_NAMES.search(cell) or EVENT_CODES.fullmatch(cell.lower()))


@lru_cache(maxsize=4096)  # finding a layout looks at the first rows many times
def number_in(cell: str) -> str | None:
    """Return the sign, digits and marks of a cell that holds a number, or None."""
    text = unicodedata.normalize("NFKC", cell[:80]).strip().lower()
    text = text.replace("−", "-").replace("–", "-")
    found = _NUMBER.fullmatch(re.sub(r"^\(([\d., ]+)\)$|^([\d., ]+)-$", r"-\1\2", text))
    return re.sub("[ '’_]", "", found[1]) if found else None


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark that these cells prove, or None: 1,234 proves neither."""
    votes = {".": 0, ",": 0}
    for number in filter(None, map(number_in, cells)):
        mark = max(votes, key=number.rfind)
        if number.count(mark) == 1 and not _GROUPED[mark].fullmatch(number):
            votes[mark] += 1
        elif number.count(mark) > 1 and _GROUPED[mark].fullmatch(number):
            votes[_OTHER_MARK[mark]] += 1
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def to_numbers(cells: pd.Series, decimal: str = ".") -> Floats:
    """Parse cells, with NaN for no number. `decimal` counts only where they prove no mark."""
    if cells.dtype.kind in "iuf":
        numbers = cells.to_numpy(float)
    else:
        codes, spellings = pd.factorize(cells)
        texts = [str(spelling) for spelling in spellings]
        mark = decimal_mark(texts[:: len(texts) // 500 + 1]) or decimal
        numbers = np.array([*(_to_number(text, mark) for text in texts), np.nan])[codes]
    # The bound keeps infinities out, and squares within single precision.
    return np.where(np.abs(numbers) < 1e19, numbers, np.nan)


def has_thousands_points(numbers: Floats) -> bool:
    """Tell whether 998, 999, 1.001 are whole numbers: then many whole ones top all the others."""
    sizes = np.abs(numbers[np.isfinite(numbers)])
    broken = sizes[sizes != np.rint(sizes)]
    if len(broken) == 0 or broken.min() < 1 or sizes.max() >= 1000:
        return False
    return len(np.unique(sizes[sizes > broken.max() + 50])) >= 10


def _to_number(cell: str, decimal: str) -> float:
    if decimal == "." or cell.isdecimal():
        try:
            return float(cell)
        except ValueError:
            pass
    whole, mark, fraction = (number_in(cell) or "").partition(decimal)
    grouping = _OTHER_MARK[decimal]
    if _GROUPED[grouping].fullmatch(whole):
        whole = whole.replace(grouping, "")
    try:
        return float((whole + mark + fraction).replace(",", "."))
    except ValueError:
        return np.nan
