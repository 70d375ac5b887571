"""Check each sensor's valid time against the others."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from screening.clinical import LEAST_S, SEVERITIES
from screening.dsp.runs import seconds_in
from screening.messages import Message
from screening.scoring.fusion.pairing import LAG_SCATTER_S, LONGEST_LAG_S
from screening.scoring.sensors import SENSORS, measuring, seen_by
from screening.sensors.finding import Finding, Observation, count_within, mostly_in
from screening.values import Event, Flags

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
