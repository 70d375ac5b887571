"""A recorder that stops in silence cuts the apneas out. That must never read as a normal night."""

import json
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from screening import score_night
from screening.models.file import shipped_model
from screening.sensors.sound.detect import score_sound
from screening.sensors.sound.quality import pile_up, with_silences
from tests.sensors.sound.bedroom import RATE, SECONDS, breathing, frames_of, room

APNEAS = [(70 + 115 * i, 14 + 7 * i % 17, 0.0) for i in range(20)]  # 30 an hour


@pytest.fixture(scope="module")
def tenths():
    return (breathing(APNEAS) + room()).astype(np.float32).reshape(-1, RATE // 10)


def saved(tenths, hangover_s):
    level = tenths.std(axis=1)
    loud = level > 2.2 * np.percentile(level, 10)
    return np.convolve(loud, np.ones(round(10 * hangover_s)))[: len(level)] > 0


def codes(result):
    return [problem["code"] for problem in result.summary["sound"]["problems"]]


@pytest.fixture(scope="module")
def clips(tenths, tmp_path_factory):
    folder = tmp_path_factory.mktemp("clips")
    for first, stop in np.flatnonzero(np.diff(np.r_[0, saved(tenths, 5), 0])).reshape(-1, 2):
        start = datetime(2025, 2, 17, 23, 40) + timedelta(seconds=first / 10)
        soundfile.write(folder / f"{start:%Y-%m-%d_%H-%M-%S}.wav", tenths[first:stop].ravel(), RATE)
    return folder


def test_the_gaps_between_stamped_clips_are_silences(clips):
    result = score_night(clips)
    assert result.events_per_hour == pytest.approx(30, abs=2)
    assert codes(result) == ["skips_silence"]
    assert sum("name" in note for note in result.summary["assumptions"]) == 1


def test_so_is_digital_silence_in_their_place(tenths):
    result = score_night(audio=((tenths * saved(tenths, 5)[:, None]).ravel(), RATE))
    assert result.events_per_hour == pytest.approx(30, abs=2)
    assert codes(result) == ["skips_silence"]


@pytest.mark.parametrize("hangover_s", [1.5, 3, 5])
def test_with_the_silences_cut_out_there_is_no_grade_but_the_cause(tenths, hangover_s):
    result = score_night(audio=(tenths[saved(tenths, hangover_s)].ravel(), RATE))
    assert (result.severity, result.screen) == (None, "unclear")
    assert "skips_silence" in codes(result)


def test_the_check_names_it_from_a_folder_of_clips(cli, clips):
    found = json.loads(cli("check", clips, "--json").stdout)
    assert (found["usable"], found["problems"][0]["code"]) == (False, "skips_silence")


def test_such_a_recorder_cannot_clear_even_a_healthy_night(snores, healthy):
    kept = saved((snores + room()).reshape(-1, RATE // 10), 1)
    power = np.where(kept.repeat(2)[:, None], healthy.power, np.nan)
    found = score_sound(replace(healthy, power=power), shipped_model("sound"), SECONDS)
    assert (found.scorable.mean() > 0.99, len(found.events), found.impaired) == (True, 0, True)


@pytest.fixture(scope="module")
def frames(tenths):
    return frames_of(tenths.ravel())


@given(count=st.integers(1, 200), seed=st.integers(0, 1000))
def test_time_that_is_lost_at_random_is_no_silence(frames, count, seed):
    power = frames.power.copy()
    for first in np.random.default_rng(seed).integers(0, 20 * SECONDS, count):
        power[first : first + 100] = np.nan
    assert with_silences(replace(frames, power=power)) is None


def test_gaps_pile_up_only_where_the_long_ones_were_cut():
    rng = np.random.default_rng(0)
    gaps = np.where(rng.random(900) < 0.03, rng.integers(100, 400, 900), rng.integers(18, 30, 900))

    def level_db(gaps):
        return np.concatenate([np.r_[np.full(15, 20.0), np.zeros(gap)] for gap in gaps])

    assert pile_up(level_db(gaps)) == (0, 0)
    assert pile_up(level_db(np.minimum(gaps, 50))) == pytest.approx(
        [np.log((gaps > 50).sum() / 2)] * 2
    )
