"""From a stream of samples to breaths: the steps that the band, flow and gas detectors share."""

import math
from collections import deque
from dataclasses import dataclass
from itertools import pairwise
from statistics import median, median_low
from typing import NamedTuple, Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from screening.dsp.streaming import ChannelSum, Conditioner, Sliding, chunks, hann_taps
from screening.values import Breaths, Floats, Signal

# Splits a breathing wave into half-breaths: rises and falls that pass an adaptive gate.


@dataclass(frozen=True)
class GateSettings:
    """The gate: how far the wave must turn back before an extremum is confirmed.

    It is Tsubaki et al.'s amplitude gate, with values set on BIDMC and on simulated bands.
    """

    share: float = 0.3  # of the median amplitude of the recent half-breaths
    recent: int = 8  # half-breaths
    baseline: int = 60  # half-breaths behind the baseline amplitude
    warm_up_s: float = 8.0  # the first gate is taken from this much wave
    # Half-breaths under the gate reopen it when they keep a breathing rhythm, unless they are
    # under this share of the baseline amplitude (AASM: a fall of 90% is an apnea).
    apnea_share: float = 0.1
    fitting_s: float = 20.0  # movement this early may be the sensor being put on
    period_s: tuple[float, float] = (1.5, 12.0)  # of a breathing rhythm
    amplitude_ratio: float = 2.5  # largest to smallest, within a rhythm
    period_ratio: float = 1.5  # likewise
    # Given all night, noise alone tops its floor now and then, so the first extremum needs more.
    first_floors: float = 1.75
    longest_pause_s: float = 120.0  # after this, a steady rhythm of any size is breathing


class Extremum(NamedTuple):
    at: int  # sample number
    value: float


@dataclass(frozen=True, eq=False)
class HalfBreath:
    """The wave from one extremum to the next. Positions are fractional sample numbers."""

    first: int
    values: Floats

    @property
    def rise(self) -> float:
        return float(self.values[-1] - self.values[0])

    def reaches(self, share: float) -> float:
        """Return where it has first covered this share of its amplitude."""
        return self.first + _crossing(self.values, share)

    def leaves(self, share: float) -> float:
        """Return where it is last at this share of its amplitude."""
        return self.first + len(self.values) - 1 - _crossing(self.values[::-1], 1 - share)

    def moving(self) -> tuple[float, float]:
        """Return the start and end of the movement, without a plateau around either extremum."""
        middle = self.leaves(0.5)
        head, tail = middle - self.leaves(0.15), max(0.0, self.reaches(0.85) - middle)
        # One half may trail off into drift, so neither is taken to be far longer than the other.
        # In a sine wave the extremum is twice as far from the middle as these crossings are.
        start = middle - 2.2 * min(head, 3 * tail + 1)
        end = middle + 2.2 * min(tail, 3 * head + 1)
        return max(start, self.first), min(end, self.first + len(self.values) - 1)


class _Zigzag:
    """Confirms an extremum once the wave has come back from it by the gate."""

    def __init__(self, start: Extremum, direction: int = 0) -> None:
        self.direction = direction
        self.low_at, self.low = self.high_at, self.high = start

    @property
    def extreme(self) -> Extremum:
        return (
            Extremum(self.high_at, self.high)
            if self.direction > 0
            else Extremum(self.low_at, self.low)
        )

    def step(self, at: int, value: float, gate: float) -> Extremum | None:
        if value > self.high:
            self.high_at, self.high = at, value
        elif value < self.low:
            self.low_at, self.low = at, value
        if self.direction >= 0 and self.high - value > gate:
            self.direction, self.low_at, self.low = -1, at, value
            return Extremum(self.high_at, self.high)
        if self.direction <= 0 and value - self.low > gate:
            self.direction, self.high_at, self.high = 1, at, value
            return Extremum(self.low_at, self.low)
        return None


