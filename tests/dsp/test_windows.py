import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from screening.dsp.streaming import window_max
from screening.dsp.windows import closing, delayed, long_runs, opening, rolling_mean, runs

WITH_GAPS = st.lists(st.one_of(st.integers(-99, 99), st.just(np.nan)), min_size=9, max_size=40)


@given(WITH_GAPS, st.integers(1, 9))
def test_windows_agree_with_pandas(values, width):
    series = pd.Series(values, dtype=float)
    centred, trailing = (series.rolling(width, 1, center=center) for center in (True, False))
    np.testing.assert_allclose(rolling_mean(series.to_numpy(), width), centred.mean(), atol=1e-9)
    np.testing.assert_array_equal(window_max(series.to_numpy(), width), trailing.max()[width - 1 :])


@given(st.integers(1, 30), st.integers(1, 40))
def test_the_means_of_columns_without_gaps_agree_with_pandas(rows, width):
    values = np.random.default_rng(rows).normal(size=(rows, 3))
    expected = pd.DataFrame(values).rolling(width, 1, center=True).mean()
    np.testing.assert_allclose(rolling_mean(values, width), expected, atol=1e-9)


@given(WITH_GAPS, st.integers(-45, 45))
def test_a_delay_agrees_with_pandas(values, by):
    series = pd.Series(values, dtype=float)
    np.testing.assert_array_equal(delayed(series.to_numpy(), by), series.shift(by))


def test_opening_and_closing_remove_only_what_is_narrow():
    values = np.array([0, 0, 0, 9, 0, 0, 0, 5, 5, 5, 1, 5, 5, 5], float)
    assert opening(values, 3) == pytest.approx([0] * 7 + [5, 5, 5, 1, 5, 5, 5])
    assert closing(values, 3) == pytest.approx([0, 0, 0, 9, 0, 0, 0] + [5] * 7)


def test_runs_reach_both_ends():
    flags = np.array([1, 1, 0, 1, 0, 0, 1, 1, 1], bool)
    assert runs(flags).tolist() == [[0, 2], [3, 4], [6, 9]]
    assert np.flatnonzero(long_runs(flags, 2)).tolist() == [0, 1, 6, 7, 8]
