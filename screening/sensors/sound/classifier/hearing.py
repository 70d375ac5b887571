"""One pass of the sound classifier over a night, and the few tracks that all later steps read."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from screening.dsp.rolling import rolling_mean
from screening.dsp.threads import run_side_by_side
from screening.models.svm import sigmoid
from screening.sensors.sound.classifier.artifacts import dropouts, repetition
from screening.sensors.sound.classifier.network import POOLED, SCENE, SOURCES, UNIT_DB, Network
from screening.sensors.sound.classifier.rhythm import cycle_mismatch
from screening.sensors.sound.classifier.sounds import GASP, SNORE, Sounds, cut_sounds
from screening.sensors.sound.classifier.spectra import (
    FRAME_RATE_HZ,
    RISE,
    SCALE_DB,
    STEP_RATE_HZ,
    Spectra,
    conformed,
    over_floor,
)
from screening.sensors.sound.frames import Frames
from screening.values import Flags, Floats

TRACK_RATE_HZ = STEP_RATE_HZ // POOLED  # of the tracks
MINUTE = 60 * TRACK_RATE_HZ
PIECE_S = 1200  # heard at a time, so that memory does not grow with the night
PIECE_MARGIN_S = 80  # past the reach of the noise floor and the classifier together


@dataclass(frozen=True, eq=False)
class Hearing:
    """A night's sound as tracks of `TRACK_RATE_HZ` values a second, and as single sounds."""

    sounds: Sounds
    shares: Mapping[str, Floats]  # the probability of each of `SOURCES`
    scene: Mapping[str, Floats]  # each of `SCENE`: in dB, or as log odds
    # With automatic gain undone. The zero of the first three is arbitrary: only differences count.
    breath_db: Floats  # the sleeper's sound, with each band weighed against the room's noise
    energy_db: Floats  # the sleeper's sound, unweighted
    sound_db: Floats  # all sound, unweighted
    over_floor_db: Floats  # all sound over the room's noise
    floor_db: Floats  # the room's noise, as recorded
    rise_db: Floats  # of any sound that lasts like a breath, over the seconds around it
    cycle_mismatch: Floats  # how ill the next breaths repeat this one; 0 is exactly
    unrecorded: Flags
    dropped: Floats  # share lost to digital silence
    clipped: Floats
    repeats: Floats  # how exactly the loudness repeats minutes later, 0 to 1
    loops: Floats  # likewise for the fine detail of the room's sound
    step_db: Floats  # all sound as recorded, `STEP_RATE_HZ` values a second

    @classmethod
    def of(cls, arrays: Mapping[str, Any]) -> Self:
        """Build it from the result of `network_tracks`."""
        tracks = dict(arrays)
        steps, scene = tracks.pop("probabilities"), tracks.pop("scene")
        outputs = zip(SCENE, scene.T, strict=False)
        return cls(
            cut_sounds(steps),
            dict(zip(SOURCES, _pooled(steps).T, strict=True)),
            {name: UNIT_DB * track if name.endswith("_db") else track for name, track in outputs},
            **tracks,
        )

    @property
    def breathing(self) -> Floats:
        """The probability that air is heard to move."""
        return self.shares["snore"] + self.shares["breath"] + self.shares["gasp"]

    @property
    def seconds(self) -> int:
        return len(self.breath_db) // TRACK_RATE_HZ


def hear(frames: Frames, network: Network) -> Hearing:
    """Classify a night's frames. They must hold at least a second."""
    return Hearing.of(network_tracks(frames, network))


def network_tracks(frames: Frames, network: Network) -> dict[str, np.ndarray]:
    """Return the arrays that a `Hearing` is made of, computed a piece at a time."""
    firsts_s = range(0, frames.seconds, PIECE_S)
    pieces: dict[int, dict[str, np.ndarray]] = {}

    def listen(first_s: int) -> Iterator[int]:
        pieces[first_s] = _piece(frames, network, first_s)
        yield 1

    run_side_by_side([listen(first_s) for first_s in firsts_s], lambda done: None)
    return {name: np.concatenate([pieces[s][name] for s in firsts_s]) for name in pieces[0]}


