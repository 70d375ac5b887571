"""The network that classifies sound, and its input: each band's level over the room's noise."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from screening.dsp.windows import rolling_mean, rolling_min
from screening.errors import ScreeningError
from screening.sensors.sound.frames import Frames, SoundSettings
from screening.values import Flags, Floats

FRAME_RATE_HZ = 20
CLASSIFIER_SETTINGS = SoundSettings(5000, 50.0, 3500.0, bands=24, frame_s=1 / FRAME_RATE_HZ)
STEP_RATE_HZ = 10  # of the network's input and output: two frames a step
FLOOR_STEP_S = 5  # holds the gap between two breaths
FLOOR_STEPS = 13  # about a minute
DYNAMIC_RANGE = 1e-6  # under the loudest sound of the minute, past which nothing counts
BAND_RANGE = 1e-4  # under the mean of the bands; an empty band, as in a 4 kHz file, then stays flat
SCALE_DB = 15.0
BANDS = CLASSIFIER_SETTINGS.bands
ENVELOPES = 10
INPUTS = 3 * BANDS + ENVELOPES  # a network may read only the first of them
RISE = 3 * BANDS + 7  # the column that holds the rise
BASELINE_S = 120  # the AASM compare breathing with the 2 minutes before


@dataclass(frozen=True, eq=False)
class Spectra:
    """Band power at `FRAME_RATE_HZ` in whole floor steps, and the room's noise in each step."""

    power: Floats  # (steps, frames, bands), with missing frames at the floor
    floor: Floats  # (steps, bands)

    @property
    def steady_floor(self) -> Floats:
        """The floor, lifted in the bands that hold next to nothing."""
        return self.floor + BAND_RANGE * self.floor.mean(axis=1, keepdims=True)

    def classifier_input(self) -> Floats:
        """Return a row for each step: two frames over the floor, the floor, and the envelopes."""
        floor = self.steady_floor
        rows = np.empty((len(floor), FLOOR_STEP_S * STEP_RATE_HZ, INPUTS), np.float32)
        ratio = self.power + (floor - 0.97 * self.floor)[:, None]  # at least -15 dB
        energy = (ratio @ np.ones(BANDS, np.float32)).ravel()
        ratio /= floor[:, None]
        sixths = ratio.reshape(-1, 2 * BANDS) @ _SIXTHS
        rows[..., : 2 * BANDS] = np.log10(ratio, out=ratio).reshape(len(floor), -1, 2 * BANDS)
        shape = np.log10(floor)
        rows[..., 2 * BANDS : 3 * BANDS] = (shape - shape.max(axis=1, keepdims=True) + 1)[:, None]
        steps = rows.reshape(-1, INPUTS)
        steps[:, 3 * BANDS :] = _envelopes(np.log10(sixths), np.log10(energy[::2] + energy[1::2]))
        steps *= 10 / SCALE_DB
        return steps


