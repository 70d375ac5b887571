"""Scored nights against their labels: by minute, by event and by night, with intervals."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from screening.clinical import CUTOFFS
from screening.sensors.finding import minutes_scorable, mostly_in
from screening.training.data.labels import Labels, events_within
from screening.training.evaluation.accuracy import at_cutoffs, grade_ranks
from screening.training.evaluation.metrics import (
    Metrics,
    binary_metrics,
    bootstrap_over_people,
    detection_metrics,
    match_events,
    metrics_with_unscored,
    night_metrics,
)
from screening.training.evaluation.statistics import (
    bland_altman_intervals,
    effective_people,
    icc,
    weighted_kappa,
)
from screening.values import APNEA_TYPES, DataKind, Event, Flags, Floats

SCHEMA = 1
LEVELS = ("windows", "events", "nights")
COUNTS = ("tp", "fp", "fn", "tn", "fn_unscored", "nights", "declined")
EVENT_COLUMNS = {
    **dict.fromkeys(("person", "night", "outcome"), object),
    **dict.fromkeys(("reference_onset_s", "reference_duration_s"), float),
    "reference_type": object,
    **dict.fromkeys(("onset_s", "duration_s"), float),
    "type": object,
    **dict.fromkeys(("confidence", "overlap"), float),
    "scored": bool,
    "effort": object,
}
HEADLINE = {
    "kappa": ("windows", "kappa"),
    "recall": ("windows", "recall"),
    "precision": ("windows", "precision"),
    "event_f1": ("events", "f1"),
    "index_error": ("nights", "error"),
}


class Named(Protocol):
    @property
    def person(self) -> str: ...
    @property
    def night(self) -> str: ...
    @property
    def data(self) -> DataKind: ...


@dataclass(frozen=True, eq=False)
class NightScore:
    minutes: pd.DataFrame  # each labelled minute: person, label, probability, decision
    row: dict[str, Any]  # a line of nights.csv
    events: tuple[dict[str, Any], ...] = ()  # its lines of events.csv


def compare(
    who: Named,
    labels: Labels,
    *,
    probability: Floats,
    decisions: Flags,
    events: Sequence[Event],
    index: float | None,
    published_ahi: float | None = None,
    scorable: Flags | None = None,
) -> NightScore:
    """Compare one scored night with its labels, over sleep alone where the labels mark waking.

    `index` must be of those same hours. An event in unscorable time counts as missed, so that
    declining earns nothing. `scorable` flags seconds; by default, the minutes with a probability.
    """
    per_hour_of = "sleep" if labels.awake else "recording" if published_ahi is None else "mixed"
    labels = labels.without(labels.awake) if labels.awake else labels
    given = np.isfinite(probability)
    scorable = given.repeat(60) if scorable is None else scorable
    minutes = pd.DataFrame(
        {
            "person": who.person,
            "label": labels.minutes(60 * len(probability)),
            # A minute that has a probability only because an event was found in it, as with belts
            # alone, was picked by its outcome. Among the scored ones it could never be a miss.
            "probability": np.where(minutes_scorable(scorable), probability, np.nan),
            "decision": np.asarray(decisions, bool) & given,
        }
    ).dropna(subset="label")
    row: dict[str, Any] = {
        "person": who.person,
        "night": who.night,
        "data": who.data,
        "labels": labels.source,
        "labelled_minutes": len(minutes),
        "scored_minutes": int(minutes.probability.count()),
        "reference_per_hour": labels.per_hour() if published_ahi is None else published_ahi,
        "events_per_hour": index,
        **dict.fromkeys(("tp", "fp", "fn")),
        "per_hour_of": per_hour_of,
        "fn_unscored": None,
    }
    if labels.by_minute:
        return NightScore(minutes, row)
    paired = _paired(labels.events, events_within(events, labels.known))
    lines = tuple(_event_line(who, *pair, scorable) for pair in paired)
    return NightScore(minutes, row | _event_counts(lines), lines)


def _paired(
    truth: Sequence[Event], found: Sequence[Event]
) -> list[tuple[Event | None, Event | None]]:
    """Return each match, miss and false event as (labelled, found), in order of time."""
    partner = dict(match_events(truth, found))
    taken = set(partner.values())
    pairs: list[tuple[Event | None, Event | None]] = [
        (event, found[partner[at]] if at in partner else None) for at, event in enumerate(truth)
    ]
    pairs += [(None, event) for at, event in enumerate(found) if at not in taken]
    return sorted(pairs, key=lambda pair: min(event.onset_s for event in pair if event))


def _event_line(
    who: Named, labelled: Event | None, found: Event | None, scorable: Flags
) -> dict[str, Any]:
    line: dict[str, Any] = {"person": who.person, "night": who.night}
    line["outcome"] = "match" if labelled and found else "miss" if labelled else "false"
    for prefix, event in (("", found), ("reference_", labelled)):
        if event:
            line |= {prefix + n: getattr(event, n) for n in ("onset_s", "duration_s", "type")}
            line["scored"] = mostly_in(event, scorable)
    if found:
        line |= {"confidence": found.confidence, "effort": found.effort}
    if labelled and found:
        union_s = max(labelled.end_s, found.end_s) - min(labelled.onset_s, found.onset_s)
        line["overlap"] = (labelled.duration_s + found.duration_s) / union_s - 1
    return line


def _event_counts(lines: Sequence[Mapping[str, Any]]) -> dict[str, int]:
    outcomes = [line["outcome"] for line in lines]
    types = [(line.get("reference_type"), line.get("type")) for line in lines]
    counts = {
        "tp": outcomes.count("match"),
        "fp": outcomes.count("false"),
        "fn": outcomes.count("miss"),
        "fn_unscored": sum(line["outcome"] == "miss" and not line["scored"] for line in lines),
    }
    for kind in APNEA_TYPES if any(found in APNEA_TYPES for _, found in types) else ():
        counts[kind] = sum(labelled == kind for labelled, _ in types)
        counts[f"{kind}_right"] = types.count((kind, kind))
    return counts


def events_table(scores: Sequence[NightScore]) -> pd.DataFrame:
    """Return a row for each match, miss and false event."""
    lines = [line for score in scores for line in score.events]
    return pd.DataFrame(lines, columns=list(EVENT_COLUMNS)).astype(EVENT_COLUMNS)


def all_minutes(scores: Sequence[NightScore]) -> pd.DataFrame:
    return pd.concat([score.minutes for score in scores], ignore_index=True)


def nights_table(scores: Sequence[NightScore]) -> pd.DataFrame:
    """Return a row for each night, with its two coordinates in a Bland-Altman plot."""
    table = pd.DataFrame([score.row for score in scores])
    both = table[["events_per_hour", "reference_per_hour"]].astype(float)
    return table.assign(
        **both,
        mean_per_hour=both.mean(axis=1, skipna=False),
        difference_per_hour=both.events_per_hour - both.reference_per_hour,
    )


def measured(
    minutes: pd.DataFrame, nights: pd.DataFrame
) -> dict[str, tuple[pd.DataFrame, Callable[[pd.DataFrame], Metrics]]]:
    """Return for each level the rows whose labels allow it, and the function that measures them."""
    counts = [name for name in nights if name in COUNTS or name.startswith(APNEA_TYPES)]
    indices = nights[["person", "reference_per_hour", "events_per_hour"]]
    return {
        "windows": (minutes, window_metrics),
        "all_windows": (minutes, _all_window_metrics),
        "events": (nights[["person", *counts]].dropna(subset="tp"), _event_metrics),
        "nights": (indices.dropna(subset="reference_per_hour"), _night_metrics),
    }


def summarise(scores: Sequence[NightScore], *, seed: int = 0) -> dict[str, Any]:
    """Compute each level's metrics, with 95% `intervals` whose unit is the person."""
    minutes, nights = all_minutes(scores), nights_table(scores)
    summary: dict[str, Any] = {
        "schema": SCHEMA,
        "data": sorted(set(nights.data)),
        "labels": sorted(set(nights.labels)),
        "people": int(nights.person.nunique()),
        "night_count": len(nights),
        "per_hour_of": sorted(set(nights.per_hour_of)),
        "scored_share": float(minutes.probability.notna().mean()) if len(minutes) else None,
        "labelled_minutes": len(minutes),
        "unscored_minutes": int(minutes.probability.isna().sum()),
    }
    intervals: dict[str, dict[str, Any]] = {}
    for level, (table, measure) in measured(minutes, nights).items():
        summary[level] = measure(table) if len(table) else None
        drawn = bootstrap_over_people(table, measure, seed=seed) if len(table) else {}
        # Draws that all agree show too few people, and not certainty.
        intervals[level] = {
            name: ends if ends and ends[1] - ends[0] > 1e-9 else None
            for name, ends in drawn.items()
            if name not in COUNTS
        }
    summary["cutoffs"] = cutoffs = at_cutoffs(nights)
    if cutoffs:
        intervals["nights"] |= _exact_night_intervals(nights, cutoffs)
    return summary | {"intervals": intervals}


