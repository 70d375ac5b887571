"""evaluation.html: the tables, plots and methods on one page that needs no network."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from screening.report.render import render
from screening.training.evaluation import wording
from screening.training.evaluation.charts import Chart


def evaluation_page(
    metrics: Mapping[str, Any], nights: pd.DataFrame, charts: Mapping[str, Chart]
) -> bytes:
    return render(
        "evaluation.html",
        "en",
        metrics=metrics,
        tables=wording.tables(metrics),
        charts=charts,
        nights=nights.astype(object).where(nights.notna(), None).to_dict("records"),
        wording=wording,
    )
