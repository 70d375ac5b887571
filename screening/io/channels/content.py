"""What a channel's samples show, whatever it is called: breathing, SpO2 or a machine's pressure.

These tests decide what to read and what to warn of. What can be scored is for each sensor to say.
"""

import re
import shlex
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

from screening.dsp.windows import rolling_max, rolling_min
from screening.io.channels.labels import (
    BELTS,
    BREATHING,
    FLOWS,
    INDIRECT,
    MASK_PRESSURE,
    SLOWEST_BREATHING_HZ,
    UNKNOWN,
    Labelled,
    plain_label,
    words_of,
)
from screening.io.recording import (
    LOWEST_USUAL_SPO2,
    MIN_SOUND_HZ,
    Unread,
    mask_spo2,
    written_values,
)
from screening.messages import Message
from screening.values import Alternative, Floats, Signal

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
