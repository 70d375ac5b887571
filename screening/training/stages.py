"""Run one stage of dvc.yaml: `python -m screening.training.stages STAGE [MODEL]`.

Each stage is a process of its own, so what is slow to import waits until a stage needs it.
"""

# ruff: noqa: E402
import subprocess
import sys
from pathlib import Path

PROJECT_ENVIRONMENT = Path(".venv")


def project_python() -> Path | None:
    """Return the interpreter of the checkout's environment, unless that is the one running.

    DVC starts whichever `python` is on the PATH, and the environment may not be activated.
    """
    if PROJECT_ENVIRONMENT.resolve() == Path(sys.prefix).resolve():
        return None
    places = (
        PROJECT_ENVIRONMENT.absolute() / name for name in ("bin/python", "Scripts/python.exe")
    )
    return next((path for path in places if path.is_file()), None)


# This comes before the other imports, which the interpreter that DVC started may lack.
if __name__ == "__main__" and (python := project_python()):
    sys.exit(subprocess.call([python, "-m", "screening.training.stages", *sys.argv[1:]]))

import json
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
import pandas as pd
import yaml

from screening.cohort.cache import file_digest
from screening.cohort.parallel import Workers, backend
from screening.errors import ScreeningError, exit_on_error
from screening.io.atomic import csv_bytes, write_atomically, write_csv, write_file
from screening.io.cohorts.find import find_nights, layout_notes
from screening.io.options import ReadOptions
from screening.models.file import load_model, save_model
from screening.sensors.oximetry.features import GROUPS
from screening.sensors.oximetry.prepare import prepare_oximetry
from screening.sensors.sound.features import check_groups
from screening.sensors.sound.frames import SoundSettings
from screening.training.agreement import (
    NightScore,
    all_minutes,
    compare_models,
    headline,
    nights_table,
    summarise,
    window_metrics,
)
from screening.training.corpus import (
    PreparedNight,
    dump_labels,
    label_for_all,
    load_corpus,
    parse_labels,
    prepare_nights,
    read_stored,
    write_stored,
)
from screening.training.labels import Choice, LabelRule
from screening.training.metrics import Metrics
from screening.training.recipe import Experiment, Recipe, WindowRule, load_groups
from screening.training.trained import Trained, candidate_names
from screening.training.window_tables import sound_windows, spo2_minutes
from screening.training.wording import describe_results
from screening.values import whole_seconds

if TYPE_CHECKING:
    from screening.training.fit import Design


Params = dict[str, Any]
Built = TypeVar("Built")

DATA, FEATURES, MODELS = Path("data"), Path("features/dvc"), Path("models/dvc")
CACHE = DATA / "cache"
# The pipeline's models, and the kind of each. `odi` is `default`, learned from desaturations.
KINDS = {
    "default": "sound",
    "odi": "sound",
    "paper": "paper",
    "spo2": "spo2",
    "typing": "typing",
    "decision": "decision",
}
NEEDS = {
    "default": "sound with labels",
    "odi": "sound with SpO2",
    "paper": "sound with labels",
    "spo2": "SpO2 with labels from experts",
    "typing": "a belt with typed events",
    "decision": "labels from experts",
}
REMEDY = "See docs/training.md."
DECIMALS = 4
WINDOW_METRICS = ("recall", "precision", "accuracy", "f1", "kappa", "auc")
WITHOUT_TEST_NIGHTS = {"paper": "a random quarter of the windows"}
PRINTED_DIFFERENCES = (
    "minute_kappa",
    "minute_f1",
    "event_recall",
    "event_precision",
    "event_f1",
    "index_error",
)


def run_simulate(params: Params) -> None:
    """Write the default nights."""
    from screening.simulate.night import write_corpus

    _from_block(params, "simulate", partial(write_corpus, DATA / "simulated"))


def run_data(params: Params) -> None:
    """List the nights with their files' digests, so that later stages follow content."""
    entries = find_nights(Path(params["nights"]))
    listed = {
        entry.name: {
            "data": entry.data,
            "roles": {role: [path.name for path in paths] for role, paths in entry.roles.items()},
            "files": [(p.name, p.is_file() and file_digest(p, CACHE)) for p in entry.paths],
        }
        for entry in entries
    }
    write_stored(DATA / "nights.json", {"nights": listed})
    for note in layout_notes(entries):
        warn(note)
    print(f"Found {len(listed)} nights in {params['nights']}")


