import json
import os
import site
import socket
import sqlite3
import subprocess
import sys
import time
import urllib.request
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest

import screening
from screening.errors import ScreeningError
from screening.models.file import Model, TrainedOn, shipped_model
from screening.models.search import Grid, search_svm
from screening.training.tracking import EXPERIMENT, check_tracking, track, tracking_uri
from screening.training.trained import Trained

FEATURES = pd.DataFrame(np.random.default_rng(0).standard_normal((120, 2)), columns=["a", "b"])
LABELS = (FEATURES.a + FEATURES.b > 0).to_numpy()


@pytest.fixture(scope="module")
def trained():
    people = np.arange(120) % 4
    search = search_svm(FEATURES, LABELS, people, Grid((1, 10), (0.1,)))
    origin = TrainedOn("simulated", "points", "construction", 4, 4, "f1n6er")
    model = Model("sound", "toy", origin, search.best, {"window": search.svm})
    held_out = pd.DataFrame({"person": people, "label": LABELS, "probability": search.held_out})
    return Trained(model, search.candidates.assign(svm="window"), held_out)


def check_read_back(mlflow, run_id, trained, tmp_path):
    run = mlflow.get_run(run_id)
    assert run.info.status == "FINISHED"
    assert run.data.params["labels.drop"] == "3"
    assert run.data.tags["data_fingerprint"] == "f1n6er"
    if (root := Path(__file__).parents[2]).joinpath(".git").exists():
        log = subprocess.check_output(["git", "log", "--format=%H"], cwd=root, text=True)
        assert run.data.tags["commit"] in log.split()
    right = (trained.held_out.probability >= 0.5) == LABELS
    assert run.data.metrics["accuracy"] == pytest.approx(right.mean())
    children = mlflow.search_runs(
        experiment_names=[EXPERIMENT], filter_string=f"tags.mlflow.parentRunId = '{run_id}'"
    ).sort_values("params.C")
    assert list(children["metrics.score"]) == pytest.approx(list(trained.candidates.score))
    plots = {Path(item.path).name for item in mlflow.MlflowClient().list_artifacts(run_id, "plots")}
    assert {"roc.png", "precision_recall.png", "confusion.png", "grid.png"} <= plots
    (kept := tmp_path / "downloaded").mkdir()
    loaded = mlflow.pyfunc.load_model("models:/apnea-toy/latest", dst_path=str(kept))
    expected = trained.model.svms["window"].probability(FEATURES)
    assert loaded.predict(FEATURES[["b", "a"]]) == pytest.approx(expected)
    suffixes = {p.suffix for p in kept.rglob("*") if p.is_file() and "code" not in p.parts}
    assert ".model" in suffixes
    assert suffixes <= {".model", ".yaml", ".txt", ""}


def test_a_run_is_read_back_from_the_local_store(trained, store, mlflow, tmp_path):
    run_id = track(trained, {"labels": {"drop": 3}})
    mlflow.set_tracking_uri(f"sqlite:///{store}")
    check_read_back(mlflow, run_id, trained, tmp_path)
    assert {path.read_bytes()[:4] for path in Path("mlruns").rglob("plots/*.png")} == {b"\x89PNG"}


@pytest.fixture
def server(store, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "mlflow", "server", "--workers", "1", "--port", str(port)]
    command += ["--host", "127.0.0.1", "--backend-store-uri", f"sqlite:///{store}"]
    env = os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    with (tmp_path / "server.log").open("w") as log:
        process = subprocess.Popen(command, env=env, stdout=log, stderr=log, process_group=0)
    try:
        for _ in range(1200):
            assert process.poll() is None, (tmp_path / "server.log").read_text()
            try:
                urllib.request.urlopen(f"http://127.0.0.1:{port}/health").close()
                break
            except OSError:
                time.sleep(0.25)
        yield f"http://127.0.0.1:{port}"
    finally:
        os.killpg(process.pid, 9)
        process.wait()


def test_a_run_is_read_back_from_a_server(
    trained, server, mlflow, blank_pictures, monkeypatch, tmp_path
):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", server)
    run_id = track(trained, {"labels": {"drop": 3}})
    mlflow.set_tracking_uri(server)
    assert mlflow.get_run(run_id).info.artifact_uri.startswith("mlflow-artifacts:")
    check_read_back(mlflow, run_id, trained, tmp_path)


# Runs with the libraries but without this project: -S skips the link that installs it.
FRESH = """
import importlib.util, json, sys
sys.path += json.loads(sys.argv[1])
assert not importlib.util.find_spec("screening")
import mlflow
mlflow.set_tracking_uri("sqlite:///mlflow.db")
for extra in ("dvc", "librosa", "matplotlib", "sklearn", "wfdb"):
    sys.modules[extra] = None
print(mlflow.pyfunc.load_model("models:/apnea-spo2-night/1").predict(sys.argv[2:]).to_json())
print(mlflow.pyfunc.load_model("models:/apnea-spo2/1").get_raw_model().kind)
"""


def test_a_registered_model_scores_nights_where_the_project_is_not_installed(
    trained, people, store, blank_pictures
):
    track(replace(trained, model=shipped_model("spo2")), {}, name="spo2")
    for listed in Path("mlruns").rglob("requirements.txt"):
        assert "apnea-screening" not in listed.read_text()
        assert "soundfile" in listed.read_text()
    night = people / "person-01/night-01"
    files = [night / "spo2.csv", night / "night.wav"]
    libraries = json.dumps(site.getsitepackages())
    command = [
        sys.executable,
        "-I",
        "-S",
        "-c",
        FRESH,
        libraries,
        files[0],
        ";".join(map(str, files)),
    ]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    rows, kind = done.stdout.splitlines()
    expected = [screening.score_night(given).events_per_hour for given in (files[0], files)]
    assert (list(json.loads(rows)["events_per_hour"].values()), kind) == (expected, "spo2")


def test_a_store_that_does_not_work_is_named(store, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "nonsense://store")
    with pytest.raises(ScreeningError, match="Check MLFLOW_TRACKING_URI"):
        check_tracking()


def test_without_the_extra_it_is_named(store, monkeypatch):
    monkeypatch.setitem(sys.modules, "mlflow", None)
    with pytest.raises(ScreeningError, match='"train" extra'):
        check_tracking()


def test_a_store_left_half_made_is_made_anew_in_a_folder_of_any_name(mlflow, tmp_path, monkeypatch):
    (folder := tmp_path / "my%20runs? #1").mkdir()
    monkeypatch.chdir(folder)
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    with closing(sqlite3.connect("mlflow.db")) as half_made:
        half_made.execute("CREATE TABLE experiments (experiment_id INTEGER)")
    check_tracking()
    client = mlflow.MlflowClient(tracking_uri())
    run = client.create_run(client.get_experiment_by_name(EXPERIMENT).experiment_id)
    client.log_text(run.info.run_id, "kept", "note.txt")
    check_tracking()
    assert client.get_run(run.info.run_id)
    assert list(tmp_path.iterdir()) == [folder]
    assert [note.read_text() for note in folder.glob("mlruns/**/note.txt")] == ["kept"]


def test_a_store_is_not_there_until_it_is_whole(mlflow, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    monkeypatch.setattr("alembic.command.upgrade", Mock(side_effect=KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt):
        check_tracking()
    assert list(tmp_path.iterdir()) == []
