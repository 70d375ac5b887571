"""An evaluation's result, its plots, and the files that it is saved as."""

import html
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from screening.clinical import CUTOFFS, SCREEN_CUTOFF
from screening.errors import ScreeningError
from screening.io.atomic import begins_with, csv_bytes, refuse_overwrite, write_folder
from screening.io.files import MATCHES_HEADER
from screening.report.render import is_our_page, render
from screening.training import wording
from screening.training.metrics import roc_points
from screening.training.wording import declined_note, describe_results, number, unscored_note

# How to know each file as ours. The last marks a whole set.
OUTPUTS = {
    "nights.csv": begins_with(b"person,night,data,labels,"),
    "events.csv": begins_with(MATCHES_HEADER),
    "evaluation.html": is_our_page,
    "evaluation.json": begins_with(b'{\n "schema"'),
}

Chart = dict[str, Any]
Side = tuple[Mapping[str, Any], pd.DataFrame, pd.DataFrame]  # metrics, nights and minutes

COLOURS = ("#0b5c8f", "#d55e00", "#009e73")  # told apart with any colour blindness
GREY = "#8995a1"
MOST_ROC_POINTS = 400
UNIT_RANGE = {"range": [-0.03, 1.03], "dtick": 0.2}
REFERENCE = "Reference (events/h)"


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The result of `evaluate`. Times are seconds from the start of each night.

    Attributes
    ----------
    metrics : dict
        The content of evaluation.json.
    nights : pandas.DataFrame
        One row a night: `person`, `night`, `reference_per_hour`, `events_per_hour` (NaN where
        declined), `screen`, `severity`, `labelled_minutes`, `scored_minutes`, `tp`, `fp`, `fn`.
    events : pandas.DataFrame
        One row for each `outcome`, which is `match`, `miss` or `false`, with the labelled event's
        and the found event's onset, duration and type.
    minutes : pandas.DataFrame
        One row a labelled minute: `person`, `night`, `start_s`, `label`, `probability` (NaN where
        unscored) and `decision`.
    against : Evaluation or None
        The second model's own result, if two were compared.

    Examples
    --------
    >>> result = screening.evaluate("nights", "mine.model", against="shipped")  # doctest: +SKIP
    >>> result.comparison.loc["event_f1"]  # doctest: +SKIP
    >>> result.plot("bland_altman").show()  # doctest: +SKIP
    """

    metrics: dict[str, Any]
    nights: pd.DataFrame
    events: pd.DataFrame
    minutes: pd.DataFrame
    against: "Evaluation | None" = None
    _inputs: tuple[Path, ...] = field(default=(), kw_only=True)

    @property
    def methods(self) -> str:
        """A paragraph for a paper, made from this run's data, models and settings."""
        return self.metrics["methods"]

    @property
    def warnings(self) -> list[str]:
        """What flatters the metrics, and which nights were left out."""
        return self.metrics["warnings"]

    @property
    def comparison(self) -> pd.DataFrame | None:
        """One row a metric: `model`, `against`, their `difference`, and its `low` and `high`."""
        if self.against is None:
            return None
        rows = {
            name: row | dict(zip(("low", "high"), row["interval"] or (None, None), strict=True))
            for name, row in self.metrics["comparison"]["differences"].items()
        }
        columns = ["model", "against", "difference", "low", "high", "people", "better"]
        table = pd.DataFrame(list(rows.values()), list(rows), columns)
        return table.astype({"low": float, "high": float})

    @property
    def plots(self) -> dict[str, Any]:
        """Every plot that the labels allow, by name, as Plotly figures."""
        from plotly.graph_objects import Figure  # slow to import, and the page does not need it

        return {name: Figure(chart) for name, chart in self._charts().items()}

    def plot(self, name: str | None = None) -> Any:
        """Return one plot as a Plotly figure.

        Parameters
        ----------
        name : str, optional
            "bland_altman", "scatter", "grades", "event_types", "roc_nights", "calibration_nights",
            "roc_minutes" or "calibration_minutes". By default the first that the labels allow.
        """
        from plotly.graph_objects import Figure

        drawn = self._charts()
        name = name or next(iter(drawn), "plot")
        if name not in drawn:
            remedy = f"These nights allow {', '.join(drawn) or 'none'}."
            raise ScreeningError(repr(name), "is not among this evaluation's plots", remedy)
        return Figure(drawn[name])

    def save(self, folder: str | PathLike[str]) -> None:
        """Write evaluation.html, evaluation.json, nights.csv and events.csv, all or none."""
        check_out(Path(folder), self._inputs)
        contents = (
            csv_bytes(self.nights.round(3)),
            csv_bytes(self.events.round(3)),
            self._page(),
            json.dumps(self.metrics, indent=1).encode(),
        )
        write_folder(Path(folder), dict(zip(OUTPUTS, contents, strict=True)))

    def _page(self) -> bytes:
        """Render evaluation.html: tables, plots and methods, on a page that needs no network."""
        return render(
            "evaluation.html",
            "en",
            metrics=self.metrics,
            tables=wording.tables(self.metrics),
            charts=self._charts(),
            nights=self.nights.astype(object).where(self.nights.notna(), None).to_dict("records"),
            wording=wording,
        )

    def _charts(self) -> dict[str, dict[str, Any]]:
        sides = [self, self.against] if self.against else [self]
        return _draw_charts([(side.metrics, side.nights, side.minutes) for side in sides])

    def __str__(self) -> str:
        return "\n".join(describe_results(self.metrics))

    def __repr__(self) -> str:
        return f"Evaluation(nights={len(self.nights)}, people={self.metrics['people']})"


