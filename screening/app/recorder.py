"""Record a night from the page's microphone."""

import json
import math
import os
import secrets
import shutil
import struct
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from datetime import datetime, timedelta, timezone
from pathlib import Path
from typing import Literal

import numpy as np
import soxr

from screening.app.store import SPARE_BYTES, RefusalError, Store
from screening.io.atomic import write_errors, write_file
from screening.io.audio.containers import local_stamp, parse_stamp
from screening.messages import Message
from screening.sensors.sound.frames import CLIPPED
from screening.values import Floats, Ints

# A browser's samples to WAV files that each begin at their true time.
#
# Sound comes in chunks, each stamped by the wall clock. One file holds only chunks that follow each
# other by that clock too. Anything else leaves a gap, which is not scored, so no pause is spliced.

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


# The night that is being recorded. It outlives its tab and the server, and ends as a draft.

RECORDING_NAME, SETUP_NAME, PARTS_NAME = ".screening-recording", "recording.json", "parts"
SETUP_VERSION = 1
LONGEST_RECORDING_S = 14 * 3600
LONGEST_BREAK_S = 6 * 3600  # sound after this is another sleep, which needs its own 14 hours
UNHEARD_S = 10  # without a chunk, after which a tab no longer counts as recording
CLOCK_SET_BACK_S = 10  # a stamp this much too early is no jitter and no backlog


def now_s() -> float:
    """Return the wall clock, which unlike `time.monotonic` runs on while the computer sleeps."""
    return time.time()


@dataclass(frozen=True)
class Setup:
    """What must be known to carry on with a recording, or to score it."""

    person: str
    language: str
    microphone: str
    utc_offset_s: float  # the browser's at the start, kept all night so that the clock is steady
    started_s: float  # since 1970
    set_back_s: float = 0.0  # how far the computer's clock was set back since

    @property
    def zone(self) -> timezone:
        return timezone(timedelta(seconds=self.utc_offset_s))

    @property
    def start(self) -> datetime:
        return datetime.fromtimestamp(self.started_s, self.zone)

    @property
    def left_s(self) -> float:
        return self.started_s + LONGEST_RECORDING_S - now_s() - self.set_back_s


