"""EDF, EDF+ and BDF: signals in memory, sound left on disk.

edfio cannot serve here: it loads a BDF whole, keeps every page it has mapped, and does not tell
where the records of a discontinuous file lie.
"""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from screening.errors import ScreeningError, unreadable
from screening.io.audio.wav import signed_integers
from screening.io.channels import Labelled
from screening.io.edf.channels import OXIMETER_SIGNALS, choose_channels, decimation, recording_of
from screening.io.options import FIRST_SET_CLOCK_YEAR, NO_DATE
from screening.io.recording import (
    EmptyRecordingError,
    Recording,
    check_length,
    check_sound_rate,
    wrong_length,
)
from screening.messages import Message
from screening.values import Floats, Ints, Signal, SoundPart, Span

MAX_EDF_CHANNELS = 1024
MAX_RECORD_BYTES = 1 << 26
MAPPED_BYTES = 1 << 22  # of the file, mapped at once
# EDF+ prescribes the first for a date that is withheld; anonymizers also write the others.
WITHHELD_DATES = (date(1985, 1, 1), date(2000, 1, 1), date(2070, 1, 1))
SUMMARY_RECORD_S = 86400  # ResMed's STR.edf has one record a day
CHECKSUM_LABEL = "crc16"  # ResMed ends each record with one

# The header gives each of these fields for all channels before the next field.
CHANNEL_FIELDS = {
    "label": 16, "transducer": 80, "unit": 8, "physical_min": 8, "physical_max": 8,
    "digital_min": 8, "digital_max": 8, "filters": 80, "samples": 8, "reserved": 32,
}  # fmt: skip

MAX_ANNOTATION_BYTES = 1 << 28
MAX_ANNOTATIONS = 1_000_000
# Onset, optional duration, then texts that each end in \x14.
ENTRY = re.compile(rb"([+-]\d{1,12}(?:\.\d*)?)(?:\x15(\d{1,12}(?:\.\d*)?)?)?\x14(.*)", re.DOTALL)

MAX_GAPS = 10_000
ROUNDED_STAMP_S = 0.02  # a record later than this has a gap before it

Stretch = tuple[float, int, int]  # start in seconds, first record, record past the last


@dataclass(frozen=True)
class Channel:
    """What the header says of one channel."""

    label: str
    transducer: str
    unit: str
    physical: tuple[float, float]
    digital: tuple[float, float]
    samples: int  # in each record
    offset: int  # samples of other channels before it in a record

    @property
    def is_annotations(self) -> bool:
        return self.label.lower() in ("edf annotations", "bdf annotations")

    @property
    def is_signal(self) -> bool:
        return not self.is_annotations and self.label.lower() != CHECKSUM_LABEL

    @property
    def step(self) -> float:
        """Physical units in one digital step; NaN for an unused channel, whose range is empty."""
        physical, digital = (high - low for low, high in (self.physical, self.digital))
        return physical / digital if physical and digital and self.samples else math.nan