def check_out(out: Path, inputs: Iterable[Path]) -> None:
    """Raise if the outputs would replace an input or a file that is not ours."""
    paths = list(inputs)
    for name, is_ours in OUTPUTS.items():
        refuse_overwrite(out / name, paths, is_ours)


# The plots, as plain Plotly specifications for the page and for Python


def _draw_charts(sides: Sequence[Side]) -> dict[str, Chart]:
    """Return the plots that the labels allow. A second model joins the first in most of them."""
    metrics = sides[0][0]
    drawn = {
        "bland_altman": _bland_altman(sides),
        "scatter": _scatter(sides),
        "grades": _confusion("Grades", metrics["grades"], "Grade given"),
        "event_types": _confusion("Event types", metrics["event_types"], "Found as"),
        "roc_nights": _roc_nights(sides),
        "calibration_nights": _calibration(sides, "nights"),
        "roc_minutes": _roc_minutes(sides),
        "calibration_minutes": _calibration(sides, "windows"),
    }
    shown = {name: chart for name, chart in drawn.items() if chart and chart["data"]}
    for name, chart in shown.items():
        by_night = not name.endswith(("minutes", "types"))
        chart["layout"]["title"]["subtitle"] = _subtitle(sides, by_night)
        if len(sides) > 1 and name in ("grades", "event_types"):
            chart["layout"]["title"]["text"] += " (A)"
    return shown


def _subtitle(sides: Sequence[Side], by_night: bool) -> dict[str, Any]:
    """Say what the data is and what went unscored, inside the plot so that a copy says it too."""
    first = sides[0][0]
    lines = [f"{' and '.join(first['data'])} data, labels from {' and '.join(first['labels'])}"]
    for name, (metrics, _, _) in zip(_names(sides), sides, strict=True):
        declined = f"{declined_note(metrics)}; " if by_night else ""
        lines.append(name + declined + unscored_note(metrics).replace("the labelled ", ""))
    text = "<br>".join(html.escape(line, quote=False) for line in lines)
    return {"text": text, "font": {"size": 11, "color": "#55616d"}}


def _names(sides: Sequence[Side]) -> list[str]:
    return ["A: ", "B: "] if len(sides) > 1 else [""]


