"""The breath detector of each sensor: flow, stretch bands and gas."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean, median

import numpy as np

from screening.dsp.streaming import ChannelSum, Sliding, chunks, window_max
from screening.errors import ScreeningError
from screening.sensors.breaths.stream import (
    Breath,
    BreathDetector,
    BreathingWave,
    Extremum,
    HalfBreath,
    WaveDetector,
    WaveSettings,
    breaths_of,
)
from screening.values import Floats, Signal

# Breaths and airflow from a hydrogen sensor under the nose, whose value falls on exhalation.
#
# The sensor lags and drifts, so its level says little. Its slope behaves like airflow.

GAS_WAVE = WaveSettings(min_depth=0.0008)
GAS_SLOPE_S = 0.8

# Room air makes the value wander by tenths of a per cent, so only a steady rhythm shows that the
# sensor is worn, and weak breaths need a longer one. All were set on simulated sensors.
_STRONG_DEPTH, _WEAK_DEPTH = 0.008, 0.0015  # shares of the raw value; less shows nothing
_STRONG_RHYTHM = (3, 0.3)  # breaths in a row, and the most variation of their periods
_WEAK_RHYTHM = (8, 0.15)
_AMPLITUDE_LEEWAY = 1.3  # amplitudes may vary this much more than periods
_WORN_FOR_S = 150.0  # after such a rhythm
_UNWORN_AFTER_S = 75.0  # without any breath
_LONGEST_BREATH_S = 12.0


class GasDetector(WaveDetector):
    """Finds a breath in each fall of the raw value, once a steady rhythm shows the sensor worn."""

    def __init__(self, rate_hz: float, settings: WaveSettings = GAS_WAVE) -> None:
        super().__init__(BreathingWave(rate_hz, settings, GAS_SLOPE_S), settings.gate)
        self._level = math.nan  # the first raw value
        self._recent: deque[Breath] = deque(maxlen=40)
        self._latest_s = self._confirmed_s = -math.inf

    @property
    def still_s(self) -> float | None:
        if math.isinf(self._latest_s):
            return None
        since_s = self._wave.time_s(self._tracker.seen) - self._latest_s
        return since_s if since_s > _UNWORN_AFTER_S else super().still_s

    def feed(self, samples: Floats, last: bool = False) -> list[Breath]:
        if math.isnan(self._level) and (known := samples[samples > 0]).size:
            self._level = float(known[0])
        return [breath for each in super().feed(samples, last) for breath in self._confirm(each)]

    def _confirm(self, breath: Breath) -> list[Breath]:
        """Return this breath and those held back before it, if the sensor is known to be worn."""
        self._recent.append(breath)
        recent, strong = list(self._recent), breath.amplitude >= _STRONG_DEPTH * self._level
        rhythm = _STRONG_RHYTHM if strong else _WEAK_RHYTHM
        steady = breath.amplitude >= _WEAK_DEPTH * self._level and _steady(recent, *rhythm)
        worn = (
            breath.time_s - self._latest_s < _UNWORN_AFTER_S
            and breath.time_s - self._confirmed_s < _WORN_FOR_S
        )
        if (worn and strong) or steady:
            self._confirmed_s = breath.time_s
        elif not worn:
            return []
        found = _last_run([each for each in recent if each.time_s > self._latest_s])
        self._latest_s = breath.time_s
        return found

    def _breath(
        self, before: HalfBreath | None, middle: HalfBreath, after: HalfBreath | None
    ) -> Breath | None:
        top, bottom = float(middle.values[0]), float(middle.values[-1])
        # Recovery that merely levels off, as in an apnea, is no exhalation.
        if middle.rise > 0 or bottom > 0.15 * middle.rise:
            return None
        falling = min(0.9, max(0.1, (0.3 * bottom - top) / middle.rise))
        time_s = self._wave.time_s(middle.leaves(falling))
        inhale_s = time_s - self._wave.time_s(before.reaches(0.5)) if before else math.nan
        exhale_s = self._wave.time_s(after.reaches(0.5)) - time_s if after else math.nan
        return Breath(time_s, inhale_s, exhale_s, -middle.rise)


def gas_airflow(h2: Signal, settings: WaveSettings = GAS_WAVE) -> Signal:
    """Return the signal's slope as airflow: positive on inhalation, NaN while it is not worn.

    Stillness counts as worn only between two breaths at most `longest_pause_s` apart.
    """
    wave = BreathingWave(h2.rate_hz, settings, GAS_SLOPE_S)
    slope = np.concatenate([wave.feed(*chunk)[:, 0] for chunk in chunks(h2.values)])
    airflow = Signal(slope, wave.rate_hz, h2.start_s + wave.time_s(0))
    breaths_s = breaths_of(h2, GasDetector(h2.rate_hz, settings)).time_s
    edges_s = np.concatenate([[-np.inf], breaths_s, [np.inf]])
    gaps_s = np.diff(edges_s)[np.searchsorted(breaths_s, airflow.times_s)]
    slope[gaps_s > settings.gate.longest_pause_s] = np.nan
    return airflow


def _steady(breaths: list[Breath], count: int, variation: float) -> bool:
    """Check that the last breaths keep their pace and amplitude, apart from any pause."""
    gaps_s = [b.time_s - a.time_s for a, b in pairwise(breaths[-count:])]
    periods_s = [gap_s for gap_s in gaps_s if gap_s < _LONGEST_BREATH_S]
    if len(breaths) < count or len(periods_s) < max(2, count - 2):
        return False
    sizes = [breath.amplitude for breath in breaths[-count:]]
    return _variation(periods_s) < variation and _variation(sizes) < _AMPLITUDE_LEEWAY * variation


def _variation(values: list[float]) -> float:
    """Return the coefficient of variation."""
    mean = fmean(values)
    return math.sqrt(fmean((value - mean) ** 2 for value in values)) / mean


def _last_run(breaths: list[Breath]) -> list[Breath]:
    """Return the last breaths, back to a long pause or a far smaller breath."""
    first, least = len(breaths) - 1, breaths[-1].amplitude / 3
    while first and breaths[first - 1].amplitude > least:
        if breaths[first].time_s - breaths[first - 1].time_s > _UNWORN_AFTER_S:
            break
        first -= 1
    return breaths[first:]


# The normalisation, recalibration and exhalation detector of Takahara et al.
#
# It is here for comparison, so it keeps the two weaknesses that the paper names: chatter counts a
# breath twice, and an unworn sensor is recalibrated until its noise reads as fast breathing.


@dataclass(frozen=True)
class ExhalationSettings:
    """The paper's constants. Its 10 samples at 40 Hz are 0.25 s at any rate."""

    window_s: float = 10.0
    recalibrate_below: float = 0.5  # range of the window, as a share of the bounds' range
    step: float = 0.2  # share of their range by which the bounds close in
    smoothing_s: float = 0.25
    voting_s: float = 0.25
    rising_share: float = 0.4  # 4 of the last 10 steps


