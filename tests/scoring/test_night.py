"""Whole nights of built signals, from the sensors to the result."""

from dataclasses import replace
from datetime import time
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from screening import score_night
from screening.clinical import SEVERITIES
from screening.messages import Message
from screening.report.page import night_page
from screening.scoring import prepare, sensors
from screening.scoring.night import score_files, score_prepared
from screening.scoring.options import Options
from screening.values import Event, Night, Signal, SoundPart, Span
from tests.scoring.findings import HOUR, SHIPPED, flow, sound, train
from tests.simulate.signals import dips_after, envelope, regular_breathing, spo2_trace

HYPOPNEAS = train(39, "hypopnea", first_s=60, every_s=90)
GRADES = list(SEVERITIES)[::-1]


def breathing(events=(), left=0.5, seconds=HOUR, **options):
    spans = [(event.onset_s, event.end_s, left) for event in events]
    return regular_breathing(envelope(*spans), seconds=seconds, rate_hz=5, **options)


def oximeter(events, depth=5, seconds=HOUR, **shape):
    return spo2_trace(dips_after(events, depth, **shape), seconds, period_s=1, drift=0)


def scored(options=None, **signals):
    return score_files(Night(signals), options=options or Options())


@pytest.mark.parametrize("shape", [{}, {"recovery_s": 45}, {"hold_s": 8}])
def test_a_three_point_dip_of_any_shape_confirms_a_hypopnea_unless_four_are_asked(shape):
    signals = {"airflow": breathing(HYPOPNEAS, 0.6), "spo2": oximeter(HYPOPNEAS, 3, **shape)}
    assert scored(**signals).summary["counts"]["hypopnea"] == 39
    assert scored(Options(hypopnea_drop=4), **signals).events.empty


def test_the_four_point_rule_reaches_an_oximeter_alone():
    spo2 = oximeter(HYPOPNEAS, 3, hold_s=10)
    assert scored(spo2=spo2).severity == "severe"
    assert scored(Options(hypopnea_drop=4), spo2=spo2).events_per_hour == 0


def test_a_dip_over_a_minute_late_confirms_nothing():
    events = train(20, "hypopnea", every_s=170)
    result = scored(airflow=breathing(events, 0.6), spo2=oximeter(events, lag_s=75))
    assert result.summary["counts"]["hypopnea"] == 0


def test_the_belt_places_the_events_that_a_thermistor_misses():
    spo2 = oximeter(HYPOPNEAS, 11, lag_s=38)
    result = scored(airflow=breathing(), chest=breathing(HYPOPNEAS, seed=1), spo2=spo2)
    assert result.severity == "severe"
    assert list(result.events.onset_s) == pytest.approx([e.onset_s for e in HYPOPNEAS], abs=3)
    assert "the belt moved" in result.events.evidence[0]
    assert any("disagree" in warning for warning in result.warnings)


def degraded(events, artifact, seed):
    rng, seconds = np.random.default_rng(seed), HOUR + 1800  # it outlasts the other sensors
    if artifact == "blunted":
        return breathing(events, rng.uniform(0.7, 1), seconds, seed=seed)
    if artifact == "noisy":
        return breathing(events, 0.5, seconds, noise=rng.uniform(0.2, 1), seed=seed)
    return Signal(rng.choice([0, 1]) * rng.normal(size=5 * seconds), 5)