@dataclass(frozen=True)
class Records:
    """Where each channel's samples lie in a file."""

    path: Path
    channels: tuple[Channel, ...]
    width: int  # bytes a sample
    record_bytes: int
    record_s: float
    count: int  # whole records in the file
    claimed: int  # what the header says; -1 if the recorder never filled it in
    discontinuous: bool
    start: datetime | None

    @property
    def signals(self) -> list[Channel]:
        return [channel for channel in self.channels if channel.is_signal]

    def rate_hz(self, channel: Channel) -> float:
        return channel.samples / self.record_s

    def chunks(self, channel: Channel, first: int, stop: int) -> Iterator[NDArray[np.uint8]]:
        """Yield the channel's bytes in those records, a row for each, a few rows at a time."""
        step = max(1, MAPPED_BYTES // self.record_bytes)
        left = channel.offset * self.width
        for at in range(first, stop, step):
            offset = 256 * (len(self.channels) + 1) + at * self.record_bytes
            shape = (min(step, stop - at), self.record_bytes)
            try:
                rows = np.memmap(self.path, np.uint8, "r", offset, shape)
            except (OSError, ValueError) as error:
                raise _damaged(
                    self.path,
                    Message("it could not be read to its end ({detail})", detail=str(error)),
                ) from error
            yield np.array(rows[:, left : left + channel.samples * self.width])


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


def is_edf(head: bytes) -> bool:
    """Tell whether a file's first bytes open an EDF, EDF+ or BDF header.

    Some recorders write an odd version, so a header that states its own size counts as well.
    """
    sized = _number(head[184:192]) == 256 * (_number(head[252:256]) + 1)
    return sized or (head[:8] in (b"0       ", b"\xffBIOSEMI") and b"\n" not in head[:88])


def read_edf(path: Path, channels: Mapping[str, str] | None = None) -> Recording:
    """Read the channels that have usual labels, or those that `channels` names for each signal.

    Times are seconds from the first record. Gaps hold NaN.
    """
    records = _read_records(path)
    check_length(path, records.count * records.record_s)
    onsets_s, spans = _read_annotations(records)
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
    if records.record_s and records.claimed not in (-1, records.count):
        recording.notes.warnings.append(wrong_length(path, records.count * records.record_s))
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


# Samples


def _stretches(records: Records, onsets_s: Floats) -> list[Stretch]:
    """Return the runs of records that follow each other without a gap."""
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
    factor = decimation(name, rate_hz, length)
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


# The header


def _read_records(path: Path) -> Records:
    """Parse the header. The file's size, not the header, says how many records there are."""
    try:
        size = path.stat().st_size
        with path.open("rb") as file:
            head = file.read(256 * (MAX_EDF_CHANNELS + 1))
    except OSError as error:
        raise unreadable(path, error, Message("Check it.")) from error
    channels = _channels(path, head)
    width = 3 if head[0] == 0xFF else 2
    record_bytes = width * sum(channel.samples for channel in channels)
    if not 0 < record_bytes <= MAX_RECORD_BYTES:
        raise _damaged(
            path,
            Message(
                "a record has {record_bytes:,} bytes (limit {limit:,})",
                record_bytes=record_bytes,
                limit=MAX_RECORD_BYTES,
            ),
        )
    count = (size - 256 * (len(channels) + 1)) // record_bytes
    record_s, claimed = _number(head[244:252]), _number(head[236:244])
    if count < 1:
        cause = (
            Message("is cut off before its first samples")
            if claimed > 0
            else Message("holds no samples")
        )
        raise EmptyRecordingError(
            path, cause, Message("Give the file of a session that was recorded.")
        )
    if head[:1] not in b"0\xff" and claimed not in (-1, count):
        # Formats that borrow EDF's header under another version number store samples differently.
        raise _damaged(
            path,
            Message(
                "its version is {version!r}, and its size does not fit", version=_decode(head[:8])
            ),
        )
    if record_s >= SUMMARY_RECORD_S:
        cause = Message("holds a summary of each day, not a recording")
        raise EmptyRecordingError(path, cause, Message("Give the folder of one night."))
    has_signals = any(channel.is_signal for channel in channels)
    if not (record_s >= 1e-4 if has_signals else record_s >= 0):
        raise _damaged(
            path,
            Message("the length of a record is given as {length!r}", length=_decode(head[244:252])),
        )
    return Records(
        path,
        channels,
        width,
        record_bytes,
        record_s,
        count,
        claimed=int(claimed) if claimed >= 0 else -1,
        discontinuous=head[195:197] == b"+D",
        start=_start(head),
    )


def _channels(path: Path, head: bytes) -> tuple[Channel, ...]:
    claimed = _number(head[252:256])
    if not 1 <= claimed <= MAX_EDF_CHANNELS:
        raise _damaged(
            path,
            Message(
                "it claims {claimed!r} channels (limit {limit})",
                claimed=_decode(head[252:256]),
                limit=MAX_EDF_CHANNELS,
            ),
        )
    count, at, fields = int(claimed), 256, {}
    if len(head) < 256 * (count + 1):
        raise _damaged(path, Message("it ends inside its header"))
    for name, width in CHANNEL_FIELDS.items():
        fields[name] = [head[at + i * width : at + (i + 1) * width] for i in range(count)]
        at += count * width
    channels, offset = [], 0
    for i in range(count):
        label, samples = _decode(fields["label"][i]), _number(fields["samples"][i])
        if not (samples >= 0 and samples.is_integer()):
            raise _damaged(path, Message("channel {label!r} has no count of samples", label=label))
        physical = _number(fields["physical_min"][i]), _number(fields["physical_max"][i])
        digital = _number(fields["digital_min"][i]), _number(fields["digital_max"][i])
        transducer, unit = _decode(fields["transducer"][i]), _decode(fields["unit"][i])
        channels.append(Channel(label, transducer, unit, physical, digital, int(samples), offset))
        offset += int(samples)
    return tuple(channels)


def _start(head: bytes) -> datetime | None:
    """Return the start; on `NO_DATE` if the date is withheld, and None if the time is too."""
    try:
        clock = time(*(int(head[at : at + 2]) for at in (176, 179, 182)))  # type: ignore[arg-type]
    except ValueError:
        return None
    if day := _start_date(head):
        return datetime.combine(day, clock)
    return None if clock == time() else datetime.combine(NO_DATE, clock)


def _start_date(head: bytes) -> date | None:
    # The year has two digits here, or "yy" after 2084; EDF+ repeats it in full.
    full_year = re.match(rb"Startdate \d\d-[A-Za-z]{3}-((?:19|20)\d\d)", head[88:168])
    try:
        year = int(full_year[1]) if full_year else 1985 + (int(head[174:176]) - 85) % 100
        day = date(year, int(head[171:173]), int(head[168:170]))
    except ValueError:
        return None
    # Some writers leave the X in place beside a real date; an old one beside it is a stand-in.
    withheld = head[88:100] == b"Startdate X " and day.year < FIRST_SET_CLOCK_YEAR
    return None if withheld or day in WITHHELD_DATES or day.year < 1985 else day


def _number(field: bytes) -> float:
    """Parse a number, with a decimal point or comma. Return NaN unless it is of a sane size."""
    try:
        number = float(_decode(field).replace(",", "."))
    except ValueError:
        return math.nan
    return number if number == 0 or 1e-30 < abs(number) < 1e30 else math.nan


def _decode(text: bytes) -> str:
    """Decode text as UTF-8, or else as Latin-1, which recorders write against the standard."""
    try:
        decoded = text.decode()
    except UnicodeDecodeError as error:
        # A fixed-width field may end in the middle of a letter.
        cut = error.reason == "unexpected end of data" and not text[: error.start].isascii()
        decoded = text[: error.start].decode() if cut else text.decode("latin-1")
    return decoded.strip("\0 ")


def _damaged(path: Path, detail: Message) -> ScreeningError:
    """Return the error for an EDF file that breaks the standard in this way."""
    return ScreeningError(
        path,
        Message("is a damaged EDF file: {detail}", detail=detail),
        Message("Export it again from the recorder's software."),
    )


# EDF+ annotations, and the time stamp that opens each record


def _read_annotations(records: Records) -> tuple[Floats, list[Span]]:
    """Return when each record begins, and the annotations, in seconds from the header's start."""
    channels = [channel for channel in records.channels if channel.is_annotations]
    size = sum(channel.samples for channel in channels) * records.width * records.count
    if size > MAX_ANNOTATION_BYTES:
        raise _damaged(
            records.path,
            Message("its annotations exceed {limit:,} bytes", limit=MAX_ANNOTATION_BYTES),
        )
    stamps_s, spans = np.full(records.count, np.nan), []
    for channel in channels:
        rows = (row for chunk in records.chunks(channel, 0, records.count) for row in chunk)
        for record, row in enumerate(rows):
            for place, raw in enumerate(row.tobytes().rstrip(b"\0").split(b"\0")):
                if not (entry := ENTRY.match(raw)):
                    continue
                onset_s, texts = float(entry[1]), entry[3].split(b"\x14")
                if place == 0 and channel is channels[0] and not texts[0]:
                    stamps_s[record] = onset_s
                end_s = onset_s + float(entry[2] or 0)
                spans += [Span(onset_s, end_s, _decode(text)) for text in texts if text]
                if len(spans) > MAX_ANNOTATIONS:
                    raise _damaged(
                        records.path,
                        Message("it has over {limit:,} annotations", limit=MAX_ANNOTATIONS),
                    )
    return _onsets_s(records, stamps_s), sorted(spans, key=lambda span: span.start_s)


def _onsets_s(records: Records, stamps_s: Floats) -> Floats:
    """Return each record's start: its own stamp in a discontinuous file, else by counting."""
    if not records.discontinuous or not records.record_s:
        return np.nan_to_num(stamps_s[0]) + np.arange(records.count) * records.record_s
    if np.isnan(stamps_s).any() or (np.diff(stamps_s) < 0.9 * records.record_s).any():
        raise _damaged(
            records.path, Message("it has gaps, but its records' times are missing or overlap")
        )
    return stamps_s
