"""Whether the sound is one sleeper's cycle, however unlike breathing in and out may be."""

import numpy as np

from screening.dsp.rolling import rolling_mean
from screening.sensors.sound.classifier.spectra import BANDS
from screening.values import Floats

MATCH_RATE_HZ = 5
MATCH_WINDOW_S, MATCH_LAGS_S = 4, (2, 10.4)  # a breath, and the next one or two


def cycle_match(rows: Floats) -> Floats:
    """Return for each row of the network's input how well the next breaths repeat it, up to 1.

    One sleeper's sounds keep their order. Those of two drift against each other.
    """
    bands = np.maximum(rows[:, :BANDS] + rows[:, BANDS : 2 * BANDS], 0)
    levels = bands.reshape(-1, 2, 6, BANDS // 6).mean(axis=(1, 3))
    levels = (levels - rolling_mean(levels, 120 * MATCH_RATE_HZ)).astype(np.float32)
    first, last = (round(lag_s * MATCH_RATE_HZ) for lag_s in MATCH_LAGS_S)
    count, width = len(levels), MATCH_WINDOW_S * MATCH_RATE_HZ
    padded = np.pad(levels, ((0, last + width), (0, 0)))

    def summed(products: Floats) -> Floats:
        sums = np.cumsum(np.r_[0, products], dtype=float)
        return sums[width:] - sums[:-width]

    energy, own = summed(np.einsum("ij,ij->i", padded, padded)), padded[: count + width]
    best = np.zeros(count)
    for lag in range(first, last):
        shared = summed(np.einsum("ij,ij->i", own, padded[lag:][: len(own)]))[:count]
        np.maximum(best, 2 * shared / (energy[:count] + energy[lag:][:count] + 1e-6), out=best)
    return np.repeat(best, 2).astype(np.float32)
