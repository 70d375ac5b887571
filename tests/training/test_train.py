import json
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest

from screening.errors import ScreeningError
from screening.io.cohorts.find import find_nights
from screening.io.cohorts.review import write_review
from screening.models.file import load_model
from screening.models.search import load_grid
from screening.simulate.night import write_night
from screening.training.data.seen import seen_in_training
from screening.training.experiments.fit import GRIDS
from screening.training.run import train_personal


def delay(path, column, by_s):
    table = pd.read_csv(path)
    table[column] += by_s
    table.to_csv(path, index=False)


def test_one_person_is_held_out_and_the_run_is_recorded(people, command, small_grid, store, mlflow):
    output = command("train", people, "--out=a.model", "--grid", small_grid).stdout
    model = load_model(Path("a.model"))
    assert (model.trained_on.people, model.trained_on.data) == (3, "simulated")
    assert sum(bool(seen_in_training(model, person.name, [])) for person in people.iterdir()) == 3
    assert "Tested on 1 night of 1 person: simulated data" in output
    mlflow.set_tracking_uri(f"sqlite:///{store}")
    run = mlflow.get_run(output.split()[-1].rstrip("."))
    assert run.data.metrics["test.events.f1"] == model.metrics["test"]["events"]["f1"] > 0.8
    assert run.data.params["sound.rate_hz"] == "5000"

    command("train", people, "--out=b.model", "--grid", small_grid)
    assert Path("a.model").read_bytes() == Path("b.model").read_bytes()

    results = json.loads(command("evaluate", people, "--model=a.model", "--json").stdout)
    assert results["sensors"] == ["audio"]
    assert "trained on 3 of these 4 nights" in results["warnings"][0]


def test_misaligned_nights_are_moved_or_left_out_aloud(people, command, small_grid, store):
    nights = shutil.copytree(people, Path("nights"), ignore=shutil.ignore_patterns("belt.csv"))
    delay(nights / "person-01/night-01/spo2.csv", "time_s", 200)
    write_night(Path("other"), hours=2 / 3, seed=99, events_per_hour=40, rate_hz=5000)
    shutil.copy("other/spo2.csv", nights / "person-02/night-01")
    result = command("train", nights, "--out=m", "--labels=desaturations", "--grid", small_grid)
    assert "person-01/night-01: The clocks" in result.stderr
    assert "Left out person-02/night-01" in result.stderr
    model = load_model(Path("m"))
    assert model.trained_on.nights == 3
    assert model.metrics["held_out"]["kappa"] > 0.7


def test_misplaced_expert_labels_are_left_out(people, command, small_grid, store):
    nights = shutil.copytree(people, Path("nights"))
    delay(nights / "person-01/night-01/events.csv", "onset_s", 150)
    result = command("train", nights, "--out=m", "--grid", small_grid)
    assert "Left out person-01/night-01: its labels fit its sound only when moved" in result.stderr


def write_own_nights(count, **options):
    for night in range(count):
        write_night(
            folder := Path(f"nights/me/{night}"), seed=night, person=1, rate_hz=5000, **options
        )
        for name in ("events.csv", "belt.csv"):
            (folder / name).unlink()


def test_a_personal_model_is_compared_with_the_shipped_one(command, small_grid, store, mlflow):
    write_own_nights(3, hours=2 / 3, events_per_hour=30)
    output = command("train", "nights", "--out=m", "--grid", small_grid).stdout
    row = next(line for line in output.splitlines() if "minute kappa" in line)
    personal, shipped = map(float, row.split()[-2:])
    assert min(personal, shipped) > 0.6
    if abs(personal - shipped) > 0.03:
        assert f"The {'personal' if personal > shipped else 'shipped'} model is better" in output
    assert output.count("kappa, ") == 3
    model = load_model(Path("m"))
    assert (model.name, model.trained_on.nights) == ("personal", 3)


@pytest.mark.parametrize(
    ("count", "hours", "events_per_hour", "cause"),
    [(2, 0.7, 2, "too few events"), (2, 0.3, 50, "too little overlap"), (1, 1.2, 40, "few nights")],
)
def test_too_little_gets_a_message_and_no_model(
    count, hours, events_per_hour, cause, command, store
):
    write_own_nights(count, hours=hours, events_per_hour=events_per_hour)
    with pytest.raises(ScreeningError, match=cause):
        command("train", "nights", "--out=m", "--no-align")
    assert not Path("m").exists()


def test_a_review_labels_a_personal_model_without_mlflow(tmp_path, monkeypatch, small_grid):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(GRIDS, "default", load_grid(small_grid))
    for extra in ("mlflow", "matplotlib", "librosa"):
        monkeypatch.setitem(sys.modules, extra, None)
    write_own_nights(2, hours=2 / 3, events_per_hour=30)
    write_review(Path("nights/me/0/review.json"), [], [(0, 60)], sound_start_s=0)
    with ThreadPoolExecutor(1) as thread:
        work = thread.submit(
            train_personal, find_nights(Path("nights")), Path("m"), cache_dir=Path("c")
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


def test_labelled_spo2_alone_trains_the_spo2_model(people, command, small_grid, store):
    nights = shutil.copytree(people, "nights", ignore=shutil.ignore_patterns("*.wav", "belt.csv"))
    command("train", nights, "--out=m", "--grid", small_grid)
    assert load_model(Path("m")).kind == "spo2"
    for labels in Path(nights).rglob("events.csv"):
        labels.unlink()
    with pytest.raises(ScreeningError, match="none can be used"):
        command("train", nights, "--out=m", "--experiment=spo2", "--labels=desaturations")
