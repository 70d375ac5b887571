import numpy as np
import pytest

from screening.values import Event
from tests.scoring.findings import HOUR, belt, decided, flow, oximeter, sound, train


def pause(duration_s):
    return [Event(1000, duration_s, "apnea")]


@pytest.mark.parametrize("sensor", [flow, sound, belt])
@pytest.mark.parametrize(("duration_s", "dips", "real"), [(35, 0, 1), (45, 0, 0), (110, 1, 1)])
def test_a_long_pause_that_spo2_does_not_follow_is_a_sensor_that_came_off(
    sensor, duration_s, dips, real
):
    spo2 = oximeter(pause(duration_s) * dips, 2, svm=-4)
    result = decided(stopped := sensor(pause(duration_s)), spo2)
    checked = result.findings[stopped.source]
    assert len(result.events) == real
    assert (~checked.scorable).sum() == duration_s * (not real)
    assert any("come off" in str(warning) for warning in checked.warnings) != real


@pytest.mark.parametrize("others", [(), (oximeter(valid=slice(500)),)])
@pytest.mark.parametrize(("duration_s", "count"), [(85, 1), (95, 0)])
def test_without_spo2_only_a_pause_longer_than_nearly_any_is_doubted(others, duration_s, count):
    assert len(decided(flow(pause(duration_s)), *others).events) == count


def test_a_pause_on_every_channel_at_once_is_the_recorders():
    spo2 = oximeter(valid=np.abs(np.arange(HOUR) - 1015) > 20)
    assert decided(flow(pause(30)), belt(pause(30)), spo2).events == ()
    assert len(decided(flow(pause(30)), belt(), spo2).events) == 1
    assert len(decided(sound(pause(30)), spo2).events) == 1


@pytest.mark.parametrize(
    ("felt", "seen", "scored_s"), [(18, 0, 2000), (18, 8, 2000), (18, 10, HOUR), (2, 0, HOUR)]
)
def test_time_that_only_a_blunted_sensor_covers_is_not_scored(felt, seen, scored_s):
    spo2 = oximeter(train(felt), valid=slice(2000))
    assert decided(flow(train(seen)), spo2).scorable.sum() == scored_s


def test_a_sensor_is_not_judged_on_under_half_an_hour():
    assert decided(flow(), oximeter(train(15), valid=slice(1700))).scorable.all()


def test_a_belt_alone_makes_no_time_scorable():
    assert decided(belt(), oximeter(valid=slice(2000))).scorable.sum() == 2000
