"""Stages `bedrooms`, `development` and `test`: assemble held-out nights, and score them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from screening.clinical import SCREEN_CUTOFF, SEVERITIES, severity_of
from screening.io.atomic import write_csv
from screening.models.file import Model
from screening.scoring.night import score
from screening.scoring.result import NightResult
from screening.sensors.sound.network import FRAME_RATE_HZ
from screening.simulate.bedroom import (
    NO_EVENTS,
    Bedroom,
    chained,
    draw_background,
    draw_bedroom,
    draw_gain_control,
    draw_speech,
    draw_trigger,
    kept_tenths,
    record,
)
from screening.simulate.sleeper import BEDROOM_RATE_HZ, Parts, Sleeper, draw_sleeper
from screening.training.metrics import match_events
from screening.training.shipped.nights import (
    night_events,
    night_frames,
    stored_night,
    without_silence,
)
from screening.training.shipped.parts import SPLITS, load_parts, parts_file
from screening.training.shipped.scenes import frames_of
from screening.training.shipped.work import PUBLIC, Arrays, Stage, files_of, load_arrays, made
from screening.values import Event, Floats, Night, SoundPart

Change = Callable[[Generator, Parts, Bedroom], Bedroom]
CLIPS, SKIPPING = "Clips", "Apnea, silence skipped"

SNORER_NIGHT_S = 2400
SNORERS = "Recorded snorers, healthy", "Recorded snorers, apneas cut in"


def run_bedrooms(stage: Stage) -> dict[str, float]:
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
    return lambda rng, parts, b: replace(b, gain_control=draw_gain_control(rng, range_db))


def _partner(level_db: float) -> Change:
    return lambda rng, parts, b: replace(b, partner=_snorer(rng, parts), partner_db=level_db)


def _weather(level_db: float) -> Change:
    def change(rng: Generator, parts: Parts, bedroom: Bedroom) -> Bedroom:
        (loop,) = parts.backgrounds[rng.choice(list(parts.backgrounds))]
        return replace(bedroom, background=loop, background_db=level_db)

    return change


def _waves(rng: Generator, parts: Parts, bedroom: Bedroom) -> Bedroom:
    clips = parts.household.get("sea_waves")
    surf = chained(rng, clips) if clips else draw_background(rng, Parts())
    return replace(bedroom, background=surf, background_db=0)


def _talk(rng: Generator, parts: Parts, bedroom: Bedroom) -> Bedroom:
    speech = draw_speech(rng, parts, bedroom.seconds, varied=False) if parts.speech else None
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
        sound = without_silence(sound, kept_tenths(sound, draw_trigger(rng)))
    return stored_night(sound, frames_of(sound), bedroom) | {"condition": np.array(name)}


TOTALS = {
    "Plain bedrooms": PLAIN,
    "Hard bedrooms": HARD,
    "Empty beds": EMPTY,
    "Recorded snorers": SNORERS,
}


# Scoring the held-out bedrooms and recorded snorers, as a user would


def run_validation(stage: Stage) -> dict[str, Any]:
    """Score the split that the stage is named after. Return the card's table, and keep each row."""
    nights = held_out_nights(stage.name, stage.params["seed"])
    table = compare_nights(nights, [made("sound"), made("decision")])
    write_csv(table, stage.folder() / "nights.csv")
    return summed(table)


def held_out_nights(split: str, seed: int) -> Iterator[Arrays]:
    """Yield a split's bedrooms, and nights of its half of any recorded snorers."""
    yield from (load_arrays(path) for path in files_of("bedrooms") if path.name.startswith(split))
    if (path := PUBLIC / "snorers.npz").is_file():
        parts, clips = load_parts(parts_file(split)), list(load_arrays(path).values())
        for number, clip_db in enumerate(clips[SPLITS.index(split) - 1 :: 2]):
            rng = np.random.default_rng([seed, number])
            events = patients_events(rng, parts, SNORER_NIGHT_S, mild=number % 3 == 0)
            for name, own in zip(SNORERS, (events[:0], events), strict=True):
                spans_s = own[["onset_s", "duration_s"]].to_numpy(float)
                level_db = _repeated(rng, clip_db.astype(np.float32), spans_s, 6 * (number % 2))
                yield {
                    "condition": np.array(name),
                    "seconds": np.array(SNORER_NIGHT_S),
                    "level_db": level_db,
                    "clipped": np.zeros(len(level_db)),
                    "spans_s": spans_s,
                    "types": np.full(len(own), "apnea"),
                }


