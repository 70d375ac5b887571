"""Gather each sensor's valid time and observations into one table of candidate events."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from screening.clinical import LEAST_S, SEVERITIES
from screening.dsp.windows import seconds_in
from screening.messages import Message
from screening.scoring.sensors import SENSORS, measuring, seen_by
from screening.sensors.finding import Finding, Observation, count_within, mostly_in
from screening.sensors.oximetry.detect import RULE_POINTS
from screening.sensors.respiration.detect import FROM_BASELINE
from screening.values import Desaturation, Event, Flags, Floats

# Pair breathing events with the desaturations that they caused.

# From the end of an event to the lowest SpO2. The median is 17 to 24 s in the three ucddb nights.
# In PSG-Audio a person's usual lag has a median of 28 s, and is 45 s or less in 95% of them.
TYPICAL_LAG_S, LONGEST_LAG_S = 22.0, 45.0
LAG_SCATTER_S = 12.0  # twice the standard deviation within a PSG-Audio night
EVENTS_FOR_LAG = 10  # fewer cannot show a person's own lag


def pair_dips(
    events: Sequence[Event], dips: Sequence[Desaturation], lag_s: float = TYPICAL_LAG_S
) -> dict[int, Desaturation]:
    """Return the dip that follows each event, by the event's index. One dip confirms one event.

    A dip can follow an event if its nadir comes after the event's middle, and by 45 s after its
    end, or somewhat later for a person whose own `lag_s` is long. Sure events, deep dips and
    lags near `lag_s` are paired first.
    """
    lags_s = _lags_s(events, dips)
    half_s = np.array([event.duration_s / 2 for event in events])[:, None]
    rows, columns = np.nonzero(
        (lags_s > -half_s) & (lags_s <= max(LONGEST_LAG_S, lag_s + LAG_SCATTER_S))
    )
    confidence = np.array([event.confidence for event in events], float).clip(0.01)
    depth = np.array([dip.depth for dip in dips], float).clip(1, 4)
    misfit = ((lags_s[rows, columns] - lag_s) / LAG_SCATTER_S) ** 2 / 2
    fit = np.log(confidence[rows]) + depth[columns] - misfit
    paired: dict[int, int] = {}
    claimed = set()
    for at in np.argsort(-fit, kind="stable"):
        if rows[at] not in paired and columns[at] not in claimed:
            paired[int(rows[at])] = columns[at]
            claimed.add(columns[at])
    return {row: dips[column] for row, column in paired.items()}


def own_lag_s(events: Sequence[Event], dips: Sequence[Desaturation]) -> float:
    """Estimate this night's lag from the end of an event to the nadir, or return the typical one.

    It takes in the person's circulation, the oximeter's averaging and a small error of its clock.
    """
    tried_s = np.arange(LONGEST_LAG_S + 1)
    lags_s = _lags_s(events, dips)
    lags_s = lags_s[np.abs(lags_s - TYPICAL_LAG_S) < LONGEST_LAG_S]
    near = np.exp(-2 * ((lags_s[:, None] - tried_s) / LAG_SCATTER_S) ** 2).sum(axis=0)
    if near.max() < EVENTS_FOR_LAG:
        return TYPICAL_LAG_S
    # A train of events also fits one cycle earlier or later, so the typical lag breaks ties.
    return float(tried_s[np.argmax(near * (1 - np.abs(tried_s - TYPICAL_LAG_S) / 200))])


def _lags_s(events: Sequence[Event], dips: Sequence[Desaturation]) -> Floats:
    """Return the time from each event's end (rows) to each dip's nadir (columns)."""
    ends_s = np.array([event.end_s for event in events], float)
    return np.array([dip.nadir_s for dip in dips], float) - ends_s[:, None]


# Check each sensor's valid time against the others.

# In PSG-Audio a dip follows 96% of the apneas of 30 s or more, and 1 in 4,000 lasts over 90 s.
ALWAYS_DIPS_FROM_S, RARE_FROM_S = 40, 90
TOGETHER_S = 15  # channels that stop this close together share a cause
BLUNT_UNDER = 0.5  # of the events, that a sensor finds alone
DISCONNECTED = Message("the sensor went still while SpO2 showed no apnea, so it may have come off")


def without_disconnections(findings: Mapping[str, Finding]) -> dict[str, Finding]:
    """Make unscorable the pauses in which a breathing sensor stopped, and not the sleeper."""
    checked = dict(findings)
    for key in measuring(findings, "airflow", "effort"):
        finding = findings[key]
        pauses = [each for each in finding.observations if _disconnected(each, key, findings)]
        if pauses:
            warning = Message(
                "Pauses that were not counted, because {sensor} may have come off: {count}. SpO2 "
                "did not bear them out.",
                sensor=SENSORS[key].name,
                count=len(pauses),
            )
            finding = finding.without(seconds_in(pauses, len(finding.scorable)), DISCONNECTED)
            checked[key] = replace(finding, warnings=(*finding.warnings, warning))
    return checked


def _disconnected(pause: Observation, key: str, findings: Mapping[str, Finding]) -> bool:
    """Tell whether a pause is one that no sleeper makes.

    That is a long one after which SpO2 stays level, a very long one that no oximeter bears out,
    or one for which the oximeter's reading stopped too, along with the effort.
    """
    if pause.type not in ("apnea", "central"):
        return False
    oximeters = [findings[key] for key in measuring(findings, "oxygen")]
    if not oximeters:
        return pause.duration_s > RARE_FROM_S
    middle_s, last_s = (
        pause.end_s - pause.duration_s / 2,
        pause.end_s + LONGEST_LAG_S + LAG_SCATTER_S,
    )
    dips = (each.dip for oximeter in oximeters for each in oximeter.observations if each.dip)
    if any(dip.nadir_s > middle_s and dip.onset_s < last_s for dip in dips):
        return False
    oxygen = seen_by(findings, "oxygen")
    if oxygen[round(middle_s) : round(last_s)].all():
        return pause.duration_s >= ALWAYS_DIPS_FROM_S
    before_s, wired = round(pause.onset_s - TOGETHER_S), key != "sound"  # a phone is on its own
    stopped_too = wired and oxygen[max(0, before_s)] and not mostly_in(pause, oxygen)
    return pause.duration_s > RARE_FROM_S or bool(stopped_too and not _effort_in(pause, findings))


def _effort_in(pause: Event, findings: Mapping[str, Finding]) -> bool:
    """Tell whether a belt went on moving through most of the pause."""
    belts = (findings[key] for key in measuring(findings, "effort"))
    return any(
        mostly_in(pause, belt.scorable & ~seconds_in(belt.events, len(belt.scorable)))
        for belt in belts
    )


def scorable_time(
    findings: Mapping[str, Finding],
    events: Sequence[Event],
    alone: Mapping[str, Sequence[Event]],
    seconds: int,
) -> Flags:
    """Flag the time that airflow, sound or SpO2 covers.

    A sensor that alone finds under half of an abnormal night's events would only dilute the
    index, so the time that no other covers is left out.
    """
    valid = {key: findings[key].scorable for key in measuring(findings, "airflow", "oxygen")}
    scorable = shared = np.sum([np.zeros(seconds), *valid.values()], axis=0) > 1
    for key, own in valid.items():
        checked = own & shared
        found, together = count_within(alone[key], checked), count_within(events, checked)
        abnormal = LEAST_S <= checked.sum() <= 3600 * together / SEVERITIES["mild"]
        if not (abnormal and found < BLUNT_UNDER * together):
            scorable = scorable | own
    return np.asarray(scorable)


# Gather what the sensors show of the same moment.

PLAIN_FROM = 0.12  # an observation with less confidence than this only tells when, not what
WATCHED_SHARE = 0.8  # of an event and its lag, with valid SpO2, to say that no dip followed
NEARBY_S, FULL_TRAIN = 1800, 15  # so many confirmed events this near are a moderate hour
# Features that stand in for a dip, and so count only where no oximeter was watching.
IN_PLACE_OF_DIP = ("halved_log_length", "halved_neighbours", "halved_recovery")


@dataclass(eq=False)
class Candidate:
    """A possible event, as each sensor shows it. The first of them gives its times."""

    seen: dict[str, Observation] = field(default_factory=dict)

    @property
    def lead(self) -> Observation:
        return next(iter(self.seen.values()))

    @property
    def breathing(self) -> list[str]:
        """The sensors of airflow or effort that show it, more than faintly."""
        keys = measuring(self.seen, "airflow", "effort")
        return [key for key in keys if self.seen[key].confidence >= PLAIN_FROM]

    @property
    def timed(self) -> bool:
        """Are its times measured, and not estimated from a dip?"""
        return self.lead.dip is None

    @property
    def dip(self) -> Desaturation | None:
        return next((each.dip for each in self.seen.values() if each.dip), None)

    @property
    def depth(self) -> float:
        """The points by which SpO2 fell after it."""
        return self.dip.depth if self.dip else 0.0

    @property
    def pause(self) -> bool:
        """Does any sensor show plainly that breathing stopped?"""
        seen = (self.seen[key] for key in self.breathing)
        return any(each.type in ("apnea", "central") and each.confidence >= 0.5 for each in seen)


def gather(findings: Mapping[str, Finding]) -> list[Candidate]:
    """Merge the breathing sensors' observations, and add each dip to the one that caused it."""
    candidates = _merge_breathing(findings)
    leads = [
        replace(c.lead, confidence=max(each.confidence for each in c.seen.values()))
        for c in candidates
    ]
    plain = [c.lead for c in candidates if c.breathing]
    for key in measuring(findings, "oxygen"):
        behind = {each.dip: each for each in findings[key].observations if each.dip}
        dips = list(behind)
        for at, dip in pair_dips(leads, dips, own_lag_s(plain, dips)).items():
            candidates[at].seen[key] = behind.pop(dip)
        candidates += [Candidate({key: observation}) for observation in behind.values()]
    return sorted(candidates, key=lambda candidate: candidate.lead.onset_s)