@settings(max_examples=12, phases=[Phase.generate])
@given(
    st.sampled_from([7, 17, 32]),
    st.sampled_from([3, 4, 9]),
    st.sampled_from(["dead", "noisy", "blunted"]),
    st.sampled_from(["airflow", "chest"]),
    st.integers(0, 99),
)
def test_a_dead_noisy_or_blunted_sensor_does_not_lower_the_grade(
    count, depth, artifact, name, seed
):
    events = train(count, every_s=3400 // count)
    spo2 = oximeter(events, depth, hold_s=8)
    alone, both = scored(spo2=spo2), scored(spo2=spo2, **{name: degraded(events, artifact, seed)})
    assert GRADES.index(both.severity) >= GRADES.index(alone.severity) > 0


def test_stages_change_the_events_the_minutes_and_the_grade():
    events = train(12, first_s=70, every_s=290)
    night = Night({"airflow": breathing(events, 0.02), "spo2": oximeter(events)})
    stages = (Span(0, 1500, "W"), Span(1500, HOUR, "N2"))
    result = score_files(replace(night, stages=stages))
    assert (result.summary["sleep_s"], result.ahi, result.events_per_hour) == (2100, 12, 12)
    assert result.summary["events_in_wake"] == 5
    assert (len(result.events), result.windows.apnea[:25].sum()) == (7, 0)
    assert (score_files(night).ahi, score_files(night).events_per_hour) == (None, 12)


def test_flow_alone_is_never_called_normal_and_its_unconfirmed_falls_raise_the_range():
    result = scored(airflow=breathing(HYPOPNEAS, 0.6))
    assert (result.events_per_hour, result.severity, result.screen) == (0, None, "unclear")
    assert result.summary["events_per_hour_interval"][1] >= 39
    quiet = scored(airflow=breathing())
    assert (quiet.severity, "airflow without SpO2" in quiet.warnings[0]) == (None, True)
    assert scored(airflow=breathing(HYPOPNEAS, 0.6), spo2=oximeter([])).events_per_hour == 0


def test_airflow_that_drops_to_its_noise_beside_level_spo2_makes_no_apnea():
    unplugged = breathing(train(6, first_s=300, every_s=500, duration_s=110), 0.01)
    result = scored(airflow=unplugged, spo2=spo2_trace([], HOUR))
    assert result.events.empty
    assert result.summary["sensors"]["flow"]["scored_s"] == pytest.approx(HOUR - 660, abs=20)


def test_the_table_of_candidates_explains_the_events_and_every_feature_has_a_weight():
    deep = breathing(HYPOPNEAS, 0.3)
    result = scored(airflow=deep, chest=deep, spo2=oximeter(HYPOPNEAS[:20]))
    table = result.candidates
    assert list(table[table.counted].onset_s.round(1)) == list(result.events.onset_s)
    assert list(table.counted) == list(table.probability >= 0.5)
    others = {"onset_s", "duration_s", "sensors", "probability", "counted"}
    assert set(table) - SHIPPED.weights.keys() == others


def test_a_night_with_a_signal_passed_over_is_not_cleared():
    night = Night({"spo2": spo2_trace([], HOUR)})
    result = score_files(replace(night, passed_over=(Message("Flow2 was not read."),)))
    assert (score_files(night).severity, result.severity) == ("normal", None)
    assert "passed over" in result.summary["next_step"]


def test_a_clip_lists_its_events_without_an_index():
    result = scored(airflow=breathing([Event(18, 14, "apnea")], 0.02, seconds=50))
    assert (list(result.events.type), result.events_per_hour) == (["apnea"], None)


def test_a_belt_does_not_change_the_hypoxic_burden():
    events = train(25, every_s=130)
    spans = [(e.onset_s, e.end_s, 0.4) for e in events] + [
        (e.onset_s, e.end_s - 8, 0) for e in events
    ]
    belt, spo2 = regular_breathing(envelope(*spans), seconds=HOUR), oximeter(events)
    alone, belted = scored(spo2=spo2).summary, scored(spo2=spo2, effort=belt).summary
    assert belted["effort"]["pauses"] > 0
    assert belted["hypoxic_burden"] == alone["hypoxic_burden"] > 0


@pytest.fixture
def late_oximeter(monkeypatch):
    """Sound, a belt and an oximeter whose clock is off, with each costly step counted."""
    onsets_s = np.cumsum(np.random.default_rng(0).integers(45, 110, 42)) + 100.0
    events = [Event(onset_s, 20, "apnea", 0.9) for onset_s in onsets_s]
    steps = {"score_sound": Mock(return_value=sound(events))}
    monkeypatch.setattr(sensors, "score_sound", steps["score_sound"])
    for name in ("prepare_oximetry", "prepare_respiration"):
        steps[name] = Mock(wraps=getattr(prepare, name))
        monkeypatch.setattr(prepare, name, steps[name])
    signals = {"spo2": oximeter(events, lag_s=26).shifted(500), "chest": breathing(events, 0.2)}
    files = {name: (Path(name),) for name in ("sound", "spo2", "chest")}
    night = Night(signals, (SoundPart(Mock(duration_s=HOUR)),), files=files)
    return prepare.prepare(night, frames_of=Mock()), steps


def test_a_night_is_prepared_once_although_a_clock_moves(late_oximeter):
    prepared, steps = late_oximeter
    assert prepared.alignment.shifts_s["spo2"] == pytest.approx(-500, abs=8)
    result = score_prepared(prepared)
    assert result.events.evidence.str.contains("SpO2 fell").tolist() == [True] * 42
    assert [step.call_count for step in steps.values()] == [1, 1, 1]


def test_some_sensors_of_a_prepared_night_can_be_scored_alone(late_oximeter):
    prepared, steps = late_oximeter
    result = score_prepared(prepared.only(["audio"]))
    assert (list(result.summary["sensors"]), result.summary["odi3"]) == (["sound"], None)
    assert (set(result.events.type), steps["score_sound"].call_count) == ({"apnea"}, 1)


def test_a_finding_moves_with_its_clock():
    minutes = {"minute_probability": np.arange(7) / 10, "minute_apnea": np.arange(7) == 1}
    moved = sound(train(2), valid=slice(300), seconds=400, **minutes).placed(500, 110)
    assert [event.onset_s for event in moved.events] == [210, 310]
    assert list(np.flatnonzero(moved.scorable)[[0, -1]]) == [110, 409]
    assert (list(np.flatnonzero(moved.minute_apnea)), moved.minute_probability[3]) == ([3], 0.1)


def test_a_new_sensor_needs_only_its_registration(monkeypatch):
    radar = sensors.Sensor(
        Message("the radar"),
        Message("Radar"),
        "airflow",
        ("radar",),
        lambda inputs: flow(falls=train(20), source="radar"),
    )
    monkeypatch.setitem(sensors.SENSORS, "radar", radar)
    result = scored(radar=breathing(), spo2=oximeter(train(20)))
    assert (result.summary["counts"]["hypopnea"], result.severity) == (20, "moderate")
    assert b"Radar" in night_page(result.scored, language="en", listen=False)


def test_a_night_on_cpap_and_a_missing_date_are_told():
    night = Night(
        {"airflow": breathing(), "spo2": spo2_trace([], HOUR)},
        start_time=time(23, 40),
        on_cpap=True,
    )
    result = score_files(night)
    assert [result.summary[key] for key in ("on_cpap", "start", "start_time")] == [
        True,
        None,
        "23:40:00",
    ]
    assert "recorded on CPAP" in result.warnings[0]
    assert "The date is unknown" in result.warnings[-1]
    assert b"23:40 to 00:40, date not" in night_page(result.scored, language="en", listen=False)


def test_the_example_of_the_public_function_is_true():
    readings = np.interp(np.arange(3600) % 120, [60, 85, 100], [96, 90, 96]).round()
    assert repr(score_night(spo2=(readings, 1))) in score_night.__doc__


@pytest.mark.parametrize("stages", [[(0, 3000, "W"), (3000, HOUR, "N2")], [(0, 1500, "W")]])
def test_stages_that_give_no_ahi_do_not_thin_the_index(stages):
    events = train(36, first_s=70, every_s=95)
    night = Night({"airflow": breathing(events, 0.02), "spo2": oximeter(events)})
    result = score_files(replace(night, stages=tuple(Span(*stage) for stage in stages)))
    assert (result.ahi, result.events_per_hour, result.severity) == (None, 36, "severe")
    assert any("for an AHI" in warning for warning in result.summary["warnings"])
