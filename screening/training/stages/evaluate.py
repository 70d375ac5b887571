"""The `evaluate` stage: test each model, and write the metrics and plots that DVC compares."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from screening.errors import ScreeningError
from screening.io.atomic import write_csv, write_file
from screening.models.file import load_model
from screening.training.data.corpus import load_corpus
from screening.training.data.store import read_stored
from screening.training.evaluation.agreement import (
    all_minutes,
    headline,
    nights_table,
    summarise,
    window_metrics,
)
from screening.training.evaluation.describe import describe_results
from screening.training.evaluation.plots import decisions_of, plot_tables
from screening.training.experiments.fit import score_prepared
from screening.training.recipe import Experiment
from screening.training.stages.params import DATA, MODELS, Params, warn
from screening.training.stages.settings import KINDS
from screening.training.tracking import track_test
from screening.training.trained import Trained, candidate_names

WINDOW_METRICS = ("recall", "precision", "accuracy", "f1", "kappa", "auc")


def run(params: Params) -> None:
    metrics = {experiment: _evaluate(experiment, params["train"]["seed"]) for experiment in KINDS}
    write_file(MODELS / "metrics.json", json.dumps(metrics, indent=1) + "\n")


def _evaluate(experiment: Experiment, seed: int) -> dict[str, Any]:
    """Measure a model on its test nights, or without any on its held-out training windows."""
    folder, out = MODELS / experiment, MODELS / "results" / experiment
    training = read_stored(folder / "run.json")
    if "skipped" in training:
        return {}
    model = load_model(folder / f"{KINDS[experiment]}.model")
    candidates, windows = (pd.read_csv(folder / f"{n}.csv") for n in ("candidates", "held_out"))
    test = [night for night in load_corpus(DATA / "features") if night.name in training["test"]]
    whole_nights = {}
    if test:
        scores = [score_prepared(night, model) for night in test]
        results = summarise(scores, seed=seed)
        print(*describe_results(results), sep="\n", flush=True)
        write_csv(nights_table(scores).round(3), out / "nights.csv")
        write_file(out / "evaluation.json", json.dumps(results, indent=1) + "\n")
        try:
            if run_id := training["mlflow_run"]:
                track_test(run_id, Trained(model, candidates, windows), scores, results)
        except ScreeningError as error:  # the store may be another than at training
            warn(str(error))
        windows = all_minutes(scores).dropna()
        whole_nights = {name: headline(results)[name] for name in ("event_f1", "index_error")}
    _write_plots(windows, candidates, out)
    by_window = window_metrics(windows)
    metrics = {name: by_window[name] for name in WINDOW_METRICS} | whole_nights
    rounded = {name: value and round(value, 4) for name, value in metrics.items()}
    return {"data": model.trained_on.data, **rounded}


def _write_plots(windows: pd.DataFrame, candidates: pd.DataFrame, out: Path) -> None:
    tables = plot_tables(windows, candidates)
    # DVC's templates want a row for each window, and a name for each bar.
    called = {"label": windows.label.astype(bool), "called": decisions_of(windows)}
    tables["confusion"] = pd.DataFrame(called)
    tables["grid"] = tables["grid"].assign(candidate=candidate_names(candidates))
    for name, table in tables.items():
        write_csv(table, out / f"{name}.csv")
