"""How far to trust a result, and what to do next, in plain words."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from screening.messages import Message
from screening.report.words import Text, duration
from screening.scoring.advice import PAPER_BASELINE
from screening.scoring.cautions import length_warnings
from screening.scoring.metrics import Metrics, read_metrics
from screening.scoring.pooled import Pooled
from screening.scoring.sensors import measuring
from screening.sensors.sound.detect import NOT_VALIDATED
from screening.values import Span

Stored = Mapping[str, Any]  # a summary.json, as the pages over several nights hold them

# Low oxygen needs a doctor's eye even without events, as in lung disease or hypoventilation.
LOW_OXYGEN_T90_S = 30 * 60
LOW_OXYGEN_MEAN = 90.0
MOSTLY_CENTRAL = 0.5
REASONS_SHOWN = 3

NEXT_STEPS = {
    None: (
        Message("Follow the notes here, and record another night."),
        Message("If you are sleepy by day or stop breathing at night, see a doctor anyway."),
    ),
    "normal": (
        Message(
            "If you are sleepy by day, snore loudly or have been seen to stop breathing, "
            "see a doctor despite this result."
        ),
        Message("Record two or three more nights, since nights differ."),
    ),
    "mild": (
        Message(
            "Show this report to a doctor, above all if you are sleepy by day or have "
            "high blood pressure or heart disease."
        ),
        Message("Record two or three more nights, since nights differ."),
    ),
    "moderate": (
        Message("Show this report to a doctor and ask about a sleep study."),
        Message("Do not drive or use machines when you are sleepy."),
    ),
    "severe": (
        Message("See a doctor soon. Bring this report and ask about a sleep study."),
        Message("Do not drive or use machines when you are sleepy."),
    ),
}


@dataclass(frozen=True)
class Trust:
    """How far to trust a grade, and why. One night at home is never rated above "fair"."""

    level: Message
    reasons: Sequence[Message]


def interval(metrics: Metrics | Stored) -> tuple[int, int] | None:
    """Return the graded index's interval, widened to whole numbers."""
    bounds = read_metrics(metrics).interval
    return (math.floor(bounds[0]), math.ceil(bounds[1])) if bounds else None


def trust(metrics: Metrics) -> Trust | None:
    """Rate how far the grade can be trusted; None without a grade."""
    if metrics.severity is None or metrics.interval is None:
        return None
    sources = {name for name, sensor in metrics.sensors.items() if sensor.scored_s}
    doubts = _doubts(metrics, sources)
    reasons = [*doubts, _basis(sources, staged=metrics.ahi is not None)]
    if doubts or metrics.screen == "unclear":
        return Trust(Message("Limited"), reasons)
    # A warning may be slight or may undo the figure, and only its words tell which.
    if metrics.warnings:
        return Trust(Message("Read the notes below first"), reasons)
    return Trust(Message("Fair, for a home test"), reasons)


def _basis(sources: set[str], staged: bool) -> Message:
    """Name the main limit of the sensors that were scored."""
    if not measuring(sources, "airflow"):
        return Message(
            "Events are inferred from blood oxygen, so those that hardly lower it are missed. "
            "Laboratories differ, and more often find a higher figure than a lower one."
        )
    if measuring(sources, "airflow", "oxygen") == ["sound"]:
        return Message("With sound alone, quiet breathing and shallow breaths are hard to judge.")
    if staged:
        return Message("Time awake was left out, but events that end only in arousal are missed.")
    return Message("Breathing was measured, but not sleep: time awake lowers the figure.")


def model_doubts(metrics: Metrics | Stored) -> list[Message]:
    """Return what a reader must be told wherever a sound model had a say."""
    if read_metrics(metrics).by_paper:
        return [PAPER_BASELINE]
    return [
        NOT_VALIDATED
        if not model.trained_on.validated
        else Message("The sound model may do worse on other people, rooms and microphones.")
        for model in read_metrics(metrics).models
        if model.kind == "sound"
    ]


def _doubts(metrics: Metrics, sources: set[str]) -> list[Message]:
    """Return what makes this result weaker than a usual one."""
    doubts = model_doubts(metrics) if "sound" in sources else []
    counting = [model for model in metrics.models if model.kind in sources]
    if any(model.trained_on.data == "simulated" for model in counting):
        doubts.append(Message("A model used here learned only from simulated data."))
    return doubts + length_warnings(metrics.scored_s)


def first_step(pooled: Pooled, summaries: Sequence[Stored]) -> Message:
    """Return the first advice for a person's nights. One night of low oxygen overrules it."""
    lowest = max(map(read_metrics, summaries), key=lambda night: night.spo2.t90_s or 0)
    overall = replace(lowest, severity=pooled.severity, screen=pooled.screen)
    return next_steps(replace(overall, on_cpap=pooled.on_cpap))[0]


def next_steps(metrics: Metrics | Stored) -> list[Message]:
    """Return the advice for the night, the most pressing first."""
    metrics = read_metrics(metrics)
    grade = metrics.severity
    if metrics.screen == "positive" and grade != "severe":  # whatever the count, or without one
        grade = "moderate"
    first, *others = NEXT_STEPS[grade]
    if metrics.on_cpap and grade is not None:
        first = Message("Keep using CPAP, and show this report to the doctor who looks after it.")
    # The page stresses the first step, which must not be reassuring when oxygen was low.
    referred = grade in ("moderate", "severe")
    opening = [first, *low_oxygen(metrics)] if referred else [*low_oxygen(metrics), first]
    return [*opening, *_central_pattern(metrics), *others]


def low_oxygen(metrics: Metrics) -> list[Message]:
    """Return the advice for a night of low oxygen; none for another."""
    mean, t90_s = metrics.spo2.mean, metrics.spo2.t90_s or 0
    if mean is None or (t90_s < LOW_OXYGEN_T90_S and mean >= LOW_OXYGEN_MEAN):
        return []
    return [
        Message(
            "Blood oxygen was under 90% for {time}. Tell a doctor, whatever the number of events.",
            time=duration(t90_s),
        )
    ]


def _central_pattern(metrics: Metrics) -> list[Message]:
    raised = metrics.severity not in (None, "normal")
    mostly_central = raised and (metrics.central_share or 0) >= MOSTLY_CENTRAL
    if not (mostly_central or (metrics.cheyne_stokes and metrics.cheyne_stokes.present)):
        return []
    return [Message("Tell the doctor that many events looked central: those have other causes.")]


def lost_time(unscorable: Sequence[Span]) -> list[tuple[Text, Text]]:
    """Return the main reasons why time could not be scored, each with how long it held."""
    seconds: Counter[Text] = Counter()
    for span in unscorable:
        seconds[span.label] += round(span.end_s - span.start_s)
    longest = seconds.most_common(REASONS_SHOWN)
    return [(why, duration(lost_s)) for why, lost_s in longest if lost_s >= 60]
