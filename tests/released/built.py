"""Signals built without the simulator, which may change. The pinned scores are of these."""

import numpy as np
import pandas as pd

SECONDS = 2100
SOUND_HZ = 8000
PAUSES = [(onset_s, 16 + 4 * (n % 4)) for n, onset_s in enumerate(range(200, 2000, 124))]


def _paused(time_s):
    return np.any([(time_s >= at) & (time_s < at + length) for at, length in PAUSES], axis=0)


def sound():
    """A burst of noise about every 4 s. Every third pause is shallow, and the others silent."""
    rng = np.random.default_rng(0)
    starts_s = np.cumsum(3.4 + 1.2 * rng.random(700)) - 4.6
    breath, phase = np.divmod(np.interp(np.arange(100 * SECONDS) / 100, starts_s, range(700)), 1)
    loudness = (0.6 + 0.8 * rng.random(700))[breath.astype(int)]
    envelope = loudness * np.sin(np.pi * np.clip(phase / 0.35, 0, 1)) ** 2
    for n, (at, length) in enumerate(PAUSES):
        envelope[100 * at : 100 * (at + length)] *= 0.25 if n % 3 == 2 else 0
    noise = np.random.default_rng(1).random(SOUND_HZ * SECONDS, np.float32) - 0.5
    return noise * (0.01 + 0.3 * envelope).astype(np.float32).repeat(SOUND_HZ // 100), SOUND_HZ


def spo2():
    """A level of 97 that falls by 4 to 7 points, beginning 20 s after each pause does."""
    corners = [
        (at + 20 + after_s, 97 - drop)
        for n, (at, length) in enumerate(PAUSES)
        for after_s, drop in (
            (0, 0),
            (length, 4 + n % 4),
            (length + 4, 4 + n % 4),
            (length + 14, 0),
        )
    ]
    return np.interp(np.arange(SECONDS), *np.array(corners).T).round(), 1


def unsteady_spo2():
    """Dips of 2 to 5 points at uneven times, on a level that wanders."""
    rng, time_s = np.random.default_rng(3), np.arange(SECONDS)
    values = 95 + np.interp(time_s, time_s[::30], rng.random(SECONDS // 30) * 2)
    for at in np.cumsum(40 + 160 * rng.random(15)):
        values -= np.interp(time_s, [at, at + 16, at + 26], [0, 2 + 3 * rng.random(), 0])
    return values.round(), 1


def alone():
    """The arguments of `score_night` for each model's own sensor."""
    strict = {"spo2": unsteady_spo2(), "hypopnea_drop": 4}
    return {"sound": {"audio": sound()}, "spo2": {"spo2": unsteady_spo2()}, "spo2 4": strict}


def effort():
    """A belt that is still in the first half's pauses, and keeps moving in the second half's."""
    time_s = np.arange(10 * SECONDS) / 10
    moving = ~(_paused(time_s) & (time_s < SECONDS / 2))
    noise = np.random.default_rng(2).random(len(time_s)) - 0.5
    return np.sin(np.pi * time_s / 2) * moving + 0.02 * noise, 10


def write_ppg(folder):
    """Write raw red and infrared whose ratio rises from 0.5 to 0.9, and an oximeter beside it."""
    time_s = np.arange(50 * 240) / 50
    ratio, pulse = 0.5 + time_s / 600, 0.01 * np.sin(2 * np.pi * 1.2 * time_s)
    ppg = {"time_s": time_s, "red": 90000 * (1 + ratio * pulse), "ir": 110000 * (1 + pulse)}
    pd.DataFrame(ppg).round(2).to_csv(folder / "ppg.csv", index=False)
    ring = {"time_s": time_s[::50], "spo2": (110 - 25 * ratio[::50]).round()}
    pd.DataFrame(ring).to_csv(folder / "ring.csv", index=False)


def write_nights(folder):
    """Write one person's two nights of SpO2."""
    for night in ("1", "2"):
        (folder / "p01" / night).mkdir(parents=True)
        table = pd.DataFrame({"time_s": range(SECONDS), "spo2": spo2()[0] - int(night)})
        table.to_csv(folder / "p01" / night / "spo2.csv", index=False)
