"""Sound files of any common format, as one channel that is read in blocks."""

import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Protocol

import numpy as np

from screening.errors import ScreeningError, unreadable
from screening.io.audio.containers import tag_bytes
from screening.io.audio.wav import Wav, open_adpcm, open_wav
from screening.io.recording import NoSignalError, check_length, check_sound_rate, wrong_length
from screening.messages import Message
from screening.values import Floats, Ints, SoundPart, SoundSource

# How each container begins, under FFmpeg's name for it.
SIGNATURES = {
    "wav": rb"(RIFF|RF64|BW64)....WAVE",
    "w64": rb"riff\x2e\x91\xcf\x11",
    "flac": rb"fLaC",
    "ogg": rb"OggS",
    "mov": rb"....ftyp|\0...(moov|mdat|wide)",
    "amr": rb"#!AMR",
    "aiff": rb"FORM....AIF[FC]",
    "caf": rb"caff\0",
    "matroska": rb"\x1a\x45\xdf\xa3",
    "aac": rb"\xff[\xf0\xf1\xf8\xf9]",
    "mp3": rb"ID3[\2-\4]|\xff[\xe2\xe3\xf2\xf3\xfa\xfb]",
}
MAX_SOUND_CHANNELS = 64
PROBES = 6  # stretches, spread over the file, from which its channels are judged
PROBE_S = 5.0
DEAD_POWER = 0.01  # a channel that stays under this share of the loudest one's power is dead
CHECK_DRIVE = Message("Check its name, and that its drive is connected.")


class Reader(Protocol):
    """What the module for each family of formats gives."""

    @property
    def path(self) -> Path: ...
    @property
    def rate_hz(self) -> float: ...
    @property
    def channels(self) -> int: ...
    @property
    def length(self) -> int: ...
    @property
    def whole(self) -> bool: ...
    @property
    def start(self) -> datetime | None: ...
    def read(self, first: int, stop: int) -> Iterator[Floats]: ...


@dataclass(frozen=True)
class AudioFile:
    source: SoundSource
    start: datetime | None  # zone-aware where the file stamps UTC or names its zone
    warnings: tuple[Message, ...]
    assumptions: tuple[Message, ...]
    start_resets: bool = False  # `start` is from a stamp that saving or sharing the file resets


@dataclass(frozen=True)
class Mixed:
    """A file's channels, weighted and summed."""

    file: Reader
    weights: tuple[float, ...]

    @property
    def rate_hz(self) -> float:
        return self.file.rate_hz

    @property
    def duration_s(self) -> float:
        return self.file.length / self.rate_hz

    @property
    def full_scale(self) -> float:
        return self.file.full_scale if isinstance(self.file, Wav) else 1.0

    def blocks(self, start_s: float = 0.0, stop_s: float | None = None) -> Iterator[Floats]:
        for block in self.unscaled_blocks(start_s, stop_s):
            yield np.divide(block, self.full_scale, dtype=np.float32)

    def unscaled_blocks(self, start_s: float, stop_s: float | None) -> Iterator[Floats | Ints]:
        read = self.file.read_unscaled if isinstance(self.file, Wav) else self.file.read
        stop = self.file.length if stop_s is None else round(stop_s * self.rate_hz)
        weights = np.array(self.weights, np.float32)
        try:
            for block in read(round(start_s * self.rate_hz), min(stop, self.file.length)):
                yield block[:, 0] if len(weights) == 1 else np.asarray(block, np.float32) @ weights
        except OSError as error:
            raise unreadable(self.file.path, error, CHECK_DRIVE) from error


def is_audio(head: bytes) -> bool:
    """Tell whether a file's first bytes open one of the common sound containers."""
    return _container(head) is not None


