"""A running page, and small nights to give it."""

import html
import json
import re
import ssl
import threading
import time
from datetime import datetime, timedelta

import httpx
import numpy as np
import pytest

from screening.app.server import LocalServer
from screening.app.store import recordings

START = datetime(2025, 3, 14, 23, 0)
# The page is plain HTTP, so no client need load the certificates that httpx comes with.
NO_AUTHORITIES = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)


def ring_csv(start=START, minutes=40, stamp="%Y-%m-%d %H:%M:%S", header="Time,SpO2,Pulse"):
    """An oximeter's export: a dip of 6 points each minute, and none in the last 10 minutes."""
    times_s = np.arange(0, 60 * minutes, 2)
    dips = np.interp(times_s % 60, [0, 15, 40, 50, 60], [0, 0, 6, 0, 0])
    noise = np.random.default_rng(start.toordinal()).normal(0, 0.4, (2, len(times_s)))
    spo2 = 96 - dips * (times_s < 60 * (minutes - 10)) + noise[0]
    rows = [
        f"{start + timedelta(seconds=int(at_s)):{stamp}},{value:.0f},{pulse:.0f}"
        for at_s, value, pulse in zip(times_s, spo2, 60 + 4 * noise[1], strict=True)
    ]
    return "\n".join([header, *rows, ""]).encode()


def belt_csv(start=START, minutes=40):
    times = (start + timedelta(seconds=at / 5) for at in range(minutes * 300))
    rows = (f"{time:%Y-%m-%d %H:%M:%S.%f},{abs(at % 20 - 10)}" for at, time in enumerate(times))
    return "\n".join(["Time,effort", *rows]).encode()


class Visitor:
    """Asks as the page's own script does."""

    def __init__(self, address):
        self.address, url = address, httpx.URL(address)
        self.origin, self.key = f"http://{url.host}:{url.port}", url.params["key"]
        self.client = httpx.Client(
            base_url=self.origin, trust_env=False, timeout=120, verify=NO_AUTHORITIES
        )

    def ask(self, method, path, content=None, headers=None, **fields):
        params = {"key": self.key, **fields}
        return self.client.request(method, path, params=params, content=content, headers=headers)

    def draft(self, **files):
        path = httpx.URL(self.ask("POST", "/drafts").json()["location"]).path
        for name, content in files.items():
            self.ask("PUT", path, content, name=name).raise_for_status()
        return path

    def finish(self):
        while (job := self.ask("GET", "/job").json())["running"]:
            time.sleep(0.05)
        return job

    def run(self, path, **fields):
        """Start a job that must succeed, and return the address of the page that follows."""
        self.ask("POST", path, **fields).raise_for_status()
        job = self.finish()
        assert job["error"] is None
        return httpx.URL(job["location"])

    def change(self, night):
        """Return the path of the draft that a night opens as."""
        return httpx.URL(self.ask("POST", f"{night}/change").json()["location"]).path

    def text(self, path, **fields):
        """Return what a page says, without its markup, styles and scripts."""
        page = self.ask("GET", path, **fields).raise_for_status().text
        words = re.sub(r"(?s)<(script|style)\b.*?</\1>|<[^>]*>", " ", page)
        return " ".join(html.unescape(words).split())

    def add_night(self, files=None, person="me"):
        """Return the path of the night's page."""
        draft = self.draft(**files or {"ring.csv": ring_csv()})
        return self.run(f"{draft}/score", person=person).path


def contents(folder):
    return {
        path.relative_to(folder): path.read_bytes()
        for path in folder.rglob("*.*")
        if path.is_file()
    }


def kept(folder):
    """Each night's path, with the names of its recordings."""
    return {
        night.relative_to(folder).as_posix(): [file.name for file in recordings(night)]
        for night in sorted(folder.glob("[!.]*/*/"))
    }


def summary_of(folder, night):
    return json.loads(
        (folder / night.removeprefix("/nights/") / "results/summary.json").read_bytes()
    )


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "nights"


@pytest.fixture
def server(folder):
    server = LocalServer(folder)
    thread = threading.Thread(target=server.run)
    thread.start()
    yield server
    server.uvicorn.should_exit = True
    thread.join()


@pytest.fixture
def visitor(server):
    visitor = Visitor(server.address)
    with visitor.client:
        yield visitor
