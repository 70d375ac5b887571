"""Assemble the sound of a bedroom, from recorded parts where there are any, else synthetic ones.

The level of a baseline breath or snore is 1, or 0 dB. Sound is made at the sound model's rate.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import ndimage, signal

from screening.simulate.sleeper import (
    BEDROOM_RATE_HZ,
    Parts,
    Sleeper,
    Takes,
    Track,
    amplitude,
    colour,
    draw_echo,
    draw_sleeper,
    filtered,
    plan_breaths,
    render_breaths,
    reverberated,
    shaped,
)
from screening.values import Flags, Floats

STEPS_PER_S = 50
STEP = BEDROOM_RATE_HZ // STEPS_PER_S

NO_EVENTS = pd.DataFrame({"onset_s": [], "duration_s": [], "type": []})

NOISE_PIECE_S = 20
# The kinds of household sound that may go on all night.
LASTING_KINDS = (
    "airplane", "crickets", "engine", "helicopter", "rain", "sea_waves", "thunderstorm", "train",
    "vacuum_cleaner", "washing_machine", "wind", "clock_tick", "water_drops",
)  # fmt: skip


# The recorder: a phone's automatic gain, noise reduction and skipping of silence


@dataclass(frozen=True)
class GainControl:
    """Turns loud sound down at once, holds, and comes back at a steady rate."""

    range_db: float  # by which the loud breaths are turned down
    hold_s: float
    release_db_per_s: float
    slope: float  # 1 levels all loud sound; 0.5 is a compressor of 2:1
    attack_s: float
    most_db: float


@dataclass(frozen=True)
class Trigger:
    """Records only from just before a sound until some time after it, as snoring apps do."""

    over_room_db: float
    hangover_s: float
    pre_roll_s: float = 0


def draw_trigger(rng: Generator) -> Trigger:
    """Draw the settings of a recorder that skips silence."""
    hangover_s = np.exp(rng.uniform(np.log(0.4), np.log(9)))
    return Trigger(rng.uniform(3, 14), hangover_s, rng.uniform(0, 1.5) * (rng.random() < 0.35))


def kept_tenths(sound: Floats, trigger: Trigger) -> Flags:
    """Flag each tenth of a second that the recorder saves."""
    level_db = 10 * np.log10(np.square(sound).reshape(-1, BEDROOM_RATE_HZ // 10).mean(1) + 1e-14)
    loud = level_db > np.quantile(level_db, 0.1) + trigger.over_room_db
    before, after = round(10 * trigger.pre_roll_s), round(10 * trigger.hangover_s)
    return np.convolve(loud, np.ones(before + 1 + after))[before:][: len(loud)] > 0


def draw_gain_control(rng: Generator, range_db: float) -> GainControl:
    """Draw an automatic gain control with that range."""
    return GainControl(
        range_db,
        hold_s=rng.uniform(0, 4.5) * (rng.random() < 0.8),
        release_db_per_s=np.exp(rng.uniform(np.log(2), np.log(25))),
        slope=min(1, rng.uniform(0.55, 1.6)),
        attack_s=rng.uniform(0, 0.12) * (rng.random() < 0.5),
        most_db=range_db + (rng.uniform(0, 6) if rng.random() < 0.3 else 60),
    )


def _control_gain_db(sound: Floats, control: GainControl) -> Floats:
    """Return the gain in each step, 0 dB being the highest."""
    level_db = _level_db(sound)
    threshold_db = np.quantile(level_db, 0.95) - control.range_db / control.slope
    wanted_db = np.clip((level_db - threshold_db) * control.slope, 0, control.most_db)
    hold = 1 + int(control.hold_s * STEPS_PER_S)
    held_db = ndimage.maximum_filter1d(wanted_db, hold, origin=(hold - 1) // 2)
    released_db = np.arange(len(held_db)) * control.release_db_per_s / STEPS_PER_S
    cut_db = np.maximum.accumulate(held_db + released_db) - released_db
    return -_smoothed(cut_db, control.attack_s)


def _gate_gain_db(rng: Generator, sound: Floats) -> Floats:
    """Return the gain of a noise gate, which shuts where sound is near the room's level."""
    level_db = _smoothed(_level_db(sound), 0.08)
    is_open = level_db > np.quantile(level_db, 0.15) + rng.uniform(3, 9)
    is_open = ndimage.maximum_filter1d(is_open, rng.integers(3, 20))
    depth_db = rng.uniform(12, 40) if rng.random() < 0.6 else 120
    return -_smoothed(depth_db * ~is_open, rng.uniform(0.01, 0.08))


