"""Every training as an MLflow run: in MLFLOW_TRACKING_URI, or else in ./mlflow.db."""

import json
import logging
import math
import os
import shutil
import subprocess
import tempfile
import time
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import is_dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd

from screening.cohort.cache import plain
from screening.cohort.code import PACKAGE, package_files
from screening.errors import ScreeningError, import_extra
from screening.models.classifiers import Estimator
from screening.models.file import Model, save_model
from screening.training.evaluation.agreement import NightScore, all_minutes
from screening.training.evaluation.metrics import binary_metrics
from screening.training.evaluation.plots import decisions_of, plot_pictures, plot_tables
from screening.training.local_store import STORE, make_store, sqlite_uri
from screening.training.trained import Trained, candidate_names, candidate_settings
from screening.version import __version__

EXPERIMENT = "apnea-screening"
DISTRIBUTION = "apnea-screening"


def tracking_uri() -> str:
    return os.environ.get("MLFLOW_TRACKING_URI") or sqlite_uri(Path(STORE))


def check_tracking() -> None:
    """Raise unless a run can be recorded. Call it before training, so a error costs no time."""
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
        mlflow.log_params({key: str(value)[:5000] for key, value in flattened(settings).items()})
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
        mlflow.log_params({key: str(value)[:5000] for key, value in flattened(params).items()})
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


def scoring_requirements() -> list[str]:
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
                pip_requirements=scoring_requirements() + _estimator_requirements(model),
                registered_model_name=registered,
            )


def flattened(nested: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten mappings and dataclasses: {"a": {"b": 1}} becomes {"a.b": 1}."""
    flat: dict[str, Any] = {}
    for key, value in nested.items():
        name = prefix + "".join(c if c.isalnum() or c in "_-" else "_" for c in str(key))
        value = plain(value) if is_dataclass(value) else value
        flat |= flattened(value, f"{name}.") if isinstance(value, Mapping) else {name: value}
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
            make_store(mlflow, EXPERIMENT)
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
        for name, value in flattened(nested).items()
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
        for name, picture in plot_pictures(tables, title).items():
            Path(folder, f"{name}.png").write_bytes(picture)
            tables[name].to_csv(Path(folder, f"{name}.csv"), index=False)
        mlflow.log_artifacts(folder, place)
