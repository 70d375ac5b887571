"""One sleeper: single snores and breaths, and the traits that stay through the night."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import fft, signal

from screening.values import Flags, Floats, Ints

# Single snores and breaths: recorded ones in another pitch and colour, or synthetic ones.

BEDROOM_RATE_HZ = 5000
Takes = list[Floats]

SYNTHETIC_SHARE = 0.3
TAKES = 6

Level = TypeVar("Level", float, Floats)


@dataclass(frozen=True, eq=False)
class Parts:
    """Waveforms are float32 at `BEDROOM_RATE_HZ`. What is left empty is made synthetically."""

    snores: dict[str, Takes] = field(default_factory=dict)  # single sounds, by person
    breaths: dict[str, Takes] = field(default_factory=dict)
    household: dict[str, Takes] = field(default_factory=dict)  # by kind
    backgrounds: dict[str, Takes] = field(default_factory=dict)
    speech: dict[str, Takes] = field(default_factory=dict)  # by voice
    timing: list[pd.DataFrame] = field(default_factory=list)  # time_s and flow of each breath
    timelines: list[pd.DataFrame] = field(default_factory=list)  # experts' events


SYNTHETIC = Parts()


def amplitude(level_db: Level) -> Level:
    """Return the factor that changes a sound's level by so many dB."""
    return 10 ** (level_db / 20)


