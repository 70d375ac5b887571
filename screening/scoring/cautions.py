"""What to tell the user about a scored night: warnings, unscored time and what to do next."""

from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from screening.clinical import LEAST_S, WEAK_UNDER_S
from screening.dsp.windows import spans_of
from screening.messages import Message
from screening.models.decision import Basis
from screening.scoring.decide import Decided
from screening.scoring.index import Index, index_alone
from screening.scoring.sensors import SENSORS, measuring, seen_by
from screening.sensors.finding import Finding
from screening.values import Flags, Night, Span

# Say what would settle an unclear night, and why a low count may not be called normal.

NOTABLE_SHARE = 0.25  # of the night, that rests on one basis
ENOUGH_NIGHTS = 3  # further ones narrow the range by under a tenth
WEAR_A_RING = Message("Record another night, and wear a ring oximeter as well.")
ADD_SOUND = Message(
    "Record another night with the oximeter, and with a phone's microphone near your head as well. "
    "If it stays unclear, ask a doctor for a sleep test."
)
MORE_NIGHTS = Message(
    "Record another night or two. If it stays unclear, ask a doctor for a sleep test."
)
PAPER_BASELINE = Message(
    "The sound was scored by the paper's baseline model (Tsumoto et al.), for comparison only. On "
    "new people it is near chance, so its count can neither show nor rule out sleep apnea."
)
WITHOUT_BASELINE = Message("Score the night again without the paper's model.")


def what_would_settle(
    night: Night, findings: Mapping[str, Finding], index: Index
) -> Message | None:
    """Return the step that would most narrow an unclear answer; None for a clear one."""
    if index.screen != "unclear":
        return None
    if night.passed_over:
        return Message("Score the night again with the signal that was passed over: see the notes.")
    weak = index.time.sum() < WEAK_UNDER_S or _share(index, "uncertain") >= NOTABLE_SHARE
    if not measuring(findings, "oxygen"):
        if "sound" in findings and (weak or findings["sound"].impaired):
            return Message(
                "Record another whole night with the microphone nearer to your head, in a quiet "
                "room, and wear a ring oximeter if you can."
            )
        return WEAR_A_RING
    if weak:
        return Message(
            "Record another whole night, and check that the oximeter fits snugly and that every "
            "sensor stays in place."
        )
    return MORE_NIGHTS if seen_by(findings, "airflow").any() else ADD_SOUND


def what_would_settle_nights(nights: int, sensors: Collection[str]) -> Message:
    """Return the step that would most narrow the unclear answer of one person's nights."""
    if not measuring(sensors, "oxygen"):
        return WEAR_A_RING
    if nights >= ENOUGH_NIGHTS:
        return Message("More nights will hardly settle it. Ask a doctor for a sleep test.")
    return MORE_NIGHTS if measuring(sensors, "airflow") else ADD_SOUND


def why_not_normal(index: Index) -> tuple[Message, ...]:
    """Return why an index has no grade, by the largest part of its error; nothing if it has one."""
    if index.count is None or index.severity is not None:
        return ()
    if _share(index, "uncertain") >= NOTABLE_SHARE:
        why = Message("too much of it was lost, unreliable or in dispute between the sensors")
    elif _share(index, "airflow") >= NOTABLE_SHARE:
        why = Message("airflow without SpO2 misses most hypopneas")
    else:
        why = Message("too many events may have been missed")
    return (Message("The count is low, but the night cannot be called normal: {why}.", why=why),)


def _share(index: Index, basis: Basis) -> float:
    return index.count.shares.get(basis, 0.0) if index.count else 0.0


# The warnings about a scored night, and the reasons for the time that was not scored.

MOST_OF_NIGHT = 0.8
ON_CPAP = Message(
    "This night was recorded on CPAP. The result tells how well the treatment worked, not "
    "whether there is sleep apnea without it."
)


def night_warnings(
    night: Night,
    decided: Decided,
    index: Index,
    period: Flags,
    others: Sequence[Message],
) -> tuple[Message, ...]:
    """Return each warning once, those that bear on the grade first."""
    findings, scored_s = decided.findings, int(decided.scorable.sum())
    warnings = [*why_not_normal(index), *night.passed_over, *([ON_CPAP] if night.on_cpap else [])]
    if set(measuring(findings, "effort")) != set(findings) or not findings:
        warnings += length_warnings(scored_s)  # a belt alone has its own reason for no index
    warnings += [*_sleep_warnings(night, index, scored_s), *_discord_warnings(decided, index)]
    warnings += [*_coverage_warnings(findings, period), *night.warnings]
    warnings += [warning for finding in findings.values() for warning in finding.warnings]
    warnings += [*_missing_sensor_warnings(findings), *others]
    if night.start is None and night.start_time is not None:
        warnings.append(Message("The date is unknown. To see it, give --start."))
    elif night.start is None:
        warnings.append(Message("The time of day is unknown. To see it, give --start."))
    return tuple(dict.fromkeys(warnings))


