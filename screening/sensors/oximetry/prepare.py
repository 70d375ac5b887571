"""One oximeter's night, cleaned and searched for dips once, for all that read it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from screening.dsp.windows import scorable_of
from screening.messages import Message
from screening.sensors.oximetry.clean import (
    DETAIL_SMOOTHING_S,
    JITTER_STEP_S,
    LONGEST_PERIOD_S,
    NOT_RECORDING,
    STEP_S,
    averaged,
    clean_spo2,
    held_period_s,
    interpolated,
    moving_seconds,
    reasons_not_to_score,
    smoothing_widths_s,
    update_period_s,
)
from screening.sensors.oximetry.desaturations import Recovery, clinical_dips, paper_dips
from screening.values import Desaturation, Flags, Floats, Signal

DIP_ACROSS_GAP_S = 45  # a dip is followed across a gap this long; two could hide in a longer one


@dataclass(frozen=True, eq=False)
class Oximetry:
    """An oximeter's signals, and all that is derived from them without a model."""

    spo2: Signal  # as recorded
    pulse: Signal | None
    period_s: float  # between readings
    clean: Signal  # 0.5 Hz, as the paper's rule reads it
    steady: Signal  # the same without movement and jitter, as the SVM reads it
    smooth: Signal  # 1 Hz, without artifacts and lightly smoothed, as the clinical rule reads it
    # The next three have one value for each of `smooth`.
    smoothing_s: Floats
    moving: Flags
    reasons: Mapping[Message, Flags]  # why a second cannot be scored
    dips: tuple[Desaturation, ...]  # by the clinical rule, from 2 points; see `desaturations`
    paper_dips: Mapping[int, tuple[Desaturation, ...]]  # by the paper's rule, at 3 and 4 points

    def desaturations(self, drop: float) -> tuple[Desaturation, ...]:
        """Return the clinical dips of at least `drop` points, which confirm a hypopnea (AASM)."""
        return tuple(dip for dip in self.dips if dip.depth >= drop)

    def scorable(self, seconds: int) -> Flags:
        """Flag the seconds of the night that can be scored."""
        return scorable_of(self.unscorable(seconds))

    def unscorable(self, seconds: int) -> dict[Message, Flags]:
        """Flag the seconds of the night for each reason not to score them."""
        at = np.arange(seconds) - round(self.smooth.start_s)
        inside = (at >= 0) & (at < len(self.smooth.values))
        reasons = {}
        for reason, flags in self.reasons.items():
            reasons[reason] = np.full(seconds, reason == NOT_RECORDING)
            reasons[reason][inside] = flags[at[inside]]
        return reasons

    def shifted(self, by_s: float) -> Self:
        """Return the same night `by_s` later, without computing anything again."""
        return replace(
            self,
            spo2=self.spo2.shifted(by_s),
            pulse=self.pulse and self.pulse.shifted(by_s),
            clean=self.clean.shifted(by_s),
            steady=self.steady.shifted(by_s),
            smooth=self.smooth.shifted(by_s),
            dips=_later(self.dips, by_s),
            paper_dips={drop: _later(dips, by_s) for drop, dips in self.paper_dips.items()},
        )


def prepare_oximetry(
    spo2: Signal,
    pulse: Signal | None = None,
    motion: Signal | None = None,
    *,
    recovery: Recovery = "rise",
) -> Oximetry:
    """Clean SpO2, judge where it can be scored, and find its dips by both rules.

    `motion` is a ring's own movement column. `recovery` bears on the paper's dips only.
    """
    clean, period_s = clean_spo2(spo2), update_period_s(spo2)
    readings = _each_second(spo2, clean)
    moving = moving_seconds(motion, len(readings))
    readings[moving] = np.nan
    widths_s = smoothing_widths_s(readings, _reading_step_s(spo2, period_s))
    smooth = averaged(interpolated(readings, DIP_ACROSS_GAP_S), widths_s)
    disturbed = (moving | (widths_s > DETAIL_SMOOTHING_S))[::STEP_S]
    reasons = reasons_not_to_score(spo2, clean, moving, period_s)
    scorable = scorable_of(reasons)
    return Oximetry(
        spo2,
        pulse,
        period_s=period_s,
        clean=clean,
        steady=replace(clean, values=np.where(disturbed, smooth[::STEP_S], clean.values)),
        smooth=Signal(smooth, 1),
        smoothing_s=widths_s,
        moving=moving,
        reasons=reasons,
        dips=tuple(
            dip
            for dip in clinical_dips(smooth, readings)
            if scorable[int(dip.onset_s) : int(dip.nadir_s) + 1].any()
        ),
        paper_dips={drop: paper_dips(clean.values, drop, recovery) for drop in (3, 4)},
    )


def _reading_step_s(spo2: Signal, period_s: float) -> int:
    """Return the whole seconds between new readings, also where a 1 Hz export repeats them."""
    held_s = held_period_s(spo2)
    step_s = max(period_s, held_s if held_s <= JITTER_STEP_S else 0)
    return int(np.clip(round(step_s), 1, LONGEST_PERIOD_S))


def _each_second(spo2: Signal, clean: Signal) -> Floats:
    """Return a reading for each second, with the slips and bridged gaps of `clean`."""
    times_s = np.arange(round(clean.duration_s))
    readings, cleaned = spo2.at(times_s), clean.at(times_s)
    return np.where(np.isnan(readings) | np.isnan(cleaned), cleaned, np.maximum(readings, cleaned))


def _later(dips: Iterable[Desaturation], by_s: float) -> tuple[Desaturation, ...]:
    return tuple(
        Desaturation(dip.onset_s + by_s, dip.nadir_s + by_s, dip.end_s + by_s, dip.depth)
        for dip in dips
    )