def _repeated(rng: Generator, clip_db: Floats, pauses_s: Floats, gasp_db: float) -> Floats:
    """Repeat a few breaths at random speeds, with only their own room's sound in the pauses."""
    count = SNORER_NIGHT_S * FRAME_RATE_HZ
    speeds = rng.uniform(0.85, 1.18, 2 * count // len(clip_db))
    pieces = [np.arange(rng.random(), len(clip_db), speed).astype(int) for speed in speeds]
    power = 10 ** (clip_db / 10)
    quietest = power[np.argsort(power.sum(axis=1))[: len(power) // 5]]
    room = quietest[rng.integers(0, len(quietest), count)]
    gain = np.concatenate([np.full(len(piece), rng.lognormal(0, 0.3)) for piece in pieces])[:count]
    for first, length in (pauses_s * FRAME_RATE_HZ).astype(int):
        gain[first + length :][: 8 * FRAME_RATE_HZ] *= 10 ** (gasp_db / 10)
    for first, length in (pauses_s * FRAME_RATE_HZ).astype(int):
        gain[first : first + length] = 0
    breaths = power[np.concatenate(pieces)[:count]]
    return 10 * np.log10(gain[:, None] * breaths + np.maximum(1 - gain[:, None], 0) * room)


@dataclass(frozen=True)
class _Framed:
    """Stands for a sound whose frames are already at hand."""

    duration_s: float
    rate_hz: float = BEDROOM_RATE_HZ

    def blocks(self, start_s: float = 0.0, stop_s: float | None = None) -> Iterator[Floats]:
        return iter(())


def compare_nights(nights: Iterable[Arrays], models: Sequence[Model]) -> pd.DataFrame:
    """Score stored nights, and return a row for each that compares the result with the truth."""
    rows = []
    for stored in nights:
        frames = night_frames(stored)
        night = Night(sound=(SoundPart(_Framed(frames.seconds)),))
        result, name = score(night, models=models, frames=frames), str(stored["condition"])
        compare = _compare_clip if name == CLIPS else compare_night
        rows.append(
            {"condition": name, **compare(night_events(stored), int(stored["seconds"]), result)}
        )
    return pd.DataFrame(rows)


def compare_night(truth: Sequence[Event], seconds: int, result: NightResult) -> dict[str, Any]:
    """Judge a night: it is right within 5 an hour or 30%, and declined without a grade."""
    index, found = len(truth) * 3600 / seconds, result.scored.events
    row = {
        "nights": 1,
        "declined": result.severity is None,
        "answers": result.screen != "unclear",
        "wrong_answers": result.screen == ("negative" if index >= SCREEN_CUTOFF else "positive"),
        "ill_but_normal": index >= SCREEN_CUTOFF and result.severity == "normal",
        "note": f"{index:.0f} gives {result.events_per_hour}: "
        + " ".join(problem["code"] for problem in result.summary["sound"]["problems"]),
    }
    if result.severity is None or result.events_per_hour is None:
        return row
    low, high = result.summary["events_per_hour_interval"]
    grades = [list(SEVERITIES).index(str(g)) for g in (result.severity, severity_of(index))]
    return row | {
        "right": abs(result.events_per_hour - index) <= max(5, 0.3 * index),
        "two_grades_off": abs(grades[0] - grades[1]) > 1,
        "in_range": low <= index <= high,
        "matched": 2 * len(match_events(truth, found)),
        "events": len(truth) + len(found),
    }


def _compare_clip(truth: Sequence[Event], seconds: int, result: NightResult) -> dict[str, Any]:
    whole = {
        number
        for number, event in enumerate(truth)
        if event.type != "hypopnea" and event.onset_s > 5 and event.end_s < seconds - 5
    }
    matched = {number for number, _ in match_events(truth, result.scored.events)}
    false = len(result.scored.events) - len(matched)
    return {"clips": 1, "apneas": len(whole), "listed": len(whole & matched), "false_events": false}


def summed(table: pd.DataFrame) -> dict[str, dict[str, float]]:
    """Add up the rows for each condition and each group of them, with the event F1."""
    groups = {name: [name] for name in table.condition} | {n: list(c) for n, c in TOTALS.items()}
    sums = {}
    for name, conditions in groups.items():
        rows = table[table.condition.isin(conditions)].drop(columns=["condition", "note"])
        own = rows.dropna(axis=1, how="all").astype(float).sum().astype(int).to_dict()
        matched, events = own.pop("matched", 0), own.pop("events", 0)
        sums[name] = own | ({"event_f1": round(matched / events, 2)} if matched else {})
    return sums
