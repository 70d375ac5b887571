"""Floors on recorded signals. The rules' constants were chosen while looking at these."""

import pandas as pd
import pytest

from screening.io.night import load_night
from screening.models.file import shipped_model
from screening.scoring.night import score_files, score_prepared
from screening.scoring.prepare import prepare
from screening.training.metrics import binary_metrics, match_events
from screening.training.shipped.models import (
    BREATHING,
    HELD,
    belt_recording,
    compare_typers,
    recorded_cases,
)

PUBLISHED = {"a01": 69.6, "a02": 69.5, "b01": 0.24, "c01": 0, "c02": 0}


@pytest.fixture(scope="module")
def prepared(data):
    return {name: prepare(load_night([data / "apnea-ecg" / f"{name}.csv"])) for name in PUBLISHED}


@pytest.fixture(scope="module")
def nights(prepared):
    return {name: score_prepared(night) for name, night in prepared.items()}


def kappa(data, results):
    experts, called = [], []
    for name, result in results.items():
        minutes = pd.read_csv(data / "apnea-ecg" / f"{name}.minutes.csv").apnea
        experts += minutes.tolist()
        called += result.windows.apnea.astype(float).reindex(minutes.index).fillna(0).tolist()
    return binary_metrics(experts, called)["kappa"]


def test_the_minutes_of_the_events_agree_with_the_experts(data, prepared, nights):
    assert kappa(data, nights) >= 0.85
    breathing = {n: score_prepared(night.only(["flow", "effort"])) for n, night in prepared.items()}
    assert kappa(data, breathing) >= 0.93
    assert [result.screen for result in breathing.values()] == ["positive"] * 2 + ["unclear"] * 3


def test_healthy_nights_are_normal_and_severe_ones_lie_near_the_published_index(nights):
    for name, index in PUBLISHED.items():
        result = nights[name]
        if index < 5:
            assert (result.screen, result.severity) == ("negative", "normal")
        else:
            assert result.screen == "positive"
            assert index <= result.events_per_hour <= 1.1 * index + 8


@pytest.mark.parametrize("name", ["a01", "a02"])
def test_weak_efforts_are_not_called_central(nights, name):
    types = nights[name].events.type
    apneas = types[~types.isin(["hypopnea", "event"])]
    assert len(apneas) > 100
    assert (apneas == "central").mean() <= 0.15


def test_the_five_long_holds_are_found(data):
    found = 0
    for name in HELD:
        night, holds = belt_recording(data, name)
        pauses = [event for event in score_files(night).scored.events if event.type == "central"]
        found += len(match_events(holds, pauses))
    assert found == 5


@pytest.mark.parametrize("name", BREATHING)
def test_slow_or_shallow_breathing_is_scored_and_has_no_pause(data, name):
    night, _ = belt_recording(data, name)
    result = score_files(night)
    assert result.events.empty
    assert result.summary["effort"]["scored_s"] > 0.9 * night.duration_s


def test_what_ships_is_what_holds_up_best(data):
    model = shipped_model("typing")
    scores = {way: of["score"] for way, of in compare_typers(recorded_cases(data), model).items()}
    assert scores[model.parameters["decides"]] == max(scores.values()) > scores["paper"]
