"""A log's own marks of which readings are valid."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from screening.io.channels.labels import BREATHING, FLOWS, Labelled, plain_label, words_of
from screening.io.options import ROLES, SIGNALS
from screening.io.recording import Notes
from screening.io.tables.numbers import to_numbers
from screening.messages import Message
from screening.values import Flags, Floats

# What it means when the flag is set, in the order in which labels are matched.
_SET_MEANS = {
    "bad": r"(in|not ?|un)(valid|reliable|usable)|art[ei]fa[ck]t|error|\b(err|bad|fault|off)\b"
    r"|\b(no|low)(?= ?(finger|signal|contact|perfusion))|(?<=finger )out|disconnected|searching"
    r"|missing|dropout|ungultig|無効",
    "good": r"valid(ity)?|(?<=finger )(on|in)\b|\b(ok|good|worn|contact|usable|reliable)\b"
    r"|detect(ed)?|present|connected|gultig|有効",
    "graded": r"confidence|\bconf\b|quality|\bsqi\b",
    "coded": r"\bstat(us|e)?\b|\bflags?\b",
}
_FILLERS = (
    r"\b(is|has|flags?|stat(us|e)?|data|signal|sensor|leads?|reading|sample|value|level"
    r"|perfusion)\b"
)
_AT_THE_FINGER = r"finger|probe|ox|oxi|oximeter|ppg|ring|wrist|motion|o 2"
# Cells are parsed to these two codes where their words speak for themselves.
SAYS_GOOD, SAYS_BAD = -1e9, -2e9
_CELLS = {
    "true|yes|y|t|on": 1.0,
    "false|no|n|f|off": 0.0,
    "ok|valid|good|normal|fingerdetected": SAYS_GOOD,
    r".*(invalid|notvalid|bad|poor|error|fault|artifact|artefact|search|disconnect|lost).*"
    r"|no(finger|signal|contact|pulse).*|(finger|probe|sensor|leads?)(off|out)": SAYS_BAD,
}
MOST_ERROR_CODES = 8  # more values are a measurement
LEAST_GRADED_TOP = 10  # on a shorter scale, 0 may be the best grade


@dataclass(frozen=True)
class ValidityFlag:
    """A column or channel that says when other ones hold no true reading."""

    set_means: str  # a key of `_SET_MEANS`
    signals: tuple[str, ...]

    def invalid(self, codes: Floats) -> Flags | None:
        """Flag the samples that it marks as invalid. Return None if its codes are not known."""
        numbers = np.unique(codes[codes > SAYS_GOOD])
        marked = codes == SAYS_BAD
        if self.set_means == "bad" and len(numbers) <= MOST_ERROR_CODES and not (numbers % 1).any():
            return marked | (codes > 0)
        if self.set_means == "good" and len(numbers[numbers > 0]) <= 1:
            return marked | ((codes <= 0) & (codes > SAYS_GOOD))
        if self.set_means == "graded" and numbers.max(initial=0) >= LEAST_GRADED_TOP:
            return marked | (codes == 0)
        return marked if len(numbers) <= 1 else None


def validity_flag(label: str) -> ValidityFlag | None:
    """Return the flag that a label such as `SPO2Valid` or `finger_off` names, or None."""
    words = words_of(label)
    set_means = next((key for key, marks in _SET_MEANS.items() if re.search(marks, words)), None)
    if set_means is None and words != "finger":
        return None
    rest = re.sub(_FILLERS, " ", re.sub("|".join(_SET_MEANS.values()), " ", words))
    signals = _signals_called(" ".join(rest.split()))
    return ValidityFlag(set_means or "good", signals) if signals else None


def _signals_called(words: str) -> tuple[str, ...]:
    if not words:
        return SIGNALS
    if re.fullmatch(_AT_THE_FINGER, words):
        return tuple(name for name in ROLES["spo2"] if name != "motion")
    kind = Labelled(words).identity.kind
    if kind in FLOWS:
        return FLOWS
    return (kind,) if kind in (*BREATHING, *ROLES["spo2"]) else ()


def flag_codes(cells: pd.Series) -> Floats:
    """Parse a flag's cells: numbers, true and false, or words such as "no finger"."""
    places, spellings = pd.factorize(cells)
    codes = to_numbers(pd.Series(spellings))
    for at in np.flatnonzero(np.isnan(codes)):
        text = plain_label(str(spellings[at]))
        codes[at] = next((c for words, c in _CELLS.items() if re.fullmatch(words, text)), np.nan)
    return np.append(codes, np.nan)[places]


def marked_invalid(
    path: Path, title: str, flag: ValidityFlag, codes: Floats, notes: Notes
) -> Flags:
    """Flag the samples that are marked invalid, and say so; or say that the codes are unknown."""
    invalid = flag.invalid(codes)
    if invalid is None:
        notes.warnings.append(
            Message(
                "{file}: {label} may mark bad readings, but its codes are not known, so it was "
                "not used.",
                file=path.name,
                label=repr(title),
            )
        )
        return np.zeros(len(codes), bool)
    if invalid.any():
        notes.assumptions.append(
            Message(
                "{file}: the readings that {label} marks as invalid were left out ({share:.1%}).",
                file=path.name,
                label=repr(title),
                share=float(invalid.mean()),
            )
        )
    return invalid
