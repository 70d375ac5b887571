"""The sound classifier: a small convolutional network, stored in the model as plain arrays.

Its first half hears 6 s to each side, and names the source of each tenth of a second and the
recorder's gain. Its second half hears 40 s to each side, and describes the scene twice a second.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from screening.sensors.sound.classifier.spectra import BANDS, INPUTS
from screening.values import Floats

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