def wander(rng: Generator, seconds: int, step_s: int) -> Floats:
    """Draw a slow random curve of about unit spread, one value a second."""
    knots = rng.standard_normal(seconds // step_s + 2)
    return np.interp(np.arange(seconds) / step_s, np.arange(len(knots)), knots)


def colour(rng: Generator, spread_db: float) -> Floats:
    """Draw a smooth frequency response, in dB at even steps from 0 Hz to half the rate."""
    orders = np.arange(1, 9)
    place = np.log1p(np.linspace(0, BEDROOM_RATE_HZ / 2, 64) / 400)
    return np.cos(np.pi * np.outer(place / place[-1], orders)) @ rng.normal(0, spread_db / orders)


def _resonances(rng: Generator) -> Floats:
    """Draw the peaks and notches of one airway and its room, laid out as `colour` is."""
    place, count = np.linspace(0, 1, 64)[:, None], rng.integers(4)
    bumps = np.exp(-(((place - rng.random(count)) / rng.uniform(0.03, 0.16, count)) ** 2))
    return bumps @ rng.uniform(-14, 20, count)


def filtered(sound: Floats, response_db: Floats, speed: float = 1) -> Floats:
    """Return the sound through a frequency response and at another speed, at unit level."""
    size = fft.next_fast_len(len(sound), real=True)
    spectrum = fft.rfft(sound, size)
    steps = np.linspace(0, len(response_db) - 1, len(spectrum))
    gains = np.interp(steps, np.arange(len(response_db)), amplitude(response_db))
    spectrum *= np.where(steps > 0.8, gains, 0).astype(np.float32)
    new_size = fft.next_fast_len(int(size / speed), real=True)
    changed = fft.irfft(spectrum, new_size)[: len(sound) * new_size // size]
    return (changed / (changed.std() + 1e-12)).astype(np.float32)


def draw_voice(rng: Generator, recorded: dict[str, Takes], *, snoring: bool, varied: bool) -> Takes:
    """Draw a few takes of one person's snore or breath. Unless `varied`, they are as recorded."""
    if not recorded or (varied and rng.random() < SYNTHETIC_SHARE):
        return _synthetic(rng, snoring)
    takes = recorded[rng.choice(list(recorded))]
    if not varied:
        return takes
    own_db, speed = colour(rng, rng.uniform(0, 6)) + _resonances(rng), rng.lognormal(0, 0.2)
    variety = rng.uniform(0, 1.2) ** 2
    return [
        filtered(
            takes[rng.integers(len(takes))],
            own_db + colour(rng, 4 * variety),
            speed * rng.lognormal(0, 0.12 * variety),
        )
        for _ in range(TAKES)
    ]


def in_pieces(rng: Generator, takes: Takes, others: Takes) -> Takes:
    """Return takes that falter, or change their sound halfway, as real breaths often do."""
    pieced = []
    for number in range(TAKES):
        first, second = takes[number % len(takes)], others[rng.integers(len(others))]
        head = shaped(first, rng.uniform(0.4, 1.1), rng.uniform(0.1, 0.5), 1)
        tail = shaped(second if rng.random() < 0.6 else first, rng.uniform(0.15, 0.9), 0.3, 1)
        gap = np.zeros(
            int(rng.uniform(0, 0.3) * BEDROOM_RATE_HZ * (rng.random() < 0.6)), np.float32
        )
        parts = [head, gap, tail * np.float32(amplitude(rng.uniform(-12, 4)))]
        pieced.append(np.concatenate(parts[:: rng.choice([1, -1])]))
    return [take / take.std() for take in pieced]


def stuttering(rng: Generator, takes: Takes) -> Takes:
    """Return takes that come in bursts, as when the airway opens and shuts within one breath."""
    burst_hz, depth, sharpness = rng.uniform([1.8, 0.7, 1], [9, 1, 5])
    chopped = []
    for take in takes[:TAKES]:
        phase = np.cumsum(np.exp(0.25 * wander(rng, len(take), 1000))) * burst_hz / BEDROOM_RATE_HZ
        bursts = 1 - depth + depth * np.abs(np.sin(np.pi * phase)) ** (2 * sharpness)
        chopped.append((take * bursts / (take * bursts).std()).astype(np.float32))
    return chopped


def voiced(rng: Generator) -> Takes:
    """Make a moan or a whistle: a tone that glides, which many sleepers make in breathing out."""
    pitch_hz = np.exp(rng.uniform(np.log(90), np.log(320 if rng.random() < 0.65 else 1400)))
    size, takes = int(1.6 * BEDROOM_RATE_HZ), []
    tune, airy = rng.normal(0, rng.uniform(0.02, 0.3), 5), rng.uniform(0.02, 0.6)
    response_db = colour(rng, 5) + _resonances(rng) - np.linspace(0, rng.uniform(0, 25), 64)
    for _ in range(TAKES):
        glide = np.interp(np.linspace(0, 4, size), range(5), tune + rng.normal(0, 0.04, 5))
        cycles = np.cumsum(pitch_hz * np.exp(glide)) / BEDROOM_RATE_HZ
        orders = np.arange(1, 2 + int(1800 / pitch_hz), dtype=np.float32)
        tone = np.sin(np.outer((2 * np.pi * (cycles % 1)).astype(np.float32), orders)).sum(axis=1)
        noise = airy * rng.standard_normal(size, np.float32)
        takes.append(filtered(tone / tone.std() + noise, response_db))
    return takes


def _synthetic(rng: Generator, snoring: bool) -> Takes:
    """Make noise through the airway's _resonances; in a snore the soft palate flaps as well."""
    hz = np.linspace(0, BEDROOM_RATE_HZ / 2, 256)
    pitch_hz, pitched = np.exp(rng.uniform(np.log(25), np.log(260))), rng.random() < 0.8
    lowest_hz = np.exp(rng.uniform(*np.log((100, 900) if pitched else (100, 300))))
    lowest_hz = lowest_hz if snoring else rng.uniform(500, 1600)
    centres_hz = lowest_hz + np.r_[0, rng.uniform(300, 1500, 2)]
    widths_hz = centres_hz * rng.uniform(0.15, 0.7, 3)
    heights = amplitude(np.r_[0, rng.uniform(-30, -8 if snoring and not pitched else 2, 2)])
    steepness, takes = rng.uniform(0.5, 1.5), []
    for _ in range(TAKES):
        source = rng.standard_normal(int(1.6 * BEDROOM_RATE_HZ)).astype(np.float32)
        if snoring and pitched:
            glide = np.interp(np.linspace(0, 5, len(source)), range(6), rng.normal(0, 0.08, 6))
            cycles = (
                np.cumsum(pitch_hz * np.exp(glide + 0.5 * source * rng.random())) / BEDROOM_RATE_HZ
            )
            flaps = np.diff(np.floor(cycles), prepend=0)
            source = flaps / flaps.std() + rng.uniform(0.05, 0.8) * source * (cycles % 1)
        detuned = (hz[:, None] - centres_hz * rng.lognormal(0, 0.04)) / widths_hz
        response = (heights / (1 + detuned**2) ** steepness).sum(axis=1)
        takes.append(filtered(source, 20 * np.log10(response)))
    return takes


def shaped(take: Floats, length_s: float, taper: float, skew: float) -> Floats:
    """Cut or mirror a take to length, and fade it. With `skew` over 1 it swells slowly."""
    size = max(50, int(length_s * BEDROOM_RATE_HZ))
    spare = len(take) - size
    piece = take[spare // 2 :][:size] if spare >= 0 else np.pad(take, (0, -spare), "reflect")
    place = np.linspace(0, 1, size, dtype=np.float32) ** np.float32(skew)
    ramp = np.minimum(np.minimum(place, 1 - place) * np.float32(2 / taper), 1)
    return piece * np.sin(np.float32(np.pi / 2) * ramp) ** 2


def draw_echo(rng: Generator, decay_s: float, wet: float) -> Floats:
    """Draw a room's impulse response, whose echoes fall by 60 dB in `decay_s`."""
    size = int(decay_s * BEDROOM_RATE_HZ)
    tail = rng.standard_normal(size) * amplitude(np.linspace(0, -60, size))
    response = (wet * tail / np.linalg.norm(tail)).astype(np.float32)
    response[0] += 1
    return response / np.float32(np.hypot(1, wet))


def reverberated(sound: Floats, echo: Floats) -> Floats:
    """Return the sound in a room with that impulse response."""
    return np.asarray(signal.oaconvolve(sound, echo)[: len(sound)])


# The sleeper's traits

CYCLE_BREATHS = 3000
TENTH = BEDROOM_RATE_HZ // 10  # samples in one label
SOUND_KINDS = ("room", "snore", "breath", "gasp", "click")


@dataclass(frozen=True, eq=False)
class Sleeper:
    """What stays with a person through the night. Levels are in dB from their baseline breath."""

    loud: Takes  # takes of the baseline sound of breathing in
    snores: bool  # whether that is a snore
    quiet: Takes  # breathing in, between bouts of snoring
    out: Takes
    out_kind: str
    gasps: Takes
    periods_s: Floats  # a cycle of breaths: the length of each, and its level
    levels_db: Floats
    in_turn: int  # above 0, so many takes and paces follow each other in a fixed order
    in_share: tuple[float, float]  # of the period
    out_share: float
    out_from: float  # the share of the period after which breathing out begins
    smack_share: float  # of breaths, followed by a click of the mouth
    taper: float
    skew: float
    quiet_db: float
    out_db: float
    out_follows: bool  # breathing out falls quiet between bouts as well
    bouts: tuple[float, float] | None  # mean breaths with snoring, then without
    mixed_share: float  # of breaths that are quiet at random
    drift_db: float
    turns: float  # an hour: changes of posture, and so of level
    swells: float  # an hour: spells of softer breaths that end without a gasp
    gasp_db: tuple[float, float]
    gasp_pace: tuple[float, float]
    gasp_timbre: float  # share of gasps that sound unlike the baseline breath
    hypopnea_db: tuple[float, float]
    snored_through_share: float  # of hypopneas, which show only in the breaths that end them
    unsnored_share: float  # of hypopneas, in which the snore gives way to plain breaths
    click_share: float  # of blocked breaths
    hiss_share: float
    rumble_share: float  # of apneas
    fade_s: float  # breaths wane for this long before an event


def draw_sleeper(rng: Generator, parts: Parts, *, varied: bool = True) -> Sleeper:
    """Draw every trait from a wide range, so that a model cannot lean on any of them."""
    snores, even = rng.random() < 0.78, rng.random() < 0.3
    loud, quiet, out, out_kind = _voice(rng, parts, snores, varied)
    if varied and not even:
        loud = _uneven(rng, parts, loud, snores)
    in_turn = int(rng.integers(1, 4)) if varied and not even and rng.random() < 0.3 else 0
    periods_s, levels_db = _breaths(rng, parts, even, in_turn)
    if in_turn:
        loud = [loud[number] for number in rng.integers(0, len(loud), in_turn)]
    share, quiet_db = rng.uniform(0.17, 0.55), -rng.uniform(6, 26)
    bouts = tuple(np.exp(rng.uniform(np.log([4, 2.5]), np.log([60, 25]))))
    most_gasp_db, depth_db = rng.uniform(5, 15), rng.uniform(7, 15)
    out_db = rng.choice(
        [quiet_db - rng.uniform(0, 6), rng.uniform(-16, 3), -70], p=[0.35, 0.48, 0.17]
    )
    most_gasp_db *= rng.random() < 0.86  # some pauses end as if nothing had happened
    gasps = most_gasp_db > 0
    sleeper = Sleeper(
        loud,
        snores,
        quiet,
        out,
        out_kind,
        draw_voice(rng, parts.breaths, snoring=False, varied=varied)
        if rng.random() < 0.6
        else quiet,
        periods_s,
        levels_db,
        in_turn,
        in_share=(share * rng.uniform(0.55, 0.95), share * rng.uniform(1.05, 1.35)),
        out_share=rng.uniform(0.12, 0.5),
        out_from=rng.uniform(0.25, 0.58),
        smack_share=rng.uniform(0, 1) * (rng.random() < 0.4),
        taper=rng.uniform(0.15, 1),
        skew=rng.lognormal(0, 0.35),
        quiet_db=quiet_db,
        out_db=out_db,
        out_follows=out_db > quiet_db,
        bouts=bouts if snores and not in_turn and rng.random() < 0.42 else None,
        mixed_share=rng.uniform(0.1, 0.5) * (rng.random() < 0.12),
        drift_db=rng.uniform(0, 5),
        turns=1.5,
        swells=rng.uniform(3, 25) * (rng.random() < 0.15),
        gasp_db=(most_gasp_db * rng.uniform(0, 0.5) * (rng.random() < 0.5), most_gasp_db),
        gasp_pace=(1, 1)
        if not gasps or rng.random() < 0.4
        else (rng.uniform(0.3, 0.8), rng.uniform(0.8, 1.1)),
        gasp_timbre=rng.uniform(0, 0.9) * (rng.random() < 0.6 * gasps),
        hypopnea_db=(-depth_db - rng.uniform(0, 6), -depth_db * rng.uniform(0.25, 0.55)),
        snored_through_share=rng.uniform(0, 0.3) * (rng.random() < 0.5 * gasps),
        unsnored_share=rng.uniform(0, 0.5) * (rng.random() < 0.15 * gasps),
        click_share=rng.uniform(0, 1) * (rng.random() < 0.7),
        hiss_share=rng.uniform(0, 0.9) * (rng.random() < 0.3),
        rumble_share=rng.uniform(0, 0.8) * (rng.random() < 0.2),
        fade_s=rng.uniform(3, 14) * (rng.random() < 0.35),
    )
    if not even:
        return sleeper
    # An even sleeper's events are slight, and show only because nothing else varies.
    return replace(
        steady(sleeper),
        gasp_db=(0, rng.uniform(6, 11) * gasps),
        hypopnea_db=(-rng.uniform(9, 15), -3),
        gasp_pace=(1, 1),
        gasp_timbre=0,
        fade_s=0,
        snored_through_share=0,
        unsnored_share=0,
    )


def steady(who: Sleeper) -> Sleeper:
    """Return the sleeper without the spells of quiet breaths that are no events."""
    return replace(who, bouts=None, swells=0, mixed_share=0)


def _voice(
    rng: Generator, parts: Parts, snores: bool, varied: bool
) -> tuple[Takes, Takes, Takes, str]:
    """Draw the baseline breath in, the quiet one, and the breath out with its kind."""
    loud = draw_voice(rng, parts.snores if snores else parts.breaths, snoring=snores, varied=varied)
    quiet = draw_voice(rng, parts.breaths, snoring=False, varied=varied) if snores else loud
    out_kind = "snore" if snores and rng.random() < 0.3 else "breath"
    out, choice = loud if out_kind == "snore" else quiet, rng.random()
    if varied and choice < 0.15:
        out, out_kind = voiced(rng), "breath"
    elif varied and choice < 0.5:  # breathing out may be as unlike breathing in as another person
        snoring = out_kind == "snore"
        out = draw_voice(
            rng, parts.snores if snoring else parts.breaths, snoring=snoring, varied=True
        )
    elif choice < 0.8:
        other_db, speed = colour(rng, 4), rng.lognormal(0, 0.15)
        out = [filtered(take, other_db, speed) for take in out[:TAKES]]
    if not varied:
        return loud, quiet, out, out_kind
    if rng.random() < 0.3:  # and one breath as unlike the next
        others = draw_voice(rng, parts.snores, snoring=True, varied=True) if snores else out
        others = voiced(rng) if rng.random() < 0.15 else others
        loud = [*loud[: rng.integers(1, TAKES)], *others[: rng.integers(1, 4)]]
    if rng.random() < 0.35:
        loud = [*loud[: rng.integers(4)], *in_pieces(rng, loud, [*quiet, *out])]
    if rng.random() < 0.35:
        out = [*out[: rng.integers(4)], *in_pieces(rng, out, [*quiet, *loud[:1]])]
    if rng.random() < 0.15:
        loud = [*loud[: rng.integers(3)], *stuttering(rng, loud)]
    if rng.random() < 0.08:
        out = stuttering(rng, out)
    return loud, quiet, out, out_kind


def _uneven(rng: Generator, parts: Parts, loud: Takes, snores: bool) -> Takes:
    """Perhaps add short snorts, and softer breaths, to the takes that come at random."""
    if rng.random() < 0.14:
        snort = shaped(loud[0], rng.uniform(0.15, 0.45), 0.5, 0.7)
        padded = np.pad(rng.uniform(1, 2.5) * snort, 2 * BEDROOM_RATE_HZ)
        loud = [*loud, *[padded] * int(rng.integers(1, 4))]
    if rng.random() < 0.22:
        other = draw_voice(rng, parts.snores, snoring=True, varied=True) if snores else loud
        softer = np.float32(amplitude(-rng.uniform(-3, 18)))
        soft = other if rng.random() < 0.5 else loud
        loud = [*loud, *(softer * soft[n % len(soft)] for n in range(rng.integers(1, 7)))]
    return loud


def _breaths(rng: Generator, parts: Parts, even: bool, in_turn: int) -> tuple[Floats, Floats]:
    """Draw recorded breath timing, with its sighs and uneven spells, or a steady pace."""
    period_s = 2.2 * 3.6 ** rng.beta(2.3, 2.7)
    if parts.timing and not even and rng.random() < (0.3 if in_turn else 0.75):
        night = parts.timing[rng.integers(len(parts.timing))]
        periods_s = np.diff(night.time_s).clip(1.2, 9)
        periods_s = periods_s * period_s / np.median(periods_s)
        levels_db = 20 * rng.uniform(0.7, 2.2) * np.log10(night.flow.to_numpy()[:-1].clip(0.1, 2.4))
    else:
        periods_s = period_s * rng.lognormal(0, rng.uniform(0.005, 0.13), CYCLE_BREATHS)
        periods_s *= np.exp(rng.uniform(0, 0.09) * wander(rng, CYCLE_BREATHS, 8))
        sighs = rng.random(CYCLE_BREATHS) < 0.005
        levels_db = np.where(sighs, rng.uniform(3, 10, CYCLE_BREATHS), 0)
    if in_turn > 1:
        periods_s *= np.resize(rng.lognormal(0, 0.15, in_turn), len(periods_s))
        levels_db += np.resize(np.r_[0, -rng.exponential(4, in_turn - 1)], len(levels_db))
    levels_db += rng.normal(0, rng.uniform(0.5, 2.7), len(levels_db))
    return np.minimum(periods_s, 9.5), levels_db


# The night, breath by breath


class Breath(NamedTuple):
    """One cycle of effort, or the rumble that fills an apnea."""

    at_s: float
    period_s: float
    state: str  # baseline, shallow, unsnored, recovery, blocked, still or rumble
    level_db: float = 0
    loud: bool = True  # False between bouts of snoring
    number: int = 0


@dataclass(eq=False)
class Track:
    """A sleeper's waveform, and the kind of its loudest sound in each tenth of a second."""

    sound: Floats
    kinds: Ints = field(init=False)
    power: Floats = field(init=False)
    baseline: Flags = field(init=False)  # breathing in at baseline, outside events
    quiet: Flags = field(init=False)  # breathing in between bouts of snoring

    def __post_init__(self) -> None:
        frames = len(self.sound) // TENTH
        self.kinds, self.baseline = np.zeros(frames, np.int8), np.zeros(frames, bool)
        self.power, self.quiet = np.zeros(frames, np.float32), np.zeros(frames, bool)

    def add(self, at_s: float, sound: Floats, level_db: float, kind: str, baseline: bool) -> None:
        first = int(at_s * BEDROOM_RATE_HZ)
        target = self.sound[first : first + len(sound)]
        sound = sound[: len(target)] * np.float32(amplitude(level_db))
        target += sound
        padded = np.pad(sound, (first % TENTH, -(first + len(sound)) % TENTH))
        power = np.square(padded).reshape(-1, TENTH).mean(axis=1)
        rows = slice(first // TENTH, first // TENTH + len(power))
        if len(target):
            louder = (power > self.power[rows]) & (power > power.max() / 60)
            self.kinds[rows][louder], self.power[rows][louder] = (
                SOUND_KINDS.index(kind),
                power[louder],
            )
            self.baseline[rows] |= baseline & (power > power.max() / 4)


def plan_breaths(rng: Generator, who: Sleeper, events: pd.DataFrame, seconds: int) -> list[Breath]:
    """Draw the time, the level and the state of the airway of every breath, in order."""
    states, levels_db, ends_s = _course(rng, who, events, seconds)
    breaths = [
        Breath(event.onset_s, event.duration_s, "rumble")
        for event in events.itertuples()
        if event.type != "hypopnea" and event.onset_s > 0 and rng.random() < who.rumble_share
    ]
    at_s, number, snoring = rng.uniform(0, 2), int(rng.integers(len(who.periods_s))), True
    while at_s < seconds:
        number = (number + 1) % len(who.periods_s)
        state, period_s = states[int(at_s)], who.periods_s[number]
        if who.bouts and rng.random() < 1 / who.bouts[0 if snoring else 1]:
            snoring = not snoring
        if state in ("blocked", "still"):
            period_s = max(0.5, min(period_s, ends_s[int(at_s)] - at_s))
        elif state == "recovery":
            period_s *= rng.uniform(*who.gasp_pace)
        loud = snoring and state != "unsnored" and rng.random() >= who.mixed_share
        level_db = levels_db[int(at_s)] + who.levels_db[number]
        breaths.append(Breath(at_s, period_s, state, level_db, loud, number))
        at_s += period_s
    return sorted(breaths)


def render_breaths(rng: Generator, who: Sleeper, breaths: Iterable[Breath], seconds: int) -> Track:
    """Make the sound of those breaths."""
    track = Track(np.zeros(seconds * BEDROOM_RATE_HZ, np.float32))
    for breath in breaths:
        if breath.state == "rumble":
            _add_rumble(rng, track, breath.at_s, breath.period_s)
        elif breath.state == "blocked":
            _add_blocked_breath(rng, track, who, breath.at_s, breath.level_db)
        elif breath.state != "still":
            _add_breath(rng, track, who, breath)
    return track


def _course(
    rng: Generator, who: Sleeper, events: pd.DataFrame, seconds: int
) -> tuple[Floats, Floats, Floats]:
    """For each second: the state of the airway, the level of breaths, and the event's end."""
    states, ends_s = np.full(seconds, "baseline", object), np.zeros(seconds)
    levels_db = _healthy_db(rng, who, seconds)
    spans = [(max(0, int(a)), max(0, int(a + b)), k) for a, b, k in events.itertuples(index=False)]
    change_db = np.zeros(seconds)
    for first, stop, _ in spans:
        after = slice(stop, stop + rng.integers(5, 16))
        waning = np.linspace(1, rng.uniform(0.2, 1), len(states[after]))
        states[after], change_db[after] = "recovery", rng.uniform(*who.gasp_db) * waning
        before = change_db[max(0, first - int(who.fade_s)) : first]
        before -= np.linspace(0, rng.uniform(0, 8), len(before))
    for first, stop, kind in spans:
        during, ends_s[first:stop] = slice(first, stop), stop
        states[during], change_db[during] = "still" if kind == "central" else "blocked", 0
        if kind == "mixed":
            states[first : (first + stop) // 2] = "still"
        if kind == "hypopnea" and rng.random() < who.unsnored_share:
            states[during], change_db[during] = "unsnored", -rng.uniform(0, 6)
        elif kind == "hypopnea":
            as_loud = rng.random() < who.snored_through_share
            depth_db = rng.uniform(-2, 1) if as_loud else rng.uniform(*who.hypopnea_db)
            slope = np.linspace(
                rng.uniform(0.75, 1.25), rng.uniform(0.75, 1.25), len(states[during])
            )
            states[during], change_db[during] = "shallow", depth_db * slope
    return states, levels_db + change_db, ends_s


def _healthy_db(rng: Generator, who: Sleeper, seconds: int) -> Floats:
    """Draw changes of level that are no events: drift, turning over, and soft spells."""
    level_db = who.drift_db * (wander(rng, seconds, 500) + 0.25 * wander(rng, seconds, 30))
    level_db -= level_db.mean()
    for at in rng.integers(0, seconds, rng.poisson(seconds * who.turns / 3600)):
        level_db[at : at + rng.integers(120, 900)] += rng.choice([-1, 0.6]) * rng.uniform(3, 12)
    for at in rng.integers(0, seconds, rng.poisson(seconds * who.swells / 3600)):
        corners_s = at + np.cumsum([0, *rng.uniform([2, 12, 9], [15, 50, 30])])
        level_db -= np.interp(np.arange(seconds), corners_s, [0, 1, 1, 0]) * rng.uniform(5, 18)
    return level_db


def _add_breath(rng: Generator, track: Track, who: Sleeper, breath: Breath) -> None:
    at_s, period_s, state, level_db, loud, number = breath
    takes, kind, in_db = who.loud, "snore" if who.snores else "breath", level_db
    if state == "recovery" and rng.random() < who.gasp_timbre:
        takes, kind = who.gasps, "gasp"
    elif state != "recovery" and not loud:
        takes, kind, in_db = who.quiet, "breath", level_db + who.quiet_db
    in_share, skew = rng.uniform(*who.in_share), who.skew * rng.lognormal(0, 0.15)
    pick, out_pick = rng.integers(1 << 30, size=2)
    if who.in_turn:
        pick = out_pick = turn = number % who.in_turn
        in_share = np.linspace(*who.in_share, who.in_turn + 2)[turn + 1] * rng.lognormal(0, 0.04)
    in_s = min(period_s * in_share, 3)
    sound = shaped(takes[pick % len(takes)], in_s, who.taper, skew)
    track.add(
        at_s, sound, in_db, kind, baseline=takes is who.loud and state in ("baseline", "recovery")
    )
    if who.bouts and not loud and state == "baseline":
        track.quiet[round(10 * (at_s + 0.25 * in_s)) : round(10 * (at_s + 0.75 * in_s))] = True
    out_s = min(period_s * who.out_share * rng.uniform(0.8, 1.2), 2.5)
    sound = shaped(who.out[out_pick % len(who.out)], out_s, who.taper, 0.8 / skew**0.5)
    out_db, out_kind = level_db + who.out_db + rng.normal(0, 1.5), who.out_kind
    if takes is who.quiet and takes is not who.loud and who.out_follows:
        sound = shaped(takes[0], out_s, who.taper, 0.8)
        out_db, out_kind = in_db - 2, "breath"
    track.add(at_s + max(in_s, who.out_from * period_s), sound, out_db, out_kind, baseline=False)
    for _ in range(rng.poisson(1.5 * who.smack_share)):
        smack = shaped(who.gasps[0], rng.uniform(0.02, 0.15), 0.5, 0.5)
        smack_db = in_db - rng.uniform(-2, 28)
        track.add(at_s + period_s * rng.uniform(0.5, 1), smack, smack_db, "click", baseline=False)


def _add_blocked_breath(
    rng: Generator, track: Track, who: Sleeper, at_s: float, level_db: float
) -> None:
    """Add what effort against a closed airway sounds like: a click, a grunt or a faint hiss."""
    if rng.random() < who.click_share:
        takes = who.loud if rng.random() < 0.65 else who.gasps
        length_s = np.exp(rng.uniform(np.log(0.03), np.log(0.45)))
        for delay_s in (0, rng.uniform(0.3, 1.5))[: 1 + (rng.random() < 0.2)]:
            sound = shaped(takes[rng.integers(len(takes))], length_s, 0.5, rng.uniform(0.4, 1))
            track.add(at_s + delay_s, sound, level_db - rng.uniform(2, 27), "click", baseline=False)
    if rng.random() < who.hiss_share:
        sound = shaped(who.quiet[0], rng.uniform(0.3, 1.2), 0.9, 1)
        hiss_db = level_db + min(who.quiet_db, -12) - rng.uniform(5, 18)
        track.add(at_s + 0.3, sound, hiss_db, "breath", baseline=False)


def _add_rumble(rng: Generator, track: Track, onset_s: float, duration_s: float) -> None:
    length_s = duration_s * rng.uniform(0.4, 1)
    noise = rng.standard_normal(int(length_s * BEDROOM_RATE_HZ), np.float32)
    rumble = filtered(noise, -np.minimum(np.arange(64) * rng.uniform(2, 6), 50))
    sound = shaped(rumble, length_s, rng.uniform(0.6, 1), rng.uniform(1, 4))
    track.add(onset_s + duration_s - length_s, sound, -rng.uniform(5, 25), "room", baseline=False)
