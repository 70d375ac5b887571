"""From verdicts to labels."""

import base64
import io
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile

from screening.app import excerpt
from screening.app.marks import Review, write_marks
from screening.app.store import RefusalError
from screening.io.cohorts.entry import read_review
from screening.values import Event, Night, Signal, SoundPart


@pytest.fixture
def night(tmp_path):
    """20 minutes, whose sound begins at 7 s and whose last 5 were not scored."""
    sound = (SoundPart(SimpleNamespace(duration_s=1193), 7),)
    scored = SimpleNamespace(
        night=Night(sound=sound),
        events=[Event(100, 20, "apnea"), Event(140, 15, "hypopnea")],
        rejected=[Event(400, 12, "hypopnea", 0.3)],
        scorable=np.arange(1200) < 900,
        declined_sound=(),
        unscorable=(),
        traces={"spo2": Signal(np.array([96, np.nan]), 1)},
    )
    write_marks(scored, tmp_path / "results")
    return tmp_path


def labels(night):
    """As training reads them."""
    review = read_review(night / "review.json", sound_start_s=7)
    return [(e.onset_s, e.duration_s, e.type) for e in review.events], list(review.reviewed)


def test_random_minutes_are_scored_and_unmarked(night):
    minutes = [mark.onset_s // 60 for mark in Review(night).marks if mark.kind == "random"]
    assert minutes == [0, 3, 4, 5, *range(7, 15)]


def test_an_event_without_a_verdict_is_not_taken_for_a_rejected_one(night):
    Review(night).judge(0, "accepted", 100, 20)
    assert labels(night) == ([(100, 20, "apnea")], [(70, 140)])
    Review(night).judge(1, "rejected", 140, 15)
    assert labels(night) == ([(100, 20, "apnea")], [(70, 185)])


def test_a_candidate_is_moved_and_the_verdict_undone(night):
    offered = (night / "results/marks.json").read_bytes()
    Review(night).judge(2, "accepted", 395, 25)
    assert labels(night) == ([(395, 25, "hypopnea")], [(370, 442)])
    Review(night).judge(2, "", 395, 25)
    assert not (night / "review.json").exists()
    assert [(m.onset_s, m.verdict) for m in Review(night).marks if m.id == 2] == [(400, None)]
    assert (night / "results/marks.json").read_bytes() == offered


def test_a_miss_is_added_in_a_random_minute(night):
    minute = next(mark for mark in Review(night).marks if mark.onset_s == 600)
    added = Review(night).add(610, 15)
    assert labels(night) == ([(610, 15, "event")], [(610, 625)])
    Review(night).judge(minute.id, "rejected", 600, 60)
    assert labels(night) == ([(610, 15, "event")], [(600, 660)])
    Review(night).judge(added, "rejected", 610, 15)
    assert labels(night) == ([], [(600, 660)])


def test_undo_restores_what_a_mark_was(night):
    Review(night).judge(0, "accepted", 95, 30)
    Review(night).judge(0, "rejected", 95, 30)
    Review(night).undo(0)
    assert labels(night)[0] == [(95, 30, "apnea")]
    Review(night).undo(0)
    assert not (night / "review.json").exists()
    with pytest.raises(RefusalError):
        Review(night).undo(0)


def test_an_event_that_is_sent_twice_is_added_once(night):
    assert Review(night).add(610, 15) == Review(night).add(610, 15)
    assert [mark.onset_s for mark in Review(night).marks if mark.verdict] == [610]


def test_overlapping_events_count_once(night):
    Review(night).judge(0, "accepted", 100, 20)
    Review(night).add(110, 20)
    assert labels(night)[0] == [(100, 30, "apnea")]


@pytest.mark.parametrize("span", [(-1, 20), (1190, 20), (500, 9)])
def test_an_impossible_event_is_refused(night, span):
    with pytest.raises(RefusalError):
        Review(night).add(*span)
    with pytest.raises(RefusalError):
        Review(night).judge(0, "accepted", *span)
    assert not (night / "verdicts.json").exists()


def test_sound_is_shown_and_played_where_the_aligned_night_has_it(tmp_path):
    """A tone of 1 kHz fills second 20 of a file that the clock correction moved to 7 s."""
    times_s = np.arange(30 * 44100) / 44100
    tone = 0.02 * np.sin(2 * np.pi * 1000 * times_s) * (times_s.astype(int) == 20)
    noise = np.random.default_rng(0).normal(0, 2e-4, len(tone))
    soundfile.write(tmp_path / "night.wav", tone + noise, 44100)
    sound = excerpt.read_sound(tmp_path, 7, 2, 42)
    played, rate_hz = soundfile.read(io.BytesIO(excerpt.wav(sound)))
    assert len(played) == 40 * rate_hz
    assert np.flatnonzero(np.abs(played) > 0.5)[[0, -1]] / rate_hz == pytest.approx(
        [25, 26], abs=0.01
    )
    image = excerpt.spectrogram(sound)
    cells = np.frombuffer(base64.b64decode(image["cells"]), np.uint8).reshape(image["height"], -1)
    rows, columns = np.nonzero(cells[::-1, 251:259] == 255)
    assert len(set(columns)) == 8
    assert 10 * excerpt.BAND_EDGES[rows] == pytest.approx(1000, rel=0.15)
    assert cells[:, 100:240].mean() < 40
