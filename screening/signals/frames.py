"""Sound to mel-band power, the one pass over a night's audio that every sound feature shares."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import soxr

from screening.values import Floats, Progress, SoundPart, no_progress


@dataclass(frozen=True)
class SoundSettings:
    rate_hz: int = 5000
    low_hz: float = 50.0
    high_hz: float = 3500.0
    bands: int = 16
    frame_s: float = 0.1

    @property
    def high_in_force_hz(self) -> float:
        """The lower of `high_hz` and the resampler's anti-alias edge."""
        return min(self.high_hz, 0.45 * self.rate_hz)


@dataclass(frozen=True, eq=False)
class Frames:
    """Sound from second 0 of the night."""

    power: Floats  # (n, bands), summing to the mean square; NaN where nothing was recorded
    clipped: Floats  # share of the source's samples at full scale
    centres_hz: Floats
    rate_hz: float


def mel_bank(settings: SoundSettings, size: int) -> tuple[Floats, Floats]:
    """Triangular weights (bins, bands) on the HTK mel scale, and each band's centre."""
    low, high = np.log1p(np.array([settings.low_hz, settings.high_in_force_hz]) / 700)
    corners_hz = 700 * np.expm1(np.linspace(low, high, settings.bands + 2))
    bins_hz = np.fft.rfftfreq(size, 1 / settings.rate_hz)
    bank = [np.interp(bins_hz, corners_hz[i : i + 3], [0, 1, 0]) for i in range(settings.bands)]
    return np.array(bank, np.float32).T, corners_hz[1:-1]


def sound_frames(
    parts: Sequence[SoundPart], settings: SoundSettings, progress: Progress = no_progress
) -> Frames:
    size = round(settings.frame_s * settings.rate_hz)
    bank, centres_hz = mel_bank(settings, size)
    ramp = np.minimum(np.arange(size) + 0.5, size - np.arange(size) - 0.5) / (size / 4)
    window = (np.sin(np.pi / 2 * np.minimum(ramp, 1)) ** 2).astype(np.float32)
    bank *= 2 / (size * (window**2).sum())
    count = int(max(part.end_s for part in parts) / settings.frame_s + 1e-6)
    power = np.full((count, settings.bands), np.nan, np.float32)
    for part in parts:
        stream = soxr.ResampleStream(part.source.rate_hz, settings.rate_hz, 1)
        at, rest = round(part.start_s / settings.frame_s), np.zeros(0, np.float32)
        for block in part.source.blocks():
            rest = np.concatenate([rest, stream.resample_chunk(block)])
            whole = min(len(rest) // size, count - at)
            rows, rest = rest[: whole * size].reshape(whole, size), rest[whole * size :]
            power[at : at + whole] = np.abs(np.fft.rfft(rows * window)) ** 2 @ bank
            at += whole
            progress("Reading sound", at / count)
    return Frames(power, np.zeros(count, np.float32), centres_hz, 1 / settings.frame_s)
