"""Gather what each sensor shows of the same moment into one table of candidate events."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from screening.scoring.fusion.pairing import LONGEST_LAG_S, own_lag_s, pair_dips
from screening.scoring.sensors import SENSORS, measuring
from screening.sensors.finding import Finding, Observation, mostly_in
from screening.sensors.oximetry.observations import RULE_POINTS
from screening.sensors.respiration.reductions import FROM_BASELINE
from screening.values import Desaturation, Floats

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
    # A thermistor may swing on through a hypopnea, and a belt through an apnea, but seldom both.
    watched = "flow" in valid and "effort" in valid
    fell = any(candidate.seen[key].confidence >= FROM_BASELINE for key in candidate.breathing)
    no_dip = bool(candidate.breathing) and not (candidate.pause or confirmed or own.get("dip"))
    apart_s = np.abs(confirmed_s - candidate.lead.onset_s)
    nearby, others = (apart_s <= NEARBY_S).any(), ((apart_s > 0) & (apart_s <= NEARBY_S)).sum()
    return joint | {
        "dip_in_train": confirmed * own.get("dip", 0) * min(others / FULL_TRAIN, 1),
        "breathing_steady": float(watched and not fell),
        "no_dip": float(no_dip),
        "none_nearby": float(no_dip and not nearby),
    }
