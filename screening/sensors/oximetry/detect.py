"""What an oximeter shows of a night: its dips, and what the SVM makes of the time around each."""

from collections.abc import Sequence

import numpy as np

from screening.dsp.runs import reason_spans, scorable_of
from screening.models.model import Model, stored_number
from screening.sensors.finding import Finding, minutes_scorable
from screening.sensors.oximetry.cautions import impaired, oximeter_warnings
from screening.sensors.oximetry.events import event_behind
from screening.sensors.oximetry.features import GROUPS, spo2_windows
from screening.sensors.oximetry.metrics import oximetry_metrics
from screening.sensors.oximetry.observations import observe_dips
from screening.sensors.oximetry.prepare import Oximetry
from screening.values import Desaturation, Floats


def score_oximetry(oximetry: Oximetry, model: Model, seconds: int) -> Finding:
    """Describe each dip of 2 points or more as a candidate event, and compute the ODI."""
    _check(model)
    reasons = oximetry.unscorable(seconds)
    scorable = scorable_of(reasons)
    minutes = np.flatnonzero(minutes_scorable(scorable))
    starts_s = [60.0 * minutes, _window_starts_s(oximetry.dips)]
    by_minute, by_dip = _probabilities(oximetry, starts_s, model)
    probability = np.full(-(-seconds // 60), np.nan)
    probability[minutes] = by_minute
    observations, pulse = observe_dips(oximetry, by_dip), oximetry.pulse
    return Finding(
        "spo2",
        scorable,
        observations,
        probability,
        probability >= 0.5,
        unscorable=reason_spans(reasons),
        metrics=oximetry_metrics(oximetry),
        traces={"spo2": oximetry.spo2} | ({} if pulse is None else {"pulse": pulse}),
        warnings=tuple(oximeter_warnings(oximetry, observations)),
        impaired=impaired(oximetry, observations),
    )


def _check(model: Model) -> None:
    """Raise a `ScreeningError` if the model lacks anything that scoring reads from it."""
    model.feature_svm("minute")
    with model.checking():
        if not set(model.parameters["groups"]) <= set(GROUPS):
            raise ValueError("unknown feature groups")
        stored_number(model.parameters["minute_threshold"], 1)


def _window_starts_s(dips: Sequence[Desaturation]) -> Floats:
    """Return the start of the 60 s window centred on each dip's event, or on its last 30 s.

    A long event may be no more than a slow drift before the fall.
    """
    return np.array([e.end_s - min(e.duration_s, 30) / 2 - 30 for e in map(event_behind, dips)])


def _probabilities(oximetry: Oximetry, starts_s: Sequence[Floats], model: Model) -> list[Floats]:
    """Return, for each list of starts, the probability of an event in the 60 s from each."""
    trace, together_s = oximetry.steady, np.concatenate(starts_s)
    if not len(together_s):
        return [together_s] * len(starts_s)
    features = spo2_windows(trace.values, together_s - trace.start_s, model.parameters["groups"])
    found = model.feature_svm("minute").probability(features)
    return np.split(found, np.cumsum([len(part) for part in starts_s[:-1]]))
