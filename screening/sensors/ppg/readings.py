"""From a red and infrared PPG to its heartbeats, and from those to pulse and SpO2."""

import math
from collections import deque
from dataclasses import dataclass, replace
from statistics import fmean, median, median_low
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from screening.dsp.streaming import Conditioner, Sliding, chunks, hann_taps, window_max
from screening.messages import Message
from screening.sensors.ppg.curve import (
    PAPER_CURVE,
    Calibration,
    Curve,
    integer_ratio,
    integer_spo2,
    spo2_table,
)
from screening.values import Flags, Floats, Ints, Signal

# Removes spikes and the power-on transient from a PPG stream, before beats are looked for.
#
# Beats are found relative to the steepest slopes nearby, and the pulse is about 1% of the signal,
# so one bad sample would hide every beat for seconds around it.

LONGEST_SPIKE_S = 0.06
# A spike lies further from the local median than this share of the distance that the signal
# travelled in the last second. Set on simulated pulses, whose peaks a Hampel filter would flatten.
SPIKE_SHARE = 0.2
SPIKE_STEPS = 5  # and than this many mean steps, which is more at rates under 25 Hz
# The first half of this time is checked against the second, which holds a beat at 40 a minute.
# No reading is due sooner, so waiting for it delays none.
STARTUP_S = 3.0
SETTLED_MARGIN = 0.5  # of the second half's range, on either side of it


class ArtifactFilter:
    """Replaces spikes by the local median, and a start-up transient by the first settled row."""

    def __init__(self, rate_hz: float) -> None:
        self._reach, self._second = max(2, round(LONGEST_SPIKE_S * rate_hz)), round(rate_hz)
        self._share = max(SPIKE_SHARE, SPIKE_STEPS / self._second)
        before = self._second + self._reach
        self._despiker = Sliding(self._despike, before, self._reach, columns=2, ends="reflect")
        self._startup_rows = round(STARTUP_S * rate_hz)
        self._waiting: Floats | None = np.empty((0, 2))

    def feed(self, samples: Floats, last: bool = False) -> Floats:
        """Take rows of (red, infrared) and return those that are ready."""
        if self._waiting is None:
            return self._despiker.feed(samples, last)
        rows = self._waiting = np.concatenate([self._waiting, samples])
        if not len(rows) or (len(rows) < self._startup_rows + self._reach and not last):
            return rows[:0]
        self._waiting = None
        # The first second has no past to be compared with, so its mirror image stands in.
        past = self._second + self._reach
        rows = self._despiker.feed(np.pad(rows, ((past, 0), (0, 0)), "reflect"), last)[past:]
        if settled := _transient_length(rows[: self._startup_rows]):
            rows[:settled] = rows[settled]
        return rows

    def _despike(self, rows: Floats) -> Floats:
        windows = sliding_window_view(rows[self._second :], 2 * self._reach + 1, axis=0)
        middle, median = windows[..., self._reach], np.sort(windows)[..., self._reach]
        steps = np.abs(np.diff(rows[self._reach : -self._reach], axis=0))
        travelled = [np.convolve(colour, np.ones(self._second), "valid") for colour in steps.T]
        spikes = np.abs(middle - median) > self._share * np.column_stack(travelled)
        mended = middle.copy()
        # Without the spike itself, the median on a slope is the mean of its two neighbours.
        mended[spikes] = np.median(np.delete(windows[spikes], self._reach, axis=1), axis=1)
        return mended


