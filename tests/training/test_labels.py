import json
from dataclasses import replace

import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.svm import SVC

from screening.errors import ScreeningError
from screening.io.cohorts.entry import NightEntry, Truth, write_review
from screening.models.search import Grid
from screening.sensors.sound.frames import SoundSettings
from screening.training.labels import LabelRule, Labels, from_desaturations, from_truth, label_night
from screening.training.metrics import binary_metrics
from screening.training.paper import cut_windows, search_distances, squared_distances, window_starts
from screening.training.recipe import WindowRule
from screening.values import Event, Night, Signal, SoundPart, Span


@pytest.fixture(scope="module")
def labels():
    """Dips of 6 points falling from 300 s and 900 s, one of 2.5 from 600 s, and a drop-out."""
    corners = [(at + s, 97 - d) for at, depth in ((300, 6), (600, 2.5), (900, 6))
               for s, d in ((0, 0), (18, depth), (26, depth), (36, 0))]  # fmt: skip
    values = np.interp(np.arange(0, 1800, 2), *np.array(corners).T)
    values[600:650] = np.nan
    return from_desaturations(Signal(values, 0.5), LabelRule())


class Tone:
    """500 Hz, whose amplitude tells the time."""

    rate_hz, duration_s = 5000.0, 1800.0

    def blocks(self, start_s=0.0, stop_s=None):
        time_s = np.arange(round(start_s * 5000), round((stop_s or 1800) * 5000)) / 5000
        yield (time_s / 2000 * np.sin(2 * np.pi * 500 * time_s)).astype(np.float32)


def test_events_come_a_lag_before_their_dips(labels):
    assert [(event.onset_s, event.end_s) for event in labels.events] == [(280, 306), (880, 906)]


def test_controls_keep_clear_of_edges_doubtful_dips_and_drop_outs(labels):
    labelled = labels.labelled(1800)
    assert labelled[:270].all()
    assert labelled[280:306].all()
    assert labelled[310:570].all()  # the recovery breaths too
    assert labelled[1400:1700].all()
    for first, stop in (277, 280), (306, 310), (580, 610), (1145, 1280):
        assert not labelled[first:stop].any()


def test_labels_survive_json(labels):
    assert Labels.from_json(json.loads(json.dumps(labels.to_json()))) == labels


def test_minutes_and_the_index_over_sleep():
    night = Night({"spo2": Signal(np.zeros(3600), 1)})
    truth = Truth((Event(55, 10, "central"), Event(5000, 10, "central")), (Span(1800, 9000, "W"),))
    timed = from_truth(truth, night, "experts")
    assert timed.minutes(180).tolist() == [1, 1, 0]
    assert timed.per_hour() == 2
    minutes = from_truth(Truth((Event(60, 60, "event"),), minutes=(0, 1, 3)), night, "experts")
    np.testing.assert_equal(minutes.shifted(7).minutes(240), [0, 1, np.nan, 0])
    assert minutes.per_hour() is None


@pytest.mark.parametrize(("offset_s", "starts_s"), [(0, [240, 840]), (30, [210, 810])])
def test_the_papers_window_ends_where_the_fall_begins(labels, offset_s, starts_s):
    rule, rng = WindowRule(offset_s=offset_s), np.random.default_rng(0)
    positive, controls = window_starts(labels, [SoundPart(Tone())], rule, rng)
    assert sorted(positive) == starts_s
    assert np.diff(sorted(controls)).min() >= 60
    for first, last in (280, 326), (580, 626), (880, 926), (1140, 1280):
        assert all(start + 60 <= first or start >= last for start in controls)


def test_the_papers_windows_are_balanced_and_hold_the_right_sound(labels):
    parts, rng = [SoundPart(Tone(), start_s=40)], np.random.default_rng(0)
    windows = cut_windows(labels, parts, SoundSettings(), WindowRule(), 1, rng)
    assert windows.labels.tolist() == [True, True, False, False]
    assert windows.waveforms.shape == (4, 300_000)
    middles_s = 40 + 2000 * np.sqrt(2) * windows.waveforms[:2].astype(float).std(axis=1)
    assert sorted(middles_s) == pytest.approx([270, 870], abs=3)


def test_the_papers_confusion_matrix_gives_its_table():
    counts = [40, 8, 22, 27]
    metrics = binary_metrics(np.repeat([1, 1, 0, 0], counts), np.repeat([1, 0, 1, 0], counts))
    shares = [round(100 * metrics[name], 1) for name in ("recall", "precision", "accuracy")]
    assert shares == [83.3, 64.5, 69.1]
    assert [round(metrics[name], 2) for name in ("kappa", "f1")] == [0.38, 0.73]


def test_the_search_on_distances_equals_a_plain_grid_search():
    labels = np.arange(61) % 2 == 0
    rows = np.random.default_rng(0).standard_normal((61, 300)) * (1 + 0.1 * labels[:, None])
    grid = Grid((1, 10), (1e-4, 1e-3, 1e-2), metric="accuracy")
    plain = GridSearchCV(SVC(), {"C": grid.C, "gamma": grid.gamma}, cv=5).fit(rows, labels)
    candidates, _ = search_distances(squared_distances(rows), labels, grid)
    assert list(candidates.score) == pytest.approx(plain.cv_results_["mean_test_score"])


def test_the_users_review_overrules_the_dips_only_where_it_was_made(labels):
    review = Labels("user", (Event(1500, 20, "apnea"),), ((290, 350), (1200, 1230), (1480, 1540)))
    merged = labels.overlaid(review)
    assert [event.onset_s for event in merged.events] == [880, 1500]  # the first was rejected
    assert merged.source == "desaturations and user"
    labelled = merged.labelled(1800)
    assert labelled[290:350].all()
    assert labelled[1200:1230].all()  # reviewed, though the ring had dropped out
    assert not labelled[280:290].any()  # the rest of the rejected event
    assert (
        Labels.from_json(json.loads(json.dumps(replace(labels, review=review).to_json()))).review
        == review
    )


def test_without_a_ring_only_reviewed_time_is_labelled(tmp_path):
    write_review(tmp_path / "r", [Event(70, 15, "apnea")], [(60, 180)], sound_start_s=0)
    entry = NightEntry("me", "1", (), review=tmp_path / "r")
    night = Night(sound=(SoundPart(Tone(), start_s=60),))
    labels = label_night(entry, night, LabelRule(), timed=True)
    np.testing.assert_equal(labels.minutes(300), [np.nan, np.nan, 1, 0, np.nan])
    assert (labels.source, labels.per_hour()) == ("user", None)
    with pytest.raises(ScreeningError, match="from experts"):
        label_night(entry, night, LabelRule("experts"), timed=True)


def test_labels_outside_the_recording_are_said_or_refused(tmp_path):
    night, entry = (
        Night({"spo2": Signal(np.zeros(3600), 1)}),
        NightEntry("a", "1", (), labels=tmp_path / "e"),
    )
    entry.labels.write_text("onset_s,duration_s\n10,15\n4000,15\n")
    notes = label_night(entry, night, LabelRule(), timed=True).notes
    assert notes == ("1 of its 2 labelled events lie outside the recording",)
    entry.labels.write_text("onset_s,duration_s\n23:10:00,15\n")
    with pytest.raises(ScreeningError, match="none lies within"):
        label_night(entry, night, LabelRule(), timed=True)
