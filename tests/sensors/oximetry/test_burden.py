import numpy as np
import pytest

from screening.sensors.oximetry.metrics import hypoxic_burden
from screening.sensors.oximetry.prepare import prepare_oximetry
from screening.values import Signal
from tests.sensors.oximetry.built import HOURS, SECONDS, during, every, score, trace


def square_dips(events):
    """5 points deep for 30 s: 2.5 %·min each."""
    return prepare_oximetry(Signal(96.0 - 5 * during(events, 20, 50), 1))


@pytest.mark.parametrize("spacing_s", [50, 300])
def test_burden_is_the_area_of_the_dips(spacing_s):
    events = every(spacing_s)
    expected = 2.5 * len(events) / HOURS
    assert hypoxic_burden(square_dips(events), events, SECONDS) == pytest.approx(expected, abs=0.1)


def test_burden_counts_overlaps_once_and_needs_events_and_time():
    events = every(300)
    oximetry = square_dips(events)
    once = hypoxic_burden(oximetry, events, SECONDS)
    assert hypoxic_burden(oximetry, events * 2, SECONDS) == once
    assert hypoxic_burden(oximetry, [], SECONDS) == 0
    assert hypoxic_burden(oximetry, events, 600) is None


@pytest.mark.parametrize("nth", [1, 2])
@pytest.mark.parametrize("gap_s", [(44, 52), (54, 62), (48, 78)])
def test_drop_outs_after_the_dips_leave_the_burden_alone(gap_s, nth):
    events = every(120)
    spo2 = trace(events, 8, period_s=1, drift=0)
    spo2.values[during(events[::nth], *gap_s)] = np.nan
    triangles = len(events) * 8 * (20 + 12) / 2 / 60 / HOURS
    burden = hypoxic_burden(prepare_oximetry(spo2), score(spo2).events, SECONDS)
    assert burden == pytest.approx(triangles, rel=0.05 if gap_s[1] < 70 else 0.35)


def test_the_baseline_is_from_before_a_dip_that_began_during_the_event():
    events = every(300, 50)
    oximetry = prepare_oximetry(Signal(96.0 - 5 * during(events, 20, 80), 1))
    expected = 5 * len(events) / HOURS
    assert hypoxic_burden(oximetry, events, SECONDS) == pytest.approx(expected, rel=0.02)