def run_labels(params: Params) -> None:
    """Label each night for the test, and for each model that its sensors allow."""
    entries, test_rule = find_nights(Path(params["nights"])), label_rules(params)[1]
    found = label_for_all(entries, _recipe(params), test_rule, _workers(params))
    stored = {name: dump_labels(own) for name, own in found.items()}
    write_stored(DATA / "labels.json", {"nights": stored})
    print(f"Of {len(entries)} nights, these have labels:")
    for purpose in (*KINDS, "test"):
        sources = Counter(own[purpose]["source"] for own in stored.values() if purpose in own)
        counts = ", ".join(f"{count} from {source}" for source, count in sources.items())
        print(f"  {purpose:<10}{counts or 'none'}")


def run_features(params: Params) -> None:
    """Align each night, read its sound, and store what training needs."""
    stored = read_stored(DATA / "labels.json")["nights"]
    labels = {name: parse_labels(own) for name, own in stored.items()}
    entries, on = find_nights(Path(params["nights"])), _workers(params)
    prepare_nights(entries, labels, _recipe(params), on, DATA / "features")


def run_tables(params: Params) -> None:
    """Export the features for people to read, as features/README.md describes."""
    nights = load_corpus(DATA / "features")
    of_sound, of_spo2 = (load_groups(Path(f"features/{name}.yaml")) for name in ("sound", "spo2"))
    check_groups(of_sound)
    if not of_spo2 or not set(of_spo2) <= set(GROUPS):
        cause = f"{list(of_spo2)} are not SpO2 groups"
        raise ScreeningError("features/spo2.yaml", cause, f"Choose from {', '.join(GROUPS)}.")
    tables: dict[str, tuple[str, Callable[[PreparedNight], pd.DataFrame]]] = {
        "sound": ("default", partial(_sound_table, groups=of_sound)),
        "spo2": ("spo2", partial(_spo2_table, groups=of_spo2)),
        "typing": ("typing", PreparedNight.apneas),
    }
    FEATURES.mkdir(parents=True, exist_ok=True)
    for name, (purpose, table_of) in tables.items():
        if suited := [night for night in nights if purpose in night.labels]:
            _write_table(FEATURES / f"{name}.csv", suited, table_of)


def _write_table(
    path: Path, nights: Sequence[PreparedNight], table_of: Callable[[PreparedNight], pd.DataFrame]
) -> None:
    """Write the nights' rows one night at a time: a cohort's do not fit in memory."""
    with write_atomically(path) as draft, draft.open("wb") as file:
        for table in map(table_of, nights):
            if len(table):
                content = csv_bytes(table.round(DECIMALS))
                file.write(content.partition(b"\n")[2] if file.tell() else content)


def _sound_table(night: PreparedNight, groups: Sequence[str]) -> pd.DataFrame:
    table = sound_windows(night.frames(), groups)
    times_s = table.time_s.to_numpy()
    return _with_labels(
        night, night.labels["default"].each_second(times_s.max() + 1)[times_s], table
    )


def _spo2_table(night: PreparedNight, groups: Sequence[str]) -> pd.DataFrame:
    oximetry = prepare_oximetry(spo2 := night.spo2())
    minutes = night.labels["spo2"].minutes(whole_seconds(spo2.end_s))
    table = spo2_minutes(oximetry.steady, oximetry.scorable(60 * len(minutes)), groups)
    return _with_labels(night, minutes, table)


def _with_labels(night: PreparedNight, labels: np.ndarray, table: pd.DataFrame) -> pd.DataFrame:
    label = pd.Series(labels, table.index).astype("Int8")
    return pd.DataFrame({"person": night.person, "night": night.night, "label": label}).join(table)


