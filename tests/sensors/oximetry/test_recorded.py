"""SpO2 alone on every recorded night. The model has seen most of them, so these are floors."""

import numpy as np
import pandas as pd
import pytest

from screening.io.night import load_night
from screening.scoring.night import score_files
from screening.training.metrics import binary_metrics
from screening.values import Night

PUBLISHED = {"ucddb/020": 15, "ucddb/024": 24, "ucddb/027": 55}
PUBLISHED |= {f"apnea-ecg/{name}": 0 for name in ("b01", "c01", "c02")}


def from_spo2(path):
    return score_files(Night({"spo2": load_night([path]).signals["spo2"]}))


@pytest.fixture(scope="module")
def hugcdn(data):
    paths = sorted((data / "hugcdn").glob("*.minutes.csv"))
    return {path: from_spo2(path.with_name(path.name.replace(".minutes", ""))) for path in paths}


def test_the_minutes_of_the_events_agree_with_the_experts(hugcdn):
    both = pd.concat(
        pd.DataFrame({"experts": pd.read_csv(path).apnea, "called": result.windows.apnea})
        for path, result in hugcdn.items()
    ).dropna()
    assert binary_metrics(both.experts.astype(bool), both.called.astype(bool))["kappa"] >= 0.7


def test_no_answer_is_wrong_and_most_nights_get_one(hugcdn):
    ill = np.array([not path.name.startswith("C") for path in hugcdn])
    screens, indices, chances = map(
        np.array,
        zip(
            *((r.screen, r.events_per_hour, r.chance_at_least["15"]) for r in hugcdn.values()),
            strict=True,
        ),
    )
    assert "negative" not in screens[ill]
    assert "positive" not in screens[~ill]
    assert np.mean(screens != "unclear") >= 0.85
    assert np.mean((chances - ill) ** 2) < 0.07
    assert (indices[~ill] >= 5).sum() <= 1  # one control's SpO2 is unsteady all night


@pytest.mark.parametrize(("name", "ahi"), PUBLISHED.items())
def test_the_index_and_its_range_fit_the_published_ahi(data, name, ahi):
    result = from_spo2(data / f"{name}.csv")
    low, high = result.summary["events_per_hour_interval"]
    assert abs(result.events_per_hour - ahi) < (8 if ahi else 5)
    assert low <= ahi <= high < low + 30
    assert result.screen != ("negative" if ahi else "positive")
    assert ahi or result.windows.apnea.mean() < 0.09
