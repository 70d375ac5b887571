import numpy as np
import pytest

from screening.sensors.respiration.detect import prepare_respiration, score_flow
from screening.simulate.sensors import gravity
from screening.values import Signal
from tests.scoring.findings import alone
from tests.simulate.signals import envelope, regular_breathing

SECONDS = 900


def finding_of(*spans, rate_hz=10, **more):
    flow = regular_breathing(envelope(*spans), rate_hz=rate_hz)
    return alone(score_flow(prepare_respiration({"airflow": flow} | more)))


def clear(finding):
    """The types of its events, and of the candidates that a 3-point dip would confirm."""
    return [e.type for e in finding.observations if e.confidence >= 0.2]


@pytest.mark.parametrize("rate_hz", [1, 2.5, 10, 100])
def test_an_apnea_is_found_where_it_is(rate_hz):
    (event,) = finding_of((300, 324, 0.02), rate_hz=rate_hz).events
    assert event.type == "apnea"
    assert (event.onset_s, event.end_s) == pytest.approx((300, 324), abs=1.5)


@pytest.mark.parametrize(
    ("duration_s", "size", "expected"),
    [
        (6, 0, []),
        (12, 0, ["apnea"]),
        (24, 0.06, ["apnea"]),
        (24, 0.15, ["hypopnea"]),
        (24, 0.62, ["hypopnea"]),
        (24, 0.78, []),
        (8, 0.4, []),
        (12, 0.6, ["hypopnea"]),
    ],
)
def test_the_clinical_rules_at_their_boundaries(duration_s, size, expected):
    assert clear(finding_of((324 - duration_s, 324, size))) == expected


def test_in_unstable_breathing_a_fall_is_measured_from_the_recovery_breaths():
    gasps = [(start_s, start_s + 10, 1.7) for start_s in (290, 350)]
    (fall,) = (e for e in finding_of(*gasps).observations if e.confidence > 0.1)
    assert (fall.onset_s, fall.end_s) == pytest.approx((300, 350), abs=4)


def test_in_unstable_breathing_an_apnea_is_measured_from_the_recovery_breaths_too():
    gasps = [(start_s, start_s + 12, 2) for start_s in (288, 324)]
    assert "apnea" in clear(finding_of((300, 324, 0.15), *gasps))


@pytest.mark.parametrize(
    ("count", "duration_s", "size", "counted"),
    [(1, 14, 0.3, 0), (9, 14, 0.3, 9), (1, 28, 0.3, 1), (9, 28, 0.62, 0)],
)
def test_without_spo2_only_deep_falls_that_last_or_recur_count(count, duration_s, size, counted):
    spans = [(100 + 80 * at, 100 + 80 * at + duration_s, size) for at in range(count)]
    finding = finding_of(*spans)
    assert (len(finding.events), len(clear(finding))) == (counted, count)


def test_without_spo2_a_large_breath_at_its_end_speaks_for_a_fall():
    fall, gasp = (300, 320, 0.3), (320, 328, 1.5)
    assert (len(finding_of(fall).events), len(finding_of(fall, gasp).events)) == (0, 1)


def test_fast_breathing_that_shrinks_a_thermistors_amplitude_is_no_hypopnea():
    panting = np.arange(10 * SECONDS) // 10 % 100 >= 70
    fast = regular_breathing(envelope((0, SECONDS, 0.4)), period_s=2).values
    flow = Signal(np.where(panting, fast, regular_breathing().values), 10)
    finding = alone(score_flow(prepare_respiration({"airflow": flow})))
    assert (len(finding.events), len(clear(finding))) == (0, 8)
    assert not any("halved_log_length" in each.features for each in finding.observations)


def test_breathing_through_the_mouth_is_no_apnea():
    pressure = regular_breathing(envelope((300, 324, 0)))
    assert clear(finding_of(pressure=pressure)) == ["hypopnea"]


def test_apneas_that_fill_the_night_keep_their_baseline():
    spans = [(start_s, start_s + 48, 0.02) for start_s in range(12, SECONDS - 60, 60)]
    assert [event.type for event in finding_of(*spans).events] == ["apnea"] * len(spans)


def test_a_lasting_fall_in_gain_is_no_event():
    assert clear(finding_of((400, SECONDS, 0.25))) == []


def test_a_sensor_that_comes_off_is_unscorable():
    finding = finding_of((300, 600, 0))
    assert clear(finding) == []
    assert not finding.scorable[305:595].any()
    assert finding.scorable[:290].all()
    assert np.isnan(finding.minute_probability[5:10]).all()
    assert "come off" in str(finding.unscorable[0].label)


def test_a_held_breath_after_a_turn_needs_a_desaturation():
    finding = finding_of((300, 324, 0), accel=gravity((0, [0, 0, 1]), (295, [1, 0, 0])))
    assert (finding.events, clear(finding)) == ((), ["apnea"])


@pytest.mark.parametrize("rate_hz", [1, 2, 10, 50])
@pytest.mark.parametrize("kind", ["white", "drift", "flat", "missing"])
def test_noise_alone_cannot_be_scored(kind, rate_hz):
    noise = np.random.default_rng(0).normal(size=3600 * rate_hz)
    values = {"white": noise, "drift": noise.cumsum(), "flat": noise * 0, "missing": noise * np.nan}
    finding = score_flow(prepare_respiration({"airflow": Signal(values[kind], rate_hz)}))
    assert finding.scorable.mean() < 0.1
    assert finding.events == ()
