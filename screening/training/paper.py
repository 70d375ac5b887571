"""The experiment of Tsumoto et al., to the letter: an RBF SVM on a minute of the waveform itself.

Its random split puts one night on both sides, and its windows are balanced and aligned with
events, so its metrics say little about a whole night of someone new. It is here for comparison."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd
from sklearn.model_selection import StratifiedKFold, train_test_split
from sklearn.svm import SVC

from screening.dsp.windows import runs
from screening.errors import ScreeningError
from screening.models.classifiers import Svm
from screening.models.file import Model, TrainedOn
from screening.models.search import Grid, fit_platt, score_margins
from screening.sensors.sound.frames import SoundSettings
from screening.sensors.sound.paper import parts_holding, window_waveform
from screening.training.labels import Labels, covered
from screening.training.recipe import WindowRule
from screening.training.trained import Trained
from screening.values import Flags, Floats, SoundPart

GRID = Grid((0.1, 1, 10, 100), (1e-5, 1e-4, 1e-3, 1e-2), folds=5, metric="accuracy", scaled=False)
TEST_SHARE = 0.25  # the paper's 3:1
COLUMNS_AT_ONCE = 20_000
LEAST_LOG_ODDS = 0.1  # for a usual margin: without skill, probabilities stay near one half


@dataclass(frozen=True, eq=False)
class Windows:
    """Waveforms and their labels. Half precision halves the memory, and errs by under 0.1%."""

    waveforms: Floats
    labels: Flags
    offset_s: int = 0  # how long before the fall in SpO2 a positive one ends


def window_starts(
    labels: Labels, parts: Sequence[SoundPart], rule: WindowRule, rng: np.random.Generator
) -> tuple[list[int], list[int]]:
    """Return the starts of the positive windows and of all possible controls, shuffled."""
    seconds = int(max(part.end_s for part in parts))
    onsets_s = [first_s for first_s, _ in labels.falls] or [e.onset_s for e in labels.events]
    known = covered(labels.known, seconds)
    falls_s = [at_s + labels.lag_s for at_s in onsets_s if 0 <= at_s < seconds and known[int(at_s)]]
    positive = [
        start_s
        for start_s in (round(fall_s) - rule.offset_s - rule.window_s for fall_s in falls_s)
        if parts_holding(parts, start_s, rule.window_s)
    ]
    spans = [*labels.unsure, *((event.onset_s, event.end_s) for event in labels.events)]
    lagged = [(first_s, last_s + labels.lag_s) for first_s, last_s in spans]
    quiet = labels.labelled(seconds) & ~covered(lagged, seconds)
    controls: list[int] = []
    for first, stop in runs(quiet).tolist():
        slack_s = int(rng.integers((stop - first) % rule.window_s + 1))
        controls += range(first + slack_s, stop - rule.window_s + 1, rule.window_s)
    controls = [start_s for start_s in controls if parts_holding(parts, start_s, rule.window_s)]
    return rng.permutation(positive).tolist(), rng.permutation(controls).tolist()


def cut_windows(
    labels: Labels,
    parts: Sequence[SoundPart],
    settings: SoundSettings,
    rule: WindowRule,
    share: float,
    rng: np.random.Generator,
) -> Windows:
    """Cut windows for that share of the night's events, and as many controls that never overlap."""
    positive, controls = window_starts(labels, parts, rule, rng)
    count = min(int(share * len(positive) + rng.random()), len(controls))
    waveforms = np.zeros((2 * count, rule.window_s * settings.rate_hz), np.float16)
    for row, start_s in zip(waveforms, positive[:count] + controls[:count], strict=True):
        part = parts_holding(parts, start_s, rule.window_s)[0]
        row[:] = window_waveform(part, settings, start_s, rule.window_s)
    return Windows(waveforms, np.arange(2 * count) < count, rule.offset_s)


