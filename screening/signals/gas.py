"""Breaths and airflow from a hydrogen sensor under the nose, whose value falls on exhalation.

The sensor lags and drifts, so its level says little. Its slope behaves like airflow.
"""

import math
from itertools import pairwise

import numpy as np

from screening.signals.breath_stream import (
    Breath,
    BreathingWave,
    WaveDetector,
    WaveSettings,
    breaths_of,
)
from screening.signals.streaming import chunks
from screening.signals.swings import Swing
from screening.values import Floats, Signal

GAS = WaveSettings(least_depth=0.0008)
SLOPE_S = 0.8
_PROOF_BREATHS = 4  # steady breaths in a row show that the sensor is worn
_PROOF_AGAIN_S = 60.0  # after this long without a breath, it must be shown again


class GasDetector(WaveDetector):
    """A breath is a fall of the raw value. Breaths are held back until they prove steady."""

    def __init__(self, rate_hz: float, settings: WaveSettings = GAS) -> None:
        super().__init__(BreathingWave(rate_hz, settings, SLOPE_S), settings.gate)
        self._unproven: list[Breath] = []
        self._latest_s = -math.inf

    @property
    def still_s(self) -> float | None:
        if self._latest_s < 0:
            return None
        since_s = self._wave.time_s(self._tracker.seen) - self._latest_s
        return since_s if since_s > _PROOF_AGAIN_S + 15 else super().still_s

    def feed(self, samples: Floats, last: bool = False) -> list[Breath]:
        found = []
        for breath in super().feed(samples, last):
            self._unproven = [*self._unproven[-2 * _PROOF_BREATHS :], breath]
            worn = breath.time_s - self._latest_s < _PROOF_AGAIN_S
            if worn or _steady(self._unproven[-_PROOF_BREATHS:]):
                found += _last_run(self._unproven)
                self._unproven, self._latest_s = [], breath.time_s
        return found

    def _breath(self, before: Swing | None, middle: Swing, after: Swing | None) -> Breath | None:
        top, bottom = float(middle.values[0]), float(middle.values[-1])
        # Recovery that merely levels off, as in an apnea, is no exhalation.
        if middle.rise > 0 or bottom > 0.15 * middle.rise:
            return None
        falling = min(0.9, max(0.1, (0.3 * bottom - top) / middle.rise))
        time_s = self._wave.time_s(middle.leaves(falling))
        inhale_s = time_s - self._wave.time_s(before.reaches(0.5)) if before else math.nan
        exhale_s = self._wave.time_s(after.reaches(0.5)) - time_s if after else math.nan
        return Breath(time_s, inhale_s, exhale_s, -middle.rise)


def gas_airflow(h2: Signal, settings: WaveSettings = GAS) -> Signal:
    """The slope of the signal, positive on inhalation, and NaN where the sensor is not worn.

    Stillness counts as worn only between two breaths at most `longest_pause_s` apart.
    """
    wave = BreathingWave(h2.rate_hz, settings, SLOPE_S)
    slope = np.concatenate([wave.feed(*chunk)[:, 0] for chunk in chunks(h2.values)])
    airflow = Signal(slope, wave.rate_hz, h2.start_s + wave.time_s(0))
    breaths_s = breaths_of(h2, GasDetector(h2.rate_hz, settings)).time_s
    edges_s = np.concatenate([[-np.inf], breaths_s, [np.inf]])
    gaps_s = np.diff(edges_s)[np.searchsorted(breaths_s, airflow.times_s)]
    slope[gaps_s > settings.gate.longest_pause_s] = np.nan
    return airflow


def _steady(breaths: list[Breath]) -> bool:
    if len(breaths) < _PROOF_BREATHS:
        return False
    periods_s = [b.time_s - a.time_s for a, b in pairwise(breaths)]
    sizes = [breath.amplitude for breath in breaths]
    return max(periods_s) < min(1.6 * min(periods_s), 15) and max(sizes) < 2.5 * min(sizes)


def _last_run(breaths: list[Breath]) -> list[Breath]:
    """The breaths since the last long gap; a stray one before it was not proven."""
    gaps = [n for n, (a, b) in enumerate(pairwise(breaths), 1) if b.time_s - a.time_s > 15]
    return breaths[max(gaps, default=0) :]
