"""What stays with a sleeper through the night: their sounds, their pace and their events."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from screening.simulate.bedroom.parts import BEDROOM_RATE_HZ, Parts, Takes
from screening.simulate.bedroom.voices import (
    TAKES,
    amplitude,
    colour,
    draw_voice,
    filtered,
    in_pieces,
    shaped,
    stuttering,
    voiced,
    wander,
)
from screening.values import Floats

CYCLE_BREATHS = 3000


@dataclass(frozen=True, eq=False)
class Sleeper:
    """What stays with a person through the night. Levels are in dB from their usual breath."""

    loud: Takes  # takes of the usual sound of breathing in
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
    gasp_timbre: float  # share of gasps that sound unlike the usual breath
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
    """Draw the usual breath in, the quiet one, and the breath out with its kind."""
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
