"""What a bedroom holds besides sleepers: steady noise, passing sounds, machines and speech."""

import numpy as np
from numpy.random import Generator

from screening.simulate.bedroom.parts import BEDROOM_RATE_HZ, Parts, Takes
from screening.simulate.bedroom.voices import amplitude, colour, filtered, shaped
from screening.values import Floats

NOISE_PIECE_S = 20
# The kinds of household sound that may go on all night.
LASTING_KINDS = (
    "airplane", "crickets", "engine", "helicopter", "rain", "sea_waves", "thunderstorm", "train",
    "vacuum_cleaner", "washing_machine", "wind", "clock_tick", "water_drops",
)  # fmt: skip


def steady_noise(rng: Generator, seconds: int, room: Generator | None = None) -> Floats:
    """Make noise from white to brown, perhaps with mains hum, at unit level.

    `room` draws its colour, so that the pieces of a long night can share one.
    """
    room = room or rng
    hz = np.linspace(0, BEDROOM_RATE_HZ / 2, 64)
    slope_db = -10 * room.uniform(0, 1.3) * np.log10(1 + (hz / room.uniform(60, 400)) ** 2)
    size = NOISE_PIECE_S * BEDROOM_RATE_HZ
    piece = filtered(rng.standard_normal(size, np.float32), slope_db + colour(room, 2))
    # Short cuts from random places, so that the noise never repeats itself.
    overlap = BEDROOM_RATE_HZ // 50
    starts = rng.integers(0, size - BEDROOM_RATE_HZ - overlap, seconds)
    cuts = np.stack([piece[start : start + BEDROOM_RATE_HZ + overlap] for start in starts])
    fade = np.sin(np.linspace(0, np.pi / 2, overlap, dtype=np.float32))
    cuts[1:, :overlap] = cuts[1:, :overlap] * fade + cuts[:-1, BEDROOM_RATE_HZ:] * fade[::-1]
    cuts = cuts[:, :BEDROOM_RATE_HZ]
    if room.random() < 0.25:
        phase = 2 * np.pi * room.choice([50, 60]) * np.arange(BEDROOM_RATE_HZ) / BEDROOM_RATE_HZ
        hum = [room.uniform(0, 1.5 / k) * np.sin(k * phase) for k in range(1, 9)]
        cuts += np.sum(hum, axis=0, dtype=np.float32)
    return cuts.ravel() / cuts[:10].std()


def passing_sounds(rng: Generator, parts: Parts, seconds: int, every_s: float) -> Floats:
    """Scatter household sounds, knocks and the rustle of bedclothes."""
    sound = np.zeros(seconds * BEDROOM_RATE_HZ, np.float32)
    for first in rng.integers(0, len(sound), rng.poisson(seconds / every_s)):
        clips = _household(rng, parts) if rng.random() < 0.8 else [_rustle(rng)]
        clip = clips[rng.integers(len(clips))]
        clip = filtered(clip, colour(rng, 3), rng.lognormal(0, 0.12))
        clip = shaped(clip, len(clip) / BEDROOM_RATE_HZ, rng.uniform(0.02, 0.8), 1)
        target = sound[first : first + len(clip)]
        target += clip[: len(target)] * np.float32(amplitude(rng.uniform(-28, 6)))
    return sound


def unrest(rng: Generator, parts: Parts, seconds: int) -> Floats:
    """Repeat one kind of sound at random times: a dog, a baby, or bursts of noise from a street."""
    sound, every_s = np.zeros(seconds * BEDROOM_RATE_HZ, np.float32), rng.uniform(1.5, 8)
    clips = _household(rng, parts)
    longest_s, taper, bursts = rng.uniform(1.5, 5), rng.uniform(0.1, 1.3), rng.random() < 0.4
    if bursts:
        own_db = colour(rng, rng.uniform(0, 6))
        clips = [filtered(rng.standard_normal(5 * BEDROOM_RATE_HZ), own_db) for _ in range(3)]
    for first in rng.integers(0, len(sound), int(seconds / every_s)):
        length_s = rng.uniform(0.2, longest_s) if bursts else 5
        clip = shaped(
            clips[rng.integers(len(clips))], length_s, min(taper, 1) if bursts else 0.1, 1
        )
        target = sound[first : first + len(clip)]
        target += clip[: len(target)] * np.float32(amplitude(rng.normal(0, 5)))
    return sound


def _household(rng: Generator, parts: Parts) -> Takes:
    kinds = list(parts.household)
    return parts.household[rng.choice(kinds)] if kinds else [_rustle(rng)]


def _rustle(rng: Generator) -> Floats:
    size = int(rng.uniform(0.2, 7) * BEDROOM_RATE_HZ)
    knots = rng.exponential(size=2 + int(size * rng.uniform(0, 25) / BEDROOM_RATE_HZ)) ** 2
    envelope = np.interp(np.linspace(0, len(knots) - 1, size), range(len(knots)), knots)
    return filtered(rng.standard_normal(size) * envelope, colour(rng, 8))


