"""Scores of format 1 models are pinned in tests/released."""

import numpy as np

from screening._compat.sound_1_breaths import noise_floor


def test_the_floor_is_the_power_between_sounds():
    rng = np.random.default_rng(0)
    truth = np.repeat([[1.0, 4.0] * 8, [30.0, 5.0] * 8], 600, axis=0)
    power = truth * rng.gamma(50, 1 / 50, truth.shape)
    power[np.arange(1200) % 8 < 4] += 100
    assert np.allclose(noise_floor(power.astype(np.float32)), truth, rtol=0.25)