def _amplified(sound: Floats, steps_db: Floats) -> Floats:
    """Apply a gain that has one value for each step."""
    return (sound.reshape(-1, STEP) * amplitude(steps_db).astype(np.float32)[:, None]).ravel()


def _level_db(sound: Floats) -> Floats:
    return 10 * np.log10(np.square(sound).reshape(-1, STEP).mean(axis=1) + 1e-12)


def _smoothed(steps: Floats, time_s: float) -> Floats:
    kept = np.exp(-1 / (time_s * STEPS_PER_S + 1e-3))
    return signal.lfilter([1 - kept], [1, -kept], steps - steps[0]) + steps[0]


# The whole bedroom


@dataclass(frozen=True, eq=False)
class Bedroom:
    """Levels are in dB from the sleeper's baseline breath; None leaves a part out."""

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
    gain_control: GainControl | None = None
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
    gain_db: Floats  # of the gain control, `STEPS_PER_S` a second


def record(rng: Generator, parts: Parts, bedroom: Bedroom) -> Recording:
    """Make the bedroom's sound, and pass it through the recorder."""
    seconds, echo = bedroom.seconds, (rng.uniform(0.1, 0.7), rng.uniform(0.05, 1.1))

    def in_room(who: Sleeper | None, events: pd.DataFrame, level_db: float) -> Track | None:
        if who is None:
            return None
        track = render_breaths(rng, who, plan_breaths(rng, who, events, seconds), seconds)
        track.sound = _at_level(reverberated(track.sound, draw_echo(rng, *echo)), level_db)
        return track

    tracks = (
        in_room(bedroom.sleeper, bedroom.events, 0),
        in_room(bedroom.partner, NO_EVENTS, bedroom.partner_db),
    )
    noise = _at_level(steady_noise(rng, seconds), bedroom.noise_db)
    if bedroom.background is not None:
        loop = bedroom.background / bedroom.background.std()
        noise += _at_level(np.resize(loop, len(noise)), bedroom.background_db)
    speech = bedroom.speech
    if speech is not None:
        speech = _at_level(reverberated(speech, draw_echo(rng, *echo)), bedroom.speech_db)
    passing = passing_sounds(rng, parts, seconds, bedroom.passing_every_s)
    sound: Floats = noise + passing + sum(track.sound for track in tracks if track)
    sound += 0 if speech is None else speech
    gain_db: Floats = np.zeros(seconds * STEPS_PER_S)
    gate_db = _gate_gain_db(rng, sound) if bedroom.gated else 0
    if bedroom.gain_control:
        gain_db = _control_gain_db(sound, bedroom.gain_control)
    sound = _amplified(sound, gain_db + gate_db)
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
        control = draw_gain_control(rng, rng.uniform(5, 24 if scorable else 34))
        bedroom = replace(bedroom, gain_control=control)
    if sleeper and rng.random() < (0.15 if scorable else 0.3):
        partner = replace(draw_sleeper(rng, parts), swells=0)
        partner = replace(partner, bouts=None) if rng.random() < 0.5 else partner
        level_db = rng.uniform(-20, -7) if scorable or rng.random() < 0.55 else rng.uniform(-6, 2)
        bedroom = replace(bedroom, partner=partner, partner_db=level_db)
    if rng.random() < (0.25 if sleeper else 0.6):
        plays = _draw_music(rng, 60) if rng.random() < 0.1 else draw_background(rng, parts)
        level_db = rng.uniform(-28, -6 if scorable else 6)
        bedroom = replace(bedroom, background=plays, background_db=level_db)
    if not sleeper and rng.random() < 0.4:
        unrest = _draw_unrest(rng, parts, seconds)
        bedroom = replace(bedroom, background=unrest, background_db=rng.uniform(-15, 6))
    if parts.speech and rng.random() < (0.1 if sleeper else 0.25):
        level_db = rng.uniform(-28, -14 if scorable else 5)
        bedroom = replace(bedroom, speech=draw_speech(rng, parts, seconds), speech_db=level_db)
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


# The room: steady noise, passing sounds, machines and speech


