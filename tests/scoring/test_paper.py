"""The paper's baseline scores a night, and never answers for it."""

from dataclasses import replace

import numpy as np
import pytest

import screening
from screening.errors import ScreeningError
from screening.models.classifiers import Svm
from screening.models.file import Model, TrainedOn
from screening.report.page import night_page
from screening.scoring.pooled import pool_nights, screen_of
from screening.sensors.sound.frames import SoundSettings
from screening.training.paper import rising_slope
from tests.sensors.sound.bedroom import RATE, breathing, room

SETTINGS = SoundSettings(rate_hz=1000)
SOFT_MINUTES = [3, 10, 11, 25]


def paper_model(window_s, gamma, slope=1.0):
    """An SVM with silence as its one support vector: it calls a window whose energy is low."""
    zeros = np.zeros(int(window_s * SETTINGS.rate_hz), np.float16)
    svm = Svm((), zeros, zeros + 1, zeros[None], np.ones(1), -0.5, gamma, (slope, 0.0))
    origin = TrainedOn("simulated", "built", "construction", 1, 1)
    return Model("paper", "paper", origin, {"sound": SETTINGS.to_json()}, {"waveform": svm})


@pytest.fixture(scope="module")
def sound():
    """Steady breathing over a hum, which stops for some whole minutes."""
    samples = breathing(()) + room()
    time_s = np.arange(len(samples)) / RATE
    hum = 0.05 * np.sin(2 * np.pi * 100 * time_s) * ~np.isin(time_s // 60, SOFT_MINUTES)
    return samples * 0.01 / samples.std() + hum, RATE


def test_each_positive_window_is_an_event_and_the_night_gets_no_answer(sound):
    # The hum puts 75 into a window's sum of squares, and the breathing under 6.
    result = screening.score_night(audio=sound, model=paper_model(60, 1 / 40, slope=-1.0))
    assert list(result.events.onset_s) == [60 * minute + 40 for minute in SOFT_MINUTES]
    assert list(np.flatnonzero(result.windows.probability > 0.5)) == SOFT_MINUTES
    assert result.events_per_hour == pytest.approx(4 * 3600 / result.summary["scored_s"], abs=0.1)
    assert (result.screen, result.severity, result.chance_at_least) == ("unclear", None, None)
    assert "paper's baseline" in result.warnings[0]
    page = night_page(result.scored, language="en", listen=False).decode()
    assert "baseline model: for comparison, not for screening</h1>" in page
    assert pool_nights([result.summary] * 3) is None
    assert screen_of([result.summary] * 3) == "unclear"


def test_a_model_whose_window_is_not_whole_seconds_is_refused(sound):
    short = sound[0][: 120 * RATE], RATE
    for model in paper_model(0.05, 1), replace(paper_model(60, 1), parameters={}):
        with pytest.raises(ScreeningError, match="invalid paper settings"):
            screening.score_night(audio=short, model=model)


@pytest.mark.parametrize("skill", [-0.5, 0, 2])
def test_the_slope_never_turns_the_ranking_over(skill):
    labels = np.arange(2000) % 2 == 0
    margins = np.random.default_rng(0).normal(skill * (labels - 0.5))
    # For unit normals whose means lie `skill` apart, the true slope is `skill`.
    assert 0 < rising_slope(margins, labels) == pytest.approx(max(skill, 0), abs=0.2)
