"""Of several channels of one kind, those that work are scored."""

from datetime import time

import numpy as np
import pytest

from screening.scoring.derive import with_working_channels
from screening.sensors.respiration.detect import prepare_respiration, score_flow
from tests.io.channels.waves import (
    APNEAS,
    BELT,
    FLOW,
    SECONDS,
    SPO2,
    TIMES_S,
    noise,
    write_edf,
    write_table,
)
from tests.io.files import load

LATER = TIMES_S >= SECONDS / 2
LIVE, STEADY = FLOW + noise(1), BELT + noise(2)


def apneas(night):
    events = score_flow(prepare_respiration(with_working_channels(night).signals)).events
    return sum(event.type == "apnea" for event in events)


@pytest.mark.parametrize("writer", [write_edf, write_table])
@pytest.mark.parametrize(
    ("channels", "on_cpap"),
    [
        ([("Flow", noise()), ("Flow", LIVE)], False),
        ([("Flow", LIVE), ("Flow", noise())], False),
        ([("Flow", np.convolve(noise(), np.hanning(9), "same")), ("Flow", LIVE)], False),
        ([("Thermistor", noise()), ("CanFlow", LIVE)], False),
        ([("Airflow", LIVE), ("CPAP Flow", noise())], False),
        # Under a mask, these two feel the machine's air and miss the apneas.
        ([("Airflow", STEADY), ("Cannula", STEADY), ("CPAP Flow", 30 * LIVE)], True),
        ([("Cannula", STEADY), ("CFlow", 30 * LIVE)], True),
        ([("Airflow", FLOW * ~LATER + noise()), ("PAP Flow", 30 * FLOW * LATER + noise(1))], True),
    ],
    ids=range(8),
)
def test_every_apnea_is_found_in_the_flow_that_works(tmp_path, writer, channels, on_cpap):
    night = load(writer(tmp_path / "a", *channels))
    assert (apneas(night), night.on_cpap, night.passed_over) == (APNEAS, on_cpap, ())


def test_on_treatment_the_cannula_is_not_used(tmp_path):
    night = load(write_edf(tmp_path / "a", ("Cannula", STEADY), ("CFlow", LIVE)))
    assert not with_working_channels(night).signals["pressure"].valid.any()


def test_a_second_channel_is_joined_across_files(tmp_path):
    for number, start in enumerate([time(1, 0), time(1, 32)]):
        write_edf(
            tmp_path / f"{number}.edf", ("Flow", noise(number)), ("Flow", LIVE), starttime=start
        )
    assert apneas(load(tmp_path)) == 2 * APNEAS


def test_a_dead_belt_and_a_dead_oximeter_give_way(tmp_path):
    dead = [("Chest", noise()), ("SpO2", 0 * SPO2)]
    night = load(write_edf(tmp_path / "a", *dead, ("Thorax", STEADY), ("SpO2", SPO2)))
    signals = with_working_channels(night).signals
    np.testing.assert_allclose(signals["chest"].values, STEADY, atol=1e-3)
    np.testing.assert_array_equal(signals["spo2"].values, SPO2)


def test_the_user_can_name_one_of_two_channels_with_one_label(tmp_path):
    path = write_edf(tmp_path / "a", ("Flow", STEADY), ("Flow", LIVE))
    assert (apneas(load(path)), apneas(load(path, channels={"airflow": "Flow#2"}))) == (0, APNEAS)