def open_audio(path: Path) -> AudioFile:
    """Find a file's rate, true length and start, and which of its channels are alive."""
    try:
        file = _open(path)
        check_sound_rate(path, file.rate_hz)
        check_length(path, file.length / file.rate_hz)
        if file.length <= 0:
            raise ScreeningError(
                path, Message("holds no sound"), Message("Copy it from the recorder again.")
            )
        if file.channels > MAX_SOUND_CHANNELS:
            cause = Message(
                "has {count} channels; the limit is {limit}",
                count=file.channels,
                limit=MAX_SOUND_CHANNELS,
            )
            raise ScreeningError(path, cause, Message("Export the microphone's channel alone."))
        source = Mixed(file, _weights(file))
    except OSError as error:
        raise unreadable(path, error, CHECK_DRIVE) from error
    warnings = [] if file.whole else [wrong_length(path, source.duration_s)]
    if 0 in source.weights:
        warnings.append(Message("{file} has a silent channel, which was left out.", file=path.name))
    assumptions, resets = getattr(file, "assumptions", ()), getattr(file, "start_resets", False)
    return AudioFile(source, file.start, tuple(warnings), assumptions, resets)


def dropout_warnings(parts: Iterable[SoundPart]) -> list[Message]:
    """Return a warning for each file that lost sound in decoding.

    Damage shows only in decoding, so call this once the sound has been read.
    """
    warnings = []
    for file in _coded_files(parts):
        count = samples = end = 0
        for first, stop in sorted(file.lost):  # type: ignore[attr-defined]
            count += first > end or not count
            samples, end = samples + max(0, stop - max(first, end)), max(end, stop)
        if samples:
            warnings.append(
                Message(
                    "{file} has dropouts ({count}): {seconds} s of its sound is missing or could "
                    "not be decoded. The rest keeps its time.",
                    file=file.path.name,
                    count=count,
                    seconds=f"{samples / file.rate_hz:.2f}",
                )
            )
    return warnings


def find_dropouts(parts: Sequence[SoundPart]) -> list[Message]:
    """Decode the compressed files to their end, and return their `dropout_warnings`."""
    for file in _coded_files(parts):
        deque(file.read(0, file.length), maxlen=0)
    return dropout_warnings(parts)


def _coded_files(parts: Iterable[SoundPart]) -> list[Reader]:
    files = [part.source.file for part in parts if isinstance(part.source, Mixed)]
    return [file for file in files if hasattr(file, "lost")]


def _open(path: Path) -> Reader:
    with path.open("rb") as file:
        head = file.read(16)
        if head.startswith(b"ID3"):  # a tag that MP3 made usual, but FLAC and AAC carry too
            file.seek(tag_bytes(head))
            head = after if is_audio(after := file.read(16)) else head
    container = _container(head)
    if container == "wav" and (wav := open_wav(path) or open_adpcm(path)):
        return wav
    from screening.io.audio.codec import open_coded, probe_container  # FFmpeg is slow to load

    if (container := container or probe_container(path)) is None:
        cause = Message("is not a sound file of a known kind") if head else Message("is empty")
        raise NoSignalError(path, cause, Message("Give WAV, FLAC, MP3, Ogg, m4a, WMA or the like."))
    return open_coded(path, container)


def _container(head: bytes) -> str | None:
    return next((name for name, start in SIGNATURES.items() if re.match(start, head, re.S)), None)


def _weights(file: Reader) -> tuple[float, ...]:
    """Return weights that average the live channels, each in the polarity of the loudest."""
    if file.channels == 1:
        return (1.0,)
    products = np.zeros((PROBES, file.channels, file.channels))
    for probe in range(PROBES):
        first = probe * file.length // PROBES
        stop = min(file.length, first + round(PROBE_S * file.rate_hz))
        for block in file.read(first, stop):
            centred = block - block.mean(axis=0, dtype=float)
            products[probe] += centred.T @ centred
    power = np.einsum("pcc->pc", products)
    loudest = power.max(axis=1, keepdims=True)
    alive = (power > DEAD_POWER * loudest).any(axis=0) | (loudest.max() == 0)
    opposed = products.sum(axis=0)[power.sum(axis=0).argmax()] < 0
    return tuple((np.where(opposed, -1, 1) * alive / alive.sum()).tolist())
