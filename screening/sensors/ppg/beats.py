"""Find the heartbeats in a red and infrared PPG stream."""

from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from screening.dsp.streaming import Conditioner, Sliding, hann_taps, window_max
from screening.sensors.ppg.curve import integer_ratio
from screening.values import Flags, Floats, Ints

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
