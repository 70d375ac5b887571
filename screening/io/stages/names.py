"""What the words in a stage list stand for."""

import re
import unicodedata
from functools import lru_cache

from screening.io.tables.columns import plain
from screening.io.tables.events import names_an_event

ASLEEP = "Sleep"  # of an unknown stage
STAGES = ("W", "N1", "N2", "N3", "NREM", "REM", ASLEEP)
# What else a row can be: time that was left unscored, a row of another kind, or one not understood.
UNSCORED, OTHER, UNKNOWN = "unscored", "other", "unknown"

# All in the form that `_squeezed` gives. A watch's light sleep is N1 and N2, and mostly N2.
_BEFORE = (
    "(?:hkcategoryvalue|a?sleep(?:ing)?|analysis|stage|type|stade|stadium|stadio|fase|schlaf"
    "|sommeil|sueno|sonno|sono|睡眠|段階|ステージ)*"
)
_AFTER = "(?:sleep|stage|schlaf|slaap|睡眠|期)*"
_DEPTH = "(?:n|s|nrem|nonrem)?"
_NAMES = {
    "W": "w|wk|awa|wake|waking|(?:awake|wakefulness)(?:inbed)?|(?:awake)?outofbed|[sn]?0|wach"
    "|eveil(?:le)?|veille|vigilia|despierto|veglia|sveglio|acordado|wakker|覚醒|清醒",
    "N1": f"{_DEPTH}1",
    "N2": f"{_DEPTH}2|light|core|leicht(?:er)?|kern|leger|ligero|leggero|leve|lichte?|浅い?|コア",
    "N3": f"{_DEPTH}(?:3|4|34)|deep|sws|slowwave|tief(?:er)?|profond[o]?|profundo|diepe?|深い?",
    "NREM": "nrem|nonrem|ノンレム",
    "REM": "r|rem|5|paradoxal|レム|快速眼动",
    ASLEEP: "a?sleep(?:ing)?(?!stage)|unspecified|schlaf|sommeil|endormi|睡眠",
    UNSCORED: "[6-9]|99|u|uns|m|mt|mvt|movement(?:time)?|art[ei]fa[ck]t|a|un(?:scored|known|staged)"
    "|notscored|nostage|unmeasurable|undefined|na|nan|null|none",
    OTHER: "inbed|imbett|aulit|就寝|lights?o(?:n|ff|ut)|supine|prone|left|right|upright",
}
_PATTERNS = {name: re.compile(f"{_BEFORE}(?:{words}){_AFTER}") for name, words in _NAMES.items()}


@lru_cache(maxsize=4096)
def meaning_of_label(label: str) -> str:
    """Return the stage that a label names, or else `UNSCORED`, `OTHER` or `UNKNOWN`."""
    if not label.strip():
        return OTHER
    text = _squeezed(label.partition("|")[0])  # the NSRR writes `Stage 2 sleep|2`
    if not text or "?" in label[-2:] or re.fullmatch(r"-\d", label.strip()):
        return UNSCORED
    found = next((name for name, pattern in _PATTERNS.items() if pattern.fullmatch(text)), None)
    return found or (OTHER if names_an_event(label) else UNKNOWN)


def stage_of(label: str) -> str | None:
    """Return the one of `STAGES` that a label names, or None."""
    return meaning if (meaning := meaning_of_label(label)) in STAGES else None


def words_of(heading: str) -> str:
    """Return a heading as plain words: `com.maker.table.startDate` is `start date`."""
    heading = re.sub(r"^(?:\w+\.){2,}(?=\w)", "", heading)
    return _unaccented(plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading)))


def _squeezed(label: str) -> str:
    """Return a label in lower case, without spaces, punctuation or accents."""
    return _unaccented(plain(label)).replace(" ", "")[:60]


def _unaccented(text: str) -> str:
    bare = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", text))
    return unicodedata.normalize("NFC", bare)
