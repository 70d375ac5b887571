"""What the wearer of an oximeter should be told about the night's signal."""

from collections.abc import Sequence

import numpy as np

from screening.clinical import SEVERITIES, per_hour
from screening.dsp.runs import long_runs
from screening.messages import Message
from screening.sensors.finding import Observation
from screening.sensors.oximetry.clean import STEP_S, smoothed
from screening.sensors.oximetry.metrics import time_under_s
from screening.sensors.oximetry.observations import RULE_POINTS
from screening.sensors.oximetry.prepare import Oximetry
from screening.sensors.oximetry.quality import LONGEST_PERIOD_S, LOW_SPO2, NOT_RECORDING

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