def _chart(title: str, data: list[Chart], x: Chart, y: Chart, **layout: Any) -> Chart:
    axis = {"zeroline": False, "gridcolor": "#e6eaee", "linecolor": GREY, "automargin": True}
    x, y = ({**axis, **own, "title": {"text": own["title"], "standoff": 8}} for own in (x, y))
    heading = {"text": title, "font": {"size": 15}, "x": 0.02, "y": 0.96, "yanchor": "top"}
    return {
        "data": data,
        "layout": {
            "title": heading,
            "xaxis": x,
            "yaxis": y,
            "height": 450,
            "margin": {"l": 60, "r": 15, "t": 92, "b": 50},
            "font": {"family": "Arial, Liberation Sans, sans-serif", "color": "#1b2733"},
            "plot_bgcolor": "#fff",
            "legend": {"orientation": "h", "x": 0, "y": -0.18, "font": {"size": 11}},
            "showlegend": any("name" in trace for trace in data),
            **layout,
        },
    }


def _line(x0: float, y0: float, x1: float, y1: float, dash: str = "dot", **more: Any) -> Chart:
    ends = {"x0": x0, "y0": y0, "x1": x1, "y1": y1}
    return {"type": "line", "layer": "below", "line": {"color": GREY, "width": 1, "dash": dash}} | (
        ends | more
    )


def _points(sides: Sequence[Side], x: str, y: str) -> list[Chart]:
    """Return a marker for each night that has both indices."""
    traces = []
    for at, (name, (_, every, _)) in enumerate(zip(_names(sides), sides, strict=True)):
        if len(nights := every.dropna(subset="difference_per_hour")):
            # Plotly reads its labels as markup.
            who = [html.escape(text, quote=False) for text in nights.person + "/" + nights.night]
            marker = {"color": COLOURS[at], "size": 8, "symbol": ("circle", "diamond-open")[at]}
            trace = {"x": nights[x].round(2).tolist(), "y": nights[y].round(2).tolist()}
            trace |= {"type": "scatter", "mode": "markers", "marker": marker, "opacity": 0.8}
            trace |= {"text": who, "hoverinfo": "text+x+y"}
            traces.append(trace | ({"name": name[0]} if name else {}))
    return traces


def _bland_altman(sides: Sequence[Side]) -> Chart:
    nights = sides[0][0]["nights"] or {}
    marks = {"bias": "bias", "lower_limit": "−1.96 SD", "upper_limit": "+1.96 SD"}
    levels = {key: nights[key] for key in marks if nights.get(key) is not None}
    lines = [_line(0, 0, 1, 0, xref="paper")]
    for key, y in levels.items():
        label = {"text": f"{_names(sides)[0]}{marks[key]} {y:z.1f}", "textposition": "end"}
        style = {"color": COLOURS[0], "width": 1, "dash": "solid" if key == "bias" else "dash"}
        lines.append(
            _line(0, y, 1, y, xref="paper", line=style, label=label | {"font": {"size": 11}})
        )
    points = _points(sides, "mean_per_hour", "difference_per_hour")
    reach = 1.2 * max([4, *(abs(y) for t in points for y in t["y"]), *map(abs, levels.values())])
    right = 1.3 * max([10, *(x for trace in points for x in trace["x"])])  # room for the labels
    x = {"title": "Mean of estimate and reference (events/h)", "range": [-0.02 * right, right]}
    y = {"title": "Estimate less reference (events/h)", "range": [-reach, reach]}
    return _chart("Bland-Altman", points, x, y, shapes=lines)


def _scatter(sides: Sequence[Side]) -> Chart:
    points = _points(sides, "reference_per_hour", "events_per_hour")
    top = 1.08 * max([max(CUTOFFS), *(value for t in points for value in t["x"] + t["y"])])
    lines = [_line(0, 0, top, top, "solid")]
    lines += [line for n in CUTOFFS for line in (_line(n, 0, n, top), _line(0, n, top, n))]
    axis = {"range": [-0.02 * top, top], "showgrid": False}
    x, y = axis | {"title": REFERENCE}, axis | {"title": "Estimate (events/h)"}
    return _chart("Index against the reference", points, x, y, shapes=lines)


