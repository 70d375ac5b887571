"""What a label names: a signal, or a flag on another's readings."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from screening.io.channels import Labelled
from tests.io.channels.waves import SPO2, TIMES_S, write_edf
from tests.io.files import load, said, write

LABELS = {
    "airflow": ["PSG_THER", "Flow_EG", "Nasal_EG", "Oral Therm", "nasal_temp", "Flow L/min"],
    "pressure": ["CanFlow", "Pres", "NPRES2", "P-Nasal", "Nasal Prongs", "Nasendruck"],
    "chest": ["PSG_THOR", "RIP_THO", "ThoraxEffort", "Chest Belt 2"],
    "abdomen": ["PSG_ABD", "AbdBelt", "Bauch RIP"],
    "spo2": ["PSG_SPO2", "Ox SaO2", "PulseOx SpO2"],
    "mask pressure": ["CPAP Pressure", "Mask Press", "IPAP", "CPress"],
    "indirect": ["XFlow", "RIP Flow", "EtCO2", "Pes", "O2 Flow", "Flow Snore", "Press.40ms"],
    "other": ["EEG C3-M2", "Chest EMG", "Position", "Light", "Pleth", "Blood Pressure"],
    "unknown": ["Ch 7", "DC3", "Aux", "Temp rectal", "A1", "Threshold", "Pulse Ox", "Skin Therm"],
}


@pytest.mark.parametrize("kind", LABELS)
def test_the_words_of_a_label(kind):
    found = {label: Labelled(label, rate_hz=25).identity.kind for label in LABELS[kind]}
    assert found == dict.fromkeys(LABELS[kind], kind)


@pytest.mark.parametrize(
    ("label", "transducer", "unit", "kind"),
    [
        ("Resp 1", "Thermistor", "", "airflow"),
        ("Resp", "Nasal cannula", "", "pressure"),
        ("Ch 2", "Thoracic effort belt", "", "chest"),
        ("Ch 2", "", "L/min", "airflow"),
        ("Ch 2", "Pulse oximeter", "%", "spo2"),
        ("Ch 2", "Pulse oximeter", "mV", "unknown"),
        ("Ch 2", "Pressure transducer", "cmH2O", "unknown"),
        ("C4-M1", "", "uV", "other"),
        ("Temp", "Rectal thermistor", "", "unknown"),
    ],
)
def test_the_transducer_and_the_unit(label, transducer, unit, kind):
    assert Labelled(label, transducer, unit, 100).identity.kind == kind


@given(
    device=st.sampled_from(["CPAP", "PAP", "BiPAP", "APAP", "C", "Mask", "Tx"]),
    mark=st.sampled_from([" ", "_", "-", "."]),
    prefix=st.sampled_from(["", "PSG_", "1 "]),
    case=st.sampled_from([str, str.upper, str.lower]),
)
def test_a_devices_flow_is_known_however_it_is_spelled(device, mark, prefix, case):
    identity = Labelled(case(f"{prefix}{device}{mark}Flow"), unit="cmH2O").identity
    assert (identity.kind, identity.from_pap) == ("airflow", True)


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
