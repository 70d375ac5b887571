"""Which channel or column is which signal, whatever the format of its file."""

import math
import re
import shlex
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from screening.dsp.windows import rolling_max, rolling_min
from screening.io.options import ROLES, SIGNALS
from screening.io.recording import (
    LOWEST_USUAL_SPO2,
    MIN_SOUND_HZ,
    Notes,
    Unread,
    mask_spo2,
    written_values,
)
from screening.io.tables.columns import to_numbers
from screening.messages import Message
from screening.values import Alternative, Flags, Floats, Signal

# What a channel is, from the words of its label: a signal, or a flag on another's readings.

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


# What a channel's samples show, whatever it is called: breathing, SpO2 or a machine's pressure.
#
# These tests decide what to read and what to warn of. What can be scored is for each sensor to say.

RHYTHM_RATE_HZ = 4  # samples are averaged down to about this
RHYTHM_WINDOW_S = 40  # short enough to fit between the apneas of a severe night
BREATHS_HZ = (0.14, 0.7)
# Set on recorded belts and flow, against EEG, EOG and noise of three colours.
PEAK_HALF_WIDTH_HZ, PEAK_SHARE, DRIFT_HZ = 0.06, 0.53, 0.07
RHYTHM_WINDOWS = 45  # half an hour
CHANCE_SHARE = 0.25  # of the windows; noise has fewer that look rhythmic
LEAST_SPO2_SHARE = 0.8  # of the readings

COMPARABLE_SPO2_SHARE = 0.9  # of the longest time with readings; within it, the label decides

# ResMed's machines put the sampling period in each label: Flow.40ms, MaskPress.2s, SpO2.1s.
MACHINE_LABEL = re.compile(r"(Flow|Press)\.40ms|(MaskPress|Leak)\.2s|(SpO2|Pulse)\.1s")
THERAPY_CMH2O = (3.0, 30.0)  # machines deliver 4 to 25, less a little on breathing out
LEAST_TREATED_SHARE = 0.1  # of the recording; a split night is treated for its second half
STEADY_PRESSURE_S = 120  # longer than nearly any apnea

DOUBTFUL_KINDS = (*BREATHING, "spo2", INDIRECT, MASK_PRESSURE, UNKNOWN)
SLOWEST_SPO2_HZ = 1 / 30  # slower values are a summary, in which no dip shows


def shows_breathing(signal: Signal) -> bool:
    """Tell whether a rhythm at the rate of breathing dominates any half hour of the signal."""
    if signal.rate_hz < SLOWEST_BREATHING_HZ:
        return False
    factor = max(1, int(signal.rate_hz / RHYTHM_RATE_HZ))
    rate_hz = signal.rate_hz / factor
    windows = _rows(block_means(signal.values, factor), round(RHYTHM_WINDOW_S * rate_hz))
    windows = windows[np.isfinite(windows).mean(axis=1) >= 0.9]
    if not len(windows):
        return False
    rhythmic = _is_rhythmic(windows, rate_hz)
    count = min(len(rhythmic), RHYTHM_WINDOWS)
    most = np.convolve(rhythmic, np.ones(count), "valid").max()
    return bool(most >= CHANCE_SHARE * count + np.sqrt(count))


def _spo2_seconds(signal: Signal) -> float:
    """Return the time with readings, or 0 unless they change and lie where SpO2 does."""
    values = written_values(signal.values)
    percent = mask_spo2(values)
    percent = percent[np.isfinite(percent)]
    if len(percent) <= LEAST_SPO2_SHARE * len(values) or np.ptp(percent) == 0:
        return 0.0
    return len(percent) / signal.rate_hz if np.median(percent) >= LOWEST_USUAL_SPO2 else 0.0


def first_choice(candidates: Sequence[Alternative]) -> tuple[int, list[Alternative]]:
    """Return which candidate stands for the signal, and those that scoring may take instead.

    They come in order of preference. SpO2 is chosen here, by its time with readings. Whether a
    belt or a flow sensor works is known only once it is measured.
    """
    if candidates[0].name == "spo2":
        seconds = [_spo2_seconds(one.signal) for one in candidates] if candidates[1:] else [0.0]
        least_s = COMPARABLE_SPO2_SHARE * max(seconds)
        return next(at for at, held_s in enumerate(seconds) if held_s >= least_s), []
    # A laboratory's montage has the device's channel on nights without treatment too.
    checked = [
        replace(one, from_pap=one.from_pap and shows_breathing(one.signal)) for one in candidates
    ]
    return 0, [one for at, one in enumerate(checked) if at or one.from_pap]


def block_means(values: Floats, size: int) -> Floats:
    """Return the mean of the readings in each whole block of `size` samples."""
    blocks = _rows(values, size)
    counts = np.isfinite(blocks).sum(axis=1)
    return np.nansum(blocks, axis=1, dtype=float) / np.where(counts, counts, np.nan)


