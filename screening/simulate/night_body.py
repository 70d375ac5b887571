"""What goes with a simulated night's sound: its events, oximetry and belt.

`traits` draws what stays with a person, and `rng` what changes from night to night. Durations,
gaps and shares follow the experts' events in 194 nights of PSG-Audio (Korompili et al. 2021,
doi:10.57760/sciencedb.00345, CC BY 4.0).
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.random import Generator

from screening.simulate.bedroom.breaths import Breath
from screening.simulate.bedroom.voices import wander
from screening.simulate.oximeter import Dip, spo2_fall
from screening.simulate.sensors import dipole_falloff
from screening.values import Floats

# Share of events, median duration in seconds, and the spread of the duration's logarithm.
EVENT_STATISTICS = {
    "obstructive": (0.60, 16.0, 0.40),
    "hypopnea": (0.24, 12.5, 0.35),
    "mixed": (0.12, 23.5, 0.41),
    "central": (0.04, 13.5, 0.36),
}
GAP_MEDIAN_S, GAP_SPREAD = 21.0, 0.56  # between the events of a cluster
CLUSTER_ENDS = 0.15  # a tenth of real gaps pass a minute, and more do in milder nights
BELT_RATE_HZ = 10


def draw_events(rng: Generator, traits: Generator, seconds: int, per_hour: float) -> pd.DataFrame:
    """Draw events in clusters, with the time that is left shared out between the clusters."""
    shares, medians_s, spreads = np.array(list(EVENT_STATISTICS.values())).T
    count = round(per_hour * seconds / 3600)
    kinds = rng.choice(len(shares), count, p=traits.dirichlet(20 * shares + 1))
    durations_s = np.clip(rng.lognormal(np.log(medians_s[kinds]), spreads[kinds]), 10, 90).round()
    gaps_s = np.maximum(rng.lognormal(np.log(GAP_MEDIAN_S), GAP_SPREAD, count), 10)
    spare_s = max(0, seconds - 90 - durations_s.sum() - gaps_s.sum())
    pauses = rng.exponential(size=count + 1) * np.r_[1, rng.random(count) < CLUSTER_ENDS]
    pauses[-1] += 0.3
    gaps_s += spare_s * pauses[:-1] / pauses.sum()
    onsets_s = (30 + np.cumsum(gaps_s + durations_s) - durations_s).round()
    types = np.array(list(EVENT_STATISTICS))[kinds]
    events = pd.DataFrame({"onset_s": onsets_s, "duration_s": durations_s, "type": types})
    events = events[onsets_s + durations_s < seconds - 10]
    return events.astype({"onset_s": int, "duration_s": int})


def draw_effort(rng: Generator, events: pd.DataFrame, seconds: int) -> Floats:
    """Draw the size of breathing effort, one value a second, 1 being the baseline."""
    effort = np.ones(seconds)
    for onset, duration, kind in events.itertuples(index=False):
        during = slice(onset, onset + duration)
        effort[onset + duration : onset + duration + 7] = rng.uniform(1.2, 1.6)
        if kind == "hypopnea":
            effort[during] = rng.uniform(0.5, 0.8)
        else:
            effort[during] = np.linspace(1, 1.6, duration) * rng.uniform(0.1, 0.6)
            still = {"central": duration, "mixed": duration // 2}.get(kind, 0)
            effort[onset : onset + still] = 0.02
    return effort


def draw_oximetry(
    rng: Generator, traits: Generator, events: pd.DataFrame, seconds: int
) -> pd.DataFrame:
    """Draw a ring's SpO2 and pulse every 2 s. Each dip lags its event by the circulation time.

    It is the deeper the longer the event, and that of many short ones stays under 3 points.
    """
    lag_s, baseline, steepness, resting = traits.uniform([15, 94.5, 0.2, 52], [25, 97.5, 0.35, 72])
    time_s, dips = np.arange(seconds, dtype=float), []
    pulse = resting + 2 * wander(rng, seconds, 120)
    for onset, duration, kind in events.itertuples(index=False):
        depth = (1 + steepness * duration) * rng.lognormal(-0.3 * (kind == "hypopnea"), 0.3)
        start = onset + lag_s + rng.normal(0, 1.5)
        corners = start + np.array([0, duration - 2, duration + 3, duration + rng.uniform(11, 16)])
        dips.append(Dip._make([*corners, depth]))
        pulse += np.interp(time_s - onset - duration, [-duration, 0, 6, 18], [0, -3, 9, 0])
    spo2 = baseline + 0.5 * wander(rng, seconds, 400) + 0.25 * wander(rng, seconds, 10)
    spo2 -= spo2_fall(time_s, dips)
    table = pd.DataFrame({"time_s": time_s, "spo2": np.minimum(spo2, 100), "pulse": pulse})
    return table[::2].round().astype(int)


def draw_belt(rng: Generator, breaths: Sequence[Breath], efforts: Floats) -> pd.DataFrame:
    """Draw a magnet belt's field (microtesla) and gravity (g), through a few postures."""
    time_s = np.arange(len(efforts) * BELT_RATE_HZ) / BELT_RATE_HZ
    starts_s = [breath.at_s for breath in breaths if breath.state != "rumble"]
    phase = np.interp(time_s, starts_s, np.arange(len(starts_s)))
    turns_s = np.sort(rng.uniform(0, time_s[-1], len(efforts) // 2700))
    posture, postures = np.searchsorted(turns_s, time_s), len(turns_s) + 1
    turning = np.isin(time_s // 8, turns_s // 8)[:, None]
    effort = np.interp(time_s, np.arange(len(efforts)), efforts)
    heart_size, heart_hz, noise_ut = rng.uniform([0.01, 0.85, 0.3], [0.04, 1.3, 1.0])
    stretch = effort * np.sin(np.pi * phase) ** 2
    stretch += heart_size * np.sin(2 * np.pi * heart_hz * time_s)
    rest_mm, amplitude_mm = rng.uniform([48, 0.7], [52, 1.4], (postures, 2))[posture].T
    direction = rng.standard_normal(3)
    field = np.outer(dipole_falloff(rest_mm + amplitude_mm * stretch), direction)
    field *= 800 / np.linalg.norm(direction)
    field += rng.normal(0, 25, (postures, 3))[posture]
    field += rng.standard_normal(field.shape) * np.where(turning, 40, noise_ut)
    down = rng.choice([[0, 0, 1], [0, 0, 1], [1, 0, 0], [-1, 0, 0]], postures)[posture]
    gravity = down + rng.standard_normal(field.shape) * np.where(turning, 0.3, 0.004)
    columns = ["time_s", "mx", "my", "mz", "ax", "ay", "az"]
    return pd.DataFrame(np.c_[time_s, field.round(1), gravity], columns=columns)
