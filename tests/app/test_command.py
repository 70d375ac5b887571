"""`screening app` as a process: its first line, its memory, and being killed."""

import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path

import httpx
import pytest

from screening.app.server import LocalServer
from screening.errors import ScreeningError
from tests.app.conftest import START, Visitor, contents, ring_csv


@contextmanager
def running(folder):
    command = [sys.executable, "-m", "screening", "app", "--port", "0", "--no-browser"]
    with subprocess.Popen([*command, "--data", folder], stdout=subprocess.PIPE, text=True) as app:
        try:
            visitor = Visitor(app.stdout.readline().strip())
            with visitor.client:
                yield app, visitor
        finally:
            app.kill()


def peak_mb(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1024


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_an_upload_streams_in_flat_memory_and_ctrl_c_ends_quietly(folder):
    with running(folder) as (app, visitor):
        draft = visitor.draft(**{"small.wav": bytes(1 << 20)})
        before_mb = peak_mb(app)
        visitor.ask("PUT", draft, (bytes(1 << 20) for _ in range(200)), name="night.wav")
        assert peak_mb(app) - before_mb < 20
        assert next(folder.rglob("night.wav")).stat().st_size == 200 << 20
        visitor.ask("POST", f"{draft}/discard")
        app.send_signal(signal.SIGINT)
        assert app.wait() == 0


def test_a_kill_in_an_upload_or_a_run_loses_no_night(folder):
    def cut_short():
        yield bytes(1 << 20)
        while not any(path.stat().st_size for path in folder.rglob("cut.wav")):
            time.sleep(0.01)
        app.kill()
        app.wait()

    with running(folder) as (app, visitor):
        first = visitor.add_night()
        saved = contents(folder / "me")
        draft = visitor.draft(**{"later.csv": ring_csv(START + timedelta(days=1))})
        with suppress(httpx.TransportError):
            visitor.ask("PUT", draft, cut_short(), name="cut.wav")
    with running(folder) as (app, visitor):
        assert list(folder.rglob("cut.wav")) == []
        visitor.ask("POST", f"{draft}/score").raise_for_status()
        while visitor.ask("GET", "/job").json()["step"] != "Writing the report":
            time.sleep(0.005)
        app.kill()
    assert saved.items() <= contents(folder / "me").items()
    with running(folder) as (app, visitor):
        assert first in visitor.ask("GET", "/").text
        if "Not scored yet: later.csv" in visitor.ask("GET", "/").text:  # unless the run won
            visitor.ask("POST", f"{draft}/score").raise_for_status()
            assert visitor.finish()["error"] is None
        assert "The average of 2 nights" in visitor.ask("GET", "/").text


def test_a_page_of_the_users_own_is_not_overwritten(tmp_path):
    (tmp_path / "trends.html").write_text("mine")
    with pytest.raises(ScreeningError, match="give --data another folder"):
        LocalServer(tmp_path)


def test_a_port_in_use_is_explained(folder):
    taken = socket.create_server(("127.0.0.1", 0))
    with taken, pytest.raises(ScreeningError, match="cannot be used"):
        LocalServer(folder, taken.getsockname()[1])


def test_a_second_start_points_to_the_first_and_leaves_its_upload_alone(visitor, folder, cli):
    def slowly():
        yield b"first half, "
        while not list(folder.rglob("slow.wav")):
            time.sleep(0.01)
        second.append(cli("app", "--no-browser", "--data", folder))
        yield b"second half"

    second, draft = [], visitor.draft()
    visitor.ask("PUT", draft, slowly(), name="slow.wav").raise_for_status()
    assert (second[0].returncode, visitor.address in second[0].stderr) == (2, True)
    assert next(folder.rglob("slow.wav")).read_bytes() == b"first half, second half"
    assert (folder / ".screening-lock").stat().st_mode & 0o077 == 0  # it holds the key