def train_paper(
    windows: Sequence[tuple[str, Windows]],
    *,
    grid: Grid,
    settings: SoundSettings,
    trained_on: TrainedOn,
    seed: int,
) -> Trained:
    """Search on three quarters of the people's windows, refit, and test on the other quarter."""
    people = np.concatenate([np.full(len(own.labels), person) for person, own in windows])
    labels = np.concatenate([own.labels for _, own in windows])
    if labels.sum() < 2 * grid.folds:
        cause = f"give {labels.sum()} event windows with a control, of {2 * grid.folds} needed"
        raise ScreeningError(
            "the nights", cause, "Add nights with both events and quiet stretches."
        )
    if grid.scaled:
        raise ScreeningError("the grid", "asks to scale the waveform", "Write scaled: false.")
    waveforms = np.concatenate([own.waveforms for _, own in windows])
    distances = squared_distances(waveforms)
    train, test = train_test_split(
        np.arange(len(labels)), test_size=TEST_SHARE, stratify=labels, random_state=seed
    )
    candidates, margins = search_distances(distances[np.ix_(train, train)], labels[train], grid)
    best = int(candidates.score.to_numpy().argmax())
    c, gamma = float(candidates.C[best]), float(candidates.gamma[best])
    svc = SVC(C=c, kernel="precomputed").fit(
        np.exp(-gamma * distances[np.ix_(train, train)]), labels[train]
    )
    zeros = np.zeros(waveforms.shape[1], np.float16)
    vectors, weights = waveforms[train[svc.support_]], svc.dual_coef_[0]
    svm = Svm((), zeros, zeros + 1, vectors, weights, float(svc.intercept_[0]), gamma)
    svm = replace(svm, platt=(rising_slope(margins[best], labels[train]), 0.0))
    tested = svc.decision_function(np.exp(-gamma * distances[np.ix_(test, train)]))
    held_out = pd.DataFrame({"person": people[test], "label": labels[test]}).assign(
        probability=svm.calibrated(tested), decision=tested > 0
    )
    parameters = {"sound": settings.to_json(), "C": c, "gamma": gamma}
    parameters["offset_s"] = windows[0][1].offset_s
    model = Model("paper", "paper", trained_on, parameters, {"waveform": svm})
    return Trained(model, candidates.assign(svm="waveform"), held_out)


def rising_slope(margins: Floats, labels: Flags) -> float:
    """Fit Platt's slope, and keep it above 0. Balanced windows need no offset.

    Near chance, held-out margins fall with the label as often as they rise, which is noise. A
    negative slope would rank the windows against the SVM's own decisions.
    """
    return max(fit_platt(margins, labels)[0], LEAST_LOG_ODDS / max(float(margins.std()), 1e-9))


def squared_distances(rows: Floats) -> Floats:
    """Return all pairwise squared distances. libsvm would recompute them for each candidate."""
    products = np.zeros((len(rows), len(rows)))
    for at in range(0, rows.shape[1], COLUMNS_AT_ONCE):
        block = rows[:, at : at + COLUMNS_AT_ONCE].astype(float)
        products += block @ block.T
    lengths = products.diagonal()
    return np.maximum(lengths[:, None] + lengths - 2 * products, 0)


def search_distances(distances: Floats, labels: Flags, grid: Grid) -> tuple[pd.DataFrame, Floats]:
    """Return each candidate's mean score over the folds, and its held-out margins."""
    pairs = list(product(grid.C, grid.gamma))
    folds = list(StratifiedKFold(grid.folds).split(labels, labels))
    margins, scores = np.empty((len(pairs), len(labels))), []
    for row, (c, gamma) in zip(margins, pairs, strict=True):
        kernel = np.exp(-gamma * distances)
        for train, test in folds:
            svc = SVC(C=c, kernel="precomputed").fit(kernel[np.ix_(train, train)], labels[train])
            row[test] = svc.decision_function(kernel[np.ix_(test, train)])
        scores.append(np.mean([score_margins(grid.metric, labels[t], row[t]) for _, t in folds]))
    return pd.DataFrame(pairs, columns=["C", "gamma"]).assign(score=scores), margins
