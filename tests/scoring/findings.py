"""Findings written out, so that the decision is tested apart from the detectors."""

from dataclasses import replace
from math import log
from types import SimpleNamespace

import numpy as np

from screening.models.decision import deciding_model, stored_decision
from screening.scoring.decide import decide, night_minutes
from screening.sensors.finding import Finding, Observation
from screening.sensors.oximetry.detect import NADIR_LAG_S
from screening.sensors.sound.candidates import observations_of
from screening.values import Desaturation, Event

HOUR = 3600
SHIPPED = stored_decision(deciding_model(()))


def train(count, kind="apnea", confidence=0.9, first_s=100, every_s=100, duration_s=20):
    return [Event(first_s + at * every_s, duration_s, kind, confidence) for at in range(count)]


def dips_of(events, depth=4, lag_s=NADIR_LAG_S):
    return [Desaturation(e.onset_s + lag_s, e.end_s + lag_s, e.end_s + 35, depth) for e in events]


def _finding(source, observations, valid=slice(None), seconds=HOUR, **more):
    scorable = np.zeros(seconds, bool)
    scorable[valid] = True
    ordered = sorted(observations, key=lambda each: each.onset_s)
    return Finding(source, scorable, tuple(ordered), **more)


def _as(event, kind, confidence, features, **more):
    return Observation(event.onset_s, event.duration_s, kind, confidence, (), features, **more)


def _fall(event, sensor, kind):
    length = log(min(event.duration_s, 25) / 10)
    return _as(event, kind, 0.3, {f"{sensor}_fall": 1, f"{sensor}_log_length": length})


def sound(events=(), **options):
    """A microphone whose model gives each event its confidence."""
    return _finding("sound", observations_of(events), **options)


def flow(apneas=(), falls=(), source="flow", **options):
    seen = [_as(event, "apnea", 0.95, {"flow_apnea": 1}) for event in apneas]
    return _finding(source, seen + [_fall(event, "flow", "hypopnea") for event in falls], **options)


def belt(pauses=(), falls=(), **options):
    seen = [_as(event, "central", 0.6, {"belt_pause": 1}) for event in pauses]
    return _finding("effort", seen + [_fall(event, "belt", "event") for event in falls], **options)


def oximeter(events=(), depth=4, svm=1.0, lag_s=NADIR_LAG_S, **options):
    """An oximeter that dips after each event. `svm` is the log odds of the minute around it."""
    features = {"dip": 1, "dip_svm": svm + 4, "dip_log_depth": log(depth / 2)}
    behind = [replace(event, onset_s=event.onset_s + lag_s - NADIR_LAG_S) for event in events]
    pairs = zip(behind, dips_of(events, depth, lag_s), strict=True)
    return _finding(
        "spo2", [_as(e, "event", 0.5, features, dip=dip) for e, dip in pairs], **options
    )


def decided(*findings, decision=SHIPPED, **options):
    by_source = {one.source: one for one in findings}
    return decide(by_source, decision, len(findings[0].scorable), **options)


def alone(finding, **options):
    """The finding's own parts, beside the events and minutes that the decision makes of it."""
    result = decided(finding, **options)
    probability, apnea = night_minutes(result, result.events)
    minutes = {"minute_probability": probability, "minute_apnea": apnea == 1}
    return SimpleNamespace(
        **vars(finding) | minutes, events=result.events, rejected=result.rejected
    )


def onsets(result):
    return [event.onset_s for event in result.events]
