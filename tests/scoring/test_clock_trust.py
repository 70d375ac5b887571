"""Whole nights with a wrong clock: which one is kept, and that all that is said agrees with it."""

from datetime import datetime, timedelta
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from screening.errors import ScreeningError
from screening.messages import Message
from screening.scoring.clocks import Timer, align_clocks, keep_clocks
from screening.values import Night, Signal, SoundPart, Span

HOUR = 3600
SECONDS = 7 * HOUR + 1800
BEDTIME = datetime(2025, 3, 4, 23)
SOURCES = {"sound": "recorder", "chest": "device", "spo2": "device"}
EVENTS = np.repeat(np.random.default_rng(0).random(SECONDS // 20) < 0.12, 20).astype(float)
HEALTHY = np.zeros(SECONDS)


def recorded(late_s, trace=EVENTS, *, lengths_s=(), stages=(), **sources):
    """Return a night that began at `BEDTIME` as its clocks tell it, and each sensor's timer."""
    first_s = min(late_s.values())
    at_s = {name: by_s - first_s for name, by_s in late_s.items()}
    traces = {name: trace[: dict(lengths_s).get(name)] for name in late_s}
    night = Night(
        {name: Signal(traces[name], 1, at_s[name]) for name in late_s if name != "sound"},
        (SoundPart(Mock(duration_s=len(traces["sound"])), at_s["sound"]),),
        BEDTIME + timedelta(seconds=first_s),
        tuple(stage.shifted(-first_s) for stage in stages),
        {name: (Path(name),) for name in late_s},
        clock_sources=SOURCES | sources,
    )
    seconds = np.arange(night.seconds)
    return night, [
        Timer(
            name,
            Message(name),
            33 if name == "spo2" else 5,
            Mock(return_value=Signal(traces[name], 1, at_s[name]).at(seconds)),
        )
        for name in SOURCES
        if name in late_s
    ]


def aligned(late_s, *args, **more):
    return align_clocks(*recorded(late_s, *args, **more))


def assert_one_night(found, start=BEDTIME):
    night = found.night
    assert (night.start, night.duration_s) == (start, SECONDS)
    assert {night.sound[0].start_s, *(signal.start_s for signal in night.signals.values())} == {0}


def said(found):
    return " ".join(map(str, found.night.warnings))


@pytest.mark.parametrize("late_s", [-14 * HOUR, -9 * HOUR, -HOUR, -400, HOUR, 8 * HOUR, 9 * HOUR])
def test_a_wrong_ring_is_moved_to_the_phone(late_s):
    found = aligned({"sound": 0, "spo2": late_s})
    assert_one_night(found)
    assert f"times of spo2 were moved by {-late_s:+d} s" in said(found)
    assert "--trust-clock spo2" in said(found)


@pytest.mark.parametrize(
    ("source", "late_s"),
    [
        ("recorder", 8 * HOUR),
        ("recorder", -9 * HOUR),
        ("saved", 8 * HOUR + 780),
        ("borrowed", 780),
        ("none", -780),
    ],
)
def test_a_wrong_sound_is_moved_to_the_ring(source, late_s):
    found = aligned({"sound": late_s, "spo2": 0}, sound=source)
    assert_one_night(found)
    assert f"times of sound were moved by {-late_s:+d} s" in said(found)


@pytest.mark.parametrize(("late_s", "kept_s"), [(HOUR, HOUR), (2 * HOUR + 60, 0)])
def test_a_stamp_can_have_been_reset_only_after_the_recording_ended(late_s, kept_s):
    found = aligned({"sound": late_s, "spo2": 0}, EVENTS[: 2 * HOUR], sound="saved")
    assert found.night.start == BEDTIME + timedelta(seconds=kept_s)


@settings(max_examples=10)
@given(st.integers(-14, 14), st.integers(-14, 14), st.sampled_from(["sound", "chest", "spo2"]))
def test_the_night_keeps_the_clock_that_the_user_trusts(belt_hours, ring_hours, trusted):
    late_s = {"sound": 0, "chest": belt_hours * HOUR, "spo2": ring_hours * HOUR}
    night, timers = recorded(late_s, EVENTS[:HOUR], **{trusted: "trusted"})
    found = align_clocks(night, timers)
    assert found.night.start == BEDTIME + timedelta(seconds=late_s[trusted])
    assert found.night.duration_s == HOUR
    assert {found.clock_of(name) for name in late_s} == {0}
    for name, by_s in late_s.items():
        moved = f"times of {name} were moved by {late_s[trusted] - by_s:+d} s"
        assert (moved in said(found)) is (by_s != late_s[trusted])


@pytest.mark.parametrize(
    ("late_s", "moved"),
    [({"sound": 0, "spo2": hours * HOUR}, "spo2") for hours in (-9, -7, 4, 8)]
    + [
        ({"sound": 8 * HOUR, "spo2": 0}, "sound"),
        ({"sound": 0, "chest": -9 * HOUR, "spo2": 9 * HOUR}, "chest"),
    ],
)
def test_files_that_lie_apart_and_cannot_be_aligned_are_not_added_up(late_s, moved):
    found = aligned(late_s, HEALTHY)
    assert_one_night(found)
    assert f"times of {moved} were moved by {-late_s[moved]:+d} s" in said(found)
    assert found.clock_of("spo2") != found.clock_of("sound")


def test_the_user_may_place_files_partly_apart_but_not_one_after_the_other():
    told = {"sound": "told", "spo2": "told"}
    assert not aligned({"sound": 0, "spo2": 6 * HOUR}, HEALTHY, **told).moved
    assert_one_night(aligned({"sound": 0, "spo2": 9 * HOUR}, HEALTHY, **told))
    assert not keep_clocks(*recorded({"sound": 0, "spo2": 6 * HOUR})).moved
    with pytest.raises(ScreeningError, match="does not overlap"):
        keep_clocks(*recorded({"sound": 0, "spo2": 9 * HOUR}))


def test_sensors_that_take_turns_within_a_third_stay_where_they_are():
    lengths_s = {"sound": 3 * HOUR, "chest": 3 * HOUR}
    assert not aligned(
        {"sound": 0, "chest": 4 * HOUR, "spo2": 0}, HEALTHY, lengths_s=lengths_s
    ).moved


@pytest.mark.parametrize("shorter", ["sound", "chest"])
def test_a_file_without_a_clock_has_no_say_in_which_is_kept(shorter):
    late_s, lengths_s = {"sound": 8 * HOUR, "chest": 0, "spo2": 0}, {shorter: 7 * HOUR}
    found = aligned(late_s, HEALTHY, lengths_s=lengths_s, chest="none")
    assert_one_night(found)
    assert said(found).count("were moved") == 1


def test_a_trial_from_the_evening_does_not_move_the_night():
    assert_one_night(aligned({"sound": -2 * HOUR, "spo2": 0}, HEALTHY, lengths_s={"sound": 60}))


@pytest.mark.parametrize(
    ("ring_s", "stages_s", "source", "expected_s"),
    [
        (-HOUR, 600, "device", 600),  # a watch, whose clock is right
        (-HOUR, -HOUR, "device", 0),  # the ring's own, which begin with it
        (9 * HOUR, 9 * HOUR + 600, "device", 600),  # or which fit nowhere else
        (-HOUR, 600 - HOUR, "none", 600),  # counted from the first file
        (HOUR, 600, "none", 600),
    ],
)
def test_the_stages_move_with_the_clock_that_they_keep(ring_s, stages_s, source, expected_s):
    stages = [Span(stages_s, stages_s + 7 * HOUR, "N2")]
    night, timers = recorded({"sound": 0, "spo2": ring_s}, stages=stages)
    night.clock_sources["stages"] = source
    assert align_clocks(night, timers).night.stages[0].start_s == expected_s
