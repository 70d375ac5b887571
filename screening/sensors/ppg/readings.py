"""Read pulse and SpO2 from PPG beats, live or from a whole recording."""

import math
from collections import deque
from dataclasses import dataclass, replace
from statistics import fmean, median, median_low
from typing import NamedTuple

import numpy as np

from screening.dsp.streaming import chunks
from screening.messages import Message
from screening.sensors.ppg.beats import Beat, BeatFinder, PpgMethod
from screening.sensors.ppg.curve import PAPER_CURVE, Calibration, Curve, integer_spo2, spo2_table
from screening.values import Floats, Signal

# Pulse and SpO2 from PPG beats: reject those with artifacts, and give a reading every 2 s.

READING_S = 2.0  # as the ring oximeter of Tsumoto et al.
MIN_PPG_RATE_HZ = 12.0  # below this a fast pulse cannot be told from noise


@dataclass(frozen=True)
class PpgSettings:
    """What makes a beat clean, and how beats become readings.

    Senta gives no such rules. The limits were set on BIDMC's pulse waves and on simulated sensors.
    """

    method: PpgMethod = "default"
    curve: Curve = PAPER_CURVE

    # A clean beat
    min_similarity: float = 0.75  # correlation of its shape with its neighbour's
    max_length_ratio: float = 1.7  # of the longer of the two to the shorter
    max_noise: float = 0.8  # white noise alone gives over 1
    max_drift: float = 4.0  # amplitudes a beat; more is a settling sensor or a shifting finger
    max_growth: float = 2.5  # times the baseline amplitude; more is motion
    baseline_beats: int = 31
    relearn_s: float = 60.0  # without a clean beat for this long, the baseline is forgotten

    # A beat that also gives SpO2
    min_colour_correlation: float = 0.8
    perfusion: tuple[float, float] = (0.0002, 0.3)  # AC over DC that unfiltered counts can have

    # A reading
    before_s: float = 4.5  # it takes the beats that end this long before it
    after_s: float = 2.5  # and this long after
    clean_share: float = 0.6  # of those beats
    beat_length: tuple[float, float] = (0.6, 1.6)  # times the median; else a missed or extra beat
    z_spread: float = 0.08  # median deviation of their ratios; motion scatters them
    swapped_z: float = 1.2  # most readings above this (SpO2 66%) suggest swapped colours
    min_spo2: float = 50.0

    # A reading that is the first, follows a gap or jumps from the last needs better beats.
    gap_s: float = 10.0
    pulse_jump: float = 0.2  # share of the pulse
    z_jump: float = 0.12
    strict_similarity: float = 0.95
    strict_drift: float = 1.0
    strict_growth: float = 1.4
    strict_length_ratio: float = 1.6


PPG = PpgSettings()


class Reading(NamedTuple):
    """SpO2, pulse and the ratio z at one time; NaN where there is no usable value."""

    time_s: float
    spo2: float
    pulse: float
    z: float


@dataclass(frozen=True, eq=False)
class Oximetry:
    """A whole recording: readings at 0.5 Hz, and the clean beats as rows like `Reading`."""

    spo2: Signal
    pulse: Signal
    z: Signal
    beats: Floats
    swapped: bool