def _confusion(title: str, table: Mapping[str, Any] | None, across: str) -> Chart | None:
    if not table:
        return None
    columns = [name.replace(", ", ",<br>") for name in table["columns"]]
    cells = {"type": "heatmap", "x": columns, "y": table["rows"], "z": table["counts"]}
    cells |= {"texttemplate": "%{z:d}", "hoverinfo": "skip", "showscale": False, "zmin": 0}
    cells |= {"colorscale": [[0, "#f6f9fb"], [1, "#7db4d8"]], "xgap": 2, "ygap": 2}
    cells["textfont"] = {"color": "#1b2733"}
    bare = {"showgrid": False, "showline": False, "tickfont": {"size": 11}}
    x, y = bare | {"title": across}, bare | {"title": "Reference", "autorange": "reversed"}
    return _chart(title, [cells], x, y)


def _curve(labels: pd.Series, scores: pd.Series, name: str, line: Chart) -> list[Chart]:
    points = np.array(roc_points(labels, scores))
    if not (count := points.shape[1]):
        return []
    kept = np.linspace(0, count - 1, min(count, MOST_ROC_POINTS)).round().astype(int)
    x, y = points[:, kept].round(4).tolist()
    return [{"type": "scatter", "mode": "lines", "x": x, "y": y, "name": name, "line": line}]


def _on_unit_square(title: str, data: list[Chart], x: str, y: str) -> Chart:
    axes = ({"title": name} | UNIT_RANGE for name in (x, y))
    return _chart(title, data, *axes, shapes=[_line(0, 0, 1, 1)])


def _roc_nights(sides: Sequence[Side]) -> Chart:
    curves = []
    for name, dash, (metrics, every, _) in zip(
        _names(sides), ("solid", "dash"), sides, strict=False
    ):
        nights = every.dropna(subset="difference_per_hour")
        for colour, cutoff in zip(COLOURS, CUTOFFS if len(nights) else (), strict=False):
            ill, auc = nights.reference_per_hour >= cutoff, metrics["nights"][f"auc_{cutoff}"]
            label = f"{name}{cutoff}/h, AUC {number(auc)}"
            curves += _curve(ill, nights.events_per_hour, label, {"color": colour, "dash": dash})
    return _on_unit_square("ROC of the index", curves, "1 − specificity", "Sensitivity")


def _roc_minutes(sides: Sequence[Side]) -> Chart:
    curves = []
    for name, colour, (metrics, _, every) in zip(_names(sides), COLOURS, sides, strict=False):
        minutes = every.dropna(subset="probability")
        label = f"{name}AUC {number((metrics['windows'] or {}).get('auc'))}"
        curves += _curve(minutes.label, minutes.probability, label, {"color": colour})
    return _on_unit_square("ROC of scored minutes", curves, "1 − specificity", "Sensitivity")


def _calibration(sides: Sequence[Side], level: str) -> Chart:
    unit = "nights" if level == "nights" else "minutes"
    traces = []
    for name, colour, (metrics, _, _) in zip(_names(sides), COLOURS, sides, strict=False):
        if found := metrics["calibration"][level]:
            bins = pd.DataFrame(found["bins"]).round(3)
            size = 5 + 13 * np.sqrt(bins["count"] / bins["count"].max())
            trace = {"type": "scatter", "x": bins.predicted.tolist(), "y": bins.observed.tolist()}
            trace |= {"mode": "lines+markers", "line": {"color": colour, "width": 1}}
            trace |= {"marker": {"size": size.round(1).tolist()}, "cliponaxis": False}
            trace |= {"text": [f"{n} {unit}" for n in bins["count"]], "hoverinfo": "text+x+y"}
            label = f"{name}Brier score {found['brier']:.3f}; larger dots hold more {unit}"
            traces.append(trace | {"name": label})
    of = f"the chance of {SCREEN_CUTOFF} or more" if level == "nights" else "scored minutes"
    return _on_unit_square(f"Calibration of {of}", traces, "Probability given", "Share observed")
