from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[2] / "notebooks"
SHOWS = {
    "1-score-a-night": "severity: moderate",
    "2-paper-and-default": "TrainedOn(data='simulated'",
    "3-train-on-your-nights": "Leave-one-night-out",
    "4-central-and-obstructive": "central",
}


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_is_stored_without_output_and_runs(
    path, store, tmp_path, monkeypatch, small_grid
):
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    # The sound model's full search takes minutes, and shows nothing more here.
    grid = f'*["--grid", {str(small_grid)!r}] * (globals().get("experiment") != "paper")'
    for cell in notebook.cells:
        cell.source = cell.source.replace('run("train",', f'run("train", {grid},')
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # each worker would repeat the imports
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{store}")
    NotebookClient(notebook, timeout=None, startup_timeout=300).execute()
    assert SHOWS[path.stem] in str([cell.get("outputs") for cell in notebook.cells])
