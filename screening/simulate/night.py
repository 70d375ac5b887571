"""A simulated, labelled night for the demo, the tests and the default training corpus.

`traits` draws what stays with a person, and `rng` what changes from night to night. Durations,
gaps and shares follow the experts' events in 194 nights of PSG-Audio (Korompili et al. 2021,
doi:10.57760/sciencedb.00345, CC BY 4.0).
"""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import soundfile
import soxr
from numpy.random import Generator

from screening.errors import ScreeningError
from screening.io.atomic import write_atomically, write_csv, write_file
from screening.io.files import NOTE_NAME
from screening.simulate.bedroom import NO_EVENTS, passing_sounds, steady_noise
from screening.simulate.sensors import dipole_falloff
from screening.simulate.sleeper import (
    BEDROOM_RATE_HZ,
    SYNTHETIC,
    Breath,
    Sleeper,
    amplitude,
    draw_echo,
    draw_sleeper,
    plan_breaths,
    render_breaths,
    reverberated,
    steady,
    wander,
)
from screening.values import Floats, Progress, no_progress

FILES = ("night.wav", "spo2.csv", "belt.csv", "events.csv", NOTE_NAME)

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

MIXED_AT_ONCE_S = 120
SPILL_S = 95  # a sound that begins in one piece ends within this, even an apnea's rumble
NOISE_EVERY_S = 300
SOUNDING_SHARE = 0.65  # of a breath's period, over which `snr_db` takes its power


def write_night(
    folder: Path,
    *,
    hours: float = 1.0,
    seed: int = 0,
    events_per_hour: float = 25.0,
    person: int | None = None,
    snr_db: float = 15.0,
    rate_hz: int = 8000,
    progress: Progress = no_progress,
) -> pd.DataFrame:
    """Write `FILES`, which all start together, and return the true events.

    Nights with the same `person` (by default the seed) share a voice and a circulation; the room
    and the microphone follow the seed. `snr_db` is a baseline breath over the room's noise.
    """
    _check_folder(folder)
    seconds = round(hours * 3600)
    rng = np.random.default_rng([0, seed])
    traits = np.random.default_rng([1, seed if person is None else person])
    events = draw_clustered_events(rng, traits, seconds, events_per_hour)
    who = _audible_sleeper(traits)
    breaths = plan_breaths(rng, who, events, seconds)
    # Written first, so that even an interrupted night is known to be simulated.
    write_file(
        folder / NOTE_NAME, json.dumps({"version": 1, "data": "simulated", "seed": seed}) + "\n"
    )
    tables = {
        "events.csv": events,
        "spo2.csv": _draw_oximetry(rng, traits, events, seconds),
        "belt.csv": _draw_belt(rng, breaths, _draw_effort(rng, events, seconds)).round(3),
    }
    for name, table in tables.items():
        write_csv(table, folder / name)
    with write_atomically(folder / "night.wav") as draft:
        _write_sound(draft, rng, who, breaths, seconds, snr_db, rate_hz, progress)
    return events


def write_corpus(
    folder: Path,
    *,
    people: int,
    nights: int,
    hours: float,
    seed: int = 0,
    events_per_hour: tuple[float, float] = (3.0, 50.0),
    snr_db: tuple[float, float] = (8.0, 20.0),
    rate_hz: int = 8000,
    progress: Progress = no_progress,
) -> None:
    """Write PERSON/NIGHT folders, with people spread evenly over the range of severity."""
    rng = np.random.default_rng([2, seed])
    for person, index in enumerate(np.linspace(*events_per_hour[::-1], people)):
        voice = int(rng.integers(1 << 31))
        for night in range(nights):
            write_night(
                folder / f"person-{person + 1:02}" / f"night-{night + 1:02}",
                hours=hours,
                seed=int(rng.integers(1 << 31)),
                events_per_hour=index,
                person=voice,
                snr_db=rng.uniform(*snr_db),
                rate_hz=rate_hz,
            )
            progress("Simulating nights", (person * nights + night + 1) / (people * nights))


def _audible_sleeper(traits: Generator) -> Sleeper:
    """Draw a sleeper at an ordinary pace, whose breaths stay near the level of `snr_db`."""
    who = steady(draw_sleeper(traits, SYNTHETIC, varied=False))
    periods_s = who.periods_s * traits.uniform(3.4, 4.7) / np.median(who.periods_s)
    return replace(who, periods_s=periods_s, drift_db=who.drift_db / 2, turns=0)


def _check_folder(folder: Path) -> None:
    """Refuse to overwrite files that the simulator did not write; real ones share their names."""
    try:
        ours = json.loads((folder / NOTE_NAME).read_bytes())["data"] == "simulated"
    except (OSError, ValueError, LookupError, TypeError):
        ours = False
    for name in FILES:
        if not ours and (folder / name).exists():
            cause = "exists and is not from the simulator"
            raise ScreeningError(folder / name, cause, "Choose another folder.")


# Events, oximetry and the belt


def draw_clustered_events(
    rng: Generator, traits: Generator, seconds: int, per_hour: float
) -> pd.DataFrame:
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


def _draw_effort(rng: Generator, events: pd.DataFrame, seconds: int) -> Floats:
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


class Dip(NamedTuple):
    """A desaturation of straight lines: it falls by `depth` points, stays there, and recovers."""

    onset_s: float
    nadir_s: float
    rise_s: float  # when the recovery begins
    end_s: float
    depth: float


def spo2_fall(times_s: Floats, dips: Iterable[Dip]) -> Floats:
    """Return the points below baseline at each time. Of overlapping dips the deeper counts."""
    fall = np.zeros(len(times_s))
    for *corners_s, depth in dips:
        span = slice(*np.searchsorted(times_s, [corners_s[0], corners_s[-1]]))
        shape = np.interp(times_s[span], corners_s, [0, depth, depth, 0])
        fall[span] = np.maximum(fall[span], shape)
    return fall


def _draw_oximetry(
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


def _draw_belt(rng: Generator, breaths: Sequence[Breath], efforts: Floats) -> pd.DataFrame:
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


# The sound, made a piece at a time so that memory stays flat


def _write_sound(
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
    """Yield the end of each piece, and its sound, in which a baseline breath has a level of 1."""
    echo, room_seed = draw_echo(rng, *rng.uniform([0.1, 0.05], [0.5, 0.6])), rng.integers(1 << 31)
    baseline = render_breaths(rng, who, plan_breaths(rng, who, NO_EVENTS, 240), 240).sound
    echo *= np.float32(np.sqrt(SOUNDING_SHARE) / reverberated(baseline, echo).std())
    spill: Floats = np.zeros(SPILL_S * BEDROOM_RATE_HZ, np.float32)
    for from_s in range(0, seconds, MIXED_AT_ONCE_S):
        length_s = min(MIXED_AT_ONCE_S, seconds - from_s)
        own = (b._replace(at_s=b.at_s - from_s) for b in breaths if 0 <= b.at_s - from_s < length_s)
        sound = render_breaths(rng, who, own, length_s + SPILL_S).sound
        sound[: len(spill)] += spill
        sound, spill = np.split(sound, [length_s * BEDROOM_RATE_HZ])
        noise = steady_noise(rng, length_s, np.random.default_rng(room_seed))
        passing = passing_sounds(rng, SYNTHETIC, length_s, NOISE_EVERY_S)
        mixed = reverberated(sound, echo) + passing + noise * amplitude(-snr_db)
        yield from_s + length_s, mixed.astype(np.float32)
