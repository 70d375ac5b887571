"""A simulated night's sound file, assembled a piece at a time so that memory stays flat."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import soundfile
import soxr
from numpy.random import Generator

from screening.simulate.bedroom import room
from screening.simulate.bedroom.breaths import Breath, plan_breaths, render_breaths
from screening.simulate.bedroom.parts import BEDROOM_RATE_HZ, SYNTHETIC
from screening.simulate.bedroom.scene import NO_EVENTS
from screening.simulate.bedroom.sleeper import Sleeper
from screening.simulate.bedroom.voices import amplitude, draw_echo, reverberated
from screening.values import Floats, Progress

MIXED_AT_ONCE_S = 120
SPILL_S = 95  # a sound that begins in one piece ends within this, even an apnea's rumble
NOISE_EVERY_S = 300
SOUNDING_SHARE = 0.65  # of a breath's period, over which `snr_db` takes its power


def write_sound(
    path: Path,
    rng: Generator,
    who: Sleeper,
    breaths: Sequence[Breath],
    seconds: int,
    snr_db: float,
    rate_hz: int,
    progress: Progress,
) -> None:
    """Write the sleeper's breaths in a room with steady noise and passing sounds."""
    microphone_gain = np.float32(amplitude(rng.uniform(-50, -38)))
    resampler = soxr.ResampleStream(BEDROOM_RATE_HZ, rate_hz, 1)
    with soundfile.SoundFile(path, "w", rate_hz, 1, "PCM_16") as wav:
        for done_s, piece in _pieces(rng, who, breaths, seconds, snr_db):
            sound = resampler.resample_chunk(microphone_gain * piece, last=done_s == seconds)
            wav.write(np.clip(sound, -1, 1))
            progress("Simulating sound", done_s / seconds)


def _pieces(
    rng: Generator, who: Sleeper, breaths: Sequence[Breath], seconds: int, snr_db: float
) -> Iterator[tuple[int, Floats]]:
    """Yield the end of each piece, and its sound, in which a usual breath has a level of 1."""
    echo, room_seed = draw_echo(rng, *rng.uniform([0.1, 0.05], [0.5, 0.6])), rng.integers(1 << 31)
    usual = render_breaths(rng, who, plan_breaths(rng, who, NO_EVENTS, 240), 240).sound
    echo *= np.float32(np.sqrt(SOUNDING_SHARE) / reverberated(usual, echo).std())
    spill: Floats = np.zeros(SPILL_S * BEDROOM_RATE_HZ, np.float32)
    for from_s in range(0, seconds, MIXED_AT_ONCE_S):
        length_s = min(MIXED_AT_ONCE_S, seconds - from_s)
        own = (b._replace(at_s=b.at_s - from_s) for b in breaths if 0 <= b.at_s - from_s < length_s)
        sound = render_breaths(rng, who, own, length_s + SPILL_S).sound
        sound[: len(spill)] += spill
        sound, spill = np.split(sound, [length_s * BEDROOM_RATE_HZ])
        noise = room.steady_noise(rng, length_s, np.random.default_rng(room_seed))
        passing = room.passing_sounds(rng, SYNTHETIC, length_s, NOISE_EVERY_S)
        mixed = reverberated(sound, echo) + passing + noise * amplitude(-snr_db)
        yield from_s + length_s, mixed.astype(np.float32)
