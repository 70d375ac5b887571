"""The live monitor: vital signs and alerts from a stream of samples."""

import math
import os
import queue
import threading
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean, median_low
from typing import Literal

import numpy as np

from screening.errors import ScreeningError
from screening.io.sample_lines import SOURCE, Layout, SampleLines
from screening.sensors.breaths.detectors import breath_detector
from screening.sensors.ppg.readings import MIN_PPG_RATE_HZ, PpgDetector, PpgSettings, Reading
from screening.values import Floats

# Computes a live stream's vital signs, alerts and coarse state, once a second of samples.

Alert = Literal["fast_breathing", "pause", "low_spo2", "sensor_lost", "colours_swapped"]
State = Literal["waiting", "ok", "alert", "no signal"]
PPG_SENSOR = "light"  # its name in `--sensor` and in a `Layout`


@dataclass(frozen=True)
class Limits:
    """When to alert."""

    fast_per_minute: float = 22  # tachypnea, as Takahara et al. take it
    pause_s: float = 10  # AASM: the shortest apnea
    low_spo2: float = 90  # strictly under
    missing_s: float = 3  # without samples
    no_pulse_s: float = 10
    first_breath_s: float = 30  # to find breathing at all
    still_s: float = 60  # a stillness this long may as well be a sensor that came off


ALERT_LIMITS = Limits()


@dataclass(frozen=True)
class Status:
    """The vital signs at one time, each None if unknown. `breaths` counts from the start."""

    time_s: float
    rate_per_minute: int | None = None
    breaths: int | None = None
    spo2: float | None = None
    pulse: float | None = None
    alerts: tuple[Alert, ...] = ()
    waiting: bool = False  # a sensor has no value just now

    @property
    def state(self) -> State:
        if {"fast_breathing", "pause", "low_spo2"} & set(self.alerts):
            return "alert"
        if self.alerts:
            return "no signal"
        return "waiting" if self.waiting else "ok"


class _Breathing:
    """Follows the breathing rate and its alerts."""

    _RECENT_S = 45  # the rate comes from the last breaths within this time
    _PAUSE_PERIODS = 2.5  # a gap of this many median periods is a pause, and no part of the rate

    def __init__(self, sensor: str, method: str, rate_hz: float, limits: Limits) -> None:
        self._sensor, self._limits = sensor, limits
        self._detector = breath_detector(sensor, method, rate_hz)
        self._times_s: deque[float] = deque(maxlen=9)
        self.count = 0
        self._value = math.nan
        self._changed_s = self._sampled_s = self._resumed_s = 0.0

    def feed(self, samples: Floats, now_s: float, last: bool) -> None:
        if self._sensor == "magnet":  # the field weakens as the belly carries the magnet away
            samples = -np.linalg.norm(samples, axis=1, keepdims=True)
        breaths = self._detector.feed(samples, last)
        self._times_s.extend(breath.time_s for breath in breaths)
        self.count += len(breaths)
        known = np.nansum(samples[np.isfinite(samples).any(axis=1)], axis=1)
        if len(known):
            if now_s - self._sampled_s > self._limits.missing_s:
                self._resumed_s = now_s
            if (known != self._value).any():
                self._changed_s = now_s
            self._sampled_s, self._value = now_s, float(known[-1])

    def read(self, now_s: float) -> tuple[int | None, list[Alert]]:
        limits, still_s = self._limits, self._detector.still_s
        if now_s - self._sampled_s >= limits.missing_s:
            return None, ["sensor_lost"]
        # Real sensors are never quite still, so a constant value means a broken one.
        lost: list[Alert] = ["sensor_lost"] if now_s - self._changed_s >= limits.pause_s else []
        if still_s is None:
            return None, ["sensor_lost"] if now_s >= limits.first_breath_s else lost
        still_s = min(still_s, now_s - self._resumed_s)
        if still_s >= limits.pause_s:
            return None, ["pause", "sensor_lost"] if still_s >= limits.still_s else ["pause", *lost]
        gaps_s = [b - a for a, b in pairwise(self._times_s) if now_s - a < self._RECENT_S]
        periods_s = [gap_s for gap_s in gaps_s if gap_s < self._PAUSE_PERIODS * median_low(gaps_s)]
        if len(periods_s) < 2:
            return None, lost
        rate = round(60 / fmean(periods_s))
        fast = rate >= limits.fast_per_minute and len(periods_s) >= 4
        return rate, ["fast_breathing"] if fast else lost


