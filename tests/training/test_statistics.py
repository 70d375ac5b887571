"""Each statistic against published values, or against SciPy and scikit-learn."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn import metrics as reference
from sklearn.calibration import calibration_curve

from screening.training.agreement import compare, compare_models
from screening.training.labels import Labels
from screening.training.metrics import (
    bland_altman_intervals,
    calibration,
    exact_interval,
    icc,
    metrics_with_unscored,
    night_metrics,
    roc_points,
    share,
    weighted_kappa,
)

SHROUT_FLEISS = [
    [9, 2, 5, 8],
    [6, 1, 3, 2],
    [8, 4, 6, 8],
    [7, 1, 2, 6],
    [10, 5, 6, 9],
    [6, 2, 4, 7],
]
# Peak flow by two meters, from Bland and Altman (1986).
WRIGHT = [494, 395, 516, 434, 476, 557, 413, 442, 650, 433, 417, 656, 267, 478, 178, 423, 427]
MINI = [512, 430, 520, 428, 500, 600, 364, 380, 658, 445, 432, 626, 260, 477, 259, 350, 451]


def test_icc_of_shrout_and_fleisss_table():
    value, interval = icc(SHROUT_FLEISS)
    assert value == pytest.approx(0.29, abs=0.001)
    assert interval == pytest.approx((0.019, 0.761), abs=0.001)


def test_icc_is_not_surer_for_repeated_nights():
    repeated = np.repeat(SHROUT_FLEISS, 10, axis=0)
    low, high = icc(repeated, people=6)[1]
    assert high - low > 0.65
    assert icc(repeated, people=1)[1] is None


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3)), max_size=6))
def test_icc_is_undefined_or_lies_in_its_interval(pairs):
    value, interval = icc(np.reshape(pairs, (-1, 2)))
    assert value is None or value <= 1
    assert interval is None or interval[0] <= value <= interval[1] <= 1


@pytest.mark.parametrize(
    ("count", "total", "published"),  # Newcombe (1998), table I
    [
        (81, 263, (0.2527, 0.3676)),
        (15, 148, (0.0578, 0.1617)),
        (0, 20, (0, 0.1684)),
        (1, 29, (0.0009, 0.1776)),
    ],
)
def test_exact_intervals_are_the_published_ones(count, total, published):
    assert exact_interval(count, total) == pytest.approx(published, abs=0.00005)


def test_many_nights_of_one_person_are_no_surer_than_one():
    right = pd.Series([True] * 20)
    assert share(right, pd.Series(["a"] * 20))["interval"] == pytest.approx((0.025, 1))
    assert share(right, pd.Series(range(20)))["interval"] == pytest.approx((0.8316, 1), abs=1e-4)
    uneven = share(right, pd.Series(["a"] * 19 + ["b"]))
    assert 0.025 < uneven["interval"][0] < 0.025**0.5  # between one person and two


def test_bland_and_altmans_peak_flows():
    found = night_metrics(MINI, WRIGHT)
    assert found["bias"] == pytest.approx(-2.1, abs=0.05)
    assert found["upper_limit"] == pytest.approx(-2.1 + 1.96 * 38.8, abs=0.1)
    intervals = bland_altman_intervals(np.subtract(WRIGHT, MINI), 17)
    assert intervals["bias"] == pytest.approx((-22.0, 17.8), abs=0.06)
    for name in ("lower_limit", "upper_limit"):  # they give 34.6, by a rounder formula
        assert intervals[name] == pytest.approx((found[name] - 34.6, found[name] + 34.6), abs=0.2)


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3)), max_size=20))
def test_weighted_kappa_equals_scikit_learns(rows):
    first, second = np.array([*rows, (0, 1), (3, 2)]).T
    expected = reference.cohen_kappa_score(first, second, weights="linear", labels=range(4))
    assert weighted_kappa(first, second) == pytest.approx(expected)


def test_roc_calibration_and_kappa_with_unscored_rows_equal_scikit_learns():
    random = np.random.default_rng(0)
    probability = (random.integers(50, size=400) + 0.5) / 50
    labels = random.random(400) < probability
    expected = reference.roc_curve(labels, probability, drop_intermediate=False)[:2]
    np.testing.assert_allclose(roc_points(labels, probability), expected)
    found = calibration(labels, probability)
    bins = pd.DataFrame(found["bins"])[["observed", "predicted"]].to_numpy().T
    np.testing.assert_allclose(bins, calibration_curve(labels, probability, n_bins=10))
    assert found["brier"] == pytest.approx(reference.brier_score_loss(labels, probability))
    said = np.where(random.random(400) < 0.2, 2, probability > 0.5)  # 2 is unscored
    every = metrics_with_unscored(labels, said == 1, said == 0)
    assert every["kappa"] == pytest.approx(reference.cohen_kappa_score(1 * labels, said))
    assert every["accuracy"] == pytest.approx(np.mean(labels == said))


def nights_with(indices, people):
    """Nights whose reference is 20 events an hour."""
    scores = [
        compare(
            SimpleNamespace(person=person, night=str(at), data="recorded"),
            Labels("experts", (), known=((0, 60),)),
            probability=np.array([np.nan if index is None else 0.1]),
            decisions=np.array([False]),
            events=(),
            index=index,
            published_ahi=20,
        )
        for at, (person, index) in enumerate(zip(people, indices, strict=True))
    ]
    for score in scores:
        score.row["screen"] = "positive" if score.row["events_per_hour"] else "unclear"
    return scores


def differences(first, second, people):
    return compare_models(nights_with(first, people), nights_with(second, people))["differences"]


FIRST, SECOND = [21, 30, 22, 45, 20, 26], [23, 33, 24, 46, 24, 29]


def test_the_paired_interval_is_the_paired_t_tests_over_people():
    expected = tuple(stats.ttest_rel(FIRST, SECOND).confidence_interval())
    found = differences(FIRST, SECOND, "abcdef")["index_error"]
    assert (found["difference"], found["better"]) == (pytest.approx(-2.5), "model")
    assert found["interval"] == pytest.approx(expected)
    twice = differences(SECOND * 2, FIRST * 2, "abcdef" * 2)["index_error"]
    assert twice["interval"] == pytest.approx((-expected[1], -expected[0]))
    assert twice["better"] == "against"


def test_a_few_people_rank_no_model():
    found = differences(FIRST[:3], SECOND[:3], "abc")["index_error"]
    assert found["interval"][1] < 0
    assert found["better"] is None


def test_declining_the_hard_nights_wins_nothing():
    found = differences([21, None, 22, None, 20, 26], FIRST, "abcdef")
    assert (found["index_error"]["difference"], found["index_error"]["people"]) == (0, 4)
    assert found["right_answers"]["difference"] == pytest.approx(-2 / 6)
    assert found["unscored_minutes"]["difference"] == pytest.approx(2 / 6)
