"""The `evaluate` stage: test each model, and write the metrics and plots that DVC compares."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from screening.errors import ScreeningError
from screening.io.atomic import write_csv, write_file
from screening.models.file import load_model
from screening.training.data.corpus import load_corpus
from screening.training.data.store import read_stored
from screening.training.evaluation.agreement import (
    NightScore,
    all_minutes,
    headline,
    nights_table,
    summarise,
    window_metrics,
)
from screening.training.evaluation.comparison import compare_models
from screening.training.evaluation.describe import describe_results
from screening.training.evaluation.metrics import Metrics
from screening.training.evaluation.plots import decisions_of, plot_tables
from screening.training.experiments.fit import score_prepared
from screening.training.stages.params import DATA, KINDS, MODELS, Params, tracks, warn
from screening.training.tracking import track_test
from screening.training.trained import Trained, candidate_names

WINDOW_METRICS = ("recall", "precision", "accuracy", "f1", "kappa", "auc")
WITHOUT_TEST_NIGHTS = {"paper": "a random quarter of the windows"}
COMPARED = (
    "minute_kappa",
    "minute_f1",
    "event_recall",
    "event_precision",
    "event_f1",
    "index_error",
)


def run(params: Params) -> None:
    runs = {name: read_stored(MODELS / name / "run.json") for name in KINDS}
    if all("skipped" in training for training in runs.values()):
        reasons = " ".join(f"{n}: {r['skipped'].rstrip('.')}." for n, r in runs.items())
        raise ScreeningError(params["nights"], "gave no model", reasons)
    metrics: dict[str, Any] = {name: {} for name in KINDS}
    scores = {}
    for name, training in runs.items():
        if "skipped" not in training:
            metrics[name], scores[name] = _evaluate(name, training, params)
    if scores.get("odi") and scores.get("default"):
        metrics["odi_less_default"] = _compare(scores["odi"], scores["default"])
    write_file(MODELS / "metrics.json", json.dumps(metrics, indent=1) + "\n")


def _evaluate(
    name: str, training: Mapping[str, Any], params: Params
) -> tuple[dict[str, Any], list[NightScore]]:
    """Measure a model on its test nights, or without any on its held-out training windows."""
    folder, out = MODELS / name, MODELS / "results" / name
    model = load_model(folder / f"{KINDS[name]}.model")
    candidates, windows = (pd.read_csv(folder / f"{n}.csv") for n in ("candidates", "held_out"))
    test = [night for night in load_corpus(DATA / "features") if night.name in training["test"]]
    scores = [score_prepared(night.labelled_by("test"), model) for night in test]
    about = {
        "data": model.trained_on.data,
        "training_labels": model.trained_on.labels,
        "test_labels": model.trained_on.labels,
        "tested_on": WITHOUT_TEST_NIGHTS.get(name, "cross-validation"),
    }
    whole_nights = {}
    if scores:
        results = summarise(scores, seed=params["train"]["seed"])
        print(f"\n`{name}`, trained on labels from {model.trained_on.labels}.")
        print(*describe_results(results), sep="\n", flush=True)
        write_csv(nights_table(scores).round(3), out / "nights.csv")
        write_file(out / "evaluation.json", json.dumps(results, indent=1) + "\n")
        try:
            if (run_id := training["mlflow_run"]) and tracks(params):
                track_test(run_id, Trained(model, candidates, windows), scores, results)
        except ScreeningError as error:  # the store may be another than at training
            warn(str(error))
        windows = all_minutes(scores).dropna()
        whole_nights = {key: headline(results)[key] for key in ("event_f1", "index_error")}
        about |= {"test_labels": " and ".join(results["labels"]), "tested_on": "test nights"}
    elif KINDS[name] == "sound":
        warn(
            f"`{name}` has no test nights, which takes four people with test labels. Its metrics "
            "are against its own training labels: do not compare them across sources of labels."
        )
    _write_plots(windows, candidates, out)
    by_window = window_metrics(windows)
    return about | _rounded({key: by_window[key] for key in WINDOW_METRICS} | whole_nights), scores


def _compare(odi: Sequence[NightScore], default: Sequence[NightScore]) -> Metrics:
    """Print and return what it costs to learn from desaturations, on the same test nights."""
    paired = compare_models(odi, default)
    write_file(MODELS / "results/odi_less_default.json", json.dumps(paired, indent=1) + "\n")
    rows = {key: row for key, row in paired["differences"].items() if key in COMPARED}
    print(f"\n{'On the same test nights':<24}{'odi':>8}{'default':>9}{'difference':>12}")
    for key, row in rows.items():
        interval = "  [{:.2f}, {:.2f}]".format(*row["interval"]) if row["interval"] else ""
        numbers = "{model:>8.2f}{against:>9.2f}{difference:>+12.2f}".format_map(row)
        print(f"  {key:<22}{numbers}{interval}")
    return _rounded({key: row["difference"] for key, row in rows.items()})


def _rounded(metrics: Metrics) -> Metrics:
    return {name: value and round(value, 4) for name, value in metrics.items()}


def _write_plots(windows: pd.DataFrame, candidates: pd.DataFrame, out: Path) -> None:
    tables = plot_tables(windows, candidates)
    # DVC's templates want a row for each window, and a name for each bar.
    called = {"label": windows.label.astype(bool), "called": decisions_of(windows)}
    tables["confusion"] = pd.DataFrame(called)
    tables["grid"] = tables["grid"].assign(candidate=candidate_names(candidates))
    for name, table in tables.items():
        write_csv(table, out / f"{name}.csv")
