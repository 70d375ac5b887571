"""The notebooks, run in this process: a kernel for each would repeat slow imports."""

import ast
import shutil
from pathlib import Path
from unittest.mock import create_autospec

import nbformat
import pytest

from screening import workbench
from screening.models.search import load_grid
from screening.simulate import night
from screening.training.fit import GRIDS

FOLDER = Path(__file__).parents[2] / "notebooks"
SHOWS = {
    "1-score-a-night": "severity: moderate",
    "2-paper-and-default": "TrainedOn(data='simulated'",
    "3-train-on-your-nights": "Leave-one-night-out",
    "4-central-and-obstructive": "central, called central",
    "5-another-classifier": "Neither is shown to be better on 2 people's simulated nights",
}


@pytest.fixture
def smaller(people, own_nights, small_grid, cache, blank_pictures, monkeypatch):
    """Full searches, and simulating and decoding more nights, would show nothing more here."""
    ready, train = {"many": people, "one": own_nights}, workbench.train

    def copy_corpus(folder, people, **_):
        shutil.copytree(ready["many" if people > 1 else "one"], folder)

    def train_cached(*arguments, **options):
        return train(*arguments, **options | {"cache": cache})

    monkeypatch.setattr(
        night, "write_corpus", create_autospec(night.write_corpus, side_effect=copy_corpus)
    )
    monkeypatch.setattr(workbench, "train", train_cached)
    monkeypatch.setattr("screening.cohort.parallel.cpu_count", lambda: 1)
    for experiment in ("default", "spo2"):
        monkeypatch.setitem(GRIDS, experiment, load_grid(small_grid))


def run_cell(source, names):
    """Run a cell as a kernel does, and print the value of its last line."""
    cell = ast.parse(source)
    last = cell.body.pop().value if isinstance(cell.body[-1], ast.Expr) else ast.Constant(None)
    exec(compile(cell, "<cell>", "exec"), names)
    value = eval(compile(ast.fix_missing_locations(ast.Expression(last)), "<cell>", "eval"), names)
    print(value.to_json()[:80] if hasattr(value, "add_trace") else repr(value))


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_is_stored_without_output_and_runs(
    path, smaller, store, mlflow, tmp_path, monkeypatch, capsys
):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") or "subprocess" in cell.source for cell in notebook.cells)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr("plotly.io.show", lambda figure: figure.to_json())
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{store}")
    monkeypatch.delenv("SCREENING_DATA", raising=False)
    names = {}
    for cell in notebook.cells:
        if cell.cell_type == "code":
            run_cell(cell.source, names)
    assert SHOWS[path.stem] in capsys.readouterr().out
