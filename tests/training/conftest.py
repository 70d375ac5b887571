import copy
import os
import shutil
from contextlib import chdir
from functools import partial

import pytest
from filelock import FileLock
from threadpoolctl import threadpool_limits
from typer.testing import CliRunner

from screening.cli.app import app
from screening.cohort.cache import cache_key
from screening.sensors.sound import tracks
from screening.simulate.night import write_corpus, write_night

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"


@pytest.fixture
def mlflow():
    import mlflow

    yield mlflow
    mlflow.set_tracking_uri(None)


@pytest.fixture(scope="session")
def remembered_tracks():
    """The network's output, computed once for the same frames: the tests share their nights."""
    compute, known = tracks.network_tracks, {}

    def network_tracks(frames, network):
        key = cache_key(frames, network.layers)
        if key not in known:
            known[key] = compute(frames, network)
        return copy.deepcopy(known[key])

    return network_tracks


@pytest.fixture(scope="module", autouse=True)
def _share_work(remembered_tracks):
    """Also keep BLAS to one thread, whose spare threads would only take another test's core."""
    with pytest.MonkeyPatch.context() as patch, threadpool_limits(1):
        patch.setattr(tracks, "network_tracks", remembered_tracks)
        yield


@pytest.fixture
def blank_pictures(monkeypatch):
    """Plots are built, but rendered only in test_tracking.py: that takes seconds a run."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


@pytest.fixture(scope="session")
def shared_folder(tmp_path_factory, worker_id):
    """Give a folder that the first of pytest's workers fills for all of them."""
    own = tmp_path_factory.getbasetemp()
    root = own if worker_id == "master" else own.parent

    def filled(name, fill):
        with FileLock(root / f"{name}.lock"):
            if not (root / name).exists():
                fill(draft := tmp_path_factory.mktemp(name))
                draft.rename(root / name)
        return root / name

    return filled


@pytest.fixture(scope="session")
def empty_store(shared_folder):
    """Making MLflow's tables takes seconds, so the tests copy them."""

    def create(folder):
        import mlflow

        with chdir(folder):
            mlflow.MlflowClient(f"sqlite:///{folder}/mlflow.db").search_registered_models()

    return shared_folder("store", create) / "mlflow.db"


@pytest.fixture
def store(empty_store, tmp_path, monkeypatch):
    """Work in a folder with its own mlflow.db."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    return shutil.copy(empty_store, tmp_path / "mlflow.db")


@pytest.fixture(scope="session")
def command():
    """`screening ARGS...` in this process, which spares each test the imports. Gives the output."""

    def run(*arguments):
        result = CliRunner().invoke(app, [*map(str, arguments), "--jobs=1"], catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result

    return run


@pytest.fixture(scope="session")
def people(shared_folder):
    """Four simulated people of 40 minutes each. Tests that change a file take a copy."""
    nights = {"nights": 1, "hours": 2 / 3, "events_per_hour": (25, 45), "rate_hz": 5000}
    return shared_folder("people", partial(write_corpus, people=4, **nights))


@pytest.fixture(scope="session")
def small_grid(tmp_path_factory):
    path = tmp_path_factory.mktemp("grid") / "grid.yaml"
    path.write_text("C: [1]\ngamma: [0.005, 0.02]\nsearch_rows: 1500\nfinal_rows: 3000\n")
    return path


@pytest.fixture(scope="session")
def cache(shared_folder):
    """Shared, so that the same sound is decoded once."""
    return shared_folder("cache", lambda _: None)


def write_own_nights(folder, count, **options):
    """One person's nights, with a microphone and a ring, and no labels."""
    for night in range(count):
        write_night(own := folder / f"me/{night}", seed=night, person=1, rate_hz=5000, **options)
        for name in ("events.csv", "belt.csv"):
            (own / name).unlink()
    return folder


@pytest.fixture(scope="session")
def own_nights(shared_folder):
    return shared_folder("own", partial(write_own_nights, count=2, hours=2 / 3, events_per_hour=30))
