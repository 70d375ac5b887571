"""What the user stored beside a night: answers, and a review."""

import json
from datetime import datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from screening.errors import ScreeningError
from screening.io.cohorts.entry import (
    Review,
    read_answers,
    read_review,
    with_answers,
    write_answers,
    write_review,
)
from screening.io.options import ReadOptions
from screening.values import Event


def test_answers_fill_what_the_flags_leave_open(tmp_path):
    answers = {"date_order": "dmy", "rate_hz": "0.25", "channels": {"spo2": "A", "pulse": "B"}}
    write_answers(tmp_path, answers | {"starts": {"ring.csv": "2025-03-04T23:30"}})
    flags = ReadOptions(date_order="mdy", channels={"spo2": "C"})
    assert with_answers(flags, tmp_path) == ReadOptions(
        date_order="mdy",
        rate_hz=0.25,
        channels={"spo2": "C", "pulse": "B"},
        starts={"ring.csv": datetime(2025, 3, 4, 23, 30)},
    )


def test_a_folder_without_answers_changes_nothing(tmp_path):
    assert with_answers(ReadOptions(rate_hz=2), tmp_path) == ReadOptions(rate_hz=2)


def test_a_named_file_stays_in_the_folder(tmp_path):
    write_answers(tmp_path, {"hypnogram": "../../stages.csv"})
    assert with_answers(ReadOptions(), tmp_path).hypnogram == tmp_path / "stages.csv"


@pytest.mark.parametrize(
    "answers", [{"rate_hz": "fast"}, {"date_order": "ydm"}, {"audio": ["x"]}, {"channels": 1}]
)
def test_a_bad_answer_is_not_stored(tmp_path, answers):
    with pytest.raises(ScreeningError):
        write_answers(tmp_path, answers)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(("text", "said"), [("{", "not understood"), ('{"version": 2}', "newer")])
def test_a_damaged_or_newer_file_is_named(tmp_path, text, said):
    (tmp_path / "reading.json").write_text(text)
    with pytest.raises(ScreeningError, match=f"reading.json.*{said}"):
        read_answers(tmp_path)


FORMAT_1 = {
    "format": "apnea-screening review",
    "version": 1,
    "labelled_by": "user",
    "reviewed": [{"start_s": 0.0, "end_s": 120.0}, {"start_s": 300.0, "end_s": 315.0}],
    "events": [{"onset_s": 300.0, "duration_s": 15.0, "type": "apnea"}],
}


def test_times_are_kept_from_the_start_of_the_sound(tmp_path):
    path = tmp_path / "review.json"
    write_review(path, [Event(400, 15, "apnea")], [(150, 220), (100, 160)], sound_start_s=100)
    assert json.loads(path.read_bytes()) == FORMAT_1
    expected = Review((Event(307, 15, "apnea"),), ((7, 127), (307, 322)))
    assert read_review(path, sound_start_s=7) == expected


def test_a_newer_format_is_named(tmp_path):
    (path := tmp_path / "review.json").write_text(json.dumps(FORMAT_1 | {"version": 2}))
    with pytest.raises(ScreeningError, match="newer"):
        read_review(path, sound_start_s=0)


ODD = st.sampled_from([None, "x", [], {}, [[]], -1, float("nan"), 10**400])


@given(st.sampled_from(["format", "version", "events", "onset_s", "duration_s", "type"]), ODD)
def test_any_damage_is_refused_or_harmless(tmp_path_factory, key, value):
    event = FORMAT_1["events"][0]
    damaged = FORMAT_1 | ({"events": [event | {key: value}]} if key in event else {key: value})
    (path := tmp_path_factory.mktemp("review") / "review.json").write_text(json.dumps(damaged))
    try:
        review = read_review(path, sound_start_s=0)
    except ScreeningError:
        return
    assert all(event.duration_s == 15 and event.type == "apnea" for event in review.events)
