import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from screening.errors import ScreeningError
from screening.io.cohorts.stored import Review, read_review, write_review
from screening.values import Event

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