TAKAHARA = ExhalationSettings()


class Normaliser:
    """Maps the raw value to 0 at its upper bound and 1 at its lower, recalibrating the bounds."""

    def __init__(self, rate_hz: float, settings: ExhalationSettings = TAKAHARA) -> None:
        self._settings, self._width = settings, max(2, round(settings.window_s * rate_hz))
        self._ranges = Sliding(self._with_range, self._width - 1, 0, columns=2)
        self.low, self.high = math.inf, -math.inf

    def feed(self, samples: Floats) -> Floats:
        low, high, settings, normalised = self.low, self.high, self._settings, []
        for value, recent in self._ranges.feed(samples).tolist():
            low, high = min(low, value), max(high, value)
            span = high - low
            x_norm = 1 - (value - low) / span if span > 0 else math.nan
            if recent < settings.recalibrate_below * span and not math.isnan(x_norm):
                # Each bound moves by its distance from the value, so both close in on it.
                high -= settings.step * span * x_norm
                low += settings.step * span * (1 - x_norm)
            normalised.append(x_norm)
        self.low, self.high = low, high
        return np.array(normalised).reshape(-1, 1)

    def _with_range(self, rows: Floats) -> Floats:
        values = rows[:, 0]
        recent = window_max(values, self._width) + window_max(-values, self._width)
        return np.column_stack([values[self._width - 1 :], recent])


class PaperGasDetector:
    """Finds a breath at each onset of the state "exhaling". Amplitude is in normalised units."""

    def __init__(self, rate_hz: float, settings: ExhalationSettings = TAKAHARA) -> None:
        self._rate_hz, self._normaliser = rate_hz, Normaliser(rate_hz, settings)
        self._smoothing = max(1, round(settings.smoothing_s * rate_hz))
        self._steps = max(1, round(settings.voting_s * rate_hz))
        self._needed = math.ceil(settings.rising_share * self._steps - 1e-9)
        self._states = Sliding(self._state, self._smoothing + self._steps - 1, 0, columns=2)
        self._seen = 0
        self._began: tuple[float, float] | None = None  # time and value, while exhaling
        self._ended_s = math.nan

    @property
    def still_s(self) -> float | None:
        if math.isnan(self._ended_s):
            return None
        return 0.0 if self._began else self._seen / self._rate_hz - self._ended_s

    def feed(self, samples: Floats, last: bool = False) -> list[Breath]:
        rows, found = self._states.feed(self._normaliser.feed(samples)), []
        for at in np.flatnonzero(np.diff(rows[:, 1], prepend=bool(self._began))).tolist():
            time_s, value = (self._seen + at) / self._rate_hz, float(rows[at, 0])
            if self._began:
                began_s, first = self._began
                inhale_s = began_s - self._ended_s
                found.append(Breath(began_s, inhale_s, time_s - began_s, value - first))
                self._began, self._ended_s = None, time_s
            else:
                self._began = (time_s, value)
        self._seen += len(rows)
        if last and self._began:
            found.append(Breath(self._began[0], self._began[0] - self._ended_s, math.nan, math.nan))
        return found

    def _state(self, rows: Floats) -> Floats:
        values = rows[:, 0]
        smooth = np.convolve(values, np.full(self._smoothing, 1 / self._smoothing), "valid")
        # A moving average rises exactly when the sample that enters tops the one that leaves.
        rises = values[self._smoothing :] > values[: -self._smoothing]
        votes = np.convolve(rises.astype(int), np.ones(self._steps, int), "valid")
        return np.column_stack([smooth[self._steps :], votes >= self._needed])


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
