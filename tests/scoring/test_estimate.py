"""The answer and the range, by the shipped error model."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from screening.scoring.cautions import what_would_settle
from screening.scoring.index import Count, Estimate, estimate
from screening.values import Night
from tests.scoring.findings import HOUR, SHIPPED, belt, flow, oximeter, sound, train
from tests.scoring.test_index import index_of, judged

WHOLE = {"seconds": 6 * HOUR}


def events(per_hour, kind="apnea", confidence=0.9):
    return train(6 * per_hour, kind, confidence, 40, (6 * HOUR - 100) / max(1, 6 * per_hour))


def width(index):
    return index.interval[1] - index.interval[0]


def test_the_chances_and_the_range_are_those_of_a_gamma_distribution():
    gamma, likely = stats.gamma(4, scale=5), Estimate(20, 10)
    assert list(likely.chances().values()) == pytest.approx(gamma.sf([5, 15, 30]), abs=1e-3)
    assert likely.interval(20) == pytest.approx(gamma.ppf([0.1, 0.9]), abs=0.05)
    assert (likely.interval(2)[0], likely.interval(50)[1]) == (2, 50)
    assert Estimate(7, 5).interval(4)[0] == 0  # its tenth percentile is 1.8


@pytest.mark.parametrize(
    ("per_hour", "screen", "severity"),
    [
        (0, "negative", "normal"),
        (4, "negative", "normal"),
        (8, "unclear", "mild"),
        (16, "unclear", "moderate"),
        (20, "positive", "moderate"),
    ],
)
def test_the_answer_from_an_oximeter_alone(per_hour, screen, severity):
    index = index_of(oximeter(events(per_hour), **WHOLE))
    assert (index.screen, index.severity) == (screen, severity)


@given(st.sampled_from(list(SHIPPED.errors)), st.floats(0, 100), st.floats(0.5, 20))
def test_more_events_never_lower_the_range_or_the_chance_of_illness(basis, rate, more):
    count = Count(6, rate, 0, 0, 0, 0, {basis: 1})
    low, high = (estimate(replace(count, events=each), SHIPPED) for each in (rate, rate + more))
    assert high.chance_at_least(15) >= low.chance_at_least(15)
    assert np.all(np.array(high.interval(rate + more)) >= low.interval(rate))
    assert basis != "oximeter" or rate > 90 or np.ptp(low.interval(rate)) < 30


def test_sensors_that_agree_narrow_the_range_and_one_that_sees_nothing_does_not():
    heard, felt = sound(events(21), **WHOLE), oximeter(events(21), **WHOLE)
    both, ring, microphone = index_of(heard, felt), index_of(felt), index_of(heard)
    assert both.screen == "positive"
    assert width(both) < 0.8 * width(ring) < 0.8 * width(microphone)
    assert width(index_of(flow(**WHOLE), felt)) == pytest.approx(width(ring), rel=0.1)
    assert width(index_of(heard, oximeter(**WHOLE))) > width(microphone)


def test_airflow_without_spo2_cannot_clear_a_night_but_can_show_illness():
    quiet = index_of(flow(**WHOLE), belt(**WHOLE))
    assert (quiet.events_per_hour, quiet.screen, quiet.severity) == (0, "unclear", None)
    assert index_of(flow(**WHOLE), oximeter(**WHOLE)).severity == "normal"
    assert index_of(flow(events(22), **WHOLE)).screen == "positive"


def test_sound_alone_is_taken_to_miss_nearly_as_many_hypopneas_as_it_finds():
    apneas, hypopneas = (index_of(sound(events(10, k), **WHOLE)) for k in ("apnea", "hypopnea"))
    assert 7 <= hypopneas.estimate.mean - apneas.estimate.mean <= 10
    assert index_of(sound(events(2), **WHOLE)).severity == "normal"


def test_many_doubtful_candidates_keep_a_night_from_being_cleared():
    assert index_of(sound(events(40, "apnea", 0.45), **WHOLE)).severity is None
    assert index_of(sound(events(40, "apnea", 0.1), **WHOLE)).severity == "normal"


@pytest.mark.parametrize(("per_hour", "severity"), [(2, "normal"), (15, None), (30, None)])
def test_events_that_one_sensor_alone_would_count_keep_a_night_from_being_cleared(
    per_hour, severity
):
    index = index_of(sound(events(per_hour, "hypopnea"), **WHOLE), oximeter(**WHOLE))
    assert (index.events_per_hour, index.severity) == (0, severity)
    assert index.interval[1] >= per_hour


def test_an_impaired_sensor_grades_only_an_abnormal_night():
    impaired = sound(events(2), impaired=True, **WHOLE)
    assert index_of(impaired).severity is None
    assert index_of(impaired, belt(**WHOLE)).severity is None
    assert index_of(impaired, oximeter(valid=slice(HOUR), **WHOLE)).severity is None
    assert index_of(impaired, oximeter(events(2), **WHOLE)).severity == "normal"
    assert index_of(sound(events(6), impaired=True, **WHOLE)).severity == "mild"


def test_a_sound_model_that_tested_badly_widens_the_range():
    usual, poor = (sound(events(20), error_scale=scale, **WHOLE) for scale in (1, 2))
    assert width(index_of(poor)) > 1.5 * width(index_of(usual))


def test_a_night_with_a_signal_passed_over_is_not_cleared():
    assert index_of(oximeter(**WHOLE), all_read=False).screen == "unclear"


def test_a_quiet_hour_clears_a_short_recording_but_not_a_night_that_was_mostly_lost():
    short, lost = index_of(oximeter()), index_of(oximeter(valid=slice(HOUR), **WHOLE))
    assert (short.screen, lost.screen) == ("negative", "unclear")
    assert short.estimate.mean > index_of(oximeter(**WHOLE)).estimate.mean + 1


def test_six_scored_hours_are_a_whole_night_however_long_the_recording():
    long = oximeter(events(3), valid=slice(6 * HOUR), seconds=10 * HOUR)
    assert index_of(long).count.shares["uncertain"] == 0


def test_time_rests_on_its_best_sensor_and_a_belt_confirms_events_too():
    assert index_of(sound(**WHOLE), flow(**WHOLE)).count.shares["microphone"] == 1
    felt = events(20)
    index = index_of(flow(**WHOLE), belt(falls=felt, **WHOLE), oximeter(felt, **WHOLE))
    assert index.count.shares["confirmed"] == pytest.approx(1)


def test_chance_in_a_short_sample_widens_the_range():
    whole = Count(6, 20, 0, 0, 0, 0, {"oximeter": 1})
    part = estimate(replace(whole, hours=1, unscored=5 / 6), SHIPPED)
    assert part.sd**2 - estimate(whole, SHIPPED).sd ** 2 == pytest.approx(4 * 21 * 5 / 6, abs=0.5)


@pytest.mark.parametrize(
    ("count", "seconds", "screen"),
    [(34, 2 * HOUR, "positive"), (29, 2 * HOUR, "unclear"), (34, 3 * HOUR, "unclear")],
)
def test_enough_events_show_illness_when_too_little_can_be_scored(count, seconds, screen):
    index = index_of(
        sound(train(count, first_s=10, every_s=42), valid=slice(1440), seconds=seconds)
    )
    assert (index.events_per_hour, index.estimate, index.screen) == (None, None, screen)


def test_a_short_clip_needs_as_many_events_as_two_hours_would():
    assert index_of(sound(train(20, first_s=10, every_s=42), seconds=900)).screen == "unclear"


@pytest.mark.parametrize(
    ("findings", "words"),
    [
        ([flow(**WHOLE)], "wear a ring"),
        ([belt(**WHOLE)], "wear a ring"),
        ([sound(events(10), **WHOLE)], "wear a ring"),
        ([sound(valid=slice(600), **WHOLE)], "microphone nearer"),
        ([oximeter(valid=slice(600), **WHOLE)], "fits snugly"),
        ([oximeter(events(10), **WHOLE)], "phone's microphone"),
        ([oximeter(events(12), **WHOLE), sound(events(12), **WHOLE)], "another night or two"),
        ([oximeter(**WHOLE)], None),
    ],
)
def test_an_unclear_answer_says_what_would_settle_it(findings, words):
    result, index = judged(*findings)
    advice = what_would_settle(Night(), result.findings, index)
    assert advice is None if words is None else words in str(advice)


@given(st.floats(0.05, 200), st.floats(0.05, 60))
def test_the_distribution_is_scipys(mean, sd):
    ours, theirs = Estimate(mean, sd), stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)
    for index in (0, 5, 15, 30, mean):
        assert ours.chance_at_least(index) == pytest.approx(theirs.sf(index), abs=1e-6)
    for share in (0.1, 0.9):
        assert ours.quantile(share) == pytest.approx(theirs.ppf(share), abs=1e-6)


def test_an_estimate_of_none_reaches_no_grade():
    assert (Estimate(0, 1).chance_at_least(5), Estimate(0, 1).interval(0)) == (0, [0, 0])
