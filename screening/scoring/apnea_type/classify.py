"""Type each apnea as obstructive, central or mixed, and find Cheyne-Stokes breathing."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import numpy as np
import pandas as pd

from screening.dsp.windows import runs
from screening.messages import Message
from screening.metrics import CheyneStokes
from screening.models.classifiers import sigmoid
from screening.models.file import Model, stored_number
from screening.scoring.apnea_type.features import typing_features
from screening.sensors.respiration.amplitude import GRID_HZ
from screening.sensors.respiration.belts import OPPOSED, STILL, Effort
from screening.values import (
    APNEA_TYPES,
    Desaturation,
    Event,
    EventEffort,
    EventType,
    Floats,
    Signal,
)

# Three ways from an apnea's features to the chance of each type, in the order of `APNEA_TYPES`.

PAPER_FLAT_S = 8  # the paper's "about 10 s", less the taper of the breaths on both sides
PAPER_CONFIDENCE = 0.6  # the rule has no measure of its own
CONFUSION_KEY = "confusion"  # in a typing model's metrics: held-out counts, by true type and call


def by_model(features: pd.DataFrame, model: Model) -> Floats:
    """Return the chances by the way that the model names: its SVMs, or the rhythm rule."""
    with model.checking():
        decides = model.parameters["decides"]
        if decides not in ("rhythm", "svm"):
            raise ValueError(decides)
    return by_rhythm(features) if decides == "rhythm" else by_svm(features, model)


def by_paper(features: pd.DataFrame) -> Floats:
    """Apply the paper's rule: central if the belt is flat for about 10 s, else obstructive."""
    central = np.where(features.flat_s >= PAPER_FLAT_S, PAPER_CONFIDENCE, 1 - PAPER_CONFIDENCE)
    return np.column_stack([1 - central, central, np.zeros(len(central))])


def by_rhythm(features: pd.DataFrame) -> Floats:
    """Apply the AASM's types: effort throughout, none throughout, or none at first.

    The constants that soften each step were chosen while looking at the Apnea-ECG nights.
    """
    still = sigmoid((np.log10(STILL) - features.least) / 0.07)
    # A short pause in the midst of efforts is no central start.
    at_first = sigmoid(np.maximum(7 - features.still_from_s, features.still_s - 9))
    # An apnea heard in sound may outlast the pause by a breath, so the size of that breath counts.
    weak_return = np.nan_to_num(-0.35 - features.resumed)
    later = sigmoid((features.still_until_s - 5.5) / 1.2 + 5 * weak_return)
    return type_chances(np.asarray(still * at_first), np.asarray(later))


def by_svm(features: pd.DataFrame, model: Model) -> Floats:
    """Return the chances by the two SVMs: is effort absent at first, and does it come later?"""
    still_at_first = model.feature_svm("still_at_first").probability(features)
    if "effort_later" in model.svms:
        return type_chances(still_at_first, model.feature_svm("effort_later").probability(features))
    # Training had too few of one of the two types to tell central from mixed.
    with model.checking():
        mixed_share = stored_number(model.parameters["mixed_share"], 1)
    return type_chances(still_at_first, np.full(len(features), mixed_share))


def type_chances(still_at_first: Floats, effort_later: Floats) -> Floats:
    """Turn the chances of the two questions into those of the three types."""
    return np.column_stack(
        [1 - still_at_first, still_at_first * (1 - effort_later), still_at_first * effort_later]
    )


# Obstructive, central or mixed: the type of each apnea, with its confidence and evidence.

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


# Type the events of a belt and an oximeter, where no airflow or sound shows when air moved.

# Chosen on simulated and assembled nights, and while looking at Apnea-ECG's a01 and a02.
LONGEST_EFFORTS_S = 40  # from the end of the stillness to the recovery breaths
RECOVERED = 0.85  # of the largest breath in that time
HELD_BACK = 0.1  # of that breath: how far efforts stay under the breaths that waned before


def type_without_airflow(
    events: Sequence[Event], typer: Typer, onsets_s: Sequence[float]
) -> list[Event]:
    """Return the events with their effort, and as central or mixed where the belt shows it.

    Effort that goes on rules out a central apnea, but cannot tell an obstructive one from a
    hypopnea, so that event's type stays `event`. `onsets_s` are those of all the night's events:
    none is lengthened into the next.
    """
    starts_s = np.sort([*onsets_s, np.inf])
    nexts_s = starts_s[np.searchsorted(starts_s, [event.onset_s for event in events], "right")]
    whole = [_until_recovery(e, typer.effort, at) for e, at in zip(events, nexts_s, strict=True)]
    calls = typer.calls([own or event for own, event in zip(whole, events, strict=True)])
    return [_typed(e, own, *call) for e, own, call in zip(events, whole, calls, strict=True)]


