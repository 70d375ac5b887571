"""Recorders that skip silence, and so leave out the very apneas that are sought."""

from dataclasses import replace

import numpy as np

from screening.dsp.rolling import delayed, rolling_max
from screening.dsp.runs import runs
from screening.sensors.sound.classifier.artifacts import SILENCE, dropouts
from screening.sensors.sound.classifier.spectra import FRAME_RATE_HZ, STEP_RATE_HZ
from screening.sensors.sound.frames import Frames
from screening.values import SHORTEST_EVENT_S, Flags, Floats, Ints

HANGOVERS_S = (0.4, 0.9, 1.8, 3.6, 7)  # how long a recorder may go on after the last sound
# Gaps at random times pass both about once in a thousand nights, however many there are.
LEAST_Z, QUIET_RANK = 3.5, 0.25
TRIGGERS_DB = (2.5, 4, 5.5, 7, 9, 11, 14, 18)  # over the room: where a recorder's may be set
SAME_STEPS, BELOW_STEPS = 2, 12


def with_silences(frames: Frames) -> Frames | None:
    """Fill the gaps with the room's sound, if the recorder made them because it was quiet.

    Such gaps lie between stamped clips, or are written as digital silence. Unlike lost time, each
    follows one of the quietest moments of the recording. Return None for any other recording.
    """
    total = frames.power @ np.ones(frames.power.shape[1], np.float32)
    missing = np.isnan(total) | _muted(frames, total)
    gaps = runs(missing)
    gaps = gaps[(gaps[:, 0] > 0) & (gaps[:, 1] < len(total))]
    if len(gaps) <= LEAST_Z**2 / 3:  # too few to tell, even if all follow quiet
        return None
    level = np.where(missing, np.nan, total)
    widths = [max(1, round(hangover_s * frames.rate_hz)) for hangover_s in HANGOVERS_S]
    rank, width = min((_mean_rank(level, gaps[:, 0], width), width) for width in widths)
    if rank > QUIET_RANK or (0.5 - rank) * np.sqrt(12 * len(gaps)) < LEAST_Z:
        return None
    rng, power = np.random.default_rng(0), frames.power.copy()
    recorded = np.flatnonzero(~missing)
    for first, stop in gaps:
        before = recorded[: np.searchsorted(recorded, first)][-width:]
        power[first:stop] = frames.power[rng.choice(before, stop - first)]
    return replace(frames, power=power)


def _muted(frames: Frames, total: Floats) -> Flags:
    flags = np.zeros(len(total), bool)
    if frames.rate_hz == FRAME_RATE_HZ and (total < SILENCE).any():
        whole = frames.seconds * FRAME_RATE_HZ
        flags[:whole] = dropouts(frames.power[:whole])
    return flags


def _mean_rank(level: Floats, firsts: Ints, width: int) -> float:
    """Rank the peak of the frames before each gap among those of all such spans, from 0 to 1."""
    peaks = delayed(rolling_max(level, width), (width - 1) // 2)
    ordered = np.sort(peaks[np.isfinite(level) & np.isfinite(peaks)])
    return float(np.searchsorted(ordered, peaks[firsts - 1], "right").mean() / len(ordered))


def pile_up(level_db: Floats) -> tuple[float, float]:
    """Measure how the longest quiet gaps pile up at one length, as they do where more was cut.

    Return the log of that pile over the gaps just shorter, at any trigger level; and the same for
    piles that hold few of the gaps, which very even breathing does not make.
    """
    piles, room_db = [(0.0, 0.0)], np.quantile(level_db, 0.1)
    for trigger_db in TRIGGERS_DB:
        steps = np.sort(np.diff(runs(level_db < room_db + trigger_db)).ravel())
        steps = steps[steps > SAME_STEPS]
        if len(steps) > 2 and (longest := steps[-2]) < SHORTEST_EVENT_S * STEP_RATE_HZ:
            pile = (np.abs(steps - longest) <= SAME_STEPS).sum()
            below = ((steps < longest - SAME_STEPS) & (steps >= longest - BELOW_STEPS)).sum()
            height = np.log(pile / (2 + below / 3))
            piles.append((height, height * (pile < len(steps) / 4)))
    anywhere, apart = np.max(piles, axis=0)
    return float(anywhere), float(apart)
