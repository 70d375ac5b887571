"""Stage `nights`: assembled nights of the training split, for the quality model and the SVM."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.random import Generator

from screening.sensors.sound.frames import CLIPPED, Frames
from screening.sensors.sound.network import FRAME_RATE_HZ
from screening.simulate.bedroom import (
    NO_EVENTS,
    Bedroom,
    draw_bedroom,
    draw_events,
    draw_gain_control,
    draw_trigger,
    kept_tenths,
    record,
)
from screening.simulate.sleeper import BEDROOM_RATE_HZ, Parts, Sleeper, draw_sleeper
from screening.training.shipped import scenes
from screening.training.shipped.parts import load_parts, parts_file
from screening.training.shipped.work import Arrays, Stage
from screening.values import Event, Floats

NIGHT_FOLDS = 5
CLIP_LENGTHS_S = (45, 240)


def run(stage: Stage) -> dict[str, float]:
    """Write so many nights of each kind, with their events and what was in the room."""
    params, parts = stage.params, parts_file("training")
    stage.fill(
        _night,
        {
            f"{kind}-{number:04}": (parts, kind, number, params["seconds"], params["seed"])
            for kind, count in params["kinds"].items()
            for number in range(count)
        },
    )
    return {"nights": sum(params["kinds"].values())}


def _scorable(rng: Generator, parts: Parts, seconds: int) -> Bedroom:
    return draw_bedroom(rng, parts, seconds, scorable=True)


def _in_bouts(rng: Generator, parts: Parts) -> Sleeper:
    while not (who := draw_sleeper(rng, parts)).bouts:
        pass
    with_snores, without = rng.uniform([6, 3], [30, 12])
    return replace(who, bouts=(with_snores, without))


def _ill(rng: Generator, parts: Parts, seconds: int) -> pd.DataFrame:
    while len(events := draw_events(rng, parts, seconds)) < 12 * seconds / 3600:
        pass
    return events


def _bouts(rng: Generator, parts: Parts, seconds: int) -> Bedroom:
    """Snoring that comes and goes misleads most. Any events are sparse, to leave room for it."""
    bedroom = replace(_scorable(rng, parts, seconds), sleeper=_in_bouts(rng, parts))
    if rng.random() < 0.45:
        return replace(bedroom, events=NO_EVENTS)
    control = draw_gain_control(rng, rng.uniform(8, 22)) if rng.random() < 0.5 else None
    events = draw_events(rng, parts, seconds).sample(frac=0.45, random_state=rng).sort_index()
    return replace(bedroom, events=events, gain_control=control, partner=None)


def _only_snores(rng: Generator, parts: Parts, seconds: int) -> Bedroom:
    who = replace(_in_bouts(rng, parts), quiet_db=-60, out_db=-70)
    return replace(_scorable(rng, parts, seconds), sleeper=who, events=NO_EVENTS, partner=None)


def _no_gasps(rng: Generator, parts: Parts, seconds: int) -> Bedroom:
    """Apneas that end as quietly as a gap in snoring does."""
    who = replace(
        draw_sleeper(rng, parts),
        bouts=None,
        gasp_db=(0, rng.uniform(0, 3)),
        gasp_pace=(1, 1),
        gasp_timbre=0,
        click_share=rng.uniform(0, 0.4) * (rng.random() < 0.4),
    )
    events = _ill(rng, parts, seconds).assign(type="obstructive")
    return replace(_scorable(rng, parts, seconds), sleeper=who, events=events, partner=None)


def _plain(rng: Generator, parts: Parts, seconds: int) -> Bedroom:
    """One steady sleeper in a steady room, where even slight hypopneas should be heard."""
    while (who := draw_sleeper(rng, parts)).hypopnea_db[1] != -3:
        pass
    return Bedroom(seconds, who, draw_events(rng, parts, seconds), noise_db=-rng.uniform(6, 28))


def _partner(rng: Generator, parts: Parts, seconds: int) -> Bedroom:
    partner = replace(draw_sleeper(rng, parts), swells=0, bouts=None)
    bedroom = replace(_scorable(rng, parts, seconds), events=_ill(rng, parts, seconds))
    return replace(bedroom, partner=partner, partner_db=rng.uniform(-14, 4))


def _skipping(rng: Generator, parts: Parts, seconds: int) -> Bedroom:
    return replace(_scorable(rng, parts, seconds), events=_ill(rng, parts, seconds))


NIGHT_KINDS: dict[str, Callable[[Generator, Parts, int], Bedroom]] = {
    "scorable": _scorable,
    "plain": _plain,
    "bouts": _bouts,
    "no_gasps": _no_gasps,
    "clip": _scorable,  # so that the SVM has seen windows without minutes around them
    # The SVM learns from none of the following.
    "any": draw_bedroom,
    "any_clip": draw_bedroom,
    "only_snores": _only_snores,
    "partner": _partner,
    "skipping": _skipping,
}
FOR_THE_SVM = ("scorable", "plain", "bouts", "no_gasps", "clip")


def _night(item: tuple[Path, str, int, int, int]) -> Arrays:
    """Assemble a night from one fold's people and timelines, so that none crosses a fold."""
    path, kind, number, seconds, seed = item
    rng = np.random.default_rng([seed, list(NIGHT_KINDS).index(kind), number])
    parts, fold = load_parts(path), number % NIGHT_FOLDS
    own = replace(
        parts,
        snores=dict(list(parts.snores.items())[fold::NIGHT_FOLDS]),
        breaths=dict(list(parts.breaths.items())[fold::NIGHT_FOLDS]),
        timelines=parts.timelines[fold::NIGHT_FOLDS],
    )
    seconds = int(rng.integers(*CLIP_LENGTHS_S)) if kind.endswith("clip") else seconds
    bedroom = NIGHT_KINDS[kind](rng, own, seconds)
    recording = record(rng, own, bedroom)
    labels = scenes.scene_labels(bedroom, recording)
    truth = {name: track[0] for name, track in labels.items() if name != "reduced"}
    sound, truth["skipped"] = recording.sound, 0
    if kind == "skipping":
        sound = without_silence(sound, kept_tenths(sound, draw_trigger(rng)))
        lost_s = seconds - len(sound) / BEDROOM_RATE_HZ
        truth["skipped"] = 1 if lost_s > 0.2 * bedroom.events.duration_s.sum() else np.nan
    stored = stored_night(sound, scenes.through_microphone(rng, scenes.frames_of(sound)), bedroom)
    return stored | {"fold": np.array(fold)} | {f"is_{k}": np.array(v) for k, v in truth.items()}