def _until_recovery(event: Event, effort: Effort, next_s: float) -> Event | None:
    """Return an event that holds a still stretch, ended where the recovery breaths set in.

    Return None where the belt waxes about as fast as it waned before the stillness. The breaths
    after a central apnea do that: they look like growing efforts, but they move air.
    """
    during = effort.during(event.onset_s, event.end_s)
    still = runs(effort.amplitude[during] < STILL)
    if not len(still):
        return None
    first, stop = during.start + still[np.ptp(still, axis=1).argmax()]
    last = effort.during(0, min(next_s, stop / GRID_HZ + LONGEST_EFFORTS_S)).stop
    after = effort.amplitude[stop:last]
    after = after[: np.cumprod(np.isfinite(after)).sum()]
    if not len(after):
        return None
    efforts = after[: np.argmax(after >= RECOVERED * after.max())]
    waning = np.fmax.accumulate(effort.amplitude[first::-1][: len(efforts)])
    if not len(efforts) or np.mean(waning - efforts[: len(waning)]) < HELD_BACK * after.max():
        return None
    end_s = max(event.end_s, float(stop + len(efforts)) / GRID_HZ)
    return replace(event, duration_s=end_s - event.onset_s)


def _typed(event: Event, whole: Event | None, row: pd.Series, chance: Floats) -> Event:
    """Type one event. Unless it is mixed, a pause keeps the type that the belt gave it."""
    doubt, still = why_untyped(row, chance), row.still_s >= STILL_HYPOPNEA_S
    kind = None if doubt else likeliest(chance)
    if whole and kind == "mixed":
        return typed_apnea(whole, row, chance)
    if event.type != "event":
        return event
    if kind == "central" and still:  # the breaths on both sides blur the edges of a brief pause
        return typed_apnea(event, row, chance)
    if kind == "obstructive" and not still:
        return replace(event, effort="continued", evidence=(*event.evidence, kept_moving(row)))
    return replace(event, evidence=(*event.evidence, doubt or NO_ONE_TYPE))


# Cheyne-Stokes breathing: central apneas in a row, with waxing and waning between them.

CHEYNE_STOKES = Message(
    "Breathing waxed and waned between pauses (Cheyne-Stokes breathing). This can go with heart "
    "or nerve conditions: show it to a doctor."
)

# The AASM's rule for adults.
LEAST_EVENTS = 3
CYCLE_S = (40, 150)  # the rule sets the shortest; longer gaps are separate events
LEAST_PER_HOUR = 5
LEAST_HOURS = 2
TAPER = 0.75  # the first and last fifth of the breathing, against its middle


def cheyne_stokes(central: Sequence[Event], effort: Effort) -> CheyneStokes:
    """Find the episodes, and whether they meet the AASM's rule (None under two hours of belt)."""
    linked = np.array([_linked(*pair, effort) for pair in pairwise(central)], bool)
    episodes = [
        {
            "start_s": round(central[first].onset_s, 1),
            "end_s": round(central[stop].end_s, 1),
            "events": int(stop - first + 1),
            "cycle_s": round(
                (central[stop].onset_s - central[first].onset_s) / int(stop - first), 1
            ),
        }
        for first, stop in runs(linked)
        if stop - first + 1 >= LEAST_EVENTS
    ]
    hours = float(np.isfinite(effort.amplitude).sum()) / GRID_HZ / 3600
    often = sum(episode["events"] for episode in episodes) >= LEAST_PER_HOUR * hours
    return CheyneStokes(
        present=often if hours >= LEAST_HOURS else None,
        episodes=episodes,
        total_s=round(sum(e["end_s"] - e["start_s"] for e in episodes)) if hours else None,
    )


def _linked(before: Event, after: Event, effort: Effort) -> bool:
    between = effort.amplitude[effort.during(before.end_s, after.onset_s)]
    in_cycle = CYCLE_S[0] <= round(after.onset_s - before.onset_s) <= CYCLE_S[1]
    if not in_cycle or len(between) < 3 * effort.window_s * GRID_HZ or np.isnan(between).any():
        return False
    fifths = np.array([fifth.mean() for fifth in np.array_split(between, 5)])
    return bool(max(fifths[0], fifths[-1]) < TAPER * fifths[1:-1].max())
