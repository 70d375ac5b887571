"""How sound is resampled, filtered and cut into mel bands."""

import math
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from screening.dsp.bandpass import FLAT_SHARE
from screening.errors import ScreeningError
from screening.metrics import Sound
from screening.values import Floats


@dataclass(frozen=True)
class SoundSettings:
    """The rate and the band are the paper's."""

    rate_hz: int = 5000
    low_hz: float = 50.0
    high_hz: float = 3500.0
    bands: int = 24
    frame_s: float = 0.05

    def __post_init__(self) -> None:
        band = 1000 <= self.rate_hz <= 48_000 and 10 <= self.low_hz < self.high_in_force_hz
        samples = self.frame_s * self.rate_hz
        frames = 0.01 <= self.frame_s <= 1 and math.isclose(samples, round(samples))
        if not (band and frames and 1 <= self.bands <= 128):
            raise ScreeningError(
                str(self),
                "cannot be used",
                "Give a rate of 1,000 to 48,000 Hz, a band from 10 Hz or more that fits under half "
                "of it, up to 128 bands, and frames of 0.01 to 1 s that hold whole samples.",
            )

    @property
    def high_in_force_hz(self) -> float:
        """The lower of `high_hz` and the resampler's anti-alias edge."""
        return min(self.high_hz, FLAT_SHARE * self.rate_hz)

    @property
    def frame_samples(self) -> int:
        return round(self.frame_s * self.rate_hz)

    @property
    def corners_hz(self) -> Floats:
        """The corners of the triangular bands, evenly spaced on the HTK mel scale."""
        low, high = np.log1p(np.array([self.low_hz, self.high_in_force_hz]) / 700)
        return 700 * np.expm1(np.linspace(low, high, self.bands + 2))

    @property
    def bins_hz(self) -> Floats:
        return np.fft.rfftfreq(self.frame_samples, 1 / self.rate_hz)

    @cached_property
    def bank(self) -> Floats:
        """The weight of each FFT bin in each band, built by librosa."""
        try:
            from librosa.filters import mel
        except ImportError:  # a personal model can be trained without the `train` extra
            return triangular_bank(self)
        return mel(
            sr=self.rate_hz,
            n_fft=self.frame_samples,
            n_mels=self.bands,
            fmin=self.low_hz,
            fmax=self.high_in_force_hz,
            htk=True,
            norm=None,
        ).T

    @cached_property
    def window(self) -> Floats:
        """A frame's Tukey window, which tapers half of it."""
        size = self.frame_samples
        ramp = np.minimum(np.arange(size) + 0.5, size - np.arange(size) - 0.5) / (size / 4)
        return (np.sin(np.pi / 2 * np.minimum(ramp, 1)) ** 2).astype(np.float32)

    @cached_property
    def power_weights(self) -> Floats:
        """The bank scaled to give mean squares, with a row for each real and imaginary part."""
        return np.repeat(self.bank, 2, axis=0) * (2 / (self.window**2).sum())

    def with_bank(self, bank: Floats) -> Self:
        """Return equal settings that use a model's stored bank, so that librosa is not imported."""
        if bank.shape != (len(self.bins_hz), self.bands) or not np.isfinite(bank).all():
            raise ValueError("the filter bank does not fit the settings")
        settings = replace(self)
        vars(settings)["bank"] = bank.astype(np.float32)
        return settings

    def band(self) -> Sound:
        """Return the rate and the band in force, as the summary gives them."""
        return Sound(self.rate_hz, [self.low_hz, self.high_in_force_hz])

    def to_json(self) -> dict[str, float]:
        """Return the settings as a model stores them, with the edge that was really applied."""
        return asdict(self) | {"high_in_force_hz": self.high_in_force_hz}


def triangular_bank(settings: SoundSettings) -> Floats:
    """Build the mel filter bank without librosa, as format 1 did. A test holds the two equal."""
    corners_hz = settings.corners_hz
    bank = [
        np.interp(settings.bins_hz, corners_hz[band : band + 3], [0, 1, 0])
        for band in range(settings.bands)
    ]
    return np.array(bank, np.float32).T