def steady_noise(rng: Generator, seconds: int, room: Generator | None = None) -> Floats:
    """Make noise from white to brown, perhaps with mains hum, at unit level.

    `room` draws its colour, so that the pieces of a long night can share one.
    """
    room = room or rng
    hz = np.linspace(0, BEDROOM_RATE_HZ / 2, 64)
    slope_db = -10 * room.uniform(0, 1.3) * np.log10(1 + (hz / room.uniform(60, 400)) ** 2)
    size = NOISE_PIECE_S * BEDROOM_RATE_HZ
    piece = filtered(rng.standard_normal(size, np.float32), slope_db + colour(room, 2))
    # Short cuts from random places, so that the noise never repeats itself.
    overlap = BEDROOM_RATE_HZ // 50
    starts = rng.integers(0, size - BEDROOM_RATE_HZ - overlap, seconds)
    cuts = np.stack([piece[start : start + BEDROOM_RATE_HZ + overlap] for start in starts])
    fade = np.sin(np.linspace(0, np.pi / 2, overlap, dtype=np.float32))
    cuts[1:, :overlap] = cuts[1:, :overlap] * fade + cuts[:-1, BEDROOM_RATE_HZ:] * fade[::-1]
    cuts = cuts[:, :BEDROOM_RATE_HZ]
    if room.random() < 0.25:
        phase = 2 * np.pi * room.choice([50, 60]) * np.arange(BEDROOM_RATE_HZ) / BEDROOM_RATE_HZ
        hum = [room.uniform(0, 1.5 / k) * np.sin(k * phase) for k in range(1, 9)]
        cuts += np.sum(hum, axis=0, dtype=np.float32)
    return cuts.ravel() / cuts[:10].std()


def passing_sounds(rng: Generator, parts: Parts, seconds: int, every_s: float) -> Floats:
    """Scatter household sounds, knocks and the rustle of bedclothes."""
    sound = np.zeros(seconds * BEDROOM_RATE_HZ, np.float32)
    for first in rng.integers(0, len(sound), rng.poisson(seconds / every_s)):
        clips = _household(rng, parts) if rng.random() < 0.8 else [_rustle(rng)]
        clip = clips[rng.integers(len(clips))]
        clip = filtered(clip, colour(rng, 3), rng.lognormal(0, 0.12))
        clip = shaped(clip, len(clip) / BEDROOM_RATE_HZ, rng.uniform(0.02, 0.8), 1)
        target = sound[first : first + len(clip)]
        target += clip[: len(target)] * np.float32(amplitude(rng.uniform(-28, 6)))
    return sound


def _draw_unrest(rng: Generator, parts: Parts, seconds: int) -> Floats:
    """Repeat one kind of sound at random times: a dog, a baby, or bursts of noise from a street."""
    sound, every_s = np.zeros(seconds * BEDROOM_RATE_HZ, np.float32), rng.uniform(1.5, 8)
    clips = _household(rng, parts)
    longest_s, taper, bursts = rng.uniform(1.5, 5), rng.uniform(0.1, 1.3), rng.random() < 0.4
    if bursts:
        own_db = colour(rng, rng.uniform(0, 6))
        clips = [filtered(rng.standard_normal(5 * BEDROOM_RATE_HZ), own_db) for _ in range(3)]
    for first in rng.integers(0, len(sound), int(seconds / every_s)):
        length_s = rng.uniform(0.2, longest_s) if bursts else 5
        clip = shaped(
            clips[rng.integers(len(clips))], length_s, min(taper, 1) if bursts else 0.1, 1
        )
        target = sound[first : first + len(clip)]
        target += clip[: len(target)] * np.float32(amplitude(rng.normal(0, 5)))
    return sound


def _household(rng: Generator, parts: Parts) -> Takes:
    kinds = list(parts.household)
    return parts.household[rng.choice(kinds)] if kinds else [_rustle(rng)]


def _rustle(rng: Generator) -> Floats:
    size = int(rng.uniform(0.2, 7) * BEDROOM_RATE_HZ)
    knots = rng.exponential(size=2 + int(size * rng.uniform(0, 25) / BEDROOM_RATE_HZ)) ** 2
    envelope = np.interp(np.linspace(0, len(knots) - 1, size), range(len(knots)), knots)
    return filtered(rng.standard_normal(size) * envelope, colour(rng, 8))