def _exact_night_intervals(nights: pd.DataFrame, cutoffs: Mapping[str, Any]) -> dict[str, Any]:
    """Return the intervals that have a formula, which unlike a bootstrap suits few people too."""
    both = nights.dropna(subset="difference_per_hour")
    people = effective_people(both.person)
    return {
        **bland_altman_intervals(both.difference_per_hour, people),
        "icc": icc(both[["reference_per_hour", "events_per_hour"]], people)[1],
        **{
            f"{name}_{cutoff}": test[name]["interval"]
            for cutoff, test in cutoffs.items()
            for name in ("sensitivity", "specificity")
        },
    }


def headline(results: Mapping[str, Any]) -> Metrics:
    """Pick from a `summarise` the few metrics by which two models are compared."""
    return {name: (results[level] or {}).get(key) for name, (level, key) in HEADLINE.items()}


def window_metrics(minutes: pd.DataFrame) -> Metrics:
    return binary_metrics(minutes.label, minutes.probability, minutes.get("decision"))


def _all_window_metrics(minutes: pd.DataFrame) -> Metrics:
    called = minutes.decision.to_numpy(bool)
    cleared = ~called & np.isfinite(minutes.probability.to_numpy())
    return metrics_with_unscored(minutes.label, called, cleared)


def _event_metrics(nights: pd.DataFrame) -> Metrics:
    metrics = detection_metrics(*(int(nights[name].sum()) for name in ("tp", "fp", "fn")))
    metrics["fn_unscored"] = int(nights.fn_unscored.sum())
    for kind in APNEA_TYPES:
        if kind in nights:
            count = nights[kind].sum()
            right = nights[f"{kind}_right"].sum()
            metrics[f"{kind}_found_and_typed"] = float(right / count) if count else None
    return metrics


def _night_metrics(nights: pd.DataFrame) -> Metrics:
    indices = np.column_stack([nights.reference_per_hour, nights.events_per_hour])
    both = indices[np.isfinite(indices[:, 1])]
    return {
        **night_metrics(*indices.T),
        **{f"auc_{n}": binary_metrics(both[:, 0] >= n, both[:, 1])["auc"] for n in CUTOFFS},
        "icc": icc(both)[0],
        "grade_kappa": weighted_kappa(*grade_ranks(both).T),
    }
