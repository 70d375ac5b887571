"""One person's index and answer over several nights. The method is in docs/methods/nights.md."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, Literal

import numpy as np

from screening.clinical import WEAK_UNDER_S
from screening.io.options import FIRST_SET_CLOCK_YEAR
from screening.messages import Message
from screening.metrics import read_metrics
from screening.models.decision import Basis, Decision, deciding_model, stored_decision
from screening.scoring.cautions import what_would_settle_nights
from screening.scoring.index import WHOLE_NIGHT_S, Count, Estimate, Screen, estimate, grade
from screening.values import Floats

Summary = Mapping[str, Any]
Period = tuple[datetime, datetime]  # start and end, on the wall clock

CLOCKS_DIFFER_S = 10 * 60
MEASURED = ("recording_s", "scored_s", "counts", "spo2", "pulse", "snoring_s", "breathing")


@dataclass(frozen=True)
class Pooled:
    """The mean index of some nights, with the range and the answer that they give together."""

    nights: int
    scored_s: int
    events_per_hour: float
    events_per_hour_low: float
    events_per_hour_high: float
    severity: str | None  # None where the mean is low, but the answer is not negative
    per_hour_of: Literal["recording", "sleep"]  # sleep, if every night has sleep stages
    on_cpap: bool
    screen: Screen
    chance_at_least_15: float
    next_step: Message | None  # what would settle an unclear answer

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"next_step": self.next_step and str(self.next_step)}


def pool_nights(summaries: Iterable[Summary]) -> Pooled | None:
    """Average one person's nights, weighted by scored time. Return None if none has an index.

    Nights on CPAP count only where there are no others, since treatment hides the condition. Those
    that the paper's baseline scored never count, and copies of a night count once.
    """
    every = list(summaries)
    copies = find_copies(every)
    scored = [summary for at, summary in enumerate(every) if at not in copies and _counts(summary)]
    nights = [summary for summary in scored if not summary.get("on_cpap")] or scored
    if not nights:
        return None
    staged = all(summary.get("ahi") is not None for summary in nights)
    time, name = ("sleep_s", "ahi") if staged else ("scored_s", "events_per_hour")
    hours = np.array([summary[time] for summary in nights]) / 3600
    index = round(float(np.average([summary[name] for summary in nights], weights=hours)), 1)
    decision = stored_decision(deciding_model(()))
    likely = _together([_estimate_of(night, decision) for night in nights], hours, decision)
    screen = likely.screen(decision.answer)
    # A night that could not be cleared is not outvoted, nor is a positive one that does not count.
    ill = any(night.get("screen") == "positive" for night in every if night not in scored)
    if screen == "negative" and (ill or not all(night["severity"] for night in nights)):
        screen = "unclear"
    sensors = {key for night in nights for key in night.get("sensors", ())}
    low, high = likely.interval(index)
    return Pooled(
        nights=len(nights),
        scored_s=round(3600 * hours.sum()),
        events_per_hour=index,
        events_per_hour_low=low,
        events_per_hour_high=high,
        severity=grade(index, screen),
        per_hour_of="sleep" if staged else "recording",
        on_cpap=bool(nights[0].get("on_cpap")),
        screen=screen,
        chance_at_least_15=likely.chances()["15"],
        next_step=what_would_settle_nights(len(nights), sensors) if screen == "unclear" else None,
    )


def screen_of(summaries: Sequence[Summary]) -> Screen:
    """Return the answer for one or more nights of any release, also where none has an index."""
    if len(summaries) == 1 and "screen" in summaries[0]:
        return summaries[0]["screen"]
    if pooled := pool_nights(summaries):
        return pooled.screen
    return "positive" if any(s.get("screen") == "positive" for s in summaries) else "unclear"


def find_copies(summaries: Sequence[Summary]) -> dict[int, int]:
    """Map each copy among one person's nights to the night that counts for it, by their places.

    Recordings that overlap in time are one night, and the fullest of them counts.
    """
    counted: list[int] = []
    copies = {}
    for at in sorted(range(len(summaries)), key=lambda at: _fullness(summaries[at]), reverse=True):
        same = (other for other in counted if _same_night(summaries[at], summaries[other]))
        if (original := next(same, None)) is None:
            counted.append(at)
        else:
            copies[at] = original
    return copies


def period_of(summary: Summary) -> Period | None:
    """Return when a night was recorded, or None without a clock that was set."""
    start = summary.get("start") and datetime.fromisoformat(summary["start"])
    return dated_period(start, summary.get("recording_s") or 0)


def dated_period(start: datetime | None, duration_s: float) -> Period | None:
    """Return the start and the end. None for an early date, which many nights may share."""
    if not start or start.year < FIRST_SET_CLOCK_YEAR:  # a clock never set, or an anonymised EDF
        return None
    return start, start + timedelta(seconds=duration_s)


def shared_s(one: Period, other: Period) -> float:
    """Return for how long two periods overlap, or the gap between them as a negative time."""
    return (min(one[1], other[1]) - max(one[0], other[0])).total_seconds()


def overlap(one: Period, other: Period) -> bool:
    """Tell whether two periods share more time than their clocks' errors would explain."""
    shorter_s = min(shared_s(one, one), shared_s(other, other))
    return shared_s(one, other) > min(CLOCKS_DIFFER_S, shorter_s / 2)


