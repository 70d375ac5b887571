"""Functions for workers are defined inside the tests, so that they travel by value."""

import os
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
from joblib import Parallel, delayed

from screening.cohort import parallel
from screening.cohort.parallel import CRASHED, Failure, backend, map_nights
from screening.errors import ScreeningError


def test_failures_stand_in_their_places_and_the_rest_finish():
    def work(number):
        if number == 1:
            raise ScreeningError("b.wav", "is empty", "Copy it again.")
        return 12 // (number - 2)

    done = []
    results = map_nights(work, range(5), jobs=1, progress=lambda _, share: done.append(share))
    assert results[:2] == [-6, Failure("b.wav: is empty. Copy it again.")]
    assert "ZeroDivisionError" in results[2].cause
    assert results[3:] == [12, 6]
    assert done == [0.2, 0.4, 0.6, 0.8, 1]


def test_a_night_that_kills_its_process_is_the_only_one_lost():
    def work(number):
        return os._exit(1) if number == 2 else number

    assert map_nights(work, range(5), jobs=2) == [0, 1, CRASHED, 3, 4]


KILLED = """
import os, time
from screening.cohort.parallel import map_nights

def work(parent):
    if os.getppid() == parent:
        os.kill(parent, 9)
    time.sleep(20)
    print("went on", flush=True)
    os._exit(0)

map_nights(work, [os.getpid()] * 2, jobs=2)
"""


def test_workers_end_with_a_parent_that_is_killed():
    # The output ends only when the last process that holds it has gone.
    done = subprocess.run([sys.executable, "-c", KILLED], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (-9, "")


def test_workers_use_one_thread_each(monkeypatch):
    def threads(_):
        from threadpoolctl import threadpool_info

        from screening.dsp.threads import thread_count

        return {thread_count(), *(pool["num_threads"] for pool in threadpool_info())}

    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    assert map_nights(threads, range(3), jobs=2) == [{1}] * 3


def test_joblib_runs_on_the_cluster_and_outlives_a_worker(cluster, tmp_path):
    table = np.arange(100_000)  # large enough for joblib's own Dask backend to park it

    def work(rows, number):
        if number == 5 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        time.sleep(0.05)
        return os.getpid(), int(rows.sum()) + number

    with backend(None, cluster.address):
        results = Parallel()(delayed(work)(table, number) for number in range(12))
    assert [total for _, total in results] == [4_999_950_000 + number for number in range(12)]
    assert {pid for pid, _ in results} <= set(cluster.workers)
    assert sum(worker.poll() is None for worker in cluster.workers.values()) == 1


def test_a_scheduler_that_does_not_answer(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(parallel, "CONNECT_S", 0.2)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        with pytest.raises(ScreeningError, match="no Dask scheduler answers"):
            map_nights(abs, [1], scheduler=f"tcp://127.0.0.1:{held.getsockname()[1]}")