def _piece(frames: Frames, network: Network, first_s: int) -> dict[str, np.ndarray]:
    stop_s = min(first_s + PIECE_S, frames.seconds)
    from_s, to_s = max(0, first_s - PIECE_MARGIN_S), min(stop_s + PIECE_MARGIN_S, frames.seconds)
    power, clipped = conformed(frames, from_s, to_s)
    unrecorded, dropped = np.isnan(power[:, 0]), dropouts(power)
    spectra = over_floor(power, unrecorded | dropped)
    rows = spectra.classifier_input()
    sounds, scene = network(rows)
    probabilities = _softmax(sounds[:, :-1])
    probabilities[: len(power) // 2][(unrecorded | dropped)[::2]] = np.eye(len(SOURCES))[0]
    size = FRAME_RATE_HZ // TRACK_RATE_HZ
    tracks: dict[str, Any] = {
        **_levels(spectra, probabilities, _gain_db(sounds[:, -1], scene)),
        "scene": scene,
        "rise_db": SCALE_DB * rows[POOLED // 2 :: POOLED, RISE],
        "cycle_mismatch": np.repeat(cycle_mismatch(rows), TRACK_RATE_HZ),
        "unrecorded": unrecorded.reshape(-1, size).any(axis=1),
        "dropped": dropped.reshape(-1, size).mean(axis=1, dtype=np.float32),
        "clipped": np.nan_to_num(clipped).reshape(-1, size).mean(axis=1),
    }
    repeats, loops = repetition(rows[: len(power) // 2])
    tracks |= {"repeats": np.full(len(scene), repeats), "loops": np.full(len(scene), loops)}
    total = spectra.power.reshape(len(rows), -1) @ np.ones(2 * power.shape[1], np.float32)
    steps = {"probabilities": probabilities, "step_db": 10 * np.log10(total + 1e-18)}
    first, stop = TRACK_RATE_HZ * (first_s - from_s), TRACK_RATE_HZ * (stop_s - from_s)
    return {name: track[first:stop].copy() for name, track in tracks.items()} | {
        name: track[POOLED * first : POOLED * stop].copy() for name, track in steps.items()
    }


def _gain_db(estimate: Floats, scene: Floats) -> Floats:
    """Return the recorder's gain against its running mean; 0 dB without gain control."""
    likely = rolling_mean(sigmoid(scene[:, SCENE.index("gain_control")]), 5 * MINUTE)
    change = estimate - rolling_mean(estimate, 120 * STEP_RATE_HZ)
    return (UNIT_DB * change * np.repeat(np.clip(3 * likely - 1, 0, 1), POOLED)).astype(np.float32)


def _levels(spectra: Spectra, probabilities: Floats, gain_db: Floats) -> dict[str, Floats]:
    """Measure loudness before the recorder's gain, which the classifier has estimated."""
    floor = spectra.steady_floor
    per_floor = len(probabilities) // len(floor)

    def summed(weights: Floats) -> tuple[Floats, Floats]:
        total = (spectra.power @ weights[:, :, None]).reshape(-1, 2)
        return (total[:, 0] + total[:, 1]) / 2, np.repeat((floor * weights).sum(axis=1), per_floor)

    typical = np.exp(np.log(floor).mean(axis=1, keepdims=True))
    # Sharpened, or a twentieth of a slammed door would outweigh any breath.
    own = np.clip(2 * probabilities[:, SNORE : GASP + 1].sum(axis=1) - 0.4, 0, 1)
    undo = 10 ** (-np.clip(gain_db, -40, 40) / 10)
    levels = {}
    for name, weights in (("breath_db", typical / floor), ("energy_db", np.ones_like(floor))):
        total, noise = summed(weights)
        sleeper = _pooled(own * np.maximum(total * undo - noise, 0))
        levels[name] = 10 * np.log10(sleeper + 0.1 * noise[::POOLED])
    return levels | {
        "sound_db": 10 * np.log10(_pooled(total * undo) + 1e-18),
        "over_floor_db": 10 * np.log10(_pooled(total * undo / noise) + 1e-6),
        "floor_db": 10 * np.log10(noise[::POOLED]),
    }


def _pooled(steps: Floats) -> Floats:
    return sum(steps[at::POOLED] for at in range(1, POOLED)) / POOLED + steps[::POOLED] / POOLED


def _softmax(scores: Floats) -> Floats:
    odds = np.exp(np.clip(scores - scores[:, :1], -60, 60))
    return odds / odds.sum(axis=1, keepdims=True)
