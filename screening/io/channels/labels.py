"""What a channel is, from the words of its label: a signal, or a flag on another's readings."""

import math
import re
import unicodedata
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from screening.io.options import ROLES, SIGNALS
from screening.io.recording import MIN_SOUND_HZ, Notes
from screening.io.tables.columns import to_numbers
from screening.messages import Message
from screening.values import Flags, Floats

FLOWS, BELTS = ("airflow", "pressure"), ("chest", "abdomen", "effort")
BREATHING = (*FLOWS, *BELTS)
# What a channel may be, apart from a signal.
OTHER = "other"  # known to be neither breathing nor SpO2
INDIRECT = "indirect"  # may show breathing at second hand, as flow computed from the belts does
MASK_PRESSURE = "mask pressure"
UNKNOWN = "unknown"

# Patterns for whole labels in lower case, without accents, spaces or signs; the best comes first.
USUAL_LABELS = {
    "spo2": ("s[pa][o0]2", "so2|o?sat|saturation|o2sat(uration)?|oxygen(saturation|level)?|sato2"),
    "pulse": ("pulse?(rate|frequenz)?|pr|pouls|pols|polso|pulso|nabız", "heartrate|hr"),
    # Exports cut names short at any letter: "RIP Thora".
    "chest": ("(rip)?(chest|thor?|thora[xc]?|thoracic?|thx|ribcage|torax|torace|brust|胸部?|c)",),
    "abdomen": ("(rip)?(abd|abdo|abdom|abdomen?|abdomin?|abdominal?|addome|bauch|腹部?|a)",),
    "effort": ("effort|resp|respiration|belt|ripsum|sum",),
    "pressure": ("(nasal|nas|n)(pressure|press?|p)|(nasal)?cann?ula(flow)?|ptaf|pflow|flowpres",),
    "airflow": (
        "(oronasal|nasal|flow)?(therm|thermistor|thermocouple|thermal|thermo)(flow)?|tflow|flowth",
        "(air|nasal|oronasal|new)(flow|air)?|flow(patient)?|fluss?o?|flujo|debit|気流|n",
        "pressureflow",
    ),
    "red": ("red",),
    "ir": ("ir|infrared",),
    "h2": ("h2",),
    "sound": ("mic|micro|microphone|audio|sound", "tracheal?(mic|sound)?", "snore|snoring"),
}  # fmt: skip
# Words that stand before or after the name: "Resp chest", "ABDO RES", "Flow.40ms".
BEFORE = "(resp|effort|sa[o0]2)?"
AFTER = r"(res|resp|effort|belt|rip|movement|bpm|finger|\d+m?s|eg)?"
GUESSED_RANK = 9  # after every usual label

