import gc
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

ROOT = Path(__file__).parents[1]

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")
# With every library imported, each full search for garbage takes half a second.
gc.set_threshold(20_000)


class ReferenceData(type(Path())):
    """A folder in which to ask for a missing set skips the test, since few people have them all."""

    def __truediv__(self, name):
        path = Path(self, name)
        if not path.exists():
            pytest.skip(f"no {name} in SCREENING_DATA: see docs/data.md")
        return path

    def glob(self, pattern):
        found = list(Path(self).glob(pattern))
        if not found:
            pytest.skip(f"no {pattern} in SCREENING_DATA: see docs/data.md")
        return iter(found)


@pytest.fixture(scope="session")
def data():
    """The folder of reference recordings; tests that ask for it skip without it."""
    folder = (ROOT / os.environ.get("SCREENING_DATA", "../shared/data")).resolve()
    if not folder.is_dir():
        pytest.skip("no reference recordings: set SCREENING_DATA")
    return ReferenceData(folder)


@pytest.fixture(scope="session")
def cli():
    """Run `screening ARGS...` in its own process, as a user would."""

    def run(*args, **options):
        command = [Path(sys.executable).with_name("screening"), *map(str, args)]
        return subprocess.run(command, capture_output=True, text=True, check=False, **options)

    return run
