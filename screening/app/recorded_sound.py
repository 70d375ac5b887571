"""A browser's samples to WAV files that each begin at their true time.

Sound comes in chunks, each stamped by the wall clock. One file holds only chunks that follow each
other by that clock too. Anything else leaves a gap, which is not scored, so no pause is spliced.
"""

import math
import os
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timezone
from pathlib import Path

import numpy as np
import soxr

from screening.io.atomic import write_file
from screening.io.audio.stamps import local_stamp, parse_stamp
from screening.sensors.sound.frames import CLIPPED
from screening.values import Floats, Ints

STORED_HZ = 8000  # holds the whole band that is scored
STORED_BYTES_PER_S = 2 * STORED_HZ
FULL_SCALE = 1 << 15
STAMP_STEP_S = 0.2  # between two chunks: more than the stamps' jitter, so sound was lost
MOST_DRIFT_S = 0.5  # of the sound card's clock from the wall clock, within one file
LEAST_GAP_S = 1.0  # so that the scorer sees every gap, and no two files overlap
# A device that stalls all night must not make more files than a night may have.
MANY_PARTS, CROWDED_PART_S = 100, 300
STAMP_BYTES = 40
WAV_HEADER = struct.Struct(f"<4sI4s 4sIHHIIHH 4sI4s4sI{STAMP_BYTES}s 4sI")


@dataclass(frozen=True, eq=False)
class Chunk:
    """About a second of sound, full scale 1."""

    number: int  # one more than that of the chunk before it
    start_s: float  # since 1970
    rate_hz: int
    samples: Floats

    @property
    def end_s(self) -> float:
        return self.start_s + len(self.samples) / self.rate_hz

    def follows(self, before: "Chunk") -> bool:
        """Tell whether nothing was lost since `before`, by count or by clock."""
        in_turn = (self.number, self.rate_hz) == (before.number + 1, before.rate_hz)
        return in_turn and abs(self.start_s - before.end_s) <= STAMP_STEP_S


