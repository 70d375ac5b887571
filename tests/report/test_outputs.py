import csv
import json
import re
from datetime import date, datetime, time

import edfio
import pytest

from screening.errors import ScreeningError
from screening.report.outputs import annotations_edf, check_out, write_outputs
from screening.values import Event
from tests.report.nights import FORMULA, MARKUP, full_night, oximeter_night, silent_night

NAMES = {
    "summary.json", "windows.csv", "events.csv", "desaturations.csv", "annotations.edf",
    "report.html",
}  # fmt: skip
# An annotation as the EDF+ standard defines it; MNE reads a file by searching for these.
TAL = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\x14]*)\x14\x00")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_files_hold_the_result(tmp_path):
    result = full_night(hours=1)
    write_outputs(result, tmp_path / "new" / "out")
    files = contents(tmp_path / "new" / "out")
    assert files.keys() == NAMES
    assert json.loads(files["summary.json"]) == result.summary
    assert files["windows.csv"].splitlines()[:2] == [b"start_s,probability,apnea", b"0,,"]
    assert files["desaturations.csv"] == b"onset_s,nadir_s,end_s,depth\n"
    first = next(csv.DictReader(files["events.csv"].decode().splitlines()))
    assert (first["onset_s"], first["type"]) == ("600", "obstructive")
    assert first["evidence"] == "'" + FORMULA + MARKUP


def test_annotations_follow_the_standard():
    events = [Event(0, 10, "hypopnea"), Event(28_000.25, 31.5, "central")]
    raw = annotations_edf(events, datetime(2025, 3, 4, 23, 30, 5, 999))
    edf = edfio.read_edf(raw)
    assert (edf.startdate, edf.starttime) == (date(2025, 3, 4), time(23, 30, 5))
    assert edf.annotations == ((0, 10, "hypopnea"), (28_000.25, 31.5, "central"))
    assert raw[192:197] == b"EDF+C"
    timekeeping = (b"+0", b"", b"")
    expected = [timekeeping, (b"+0", b"10", b"hypopnea"), (b"+28000.25", b"31.5", b"central")]
    assert TAL.findall(raw[512:]) == expected


@pytest.mark.parametrize("start", [None, datetime(1970, 1, 1, 3)])
def test_annotations_without_events_or_a_usable_date(start):
    raw = annotations_edf([], start)
    assert edfio.read_edf(raw).annotations == ()
    assert raw[88:100] == b"Startdate X "
    assert TAL.findall(raw[512:]) == [(b"+0", b"", b"")]


def test_rescoring_replaces_our_files_and_keeps_the_rest(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    write_outputs(oximeter_night(hours=1), tmp_path)
    write_outputs(silent_night(), tmp_path)
    files = contents(tmp_path)
    assert files.keys() == NAMES | {"notes.txt"}
    assert files["notes.txt"] == b"mine"
    assert json.loads(files["summary.json"])["events_per_hour"] is None


@pytest.mark.parametrize("name", sorted(NAMES))
@pytest.mark.parametrize("beside_ours", [False, True])
def test_a_namesake_that_is_not_ours_is_refused(tmp_path, name, beside_ours):
    if beside_ours:
        write_outputs(silent_night(), tmp_path)
    (tmp_path / name).write_text('{"schema": 1}')
    before = contents(tmp_path)
    with pytest.raises(ScreeningError, match=f"{name}: is already there"):
        write_outputs(silent_night(), tmp_path)
    assert contents(tmp_path) == before


def test_our_header_alone_does_not_make_a_table_ours(tmp_path):
    (tmp_path / "events.csv").write_text("onset_s,duration_s,type,confidence,evidence\n")
    with pytest.raises(ScreeningError, match="is already there"):
        check_out(tmp_path, [])


def test_an_earlier_output_used_as_input_is_refused(tmp_path):
    write_outputs(silent_night(), tmp_path / "out")
    (tmp_path / "link.edf").symlink_to(tmp_path / "out" / "annotations.edf")
    result = full_night(hours=1, files={"stages": (tmp_path / "link.edf",)})
    with pytest.raises(ScreeningError, match="is an input"):
        write_outputs(result, tmp_path / "out")


def test_a_file_is_not_a_folder(tmp_path):
    (tmp_path / "ring.csv").write_text("time_s,spo2")
    with pytest.raises(ScreeningError, match=r"ring\.csv: is not a folder"):
        check_out(tmp_path / "ring.csv", [tmp_path / "ring.csv"])


def test_an_unknown_language_writes_nothing(tmp_path):
    with pytest.raises(ScreeningError, match="en, ja"):
        write_outputs(silent_night(), tmp_path / "out", language="fr")
    assert not contents(tmp_path)


def test_a_file_name_that_is_not_text_survives(tmp_path):
    write_outputs(oximeter_night(hours=1, files={"spo2": ["\udcff.csv"]}), tmp_path)
    assert json.loads((tmp_path / "summary.json").read_bytes())["files"]["spo2"] == ["\udcff.csv"]


@pytest.mark.parametrize("hours", [11, 48])
def test_the_report_stays_small_enough_to_mail(tmp_path, hours):
    write_outputs(full_night(hours), tmp_path)
    assert (tmp_path / "report.html").stat().st_size < 8e6  # leaves 2 MB for clips
