"""One person's index and answer over several nights. The method is in docs/methods/nights.md."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from screening.messages import Message
from screening.models.decision import Basis, Decision, deciding_model, stored_decision
from screening.scoring.advice import what_would_settle_nights
from screening.scoring.estimate import WHOLE_NIGHT_S, Count, Estimate, Screen, estimate
from screening.scoring.index import grade
from screening.scoring.metrics import read_metrics
from screening.values import Floats

Summary = Mapping[str, Any]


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
    that the paper's baseline scored never count.
    """
    every = list(summaries)
    scored = [s for s in every if s.get("events_per_hour") is not None and not _by_paper(s)]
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
    # A night that shows illness without an index, or could not be cleared, is not outvoted.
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


def _by_paper(summary: Summary) -> bool:
    return any(model.get("kind") == "paper" for model in summary.get("models") or ())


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
