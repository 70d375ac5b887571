"""Bedroom sound is private: each guard, against the test's own server."""

import re

import httpx
import pytest

from screening.app import store
from screening.app.routes import make_app
from tests.app.conftest import contents, ring_csv

BAD_NAMES = [
    "../x.csv",
    "a/b.csv",
    "..\\x.csv",
    "..",
    ".",
    "",
    " ",
    ".hidden",
    "a\0b",
    "a\nb",
    "x" * 300,
]


def test_it_listens_on_the_loopback_address_alone(server):
    assert server.socket.getsockname()[0] == "127.0.0.1"
    assert re.fullmatch(r"http://127\.0\.0\.1:\d+/\?key=[-\w]{32}", server.address)


def test_every_route_needs_the_key(server, visitor):
    assert visitor.ask("GET", "/").status_code == 200  # and leaves no cookie that would do instead
    for route in make_app(server.store).routes:
        for method in route.methods:
            path = re.sub("{.*?}", "app.js", route.path)
            assert visitor.client.request(method, path).status_code == 403, path
    for wrong in ("", visitor.key[:-1], visitor.key + "x", "鍵"):
        assert visitor.ask("GET", "/", key=wrong).status_code == 403


def test_another_host_or_origin_is_refused_even_with_the_key(visitor, folder):
    port = httpx.URL(visitor.origin).port
    others = [f"other.example:{port}", f"127.0.0.1.example:{port}", f"127.0.0.1:{port + 1}"]
    refused = [{"Host": host} for host in others] + [{"Origin": f"http://{o}"} for o in others]
    for headers in [*refused, {"Origin": "null"}]:
        for method, path in ("GET", "/"), ("POST", "/drafts"):
            assert visitor.ask(method, path, headers=headers).status_code == 403, headers
    assert list((folder / ".screening-drafts").iterdir()) == []
    assert visitor.ask("POST", "/drafts", headers={"Origin": visitor.origin}).status_code == 200


def test_pages_are_not_cached_framed_or_allowed_outside(visitor, folder):
    headers = visitor.ask("GET", "/").headers
    assert headers["cache-control"] == "no-store"
    assert headers["referrer-policy"] == "same-origin"
    assert headers["content-security-policy"].startswith("default-src 'self';")
    assert "frame-ancestors 'none'" in headers["content-security-policy"]
    assert folder.stat().st_mode & 0o077 == 0


def test_no_name_leaves_its_folder(visitor, tmp_path):
    (outside := tmp_path / "outside.csv").write_text("mine")
    draft = visitor.draft(**{"ring.csv": ring_csv()})
    before = contents(tmp_path)
    for name in [*BAD_NAMES, str(outside), "../../../outside.csv", "Review.json", "results"]:
        assert visitor.ask("PUT", draft, b"x", name=name).status_code == 400, name
        assert visitor.ask("PUT", "/check", b"x", name=name).status_code == 400, name
        assert visitor.ask("POST", f"{draft}/remove", name=name).status_code == 400, name
        assert visitor.ask("POST", f"{draft}/score", person=name).status_code == 400, name
    for path in (
        "/drafts/%2e%2e/discard",
        "/nights/%2e%2e/nights/delete",
        "/drafts/..%2f../discard",
    ):
        assert visitor.ask("POST", path).status_code in (400, 404)
    assert visitor.ask("GET", "/assets/..%2fserver.py").status_code == 404
    assert contents(tmp_path) == before


def test_only_nights_that_the_page_scored_are_served_or_deleted(visitor, folder, tmp_path):
    night = folder / visitor.add_night().removeprefix("/nights/")
    (folder / "me/photos").mkdir()
    (folder / "me/photos/cat.jpg").write_text("mine")
    outside = night.rename(tmp_path / "outside")
    night.symlink_to(outside)
    before = contents(tmp_path)
    for name in ("photos", night.name):
        assert visitor.ask("GET", f"/files/me/{name}/results/report.html").is_client_error
        assert visitor.ask("POST", f"/nights/me/{name}/delete").is_client_error
    assert contents(tmp_path) == before


@pytest.mark.parametrize("declared", [True, False])
def test_an_upload_over_the_limit_is_refused_and_leaves_nothing(
    visitor, folder, monkeypatch, declared
):
    monkeypatch.setattr(store, "MAX_RECORDING_BYTES", 1000)
    monkeypatch.setattr(store, "MAX_CLIP_BYTES", 1000)
    draft = visitor.draft()
    for path in (draft, "/check"):
        body = bytes(1001) if declared else iter([bytes(600), bytes(401)])
        refusal = visitor.ask("PUT", path, body, name="big.wav")
        assert refusal.status_code == 413
        assert "big.wav is larger than the limit" in refusal.json()["error"]
    assert contents(folder) == {}
    assert visitor.ask("PUT", draft, bytes(1000), name="fits.wav").status_code == 200


def test_an_upload_that_would_fill_the_disk_is_refused(visitor, monkeypatch):
    monkeypatch.setattr(store, "SPARE_BYTES", 10**18)
    refusal = visitor.ask("PUT", visitor.draft(), b"x", name="night.wav")
    assert "no room for night.wav" in refusal.json()["error"]