# Patterns for the words within any other label, as `words_of` sets them apart.
_PAP = r"\b(c|a|b|bi|v|x|e|i)? ?pap|mask|therap|\bc ?(flow|pres)|\b(tx|asv|niv|device|machine)\b"
_FLOW = r"flow|\bflw\b|\bflo\b|fluss|fluj|flux|debit|pneumot|気流|气流"
_THERMAL = r"therm|termi|\bther\b"
_BODY_HEAT = r"rect|skin|body|core|meter"
_NOSE = r"nas[ae]l?|\bnas\b|\bnose\b|\boral\b|mouth|鼻"
_PRESSURE = r"\b[nc]?pres(s|\b)|pressure|\bprs\b|druck|圧"
_CANNULA = r"cann?ul|kanul|prong|ptaf|\bcann?\b|\b(np|p ?nas\w*)\b"
_SPO2 = r"s ?[pa] ?[o0] ?2|o ?2 sat|oxygen ?sat|saturati|sattigung|\b[so]?sat\b"
_PLACES = {
    "chest": r"chest|thora|\b(rip)?thor|\b(tho|thr|thx|vth|rc)\b|tora[xck]|rib ?cage|brust|胸",
    "abdomen": r"abdo|\b(rip)?abd|\b(vab|abdm)\b|belly|bauch|addom|腹",
}
_BELT = r"effort|belt|piezo|strain|induct|\brips?\b"
_COMPUTED = r"\b(x|rip) ?flow|\b(sum|volume?|vt|tidal)\b|co ?2|capno|\bp ?es\b|\bp? ?o?eso|\bo 2\b"
_SOUND = r"\bmic|audio|sound|trache|snor|phono"
_OTHER_SENSORS = (
    r"e[cekmo]g|snor|schnarch|sound|audio|\bmic|pleth|ppg|\bpos|position|\bacc|gyr|light|\blux\b|"
    r"\bleg|chin\b|batter|\bimp\b|blood (pres|flow)|\b(a?bp|art|ptt|pwa|pi|rri?|hrv?|pr|bpm)\b|"
    r"puls(?!e? ?ox)|heart|stage|\btime\b|activity|motion|marker|baro|atmos|ambient"
)
_ABOUT_A_SIGNAL = (
    r"\bstat|qual|conf|valid|event|alarm|remind|index|(\b|flow)lim|flat|peak|phase|leak|freq|ampl|"
    r"\b((?<!\bl )min|max|avg|set|flag|score|drop|ok|off|err|error)\b|mean|base|desat|"
    r"(?<!flow )(?<!flow)rate|\bepr\b"
)
_ELECTRODE = r"(fp|[fcpotame]) ?(\d|z)|[lr] ?oc"
_PRESSURE_UNIT = r"[cm]mh2o|[mu]bar|h?pa"
_FLOW_UNIT = r"m?l(s|sec|min|pm|m)"
_OTHER_UNIT = r"m?g|gs|ms2|lx|lux|dba?|bpm|deg"
SLOWEST_EEG_HZ = 64
SLOWEST_BREATHING_HZ = 0.9  # 1 Hz, less a clock's error; a slower channel summarizes breaths
FASTEST_PULSE_RATE_HZ = 25  # a faster "Pulse" without a unit is the wave, not its rate


@dataclass(frozen=True)
class Identity:
    """A signal's name or another kind, such as `OTHER`, and how far the label bears it out."""

    kind: str
    rank: int = GUESSED_RANK  # among channels of its kind; the lowest is preferred
    from_pap: bool = False  # the flow that a positive airway pressure device measures


@dataclass(frozen=True, eq=False)
class Labelled:
    """What a header says about one channel."""

    label: str
    transducer: str = ""
    unit: str = ""
    rate_hz: float = math.nan  # where a table's is not yet known
    in_use: bool = True

    @property
    def plain(self) -> str:
        return plain_label(self.label)

    @cached_property
    def identity(self) -> Identity:
        found = _by_usual_label(self) or _by_words(self)
        if found.kind in ("effort", UNKNOWN):  # "Resp 1" may be a belt or a thermistor
            found = _by_transducer(self) or found
        if found.kind in FLOWS and re.search(_PAP, words_of(f"{self.label} {self.transducer}")):
            return Identity("airflow", GUESSED_RANK + 1, from_pap=True)
        if found.kind == "airflow" and _measures_pressure(self):
            found = Identity("pressure", found.rank + (found.rank < GUESSED_RANK))
        return found if _fits_its_rate(found, self) else Identity(OTHER)


def plain_label(text: str) -> str:
    """Return a label in lower case, without accents, spaces or signs."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", text))).casefold()


def words_of(text: str) -> str:
    """Return a label's words and numbers in lower case: "PSG_CanFlow2" as "psg can flow 2"."""
    bare = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    apart = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", bare[:200])
    return " ".join(re.findall(r"[^\W\d_]+|\d+", unicodedata.normalize("NFC", apart).casefold()))


def _by_usual_label(channel: Labelled) -> Identity | None:
    if len(channel.plain) < 2 and channel.plain.isascii():
        return None  # "Resp C" is the chest, but "C" alone could be anything
    for name, patterns in USUAL_LABELS.items():
        for rank, pattern in enumerate(patterns):
            if re.fullmatch(f"{BEFORE}({pattern}){AFTER}", channel.plain):
                return Identity(name, rank)
    return None


