"""MLflow's store in the working folder: its address, and how it is first made."""

import shutil
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path
from typing import Any

from screening.errors import import_extra
from screening.io.atomic import write_atomically

STORE, ARTIFACTS = "mlflow.db", "mlruns"


def sqlite_uri(path: Path) -> str:
    """Return the address of a database file, whatever characters its folder's name holds."""
    sqlalchemy, absolute = import_extra("sqlalchemy", "train"), str(path.absolute())
    uri = str(sqlalchemy.URL.create("sqlite", database=absolute))
    # Before 2.1, SQLAlchemy has no escape for a question mark.
    return uri if sqlalchemy.make_url(uri).database == absolute else f"sqlite:///{path}"


def make_store(mlflow: Any, experiment: str) -> None:
    """Make the store with this experiment in it, unless there is a store.

    MLflow builds its tables in many steps, and cannot open a store that was left between two of
    them. So it is built elsewhere, and put in place whole.
    """
    store = Path(STORE)
    if not _is_missing(store):
        return
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        uri = sqlite_uri(built := Path(folder, STORE))
        # MLflow reads a plain path as a URI too, and would take `%20` in it for a space.
        artifacts = Path(ARTIFACTS, experiment).absolute().as_uri()
        mlflow.MlflowClient(uri, uri).create_experiment(experiment, artifacts)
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
