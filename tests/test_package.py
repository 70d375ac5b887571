"""The built wheel, installed outside the checkout and run in a user's own folder."""

import json
import os
import socket
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
EXTRAS = ("dask", "distributed", "dvc", "matplotlib", "mlflow", "starlette", "uvicorn")


def succeed(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    out = tmp_path_factory.mktemp("dist")
    succeed(sys.executable, "-m", "build", "--wheel", "--outdir", out, ROOT, cwd=out)
    (built,) = out.glob("*.whl")
    return built


@pytest.fixture(scope="module")
def site(wheel, tmp_path_factory):
    """The installed wheel. Its dependencies are the test environment's, with the extras hidden."""
    folder = tmp_path_factory.mktemp("site")
    pip = sys.executable, "-m", "pip", "install", "--no-deps", "--no-index"
    succeed(*pip, "--target", folder, wheel, cwd=folder)
    for name in EXTRAS:
        (folder / f"{name}.py").write_text(f"raise ModuleNotFoundError(name={name!r})\n")
    return folder


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A user's folder, whose own modules share their names with two of the package's."""
    folder = tmp_path_factory.mktemp("home")
    for name in ("models", "features"):
        (folder / f"{name}.py").write_text(f"raise SystemExit('imported the user {name}.py')\n")
    return folder


@pytest.fixture(scope="module")
def as_user(site, home):
    # The user's folder is on the path, as it is for their own scripts and notebooks.
    path = os.pathsep.join(map(str, (home, site)))
    return {"cwd": home, "env": {**os.environ, "PYTHONPATH": path}}


@pytest.fixture(scope="module")
def demo(site, home, as_user):
    succeed(site / "bin/screening", "demo", "--hours", "1", "--out", "demo", **as_user)
    return home / "demo"


def test_the_wheel_carries_the_models_and_the_pages_assets(wheel):
    models = {f"screening/models/shipped/{kind}.model" for kind in ("sound", "spo2", "typing")}
    assets = {p.relative_to(ROOT).as_posix() for p in ROOT.glob("screening/*/assets/**/*.*")}
    assert {"screening/report/assets/night.html", "screening/app/assets/app.js"} <= assets
    with zipfile.ZipFile(wheel) as archive:
        for name in sorted(models | assets):
            assert archive.read(name) == (ROOT / name).read_bytes(), name


def test_the_wheel_installs_one_top_level_package(wheel):
    with zipfile.ZipFile(wheel) as archive:
        tops = {name.split("/")[0] for name in archive.namelist()}
    assert {top for top in tops if not top.endswith(".dist-info")} == {"screening"}


def test_the_installed_copy_is_imported_and_not_the_checkout(site, as_user):
    found = succeed(sys.executable, "-c", "import screening; print(screening.__file__)", **as_user)
    assert Path(found.strip()) == site / "screening/__init__.py"


def test_it_scores_without_extras_beside_the_users_own_modules(demo):
    simulated = len((demo / "simulated-night/events.csv").read_text().splitlines()) - 1
    summary = json.loads((demo / "summary.json").read_text(encoding="utf-8"))
    assert simulated > 10
    assert summary["events_per_hour"] == pytest.approx(simulated, abs=5)
    assert "not a diagnosis" in (demo / "report.html").read_text(encoding="utf-8")


def refusal(site, as_user, *args):
    command = [site / "bin/screening", *args]
    done = subprocess.run(command, capture_output=True, text=True, check=False, **as_user)
    assert done.returncode == 2, done.stderr
    assert "Traceback" not in done.stderr
    return done.stderr


def test_training_names_its_missing_extra(site, demo, as_user):
    assert "[train]" in refusal(site, as_user, "train", demo, "--out", "me.model")


def test_the_page_names_its_missing_extra(site, as_user):
    assert "[app]" in refusal(site, as_user, "app", "--no-browser", "--data", "nights")


def test_a_scheduler_names_its_missing_extra(site, demo, as_user):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        said = refusal(site, as_user, "cohort", demo, "--out", "results", "--scheduler", address)
    assert "[cluster]" in said
