"""Obstructive, central or mixed: the type of each apnea, with its confidence and evidence."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from screening.messages import Message
from screening.models.model import Model
from screening.scoring.apnea_type.features import typing_features
from screening.scoring.apnea_type.rules import by_model, by_paper
from screening.sensors.respiration.effort import OPPOSED, STILL, Effort
from screening.values import (
    APNEA_TYPES,
    Desaturation,
    Event,
    EventEffort,
    EventType,
    Floats,
    Signal,
)

LEAST_SEEN = 0.7  # of an apnea, by a belt that can be scored
NOISY_FLOOR = 0.6 * STILL  # above it, noise alone may pass for weak effort or hide it
LEAST_CHANCE = 0.5
MOST_CHANCE = 0.95  # no expert's types have confirmed more
STILL_HYPOPNEA_S = 6
NO_ONE_TYPE = Message("the belt fits no one type")
EFFORT_OF: dict[EventType, EventEffort] = {
    "obstructive": "continued",
    "central": "absent",
    "mixed": "resumed",
}


@dataclass(frozen=True, eq=False)
class Typer:
    """A night's signals, and the way that types are read from them.

    `desaturations` are the paper's 3-point dips, which the SVMs were trained with.
    """

    effort: Effort
    sound_level: Signal | None
    desaturations: Sequence[Desaturation]
    model: Model
    rule: Literal["model", "paper"] = "model"

    def calls(self, events: Sequence[Event]) -> list[tuple[pd.Series, Floats]]:
        """Return each event's features, and the chance of each of `APNEA_TYPES`."""
        if not events:
            return []
        features = typing_features(events, self.effort, self.sound_level, self.desaturations)
        chances = by_paper(features) if self.rule == "paper" else by_model(features, self.model)
        return list(zip((row for _, row in features.iterrows()), chances, strict=True))


def type_events(events: Sequence[Event], typer: Typer, *, by_sound: bool = True) -> list[Event]:
    """Type the apneas that airflow or sound showed, and give the other events their effort.

    `by_sound` says that no flow channel was worn.
    """
    typed = []
    for event, (row, chance) in zip(events, typer.calls(events), strict=True):
        kind = None if why_untyped(row, chance) else likeliest(chance)
        # No air moves without effort, whatever faint sound made the pause pass for a hypopnea.
        misheard = event.type == "hypopnea" and by_sound and row.still_s >= STILL_HYPOPNEA_S
        if event.type == "apnea" or (misheard and kind in ("central", "mixed")):
            event = typed_apnea(event, row, chance)
        elif event.type == "hypopnea":
            event = replace(event, evidence=(*event.evidence, *_opposition(row)))
        if event.type in ("hypopnea", "event") and kind == "obstructive":
            event = replace(event, effort="continued")
        typed.append(event)
    return typed


def with_effort(event: Event) -> Event:
    """Give a typed apnea the effort that its type means (AASM)."""
    return replace(event, effort=EFFORT_OF.get(event.type, event.effort))


def likeliest(chance: Floats) -> EventType:
    return APNEA_TYPES[int(chance.argmax())]


def typed_apnea(event: Event, row: pd.Series, chance: Floats) -> Event:
    """Return the apnea with its likeliest type, or else with the reason why it has none."""
    if doubt := why_untyped(row, chance):
        return replace(event, evidence=(*event.evidence, doubt))
    kind = likeliest(chance)
    if kind == "obstructive":
        why = kept_moving(row)
    elif kind == "central":
        why = Message("the belt showed no effort for {seconds:.0f} s", seconds=row.flat_s)
    else:
        why = Message(
            "the belt was still for {seconds:.0f} s, then moved again", seconds=row.flat_s
        )
    return replace(
        event,
        type=kind,
        confidence=event.confidence * min(float(chance.max()), MOST_CHANCE),
        evidence=(*event.evidence, why, *(_opposition(row) if kind != "central" else ())),
    )


def kept_moving(row: pd.Series) -> Message:
    percent = 100 * 10**row.typical
    return Message("the belt kept moving, at {percent:.0f}% of a usual breath", percent=percent)


def why_untyped(row: pd.Series, chance: Floats) -> Message | None:
    """Return why the belt cannot tell the type, or None if it can."""
    if row.seen < LEAST_SEEN:
        return Message("the belt could not be read at the time")
    if row.floor > NOISY_FLOOR and NOISY_FLOOR < 10**row.least < 2 * row.floor:
        return Message("the belt was too noisy to show weak efforts")
    if not np.max(chance) >= LEAST_CHANCE:
        return NO_ONE_TYPE
    return None


def _opposition(row: pd.Series) -> tuple[Message, ...]:
    opposed = row.opposition > OPPOSED
    return (Message("chest and belly moved against each other"),) if opposed else ()
