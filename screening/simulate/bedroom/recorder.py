"""What a phone does to sound: automatic gain, noise reduction and skipping silence."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import ndimage, signal

from screening.simulate.bedroom.parts import BEDROOM_RATE_HZ
from screening.simulate.bedroom.voices import amplitude
from screening.values import Flags, Floats

STEPS_PER_S = 50
STEP = BEDROOM_RATE_HZ // STEPS_PER_S


@dataclass(frozen=True)
class GainControl:
    """Turns loud sound down at once, holds, and comes back at a steady rate."""

    range_db: float  # by which the loud breaths are turned down
    hold_s: float
    release_db_per_s: float
    slope: float  # 1 levels all loud sound; 0.5 is a compressor of 2:1
    attack_s: float
    most_db: float


@dataclass(frozen=True)
class Trigger:
    """Records only from just before a sound until some time after it, as snoring apps do."""

    over_room_db: float
    hangover_s: float
    pre_roll_s: float = 0


def draw_trigger(rng: Generator) -> Trigger:
    """Draw the settings of a recorder that skips silence."""
    hangover_s = np.exp(rng.uniform(np.log(0.4), np.log(9)))
    return Trigger(rng.uniform(3, 14), hangover_s, rng.uniform(0, 1.5) * (rng.random() < 0.35))


def kept_tenths(sound: Floats, trigger: Trigger) -> Flags:
    """Flag each tenth of a second that the recorder saves."""
    level_db = 10 * np.log10(np.square(sound).reshape(-1, BEDROOM_RATE_HZ // 10).mean(1) + 1e-14)
    loud = level_db > np.quantile(level_db, 0.1) + trigger.over_room_db
    before, after = round(10 * trigger.pre_roll_s), round(10 * trigger.hangover_s)
    return np.convolve(loud, np.ones(before + 1 + after))[before:][: len(loud)] > 0


def draw_gain_control(rng: Generator, range_db: float) -> GainControl:
    """Draw an automatic gain control with that range."""
    return GainControl(
        range_db,
        hold_s=rng.uniform(0, 4.5) * (rng.random() < 0.8),
        release_db_per_s=np.exp(rng.uniform(np.log(2), np.log(25))),
        slope=min(1, rng.uniform(0.55, 1.6)),
        attack_s=rng.uniform(0, 0.12) * (rng.random() < 0.5),
        most_db=range_db + (rng.uniform(0, 6) if rng.random() < 0.3 else 60),
    )


def gain_db(sound: Floats, control: GainControl) -> Floats:
    """Return the gain in each step, 0 dB being the highest."""
    level_db = _level_db(sound)
    threshold_db = np.quantile(level_db, 0.95) - control.range_db / control.slope
    wanted_db = np.clip((level_db - threshold_db) * control.slope, 0, control.most_db)
    hold = 1 + int(control.hold_s * STEPS_PER_S)
    held_db = ndimage.maximum_filter1d(wanted_db, hold, origin=(hold - 1) // 2)
    released_db = np.arange(len(held_db)) * control.release_db_per_s / STEPS_PER_S
    cut_db = np.maximum.accumulate(held_db + released_db) - released_db
    return -_smoothed(cut_db, control.attack_s)


def gate_db(rng: Generator, sound: Floats) -> Floats:
    """Return the gain of a noise gate, which shuts where sound is near the room's level."""
    level_db = _smoothed(_level_db(sound), 0.08)
    is_open = level_db > np.quantile(level_db, 0.15) + rng.uniform(3, 9)
    is_open = ndimage.maximum_filter1d(is_open, rng.integers(3, 20))
    depth_db = rng.uniform(12, 40) if rng.random() < 0.6 else 120
    return -_smoothed(depth_db * ~is_open, rng.uniform(0.01, 0.08))


def amplified(sound: Floats, steps_db: Floats) -> Floats:
    """Apply a gain that has one value for each step."""
    return (sound.reshape(-1, STEP) * amplitude(steps_db).astype(np.float32)[:, None]).ravel()


def _level_db(sound: Floats) -> Floats:
    return 10 * np.log10(np.square(sound).reshape(-1, STEP).mean(axis=1) + 1e-12)


def _smoothed(steps: Floats, time_s: float) -> Floats:
    kept = np.exp(-1 / (time_s * STEPS_PER_S + 1e-3))
    return signal.lfilter([1 - kept], [1, -kept], steps - steps[0]) + steps[0]
