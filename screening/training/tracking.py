"""Every training as an MLflow run: in MLFLOW_TRACKING_URI, or else in ./mlflow.db."""

import io
import json
import logging
import math
import os
import shutil
import sqlite3
import subprocess
import tempfile
import time
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import is_dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import precision_recall_curve, roc_curve

from screening.cohort.cache import PACKAGE, package_files, plain
from screening.errors import ScreeningError, import_extra
from screening.io.atomic import write_atomically
from screening.models.classifiers import Estimator
from screening.models.file import Model, save_model
from screening.training.agreement import NightScore, all_minutes
from screening.training.metrics import binary_metrics
from screening.training.trained import Trained, candidate_names, candidate_settings
from screening.version import __version__

EXPERIMENT = "apnea-screening"
DISTRIBUTION = "apnea-screening"

STORE, ARTIFACTS = "mlflow.db", "mlruns"

CURVE_POINTS = 200
CLASSES = np.array(["no", "yes"])


def tracking_uri() -> str:
    return os.environ.get("MLFLOW_TRACKING_URI") or _sqlite_uri(Path(STORE))


def check_tracking() -> None:
    """Raise unless a run can be recorded. Call it before training, so an error costs no time."""
    import_extra("matplotlib", "train")
    with _mlflow():
        pass


def track(trained: Trained, params: Mapping[str, Any], *, name: str | None = None) -> str:
    """Record a run, with a child run for each candidate, and register its model; give its id."""
    model, name = trained.model, name or trained.model.name
    held_out = trained.held_out
    metrics = binary_metrics(held_out.label, held_out.probability, decisions_of(held_out))
    tags = {
        "kind": model.kind,
        "data": model.trained_on.data,
        "data_fingerprint": model.trained_on.fingerprint,
        "mlflow.source.git.commit": (commit := source_commit()),
        "commit": commit,
        "version": __version__,
    }
    settings = {**params, "trained_on": model.trained_on, "model": model.parameters}
    with _mlflow() as mlflow, mlflow.start_run(run_name=name, tags=tags) as run:
        mlflow.log_params({key: str(value)[:5000] for key, value in _flattened(settings).items()})
        mlflow.log_metrics(_numbers(model.metrics) | _numbers(metrics))
        _log_candidates(mlflow, run, trained.candidates)
        title = f"{name}: held-out windows, {model.trained_on.data} data"
        _log_plots(mlflow, plot_tables(held_out, trained.candidates), title, "plots")
        _register(mlflow, model, f"apnea-{name}")
        return str(run.info.run_id)


def track_stage(name: str, params: Mapping[str, Any], metrics: Mapping[str, Any]) -> None:
    """Record a run that makes no model of its own, such as a pipeline's stage."""
    tags = {"commit": source_commit(), "version": __version__}
    with _mlflow() as mlflow, mlflow.start_run(run_name=name, tags=tags):
        mlflow.log_params({key: str(value)[:5000] for key, value in _flattened(params).items()})
        mlflow.log_metrics(_numbers(metrics))


def track_test(
    run_id: str, trained: Trained, scores: Sequence[NightScore], results: Mapping[str, Any]
) -> None:
    """Add to a training's run how its model did on whole held-out nights."""
    title = f"{trained.model.name}: test nights, {trained.model.trained_on.data} data"
    with _mlflow() as mlflow, mlflow.start_run(run_id):
        mlflow.log_metrics(_numbers({"test": results}))
        mlflow.log_dict(dict(results), "test/metrics.json")
        _log_plots(mlflow, plot_tables(all_minutes(scores), trained.candidates), title, "test")


def _scoring_requirements() -> list[str]:
    """List the libraries that this package needs without any extra."""
    try:
        project = tomllib.loads((PACKAGE.parent / "pyproject.toml").read_text("utf-8"))["project"]
        if project["name"] == DISTRIBUTION:  # a checkout, which may be newer than what is installed
            return list(project["dependencies"])
    except (OSError, ValueError, KeyError):
        pass
    return [line for line in metadata.requires(DISTRIBUTION) or () if "extra ==" not in line]


