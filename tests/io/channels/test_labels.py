"""What a label, a unit and a transducer say of a channel."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from screening.io.channels.labels import Labelled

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
