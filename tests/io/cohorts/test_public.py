"""Apnea-ECG and UCDDB in the layouts that PhysioNet serves."""

import datetime
import shutil
import sys

import edfio
import numpy as np
import pandas as pd
import pytest
import wfdb

from screening.errors import ScreeningError
from screening.io.cohorts.find import find_nights, layout_notes
from screening.values import Event, Span

RESPEVT = """\
                              Respiratory Event List
        Respiratory Event           Desaturation   Snore Arousal     B/T
 Time       Type   PB/CS  Duration  Low    %Drop                 Rate  Change
23:58:20  HYP-C             16       89.9    4.1     -     -      64.7   -5.7
23:59:50  APNEA-O           22                       +     +
00:01:00  PB EVENT  PB      14                       -     -
00:02:00  APNEA-C   CS      12       91      3       -     -
00:03:00  POSSIBLE          11                       -     -
00:04:00  APNEA-M           30       85      9       -     -
\x1a"""


def write_ucddb(folder, name="ucddb002"):
    folder.mkdir(parents=True, exist_ok=True)
    wave = np.sin(np.arange(4800) / 5)
    signals = [
        edfio.EdfSignal(wave, 8, label=label) for label in ("Sound", "Flow", "ribcage", "abdo")
    ]
    signals.append(edfio.EdfSignal(np.full(4800, 95.0), 8, label="SpO2", physical_range=(0, 100)))
    edfio.Edf(signals, starttime=datetime.time(23, 55)).write(folder / f"{name}.rec")
    edfio.Edf([edfio.EdfSignal(wave, 8, label="chan 1")]).write(folder / f"{name}_lifecard.edf")
    (folder / f"{name}_respevt.txt").write_bytes(RESPEVT.replace("\n", "\r\n").encode())
    (folder / f"{name}_stage.txt").write_bytes(b"0\r\n0\r\n2\r\n3\r\n4\r\n5\r\n1\r\n8\r\n3\r\n")
    for other in ("SubjectDetails.xls", "RECORDS", "SHA256SUMS.txt"):
        (folder / other).write_text("other")


def write_apnea_ecg(folder, name, symbols):
    folder.mkdir(parents=True, exist_ok=True)
    count = 6000 * len(symbols)
    wave = np.rint(9000 * np.sin(np.arange(count) / 60))
    np.stack([wave, wave, wave, np.full(count, 96)], 1).astype("<i2").tofile(
        folder / f"{name}r.dat"
    )
    gains = {"Resp C": 20000, "Resp A": 20000, "Resp N": 20000, "SpO2": 1}
    lines = [f"{name}r.dat 16 {gain} 16 0 0 0 0 {label}\n" for label, gain in gains.items()]
    (folder / f"{name}r.hea").write_text("".join([f"{name}r 4 100 {count}\n", *lines]))
    (folder / f"{name}er.hea").write_text("lists the ECG too")
    (folder / f"{name}.hea").write_text("the ECG")
    wfdb.wrann(f"{name}r", "apn", np.arange(0, count, 6000), list(symbols), write_dir=str(folder))


def test_ucddb_has_events_by_time_of_day_and_stage_codes_of_its_own(tmp_path):
    for name in ("ucddb002", "ucddb003"):
        write_ucddb(tmp_path / "physionet.org/files/ucddb/1.0.0", name)
    first, second = find_nights(tmp_path)
    assert (first.person, second.person, first.notes) == ("ucddb002", "ucddb003", ())
    assert first.truth().events == (
        Event(200, 16, "hypopnea"),
        Event(290, 22, "obstructive"),
        Event(420, 12, "central"),
        Event(540, 30, "mixed"),
    )
    night = first.load()
    assert (set(night.signals), night.sound) == ({"spo2", "airflow", "chest", "abdomen"}, ())
    stages = (0, 60, "W"), (60, 90, "N1"), (90, 120, "N2"), (120, 180, "N3"), (180, 210, "REM")
    assert night.stages == (*(Span(*stage) for stage in stages), Span(240, 270, "N2"))


@pytest.mark.parametrize(
    "damage", [RESPEVT.replace("HYP-C", "SIGH"), RESPEVT[: RESPEVT.index("22  ")], "", "<html>"]
)
def test_a_damaged_ucddb_list_is_refused(damage, tmp_path):
    write_ucddb(tmp_path)
    (tmp_path / "ucddb002_respevt.txt").write_text(damage)
    with pytest.raises(ScreeningError, match="respevt"):
        find_nights(tmp_path)[0].truth()


def test_missing_ucddb_files_are_named(tmp_path):
    write_ucddb(tmp_path)
    (tmp_path / "ucddb002_stage.txt").unlink()
    assert layout_notes(find_nights(tmp_path)) == ["ucddb002: its ucddb002_stage.txt is missing."]


def test_apnea_ecg_gives_the_records_with_breathing(tmp_path):
    write_apnea_ecg(tmp_path, "a01", "NAAN")
    write_apnea_ecg(tmp_path, "c01", "NN")
    for name in ("a05.hea", "a05.dat", "a05.apn", "x01.hea"):
        (tmp_path / name).touch()
    (tmp_path / "additional-information.txt").write_text(
        "Record\tLength\tnon-apn\tapnea\thours\tAI\tHI\tAHI\tAge\tSex\theight\tweight\n\n"
        "a01\t490\t20\t470\t9\t12.5\t57.1\t69.6\t51\tM\t175\t102\t\t\n"
    )
    ill, control = nights = find_nights(tmp_path)
    assert [(night.person, night.ahi) for night in nights] == [("a01", 69.6), ("c01", None)]
    assert layout_notes(nights) == ["Apnea-ECG records that hold only an ECG were passed over: 2."]
    assert ([e.onset_s for e in ill.truth().events], ill.truth().minutes) == (
        [60, 120],
        (0, 1, 2, 3),
    )
    assert control.truth().events == ()
    night = ill.load()
    assert (set(night.signals), night.duration_s) == ({"spo2", "airflow", "chest", "abdomen"}, 240)


def test_apnea_ecg_refuses_what_it_cannot_read(tmp_path, monkeypatch):
    write_apnea_ecg(tmp_path, "a01", "NAAN")
    (night,) = find_nights(tmp_path)
    night.labels.write_bytes(night.labels.read_bytes()[:-10])
    with pytest.raises(ScreeningError, match=r"a01r\.apn"):
        night.truth()
    monkeypatch.setitem(sys.modules, "wfdb", None)
    with pytest.raises(ScreeningError, match='"physionet" extra'):
        night.truth()
    for name in ("a01r.hea", "a01er.hea"):
        (tmp_path / name).unlink()
    with pytest.raises(ScreeningError, match="only Apnea-ECG's ECG"):
        find_nights(tmp_path)


def test_the_real_labels_of_a01(data, tmp_path):
    (night,) = find_nights(shutil.copytree(data / "formats/wfdb", tmp_path / "set"))
    expected = pd.read_csv(data / "apnea-ecg/a01.minutes.csv")
    assert night.truth().minutes == tuple(expected.minute)
    assert [e.onset_s / 60 for e in night.truth().events] == list(
        expected.minute[expected.apnea == 1]
    )
    assert len(night.truth().events) == 470  # as PhysioNet's table has it
