"""A whole bedroom: who and what is in it, and its sound."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from numpy.random import Generator

from screening.simulate.bedroom import recorder, room
from screening.simulate.bedroom.breaths import Track, plan_breaths, render_breaths
from screening.simulate.bedroom.parts import Parts
from screening.simulate.bedroom.sleeper import Sleeper, draw_sleeper
from screening.simulate.bedroom.voices import amplitude, draw_echo, reverberated
from screening.values import Floats

NO_EVENTS = pd.DataFrame({"onset_s": [], "duration_s": [], "type": []})


@dataclass(frozen=True, eq=False)
class Bedroom:
    """Levels are in dB from the sleeper's usual breath; None leaves a part out."""

    seconds: int
    sleeper: Sleeper | None
    events: pd.DataFrame = field(default_factory=NO_EVENTS.copy)
    noise_db: float = -28
    passing_every_s: float = 180
    partner: Sleeper | None = None
    partner_db: float = -12
    background: Floats | None = None  # played in a loop
    background_db: float = -15
    speech: Floats | None = None
    speech_db: float = -5
    gain_control: recorder.GainControl | None = None
    gated: bool = False
    clipping: bool = False


@dataclass(frozen=True, eq=False)
class Recording:
    """The sound as recorded, and its parts as they were before the recorder."""

    sound: Floats
    sleeper: Track | None
    partner: Track | None
    speech: Floats | None
    noise: Floats  # steady noise and the background
    passing: Floats
    gain_db: Floats  # of the gain control, `recorder.STEPS_PER_S` a second


def record(rng: Generator, parts: Parts, bedroom: Bedroom) -> Recording:
    """Make the bedroom's sound, and pass it through the recorder."""
    seconds, echo = bedroom.seconds, (rng.uniform(0.1, 0.7), rng.uniform(0.05, 1.1))

    def heard(who: Sleeper | None, events: pd.DataFrame, level_db: float) -> Track | None:
        if who is None:
            return None
        track = render_breaths(rng, who, plan_breaths(rng, who, events, seconds), seconds)
        track.sound = _at_level(reverberated(track.sound, draw_echo(rng, *echo)), level_db)
        return track

    tracks = (
        heard(bedroom.sleeper, bedroom.events, 0),
        heard(bedroom.partner, NO_EVENTS, bedroom.partner_db),
    )
    noise = _at_level(room.steady_noise(rng, seconds), bedroom.noise_db)
    if bedroom.background is not None:
        loop = bedroom.background / bedroom.background.std()
        noise += _at_level(np.resize(loop, len(noise)), bedroom.background_db)
    speech = bedroom.speech
    if speech is not None:
        speech = _at_level(reverberated(speech, draw_echo(rng, *echo)), bedroom.speech_db)
    passing = room.passing_sounds(rng, parts, seconds, bedroom.passing_every_s)
    sound: Floats = noise + passing + sum(track.sound for track in tracks if track)
    sound += 0 if speech is None else speech
    gain_db: Floats = np.zeros(seconds * recorder.STEPS_PER_S)
    gate_db = recorder.gate_db(rng, sound) if bedroom.gated else 0
    if bedroom.gain_control:
        gain_db = recorder.gain_db(sound, bedroom.gain_control)
    sound = recorder.amplified(sound, gain_db + gate_db)
    sound *= np.float32(rng.uniform(1, 6) if bedroom.clipping else 0.4) / np.quantile(
        np.abs(sound[::11]), 0.9999
    )
    return Recording(np.clip(sound, -1, 1), *tracks, speech, noise, passing, gain_db)


def _at_level(sound: Floats, level_db: float) -> Floats:
    return sound * np.float32(amplitude(level_db))


def draw_bedroom(rng: Generator, parts: Parts, seconds: int, *, scorable: bool = False) -> Bedroom:
    """Draw any bedroom at all or, if `scorable`, one whose sleeper should be heard."""
    sleeper = draw_sleeper(rng, parts) if scorable or rng.random() < 0.84 else None
    bedroom = Bedroom(
        seconds,
        sleeper,
        draw_events(rng, parts, seconds) if sleeper else NO_EVENTS,
        noise_db=-rng.triangular(0 if scorable else -10, 20, 50),
        passing_every_s=np.exp(rng.uniform(np.log(30 if sleeper else 3), np.log(500))),
        gated=rng.random() < 0.05,
        clipping=rng.random() < 0.06,
    )
    if sleeper and sleeper.bouts and rng.random() < 0.25:  # only the snores can be heard
        bedroom = replace(bedroom, sleeper=replace(sleeper, quiet_db=-60, out_db=-70))
    if rng.random() < 0.3:
        control = recorder.draw_gain_control(rng, rng.uniform(5, 24 if scorable else 34))
        bedroom = replace(bedroom, gain_control=control)
    if sleeper and rng.random() < (0.15 if scorable else 0.3):
        partner = replace(draw_sleeper(rng, parts), swells=0)
        partner = replace(partner, bouts=None) if rng.random() < 0.5 else partner
        level_db = rng.uniform(-20, -7) if scorable or rng.random() < 0.55 else rng.uniform(-6, 2)
        bedroom = replace(bedroom, partner=partner, partner_db=level_db)
    if rng.random() < (0.25 if sleeper else 0.6):
        plays = room.music(rng, 60) if rng.random() < 0.1 else room.draw_background(rng, parts)
        level_db = rng.uniform(-28, -6 if scorable else 6)
        bedroom = replace(bedroom, background=plays, background_db=level_db)
    if not sleeper and rng.random() < 0.4:
        unrest = room.unrest(rng, parts, seconds)
        bedroom = replace(bedroom, background=unrest, background_db=rng.uniform(-15, 6))
    if parts.speech and rng.random() < (0.1 if sleeper else 0.25):
        level_db = rng.uniform(-28, -14 if scorable else 5)
        bedroom = replace(bedroom, speech=room.speech(rng, parts, seconds), speech_db=level_db)
    return bedroom


def draw_events(rng: Generator, parts: Parts, seconds: int) -> pd.DataFrame:
    """Draw a stretch of a timeline, often thinned or emptied, since most patients are severe."""
    rows = parts.timelines[rng.integers(len(parts.timelines))]
    durations_s = rows.duration_s.to_numpy(float)
    gaps_s = np.diff(rows.onset_s, prepend=0) - np.r_[0, durations_s[:-1]]
    if rng.random() < 0.35:  # at other hospitals, a breath or two may part two events
        gaps_s = gaps_s * rng.uniform(0.25, 0.7)
    durations_s = np.clip(durations_s * max(1, rng.uniform(0.6, 1.6)), 10, 85)
    onsets_s = np.cumsum(np.maximum(gaps_s, 4) + durations_s) - durations_s
    onsets_s -= rng.choice(onsets_s) - rng.uniform(0, seconds)
    kept = rng.random(len(rows)) < rng.choice([0, 0.15, 0.5, 1], p=[0.25, 0.1, 0.15, 0.5])
    # Milder patients have more hypopneas.
    softened = rng.random(len(rows)) < rng.choice([0, 0.5, 0.9], p=[0.35, 0.25, 0.4])
    types = np.where(softened, "hypopnea", rows.type)
    events = pd.DataFrame({"onset_s": onsets_s, "duration_s": durations_s, "type": types}).round()
    return events[kept & (onsets_s + durations_s > 1) & (onsets_s < seconds - 1)]
