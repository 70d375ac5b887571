from dataclasses import replace

import numpy as np
import pytest

from screening.errors import ScreeningError
from screening.models.file import TrainedOn, load_model, save_model, shipped_model
from screening.models.search import Grid
from screening.sensors.sound.detect import score_sound, sound_model, sound_settings
from screening.sensors.sound.features import LIBROSA_GROUPS, librosa_tracks
from screening.sensors.sound.frames import SoundSettings
from screening.training.sound import SoundNight, _windowed, index_errors, train_sound
from screening.values import Event
from tests.sensors.sound.bedroom import RATE, breathing, frames_of, gain_control, room

SECONDS = 1200
EVENTS = [(60 + 75 * i, 15 + i % 4 * 4, 0.3 * (i % 3 == 0)) for i in range(15)]
GRID = Grid((1,), (0.008,), search_rows=2000, final_rows=2000, landmarks=100)


def sound(seed):
    return gain_control(breathing(EVENTS, SECONDS, seed=seed) + room(SECONDS, seed=seed + 9), 15)


@pytest.fixture(scope="module")
def heard():
    return [frames_of(sound(seed)) for seed in range(3)]


def trained(frames, events, labels="construction", **options):
    nights = [
        SoundNight("me", str(number), lambda own=own: own, events, np.ones(SECONDS, bool))
        for number, own in enumerate(frames)
    ]
    origin = TrainedOn("simulated", "Built", labels, 1, len(nights))
    return train_sound(nights, trained_on=origin, grid=GRID, **options).model


def true_events():
    return tuple(Event(onset, duration, "event") for onset, duration, _ in EVENTS)


def test_dips_that_miss_most_events_and_mistime_the_rest_still_teach(heard):
    dips = tuple(Event(e.onset_s + 9, 10, "event") for e in true_events()[::3])
    model = trained(heard[:2], dips, "desaturations")
    assert len(score_sound(heard[2], model, SECONDS).events) == pytest.approx(15, abs=2)
    assert model.parameters["recall"] > 0.8


def test_the_shipped_model_does_not_overrule_an_answer(heard):
    """The user rejected the second pause, and timed the first. The others are left to the dips."""
    timed, known = Event(64, 10, "apnea"), np.ones(SECONDS, bool)
    night = SoundNight("me", "1", lambda: heard[0], (timed,), known)
    shipped = sound_model(shipped_model("sound"))
    guessed = _windowed(night, shipped, shipped.groups, from_dips=True)
    told = _windowed(replace(night, reviewed=((30, 185),)), shipped, shipped.groups, from_dips=True)
    assert (guessed.events != (timed,), told.events) == (True, (timed,))
    assert guessed.presumed[0].onset_s == pytest.approx(135, abs=5)
    assert told.presumed == guessed.presumed[1:]
    by_ring = replace(night, events=(replace(timed, type="event"),), reviewed=((30, 185),))
    assert _windowed(by_ring, shipped, shipped.groups, from_dips=True).events == guessed.events


def test_a_model_whose_labels_are_not_in_the_sound_cannot_rule_apnea_out(heard):
    rng = np.random.default_rng(0)
    events = tuple(Event(at + rng.integers(60), 10, "event") for at in range(20, 1100, 90))
    steady = [frames_of(breathing((), SECONDS, seed=seed) + room(SECONDS)) for seed in range(2)]
    found = score_sound(heard[2], trained(steady, events), SECONDS)
    assert found.impaired
    # It missed 36 events an hour: the mean of 4 below and 36 above, plus a quarter of 15.
    usual_error = shipped_model("sound").parameters["usual_error"]
    assert found.error_scale == pytest.approx(23.75 / usual_error)
    assert found.error_scale > 1


def test_librosa_groups_train_and_score_from_the_saved_file(heard, tmp_path):
    librosa = pytest.importorskip("librosa")
    model = trained(heard[:2], true_events(), groups=["loudness", *LIBROSA_GROUPS])
    save_model(model, tmp_path / "own.model")
    model = load_model(tmp_path / "own.model")
    assert "mfcc_3_mean_10s" in model.svms["window"].feature_names
    assert len(score_sound(heard[2], model, SECONDS).events) == pytest.approx(15, abs=3)
    bank = librosa.filters.mel(
        sr=5000, n_fft=250, n_mels=24, fmin=50, fmax=2250, htk=True, norm=None
    )
    assert np.array_equal(sound_settings(model).bank, bank.T)


def test_librosa_s_centroid_finds_a_tone():
    pytest.importorskip("librosa")
    frames = frames_of(0.1 * np.sin(2 * np.pi * 700 * np.arange(5 * RATE) / RATE))
    assert np.median(librosa_tracks("centroid", frames)) == pytest.approx(700, rel=0.1)


def test_the_whole_band_at_8_khz_trains_and_scores():
    settings = SoundSettings(rate_hz=8000)
    frames = [frames_of(sound(seed), settings) for seed in range(3)]
    model = trained(frames[:2], true_events(), settings=settings)
    found = score_sound(frames[2], model, SECONDS)
    assert found.metrics["sound"].band_hz == [50, 3500]
    assert len(found.events) == pytest.approx(15, abs=2)


def test_an_unknown_group_is_refused_with_the_choices(heard):
    with pytest.raises(ScreeningError, match=r"timing.*mfcc"):
        trained(heard, true_events(), groups=["chroma"])


def test_the_interval_holds_90_percent_of_new_nights_and_leans_the_way_the_model_errs():
    rng = np.random.default_rng(0)
    found = rng.uniform(0, 60, 4000)
    truth = found + rng.normal(8, 7, 4000)
    below, above = index_errors(list(zip(truth[:300], found[:300], strict=True)), "recorded")
    low, high = found - below[0] - below[1] * found, found + above[0] + above[1] * found
    assert 0.87 < np.mean((low <= truth) & (truth <= high)) < 0.97
    assert above[0] > below[0] + 8
