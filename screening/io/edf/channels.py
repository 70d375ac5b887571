"""A polygraph's channels as signals, whether they come from EDF, WFDB or MNE."""

import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from screening.errors import Choice, Question, ScreeningError
from screening.io.channels import (
    BREATHING,
    GUESSED_RANK,
    USUAL_LABELS,
    Labelled,
    Leftover,
    first_choice,
    is_machines_file,
    is_therapy_pressure,
    marked_invalid,
    may_be_mask_pressure,
    plain_label,
    unread_channels,
    validity_flag,
)
from screening.io.options import SIGNALS, ReadOptions, signal_name
from screening.io.recording import (
    EmptyRecordingError,
    NoSignalError,
    Notes,
    Recording,
    guessed_column,
)
from screening.messages import Message
from screening.values import Alternative, Floats, Signal

AXIS_LABELS = {
    "accel": "a{0}|acc(el|elerometer)?{0}|{0}acc(el)?",
    "magnet": "m{0}|mag(net|netometer)?{0}",
}

# By place in the header: a signal's candidates, the likeliest first, or a vector's three axes.
Selection = dict[str, tuple[int, ...]]

OXIMETER_SIGNALS = ("spo2", "pulse")
ACCEL_UNITS_PER_G = {"mg": 1000, "m/s2": 9.81, "m/s^2": 9.81}

# Takes a channel's place and its signal's name. Gives the samples in physical units, and the size
# of one digital step.
Read = Callable[[int, str], tuple[Signal, float]]

# A channel of more samples than this (8 h at 139 Hz) is read at a lower rate, but not below what
# its analysis needs.
FULL_RATE_SAMPLES = 4_000_000

LEAST_RATES_HZ = {"spo2": 1.0, "pulse": 1.0, "red": 50.0, "ir": 50.0}

LEAST_BREATHING_RATE_HZ = 25.0  # the least that the AASM manual asks of airflow and effort


# Which channels could be each signal


def choose_channels(
    path: Path, channels: Sequence[Labelled], named: Mapping[str, str]
) -> Selection:
    """Find each signal's channels. `named` maps signals to labels or numbers, and wins."""
    chosen = {
        name: found
        for name, label in named.items()
        if (found := _named(path, channels, name, label))
    }
    taken = {at for found in chosen.values() for at in found}
    free = [at for at, channel in enumerate(channels) if channel.in_use and at not in taken]
    for name in USUAL_LABELS.keys() - named.keys():
        if same := [at for at in free if channels[at].identity.kind == name]:
            chosen[name] = tuple(sorted(same, key=lambda at: channels[at].identity.rank))
    if "effort" not in named and chosen.keys() & {"chest", "abdomen"}:
        chosen.pop("effort", None)
    for name in AXIS_LABELS.keys() - named.keys():
        matches = (
            [at for at in free if re.fullmatch(AXIS_LABELS[name].format(axis), channels[at].plain)]
            for axis in "xyz"
        )
        if _is_vector(axes := tuple(at for match in matches for at in match[:1]), channels):
            chosen[name] = axes
    return dict(sorted(chosen.items()))


def _named(path: Path, channels: Sequence[Labelled], name: str, label: str) -> tuple[int, ...]:
    """Return the channels that `--channel name=label` means; none if the file lacks them."""
    if name not in AXIS_LABELS:
        return _called(path, channels, label)
    axes = tuple(at for text in label.split(",") for at in _called(path, channels, text)[:1])
    return axes if _is_vector(axes, channels) else ()


def _called(path: Path, channels: Sequence[Labelled], text: str) -> tuple[int, ...]:
    """Return the channels in use that have this label, or that `_channel_title` calls so."""
    places = range(len(channels))
    same = [at for at in places if text in (channels[at].label, _channel_title(channels, at))]
    same = same or [at for at in places if channels[at].plain == plain_label(text) != ""]
    if same and not any(channels[at].in_use for at in same):
        cause = Message("channel {text!r} is unused: its minimum equals its maximum", text=text)
        raise ScreeningError(path, cause, Message("Name another channel."))
    return tuple(at for at in same if channels[at].in_use)


def _channel_title(channels: Sequence[Labelled], at: int) -> str:
    """Return a channel's label, numbered if others share it: "Flow#2" is the second."""
    same = [other for other, channel in enumerate(channels) if channel.label == channels[at].label]
    is_unique = len(same) == 1 and channels[at].label
    return channels[at].label + ("" if is_unique else f"#{same.index(at) + 1}")


def _is_vector(axes: tuple[int, ...], channels: Sequence[Labelled]) -> bool:
    return len(axes) == 3 and len({channels[at].rate_hz for at in axes}) == 1


# Reading them


