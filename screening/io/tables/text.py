"""The encoding of a text file, and whether it holds readings."""

import codecs
import re

from screening.io.tables.columns import is_known_heading

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = ("cp1252", "cp932", "gb18030", "cp950", "cp949", "cp1251", "cp1250")
SIGNAL_WORDS = re.compile(r"s[pa][o0]_?2|oxygen|saturation|flow|resp|breath|thora|chest|abdom")
LABEL_WORDS = re.compile(r"apn[eéo]|hypopn|arousal|desat|stage|event")
NUMBERS_PER_LABEL = 20  # a list of events has fewer
LEAST_NUMBERS = 450  # half an hour of SpO2 at a reading every 4 s


def find_encoding(head: bytes) -> str | None:
    """Return the encoding of a file that begins with these bytes; None if it is not text."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # A logger that loses power pads its file with zeros.
    head = re.sub(rb"(\0\0){16,}", b"", head)
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > 0.3 * len(head) and min(even, odd) < 0.01 * len(head):
        return "utf-16-le" if odd > even else "utf-16-be"
    controls = len(head) - len(head.translate(None, bytes([*range(9), *range(14, 26)])))
    if controls > 2 + 0.01 * len(head):
        return None
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(head)
    # One stray byte does not outweigh many well-formed characters.
    if 4 * text.count("\ufffd") <= len(text) - len(text.encode("ascii", "ignore")):
        return "utf-8"
    return _code_page(b"\n".join([line for line in head.splitlines() if not line.isascii()][:50]))


def holds_readings(head: bytes, encoding: str) -> bool:
    """Tell a text of readings from notes, settings, and lists of events or stages."""
    text = head.decode(encoding, "replace").lower()
    numbers = len(re.findall(r"(?<![\w.:/-])-?\d[\d.:/-]*", text))
    labels = len(LABEL_WORDS.findall(text))
    if numbers < max(LEAST_NUMBERS, NUMBERS_PER_LABEL * labels):
        return False
    is_mostly_numbers = numbers > len(re.findall(r"[^\W\d]{2,}", text))
    return bool(SIGNAL_WORDS.search(text)) or (is_mostly_numbers and not labels)


def _code_page(lines: bytes) -> str:
    """Guess a legacy code page. A header is too short for statistics, so a known heading wins."""
    for encoding in _CODE_PAGES:
        cells = lines[:2000].decode(encoding, "replace").translate(dict.fromkeys(b";\t\n", ","))
        if "\ufffd" not in cells and any(
            is_known_heading(cell) and not is_known_heading(cell.encode("ascii", "ignore").decode())
            for cell in cells.split(",")
        ):
            return encoding
    from charset_normalizer import from_bytes

    best = from_bytes(lines, cp_isolation=list(_CODE_PAGES)).best()
    # Accents here and there among ASCII letters are Western; runs of high bytes are not.
    high = [byte > 127 for byte in lines]
    runs_of_three = any(all(high[at : at + 3]) for at in range(len(high) - 2))
    return best.encoding if best and runs_of_three else "cp1252"