class PpgDetector:
    """Turns rows of (red, infrared) into readings. With red NaN it gives the pulse alone."""

    def __init__(self, rate_hz: float, settings: PpgSettings = PPG) -> None:
        self._settings, self._table = settings, spo2_table(settings.curve)
        self._finder = BeatFinder(rate_hz, settings.method)
        self._window: deque[tuple[Beat, bool]] = deque()  # beats, and whether each is clean
        self._amplitudes: deque[float] = deque(maxlen=settings.baseline_beats)
        self._accepted_s = -math.inf  # end of the last beat that went into a reading
        self._readings = 0
        self._latest = Reading(-math.inf, math.nan, math.nan, math.nan)
        self._swap_votes = 0  # readings that look swapped, less those that do not
        self.beats: list[Reading] = []  # the clean beats behind the last `feed`'s readings

    @property
    def swapped(self) -> bool:
        """Whether red and infrared look swapped so far."""
        return self._swap_votes > 0

    def feed(self, samples: Floats, last: bool = False) -> list[Reading]:
        """Take rows of samples and return the readings that they complete."""
        self.beats, found = [], []
        for beat in self._finder.feed(samples, last):
            found += self._read_until(beat.end_s - self._settings.after_s)
            self._add(beat)
        return found + self._read_until(self._finder.seen_s - (not last) * self._settings.after_s)

    def _add(self, beat: Beat) -> None:
        """Add a beat to the window. It and the one before are clean if they make a good pair."""
        limits, paired = self._settings, False
        if self._window and beat.similarity >= limits.min_similarity:
            previous = self._window[-1][0]
            shorter_s, longer_s = sorted((previous.length_s, beat.length_s))
            paired = (
                previous.end_s == beat.start_s
                and longer_s < limits.max_length_ratio * shorter_s
                and self._free_of_artifacts(previous)
                and self._free_of_artifacts(beat)
            )
            # A stream's first beat may begin at a false edge, with nothing before it to compare.
            is_first = math.isnan(previous.similarity)
            if paired and (not is_first or beat.similarity >= limits.strict_similarity):
                self._window[-1] = (previous, True)
        self._window.append((beat, paired))

    def _free_of_artifacts(self, beat: Beat) -> bool:
        limits = self._settings
        has_baseline = beat.end_s - self._accepted_s < limits.relearn_s
        if has_baseline and beat.amplitude > limits.max_growth * median(self._amplitudes):
            return False
        # A fast, sharp pulse sampled slowly is as rough as noise, but it repeats itself.
        smooth = beat.noise < limits.max_noise or beat.similarity > limits.strict_similarity
        return smooth and beat.drift < limits.max_drift

    def _read_until(self, until_s: float) -> list[Reading]:
        found = []
        while (time_s := self._readings * READING_S) < until_s:
            while self._window and self._window[0][0].end_s < time_s - self._settings.before_s:
                self._window.popleft()
            found.append(self._reading(time_s))
            self._readings += 1
        return found

    def _reading(self, time_s: float) -> Reading:
        limits, clean = self._settings, [beat for beat, is_clean in self._window if is_clean]
        # Three beats enclose two intervals, which is all that a stream's first seconds can offer.
        fewest = 2 if time_s < limits.before_s else 3
        needed = max(fewest, limits.clean_share * len(self._window))
        centre_s = max(time_s, READING_S / 2)  # no beat can enclose the first instant
        near = any(b.start_s < centre_s + 0.5 and b.end_s > centre_s - 0.5 for b in clean)
        if len(clean) < needed or not near:
            return Reading(time_s, math.nan, math.nan, math.nan)
        pulse = self._pulse([beat.length_s for beat in clean])
        z = self._median_ratio([z for beat in clean if (z := self._ratio(beat)) > 0], needed)
        if not self._plausible(clean, time_s, pulse, z):
            return Reading(time_s, math.nan, math.nan, math.nan)
        if z > 0:
            self._swap_votes += 1 if z > limits.swapped_z else -1
        self._accept([beat for beat in clean if beat.end_s > self._accepted_s], time_s)
        self._latest = Reading(time_s, self._spo2(z), pulse, z if z > 0 else self._latest.z)
        return self._latest._replace(z=z)

    def _pulse(self, lengths_s: list[float]) -> float:
        shortest_s, longest_s = (s * median_low(lengths_s) for s in self._settings.beat_length)
        return 60 / fmean(s for s in lengths_s if shortest_s < s < longest_s)

    def _plausible(self, clean: list[Beat], time_s: float, pulse: float, z: float) -> bool:
        """Check that a reading continues the last one, or rests on nearly identical beats."""
        latest, limits = self._latest, self._settings
        since_s = time_s - latest.time_s
        jumps = (
            abs(pulse / latest.pulse - 1) > limits.pulse_jump or abs(z - latest.z) > limits.z_jump
        )
        if not jumps and since_s <= limits.gap_s:
            return True
        if jumps and since_s < limits.relearn_s:
            amplitude = median(beat.amplitude for beat in clean)
            if amplitude > limits.strict_growth * median(self._amplitudes):
                return False  # rhythmic motion, which adds to the pulse
        lengths_s = [beat.length_s for beat in clean]
        return (
            median(beat.similarity for beat in clean[1:]) >= limits.strict_similarity
            and median(beat.drift for beat in clean) < limits.strict_drift
            and max(lengths_s) < limits.strict_length_ratio * min(lengths_s)
        )

    def _ratio(self, beat: Beat) -> float:
        """Return the beat's z, or NaN if its signal lost its DC or its colours disagree."""
        least, most = self._settings.perfusion
        has_dc = least * beat.dc < beat.amplitude < most * beat.dc
        agree = beat.colour_correlation >= self._settings.min_colour_correlation
        return beat.z if has_dc and agree else math.nan

    def _median_ratio(self, ratios: list[float], needed: float) -> float:
        """Return the median of the ratios, or NaN if they are too few or too scattered."""
        if len(ratios) < needed:
            return math.nan
        z = median(ratios)
        spread = median(abs(each - z) for each in ratios)
        return z if spread < self._settings.z_spread * max(z, 1) else math.nan

    def _accept(self, beats: list[Beat], time_s: float) -> None:
        """Add the beats to the baseline amplitude and to `beats`."""
        if beats and time_s - self._accepted_s >= self._settings.relearn_s:
            self._amplitudes.clear()
        for beat in beats:
            self._amplitudes.append(beat.amplitude)
            self._accepted_s = beat.end_s
            z = self._ratio(beat)
            self.beats.append(Reading(beat.end_s, self._spo2(z), 60 / beat.length_s, z))

    def _spo2(self, z: float) -> float:
        method, curve = self._settings.method, self._settings.curve
        if math.isnan(z) or self.swapped:
            return math.nan
        if method == "integer":
            return integer_spo2(int(256 * z), self._table)
        spo2 = float((curve.parabola if method == "paper" else curve.spo2)(np.array(z)))
        return spo2 if spo2 >= self._settings.min_spo2 else math.nan