def run_train(params: Params, name: str = "") -> None:
    """Fit one model on the training people, or record why the nights do not allow it."""
    if name not in KINDS:
        raise ScreeningError(repr(name), "is not a model of the pipeline", REMEDY)
    if reason := _why_skipped(name, list(read_stored(DATA / "labels.json")["nights"].values())):
        print(f"No `{name}` model: {reason}.")
        write_stored(MODELS / name / "run.json", {"skipped": reason})
        return
    try:
        _fit(params, name)
    except ScreeningError as error:
        # Nights without quiet minutes, or without central apneas, still make the other models.
        if error.subject not in ("the nights", "training data"):
            raise
        warn(f"No `{name}` model: {error}")
        write_stored(MODELS / name / "run.json", {"skipped": str(error)})


def _why_skipped(name: str, nights: Sequence[Mapping[str, Any]]) -> str | None:
    if not any(name in labels for labels in nights):
        return f"no night has {NEEDS[name]}"
    tests = {labels["test"]["source"] for labels in nights if "test" in labels}
    if name == "odi" and not tests & {"experts", "construction"}:
        return "there are no experts' labels to test it on"
    if name == "decision" and any({"default", "spo2"} & labels.keys() for labels in nights):
        return "the sound and SpO2 models hold their own"
    return None


def _fit(params: Params, name: str) -> None:
    """Train the model `name`, and write it with its search and its nights to models/dvc."""
    from screening.training.fit import describe_training, train

    design, folder, on = _design(params, name), MODELS / name, _workers(params)
    training, test = _split(load_corpus(DATA / "features"), name, design)
    with backend(on.jobs, on.scheduler):
        trained = train(training, design)
    if name == "odi":
        trained = replace(trained, model=replace(trained.model, name=name))
    save_model(trained.model, folder / f"{KINDS[name]}.model")
    write_csv(trained.candidates, folder / "candidates.csv")
    write_csv(trained.held_out, folder / "held_out.csv")
    print(*describe_training(trained), sep="\n", flush=True)
    run_id = _record(trained, params, name, design) if tracks(params) else None
    names = {"training": [n.name for n in training], "test": [n.name for n in test]}
    write_stored(folder / "run.json", {"mlflow_run": run_id, **names})


def _design(params: Params, name: str) -> "Design":
    from screening.models.search import load_grid
    from screening.training.fit import GRIDS, Design

    kind, experiment = KINDS[name], cast(Experiment, "default" if name == "odi" else name)
    grid = GRIDS[experiment] if kind == "decision" else load_grid(Path(f"models/{kind}.yaml"))
    groups = None if kind in ("paper", "decision") else load_groups(Path(f"features/{kind}.yaml"))
    sound = _recipe(params).sound
    return _from_block(params, "train", partial(Design, experiment, grid, sound, groups))


def _split(
    nights: Sequence[PreparedNight], name: str, design: "Design"
) -> tuple[list[PreparedNight], list[PreparedNight]]:
    """Return the training and test nights. Every sound model has the same test nights."""
    from screening.training.fit import split

    if KINDS[name] != "sound":
        return split(nights, design)
    testable = [night.labelled_by("test") for night in nights if "test" in night.labels]
    test = split(testable, design)[1] if testable else []
    # A model of desaturations must learn nothing from the experts, not even its decision.
    own = [n.labelled_by("odi") for n in nights if "odi" in n.labels] if name == "odi" else nights
    own = [night for night in own if "default" in night.labels]
    unit = "name" if len({night.person for night in (*own, *testable)}) == 1 else "person"
    tested = {getattr(night, unit) for night in test}
    if training := [night for night in own if getattr(night, unit) not in tested]:
        return training, test
    raise ScreeningError("the nights", f"none is left to train `{name}` on", "See the warnings.")


def _record(trained: Trained, params: Params, name: str, design: "Design") -> str | None:
    from screening.training.tracking import track

    recipe = _recipe(params)
    settings: dict[str, Any] = vars(recipe) | vars(design) | {"nights": params["nights"]}
    if name == "odi":
        settings["labels"] = replace(recipe.labels, source="desaturations")
    if KINDS[name] == "sound":
        settings["test_labels"] = label_rules(params)[1]
    try:
        return track(trained, settings)
    except ScreeningError as error:
        warn(str(error))
        return None


