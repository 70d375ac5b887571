"""Recording a night, with chunks sent as the page's script sends them."""

import shutil
import threading
import time
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta, timezone
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import soundfile
import soxr

from screening.app import recorder, work
from screening.app.recorder import Chunk, Converter, PartWriter, mend_parts
from screening.app.routes import record
from screening.app.server import LocalServer
from screening.app.work import Jobs
from screening.io.night import load_night
from screening.simulate.night import write_night
from tests.app.conftest import START, Visitor, contents, ring_csv

TOKYO = timezone(timedelta(hours=9))
ZERO_S = START.replace(tzinfo=TOKYO).timestamp()
HZ = 16_000


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    """A simulated night's sound: its file, and its samples as a microphone would give them."""
    folder = tmp_path_factory.mktemp("simulated")
    write_night(folder, hours=0.6, seed=1, person=1, events_per_hour=35)
    sound, rate_hz = soundfile.read(folder / "night.wav", dtype="float32")
    return folder / "night.wav", soxr.resample(sound, rate_hz, HZ)


@pytest.fixture
def clock(monkeypatch):
    """The server's wall clock, in seconds since the night began."""
    clock = SimpleNamespace(s=0)
    monkeypatch.setattr(recorder, "now_s", lambda: ZERO_S + clock.s)
    monkeypatch.setattr(record, "WATCH_S", 0.02)
    return clock


@pytest.fixture
def unscored(monkeypatch):
    """Stands in for scoring, and lists whose night and which sound each draft held."""
    seen = []

    def note(store, draft, person, language, progress, night):
        seen.append((person, spans(draft)))
        return SimpleNamespace(person=person, name="night")

    monkeypatch.setattr(work, "score_draft", note)
    return seen


def time_code(at_s):
    """A second of sound whose level says when it truly was."""
    return ((at_s + np.arange(HZ) / HZ) / 1000).astype(np.float32)


def spans(folder):
    """Return each part's start and end in seconds of the night, as the ordinary reader has them."""
    night = load_night(sorted(folder.glob("*.wav")))
    assert (night.warnings, night.assumptions) == ((), ())
    first_s = (night.start - START).total_seconds()
    return [(round(first_s + p.start_s, 2), round(first_s + p.end_s, 2)) for p in night.sound]


def worst_shift_s(folder):
    """Return how far from its true time any sample of the time code is placed."""
    night = load_night(sorted(folder.glob("*.wav")))
    shifts_s = []
    for part in night.sound:
        true_s = 1000 * np.concatenate(list(part.source.blocks()))
        first_s = (night.start - START).total_seconds() + part.start_s
        placed_s = first_s + np.arange(len(true_s)) / part.source.rate_hz
        shifts_s.append(np.abs(true_s - placed_s)[200:-200].max())  # the filter rings at each end
    return max(shifts_s)


def write(folder, chunks, zone=TOKYO, zero_s=ZERO_S):
    writer = PartWriter(folder, zone)
    for number, at_s, *samples in chunks:
        writer.add(Chunk(number, zero_s + at_s, HZ, samples[0] if samples else time_code(at_s)))
    writer.cut()


class Tab:
    def __init__(self, visitor, person="Ann"):
        self.visitor, self.number = visitor, 0
        answer = visitor.ask("POST", "/record/start", person=person, utc_offset_s=9 * 3600)
        self.token = answer.raise_for_status().json()["tab"]

    def put(self, at_s, samples=None):
        self.number += 1
        body = (time_code(at_s % 900) if samples is None else samples).tobytes()
        stamps = {"number": self.number, "start_s": ZERO_S + at_s, "rate_hz": HZ}
        return self.visitor.ask("PUT", "/record/sound", body, tab=self.token, **stamps)

    def play(self, times_s):
        for at_s in times_s:
            self.put(at_s).raise_for_status()

    def stop(self):
        self.visitor.ask("POST", "/record/stop").raise_for_status()
        job = self.visitor.finish()
        assert job["error"] is None
        return job["location"].split("?")[0]


@contextmanager
def after_a_kill(folder):
    """Serve a copy of the folder as it is now, which is all that a kill leaves."""
    server = LocalServer(shutil.copytree(folder, folder.with_name("killed")))
    thread = threading.Thread(target=server.run)
    thread.start()
    try:
        with (visitor := Visitor(server.address)).client:
            yield visitor
    finally:
        server.uvicorn.should_exit = True
        thread.join()


