import json
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import pytest


@dataclass
class Cluster:
    address: str
    workers: dict  # process by its id


@pytest.fixture
def cluster(tmp_path):
    """A real scheduler and two workers on loopback, started as the manual says."""
    distributed = pytest.importorskip("distributed")
    note, started = tmp_path / "scheduler.json", []

    def start(*args):
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [Path(sys.executable).with_name("dask"), *args, *local, "--scheduler-file", note]
        started.append(subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL))
        return started[-1]

    try:
        start("scheduler", "--port", "0")
        workers = [start("worker", "--nthreads", "1", "--no-nanny") for _ in range(2)]
        for _ in range(1200):
            if note.exists() and note.read_text().endswith("}"):
                break
            time.sleep(0.1)
        address = json.loads(note.read_text())["address"]
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        yield Cluster(address, {worker.pid: worker for worker in workers})
    finally:
        for process in started:
            process.kill()
            process.wait()
