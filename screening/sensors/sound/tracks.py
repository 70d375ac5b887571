"""Run the network over a night, and keep the tracks and single sounds that later steps read."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from screening.dsp.threads import run_side_by_side
from screening.dsp.windows import long_runs, rolling_max, rolling_mean, rolling_median, runs
from screening.models.classifiers import sigmoid
from screening.sensors.sound.frames import Frames
from screening.sensors.sound.network import (
    BANDS,
    FRAME_RATE_HZ,
    POOLED,
    RISE,
    SCALE_DB,
    SCENE,
    SOURCES,
    STEP_RATE_HZ,
    UNIT_DB,
    Network,
    Spectra,
    conformed,
    over_floor,
)
from screening.values import SHORTEST_EVENT_S, Flags, Floats, Ints

TRACK_RATE_HZ = STEP_RATE_HZ // POOLED
MINUTE = 60 * TRACK_RATE_HZ
PIECE_S = 1200  # at a time, so that memory does not grow with the night
PIECE_MARGIN_S = 80  # past the reach of the noise floor and the network together

SNORE, BREATH, GASP, CLICK = map(SOURCES.index, ("snore", "breath", "gasp", "click"))
SHORTEST_BREATH_S = 0.35  # the clicks and grunts of a blocked airway are shorter
LONGEST_SILENCE_S = 90  # over 99% of expert-scored events are shorter than a minute
SLOWEST_BREATH_S = 9  # of breathing, in sleep
SNORES_IN_A_BOUT = 3


@dataclass(frozen=True, eq=False)
class Sounds:
    """The sleeper's sounds in order of time, one entry each."""

    onset_s: Floats
    end_s: Floats
    source: Ints  # index into `SOURCES`

    def where(self, flags: Flags) -> "Sounds":
        return Sounds(self.onset_s[flags], self.end_s[flags], self.source[flags])

    @property
    def breaths(self) -> "Sounds":
        """The sounds of moving air: snores, plain breaths and gasps."""
        return self.where(self.source != CLICK)

    def pauses_s(self) -> Floats:
        """Return (onset, end) of each gap between two breaths that is long enough for an apnea."""
        breaths = self.breaths
        gaps = np.column_stack([breaths.end_s[:-1], breaths.onset_s[1:]])
        lengths_s = gaps[:, 1] - gaps[:, 0]
        return gaps[(lengths_s >= SHORTEST_EVENT_S) & (lengths_s <= LONGEST_SILENCE_S)]

    def snoring(self, seconds: int) -> Flags:
        """Flag each second from the first to the last snore of a bout."""
        snores, flags = self.where(self.source == SNORE), np.zeros(seconds, bool)
        breaks = np.flatnonzero(np.diff(snores.onset_s) > SLOWEST_BREATH_S) + 1
        for bout in np.split(np.arange(len(snores.onset_s)), breaks):
            if len(bout) >= SNORES_IN_A_BOUT:
                flags[int(snores.onset_s[bout[0]]) : int(snores.end_s[bout[-1]]) + 1] = True
        return flags


def cut_sounds(probabilities: Floats) -> Sounds:
    """Cut the network's steps into single sounds, and name each by its majority."""
    own = probabilities[:, SNORE : CLICK + 1]
    sounding = own.sum(axis=1, dtype=np.float32) > 0.5
    # Breathing in often runs into breathing out, so a snore's edge also ends a sound.
    snore = own[:, 0] > own[:, 1] + own[:, 2]
    spans = np.concatenate([runs(sounding & snore), runs(sounding & ~snore)])
    spans = spans[np.argsort(spans[:, 0])]
    totals = np.zeros((len(own) + 1, own.shape[1]), np.float32)
    np.cumsum(own, axis=0, dtype=np.float32, out=totals[1:])
    source = SNORE + (totals[spans[:, 1]] - totals[spans[:, 0]]).argmax(axis=1)
    whole = runs(sounding)
    steps = np.diff(whole).ravel()[np.searchsorted(whole[:, 0], spans[:, 0], "right") - 1]
    source[steps < SHORTEST_BREATH_S * STEP_RATE_HZ] = CLICK
    source[(source == SNORE) & (np.diff(spans).ravel() < SHORTEST_BREATH_S * STEP_RATE_HZ)] = BREATH
    return Sounds(spans[:, 0] / STEP_RATE_HZ, spans[:, 1] / STEP_RATE_HZ, source)


