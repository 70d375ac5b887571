"""WAV and RF64 files, compressed or not, including those whose header misstates their length."""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from screening.errors import ScreeningError
from screening.io.audio.containers import parse_stamp
from screening.messages import Message
from screening.values import Floats, Ints

INTEGER, FLOAT, EXTENSIBLE = 1, 3, 0xFFFE
WIDTHS = {INTEGER: (1, 2, 3, 4), FLOAT: (4, 8)}  # bytes a sample
WRAP = 1 << 32  # RIFF counts bytes in 32 bits
LOUDEST_FLOAT = 1e10  # some writers scale floats as 32-bit integers; more than that is damage
MAX_CHUNKS = 1000
MAX_TAG_BYTES = 1 << 16
WAV_BLOCK_SAMPLES = 1 << 18  # of all channels; small enough to stay in the processor's cache


@dataclass(frozen=True)
class Wav:
    path: Path
    rate_hz: float
    channels: int
    width: int
    is_float: bool
    offset: int  # of the first sample, in bytes
    length: int  # samples of each channel
    whole: bool  # does the header agree with the file?
    start: datetime | None

    @property
    def full_scale(self) -> float:
        return 1.0 if self.is_float else 2.0 ** (8 * self.width - 1)

    def read(self, first: int, stop: int) -> Iterator[Floats]:
        """Yield blocks shaped (samples, channels), with 1 for full scale."""
        for block in self.read_unscaled(first, stop):
            yield np.divide(block, self.full_scale, dtype=np.float32)

    def read_unscaled(self, first: int, stop: int) -> Iterator[Floats | Ints]:
        """Yield the blocks in the file's units. Each holds only until the next is asked for."""
        size, step = self.channels * self.width, max(1, WAV_BLOCK_SAMPLES // self.channels)
        octets = np.empty(step * size, np.uint8)  # reused, so that it stays in the cache
        with self.path.open("rb") as file:
            file.seek(self.offset + first * size)
            for at in range(first, stop, step):
                count = file.readinto(octets[: (stop - at) * size].data)
                yield self._samples(octets[: count // size * size]).reshape(-1, self.channels)

    def _samples(self, octets: NDArray[np.uint8]) -> Floats | Ints:
        if self.is_float:
            return sane_floats(octets.view(f"<f{self.width}"))
        if self.width == 1:  # the only depth that WAV stores unsigned
            return octets.astype(np.int16) - 128
        return signed_integers(octets, self.width)


def open_wav(path: Path) -> Wav | None:
    """Open a WAV file. Return None where its samples are compressed and need a decoder."""
    with path.open("rb") as file:
        size = path.stat().st_size
        tags, offset, claimed = _header(file)
        if len(tags.get(b"fmt ", b"")) < 16 or not offset:
            cause = Message("is a WAV file whose header is damaged or incomplete")
            raise ScreeningError(path, cause, Message("Copy it from the recorder again."))
        coding, channels, rate_hz, _, align, bits = struct.unpack_from("<HHIIHH", tags[b"fmt "])
        if coding == EXTENSIBLE:
            coding = int.from_bytes(tags[b"fmt "][24:26], "little")
        # A sample may be padded, as 24 bits in 4 bytes; some writers leave `align` empty.
        width = max(-(-bits // 8), align // max(1, channels))
        if not channels or width not in WIDTHS.get(coding, ()):
            return None
        if claimed == WRAP - 1 and b"ds64" in tags:
            claimed = int.from_bytes(tags[b"ds64"][8:16], "little")
        held = _data_bytes(file, offset, claimed, size)
        file.seek(offset + held + held % 2)
        tags = _header(file, skip=0)[0] | tags
    length = held // (channels * width)
    whole = held == claimed
    return Wav(path, rate_hz, channels, width, coding == FLOAT, offset, length, whole, _start(tags))


def _header(file: BinaryIO, skip: int = 12) -> tuple[dict[bytes, bytes], int, int]:
    """Return the chunks before the samples, and their offset (0 if none) and claimed size."""
    tags: dict[bytes, bytes] = {}
    at = file.tell() + skip
    for _ in range(MAX_CHUNKS):
        file.seek(at)
        if len(head := file.read(8)) < 8:
            break
        name, size = struct.unpack("<4sI", head)
        if name == b"data":
            return tags, at + 8, size
        if name in (b"fmt ", b"ds64", b"bext", b"LIST") and name not in tags:
            tags[name] = file.read(min(size, MAX_TAG_BYTES))
        at += 8 + size + size % 2
    return tags, 0, 0


def _data_bytes(file: BinaryIO, offset: int, claimed: int, size: int) -> int:
    """Return the samples' true size: the claim plus any 4 GiB lost, or else all that follows."""
    held = size - offset
    if claimed > held:
        return held
    unwrapped = claimed + (held - claimed) // WRAP * WRAP
    ends = (offset + unwrapped + pad for pad in (unwrapped % 2, 0))
    return unwrapped if any(_only_chunks(file, end, size) for end in ends) else held


def _only_chunks(file: BinaryIO, at: int, size: int) -> bool:
    for _ in range(MAX_CHUNKS):
        file.seek(at)
        head = file.read(8)
        if len(head) < 8 or (head.startswith((b"TAG", b"ID3")) and size - at < 1 << 20):
            return True
        at += 8 + (length := int.from_bytes(head[4:], "little"))
        if not re.fullmatch(rb"[\w ]{4}", head[:4]) or at > size:
            return False
        at += length % 2
    return False


def _start(tags: dict[bytes, bytes]) -> datetime | None:
    """Return the start in a broadcast chunk, or else a creation date that has a time too."""
    broadcast = tags.get(b"bext", b"")
    created = re.search(rb"ICRD....([^\0]*)", tags.get(b"LIST", b""), re.DOTALL)
    stamps = [broadcast[320:330] + b" " + broadcast[330:338], created[1] if created else b""]
    return next(filter(None, (parse_stamp(stamp.decode("latin-1")) for stamp in stamps)), None)


def signed_integers(raw: NDArray[np.uint8], width: int) -> Ints:
    """Read contiguous bytes as little-endian integers of 2, 3 or 4 bytes each."""
    if width != 3:
        return raw.view(f"<i{width}")
    # Overlapping 4-byte views put each sample in the top three bytes; the shift keeps its sign.
    padded = np.concatenate([np.zeros(1, np.uint8), raw])
    return np.ndarray(len(raw) // 3, "<i4", padded, strides=(3,)) >> 8


def sane_floats(values: Floats) -> Floats:
    """Return the samples as float32, with silence in place of NaN and absurd values."""
    with np.errstate(invalid="ignore"):
        if not -LOUDEST_FLOAT < values.min(initial=0) <= values.max(initial=0) < LOUDEST_FLOAT:
            values = np.where(np.abs(values) < LOUDEST_FLOAT, values, 0)
    return values.astype(np.float32, copy=False)


# Compressed WAV, as dictation machines write it

ADPCM_CODINGS = ("IMA_ADPCM", "MS_ADPCM", "ALAW", "ULAW")


@dataclass(frozen=True)
class Adpcm:
    """Read by libsndfile, which counts blocks. FFmpeg seeks by a byte rate that is often wrong."""

    path: Path
    rate_hz: float
    channels: int
    length: int  # samples of each channel
    whole: bool
    start: datetime | None = None

    def read(self, first: int, stop: int) -> Iterator[Floats]:
        """Yield blocks shaped (samples, channels)."""
        import soundfile

        step = WAV_BLOCK_SAMPLES // self.channels
        try:
            with soundfile.SoundFile(self.path) as file:
                file.seek(first)
                for at in range(first, stop, step):
                    yield file.read(min(step, stop - at), "float32", always_2d=True)
        except soundfile.SoundFileError as error:
            raise _undecodable(self.path) from error


def open_adpcm(path: Path) -> Adpcm | None:
    """Open a compressed WAV. Return None if its coding is one to be left to FFmpeg."""
    import soundfile  # slow to import, and plain WAV does not need it

    try:
        with soundfile.SoundFile(path) as file:
            if file.subtype not in ADPCM_CODINGS:
                return None
            whole = "should be" not in file.extra_info.partition("data :")[2].partition("\n")[0]
            return Adpcm(path, file.samplerate, file.channels, file.frames, whole)
    except soundfile.SoundFileError:
        return None


def _undecodable(path: Path) -> ScreeningError:
    cause = Message("is a WAV file that is damaged or compressed in an unusual way")
    return ScreeningError(path, cause, Message("Export it as uncompressed (PCM) WAV."))
