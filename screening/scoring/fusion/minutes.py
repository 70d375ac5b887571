"""Give each minute of the night a probability, and say whether an event lies in it."""

from collections.abc import Sequence

import numpy as np

from screening.scoring.fusion.decide import Decided
from screening.scoring.sensors import measuring
from screening.sensors.finding import minutes_scorable, minutes_with, surest_by_minute
from screening.values import Event, Floats

MISSED = 0.02  # experts mark about this share of the minutes in which no candidate lies
JUST_UNDER_HALF = 0.49
LEAST_WITH_EVENT = 0.3  # the sound model doubts a minute that an event only just reaches


def night_minutes(decided: Decided, events: Sequence[Event]) -> tuple[Floats, Floats]:
    """Return each minute's probability, and 1 where one of `events` lies in it; NaN if unscorable.

    The probability is that of the first valid sensor with a model of its own, or else that of the
    likeliest candidate. Where the events overrule that model, it moves to their side of one half.
    """
    seconds = len(decided.scorable)
    apnea = minutes_with(events, seconds)
    surest = surest_by_minute([*events, *decided.rejected], seconds)
    surest = surest.clip(MISSED, np.where(apnea, 1, JUST_UNDER_HALF))
    probability, left = surest.copy(), np.ones(len(apnea), bool)
    for key in measuring(decided.findings, "airflow", "oxygen"):
        finding = decided.findings[key]
        if len(own := finding.minute_probability):
            moved = np.where(apnea, surest, np.minimum(own, JUST_UNDER_HALF))
            here = left & np.isfinite(own)
            probability[here] = np.where(finding.minute_apnea == apnea, own, moved)[here]
        left &= ~minutes_scorable(finding.scorable)
    probability = np.maximum(probability, LEAST_WITH_EVENT * apnea)
    known = minutes_scorable(decided.scorable) | apnea
    return np.where(known, probability, np.nan), np.where(known, apnea, np.nan)
