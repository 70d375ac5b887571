"""A model of one sleeper, learned from a few nights with both ring and microphone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from screening.errors import ScreeningError
from screening.messages import Message
from screening.models.file import shipped_model
from screening.sensors.sound.detect import sound_settings
from screening.training.data.corpus import PreparedNight
from screening.training.evaluation.agreement import (
    NightScore,
    all_minutes,
    summarise,
    window_metrics,
)
from screening.training.experiments.fit import Design, score_prepared, train
from screening.values import Progress

FEWEST_NIGHTS = 2
FEWEST_EVENTS = 20
FEWEST_NIGHT_EVENTS = 2  # for a night to count among the `FEWEST_NIGHTS`
LEAST_OVERLAP_MIN = 60
CLEARLY_BETTER = 0.02  # kappa
STEP = "Leaving out each night"


@dataclass(frozen=True)
class Lesson:
    """What one night can teach: only time with both audible breathing and labels counts."""

    labels: str  # "desaturations", "user", "desaturations and user" or "experts"
    minutes: int
    events: int


def leave_one_night_out(
    nights: Sequence[PreparedNight], design: Design, progress: Progress
) -> tuple[list[NightScore], dict[str, Any]]:
    """Score each night by a model of the others, and compare that with the shipped model."""
    shipped = shipped_model("sound")
    if design.sound != sound_settings(shipped):
        remedy = "Keep the default sound settings for one person."
        raise ScreeningError("sound settings", "differ from the shipped model's", remedy)
    theirs = [score_prepared(night, shipped) for night in nights]
    lessons = {night.night: _lesson(night, one) for night, one in zip(nights, theirs, strict=True)}
    if lack := shortfall(list(lessons.values())):
        unwritten = Message("No model was written. {remedy}", remedy=lack[1])
        raise ScreeningError(nights[0].person, lack[0], unwritten)
    ours: list[NightScore] = []
    for night in nights:
        progress(STEP, len(ours) / (len(nights) + 1))  # the last share is the model of them all
        model = train([other for other in nights if other is not night], design).model
        ours.append(score_prepared(night, model))
    progress(STEP, len(nights) / (len(nights) + 1))
    results = summarise(ours, seed=design.seed) | {"shipped": summarise(theirs, seed=design.seed)}
    by_night = {
        night.night: {"personal": _kappa([own]), "shipped": _kappa([other])}
        for night, own, other in zip(nights, ours, theirs, strict=True)
    }
    gain = (_kappa(ours) or 0) - (_kappa(theirs) or 0)
    better = "personal" if gain > CLEARLY_BETTER else "shipped" if gain < -CLEARLY_BETTER else None
    as_json = {name: vars(lesson) for name, lesson in lessons.items()}
    return ours, results | {"kappa_by_night": by_night, "better": better, "lessons": as_json}


def _kappa(scores: Sequence[NightScore]) -> float | None:
    return window_metrics(all_minutes(scores))["kappa"]


def _lesson(night: PreparedNight, score: NightScore) -> Lesson:
    labels, probability = night.labels["default"], score.minutes.probability
    events = sum(probability.get(event.onset_s // 60, -1) >= 0 for event in labels.events)
    return Lesson(labels.source, score.row["scored_minutes"], int(events))


def shortfall(lessons: Sequence[Lesson]) -> tuple[Message, Message] | None:
    """Return why these nights are too little for a personal model, and the remedy; else None."""
    minutes, events = sum(one.minutes for one in lessons), sum(one.events for one in lessons)
    if minutes < LEAST_OVERLAP_MIN:
        cause = Message(
            "too little overlap: audible breathing and labels share {minutes} min, and a personal "
            "model needs {least}",
            minutes=minutes,
            least=LEAST_OVERLAP_MIN,
        )
        return cause, Message(
            "Run the ring and the microphone together all night, with the microphone close, or "
            "review more."
        )
    if events < FEWEST_EVENTS:
        cause = Message(
            "too few events: {events}, and a personal model needs {least}",
            events=events,
            least=FEWEST_EVENTS,
        )
        return cause, Message("Keep using the standard model, or record more nights.")
    if sum(one.events >= FEWEST_NIGHT_EVENTS for one in lessons) < FEWEST_NIGHTS:
        cause = Message(
            "too few nights with events: a personal model needs {least}", least=FEWEST_NIGHTS
        )
        return cause, Message(
            "Record another night with both, so that one night can test what the rest taught."
        )
    return None
