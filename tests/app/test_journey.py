"""The whole journey in real Chromium, at desktop and at phone width."""

import json
import re
from contextlib import contextmanager
from datetime import datetime, timedelta

import numpy as np
import pytest
import soundfile
from playwright.sync_api import expect

from screening.io.cohorts.entry import read_review
from screening.simulate.night import write_night
from tests.app.conftest import START, belt_csv, contents, kept, ring_csv
from tests.report.test_browser import PHONE, browser  # noqa: F401

DESKTOP = {"viewport": {"width": 1280, "height": 800}}
MARKUP = "<img src=x onerror=window.hacked=1>'\"{x}&amp;#?%"
WAIT_MS = 90_000  # scoring, on a busy machine


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    """Two simulated nights of one sleeper, each just long enough for an index."""
    folder = tmp_path_factory.mktemp("recorded")
    for seed in (1, 2):
        write_night(folder / str(seed), hours=0.65, seed=seed, person=1, events_per_hour=35)
    return [[folder / seed / name for name in ("night.wav", "spo2.csv")] for seed in "12"]


@pytest.fixture
def opened(browser, server):  # noqa: F811
    @contextmanager
    def open_page(**device):
        """Leaving the block asserts that the page raised no error and asked no other host."""
        faults, ours = [], (server.address.split("?")[0], "data:", "blob:")
        with browser.new_context(**device) as context:
            context.set_default_timeout(WAIT_MS)
            page = context.new_page()
            page.on("pageerror", lambda error: faults.append(error))
            page.on("console", lambda line: "Security Policy" in line.text and faults.append(line))
            page.on("request", lambda asked: asked.url.startswith(ours) or faults.append(asked.url))
            page.goto(server.address)
            yield page
        assert faults == []

    return open_page


def arrive(page, heading):
    """Wait for a heading, and check that the page fits the screen and ran no name as markup."""
    page.get_by_role("heading", name=re.compile(heading)).first.wait_for()
    page.wait_for_load_state()
    assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]
    assert page.locator("img").count() == 0


def score(page, heading="Ready to score", button="Score this night"):
    arrive(page, heading)
    page.get_by_role("button", name=button).click()
    page.get_by_role("button", name="Print").wait_for()


def drop(page, name, content):
    script = """([name, text]) => {
        const dataTransfer = new DataTransfer();
        dataTransfer.items.add(new File([text], name));
        document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true }));
    }"""
    page.wait_for_load_state()
    page.evaluate(script, [name, content.decode()])


def saved_review(page, night):
    expect(page.locator("#review")).to_have_attribute("aria-busy", "false", timeout=WAIT_MS)
    marks = json.loads((night / "results/marks.json").read_text())
    return read_review(night / "review.json", sound_start_s=marks["sound_start_s"] or 0)


def test_the_microphone_check(opened, recorded, folder, tmp_path):
    noise = np.random.default_rng(0).normal(0, 0.01, 90 * 8000)
    soundfile.write(tmp_path / "empty room.wav", noise, 8000)
    sound, rate_hz = soundfile.read(recorded[0][0], frames=120 * 8000)
    soundfile.write(tmp_path / "breathing.wav", sound, rate_hz)
    with opened(**DESKTOP) as page:
        page.get_by_role("link", name="Check the microphone").click()
        arrive(page, "Check the microphone")
        page.locator("#files").set_input_files(tmp_path / "empty room.wav")
        arrive(page, "could not be scored")
        expect(page.locator(".problems li p").first).not_to_be_empty()
        page.locator("#files").set_input_files(tmp_path / "breathing.wav")
        arrive(page, "can be scored")
        assert contents(folder) == {}


