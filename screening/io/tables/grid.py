"""Samples at rising times, put on an even grid with NaN in the gaps."""

from pathlib import Path

import numpy as np

from screening.errors import ScreeningError
from screening.io.limits import MAX_TABLE_RATE_HZ, check_grid
from screening.messages import Message
from screening.values import Floats, Signal

BLOCK_ROWS = 1 << 19  # rows worked on at once
ON_GRID = 0.26  # of a step: 400 Hz stamped in whole milliseconds is off by up to 0.2
BRIDGED_STEPS = 2.5  # jitter and one lost sample are interpolated across; longer gaps are not


def on_grid(path: Path, seconds: Floats, values: Floats, *, interpolate: bool) -> Signal:
    """Put samples on an even grid. Jittery ones are interpolated, or the nearest is taken."""
    if len(seconds) < 2:
        return Signal(values, 1.0, float(seconds[0]))
    start_s, length_s = float(seconds[0]), float(seconds[-1] - seconds[0])
    step_s = _step(seconds)
    if step_s * MAX_TABLE_RATE_HZ < 1:
        cause = Message(
            "has {rate_hz:.3g} rows a second, past the limit of {limit}",
            rate_hz=1 / step_s,
            limit=MAX_TABLE_RATE_HZ,
        )
        raise ScreeningError(
            path, cause, Message("Check --time-unit and --rate. Give sound as WAV.")
        )
    check_grid(path, (length_s / step_s + 1) * values[0].size, values.size)
    for rate_hz in *_round_rates(step_s, 0.002), (len(seconds) - 1) / length_s:
        if abs(rate_hz * step_s - 1) < 0.01 and _fits(seconds, rate_hz):
            return Signal(_placed(seconds, values, rate_hz), rate_hz, start_s)
    rate_hz = next(iter(_round_rates(step_s, 0.03)), 1 / step_s)
    return Signal(_resampled(seconds, values, rate_hz, interpolate), rate_hz, start_s)


def _step(seconds: Floats) -> float:
    """Return the mean of the steps that are not gaps, from stretches all through the table."""
    stride = max(1000, len(seconds) // 200)
    stretches = [seconds[at : at + 1001] for at in range(0, len(seconds) - 1, stride)]
    steps = np.concatenate([np.diff(stretch) for stretch in stretches])
    usual = float(np.quantile(steps, 0.5, method="lower"))
    return max(float(steps[steps < 1.75 * usual].mean()), 1e-9)


def _round_rates(step_s: float, tolerance: float) -> list[float]:
    """Return round rates that could be the true one, such as 128 Hz, with the plainest first."""
    rates = [float(f"{1 / step_s:.{digits}g}") for digits in (1, 2, 3)]
    by_step = [1 / float(f"{step_s:.{digits}g}") for digits in (1, 2, 3)]
    plainest_first = rates[0], by_step[0], *rates[1:], *by_step[1:]
    return [rate for rate in dict.fromkeys(plainest_first) if abs(rate * step_s - 1) <= tolerance]


def _fits(seconds: Floats, rate_hz: float) -> bool:
    for at in range(0, len(seconds), BLOCK_ROWS):
        places = (seconds[at : at + BLOCK_ROWS + 1] - seconds[0]) * rate_hz
        nearest = np.rint(places)
        if np.abs(places - nearest).max() > ON_GRID or not np.diff(nearest).all():
            return False
    return True


def _empty(seconds: Floats, values: Floats, rate_hz: float) -> Floats:
    count = round((seconds[-1] - seconds[0]) * rate_hz) + 1
    return np.full((count, *values.shape[1:]), np.nan, values.dtype)


def _placed(seconds: Floats, values: Floats, rate_hz: float) -> Floats:
    if round((seconds[-1] - seconds[0]) * rate_hz) + 1 == len(values):
        return values
    grid = _empty(seconds, values, rate_hz)
    for at in range(0, len(seconds), BLOCK_ROWS):
        places = np.rint((seconds[at : at + BLOCK_ROWS] - seconds[0]) * rate_hz).astype(np.int64)
        grid[places] = values[at : at + BLOCK_ROWS]
    return grid


def _resampled(seconds: Floats, values: Floats, rate_hz: float, interpolate: bool) -> Floats:
    grid = _empty(seconds, values, rate_hz)
    by_row = (slice(None),) + (None,) * (values.ndim - 1)
    for at in range(0, len(grid), BLOCK_ROWS):
        wanted_s = seconds[0] + np.arange(at, min(at + BLOCK_ROWS, len(grid))) / rate_hz
        after = np.searchsorted(seconds, wanted_s).clip(1, len(seconds) - 1)
        since_s, apart_s = wanted_s - seconds[after - 1], seconds[after] - seconds[after - 1]
        share = (since_s / apart_s).clip(0, 1)
        block = values[after - (share <= 0.5)]
        if interpolate:
            bridged = apart_s <= max(BRIDGED_STEPS / rate_hz, 0.5)
            line = values[after - 1] + share[by_row] * (values[after] - values[after - 1])
            block = np.where(bridged[by_row] & np.isfinite(line), line, block)
        else:
            bridged = apart_s * rate_hz < 1.75
        block[~bridged & (np.minimum(since_s, apart_s - since_s) * rate_hz > 0.5)] = np.nan
        grid[at : at + BLOCK_ROWS] = block
    return grid
