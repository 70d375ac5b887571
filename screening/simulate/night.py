"""A simulated, labelled night: a fixture for tests, the demo and the default training corpus."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.random import Generator

from screening.errors import ScreeningError
from screening.io.atomic import write_atomically, write_csv, write_file
from screening.io.files import NOTE_NAME
from screening.simulate.bedroom.breaths import plan_breaths
from screening.simulate.bedroom.parts import SYNTHETIC
from screening.simulate.bedroom.sleeper import Sleeper, draw_sleeper, steady
from screening.simulate.night_body import (
    draw_belt,
    draw_effort,
    draw_events,
    draw_oximetry,
)
from screening.simulate.night_sound import write_sound
from screening.values import Progress, no_progress

FILES = ("night.wav", "spo2.csv", "belt.csv", "events.csv", NOTE_NAME)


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
    events = draw_events(rng, traits, seconds, events_per_hour)
    who = _audible_sleeper(traits)
    breaths = plan_breaths(rng, who, events, seconds)
    # Written first, so that even an interrupted night is known to be simulated.
    write_file(
        folder / NOTE_NAME, json.dumps({"version": 1, "data": "simulated", "seed": seed}) + "\n"
    )
    tables = {
        "events.csv": events,
        "spo2.csv": draw_oximetry(rng, traits, events, seconds),
        "belt.csv": draw_belt(rng, breaths, draw_effort(rng, events, seconds)).round(3),
    }
    for name, table in tables.items():
        write_csv(table, folder / name)
    with write_atomically(folder / "night.wav") as draft:
        write_sound(draft, rng, who, breaths, seconds, snr_db, rate_hz, progress)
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
