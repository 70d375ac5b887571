"""No person may be on both sides of a split: a model would be tested on a sleeper that it knows."""

import hashlib
import shutil
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.model_selection import StratifiedGroupKFold

from screening.cohort.parallel import Workers
from screening.io.cohorts.find import find_nights
from screening.models.search import load_grid
from screening.simulate.night import write_corpus
from screening.training import run
from screening.training.corpus import label_nights, prepare_nights
from screening.training.fit import GRIDS, Design, split, train
from screening.training.labels import Labels
from screening.training.metrics import bootstrap_over_people
from screening.training.recipe import Recipe
from screening.training.run import train_nights
from screening.training.trained import seen_in_training
from screening.values import Event, no_progress


def night(person, name, events_per_hour):
    events = (Event(1, 1, "event"),) * events_per_hour
    labels = {"default": Labels("experts", events, ((0, 3600),))}
    return SimpleNamespace(person=person, night=name, labels=labels)


def design(seed=0, test_share=0.25):
    return Design("default", GRIDS["default"], Recipe().sound, None, test_share, seed)


@given(
    st.lists(st.lists(st.integers(0, 60), min_size=1, max_size=4), min_size=2), st.integers(0, 9)
)
def test_a_person_is_wholly_in_training_or_wholly_held_out(people, seed):
    nights = [night(f"p{p}", f"n{n}", i) for p, own in enumerate(people) for n, i in enumerate(own)]
    training, test = split(nights, design(seed))
    assert sorted(map(id, training + test)) == sorted(map(id, nights))
    assert not {n.person for n in training} & {n.person for n in test}
    assert len({n.person for n in test}) == len(people) // 4


def test_the_held_out_people_span_the_severities_and_follow_the_seed():
    nights = [night(f"p{index % 5}{index}", "1", index) for index in range(12)]
    tests = [
        [n.labels["default"].per_hour() for n in split(nights, design(s))[1]] for s in range(6)
    ]
    assert all(sorted(index // 4 for index in test) == [0, 1, 2] for test in tests)
    assert len(set(map(tuple, tests))) > 1
    assert split(nights, design(3)) == split(nights, design(3))
    assert split(nights, design(test_share=0)) == (nights, [])


def test_intervals_resample_people_and_not_their_nights():
    table = pd.DataFrame({"person": ["a"] * 30 + ["b"] * 30, "error": [0] * 30 + [10] * 30})
    assert bootstrap_over_people(table, lambda t: {"mean": t.error.mean()}) == {"mean": (0, 10)}


@pytest.fixture(scope="module")
def cohort(people, cache, tmp_path_factory):
    """Four people with two nights each."""
    folder = tmp_path_factory.mktemp("two-nights-each")
    write_corpus(
        folder, people=4, nights=1, hours=0.55, seed=1, events_per_hour=(35, 50), rate_hz=5000
    )
    for night in list(folder.glob("*/night-01")):
        night.rename(night.with_name("night-02"))
    shutil.copytree(people, folder, dirs_exist_ok=True)
    return find_nights(folder), Workers(cache, jobs=1)


@pytest.fixture(scope="module")
def prepared(cohort, tmp_path_factory):
    entries, on = cohort[0][:6], cohort[1]
    labels = label_nights(entries, ["default", "spo2", "typing"], Recipe(), on)
    return prepare_nights(entries, labels, Recipe(), on, tmp_path_factory.mktemp("prepared"))


@pytest.fixture
def fold_groups(monkeypatch):
    """The groups of each cross-validation that is run."""
    seen, original = [], StratifiedGroupKFold.split

    def recorded(self, rows, labels, groups):
        seen.append(set(groups))
        return original(self, rows, labels, groups)

    monkeypatch.setattr(StratifiedGroupKFold, "split", recorded)
    return seen


def test_the_model_never_sees_the_person_it_is_tested_on(cohort, small_grid, fold_groups, tmp_path):
    entries, on = cohort
    plan = Design("default", load_grid(small_grid), Recipe().sound)
    outcome = train_nights(entries, tmp_path / "m", Recipe(), plan, on)
    (tested,) = {score.row["person"] for score in outcome.scores}
    assert len(outcome.scores) == 2
    for entry in entries:
        digests = [hashlib.sha256(Path(path).read_bytes()).hexdigest() for path in entry.files]
        seen = seen_in_training(outcome.trained.model, entry.person, digests)
        assert seen == (None if entry.person == tested else "files")
    others = {entry.person for entry in entries} - {tested}
    assert set(outcome.trained.held_out.person) == others
    assert fold_groups
    assert all(groups == others for groups in fold_groups)


@pytest.mark.parametrize("experiment", ["spo2", "typing"])
def test_cross_validation_folds_by_person(experiment, prepared, small_grid, fold_groups):
    train(prepared, Design(experiment, load_grid(small_grid), Recipe().sound))
    assert fold_groups
    assert all(groups <= {night.person for night in prepared} for groups in fold_groups)


def test_a_personal_model_is_tested_on_a_night_that_it_did_not_learn(prepared, monkeypatch):
    def remembering(nights, plan):
        learned.append({night.night for night in nights})
        return SimpleNamespace(model=run.shipped_model("sound"))

    learned = []
    monkeypatch.setattr(run, "train", remembering)
    scores, _ = run.leave_one_night_out(prepared[:2], design(), no_progress)
    assert [score.row["night"] for score in scores] == ["night-01", "night-02"]
    assert learned == [{"night-02"}, {"night-01"}]
