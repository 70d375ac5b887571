import numpy as np
import pytest

from screening.sensors.breaths.detectors import (
    GasDetector,
    Normaliser,
    PaperGasDetector,
    gas_airflow,
)
from screening.sensors.breaths.stream import breaths_of
from screening.simulate.sensors import breathe, hydrogen
from screening.values import Signal

TIMES_S = np.arange(120 * 40) / 40
SENSORS = [
    {},
    {"depth": 0.01, "lag_s": 1.5, "recovery_s": 4, "drift": 400, "noise": 1},
    {"depth": 0.09, "lag_s": 0.05, "recovery_s": 0.05, "noise": 15, "rate_hz": 10},
]


def times(h2, detector=GasDetector):
    return breaths_of(h2, detector(h2.rate_hz)).time_s


@pytest.mark.parametrize("sensor", SENSORS)
@pytest.mark.parametrize("per_minute", [9, 20, 30])
def test_each_breath_is_found_once_and_none_in_an_apnea(sensor, per_minute):
    rng = np.random.default_rng(per_minute)
    truth = breathe(rng, 240, per_minute, pauses=[(80, 110), (140, 200)])
    assert times(hydrogen(rng, truth, **sensor)) == pytest.approx(truth.top_s, abs=0.8)


def test_chatter_counts_twice_only_by_the_papers_method():
    phase_s = TIMES_S % 4
    exposure = np.interp(phase_s, [0, 1, 1.6, 2.0, 2.6, 4], [0, 0, 0.6, 0.55, 1, 0])
    h2 = Signal(np.rint(13_000 - 500 * exposure), 40)
    assert len(times(h2)) == 30
    assert len(times(h2, PaperGasDetector)) >= 59


@pytest.mark.parametrize("noise", [0.3, 4])
def test_an_unworn_sensor_reads_as_breathing_only_by_the_papers_method(noise):
    rng = np.random.default_rng(0)
    h2 = hydrogen(rng, breathe(rng, 600, 15), depth=0, noise=noise)
    assert len(times(h2)) == 0
    assert not gas_airflow(h2).valid.any()
    assert len(times(h2, PaperGasDetector)) > 22 * 10


def test_airflow_is_still_in_an_apnea_and_missing_once_taken_off():
    rng = np.random.default_rng(0)
    truth = breathe(rng, 600, 15, pauses=[(100, 130), (200, 500)])
    flow = gas_airflow(hydrogen(rng, truth))
    breathing, apnea, off = (
        flow.at(np.arange(*s, 0.2)) for s in [(20, 90), (108, 128), (205, 495)]
    )
    assert np.ptp(apnea) < 0.1 * np.ptp(breathing)
    assert np.isnan(off).all()
    assert (flow.at(truth.top_s[1:20] + 0.8) < 0).all()  # exhaling


def test_papers_method_counts_a_clean_signal():
    h2 = Signal(np.rint(13_000 + 300 * np.sin(2 * np.pi * TIMES_S / 3)), 40)
    assert times(h2, PaperGasDetector) == pytest.approx(np.arange(0.75, 120, 3) + 0.25, abs=0.15)


def test_normalisation_puts_the_lowest_value_at_one():
    normalised = Normaliser(40).feed(np.array([[100.0], [200], [100], [175], [200]]))
    assert normalised[1:, 0].tolist() == [0, 1, 0.25, 0]


def test_recalibration_closes_both_bounds_in_on_the_value():
    normaliser = Normaliser(40)
    normaliser.feed(np.array([100.0, 200, *[175] * 399])[:, None])
    assert (normaliser.low, normaliser.high) == (pytest.approx(115), pytest.approx(195))
