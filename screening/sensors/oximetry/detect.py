"""What an oximeter shows of a night, and what its wearer should be told."""

from collections.abc import Sequence

import numpy as np

from screening.clinical import SEVERITIES, per_hour
from screening.dsp.windows import long_runs, reason_spans, scorable_of
from screening.messages import Message
from screening.models.file import Model, stored_number
from screening.sensors.finding import Finding, Observation, minutes_scorable
from screening.sensors.oximetry.candidates import RULE_POINTS, event_behind, observe_dips
from screening.sensors.oximetry.clean import (
    LONGEST_PERIOD_S,
    LOW_SPO2,
    NOT_RECORDING,
    STEP_S,
    smoothed,
)
from screening.sensors.oximetry.features import GROUPS, spo2_windows
from screening.sensors.oximetry.metrics import oximetry_metrics, time_under_s
from screening.sensors.oximetry.prepare import Oximetry
from screening.values import Desaturation, Floats

# What the wearer of an oximeter should be told about the night's signal.

VALIDATED_PERIOD_S = 4.5  # accuracy was measured with readings 1, 2 and 4 s apart
NOTABLE_LOSS_S = 300
SUSTAINED_LOW_S = 300
SLIP_MARGIN_POINTS = 2
BLURRING_S, BLINDING_S = 10, 30  # averages that flatten a brief 3-point dip, and most deep ones
MUCH_OF_NIGHT = 0.25


def oximeter_warnings(oximetry: Oximetry, observations: Sequence[Observation]) -> list[Message]:
    """Return warnings of lost time, uncounted dips, a false minimum and sustained low SpO2."""
    warnings = [*_lost_time(oximetry), *_missed_dips(oximetry), *_low_readings(oximetry)]
    if (rate := _too_brief_per_hour(oximetry, observations)) >= SEVERITIES["moderate"]:
        warnings.append(
            Message(
                "SpO2 had {rate:.0f} brief or uneven dips an hour that were not counted. They may "
                "be the oximeter's noise, or mild events.",
                rate=rate,
            )
        )
    return warnings


def impaired(oximetry: Oximetry, observations: Sequence[Observation]) -> bool:
    """Tell whether jitter, movement or noise may have hidden a moderate night's dips."""
    left_out = _too_brief_per_hour(oximetry, observations) + _set_aside_per_hour(oximetry)
    blurred = _share_smoothed(oximetry, BLINDING_S) >= MUCH_OF_NIGHT
    return blurred or left_out >= SEVERITIES["moderate"]


def _too_brief_per_hour(oximetry: Oximetry, observations: Sequence[Observation]) -> float:
    """Return the rate of 3-point dips that no breathing event could have caused."""
    deep = [each for each in observations if each.dip and each.dip.depth >= RULE_POINTS]
    count = sum(not any(each.features.values()) for each in deep)
    return per_hour(count, oximetry.spo2.duration_s) or 0.0


def _set_aside_per_hour(oximetry: Oximetry) -> float:
    """Return the rate of 3-point dips that were not counted because the hand was moving."""
    start_s, nadirs_s = oximetry.smooth.start_s, np.array([d.nadir_s for d in oximetry.dips])
    count = sum(
        oximetry.moving[round(dip.onset_s - start_s) : round(dip.end_s - start_s)].any()
        and not ((nadirs_s >= dip.onset_s) & (nadirs_s <= dip.end_s)).any()
        for dip in oximetry.paper_dips[3]
    )
    return per_hour(int(count), oximetry.spo2.duration_s) or 0.0


def _share_smoothed(oximetry: Oximetry, width_s: float) -> float:
    widths_s = oximetry.smoothing_s[oximetry.smooth.valid]
    return float((widths_s >= width_s).sum() / max(1, len(widths_s)))


def _lost_time(oximetry: Oximetry) -> list[Message]:
    notable_s = max(1, min(NOTABLE_LOSS_S, oximetry.spo2.duration_s / 2))
    return [
        Message(
            "{minutes:.0f} min of SpO2 cannot be scored: {reason}.",
            minutes=np.ceil(flags.sum() / 60),
            reason=reason,
        )
        for reason, flags in oximetry.reasons.items()
        if reason != NOT_RECORDING and flags.sum() >= notable_s
    ]


def _missed_dips(oximetry: Oximetry) -> list[Message]:
    warnings = []
    if VALIDATED_PERIOD_S < oximetry.period_s <= LONGEST_PERIOD_S:
        warnings.append(
            Message(
                "SpO2 was stored only every {period:.0f} s, so short dips may be missed.",
                period=oximetry.period_s,
            )
        )
    if (share := _share_smoothed(oximetry, BLURRING_S)) >= MUCH_OF_NIGHT:
        warnings.append(
            Message(
                "SpO2 jittered from reading to reading for {share:.0%} of the night, so shallow "
                "dips may be missed. Check that the oximeter fits snugly and the hand is warm.",
                share=share,
            )
        )
    if (rate := _set_aside_per_hour(oximetry)) >= SEVERITIES["mild"]:
        warnings.append(
            Message(
                "{rate:.0f} dips in SpO2 an hour came while the hand was moving, and were not "
                "counted. Movement causes false dips, but real events can also end in movement.",
                rate=rate,
            )
        )
    return warnings


def _low_readings(oximetry: Oximetry) -> list[Message]:
    spo2, clean, warnings = oximetry.spo2, oximetry.clean, []
    if clean.valid.any() and np.nanmin(spo2.values) < np.nanmin(clean.values) - SLIP_MARGIN_POINTS:
        warnings.append(
            Message(
                "The lowest SpO2, {lowest:.0f}%, came too suddenly to be real: the sensor "
                "probably slipped. Apart from such moments the lowest was {credible:.0f}%.",
                lowest=float(np.nanmin(spo2.values)),
                credible=float(np.nanmin(clean.values)),
            )
        )
    low = long_runs(smoothed(clean.values, 60) < LOW_SPO2, SUSTAINED_LOW_S // STEP_S)
    if low.any():
        warnings.append(
            Message(
                "SpO2 was under 90% for {minutes:.0f} min, and stayed there for long spells. Show "
                "this to a doctor soon, even if the number of events is low.",
                minutes=time_under_s(spo2, LOW_SPO2) / 60,
            )
        )
    return warnings


# What an oximeter shows of a night: its dips, and what the SVM makes of the time around each.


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
