"""Stage `typing`: SVMs from simulated nights, used only if they beat the rhythm rule."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from screening._compat.sound_1_breaths import loudness
from screening.io.night import load_night
from screening.models.file import TrainedOn
from screening.models.search import Grid
from screening.sensors.sound.frames import SoundSettings, sound_frames
from screening.simulate.night import write_night
from screening.training.experiments.apnea_type import (
    TypingNight,
    train_typing,
    typing_table,
)
from screening.training.shipped.apnea_type_recorded import compare_typers, recorded_cases
from screening.training.shipped.models import design_of, finished
from screening.training.shipped.parts import PUBLIC
from screening.training.shipped.work import Stage
from screening.training.trained import Trained
from screening.values import Event, Signal

EVENTS_PER_HOUR = 60
SLOW_EVERY = 3  # one belt in so many is thinned to 1 Hz, heartbeat and all


def run(stage: Stage) -> dict[str, Any]:
    """Make the model."""
    grid, groups = design_of("typing")
    return finished(stage, rebuild_typing(PUBLIC, grid=grid, groups=groups, **stage.params))


def rebuild_typing(
    data_dir: Path, *, grid: Grid, groups: Sequence[str], people: int, seed: int
) -> Trained:
    """Train on a simulated night of each person, and try the result on recorded belts."""
    nights = [_simulated(person, seed * people + person) for person in range(people)]
    table = pd.concat(nights, ignore_index=True)
    description = "Simulated belts, sound and SpO2"
    trained_on = TrainedOn("simulated", description, "construction", people, people)
    trained = train_typing(
        table, grid=grid, groups=groups, trained_on=trained_on, name="shipped typing", seed=seed
    )
    model = trained.model
    recorded = compare_typers(recorded_cases(data_dir), model)
    # A tie goes to the rule, which owes nothing to the simulator.
    decides = "svm" if recorded["svm"]["score"] > recorded["rhythm"]["score"] else "rhythm"
    if decides == "rhythm":
        description += "; a fixed rule decides, as it does at least as well on recorded belts"
    model = replace(
        model,
        trained_on=replace(trained_on, description=description),
        parameters={**model.parameters, "decides": decides},
        metrics={**model.metrics, "recorded": recorded},
    )
    return replace(trained, model=model)


def _simulated(person: int, night_seed: int) -> pd.DataFrame:
    with TemporaryDirectory() as name:
        folder = Path(name)
        truth = write_night(folder, seed=night_seed, events_per_hour=EVENTS_PER_HOUR)
        night = load_night([folder / file for file in ("night.wav", "spo2.csv", "belt.csv")])
        heard = loudness(sound_frames(night.sound, SoundSettings()))
    if person % SLOW_EVERY == 0:
        magnet = night.signals["magnet"]
        thinned = Signal(magnet.values[:: round(magnet.rate_hz)], 1.0, magnet.start_s)
        night = replace(night, signals={**night.signals, "magnet": thinned})
    events = tuple(Event(row.onset_s, row.duration_s, row.type) for row in truth.itertuples())
    return typing_table(TypingNight(str(person), "1", night, events, heard.trace), seed=night_seed)
