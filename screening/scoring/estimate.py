"""The error model: from a count, and the sensors behind it, to a laboratory's likely index."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import gammaincc, gammaincinv

from screening.clinical import CUTOFFS, SCREEN_CUTOFF, WEAK_UNDER_S
from screening.models.decision import AnswerRule, Basis, Decision
from screening.scoring.fusion.decide import Decided
from screening.scoring.sensors import SENSORS, measuring, seen_by
from screening.sensors.finding import count_within, touches
from screening.values import Flags

Screen = Literal["positive", "negative", "unclear"]

RANGE_SHARE = 0.8  # of nights whose laboratory index the range is meant to hold
AS_NONE_UNDER = 2  # a gamma distribution never reaches 0, though laboratories do report it
WHOLE_NIGHT_S = 6 * 3600


@dataclass(frozen=True)
class Estimate:
    """A gamma distribution for the index that a laboratory would find, in events per hour."""

    mean: float
    sd: float

    def chance_at_least(self, index: float) -> float:
        return float(gammaincc((self.mean / self.sd) ** 2, index * self.mean / self.sd**2))

    def chances(self) -> dict[str, float]:
        """Return the chance of reaching each grade, by its lowest index."""
        return {str(cutoff): round(self.chance_at_least(cutoff), 3) for cutoff in CUTOFFS}

    def interval(self, index: float) -> list[float]:
        """Return the middle `RANGE_SHARE` of the distribution, widened to hold our own index."""
        tails = (1 - RANGE_SHARE) / 2, (1 + RANGE_SHARE) / 2
        low, high = gammaincinv((self.mean / self.sd) ** 2, tails) * self.sd**2 / self.mean
        low = low if low >= AS_NONE_UNDER else 0
        return [round(float(min(low, index)), 1), round(float(max(high, index)), 1)]

    def screen(self, rule: AnswerRule) -> Screen:
        chance = self.chances()[str(SCREEN_CUTOFF)]
        if chance >= rule.positive_from:
            return "positive"
        return "negative" if chance <= rule.negative_up_to else "unclear"


@dataclass(frozen=True)
class Count:
    """All that the error model is told of a night. Rates are per hour."""

    hours: float
    events: float
    hypopneas: float
    doubtful: float  # the summed probability of the rejected candidates
    disputed: float  # how many more events one sensor would give alone
    unscored: float  # the share of a whole night that was not scored
    shares: Mapping[Basis, float]  # of the night, by what it rests on
    error_scale: float = 1.0  # over 1 for a sound model that did worse than the shipped one


def estimate(count: Count, decision: Decision) -> Estimate:
    """Average the error of each basis by its share of the night, and add that of a short sample."""
    rule, mean, sd = decision.answer, 0.0, 0.0
    for basis, share in count.shares.items():
        error = decision.errors[basis]
        own = error.mean(count.events, count.hypopneas, count.doubtful)
        own += rule.disputed_share * count.disputed
        mean += share * own
        sd += share * error.sd(own) * (count.error_scale if basis == "microphone" else 1)
    sampling = rule.clustering * (count.events * count.hours + 1) * count.unscored / count.hours**2
    return Estimate(round(mean, 2), round(math.sqrt(sd**2 + sampling), 2))


def count_of(
    decided: Decided, time: Flags, in_bed_s: int, rule: AnswerRule, *, trusted: bool = True
) -> Count:
    """Count the events in the flagged seconds, and say what they rest on.

    Time that was lost, of a recording of `in_bed_s`, is uncertain. Unless `trusted`, all is.
    """
    hours, scored_s = time.sum() / 3600, int(decided.scorable.sum())
    events = [event for event in decided.events if touches(event, time)]
    most_alone = max(count_within(own, time) for own in decided.alone.values())
    disputed = max(0, most_alone - len(events))
    kept = min(1.0, scored_s / min(in_bed_s, WHOLE_NIGHT_S)) * trusted
    kept *= 1 - rule.short_share * max(0, 1 - scored_s / WEAK_UNDER_S)
    shares = {b: kept * share for b, share in _shares(decided, time, disputed, rule).items()}
    shares["uncertain"] = shares.get("uncertain", 0) + 1 - kept
    return Count(
        hours,
        len(events) / hours,
        sum(event.type == "hypopnea" for event in events) / hours,
        sum(event.confidence for event in decided.rejected if touches(event, time)) / hours,
        disputed / hours,
        1 - scored_s / max(in_bed_s, WHOLE_NIGHT_S),
        shares,
        max(finding.error_scale for finding in decided.findings.values()),
    )


def _shares(decided: Decided, time: Flags, disputed: int, rule: AnswerRule) -> dict[Basis, float]:
    """Share the time out by its best sensor that is not impaired.

    Time with both SpO2 and airflow or sound is shared out as its events are: confirmed where both
    show them, the oximeter's where it alone does, and uncertain where SpO2 does not.
    """
    able = {key: finding for key, finding in decided.findings.items() if not finding.impaired}
    both = time & seen_by(able, "oxygen") & seen_by(able, "airflow")
    votes: Counter[Basis] = Counter(
        _basis_of(sensors)
        for event, sensors in zip(decided.events, decided.shown_by, strict=True)
        if touches(event, both)
    )
    seconds: dict[Basis, float] = dict.fromkeys(("confirmed", "oximeter", "uncertain"), 0.0)
    if both.any():
        weights = np.array([votes[basis] for basis in seconds], float)
        weights += rule.agreement_per_hour * both.sum() / 3600, 0, disputed
        seconds = dict(zip(seconds, both.sum() * weights / weights.sum(), strict=True))
    left = time & ~both
    for basis in ("oximeter", "microphone", "airflow"):
        for key in (k for k in measuring(able, "airflow", "oxygen") if SENSORS[k].basis == basis):
            seconds[basis] = seconds.get(basis, 0) + (left & able[key].scorable).sum()
            left &= ~able[key].scorable
    seconds["uncertain"] += left.sum()
    return {basis: float(own_s / time.sum()) for basis, own_s in seconds.items()}


def _basis_of(sensors: frozenset[str]) -> Basis:
    if not measuring(sensors, "oxygen"):
        return "uncertain"
    return "confirmed" if measuring(sensors, "airflow", "effort") else "oximeter"
