"""Compressed WAV, as dictation machines write it: ADPCM, A-law and mu-law."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import soundfile

from screening.errors import ScreeningError
from screening.messages import Message
from screening.values import Floats

ADPCM_BLOCK_SAMPLES = 1 << 18  # of all channels
CODINGS = ("IMA_ADPCM", "MS_ADPCM", "ALAW", "ULAW")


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
        step = ADPCM_BLOCK_SAMPLES // self.channels
        try:
            with soundfile.SoundFile(self.path) as file:
                file.seek(first)
                for at in range(first, stop, step):
                    yield file.read(min(step, stop - at), "float32", always_2d=True)
        except soundfile.SoundFileError as error:
            raise _undecodable(self.path) from error


def open_adpcm(path: Path) -> Adpcm | None:
    """Open a compressed WAV. Return None if its coding is one to be left to FFmpeg."""
    try:
        with soundfile.SoundFile(path) as file:
            if file.subtype not in CODINGS:
                return None
            whole = "should be" not in file.extra_info.partition("data :")[2].partition("\n")[0]
            return Adpcm(path, file.samplerate, file.channels, file.frames, whole)
    except soundfile.SoundFileError:
        return None


def _undecodable(path: Path) -> ScreeningError:
    cause = Message("is a WAV file that is damaged or compressed in an unusual way")
    return ScreeningError(path, cause, Message("Export it as uncompressed (PCM) WAV."))
