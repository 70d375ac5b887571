"""Detect apneas and candidate hypopneas in a flow channel, by the AASM's rules for adults."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from screening.clinical import APNEA_FALL, HYPOPNEA_FALL
from screening.dsp.rolling import rolling_mean
from screening.dsp.runs import seconds_in, spans_of
from screening.messages import Message
from screening.sensors.finding import Finding, Observation
from screening.sensors.respiration.amplitude import Excursion
from screening.sensors.respiration.artifacts import MOVEMENT
from screening.sensors.respiration.prepare import Respiration
from screening.sensors.respiration.reductions import (
    DEEP_FALL,
    FROM_BASELINE,
    Level,
    Reduction,
    against_recovery,
    falls,
    find_reductions,
    recovery_amplitude,
    recovery_levels,
)
from screening.sensors.respiration.wave import GRID_HZ, any_in_second, width_of
from screening.values import SHORTEST_EVENT_S, Event, EventType, Flags, Floats

APNEA_EDGE_FALL = 0.75
APNEA_CONFIDENCE = 0.95
SETTLING_S = 10  # after movement
# A window still reads as reduced when it reaches this far into full breaths.
WINDOW_OVERHANG_S = 1.5

# What sets the hypopneas of two Apnea-ECG nights apart from the falls of healthy or awake people.
NEIGHBOURS, NEIGHBOURS_WITHIN_S = 8, 600  # other deep falls are counted up to this many
RECOVERY_SIZE, RECOVERY_WITHIN_S = 1.25, 15
PANTING_RATE = 1.5  # times the breathing rate on both sides


def score_flow(respiration: Respiration) -> Finding:
    """Find the apneas, untyped, and every fall in flow that may be a hypopnea."""
    # AASM: a thermistor, which also feels the mouth, judges apneas, and nasal pressure hypopneas.
    channels = list(respiration.flows.values())
    for_apnea = _first_valid([channel.relative for channel in channels])
    recorded = ~any_in_second(np.isnan(for_apnea))
    moving = respiration.moving & recorded
    scorable = recorded & ~moving
    from_recovery = _first_valid([_stillest_against_recovery(channel) for channel in channels])
    for_hypopnea = _first_valid([channel.relative for channel in channels[::-1]])
    unstable = _first_valid([against_recovery(channel) for channel in channels[::-1]])
    for relative in (for_apnea, for_hypopnea, unstable):
        relative[np.repeat(moving, GRID_HZ)] = 1  # movement is no event, but it may end one
    apneas = _apneas(for_apnea, from_recovery, moving)
    levels = [
        Level(for_hypopnea, DEEP_FALL, FROM_BASELINE, WINDOW_OVERHANG_S),
        Level(for_hypopnea, HYPOPNEA_FALL, FROM_BASELINE, WINDOW_OVERHANG_S),
        *recovery_levels(unstable),
    ]
    reductions = find_reductions(levels, np.repeat(seconds_in(apneas, len(moving)), GRID_HZ))
    wave = _first_valid([channel.trace.values for channel in channels[::-1]])
    deep = [reduction for reduction in reductions if reduction.level is levels[0]]
    others = [_observed(fall, "hypopnea") for fall in reductions if fall.level is not levels[0]]
    found = [*apneas, *_deep_falls(deep, apneas, wave), *others]
    best = max(channels, key=lambda channel: channel.scorable.sum())
    off = Message("The airflow sensor showed no breathing. Check that it sits under the nose.")
    return Finding(
        "flow",
        scorable,
        tuple(sorted(found, key=lambda each: each.onset_s)),
        unscorable=(*best.artifact_spans(~recorded), *spans_of(moving, MOVEMENT)),
        traces={"airflow": best.trace},
        warnings=() if scorable.any() else (off,),
    )


def _first_valid(arrays: Sequence[Floats]) -> Floats:
    return np.where(np.isnan(arrays[0]), arrays[-1], arrays[0])


def _stillest_against_recovery(channel: Excursion) -> Floats:
    return channel.amplitude / np.fmax(channel.baseline, recovery_amplitude(channel))


def _apneas(relative: Floats, from_recovery: Floats, moving: Flags) -> list[Observation]:
    """Find apneas (AASM: flow down 90% for 10 s). Each extends while flow is under a quarter.

    In unstable breathing the 90% is of the recovery breaths. A breath held after a turn in bed is
    normal, so such an apnea weighs only as a fall.
    """
    apneas = []
    for first, stop in falls(relative, APNEA_EDGE_FALL).tolist():
        # Smoothing takes about a second off a fall this deep.
        if (from_recovery[first:stop] <= 1 - APNEA_FALL).sum() >= (SHORTEST_EVENT_S - 1) * GRID_HZ:
            onset_s = first // GRID_HZ
            fall = Reduction(first, stop, Level(relative, APNEA_FALL, FROM_BASELINE))
            apnea = _observed(fall, "apnea")
            if not moving[max(0, onset_s - SETTLING_S) : onset_s + 1].any():
                apnea = replace(apnea, confidence=APNEA_CONFIDENCE, features={"flow_apnea": 1.0})
            apneas.append(apnea)
    return apneas


def _deep_falls(
    deep: Sequence[Reduction], apneas: Sequence[Event], wave: Floats
) -> list[Observation]:
    """Describe each fall by half: its length, its neighbours and its recovery.

    Fast breathing shrinks a thermistor's amplitude, so such a fall gets none of these features.
    """
    breaths = wave - rolling_mean(wave, width_of(8))
    panting = [_rate_ratio(breaths, fall) > PANTING_RATE for fall in deep]
    calm = [fall for fall, fast in zip(deep, panting, strict=True) if not fast]
    onsets_s = np.array([apnea.onset_s for apnea in apneas] + [fall.onset_s for fall in calm])
    found = []
    for fall, fast in zip(deep, panting, strict=True):
        neighbours = int((np.abs(onsets_s - fall.onset_s) <= NEIGHBOURS_WITHIN_S).sum()) - 1
        after = fall.level.relative[fall.stop : fall.stop + RECOVERY_WITHIN_S * GRID_HZ]
        features = fall.features("flow")
        if not fast:
            features |= {
                "halved_log_length": features["flow_log_length"],
                "halved_neighbours": min(neighbours, NEIGHBOURS),
                "halved_recovery": float((after >= RECOVERY_SIZE).any()),
            }
        found.append(replace(_observed(fall, "hypopnea"), features=features))
    return found


def _rate_ratio(breaths: Floats, fall: Reduction) -> float:
    """Return the breathing rate inside a fall over that of the faster of its two sides."""
    edge, side = 2 * GRID_HZ, 20 * GRID_HZ
    before = _mean_frequency(breaths[max(0, fall.first - side) : fall.first])
    after = _mean_frequency(breaths[fall.stop : fall.stop + side])
    return _mean_frequency(breaths[fall.first + edge : fall.stop - edge]) / max(before, after)


def _mean_frequency(values: Floats) -> float:
    """Return Hjorth's mobility, in radians a sample."""
    return float(np.sqrt((np.nansum(np.diff(values) ** 2) + 1e-12) / (np.nansum(values**2) + 1e-6)))


def _observed(fall: Reduction, kind: EventType) -> Observation:
    why = Message(
        "airflow was down {percent:.0f}% for {seconds:.0f} s",
        percent=fall.percent,
        seconds=fall.duration_s,
    )
    span = fall.onset_s, fall.duration_s
    return Observation(*span, kind, fall.level.confidence, (why,), fall.features("flow"))