def _rows(values: Floats, width: int) -> Floats:
    return values[: len(values) // width * width].reshape(-1, width)


def _is_rhythmic(windows: Floats, rate_hz: float) -> Floats:
    """Return 1 for each window in which most of the power lies about one rate of breathing."""
    width = windows.shape[1]
    centred = np.nan_to_num(windows - np.nanmean(windows, axis=1, keepdims=True))
    ramp = np.linspace(-1, 1, width)
    centred -= np.outer(centred @ ramp / (ramp @ ramp), ramp)
    # What rounding leaves of a straight line may repeat, and is no rhythm.
    centred[np.abs(centred) < 1e-9 * np.nanmax(np.abs(windows), axis=1, keepdims=True)] = 0
    # Nasal pressure is the square of flow, and its spikes would spread over many harmonics.
    centred = np.sign(centred) * np.sqrt(np.abs(centred))
    power = np.abs(np.fft.rfft(centred * np.hanning(width))) ** 2
    hz = np.fft.rfftfreq(width, 1 / rate_hz)
    power[:, hz < DRIFT_HZ] = 0
    peak_hz = hz[power.argmax(axis=1)]
    near = np.abs(hz - peak_hz[:, None]) <= PEAK_HALF_WIDTH_HZ
    dominant = (power * near).sum(axis=1) > PEAK_SHARE * power.sum(axis=1)
    return (dominant & (peak_hz >= BREATHS_HZ[0]) & (peak_hz <= BREATHS_HZ[1])).astype(float)


# Whether the night was recorded during CPAP treatment


def is_machines_file(channels: Sequence[Labelled]) -> bool:
    """Tell whether the labels are those of a CPAP machine's own files."""
    return any(MACHINE_LABEL.fullmatch(channel.label) for channel in channels)


def is_bare_pressure(channel: Labelled) -> bool:
    """Tell whether a label names a pressure, and not where it was measured."""
    return (
        bool(re.fullmatch(r"(psg)?(pres|prs|druck)\w*", channel.plain))
        and "flow" not in channel.plain
    )


def may_be_mask_pressure(channel: Labelled) -> bool:
    """Tell whether the label, or for a bare "Pressure" the unit, could be a machine's."""
    in_cmh2o = plain_label(channel.unit) in ("cmh2o", "mbar", "hpa", "")
    is_bare = is_bare_pressure(channel) and in_cmh2o
    return channel.in_use and (channel.identity.kind == MASK_PRESSURE or is_bare)


def is_therapy_pressure(channel: Labelled, signal: Signal) -> bool:
    """Tell whether a channel shows a machine's pressure.

    A laboratory's montage has such a channel on nights without treatment too, and "Pressure"
    alone may be the mask's or a cannula's, so the values decide.
    """
    if not may_be_mask_pressure(channel) or not len(signal.values):
        return False
    lows = highs = signal.values
    if is_bare_pressure(channel):  # at the nose it passes through 0 with every breath
        width = max(1, round(STEADY_PRESSURE_S * signal.rate_hz))
        known = np.nan_to_num(signal.values)
        lows, highs = rolling_min(known, width), rolling_max(known, width)
    low, high = THERAPY_CMH2O
    return bool(np.mean((lows >= low) & (highs <= high)) >= LEAST_TREATED_SHARE)


# Which of the channels that were not read could be breathing or SpO2


@dataclass(frozen=True)
class Leftover:
    """A channel or column that was not taken."""

    title: str  # as --channel takes it
    channel: Labelled
    read: Callable[[], Signal]


def is_doubtful(channel: Labelled) -> bool:
    """Tell whether only its samples can show that a channel is neither breathing nor SpO2."""
    return channel.in_use and channel.identity.kind in DOUBTFUL_KINDS


def unread_channels(
    path: Path,
    leftovers: Iterable[Leftover],
    signals: Mapping[str, Signal],
    alternatives: Sequence[Alternative] = (),
) -> tuple[Unread, ...]:
    """Return the leftovers that look like breathing or SpO2, and repeat no signal that works."""
    taken = [*signals.items(), *((other.name, other.signal) for other in alternatives)]

    @cache
    def works(names: tuple[str, ...]) -> bool:
        return any(shows_breathing(signal) for name, signal in taken if name in names)

    has_spo2 = "spo2" in signals and _spo2_seconds(signals["spo2"]) > 0
    found = []
    for leftover in (one for one in leftovers if is_doubtful(one.channel)):
        if leftover.channel.rate_hz >= MIN_SOUND_HZ:  # too large to look into
            found.append(_unread(path, leftover.title, "sound"))
            continue
        kind, stand_ins = leftover.channel.identity.kind, _stand_ins(leftover.channel)
        may_breathe = kind != "spo2" and not works(stand_ins)
        may_be_spo2 = kind in ("spo2", INDIRECT, UNKNOWN) and not has_spo2
        if not (may_breathe or may_be_spo2):
            continue
        signal = leftover.read()
        if may_be_spo2 and signal.rate_hz >= SLOWEST_SPO2_HZ and _spo2_seconds(signal) > 0:
            found.append(_unread(path, leftover.title, "spo2"))
        elif may_breathe and shows_breathing(signal):
            found.append(_unread(path, leftover.title, kind if kind in BREATHING else "airflow"))
    return tuple(found)


def _stand_ins(channel: Labelled) -> tuple[str, ...]:
    """Return the signals of which any one, if it works, leaves this channel nothing to add."""
    kind, words = channel.identity.kind, words_of(channel.label)
    if kind == UNKNOWN or channel.identity.from_pap:
        return ()
    if kind in BELTS and not words.startswith("resp"):  # "Resp" beside the belts may be the flow
        return BELTS
    return BREATHING if "sum" in words else FLOWS


def _unread(path: Path, title: str, signal: str) -> Unread:
    message = Message(
        "{file}: {label} looks like {what}, but was not read. If it is, give --channel {answer}"
        "{belt}. If it is not, give --ignore {name}.",
        file=path.name,
        label=repr(title),
        what="SpO2" if signal == "spo2" else Message("breathing"),
        answer=shlex.quote(f"{signal}={title}"),
        belt=Message(" (chest= or abdomen= for a belt)") if signal in FLOWS else "",
        name=shlex.quote(title),
    )
    return Unread(title, message, BREATHING if signal in BREATHING else (signal,))