_SIXTHS = (np.tile(np.arange(BANDS) * 6 // BANDS, 2)[:, None] == np.arange(6)) / np.float32(8)


def _envelopes(sixths: Floats, energy: Floats) -> Floats:
    """Trace what a small network is slow to find by itself. Levels in and out are in bels.

    These are the peak of each breath against the baseline, the lowest level between breaths
    (which shows a recorder's gain), the rise of any band over its own 3.5 s opening, and the
    energy of each whole breath against the baseline, which varies less than its peak.
    """
    lasting = _sliding(np.minimum, sixths, 5)  # the least of half a second: no click counts
    lowest = _sliding(np.minimum, lasting, 35)
    rise = (lasting - _sliding(np.maximum, lowest, 35)).max(axis=1)
    levels = np.column_stack([energy, sixths.mean(axis=1), sixths.max(axis=1)])
    smooth = rolling_mean(levels, 7).astype(np.float32)
    powers = 10**energy, (10**sixths).mean(axis=1)
    whole = np.log10(np.column_stack([np.convolve(p, np.ones(25), "same") for p in powers]))
    least = rolling_mean(sixths.min(axis=1), 3)
    troughs = [least, rolling_min(least, 15), rolling_min(least, 45), lowest.mean(axis=1)]
    return np.column_stack([2 * _peaks(smooth), *troughs, rise, 3 * _peaks(whole)])


def _peaks(levels: Floats) -> Floats:
    """Return the peak of each breath, held until the next, against the baseline."""
    peaks = _sliding(np.minimum, _sliding(np.maximum, levels, 55), 45)
    coarse = pd.DataFrame(peaks[:: 2 * STEP_RATE_HZ]).rolling(BASELINE_S // 2, 1, center=True)
    baseline = np.repeat(coarse.quantile(0.65).to_numpy(), 2 * STEP_RATE_HZ, axis=0)[: len(peaks)]
    return np.clip(peaks - baseline, -2.5, 1.5)


def _sliding(choose: np.ufunc, rows: Floats, width: int) -> Floats:
    """Return the running minimum or maximum of each column, by doubling the window."""
    result, reach = np.pad(rows, ((width // 2, width // 2), (0, 0)), "edge"), 1
    while reach < width:
        step = min(reach, width - reach)
        result, reach = choose(result[:-step], result[step:]), reach + step
    return result


def conformed(frames: Frames, from_s: int, to_s: int) -> tuple[Floats, Floats]:
    """Return the power and the clipped share of those seconds, framed as the network learned.

    Frames made with other settings, such as a wider band, are interpolated.
    """
    middles_s = (np.arange(from_s * FRAME_RATE_HZ, to_s * FRAME_RATE_HZ) + 0.5) / FRAME_RATE_HZ
    part = frames.rows((middles_s * frames.rate_hz).astype(int))
    own_hz, wanted_hz = frames.centres_hz, CLASSIFIER_SETTINGS.corners_hz[1:-1]
    if own_hz.shape == wanted_hz.shape and np.allclose(own_hz, wanted_hz):
        return part.power, part.clipped
    if len(own_hz) < 4:
        raise ScreeningError("sound settings", "cannot tell sounds apart", "Give at least 4 bands.")
    weights = np.array([np.interp(wanted_hz, own_hz, band) for band in np.eye(len(own_hz))])
    weights *= np.gradient(wanted_hz) / np.gradient(own_hz)[:, None]
    return part.power @ weights.astype(np.float32), part.clipped


def over_floor(power: Floats, missing: Flags) -> Spectra:
    """Find the noise floor of each band: the median over a minute of the quietest half seconds."""
    bands, size = power.shape[1], FLOOR_STEP_S * FRAME_RATE_HZ
    spare = -len(power) % size
    padded = np.pad(power.astype(np.float32, copy=False), ((0, spare), (0, 0)))
    absent = np.pad(missing, (0, spare), constant_values=True)
    padded[absent] = np.nan
    half = FRAME_RATE_HZ // 2
    halves = np.einsum("ijkl->ijl", padded.reshape(-1, size // half, half, bands)) / half
    quietest = _around(np.fmin.reduce(halves, axis=1)).median().ffill().bfill().fillna(0)
    loudest = _around(np.fmax.reduce(halves.mean(axis=2), axis=1)).median().fillna(0)
    floor = quietest.to_numpy(np.float32) + DYNAMIC_RANGE * loudest.to_numpy(np.float32) + 1e-18
    padded[absent] = 1.3 * floor[np.flatnonzero(absent) // size]  # minima lie under the mean
    return Spectra(padded.reshape(-1, size, bands), floor)


def _around(steps: Floats) -> "pd.api.typing.Rolling":
    return pd.DataFrame(steps).rolling(FLOOR_STEPS, center=True, min_periods=1)


# The network is small and convolutional, and is stored in the model as plain arrays.
#
# Its first half reads 6 s to each side, and names the source of each tenth of a second and the
# recorder's gain. Its second half reads 40 s to each side, and describes the scene twice a second.

SOURCES = ("room", "snore", "breath", "gasp", "click", "speech", "other")
# Names in dB are levels, divided by `UNIT_DB`; the others are log odds.
SCENE = (
    "sleeper",
    "margin_db",
    "second_sleeper",
    "loud_second_sleeper",
    "speech",
    "gain_control",
    "gain_range_db",
    "noise_reduction",
    "only_snores",
    "reduced",
    "cut",  # the recorder left a silence out here; the networks of format 2 end before it
)
UNIT_DB = 10.0
SOUND_DILATIONS = (1, 2, 4, 8, 16, 32)
SCENE_DILATIONS = (1, 2, 4, 8, 16, 32, 3, 1)
POOLED = 5  # steps of the first half in one of the second
PREFIX = "network_"


@dataclass(frozen=True, eq=False)
class Network:
    """Each layer is a matrix of (taps * inputs + 1, outputs), whose last row is the bias."""

    layers: Mapping[str, Floats]

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Floats]) -> "Network":
        """Take the network from a model's arrays. Raise ValueError or KeyError if it is unfit."""
        layers = {
            name.removeprefix(PREFIX): array.astype(np.float32)
            for name, array in arrays.items()
            if name.startswith(PREFIX)
        }
        if not all(layer.ndim == 2 and np.isfinite(layer).all() for layer in layers.values()):
            raise ValueError("a layer holds impossible numbers")
        sounds, scene = cls(layers)(np.zeros((POOLED, INPUTS), np.float32))
        if sounds.shape[1] != len(SOURCES) + 1 or not 0 <= len(SCENE) - scene.shape[1] <= 1:
            raise ValueError("the outputs do not fit")
        return cls(layers)

    def to_arrays(self) -> dict[str, Floats]:
        return {PREFIX + name: layer for name, layer in sorted(self.layers.items())}

    def __call__(self, rows: Floats) -> tuple[Floats, Floats]:
        """Return each step's source scores with the gain last, and each half second's scene."""
        rows = rows[:, : len(self.layers["sound_in"]) - 1]
        hidden = self._stack("sound", self._layer("sound_in", rows), SOUND_DILATIONS)
        sounds = self._layer("sound_out", np.maximum(hidden, 0, out=hidden))
        pooled = np.einsum("ijk->ik", hidden.reshape(-1, POOLED, hidden.shape[1])) / POOLED
        pooled = np.hstack([pooled, rows[POOLED // 2 :: POOLED, 3 * BANDS :]])
        hidden = self._stack("scene", self._layer("scene_in", pooled), SCENE_DILATIONS)
        return sounds, self._layer("scene_out", np.maximum(hidden, 0))

    def _stack(self, name: str, hidden: Floats, dilations: tuple[int, ...]) -> Floats:
        """Add to `hidden` one rectified three-tap convolution after another."""
        for number, dilation in enumerate(dilations):
            layer = self.layers[f"{name}_{number}"]
            before, now, after = np.split(layer[:-1], 3)
            change = hidden @ now
            change += layer[-1]
            change[dilation:] += hidden[:-dilation] @ before
            change[:-dilation] += hidden[dilation:] @ after
            hidden += np.maximum(change, 0, out=change)
        return hidden

    def _layer(self, name: str, rows: Floats) -> Floats:
        result = rows @ self.layers[name][:-1]
        result += self.layers[name][-1]
        return result
