from dataclasses import replace
from datetime import datetime, time
from pathlib import Path
from unittest.mock import Mock, patch

import numpy as np
import pytest

from screening.scoring import sensors
from screening.scoring.prepare import prepare
from screening.sensors.sound.frames import Frames
from screening.values import Event, Night, SoundPart, Span
from tests.scoring.findings import sound as microphone
from tests.simulate.signals import dips_after, envelope, regular_breathing, spo2_trace

SECONDS = 2 * 3600
START = datetime(2025, 3, 4, 23)
FILES = {name: (Path(name),) for name in ("sound", "spo2", "chest")} | {"pulse": (Path("spo2"),)}


def some_events(seed, count=70):
    rng = np.random.default_rng(seed)
    onsets = np.cumsum(50 + rng.exponential(SECONDS / count - 50, count)).round()
    return [Event(at, rng.integers(12, 30), "apnea") for at in onsets[onsets < SECONDS - 100]]


def oximeter(events, lag_s=27):
    return spo2_trace(dips_after(events, 5, lag_s=lag_s), SECONDS)


def belt(events):
    spans = [(event.onset_s, event.end_s, 0.2) for event in events]
    return regular_breathing(envelope(*spans), seconds=SECONDS, rate_hz=5)


def check(heard, *, sound_at_s=0, files=FILES, when=None, **signals):
    sound = SoundPart(Mock(duration_s=SECONDS), sound_at_s)
    night = Night(signals, (sound,), files=files, **when or {"start": START})
    found = microphone(heard, seconds=SECONDS).placed(night.seconds, sound_at_s)
    with patch.object(sensors, "score_sound", return_value=found):
        return prepare(night, frames_of=Mock()).alignment


EVENTS = some_events(0)


@pytest.mark.parametrize("lag_s", [10, 27, 48])
def test_a_persons_own_lag_is_no_shift(lag_s):
    found = check(EVENTS, spo2=oximeter(EVENTS, lag_s))
    assert (found.status, found.moved, found.night.warnings) == ("confirmed", False, ())
    assert "agree" in str(found.night.assumptions[0])


@pytest.mark.parametrize("late_s", [-1790, -95, 60, 700])
def test_the_oximeter_moves_with_its_pulse(late_s):
    spo2 = oximeter(EVENTS).shifted(max(0, late_s))
    found = check(EVENTS, sound_at_s=max(0, -late_s), spo2=spo2, pulse=spo2)
    night = found.night
    assert found.status == "shifted"
    assert night.signals["spo2"].start_s == pytest.approx(night.sound[0].start_s, abs=8)
    assert night.signals["pulse"].start_s == night.signals["spo2"].start_s
    assert night.duration_s == pytest.approx(SECONDS, abs=8)
    assert "moved by" in str(night.warnings[0])


@pytest.mark.parametrize(("sound_at_s", "spo2_at_s"), [(0, 9 * 3600), (5 * 3600, 0)])
def test_whole_hours_are_exact_and_the_clock_that_says_night_is_kept(sound_at_s, spo2_at_s):
    night = check(EVENTS, sound_at_s=sound_at_s, spo2=oximeter(EVENTS, 15).shifted(spo2_at_s)).night
    assert night.signals["spo2"].start_s == night.sound[0].start_s == 0
    assert (night.start.hour, night.start.minute, night.start.second) == (23, 0, 0)


def test_a_time_of_day_without_a_date_moves_too():
    found = check(EVENTS, when={"start_time": time(14)}, spo2=oximeter(EVENTS).shifted(9 * 3600))
    assert (found.night.start, found.night.start_time) == (None, time(23))


def test_an_oximeter_that_began_first_begins_the_night():
    heard = [replace(event, onset_s=event.onset_s - 600) for event in EVENTS if event.onset_s > 600]
    found = check(heard, spo2=oximeter(EVENTS))
    by_s = found.shifts_s["sound"]
    assert (found.night.signals["spo2"].start_s, by_s) == (0, pytest.approx(600, abs=8))
    frames = found.frames(Frames(np.ones((50, 2), np.float32), np.zeros(50), np.ones(2), 10))
    assert np.isfinite(frames.power[:, 0]).argmax() == 10 * by_s == len(frames.clipped) - 50


def test_a_belt_is_held_to_the_second_and_each_clock_moves_alone():
    found = check(EVENTS, chest=belt(EVENTS).shifted(12), spo2=oximeter(EVENTS))
    assert [(c.signals[0], c.status) for c in found.checks] == [
        ("chest", "shifted"),
        ("spo2", "confirmed"),
    ]
    assert found.shifts_s == {"sound": 0, "spo2": 0, "chest": pytest.approx(-12, abs=2)}


def test_a_belt_stands_in_for_sound_that_shows_nothing_and_keeps_its_stages():
    signals = {"chest": belt(EVENTS).shifted(3600), "spo2": oximeter(EVENTS)}
    found = prepare(Night(signals, stages=(Span(3600, 3630, "W"),), files=FILES)).alignment
    assert found.night.signals["chest"].start_s == found.night.stages[0].start_s == 0
    unheard = check([], **signals)
    assert unheard.checks[1].against == ("chest",)
    assert unheard.clock_of("spo2") == unheard.clock_of("chest") != unheard.clock_of("sound")


@pytest.mark.parametrize("seed", range(1, 7))
def test_another_night_is_never_shifted(seed):
    found = check(EVENTS, spo2=oximeter(some_events(seed)))
    assert (found.status, found.moved) == ("contradictory", False)
    assert "different nights" in str(found.night.warnings[0])


@pytest.mark.parametrize(("heard", "dipped"), [([], []), (EVENTS, []), (EVENTS[:3], EVENTS[:3])])
def test_few_events_leave_the_clocks_unclear(heard, dipped):
    found = check(heard, spo2=oximeter(dipped).shifted(500))
    assert (found.status, found.moved, len(found.night.warnings)) == ("unclear", False, 1)


def test_strictly_regular_events_are_not_moved_by_a_cycle():
    regular = [Event(at, 20, "apnea") for at in range(100, SECONDS - 100, 90)]
    assert not check(regular, spo2=oximeter(regular)).moved


def test_signals_of_one_file_are_never_shifted_against_each_other():
    one_file = dict.fromkeys(("sound", "spo2"), (Path("night.edf"),))
    found = check(EVENTS, files=one_file, spo2=oximeter(EVENTS).shifted(700))
    assert (found.status, found.moved) == ("shared", False)
