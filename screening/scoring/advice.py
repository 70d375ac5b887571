"""Say what would settle an unclear night, and why a low count may not be called normal."""

from collections.abc import Collection, Mapping

from screening.clinical import WEAK_UNDER_S
from screening.messages import Message
from screening.models.decision import Basis
from screening.scoring.index import Index
from screening.scoring.sensors import measuring, seen_by
from screening.sensors.finding import Finding
from screening.values import Night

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