def _merge_breathing(findings: Mapping[str, Finding]) -> list[Candidate]:
    """Start a candidate for each observation that overlaps none yet; others join the nearest."""
    keys = measuring(findings, "airflow", "effort")
    offers = [(key, each) for key in keys for each in findings[key].observations]
    candidates: list[Candidate] = []
    onsets_s, ends_s = np.zeros((2, len(offers) + 1))
    for key, offer in sorted(offers, key=lambda offer: _precedence(*offer)):
        known = slice(len(candidates) + 1)
        shared_s = np.minimum(ends_s[known], offer.end_s) - onsets_s[known].clip(offer.onset_s)
        at = int(shared_s.argmax())
        if shared_s[at] <= 0:
            at = len(candidates)
            onsets_s[at], ends_s[at] = offer.onset_s, offer.end_s
            candidates.append(Candidate())
        candidates[at].seen.setdefault(key, offer)
    return candidates


def _precedence(key: str, offer: Observation) -> tuple[bool, bool, bool]:
    """Rank airflow before the belts, the plainest of each first, and all faint ones last."""
    return offer.confidence < PLAIN_FROM, SENSORS[key].measures != "airflow", offer.confidence < 0.5


def candidate_table(
    candidates: Sequence[Candidate], findings: Mapping[str, Finding]
) -> pd.DataFrame:
    """Return one row a candidate: its times, the sensors that were valid, and its features.

    A feature is 0 where its sensor was valid and did not show it, and NaN where it was not valid.
    """
    zeros = {
        key: {name: 0.0 for each in finding.observations for name in each.features}
        for key, finding in findings.items()
    }
    confirmed_s = np.array(
        [c.lead.onset_s for c in candidates if c.pause or (c.breathing and c.depth >= RULE_POINTS)]
    )
    rows = []
    for candidate in candidates:
        valid = valid_sensors(candidate, findings)
        features = {name: 0.0 for key in valid for name in zeros[key]}
        for observation in candidate.seen.values():
            features |= observation.features
        lead, sensors = candidate.lead, "+".join(valid)
        where = {"onset_s": lead.onset_s, "duration_s": lead.duration_s, "sensors": sensors}
        rows.append(where | features | _joint_features(candidate, features, valid, confirmed_s))
    return pd.DataFrame(rows, columns=None if rows else ["onset_s", "duration_s", "sensors"])


