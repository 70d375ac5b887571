"""The review in real Chromium: it stores what the user meant, and no more."""

import json
import threading
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
from playwright.sync_api import expect

from screening.app import marks
from screening.app.marks import Review
from screening.app.server import LocalServer
from tests.app.conftest import Visitor, ring_csv
from tests.report.test_browser import PHONE, browser  # noqa: F401

SOUND_NAME = "2025-03-14_23-00-00.wav"


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """A ring's night whose only sound is 90 s of hiss, and the same hiss alone."""
    folder = tmp_path_factory.mktemp("served")
    soundfile.write(folder / SOUND_NAME, np.random.default_rng(0).normal(0, 0.01, 90 * 8000), 8000)
    hiss = {SOUND_NAME: (folder / SOUND_NAME).read_bytes()}
    server = LocalServer(folder / "nights")
    thread = threading.Thread(target=server.run)
    thread.start()
    visitor = Visitor(server.address)
    with visitor.client:
        yield SimpleNamespace(
            visitor=visitor,
            night=visitor.add_night({"ring.csv": ring_csv(minutes=20), **hiss}),
            declined=visitor.add_night(hiss, person="guest"),
            folder=folder / "nights/me/2025-03-14-2300",
        )
    server.uvicorn.should_exit = True
    thread.join()


@pytest.fixture
def reviewing(browser, served):  # noqa: F811
    @contextmanager
    def open_review(night=served.night, **device):
        faults = []
        (served.folder / "verdicts.json").unlink(missing_ok=True)
        with browser.new_context(**device) as context:
            page = context.new_page()
            page.on("pageerror", faults.append)
            page.goto(f"{served.visitor.origin}{night}/review?key={served.visitor.key}")
            page.locator("#signals[data-loaded]").wait_for()
            yield page
        assert faults == []

    return open_review


def answers(page, served):
    """Each stored answer, in order of time, once the page has sent them all."""
    expect(page.locator("#review")).not_to_have_attribute("aria-busy", "true", timeout=60_000)
    return [(m.kind, m.verdict, m.onset_s) for m in Review(served.folder).marks if m.verdict]


def point(page, time_s):
    box = page.locator("#signals").bounding_box()
    return box["x"] + page.evaluate("xOf", time_s), box["y"] + 60


def test_undo_and_double_clicks(reviewing, served):
    with reviewing() as page:
        first, second, *_ = (m.onset_s for m in Review(served.folder).marks if m.kind == "event")
        for key in ("ArrowRight", "n", "ArrowLeft", "ArrowLeft", "y", "u"):
            page.keyboard.press(key)
        assert answers(page, served) == [("event", "rejected", second)]
        expect(page.locator("#tally")).to_contain_text("1 of")
        page.get_by_role("button", name="Yes").dblclick()
        both = [("event", "accepted", first), ("event", "rejected", second)]
        assert answers(page, served) == both
        page.mouse.click(*point(page, second + 35))
        page.get_by_role("button", name="Add an event").dblclick()
        assert answers(page, served) == [*both, ("added", "accepted", round(second + 35))]
        for key in "uuuu":
            page.keyboard.press(key)
        assert answers(page, served) == []


def test_yes_on_a_random_minute_asks_where(reviewing, served):
    with reviewing() as page:
        page.get_by_label("What to review").select_option("random")
        minute_s = page.evaluate("mark.onset_s")
        page.keyboard.press("y")
        expect(page.locator("#ask")).to_contain_text("Where?")
        assert answers(page, served) == []
        page.mouse.dblclick(*point(page, minute_s + 41))
        page.get_by_role("button", name="Yes").click()
        expected = [("random", "rejected", minute_s), ("added", "accepted", minute_s + 41)]
        assert answers(page, served) == expected
        assert page.evaluate("mark.onset_s") > minute_s


def test_on_a_phone_the_answers_are_in_view_and_a_swipe_gives_none(reviewing, served):
    def swipe(across, down):
        x, y = point(page, page.evaluate("mark.onset_s + mark.duration_s / 2"))
        for kind, share in ("touchStart", 0), *(("touchMove", n / 4) for n in range(1, 5)):
            points = [{"x": x + share * across, "y": y + share * down}]
            touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
        page.wait_for_timeout(200)  # else it is a fling, and Chromium takes the next tap to stop it
        touch.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})

    with reviewing(**PHONE | {"viewport": {"width": 390, "height": 560}}) as page:
        touch, onset_s = page.context.new_cdp_session(page), page.evaluate("mark.onset_s")
        for name in ("Yes", "No"):
            expect(page.get_by_role("button", name=name, exact=True)).to_be_in_viewport(ratio=1)
        swipe(60, 0)
        expect(page.locator("#saved")).to_contain_text("Moved")
        assert answers(page, served) == []
        page.get_by_role("button", name="Yes").tap()
        expect(page.locator("#tally")).to_contain_text("1 answered")
        ((_, _, moved_s),) = answers(page, served)
        assert moved_s > onset_s + 10
        page.get_by_role("button", name="Previous").tap()
        swipe(60, -40)
        assert answers(page, served) == [("event", "accepted", moved_s)]


def test_missing_and_declined_sound_are_told_from_silence(reviewing, served):
    with reviewing() as page:
        expect(page.locator("#caution")).to_contain_text("could not be scored")
        expect(page.locator(".guide")).to_contain_text("so they cannot train a model")
        page.get_by_label("What to review").select_option("random")
        expect(page.locator("#caution")).to_contain_text("No sound was recorded")
        expect(page.locator("#caution")).not_to_contain_text("could not be scored")


def test_a_declined_night_gives_its_reason_and_plays_within_the_click(reviewing, served):
    refuse = """() => {
        player.play = () => {
            window.during = window.event?.type;
            return Promise.reject(new DOMException("", "NotAllowedError"));
        };
    }"""
    with reviewing(served.declined) as page:
        expect(page.locator("#declined")).to_contain_text("No sleeper's breathing was heard")
        page.mouse.click(*point(page, 60))
        page.get_by_role("button", name="Listen").click()
        page.wait_for_function("() => player.currentTime > 0")
        assert page.evaluate("player.duration") == pytest.approx(30, abs=0.5)
        page.get_by_role("button", name="Pause").click()
        page.evaluate(refuse)
        page.get_by_role("button", name="Listen").click()
        expect(page.locator("#problem")).to_contain_text("did not play the sound")
        assert page.evaluate("window.during") == "click"


def test_sound_is_served_in_ranges(served):
    def sound(**headers):
        return served.visitor.ask(
            "GET", f"{served.night}/sound", None, headers, start_s=0, stop_s=2
        )

    whole, part = sound().content, sound(range="bytes=2-9")
    assert (part.status_code, part.content) == (206, whole[2:10])
    assert part.headers["content-range"] == f"bytes 2-9/{len(whole)}"


def test_answers_parse_the_night_once_and_off_the_event_loop(served, monkeypatch):
    def read(path, newest):
        if path.name == "marks.json":
            threads.append(threading.current_thread().name)
        return read_versioned(path, newest)

    def answer(**more):
        fields = {"id": 0, "verdict": "rejected", "onset_s": 0, "duration_s": 0}
        return served.visitor.ask("POST", f"{served.night}/review", **fields, **more).status_code

    threads, read_versioned = [], marks.read_versioned
    monkeypatch.setattr(marks, "read_versioned", read)
    path = served.folder / "results/marks.json"
    path.write_text(json.dumps(json.loads(path.read_text()), indent=0))
    assert [answer(), answer(), answer(scoring="of an earlier one")] == [200, 200, 409]
    assert threads == ["AnyIO worker thread"]
