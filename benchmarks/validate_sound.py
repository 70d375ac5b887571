"""Accuracy of the sound model on assembled bedrooms, from parts that training never saw.

Usage: python -m benchmarks.validate_sound [--model MODEL] [--nights N | --clips N | --folder F]
With --folder it scores any labelled nights instead, laid out as CONDITION/NIGHT/, each with a
sound file and an events.csv.
"""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from benchmarks.bedroom import recorder, room
from benchmarks.bedroom.parts import RATE_HZ, Parts, load_parts, read_events
from benchmarks.bedroom.scene import NO_EVENTS, Bedroom, draw_bedroom, record
from benchmarks.bedroom.sleeper import Sleeper, draw_sleeper
from numpy.random import Generator

from benchmarks.common import DATA
from screening import NightResult, score_night
from screening.clinical import SEVERITIES, severity_of
from screening.models.file import SHIPPED
from screening.training.evaluation.metrics import match_events
from screening.values import Event

NIGHT_S = 3600
Change = Callable[[Generator, Parts, Bedroom], Bedroom]


def snorer(rng: Generator, parts: Parts) -> Sleeper:
    """Draw a steady snorer in a recorded voice, with quiet breaths 15 dB under the snores."""
    while not (who := draw_sleeper(rng, parts, varied=False)).snores:
        pass
    return replace(who, bouts=None, quiet_db=-15, out_db=min(who.out_db, -12))


def healthy(rng: Generator, parts: Parts, bedroom: Bedroom) -> Bedroom:
    return replace(bedroom, events=NO_EVENTS)


def empty(rng: Generator, parts: Parts, bedroom: Bedroom) -> Bedroom:
    return replace(bedroom, sleeper=None, events=NO_EVENTS)


def bouts(**traits: float) -> Change:
    return lambda rng, parts, b: replace(b, sleeper=replace(b.sleeper, bouts=(15, 6), **traits))


def gain(range_db: float) -> Change:
    return lambda rng, parts, b: replace(b, gain_control=recorder.draw_gain_control(rng, range_db))


def partner(level_db: float) -> Change:
    return lambda rng, parts, b: replace(b, partner=snorer(rng, parts), partner_db=level_db)


def loop(name: str, level_db: float) -> Change:
    def change(rng: Generator, parts: Parts, bedroom: Bedroom) -> Bedroom:
        sound = parts.backgrounds.get(name)
        sound = room.chained(rng, parts.household[name]) if sound is None else sound
        return replace(bedroom, background=sound, background_db=level_db)

    return change


def talk(rng: Generator, parts: Parts, bedroom: Bedroom) -> Bedroom:
    return replace(bedroom, speech=room.speech(rng, parts, NIGHT_S, varied=False), speech_db=-5)


CONDITIONS: dict[str, tuple[Change, ...]] = {
    "Apnea alone": (),
    "Apnea, 15 dB of gain control": (gain(15),),
    "Apnea, rain at -15 dB": (loop("rain", -15),),
    "Apnea, a partner at -12 dB": (partner(-12),),
    "Healthy": (healthy,),
    "Healthy, snoring on and off": (healthy, bouts()),
    "Healthy, traffic at -10 dB": (healthy, loop("city", -10)),
    "Apnea, a partner at 0 dB": (partner(0),),
    "Apnea, waves at 0 dB": (loop("sea_waves", 0),),
    "Apnea, speech at -5 dB": (talk,),
    "Apnea, 30 dB of gain control": (gain(30),),
    "Healthy, snoring on and off, breaths inaudible": (healthy, bouts(quiet_db=-60, out_db=-70)),
    "Empty bed, waves": (empty, loop("sea_waves", 0)),
    "Empty bed, speech": (empty, talk),
}