@dataclass(frozen=True, eq=False)
class Tracks:
    """The network's output and the sound's levels, `TRACK_RATE_HZ` values a second."""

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
        """The probability of a snore, a breath or a gasp."""
        return self.shares["snore"] + self.shares["breath"] + self.shares["gasp"]

    @property
    def seconds(self) -> int:
        return len(self.breath_db) // TRACK_RATE_HZ


def run_network(frames: Frames, network: Network) -> Tracks:
    """Classify a night's frames. They must hold at least a second."""
    return Tracks.of(network_tracks(frames, network))


def network_tracks(frames: Frames, network: Network) -> dict[str, np.ndarray]:
    """Return the arrays that `Tracks` are made of, computed a piece at a time."""
    tracks: dict[str, np.ndarray] = {}

    def job(first_s: int) -> Iterator[int]:
        for name, part in _piece(frames, network, first_s).items():
            rate_hz = len(part) // min(PIECE_S, frames.seconds - first_s)
            empty = np.empty((rate_hz * frames.seconds, *part.shape[1:]), part.dtype)
            tracks.setdefault(name, empty)[rate_hz * first_s :][: len(part)] = part
        yield 1

    run_side_by_side([job(s) for s in range(0, frames.seconds, PIECE_S)], lambda done: None)
    return tracks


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
        "cycle_mismatch": np.repeat(_cycle_mismatch(rows), TRACK_RATE_HZ),
        "unrecorded": unrecorded.reshape(-1, size).any(axis=1),
        "dropped": dropped.reshape(-1, size).mean(axis=1, dtype=np.float32),
        "clipped": np.nan_to_num(clipped).reshape(-1, size).mean(axis=1),
    }
    repeats, loops = _repetition(rows[: len(power) // 2])
    tracks |= {"repeats": np.full(len(scene), repeats), "loops": np.full(len(scene), loops)}
    total = spectra.power.reshape(len(rows), -1) @ np.ones(2 * power.shape[1], np.float32)
    steps = {"probabilities": probabilities, "step_db": 10 * np.log10(total + 1e-18)}
    first, stop = TRACK_RATE_HZ * (first_s - from_s), TRACK_RATE_HZ * (stop_s - from_s)
    return {name: track[first:stop] for name, track in tracks.items()} | {
        name: track[POOLED * first : POOLED * stop] for name, track in steps.items()
    }


def _gain_db(estimate: Floats, scene: Floats) -> Floats:
    """Return the recorder's gain against its running mean; 0 dB without gain control."""
    likely = rolling_mean(sigmoid(scene[:, SCENE.index("gain_control")]), 5 * MINUTE)
    change = estimate - rolling_mean(estimate, 120 * STEP_RATE_HZ)
    return (UNIT_DB * change * np.repeat(np.clip(3 * likely - 1, 0, 1), POOLED)).astype(np.float32)


def _levels(spectra: Spectra, probabilities: Floats, gain_db: Floats) -> dict[str, Floats]:
    """Measure loudness before the recorder's gain, which the network has estimated."""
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


# Artifacts of a recorder or a machine: digital silence, and exact repetition

SILENCE = 1e-12  # mean square, 20 dB under the rounding noise of 16-bit sound
DROPOUT_DEPTH = 1e-4  # under the room's noise; the band-pass rings on into a short gap
LONGEST_GATED_SOUND_S = 6  # a breath in and out, and the gate's release
LONGEST_GATED_SILENCE_S = 90
NEAREST_REPEAT_S = 90  # by then even steady breathing has drifted out of step with itself
SHORTEST_OVERLAP_S = 150


def dropouts(power: Floats) -> Flags:
    """Flag the frames that were lost or muted: silence deeper than any room.

    A noise gate, which is silent between all breaths, does not count.
    """
    total = np.nan_to_num(power @ np.ones(power.shape[1], np.float32), nan=np.inf)
    seconds = total.reshape(-1, FRAME_RATE_HZ).min(axis=1)
    room = rolling_median(np.where(np.isfinite(seconds), seconds, np.nan), 31)
    silent = (total < SILENCE) | (total < DROPOUT_DEPTH * np.repeat(room, FRAME_RATE_HZ))
    if not silent.any():
        return silent
    sounding = ~silent & np.isfinite(total)
    brief = ~long_runs(sounding, LONGEST_GATED_SOUND_S * FRAME_RATE_HZ)
    around = 180 * FRAME_RATE_HZ
    # Between lost frames the room goes on sounding; behind a gate, little but breaths does.
    gated = rolling_mean(np.where(sounding, brief, np.nan), around) > 0.5
    gated &= rolling_mean(silent, around) > 0.15
    lost = (silent & ~gated) | long_runs(silent, LONGEST_GATED_SILENCE_S * FRAME_RATE_HZ)
    return rolling_max(lost.astype(float), 3) > 0


def _repetition(rows: Floats) -> tuple[float, float]:
    """Return how closely the network's input repeats minutes later: in loudness, and in detail.

    A machine's loudness repeats. The detail of a recorded loop does too, even behind a sleeper.
    """
    levels = rows[:, :BANDS] + rows[:, BANDS : 2 * BANDS]
    thirds = np.column_stack([part.mean(axis=1) for part in np.array_split(levels, 3, axis=1)])
    smooth = rolling_mean(thirds, STEP_RATE_HZ // 2)
    slow = smooth - rolling_mean(thirds, 20 * STEP_RATE_HZ)
    detail = levels[:, 2::4] - rolling_mean(levels[:, 2::4], STEP_RATE_HZ // 2)
    return _best_match(slow), _best_match(np.tanh(detail / 0.2))


def _best_match(columns: Floats) -> float:
    """Return the highest autocorrelation at a lag of `NEAREST_REPEAT_S` or more."""
    count = len(columns)
    farthest = min(count - SHORTEST_OVERLAP_S * STEP_RATE_HZ, count // 2)
    lags = np.arange(NEAREST_REPEAT_S * STEP_RATE_HZ, farthest)
    if not len(lags):
        return 0.0
    size = 1 << (count + farthest).bit_length()
    spectra = np.fft.rfft(np.ascontiguousarray(columns.T, np.float32), size)
    products = np.fft.irfft(np.square(np.abs(spectra)).sum(axis=0), size)
    return float((products[lags] * count / (count - lags)).max() / (products[0] + 1e-6))


# Whether the sound is one sleeper's cycle, however unlike breathing in and out may be

MATCH_RATE_HZ = 5
MATCHED_S, MATCH_LAGS_S = 8, (2, 10.4)  # two breaths are held against the next one or two


def _cycle_mismatch(rows: Floats) -> Floats:
    """Return for each second of the network's input how ill the next breaths repeat it, from 0.

    The lag may drift by a fifth of a second each second, as in dynamic time warping. One sleeper's
    sounds keep their order at any pace, whereas those of two slide past each other.
    """
    bands = np.maximum(rows[:, :BANDS] + rows[:, BANDS : 2 * BANDS], 0)
    pairs = bands[:, ::2] + bands[:, 1::2]
    levels = (pairs[::2] + pairs[1::2]) / 4
    levels = (levels - rolling_mean(levels, 120 * MATCH_RATE_HZ)).astype(np.float32)
    first, last = (round(lag_s * MATCH_RATE_HZ) for lag_s in MATCH_LAGS_S)
    seconds = len(levels) // MATCH_RATE_HZ
    padded = np.pad(levels, ((0, last + MATCHED_S * MATCH_RATE_HZ), (0, 0)))

    def by_second(lag: int) -> Floats:
        return padded[lag:][: (seconds + MATCHED_S) * MATCH_RATE_HZ].reshape(
            seconds + MATCHED_S, -1
        )

    own, later = by_second(0), [by_second(lag) for lag in range(first, last)]
    energy = np.array([np.einsum("ij,ij->i", a, a) for a in later]) + np.square(own).sum(axis=1)
    cost = energy - 2 * np.array([np.einsum("ij,ij->i", own, a) for a in later])
    total, scale = cost[:, :seconds], energy[:, :seconds]
    for second in range(1, MATCHED_S):
        beside = np.pad(total, ((1, 1), (0, 0)), "edge")
        total = (
            np.minimum(total, np.minimum(beside[:-2], beside[2:])) + cost[:, second:][:, :seconds]
        )
        scale = scale + energy[:, second:][:, :seconds]
    return np.maximum((total / (scale + 1e-6)).min(axis=0), 0)