def _estimator_requirements(model: Model) -> list[str]:
    if not any(isinstance(svm, Estimator) for svm in model.svms.values()):
        return []
    return [f"{name}=={metadata.version(name)}" for name in ("scikit-learn", "skops")]


def _register(mlflow: Any, model: Model, name: str) -> None:
    """Register the model for rows of features and, as NAME-night, for whole nights.

    Each carries this package's code, which no index offers. They name a loader module because
    MLflow's other Python flavours store a pickle.
    """
    flavours = {"model": (name, "mlflow_model"), "night": (f"{name}-night", "mlflow_night")}
    if model.kind == "paper":  # it gives no answer, and a second copy would take as many MB
        del flavours["night"]
    if not model.svms:  # it takes no rows of features
        del flavours["model"]
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        save_model(model, path := Path(folder, f"{model.kind}.model"))
        for source in package_files():
            copy = Path(folder, source.relative_to(PACKAGE.parent))
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, copy)
        for artifact, (registered, loader) in flavours.items():
            mlflow.pyfunc.log_model(
                name=artifact,
                loader_module=f"screening.training.{loader}",
                data_path=str(path),
                code_paths=[str(Path(folder, PACKAGE.name))],
                pip_requirements=_scoring_requirements() + _estimator_requirements(model),
                registered_model_name=registered,
            )