class _Ppg:
    """Follows SpO2, the pulse and their alerts."""

    def __init__(self, rate_hz: float, settings: PpgSettings, limits: Limits) -> None:
        if rate_hz < MIN_PPG_RATE_HZ:
            cause = f"at {rate_hz:g} lines a second is too slow to show a pulse"
            raise ScreeningError(SOURCE, cause, "Send 25 or more.")
        self._detector, self._limits = PpgDetector(rate_hz, settings), limits
        self._latest = Reading(0.0, math.nan, math.nan, math.nan)
        self._read_s = 0.0  # the last reading that was whole

    def feed(self, samples: Floats, last: bool) -> None:
        has_red = samples.shape[1] == 2
        rows = samples if has_red else np.column_stack([np.full(len(samples), np.nan), samples])
        for reading in self._detector.feed(rows, last):
            if math.isfinite(reading.spo2 if has_red else reading.pulse):
                self._read_s = reading.time_s
            self._latest = reading

    def read(self) -> tuple[float | None, float | None, list[Alert]]:
        latest, alerts = self._latest, list[Alert]()
        spo2, pulse = (None if math.isnan(v) else round(v, 1) for v in (latest.spo2, latest.pulse))
        if spo2 is not None and spo2 < self._limits.low_spo2:
            alerts.append("low_spo2")
        if self._detector.swapped:
            alerts.append("colours_swapped")
        elif latest.time_s - self._read_s >= self._limits.no_pulse_s:
            alerts.append("sensor_lost")
        return spo2, pulse, alerts


class Monitor:
    """Takes one row at a time, and runs the detectors on each full second of them."""

    def __init__(self, layout: Layout, ppg: PpgSettings, limits: Limits = ALERT_LIMITS) -> None:
        self._rate_hz, self._places = layout.rate_hz, layout.places
        self._width = layout.width
        self._sensor = next((sensor for sensor in layout.places if sensor != PPG_SENSOR), "")
        method = "default" if ppg.method == "default" else "paper"
        self._breathing = (
            _Breathing(self._sensor, method, layout.rate_hz, limits) if self._sensor else None
        )
        self._ppg = _Ppg(layout.rate_hz, ppg, limits) if PPG_SENSOR in layout.places else None
        self._rows: list[list[float]] = []
        self._seen, self._seconds = 0, 0

    def add(self, row: list[float]) -> Status | None:
        """Take one row, and return a status if it completes a second."""
        self._rows.append(row)
        if self._seen + len(self._rows) < (self._seconds + 1) * self._rate_hz - 1e-6:
            return None
        self._seconds += 1
        return self._status(self._seconds, last=False)

    def finish(self) -> Status:
        """End the stream, and return the status with what the detectors still held."""
        return self._status(round((self._seen + len(self._rows)) / self._rate_hz, 2), last=True)

    def _status(self, now_s: float, last: bool) -> Status:
        rows, self._rows = np.array(self._rows).reshape(-1, self._width), []
        self._seen += len(rows)
        rate = count = spo2 = pulse = None
        alerts: list[Alert] = []
        if self._breathing:
            self._breathing.feed(rows[:, self._places[self._sensor]], now_s, last)
            (rate, alerts), count = self._breathing.read(now_s), self._breathing.count
        waiting = bool(self._breathing) and rate is None
        if self._ppg:
            self._ppg.feed(rows[:, self._places[PPG_SENSOR]], last)
            spo2, pulse, more = self._ppg.read()
            alerts = alerts + [alert for alert in more if alert not in alerts]
            waiting |= (spo2 if len(self._places[PPG_SENSOR]) == 2 else pulse) is None
        return Status(now_s, rate, count, spo2, pulse, tuple(alerts), waiting)


# Runs the monitor on a pipe, and notices when the pipe falls silent.


def watch(
    descriptor: int, lines: SampleLines, ppg: PpgSettings, limits: Limits = ALERT_LIMITS
) -> Iterator[Status]:
    """Yield a status for each second of samples, and for each second of the clock without any."""
    monitor, status = None, Status(0.0)
    heard = time.monotonic()
    for data in _arrivals(descriptor):
        for row in lines.feed(data or b"", last=data == b""):
            if monitor is None and lines.layout:
                monitor = Monitor(lines.layout, ppg, limits)
            if monitor and (ticked := monitor.add(row)):
                yield (status := ticked)
                heard = time.monotonic()
        # The layout takes some seconds of lines to find, and a slow sensor is not a lost one.
        if time.monotonic() - heard >= limits.missing_s + (0 if monitor else limits.no_pulse_s):
            heard += 1
            yield Status(status.time_s, breaths=status.breaths, alerts=("sensor_lost",))
    if monitor is None:
        remedy = "Pipe in lines of numbers, and check the serial port's speed."
        raise ScreeningError(SOURCE, "ended without a sample", remedy)
    yield monitor.finish()


def _arrivals(descriptor: int) -> Iterator[bytes | None]:
    """Yield bytes as they come, None after a moment without any, and b"" at the end."""
    arrived: queue.Queue[bytes] = queue.Queue(maxsize=4)

    def read() -> None:
        try:
            while data := os.read(descriptor, 1 << 16):
                arrived.put(data)
        except OSError:  # an unplugged port ends the stream this way
            pass
        arrived.put(b"")

    # A thread, since Windows cannot wait on a pipe with a time limit.
    threading.Thread(target=read, daemon=True).start()
    data: bytes | None = None
    while data != b"":
        try:
            data = arrived.get(timeout=0.5)
        except queue.Empty:
            data = None
        yield data