def draw_background(rng: Generator, parts: Parts) -> Floats:
    """Draw one turn of something that sounds all night, in another colour and speed."""
    choice = rng.random() if parts.backgrounds else 1
    if choice < 0.45:
        # Waves come nearest to breathing, so they are drawn most.
        weights = np.array([1 + 2 * (name == "waves") for name in parts.backgrounds], float)
        (loop,) = parts.backgrounds[rng.choice(list(parts.backgrounds), p=weights / weights.sum())]
        loop = np.roll(loop, rng.integers(len(loop)))
    elif choice < 0.8:
        kind = rng.choice(
            [kind for kind in (*LASTING_KINDS, *["sea_waves"] * 3) if kind in parts.household]
        )
        loop = chained(rng, parts.household[kind])
    else:
        loop = _swells(rng)
    return filtered(loop, colour(rng, 3), rng.lognormal(0, 0.15))


def chained(rng: Generator, clips: Takes, count: int = 14) -> Floats:
    """Join clips of one kind, each fading into the next."""
    sound, first = np.zeros(6 * count * BEDROOM_RATE_HZ, np.float32), 0
    for number in rng.integers(0, len(clips), count):
        clip = shaped(clips[number], 5, 0.4, 1) * np.float32(amplitude(rng.normal(0, 2)))
        sound[first : first + len(clip)] += clip
        first += int(0.83 * len(clip))
    return sound[:first] / sound[:first].std()


def _swells(rng: Generator) -> Floats:
    """Make surf or passing cars: broad noise that swells at uneven times and changes colour."""
    sound = 0.5 * rng.uniform(0.1, 1) * steady_noise(rng, 100)
    every_s, own_db, at_s = rng.uniform(4, 14), colour(rng, 5), 0.0
    while (at_s := at_s + every_s * rng.lognormal(0, 0.4)) < 100:
        length_s = rng.uniform(3.5, 12)
        for delay_s in (0, rng.uniform(0.2, 1.5)):
            noise = rng.standard_normal(int(length_s * BEDROOM_RATE_HZ), np.float32)
            swell = shaped(
                filtered(noise, own_db + colour(rng, 4)), length_s, 1, rng.uniform(0.4, 1)
            )
            target = sound[int((at_s + delay_s) * BEDROOM_RATE_HZ) :][: len(swell)]
            target += swell[: len(target)] * np.float32(amplitude(rng.normal(0, 3)))
    return sound


def music(rng: Generator, seconds: int) -> Floats:
    """Make notes with harmonics on a beat, as a stand-in for a radio's music."""
    sound, beat = (
        np.zeros(seconds * BEDROOM_RATE_HZ, np.float32),
        int(rng.uniform(0.2, 0.9) * BEDROOM_RATE_HZ),
    )
    time_s = np.arange(3 * beat, dtype=np.float32) / BEDROOM_RATE_HZ
    fade = np.exp(-time_s / np.float32(rng.uniform(0.1, 1.5))) * np.minimum(time_s * 50, 1)
    pitches_hz = rng.uniform(80, 300) * 2 ** (np.array([0, 2, 4, 5, 7, 9, 12, 14, 16, 19]) / 12)
    notes = [
        fade * sum(np.sin(2 * np.pi * k * hz * time_s) / k for k in range(1, 6) if k * hz < 2400)
        for hz in pitches_hz
    ]
    for first in range(0, len(sound), beat):
        target = sound[first : first + 3 * beat]
        target += notes[rng.integers(len(notes))][: len(target)] * rng.choice([0, 0.5, 1, 1])
    return sound / (sound.std() + 1e-9)


def speech(rng: Generator, parts: Parts, seconds: int, *, varied: bool = True) -> Floats:
    """Make talk by one or two voices with pauses between their sentences, at unit level."""
    voices = [parts.speech[name] for name in rng.choice(list(parts.speech), 2)]
    response_db = colour(rng, 4 * varied)
    speeds, pause_s = rng.lognormal(-0.08 * varied, 0.16 * varied, 2), rng.uniform(0.1, 1.5)
    pieces, size = [], 0
    while size < seconds * BEDROOM_RATE_HZ:
        turn = rng.integers(2)
        sentence = voices[turn][rng.integers(len(voices[turn]))][: 20 * BEDROOM_RATE_HZ]
        pieces.append(filtered(sentence, response_db, speeds[turn]))
        pieces.append(np.zeros(int(rng.exponential(pause_s) * BEDROOM_RATE_HZ), np.float32))
        size += len(pieces[-2]) + len(pieces[-1])
    sound = np.concatenate(pieces)[: seconds * BEDROOM_RATE_HZ]
    return sound / sound.std()
