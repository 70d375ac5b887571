"""Breaths, snores and valid time in sound, as models of format 1 were trained on them."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from screening.dsp.windows import (
    closing,
    delayed,
    long_runs,
    opening,
    rolling_max,
    rolling_mean,
    rolling_median,
    rolling_quantile,
)
from screening.errors import ScreeningError
from screening.messages import Message
from screening.sensors.sound.frames import Frames
from screening.values import Flags, Floats, Signal

# Band power to the loudness of breathing: what stands above the room's own noise.

LEVEL_RATE_HZ = 2
MINUTE = 60 * LEVEL_RATE_HZ
SILENCE = 1e-12  # mean square, 20 dB under the rounding noise of 16-bit sound
STEP = 5 * LEVEL_RATE_HZ  # the floor is tracked in steps of 5 s
STEADY_STEPS = 5  # a sound that lasts 25 s without a break is the room, not a breath
MUTE_DEPTH = 30.0  # power this many times under the surrounding floor is a muted microphone
SNORE_EDGE_HZ = 800.0
MARGIN_MINUTES = 8  # past the reach of every running statistic here


@dataclass(frozen=True, eq=False)
class Loudness:
    """Two values a second; NaN where muted or not recorded. Powers exclude the floor."""

    energy: Floats  # all the bands in which the sleeper is heard, summed
    matched: Floats  # bands weighted to tell this sleeper from this room
    lasting: Floats  # `matched` without clicks, grunts and a clock's ticks
    alike: Floats  # the part that has the sleeper's spectrum; a door or a dog has little
    noise: Floats  # the spread that room noise alone gives to `matched`
    over_floor_db: Floats
    low_share: Floats  # of the power, under 800 Hz
    tilt: Floats  # brighter (positive) or duller than the sleeper usually is
    mismatch: Floats  # distance from the sleeper's usual cepstrum
    muted: Flags
    clipped: Floats

    @property
    def trace(self) -> Signal:
        """dB over the noise floor, as the report draws it and typing reads it."""
        return Signal(np.maximum(self.over_floor_db, 0), LEVEL_RATE_HZ)


def loudness(frames: Frames) -> Loudness:
    """Measure loudness an hour at a time, so that memory does not grow with the night."""
    hour, margin = (round(minutes * 60 * frames.rate_hz) for minutes in (60, MARGIN_MINUTES))
    pieces: dict[str, list[Any]] = defaultdict(list)
    for first in range(0, len(frames.power), hour):
        rows = slice(max(0, first - margin), first + hour + margin)
        piece = _loudness(replace(frames, power=frames.power[rows], clipped=frames.clipped[rows]))
        for name, values in vars(piece).items():
            pieces[name].append(values[MARGIN_MINUTES * MINUTE if first else 0 :][: 60 * MINUTE])
    return Loudness(**{name: np.concatenate(parts) for name, parts in pieces.items()})


def _loudness(frames: Frames) -> Loudness:
    size = round(frames.rate_hz / LEVEL_RATE_HZ)
    if not np.isclose(size * LEVEL_RATE_HZ, frames.rate_hz) or len(frames.centres_hz) < 4:
        remedy = "Give at least 4 bands, and a frame_s that divides 0.5 s."
        raise ScreeningError("sound settings", "cannot resolve single breaths", remedy)
    blocks = frames.power[: len(frames.power) // size * size].reshape(
        -1, size, len(frames.centres_hz)
    )
    silence = np.float32(SILENCE / blocks.shape[2])
    power = blocks.mean(axis=1) + silence
    muted = _muted(power.sum(axis=1))
    power[muted] = np.nan
    floor = noise_floor(power)
    excess, lasting = power - floor, _median(blocks) + silence - floor
    lasting[muted] = np.nan
    usual = _usual_spectrum(excess, floor)
    total = usual.sum(axis=1)
    # The weights of the least-variance estimate of a known spectrum's level in known noise.
    samples = independent_samples(frames.centres_hz, 1 / LEVEL_RATE_HZ)
    weights = samples * (usual / (usual + floor)) / (usual + floor)
    weights *= (total / _dot(weights, usual))[:, None]
    tilt, mismatch = _timbre(power, floor, usual)
    audible = np.maximum(excess, 0)
    return Loudness(
        energy=_dot(excess, usual / (usual + floor / 3)),
        matched=_dot(excess, weights),
        lasting=_dot(lasting, weights),
        alike=_alike(lasting, usual, floor) * total,
        noise=np.sqrt(np.square(weights * floor, dtype=float) @ (1 / samples)),
        over_floor_db=10 * np.log10(power.sum(axis=1) / floor.sum(axis=1)),
        low_share=audible @ (frames.centres_hz < SNORE_EDGE_HZ) / (audible.sum(axis=1) + 1e-20),
        tilt=tilt,
        mismatch=mismatch,
        muted=muted,
        clipped=np.nan_to_num(frames.clipped[: len(power) * size]).reshape(-1, size).mean(axis=1),
    )


def independent_samples(centres_hz: Floats, duration_s: float) -> Floats:
    """Bandwidth times duration: noise power in each band has a variance of one over this."""
    return (np.gradient(centres_hz) * duration_s).astype(np.float32)


def noise_floor(power: Floats) -> Floats:
    """Return each band's mean power between sounds. It follows a fan's switching at once."""
    steps = _blocks(power, STEP)
    lowest = np.fmin.reduce(steps, axis=1)
    rough = np.column_stack([opening(band, STEADY_STEPS) for band in lowest.T]).astype(np.float32)
    # Minima are noisy and lie under the mean, so use them only to find the quiet moments.
    whitened = (steps / rough[:, None]).mean(axis=2)
    quietest = opening(np.fmin.reduce(whitened, axis=1), STEADY_STEPS)
    quiet = whitened <= 1.5 * quietest[:, None]
    count = quiet.sum(axis=1, dtype=np.float32)
    sums = np.where(quiet[..., None], steps, 0).sum(axis=1)
    means = sums / np.where(count > 0, count, np.nan)[:, None]
    floor = np.column_stack([rolling_median(band, 2 * STEADY_STEPS - 1) for band in means.T])
    floor = np.where(np.isnan(floor), rough, floor).astype(np.float32)
    return np.repeat(floor, STEP, axis=0)[: len(power)]


def _median(blocks: Floats) -> Floats:
    """Return the lower median along the second axis."""
    return np.quantile(blocks, 0.5, axis=1, method="lower")


def _muted(total: Floats) -> Flags:
    """Flag where even the room is gone. A noise gate, silent between breaths, does not count."""
    lowest = np.fmin.reduce(_blocks(total, STEP), axis=1)
    surrounding = closing(opening(lowest, STEADY_STEPS), 5 * STEADY_STEPS)
    dropped = total < np.repeat(surrounding, STEP)[: len(total)] / MUTE_DEPTH
    return dropped | (closing(total, 3 * MINUTE // 2 + 1) < 2 * SILENCE)


def _usual_spectrum(excess: Floats, floor: Floats) -> Floats:
    """Return the sleeper's spectrum: a median over minutes, so that passing noises fall out."""
    minutes = np.nan_to_num(_blocks(excess, MINUTE)).mean(axis=1)
    minutes[~minutes.any(axis=1)] = np.nan
    usual = np.column_stack([rolling_median(band, 11) for band in minutes.T]).astype(np.float32)
    return np.fmax(np.repeat(usual, MINUTE, axis=0)[: len(excess)], floor / 100)


