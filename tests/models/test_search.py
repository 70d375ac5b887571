import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV, StratifiedGroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

from screening.errors import ScreeningError
from screening.models.search import Grid, grid_from, load_grid, search_svm

GRID = Grid((0.1, 10), (0.01, 0.3, 3), folds=4, metric="accuracy")


def ring(rows=400):
    rng = np.random.default_rng(0)
    points = rng.standard_normal((rows, 2))
    labels = np.hypot(*points.T) + rng.normal(0, 0.2, rows) > 1.3
    return pd.DataFrame(points * [1, 500] + 7, columns=["a", "b"]), labels, np.arange(rows) % 8


def test_it_agrees_with_scikit_learns_own_search():
    features, labels, people = ring()
    theirs = GridSearchCV(
        make_pipeline(StandardScaler(), SVC()),
        {"svc__C": GRID.C, "svc__gamma": GRID.gamma},
        cv=StratifiedGroupKFold(4, shuffle=True, random_state=0),
    ).fit(features, labels, groups=people)
    ours = search_svm(features, labels, people, GRID)
    assert list(ours.candidates.score) == pytest.approx(theirs.cv_results_["mean_test_score"])
    assert ours.svm.decision(features) == pytest.approx(
        theirs.decision_function(features), abs=2e-3
    )


def test_each_person_has_the_svm_that_gave_their_held_out_scores():
    features, labels, people = ring()
    search = search_svm(features, labels, people, GRID)
    for person, svm in search.held_out_svms.items():
        own = search.svm.calibrated(svm.decision(features[people == person]))
        assert own == pytest.approx(search.held_out[people == person], abs=1e-4)
    assert len(search.held_out_svms) == 8


def test_knowing_the_person_does_not_help():
    people = np.arange(400) % 20
    features = pd.DataFrame({"who": people + np.random.default_rng(0).normal(0, 0.01, 400)})
    search = search_svm(features, people % 2 == 0, people, Grid((100,), (100,)))
    assert search.candidates.score[0] < 0.1


def test_one_group_cannot_be_cross_validated():
    features, labels, people = ring()
    with pytest.raises(ScreeningError, match="two people or nights"):
        search_svm(features, labels, 0 * people, GRID)


def test_a_grid_file_may_write_numbers_as_people_do(tmp_path):
    (tmp_path / "grid.yaml").write_text("C: 10\ngamma: [1e-4, 0.5]\nscaled: false\n")
    assert load_grid(tmp_path / "grid.yaml") == Grid((10,), (0.0001, 0.5), scaled=False)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no keys"),
        ("C: [1", "not a search grid"),
        ("C: [1]", "gamma must list"),
        ("C: [0]\ngamma: [1]", "C must list"),
        ("C: [1]\ngamma: [scale]", "'scale'"),
        ("C: [1]\ngamma: [1]\nfold: 3", "unknown key 'fold'"),
        ("C: [1]\ngamma: [1]\nfolds: 1", "folds must"),
        ("C: [1]\ngamma: [1]\nmetric: f2", "metric must"),
        ("C: [1]\nkernel: cubic", "kernel must"),
        ("C: [1]\nkernel: [linear, poly]", "gamma must list"),
        ("estimator: collections.Counter", "'collections.Counter' is not one of scikit-learn's"),
        ("estimator: LinearRegression", "not one of scikit-learn's classifiers"),
        ("estimator: VotingClassifier", "give it in Python"),
        ("estimator: GaussianNB\nparameters: {depth: [1]}", "GaussianNB has no parameter 'depth'"),
        ("C: [1]\ngamma: [1]\nparameters: {degree: 2}", "none is named"),
    ],
)
def test_a_bad_grid_names_its_fault(tmp_path, text, cause):
    (tmp_path / "grid.yaml").write_text(text)
    with pytest.raises(ScreeningError, match=cause):
        load_grid(tmp_path / "grid.yaml")


@pytest.mark.parametrize("shortcut", [{"landmarks": 60}, {"search_rows": 200, "final_rows": 400}])
def test_shortcuts_for_large_sets_still_find_the_ring(shortcut):
    search = search_svm(*ring(2000), Grid((1,), (0.3,), **shortcut))
    assert len(search.svm.weights) < 200
    probes = pd.DataFrame([[0, 0], [0.5, 0.5], [2, 0], [0, -2]], columns=["a", "b"]) * [1, 500] + 7
    assert search.svm.probability(probes).round().tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize("landmarks", [0, 30])
def test_a_search_over_kernels_finds_that_a_ring_is_not_linear(landmarks):
    written = {"kernel": ["linear", "rbf", "poly"], "C": 1, "gamma": [0.3, 1], "metric": "auc"}
    search = search_svm(*ring(), grid_from(written | {"landmarks": landmarks, "folds": 2}))
    scores = search.candidates.groupby("kernel").score
    assert scores.size().to_dict() == {"linear": 1, "poly": 2, "rbf": 2}
    assert scores.max().linear < 0.65 < 0.9 < scores.max().rbf
    assert search.best["kernel"] == "rbf"


def test_a_named_estimator_is_searched_as_scikit_learn_would():
    features, labels, people = ring()
    depths = {"max_depth": [1, 4]}
    written = {"estimator": "sklearn.tree.DecisionTreeClassifier", "parameters": depths}
    # The SVM's keys may stay in a file whose estimator has no use for them.
    grid = grid_from(written | {"C": [1, 3], "gamma": 0.1, "folds": 4, "metric": "accuracy"})
    theirs = GridSearchCV(
        DecisionTreeClassifier(random_state=0),
        depths,
        cv=StratifiedGroupKFold(4, shuffle=True, random_state=0),
    ).fit(features, labels, groups=people)
    ours = search_svm(features, labels, people, grid)
    assert list(ours.candidates.score) == pytest.approx(theirs.cv_results_["mean_test_score"])
    assert ours.best == {"estimator": "DecisionTreeClassifier", "max_depth": 4}
