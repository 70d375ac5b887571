"""Detect apneas, candidate hypopneas and pauses in effort, from flow channels and belts."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from screening.clinical import APNEA_FALL, HYPOPNEA_FALL, per_hour
from screening.dsp.windows import closing, rolling_mean, runs, seconds_in, spans_of
from screening.messages import Message
from screening.metrics import EffortPauses
from screening.sensors.finding import Finding, Observation
from screening.sensors.respiration.amplitude import (
    GRID_HZ,
    LONGEST_APNEA_S,
    MOVEMENT,
    Excursion,
    any_in_second,
    baseline_of,
    measure_excursion,
    width_of,
)
from screening.sensors.respiration.belts import (
    BELTS,
    STILL,
    Effort,
    body_movement,
    combined_effort,
    measure_belts,
)
from screening.values import (
    SHORTEST_EVENT_S,
    Event,
    EventType,
    Flags,
    Floats,
    Ints,
    Signal,
    whole_seconds,
)

# A night's flow channels and belts, measured once for all that read them.

FLOWS = ("airflow", "pressure")
EFFORTS = (*BELTS, "magnet")
SIGNALS = (*FLOWS, *EFFORTS, "accel")


@dataclass(frozen=True, eq=False)
class Respiration:
    """Arrays run from second 0 of the night to the end of the last of these signals."""

    flows: Mapping[str, Excursion]  # by signal name, the thermistor first
    belts: Mapping[str, Excursion]
    effort: Effort | None  # of all belts together
    moving: Flags  # one a second, by the accelerometer or any belt


def prepare_respiration(signals: Mapping[str, Signal]) -> Respiration:
    """Measure the breath amplitude of each flow channel and belt, and find their artifacts."""
    seconds = whole_seconds(max((signals[n].end_s for n in SIGNALS if n in signals), default=0))
    flows = {
        name: measure_excursion(signals[name], seconds, is_flow=True)
        for name in FLOWS
        if name in signals
    }
    shaken = body_movement(signals.get("accel"), seconds)
    belts, moving = measure_belts(signals, shaken), any_in_second(shaken)
    for belt in belts.values():
        moving |= belt.artifacts[MOVEMENT]
    return Respiration(flows, belts, combined_effort(belts) if belts else None, moving)


# Find where breathing is reduced: the candidate hypopneas of a flow channel or the belts.

DEEP_FALL = 0.5  # the hypopnea of the AASM's 1999 rules, which asked for no desaturation
SLIGHT_FALL = 0.15  # no hypopnea, but it tells when the breathing behind a desaturation fell
RECOVERIES_APART_S = (
    90  # recovery breaths up to this far apart set the baseline of unstable breathing
)
ENVELOPE_BLUR_S = -1.0  # a centred window shortens a fall by about this much at each end

# How plainly each kind of fall shows an event. The plainer of two that overlap gives the times.
FROM_BASELINE, FROM_RECOVERY, SLIGHT = 0.3, 0.15, 0.05
FEATURE_OF = {FROM_BASELINE: "fall", FROM_RECOVERY: "fall_from_recovery", SLIGHT: "slight_fall"}
LONGEST_RATIO = 2.5  # a fall that lasts this many times the rule's 10 s is no surer for lasting on


@dataclass(frozen=True)
class Level:
    """One way to look for falls: below `1 - fall` in `relative`, which is on the common grid."""

    relative: Floats
    fall: float
    confidence: float
    overhang_s: float = ENVELOPE_BLUR_S  # how far a run of the grid outlasts the fall at each end


@dataclass(frozen=True)
class Reduction:
    """A stretch of reduced breathing, from `first` to before `stop` on the common grid."""

    first: int
    stop: int
    level: Level

    @property
    def onset_s(self) -> float:
        return self.first / GRID_HZ

    @property
    def duration_s(self) -> float:
        return (self.stop - self.first) / GRID_HZ

    @property
    def percent(self) -> float:
        """The median fall."""
        return 100 * (1 - float(np.nanmedian(self.level.relative[self.first : self.stop])))

    def features(self, sensor: str) -> dict[str, float]:
        """Return the kind of fall and, if it meets the AASM's 30%, the log of its length."""
        length = math.log(min(self.duration_s / SHORTEST_EVENT_S, LONGEST_RATIO))
        return {
            f"{sensor}_{FEATURE_OF[self.level.confidence]}": 1.0,
            f"{sensor}_log_length": length * (self.level.fall >= HYPOPNEA_FALL),
        }


def find_reductions(levels: Iterable[Level], taken: Flags) -> list[Reduction]:
    """Return the falls of each level that overlap neither an earlier level's nor `taken`.

    Give deep levels first, so that two falls with a weak recovery between them stay two.
    """
    found, taken = [], taken.copy()
    for level in levels:
        for first, stop in falls(level.relative, level.fall, level.overhang_s).tolist():
            if not taken[first:stop].any():
                found.append(Reduction(first, stop, level))
                taken[first:stop] = True
    return sorted(found, key=lambda reduction: reduction.first)


def falls(relative: Floats, fall: float, overhang_s: float = 0) -> Ints:
    """Return the runs of the grid that are down by `fall` for as long as an event lasts.

    Breathing must be seen on both sides, so that a sensor that comes off makes no event.
    """
    found = runs(relative <= 1 - fall)
    edges = np.pad(relative, 1, constant_values=np.nan)
    bounded = np.isfinite(edges[found[:, 0]]) & np.isfinite(edges[found[:, 1] + 1])
    found = (found + round(overhang_s * GRID_HZ) * np.array([1, -1])).clip(0, len(relative))
    lengths_s = (found[:, 1] - found[:, 0]) / GRID_HZ
    return found[bounded & (lengths_s >= SHORTEST_EVENT_S) & (lengths_s <= LONGEST_APNEA_S)]


def recovery_levels(relative: Floats) -> list[Level]:
    """Return the levels at which to search the output of `against_recovery`."""
    return [
        Level(relative, DEEP_FALL, FROM_RECOVERY),
        Level(relative, HYPOPNEA_FALL, FROM_RECOVERY),
        Level(relative, SLIGHT_FALL, SLIGHT),
    ]


def against_baseline(channel: Excursion) -> Floats:
    """Return the envelope as a share of stable breathing."""
    return channel.envelope / baseline_of(channel.envelope)


def against_recovery(channel: Excursion) -> Floats:
    """Return the envelope as a share of the breaths on both sides, where those exceed baseline.

    In unstable breathing the AASM measures a fall from the largest breaths, not the usual ones.
    """
    return channel.envelope / np.fmax(baseline_of(channel.envelope), recovery_amplitude(channel))


def recovery_amplitude(channel: Excursion) -> Floats:
    """Return the size of the largest breaths nearby, on the side where they are smaller."""
    smooth = rolling_mean(channel.envelope, width_of(channel.window_s))
    return closing(smooth, width_of(RECOVERIES_APART_S))


# Detect apneas and candidate hypopneas in a flow channel, by the AASM's rules for adults.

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


# Detect what belts show: pauses in effort, and falls that may be any kind of event.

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
    metrics = EffortPauses(
        scored_s, len(pauses) if scored_s else None, per_hour(len(pauses), scored_s)
    )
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