def _same_night(one: Summary, other: Summary) -> bool:
    if (own := period_of(one)) and (others := period_of(other)):
        return overlap(own, others)
    # Without a clock, only the very same measurements show it.
    alike = all(one.get(key) == other.get(key) for key in MEASURED)
    return alike and bool(one.get("recording_s") and one.get("scored_s"))


def _fullness(summary: Summary) -> tuple[float, ...]:
    """Rank a night among its copies. The index comes last, so that their order never matters."""
    worn = {key for key, one in summary.get("sensors", {}).items() if one.get("scored_s")}
    scored_s = summary.get("scored_s") or 0
    return (
        _counts(summary),
        bool(summary.get("on_cpap")),  # a ring alone would pass the night off as untreated
        min(scored_s, WEAK_UNDER_S),
        len(worn),
        "spo2" in worn,
        scored_s,
        summary.get("events_per_hour") or 0,
    )


def _counts(summary: Summary) -> bool:
    by_paper = any(model.get("kind") == "paper" for model in summary.get("models") or ())
    return summary.get("events_per_hour") is not None and not by_paper


def _together(estimates: Sequence[Estimate], hours: Floats, decision: Decision) -> Estimate:
    """Average the nights' estimates.

    Most of the error lasts, since the same sensor errs the same way on the same sleeper. The rest
    shrinks with more nights, as does the doubt that comes from their differences.
    """
    weights, lasting = hours / hours.sum(), decision.answer.lasting_share
    means, sds = np.array([(each.mean, each.sd) for each in estimates]).T
    mean, nights = weights @ means, 1 / (weights @ weights)  # Kish: short nights count for less
    own = (weights @ sds) ** 2 * (lasting + (1 - lasting) / nights)
    between = weights @ (means - mean) ** 2 / (nights - 1) if len(estimates) > 1 else 0
    return Estimate(float(mean), math.sqrt(own + between))


def _estimate_of(summary: Summary, decision: Decision) -> Estimate:
    """Return the night's stored estimate, or work one out for a summary that was saved without."""
    if stored := summary.get("laboratory_index"):
        return Estimate(stored["mean"], stored["sd"])
    metrics = read_metrics(summary)
    worn = {key for key, sensor in metrics.sensors.items() if sensor.scored_s}
    basis: Basis = "oximeter" if "spo2" in worn else "microphone" if "sound" in worn else "airflow"
    count = Count(
        hours=metrics.scored_s / 3600,
        events=metrics.index or 0,
        hypopneas=metrics.index_by_type.get("hypopnea") or 0,
        doubtful=0,
        disputed=0,
        unscored=1 - metrics.scored_s / max(metrics.recording_s, metrics.scored_s, WHOLE_NIGHT_S),
        shares={basis if metrics.severity else "uncertain": 1},
    )
    return estimate(count, decision)
