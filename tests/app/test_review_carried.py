"""Answers stay at their place in the signal when a night is scored again."""

import json
from datetime import timedelta
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
import soxr

from screening.app.marks import Review, write_marks
from screening.app.review import carry_review
from screening.io.cohorts.entry import read_review
from screening.values import Event, Night, Signal, SoundPart
from tests.app.conftest import START

RATE_HZ = 4000
RNG = np.random.default_rng(0)
SOUND = RNG.normal(0, 0.02, 900 * RATE_HZ) * np.repeat(RNG.uniform(0.1, 1, 900), RATE_HZ)
SPO2 = np.repeat(RNG.integers(90, 98, 900), 4).astype(float)  # an hour
LATE = "2025-03-14_23-10-00.wav"


def scored(folder, events, *, sound=None, sound_start_s=0, spo2=None, start=START):
    """Write a night whose results put the sound, the SpO2 and the marks at known times."""
    folder.mkdir()
    (folder / "ring.csv").write_text("time_s,spo2\n" + "".join(f"{t},96\n" for t in range(99)))
    for name, (samples, rate_hz) in (sound or {}).items():
        soundfile.write(folder / name, samples, rate_hz)
    parts = (SoundPart(SimpleNamespace(duration_s=900), sound_start_s),) if sound else ()
    night = Night({"pulse": Signal(np.zeros(4000), 1)}, parts)
    found = [Event(*span, "apnea") for span in events]
    traces = {"spo2": spo2} if spo2 else {}
    result = SimpleNamespace(night=night, events=found, rejected=[], traces=traces)
    vars(result).update(scorable=np.zeros(4000, bool), declined_sound=(), unscorable=())
    write_marks(result, folder / "results")
    summary = {"start": start.isoformat(), "files": {"sound": list(sound or ())}}
    (folder / "results/summary.json").write_text(json.dumps(summary))
    return folder


def answered(folder, **night):
    """Yes at 100 s, nothing at 140 s, no at 400 s, and an event added at 600 s."""
    review = Review(scored(folder, [(100, 20), (140, 8), (400, 12)], **night))
    review.judge(0, "accepted", 100, 20)
    review.judge(2, "rejected", 400, 12)
    review.add(600, 15)
    return folder


def assert_moved(folder, by_s):
    review = read_review(folder / "review.json", sound_start_s=Review(folder).sound_start_s or 0)
    events = [(event.onset_s - by_s, event.duration_s) for event in review.events]
    assert events == [pytest.approx((100, 20), abs=0.1), pytest.approx((600, 15), abs=0.1)]
    reviewed = [[70, 140], [148, 150], [370, 442], [600, 615]]
    assert (np.array(review.reviewed) - by_s).tolist() == reviewed


@pytest.fixture
def heard(tmp_path):
    return answered(tmp_path / "old", sound={LATE: (SOUND, RATE_HZ)}, sound_start_s=7)


def test_an_earlier_part_of_the_sound_is_added(heard, tmp_path):
    """The reviewed file was at 7 s, and is now 600 s after a part that begins at 30 s."""
    sound = {"2025-03-14_23-00-00.wav": (SOUND[::-3], RATE_HZ), LATE: (SOUND, RATE_HZ)}
    new = scored(tmp_path / "new", [(1500, 20), (725, 20)], sound=sound, sound_start_s=30)
    carry_review(heard, new)
    assert_moved(new, 623)
    marks = [(m.id, m.kind, m.verdict, m.heard) for m in Review(new).marks]
    assert marks == [
        (1, "event", "accepted", True),
        (2, "event", "rejected", True),
        (3, "added", "accepted", True),
        (0, "event", None, False),
    ]


def test_the_sound_is_replaced_by_a_trimmed_export(heard, tmp_path):
    export = soxr.resample(SOUND[40 * RATE_HZ :], RATE_HZ, 6000) / 2
    new = scored(tmp_path / "new", [], sound={"export.flac": (export, 6000)})
    carry_review(heard, new)
    assert_moved(new, -47)


def test_answers_on_a_ring_follow_the_ring_when_sound_is_added(tmp_path):
    old = answered(tmp_path / "old", spo2=Signal(SPO2, 1))
    sound = {LATE: (SOUND, RATE_HZ)}
    asleep = np.where(np.arange(3600) < 300, np.nan, SPO2)
    both = scored(tmp_path / "both", [], sound=sound, spo2=Signal(asleep, 1, 250))
    carry_review(old, both)
    assert_moved(both, 250)
    assert not any(mark.heard for mark in Review(both).marks)
    corrected = scored(tmp_path / "corrected", [], sound=sound, spo2=Signal(SPO2[::4], 0.25, 90))
    carry_review(both, corrected)
    assert_moved(corrected, 90)


def test_without_a_common_signal_the_clock_places_them(tmp_path):
    old = answered(tmp_path / "old", spo2=Signal(SPO2, 1))
    earlier = START - timedelta(seconds=500)
    new = scored(tmp_path / "new", [], spo2=Signal(SPO2[::-1], 1), start=earlier)
    carry_review(old, new)
    assert_moved(new, 500)


def test_a_new_mark_in_reviewed_time_is_not_rejected(tmp_path):
    old = answered(tmp_path / "old", spo2=Signal(SPO2, 1))
    new = scored(tmp_path / "new", [(408, 20)], spo2=Signal(SPO2, 1))
    carry_review(old, new)
    assert Review(new).labels()[1][2:4] == [(370, 412), (428, 442)]
    assert [mark.verdict for mark in Review(new).marks if mark.id == 0] == [None]


def test_two_copies_give_each_answer_once(tmp_path):
    copies = [answered(tmp_path / name, spo2=Signal(SPO2, 1)) for name in "ab"]
    Review(copies[1]).add(900, 10)
    new = scored(tmp_path / "new", [], spo2=Signal(SPO2, 1))
    for copy in copies:
        carry_review(copy, new)
    assert [mark.onset_s for mark in Review(new).marks] == [100, 400, 600, 900]


@pytest.mark.parametrize(
    "damaged",
    [
        "verdicts.json",
        "review.json",
        "reading.json",
        "results/marks.json",
        "results/summary.json",
        "verdicts.json results/marks.json",
    ],
)
def test_a_damaged_file_loses_no_label(heard, tmp_path, damaged):
    for name in damaged.split():
        (heard / name).write_text('{"version": 1, "mar')
    new = scored(tmp_path / "new", [], sound={"a.wav": (SOUND, RATE_HZ)}, sound_start_s=57)
    carry_review(heard, new)
    assert_moved(new, 50)


def test_a_review_that_is_lost_does_not_stop_the_scoring(heard, tmp_path):
    for name in ("verdicts.json", "review.json"):
        (heard / name).write_text("[]")
    new = scored(tmp_path / "new", [(100, 20)])
    carry_review(heard, new)
    assert not (new / "review.json").exists()


def test_verdicts_of_format_1_were_heard_if_the_night_had_sound(heard, tmp_path):
    marks = json.loads((heard / "verdicts.json").read_text())["marks"]
    marks = [{k: v for k, v in m.items() if k not in ("heard", "except_s")} for m in marks]
    (heard / "verdicts.json").write_text(json.dumps({"version": 1, "marks": marks}))
    new = scored(tmp_path / "new", [], sound={LATE: (SOUND, RATE_HZ)}, sound_start_s=57)
    carry_review(heard, new)
    assert_moved(new, 50)
