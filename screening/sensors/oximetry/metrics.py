"""An oximeter's metrics for the summary: desaturation indices, SpO2, pulse and hypoxic burden."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from screening.clinical import LEAST_S, per_hour
from screening.dsp.windows import rolling_mean
from screening.metrics import Oxygen, Pulse
from screening.sensors.oximetry.clean import LOW_SPO2, unbroken_seconds
from screening.sensors.oximetry.prepare import Oximetry
from screening.values import Desaturation, Event, Flags, Floats, Signal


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


def _spo2_metrics(spo2: Signal) -> Oxygen:
    """Return the mean, minimum and T90 of the samples as recorded, so that anyone can check."""
    readings = spo2.values[spo2.valid].astype(float)
    if not len(readings):
        return Oxygen()
    return Oxygen(
        mean=float(readings.mean()),
        min=float(readings.min()),
        t90_s=time_under_s(spo2, LOW_SPO2),
        t88_s=time_under_s(spo2, 88),
    )


def time_under_s(spo2: Signal, level: float) -> float:
    """Return the seconds with a reading strictly under `level`."""
    return round(float((spo2.values < level).sum() / spo2.rate_hz), 3)


def _pulse_metrics(pulse: Signal | None) -> Pulse:
    """Return statistics in beats a minute, from the valid samples as recorded."""
    if pulse is None or not pulse.valid.any():
        return Pulse()
    readings = pulse.values[pulse.valid].astype(float)
    values = np.round([readings.mean(), readings.std(), readings.min(), readings.max()], 2)
    return Pulse(*values.tolist())


# Hypoxic burden (Azarbarzin et al.): the area of the dips that follow breathing events.

BEFORE_END_S = 100  # an event's baseline is the highest SpO2 this long before its end
AFTER_END_S = 100
NADIR_S = (-10, 60)  # where the averaged dip's lowest point is looked for, from the events' end
PEAK_GIVES = 0.1  # a peak of the averaged dip is passed when it has fallen by this share again


def hypoxic_burden(oximetry: Oximetry, events: Sequence[Event], scored_s: float) -> float | None:
    """Return the area under the events' baselines, in %·min per hour of `scored_s`.

    `scored_s` is the time with scorable SpO2; the result is None if that is too short. Short
    drop-outs are bridged, and an event beside a long one adds the part of its dip that was seen.
    """
    if scored_s < LEAST_S or not oximetry.smooth.valid.any():
        return None
    offsets_s = np.arange(-BEFORE_END_S, AFTER_END_S + 1)
    times_s = np.array([round(event.end_s) for event in events], int)[:, None] + offsets_s
    around = oximetry.smooth.at(times_s.ravel()).reshape(times_s.shape)
    under = np.fmax.reduce(around[:, : BEFORE_END_S + 1], axis=1, keepdims=True) - around
    if not np.isfinite(under).any():
        return 0.0
    seen = np.maximum(np.isfinite(under).sum(axis=0), 1)
    window = _dip_window(rolling_mean(np.nansum(under, axis=0) / seen, 5))
    # One value a second, so that windows that overlap count once.
    deficit = np.zeros(times_s.max() + 1)
    np.fmax.at(deficit, np.maximum(times_s[:, window], 0), under[:, window])
    return round(float(deficit.sum() / 60 / (scored_s / 3600)), 1)


def _dip_window(under: Floats) -> slice:
    """Return the samples from the peak before the averaged dip to the peak after it."""
    first = BEFORE_END_S + NADIR_S[0]
    nadir = first + int(under[first : BEFORE_END_S + NADIR_S[1]].argmax())
    return slice(nadir - _to_peak(under[nadir::-1]), nadir + _to_peak(under[nadir:]) + 1)


def _to_peak(under: Floats) -> int:
    best = np.minimum.accumulate(under)
    passed = under - best > PEAK_GIVES * (under[0] - under.min())
    return int(under[: passed.argmax() if passed.any() else None].argmin())
