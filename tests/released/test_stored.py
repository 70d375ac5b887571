"""What users stored with a release opens whole, and its models score as they did."""

import json
import sqlite3
import sys
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import screening
from screening.cli.app import app
from screening.io.arrays import night_from_arrays
from screening.models.file import load_model, save_model
from screening.report.trends import TrendRow, write_trends
from screening.sensors.sound.detect import score_sound, sound_settings
from screening.sensors.sound.frames import sound_frames
from screening.training.tracking import track
from screening.training.trained import Trained
from tests.released import built

# test_0_2.py has the whole nights of the next release.
first_release = pytest.mark.parametrize("release", ["0.1"])


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def probe_rows(svm):
    rows = svm.mean + svm.scale * np.linspace(-1, 1, 5)[:, None]
    return pd.DataFrame(rows, columns=svm.feature_names) if svm.feature_names else rows


def test_every_kind_of_model_opens_whole_and_survives_saving(release, stored, promised):
    kinds = set()
    for name, pinned in promised["models"].items():
        save_model(load_model(stored / f"{name}.model"), stored / "again")
        for model in load_model(stored / f"{name}.model"), load_model(stored / "again"):
            assert model.svms.keys() == pinned["svms"].keys()
            for key, svm in model.svms.items():
                assert svm.probability(probe_rows(svm)) == pytest.approx(
                    pinned["svms"][key], abs=1e-4
                )
        kinds.add(model.kind)
    assert kinds == {"sound", "spo2", "typing", *(["paper"] if release == "0.1" else [])}


@first_release
@pytest.mark.parametrize("name", ["shipped-sound", "trained-sound"])
def test_a_sound_model_scores_as_it_did(name, stored, promised):
    model, pinned = load_model(stored / f"{name}.model"), promised["models"][name]
    parts = night_from_arrays({"sound": built.sound()}, None).sound
    found = score_sound(sound_frames(parts, sound_settings(model)), model, built.SECONDS)
    np.testing.assert_allclose(found.minute_probability, pinned["minutes"], atol=0.002)
    assert len(pinned["events"]) >= 10
    assert [[e.onset_s, e.duration_s, e.type] for e in found.events] == pinned["events"]
    result = screening.score_night(audio=built.sound(), model=stored / f"{name}.model")
    assert list(result.events.onset_s) == pytest.approx([e[0] for e in pinned["events"]], abs=1)


@first_release
@pytest.mark.parametrize("name", ["shipped-spo2", "trained-spo2"])
def test_an_spo2_model_gives_the_minutes_that_it_did(name, stored, promised):
    windows = screening.score_night(spo2=built.spo2(), model=stored / f"{name}.model").windows
    pinned = promised["models"][name]["minutes"]
    np.testing.assert_allclose(windows.probability.astype(float), pinned, atol=0.002)


@first_release
@pytest.mark.parametrize(
    ("name", "still"), [("shipped-typing", "central"), ("trained-typing", "mixed")]
)
def test_a_typing_model_types_as_it_did(name, still, stored):
    """`still` is what the release called a pause with a still belt; the small model errs there."""
    signals = {"audio": built.sound(), "spo2": built.spo2(), "effort": built.effort()}
    events = screening.score_night(**signals, model=stored / f"{name}.model").events
    apneas = events[events.type != "hypopnea"]
    assert len(apneas) >= 8
    expected = np.where(apneas.onset_s < built.SECONDS / 2, still, "obstructive")
    assert (apneas.type == expected).mean() >= 0.8


def test_a_calibration_gives_the_readings_that_it_did(stored, promised, tmp_path):
    built.write_ppg(tmp_path)
    out = tmp_path / "spo2.csv"
    run("oximetry", tmp_path / "ppg.csv", "--calibration", stored / "sensor.json", "--out", out)
    readings = pd.read_csv(out).spo2.dropna()[::10].tolist()
    assert readings == pytest.approx(promised["calibrated_spo2"], abs=0.3)


def test_a_cohort_goes_on_in_its_results_folder(stored, tmp_path):
    built.write_nights(tmp_path / "nights")
    before = pd.read_csv(stored / "results/summary.csv")
    said = run("cohort", tmp_path / "nights", "--out", stored / "results", "--jobs=1")
    assert "2 computed" in said  # no result of the older code is reused
    after = pd.read_csv(stored / "results/summary.csv")
    assert list(after)[: before.shape[1]] == list(before)
    unchanged = ["person", "night", "recording_s", "odi3", "odi4", "spo2_mean", "t90_s", "report"]
    pd.testing.assert_frame_equal(after[unchanged], before[unchanged])


def test_its_summaries_still_make_a_page_of_trends(stored, tmp_path):
    paths = sorted(stored.glob("results/p01/*/summary.json"))
    rows = [TrendRow("p01", path.parent.name, json.loads(path.read_bytes())) for path in paths]
    write_trends(rows, tmp_path)
    page = (tmp_path / "trends.html").read_text("utf-8")
    assert f"{rows[0].summary['events_per_hour']:.1f}" in page


def test_evaluate_goes_on_in_its_folder_with_the_same_keys(stored, tmp_path):
    built.write_nights(tmp_path / "nights")
    for folder in tmp_path.glob("nights/*/*"):
        events = pd.DataFrame(built.PAUSES, columns=["onset_s", "duration_s"])
        events.to_csv(folder / "events.csv", index=False)
    out = stored / "evaluation"

    def names():
        results = json.loads((out / "evaluation.json").read_bytes())
        return {*pd.json_normalize(results), *pd.read_csv(out / "nights.csv")}

    before = names()
    run("evaluate", tmp_path / "nights", "--out", out, "--jobs=1")
    assert before <= names()


def test_an_mlflow_store_serves_its_models_and_takes_new_runs(
    release, stored, promised, monkeypatch
):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    monkeypatch.chdir(stored)
    monkeypatch.setattr(sys, "path", [*sys.path])  # MLflow adds a model's own code to it
    import mlflow
    from mlflow.db import commands

    with closing(sqlite3.connect("mlflow.db")) as store:
        store.executescript((stored / "mlflow.sql").read_text().replace("ROOT", stored.as_posix()))
    uri = f"sqlite:///{stored / 'mlflow.db'}"
    commands.main(["upgrade", uri], standalone_mode=False)  # for an MLflow newer than the store
    client = mlflow.MlflowClient(uri, uri)
    (version,) = client.search_model_versions("name = 'apnea-default'")
    assert client.get_run(version.run_id).data.tags["version"] == f"{release}.0"
    try:
        mlflow.set_tracking_uri(uri)
        loaded = mlflow.pyfunc.load_model("models:/apnea-default/1")
        if release != "0.1":
            built.write_nights(stored / "nights")
            scorer = mlflow.pyfunc.load_model("models:/apnea-spo2-night/1")
            scored = scorer.predict(sorted(map(str, stored.glob("nights/*/*"))))
            assert list(scored.odi3) == list(pd.read_csv(stored / "results/summary.csv").odi3)
    finally:
        mlflow.set_tracking_uri(None)
    model = loaded.get_raw_model()
    pinned = promised["models"]["trained-sound"]["svms"]["window"]
    assert loaded.predict(probe_rows(model.svms["window"])) == pytest.approx(pinned, abs=1e-4)

    candidates = pd.DataFrame({"svm": ["window"], "C": 1, "gamma": 1, "score": 1})
    track(Trained(model, candidates, pd.DataFrame({"label": [0, 1], "probability": [0, 1.0]})), {})
    assert len(client.search_model_versions("name = 'apnea-default'")) == 2
