"""SpO2 models of format 1 and 2 keep their results: events by a rule, and minutes by their SVM."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from screening.clinical import SEVERITIES
from screening.dsp.windows import rolling_max
from screening.models.decision import Decision
from screening.models.file import Model
from screening.sensors.finding import Finding, surest_by_minute
from screening.sensors.oximetry.detect import RULE_POINTS
from screening.values import Event, Floats

LONE_EVENTS_SHARE = 0.15  # the SVM marks more of the events in every abnormal recorded night


def counts_by_rule(model: Model) -> bool:
    return model.format < 3


def with_rule(decision: Decision) -> Decision:
    """Return the decision in which a dip counts alone if, and only if, it stands out."""
    weights = {name: w for name, w in decision.weights.items() if not name.startswith("dip")}
    rule = {"dip": -decision.intercept / 2, "dip_stands_out": 1 - decision.intercept}
    offsets = {sensors: by for sensors, by in decision.offsets.items() if sensors != "spo2"}
    return replace(decision, weights=weights | rule, offsets=offsets)


def own_events(finding: Finding, events: Sequence[Event]) -> tuple[Event, ...]:
    """Return the events of an oximeter alone, with the SVM's probability as their confidence."""
    by_end = {round(each.end_s): max(each.confidence, 0.5) for each in finding.observations}
    return tuple(replace(event, confidence=by_end[round(event.end_s)]) for event in events)


def own_minutes(
    finding: Finding, events: Sequence[Event], model: Model, hypopnea_drop: int
) -> tuple[Floats, Floats]:
    """Return the SVM's probability and decision for each minute; NaN where unscorable.

    The events' minutes are added where it doubts nearly all of an abnormal night's.
    """
    probability, threshold = finding.minute_probability, model.parameters["minute_threshold"]
    if hypopnea_drop > RULE_POINTS:  # it learned from labels that need no deeper dip
        near_event = rolling_max(surest_by_minute(events, 60 * len(probability)), 3) > 0
        probability = np.where(near_event, probability, probability * threshold / 2)
    apnea = probability >= threshold
    middles = [int(event.onset_s + event.duration_s / 2) // 60 for event in events]
    abnormal = 3600 * len(events) >= SEVERITIES["mild"] * finding.scorable.sum()
    if middles and abnormal and apnea[middles].mean() < LONE_EVENTS_SHARE:
        apnea[middles] = True
    return probability, np.where(np.isnan(probability), np.nan, apnea)
