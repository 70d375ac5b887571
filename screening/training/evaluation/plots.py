"""ROC, precision-recall, confusion and the grid: as tables for DVC, and as pictures for MLflow."""

import io
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import precision_recall_curve, roc_curve

from screening.errors import import_extra
from screening.training.trained import candidate_settings

CURVE_POINTS = 200
CLASSES = np.array(["no", "yes"])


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


def plot_pictures(tables: dict[str, pd.DataFrame], title: str) -> dict[str, bytes]:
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