def _transient_length(rows: Floats) -> int:
    """Count the rows up to the last that lies well outside the second half's range."""
    settled = rows[len(rows) // 2 :]
    low, high = (extreme.reduce(settled, initial=np.nan) for extreme in (np.fmin, np.fmax))
    margin = SETTLED_MARGIN * (high - low)
    outside = ((rows < low - margin) | (rows > high + margin)).any(axis=1)
    return int(np.flatnonzero(outside).max(initial=-1)) + 1


# Finds heartbeats in a red and infrared PPG stream, and measures each one's ratio and quality.

PpgMethod = Literal["default", "paper", "integer"]

BEAT_S = (0.25, 2.0)  # 240 to 30 a minute
# The rest were set on BIDMC's pulse waves and on simulated sensors.
_PPG_WORKING_HZ = 40.0
_PPG_BRIDGE_S = 0.1  # longest gap to fill
_PPG_SMOOTHING_S = 0.2
_REFRACTORY_S = 0.24
_PAPER_AVERAGE_S = 0.6  # Senta gives no length; this one flattens the dicrotic wave
_LOOK_BACK_S, _LOOK_AHEAD_S = 1.5, 0.7
# An edge must reach a share of the steepest one in some seconds before and after it. The second
# test is for the dicrotic wave, which closely follows its beat.
_EDGE_TESTS = ((0.5, _LOOK_BACK_S, _LOOK_AHEAD_S), (0.72, 0.55, 0.0))
_POLARITY_S = 4.0
_INVERTED_SKEW = (0.2, 0.7)  # of the slope, in a full window and in a nearly empty one
_BEAT_POINTS = 32  # every beat is resampled to this many
_PHASE = np.linspace(0, 1, _BEAT_POINTS)
_RED, _IR, _ROUGH, _EDGE = range(4)


class Beat(NamedTuple):
    """One beat, from edge to edge, timed from the first sample fed."""

    start_s: float
    end_s: float
    amplitude: float  # peak to trough of infrared, without its trend (AC)
    dc: float  # mean of infrared
    drift: float  # change of infrared over the beat, in amplitudes
    noise: float  # sample-to-sample roughness, relative to the smoothed wave
    similarity: float  # correlation of its shape with the beat before
    colour_correlation: float  # of red with infrared
    z: float  # the ratio of ratios, often called R: red AC/DC over infrared AC/DC

    @property
    def length_s(self) -> float:
        return self.end_s - self.start_s


class BeatFinder:
    """Cuts rows of (red, infrared) into beats. Red may be NaN throughout."""

    def __init__(self, rate_hz: float, method: PpgMethod = "default") -> None:
        self._method = method
        self._conditioner = Conditioner(rate_hz, _PPG_WORKING_HZ, _PPG_BRIDGE_S, channels=2)
        self._rate_hz = self._conditioner.rate_hz
        self._artifacts = ArtifactFilter(self._rate_hz)
        self._taps = hann_taps(_PPG_SMOOTHING_S, self._rate_hz)
        reach = len(self._taps) // 2
        self._before = self._samples(_POLARITY_S + _LOOK_BACK_S)
        self._after = self._samples(_LOOK_AHEAD_S) + 1
        self._smoother = Sliding(self._smooth, reach, reach, columns=3)
        self._marker = Sliding(self._mark, self._before, self._after, columns=4)
        self._rows: Floats = np.empty((0, 4))  # from the last edge on
        self._first = 0
        self._shape: Floats = np.full((1, _BEAT_POINTS), np.nan)

    @property
    def seen_s(self) -> float:
        """The time up to which every finished beat has been returned."""
        return self._conditioner.time_s(self._first + len(self._rows) - 1)

    def feed(self, samples: Floats, last: bool = False) -> list[Beat]:
        """Take rows of samples and return the beats that they complete."""
        clean = self._artifacts.feed(self._conditioner.feed(samples, last), last)
        smooth = self._smoother.feed(clean, last)
        rows = np.concatenate([self._rows, self._marker.feed(smooth, last)])
        edges = np.flatnonzero(np.isfinite(rows[:, _EDGE]))
        lengths_s = np.diff(edges) / self._rate_hz
        possible = (lengths_s >= BEAT_S[0]) & (lengths_s <= BEAT_S[1] + 0.05)
        with np.errstate(divide="ignore", invalid="ignore"):
            beats = self._measure(rows, edges[:-1][possible], edges[1:][possible])
        keep = max(len(rows) - self._samples(BEAT_S[1] + 1), edges[-1] if len(edges) else 0)
        self._rows, self._first = rows[keep:].copy(), self._first + int(keep)
        return beats

    def _samples(self, seconds: float) -> int:
        return max(1, round(seconds * self._rate_hz))

    def _smooth(self, rows: Floats) -> Floats:
        red, ir = (np.convolve(colour, self._taps, "valid") for colour in rows.T)
        rough = np.diff(rows[len(self._taps) // 2 - 1 :, _IR], 2)[: len(ir)] / np.sqrt(6)
        return np.column_stack([red, ir, rough])

    def _mark(self, rows: Floats) -> Floats:
        """Add a column: NaN, or at a beat's edge its offset from that row, in samples."""
        ir, count = rows[:, _IR], len(rows) - self._before - self._after
        here = slice(self._before, self._before + count)
        if self._method == "default":
            offsets = self._steepest_edges(ir, here)
        else:
            average = np.convolve(ir, hann_taps(_PAPER_AVERAGE_S, self._rate_hz), "same")
            offsets = _peaks(average, here, self._samples(_REFRACTORY_S))
        return np.column_stack([rows[here], offsets])

    def _steepest_edges(self, ir: Floats, here: slice) -> Floats:
        """Find the systolic edges: the steepest falls, or the steepest rises of an inverted PPG."""
        slope = np.nan_to_num(np.gradient(ir))[1:-1]
        here = slice(here.start - 1, here.stop - 1)
        # Scaled, so that one step (a finger put on) does not decide the polarity for seconds.
        recent = self._samples(_LOOK_BACK_S)
        steepest = window_max(np.abs(slope), recent + 1)
        relative = np.divide(
            slope[recent:], steepest, out=np.zeros_like(steepest), where=steepest > 0
        )
        inverted = _rises_steeply(relative, self._before + self._after - 1 - recent)
        return np.where(inverted, self._edges(slope, here), self._edges(-slope, here))

    def _edges(self, slope: Floats, here: slice) -> Floats:
        offsets = _peaks(slope, here, self._samples(_REFRACTORY_S))
        for share, past_s, ahead_s in _EDGE_TESTS:
            past, ahead = self._samples(past_s), self._samples(ahead_s)
            nearby = slope[here.start - past : here.stop + ahead]
            steepest, flattest = (s * window_max(s * nearby, past + ahead + 1) for s in (1, -1))
            # Drift tilts every slope alike, so heights count from zero only if it lies between.
            base = np.clip(0, flattest, (steepest + flattest) / 2)
            offsets[slope[here] - base <= share * (steepest - base)] = np.nan
        return offsets

    def _measure(self, rows: Floats, starts: Ints, ends: Ints) -> list[Beat]:
        if not len(starts):
            return []
        red, ir, rough = _resampled(rows, starts, ends)
        (red_wave, _), (ir_wave, drift) = _detrended(red), _detrended(ir)
        ir_size, amplitude = np.sqrt((ir_wave**2).sum(axis=1)), np.ptp(ir_wave, axis=1)
        shapes = np.concatenate([self._shape, ir_wave / ir_size[:, None]])
        self._shape = shapes[-1:].copy()
        shared = (red_wave * shapes[1:]).sum(axis=1)
        if self._method == "default":
            z = (shared / red.mean(axis=1)) / (ir_size / ir.mean(axis=1))
        elif self._method == "paper":
            z = _ac_over_dc(red) / _ac_over_dc(ir)
        else:
            z = _integer_ratios(red, ir)
        columns: list[Any] = [
            *(
                self._conditioner.time_s(self._first + at + rows[at, _EDGE])
                for at in (starts, ends)
            ),
            amplitude,
            ir.mean(axis=1),
            np.abs(drift) / amplitude,
            np.sqrt((rough**2).sum(axis=1)) / ir_size,
            (shapes[1:] * shapes[:-1]).sum(axis=1),
            shared / np.sqrt((red_wave**2).sum(axis=1)),
            z,
        ]
        return [Beat(*beat) for beat in np.column_stack(columns).tolist()]


def _rises_steeply(slope: Floats, width: int) -> Flags:
    """Flag the windows whose slope is skewed upwards. One that is partly empty must show more."""
    count, total, squares, cubes = (
        np.convolve(power, np.ones(width), "valid")
        for power in (slope != 0, slope, slope * slope, slope * slope * slope)
    )
    mean, square, cube = (each / np.maximum(count, 1) for each in (total, squares, cubes))
    variance = np.maximum(square - mean * mean, 0)
    full, empty = _INVERTED_SKEW
    least_skew = full + (empty - full) * (1 - count / width) ** 2
    return cube - mean * (3 * variance + mean * mean) > least_skew * variance * np.sqrt(variance)


def _peaks(values: Floats, here: slice, reach: int) -> Floats:
    """Return the sub-sample offset of each value that tops all within `reach`; NaN elsewhere."""
    highest = window_max(values, reach)
    left, middle, right = (values[here.start + by : here.stop + by] for by in (-1, 0, 1))
    earlier, later = (highest[here.start + by : here.stop + by] for by in (-reach, 1))
    top = (middle > earlier) & (middle >= later)
    curvature = (left - middle) + (right - middle)
    return np.divide(left - right, 2 * curvature, out=np.full(len(top), np.nan), where=top)


def _resampled(rows: Floats, starts: Ints, ends: Ints) -> tuple[Floats, Floats, Floats]:
    steps = (ends - starts)[:, None] * _PHASE
    below = starts[:, None] + steps.astype(int)
    above, share = np.minimum(below + 1, ends[:, None]), steps % 1
    red, ir = (rows[below, c] + share * (rows[above, c] - rows[below, c]) for c in (_RED, _IR))
    return red, ir, rows[below, _ROUGH]


def _detrended(beats: Floats) -> tuple[Floats, Floats]:
    """Return each beat without its mean and the line between its ends, and that line's rise."""
    rise = beats[:, -1] - beats[:, 0]
    flat = beats - rise[:, None] * _PHASE
    return flat - flat.mean(axis=1, keepdims=True), rise


def _ac_over_dc(beats: Floats) -> Floats:
    """Return AC over DC as Senta does, with the maximum interpolated to the minimum's time."""
    maximum = beats[:, 0] + (beats[:, -1] - beats[:, 0]) * _PHASE[beats.argmin(axis=1)]
    return (maximum - beats.min(axis=1)) / beats.mean(axis=1)


def _integer_ratios(red: Floats, ir: Floats) -> Floats:
    def counts(beats: Floats) -> list[tuple[int, int, int]]:
        extremes = np.column_stack([beats[:, 0], beats[:, -1], beats.min(axis=1)])
        whole = np.rint(np.clip(np.nan_to_num(extremes), 0, 2**24 - 1)).astype(int)
        return [(first, second, least) for first, second, least in whole.tolist()]

    return np.array(list(map(integer_ratio, counts(red), counts(ir))), dtype=float) / 256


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
