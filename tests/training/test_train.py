import json
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import screening
from screening.errors import ScreeningError
from screening.io.cohorts.entry import write_review
from screening.io.cohorts.find import find_nights
from screening.models.file import load_model
from screening.models.search import load_grid
from screening.sensors.sound.frames import SoundSettings
from screening.training.fit import GRIDS, grid_of
from screening.training.run import train_personal
from screening.training.trained import seen_in_training
from tests.cohort.conftest import cluster  # noqa: F401
from tests.training.conftest import write_own_nights

pytestmark = pytest.mark.usefixtures("blank_pictures")


@pytest.fixture(scope="module")
def local_model(people, small_grid, cache):
    """The default model from Python, which the command and a cluster must both reproduce."""
    return screening.train(people, grid=small_grid, cache=cache, jobs=1)


@pytest.fixture
def untracked(command, small_grid, cache, tmp_path, monkeypatch):
    """`screening train` with a small grid and without MLflow, which takes seconds a run."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("screening.training.tracking.check_tracking", lambda: None)
    monkeypatch.setattr("screening.training.run.record", lambda *_: "none")
    return partial(command, "train", "--out=m", "--grid", small_grid, "--cache", cache)


def delay(path, column, by_s):
    table = pd.read_csv(path)
    table[column] += by_s
    table.to_csv(path, index=False)


def test_one_person_is_held_out_and_the_run_is_recorded(
    people, local_model, command, small_grid, cache, store, mlflow
):
    output = command(
        "train", people, "--out=a.model", "--grid", small_grid, "--cache", cache
    ).stdout
    model = load_model(Path("a.model"))
    assert (model.trained_on.people, model.trained_on.data) == (3, "simulated")
    assert sum(bool(seen_in_training(model, person.name, [])) for person in people.iterdir()) == 3
    assert "Tested on 1 night of 1 person: simulated data" in output
    mlflow.set_tracking_uri(f"sqlite:///{store}")
    run = mlflow.get_run(output.split()[-1].rstrip("."))
    assert run.data.metrics["test.events.f1"] == model.metrics["test"]["events"]["f1"] > 0.8
    assert run.data.params["sound.rate_hz"] == "5000"

    local_model.save("b.model")
    assert Path("a.model").read_bytes() == Path("b.model").read_bytes()

    results = json.loads(
        command("evaluate", people, "--model=a.model", "--json", "--cache", cache).stdout
    )
    assert results["sensors"] == ["audio"]
    assert "trained on 3 of these 4 nights" in results["warnings"][0]


def test_a_cluster_trains_the_same_model(cluster, people, local_model, untracked):  # noqa: F811
    distributed = pytest.importorskip("distributed")
    with distributed.Client(cluster.address, set_as_default=False) as client:
        with distributed.get_task_stream(client) as stream:
            untracked(people, "--cache=theirs", "--scheduler", cluster.address)
        searches = [task for task in stream.data if "call" in task["key"]]
    assert searches
    assert list(Path("theirs/frames").iterdir())
    local_model.save("here")
    here, there = (load_model(Path(name)) for name in ("here", "m"))
    assert there.metrics == here.metrics
    np.testing.assert_array_equal(there.svms["window"].weights, here.svms["window"].weights)


def test_misaligned_nights_are_moved_or_left_out_aloud(people, own_nights, untracked):
    nights = shutil.copytree(people, Path("nights"), ignore=shutil.ignore_patterns("belt.csv"))
    delay(nights / "person-01/night-01/spo2.csv", "time_s", 200)
    shutil.copy(own_nights / "me/1/spo2.csv", nights / "person-02/night-01")
    result = untracked(nights, "--labels=desaturations")
    assert "person-01/night-01: The clocks" in result.stderr
    assert "Left out person-02/night-01" in result.stderr
    model = load_model(Path("m"))
    assert model.trained_on.nights == 3
    assert model.metrics["held_out"]["kappa"] > 0.7


def test_misplaced_expert_labels_are_left_out(people, untracked):
    nights = shutil.copytree(people, Path("nights"), ignore=shutil.ignore_patterns("person-04"))
    delay(nights / "person-01/night-01/events.csv", "onset_s", 150)
    result = untracked(nights)
    assert "Left out person-01/night-01: its labels fit its sound only when moved" in result.stderr


def test_a_personal_model_is_compared_with_the_shipped_one(own_nights, untracked):
    output = untracked(own_nights).stdout
    row = next(line for line in output.splitlines() if "minute kappa" in line)
    personal, shipped = map(float, row.split()[-2:])
    assert min(personal, shipped) > 0.6
    if abs(personal - shipped) > 0.03:
        assert f"The {'personal' if personal > shipped else 'shipped'} model is better" in output
    assert output.count("kappa, ") == 2
    model = load_model(Path("m"))
    assert (model.name, model.trained_on.nights) == ("personal", 2)


@pytest.mark.parametrize("cause", ["too few events", "too little overlap", "few nights"])
def test_too_little_gets_a_message_and_no_model(cause, own_nights, untracked):
    nights, drop = own_nights, 3
    if cause == "too few events":
        drop = 15
    elif cause == "too little overlap":
        nights = shutil.copytree(own_nights, "nights", ignore=shutil.ignore_patterns("1"))
    else:
        nights = write_own_nights(Path("nights"), 1, hours=1.2, events_per_hour=40)
    with pytest.raises(ScreeningError, match=cause):
        untracked(nights, "--no-align", f"--odi-drop={drop}")
    assert not Path("m").exists()


def test_a_review_labels_a_personal_model_without_mlflow(
    own_nights, cache, tmp_path, monkeypatch, small_grid
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(GRIDS, "default", load_grid(small_grid))
    for extra in ("mlflow", "matplotlib", "librosa"):
        monkeypatch.setitem(sys.modules, extra, None)
    shutil.copytree(own_nights, "nights")
    write_review(Path("nights/me/0/review.json"), [], [(0, 60)], sound_start_s=0)
    with ThreadPoolExecutor(1) as thread:
        work = thread.submit(
            train_personal, find_nights(Path("nights")), Path("m"), cache_dir=cache
        )
    result = work.result()
    assert result.labels == load_model(Path("m")).trained_on.labels == "desaturations and user"
    assert min(result.personal["kappa"], result.shipped["kappa"]) > 0.5
    assert list(result.kappa_by_night) == ["0", "1"]


def test_a_failing_store_comes_after_the_results(people, command, small_grid, store):
    nights = shutil.copytree(people, "nights", ignore=shutil.ignore_patterns("*.wav", "belt.csv"))
    Path("mlruns").write_text("in the way")
    result = command("train", nights, "--out=m", "--grid", small_grid)
    assert "kappa" in result.stdout
    assert result.stdout.endswith("Wrote m.\n")
    (warning,) = [line for line in result.stderr.splitlines() if "MLflow" in line]
    assert "mlruns" in warning
    assert "MLFLOW_TRACKING_URI" not in warning
    assert "Traceback" not in result.stderr


def test_out_is_never_a_file_of_the_users(people, command, store):
    Path("thesis.txt").write_text("mine")
    with pytest.raises(ScreeningError, match="not written by this command"):
        command("train", people, "--out=thesis.txt")


def test_labelled_spo2_alone_trains_the_spo2_model(people, untracked):
    nights = shutil.copytree(people, "nights", ignore=shutil.ignore_patterns("*.wav", "belt.csv"))
    untracked(nights)
    assert load_model(Path("m")).kind == "spo2"
    for labels in Path(nights).rglob("events.csv"):
        labels.unlink()
    with pytest.raises(ScreeningError, match="none can be used"):
        untracked(nights, "--experiment=spo2", "--labels=desaturations")


def test_the_flags_set_the_sound_the_window_and_the_drop(people, untracked, monkeypatch):
    """The recipe is what the pipeline builds from params.yaml, and its tests follow it further."""
    monkeypatch.setattr(
        "screening.training.run.train_nights", trainer := Mock(side_effect=KeyError)
    )
    flags = "--experiment=paper --sound-rate=4000 --band 100 1500 --window=30 --odi-drop=4 --rate=2"
    with pytest.raises(KeyError):
        untracked(people, *flags.split())
    _, _, recipe, design, _ = trainer.call_args.args
    assert recipe.sound == design.sound == SoundSettings(4000, 100, 1500)
    assert (recipe.paper.window_s, recipe.labels.drop, recipe.inputs.rate_hz) == (30, 4, 2)


@pytest.mark.parametrize(
    ("flags", "told"),
    [
        ("--rate=8000", "rows a second of a table.* give --sound-rate 8000"),
        ("--window=30", "no effect on the `default` model"),
        ("--experiment=spo2 --sound-rate=8000", "no effect on the `spo2` model"),
        ("--experiment=typing --odi-drop=4", "no effect on the `typing` model"),
        ("--band 3000 100", "cannot be used"),
    ],
)
def test_a_flag_that_cannot_be_meant_is_refused(flags, told, people, untracked):
    with pytest.raises(ScreeningError, match=told):
        untracked(people, *flags.split())


def test_a_named_classifier_goes_from_a_grid_to_cohorts_and_mlflow(people, command, store, mlflow):
    nights = shutil.copytree(people, "nights", ignore=shutil.ignore_patterns("*.wav", "belt.csv"))
    grid = "estimator: RandomForestClassifier\nparameters: {n_estimators: 5, max_depth: [2, null]}"
    Path("grid.yaml").write_text(grid)
    output = command("train", nights, "--out=m", "--grid=grid.yaml").stdout
    assert "estimator=RandomForestClassifier, n_estimators=5" in output
    command("cohort", nights, "--model=m", "--out=scored")
    night = Path(nights, "person-01/night-01")
    result = screening.score_night(night, model="m")
    assert not result.windows.probability.equals(screening.score_night(night).windows.probability)
    assert pd.read_csv("scored/summary.csv").events_per_hour[0] == result.events_per_hour > 15

    mlflow.set_tracking_uri(f"sqlite:///{store}")
    runs = mlflow.search_runs(experiment_names=["apnea-screening"])
    assert set(runs["params.max_depth"].dropna()) == {"2", "None"}
    table = screening.window_features(night, sensor="spo2")
    registered = mlflow.pyfunc.load_model("models:/apnea-spo2/1").predict(table)
    assert registered == pytest.approx(load_model(Path("m")).svms["minute"].probability(table))
    assert all("skops==" in path.read_text() for path in Path("mlruns").rglob("requirements.txt"))


def test_a_classifier_learns_the_sound_and_the_types(people, cache):
    pipeline = make_pipeline(StandardScaler(), LogisticRegression(max_iter=500))
    how = {"cache": cache, "jobs": 1, "warn": print}
    sound = screening.train(people, pipeline, **how)
    assert (sound.trained_on.people, sound.metrics["test"]["events"]["f1"] > 0.8) == (3, True)
    typing = screening.train(people, pipeline, experiment="typing", **how)
    assert typing.metrics["held_out"]["accuracy"] > 0.85
    night = people / "person-01/night-01"
    table = screening.window_features(night, cache=cache)
    assert list(sound.estimator.feature_names_in_) == table.attrs["features"]
    result = screening.score_night(night, model=[sound, typing])
    own = sound.svms["window"].probability(table)[table.scorable]
    assert result.scored.traces["probability"].values[table.scorable] == pytest.approx(own)
    assert {"obstructive", "central"} <= set(result.events.type)


@pytest.mark.parametrize(
    ("options", "told"),
    [
        ({"estimator": LogisticRegression}, "not an instance"),
        ({"estimator": LogisticRegression(), "experiment": "paper"}, "`paper` cannot take"),
        ({"estimator": LogisticRegression(), "grid": {"estimator": "SVC"}}, "only one"),
        ({"grid": {"c": [1]}}, "unknown key 'c'"),
        ({"experiment": "sound"}, "not known"),
        ({"odi_drop": 0}, "drop must be"),
    ],
)
def test_the_function_refuses_what_it_cannot_do(options, told, people):
    with pytest.raises(ScreeningError, match=told):
        screening.train(people, **options)


def test_an_estimator_keeps_its_own_settings_unless_the_grid_lists_others():
    given = LogisticRegression(C=7)
    assert grid_of("default", None, given).candidates() == [{}]
    assert not grid_of("default", None, given).scaled
    assert grid_of("default", {"C": [1, 2]}, given).candidates() == [{"C": 1}, {"C": 2}]
    assert grid_of("spo2", {"folds": 3}, None) == replace(GRIDS["spo2"], folds=3)