def draw_background(rng: Generator, parts: Parts) -> Floats:
    """Draw one turn of something that sounds all night, in another colour and speed."""
    choice = rng.random() if parts.backgrounds else 1
    if choice < 0.45:
        # Waves come nearest to breathing, so they are drawn most.
        weights = np.array([1 + 2 * (name == "waves") for name in parts.backgrounds], float)
        (loop,) = parts.backgrounds[rng.choice(list(parts.backgrounds), p=weights / weights.sum())]
        loop = np.roll(loop, rng.integers(len(loop)))
    elif choice < 0.8:
        kind = rng.choice(
            [kind for kind in (*LASTING_KINDS, *["sea_waves"] * 3) if kind in parts.household]
        )
        loop = chained(rng, parts.household[kind])
    else:
        loop = _swells(rng)
    return filtered(loop, colour(rng, 3), rng.lognormal(0, 0.15))


def chained(rng: Generator, clips: Takes, count: int = 14) -> Floats:
    """Join clips of one kind, each fading into the next."""
    sound, first = np.zeros(6 * count * BEDROOM_RATE_HZ, np.float32), 0
    for number in rng.integers(0, len(clips), count):
        clip = shaped(clips[number], 5, 0.4, 1) * np.float32(amplitude(rng.normal(0, 2)))
        sound[first : first + len(clip)] += clip
        first += int(0.83 * len(clip))
    return sound[:first] / sound[:first].std()


def _swells(rng: Generator) -> Floats:
    """Make surf or passing cars: broad noise that swells at uneven times and changes colour."""
    sound = 0.5 * rng.uniform(0.1, 1) * steady_noise(rng, 100)
    every_s, own_db, at_s = rng.uniform(4, 14), colour(rng, 5), 0.0
    while (at_s := at_s + every_s * rng.lognormal(0, 0.4)) < 100:
        length_s = rng.uniform(3.5, 12)
        for delay_s in (0, rng.uniform(0.2, 1.5)):
            noise = rng.standard_normal(int(length_s * BEDROOM_RATE_HZ), np.float32)
            swell = shaped(
                filtered(noise, own_db + colour(rng, 4)), length_s, 1, rng.uniform(0.4, 1)
            )
            target = sound[int((at_s + delay_s) * BEDROOM_RATE_HZ) :][: len(swell)]
            target += swell[: len(target)] * np.float32(amplitude(rng.normal(0, 3)))
    return sound


def _draw_music(rng: Generator, seconds: int) -> Floats:
    """Make notes with harmonics on a beat, as a stand-in for a radio's music."""
    sound, beat = (
        np.zeros(seconds * BEDROOM_RATE_HZ, np.float32),
        int(rng.uniform(0.2, 0.9) * BEDROOM_RATE_HZ),
    )
    time_s = np.arange(3 * beat, dtype=np.float32) / BEDROOM_RATE_HZ
    fade = np.exp(-time_s / np.float32(rng.uniform(0.1, 1.5))) * np.minimum(time_s * 50, 1)
    pitches_hz = rng.uniform(80, 300) * 2 ** (np.array([0, 2, 4, 5, 7, 9, 12, 14, 16, 19]) / 12)
    notes = [
        fade * sum(np.sin(2 * np.pi * k * hz * time_s) / k for k in range(1, 6) if k * hz < 2400)
        for hz in pitches_hz
    ]
    for first in range(0, len(sound), beat):
        target = sound[first : first + 3 * beat]
        target += notes[rng.integers(len(notes))][: len(target)] * rng.choice([0, 0.5, 1, 1])
    return sound / (sound.std() + 1e-9)


def draw_speech(rng: Generator, parts: Parts, seconds: int, *, varied: bool = True) -> Floats:
    """Make talk by one or two voices with pauses between their sentences, at unit level."""
    voices = [parts.speech[name] for name in rng.choice(list(parts.speech), 2)]
    response_db = colour(rng, 4 * varied)
    speeds, pause_s = rng.lognormal(-0.08 * varied, 0.16 * varied, 2), rng.uniform(0.1, 1.5)
    pieces, size = [], 0
    while size < seconds * BEDROOM_RATE_HZ:
        turn = rng.integers(2)
        sentence = voices[turn][rng.integers(len(voices[turn]))][: 20 * BEDROOM_RATE_HZ]
        pieces.append(filtered(sentence, response_db, speeds[turn]))
        pieces.append(np.zeros(int(rng.exponential(pause_s) * BEDROOM_RATE_HZ), np.float32))
        size += len(pieces[-2]) + len(pieces[-1])
    sound = np.concatenate(pieces)[: seconds * BEDROOM_RATE_HZ]
    return sound / sound.std()