def assembled(nights: int, model: Path) -> Iterator[tuple[str, pd.DataFrame, NightResult]]:
    """Score each condition, with event times from UCD and PSG-Audio in turn."""
    parts = load_parts(DATA, held_out=True)
    ucd = [read_events(path) for path in sorted(DATA.glob("ucddb/*.events.csv"))]
    for number, (name, changes) in enumerate(CONDITIONS.items()):
        for night in range(nights):
            rng = np.random.default_rng([12, number, night])
            timelines = parts.timelines if night % 2 else ucd
            events = timelines[rng.integers(len(timelines))]
            events = events.assign(onset_s=events.onset_s - 3600 * rng.integers(1, 3))
            events = events[(events.onset_s > 0) & (events.onset_s + events.duration_s < NIGHT_S)]
            bedroom = Bedroom(NIGHT_S, snorer(rng, parts), events)
            for change in changes:
                bedroom = change(rng, parts, bedroom)
            sound = record(rng, parts, bedroom).sound
            yield name, bedroom.events, score_night(audio=(sound, RATE_HZ), model=model)


def report_clips(count: int, model: Path) -> None:
    """Print how many apneas are listed in clips of 1 to 4 minutes, from bedrooms of every kind."""
    parts = load_parts(DATA, held_out=True)
    apneas = listed = others = 0
    for number in range(count):
        rng = np.random.default_rng([10, number])
        seconds = int(rng.integers(60, 240))
        bedroom = draw_bedroom(rng, parts, seconds, scorable=True)
        result = score_night(audio=(record(rng, parts, bedroom).sound, RATE_HZ), model=model)
        truth = [Event(*row) for row in bedroom.events.itertuples(index=False)]
        whole = {
            index
            for index, event in enumerate(truth)
            if event.type != "hypopnea" and event.onset_s > 5 and event.end_s < seconds - 5
        }
        matched = {index for index, _ in match_events(truth, events_of(result))}
        apneas, listed = apneas + len(whole), listed + len(whole & matched)
        others += len(result.events) - len(matched)
    print(f"{count} clips: {listed} of {apneas} apneas listed, and {others} false events")


def events_of(result: NightResult) -> list[Event]:
    return [Event(e.onset_s, e.duration_s, e.type) for e in result.events.itertuples()]


def on_disk(folder: Path, model: Path) -> Iterator[tuple[str, pd.DataFrame, NightResult]]:
    for labels in sorted(folder.glob("*/*/events.csv")):
        sound = [path for path in labels.parent.iterdir() if path.suffix != ".csv"]
        yield labels.parents[1].name, read_events(labels), score_night(*sound, model=model)


def compared(name: str, labels: pd.DataFrame, result: NightResult) -> dict[str, object]:
    truth = [Event(*row) for row in labels.itertuples(index=False)]
    found = events_of(result)
    row: dict[str, object] = {"condition": name, "declined": result.severity is None}
    index = len(truth) * 3600 / result.summary["recording_s"]
    row["answered"] = result.screen != "unclear"
    row["wrong_answer"] = result.screen == ("negative" if index >= 15 else "positive")
    if result.severity is None:
        return row
    low, high = result.summary["events_per_hour_interval"]
    grades = [list(SEVERITIES).index(grade) for grade in (result.severity, severity_of(index))]
    return row | {
        "right": abs(result.events_per_hour - index) <= max(5, 0.3 * index),
        "two_grades_off": abs(grades[0] - grades[1]) > 1,
        "in_interval": low <= index <= high,
        "matched": 2 * len(match_events(truth, found)),
        "events": len(truth) + len(found),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", type=Path, default=SHIPPED / "sound.model")
    parser.add_argument("--nights", type=int, default=10, help="of each condition")
    parser.add_argument("--folder", type=Path)
    parser.add_argument("--clips", type=int, help="score this many short clips instead")
    args = parser.parse_args()
    if args.clips:
        report_clips(args.clips, args.model)
        return
    scored = on_disk(args.folder, args.model) if args.folder else assembled(args.nights, args.model)
    table = pd.DataFrame(compared(*night) for night in scored).assign(nights=1)
    sums = table.groupby("condition", sort=False).sum().astype(int)
    print(sums.assign(event_f1=(sums.matched / sums.events).round(2)).to_string())


if __name__ == "__main__":
    main()
