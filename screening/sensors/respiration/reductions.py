"""Find where breathing is reduced: the candidate hypopneas of a flow channel or the belts."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from screening.clinical import HYPOPNEA_FALL
from screening.dsp.rolling import closing, rolling_mean
from screening.dsp.runs import runs
from screening.sensors.respiration.amplitude import Excursion
from screening.sensors.respiration.artifacts import LONGEST_APNEA_S
from screening.sensors.respiration.wave import GRID_HZ, baseline_of, width_of
from screening.values import SHORTEST_EVENT_S, Flags, Floats, Ints

DEEP_FALL = 0.5  # the hypopnea of the AASM's 1999 rules, which asked for no desaturation
SLIGHT_FALL = 0.15  # no hypopnea, but it tells when the breathing behind a desaturation fell
RECOVERIES_APART_S = (
    90  # recovery breaths up to this far apart set the baseline of unstable breathing
)
ENVELOPE_BLUR_S = -1.0  # a centred window shortens a fall by about this much at each end

# How plainly each kind of fall shows an event. The plainer of two that overlap gives the times.
FROM_BASELINE, FROM_RECOVERY, SLIGHT = 0.3, 0.15, 0.05
FEATURE_OF = {FROM_BASELINE: "fall", FROM_RECOVERY: "fall_from_recovery", SLIGHT: "slight_fall"}
LONGEST_RATIO = 2.5  # a fall that lasts this many times the rule's 10 s is no surer for lasting on


@dataclass(frozen=True)
class Level:
    """One way to look for falls: below `1 - fall` in `relative`, which is on the common grid."""

    relative: Floats
    fall: float
    confidence: float
    overhang_s: float = ENVELOPE_BLUR_S  # how far a run of the grid outlasts the fall at each end


@dataclass(frozen=True)
class Reduction:
    """A stretch of reduced breathing, from `first` to before `stop` on the common grid."""

    first: int
    stop: int
    level: Level

    @property
    def onset_s(self) -> float:
        return self.first / GRID_HZ

    @property
    def duration_s(self) -> float:
        return (self.stop - self.first) / GRID_HZ

    @property
    def percent(self) -> float:
        """The median fall."""
        return 100 * (1 - float(np.nanmedian(self.level.relative[self.first : self.stop])))

    def features(self, sensor: str) -> dict[str, float]:
        """Return the kind of fall and, if it meets the AASM's 30%, the log of its length."""
        length = math.log(min(self.duration_s / SHORTEST_EVENT_S, LONGEST_RATIO))
        return {
            f"{sensor}_{FEATURE_OF[self.level.confidence]}": 1.0,
            f"{sensor}_log_length": length * (self.level.fall >= HYPOPNEA_FALL),
        }


def find_reductions(levels: Iterable[Level], taken: Flags) -> list[Reduction]:
    """Return the falls of each level that overlap neither an earlier level's nor `taken`.

    Give deep levels first, so that two falls with a weak recovery between them stay two.
    """
    found, taken = [], taken.copy()
    for level in levels:
        for first, stop in falls(level.relative, level.fall, level.overhang_s).tolist():
            if not taken[first:stop].any():
                found.append(Reduction(first, stop, level))
                taken[first:stop] = True
    return sorted(found, key=lambda reduction: reduction.first)


def falls(relative: Floats, fall: float, overhang_s: float = 0) -> Ints:
    """Return the runs of the grid that are down by `fall` for as long as an event lasts.

    Breathing must be seen on both sides, so that a sensor that comes off makes no event.
    """
    found = runs(relative <= 1 - fall)
    edges = np.pad(relative, 1, constant_values=np.nan)
    bounded = np.isfinite(edges[found[:, 0]]) & np.isfinite(edges[found[:, 1] + 1])
    found = (found + round(overhang_s * GRID_HZ) * np.array([1, -1])).clip(0, len(relative))
    lengths_s = (found[:, 1] - found[:, 0]) / GRID_HZ
    return found[bounded & (lengths_s >= SHORTEST_EVENT_S) & (lengths_s <= LONGEST_APNEA_S)]


def recovery_levels(relative: Floats) -> list[Level]:
    """Return the levels at which to search the output of `against_recovery`."""
    return [
        Level(relative, DEEP_FALL, FROM_RECOVERY),
        Level(relative, HYPOPNEA_FALL, FROM_RECOVERY),
        Level(relative, SLIGHT_FALL, SLIGHT),
    ]


def against_baseline(channel: Excursion) -> Floats:
    """Return the envelope as a share of stable breathing."""
    return channel.envelope / baseline_of(channel.envelope)


def against_recovery(channel: Excursion) -> Floats:
    """Return the envelope as a share of the breaths on both sides, where those exceed baseline.

    In unstable breathing the AASM measures a fall from the largest breaths, not the usual ones.
    """
    return channel.envelope / np.fmax(baseline_of(channel.envelope), recovery_amplitude(channel))


def recovery_amplitude(channel: Excursion) -> Floats:
    """Return the size of the largest breaths nearby, on the side where they are smaller."""
    smooth = rolling_mean(channel.envelope, width_of(channel.window_s))
    return closing(smooth, width_of(RECOVERIES_APART_S))
