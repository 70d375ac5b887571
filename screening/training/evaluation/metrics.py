"""Agreement with labels: by window, by event and by night. What is undefined is None."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment
from scipy.stats import rankdata

from screening.clinical import CUTOFFS
from screening.values import Event, Flags, Floats

Metrics = dict[str, float | None]

MIN_OVERLAP = 0.2  # of the union of two events
BOOTSTRAP_DRAWS = 500


def binary_metrics(
    labels: ArrayLike, probability: ArrayLike, decisions: ArrayLike | None = None
) -> Metrics:
    """Compute the confusion counts, recall, precision, accuracy, F1, kappa and AUC.

    Decisions default to a probability of at least 0.5. Where there are only decisions, give them
    as the probability; AUC is then None. Rows whose probability is NaN are left out.
    """
    scores = np.asarray(probability, float)
    known = np.isfinite(scores)
    truth = np.asarray(labels, bool)[known]
    called = (scores >= 0.5 if decisions is None else np.asarray(decisions, bool))[known]
    tn, fp, fn, tp = np.bincount(2 * truth + called, minlength=4).tolist()
    ranked = np.asarray(probability).dtype != bool
    return {
        **detection_metrics(tp, fp, fn),
        "tn": tn,
        "specificity": _ratio(tn, tn + fp),
        "accuracy": _ratio(tp + tn, len(truth)),
        "kappa": _ratio(2 * (tp * tn - fp * fn), (tp + fp) * (fp + tn) + (tp + fn) * (fn + tn)),
        "auc": _auc(truth, scores[known]) if ranked else None,
    }


def detection_metrics(tp: int, fp: int, fn: int) -> Metrics:
    """Compute recall, precision and F1 from counts, which may be summed over nights first."""
    return {
        "tp": tp,
        "fp": fp,
        "fn": fn,
        "recall": _ratio(tp, tp + fn),
        "precision": _ratio(tp, tp + fp),
        "f1": _ratio(2 * tp, 2 * tp + fp + fn),
    }


def metrics_with_unscored(labels: ArrayLike, called: ArrayLike, cleared: ArrayLike) -> Metrics:
    """Compute the metrics over all rows, where one that is neither called nor cleared is wrong.

    So such a row is missed if it holds an event, and lowers the specificity if it does not.
    """
    truth, yes, no = (np.asarray(flags, bool) for flags in (labels, called, cleared))
    total, positives = len(truth), int(truth.sum())
    tp, tn = int((truth & yes).sum()), int((~truth & no).sum())
    by_chance = positives * int(yes.sum()) + (total - positives) * int(no.sum())
    return {
        **detection_metrics(tp, int(yes.sum()) - tp, positives - tp),
        "tn": tn,
        "specificity": _ratio(tn, total - positives),
        "accuracy": _ratio(tp + tn, total),
        "kappa": _ratio(total * (tp + tn) - by_chance, total**2 - by_chance),
    }


def match_events(
    truth: Sequence[Event], found: Sequence[Event], *, min_overlap: float = MIN_OVERLAP
) -> list[tuple[int, int]]:
    """Pair events one to one where they overlap enough. Return (index in truth, in found)."""
    if not truth or not found:
        return []
    onsets_s = [event.onset_s for event in truth], [event.onset_s for event in found]
    ends_s = [event.end_s for event in truth], [event.end_s for event in found]
    shared_s = np.minimum.outer(*ends_s) - np.maximum.outer(*onsets_s)
    union_s = np.maximum.outer(*ends_s) - np.minimum.outer(*onsets_s)
    overlap = shared_s / np.maximum(union_s, 1e-9)
    allowed = overlap >= min_overlap - 1e-9
    # One more pair outweighs any gain in overlap, which only breaks ties.
    rows, columns = linear_sum_assignment(allowed * (len(truth) + overlap), maximize=True)
    return [(int(i), int(j)) for i, j in zip(rows, columns, strict=True) if allowed[i, j]]


def night_metrics(reference: ArrayLike, estimate: ArrayLike) -> Metrics:
    """Compare indices in events per hour. Nights with no estimate count as `declined`.

    `bias` is estimate minus reference, `error` the mean absolute difference, and `lower_limit`
    and `upper_limit` the Bland-Altman 95% limits of agreement.
    """
    truth, found = np.asarray(reference, float), np.asarray(estimate, float)
    declined = int(np.isnan(found).sum())
    known = np.isfinite(truth) & np.isfinite(found)
    truth, found = truth[known], found[known]
    off = found - truth
    metrics: Metrics = {
        "nights": len(off),
        "declined": declined,
        "bias": _ratio(off.sum(), len(off)),
        "error": _ratio(np.abs(off).sum(), len(off)),
    }
    for name, z in (("lower_limit", -1.96), ("upper_limit", 1.96)):
        metrics[name] = float(off.mean() + z * off.std(ddof=1)) if len(off) > 1 else None
    for cutoff in CUTOFFS:
        at_cutoff = binary_metrics(truth >= cutoff, found >= cutoff)
        metrics[f"sensitivity_{cutoff}"] = at_cutoff["recall"]
        metrics[f"specificity_{cutoff}"] = at_cutoff["specificity"]
    return metrics


def bootstrap_over_people(
    table: pd.DataFrame,
    measure: Callable[[pd.DataFrame], Mapping[str, float | None]],
    *,
    draws: int = BOOTSTRAP_DRAWS,
    seed: int = 0,
) -> dict[str, tuple[float, float] | None]:
    """Return a 95% interval for each of `measure(table)`, resampling by the column `person`.

    One person gives no interval, nor does a metric that most draws leave undefined.
    """
    people = [np.asarray(rows) for rows in table.groupby("person").indices.values()]
    if len(people) < 2:
        return dict.fromkeys(measure(table))
    picks = np.random.default_rng(seed).integers(len(people), size=(draws, len(people)))
    # Few people can be drawn in few ways, and each way is measured once.
    ways, way_of = np.unique(np.sort(picks), axis=0, return_inverse=True)
    drawn = pd.DataFrame(
        [measure(table.iloc[np.concatenate([people[at] for at in way])]) for way in ways],
        dtype=float,
    ).iloc[way_of.ravel()]
    return {
        str(name): (float(values.quantile(0.025)), float(values.quantile(0.975)))
        if values.count() > draws / 2
        else None
        for name, values in drawn.items()
    }


def _auc(truth: Flags, scores: Floats) -> float | None:
    """Compute the AUC by the Mann-Whitney U, which is quick enough to bootstrap."""
    positives = int(truth.sum())
    wins = rankdata(scores)[truth].sum() - positives * (positives + 1) / 2
    return _ratio(wins, positives * (len(truth) - positives))


def _ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None
