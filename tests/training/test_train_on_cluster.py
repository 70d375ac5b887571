from pathlib import Path

import numpy as np
import pytest

from screening.models.file import load_model
from tests.cohort.conftest import cluster  # noqa: F401


def test_a_cluster_trains_the_same_model(cluster, people, command, small_grid, store):  # noqa: F811
    distributed = pytest.importorskip("distributed")
    with distributed.Client(cluster.address, set_as_default=False) as client:
        with distributed.get_task_stream(client) as stream:
            there = ["--out=there", "--cache=theirs", "--scheduler", cluster.address]
            command("train", people, "--grid", small_grid, *there)
        searches = [task for task in stream.data if "call" in task["key"]]
    assert searches
    command("train", people, "--grid", small_grid, "--out=here")
    here, there = (load_model(Path(name)) for name in ("here", "there"))
    assert there.metrics == here.metrics
    np.testing.assert_array_equal(there.svms["window"].weights, here.svms["window"].weights)
