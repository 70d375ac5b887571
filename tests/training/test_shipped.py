"""The pipeline of the shipped models: its graph, a small run of its stages, and what it shipped."""

import json
import shutil
import subprocess
import sys
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import yaml

from screening.models.file import load_model, shipped_model
from screening.sensors.sound.detect import sound_model
from screening.simulate.night import write_night
from screening.training.shipped import models, parts, work
from screening.training.shipped.__main__ import run_stage

ROOT = Path(__file__).parents[2]
PIPELINE = ROOT / "models/shipped"
STAGES = yaml.safe_load((PIPELINE / "dvc.yaml").read_bytes())["stages"]
PARAMS = yaml.safe_load((PIPELINE / "params.yaml").read_bytes())
NO_TORCH = find_spec("torch") is None
KINDS = dict.fromkeys(PARAMS["nights"]["kinds"], 1) | {"plain": 5}
SMALL = {
    "parts": {"speakers": [], "synthetic_speakers": []},
    "scenes": {"training": 8, "development": 2},
    "network": {"steps": 4, "batch": 2, "checkpoint_steps": 2},
    "nights": {"seconds": 620, "kinds": KINDS},
    "bedrooms": {"seconds": 120, "development": 1, "test": 1, "clips": 1},
    "typing": {"people": 3},
    "ship": {"into": "shipped"},
}


def test_each_stage_names_its_settings_and_follows_what_it_reads():
    done = set()
    for name, stage in STAGES.items():
        assert stage.get("params", []) == [name] * (name in PARAMS)
        read = {Path(dep).stem for dep in stage["deps"] if dep.startswith("work/")}
        assert read <= done
        assert all((PIPELINE / dep).exists() for dep in stage["deps"] if dep.startswith(".."))
        assert len(set(stage["deps"])) == len(stage["deps"])
        done.add(name)


@pytest.mark.parametrize("kind", work.MADE_BY)
def test_a_shipped_model_is_what_these_settings_made(kind):
    stages = shipped_model(kind).metrics["made_by"]["stages"]
    assert {name: record["params"] for name, record in stages.items()} == {
        name: PARAMS.get(name, {}) for name in stages
    }
    cards = json.loads((PIPELINE / "metrics.json").read_bytes())
    assert cards[kind] == {name: record["metrics"] for name, record in stages.items()}


def test_a_stopped_stage_goes_on_unless_its_inputs_have_changed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    made = []

    def make(item):
        made.append(item)
        return {"item": np.array(item)}

    work.Stage("some", {}, "one", jobs=1).fill(make, {"a": 1, "b": 2})
    work.Stage("some", {}, "one", jobs=1).fill(make, {"a": 1, "b": 2, "c": 3})
    work.Stage("some", {}, "other", jobs=1).fill(make, {"a": 4})
    assert made == [1, 2, 3, 4]
    assert [work.load_arrays(path)["item"] for path in work.files_of("some")] == [4]


@pytest.fixture(scope="module")
def small(data, empty_store, tmp_path_factory):
    """A copy of the pipeline with small settings, run as far as the scenes."""
    root = tmp_path_factory.mktemp("clone")
    (folder := root / "models/shipped").mkdir(parents=True)
    (folder / "public").mkdir()
    for name in ("bedroom", "sounds", "timelines", "apnea-ecg", "belt-holds"):
        (folder / "public" / name).symlink_to(data / name)
    (folder / "public/hugcdn").mkdir()
    for path in [*sorted(data.glob("hugcdn/C*"))[:4], *sorted(data.glob("hugcdn/D*"))[:4]]:
        (folder / "public/hugcdn" / path.name).symlink_to(path)
    clips = work.load_arrays(data / "snorers.npz")
    work.save_arrays(folder / "public/snorers.npz", {name: clips[name] for name in ("00", "02")})
    for name in ("screening", "features", "models/decision.yaml"):
        (root / name).symlink_to(ROOT / name)
    for kind in ("sound", "spo2", "typing"):
        grid = {"C": [1], "gamma": [0.01], "folds": 2, "search_rows": 600, "final_rows": 600}
        (root / f"models/{kind}.yaml").write_text(yaml.safe_dump(grid))
    params = PARAMS | {name: PARAMS[name] | own for name, own in SMALL.items()} | {"jobs": 1}
    (folder / "params.yaml").write_text(yaml.safe_dump(params, sort_keys=False))
    shutil.copy(PIPELINE / "dvc.yaml", folder)
    shutil.copy(empty_store, folder / "mlflow.db")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.delenv("MLFLOW_TRACKING_URI", raising=False)
        patch.setattr(work, "track", lambda *_, **__: None)  # test_tracking.py has that
        patch.setattr(models, "write_night", partial(write_night, hours=0.5, rate_hz=5000))
        run_stage("parts")
        run_stage("scenes")
        yield folder