def _flattened(nested: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten mappings and dataclasses: {"a": {"b": 1}} becomes {"a.b": 1}."""
    flat: dict[str, Any] = {}
    for key, value in nested.items():
        name = prefix + "".join(c if c.isalnum() or c in "_-" else "_" for c in str(key))
        value = plain(value) if is_dataclass(value) else value
        flat |= _flattened(value, f"{name}.") if isinstance(value, Mapping) else {name: value}
    return flat


def source_commit() -> str:
    """Return the commit of this package's code, and not of the user's working folder."""
    root = PACKAGE.parent
    try:
        if (root / ".git").exists():
            command = ["git", "-C", str(root), "rev-parse", "HEAD"]
            return subprocess.run(
                command, capture_output=True, encoding="ascii", errors="replace", check=True
            ).stdout.strip()
        origin = metadata.distribution(DISTRIBUTION).read_text("direct_url.json")
        return str(json.loads(origin or "{}")["vcs_info"]["commit_id"])
    except (OSError, subprocess.CalledProcessError, KeyError, metadata.PackageNotFoundError):
        return "unknown"


@contextmanager
def _mlflow() -> Iterator[Any]:
    """Yield MLflow, quiet and pointed at the store. Whatever it raises becomes our own error."""
    os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
    os.environ.setdefault("GIT_PYTHON_REFRESH", "quiet")
    os.environ.setdefault("MLFLOW_LOGGING_LEVEL", "CRITICAL")  # its errors come with tracebacks
    os.environ.setdefault("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR", "false")
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "2")  # the default waits 4 minutes
    mlflow = import_extra("mlflow", "train")
    logging.getLogger("alembic").setLevel(logging.WARNING)
    earlier = os.environ.get("MLFLOW_TRACKING_URI")
    try:
        if not earlier:
            _make_store(mlflow)
        mlflow.set_tracking_uri(tracking_uri())
        mlflow.set_experiment(EXPERIMENT)
        yield mlflow
    except ScreeningError:
        raise
    except Exception as error:  # its stores raise the errors of many libraries
        told = " ".join(str(error).split())[:200] or type(error).__name__
        raise ScreeningError(
            "MLflow", f"cannot record the run ({told})", _remedy(error, earlier)
        ) from error
    finally:
        mlflow.set_tracking_uri(earlier)  # it also sets the variable


def _remedy(error: Exception, chosen_uri: str | None) -> str:
    """Say what to do about an MLflow failure. `chosen_uri` is the user's MLFLOW_TRACKING_URI."""
    if isinstance(error, ImportError):
        return 'Its libraries do not fit together. Run pip install --upgrade ".[train]".'
    if "out-of-date database schema" in str(error):
        return "Back up the store, then run `mlflow db upgrade` on it."
    if isinstance(error, OSError) and error.filename:
        return (
            "Make that place writable. A store keeps the folder for artifacts that it was made "
            "with, so one that was moved must be moved back, or replaced by a new one."
        )
    if chosen_uri:
        return f"Check MLFLOW_TRACKING_URI and the store behind it, or unset it to use ./{STORE}."
    return f"Check that ./{STORE} and ./mlruns can be written, or move them away to start anew."


def _numbers(nested: Mapping[str, Any]) -> dict[str, float]:
    return {
        name: float(value)
        for name, value in _flattened(nested).items()
        if isinstance(value, int | float) and math.isfinite(value)
    }


def _log_candidates(mlflow: Any, parent: Any, candidates: pd.DataFrame) -> None:
    client, entities = mlflow.MlflowClient(), mlflow.entities
    names, settings = candidate_names(candidates), candidate_settings(candidates)
    for row, name, own in zip(candidates.itertuples(), names, settings, strict=True):
        child = client.create_run(
            parent.info.experiment_id,
            tags={"mlflow.parentRunId": parent.info.run_id},
            run_name=name[:250],
        ).info.run_id
        score = entities.Metric("score", float(row.score), int(time.time() * 1000), 0)
        params = [entities.Param(*pair) for pair in (own | _svm_params(row)).items()]
        client.log_batch(child, metrics=[score], params=params)
        client.update_run(child, "FINISHED")


def _svm_params(row: Any) -> dict[str, str]:
    """Spell the SVM's settings as earlier runs do, so that one filter finds them all."""
    values = {key: getattr(row, key) for key in ("svm", "C", "gamma")}
    return {key: str(value) for key, value in values.items() if pd.notna(value)}


def _log_plots(mlflow: Any, tables: dict[str, pd.DataFrame], title: str, place: str) -> None:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        for name, picture in _plot_pictures(tables, title).items():
            Path(folder, f"{name}.png").write_bytes(picture)
            tables[name].to_csv(Path(folder, f"{name}.csv"), index=False)
        mlflow.log_artifacts(folder, place)


# The store in the working folder


def _sqlite_uri(path: Path) -> str:
    """Return the address of a database file, whatever characters its folder's name holds."""
    sqlalchemy, absolute = import_extra("sqlalchemy", "train"), str(path.absolute())
    uri = str(sqlalchemy.URL.create("sqlite", database=absolute))
    # Before 2.1, SQLAlchemy has no escape for a question mark.
    return uri if sqlalchemy.make_url(uri).database == absolute else f"sqlite:///{path}"


def _make_store(mlflow: Any) -> None:
    """Make the store with our experiment in it, unless there is a store.

    MLflow builds its tables in many steps, and cannot open a store that was left between two of
    them. So it is built elsewhere, and put in place whole.
    """
    store = Path(STORE)
    if not _is_missing(store):
        return
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        uri = _sqlite_uri(built := Path(folder, STORE))
        # MLflow reads a plain path as a URI too, and would take `%20` in it for a space.
        artifacts = Path(ARTIFACTS, EXPERIMENT).absolute().as_uri()
        mlflow.MlflowClient(uri, uri).create_experiment(EXPERIMENT, artifacts)
        if _is_missing(store):  # another training may have made it meanwhile
            with write_atomically(store) as draft:
                shutil.copyfile(built, draft)


def _is_missing(store: Path) -> bool:
    """Tell whether there is no store, or one that was never finished and so holds nothing."""
    if not store.exists():
        return True
    with closing(sqlite3.connect(store)) as database:
        tables = {name for (name,) in database.execute("SELECT name FROM sqlite_master")}
        if "experiments" not in tables:
            return not tables
        kept = tables & {"experiments", "registered_models"}
        return not any(database.execute(f"SELECT 1 FROM {name}").fetchone() for name in kept)


# ROC, precision-recall, confusion and the grid: as tables for DVC, and as pictures for MLflow


def decisions_of(held_out: pd.DataFrame) -> pd.Series:
    return held_out.get("decision", held_out.probability >= 0.5).astype(bool)


def plot_tables(held_out: pd.DataFrame, candidates: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Build each plot's table from `held_out`: label, probability and perhaps decision."""
    held_out = held_out.dropna(subset=["label", "probability"])
    labels = held_out.label.to_numpy(bool)
    roc, precision_recall = np.zeros((2, 2, 0))
    if 0 < labels.sum() < len(labels):
        roc = np.array(roc_curve(labels, held_out.probability)[:2])
        precision_recall = np.array(precision_recall_curve(labels, held_out.probability)[1::-1])
    cells = np.bincount(2 * labels + decisions_of(held_out).to_numpy(), minlength=4)
    confusion = {"label": CLASSES.repeat(2), "called": np.tile(CLASSES, 2), "windows": cells}
    return {
        "roc": _thinned(roc, ["false_positive_rate", "recall"]),
        "precision_recall": _thinned(precision_recall, ["recall", "precision"]),
        "confusion": pd.DataFrame(confusion),
        "grid": candidates[["svm", *candidates.columns.drop(["svm", "score"]), "score"]],
    }


def _plot_pictures(tables: dict[str, pd.DataFrame], title: str) -> dict[str, bytes]:
    """Draw each table as a PNG."""
    drawing = import_extra("matplotlib.figure", "train")
    pictures = {}
    for name, table in tables.items():
        if name == "grid" and table.empty:  # the decision searches none
            continue
        figure = drawing.Figure(figsize=(5.2, 4.2), layout="constrained")
        axes = figure.add_subplot(title=title)
        if name == "confusion":
            _draw_cells(axes, table.pivot(index="label", columns="called", values="windows"), "d")
        elif name == "grid":
            _draw_cells(axes, _grid_cells(table[table.svm == table.svm.iloc[0]]), ".3f")
        else:
            x, y = (column.replace("_", " ") for column in table)
            axes.plot(*table.to_numpy().T)
            axes.set(xlabel=x, ylabel=y, xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
            axes.grid(alpha=0.3)
        content = io.BytesIO()
        figure.savefig(content, format="png")
        pictures[name] = content.getvalue()
    return pictures


def _thinned(curve: np.ndarray, columns: list[str]) -> pd.DataFrame:
    count = curve.shape[1]
    kept = np.linspace(0, count - 1, min(count, CURVE_POINTS)).round().astype(int)
    return pd.DataFrame(curve.T[kept].round(4), columns=columns)


def _grid_cells(candidates: pd.DataFrame) -> pd.DataFrame:
    """Lay the scores out by C and gamma, or with a row each where the settings are others."""
    if set(candidates) == {"svm", "C", "gamma", "score"}:
        return candidates.pivot_table("score", "C", "gamma")
    names = ["\n".join(map("=".join, own.items())) for own in candidate_settings(candidates)]
    return candidates[["score"]].set_axis(names)


def _draw_cells(axes: Any, cells: pd.DataFrame, spec: str) -> None:
    axes.imshow(cells, cmap="Blues", alpha=0.6, aspect="auto")
    axes.set_xticks(range(cells.shape[1]), cells.columns)
    axes.set_yticks(range(cells.shape[0]), cells.index)
    axes.set(xlabel=cells.columns.name, ylabel=cells.index.name)
    for (row, column), value in np.ndenumerate(cells.to_numpy()):
        axes.text(column, row, format(value, spec), ha="center", va="center")
