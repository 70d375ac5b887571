"""Detect what belts show: pauses in effort, and falls that may be any kind of event."""

from collections.abc import Sequence

import numpy as np

from screening.clinical import HYPOPNEA_FALL, per_hour
from screening.dsp.runs import runs, seconds_in
from screening.messages import Message
from screening.sensors.finding import Finding, Observation
from screening.sensors.respiration.amplitude import Excursion
from screening.sensors.respiration.artifacts import LONGEST_APNEA_S
from screening.sensors.respiration.effort import STILL, Effort
from screening.sensors.respiration.prepare import Respiration
from screening.sensors.respiration.reductions import (
    DEEP_FALL,
    FROM_BASELINE,
    Level,
    against_baseline,
    against_recovery,
    find_reductions,
    recovery_levels,
)
from screening.sensors.respiration.wave import GRID_HZ, any_in_second
from screening.values import SHORTEST_EVENT_S, Event, Flags, Floats

# Chosen while looking at the breath holds of the Breath Research Project.
WEAK, FULL = 0.5, 0.65  # of a baseline breath
TAPER_S = 3  # the last breath fades, and the next one builds, over this long
TWITCHING = 0.2  # the median effort of a pause with one twitch in it
TWITCH_TRAVEL = 1.9  # a whole breath, in and out, travels about 3
REST_S = 4  # after the twitch
PAUSE_CONFIDENCE = 0.6


def score_effort(respiration: Respiration) -> Finding:
    """Detect pauses in respiratory effort, and lesser falls that may be events.

    The pauses are no index, since most apneas keep the belt moving.
    """
    belts, effort = list(respiration.belts.values()), respiration.effort
    assert effort is not None, "the night has no belt"
    scorable = ~any_in_second(np.isnan(effort.amplitude))
    pauses = effort_pauses(effort)
    found = [*pauses, *_reductions(belts, pauses, respiration.moving)]
    best = max(belts, key=lambda belt: belt.scorable.sum())
    scored_s = int(scorable.sum())
    metrics = {
        "scored_s": scored_s,
        "pauses": len(pauses) if scored_s else None,
        "pauses_per_hour": per_hour(len(pauses), scored_s),
    }
    off = Message("The belt showed no breathing. Check that it sits snugly on the belly.")
    return Finding(
        "effort",
        scorable,
        tuple(sorted(found, key=lambda each: each.onset_s)),
        unscorable=best.artifact_spans(~scorable),
        metrics={"effort": metrics},
        traces={"effort": best.trace},
        warnings=() if scorable.any() else (off,),
    )


def _reductions(
    belts: Sequence[Excursion], pauses: Sequence[Event], moving: Flags
) -> tuple[Observation, ...]:
    """Find falls in the belts' mean amplitude, which the AASM accepts in place of flow."""
    stable = _mean([against_baseline(belt) for belt in belts])
    unstable = _mean([against_recovery(belt) for belt in belts])
    for relative in (stable, unstable):
        relative[np.repeat(moving, GRID_HZ)] = 1  # movement is no event, but it may end one
    levels = [Level(stable, fall, FROM_BASELINE) for fall in (DEEP_FALL, HYPOPNEA_FALL)]
    taken = np.repeat(seconds_in(pauses, len(moving)), GRID_HZ)
    events = []
    for fall in find_reductions([*levels, *recovery_levels(unstable)], taken):
        why = Message(
            "the belt moved {percent:.0f}% less for {seconds:.0f} s",
            percent=fall.percent,
            seconds=fall.duration_s,
        )
        span, features = (fall.onset_s, fall.duration_s), fall.features("belt")
        events.append(Observation(*span, "event", fall.level.confidence, (why,), features))
    return tuple(events)


def _mean(relatives: Sequence[Floats]) -> Floats:
    """Return the geometric mean of the belts that can be scored at each moment."""
    valid = np.isfinite(relatives).sum(axis=0)
    return np.where(valid > 0, np.nanprod(relatives, axis=0) ** (1 / np.maximum(valid, 1)), np.nan)


def effort_pauses(effort: Effort) -> tuple[Observation, ...]:
    """Find stretches of 10 s or more without effort, with breathing seen on both sides."""
    pauses = []
    for first, stop in runs(effort.amplitude < WEAK).tolist():
        around = effort.amplitude[max(0, first - 2 * GRID_HZ) : stop + 2 * GRID_HZ]
        bounded = first > 0 and stop < len(effort.amplitude) and not np.isnan(around).any()
        long_enough = SHORTEST_EVENT_S <= (stop - first) / GRID_HZ <= LONGEST_APNEA_S
        if bounded and long_enough and (pause := _pause(effort, first, stop)):
            pauses.append(pause)
    return tuple(pauses)


def _pause(effort: Effort, first: int, stop: int) -> Observation | None:
    onset_s, duration_s = first / GRID_HZ, (stop - first) / GRID_HZ
    still_s, weak_end_s = _stillness(effort, first, stop)
    if still_s < min(SHORTEST_EVENT_S, duration_s - TAPER_S):
        return None
    still = Message("the belt showed no effort for {seconds:.0f} s", seconds=still_s)
    after, features = effort.amplitude[stop : stop + 4 * GRID_HZ], {"belt_pause": 1.0}
    if weak_end_s < TAPER_S and np.nanmax(after) >= FULL:
        return Observation(onset_s, duration_s, "central", PAUSE_CONFIDENCE, (still,), features)
    weak = Message("weak efforts followed, which may or may not have moved air")
    return Observation(onset_s, duration_s, "apnea", PAUSE_CONFIDENCE, (still, weak), features)


def _stillness(effort: Effort, first: int, stop: int) -> tuple[float, float]:
    """Return the seconds in the longest still stretch, and from the last one to the end."""
    # Panting is too fast to count as breathing here, but it raises the floor.
    size = np.where(effort.floor[first:stop] < STILL, effort.amplitude[first:stop], FULL)
    humps = runs(effort.humps[first:stop])
    inner = humps[(humps[:, 0] > 0) & (humps[:, 1] < stop - first)]
    # A very slow breath is straight within any window too, but it travels far.
    travel = effort.steps[first + GRID_HZ : stop - GRID_HZ].sum()
    if len(inner) == 1 and np.median(size) < TWITCHING and travel < TWITCH_TRAVEL:
        # One twitch, and then a breath's length of rest, is no rhythm.
        rest_ends = humps[-1, 0] if humps[-1, 1] == stop - first else stop - first
        if rest_ends - inner[0, 1] >= REST_S * GRID_HZ:
            return (stop - first) / GRID_HZ, 0.0
    still = runs(size < STILL) / GRID_HZ
    if not len(still):
        return 0.0, 0.0
    return float(np.ptp(still, axis=1).max()), float((stop - first) / GRID_HZ - still[-1, 1])
