"""Compute the index (REI, or AHI with sleep stages), its range, its grade and the answer."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, Literal, Self

import numpy as np

from screening.clinical import (
    CUTOFFS,
    LEAST_S,
    SCREEN_CUTOFF,
    WEAK_UNDER_S,
    far_apart,
    per_hour,
    severity_of,
)
from screening.models.decision import AnswerRule, Basis, Decision
from screening.scoring.decide import Decided
from screening.scoring.sensors import SENSORS, measuring, seen_by
from screening.sensors.finding import count_within, touches
from screening.values import Event, Flags, Span

# The sleep stages of a night, as one flag a second.


@dataclass(frozen=True, eq=False)
class Sleep:
    """Unstaged time is neither wake nor sleep."""

    wake: Flags
    asleep: Flags
    rem: Flags
    nrem: Flags  # sleep of an unknown stage is neither REM nor non-REM

    @property
    def staged(self) -> Flags:
        return self.wake | self.asleep


def sleep_of(stages: Sequence[Span], seconds: int) -> Sleep:
    """Turn a hypnogram, which may be empty, into flags."""
    stage = np.full(seconds, "", "U8")
    for span in stages:
        stage[max(0, round(span.start_s)) : max(0, round(span.end_s))] = str(span.label)
    wake = stage == "W"
    return Sleep(wake, (stage != "") & ~wake, stage == "REM", np.char.startswith(stage, "N"))


# The error model: from a count, and the sensors behind it, to a laboratory's likely index.

Screen = Literal["positive", "negative", "unclear"]

RANGE_SHARE = 0.8  # of nights whose laboratory index the range is meant to hold
AS_NONE_UNDER = 2  # a gamma distribution never reaches 0, though laboratories do report it
WHOLE_NIGHT_S = 6 * 3600
BISECTIONS = 44  # to within 1e-9 an hour


def _gamma_cdf(shape: float, x: float) -> float:
    """Return the regularized lower incomplete gamma function, from the terms around its largest.

    It stands in for `scipy.special`, whose import would add a quarter of a second to every run.
    """
    if x <= 0:
        return 0.0
    peak, reach = max(0, int(x - shape)), int(10 * math.sqrt(x)) + 30
    powers = shape + np.arange(max(0, peak - reach), peak + reach)
    log_factorials = math.lgamma(powers[0]) + np.log(powers).cumsum()
    return min(1.0, float(np.exp(powers * math.log(x) - x - log_factorials).sum()))


@dataclass(frozen=True)
class Estimate:
    """A gamma distribution for the index that a laboratory would find, in events per hour."""

    mean: float
    sd: float

    def chance_at_least(self, index: float) -> float:
        if self.mean <= 0:  # as a refitted error model could give for no events
            return 0.0
        return 1 - _gamma_cdf((self.mean / self.sd) ** 2, index * self.mean / self.sd**2)

    def quantile(self, share: float) -> float:
        """Return the index that this share of the distribution lies under, by bisection."""
        low, high = 0.0, self.mean / (1 - share)  # Markov's inequality
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            low, high = (
                (middle, high) if 1 - self.chance_at_least(middle) < share else (low, middle)
            )
        return high

    def chances(self) -> dict[str, float]:
        """Return the chance of reaching each grade, by its lowest index."""
        return {str(cutoff): round(self.chance_at_least(cutoff), 3) for cutoff in CUTOFFS}

    def interval(self, index: float) -> list[float]:
        """Return the middle `RANGE_SHARE` of the distribution, widened to hold our own index."""
        low, high = self.quantile((1 - RANGE_SHARE) / 2), self.quantile((1 + RANGE_SHARE) / 2)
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


# The night's index.

# A shorter recording must hold as many events as this long a one would (Medicare, NCD 240.4).
LEAST_DIVISOR_S = 2 * 3600


@dataclass(frozen=True)
class Discord:
    """Two sensors whose indices, over the time that they share, are in different grades."""

    one: str
    other: str


@dataclass(frozen=True, eq=False)
class Index:
    """The night's indices, in events per hour, and its answer. None is unknown."""

    time: Flags  # behind the headline: scorable sleep if that gives an AHI, else all scorable time
    asleep: Flags  # by the stages, scorable or not
    events: tuple[Event, ...]  # with an AHI, without those that lie wholly in wake
    events_per_hour: float | None  # of scorable recording, asleep or not: the REI
    interval: list[float] | None
    sleep_s: int | None  # of scorable sleep
    ahi: float | None
    ahi_interval: list[float] | None
    ahi_rem: float | None
    ahi_nrem: float | None
    at_least_per_hour: float | None  # without an index: the events over the whole recording
    count: Count | None  # behind the headline
    estimate: Estimate | None
    screen: Screen
    severity: str | None
    discords: tuple[Discord, ...]

    def unanswered(self) -> Self:
        """Return the counts alone, for a model whose error is not known: no grade and no answer."""
        unknown: dict[str, Any] = dict.fromkeys(
            ("interval", "ahi_interval", "at_least_per_hour", "count", "estimate", "severity")
        )
        return replace(self, screen="unclear", **unknown)


