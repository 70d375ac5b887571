"""A log's own validity flags."""

import numpy as np
import pytest

from tests.io.channels.waves import SPO2, TIMES_S, write_edf
from tests.io.files import load, said, write

BAD = np.arange(100) % 10 >= 7


def log(folder, heading, good, bad):
    lines = [
        f"{i},{80 if is_bad else 96},60,{bad if is_bad else good}" for i, is_bad in enumerate(BAD)
    ]
    return load(write(folder, [f"time_s,SpO2,HR,{heading}", *lines]))


@pytest.mark.parametrize(
    ("heading", "good", "bad", "marked"),
    [
        ("SPO2Valid", 1, 0, {"spo2"}),
        ("validHeartRate", 1, 0, {"pulse"}),
        ("spo2_ok", "yes", "no", {"spo2"}),
        ("SpO2 invalid", 0, 1, {"spo2"}),
        ("is_valid", "True", "False", {"spo2", "pulse"}),
        ("finger_detected", 1, 0, {"spo2", "pulse"}),
        ("NoFinger", 0, 1, {"spo2", "pulse"}),
        ("Probe off", "false", "true", {"spo2", "pulse"}),
        ("artifact", "", 1, {"spo2", "pulse"}),
        ("Status", "OK", "Sensor off", {"spo2", "pulse"}),
        ("confidence", 99, 0, {"spo2", "pulse"}),
        ("motion_artifact", 0, 1, {"spo2", "pulse"}),
        ("error", 0.25, 1.5, set()),  # a measurement
        ("gps_valid", 1, 0, set()),
        ("SpO2 Reminder", 0, 1, set()),
    ],
)
def test_marked_readings_are_left_out(tmp_path, heading, good, bad, marked):
    night = log(tmp_path, heading, good, bad)
    for name in "spo2", "pulse":
        np.testing.assert_array_equal(~night.signals[name].valid, BAD & (name in marked))
    assert ("(30.0%)" in said(night)) == bool(marked)


def test_unknown_codes_are_a_warning_and_no_guess(tmp_path):
    night = log(tmp_path, "status", 3, 0)
    assert night.signals["spo2"].valid.all()
    assert "'status' may mark bad readings" in str(night.warnings)


def test_a_flag_in_an_edf_file(tmp_path):
    valid = TIMES_S % 100 < 70
    path = write_edf(tmp_path / "a.edf", ("SpO2", SPO2), ("SpO2 Valid", valid.astype(float)))
    np.testing.assert_array_equal(load(path).signals["spo2"].valid, valid)