def _alike(excess: Floats, usual: Floats, floor: Floats) -> Floats:
    """Find the largest multiple of the usual spectrum that fits each quarter of the bands."""
    bands = np.arange(excess.shape[1])
    quarters = (bands[:, None] * 4 // len(bands) == np.arange(4)).astype(np.float32)
    # The margin keeps a quarter in which the sleeper is not heard from deciding.
    multiples = ((excess + floor / 4) @ quarters) / (usual @ quarters)
    return np.minimum.reduce(list(multiples.T))


def _timbre(power: Floats, floor: Floats, usual: Floats) -> tuple[Floats, Floats]:
    """Measure how the spectrum differs from the sleeper's at that loudness: in tilt, and in all."""
    level = np.maximum((power - floor).sum(axis=1), 0) / usual.sum(axis=1)
    residual = np.log(power / (floor + level[:, None] * usual))
    bands = np.arange(power.shape[1]) + 0.5
    cosines = np.cos(np.pi * np.outer(bands, np.arange(1, 6)) / len(bands)) / len(bands)
    cepstrum = residual @ cosines.astype(np.float32)
    return -cepstrum[:, 0], np.sqrt(_dot(cepstrum, cepstrum))


def _blocks(values: Floats, size: int) -> Floats:
    margins = [(0, -len(values) % size)] + [(0, 0)] * (values.ndim - 1)
    return np.pad(values, margins, constant_values=np.nan).reshape(-1, size, *values.shape[1:])


def _dot(left: Floats, right: Floats) -> Floats:
    return np.einsum("ij,ij->i", left, right)


# Loudness to breathing: its rhythm, its single breaths and its baseline.

PERIODS_S = (2.0, 8.0)
USUAL_PERIOD_S = 4.0
RHYTHM_SPAN = 3 * MINUTE  # holds several runs of breaths even between long apneas
AUDIBLE_DB = 6.0  # over the noise's spread; noise alone seldom gets there
LONE_DB = 6.0
BASELINE_STEP = 2 * LEVEL_RATE_HZ
BASELINE_SPAN_S = 120  # the clinical rules compare with 2 minutes


@dataclass(frozen=True, eq=False)
class Breathing:
    """Two values a second. Levels are in dB with an arbitrary zero: only differences count."""

    loudness: Loudness
    level_db: Floats  # smoothed over one breath sound; never under the noise
    noise_db: Floats
    usual_db: Floats  # the level that the audible breaths of these minutes reach
    peaks: Flags  # the loudest moment of each audible sound
    rhythm: Floats  # about 0 without a breathing rhythm, 1 for a perfect one
    mechanical: Flags  # the rhythm keeps time as no person does
    period_s: float
    unevenness: Floats  # the share of breaths that are far softer than both neighbours

    @property
    def bridge(self) -> int:
        """Samples that span the silence between two breaths, but not a missed breath."""
        return _bridge(self.period_s)

    def in_db(self, power: Floats) -> Floats:
        """Return any of the loudness's powers, smoothed and floored as `level_db` is."""
        return _level_db(power, self.loudness.noise)


def hear_breathing(frames: Frames) -> Breathing:
    heard = loudness(frames)
    level_db = _level_db(heard.matched, heard.noise)
    noise_db = 10 * np.log10(heard.noise)
    rhythm, mechanical, period_s = _rhythm(heard, level_db)
    audible = level_db >= noise_db + AUDIBLE_DB
    peaks = audible & (level_db >= rolling_max(level_db, 2 * LEVEL_RATE_HZ + 1))
    envelope_db = np.where(np.isnan(level_db), np.nan, closing(level_db, _bridge(period_s)))
    usual_db = baseline_db(envelope_db, noise_db, 2 * BASELINE_SPAN_S)
    uneven = _unevenness(level_db, peaks, period_s)
    return Breathing(
        heard, level_db, noise_db, usual_db, peaks, rhythm, mechanical, period_s, uneven
    )


def baseline_db(envelope_db: Floats, noise_db: Floats, span_s: int) -> Floats:
    """Return the median of the envelope outside its pauses, which may fill a severe night."""
    coarse, width = envelope_db[::BASELINE_STEP], span_s * LEVEL_RATE_HZ // BASELINE_STEP + 1
    loud_db = rolling_quantile(coarse, width, 0.85)
    edge_db = np.maximum(loud_db - 12, (loud_db + noise_db[::BASELINE_STEP]) / 2)
    usual_db = rolling_median(
        np.where(coarse >= np.minimum(edge_db, loud_db), coarse, np.nan), width
    )
    return np.repeat(usual_db, BASELINE_STEP)[: len(envelope_db)]


def _unevenness(level_db: Floats, peaks: Flags, period_s: float) -> Floats:
    """Return the share of lone soft breaths, which shows how often runs of them are chance."""
    crests_db = rolling_max(level_db, _bridge(period_s) - 2)
    by = round(period_s * LEVEL_RATE_HZ)
    before_db, after_db = delayed(crests_db, by), delayed(crests_db, -by)
    # Only between two like breaths, which a recovery breath beside a pause is not.
    between = (delayed(peaks.astype(float), by) > 0) & (np.abs(before_db - after_db) < LONE_DB)
    lone = crests_db < np.minimum(before_db, after_db) - LONE_DB
    return np.nan_to_num(rolling_mean(np.where(between, lone, np.nan), 40 * MINUTE))


def _bridge(period_s: float) -> int:
    return round(0.6 * period_s * LEVEL_RATE_HZ) * 2 + 1


def _level_db(power: Floats, noise: Floats) -> Floats:
    smooth = rolling_mean(rolling_mean(power, 3), 3)
    return np.where(np.isnan(power), np.nan, 10 * np.log10(np.maximum(smooth, 0) + noise))


def _rhythm(heard: Loudness, level_db: Floats) -> tuple[Floats, Flags, float]:
    """Measure how far the autocorrelation climbs back, at a breath's length, from its trough."""
    # Capped, so that one slammed door does not outweigh a minute of breaths.
    crests_db = rolling_max(level_db, round(PERIODS_S[1] * LEVEL_RATE_HZ) + 1)
    usual = 10 ** (baseline_db(crests_db, 10 * np.log10(heard.noise), 120) / 10)
    level = np.sqrt(np.clip(heard.lasting / usual, 0, 1) + 0.02)
    smooth = rolling_mean(level, 2)
    wave = np.nan_to_num(smooth - rolling_mean(smooth, 4 * LEVEL_RATE_HZ + 1))
    first, last = (round(period_s * LEVEL_RATE_HZ) for period_s in PERIODS_S)
    near = _autocorrelation(wave, range(1, last + 1))
    climb = np.minimum(near, near - np.minimum.accumulate(near, axis=1))[:, first - 1 :]
    rhythm = climb.max(axis=1)
    far = _autocorrelation(wave, range(2 * MINUTE, 2 * MINUTE + last)).max(axis=1)
    far = np.fmax(far, delayed(far, 12))  # look two minutes back as well as ahead
    mechanical = rolling_mean((rhythm > 0.2) & (far > 0.9 * rhythm), 61) > 0.6
    lags = (climb >= 0.8 * rhythm[:, None]).argmax(axis=1)[rhythm > 0.3] + first
    period_s = float(np.median(lags)) / LEVEL_RATE_HZ if len(lags) else USUAL_PERIOD_S
    index = np.arange(len(wave)) // (10 * LEVEL_RATE_HZ)
    return rhythm[index], mechanical[index], period_s


def _autocorrelation(wave: Floats, lags: range) -> Floats:
    """Autocorrelate over `RHYTHM_SPAN`, every 10 s: shaped (steps, lags)."""
    step = 10 * LEVEL_RATE_HZ
    steps = -(-len(wave) // step)
    padded = np.pad(wave, (0, step + lags.stop))

    def products(lag: int) -> Floats:
        later = padded[lag : lag + steps * step].reshape(steps, step)
        return np.einsum("ij,ij->i", padded[: steps * step].reshape(steps, step), later)

    sums = rolling_mean(np.column_stack([products(lag) for lag in (0, *lags)]), RHYTHM_SPAN // step)
    return sums[:, 1:] / (sums[:, :1] + 1e-9)


# When sound can be scored. Silence is no apnea unless breathing is heard on both sides of it.

LONGEST_SILENCE_S = 90  # over 99% of expert-scored events are shorter than a minute
MIN_RHYTHM = 0.3  # speech and scattered household noise usually stay near 0.15
MIN_HEADROOM_DB = 9.0  # under this, a shallow breath and no breath sound the same
MAX_CLIPPED = 0.1  # of the samples in 10 s; past it, loud and soft breaths begin to sound alike
SHORTEST_HEARD_S = 90
UNHEARD = Message("breathing could not be heard")


def unscorable_reasons(breathing: Breathing) -> dict[Message, Flags]:
    """Return two flags a second for each reason; no moment has two."""
    heard = breathing.loudness
    headroom_db = breathing.usual_db - breathing.noise_db
    faint = ~(headroom_db >= MIN_HEADROOM_DB)
    silent = long_runs(~breathing.peaks, LONGEST_SILENCE_S * LEVEL_RATE_HZ)
    unheard = faint | silent | _no_rhythm(breathing) | breathing.mechanical
    candidates = {
        Message("the microphone was muted"): _widened(heard.muted),
        Message("no sound was recorded"): _widened(np.isnan(heard.matched)),
        Message("the sound was too loud for the microphone"): _clipped(breathing),
        Message("noise drowned out the breathing"): unheard & _noisy(breathing, ~unheard),
    }
    reasons, taken = {}, np.zeros(len(faint), bool)
    for reason, flags in candidates.items():
        reasons[reason] = flags & ~taken
        taken |= flags
    scorable = long_runs(~taken & ~unheard, SHORTEST_HEARD_S * LEVEL_RATE_HZ)
    return reasons | {UNHEARD: ~taken & ~scorable}


def _no_rhythm(breathing: Breathing) -> Flags:
    # Dense apneas break the rhythm for a while; talk and television never have one.
    return ~(rolling_mean(breathing.rhythm, 3 * MINUTE) >= MIN_RHYTHM)


def _clipped(breathing: Breathing) -> Flags:
    # Bridged across pauses: else only the apneas of a clipped night would be left to score.
    share = rolling_mean(breathing.loudness.clipped, 10 * LEVEL_RATE_HZ)
    return closing(share, LONGEST_SILENCE_S * LEVEL_RATE_HZ + 1) > MAX_CLIPPED


def _noisy(breathing: Breathing, heard: Flags) -> Flags:
    if not heard.any():
        return heard
    return breathing.noise_db > np.nanmedian(breathing.noise_db[heard]) + 6


def _widened(flags: Flags) -> Flags:
    return rolling_max(flags.astype(float), 2 * LEVEL_RATE_HZ + 1) > 0


# Snoring: loud, low-pitched breath sounds, several in a row.

MIN_LOW_SHARE = 0.85  # of the power under 800 Hz; plain breathing is a hiss above it
MIN_OVER_FLOOR_DB = 6.0
IN_A_ROW = 3


def snoring(breathing: Breathing) -> Flags:
    """Return two flags a second, from the first to the last snore of each bout."""
    heard = breathing.loudness
    loud = rolling_max(heard.over_floor_db, 3) >= MIN_OVER_FLOOR_DB
    snores = np.flatnonzero(breathing.peaks & loud & (heard.low_share >= MIN_LOW_SHARE))
    flags = np.zeros(len(loud), bool)
    for bout in np.split(
        snores, np.flatnonzero(np.diff(snores) > PERIODS_S[1] * LEVEL_RATE_HZ) + 1
    ):
        if len(bout) >= IN_A_ROW:
            flags[bout[0] : bout[-1] + LEVEL_RATE_HZ] = True
    return flags
