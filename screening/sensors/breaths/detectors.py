"""The breath detectors for flow and stretch bands, and the choice of one for each sensor."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from statistics import fmean, median

from screening.dsp.streaming import ChannelSum
from screening.errors import ScreeningError
from screening.sensors.breaths.gas import GasDetector, PaperGasDetector
from screening.sensors.breaths.stream import (
    Breath,
    BreathDetector,
    BreathingWave,
    Extremum,
    HalfBreath,
    WaveDetector,
    WaveSettings,
)
from screening.values import Floats

# Breaths from a flow sensor (thermistor or nasal pressure) that is positive on inhalation.

FLOW_WAVE = WaveSettings()


class FlowDetector(WaveDetector):
    """Finds a breath where the flow reverses, half-way from its peak to its trough."""

    def __init__(self, rate_hz: float, settings: WaveSettings = FLOW_WAVE) -> None:
        super().__init__(BreathingWave(rate_hz, settings), settings.gate)

    def _breath(
        self, before: HalfBreath | None, middle: HalfBreath, after: HalfBreath | None
    ) -> Breath | None:
        # Without a rise before it, a fall may be the exhalation of a breath that was not seen.
        if middle.rise > 0 or before is None:
            return None
        at = self._wave.time_s
        time_s = at(middle.reaches(0.5))
        # A pause rests near the middle of a rise, so each phase is ended just short of it.
        exhale_s = at(after.reaches(0.4)) - time_s if after else math.nan
        return Breath(time_s, time_s - at(before.leaves(0.6)), exhale_s, -middle.rise)


# Breaths from stretch bands, or any effort signal that rises on inhalation.

STRETCH_WAVE = WaveSettings()
_LONGEST_INHALE_S = 20.0  # a slower rise is drift


class StretchDetector(WaveDetector):
    """Finds a breath in each rise and the fall after it. Channels are summed."""

    _SETTLING_S = 1.0

    def __init__(self, rate_hz: float, settings: WaveSettings = STRETCH_WAVE) -> None:
        super().__init__(BreathingWave(rate_hz, settings), settings.gate)

    def _breath(
        self, before: HalfBreath | None, middle: HalfBreath, after: HalfBreath | None
    ) -> Breath | None:
        if middle.rise < 0 or after is None:
            return None
        start_s, end_s = map(self._wave.time_s, middle.moving())
        if end_s - start_s > _LONGEST_INHALE_S:
            return None
        out_s, emptied_s = map(self._wave.time_s, after.moving())
        # An inhalation under way when the signal began has no known length.
        inhale_s = end_s - start_s if before else math.nan
        return Breath(end_s, inhale_s, emptied_s - out_s, middle.rise)


# The adaptive extremum detector of Tsubaki et al., on unsmoothed samples.


@dataclass(frozen=True)
class ExtremumSettings:
    """The paper's constants, and `recover_s`, without which one sigh would shut the gate."""

    first_wait_s: float = 1.0  # nothing beyond an extremum may follow within the wait
    wait_s: tuple[float, float] = (0.7, 1.3)  # limits of half the mean period
    remembered: int = 3  # periods and amplitudes
    share: float = 0.4  # of the mean amplitude, between one extremum and the next
    recover_s: float = 8.0  # with no extremum for this long, the baseline amplitude is taken


TSUBAKI = ExtremumSettings()


class PaperStretchDetector:
    """Finds breaths by Tsubaki et al.'s rule, in the sum of one or more channels."""

    def __init__(self, rate_hz: float, settings: ExtremumSettings = TSUBAKI) -> None:
        self._rate_hz, self._settings = rate_hz, settings
        self._turns: deque[Extremum] = deque(maxlen=2 * settings.remembered + 1)
        self._amplitudes: deque[float] = deque(maxlen=60)
        self._wait, self._gate = settings.first_wait_s * rate_hz, 0.0
        self._baseline_gate = math.inf
        self._sign = -1  # 1 while a maximum is sought
        self._best = self._rebound = Extremum(0, -math.inf)  # their values are times the sign
        self._seen, self._sum = 0, ChannelSum()

    @property
    def still_s(self) -> float | None:
        return (self._seen - self._turns[-1].at) / self._rate_hz if len(self._turns) > 1 else None

    def feed(self, samples: Floats, last: bool = False) -> list[Breath]:
        found = []
        for at, sample in enumerate(self._sum.feed(samples)[:, 0].tolist(), self._seen):
            value = self._sign * sample
            if value > self._best.value:
                self._best, self._rebound = Extremum(at, value), Extremum(at, -value)
            elif -value > self._rebound.value:
                self._rebound = Extremum(at, -value)
            if at - self._best.at >= self._wait and self._passes(at):
                found += self._turn()
        self._seen += len(samples)
        if last and self._sign < 0 and self._turns:
            found += self._turn()
        return found

    def _passes(self, now: int) -> bool:
        if not self._turns:
            return self._best.value > -math.inf
        overdue = now - self._turns[-1].at > self._settings.recover_s * self._rate_hz
        gate = min(self._gate, self._baseline_gate) if overdue else self._gate
        return self._best.value - self._sign * self._turns[-1].value > gate

    def _turn(self) -> list[Breath]:
        turns, settings = self._turns, self._settings
        turns.append(Extremum(self._best.at, self._sign * self._best.value))
        self._sign, self._best = -self._sign, self._rebound
        self._rebound = Extremum(self._best.at, -self._best.value)
        if len(turns) > 1:
            self._amplitudes.append(abs(turns[-1].value - turns[-2].value))
            self._gate = settings.share * fmean(list(self._amplitudes)[-settings.remembered :])
            self._baseline_gate = settings.share * median(self._amplitudes)
        if len(turns) < 3:
            return []
        half_period_s = (turns[-1].at - turns[0].at) / (len(turns) - 1) / self._rate_hz
        self._wait = min(max(half_period_s, settings.wait_s[0]), settings.wait_s[1]) * self._rate_hz
        if self._sign < 0:
            return []
        start_s, top_s, end_s = (turns[n].at / self._rate_hz for n in (-3, -2, -1))
        return [Breath(top_s, top_s - start_s, end_s - top_s, turns[-2].value - turns[-3].value)]


# Chooses the breath detector for each sensor and method.

# Each is made from the rate in hertz. The magnet's take an effort signal, not the three axes.
_DETECTORS: dict[tuple[str, str], Callable[[float], BreathDetector]] = {
    ("stretch", "default"): StretchDetector,
    ("stretch", "paper"): PaperStretchDetector,
    ("magnet", "default"): StretchDetector,
    ("gas", "default"): GasDetector,
    ("gas", "paper"): PaperGasDetector,
    ("flow", "default"): FlowDetector,
}


def breath_detector(sensor: str, method: str, rate_hz: float) -> BreathDetector:
    """Return a new detector for this sensor and method."""
    if (sensor, method) not in _DETECTORS:
        cause = f"the {sensor} sensor has no {method} method for single breaths"
        raise ScreeningError("--method", cause, "Leave the flag out.")
    return _DETECTORS[sensor, method](rate_hz)
