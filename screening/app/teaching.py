"""What each of a person's nights can teach a personal model, as far as its results show."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from screening.app.store import SavedNight, originals
from screening.errors import ScreeningError
from screening.io.cohorts.review import REVIEW_NAME, read_review
from screening.messages import Message
from screening.training.experiments.personal import FEWEST_NIGHTS, Lesson, shortfall

OTHER_NIGHT = "look like different nights"  # a summary tells of this only in its warnings
SOURCES = {
    "desaturations": Message("the ring's dips in blood oxygen"),
    "user": Message("your answers"),
    "desaturations and user": Message("your answers, and elsewhere the ring's dips"),
}


@dataclass(frozen=True)
class Prospect:
    """A night with the lesson that is expected of it, or else why it has none."""

    night: SavedNight
    lesson: Lesson | None = None
    why_not: Message | None = None


def prospects(nights: Sequence[SavedNight]) -> list[Prospect]:
    """Judge each night. A copy teaches nothing: it would be tested by a model of itself."""
    copies = originals([night for night in nights if night.summary])
    copy = Message("It is a copy of another night.")
    return [Prospect(n, why_not=copy) if n.name in copies else _prospect(n) for n in nights]


def _prospect(night: SavedNight) -> Prospect:
    if not night.summary:
        return Prospect(night, why_not=Message("Its results are damaged."))
    scored_s = {name: sensor.scored_s for name, sensor in night.metrics.sensors.items()}
    if "sound" not in scored_s:
        return Prospect(night, why_not=Message("It has no sound."))
    if scored_s["sound"] < 60:
        return Prospect(night, why_not=Message("Its sound could not be scored."))
    sound_s, ring_s = scored_s["sound"], scored_s.get("spo2", 0)
    # Time that both scored is counted twice in their sum, and once in the night's.
    shared_s = max(0, min(sound_s, ring_s, sound_s + ring_s - night.metrics.scored_s))
    if any(OTHER_NIGHT in warning for warning in night.metrics.warnings):
        shared_s = 0
    dips = round((night.summary.get("odi3") or 0) * shared_s / 3600)
    reviewed_s, accepted = _reviewed(night)
    sources = ["desaturations"] * (shared_s >= 60) + ["user"] * bool(reviewed_s)
    if not sources:
        why = Message("No ring's data matches its sound. Review it, and your answers will teach.")
        return Prospect(night, why_not=why)
    minutes = int(min(sound_s, max(shared_s, reviewed_s)) // 60)
    return Prospect(night, Lesson(" and ".join(sources), minutes, max(dips, accepted)))


def _reviewed(night: SavedNight) -> tuple[float, int]:
    """Return the seconds that the user reviewed, and the number of events in them."""
    with suppress(ScreeningError):
        review = read_review(night.folder / REVIEW_NAME, sound_start_s=0)
        return sum(end_s - start_s for start_s, end_s in review.reviewed), len(review.events)
    return 0, 0


def obstacle(expected: Sequence[Prospect]) -> Message | None:
    """Say why these nights are too little to train on; None if they may be enough."""
    lessons = [one.lesson for one in expected if one.lesson]
    if len(lessons) < FEWEST_NIGHTS:
        return Message("More such nights needed: {nights}", nights=FEWEST_NIGHTS - len(lessons))
    if lack := shortfall(lessons):
        return Message(
            "It cannot be trained yet ({cause}). {remedy}", cause=lack[0], remedy=lack[1]
        )
    return None