def recording_of(
    path: Path,
    format_name: str,
    channels: Sequence[Labelled],
    selection: Selection,
    read: Read,
    named: Collection[str] = (),
) -> Recording:
    """Read the selected channels, other than sound. `named` are the signals that the user chose."""
    in_mask = [
        at
        for at, channel in enumerate(channels)
        if may_be_mask_pressure(channel) and is_therapy_pressure(channel, _samples(read, at))
    ]
    if "pressure" in selection and "pressure" not in named:
        selection = selection | {
            "pressure": tuple(p for p in selection["pressure"] if p not in in_mask)
        }
    signals, places, alternatives = _read_selected(channels, selection, read)
    on_cpap = is_machines_file(channels) or bool(in_mask) or any(a.from_pap for a in alternatives)
    # A machine without its oximeter writes both channels all the same, filled with -1.
    if on_cpap and "spo2" in signals and not (signals["spo2"].values > 0).any():
        signals = {name: s for name, s in signals.items() if name not in OXIMETER_SIGNALS}
        places = {name: at for name, at in places.items() if name not in OXIMETER_SIGNALS}
    titles = [_channel_title(channels, at) for at in range(len(channels))]
    used = {name: ", ".join(titles[at] for at in axes) for name, axes in places.items()}
    notes = Notes()
    notes.assumptions += [
        guessed_column(path, repr(used[name]), name)
        for name, (at, *_) in places.items()
        if name not in (*named, *AXIS_LABELS) and channels[at].identity.rank == GUESSED_RANK
    ]
    taken = {titles[at] for axes in places.values() for at in axes}
    taken |= {alternative.label for alternative in alternatives}
    left = [at for at, title in enumerate(titles) if title not in taken]
    signals = _without_invalid(path, signals, {at: channels[at] for at in left}, read, notes)
    leftovers = [Leftover(titles[at], channels[at], partial(_samples, read, at)) for at in left]
    return Recording(
        path,
        format_name,
        signals,
        notes=notes,
        used=used,
        passed_over=tuple(titles[at] for at in left),
        unread=unread_channels(path, leftovers, signals, alternatives),
        alternatives=tuple(alternatives),
        on_cpap=on_cpap,
    )


def _read_selected(
    channels: Sequence[Labelled], selection: Selection, read: Read
) -> tuple[dict[str, Signal], Selection, list[Alternative]]:
    """Return the signals, the places that they came from, and their alternatives."""
    places: Selection = {}
    signals, alternatives = {}, []
    for name, found in selection.items():
        if found and name in (*BREATHING, "spo2"):
            candidates = [
                Alternative(
                    name,
                    _channel_title(channels, at),
                    _signal(name, channels[at], [read(at, name)]),
                    name == "airflow" and channels[at].identity.from_pap,
                )
                for at in found
            ]
            best, others = first_choice(candidates)
            signals[name], places[name] = candidates[best].signal, (found[best],)
            alternatives += others
        elif found:
            places[name] = axes = found if name in AXIS_LABELS else found[:1]
            if name != "sound":
                signals[name] = _signal(name, channels[axes[0]], [read(at, name) for at in axes])
    return signals, places, alternatives


def _signal(name: str, channel: Labelled, axes: list[tuple[Signal, float]]) -> Signal:
    first, step = axes[0]
    values = first.values if len(axes) == 1 else np.column_stack([s.values for s, _ in axes])
    if name in OXIMETER_SIGNALS:
        values = _as_displayed(values, abs(step))
    if name == "accel":
        values = values / ACCEL_UNITS_PER_G.get(channel.unit.lower(), 1)
    return Signal(values, first.rate_hz)


def _as_displayed(values: Floats, step: float) -> Floats:
    """Undo the digital scale, which stores 90 as 89.9992: that would count as time under 90."""
    whole = np.round(values)
    is_whole = not (np.abs(values - whole) > 0.51 * step).any()
    return whole if is_whole else np.round(values, 2 if step > 1e-3 else 3)


def _samples(read: Read, place: int) -> Signal:
    return read(place, "")[0]


def _without_invalid(
    path: Path, signals: dict[str, Signal], left: dict[int, Labelled], read: Read, notes: Notes
) -> dict[str, Signal]:
    """Blank the oximeter's readings that a channel such as "SpO2 Valid" marks as invalid."""
    signals = dict(signals)
    for at, channel in left.items():
        flag = validity_flag(channel.label) if channel.in_use else None
        # Every maker has its own codes for a status, and a bare "Artifact" may be the EEG's.
        if flag is None or flag.set_means not in ("good", "bad") or flag.signals == SIGNALS:
            continue
        if names := [name for name in OXIMETER_SIGNALS if name in {*flag.signals} & {*signals}]:
            marks = read(at, "spo2")[0]
            invalid = marked_invalid(path, channel.label, flag, np.round(marks.values), notes)
            marks = replace(marks, values=invalid.astype(float))
            for name in names:
                marked = marks.at(signals[name].times_s) == 1
                blanked = np.where(marked, np.nan, signals[name].values)
                signals[name] = replace(signals[name], values=blanked)
    return signals


def decimation(name: str, rate_hz: float, count: int) -> int:
    """Return how many of a channel's `count` samples make one of the signal `name`."""
    most = int(rate_hz / LEAST_RATES_HZ.get(name, LEAST_BREATHING_RATE_HZ))
    return max(1, min(most, math.ceil(count / FULL_RATE_SAMPLES)))


def no_known_channel(recording: Recording, options: ReadOptions) -> NoSignalError:
    """Return the error for a file of which no channel was taken."""
    labels = recording.passed_over
    if not labels:
        remedy = Message("Give it together with the files that hold the signals.")
        return EmptyRecordingError(
            recording.path, Message("holds annotations but no signal"), remedy
        )
    if recording.on_cpap and not recording.unread:
        cause = Message("is a CPAP machine's file without airflow or SpO2")
        return EmptyRecordingError(
            recording.path, cause, Message("Give the folder of the whole night.")
        )
    signal = next(iter(options.sought), "spo2")
    cause = Message(
        "has no known signal among its channels ({labels})",
        labels=", ".join(map(repr, labels[:24])),
    )
    remedy = Message(
        "Name one with --channel, as in --channel {signal}=LABEL.", signal=signal_name(signal)
    )
    question = Question("channels", tuple(Choice(label, label) for label in labels), signal)
    return NoSignalError(recording.path, cause, remedy, question).with_unread(recording.unread)
