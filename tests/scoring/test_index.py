import numpy as np
import pytest

from screening.clinical import per_hour, severity_of
from screening.metrics import as_json
from screening.scoring.index import night_index, sleep_of
from screening.scoring.result import night_metrics
from screening.values import Night, Span
from tests.scoring.findings import HOUR, SHIPPED, belt, decided, flow, oximeter, sound, train


def judged(*findings, stages=(), **options):
    result, seconds = decided(*findings), len(findings[0].scorable)
    return result, night_index(result, sleep_of(stages, seconds), SHIPPED, seconds, **options)


def metrics_of(decided, index):
    return night_metrics(Night(), decided, index, np.ones(len(decided.scorable), bool))


def index_of(*findings, **options):
    return judged(*findings, **options)[1]


@pytest.mark.parametrize(
    ("index", "severity"),
    [
        (4.9, "normal"),
        (5, "mild"),
        (14.9, "mild"),
        (15, "moderate"),
        (29.9, "moderate"),
        (30, "severe"),
    ],
)
def test_severity_boundaries(index, severity):
    assert severity_of(index) == severity


def test_an_index_needs_thirty_minutes():
    assert (per_hour(5, 1799), per_hour(5, 1800)) == (None, 10)


STAGES = [Span(0, 2 * HOUR, "W"), Span(2 * HOUR, 3 * HOUR, "N2"), Span(3 * HOUR, 4 * HOUR, "REM")]
STAGED = train(7) + train(10, first_s=2 * HOUR + 50) + train(15, first_s=3 * HOUR + 50)


def test_the_ahi_leaves_out_wake_and_unscorable_sleep_and_gives_the_grade():
    apneas = flow(STAGED, valid=slice(3 * HOUR + 1800), seconds=4 * HOUR)
    index, plain = index_of(apneas, stages=STAGES), index_of(apneas)
    assert (index.sleep_s, index.ahi, index.ahi_nrem, index.ahi_rem) == (5400, 16.7, 10, 30)
    assert (len(index.events), index.severity) == (25, "moderate")
    assert index.ahi_interval[0] < 16.7 < index.ahi_interval[1]
    assert (plain.sleep_s, plain.ahi, plain.ahi_rem, plain.severity) == (None, None, None, "mild")
    assert index.events_per_hour == plain.events_per_hour == 9.1  # 32 events in 3.5 h


def test_the_types_and_each_sensor_alone_are_on_the_headlines_basis():
    night = {"seconds": 4 * HOUR}
    falls = train(6, first_s=2 * HOUR + 2000)
    sensors = flow(STAGED, falls, **night), oximeter(STAGED + falls, **night)
    result, index = judged(*sensors, stages=STAGES)
    by_type = metrics_of(result, index).index_by_type
    assert (index.ahi, by_type["apnea"], by_type["hypopnea"]) == (15.5, 12.5, 3)
    alone = as_json(metrics_of(result, index).sensors)
    assert (alone["flow"]["ahi"], alone["spo2"]["ahi"]) == (12.5, 15.5)


def test_a_night_awake_is_never_normal_and_a_scrap_of_stages_no_ahi():
    quiet = oximeter(seconds=2 * HOUR)
    awake = index_of(quiet, stages=[Span(0, 6000, "W"), Span(6000, 7200, "N1")])
    assert (awake.sleep_s, awake.ahi, awake.severity) == (1200, None, None)
    scrap = index_of(quiet, stages=[Span(4000, 7000, "N2")])
    assert (scrap.sleep_s, scrap.ahi, scrap.severity) == (None, None, "normal")


def test_a_belt_disagrees_only_by_finding_more():
    pauses = train(29)
    assert len(index_of(sound(), belt(pauses)).discords) == 1
    assert index_of(sound(pauses), belt()).discords == ()


def test_a_sensor_that_supports_the_events_does_not_disagree():
    assert index_of(flow(falls=train(29)), oximeter(train(29))).discords == ()
    assert len(index_of(flow(), oximeter(train(29))).discords) == 1


def test_a_type_has_an_index_only_where_the_sensors_could_show_it():
    def by_type(*findings):
        return metrics_of(*judged(*findings)).index_by_type

    assert by_type(sound(), belt())["central"] == 0
    assert by_type(sound())["central"] is None
    assert by_type(oximeter(), belt())["obstructive"] is None


def test_unstaged_time_is_neither_wake_nor_sleep():
    sleep = sleep_of([Span(-5, 2, "W"), Span(4, 6, "N3"), Span(6, 99, "REM")], 8)
    assert list(np.select([sleep.wake, sleep.nrem, sleep.rem], [1, 2, 3])) == [
        1,
        1,
        0,
        0,
        2,
        2,
        3,
        3,
    ]
