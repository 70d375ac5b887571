"""The index over several nights."""

from itertools import pairwise, permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from screening import score_night
from screening.clinical import severity_of
from screening.scoring.pooled import find_copies, pool_nights, screen_of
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


def dated(start, index, hours=7.0, sensor="spo2"):
    return night(index, hours, sensor) | {"start": start, "recording_s": hours * 3600}


def test_copies_of_a_bad_night_do_not_make_a_mild_person_moderate():
    bad, others = dated("2025-03-01T23:00", 22), [dated(f"2025-03-0{d}T23:00", 9) for d in (2, 3)]
    copies = [dated("2025-03-01T23:00:02", 22), dated("2025-03-02T00:30", 26, sensor="sound")]
    for nights in permutations([bad, *others, *copies]):
        pooled = pool_nights(nights)
        assert (pooled.nights, pooled.events_per_hour, pooled.severity) == (3, 13.3, "mild")


@pytest.mark.parametrize(
    ("start", "same"),
    [("2025-03-02T05:30", True), ("2025-03-02T05:55", False), ("2025-03-02T14:00", False)],
)
def test_nights_are_one_if_they_overlap_by_more_than_clocks_differ(start, same):
    nights = [dated(start, 9, hours=2), dated("2025-03-01T23:00", 9)]
    assert find_copies(nights) == ({0: 1} if same else {})


def test_the_copy_that_counts_has_an_index_then_cpap_then_time_then_sensors():
    start = "2025-03-01T23:00"
    ring, treated = dated(start, 2, 8), dated(start, 3, 5, "flow") | {"on_cpap": True}
    both = dated(start, 9, 6) | {"sensors": {key: {"scored_s": 60} for key in ("spo2", "sound")}}
    ranked = [treated, both, ring, both | {"scored_s": 3600}, dated(start, None, 9)]
    for better, worse in pairwise(ranked):
        assert find_copies([worse, better]) == {0: 1}


def test_a_positive_copy_that_does_not_count_is_not_outvoted():
    ring = dated("2025-03-01T23:00", 1)
    heard = dated("2025-03-01T23:00", 40, sensor="sound") | {"screen": "positive"}
    assert (screen_of([ring, ring]), screen_of([ring, heard])) == ("negative", "unclear")


@pytest.mark.parametrize("start", [None, "1985-01-01T22:00"])
def test_without_a_real_date_only_equal_measurements_are_a_copy(start):
    one, other = (dated(start, 9) | {"spo2": {"mean": mean}} for mean in (95.1, 95.2))
    assert find_copies([one, other, one]) == {2: 0}
