"""Streamed resampling and band-pass. Neither delays the sound, and block sizes do not matter."""

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np
import soxr
from numpy.lib.stride_tricks import sliding_window_view

from screening.values import Floats

FLAT_SHARE = 0.45  # of the new rate: the resampler is flat up to here, and lets nothing alias
TRANSITION_HZ = 20.0  # centred on each edge of the band
STOP_DB = 60.0
BATCH = 16  # transforms at once, which NumPy runs side by side in vector registers


def resample(blocks: Iterable[Floats], from_hz: float, to_hz: float) -> Iterator[Floats]:
    # The medium recipe keeps 16 bits, more than a bedroom offers, in three quarters of the time.
    stream = soxr.ResampleStream(from_hz, to_hz, 1, dtype="float32", quality="MQ")
    for block in blocks:
        yield stream.resample_chunk(np.ascontiguousarray(block, np.float32))
    yield stream.resample_chunk(np.zeros(0, np.float32), last=True)


def band_pass(
    blocks: Iterable[Floats], rate_hz: float, low_hz: float, high_hz: float
) -> Iterator[Floats]:
    """A linear-phase FIR, at half amplitude on each edge, applied by overlap-save."""
    taps = _taps(rate_hz, low_hz, high_hz)
    size, overlap = 1 << (4 * len(taps)).bit_length(), len(taps) - 1
    response = np.fft.rfft(taps, size).astype(np.complex64)
    margin, hop = np.zeros(overlap // 2, np.float32), size - overlap
    for batch in regroup(chain([margin], blocks, [margin]), BATCH * hop, overlap):
        length = len(batch) - overlap
        rows = sliding_window_view(np.pad(batch, (0, -length % hop)), size)[::hop]
        spectra = np.fft.rfft(rows, norm="ortho")
        spectra *= response
        yield np.fft.irfft(spectra, norm="ortho")[:, overlap:].ravel()[:length]


def regroup(blocks: Iterable[Floats], size: int, overlap: int = 0) -> Iterator[Floats]:
    """The same samples in blocks of `size + overlap` that begin `size` apart; the last is short."""
    held, count = [], 0
    for block in blocks:
        held.append(block)
        count += len(block)
        if count >= size + overlap:
            rest = np.concatenate(held)
            while len(rest) >= size + overlap:
                yield rest[: size + overlap]
                rest = rest[size:]
            held, count = [rest], len(rest)
    if count > overlap:
        yield np.concatenate(held)


def _taps(rate_hz: float, low_hz: float, high_hz: float) -> Floats:
    """Kaiser's window design, written out because scipy.signal takes a second to import."""
    half = int((STOP_DB - 7.95) / (2.285 * 2 * np.pi * TRANSITION_HZ / rate_hz) / 2) + 1
    window = np.kaiser(2 * half + 1, 0.1102 * (STOP_DB - 8.7))

    def low_pass(edge_hz: float) -> Floats:
        taps = np.sinc(2 * edge_hz / rate_hz * np.arange(-half, half + 1)) * window
        return taps / taps.sum()  # equal gains at 0 Hz, so that an offset cancels exactly

    return low_pass(high_hz) - low_pass(low_hz)
