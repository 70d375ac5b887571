"""The DVC pipeline: its dependencies, and the manual's commands in a fresh repository."""

import ast
import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import chdir
from pathlib import Path

import grimp
import pandas as pd
import pytest
import yaml

import screening
from screening.models.file import load_model
from screening.models.search import load_grid
from screening.simulate.night import write_night
from screening.training.corpus import write_stored
from screening.training.fit import GRIDS
from screening.training.labels import LabelRule
from screening.training.metrics import binary_metrics
from screening.training.stages import KINDS, label_rules, main, project_python, tracks

ROOT = Path(__file__).parents[2]


def test_the_grids_in_files_are_those_of_the_command():
    for experiment, name in ("default", "sound"), ("paper", "paper"), ("typing", "typing"):
        assert load_grid(ROOT / f"models/{name}.yaml") == GRIDS[experiment]
    assert 10 in GRIDS["paper"].C
    assert 1e-4 in GRIDS["paper"].gamma


@pytest.fixture(scope="module")
def graph():
    return grimp.build_graph("screening", cache_dir=None)


STAGES = yaml.safe_load((ROOT / "dvc.yaml").read_bytes())["stages"]


def modules_used_by(function):
    """Return the modules whose names a function of stages.py uses, itself or by its helpers."""
    tree = ast.parse((ROOT / "screening/training/stages.py").read_bytes())
    helpers = {node.name: node for node in tree.body if isinstance(node, ast.FunctionDef)}
    imports = (node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom))
    homes = {name.asname or name.name: node.module for node in imports for name in node.names}
    used, waiting = set(), {function}
    while waiting:
        used.add(name := waiting.pop())
        if name in helpers:
            waiting |= {n.id for n in ast.walk(helpers[name]) if isinstance(n, ast.Name)} - used
    return {homes[name] for name in used if homes.get(name, "").startswith("screening")}


@pytest.mark.parametrize("name", STAGES)
def test_a_stage_depends_on_all_the_code_that_it_uses(name, graph):
    stage = STAGES[name].get("do", STAGES[name])
    program, flag, module, argument, *_ = stage["cmd"].split()
    assert (program, flag) == ("python", "-m")  # nothing that only a POSIX shell can run
    deps = [ROOT / dep for dep in stage["deps"] if dep.startswith("screening")]
    assert all(dep.exists() for dep in deps)
    assert len(set(deps)) == len(deps)
    used = modules_used_by(f"run_{argument}")
    assert used
    imported = {module}.union(used, *map(graph.find_upstream_modules, used))
    paths = {ROOT.joinpath(*each.split(".")) for each in imported}
    files = {path / "__init__.py" if path.is_dir() else path.with_suffix(".py") for path in paths}
    if "screening.models.file" in imported:
        files |= set(ROOT.glob("screening/models/shipped/*"))
    assert not {file for file in files if not any(file.is_relative_to(dep) for dep in deps)}