def test_no_source_is_in_two_splits(small):
    splits = [parts.load_parts(parts.parts_file(split)) for split in parts.SPLITS]
    for field in ("snores", "breaths", "backgrounds", "household"):
        takes = [{t.tobytes() for own in getattr(s, field).values() for t in own} for s in splits]
        assert all(takes)
        assert sum(map(len, takes)) == len(set.union(*takes))
    people = [{*split.snores, *split.breaths} for split in splits]
    assert sum(map(len, people)) == len(set.union(*people))


@pytest.mark.skipif(NO_TORCH, reason="no PyTorch: install the extra `rebuild`")
def test_the_network_resumes_exactly_and_scores_as_it_trained(small):
    import torch

    from screening.sensors.sound.network import Network
    from screening.training.shipped import network

    run_stage("network")
    whole = work.load_arrays(small / "work/network/network.npz")
    scenes = work.load_arrays(small / "work/scenes/training-000000.npz")
    torch.manual_seed(0)
    trainer = network.Trainer(PARAMS["network"] | SMALL["network"])
    for step in range(2):
        trainer.step(scenes, step)
    work.save_arrays(small / "work/network/checkpoint.npz", trainer.state(2))
    run_stage("network")
    resumed = work.load_arrays(small / "work/network/network.npz")
    assert all(np.array_equal(whole[name], resumed[name]) for name in whole)
    rows = scenes["input"][0].astype(np.float32)
    expected = trainer.classifier(torch.from_numpy(rows[None]))
    for ours, theirs in zip(
        Network.from_arrays(trainer.classifier.arrays())(rows), expected, strict=True
    ):
        np.testing.assert_allclose(ours, theirs[0].detach(), rtol=1e-3, atol=1e-3)


def test_a_small_run_ends_in_models_that_score_and_say_what_made_them(small, mlflow):
    # Four steps teach a network nothing, so the later stages go on from the shipped one.
    sound = shipped_model("sound")
    work.save_arrays(small / "work/network/network.npz", sound_model(sound).network.to_arrays())
    (small / "work/network.json").write_text(
        json.dumps(sound.metrics["made_by"]["stages"]["network"])
    )
    later = list(STAGES)[list(STAGES).index("network") + 1 :]
    for name in later:
        run_stage(name)
    model = load_model(small / "shipped/sound.model")
    stages = model.metrics["made_by"]["stages"]
    assert stages["nights"]["metrics"] == {"nights": sum(KINDS.values())}
    assert stages["test"]["metrics"]["Recorded snorers"]["nights"] == 2
    assert model.metrics["held_out"]["auc"] > 0.7
    assert {path.stem for path in (small / "shipped").iterdir()} == set(work.MADE_BY)
    mlflow.set_tracking_uri(f"sqlite:///{small}/mlflow.db")
    runs = mlflow.search_runs(experiment_names=["apnea-screening"], output_format="list")
    assert {f"shipped-{name}" for name in later} <= {run.info.run_name for run in runs}


def test_a_stage_that_is_run_elsewhere_says_so(tmp_path):
    command = [sys.executable, "-m", "screening.training.shipped", "parts"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, "make models" in done.stderr) == (2, True)
