"""Two models on the same nights: the differences, with paired intervals."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import pandas as pd

from screening.clinical import SCREEN_CUTOFF
from screening.training.evaluation.agreement import NightScore, all_minutes, measured, nights_table
from screening.training.evaluation.metrics import Metrics
from screening.training.evaluation.statistics import jackknife_over_people

# Declining must not win a comparison. So minutes and events count unscored time as wrong, and a
# metric that needs a score is taken where both models gave one.
COMPARED = {
    "minute_kappa": ("all_windows", "kappa"),
    "minute_f1": ("all_windows", "f1"),
    "minute_auc": ("windows", "auc"),
    "event_recall": ("events", "recall"),
    "event_precision": ("events", "precision"),
    "event_f1": ("events", "f1"),
    "index_error": ("nights", "error"),
    "icc": ("nights", "icc"),
    "right_answers": ("answers", "right"),
    "wrong_answers": ("answers", "wrong"),
    "unclear_answers": ("answers", "unclear"),
    "unscored_minutes": ("coverage", "unscored"),
}
LOWER_IS_BETTER = ("index_error", "wrong_answers", "unclear_answers", "unscored_minutes")
# If the models are alike, all of n people favour the same one with a chance of 2 ** (1 - n),
# which falls under 5% only at six.
FEWEST_TO_RANK = 6


def compare_models(first: Sequence[NightScore], second: Sequence[NightScore]) -> dict[str, Any]:
    """Return each compared metric of both models, and the first less the second with its interval.

    `better` names a side only where the interval leaves out 0, and there are people enough.
    """
    both = [_shared(*sides) for sides in ((first, second), (second, first))]
    people = sorted({score.row["person"] for score in first})
    differences = {}
    for level in dict.fromkeys(level for level, _ in COMPARED.values()):
        tables, measure = [side[level][0] for side in both], both[0][level][1]
        if any(table.empty for table in tables):
            continue
        among = [person for person in people if any(person in set(t.person) for t in tables)]
        ours, theirs = (measure(table) for table in tables)
        intervals = jackknife_over_people(among, partial(_less, measure, tables))
        for name, key in ((n, key) for n, (of, key) in COMPARED.items() if of == level):
            if ours[key] is not None and theirs[key] is not None:
                differences[name] = _difference(name, ours[key], theirs[key], intervals[key], among)
    return {"differences": {name: differences[name] for name in COMPARED if name in differences}}


def _shared(own: Sequence[NightScore], other: Sequence[NightScore]) -> dict[str, Any]:
    """Return one model's rows and measure for each level, as `measured` does."""
    minutes, nights = all_minutes(own), nights_table(own)
    levels = measured(minutes, nights)
    scored = [
        ours.minutes[theirs.minutes.probability.reindex(ours.minutes.index).notna()]
        for ours, theirs in zip(own, other, strict=True)
    ]
    levels["windows"] = pd.concat(scored).dropna(), levels["windows"][1]
    indexed = nights[
        nights.difference_per_hour.notna() & nights_table(other).difference_per_hour.notna()
    ]
    levels["nights"] = indexed, levels["nights"][1]
    answered = nights if "screen" in nights else nights[:0]  # a sound model's own events give none
    return levels | {
        "answers": (answered.dropna(subset="reference_per_hour"), _answers),
        "coverage": (minutes, lambda rows: {"unscored": float(rows.probability.isna().mean())}),
    }


def _answers(nights: pd.DataFrame) -> Metrics:
    unclear = nights.screen == "unclear"
    agree = (nights.screen == "positive") == (nights.reference_per_hour >= SCREEN_CUTOFF)
    kinds = {"right": agree & ~unclear, "wrong": ~agree & ~unclear, "unclear": unclear}
    return {name: float(holds.mean()) for name, holds in kinds.items()}


def _less(measure: Any, tables: Sequence[pd.DataFrame], without: str | None) -> Metrics:
    ours, theirs = (measure(table[table.person != without]) for table in tables)
    return {
        name: None if value is None or theirs.get(name) is None else value - theirs[name]
        for name, value in ours.items()
    }


def _difference(
    name: str, ours: float, theirs: float, ends: tuple[float, float] | None, people: Sequence[str]
) -> dict[str, Any]:
    if ends and ends[1] - ends[0] < 1e-9:  # no spread shows too few people, and not certainty
        ends = None
    if ends and name != "index_error":
        widest = 2.0 if name in ("minute_kappa", "icc") else 1.0
        ends = max(ends[0], -widest), min(ends[1], widest)
    better = None
    if ends and len(people) >= FEWEST_TO_RANK and not ends[0] <= 0 <= ends[1]:
        better = "model" if (ours < theirs) == (name in LOWER_IS_BETTER) else "against"
    return {
        "model": ours,
        "against": theirs,
        "difference": ours - theirs,
        "interval": ends and list(ends),
        "people": len(people),
        "better": better,
    }