@pytest.mark.parametrize("python", ["bin/python", "Scripts/python.exe"])
def test_a_stage_finds_an_environment_that_is_not_activated(python, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert project_python() is None
    (path := tmp_path / ".venv" / python).parent.mkdir(parents=True)
    path.touch()
    assert project_python() == path
    monkeypatch.setattr(sys, "prefix", str(tmp_path / ".venv"))
    assert project_python() is None


def commands_in_the_manual(heading):
    section = (ROOT / "docs/training.md").read_text("utf-8").split(heading)[1]
    return section.split("```")[1].splitlines()[1:]


def set_up_project(nights, small_grid, **labels):
    """Fill the working folder with the pipeline's settings, made small, and without MLflow."""
    for name in ("models", "features"):
        shutil.copytree(ROOT / name, name, ignore=shutil.ignore_patterns("dvc", "shipped"))
    params = yaml.safe_load((ROOT / "params.yaml").read_text())
    params |= {"nights": str(nights), "mlflow": False}
    params["simulate"] |= {"people": 1, "hours": 0.05}
    params["labels"] |= labels
    params["paper"]["at_most"] = 40
    params["workers"]["jobs"] = 1
    Path("params.yaml").write_text(yaml.safe_dump(params))
    Path("models/paper.yaml").write_text("C: 10\ngamma: 1e-4\nscaled: false\n")
    for name in ("sound", "spo2", "typing"):
        shutil.copy(small_grid, f"models/{name}.yaml")


def stored(path):
    return json.loads(Path(path).read_text())


def shell(command):
    """Run a command as a user would, on the package in the working folder."""
    env = os.environ | {
        "PYTHONPATH": "",
        "OPENBLAS_NUM_THREADS": "1",  # other tests are using the other cores
        "PYTHONDONTWRITEBYTECODE": "",  # or every stage would compile the package anew
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "DVC_SITE_CACHE_DIR": str(Path(".dvc/tmp/site").absolute()),
    }
    done = subprocess.run(command, shell=True, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def reproduced(people, small_grid, tmp_path_factory):
    """A fresh repository after `dvc repro`."""
    folder = tmp_path_factory.mktemp("project")
    with chdir(folder):
        for name in ("screening", ".dvc"):
            shutil.copytree(ROOT / name, name, ignore=shutil.ignore_patterns("cache", "tmp"))
        for name in ("dvc.yaml", ".dvcignore", ".gitignore"):
            shutil.copy(ROOT / name, name)
        set_up_project(people, small_grid)
        shell("git init")
        shell("git config user.name Tester && git config user.email tester@example.invalid")
        shell('git add . && git commit -m "Start"')
        shell(f'python "{Path(__file__).with_name("warm_dvc.py")}" repro')
    return folder


@pytest.fixture
def project(reproduced, monkeypatch):
    monkeypatch.chdir(reproduced)
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    return reproduced


def test_repro_from_nothing_gives_metrics_plots_and_models_that_score(project, tmp_path):
    assert not shell("git ls-files --modified --others --exclude-standard")
    metrics = stored("models/dvc/metrics.json")
    for name in ("default", "odi", "paper", "spo2", "typing"):
        assert {"recall", "precision", "accuracy", "f1", "kappa", "auc"} <= set(metrics[name])
    assert metrics["default"]["kappa"] > 0.7
    plots = json.loads(shell("dvc plots show --json"))
    assert not plots.get("errors")
    assert len(plots["data"]) == 6

    write_night(tmp_path, hours=0.6, seed=50, events_per_hour=20, rate_hz=5000)
    result = screening.score_night(tmp_path / "night.wav", model="models/dvc/default/sound.model")
    assert result.severity == "moderate"
    result = screening.score_night(tmp_path / "night.wav", model="models/dvc/paper/paper.model")
    assert (result.events_per_hour is not None, result.screen) == (True, "unclear")


def test_desaturations_are_compared_with_experts_on_the_same_people_and_labels(project):
    metrics = stored("models/dvc/metrics.json")
    sides = [metrics[name] for name in ("odi", "default")]
    assert [side["training_labels"] for side in sides] == ["desaturations", "construction"]
    assert [side["test_labels"] for side in sides] == ["construction"] * 2
    difference = sides[0]["event_f1"] - sides[1]["event_f1"]
    assert metrics["odi_less_default"]["event_f1"] == pytest.approx(difference, abs=2e-4)
    odi, default = (stored(f"models/dvc/{name}/run.json") for name in ("odi", "default"))
    assert odi["test"] == default["test"] != []
    assert not set(odi["test"]) & {*odi["training"], *default["training"]}
    assert "decision" not in load_model(Path("models/dvc/odi/sound.model")).parameters


def test_the_tables_are_what_the_catalogue_says(project, people):
    sound, spo2, typing = (
        pd.read_csv(f"features/dvc/{n}.csv") for n in ("sound", "spo2", "typing")
    )
    assert set(sound.groupby("person").time_s.diff().dropna()) == {2}
    assert set(spo2.groupby("person").time_s.diff().dropna()) == {60}
    for table, name, svm in (sound, "default/sound", "window"), (spo2, "spo2/spo2", "minute"):
        known = table[table.scorable].dropna(subset="label")
        chances = load_model(Path(f"models/dvc/{name}.model")).svms[svm].probability(known)
        assert binary_metrics(known.label, chances)["auc"] > 0.8
    truth = pd.read_csv(people / "person-01/night-01/events.csv")
    own = typing.loc[typing.person == "person-01", list(truth)]
    assert len(own.merge(truth)) == len(own) > 10  # no edge was moved
    assert typing.grunts_db.notna().mean() > 0.95  # training hides three in ten


def test_a_change_reruns_the_stages_that_it_bears_on_and_no_others(project):
    def stale_after_adding(path, line):
        before = Path(path).read_bytes()
        Path(path).write_bytes(before + line)
        stale = set(json.loads(shell("dvc status --json")))
        Path(path).write_bytes(before)
        return stale

    assert stale_after_adding("models/sound.yaml", b"folds: 3\n") == {"train@default", "train@odi"}
    stale = stale_after_adding("screening/sensors/sound/frames.py", b"\n")
    assert {"features", "train@default"} <= stale


def test_the_manuals_comparison_of_experiments(project):
    metrics = stored("models/dvc/metrics.json")
    said = {line: shell(line) for line in commands_in_the_manual("### Compare experiments")}
    changed = re.search(r"metrics\.json +(\w+)\.(\w+) +(\S+) +(\S+)", said["dvc metrics diff"])
    experiment, name, before, after = changed.groups()
    now = stored("models/dvc/metrics.json")
    assert (float(before), float(after)) == (metrics[experiment][name], now[experiment][name])
    assert re.search(r"models.spo2\.yaml +C +\[1\] +\[3, 10\]", said["dvc params diff"])
    shown = said["dvc exp show --only-changed --md"]
    assert f"{experiment}.{name}" in shown
    assert "[3, 10]" in shown


def test_a_stage_records_its_run_with_both_sets_of_labels(
    reproduced, people, small_grid, store, mlflow, blank_pictures
):
    set_up_project(people, small_grid)
    settings = Path("params.yaml")
    settings.write_text(settings.read_text().replace("mlflow: false", "mlflow: true"))
    shutil.copytree(
        reproduced / "data", "data", ignore=shutil.ignore_patterns("cache", "windows.*")
    )
    for name in KINDS:
        write_stored(Path(f"models/dvc/{name}/run.json"), {"skipped": "not in this test"})
    main("train", "odi")
    main("evaluate")
    client = mlflow.MlflowClient(f"sqlite:///{store}")
    run = client.get_run(stored("models/dvc/odi/run.json")["mlflow_run"]).data
    assert (run.params["labels.source"], run.params["test_labels.source"]) == (
        "desaturations",
        "auto",
    )
    event_f1 = stored("models/dvc/metrics.json")["odi"]["event_f1"]
    assert run.metrics["test.events.f1"] == pytest.approx(event_f1, abs=1e-4)


def test_no_setting_of_the_training_labels_changes_the_test_labels(
    reproduced, people, small_grid, tmp_path
):
    with chdir(tmp_path):
        set_up_project(people, small_grid, source="desaturations", drop=5)
        main("labels")
    changed, usual = (stored(at / "data/labels.json")["nights"] for at in (tmp_path, reproduced))
    for name, labels in changed.items():
        assert labels["default"]["source"] == "desaturations"
        assert labels["test"] == usual[name]["test"] == usual[name]["default"]


def test_the_released_settings_still_serve():
    released = {"labels": {"source": "desaturations", "drop": 4, "recovery": "rise", "lag_s": 20}}
    assert label_rules(released) == (LabelRule("desaturations", 4), LabelRule("auto", 3))
    assert tracks(released)


@pytest.mark.parametrize(("file", "trained"), [("spo2.csv", "spo2"), ("belt.csv", "typing")])
def test_a_cohort_without_sound_trains_what_its_sensors_allow(
    file, trained, people, small_grid, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    others = {"night.wav", "spo2.csv", "belt.csv"} - {file}
    shutil.copytree(people, "nights", ignore=shutil.ignore_patterns(*others))
    set_up_project("nights", small_grid)
    for stage in ("labels", "features", "tables"):
        main(stage)
    for name in KINDS:
        main("train", name)
    main("evaluate")
    metrics = stored("models/dvc/metrics.json")
    assert {name for name, own in metrics.items() if own} - {"decision"} == {trained}
    assert metrics[trained]["auc"] > 0.8
    assert [path.stem for path in Path("features/dvc").iterdir()] == [trained]
