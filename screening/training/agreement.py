"""Scored nights against their labels: by minute, by event and by night, with intervals."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from screening.clinical import CUTOFFS, SCREEN_CUTOFF, SEVERITIES
from screening.sensors.finding import minutes_scorable, mostly_in
from screening.training.labels import Labels, events_within
from screening.training.metrics import (
    Metrics,
    binary_metrics,
    bland_altman_intervals,
    bootstrap_over_people,
    calibration,
    detection_metrics,
    effective_people,
    icc,
    jackknife_over_people,
    match_events,
    metrics_with_unscored,
    night_metrics,
    share,
    weighted_kappa,
)
from screening.values import APNEA_TYPES, EVENT_TYPES, DataKind, Event, Flags, Floats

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

GRADES = tuple(reversed(SEVERITIES))
NO_GRADE, DECLINED = "no grade", "declined"  # an index whose grade is withheld; no index
FALSE, MISSED_EVENT, UNSCORED = "no event", "missed", "missed, unscored"
WITH_EFFORT = "event, with effort"  # obstructive or a hypopnea, which a belt cannot tell apart
NIGHT_BINS = 5  # there are far fewer nights than minutes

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


def _levels(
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
    for level, (table, measure) in _levels(minutes, nights).items():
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
        "grade_kappa": weighted_kappa(*_grade_ranks(both).T),
    }


# Diagnostic accuracy: each cut-off's counts and shares, and the tables of confusion


def _grade_ranks(index: ArrayLike) -> np.ndarray:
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
    reference = pd.Series(np.array(GRADES)[_grade_ranks(nights.reference_per_hour)], nights.index)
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


# Two models on the same nights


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
    """Return one model's rows and measure for each level, as `_levels` does."""
    minutes, nights = all_minutes(own), nights_table(own)
    levels = _levels(minutes, nights)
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
        "answers": (answered.dropna(subset="reference_per_hour"), _answer_shares),
        "coverage": (minutes, lambda rows: {"unscored": float(rows.probability.isna().mean())}),
    }


def _answer_shares(nights: pd.DataFrame) -> Metrics:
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
