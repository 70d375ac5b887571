"""What each release stored and promised; make_fixtures.py wrote both files with that release."""

import json
import tarfile
from pathlib import Path

import pytest

HERE = Path(__file__).parent


@pytest.fixture(params=["0.1", "0.2"])
def release(request):
    return request.param


@pytest.fixture
def promised(release):
    return json.loads((HERE / f"{release}.json").read_bytes())


@pytest.fixture
def stored(release, tmp_path):
    with tarfile.open(HERE / f"{release}.tar.xz") as archive:
        archive.extractall(tmp_path / "stored", filter="data")
    return tmp_path / "stored"