def valid_sensors(candidate: Candidate, findings: Mapping[str, Finding]) -> list[str]:
    """Return the sensors that show the candidate or could have, in the order of `SENSORS`."""
    lead = candidate.lead

    def could_show(key: str) -> bool:
        if SENSORS[key].measures != "oxygen":
            return mostly_in(lead, findings[key].scorable)
        valid = findings[key].scorable[round(lead.onset_s) : round(lead.end_s + LONGEST_LAG_S)]
        return bool(valid.sum() >= WATCHED_SHARE * max(len(valid), 1))

    return [k for k in SENSORS if k in candidate.seen or (k in findings and could_show(k))]


def _joint_features(
    candidate: Candidate, own: Mapping[str, float], valid: Sequence[str], confirmed_s: Floats
) -> dict[str, float]:
    """Return the features that take more than one sensor, and those that another one changes."""
    flows = measuring(valid, "airflow")
    stopped = any(candidate.seen[key].type == "apnea" for key in flows if key in candidate.seen)
    joint = {"pause_unrefuted": own.get("belt_pause", 0) * (stopped or not flows)}
    if not measuring(valid, "oxygen"):
        return joint | {"unwatched_fall": own.get("flow_fall", 0)}
    confirmed = candidate.depth >= RULE_POINTS
    joint |= {name: 0.0 for name in IN_PLACE_OF_DIP if name in own}
    for sensor in ("flow", "belt"):
        length = own.get(f"{sensor}_fall", 0) * own.get(f"{sensor}_log_length", 0)
        joint[f"{sensor}_hypopnea"] = length * confirmed
    # A thermistor may move on through a hypopnea, and a belt through an apnea, but seldom both.
    both_valid = "flow" in valid and "effort" in valid
    fell = any(candidate.seen[key].confidence >= FROM_BASELINE for key in candidate.breathing)
    no_dip = bool(candidate.breathing) and not (candidate.pause or confirmed or own.get("dip"))
    apart_s = np.abs(confirmed_s - candidate.lead.onset_s)
    nearby, others = (apart_s <= NEARBY_S).any(), ((apart_s > 0) & (apart_s <= NEARBY_S)).sum()
    return joint | {
        "dip_in_train": confirmed * own.get("dip", 0) * min(others / FULL_TRAIN, 1),
        "breathing_steady": float(both_valid and not fell),
        "no_dip": float(no_dip),
        "none_nearby": float(no_dip and not nearby),
    }