def test_from_phone_and_ring_to_a_review(opened, recorded, folder):
    with opened(**DESKTOP) as page:
        for files in recorded:
            page.locator(".back").click()
            arrive(page, "See how you breathe|Your nights")
            page.locator("#files").set_input_files(files)
            arrive(page, "Ready to score")
            found = page.locator("#recognised .outcome b")
            expect(found).to_have_text(["Sound", "Blood oxygen", "Pulse"])
            score(page)
        expect(page.locator("h1")).to_contain_text("apnea is likely")

        night = max((folder / "me").iterdir())
        scored = contents(night / "results")
        marks = json.loads((night / "results/marks.json").read_text())["marks"]
        first, second = [mark for mark in marks if mark["kind"] == "event"][:2]
        page.get_by_role("link", name="Review").click()
        page.locator("#signals[data-loaded]").wait_for()
        page.keyboard.press("Space")
        page.locator("#play", has_text="Pause").wait_for()
        assert page.locator("#player").evaluate("player => player.duration") > first["duration_s"]
        for key in ("Shift+ArrowRight", "Shift+ArrowRight", "Shift+ArrowUp", "y", "n"):
            page.keyboard.press(key)
        review = saved_review(page, night)
        moved = first["onset_s"] + 2, first["duration_s"] + 1
        assert [(e.onset_s, e.duration_s) for e in review.events] == [pytest.approx(moved, abs=0.5)]
        assert any(start < second["onset_s"] < end for start, end in review.reviewed)
        page.reload()
        page.get_by_label("What to review").select_option("")
        expect(page.locator("#tally")).to_contain_text("2 answered")
        assert contents(night / "results") == scored

        page.get_by_role("link", name="Your nights").click()
        expect(page.locator("#result")).to_contain_text("The average of 2 nights")

        page.get_by_role("link", name="Trends, and a printout").click()
        page.get_by_role("link", name=night.name).click()
        expect(page.locator("h1")).to_contain_text("apnea is likely")


def test_from_a_rings_folder_to_a_printout(opened, folder, tmp_path):
    (ring := tmp_path / "ring/export").mkdir(parents=True)
    for day in range(2):
        (ring / f"{day}.csv").write_bytes(ring_csv(START + timedelta(days=day)))
    (ring.parent / "manual.pdf").write_bytes(b"%PDF")
    name = "Wolfeschlegelsteinhausenbergerdorff-Yamamoto-Fitzgerald"
    with opened(viewport={"width": 390, "height": 800}) as page:
        if page.context.browser.browser_type.name == "chromium":
            page.locator("#folder").set_input_files(ring.parent)
        else:  # Playwright cannot hand Firefox a folder
            page.locator("input[type=file]").first.set_input_files(sorted(ring.iterdir()))
        arrive(page, "These files hold 2 nights")
        page.get_by_label("Whose nights are they?").fill(name)
        page.get_by_role("button", name="Score all 2 nights").click()
        page.get_by_text("Nights scored: 2.").wait_for()
        arrive(page, "Your nights")

        drop(page, "belt.csv", belt_csv(START + timedelta(hours=1)))
        page.get_by_text("probably of the same night").wait_for()
        page.get_by_role("button", name="Add to that night").click()
        page.locator("#apart").get_by_role("button", name="Correct a clock").click()
        expect(page.get_by_label("When 0.csv began")).to_be_focused()
        page.get_by_label("When belt.csv began").fill("2025-03-14T23:00")
        page.get_by_label("Study ID").fill("S-17")
        score(page, "Change this night", "Score it again")  # without Read again
        assert kept(folder)[f"{name}/2025-03-14-2300"] == ["0.csv", "belt.csv"]
        expect(page.locator("header")).to_contain_text("23:00 to 23:40")
        expect(page.locator("#whose b")).to_have_text([name, "S-17"])
        arrive(page, "apnea|unclear")
        page.go_back()
        arrive(page, "Your nights")

        drop(page, "hers.csv", ring_csv(minutes=45))
        page.get_by_text("already has this night").wait_for()
        page.get_by_label("Whose night is it?").fill("Aiko")
        drop(page, "more.csv", ring_csv(START + timedelta(hours=1), minutes=5))
        page.get_by_text("more.csv", exact=True).wait_for()
        score(page)
        assert kept(folder)["Aiko/2025-03-14-2300"] == ["hers.csv", "more.csv"]

        page.get_by_role("link", name="Your nights").click()
        page.get_by_role("link", name=name).click()
        arrive(page, name)
        page.get_by_role("link", name="a printout for a doctor").click()
        arrive(page, "Trends over nights")
        assert page.locator("#nights").evaluate("table => table.offsetWidth") < 390
        expect(page.locator("#trend .xtick")).to_have_text(["03-14", "03-15"])
        assert "Aiko" not in page.content()


