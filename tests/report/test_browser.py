"""The pages in real Chromium."""

import os
import re
import shutil
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from screening.cohort.run import Choices, score_cohort
from screening.messages import Message
from screening.report.outputs import write_outputs
from screening.report.render import packed, plotly_js
from screening.report.trends import TrendRow, write_trends
from screening.values import SoundPart
from tests.released import built
from tests.report.nights import (
    FORMULA,
    MARKUP,
    belt_night,
    full_night,
    oximeter_night,
    silent_night,
)

QUIET = "--disable-background-networking --disable-component-update --disable-sync --no-first-run"
QUIET += " --disable-gpu"  # an emulated GPU paints several times more slowly than none
PHONE = {"viewport": {"width": 360, "height": 740}, "is_mobile": True, "has_touch": True}


@pytest.fixture(scope="module")
def browser():
    """Chromium; or the Firefox that SCREENING_FIREFOX names."""
    if firefox := os.environ.get("SCREENING_FIREFOX"):
        with sync_playwright() as playwright:
            yield playwright.firefox.launch(channel="moz-firefox", executable_path=firefox)
        return
    names = (
        "chromium-headless-shell",
        "chromium",
        "chromium-browser",
    )  # the first takes half the CPU
    chromium = next(filter(None, map(shutil.which, names)), None)
    if chromium is None:
        pytest.skip("Chromium is not on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET.split())


@contextmanager
def opened(browser, path, **device):
    """The page; leaving the block asserts that it raised no error and asked nothing of a host."""
    faults = []
    with browser.new_context(**device) as context:
        page = context.new_page()
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda line: line.type == "error" and faults.append(line.text))
        local = ("file:", "data:")
        page.on("request", lambda asked: asked.url.startswith(local) or faults.append(asked.url))
        page.goto(path.as_uri())
        yield page
        assert page.evaluate("window.hacked") is None
    assert faults == []


def report_of(result, folder, **options):
    write_outputs(result, folder, **options)
    return folder / "report.html"


@pytest.fixture(scope="module")
def full_report(tmp_path_factory):
    return report_of(full_night(), tmp_path_factory.mktemp("full"))


def axis_range(page, chart="#timeline"):
    return page.locator(chart).evaluate("chart => chart.layout.xaxis.range")


def point_at(page, time_s):
    """Where on the screen that time of an unzoomed 8 h night lies, in the top panel."""
    panel = page.locator("#timeline .nsewdrag").first
    panel.scroll_into_view_if_needed()
    box = panel.bounding_box()
    return box["x"] + box["width"] * time_s / 28_800, box["y"] + 20


def printed_pages(page, paper):
    return page.pdf(format=paper).count(b"/Type /Page\n")


def test_a_report_is_under_half_the_size_of_its_plotting_library(full_report):
    assert full_report.stat().st_size < len(plotly_js()) / 2


def test_the_page_unpacks_whatever_zlib_packs(browser, full_report):
    rng = np.random.default_rng(0)
    noise, steps = rng.bytes(70_000), rng.geometric(0.05, 100_000).astype("<i2").tobytes()
    # Stored, fixed and sent blocks; the longest copies and the farthest.
    samples = [b"", b"abcabcabc", noise, steps, bytes(70_000), noise[:32_000] * 3 + steps + noise]
    with opened(browser, full_report) as page:
        for sample in samples:
            script = (
                "text => Array.from(inflate(text), (n) => n.toString(16).padStart(2, 0)).join('')"
            )
            assert page.evaluate(script, packed(sample)) == sample.hex()


def test_a_cohorts_reports_share_one_library_and_say_so_without_it(browser, tmp_path):
    built.write_nights(tmp_path / "nights")
    score_cohort(tmp_path / "nights", tmp_path / "out", Choices(), jobs=1)
    report = next(tmp_path.glob("out/*/*/report.html"))
    assert report.stat().st_size < 150_000
    with opened(browser, report) as page:
        assert page.locator("#timeline .scatterlayer path").count() > 0
        assert page.locator("#no-charts").is_hidden()
    with browser.new_page() as page:
        page.goto(report.rename(tmp_path / "alone.html").as_uri())
        assert page.locator("#no-charts").is_visible()


def test_mouse_zooms_and_chooses(browser, full_report):
    with opened(browser, full_report) as page:
        page.mouse.click(*point_at(page, 6370))  # the 33rd event, from 6360 s to 6387 s
        expect(page.locator("#evidence")).to_have_text("Evidence 32")
        expect(page.locator("#event-start")).to_have_text("01:16:00")
        assert axis_range(page, "#closeup") == [6360 - 45, 6387 + 60]

        page.mouse.move(*point_at(page, 3600))
        page.mouse.down()
        page.mouse.move(*point_at(page, 7200), steps=3)
        page.mouse.up()
        assert axis_range(page) == pytest.approx([3600, 7200], abs=60)
        expect(page.locator("#timeline .xtick").filter(has_text="01:00")).to_be_visible()
        expect(page.locator("#evidence")).to_have_text("Evidence 32")
        page.get_by_role("button", name="Whole night").click()
        expect(page.locator("#view")).to_have_text("23:30–07:30")


