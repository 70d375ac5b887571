"""A serial log of `name=value` pairs as CSV text, to take the path of every other table."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

from screening.io.tables.columns import is_signal_heading

# The name, and a number, a truth value, or a mark for no reading. A unit after it is skipped.
PAIR = re.compile(
    r"([^\W\d][\w ]{0,39}?)(?: ?[(\[][^()\[\]]{0,12}[)\]])?\s*(?:=|(?<! \d)(?<! \d\d):)\s*"
    r"([-+]?\d+(?:[.,]\d+(?![\d.,]*[:=]))?(?:e[-+]?\d+)?(?![\d:])|true|false|nan|--)"
    r"(?: ?(?:%|bpm|ms|s|mv|v|c)\b(?!\s*[:=]))?",
    re.IGNORECASE,
)
# What a serial monitor or a logger puts first: "23:20:00.123 -> ", "[2025-03-04 23:20:00]".
LEADING_STAMP = re.compile(
    r"[\s\[\"]*((?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[T ,]+)?\d\d?:\d\d:\d\d(?:[.,]\d+)?(?: ?[AP]M\b)?"
    r"(?:Z|[-+]\d\d:?\d\d)?)"
)
TERMINAL_COLOUR = re.compile(r"\x1b\[[\d;]*m")
LEAST_LINES = 10  # that hold a name; rarer ones are greetings, or garbled
MAX_NAME_WORDS = 4  # more are a sentence
STAMP = "time"


def logged_names(lines: Sequence[str]) -> list[str]:
    """Return the names of a log's values, if most of its last lines are pairs; else none."""
    lines = [line for line in lines if line.strip()]
    last = lines[len(lines) // 2 :][-40:]
    if 2 * sum(bool(_pairs(line)) for line in last) <= len(last):
        return []
    counts = Counter(name for line in lines for name in _pairs(line))
    names = [name for name, count in counts.items() if count >= LEAST_LINES]
    names = [name for name in names if len(name.split()) <= MAX_NAME_WORDS]
    return names if any(map(is_signal_heading, names)) and names != [STAMP] else []


def pairs_as_csv(lines: Iterable[str], names: Sequence[str]) -> bytes:
    """Return the log in UTF-8 with tabs. Lines make one row until a name comes again."""
    text = bytearray("\t".join(names).encode() + b"\n")
    row: dict[str, str] = {}
    for line in lines:
        pairs = {name: value for name, value in _pairs(line).items() if name in names}
        if (pairs.keys() & row.keys()) - {STAMP}:
            text += _line(row, names)
            row = {}
        if pairs.keys() - {STAMP}:
            row = pairs | row
    return bytes(text + _line(row, names))


def _pairs(line: str) -> dict[str, str]:
    """Return a line's values by name, and any stamp before them; nothing without a pair."""
    line = TERMINAL_COLOUR.sub("", line)
    stamp = LEADING_STAMP.match(line)
    found = PAIR.findall(line, stamp.end() if stamp else 0, 1024)
    pairs = {name.strip(): value for name, value in found}
    return pairs | {STAMP: stamp[1]} if stamp and pairs else pairs


def _line(row: dict[str, str], names: Sequence[str]) -> bytes:
    return "\t".join(row.get(name, "") for name in names).encode() + b"\n"