def test_the_browsers_own_print_gives_the_reports_two_pages(opened, visitor):
    visitor.add_night()
    with opened(**DESKTOP) as page:
        page.get_by_role("link", name="Report").click()
        arrive(page, "apnea is likely")
        assert len(re.findall(rb"/Type\s*/Page\b", page.pdf(format="Letter"))) == 2
        page.emulate_media(media="print")
        expect(page.locator("nav")).to_be_hidden()


def test_on_a_phone_with_a_question_odd_names_and_japanese(opened, folder):
    ambiguous = ring_csv(datetime(2025, 3, 4, 22), stamp="%d/%m/%Y %H:%M:%S")
    with opened(**PHONE) as page:
        arrive(page, "See how you breathe")
        drop(page, f"{MARKUP}.txt", b"")
        arrive(page, "could not be read")
        expect(page.locator(".alert")).to_contain_text(f"{MARKUP}.txt: is empty")
        page.get_by_role("button", name="Remove").tap()
        arrive(page, "Add a night")
        drop(page, f"{MARKUP}.csv", ambiguous)
        arrive(page, "One question about <img")
        page.get_by_label("March 4, 2025").check()
        page.get_by_role("button", name="Continue").tap()
        page.get_by_label("Whose night is it?").fill("../up")
        page.get_by_role("button", name="Score this night").tap()
        expect(page.locator("#problem")).to_contain_text("cannot be used as a name")
        page.get_by_role("button", name="Close").tap()
        page.get_by_label("Whose night is it?").fill(MARKUP)
        score(page)
        night = folder / MARKUP / "2025-03-04-2200"

        page.get_by_role("link", name="Review").tap()
        arrive(page, "An event that was found")
        page.get_by_role("button", name="Yes").tap()
        (accepted,) = saved_review(page, night).events
        page.get_by_role("button", name="Previous").tap()
        box = page.locator("#signals").bounding_box()
        edge_x, later_x = page.evaluate("[xOf(end(mark)), xOf(end(mark) + 8)]")
        page.mouse.move(box["x"] + edge_x, box["y"] + 80)
        page.mouse.down()
        page.mouse.move(box["x"] + later_x, box["y"] + 80)
        page.mouse.up()
        (dragged,) = saved_review(page, night).events
        assert dragged.onset_s == pytest.approx(accepted.onset_s, abs=0.5)
        assert dragged.duration_s == pytest.approx(accepted.duration_s + 8, abs=1)

        page.get_by_role("link", name="日本語").tap()
        page.get_by_role("link", name="レポート").tap()
        expect(page.locator("h1")).to_contain_text("睡眠時無呼吸")
        page.get_by_role("link", name="記録の一覧").tap()
        arrive(page, "睡眠時無呼吸の可能性|はっきりしません")
        text = page.locator("main").inner_text().replace(str(folder), "")
        assert set(re.findall("[A-Za-z]{4,}", text)) == {"apnea", "screening"}

        page.get_by_role("button", name="削除", exact=True).tap()
        page.get_by_role("button", name="残す").tap()
        assert (night / f"{MARKUP}.csv").read_bytes() == ambiguous
        page.get_by_role("button", name="削除", exact=True).tap()
        page.get_by_role("button", name="完全に削除").tap()
        arrive(page, "眠っている間の呼吸")
        assert contents(folder) == {}
