"""Stage `bedrooms`: nights from the two held-out splits, in the conditions of the model card."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from screening.simulate.bedroom import recorder, room
from screening.simulate.bedroom.parts import Parts
from screening.simulate.bedroom.scene import NO_EVENTS, Bedroom, draw_bedroom, record
from screening.simulate.bedroom.sleeper import Sleeper, draw_sleeper
from screening.training.shipped.nights import stored_night, without_silence
from screening.training.shipped.parts import SPLITS, load_parts, parts_file
from screening.training.shipped.scenes import frames_of
from screening.training.shipped.work import Arrays, Stage

Change = Callable[[Generator, Parts, Bedroom], Bedroom]
CLIPS, SKIPPING = "Clips", "Apnea, silence skipped"


def run(stage: Stage) -> dict[str, float]:
    """Write so many nights of each condition, and so many short clips."""
    params, items = stage.params, {}
    for stream, split in enumerate(SPLITS[1:]):
        for number, name in enumerate([*CONDITIONS, CLIPS]):
            for night in range(params["clips"] if name == CLIPS else params[split]):
                seed = [params["seed"], stream, number, night]
                item = parts_file(split), name, params["seconds"], seed
                items[f"{split}-{number:02}-{night:03}"] = item
    stage.fill(_bedroom, items)
    return {"recordings": len(items)}


def _snorer(rng: Generator, parts: Parts) -> Sleeper:
    """Draw a steady snorer in a recorded voice, with quiet breaths 15 dB under the snores."""
    while not (who := draw_sleeper(rng, parts, varied=False)).snores:
        pass
    return replace(who, bouts=None, quiet_db=-15, out_db=min(who.out_db, -12))


def _healthy(rng: Generator, parts: Parts, bedroom: Bedroom) -> Bedroom:
    return replace(bedroom, events=NO_EVENTS)


def _empty(rng: Generator, parts: Parts, bedroom: Bedroom) -> Bedroom:
    return replace(bedroom, sleeper=None, events=NO_EVENTS)


def _with(**traits: Any) -> Change:
    return lambda rng, parts, b: replace(b, sleeper=b.sleeper and replace(b.sleeper, **traits))


def _gain(range_db: float) -> Change:
    return lambda rng, parts, b: replace(b, gain_control=recorder.draw_gain_control(rng, range_db))


def _partner(level_db: float) -> Change:
    return lambda rng, parts, b: replace(b, partner=_snorer(rng, parts), partner_db=level_db)


def _weather(level_db: float) -> Change:
    def change(rng: Generator, parts: Parts, bedroom: Bedroom) -> Bedroom:
        (loop,) = parts.backgrounds[rng.choice(list(parts.backgrounds))]
        return replace(bedroom, background=loop, background_db=level_db)

    return change


def _waves(rng: Generator, parts: Parts, bedroom: Bedroom) -> Bedroom:
    clips = parts.household.get("sea_waves")
    surf = room.chained(rng, clips) if clips else room.draw_background(rng, Parts())
    return replace(bedroom, background=surf, background_db=0)


def _talk(rng: Generator, parts: Parts, bedroom: Bedroom) -> Bedroom:
    speech = room.speech(rng, parts, bedroom.seconds, varied=False) if parts.speech else None
    return replace(bedroom, speech=speech, speech_db=-5)


ON_AND_OFF = _with(bouts=(15, 6))
PLAIN: dict[str, tuple[Change, ...]] = {
    "Apnea alone": (),
    "Apnea, 15 dB of gain control": (_gain(15),),
    "Apnea, wind or traffic at -15 dB": (_weather(-15),),
    "Apnea, a partner at -12 dB": (_partner(-12),),
    "Healthy": (_healthy,),
    "Healthy, snoring on and off": (_healthy, ON_AND_OFF),
    "Healthy, wind or traffic at -10 dB": (_healthy, _weather(-10)),
}
HARD: dict[str, tuple[Change, ...]] = {
    "Apnea, no gasps or grunts": (
        _with(gasp_db=(0, 0), gasp_pace=(1, 1), gasp_timbre=0),
        _with(click_share=0, snored_through_share=0),
    ),
    "Apnea, a partner at 0 dB": (_partner(0),),
    "Apnea, waves at 0 dB": (_waves,),
    "Apnea, speech at -5 dB": (_talk,),
    "Apnea, 30 dB of gain control": (_gain(30),),
    SKIPPING: (),
    "Healthy, snoring on and off, breaths inaudible": (
        _healthy, ON_AND_OFF, _with(quiet_db=-60, out_db=-70),
    ),
}  # fmt: skip
EMPTY: dict[str, tuple[Change, ...]] = {
    "Empty bed, waves": (_empty, _waves),
    "Empty bed, speech": (_empty, _talk),
}
CONDITIONS = PLAIN | HARD | EMPTY


def patients_events(rng: Generator, parts: Parts, seconds: int, *, mild: bool) -> pd.DataFrame:
    """Draw a stretch of a timeline. Most are severe, so a `mild` one is thinned and softened."""
    while True:
        events = parts.timelines[rng.integers(len(parts.timelines))]
        events = events.assign(onset_s=events.onset_s - 3600 * rng.integers(1, 3))
        events = events[(events.onset_s > 0) & (events.onset_s + events.duration_s < seconds)]
        if mild:
            kept = rng.random(seconds // 300 + 1) < 0.5
            events = events[kept[events.onset_s.astype(int) // 300]]
            events = events.assign(type=events.type.mask(rng.random(len(events)) < 0.6, "hypopnea"))
        if len(events) >= 8 * seconds / 3600:
            return events


def _bedroom(item: tuple[Path, str, int, list[int]]) -> Arrays:
    path, name, seconds, seed = item
    rng, parts = np.random.default_rng(seed), load_parts(path)
    if name == CLIPS:
        bedroom = draw_bedroom(rng, parts, int(rng.integers(60, 240)), scorable=True)
    else:
        events = patients_events(rng, parts, seconds, mild=seed[-1] % 2 == 0)
        bedroom = Bedroom(seconds, _snorer(rng, parts), events)
        for change in CONDITIONS[name]:
            bedroom = change(rng, parts, bedroom)
    sound = record(rng, parts, bedroom).sound
    if name == SKIPPING:
        sound = without_silence(sound, recorder.kept_tenths(sound, recorder.draw_trigger(rng)))
    return stored_night(sound, frames_of(sound), bedroom) | {"condition": np.array(name)}
