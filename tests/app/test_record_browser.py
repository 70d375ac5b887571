"""Recording in real Chromium, whose fake microphone plays a file in real time."""

import shutil

import numpy as np
import pytest
import soundfile
import soxr
from playwright.sync_api import expect, sync_playwright
from scipy.signal import correlate

from screening.io.night import load_night
from screening.simulate.night import write_night
from tests.app.test_record import results
from tests.report.test_browser import QUIET

MICROPHONE_HZ, PLAYED_S = 44_100, 54
WAIT_MS = 120_000
# A browser that keeps its gain control on, on a laptop that is not plugged in.
STUBBORN = """
const settings = MediaStreamTrack.prototype.getSettings;
MediaStreamTrack.prototype.getSettings = function () {
  return { ...settings.call(this), autoGainControl: true };
};
navigator.getBattery = async () => ({ charging: false });
navigator.wakeLock.request = () => Promise.reject(new Error("refused"));
"""
WAKE_LOCKS = """
window.locks = [];
navigator.wakeLock.request = async () => {
  locks.push({ released: false, release() { this.released = true; } });
  return locks.at(-1);
};
"""


@pytest.fixture(scope="module")
def played(tmp_path_factory):
    """A file of simulated breathing, with an apnea that begins 18 s in."""
    folder = tmp_path_factory.mktemp("played")
    events = write_night(folder, hours=0.2, seed=1, person=1, events_per_hour=35)
    sound, rate_hz = soundfile.read(folder / "night.wav")
    clip = sound[round(events.onset_s[0] - 18) * rate_hz :][: 100 * rate_hz]
    clip = soxr.resample(clip, rate_hz, MICROPHONE_HZ)
    soundfile.write(folder / "played.wav", clip, MICROPHONE_HZ)
    return folder / "played.wav"


@pytest.fixture(scope="module")
def browser(played):
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not on PATH")
    fake = ["--use-fake-device-for-media-stream", "--use-fake-ui-for-media-stream"]
    fake.append(f"--use-file-for-fake-audio-capture={played}")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=[*QUIET.split(), *fake])


@pytest.fixture
def opened(browser, visitor):
    faults = []

    def open_page(path="/record", script=""):
        page = context.new_page()
        page.add_init_script(script)
        page.on("pageerror", faults.append)
        page.on("console", lambda line: "Security Policy" in line.text and faults.append(line))
        page.on("dialog", lambda dialog: dialog.accept())  # "Leave this page?"
        page.goto(f"{visitor.origin}{path}?key={visitor.key}&person=Ann")
        return page

    with browser.new_context() as context:
        context.set_default_timeout(WAIT_MS)
        yield open_page
    assert faults == []


def press(page, name):
    page.get_by_role("button", name=name).click()


def saved_s(page):
    number, unit, *_ = page.inner_text("#saved").split()
    return int(number) * {"s": 1, "min": 60}[unit]


def wait_until_saved(page, seconds):
    while saved_s(page) < seconds:
        page.wait_for_timeout(250)


def finish(page):
    """Stop the recording, and return the path of its night."""
    press(page, "Stop recording")
    press(page, "Finish and score")
    page.wait_for_url("**/nights/Ann/**")
    return "/nights/" + page.url.split("?")[0].split("/nights/")[1]


def test_a_recording_equals_the_same_sound_dropped_as_a_file(opened, visitor, folder, played):
    trial, page = opened(), opened(script=WAKE_LOCKS)
    press(trial, "Turn on the microphone")
    press(page, "Turn on the microphone")
    page.get_by_text("The browser gives unprocessed sound").wait_for()
    press(page, "Start recording")
    page.locator('#night[data-state="on"]').wait_for()
    assert page.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(0, 0, 0)"
    for key in ("Space", "Enter", "Escape", "Tab", "Enter", "Enter"):  # a cat
        page.keyboard.press(key)
    page.evaluate("locks.forEach((lock) => lock.release())")  # as when the tab was hidden
    trial.get_by_role("heading", name="A night recorded like this can be scored").wait_for()
    assert int(trial.get_by_role("meter").get_attribute("aria-valuenow")) > 0
    trial.close()
    wait_until_saved(page, PLAYED_S)
    assert page.title() == "● Recording is on"
    assert page.evaluate("locks.filter((lock) => !lock.released).length") == 1
    night = finish(page)

    (part,) = load_night(list((folder / "Ann").glob("*/*.wav"))).sound
    heard = np.concatenate(list(part.source.blocks()))
    # The recording may begin a moment before the fake microphone begins to play.
    sound = np.pad(soundfile.read(played)[0], (MICROPHONE_HZ, 0))
    first_s = correlate(soxr.resample(sound, MICROPHONE_HZ, 8000), heard, "valid").argmax() / 8000
    same = sound[round(first_s * MICROPHONE_HZ) :][: round(part.source.duration_s * MICROPHONE_HZ)]
    soundfile.write(path := folder.with_name("same.wav"), same, MICROPHONE_HZ)
    dropped, true = results(folder, visitor.add_night({"same.wav": path.read_bytes()}))
    recorded, events = results(folder, night)
    assert 20 * np.log10(heard.std() / same.std()) == pytest.approx(0, abs=0.5)
    assert recorded["sound"]["snr_db"] == pytest.approx(dropped["sound"]["snr_db"], abs=1)
    assert len(true) == 1
    times = ["onset_s", "duration_s"]
    np.testing.assert_allclose(events[times], true[times], atol=2)


def test_it_warns_and_outlives_a_reload_a_lost_server_and_an_unplugged_microphone(opened, folder):
    page = opened(script=STUBBORN)
    press(page, "Turn on the microphone")
    for warning in ("refused to give unprocessed", "automatic gain", "on battery", "not keeping"):
        page.get_by_role("main").get_by_text(warning).wait_for()
    press(page, "Start recording")
    page.route("**/record/sound?*", lambda route: route.abort())
    page.get_by_role("heading", name="Sound is not being saved").wait_for()
    page.wait_for_function("() => night.queue.length > 2")
    page.unroute("**/record/sound?*")
    wait_until_saved(page, 3)
    home = opened("/")
    expect(home.locator("#recording")).to_have_attribute("data-state", "on")
    home.close()

    page.reload()
    page.locator('#night[data-state="on"]').wait_for()
    wait_until_saved(page, 3 + saved_s(page))
    page.evaluate("microphone.track.stop()")
    page.wait_for_function("() => microphone?.track.readyState === 'live'")
    wait_until_saved(page, 2 + saved_s(page))
    finish(page)
    parts = load_night(list((folder / "Ann").glob("*/*.wav"))).sound
    assert len(parts) >= 3
    assert parts[0].source.duration_s >= 2.5  # what waited for the server was not lost
    assert parts[-1].start_s - parts[-2].end_s >= 5
