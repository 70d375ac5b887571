"""EDF, EDF+ and BDF: signals in memory, sound left on disk."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import timedelta
from itertools import pairwise
from pathlib import Path

import numpy as np

from screening.errors import ScreeningError
from screening.io.audio.pcm import signed_integers
from screening.io.channels.labels import Labelled
from screening.io.edf.annotations import read_annotations
from screening.io.edf.channels import OXIMETER_SIGNALS, recording_of
from screening.io.edf.records import Channel, Records, read_records
from screening.io.edf.selection import choose_channels
from screening.io.limits import check_length, check_sound_rate, wrong_length
from screening.io.recording import Recording
from screening.messages import Message
from screening.values import Floats, Ints, Signal, SoundPart, Span

# A channel of more samples than this (8 h at 139 Hz) is read at a lower rate, but not below what
# its analysis needs.
FULL_RATE_SAMPLES = 4_000_000
LEAST_RATES_HZ = {"spo2": 1.0, "pulse": 1.0, "red": 50.0, "ir": 50.0}
LEAST_BREATHING_RATE_HZ = 25.0  # the least that the AASM manual asks of airflow and effort
MAX_GAPS = 10_000
ROUNDED_STAMP_S = 0.02  # a record later than this has a gap before it

Stretch = tuple[float, int, int]  # start in seconds, first record, record past the last


@dataclass(frozen=True)
class EdfSound:
    """One channel over records that follow each other without a gap."""

    records: Records
    channel: Channel
    first: int
    stop: int

    @property
    def rate_hz(self) -> float:
        return self.records.rate_hz(self.channel)

    @property
    def duration_s(self) -> float:
        return (self.stop - self.first) * self.records.record_s

    def blocks(self, start_s: float = 0.0, stop_s: float | None = None) -> Iterator[Floats]:
        size, (low, high) = self.channel.samples, self.channel.digital
        stop_s = self.duration_s if stop_s is None else min(stop_s, self.duration_s)
        start, stop = round(start_s * self.rate_hz), round(stop_s * self.rate_hz)
        at = start // size * size
        span = self.first + start // size, self.first + math.ceil(stop / size)
        for chunk in self.records.chunks(self.channel, *span):
            digital = signed_integers(chunk.ravel(), self.records.width)
            block = digital[max(0, start - at) : stop - at].astype(np.float32)
            block -= math.ceil((low + high) / 2)
            block *= 2 / (abs(high - low) + 1)
            yield block
            at += len(digital)


def read_edf(path: Path, channels: Mapping[str, str] | None = None) -> Recording:
    """Read the channels that have usual labels, or those that `channels` names for each signal.

    Times are seconds from the first record. Gaps hold NaN.
    """
    records = read_records(path)
    check_length(path, records.count * records.record_s)
    onsets_s, spans = read_annotations(records)
    first_s = float(onsets_s[0])
    check_length(path, abs(first_s))
    check_length(path, onsets_s[-1] - first_s + records.record_s)
    stretches, stored = _stretches(records, onsets_s - first_s), records.signals
    labelled = [
        Labelled(c.label, c.transducer, c.unit, records.rate_hz(c), math.isfinite(c.step))
        for c in stored
    ]
    selection = choose_channels(path, labelled, channels or {})

    slowed = set()

    def read(place: int, name: str) -> tuple[Signal, float]:
        signal = _physical(records, stored[place], name, stretches)
        if signal.rate_hz < labelled[place].rate_hz:
            slowed.add((name, signal.rate_hz))
        return signal, stored[place].step

    recording = recording_of(path, "EDF", labelled, selection, read, channels or ())
    recording.notes.warnings += _warnings(records)
    for name, signal in recording.signals.items():
        if (name, signal.rate_hz) in slowed:
            recording.notes.assumptions.append(_slowed(path, recording.used[name], signal.rate_hz))
    microphone = selection.get("sound")
    return replace(
        recording,
        sound=_sound(records, stored[microphone[0]], stretches) if microphone else (),
        starts=(records.start + timedelta(seconds=first_s),) if records.start else (),
        annotations=tuple(Span(s.start_s - first_s, s.end_s - first_s, s.label) for s in spans),
    )


def _stretches(records: Records, onsets_s: Floats) -> list[Stretch]:
    late_s = onsets_s - np.arange(records.count) * records.record_s
    firsts = [0, *(np.flatnonzero(np.diff(np.round(late_s / ROUNDED_STAMP_S))) + 1).tolist()]
    if len(firsts) > MAX_GAPS:
        cause = Message("has more than {limit:,} gaps", limit=MAX_GAPS)
        raise ScreeningError(records.path, cause, Message("Export it as a continuous recording."))
    return [(float(onsets_s[a]), a, b) for a, b in pairwise([*firsts, records.count])]


def _sound(records: Records, channel: Channel, stretches: list[Stretch]) -> tuple[SoundPart, ...]:
    check_sound_rate(records.path, records.rate_hz(channel))
    return tuple(
        SoundPart(EdfSound(records, channel, first, stop), start_s)
        for start_s, first, stop in stretches
    )


def _physical(records: Records, channel: Channel, name: str, stretches: list[Stretch]) -> Signal:
    """Read a channel in its physical unit, a few records at a time."""
    rate_hz = records.rate_hz(channel)
    length = max(round(at_s * rate_hz) + (b - a) * channel.samples for at_s, a, b in stretches)
    most = int(rate_hz / LEAST_RATES_HZ.get(name, LEAST_BREATHING_RATE_HZ))
    factor = max(1, min(most, math.ceil(length / FULL_RATE_SAMPLES)))
    values = np.zeros(math.ceil(length / factor))
    counts = np.zeros(len(values), np.int32)
    for start_s, first, stop in stretches:
        at = round(start_s * rate_hz)
        for chunk in records.chunks(channel, first, stop):
            digital = signed_integers(chunk.ravel(), records.width)
            # An oximeter's readings are picked, since a mean would blend in its no-finger code.
            _add(values, counts, digital, at, factor, pick=name in OXIMETER_SIGNALS)
            at += len(digital)
    values[counts == 0] = np.nan
    values /= np.maximum(counts, 1)
    values -= channel.digital[0]
    values *= channel.step
    values += channel.physical[0]
    return Signal(values, rate_hz / factor)


def _add(sums: Floats, counts: Ints, digital: Ints, at: int, factor: int, *, pick: bool) -> None:
    """Add samples, the first of which is number `at`, to the sums of each `factor` samples."""
    if pick or factor == 1:
        picked, first = digital[-at % factor :: factor], math.ceil(at / factor)
        sums[first : first + len(picked)], counts[first : first + len(picked)] = picked, 1
        return
    edges = np.maximum(np.arange(-(at % factor), len(digital), factor), 0)
    bins = slice(at // factor, at // factor + len(edges))
    sums[bins] += np.add.reduceat(digital, edges, dtype=float)
    counts[bins] += np.diff(edges, append=len(digital))


def _slowed(path: Path, label: str, rate_hz: float) -> Message:
    return Message(
        "{file}: channel {label} was read at {rate} Hz, which is enough, to save memory.",
        file=path.name,
        label=repr(label),
        rate=f"{rate_hz:.4g}",
    )


def _warnings(records: Records) -> tuple[Message, ...]:
    if records.claimed in (-1, records.count) or not records.record_s:
        return ()
    return (wrong_length(records.path, records.count * records.record_s),)
