"""Little-endian samples from bytes, for WAV and EDF."""

import numpy as np
from numpy.typing import NDArray

from screening.values import Ints


def signed_integers(raw: NDArray[np.uint8], width: int) -> Ints:
    """Contiguous bytes as integers of 2, 3 or 4 bytes each."""
    if width != 3:
        return raw.view(f"<i{width}")
    # Overlapping 4-byte views put each sample in the top three bytes; the shift keeps its sign.
    padded = np.concatenate([np.zeros(1, np.uint8), raw])
    return np.ndarray(len(raw) // 3, "<i4", padded, strides=(3,)) >> 8