class HalfBreathTracker:
    """Finds half-breaths with a gate that adapts to the wave's amplitude, in bounded memory.

    A second, finer zigzag watches what the gate rejects. When that keeps a breathing rhythm, the
    gate is lowered to it and the rejected stretch is read again, so no shallow breath is lost.
    """

    def __init__(self, rate_hz: float, settings: GateSettings) -> None:
        self._rate_hz, self._settings = rate_hz, settings
        self.seen = 0  # samples so far
        self.turned_at: int | None = None  # when an extremum was last confirmed
        self._recent: deque[float] = deque(maxlen=settings.recent)
        self._baseline: deque[float] = deque(maxlen=settings.baseline)
        self._gate = self._fine_gate = 0.0
        self._found: list[HalfBreath | None] = []
        self._wave: list[tuple[float, float]] = []  # value and noise floor, from `_first` on
        self._first = self._deadline = 0
        self._anchor: Extremum | None = None
        self._fine_turns: deque[Extremum] = deque(maxlen=9)
        self._zigzag = self._fine = _Zigzag(Extremum(0, 0.0))

    def feed(self, rows: Floats, last: bool = False) -> list[HalfBreath | None]:
        """Take rows of (value, noise floor) and return half-breaths. None marks a break."""
        for value, floor in rows.tolist():
            if math.isnan(value + floor):
                self._close()
            else:
                self._step(self.seen, value, floor)
            self.seen += 1
        if last:
            self._close()
        found, self._found = self._found, []
        return found

    def _step(self, at: int, value: float, floor: float) -> None:
        if not self._wave:
            self._first, self._deadline = at, at + self._samples(self._settings.longest_pause_s)
            self._zigzag, self._fine = _Zigzag(Extremum(at, value)), _Zigzag(Extremum(at, value))
        self._wave.append((value, floor))
        if self._gate and (turn := self._zigzag.step(at, value, max(self._gate, floor))):
            self._accept(turn, at)
        floors = 1 if self._gate or self._fine_turns else self._settings.first_floors
        fine_gate = max(self._fine_gate, floors * floor)
        if turn := self._fine.step(at, value, fine_gate):
            self._fine_turns.append(turn)
            if self._gate:
                self._reopen()
            elif len(self._fine_turns) == 1:
                self._deadline = at + self._samples(self._settings.warm_up_s)
        if at >= self._deadline:
            if self._gate or not self._fine_turns:
                self._close()
                self._fine_gate = 0.0
            else:
                self._warm_up()

    def _samples(self, seconds: float) -> int:
        return round(seconds * self._rate_hz)

    def _warm_up(self) -> None:
        """Set the first gate from the second largest half-breath so far."""
        sizes = sorted(abs(b.value - a.value) for a, b in pairwise(self._turns_so_far()))
        self._read_again(self._first, sizes[-2] if len(sizes) > 2 else sizes[-1])

    def _turns_so_far(self) -> list[Extremum]:
        return [*self._fine_turns, self._fine.extreme]

    def _reopen(self) -> None:
        """Lower the gate if what it has rejected keeps a breathing rhythm."""
        since = self._anchor.at if self._anchor else self._first
        needed = 5 if self._fine_gate else 9
        turns = [turn for turn in self._fine_turns if turn.at > since][-needed:]
        if len(turns) < needed:
            return
        sizes = [abs(b.value - a.value) for a, b in pairwise(turns)]
        periods = [(b.at - a.at) / self._rate_hz for a, b in zip(turns, turns[2:], strict=False)]
        shortest, longest = self._settings.period_s
        even_size = max(sizes) < self._settings.amplitude_ratio * min(sizes)
        even_pace = max(periods) < self._settings.period_ratio * min(periods)
        if even_size and even_pace and shortest <= median(periods) <= longest:
            self._read_again(turns[0].at - self._samples(periods[0]), median(sizes))

    def _read_again(self, since: int, size: float) -> None:
        """Reread the wave from the last extremum, expecting the amplitude `size` from `since`."""
        wave, first, old_gate = self._wave[:], self._first, self._gate
        self._recent.extend([size] * (self._settings.recent // 2 + 1))
        self._gate = self._settings.share * size
        direction = self._zigzag.direction if self._anchor else 0
        self._zigzag = _Zigzag(Extremum(first, wave[0][0]), direction)
        self._deadline = self.seen + self._samples(self._settings.longest_pause_s)
        for at, (value, floor) in enumerate(wave, first):
            gate = self._gate if at >= since else old_gate
            if turn := self._zigzag.step(at, value, max(gate, floor)):
                self._accept(turn, at)
        self._fine_turns.clear()

    def _accept(self, turn: Extremum, now: int) -> None:
        if self._anchor:
            values = np.array([value for value, _ in self._wave[: turn.at - self._first + 1]])
            self._found.append(HalfBreath(self._first, values))
            self._learn(abs(turn.value - self._anchor.value))
        del self._wave[: turn.at - self._first]
        self._anchor, self._first, self.turned_at = turn, turn.at, now
        self._deadline = now + self._samples(self._settings.longest_pause_s)

    def _learn(self, size: float) -> None:
        self._recent.append(size)
        self._baseline.append(size)
        least = self._settings.apnea_share * median_low(self._baseline)
        if self._first < self._samples(self._settings.fitting_s):
            least *= self._settings.apnea_share
        self._gate = self._settings.share * median(self._recent)
        self._fine_gate = min(least, self._gate)

    def _close(self) -> None:
        """End a stretch of wave with the half-breath that was under way."""
        if not self._wave:
            return
        if not self._gate and self._fine_turns:
            self._warm_up()
        if self._anchor:
            self._accept(self._zigzag.extreme, self.turned_at or 0)
        self._found.append(None)
        self._wave, self._anchor = [], None
        self._fine_turns.clear()


def _crossing(values: Floats, share: float) -> float:
    covered = (values - values[0]) / (values[-1] - values[0])
    past = int((covered >= share).argmax())
    return past - float((covered[past] - share) / (covered[past] - covered[past - 1]))


# From samples to whole breaths.

# Set on BIDMC and on simulated sensors, as are the settings below.
_WAVE_HZ = 12.5
_WAVE_BRIDGE_S = 1.0  # longest gap to fill
# The sixth difference keeps sensor noise and next to nothing of breaths, heartbeat or steps.
_NOISE_TAPS = np.array([1.0, -6, 15, -20, 15, -6, 1])
_NOISE_SAMPLES = 64  # at least
_SPIKE_REACH = 3  # samples on each side
_SPIKE_DEVIATIONS = 8  # median absolute deviations; about 5 standard deviations
# At slower rates, noise and spikes cannot be told from breaths.
_NOISE_FROM_HZ, _SPIKES_FROM_HZ = 3.5, 6.0


class Breath(NamedTuple):
    """One row of `Breaths`, timed from the first sample fed."""

    time_s: float
    inhale_s: float
    exhale_s: float
    amplitude: float


class BreathDetector(Protocol):
    def feed(self, samples: Floats, last: bool = False) -> list[Breath]:
        """Take rows of samples and return the breaths that they complete."""
        ...

    @property
    def still_s(self) -> float | None:
        """Seconds since a breath last moved the signal; None until one has."""
        ...


@dataclass(frozen=True)
class WaveSettings:
    """The smoothing and the gate of a `WaveDetector`."""

    cutoff_hz: float = 0.85  # above breathing, below heartbeat and footsteps
    span_s: float = 3.0  # length of the filter; short, so that it does not ring into a pause
    noise_deviations: float = 8.0  # a half-breath must be this many times the smoothed noise
    min_depth: float = 1e-9  # and this share of the signal's value
    gate: GateSettings = GateSettings()


def breaths_of(signal: Signal, detector: BreathDetector) -> Breaths:
    """Run a detector over a whole recording."""
    found = [breath for chunk in chunks(signal.values) for breath in detector.feed(*chunk)]
    time_s, inhale_s, exhale_s, amplitude = np.array(found).reshape(-1, 4).T
    return Breaths(time_s + signal.start_s, inhale_s, exhale_s, amplitude)


def breaths_per_minute(breaths: Breaths) -> Floats:
    """Return the rate at each breath, from the time since the one before; NaN for the first."""
    return 60 / np.diff(breaths.time_s, prepend=np.nan)


class BreathingWave:
    """Sums the channels and smooths them into rows of (wave, noise floor)."""

    def __init__(self, rate_hz: float, settings: WaveSettings, slope_s: float = 0.0) -> None:
        """Design the filter. With `slope_s`, the wave is the change over that time."""
        self._settings, self._sum = settings, ChannelSum()
        self._conditioner = Conditioner(rate_hz, _WAVE_HZ, _WAVE_BRIDGE_S, channels=1)
        self.rate_hz, self.time_s = self._conditioner.rate_hz, self._conditioner.time_s
        self._taps = _low_pass(settings, self.rate_hz)
        if slope_s:
            between = np.zeros(2 * max(1, round(slope_s * self.rate_hz / 2)) - 1)
            self._taps = np.convolve(self._taps, [1, *between, -1])
        self._spike_reach = _SPIKE_REACH if self.rate_hz >= _SPIKES_FROM_HZ else 0
        self._earlier = max(0, _NOISE_SAMPLES - len(self._taps))
        reach = len(self._taps) // 2 + self._spike_reach
        self._sliding = Sliding(
            self._smooth, self._earlier + reach, reach, columns=2, ends="reflect"
        )

    def feed(self, samples: Floats, last: bool = False) -> Floats:
        return self._sliding.feed(self._conditioner.feed(self._sum.feed(samples), last), last)

    def _smooth(self, rows: Floats) -> Floats:
        values = _despiked(rows[:, 0], self._spike_reach)
        wave = np.convolve(values[self._earlier :], self._taps, "valid")
        level = values[self._earlier + len(self._taps) // 2 :][: len(wave)]
        floor = self._settings.min_depth * np.abs(level)
        if self.rate_hz >= _NOISE_FROM_HZ:
            rough = np.abs(np.convolve(values, _NOISE_TAPS, "valid"))
            width = len(rough) - len(wave) + 1
            noise = np.convolve(rough, np.full(width, math.sqrt(math.pi / 2) / width), "valid")
            gain = np.linalg.norm(self._taps) / np.linalg.norm(_NOISE_TAPS)
            floor = np.maximum(floor, self._settings.noise_deviations * gain * noise)
        return np.column_stack([wave, floor])


class WaveDetector:
    """Finds the half-breaths of a wave; a subclass says how three of them make a breath."""

    # The gate is crossed part-way through a half-breath, this long before the movement ends.
    _SETTLING_S = 0.0

    def __init__(self, wave: BreathingWave, gate: GateSettings) -> None:
        self._wave, self._tracker = wave, HalfBreathTracker(wave.rate_hz, gate)
        self._before: HalfBreath | None = None
        self._middle: HalfBreath | None = None

    @property
    def still_s(self) -> float | None:
        if self._tracker.turned_at is None:
            return None
        since_s = (self._tracker.seen - self._tracker.turned_at) / self._wave.rate_hz
        return max(0.0, since_s - self._SETTLING_S)

    def feed(self, samples: Floats, last: bool = False) -> list[Breath]:
        found = []
        for half in self._tracker.feed(self._wave.feed(samples, last), last):
            if self._middle and (breath := self._breath(self._before, self._middle, half)):
                found.append(breath)
            self._before, self._middle = self._middle, half
        return found

    def _breath(
        self, before: HalfBreath | None, middle: HalfBreath, after: HalfBreath | None
    ) -> Breath | None:
        """Return the breath that `middle` marks, if any. A neighbour is None at a break."""
        raise NotImplementedError


def _low_pass(settings: WaveSettings, rate_hz: float) -> Floats:
    if settings.cutoff_hz >= rate_hz / 2:
        return np.ones(1)
    window = hann_taps(settings.span_s, rate_hz)
    offsets_s = (np.arange(len(window)) - len(window) // 2) / rate_hz
    taps = window * np.sinc(2 * settings.cutoff_hz * offsets_s)
    return taps / taps.sum()


def _despiked(values: Floats, reach: int) -> Floats:
    """Remove spikes with a Hampel filter, which leaves peaks and ordinary noise as they are."""
    windows = sliding_window_view(values, 2 * reach + 1)
    middle, median = windows[:, reach], np.sort(windows)[:, reach]
    deviation = np.sort(np.abs(windows - median[:, None]))[:, reach]
    # Among equal whole numbers a step of one is noise, which the noise floor has to see.
    spike = (np.abs(middle - median) > _SPIKE_DEVIATIONS * deviation) & (deviation > 0)
    return np.where(spike, median, middle)
