"""The offset between two traces of the same breathing events."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from screening.signals.rolling import rolling_mean
from screening.values import Floats

Status = Literal["confirmed", "shifted", "unclear", "contradictory"]

BOUT_S = 121  # slower changes are removed: bouts of events overlap by chance, single events do not
LEAST_OVERLAP_S = 15 * 60
PEAK_S = 25  # half the width of a peak of the match
# Matches are in standard deviations of the match at other offsets. Looking everywhere needs
# more evidence than looking where the files' own clocks point.
CONFIRMS, SHIFTS = 3.5, 6.0
OUTDOES = 1.2  # how much better than any other offset the one that is applied must match
HOUR_S = 3600


@dataclass(frozen=True)
class Offset:
    """`shift_s` is added to the second trace's times, and is 0 unless the status is "shifted"."""

    status: Status
    shift_s: int = 0
    strength: float = 0.0  # of the match that decided


def estimate_offset(first: Floats, second: Floats, *, tolerance_s: float) -> Offset:
    """Both traces have one value a second: high during events, NaN where unknown.

    An offset within `tolerance_s` of nothing is no shift, and one within it of whole hours is
    exactly those hours.
    """
    shifts_s, match = match_by_shift(first, second)
    here = np.abs(shifts_s) <= tolerance_s
    if len(match):
        best = int(match.argmax())
        shift_s, strength = int(shifts_s[best]), float(match[best])
        rival = match[np.abs(shifts_s - shift_s) > PEAK_S].max(initial=0)
        if not here[best] and strength >= max(SHIFTS, OUTDOES * rival):
            hours_s = round(shift_s / HOUR_S) * HOUR_S
            return Offset("shifted", hours_s if abs(shift_s - hours_s) <= tolerance_s else shift_s)
        if match[here].max(initial=0) >= max(CONFIRMS, strength / OUTDOES):
            return Offset("confirmed")
    return Offset("unclear")


def match_by_shift(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    one, other = _swings(first), _swings(second)
    shifts_s = np.arange(1 - len(second), len(first))
    overlap_s = _correlate(np.isfinite(first), np.isfinite(second))
    chance = _correlate(rolling_mean(one**2, BOUT_S), rolling_mean(other**2, BOUT_S))
    usable = (overlap_s >= LEAST_OVERLAP_S) & (chance > 1e-6)
    if not usable.any():
        return shifts_s[:0], np.empty(0)
    match = _correlate(one, other)[usable] / np.sqrt(chance[usable] + 0.05 * chance.max())
    return shifts_s[usable], match / np.sqrt(np.average(match**2, weights=chance[usable]))


def _swings(trace: Floats) -> Floats:
    return np.nan_to_num(trace - rolling_mean(trace, BOUT_S))


def _correlate(first: np.ndarray, second: np.ndarray) -> Floats:
    """At every shift of `second`, from its end at the start of `first` to the reverse."""
    length = len(first) + len(second) - 1
    size = 1 << length.bit_length()
    return np.fft.irfft(np.fft.rfft(first, size) * np.fft.rfft(second[::-1], size))[:length]