def without_silence(sound: Floats, kept: np.ndarray) -> Floats:
    """Join the tenths of a second that a recorder kept, unless that is under a minute."""
    return sound.reshape(len(kept), -1)[kept].ravel() if kept.sum() >= 600 else sound


def stored_night(sound: Floats, power: Floats, bedroom: Bedroom) -> Arrays:
    """Return a night's frames and events, in little space."""
    return {
        "level_db": (10 * np.log10(power + 1e-20)).astype(np.float16),
        "clipped": (np.abs(sound) >= CLIPPED).reshape(len(power), -1).mean(1).astype(np.float16),
        "spans_s": bedroom.events[["onset_s", "duration_s"]].to_numpy(float),
        "types": bedroom.events.type.to_numpy().astype("U12"),
        "seconds": np.array(bedroom.seconds),
    }


def night_frames(stored: Arrays) -> Frames:
    """Return the frames of a stored night."""
    power = 10 ** (stored["level_db"].astype(np.float32) / 10)
    centres_hz = scenes.FRAMING.corners_hz[1:-1]
    return Frames(power, stored["clipped"].astype(np.float32), centres_hz, FRAME_RATE_HZ)


def night_events(stored: Arrays) -> tuple[Event, ...]:
    """Return the true events of a stored night."""
    rows = zip(stored["spans_s"].tolist(), stored["types"].tolist(), strict=True)
    return tuple(Event(onset_s, duration_s, kind) for (onset_s, duration_s), kind in rows)
