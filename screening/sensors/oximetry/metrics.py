"""An oximeter's own metrics for the summary: desaturation indices, SpO2 and pulse."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from screening.clinical import per_hour
from screening.sensors.oximetry.prepare import Oximetry
from screening.sensors.oximetry.quality import LOW_SPO2, unbroken_seconds
from screening.values import Desaturation, Flags, Signal


def oximetry_metrics(oximetry: Oximetry) -> dict[str, Any]:
    """Return the ODI by the paper's and the clinical rule, and SpO2 and pulse statistics."""
    own = oximetry.shifted(-oximetry.smooth.start_s)
    # The paper's rule follows no dip across a gap, so it has less time to find them in.
    unbroken = unbroken_seconds(own.spo2, own.clean, own.period_s)
    scorable = own.scorable(len(unbroken))
    return {
        "odi3": _odi(own.paper_dips[3], unbroken),
        "odi4": _odi(own.paper_dips[4], unbroken),
        "odi3_clinical": per_hour(len(own.desaturations(3)), int(scorable.sum())),
        "odi4_clinical": per_hour(len(own.desaturations(4)), int(scorable.sum())),
        "spo2": _spo2_metrics(own.spo2),
        "pulse": _pulse_metrics(own.pulse),
    }


def _odi(dips: Sequence[Desaturation], valid: Flags) -> float | None:
    count = sum(valid[round(dip.nadir_s)] for dip in dips)
    return per_hour(int(count), int(valid.sum()))


def _spo2_metrics(spo2: Signal) -> dict[str, float | None]:
    """Return the mean, minimum and T90 of the samples as recorded, so that anyone can check."""
    readings = spo2.values[spo2.valid].astype(float)
    if not len(readings):
        return dict.fromkeys(("mean", "min", "t90_s", "t88_s"))
    return {
        "mean": float(readings.mean()),
        "min": float(readings.min()),
        "t90_s": time_under_s(spo2, LOW_SPO2),
        "t88_s": time_under_s(spo2, 88),
    }


def time_under_s(spo2: Signal, level: float) -> float:
    """Return the seconds with a reading strictly under `level`."""
    return round(float((spo2.values < level).sum() / spo2.rate_hz), 3)


def _pulse_metrics(pulse: Signal | None) -> dict[str, float | None]:
    """Return statistics in beats a minute, from the valid samples as recorded."""
    names = ("mean", "sd", "min", "max")
    if pulse is None or not pulse.valid.any():
        return dict.fromkeys(names)
    readings = pulse.values[pulse.valid].astype(float)
    values = np.round([readings.mean(), readings.std(), readings.min(), readings.max()], 2)
    return dict(zip(names, values.tolist(), strict=True))
