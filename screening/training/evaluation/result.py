"""An evaluation's result, and the files that it is saved as."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from screening.errors import ScreeningError
from screening.io.atomic import begins_with, csv_bytes, refuse_overwrite
from screening.io.files import MATCHES_HEADER
from screening.io.folder import write_folder
from screening.report.render import is_our_page
from screening.training.evaluation.charts import charts
from screening.training.evaluation.describe import describe_results
from screening.training.evaluation.page import evaluation_page

# How to know each file as ours. The last marks a whole set.
OUTPUTS = {
    "nights.csv": begins_with(b"person,night,data,labels,"),
    "events.csv": begins_with(MATCHES_HEADER),
    "evaluation.html": is_our_page,
    "evaluation.json": begins_with(b'{\n "schema"'),
}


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
            evaluation_page(self.metrics, self.nights, self._charts()),
            json.dumps(self.metrics, indent=1).encode(),
        )
        write_folder(Path(folder), dict(zip(OUTPUTS, contents, strict=True)))

    def _charts(self) -> dict[str, dict[str, Any]]:
        sides = [self, self.against] if self.against else [self]
        return charts([(side.metrics, side.nights, side.minutes) for side in sides])

    def __str__(self) -> str:
        return "\n".join(describe_results(self.metrics))

    def __repr__(self) -> str:
        return f"Evaluation(nights={len(self.nights)}, people={self.metrics['people']})"


def check_out(out: Path, inputs: Iterable[Path]) -> None:
    """Raise if the outputs would replace an input or a file that is not ours."""
    paths = list(inputs)
    for name, is_ours in OUTPUTS.items():
        refuse_overwrite(out / name, paths, is_ours)
