"""Diagnostic accuracy: each cut-off's counts and shares, and the tables of confusion."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from screening.clinical import CUTOFFS, SCREEN_CUTOFF, SEVERITIES
from screening.training.evaluation.statistics import calibration, share
from screening.values import EVENT_TYPES

GRADES = tuple(reversed(SEVERITIES))
NO_GRADE, DECLINED = "no grade", "declined"  # an index whose grade is withheld; no index
FALSE, MISSED_EVENT, UNSCORED = "no event", "missed", "missed, unscored"
WITH_EFFORT = "event, with effort"  # obstructive or a hypopnea, which a belt cannot tell apart
NIGHT_BINS = 5  # there are far fewer nights than minutes


def grade_ranks(index: ArrayLike) -> np.ndarray:
    """Return 0 for a normal index, up to 3 for a severe one."""
    return np.digitize(np.asarray(index, float), CUTOFFS)


def at_cutoffs(nights: pd.DataFrame) -> dict[str, Any] | None:
    """Test the index at 5, 15 and 30 events an hour. None without a reference index."""
    nights = nights.dropna(subset="reference_per_hour")
    if nights.empty:
        return None
    index, reference = nights.events_per_hour, nights.reference_per_hour
    return {str(n): _test(nights.person, reference >= n, index >= n, index < n) for n in CUTOFFS}


def _test(people: pd.Series, ill: pd.Series, yes: pd.Series, no: pd.Series) -> dict[str, Any]:
    """Count a test that may give no answer. The shares `_of_all` hold that against it."""
    answered = yes | no
    cells = {
        "tp": ill & yes,
        "fp": ~ill & yes,
        "fn": ill & no,
        "tn": ~ill & no,
        "unanswered_positive": ill & ~answered,
        "unanswered_negative": ~ill & ~answered,
    }
    shares = {
        "sensitivity": (yes, ill & answered),
        "specificity": (no, ~ill & answered),
        "ppv": (ill, yes),
        "npv": (~ill, no),
        "sensitivity_of_all": (yes, ill),
        "specificity_of_all": (no, ~ill),
    }
    return {
        **{name: int(cell.sum()) for name, cell in cells.items()},
        **{name: share(holds[among], people[among]) for name, (holds, among) in shares.items()},
    }


def answers(nights: pd.DataFrame, minutes: pd.DataFrame, events: pd.DataFrame) -> dict[str, Any]:
    """Measure what `score` tells a user: its answer, grade, event types and probabilities."""
    known = nights.dropna(subset="reference_per_hour")
    ill = known.reference_per_hour >= SCREEN_CUTOFF
    said = known.screen == "positive", known.screen == "negative"
    return {
        "declined": share(nights.events_per_hour.isna(), nights.person),
        "unclear": share(nights.screen == "unclear", nights.person),
        "screen": _test(known.person, ill, *said) if len(known) else None,
        "grades": _grades(known) if len(known) else None,
        "event_types": _event_types(events) if len(events) else None,
        "calibration": {
            "windows": calibration(minutes.label, minutes.probability),
            "nights": calibration(ill, known[f"chance_at_least_{SCREEN_CUTOFF}"], NIGHT_BINS),
        },
    }


def _grades(nights: pd.DataFrame) -> dict[str, Any]:
    reference = pd.Series(np.array(GRADES)[grade_ranks(nights.reference_per_hour)], nights.index)
    given = nights.severity.fillna(NO_GRADE).where(nights.events_per_hour.notna(), DECLINED)
    table = _confusion(reference, given, GRADES, (*GRADES, NO_GRADE, DECLINED))
    return table | {"same": share(reference == given, nights.person)}


def _event_types(events: pd.DataFrame) -> dict[str, Any]:
    reference = events.reference_type.fillna(FALSE)
    found = events.type.fillna(events.scored.map({True: MISSED_EVENT, False: UNSCORED}))
    found = found.mask((found == "event") & (events.effort == "continued"), WITH_EFFORT)
    rows = [kind for kind in EVENT_TYPES if kind in set(reference)]
    columns = [kind for kind in (*EVENT_TYPES, WITH_EFFORT) if kind in {*rows, *found}]
    return _confusion(reference, found, (*rows, FALSE), (*columns, MISSED_EVENT, UNSCORED))


def _confusion(
    reference: pd.Series, found: pd.Series, rows: Sequence[str], columns: Sequence[str]
) -> dict[str, Any]:
    """Return a table with the reference down the side."""
    table = pd.crosstab(reference, found).reindex(index=rows, columns=columns, fill_value=0)
    return {"rows": list(rows), "columns": list(columns), "counts": table.to_numpy().tolist()}
