"""Find desaturations, by the paper's rule and by the clinical one."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from screening.dsp.windows import runs
from screening.sensors.oximetry.clean import PAPER_SMOOTHING_S, STEP_S, clean_spo2, smoothed
from screening.values import Desaturation, Floats, Signal

# Desaturations by the rule of Tsumoto et al., behind `odi3`, `odi4` and training labels.

Recovery = Literal["rise", "return"]

PAPER_FALL_S, PAPER_RECOVERY_S = (8, 120), 20  # Tsumoto et al.
LEVEL_S = 30  # SpO2 that has been no higher for this long was level: the fall starts after it
REBOUND_S = 60  # how long after the nadir a dip's end is looked for
EXACT = 1e-4  # points; absorbs rounding where a value sits on a threshold


def find_desaturations(
    spo2: Signal,
    *,
    drop: float = 3,
    recovery: Recovery = "rise",
    fall_s: tuple[float, float] = PAPER_FALL_S,
    recovery_s: float = PAPER_RECOVERY_S,
    smoothing_s: float = PAPER_SMOOTHING_S,
) -> tuple[Desaturation, ...]:
    """Find the dips in SpO2 as recorded, at any rate. The defaults are those of Tsumoto et al.

    A dip falls by at least `drop` points from the level before it, turns upwards within `fall_s`
    (shortest, longest) of its onset, and within `recovery_s` of the turn either rises by `drop`
    ("rise") or is back at the earlier level ("return"). Levels are read from the moving average
    over `smoothing_s`, but times from the unsmoothed trace, because averaging stretches every
    glitch past the shortest fall. A dip with a drop-out in it is not counted.
    """
    return paper_dips(clean_spo2(spo2).values, drop, recovery, fall_s, recovery_s, smoothing_s)


def paper_dips(
    values: Floats,
    drop: float,
    recovery: Recovery = "rise",
    fall_s: tuple[float, float] = PAPER_FALL_S,
    recovery_s: float = PAPER_RECOVERY_S,
    smoothing_s: float = PAPER_SMOOTHING_S,
) -> tuple[Desaturation, ...]:
    """Apply the rule of `find_desaturations` to the values of `clean_spo2`."""
    smooth = smoothed(values, smoothing_s)
    blur = round(smoothing_s / STEP_S) // 2
    found = []
    for peak, trough, next_peak in falls_and_rises(smooth, drop):
        top = baseline_before(smooth, peak, trough, LEVEL_S // STEP_S)
        high, low = smooth[top], smooth[trough]
        if high - low < drop - EXACT:
            continue
        near = max(top + 1, trough - blur)
        nadir = near + _last_lowest(values[near : min(trough + blur, next_peak) + 1])
        level = np.flatnonzero(values[max(0, top - blur) : nadir] >= high - EXACT)
        onset = max(0, top - blur) + int(level[-1]) if len(level) else top
        after = values[nadir : min(next_peak + blur, nadir + REBOUND_S // STEP_S) + 1]
        # "Back at the earlier level" is judged to the whole point, as oximeters report it.
        wanted = low + drop if recovery == "rise" else high - 0.5
        recovered = (after[: int(recovery_s / STEP_S) + 1] >= wanted - EXACT).any()
        if recovered and fall_s[0] <= (nadir - onset) * STEP_S <= fall_s[1]:
            end = nadir + int(np.argmax(after >= min(high, np.nanmax(after)) - EXACT))
            onset_s, nadir_s, end_s = (float(STEP_S * at) for at in (onset, nadir, end))
            found.append(Desaturation(onset_s, nadir_s, end_s, round(float(high - low), 2)))
    return tuple(found)


def falls_and_rises(smooth: Floats, size: float) -> Iterator[tuple[int, int, int]]:
    """Yield peak, trough and next peak of each unbroken fall and rise of at least `size`."""
    for first, stop in runs(np.isfinite(smooth)):
        turns = _turns(smooth[first:stop].tolist(), size - EXACT)
        for at in range(0, len(turns) - 2, 2):
            yield first + turns[at], first + turns[at + 1], first + turns[at + 2]


def _turns(values: list[float], size: float) -> list[int]:
    """Return peaks and troughs in turn, a peak first. A level stretch turns at its last sample."""
    turns, sign = [0], 1
    for at, value in enumerate(values):
        gain = sign * (value - values[turns[-1]])
        if gain >= 0:
            turns[-1] = at
        elif gain <= -size:
            turns.append(at)
            sign = -sign
    return turns


def baseline_before(smooth: Floats, peak: int, trough: int, level: int) -> int:
    """Return the sample at which a fall begins: nothing is higher in the `level` samples before.

    Climbing back from the trough keeps a slow drift before the fall out of its depth.
    """
    top = trough
    while smooth[top] == smooth[trough]:
        top -= 1
    while True:
        first = max(peak, top - level)
        higher = first + _last_lowest(-smooth[first : top + 1])
        if higher == top:
            return top
        top = higher


def _last_lowest(values: Floats) -> int:
    return len(values) - 1 - int(values[::-1].argmin())


# Desaturations by the clinical rule (AASM): baseline minus nadir, whatever the dip's shape.

TURN_POINTS = 2  # a smaller rise or fall is the flicker of the last digit
LONGEST_FALL_S = 180  # the longest obstructive event of 194 PSG-Audio nights lasts 123 s
LONGEST_RECOVERY_S = 120  # SpO2 that stays down for longer has a new baseline, as after a turn
SEEN_SHARE = 0.25  # of a fall that has a gap in it


def whole_points(change: float) -> float:
    """Round a change in SpO2 to whole points, as oximeters report it and the rules state it."""
    return float(np.floor(change + 0.5 + EXACT))


def clinical_dips(smooth: Floats, readings: Floats) -> tuple[Desaturation, ...]:
    """Find every dip of 2 whole points or more in lightly smoothed SpO2, one value a second.

    `readings` is the same trace before its gaps were filled. A dip whose fall lies in a gap is
    left out: that is how a sensor looks when it finds its reading again.
    """
    dips = []
    for peak, nadir, next_peak in falls_and_rises(smooth, TURN_POINTS - 0.5):
        onset = baseline_before(smooth, peak, nadir, LEVEL_S)
        baseline, lowest = smooth[onset], smooth[nadir]
        bottom = onset + int(smooth[onset : nadir + 1].argmin())  # a level nadir's first second
        after = smooth[nadir : min(next_peak, bottom + LONGEST_RECOVERY_S) + 1]
        depth, rise = whole_points(baseline - lowest), whole_points(after.max(initial=0) - lowest)
        if min(depth, rise) < TURN_POINTS or bottom - onset > LONGEST_FALL_S:
            continue
        steps = -np.diff(readings[onset : bottom + 1])
        if np.isfinite(steps).all() or np.nansum(steps) >= SEEN_SHARE * depth:
            end = nadir + int(np.argmax(after >= min(baseline, after.max()) - 0.5))
            dips.append(Desaturation(float(onset), float(nadir), float(end), depth))
    return tuple(dips)
