"""What is passed over and could be breathing or SpO2 is named, and nothing else is."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from screening.io.channels import shows_breathing
from screening.io.cohorts.find import find_nights
from screening.values import Signal
from tests.io.channels.waves import BELT, FLOW, SPO2, TIMES_S, noise, write_edf, write_table
from tests.io.edf.test_reader import channel, edf_bytes
from tests.io.files import load, write

WRITERS = pytest.mark.parametrize("writer", [write_edf, write_table])


def named(night):
    return " ".join(map(str, night.passed_over))


@WRITERS
@pytest.mark.parametrize(("signal", "values"), [("airflow", FLOW), ("spo2", SPO2)])
def test_an_unknown_channel_is_named_with_the_flag_that_takes_it(tmp_path, writer, signal, values):
    path = writer(tmp_path / "a", ("Chest", BELT), ("Aux1", noise()), ("Aux2", values))
    assert len(load(path).passed_over) == 1
    assert f"--channel {signal}=Aux2" in named(load(path))
    taken = load(path, channels={signal: "Aux2"})
    assert (signal in taken.signals, taken.passed_over) == (True, ())
    assert not load(path, ignore=("Aux2",)).passed_over


@WRITERS
def test_other_sensors_are_not_named_even_if_they_move_with_the_breath(tmp_path, writer):
    others = [(label, BELT) for label in ("EEG C3", "ECG", "Position", "Pleth", "RIP Sum", "XFlow")]
    path = writer(tmp_path / "a", ("Flow", FLOW), ("Flow", noise()), ("Chest", BELT), *others)
    assert not load(path).passed_over


def test_flow_from_the_belts_is_named_only_without_a_working_flow(tmp_path):
    path = write_edf(tmp_path / "a", ("Flow", noise()), ("SpO2", SPO2), ("XFlow", FLOW))
    assert "'XFlow'" in named(load(path))
    assert not load(spo2=(path,)).passed_over  # only its SpO2 was asked for


@settings(max_examples=15)
@given(seed=st.integers(0, 99), slope=st.sampled_from([0, 0.5, 1]), period_s=st.floats(2, 6))
def test_breathing_is_told_from_noise_of_any_colour(seed, slope, period_s):
    spectrum = np.fft.rfft(noise(seed))
    coloured = np.fft.irfft(spectrum / np.arange(1, len(spectrum) + 1) ** slope)
    breaths = np.sin(2 * np.pi * TIMES_S / period_s)
    assert not shows_breathing(Signal(coloured, 4))
    assert shows_breathing(Signal(breaths * np.abs(breaths) + 0.3 * coloured / coloured.std(), 4))


def test_recorded_breathing_is_seen_and_recorded_files_raise_no_doubt(data):
    severe = pd.read_csv(data / "apnea-ecg" / "a01.csv")
    seen = {name: shows_breathing(Signal(severe[name].to_numpy(float), 1)) for name in severe}
    assert [name for name in seen if seen[name]] == ["chest", "abdomen", "airflow"]
    paths = sorted((data / "formats" / "recorded").glob("*.edf"))
    assert [load(path).passed_over for path in paths] == [()] * 3


@pytest.fixture
def folder(tmp_path):
    (night := tmp_path / "p1" / "n1").mkdir(parents=True)
    write_edf(night / "ring.edf", ("SpO2", SPO2))
    return night


def archive(path, member):
    with zipfile.ZipFile(path, "w") as file:
        file.writestr(member, bytes(2000))


NUMBERS = np.round(FLOW, 3).tolist()
DOUBTFUL = {
    "b.csv": lambda path: write_table(path, ("Aux", FLOW)),
    "b.edf": lambda path: write_edf(path, ("Aux", FLOW)),
    "b.txt": lambda path: path.write_text("\n".join(map(str, NUMBERS))),
    "b.json": lambda path: path.write_text(json.dumps({"values": NUMBERS})),
    "b.ndf": lambda path: path.write_bytes(b"NOX\3" + (FLOW * 999).astype("<i2").tobytes()),
    "b.zip": lambda path: archive(path, "flow.edf"),
}


@pytest.mark.parametrize("name", DOUBTFUL)
def test_an_unread_file_is_named_in_a_folder_and_in_a_cohort(folder, name):
    DOUBTFUL[name](folder / name)
    for night in load(folder), find_nights(folder.parents[1])[0].load():
        assert [name in str(message) for message in night.passed_over] == [True]
        assert "holds no signal" not in str(night.assumptions)
    assert not load(folder, ignore=(name,)).passed_over


def test_harmless_files_are_not_named(folder):
    write(folder, ["Night 3: the SpO2 ring came off at 02:10."] * 99, "README.txt")
    write(folder, b"%PDF-1.4" + bytes(range(256)) * 9, "report")
    write(folder, [f'<Event Type="Apnea" Start="{s}" Duration="12"/>' for s in range(999)], "a.xml")
    write_edf(folder / "brain.edf", ("EEG C3", BELT), ("Aux", noise()))
    write_table(folder / "room.csv", ("lux", BELT), ("pressure", 1013 + noise()))
    archive(folder / "download.zip", "night/ring.edf")
    for night in load(folder), find_nights(folder.parents[1])[0].load():
        assert (night.names, night.passed_over) == ({"spo2"}, ())


def test_a_folder_of_recordings_within_the_nights_is_named(folder):
    (folder / "more").mkdir()
    write(folder / "more", ["Slept well."], "notes.txt")
    assert not load(folder).passed_over
    write_edf(folder / "more" / "flow.edf", ("Flow", FLOW))
    assert "folder more" in named(load(folder))
    assert not load(folder, ignore=("more",)).passed_over


def test_a_cohort_reads_a_night_with_one_devices_folder_whole(folder):
    (folder / "cpap").mkdir()
    write_edf(folder / "cpap" / "flow.edf", ("Flow", FLOW))
    assert [entry.load().names for entry in find_nights(folder.parents[1])] == [{"spo2", "airflow"}]


def test_unknown_rows_of_a_long_table_are_named(tmp_path):
    series = {"SpO2": SPO2, "X7": FLOW, "X8": noise()}
    lines = [f"{TIMES_S[i]},{name},{series[name][i]:.4f}" for i in range(2400) for name in series]
    path = write(tmp_path, ["time_s,signal,value", *lines])
    assert ["airflow=X7" in str(message) for message in load(path).passed_over] == [True]
    assert not load(path, channels={"airflow": "X7"}).passed_over


def test_another_sheet_of_readings_is_named(tmp_path):
    sheets = {
        "ring": ("spo2", SPO2[:900]),
        "nose": ("flow", FLOW[:300].round(1)),
        "note": ("n", [1]),
    }
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        for name, (heading, values) in sheets.items():
            table = pd.DataFrame({"time_s": range(len(values)), heading: values})
            table.to_excel(book, sheet_name=name, index=False)
    assert ["'nose'" in str(message) for message in load(tmp_path).passed_over] == [True]


@pytest.mark.parametrize(("label", "taken"), [("PSG_MIC", True), ("Ch 9", False)])
def test_a_channel_as_fast_as_sound_is_taken_or_named(tmp_path, label, taken):
    night = load(
        write(tmp_path, edf_bytes([channel("SpO2", [[95]]), channel(label, [[1] * 4000])]))
    )
    assert (bool(night.sound), "sound=Ch 9" in named(night)) == (taken, not taken)


def test_an_unread_file_above_the_nights_folder_is_named(folder):
    DOUBTFUL["b.ndf"](folder.parent / "b.ndf")
    assert "b.ndf" in named(load(folder.parent))


def test_a_log_alone_is_a_night_only_if_it_holds_readings(folder):
    for name, line in ("n2", "SPO2=96 HR=60"), ("old", "started"):
        (folder.parent / name).mkdir()
        write(folder.parent / name, [line] * 500, "serial.log")
    assert [entry.night for entry in find_nights(folder.parents[1])] == ["n1", "n2"]


def test_an_archive_of_zeros_is_no_oximeters_file_whenever_it_was_made(folder):
    """Zeros pass for a headerless file's records without a finger, and a time for a reading."""
    for hour, second in ((17, 0), (17, 2), (11, 0), (3, 40), (23, 58)):
        with zipfile.ZipFile(folder / "b.zip", "w") as file:
            file.writestr(
                zipfile.ZipInfo("flow.edf", (2026, 12, 25, hour, 40, second)), bytes(2000)
            )
        assert ["b.zip" in str(message) for message in load(folder).passed_over] == [True]
