"""Type the events of a belt and an oximeter, where no airflow or sound shows when air moved."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from screening.dsp.runs import runs
from screening.scoring.apnea_type.classify import (
    NO_ONE_TYPE,
    STILL_HYPOPNEA_S,
    Typer,
    kept_moving,
    likeliest,
    typed_apnea,
    why_untyped,
)
from screening.sensors.respiration.effort import STILL, Effort
from screening.sensors.respiration.wave import GRID_HZ
from screening.values import Event, Floats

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