class Converter:
    """Resamples one unbroken stream to `STORED_HZ` and 16 bits."""

    def __init__(self, rate_hz: int) -> None:
        self.rate_hz, self.taken = rate_hz, 0
        self._resampler = soxr.ResampleStream(rate_hz, STORED_HZ, 1)
        self._clipped = np.zeros(0, bool)  # for the samples that the resampler still holds
        self._rng = np.random.default_rng(0)

    def convert(self, samples: Floats, *, last: bool = False) -> Ints:
        """Return as much of the stream as is ready; with `last`, all that remains."""
        first, stop = (
            -(-count * STORED_HZ // self.rate_hz)
            for count in (self.taken, self.taken + len(samples))
        )
        nearest = np.arange(first, stop) * self.rate_hz // STORED_HZ - self.taken
        self.taken += len(samples)
        self._clipped = np.append(self._clipped, np.abs(samples[nearest]) >= CLIPPED)
        sound = self._resampler.resample_chunk(samples, last=last)
        clipped, self._clipped = np.split(self._clipped, [len(sound)])
        # Resampling rounds off the peaks by which the scorer knows clipping.
        sound = FULL_SCALE * np.where(clipped, np.sign(sound), sound).astype(float)
        # Rounding at random keeps breaths under one step from turning into silence, and keeps a
        # muted microphone's zeros.
        steps = np.floor(sound + self._rng.random(len(sound)))
        return np.clip(steps, -FULL_SCALE, FULL_SCALE - 1).astype("<i2")


@dataclass(frozen=True, eq=False)
class TrialSound:
    """Sound in memory, as a recording would store it."""

    steps: Ints
    rate_hz: float = STORED_HZ

    @property
    def duration_s(self) -> float:
        return len(self.steps) / self.rate_hz

    def blocks(self, start_s: float = 0.0, stop_s: float | None = None) -> Iterator[Floats]:
        stop = None if stop_s is None else round(stop_s * self.rate_hz)
        yield self.steps[round(start_s * self.rate_hz) : stop].astype(np.float32) / FULL_SCALE


class Part:
    """One WAV file. It is whole on the disk after each `append`."""

    def __init__(self, folder: Path, start: datetime) -> None:
        self.path = folder / f"recording-{start:%Y-%m-%d-%H%M%S}.wav"
        self.start_s, self.length = start.timestamp(), 0
        self._stamp = local_stamp(start).encode()
        write_file(self.path, _wav_header(self._stamp, 0))

    @property
    def end_s(self) -> float:
        return self.start_s + self.length / STORED_HZ

    def append(self, steps: Ints) -> None:
        with self.path.open("rb+") as file:
            file.seek(WAV_HEADER.size + 2 * self.length)
            file.write(steps.tobytes())
            file.seek(0)
            file.write(_wav_header(self._stamp, self.length + len(steps)))
            file.flush()
            os.fsync(file.fileno())
        self.length += len(steps)


def _wav_header(stamp: bytes, length: int) -> bytes:
    return WAV_HEADER.pack(
        *(b"RIFF", WAV_HEADER.size - 8 + 2 * length, b"WAVE"),
        *(b"fmt ", 16, 1, 1, STORED_HZ, STORED_BYTES_PER_S, 2, 16),
        *(b"LIST", 12 + STAMP_BYTES, b"INFO", b"ICRD", STAMP_BYTES, stamp),
        *(b"data", 2 * length),
    )


def mend_parts(folder: Path) -> list[tuple[float, float]]:
    """Make whole the files that a kill cut short. Return each one's start and length in seconds."""
    spans_s = []
    for path in sorted(folder.glob("*.wav")):
        length = (path.stat().st_size - WAV_HEADER.size) // 2
        if length <= 0 or path.name.startswith("."):
            path.unlink()
            continue
        with path.open("rb+") as file:
            *_, stamp, _, _ = WAV_HEADER.unpack(file.read(WAV_HEADER.size))
            file.seek(0)
            file.write(_wav_header(stamp, length))
            file.truncate(WAV_HEADER.size + 2 * length)
        if start := parse_stamp(stamp.decode("latin-1")):
            spans_s.append((start.timestamp(), length / STORED_HZ))
    return spans_s


class PartWriter:
    """Adds chunks to the parts in a folder, after those that are there."""

    def __init__(self, folder: Path, zone: timezone) -> None:
        self.folder, self.zone = folder, zone
        spans_s = mend_parts(folder)
        self.count, self.saved_s = len(spans_s), sum(length_s for _, length_s in spans_s)
        self.end_s = max(map(sum, spans_s), default=-math.inf)
        self._part: Part | None = None
        self._converter: Converter | None = None
        self._next_s = 0.0  # where the next chunk would lie in the part
        self._held: Chunk | None = None

    def add(self, chunk: Chunk) -> None:
        """Take a chunk, and write the one before it.

        A break within a chunk may show only in the next one's stamp. So each waits for the next,
        and the two around a break are both dropped.
        """
        held, self._held = self._held, chunk
        if held is None:
            return
        drifted = self._converter and abs(held.start_s - self._next_s) > MOST_DRIFT_S
        if drifted or not chunk.follows(held):
            self.cut()
        elif self._converter or held.start_s >= self.end_s + LEAST_GAP_S:
            self._write(held)

    def cut(self) -> None:
        """End the unbroken stretch. The next chunks begin another."""
        converter, self._converter, self._held = self._converter, None, None
        if converter:
            self._append(converter.convert(np.zeros(0, np.float32), last=True))

    def _write(self, chunk: Chunk) -> None:
        converter, self._converter = self._converter, None  # a failed write is a break too
        if converter is None:
            self._begin(chunk.start_s)
            converter, self._next_s = Converter(chunk.rate_hz), chunk.start_s
        self._append(converter.convert(chunk.samples))
        self._converter = converter
        self._next_s += len(chunk.samples) / chunk.rate_hz

    def _begin(self, start_s: float) -> None:
        part = self._part
        if part and self.count >= MANY_PARTS and start_s - part.start_s < CROWDED_PART_S:
            # The scorer takes exact zeros for missing sound, not for a pause.
            part.append(np.zeros(round((start_s - part.end_s) * STORED_HZ), "<i2"))
        else:
            self._part = Part(self.folder, datetime.fromtimestamp(round(start_s, 3), self.zone))
            self.count += 1

    def _append(self, steps: Ints) -> None:
        assert self._part
        self._part.append(steps)
        self.end_s = self._part.end_s
        self.saved_s += len(steps) / STORED_HZ
