import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics as reference

from benchmarks.common import event_metrics
from screening.training.metrics import (
    binary_metrics,
    bootstrap_over_people,
    match_events,
    night_metrics,
)
from screening.values import Event


def events(*spans):
    return [Event(onset, end - onset, "apnea") for onset, end in spans]


def test_the_papers_confusion_matrix_gives_its_table():
    counts = [40, 8, 22, 27]
    found = binary_metrics(np.repeat([1, 1, 0, 0], counts), np.repeat([True, False] * 2, counts))
    percent = [round(100 * found[name], 1) for name in ("recall", "precision", "accuracy")]
    assert percent == [83.3, 64.5, 69.1]
    assert (round(found["kappa"], 2), round(found["f1"], 2), found["auc"]) == (0.38, 0.73, None)


@given(st.lists(st.tuples(st.booleans(), st.integers(0, 10)), max_size=40))
def test_kappa_and_auc_equal_scikit_learns(rows):
    labels, tenths = np.array([*rows, (0, 3), (1, 6)]).T
    found = binary_metrics(labels, tenths / 10)
    assert found["auc"] == pytest.approx(reference.roc_auc_score(labels, tenths))
    assert found["kappa"] == pytest.approx(reference.cohen_kappa_score(labels, tenths >= 5))


def test_undefined_is_none_and_unscored_rows_are_left_out():
    found = binary_metrics([0, 0, 1], [0.1, 0.2, np.nan])
    assert found["accuracy"] == 1
    assert [found[name] for name in ("recall", "precision", "kappa", "auc")] == [None] * 4


def test_overlap_boundary():
    assert match_events(events((0, 30)), events((20, 50))) == [(0, 0)]
    assert match_events(events((0, 30)), events((20, 51))) == []


def test_one_long_call_matches_one_event():
    found = event_metrics(events((0, 20), (30, 50)), events((0, 50)))
    assert (found["tp"], found["fp"], found["fn"]) == (1, 0, 1)


def test_matching_is_not_greedy():
    assert match_events(events((0, 30), (32, 45)), events((10, 45), (0, 9))) == [(0, 1), (1, 0)]


def test_night_metrics():
    found = night_metrics([2, 10, 20, 40, 30], [6, 8, 14, 40, None])
    assert (found["nights"], found["declined"], found["bias"], found["error"]) == (4, 1, -1, 3)
    assert found["upper_limit"] == pytest.approx(-1 + 1.96 * (52 / 3) ** 0.5)
    assert (found["sensitivity_5"], found["specificity_5"]) == (1, 0)
    assert (found["sensitivity_15"], found["specificity_15"]) == (0.5, 1)


def test_intervals_redraw_people_not_rows():
    table = pd.DataFrame(
        {"person": np.repeat(list("abcd"), 500), "x": np.repeat([0, 0, 1, 1], 500)}
    )

    def mean(rows):
        return {"mean": rows.x.mean()}

    assert bootstrap_over_people(table, mean) == {"mean": (0, 1)}
    assert bootstrap_over_people(table[:500], mean) == {"mean": None}
