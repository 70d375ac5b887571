"""Numbers as people and spreadsheets spell them."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
import pandas as pd

from screening.values import Floats

# A sign, digits with marks or grouping spaces, an exponent, and a unit such as % or bpm.
_NUMBER = re.compile(
    r"['=]?\"?([+-]?(?:\d{1,3}(?:[ '’_]\d{3})+[\d.,]*|[.,]?\d[\d.,]*)(?:e[+-]?\d{1,3})?)"
    r" ?(?:%|bpm|/min|[mμu]?[svt]|sec|g)?\"?"
)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_OTHER_MARK = {".": ",", ",": "."}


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
