"""Whether a channel's samples look like breathing or SpO2, whatever it is called.

These tests only decide what to warn of. What can be scored is for each sensor to say.
"""

import numpy as np

from screening.io.readings import LOWEST_USUAL_SPO2, NO_READING, mask_spo2
from screening.values import Floats, Signal

SLOWEST_BREATHING_HZ = (
    0.9  # a slower channel holds a summary of breaths; 1 Hz, less a clock's error
)
RHYTHM_RATE_HZ = 4  # samples are averaged down to about this
RHYTHM_WINDOW_S = 40  # short enough to fit between the apneas of a severe night
BREATHS_HZ = (0.14, 0.7)
# Set on recorded belts and flow, against EEG, EOG and noise of three colours.
PEAK_HALF_WIDTH_HZ, PEAK_SHARE, DRIFT_HZ = 0.06, 0.53, 0.07
RHYTHM_WINDOWS = 45  # half an hour
CHANCE_SHARE = 0.25  # of the windows; noise has fewer that look rhythmic
LEAST_SPO2_SHARE = 0.8  # of the readings


def shows_breathing(signal: Signal) -> bool:
    """Tell whether a rhythm at the rate of breathing dominates any half hour of the signal."""
    if signal.rate_hz < SLOWEST_BREATHING_HZ:
        return False
    factor = max(1, int(signal.rate_hz / RHYTHM_RATE_HZ))
    rate_hz = signal.rate_hz / factor
    windows = _rows(block_means(signal.values, factor), round(RHYTHM_WINDOW_S * rate_hz))
    windows = windows[np.isfinite(windows).mean(axis=1) >= 0.9]
    if not len(windows):
        return False
    rhythmic = _is_rhythmic(windows, rate_hz)
    count = min(len(rhythmic), RHYTHM_WINDOWS)
    most = np.convolve(rhythmic, np.ones(count), "valid").max()
    return bool(most >= CHANCE_SHARE * count + np.sqrt(count))


def spo2_seconds(signal: Signal) -> float:
    """Return the time with readings, or 0 unless they change and lie where SpO2 does."""
    values = signal.values[np.isfinite(signal.values) & ~np.isin(signal.values, NO_READING)]
    percent = mask_spo2(values)
    percent = percent[np.isfinite(percent)]
    if len(percent) <= LEAST_SPO2_SHARE * len(values) or np.ptp(percent) == 0:
        return 0.0
    return len(percent) / signal.rate_hz if np.median(percent) >= LOWEST_USUAL_SPO2 else 0.0


def block_means(values: Floats, size: int) -> Floats:
    """Return the mean of the readings in each whole block of `size` samples."""
    blocks = _rows(values, size)
    counts = np.isfinite(blocks).sum(axis=1)
    return np.nansum(blocks, axis=1, dtype=float) / np.where(counts, counts, np.nan)


def _rows(values: Floats, width: int) -> Floats:
    return values[: len(values) // width * width].reshape(-1, width)


def _is_rhythmic(windows: Floats, rate_hz: float) -> Floats:
    """Return 1 for each window in which most of the power lies about one rate of breathing."""
    width = windows.shape[1]
    centred = np.nan_to_num(windows - np.nanmean(windows, axis=1, keepdims=True))
    ramp = np.linspace(-1, 1, width)
    centred -= np.outer(centred @ ramp / (ramp @ ramp), ramp)
    # What rounding leaves of a straight line may repeat, and is no rhythm.
    centred[np.abs(centred) < 1e-9 * np.nanmax(np.abs(windows), axis=1, keepdims=True)] = 0
    # Nasal pressure is the square of flow, and its spikes would spread over many harmonics.
    centred = np.sign(centred) * np.sqrt(np.abs(centred))
    power = np.abs(np.fft.rfft(centred * np.hanning(width))) ** 2
    hz = np.fft.rfftfreq(width, 1 / rate_hz)
    power[:, hz < DRIFT_HZ] = 0
    peak_hz = hz[power.argmax(axis=1)]
    near = np.abs(hz - peak_hz[:, None]) <= PEAK_HALF_WIDTH_HZ
    dominant = (power * near).sum(axis=1) > PEAK_SHARE * power.sum(axis=1)
    return (dominant & (peak_hz >= BREATHS_HZ[0]) & (peak_hz <= BREATHS_HZ[1])).astype(float)