def ppg_oximetry(red: Signal | None, ir: Signal, settings: PpgSettings = PPG) -> Oximetry:
    """Compute SpO2 and pulse over a whole recording. Without `red` there is only the pulse."""
    if red is None:
        reds: Floats = np.full(len(ir.values), np.nan)
    elif (red.rate_hz, red.start_s, len(red.values)) == (ir.rate_hz, ir.start_s, len(ir.values)):
        reds = red.values
    else:
        reds = np.interp(ir.times_s, red.times_s, red.values, np.nan, np.nan)
    detector, readings, beats = PpgDetector(ir.rate_hz, settings), [], []
    for chunk in chunks(np.column_stack([reds, ir.values])):
        readings += detector.feed(*chunk)
        beats += detector.beats
    _, *columns = np.array(readings).reshape(-1, 4).T
    spo2, pulse, z = (Signal(column, 1 / READING_S, ir.start_s) for column in columns)
    beat_rows = np.array(beats).reshape(-1, 4) + np.array([ir.start_s, 0, 0, 0])
    return Oximetry(spo2, pulse, z, beat_rows, detector.swapped)


# SpO2 and pulse from a whole PPG recording, with the warnings that go with them.

SWAPPED = Message(
    "Red and infrared look swapped, so no SpO2 was taken from them. Swap the two column names."
)
UNCALIBRATED = Message(
    "SpO2 from the PPG sensor is uncalibrated and may be several points off. "
    "Fit the sensor against a reference oximeter."
)
_NO_PULSE = Message("The PPG signal holds no usable pulse. Keep a still finger on the sensor.")
_NO_SPO2 = Message("The PPG signal gives a pulse but no SpO2, which needs raw red and infrared.")
_EXTRAPOLATION_POINTS = 3  # a curve is trusted this far beyond the SpO2 at which it was fitted
_EXTRAPOLATED_SHARE = 0.01  # of the readings may lie further out without a warning


def derive_oximetry(
    red: Signal | None, ir: Signal, calibration: Calibration | None, method: PpgMethod = "default"
) -> tuple[Oximetry | None, list[Message]]:
    """Return the readings and the warnings about them. A rate too low for a pulse gives None."""
    if ir.rate_hz < MIN_PPG_RATE_HZ:
        too_slow = Message(
            "A PPG signal at {rate:.3g} Hz is too slow to show a pulse. "
            "Record it at 25 Hz or more.",
            rate=ir.rate_hz,
        )
        return None, [too_slow]
    settings = PpgSettings(method, calibration.curve if calibration else PAPER_CURVE)
    oximetry = ppg_oximetry(red, ir, settings)
    if oximetry.swapped:  # the values given before that became clear are wrong too
        blank = replace(oximetry.spo2, values=np.full(len(oximetry.spo2.values), np.nan))
        oximetry = replace(oximetry, spo2=blank)
    return oximetry, _warnings(oximetry, calibration)


def _warnings(oximetry: Oximetry, calibration: Calibration | None) -> list[Message]:
    spo2 = oximetry.spo2.values[oximetry.spo2.valid]
    if not oximetry.pulse.valid.any():
        return [_NO_PULSE]
    if oximetry.swapped:
        return [SWAPPED]
    if not len(spo2):
        return [_NO_SPO2]
    if not calibration:
        return [UNCALIBRATED]
    low, high = calibration.lowest_spo2, calibration.highest_spo2
    outside = (spo2 < low - _EXTRAPOLATION_POINTS) | (spo2 > high + _EXTRAPOLATION_POINTS)
    if outside.mean() < _EXTRAPOLATED_SHARE:
        return []
    extrapolated = Message(
        "The PPG sensor was calibrated from {low:.0f}% to {high:.0f}% SpO2. "
        "Values outside that range are less certain.",
        low=low,
        high=high,
    )
    return [extrapolated]
