"""`screening score` and `score_night`, as users and their scripts meet them."""

import inspect
import json
import shutil
import subprocess
import sys
import zipfile
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
import soundfile

import screening
from screening.models.file import SHIPPED
from tests.sensors.sound.bedroom import APNEAS, RATE, breathing, oximetry, room

COLUMNS = {
    "windows.csv": ["start_s", "probability", "apnea"],
    "events.csv": ["onset_s", "duration_s", "type", "confidence", "evidence", "effort"],
    "desaturations.csv": ["onset_s", "nadir_s", "end_s", "depth"],
}


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    folder = tmp_path_factory.mktemp("night")
    soundfile.write(folder / "night.flac", breathing(APNEAS) + room(), RATE)
    pd.DataFrame({"spo2": oximetry(APNEAS)}).to_csv(folder / "ring.csv", index_label="time_s")
    return folder


def test_score_writes_what_score_night_returns(cli, night, tmp_path):
    done = cli("score", night / "ring.csv", night / "night.flac", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    assert "18.0 events an hour" in done.stdout
    assert "not a diagnosis" in done.stdout
    assert "Reading sound: 100%" in done.stderr
    written = {path.name for path in tmp_path.iterdir()}
    assert written == {*COLUMNS, "summary.json", "report.html", "annotations.edf"}
    for name, columns in COLUMNS.items():
        assert list(pd.read_csv(tmp_path / name)) == columns
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary == screening.score_night(night / "ring.csv", str(night / "night.flac")).summary
    assert (summary["odi3"], summary["counts"]["apnea"], summary["recording_s"]) == (18, 12, 2400)
    trained = {model["kind"]: model["trained_on"]["data"] for model in summary["models"]}
    assert trained == {"sound": "assembled", "spo2": "recorded"}


def test_a_recorded_night_has_the_figures_of_its_file(data):
    path = data / "formats/recorded/checkme-o2-max.csv"
    spo2 = pd.to_numeric(pd.read_csv(path)["Oxygen Level"], errors="coerce").dropna()
    summary = screening.score_night(path).summary
    expected = {"mean": spo2.mean(), "min": spo2.min(), "t90_s": 2 * (spo2 < 90).sum()}
    expected["t88_s"] = 2 * (spo2 < 88).sum()
    assert summary["spo2"] == pytest.approx(expected, abs=0.005)
    assert summary["start"] == "2026-03-09T00:21:19"


def test_arrays_and_files_give_the_same_night(night):
    start = datetime(2025, 3, 4, 23)
    from_arrays = screening.score_night(spo2=(oximetry(APNEAS), 1), start=start)
    from_file = screening.score_night(spo2=night / "ring.csv", start=start.isoformat())
    pd.testing.assert_frame_equal(from_arrays.events, from_file.events)
    assert from_arrays.summary["start"] == from_file.summary["start"] == "2025-03-04T23:00:00"


def test_a_ring_never_worn_gives_nulls_and_no_zeros():
    summary = screening.score_night(spo2=(np.full(4000, np.nan), 1)).summary
    unknown = [summary[key] for key in ("events_per_hour", "severity", "odi3", "hypoxic_burden")]
    assert {*unknown, *summary["spo2"].values(), *summary["counts"].values()} == {None}
    assert "cannot be scored" in summary["warnings"][0]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "none was given"),
        ({"spo2": (np.full(10, 95), 1), "start": "last night"}, "not a time"),
        ({"spo2": np.ones(10)}, "rate"),
        ({"spo2": (np.ones(10), 1), "audio": "a.wav"}, "cannot be mixed"),
        ({"spo2": (np.full(10, 95), 1), "hypopnea_drop": 5}, "3 or 4"),
        ({"spo2": (np.full(10, 95), 1), "mounting": "up"}, "mounting"),
        ({"spo2": (np.full(10, 95), 1), "model": [SHIPPED / "spo2.model"] * 2}, "two models"),
    ],
)
def test_bad_arguments_are_our_own_error(arguments, words):
    with pytest.raises(screening.ScreeningError, match=words):
        screening.score_night(**arguments)


def changed_model(path, change):
    with zipfile.ZipFile(SHIPPED / "sound.model") as old, zipfile.ZipFile(path, "w") as new:
        header = json.loads(old.read("model.json"))
        change(header)
        for name in old.namelist():
            new.writestr(name, json.dumps(header) if name == "model.json" else old.read(name))
    return path


@pytest.mark.parametrize("content", [None, b"", b"\x89PNG\r\n\x1a\n" + bytes(99), "model"])
def test_bad_input_exits_2_and_leaves_nothing(cli, night, tmp_path, content):
    bad = tmp_path / "bad file.wav"
    arguments = [bad]
    if content == "model":
        arguments = [night, "--model", changed_model(bad, lambda header: header.update(version=99))]
    elif content is not None:
        bad.write_bytes(content)
    done = cli("score", *arguments, "--out", tmp_path / "out")
    assert done.returncode == 2
    assert "bad file.wav" in done.stderr
    assert "Traceback" not in done.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "change",
    [
        lambda header: header["parameters"].clear(),
        lambda header: header["parameters"].update(groups=["loudness"]),
        lambda header: header["parameters"]["sound"].update(frame_s=2),
        lambda header: header["arrays"].clear(),
        lambda header: header["svms"].clear(),
    ],
)
def test_a_model_that_lacks_a_part_is_refused(night, tmp_path, change):
    with pytest.raises(screening.ScreeningError):
        screening.score_night(night, model=changed_model(tmp_path / "odd.model", change))


def test_the_demo_finds_what_it_simulated_and_says_that_it_is_simulated(cli, tmp_path):
    assert cli("demo", "--hours", 1, "--out", tmp_path).returncode == 0
    truth = pd.read_csv(tmp_path / "simulated-night/events.csv")
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["events_per_hour"] == pytest.approx(len(truth), abs=3)
    assert "This night was simulated." in summary["warnings"]


def test_the_public_names_are_these():
    public = {"NightResult", "ScreeningError", "__version__", "score_night", "write_outputs"}
    public |= {"evaluate", "train", "window_features"}
    assert set(screening.__all__) == public
    assert all(getattr(screening, name) for name in public)
    assert {"audio", "spo2", "effort", "flow", "model"} <= set(
        inspect.signature(screening.score_night).parameters
    )


def test_the_version_is_shown(cli):
    assert cli("--version").stdout.strip() == screening.__version__


def test_a_recording_beside_folders_of_nights_is_not_passed_over(cli, night, tmp_path):
    shutil.copytree(night, tmp_path / "nights/p01/first")
    shutil.copy(night / "night.flac", tmp_path / "nights")
    done = cli("cohort", tmp_path / "nights", "--out", tmp_path / "out")
    assert (done.returncode, "beside" in done.stderr) == (2, True)


def test_scoring_imports_no_slow_library(night):
    script = "import sys, screening; screening.score_night(sys.argv[1]); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script, night], capture_output=True, text=True)
    assert "pandas" in done.stdout.split()
    assert not {"sklearn", "skops", "scipy", "librosa", "mlflow"} & set(done.stdout.split())


def test_earlier_results_in_the_nights_folder_are_no_inputs(night, tmp_path):
    shutil.copy(night / "ring.csv", tmp_path)
    first = screening.score_night(tmp_path)
    screening.write_outputs(first, str(tmp_path))
    assert screening.score_night(tmp_path).summary == first.summary
