"""Any classifier in the SVM's place: its fit, and its file."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest
import skops.io
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_transformer
from sklearn.ensemble import (
    HistGradientBoostingClassifier,
    RandomForestClassifier,
    StackingClassifier,
)
from sklearn.feature_selection import SelectKBest
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression, RidgeClassifier
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.multiclass import OutputCodeClassifier
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.tree import DecisionTreeClassifier

from screening.errors import ScreeningError
from screening.models.file import Model, TrainedOn, load_model
from screening.models.search import Grid, search_svm

RNG = np.random.default_rng(0)
FEATURES = pd.DataFrame(RNG.standard_normal((240, 2)), columns=["a", "b"])
LABELS, PEOPLE = (FEATURES.a > 0).to_numpy(), np.arange(240) % 6
GAPPY = FEATURES.assign(b=FEATURES.b.mask(RNG.random(240) < 0.2), never=np.nan)
PROBES = pd.DataFrame({"b": [0, 0, np.nan, np.inf], "a": [-2, 2, -2, 2], "never": np.nan})


def search(estimator, features=FEATURES, labels=LABELS):
    return search_svm(features, labels, PEOPLE, Grid(estimator=estimator, scaled=False, folds=3))


def model_of(estimator, features=FEATURES):
    found = search(estimator, features)
    origin = TrainedOn("simulated", "points", "construction", 6, 6)
    return Model("spo2", "toy", origin, found.best, {"minute": found.svm})


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    members[name] = change(members[name])
    with zipfile.ZipFile(path, "w") as archive:
        for member, content in members.items():
            archive.writestr(member, content)


ESTIMATORS = {
    "only a margin": RidgeClassifier(),
    "only a probability": RandomForestClassifier(5),
    "only a vote": OutputCodeClassifier(LogisticRegression(), code_size=5),
    "no sample weights": KNeighborsClassifier(),
    "takes NaN": HistGradientBoostingClassifier(max_iter=10),
    "picks columns": make_pipeline(
        make_column_transformer((StandardScaler(), ["a", "b"])),
        SimpleImputer(),
        SelectKBest(k=1),
        LogisticRegression(),
    ),
    "a search": GridSearchCV(LogisticRegression(), {"C": [1, 10]}, scoring="roc_auc", cv=2),
    "a search by group": GridSearchCV(RidgeClassifier(), {"alpha": [1]}, cv=GroupKFold(2)),
    "calibrated": CalibratedClassifierCV(RidgeClassifier(), cv=2),
    "stacked": StackingClassifier([("tree", DecisionTreeClassifier())], cv=2),
}


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_a_classifier_learns_despite_gaps_and_is_the_same_from_its_file(kind, tmp_path):
    model = model_of(given := ESTIMATORS[kind], GAPPY)
    assert not hasattr(given, "classes_")
    chances = model.svms["minute"].probability(PROBES)
    assert chances == pytest.approx([0, 1, 0, 1], abs=0.15)
    model.save(tmp_path / "m")
    assert load_model(tmp_path / "m").svms["minute"].probability(PROBES) == pytest.approx(chances)


def test_gaps_reach_an_estimator_that_takes_them():
    features = pd.DataFrame({"a": np.where(LABELS, np.nan, 1.0)})  # filled, it would be constant
    assert search(DecisionTreeClassifier(), features).candidates.score[0] == 1


def test_a_gap_that_training_never_had_counts_as_the_mean():
    svm = search(GaussianNB(), FEATURES + 5).svm
    rows = pd.DataFrame({"a": 5.3, "b": [np.nan, FEATURES.b.mean() + 5]})
    assert np.ptp(svm.decision(rows)) < 1e-4


def test_a_search_within_is_split_by_person_too():
    """`who` gives the label away within a person, and `weak` a little for anybody."""
    people = np.arange(240) % 24
    labels, rng = people % 2 == 0, np.random.default_rng(1)
    features = pd.DataFrame({"who": people, "weak": labels + rng.normal(0, 0.5, 240)})
    picks = [make_column_transformer(("passthrough", [name])) for name in features]
    pipeline = make_pipeline(picks[0], DecisionTreeClassifier())
    inner = GridSearchCV(pipeline, {"columntransformer": picks})
    assert inner.fit(features, labels).best_index_ == 0
    found = search_svm(features, labels, people, Grid(estimator=inner, scaled=False, folds=2))
    assert list(found.svm.fitted[0].get_feature_names_out()) == ["passthrough__weak"]


def test_the_seed_fixes_a_random_estimator():
    first, again = (search(RandomForestClassifier(3), labels=PEOPLE > 2) for _ in range(2))
    assert (first.held_out == again.held_out).all()


@pytest.mark.parametrize("given", [LinearRegression(), LogisticRegression, object(), 3])
def test_what_is_no_classifier_is_refused(given):
    with pytest.raises(ValueError, match="not an instance of a scikit-learn classifier"):
        Grid(estimator=given)


def test_an_estimator_that_fails_is_named():
    with pytest.raises(ScreeningError, match=r"RidgeClassifier: cannot be fitted .*'alpha'"):
        search(RidgeClassifier(alpha=-1))


class Homemade(ClassifierMixin, BaseEstimator):
    def fit(self, features, labels):
        self.classes_ = np.unique(labels)
        return self

    def predict(self, features):
        return features.a > 0


def doubled(rows):
    return 2 * rows


@pytest.mark.parametrize(
    ("name", "estimator"),
    [
        ("Homemade", Homemade()),
        ("doubled", make_pipeline(FunctionTransformer(doubled), GaussianNB())),
    ],
)
def test_an_untrusted_type_is_refused_by_name_both_ways(name, estimator, tmp_path):
    model, path = model_of(estimator), tmp_path / "m"
    assert list(model.svms["minute"].probability(PROBES).round()) == [0, 1, 0, 1]
    with pytest.raises(ScreeningError, match=rf"not trusted: \S*{name}"):
        model.save(path)
    assert not list(tmp_path.iterdir())
    model_of(GaussianNB()).save(path)
    rewrite(path, "svms/minute/estimator.skops", lambda _: skops.io.dumps(model.estimator))
    with pytest.raises(ScreeningError, match=rf"not trusted: \S*{name}"):
        load_model(path)


@pytest.mark.parametrize("fault", ["loop", "far node", "far feature"])
@pytest.mark.parametrize("kind", ["only a probability", "takes NaN"])
def test_a_tree_that_points_outside_itself_is_never_run(kind, fault, tmp_path):
    model = model_of(ESTIMATORS[kind])
    model.save(path := tmp_path / "m")
    if kind == "takes NaN":
        nodes = model.estimator._predictors[0][0].nodes
        left, feature = nodes["left"], nodes["feature_idx"]
    else:
        tree = model.estimator.estimators_[0].tree_
        left, feature = tree.children_left, tree.feature
    (feature if fault == "far feature" else left)[0] = 0 if fault == "loop" else 999
    rewrite(path, "svms/minute/estimator.skops", lambda _: skops.io.dumps(model.estimator))
    with pytest.raises(ScreeningError, match="a tree points outside itself"):
        load_model(path)


def test_another_release_is_accepted_only_while_it_gives_the_same_results(tmp_path):
    def from_another_release(content):
        header = json.loads(content)
        header["svms"]["minute"]["scikit_learn"] = "1.0"
        return json.dumps(header)

    model = model_of(LogisticRegression())
    model.save(path := tmp_path / "m")
    rewrite(path, "model.json", from_another_release)
    assert load_model(path).estimator.coef_ == pytest.approx(model.estimator.coef_)
    model.estimator.coef_ *= -1
    rewrite(path, "svms/minute/estimator.skops", lambda _: skops.io.dumps(model.estimator))
    with pytest.raises(ScreeningError, match=r"saved with scikit-learn 1\.0"):
        load_model(path)


def test_a_cut_off_estimator_is_called_damaged(tmp_path):
    model_of(GaussianNB()).save(path := tmp_path / "m")
    rewrite(path, "svms/minute/estimator.skops", lambda content: content[:200])
    with pytest.raises(ScreeningError, match="damaged model"):
        load_model(path)


def test_saving_replaces_a_model_and_no_other_file(tmp_path):
    model = model_of(GaussianNB())
    for _ in range(2):
        model.save(str(tmp_path / "m"))
    (thesis := tmp_path / "thesis.txt").write_text("mine")
    with pytest.raises(ScreeningError, match="already there"):
        model.save(thesis)
    assert thesis.read_text() == "mine"