def test_keyboard_zooms_and_chooses_and_markup_stays_text(browser, full_report):
    with opened(browser, full_report) as page:
        page.locator("#whole").focus()
        for key in ("Tab", "+", "ArrowRight"):
            page.keyboard.press(key)
        assert axis_range(page) == pytest.approx([4800, 14_400])
        for key in ("Tab", "Tab", "Home"):
            page.keyboard.press(key)
        expect(page.locator("#evidence")).to_have_text(FORMULA + MARKUP)
        assert axis_range(page)[0] == 0  # the chart follows the chosen event
        for key in ("Tab", "Enter"):
            page.keyboard.press(key)
        expect(page.locator("#evidence")).to_have_text("Evidence 1")

        for section in ("#notes", "#files", "#models"):
            expect(page.locator(section)).to_contain_text(MARKUP)
        expect(page.locator("img, audio")).to_have_count(0)


def test_a_phone_shows_every_dip_and_answers_to_taps(browser, full_report):
    with opened(browser, full_report, **PHONE) as page:
        spo2 = page.evaluate("byId('timeline').data.find(line => line.y.includes(96)).y")
        assert spo2[0] is None
        assert spo2.count(88) >= 156
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        expect(page.get_by_text("Drag to zoom")).to_be_hidden()
        page.touchscreen.tap(*point_at(page, 500))
        expect(page.locator("#event-start")).to_have_text("23:40:00")
        page.get_by_role("button", name="Zoom in").tap()
        assert np.diff(axis_range(page)) == pytest.approx(9600)


@pytest.mark.parametrize(("language", "paper"), [("en", "Letter"), ("ja", "A4")])
def test_the_fullest_night_prints_on_two_pages(browser, tmp_path, language, paper):
    result = full_night()
    notes = tuple(Message("{i} {text}", i=i, text="A long note. " * 12) for i in range(6))
    night = replace(result.scored.night, assumptions=notes)
    scored = replace(result.scored, warnings=notes, night=night)
    report = report_of(replace(result, scored=scored), tmp_path, language=language)
    with opened(browser, report) as page:
        assert printed_pages(page, paper) == 2


@pytest.mark.parametrize(
    ("night", "titles"),
    [
        (oximeter_night, ["Breathing events", "Probability", "Blood oxygen", "Pulse"]),
        (belt_night, ["Breathing events", "Breathing effort"]),
        (silent_night, ["Breathing events"]),
    ],
)
def test_only_what_was_worn_is_drawn(browser, tmp_path, night, titles):
    with opened(browser, report_of(night(), tmp_path)) as page:
        drawn = page.locator("#timeline .annotation")
        expect(drawn).to_have_count(len(titles))
        expect(drawn).to_contain_text(titles)
        assert printed_pages(page, "Letter") <= 2


@dataclass(frozen=True)
class Hum:
    rate_hz: float = 8000
    duration_s: float = 3600

    def blocks(self, start_s=0.0, stop_s=None):
        samples = np.arange(round(start_s * self.rate_hz), round(stop_s * self.rate_hz))
        yield (0.01 * np.sin(2 * np.pi * 200 * samples / self.rate_hz)).astype(np.float32)


def test_sound_is_in_the_page_only_on_request(browser, tmp_path):
    result = full_night(hours=1, sound=(SoundPart(Hum()),))
    assert b"data:audio" not in report_of(result, tmp_path).read_bytes()
    with opened(browser, report_of(result, tmp_path, listen=True)) as page:
        expect(page.locator("#clips button")).to_have_count(6)
        page.locator("#clips button").last.click()
        page.wait_for_function("byId('player').currentTime > 0")
        length_s = int(page.locator("#event-length").inner_text().split()[0])
        assert page.evaluate("byId('player').duration") == pytest.approx(length_s + 25, abs=0.5)


def test_trends_link_to_each_report(browser, tmp_path):
    odd = Path("javascript:a #1?", "夜 100%", "report.html")
    report_of(oximeter_night(hours=1), tmp_path / odd.parent)
    later = oximeter_night(
        start="2025-03-09T23:00:00", events_per_hour=31.0, severity="severe", scored_s=3600
    )
    rows = [
        TrendRow("p01", "later", later.summary, Path("p01/later/report.html")),
        TrendRow("p01", "first", oximeter_night().summary, odd),
        TrendRow("p01", "silent", silent_night().summary | {"start": None}),
        TrendRow(MARKUP, "<b>x</b>", error=MARKUP),
    ]
    write_trends(rows, tmp_path)
    with opened(browser, tmp_path / "trends.html") as page:
        expect(page.locator(".tally dd:visible")).to_have_text(["0", "0", "1", "1", "1", "1"])
        expect(page.locator("#trend .xtick")).to_have_text([MARKUP[:13] + "…", "p01"])
        page.get_by_label("Person").select_option(index=1)
        expect(page.locator("#trend .xtick")).to_have_text("<b>x</b>")
        expect(page.locator("#nights .error")).to_contain_text(MARKUP)
        page.get_by_label("Person").select_option("p01")
        names = [re.compile(f"^{name}") for name in ("first", "later", "silent")]
        expect(page.locator("#nights tbody th:visible")).to_have_text(names)
        assert page.locator("#trend").evaluate("chart => chart.data[1].y") == [19.7, 31, None]
        for media in ("print", "screen"):
            page.emulate_media(media=media)
            assert MARKUP not in page.locator("main").inner_text().split("Sleeper p01")[1]
            expect(page.locator(".tally dd:visible")).to_have_text(["0", "0", "1", "1", "1"])
        expect(page.locator("td:has(.grade)")).to_have_text(["Moderate", "Severe *"])
        page.get_by_role("link", name="first").click()
        expect(page.locator("h1")).to_contain_text("apnea is likely")
