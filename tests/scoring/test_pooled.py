"""The index over several nights."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from screening import score_night
from screening.clinical import severity_of
from screening.scoring.pooled import pool_nights, screen_of
from tests.scoring.findings import SHIPPED, train
from tests.scoring.test_night import oximeter


def night(index, hours=7.0, sensor="spo2"):
    """A summary as it was saved before it held an answer."""
    return {
        "scored_s": round(hours * 3600),
        "events_per_hour": index,
        "severity": severity_of(index),
        "sensors": {sensor: {"scored_s": round(hours * 3600)}},
    }


def ends(nights):
    pooled = pool_nights(nights)
    return pooled.events_per_hour_low, pooled.events_per_hour_high


def test_nights_are_weighted_by_scored_time():
    pooled = pool_nights([night(10, hours=6), night(40, hours=2), night(None, hours=0.2)])
    # 60 and 80 events in 8 h. The plain mean would be 25.
    assert (pooled.events_per_hour, pooled.severity) == (17.5, "moderate")
    assert (pooled.nights, pooled.scored_s) == (2, 8 * 3600)


def test_sleep_time_counts_only_if_every_night_has_stages():
    staged = night(12, hours=8) | {"sleep_s": 6 * 3600, "ahi": 16, "ahi_interval": [14, 18]}
    both, one = pool_nights([staged, staged]), pool_nights([staged, night(12)])
    assert (both.events_per_hour, both.severity, both.per_hour_of) == (16, "moderate", "sleep")
    assert (one.events_per_hour, one.severity, one.per_hour_of) == (12, "mild", "recording")


def test_a_night_that_could_not_be_called_normal_keeps_the_mean_from_it():
    doubted = night(3) | {"severity": None}
    low, raised = pool_nights([night(1), doubted]), pool_nights([night(21), doubted])
    assert (low.events_per_hour, low.severity) == (2, None)
    assert (raised.events_per_hour, raised.severity) == (12, "mild")


def test_treated_nights_do_not_dilute_untreated_ones():
    treated = night(2) | {"on_cpap": True}
    mixed, only = pool_nights([treated, night(40), treated]), pool_nights([treated, treated])
    assert (mixed.events_per_hour, mixed.nights, mixed.on_cpap) == (40, 1, False)
    assert (only.events_per_hour, only.nights, only.on_cpap) == (2, 2, True)


def test_nights_without_an_index_give_none_and_not_zero():
    assert pool_nights([night(None)]) is None
    assert pool_nights([]) is None


def test_two_equal_nights_do_not_pass_for_certainty():
    low, high = ends([night(20), night(20)])
    assert low < 15
    assert high > 28


def test_unsteady_nights_widen_the_interval():
    steady, unsteady = ends([night(20)] * 4), ends([night(5), night(35)] * 2)
    assert unsteady[0] < steady[0] - 2
    assert unsteady[1] > steady[1] + 2


def test_one_night_pools_to_its_own_range_and_answer():
    summary = score_night(spo2=(oximeter(train(12, every_s=280)).values, 1)).summary
    pooled = pool_nights([summary])
    assert list(ends([summary])) == summary["events_per_hour_interval"]
    assert (pooled.screen, pooled.chance_at_least_15) == (
        "unclear",
        summary["chance_at_least"]["15"],
    )


def test_more_nights_narrow_the_range_down_to_the_error_that_lasts():
    widths = [np.ptp(ends([night(20)] * count)) for count in (1, 2, 3, 300)]
    assert widths == sorted(widths, reverse=True)
    assert widths[-1] / widths[0] == pytest.approx((2 / 3) ** 0.5, abs=0.02)
    assert [pool_nights([night(19)] * count).screen for count in (1, 5)] == ["unclear", "positive"]


def test_no_number_of_nights_clears_airflow_alone():
    pooled = pool_nights([night(0, sensor="flow")] * 300)
    assert (pooled.screen, pooled.severity, "ring" in str(pooled.next_step)) == (
        "unclear",
        None,
        True,
    )


def test_after_three_unclear_nights_the_advice_is_a_sleep_test():
    assert "another night" in str(pool_nights([night(11)] * 2).next_step)
    assert "will hardly settle it" in str(pool_nights([night(11)] * 3).next_step)


def test_a_night_that_is_positive_without_an_index_is_not_outvoted():
    ill = night(None) | {"screen": "positive"}
    assert (screen_of([night(1)]), screen_of([night(1), ill])) == ("negative", "unclear")
    assert (screen_of([ill, night(None)]), screen_of([night(None)])) == ("positive", "unclear")


@given(st.lists(st.tuples(st.floats(0, 120), st.floats(0.5, 12)), min_size=1, max_size=8))
def test_the_interval_holds_the_mean_in_any_order(pairs):
    nights = [night(round(index, 1), hours) for index, hours in pairs]
    low, high = ends(nights)
    assert 0 <= low <= pool_nights(nights).events_per_hour <= high
    assert ends(nights[::-1]) == pytest.approx((low, high), abs=0.11)


@pytest.mark.parametrize("nights", [1, 2, 3, 7, 14])
def test_the_range_covers_simulated_sleepers(nights):
    """Nights vary as published, and the laboratory's index is off as the error model says."""
    rng, covered = np.random.default_rng(nights), []
    error = SHIPPED.errors["oximeter"]
    for usual in rng.uniform(2, 60, 300):
        cv = rng.gamma((0.311 / 0.165) ** 2, 0.165**2 / 0.311)
        hours = rng.uniform(3, 8, nights)
        counts = rng.poisson(hours * rng.gamma(cv**-2, usual * cv**2, nights))
        mean = error.mean(usual, 0, 0)
        variance = SHIPPED.answer.lasting_share * error.sd(mean) ** 2
        low, high = ends(map(night, counts / hours, hours))
        covered.append(low <= rng.gamma(mean**2 / variance, variance / mean) <= high)
    print(f"{nights} nights: {np.mean(covered):.0%}")
    assert 0.72 <= np.mean(covered) <= 0.9