def night_index(
    decided: Decided, sleep: Sleep, decision: Decision, in_bed_s: int, *, all_read: bool = True
) -> Index:
    """Count the events per hour of recording and of sleep, and answer the screening question.

    `all_read` is False where a signal that could show breathing or SpO2 was passed over.
    """
    scorable, events = decided.scorable, decided.events
    staged = bool(sleep.staged.any() and (scorable & sleep.staged).sum() >= scorable.sum() / 2)
    asleep = scorable & sleep.asleep if staged else np.zeros_like(scorable)
    rei, ahi = index_within(events, scorable), index_within(events, asleep)
    time, headline = (scorable, rei) if ahi is None else (asleep, ahi)
    trusted = all_read and not (staged and ahi is None)  # else the night was spent awake

    def counted(within: Flags) -> Count:
        return count_of(decided, within, in_bed_s, decision.answer, trusted=trusted)

    def interval(index: float | None, within: Flags) -> list[float] | None:
        return None if index is None else estimate(counted(within), decision).interval(index)

    count = None if headline is None else counted(time)
    likely = estimate(count, decision) if count else None
    at_least = None if count else per_hour(len(events), max(in_bed_s, LEAST_DIVISOR_S))
    ill = (at_least or 0) >= SCREEN_CUTOFF
    screen = likely.screen(decision.answer) if likely else "positive" if ill else "unclear"
    return Index(
        time,
        sleep.asleep,
        events if ahi is None else tuple(e for e in events if touches(e, ~sleep.wake)),
        rei,
        interval(rei, scorable),
        int(asleep.sum()) if staged else None,
        ahi,
        interval(ahi, asleep),
        index_within(events, asleep & sleep.rem),
        index_within(events, asleep & sleep.nrem),
        at_least or None,
        count,
        likely,
        screen,
        grade(headline, screen),
        tuple(discords(decided, time)),
    )


def grade(index: float | None, screen: Screen) -> str | None:
    """Return the index's severity. It is "normal" only where the answer is negative."""
    severity = severity_of(index)
    return None if severity == "normal" and screen != "negative" else severity


def index_within(events: Sequence[Event], time: Flags) -> float | None:
    """Return the events per hour of the flagged seconds; None under 30 minutes."""
    return per_hour(count_within(events, time), int(time.sum()))


def index_alone(decided: Decided, key: str, time: Flags) -> float | None:
    """Return one sensor's own index, over the part of `time` that it covers."""
    return index_within(decided.alone[key], time & decided.findings[key].scorable)


def discords(decided: Decided, time: Flags) -> Iterator[Discord]:
    """Yield the pairs of sensors that are far apart over the part of `time` that they share.

    Here a sensor is credited with the events that it supports, as well as with its own.
    """
    findings = decided.findings
    for pair in combinations(findings, 2):
        shared = time & findings[pair[0]].scorable & findings[pair[1]].scorable
        if shared.sum() < LEAST_S:
            continue
        first, second = (_shown_per_hour(decided, key, shared) for key in pair)
        # Effort goes on in most events, so a belt disagrees only by finding more.
        lower = SENSORS[pair[first > second]].measures
        differ = far_apart(first, second) and severity_of(first) != severity_of(second)
        if differ and lower != "effort":
            yield Discord(*pair)


def _shown_per_hour(decided: Decided, key: str, time: Flags) -> float:
    supported = [e for e, by in zip(decided.events, decided.shown_by, strict=True) if key in by]
    return max(index_within(events, time) or 0 for events in (supported, decided.alone[key]))