def run_evaluate(params: Params) -> None:
    """Test each model, and write the metrics and plots that DVC compares."""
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
    from screening.training.fit import score_stored
    from screening.training.tracking import track_test

    folder, out = MODELS / name, MODELS / "results" / name
    model = load_model(folder / f"{KINDS[name]}.model")
    candidates, windows = (pd.read_csv(folder / f"{n}.csv") for n in ("candidates", "held_out"))
    test = [night for night in load_corpus(DATA / "features") if night.name in training["test"]]
    scores = [score_stored(night.labelled_by("test"), model) for night in test]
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
    rows = {key: row for key, row in paired["differences"].items() if key in PRINTED_DIFFERENCES}
    print(f"\n{'On the same test nights':<24}{'odi':>8}{'default':>9}{'difference':>12}")
    for key, row in rows.items():
        interval = "  [{:.2f}, {:.2f}]".format(*row["interval"]) if row["interval"] else ""
        numbers = "{model:>8.2f}{against:>9.2f}{difference:>+12.2f}".format_map(row)
        print(f"  {key:<22}{numbers}{interval}")
    return _rounded({key: row["difference"] for key, row in rows.items()})


def _rounded(metrics: Metrics) -> Metrics:
    return {name: value and round(value, 4) for name, value in metrics.items()}


def _write_plots(windows: pd.DataFrame, candidates: pd.DataFrame, out: Path) -> None:
    from screening.training.tracking import decisions_of, plot_tables

    tables = plot_tables(windows, candidates)
    # DVC's templates want a row for each window, and a name for each bar.
    called = {"label": windows.label.astype(bool), "called": decisions_of(windows)}
    tables["confusion"] = pd.DataFrame(called)
    tables["grid"] = tables["grid"].assign(candidate=candidate_names(candidates))
    for name, table in tables.items():
        write_csv(table, out / f"{name}.csv")


# params.yaml


def _read_params() -> Params:
    try:
        return dict(yaml.safe_load(Path("params.yaml").read_bytes()))
    except (OSError, yaml.YAMLError, TypeError, ValueError) as error:
        raise ScreeningError("params.yaml", f"cannot be read ({error})", REMEDY) from error


def _from_block(params: Params, block: str, build: Callable[..., Built]) -> Built:
    """Call `build` with the settings of one block, and report a faulty block as bad input."""
    try:
        return build(**params[block] or {})
    except (KeyError, TypeError, ValueError) as error:
        cause = f"has a faulty `{block}` block ({error})"
        raise ScreeningError("params.yaml", cause, REMEDY) from error


def label_rules(params: Params) -> tuple[LabelRule, LabelRule]:
    """Return the rules of the training labels and of the test labels.

    The test's takes only its source from params.yaml, so that no setting of the training can move
    the yardstick that it is measured by.
    """

    def both(test_source: Choice = "auto", **training: Any) -> tuple[LabelRule, LabelRule]:
        return LabelRule(**training), LabelRule(test_source)

    return _from_block(params, "labels", both)


def _recipe(params: Params) -> Recipe:
    blocks = (
        label_rules(params)[0],
        _from_block(params, "sound", SoundSettings),
        _from_block(params, "paper", WindowRule),
        _from_block(params, "inputs", ReadOptions),
    )
    return _from_block(params, "features", partial(Recipe, *blocks))


def _workers(params: Params) -> Workers:
    return _from_block(params, "workers", partial(Workers, CACHE.absolute(), warn=warn))


def tracks(params: Params) -> bool:
    """Tell whether runs are recorded in MLflow."""
    return bool(params.get("mlflow", True))


def warn(text: str) -> None:
    print(f"Warning: {text}", file=sys.stderr)


STAGES: dict[str, Callable[..., None]] = {
    "simulate": run_simulate,
    "data": run_data,
    "labels": run_labels,
    "features": run_features,
    "tables": run_tables,
    "train": run_train,
    "evaluate": run_evaluate,
}


def main(stage: str = "", *arguments: str) -> None:
    """Run a stage in the working folder. Bad input exits with status 2."""
    with exit_on_error():
        if stage not in STAGES:
            raise ScreeningError(repr(stage), "is not a stage", f"Give one of {', '.join(STAGES)}.")
        STAGES[stage](_read_params(), *arguments)


if __name__ == "__main__":
    main(*sys.argv[1:])
