"""Sound and SpO2 built here, with nothing shared with the simulator or the training nights."""

from functools import lru_cache

import numpy as np
from scipy import signal

from screening.io.arrays import night_from_arrays
from screening.models.file import shipped_model
from screening.sensors.sound.detect import sound_settings
from screening.sensors.sound.frames import sound_frames

RATE = 5000
SECONDS = 2400
# Onset, duration and the share of the usual amplitude that is left.
APNEAS = [(150 + 190 * i, 14 + 3 * i, 0.0) for i in range(12)]
HYPOPNEAS = [(240 + 380 * i, 22, 0.3) for i in range(6)]


def room(seconds=SECONDS, level=0.001, seed=1):
    noise, spread = _room_noise(seconds, seed)
    return level * noise / spread


@lru_cache(maxsize=3)
def _room_noise(seconds, seed):
    noise = signal.lfilter([1], [1, -0.8], np.random.default_rng(seed).normal(size=seconds * RATE))
    return noise, noise.std()


def breathing(events=(), seconds=SECONDS, band_hz=(90, 450), seed=0):
    """Bursts of band noise about every 4 s; the usual band is a snore's."""
    rng = np.random.default_rng(seed)
    depth = np.ones(seconds + 10)
    for onset, duration, left in events:
        depth[onset : onset + duration] = left
        depth[onset + duration : onset + duration + 7] = 1.8
    envelope, burst = np.zeros((seconds + 10) * RATE), np.hanning(int(1.6 * RATE))
    for time in np.cumsum(rng.normal(4, 0.25, seconds // 3)):
        if time < seconds:
            at = int(time * RATE)
            envelope[at : at + len(burst)] += (
                burst * depth[int(time + 0.8)] * rng.lognormal(0, 0.15)
            )
    band = signal.butter(3, band_hz, "bandpass", fs=RATE, output="sos")
    noise = signal.sosfilt(band, rng.normal(size=seconds * RATE))
    return 0.02 * envelope[: seconds * RATE] * noise / noise.std()


def bangs(every_s, seconds=SECONDS, seed=2):
    """Loud sounds of any length at random times, as from a street or a television."""
    rng = np.random.default_rng(seed)
    sound = np.zeros(seconds * RATE)
    for at in rng.integers(0, (seconds - 3) * RATE, seconds // every_s):
        size = int(rng.uniform(0.2, 3) * RATE)
        sound[at : at + size] += rng.uniform(0.005, 0.05) * np.hanning(size) * rng.normal(size=size)
    return sound


def oximetry(events=(), seconds=SECONDS, depth=6):
    """One value a second, lowest 20 s after each event ends."""
    time, fall = np.arange(seconds), np.zeros(seconds)
    for onset, duration, _ in events:
        corners = [onset + 20, onset + duration + 17, onset + duration + 23, onset + duration + 35]
        fall = np.maximum(fall, np.interp(time, corners, [0, depth, depth, 0]))
    return np.round(96 + 0.7 * np.sin(time / 47) - fall)


def gain_control(sound, range_db):
    """Level all sound within `range_db` of the loud breaths, and come back at 8 dB a second."""
    steps = sound.reshape(-1, RATE // 50)
    level_db = 20 * np.log10(steps.std(axis=1))
    cut_db = np.maximum(level_db - np.quantile(level_db, 0.95) + range_db, 0)
    for step in range(1, len(cut_db)):
        cut_db[step] = max(cut_db[step], cut_db[step - 1] - 8 / 50)
    return (steps * 10 ** ((range_db - cut_db) / 20)[:, None]).ravel()


def on_and_off(seconds=SECONDS, seed=3):
    """1 in bouts of about 15 breaths and 0 between them, for about 6, one value a sample."""
    rng = np.random.default_rng(seed)
    lengths = rng.geometric(np.resize([1 / 15, 1 / 6], seconds))
    return np.repeat(np.repeat(np.arange(seconds) % 2 == 0, lengths)[: seconds // 4], 4 * RATE)


def frames_of(sound, settings=None):
    settings = settings or sound_settings(shipped_model("sound"))
    return sound_frames(parts_of(sound), settings)


def parts_of(sound):
    return night_from_arrays({"sound": (sound.astype(np.float32), RATE)}).sound