def _by_words(channel: Labelled) -> Identity:
    """Identify a label that is not usual by the words within it."""
    words = words_of(channel.label)
    kind = _signal_in(words, channel)
    if re.search("e[cekmo]g", words):
        return Identity(OTHER)
    if re.search(_ABOUT_A_SIGNAL, re.sub("(pulse?|heart) ?rate", "pulse", words)):
        return Identity(INDIRECT if kind in (*BREATHING, "spo2") else OTHER)
    if kind == "spo2" and not re.search("pleth|ppg|wave|puls(?!e? ?ox)|heart", words):
        return Identity(kind)
    if re.search("pulse? ?r|heart ?r", words):
        return Identity("pulse")
    if channel.rate_hz >= MIN_SOUND_HZ and re.search(_SOUND, words):
        return Identity("sound")
    if re.search(_OTHER_SENSORS, words):
        return Identity(INDIRECT if kind in BREATHING or re.search("resp|breath", words) else OTHER)
    is_other = _is_electrode(words, channel) or re.fullmatch(_OTHER_UNIT, plain_label(channel.unit))
    return Identity(OTHER if kind == "spo2" or (kind == UNKNOWN and is_other) else kind)


def _is_electrode(words: str, channel: Labelled) -> bool:
    """Tell an EEG lead such as "C4-M1" from an input such as "A1", which could hold anything."""
    is_named = re.fullmatch(rf"({_ELECTRODE})( ({_ELECTRODE}|ref))?", words)
    return bool(is_named) and channel.unit.endswith("V") and channel.rate_hz >= SLOWEST_EEG_HZ


def _signal_in(words: str, channel: Labelled) -> str:
    """Return what the words name, whatever else they say of it."""

    def has(*patterns: str) -> bool:
        return bool(re.search("|".join(patterns), words))

    if has(_SPO2):
        return "spo2"
    place = next((name for name, pattern in _PLACES.items() if has(pattern)), None)
    is_flow = has(_FLOW) or bool(re.fullmatch(_FLOW_UNIT, plain_label(channel.unit)))
    if has(_BELT) and not is_flow:
        return place or "effort"
    if has(_COMPUTED) or (is_flow and (place or has(_BELT))):
        return INDIRECT if is_flow or not has(r"\bo 2\b") or has("co 2") else UNKNOWN
    if place:
        return INDIRECT if has("temp") else place
    if has(_PAP):
        return "airflow" if is_flow else MASK_PRESSURE
    if has(_CANNULA) or (has(_PRESSURE) and (is_flow or has(_NOSE, "air"))):
        return "pressure"
    if has(_PRESSURE):  # at the nose, if nothing else is said of it; a machine's ends in its period
        bare = re.fullmatch(r"(psg |resp )?\w*(pres|prs|druck)\w*( \d| eg)?", words)
        return "pressure" if bare else INDIRECT
    is_thermistor = has(_THERMAL) and not has(_BODY_HEAT)
    return "airflow" if is_flow or is_thermistor or has(_NOSE) else UNKNOWN


def _by_transducer(channel: Labelled) -> Identity | None:
    words = words_of(channel.transducer)
    if "oxi" in words.replace(" ", "") or re.search(_SPO2, words):
        return Identity("spo2") if "%" in channel.unit else None
    kind = _signal_in(words, Labelled(channel.transducer))
    if re.search(f"temp|{_BODY_HEAT}", f"{words_of(channel.label)} {words}"):
        return None  # a thermistor may also take the body's temperature
    is_known = kind in BREATHING and not (kind == "effort" and _by_usual_label(channel))
    # A pressure transducer may be anywhere: in the mask, or in the oesophagus.
    is_vague = kind == "pressure" and not re.search(f"{_CANNULA}|{_NOSE}|{_FLOW}", words)
    return Identity(kind) if is_known and not is_vague else None


def _measures_pressure(channel: Labelled) -> bool:
    told = re.search("pressure|cann?ula", plain_label(channel.label + channel.transducer))
    return bool(told or re.fullmatch(_PRESSURE_UNIT, plain_label(channel.unit)))


def _fits_its_rate(found: Identity, channel: Labelled) -> bool:
    if found.kind == "sound":
        return channel.rate_hz >= MIN_SOUND_HZ
    if found.kind == "pulse" and channel.rate_hz > FASTEST_PULSE_RATE_HZ:
        return bool(re.search("(?i)pm|min", channel.unit))
    is_guess = found.kind in BREATHING and found.rank >= GUESSED_RANK
    return not (is_guess and channel.rate_hz < SLOWEST_BREATHING_HZ)


# A log's own marks of which readings are valid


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
    """Return the signals that a flag covers, from the other words of its label."""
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
