"""A night's folder as a card or a machine leaves it."""

from datetime import time

import numpy as np
import pytest

from screening.errors import ScreeningError
from screening.io.night import load_night, take_inventory
from screening.io.options import ReadOptions
from tests.io import files
from tests.io.edf.test_reader import annotations, channel, edf_bytes
from tests.io.files import PULSE, SPO2, START, assert_known, load, rows, said, write


def session(folder, start="04.03.2523.50.00", spo2=96):
    """The files that a ResMed machine writes for two minutes with the mask on."""
    folder.mkdir(parents=True, exist_ok=True)
    crc = channel("Crc16", [[0]] * 2)
    kinds = {
        "BRP": [channel("Flow.40ms", np.ones((2, 1500)), unit="L/s"), crc],
        "PLD": [channel(f"{name}.2s", np.ones((2, 30))) for name in ("Leak", "FlowLim", "Snore")],
        "SAD": [channel(f"{name}.1s", np.full((2, 60), spo2)) for name in ("Pulse", "SpO2")],
    }
    for kind, channels in kinds.items():
        write(folder, edf_bytes(channels, 60, start=start), f"{start}_{kind}.edf")
        write(folder, b"\x01\x02\x03\x04", f"{start}_{kind}.crc")
    events = [annotations(b"+0\x14\x14", b"+0\x14\x14\0+30\x1512\x14Hypopnea\x14"), crc]
    write(folder, edf_bytes(events, 0, kind="EDF+D", start=start), f"{start}_EVE.edf")
    write(folder, edf_bytes(kinds["SAD"], 60, count=0)[:768], f"{start}_SA2.edf")
    write(folder, b"", f"{start}_CSL.edf")


@pytest.mark.parametrize("one_by_one", [False, True])
def test_a_cpap_night_of_two_sessions(tmp_path, one_by_one):
    session(tmp_path)
    session(tmp_path, "05.03.2500.10.00")
    night = load(*tmp_path.iterdir()) if one_by_one else load(tmp_path)
    assert (night.start, night.duration_s, night.on_cpap) == (START, 1320, True)
    seconds = {name: s.valid.sum() / s.rate_hz for name, s in night.signals.items()}
    assert seconds == {"spo2": 240, "pulse": 240, "airflow": 240}


def test_a_machine_without_its_oximeter_leaves_spo2_to_the_ring(tmp_path):
    session(tmp_path, spo2=-1)
    ring = write(tmp_path, files.viatom(), "ring.vld")
    night = load(tmp_path)
    assert_known(night)
    assert night.files["spo2"] == (ring,)


@pytest.mark.parametrize(("cmh2o", "treated"), [([0, 0, 0], False), ([0, 0, 9], True)])
def test_a_laboratorys_cpap_channel_counts_only_if_it_shows_pressure(tmp_path, cmh2o, treated):
    channels = [channel("SpO2", [[95]] * 3), channel("CPAP Press", np.c_[cmh2o])]
    assert load(write(tmp_path, edf_bytes(channels))).on_cpap == treated


def test_the_night_is_found_further_down_a_card(tmp_path):
    session(tmp_path / "DATALOG" / "20250304")
    (tmp_path / "SETTINGS").mkdir()
    write(tmp_path / "SETTINGS", ["#VER 1"], "a.tgt")
    write(tmp_path, edf_bytes([channel("SpO2.50", [[95]] * 9)], 86400), "STR.edf")
    night = load(tmp_path)
    assert night.duration_s == 120
    assert "20250304." in said(night)
    session(tmp_path / "DATALOG" / "20250305")
    with pytest.raises(ScreeningError, match=r"several folders \(DATALOG.20250304, DATALOG.2"):
        load(tmp_path)


def test_a_folder_that_was_not_read_is_named_and_the_systems_files_are_not(tmp_path):
    write(tmp_path, files.viatom(), "ring.vld")
    for name in "Thumbs.db", "desktop.ini", "._ring.vld", "~$notes.xlsx":
        write(tmp_path, b"PK\3\4", name)
    assert said(load(tmp_path)) == ""
    session(tmp_path / "cpap")
    assert said(load(tmp_path)) == "Folders within it were not read: cpap."


@pytest.mark.parametrize("date", ["01.01.85", "01.01.00", "xx.xx.xx"])
def test_an_edf_with_its_date_withheld_keeps_its_time_of_day(tmp_path, date):
    belt = write(tmp_path, edf_bytes([channel("Chest", [[1]] * 99)], start=f"{date}00.10.00"), "b")
    assert (load(belt).start, load(belt).start_time) == (None, time(0, 10))
    night = load(belt, write(tmp_path, files.viatom()))
    assert (night.start, night.signals["chest"].start_s, night.warnings) == (START, 1200, ())


def test_the_inventory_lists_what_was_passed_over(tmp_path):
    labels = ["EEG C3", "RIP Thora", "Abdomen Fast", "Chest EMG"]
    path = write(tmp_path, edf_bytes([channel(label, [[1]]) for label in labels]))
    inventory = take_inventory([path])
    assert inventory.files[0].used == {"abdomen": "Abdomen Fast", "chest": "RIP Thora"}
    assert inventory.files[0].passed_over == ("EEG C3", "Chest EMG")
    assert "'Abdomen Fast' was taken as abdomen" in said(inventory.night)


MS = ["time,spo2", *(f"{40 * i},95" for i in range(2500))]


@pytest.mark.parametrize(
    ("contents", "field", "answer", "holds"),
    [
        (
            [["time,spo2", "03/04/2025 01:00:00,95"]],
            "date_order",
            "2025-04-03",
            lambda n: n.start.month == 4,
        ),
        ([["spo2", "95", "96"]], "rate_hz", "0.5", lambda n: n.duration_s == 4),
        ([MS], "time_unit", "ms", lambda n: n.duration_s == pytest.approx(100)),
        (
            [["time,SpO2 a,SpO2 b", *rows(line="{t},99,{s}")]],
            "channels",
            "SpO2 b",
            lambda n: np.nanmin(n.signals["spo2"].values) == 88,
        ),
        ([edf_bytes([channel("Oxi", [[95]])])], "channels", "Oxi", lambda n: "spo2" in n.signals),
        (
            [files.viatom(), files.viatom(SPO2 - 9, PULSE)],
            "spo2",
            "1.dat",
            lambda n: np.nanmin(n.signals["spo2"].values) == 79,
        ),
        (
            [files.viatom(), ["stage", "W"], ["stage", "N2"]],
            "hypnogram",
            "2.dat",
            lambda n: n.stages[0].label == "N2",
        ),
    ],
    ids=range(7),
)
def test_an_ambiguity_is_a_question_whose_answer_settles_it(
    tmp_path, contents, field, answer, holds
):
    for at, content in enumerate(contents):
        write(tmp_path, content, f"{at}.dat")
    with pytest.raises(ScreeningError) as caught:
        load(tmp_path)
    question = caught.value.question
    assert question.field == field
    value = next((c.value for c in question.choices if c.label.startswith(answer)), answer)
    assert holds(load_night([tmp_path], ReadOptions().answered(question, value)))


def test_ucddb_numbers_its_stages_in_its_own_way(tmp_path):
    stages = write(tmp_path, list("012358"), "ucddb002_stage.txt")
    night = load(write(tmp_path, files.viatom()), hypnogram=stages)
    assert [span.label for span in night.stages] == ["W", "REM", "N1", "N2", "N3"]