def length_warnings(scored_s: int) -> list[Message]:
    """Say that the scorable time is too short for an index, or for a firm one."""
    if scored_s < LEAST_S:
        # Rounded down, so that too little never reads as 30 min.
        minutes = Message("{minutes} min", minutes=scored_s // 60)
        return [
            Message(
                "The night cannot be scored: only {time} can be used, and an index needs 30 min.",
                time=minutes if scored_s >= 60 else Message("{seconds} s", seconds=scored_s),
            )
        ]
    if scored_s < WEAK_UNDER_S:
        hours = scored_s // 360 / 10
        return [
            Message(
                "Only {hours:.1f} h could be scored. Under 4 h, the result is weak.", hours=hours
            )
        ]
    return []


def _sleep_warnings(night: Night, index: Index, scored_s: int) -> Iterator[Message]:
    if night.stages and index.sleep_s is None:
        yield Message(
            "The sleep stages cover too little of the scored time for an AHI, so the grade is "
            "by the events per hour of recording."
        )
    if index.sleep_s is not None and index.ahi is None and index.events_per_hour is not None:
        yield Message(
            "The sleep stages show under 30 min of sleep, too little for an AHI. The events were "
            "counted as if there were no stages, per hour of recording. Check the stages."
        )
    if index.ahi is not None and (index.sleep_s or 0) < WEAK_UNDER_S <= scored_s:
        yield Message(
            "Only {hours:.1f} h of the scored time were sleep, so the AHI is less certain.",
            hours=(index.sleep_s or 0) // 360 / 10,
        )


def _discord_warnings(decided: Decided, index: Index) -> Iterator[Message]:
    def alone(key: str) -> float:
        time = decided.findings[key].scorable if index.ahi is None else index.asleep
        return index_alone(decided, key, time) or 0

    for discord in index.discords:
        yield Message(
            "The sensors disagree: alone, {one} finds {first:.1f} events an hour, and {other} "
            "{second:.1f}. Check that both sat well, and are from the same person and night.",
            one=SENSORS[discord.one].name,
            first=alone(discord.one),
            other=SENSORS[discord.other].name,
            second=alone(discord.other),
        )


def _coverage_warnings(findings: Mapping[str, Finding], period: Flags) -> Iterator[Message]:
    """Name each sensor that missed much of the night."""
    if set(findings) in ({"sound"}, {"spo2"}):  # alone, these two explain every lost minute
        return
    for key, finding in findings.items():
        if 0 < (share := finding.scorable[period].mean()) < MOST_OF_NIGHT:
            yield Message(
                "Only {share:.0%} of the night could be read from {sensor}.",
                share=share,
                sensor=SENSORS[key].name,
            )


def _missing_sensor_warnings(findings: Mapping[str, Finding]) -> Iterator[Message]:
    """Say what cannot be known from the sensors that were worn."""
    oximeters = measuring(findings, "oxygen")
    flow = findings["flow"].scorable if "flow" in findings else None
    if flow is not None and flow.any() and seen_by(findings, "oxygen")[flow].mean() < 0.5:
        yield Message(
            "Without SpO2, hypopneas cannot be confirmed. Only long or recurring falls in airflow "
            "of half or more were counted, so the index may be far too low."
        )
    if seen_by(findings, "effort").any() and not measuring(findings, "airflow"):
        yield (
            Message(
                "Without sound or airflow, the belt cannot tell an obstructive apnea from a "
                "hypopnea. It tells both from central and mixed apneas."
            )
            if oximeters
            else Message(
                "A belt alone shows only pauses in effort (central apneas). It cannot see "
                "obstructive apneas, the most common kind, or hypopneas, so it gives no index and "
                "cannot rule out sleep apnea. Add a sound recording or an oximeter."
            )
        )
    if not oximeters:
        yield Message("SpO2 was not recorded, so the oxygen figures are unknown.")


def unscorable_spans(scorable: Flags, findings: Mapping[str, Finding]) -> tuple[Span, ...]:
    """Return the time that was not scored, each stretch with the most direct sensor's reason."""
    left, spans = ~scorable, []
    for key in measuring(findings, "airflow", "oxygen"):
        insensitive = Message(
            "only {sensor} was recording, and it missed most events", sensor=SENSORS[key].name
        )
        spans += spans_of(left & findings[key].scorable, insensitive)
        left &= ~findings[key].scorable
    for finding in findings.values():
        for reason in dict.fromkeys(span.label for span in finding.unscorable):
            flags = np.zeros(len(left), bool)
            for span in (span for span in finding.unscorable if span.label == reason):
                flags[max(0, round(span.start_s)) : max(0, round(span.end_s))] = True
            spans += spans_of(flags & left, reason)
            left &= ~flags
    belt = left & seen_by(findings, "effort")
    spans += spans_of(belt, Message("only the belt was recording"))
    spans += spans_of(left & ~belt, Message("no sensor showed breathing or SpO2"))
    return tuple(sorted(spans, key=lambda span: span.start_s))
