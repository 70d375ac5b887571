"""Single snores and breaths: recorded ones in another pitch and colour, or synthetic ones."""

from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import fft, signal

from screening.values import Floats

BEDROOM_RATE_HZ = 5000
Takes = list[Floats]

SYNTHETIC_SHARE = 0.3
TAKES = 6

Level = TypeVar("Level", float, Floats)


@dataclass(frozen=True, eq=False)
class Parts:
    """Waveforms are float32 at `BEDROOM_RATE_HZ`. What is left empty is made synthetically."""

    snores: dict[str, Takes] = field(default_factory=dict)  # single sounds, by person
    breaths: dict[str, Takes] = field(default_factory=dict)
    household: dict[str, Takes] = field(default_factory=dict)  # by kind
    backgrounds: dict[str, Takes] = field(default_factory=dict)
    speech: dict[str, Takes] = field(default_factory=dict)  # by voice
    timing: list[pd.DataFrame] = field(default_factory=list)  # time_s and flow of each breath
    timelines: list[pd.DataFrame] = field(default_factory=list)  # experts' events


SYNTHETIC = Parts()


def amplitude(level_db: Level) -> Level:
    """Return the factor that changes a sound's level by so many dB."""
    return 10 ** (level_db / 20)


def wander(rng: Generator, seconds: int, step_s: int) -> Floats:
    """Draw a slow random curve of about unit spread, one value a second."""
    knots = rng.standard_normal(seconds // step_s + 2)
    return np.interp(np.arange(seconds) / step_s, np.arange(len(knots)), knots)


def colour(rng: Generator, spread_db: float) -> Floats:
    """Draw a smooth frequency response, in dB at even steps from 0 Hz to half the rate."""
    orders = np.arange(1, 9)
    place = np.log1p(np.linspace(0, BEDROOM_RATE_HZ / 2, 64) / 400)
    return np.cos(np.pi * np.outer(place / place[-1], orders)) @ rng.normal(0, spread_db / orders)


def _resonances(rng: Generator) -> Floats:
    """Draw the peaks and notches of one airway and its room, laid out as `colour` is."""
    place, count = np.linspace(0, 1, 64)[:, None], rng.integers(4)
    bumps = np.exp(-(((place - rng.random(count)) / rng.uniform(0.03, 0.16, count)) ** 2))
    return bumps @ rng.uniform(-14, 20, count)


def filtered(sound: Floats, response_db: Floats, speed: float = 1) -> Floats:
    """Return the sound through a frequency response and at another speed, at unit level."""
    size = fft.next_fast_len(len(sound), real=True)
    spectrum = fft.rfft(sound, size)
    steps = np.linspace(0, len(response_db) - 1, len(spectrum))
    gains = np.interp(steps, np.arange(len(response_db)), amplitude(response_db))
    spectrum *= np.where(steps > 0.8, gains, 0).astype(np.float32)
    new_size = fft.next_fast_len(int(size / speed), real=True)
    changed = fft.irfft(spectrum, new_size)[: len(sound) * new_size // size]
    return (changed / (changed.std() + 1e-12)).astype(np.float32)


def draw_voice(rng: Generator, recorded: dict[str, Takes], *, snoring: bool, varied: bool) -> Takes:
    """Draw a few takes of one person's snore or breath. Unless `varied`, they are as recorded."""
    if not recorded or (varied and rng.random() < SYNTHETIC_SHARE):
        return _synthetic(rng, snoring)
    takes = recorded[rng.choice(list(recorded))]
    if not varied:
        return takes
    own_db, speed = colour(rng, rng.uniform(0, 6)) + _resonances(rng), rng.lognormal(0, 0.2)
    variety = rng.uniform(0, 1.2) ** 2
    return [
        filtered(
            takes[rng.integers(len(takes))],
            own_db + colour(rng, 4 * variety),
            speed * rng.lognormal(0, 0.12 * variety),
        )
        for _ in range(TAKES)
    ]


def in_pieces(rng: Generator, takes: Takes, others: Takes) -> Takes:
    """Return takes that falter, or change their sound halfway, as real breaths often do."""
    pieced = []
    for number in range(TAKES):
        first, second = takes[number % len(takes)], others[rng.integers(len(others))]
        head = shaped(first, rng.uniform(0.4, 1.1), rng.uniform(0.1, 0.5), 1)
        tail = shaped(second if rng.random() < 0.6 else first, rng.uniform(0.15, 0.9), 0.3, 1)
        gap = np.zeros(
            int(rng.uniform(0, 0.3) * BEDROOM_RATE_HZ * (rng.random() < 0.6)), np.float32
        )
        parts = [head, gap, tail * np.float32(amplitude(rng.uniform(-12, 4)))]
        pieced.append(np.concatenate(parts[:: rng.choice([1, -1])]))
    return [take / take.std() for take in pieced]


def stuttering(rng: Generator, takes: Takes) -> Takes:
    """Return takes that come in bursts, as when the airway opens and shuts within one breath."""
    burst_hz, depth, sharpness = rng.uniform([1.8, 0.7, 1], [9, 1, 5])
    chopped = []
    for take in takes[:TAKES]:
        phase = np.cumsum(np.exp(0.25 * wander(rng, len(take), 1000))) * burst_hz / BEDROOM_RATE_HZ
        bursts = 1 - depth + depth * np.abs(np.sin(np.pi * phase)) ** (2 * sharpness)
        chopped.append((take * bursts / (take * bursts).std()).astype(np.float32))
    return chopped


def voiced(rng: Generator) -> Takes:
    """Make a moan or a whistle: a tone that glides, which many sleepers make in breathing out."""
    pitch_hz = np.exp(rng.uniform(np.log(90), np.log(320 if rng.random() < 0.65 else 1400)))
    size, takes = int(1.6 * BEDROOM_RATE_HZ), []
    tune, airy = rng.normal(0, rng.uniform(0.02, 0.3), 5), rng.uniform(0.02, 0.6)
    response_db = colour(rng, 5) + _resonances(rng) - np.linspace(0, rng.uniform(0, 25), 64)
    for _ in range(TAKES):
        glide = np.interp(np.linspace(0, 4, size), range(5), tune + rng.normal(0, 0.04, 5))
        cycles = np.cumsum(pitch_hz * np.exp(glide)) / BEDROOM_RATE_HZ
        orders = np.arange(1, 2 + int(1800 / pitch_hz), dtype=np.float32)
        tone = np.sin(np.outer((2 * np.pi * (cycles % 1)).astype(np.float32), orders)).sum(axis=1)
        noise = airy * rng.standard_normal(size, np.float32)
        takes.append(filtered(tone / tone.std() + noise, response_db))
    return takes


def _synthetic(rng: Generator, snoring: bool) -> Takes:
    """Make noise through the airway's _resonances; in a snore the soft palate flaps as well."""
    hz = np.linspace(0, BEDROOM_RATE_HZ / 2, 256)
    pitch_hz, pitched = np.exp(rng.uniform(np.log(25), np.log(260))), rng.random() < 0.8
    lowest_hz = np.exp(rng.uniform(*np.log((100, 900) if pitched else (100, 300))))
    lowest_hz = lowest_hz if snoring else rng.uniform(500, 1600)
    centres_hz = lowest_hz + np.r_[0, rng.uniform(300, 1500, 2)]
    widths_hz = centres_hz * rng.uniform(0.15, 0.7, 3)
    heights = amplitude(np.r_[0, rng.uniform(-30, -8 if snoring and not pitched else 2, 2)])
    steepness, takes = rng.uniform(0.5, 1.5), []
    for _ in range(TAKES):
        source = rng.standard_normal(int(1.6 * BEDROOM_RATE_HZ)).astype(np.float32)
        if snoring and pitched:
            glide = np.interp(np.linspace(0, 5, len(source)), range(6), rng.normal(0, 0.08, 6))
            cycles = (
                np.cumsum(pitch_hz * np.exp(glide + 0.5 * source * rng.random())) / BEDROOM_RATE_HZ
            )
            flaps = np.diff(np.floor(cycles), prepend=0)
            source = flaps / flaps.std() + rng.uniform(0.05, 0.8) * source * (cycles % 1)
        detuned = (hz[:, None] - centres_hz * rng.lognormal(0, 0.04)) / widths_hz
        response = (heights / (1 + detuned**2) ** steepness).sum(axis=1)
        takes.append(filtered(source, 20 * np.log10(response)))
    return takes


def shaped(take: Floats, length_s: float, taper: float, skew: float) -> Floats:
    """Cut or mirror a take to length, and fade it. With `skew` over 1 it swells slowly."""
    size = max(50, int(length_s * BEDROOM_RATE_HZ))
    spare = len(take) - size
    piece = take[spare // 2 :][:size] if spare >= 0 else np.pad(take, (0, -spare), "reflect")
    place = np.linspace(0, 1, size, dtype=np.float32) ** np.float32(skew)
    ramp = np.minimum(np.minimum(place, 1 - place) * np.float32(2 / taper), 1)
    return piece * np.sin(np.float32(np.pi / 2) * ramp) ** 2


def draw_echo(rng: Generator, decay_s: float, wet: float) -> Floats:
    """Draw a room's impulse response, whose echoes fall by 60 dB in `decay_s`."""
    size = int(decay_s * BEDROOM_RATE_HZ)
    tail = rng.standard_normal(size) * amplitude(np.linspace(0, -60, size))
    response = (wet * tail / np.linalg.norm(tail)).astype(np.float32)
    response[0] += 1
    return response / np.float32(np.hypot(1, wet))


def reverberated(sound: Floats, echo: Floats) -> Floats:
    """Return the sound in a room with that impulse response."""
    return np.asarray(signal.oaconvolve(sound, echo)[: len(sound)])
