"""Whether the sound is one sleeper's cycle, however unlike breathing in and out may be."""

import numpy as np

from screening.dsp.rolling import rolling_mean
from screening.sensors.sound.classifier.spectra import BANDS
from screening.values import Floats

MATCH_RATE_HZ = 5
MATCHED_S, MATCH_LAGS_S = 8, (2, 10.4)  # two breaths are held against the next one or two


def cycle_mismatch(rows: Floats) -> Floats:
    """Return for each second of the network's input how ill the next breaths repeat it, from 0.

    The lag may drift by a fifth of a second each second, as in dynamic time warping. One sleeper's
    sounds keep their order at any pace, whereas those of two slide past each other.
    """
    bands = np.maximum(rows[:, :BANDS] + rows[:, BANDS : 2 * BANDS], 0)
    levels = bands.reshape(-1, 2, BANDS // 2, 2).mean(axis=(1, 3))
    levels = (levels - rolling_mean(levels, 120 * MATCH_RATE_HZ)).astype(np.float32)
    first, last = (round(lag_s * MATCH_RATE_HZ) for lag_s in MATCH_LAGS_S)
    seconds = len(levels) // MATCH_RATE_HZ
    padded = np.pad(levels, ((0, last + MATCHED_S * MATCH_RATE_HZ), (0, 0)))

    def by_second(lag: int) -> Floats:
        return padded[lag:][: (seconds + MATCHED_S) * MATCH_RATE_HZ].reshape(
            seconds + MATCHED_S, -1
        )

    own, later = by_second(0), [by_second(lag) for lag in range(first, last)]
    energy = np.array([np.einsum("ij,ij->i", a, a) for a in later]) + np.square(own).sum(axis=1)
    cost = energy - 2 * np.array([np.einsum("ij,ij->i", own, a) for a in later])
    total, scale = cost[:, :seconds], energy[:, :seconds]
    for second in range(1, MATCHED_S):
        beside = np.pad(total, ((1, 1), (0, 0)), "edge")
        total = (
            np.minimum(total, np.minimum(beside[:-2], beside[2:])) + cost[:, second:][:, :seconds]
        )
        scale = scale + energy[:, second:][:, :seconds]
    return np.maximum((total / (scale + 1e-6)).min(axis=0), 0)
