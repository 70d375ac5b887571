from dataclasses import replace

import numpy as np
import pytest

from screening.errors import ScreeningError
from screening.models.file import TrainedOn, load_model, save_model
from screening.models.search import Grid, search_svm
from screening.sensors.oximetry.detect import score_oximetry
from screening.sensors.oximetry.prepare import prepare_oximetry
from screening.training import spo2
from screening.training.spo2 import Spo2Night, train_spo2
from screening.values import Event
from tests.simulate.signals import dips_after, spo2_trace

SOURCE = TrainedOn("simulated", "straight-line dips", "construction", 4, 4)
GRID = Grid(C=(0.5,), gamma=(0.01,), folds=2, landmarks=60)


def night(seed):
    minutes = np.random.default_rng(seed).random(90) < 0.3
    events = [Event(60.0 * minute + 15, 20, "apnea") for minute in np.flatnonzero(minutes)]
    trace = spo2_trace(dips_after(events, 5), 60 * len(minutes), period_s=1)
    return Spo2Night(str(seed), trace, minutes.astype(float))


def test_a_trained_model_scores_a_new_person(tmp_path):
    trained = train_spo2([night(seed) for seed in range(4)], trained_on=SOURCE, grid=GRID)
    assert len(trained.held_out) == 4 * 90
    save_model(trained.model, tmp_path / "own.model")
    new = night(9)
    found = score_oximetry(prepare_oximetry(new.spo2), load_model(tmp_path / "own.model"), 90 * 60)
    assert (found.minute_apnea == new.minutes).mean() > 0.9


def test_nothing_to_learn_from_is_refused():
    unlabelled = Spo2Night("a", night(0).spo2, np.full(90, np.nan))
    with pytest.raises(ScreeningError, match="no labelled minute"):
        train_spo2([unlabelled], trained_on=SOURCE)
    with pytest.raises(ScreeningError, match="not SpO2 groups"):
        train_spo2([night(0)], trained_on=SOURCE, groups=["loudness"])


def test_cross_validation_keeps_a_persons_nights_together(monkeypatch):
    groups = []

    def search(table, labels, group, *args, **options):
        groups.append(set(group))
        return search_svm(table, labels, group, *args, **options)

    monkeypatch.setattr(spo2, "search_svm", search)
    nights = [replace(night(seed), person="ab"[seed % 2]) for seed in range(4)]
    train_spo2(nights, trained_on=SOURCE, grid=GRID)
    train_spo2(nights[::2], trained_on=SOURCE, grid=GRID)
    assert groups == [{"a", "b"}, {0, 1}]
