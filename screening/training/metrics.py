"""Metrics of agreement with labels, and their intervals. What is undefined is None."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import betaincinv, fdtri, stdtrit

from screening.clinical import CUTOFFS
from screening.values import Event, Flags, Floats

Metrics = dict[str, float | None]

MIN_OVERLAP = 0.2  # of the union of two events
BOOTSTRAP_DRAWS = 500

Interval = tuple[float, float] | None

TAIL = 0.025  # on each side of a 95% interval
CALIBRATION_BINS = 10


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
    from scipy.optimize import linear_sum_assignment  # slow to import, and few stages need it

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


def _auc(truth: Flags, scores: Floats) -> float | None:
    """Compute the AUC by the Mann-Whitney U, which is quick enough to bootstrap."""
    positives = int(truth.sum())
    _, tie, sizes = np.unique(scores, return_inverse=True, return_counts=True)
    ranks = (sizes.cumsum() - (sizes - 1) / 2)[tie]  # ties share their mean rank
    wins = ranks[truth].sum() - positives * (positives + 1) / 2
    return _ratio(wins, positives * (len(truth) - positives))


def _ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None


# The statistics of a validation study. People, not nights, are the unit of every interval.


def exact_interval(count: float, total: float) -> Interval:
    """Return the Clopper-Pearson 95% interval of a share. The counts need not be whole."""
    if not total:
        return None
    low = betaincinv(count, total - count + 1, TAIL) if count > 0 else 0.0
    high = betaincinv(count + 1, total - count, 1 - TAIL) if count < total else 1.0
    return float(low), float(high)


def effective_people(people: pd.Series) -> float:
    """Return how many independent nights these are worth, if a person's nights are all alike.

    That is Kish's effective size: the number of people where each has equally many nights, and
    less where a few have most of them.
    """
    nights = people.value_counts().to_numpy(float)
    return float(nights.sum() ** 2 / (nights**2).sum()) if len(nights) else 0.0


def share(holds: pd.Series, people: pd.Series) -> dict[str, Any]:
    """Return the share of nights for which something holds, its counts and its exact interval."""
    count, total, size = int(holds.sum()), len(holds), effective_people(people)
    value = count / total if total else None
    return {
        "count": count,
        "of": total,
        "people": int(people.nunique()),
        "value": value,
        "interval": None if value is None else exact_interval(value * size, size),
    }


def icc(ratings: ArrayLike, people: float | None = None) -> tuple[float | None, Interval]:
    """Return ICC(2,1) of Shrout and Fleiss (1979) with their 95% interval, for targets by raters.

    It is the absolute agreement of single ratings. Where several rows are of one person, `people`
    takes the place of their number in the interval.
    """
    table = np.asarray(ratings, float)
    n, k = table.shape
    if n < 3 or not np.ptp(table.mean(axis=1)):
        return None, None
    rows, columns = table.mean(axis=1, keepdims=True), table.mean(axis=0, keepdims=True)
    targets, raters = k * rows.var(ddof=1), n * columns.var(ddof=1)  # the mean squares
    error = ((table - rows - columns + table.mean()) ** 2).sum() / ((n - 1) * (k - 1))
    value = float((targets - error) / (targets + (k - 1) * error + k * (raters - error) / n))
    size = people or n
    if size < 3 or value > 1 - 1e-12:
        return value, None
    # Satterthwaite's degrees of freedom, as in McGraw and Wong (1996), table 7.
    a = k * value / (n * (1 - value))
    parts = a * raters, (1 + a * (n - 1)) * error
    freedom = sum(parts) ** 2 / (parts[0] ** 2 + parts[1] ** 2 / (size - 1)) * (k - 1)
    with np.errstate(all="ignore"):
        ratios = 1 / fdtri(size - 1, freedom, 1 - TAIL), fdtri(freedom, size - 1, 1 - TAIL)
        rest = k * raters + (k * n - k - n) * error
        low, high = (float(n * (f * targets - error) / (rest + n * f * targets)) for f in ratios)
    return value, (low, high) if low <= value <= high else None


def bland_altman_intervals(differences: ArrayLike, people: float) -> dict[str, Interval]:
    """Return the 95% t intervals of the bias and the limits (Bland and Altman 1999)."""
    values = np.asarray(differences, float)
    if people < 2 or not np.ptp(values):
        return dict.fromkeys(("bias", "lower_limit", "upper_limit"))
    bias, sd, t = values.mean(), values.std(ddof=1), stdtrit(people - 1, 1 - TAIL)
    intervals: dict[str, Interval] = {}
    for name, z in (("bias", 0), ("lower_limit", -1.96), ("upper_limit", 1.96)):
        reach = t * sd * math.sqrt(1 / people + z**2 / (2 * (people - 1)))
        intervals[name] = float(bias + z * sd - reach), float(bias + z * sd + reach)
    return intervals


def weighted_kappa(first: ArrayLike, second: ArrayLike) -> float | None:
    """Return Cohen's kappa with linear weights, for two ratings given as ranks."""
    one, other = np.asarray(first, float), np.asarray(second, float)
    by_chance = np.abs(np.subtract.outer(one, other)).mean() if len(one) else 0
    return float(1 - np.abs(one - other).mean() / by_chance) if by_chance else None


def roc_points(labels: ArrayLike, scores: ArrayLike) -> tuple[Floats, Floats]:
    """Return the false and true positive rates at every threshold; none without both classes."""
    truth, values = np.asarray(labels, bool), np.asarray(scores, float)
    if truth.all() or not truth.any():
        return np.zeros(0), np.zeros(0)
    _, rank = np.unique(-values, return_inverse=True)
    false, true = (np.r_[0, np.bincount(rank, side).cumsum()] for side in (~truth, truth))
    return false / false[-1], true / true[-1]


def calibration(
    labels: ArrayLike, probability: ArrayLike, bins: int = CALIBRATION_BINS
) -> dict[str, Any] | None:
    """Return the Brier score, and the mean probability and observed share in equal-width bins."""
    table = pd.DataFrame({"observed": labels, "predicted": probability}, dtype=float).dropna()
    if table.empty:
        return None
    groups = table.groupby(np.minimum(np.floor(table.predicted * bins), bins - 1))
    return {
        "brier": float(((table.predicted - table.observed) ** 2).mean()),
        "bins": groups.mean().assign(count=groups.size()).to_dict("records"),
    }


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


def jackknife_over_people(
    people: Sequence[str], measure: Callable[[str | None], Mapping[str, float | None]]
) -> dict[str, Interval]:
    """Return a 95% interval for each of `measure(None)`; `measure(person)` leaves that one out.

    For a mean of one value a person this is the t interval, so unlike a bootstrap's it stays wide
    with few people. A metric that rests on one person has none.
    """
    whole, n = measure(None), len(people)
    intervals: dict[str, Interval] = dict.fromkeys(whole)
    if n < 2:
        return intervals
    without = pd.DataFrame([measure(person) for person in people], dtype=float)
    for name, value in whole.items():
        reach = float(stdtrit(n - 1, 1 - TAIL) * math.sqrt((n - 1) * without[name].values.var()))
        if value is not None and math.isfinite(reach):
            intervals[name] = value - reach, value + reach
    return intervals