def until(condition):
    for _ in range(3000):
        if condition():
            return
        time.sleep(0.02)
    pytest.fail("It never happened.")


def results(folder, path):
    night = folder / path.removeprefix("/nights/") / "results"
    return pd.read_json(night / "summary.json", typ="series"), pd.read_csv(night / "events.csv")


def test_a_recorded_night_equals_the_dropped_file_and_gaps_move_nothing(
    visitor, folder, clock, simulated
):
    path, sound = simulated

    def recorded(person, lost=()):
        tab = Tab(visitor, person)
        for at_s in range(0, len(sound) // HZ, 5):
            if at_s not in lost:
                tab.put(at_s, sound[at_s * HZ : (at_s + 5) * HZ]).raise_for_status()
        return results(folder, tab.stop())

    dropped, true = results(folder, visitor.add_night({"night.wav": path.read_bytes()}))
    whole, events = recorded("Ann")
    assert whole["start"] == START.isoformat()
    assert whole["severity"] == dropped["severity"] is not None
    assert whole["events_per_hour"] == pytest.approx(dropped["events_per_hour"], abs=0.2)
    assert len(true) >= 10
    times = ["onset_s", "duration_s"]
    np.testing.assert_allclose(events[times], true[times], atol=2)  # one step of the detector

    # The laptop dozes off in the middle of three events, and at five other times.
    cut = true.iloc[[2, 5, 8]]
    lost = {*(5 * ((cut.onset_s + cut.duration_s / 2) // 5)), 55, 505, 955, 1405, 1855}
    broken, events = recorded("Ben", lost)
    assert broken["sound"]["problems"] == dropped["sound"]["problems"]
    assert len(events) >= len(true) - len(lost)
    for onset_s, duration_s in events[times].to_numpy():
        assert np.abs(true[times] - [onset_s, duration_s]).max(axis=1).min() <= 4
        assert not any(onset_s < at_s < onset_s + duration_s for at_s in lost)


BREAKS = {
    "jitter": ([(n, n + 0.04 * (n % 2), time_code(n)) for n in range(9)], [(0, 8)]),
    "sleep": ([(n, n + 600.25 * (n > 4)) for n in range(10)], [(0, 4), (606.25, 609.25)]),
    "glitch": ([(n, n + 0.3 * (n > 4)) for n in range(10)], [(0, 4), (6.3, 9.3)]),
    "lost chunk": ([(n, n) for n in range(11) if n != 5], [(0, 4), (7, 10)]),
    "reopened": ([(n + (n > 4), n) for n in range(10)], [(0, 4), (6, 9)]),
    # The second half of chunk 4 was recorded after the sleep, which only chunk 5 shows.
    "sleep within a chunk": (
        [(n, n + 60 * (n > 4)) for n in range(4)]
        + [(4, 4, np.r_[time_code(4)[: HZ // 2], time_code(64)[HZ // 2 :]])]
        + [(n, n + 60) for n in range(5, 10)],
        [(0, 4), (66, 69)],
    ),
    # The device stalls, then hands over its backlog at once, so chunks 5 to 7 are stamped late.
    "burst": (
        [(n, 8 if 4 < n < 8 else n, time_code(n)) for n in range(13)],
        [(0, 4), (8, 12)],
    ),
}


@pytest.mark.parametrize(("chunks", "expected"), BREAKS.values(), ids=BREAKS)
def test_a_break_leaves_a_gap_and_every_sample_at_its_true_time(tmp_path, chunks, expected):
    write(tmp_path, chunks)
    assert spans(tmp_path) == expected
    assert worst_shift_s(tmp_path) < 0.05  # the time code's own step is 0.03 s


@pytest.mark.parametrize("pace", [0.99, 1.01])
def test_a_drifting_sound_card_stays_within_half_a_second(tmp_path, pace):
    write(tmp_path, [(n, n * pace) for n in range(200)])
    starts_s, ends_s = np.array(spans(tmp_path)).T
    assert len(starts_s) == 4
    assert (starts_s[1:] - ends_s[:-1] >= 1).all()
    assert worst_shift_s(tmp_path) < 0.55


def test_endless_stalls_make_few_files(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "MANY_PARTS", 2)
    write(tmp_path, [(n, n) for n in range(100) if n % 10 != 9])
    assert spans(tmp_path) == [(0, 8), (11, 98)]
    sound, _ = soundfile.read(max(tmp_path.glob("*.wav")))
    assert not sound[(88 - 11) * 8000 : (91 - 11) * 8000].any()
    assert 1000 * sound[(95 - 11) * 8000] == pytest.approx(95, abs=0.05)


@pytest.mark.parametrize("hours", [0, 9, -3.5])
def test_the_clock_is_the_browsers_through_a_change_of_daylight_saving(
    tmp_path, monkeypatch, hours
):
    zone, start = timezone(timedelta(hours=hours)), datetime(2025, 3, 30, 0, 10)
    zero_s = start.replace(tzinfo=zone).timestamp()
    chunks = [(n, n + 9000.5 * (n > 4), time_code(n)) for n in range(10)]
    write(tmp_path, chunks, zone, zero_s)
    (tmp_path / "ring.csv").write_bytes(ring_csv(start - timedelta(minutes=50), minutes=20))
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "Europe/London" if hours else "UTC")  # the server's
        time.tzset()
        night = load_night([tmp_path])
    time.tzset()
    assert night.start == start - timedelta(minutes=50)
    assert [part.start_s for part in night.sound] == [3000, 3000 + 9006.5]


def test_a_file_cut_at_any_byte_is_mended(tmp_path):
    write(tmp_path, [(n, n) for n in range(3)], UTC, START.replace(tzinfo=UTC).timestamp())
    (path,) = tmp_path.iterdir()
    whole, header = path.read_bytes(), recorder.WAV_HEADER.size
    for size in [*range(header + 6), len(whole) - 1, len(whole) + 3]:
        path.write_bytes((whole + b"abc")[:size])
        mend_parts(tmp_path)
        if size < header + 2:
            assert not path.exists()
        else:
            assert soundfile.info(path).frames == (size - header) // 2
            assert spans(tmp_path)[0][0] == 0


def test_sixteen_bits_keep_clipping_faint_sound_and_digital_silence():
    def stored(samples):
        converter = Converter(44_100)
        pieces = np.array_split(samples.astype(np.float32), 7)
        return np.concatenate([converter.convert(p, last=p is pieces[-1]) for p in pieces]) / 2**15

    loud = np.clip(np.random.default_rng(0).normal(0, 1, 44_100), -1, 1)
    assert np.mean(np.abs(stored(loud)) >= 0.98) == pytest.approx(0.327, abs=0.02)
    tone = np.sin(2 * np.pi * 500 * np.arange(44_100) / 44_100)
    heard = stored(0.3 / 2**15 * tone) @ np.sin(2 * np.pi * 500 * np.arange(8000) / 8000) / 4000
    assert heard * 2**15 == pytest.approx(0.3, rel=0.1)
    assert not stored(0 * tone).any()


def test_one_tab_records_and_every_page_says_so(visitor, clock, unscored):
    def banner(path="/check"):
        return visitor.ask("GET", path).text.split('id="recording" data-state="')[1].split('"')[0]

    assert banner() == "off"
    first = Tab(visitor)
    first.play(range(5))
    first.number -= 2
    first.play(range(3, 8))  # two are sent again
    assert banner() == banner("/") == "on"
    assert visitor.ask("POST", "/record/start", person="Ann", utc_offset_s=0).status_code == 409
    visitor.ask("POST", "/record/leave", tab=first.token)
    assert banner() == "interrupted"
    assert visitor.ask("POST", "/record/start", person="Ben", utc_offset_s=0).status_code == 409
    second = Tab(visitor)
    assert first.put(8).status_code == 409
    second.play(range(20, 25))
    second.stop()
    assert unscored == [("Ann", [(0, 7), (20, 24)])]
    assert (banner(), second.put(25).status_code) == ("off", 410)


def test_a_report_and_the_trends_say_so_too(visitor, clock):
    night = visitor.add_night()
    Tab(visitor).play(range(3))
    for path in (night, "/trends"):
        assert 'id="recording" data-state="on"' in visitor.ask("GET", path).text


def test_a_ring_that_came_first_is_offered_as_the_same_night(visitor, clock):
    visitor.add_night({"ring.csv": ring_csv(minutes=20)}, person="Ann")
    tab = Tab(visitor)
    tab.play(range(5))
    assert tab.stop().startswith("/drafts/")


def test_a_clock_that_is_set_back_loses_no_hour(visitor, clock, unscored):
    tab = Tab(visitor)
    tab.play([*range(5), *range(5 - 3600, 10 - 3600)])
    tab.stop()
    assert unscored == [("Ann", [(0, 4), (5, 9)])]


def test_a_killed_server_loses_seconds_and_the_night_carries_on(visitor, folder, clock, unscored):
    Tab(visitor).play(range(10))
    clock.s = 300
    with after_a_kill(folder) as again:
        assert "The recording was interrupted" in again.ask("GET", "/record").text
        tab = Tab(again)
        tab.play(range(300, 305))
        tab.stop()
    assert unscored == [("Ann", [(0, pytest.approx(9, abs=0.2)), (300, 304)])]


def test_sound_outlives_its_damaged_notes(visitor, folder, clock):
    Tab(visitor).play(range(5))
    (folder / recorder.RECORDING_NAME / recorder.SETUP_NAME).write_text("{")
    with after_a_kill(folder) as again:
        assert "recording-2025-03-14-230000.wav" in again.ask("GET", "/").text


@pytest.mark.parametrize("ended_by", ["tab", "watch", "restart"])
def test_it_stops_after_14_hours(visitor, folder, clock, unscored, ended_by):
    tab, limit_s = Tab(visitor), 14 * 3600
    for at_s in (0, 5 * 3600, 10 * 3600, limit_s - 4):
        tab.play(range(at_s, at_s + 4))
    if ended_by == "tab":
        assert tab.put(limit_s).status_code == 410
    elif ended_by == "watch":
        clock.s = limit_s
    else:
        with after_a_kill(folder) as again:
            visitor.ask("POST", "/record/stop")
            until(lambda: unscored)
            unscored.clear()
            clock.s = limit_s
            assert again.ask("GET", "/record/state").json() == {"state": "off"}
    until(lambda: unscored)
    assert unscored[0][1][-1][1] == pytest.approx(limit_s - 1, abs=0.2)


def test_a_forgotten_recording_is_scored_after_other_work(visitor, clock, unscored, monkeypatch):
    Tab(visitor).play(range(5))
    with monkeypatch.context() as patch:
        patch.setattr(Jobs, "busy", True)
        clock.s = 6 * 3600 + 5
        until(lambda: visitor.ask("GET", "/record/state").json()["state"] == "off")
        assert unscored == []
    until(lambda: unscored)
    assert unscored == [("Ann", [(0, 4)])]


def test_a_full_disk_is_told_beforehand_and_keeps_what_there_is(
    visitor, clock, unscored, monkeypatch
):
    def leave_free(megabytes):
        monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=megabytes * 1e6))

    leave_free(200 + 2 * 57.6)
    assert "room for only 2 h of sound" in visitor.ask("GET", "/record").text
    tab = Tab(visitor)
    tab.play(range(5))
    leave_free(200)
    assert tab.put(5).status_code == 507
    tab.stop()
    assert unscored == [("Ann", [(0, 4)])]


@pytest.mark.parametrize("wrong", [{"rate_hz": 0}, {"start_s": "nan"}, {"content": b"odd"}])
def test_garbled_sound_is_refused(visitor, clock, wrong):
    right = {"content": bytes(400), "number": 0, "start_s": ZERO_S, "rate_hz": HZ}
    answer = visitor.ask("PUT", "/record/sound", tab=Tab(visitor).token, **right | wrong)
    assert answer.status_code == 400


def test_the_live_verdict_is_the_checks_and_keeps_nothing(visitor, folder, simulated):
    def verdict(samples):
        return visitor.ask("PUT", "/record/trial", samples.tobytes(), rate_hz=HZ, lang="ja").json()

    before = contents(folder)
    # Breaths this even look cut to the check, unless it is told that they are not.
    assert verdict(simulated[1][: 30 * HZ])["usable"]
    empty = verdict(np.random.default_rng(0).normal(0, 0.01, 30 * HZ).astype(np.float32))
    assert not empty["usable"]
    assert any("襟元" in remedy for _, remedy in empty["problems"])
    assert contents(folder) == before


def test_the_other_language_keeps_a_verdict(visitor):
    page = visitor.ask("GET", "/check", checked="1", lang="en").text
    assert f'href="?key={visitor.key}&amp;checked=1&amp;lang=ja"' in page
