"""Each rule of docs/methods/fusion.md, with the shipped weights."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from screening.models.decision import Decision
from screening.scoring.decide import night_minutes
from screening.sensors.finding import minutes_with
from screening.values import Event
from tests.scoring.findings import (
    HOUR,
    SHIPPED,
    belt,
    decided,
    flow,
    onsets,
    oximeter,
    sound,
    train,
)
from tests.test_conventions import ROOT

LEVEL = oximeter()
DOUBTED = -2.5  # the SVM's log odds for a lone dip, which the oximeter would not count by itself
FALLS = {"flow": lambda falls: flow(falls=falls), "effort": lambda falls: belt(falls=falls)}
FALLS["sound"] = lambda falls: sound([replace(fall, confidence=0.3) for fall in falls])


def test_the_shipped_decision_is_its_settings_apart_from_the_fitted_weights():
    settings = yaml.safe_load((ROOT / "models/decision.yaml").read_bytes())
    settings["weights"] |= {name: SHIPPED.weights[name] for name in settings["fitted"]}
    assert Decision.from_json(settings) == SHIPPED


@pytest.mark.parametrize("sensor", [sound, flow])
def test_an_apnea_needs_no_desaturation(sensor):
    assert onsets(decided(sensor([Event(100, 20, "apnea", 0.55)]), LEVEL)) == [100]


@pytest.mark.parametrize("source", FALLS)
@pytest.mark.parametrize(("depth", "drop", "count"), [(3, 3, 1), (3, 4, 0), (4, 4, 1)])
def test_every_sensors_fall_is_confirmed_by_the_same_dip(source, depth, drop, count):
    falls = train(2, "hypopnea", duration_s=25)
    spo2 = oximeter(falls[1:], depth, DOUBTED)
    assert decided(spo2).events == ()
    assert onsets(decided(FALLS[source](falls), spo2, hypopnea_drop=drop)) == [200] * count


@pytest.mark.parametrize("source", ["flow", "effort"])
def test_a_two_point_dip_confirms_a_fall_only_if_the_svm_finds_it_typical(source):
    falls = train(1, "hypopnea", duration_s=25)
    assert onsets(decided(FALLS[source](falls), oximeter(falls, 2, DOUBTED))) == []
    assert onsets(decided(FALLS[source](falls), oximeter(falls, 2, 0))) == [100]


def test_the_briefest_fall_and_a_doubted_dip_make_no_event():
    falls = train(1, "hypopnea", duration_s=11)
    result = decided(flow(falls=falls), oximeter(falls, 3, DOUBTED))
    assert (onsets(result), [event.onset_s for event in result.rejected]) == ([], [100])


def test_a_dip_needs_less_of_the_svm_among_events_that_breathing_shows():
    spo2 = oximeter(train(1, first_s=1750), 3, -1.3)
    assert [len(decided(flow(train(n)), spo2).events) - n for n in (3, 15)] == [0, 1]


@pytest.mark.parametrize("other", [flow(falls=train(1, duration_s=10)), belt(train(1))])
def test_the_briefest_fall_or_a_pause_tips_a_dip_that_only_just_fails(other):
    heard, spo2 = sound(), oximeter(train(1), 3, -1)
    assert (len(decided(heard, spo2).events), len(decided(heard, spo2, other).events)) == (0, 1)


def test_a_deeper_dip_needs_less_of_the_svm():
    assert [len(decided(oximeter(train(1), depth, -1.2)).events) for depth in (3, 9)] == [0, 1]


def test_the_four_point_rule_keeps_apneas_and_hypopneas_that_no_oximeter_watched():
    heard = sound([Event(100, 20, "apnea", 0.9), Event(400, 20, "hypopnea", 0.9)])
    assert onsets(decided(heard, LEVEL, hypopnea_drop=4)) == [100]
    assert onsets(decided(heard, oximeter(valid=slice(410)), hypopnea_drop=4)) == [100, 400]


def test_a_heard_hypopnea_without_a_dip_must_be_sure_and_near_a_confirmed_event():
    heard = [*train(2, "hypopnea"), Event(700, 20, "hypopnea", 0.6), Event(3000, 20, "hypopnea")]
    assert onsets(decided(sound(heard))) == [100, 200, 700, 3000]
    assert onsets(decided(sound(heard), LEVEL)) == []
    assert onsets(decided(sound(heard), oximeter(heard[:1]))) == [100, 200]


def test_what_stands_in_for_a_dip_counts_only_while_no_oximeter_is_valid():
    halved = flow(train(1, first_s=50), train(2, "hypopnea", every_s=1000))
    for fall in halved.observations[1:]:
        fall.features.update(halved_log_length=0.9, halved_neighbours=8)
    assert onsets(decided(halved)) == [50, 100, 1100]
    assert onsets(decided(halved, oximeter(valid=slice(1000)))) == [50, 1100]


def test_airflow_outranks_sound_and_belts_for_times_and_type():
    apnea, heard = flow([Event(100, 30, "apnea")]), sound([Event(105, 15, "hypopnea", 0.99)])
    for order in ((apnea, heard), (heard, apnea), (belt([Event(98, 12, "central")]), apnea)):
        (event,) = decided(*order).events
        assert (event.onset_s, event.duration_s, event.type) == (100, 30, "apnea")


def test_a_plain_event_keeps_its_times_beside_a_long_fall_or_a_faint_sound():
    two = decided(sound(train(2, every_s=40)), flow(falls=[Event(95, 70, "hypopnea")]))
    assert onsets(two) == [100, 140]
    faint = sound([Event(90, 40, "hypopnea", 0.06)])
    (event,) = decided(faint, belt(falls=train(1)), oximeter(train(1))).events
    assert event.onset_s == 100


def test_a_fall_in_airflow_gives_the_times_even_beside_a_pause_on_the_belt():
    fall = Event(100, 30, "hypopnea")
    (event,) = decided(
        belt([Event(105, 12, "central")]), flow(falls=[fall]), oximeter([fall])
    ).events
    assert (event.onset_s, event.duration_s) == (100, 30)


def test_late_dips_pair_once_the_night_shows_the_sleepers_own_lag():
    apneas = train(20, every_s=150)
    assert len(decided(flow(apneas), oximeter(apneas, lag_s=52)).events) == 20
    assert len(decided(flow(apneas[:3]), oximeter(apneas[:3], lag_s=52)).events) == 6


def test_a_second_dip_within_one_measured_event_is_no_second_event():
    dips = oximeter([Event(90, 25, "event"), Event(120, 15, "event")])
    assert onsets(decided(flow([Event(95, 38, "apnea")]), dips)) == [95]


def test_the_belts_stand_in_for_a_thermistor_that_goes_on():
    falls = train(3, duration_s=25)
    fell, spo2 = belt(falls=falls), oximeter(falls, 3, DOUBTED)
    assert [e.type for e in decided(flow(), fell, spo2).events] == ["hypopnea"] * 3
    assert [e.type for e in decided(fell, spo2).events] == ["event"] * 3
    assert decided(flow(), fell, LEVEL).events == decided(flow(falls=falls), fell).events == ()


def test_only_airflow_and_belts_that_are_both_steady_speak_against_a_dip():
    slight, typical = oximeter(train(3), 3, -0.5), oximeter(train(3), 3, 1)
    for others in ((), (flow(),), (belt(),), (sound(), belt()), (flow(), belt(valid=slice(50)))):
        assert len(decided(slight, *others).events) == 3
    assert len(decided(slight, flow(valid=slice(50)), belt()).events) == 3
    assert len(decided(slight, flow(), belt(falls=train(3, duration_s=10))).events) == 3
    assert decided(slight, flow(), belt()).events == ()
    assert len(decided(typical, flow(), belt()).events) == 3


def test_an_oximeters_event_takes_the_times_and_type_of_the_pause_that_caused_it():
    pause = Event(100, 24, "central")
    (event,) = decided(belt([pause]), oximeter([pause], lag_s=42)).events
    assert (event.onset_s, event.duration_s, event.type) == (100, 24, "central")


def test_a_pause_on_the_belt_is_no_apnea_while_air_moves():
    pauses = belt(train(2))
    assert len(decided(pauses, LEVEL).events) == 2
    assert len(decided(pauses, sound(train(2, "apnea", 0.15)), LEVEL).events) == 2
    assert decided(flow(falls=train(2)), pauses, LEVEL).events == ()


def test_each_sensor_covers_the_other_and_nothing_counts_twice():
    heard = sound([Event(at, 20, "apnea") for at in (100, 1500)], valid=slice(2000))
    felt = oximeter([Event(at, 20, "event") for at in (1505, 3000)], valid=slice(1000, None))
    result = decided(heard, felt)
    assert onsets(result) == [100, 1500, 3000]
    assert result.scorable.all()
    assert list(result.table.sensors) == ["sound", "sound+spo2", "spo2"]
    assert list(result.table.dip.isna()) == [True, False, False]
    assert {key: len(events) for key, events in result.alone.items()} == {"sound": 2, "spo2": 2}


def test_a_dip_whose_event_lies_in_lost_time_is_no_candidate():
    assert onsets(decided(oximeter(train(2), valid=slice(115, None)))) == [200]


def test_clocks_that_may_differ_do_not_double_the_count():
    sensors = sound(train(29)), oximeter(train(20, first_s=150))
    assert len(decided(*sensors, clocks={"sound": 0, "spo2": 1}).events) == 29
    assert len(decided(*sensors).events) == 49
    early = (
        sound(train(15), valid=slice(1600)),
        oximeter([*train(5, first_s=150), *train(5, first_s=2000)]),
    )
    assert len(decided(*early, clocks={"sound": 0, "spo2": 1}).events) == 20


def test_an_offset_moves_only_the_candidates_of_its_sensors():
    keen = replace(SHIPPED, offsets={"spo2": 3})
    sensors = oximeter(train(2, every_s=2000), 3, DOUBTED), flow(valid=slice(1000))
    assert onsets(decided(*sensors, decision=keen)) == [2100]


def test_each_event_keeps_its_evidence_in_words():
    heard = sound(train(3, "hypopnea"))
    events = decided(heard, oximeter(train(1), 5, valid=slice(290))).events
    assert [str(event.evidence[-1]) for event in events] == [
        "SpO2 fell by 5 points",
        "SpO2 did not fall",
        "there was no SpO2 reading to confirm it",
    ]


def test_a_minutes_probability_is_its_sensors_own_unless_the_events_say_otherwise():
    own = np.r_[0.1, 0.7, 0.9, 0.2, np.full(56, np.nan)]
    events = [Event(at, 20, "event") for at in (70, 190)]
    spo2 = oximeter(events, valid=slice(300), minute_probability=own, minute_apnea=own >= 0.5)
    result = decided(spo2)
    probability, apnea = night_minutes(result, result.events)
    np.testing.assert_array_equal(apnea[:6], [0, 1, 0, 1, 0, np.nan])
    assert list(probability[:4]) == [0.1, 0.7, 0.49, result.events[1].confidence]


SLOTS = st.sets(st.integers(1, 57))


def in_slots(slots, kind="apnea", confidence=0.6, later_s=0):
    return [Event(60 * at + later_s, 20, kind, confidence) for at in sorted(slots)]


@given(SLOTS, SLOTS, SLOTS, SLOTS, st.integers(0, 15), st.sampled_from([flow, belt]))
def test_a_further_breathing_sensor_takes_no_event_away(heard, felt, keen, noise, later_s, sensor):
    """It sees some of the events, or none, and falls at random besides."""
    base = sound(in_slots(heard)), oximeter(in_slots(felt), 3, -0.5)
    added = sensor(*(in_slots(s, later_s=later_s) for s in (keen & (heard | felt), noise - keen)))
    for worn in (base, base[:1], base[1:]):
        assert len(decided(*worn, added).events) >= len(decided(*worn).events)


@given(SLOTS, SLOTS, st.integers(0, 59), st.integers(0, HOUR), st.integers(0, 1))
def test_events_never_overlap_and_the_minutes_follow_them(heard, felt, later_s, until, clock):
    apneas = in_slots(heard, confidence=0.95)
    dipped = [e for e in in_slots(felt, later_s=later_s) if e.end_s < until]
    sensors = sound(apneas), oximeter(dipped, valid=slice(until))
    result = decided(*sensors, clocks={"sound": 0, "spo2": clock})
    assert all(a.end_s <= b.onset_s for a, b in pairwise(result.events))
    assert all(event.duration_s >= 10 for event in result.events)
    assert clock or {e.onset_s for e in apneas} <= set(onsets(result))
    assert result.table.counted.sum() == len(result.events)
    probability, apnea = night_minutes(result, result.events)
    assert list(apnea == 1) == list(probability >= 0.5) == list(minutes_with(result.events, HOUR))
