"""Streamed resampling and band-pass. Neither delays the sound, and block sizes do not matter.

Most of the rate is shed by a short filter and a whole factor. One FFT filter then cuts the band
and changes the rest of the rate.

It stands in for soxr and scipy.signal because it is faster, as benchmarks/band_pass.py shows.
Stored models were trained on its output, so that must not change.
"""

import math
from collections.abc import Iterable, Iterator
from fractions import Fraction
from itertools import chain
from typing import Any

import numpy as np

from screening.values import Floats, Ints

FLAT_SHARE = 0.45  # of the new rate: the anti-alias edge
TRANSITION_HZ = 20.0  # centred on each edge of the band
STOP_DB = 60.0  # outside the band
ALIAS_DB = 80.0  # of what decimation folds into the band
HEADROOM = 3.2  # decimation stops at this multiple of the upper edge, or its filter grows long
MAX_PERIOD = 1000  # samples after which two rates must coincide; soxr takes odder ones
BATCH = 16  # transforms or columns at once, to fill the processor's vector registers
PRODUCT_ROWS = 256  # few enough that OpenBLAS multiplies them without packing them first
PRODUCTS = 2  # of each phase in one call


def band_pass(
    blocks: Iterable[Floats | Ints],
    from_hz: float,
    to_hz: int,
    low_hz: float,
    high_hz: float,
    gain: float = 1.0,
) -> Iterator[Floats]:
    """Resample and band-pass a stream, with a linear-phase FIR at half amplitude on each edge."""
    high_hz = min(high_hz, from_hz / 2 - TRANSITION_HZ)
    ratio = to_hz / Fraction(from_hz)
    if ratio.denominator > MAX_PERIOD:
        blocks, ratio = _resample(blocks, from_hz, to_hz), Fraction(1)
    elif (factor := int(from_hz / (HEADROOM * high_hz))) > 1:
        blocks, ratio = _decimate(blocks, from_hz, factor, high_hz), ratio * factor
    rate_hz = float(to_hz / ratio)
    high, low = (_low_pass(rate_hz, edge, TRANSITION_HZ, STOP_DB) for edge in (high_hz, low_hz))
    return _overlap_save(blocks, gain * (high - low), ratio.numerator, ratio.denominator)


def regroup(blocks: Iterable[Floats | Ints], size: int, overlap: int = 0) -> Iterator[Floats]:
    """Recut a stream into float32 blocks of `size + overlap`, `size` apart; the last is short.

    Each is a view of the input or of one reused buffer, and holds only until the next is asked for.
    """
    buffer, held = np.empty(size + overlap, np.float32), 0
    for block in blocks:
        at, ready = 0, block.dtype == np.float32 and block.flags.c_contiguous
        while held + len(block) - at >= len(buffer):
            stop = at + len(buffer) - held
            if ready and held <= at:  # all that is held came from this block: nothing to copy
                whole: Any = block[at - held : stop]
            else:
                whole = buffer
                buffer[held:] = block[at:stop]
            yield whole
            buffer[:overlap], held, at = whole[size:], overlap, stop
        buffer[held : held + len(block) - at] = block[at:]
        held += len(block) - at
    if held > overlap:
        yield buffer[:held]


def _resample(blocks: Iterable[Floats | Ints], from_hz: float, to_hz: float) -> Iterator[Floats]:
    import soxr

    stream = soxr.ResampleStream(from_hz, to_hz, 1, dtype="float32")
    for block in blocks:
        yield stream.resample_chunk(np.ascontiguousarray(block, np.float32))
    yield stream.resample_chunk(np.zeros(0, np.float32), last=True)


def _decimate(
    blocks: Iterable[Floats | Ints], rate_hz: float, factor: int, keep_hz: float
) -> Iterator[Floats]:
    """Keep every `factor`th sample, by a matrix product. Aliases fall only above `keep_hz`."""
    new_hz = rate_hz / factor
    taps = _low_pass(rate_hz, new_hz / 2, new_hz - 2 * keep_hz, ALIAS_DB)
    hop, overlap = BATCH * factor, len(taps) - 1
    matrix = np.zeros((hop + overlap, BATCH), np.float32)
    for column in range(BATCH):
        matrix[column * factor :][: len(taps), column] = taps
    phases = math.ceil(len(matrix) / hop)  # BLAS cannot take rows that overlap
    count = PRODUCTS * PRODUCT_ROWS * phases

    def by_phase(rows: Floats) -> Floats:
        return rows.reshape(PRODUCTS, PRODUCT_ROWS, phases, -1).swapaxes(1, 2)

    for rows, length in _rows(blocks, hop, overlap, count):
        whole = rows if len(rows) == count else np.pad(rows, ((0, count - len(rows)), (0, 0)))
        result = np.empty((count, BATCH), np.float32)
        np.matmul(by_phase(whole), matrix, out=by_phase(result))
        yield result.ravel()[: math.ceil(length / factor)]


def _overlap_save(
    blocks: Iterable[Floats | Ints], taps: Floats, up: int, down: int
) -> Iterator[Floats]:
    """Filter, and give `up` samples for each `down` by an inverse transform of another size."""
    margin = math.ceil(len(taps) / 2 / down)  # lengths are in periods of `down` samples
    size = 1 << (8 * margin).bit_length()
    centred = np.roll(np.pad(taps, (0, size * down - len(taps))), -(len(taps) // 2))
    # Real, and given twice: for each bin's real and imaginary part.
    response = np.repeat(np.fft.rfft(centred).real * math.sqrt(up / down), 2).astype(np.float32)
    for rows, length in _rows(blocks, (size - 2 * margin) * down, 2 * margin * down, BATCH):
        spectra = np.fft.rfft(rows, norm="ortho")
        parts = spectra.view(np.float32)
        parts *= response
        sound = np.fft.irfft(spectra, size * up, norm="ortho")[:, margin * up : -margin * up]
        yield sound.ravel()[: math.ceil(length * up / down)]


def _rows(
    blocks: Iterable[Floats | Ints], hop: int, overlap: int, count: int
) -> Iterator[tuple[Floats, int]]:
    """Yield rows of `hop` samples with half the overlap on each side, and the unpadded length."""
    margin = np.zeros(overlap // 2, np.float32)
    for batch in regroup(chain([margin], blocks, [margin]), count * hop, overlap):
        length = len(batch) - overlap
        padded = np.pad(batch, (0, -length % hop)) if length % hop else batch
        # As sliding_window_view does, without checks that cost more than filtering the rows.
        shape, step = (math.ceil(length / hop), hop + overlap), padded.itemsize
        yield np.ndarray(shape, np.float32, padded, strides=(hop * step, step)), length


def _low_pass(rate_hz: float, edge_hz: float, transition_hz: float, stop_db: float) -> Floats:
    """Design a low-pass as SciPy's `kaiserord` and `firwin` do, without their 1 s of import."""
    half = int((stop_db - 7.95) / (2.285 * 2 * np.pi * transition_hz / rate_hz) / 2) + 1
    window = np.kaiser(2 * half + 1, 0.1102 * (stop_db - 8.7))
    taps = np.sinc(2 * edge_hz / rate_hz * np.arange(-half, half + 1)) * window
    return taps / taps.sum()  # a gain of exactly 1 at 0 Hz, so that a band-pass cancels an offset