class Recorder:
    """Keeps the one recording of a data folder. Its methods may be called from any thread."""

    def __init__(self, store: Store) -> None:
        self.store, self.folder = store, store.root / RECORDING_NAME
        self.setup: Setup | None = None
        self._parts = self.folder / PARTS_NAME
        self._lock = threading.RLock()
        self._writer: PartWriter | None = None
        self._tab: str | None = None  # the token of the one tab whose sound is taken
        self._number, self._heard_s, self._sent_until_s = -1, -float("inf"), 0.0
        with write_errors(self.folder):
            self._reopen()

    @property
    def state(self) -> Literal["off", "on", "interrupted"]:
        if self.setup is None:
            return "off"
        return "on" if time.monotonic() - self._heard_s < UNHEARD_S else "interrupted"

    @property
    def is_over(self) -> bool:
        """Whether the recording has reached its limit, or nobody has returned to it."""
        setup = self.setup
        return setup is not None and now_s() + setup.set_back_s >= self._deadline_s(setup)

    @property
    def saved_s(self) -> float:
        return writer.saved_s if (writer := self._writer) else 0.0

    @property
    def room_s(self) -> float:
        """For how long the disk can take sound."""
        return max(0, shutil.disk_usage(self.store.root).free - SPARE_BYTES) / STORED_BYTES_PER_S

    def start(self, setup: Setup, tab: str | None = None) -> str:
        """Begin a recording, or carry on with the one that there is. Return the tab's new token.

        While sound arrives, only the holder of the old token, `tab`, may take over.
        """
        with self._lock, write_errors(self.folder):
            if self.state == "on" and tab != self._tab:
                raise RefusalError(Message("Another tab is recording already."), 409)
            self._check_room()
            if self.setup and self._writer:
                if self.setup.person != setup.person:
                    waiting = Message(
                        "The recording of {person} is unfinished. Load this page again.",
                        person=self.setup.person,
                    )
                    raise RefusalError(waiting, 409)
                self._writer.cut()
            else:
                self._parts.mkdir(mode=0o700, parents=True, exist_ok=True)
                self._open_parts(setup)
                self._save(setup)
            self._tab, self._number, self._heard_s = secrets.token_hex(8), -1, time.monotonic()
            return self._tab

    def add(self, tab: str, chunk: Chunk) -> None:
        """Store a chunk. One that is sent twice, or after a later one, is ignored."""
        with self._lock, write_errors(self.folder):
            if not (self.setup and self._writer):
                raise ended()
            if tab != self._tab:
                raise RefusalError(Message("Another tab is recording already."), 409)
            if chunk.number <= self._number:
                return
            self._check_room()
            chunk = self._on_steady_clock(chunk, self.setup)
            if chunk.end_s > self._deadline_s(self.setup):
                raise ended()
            self._number, self._sent_until_s = chunk.number, chunk.end_s
            self._writer.add(chunk)
            self._heard_s = time.monotonic()

    def leave(self, tab: str) -> None:
        """Note that a tab has closed, so that another can carry on at once."""
        with self._lock, write_errors(self.folder):
            if self._writer and tab == self._tab:
                self._tab, self._heard_s = None, -float("inf")
                self._writer.cut()

    def finish(self) -> tuple[Path, Setup] | None:
        """End the recording and make it a draft. Return None if it holds no sound."""
        with self._lock, write_errors(self.folder):
            if not (self.setup and self._writer):
                return None
            with suppress(OSError):  # a full disk must not keep the night from ending
                self._writer.cut()
            setup, draft = self.setup, self._to_draft(self.setup.person)
            self.setup = self._writer = self._tab = None
            return (draft, setup) if draft else None

    def _deadline_s(self, setup: Setup) -> float:
        return min(setup.started_s + LONGEST_RECORDING_S, self._sent_until_s + LONGEST_BREAK_S)

    def _reopen(self) -> None:
        """Take up what an earlier server left."""
        if not self._parts.is_dir():
            return
        try:
            stored = json.loads((self.folder / SETUP_NAME).read_bytes())
            if stored.pop("version") != SETUP_VERSION:
                raise ValueError(stored)
            self._open_parts(setup := Setup(**stored))
            self.setup = setup
        except (FileNotFoundError, ValueError, TypeError, KeyError, AttributeError):
            self._to_draft("")  # the sound is whole, and its page asks whose it is

    def _open_parts(self, setup: Setup) -> None:
        self._writer = PartWriter(self._parts, setup.zone)
        self._sent_until_s = max(setup.started_s, self._writer.end_s)

    def _save(self, setup: Setup) -> None:
        write_file(self.folder / SETUP_NAME, json.dumps({"version": SETUP_VERSION} | asdict(setup)))
        self.setup = setup

    def _on_steady_clock(self, chunk: Chunk, setup: Setup) -> Chunk:
        """Keep to the old clock if the computer's was set back, since time cannot repeat."""
        if (early_s := self._sent_until_s - chunk.start_s - setup.set_back_s) > CLOCK_SET_BACK_S:
            self._save(setup := replace(setup, set_back_s=setup.set_back_s + early_s))
            assert self._writer
            self._writer.cut()
        return replace(chunk, start_s=chunk.start_s + setup.set_back_s)

    def _check_room(self) -> None:
        if not self.room_s:
            raise RefusalError(Message("The disk is full. Free some space."), 507)

    def _to_draft(self, person: str) -> Path | None:
        draft = None
        mend_parts(self._parts)
        if any(self._parts.glob("*.wav")):
            draft = self.store.new_draft(person)
            # One rename moves all the sound, so that a kill cannot split the night.
            for note in list(draft.iterdir()):
                note.replace(self._parts / note.name)
            draft.rmdir()
            self._parts.rename(draft)
        shutil.rmtree(self.folder, ignore_errors=True)
        return draft


def ended() -> RefusalError:
    stopped = Message(
        "It was stopped in another tab, reached its limit of 14 hours, or had a break of 6 hours."
    )
    return RefusalError(stopped, 410)
