"""The statistics of a validation study. People, not nights, are the unit of every interval."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import betaincinv, fdtri, stdtrit

from screening.values import Floats

Interval = tuple[float, float] | None

TAIL = 0.025  # on each side of a 95% interval
CALIBRATION_BINS = 10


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
