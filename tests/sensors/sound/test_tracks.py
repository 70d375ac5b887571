from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from screening.errors import ScreeningError
from screening.models.file import shipped_model
from screening.sensors.sound import network, tracks
from screening.sensors.sound.detect import sound_model
from screening.sensors.sound.tracks import cut_sounds, dropouts
from tests.sensors.sound.bedroom import RATE, breathing, frames_of, gain_control, room


@pytest.fixture(scope="module")
def shipped():
    return sound_model(shipped_model("sound")).network


def test_the_layers_are_dilated_convolutions(shipped):
    rows = np.random.default_rng(0).normal(size=(200, network.INPUTS)).astype(np.float32)
    layers = shipped.layers
    hidden = rows @ layers["sound_in"][:-1] + layers["sound_in"][-1]
    for number, dilation in enumerate(network.SOUND_DILATIONS):
        layer = layers[f"sound_{number}"]
        shifted = [ndimage.shift(hidden, (by, 0), order=0) for by in (dilation, 0, -dilation)]
        hidden = hidden + np.maximum(np.hstack(shifted) @ layer[:-1] + layer[-1], 0)
    expected = np.maximum(hidden, 0) @ layers["sound_out"][:-1] + layers["sound_out"][-1]
    np.testing.assert_allclose(shipped(rows)[0], expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("edit", [lambda a: a[:-1], lambda a: a * np.nan, lambda a: a.ravel()])
def test_a_damaged_layer_is_refused(edit):
    model = shipped_model("sound")
    arrays = {**model.arrays, "network_scene_2": edit(model.arrays["network_scene_2"])}
    with pytest.raises(ScreeningError, match="invalid sound settings"):
        sound_model(replace(model, arrays=arrays))


@given(width=st.sampled_from([1, 3, 5, 35, 55]), count=st.integers(1, 90))
def test_the_sliding_minimum_equals_scipy_s(width, count):
    rows = np.random.default_rng(count).normal(size=(count, 2))
    expected = ndimage.minimum_filter1d(rows, width, axis=0, mode="nearest")
    assert np.array_equal(network._sliding(np.minimum, rows, width), expected)


def test_the_seams_between_pieces_do_not_show(shipped, monkeypatch):
    frames = frames_of(breathing([(190, 20, 0)], 400) + room(400))
    whole = tracks.run_network(frames, shipped)
    monkeypatch.setattr(tracks, "PIECE_S", 200)
    pieced = tracks.run_network(frames, shipped)
    np.testing.assert_allclose(pieced.scene["reduced"], whole.scene["reduced"], atol=0.5)
    np.testing.assert_allclose(pieced.sounds.onset_s, whole.sounds.onset_s, atol=0.11)


def test_each_built_snore_is_one_sound(shipped):
    sounds = tracks.run_network(
        frames_of(breathing(seconds=200) + room(200)), shipped
    ).sounds.breaths
    assert 47 <= len(sounds.onset_s) <= 51  # one about every 4 s
    assert {network.SOURCES[source] for source in sounds.source} == {"snore"}


def test_gain_control_is_undone(shipped):
    """Breaths at a third of their size are 9.5 dB softer, and the recorder has levelled that."""
    sound = gain_control(breathing([(100, 30, 1 / 3)], 240) + room(240), 18)
    recorded_db = 20 * np.log10(np.abs(sound).reshape(-1, 5 * RATE).max(axis=1))
    assert np.median(recorded_db[:19]) - np.median(recorded_db[21:26]) < 3
    level_db = tracks.run_network(frames_of(sound), shipped).energy_db.reshape(-1, 10).max(axis=1)
    assert 6 < np.median(level_db[:19]) - np.median(level_db[21:26]) < 13


def steps(*pieces):
    names = [name for name, count in pieces for _ in range(count)]
    return np.eye(len(network.SOURCES))[[network.SOURCES.index(name) for name in names]]


def test_a_click_does_not_end_a_pause_but_a_breath_does():
    for middle, pauses in (("snore", 2), [[1, 13.2]]), (("breath", 8), []):
        quiet = ("room", 60)
        sounds = cut_sounds(steps(("snore", 10), quiet, middle, quiet, ("gasp", 10)))
        assert sounds.pauses_s().tolist() == pauses


def test_snoring_takes_three_snores_in_a_row():
    snore = [("snore", 10), ("breath", 10), ("room", 20)]
    sounds = cut_sounds(steps(*snore * 2, ("room", 120), *snore * 3))
    assert np.flatnonzero(sounds.snoring(40)).tolist() == list(range(20, 30))


def test_lost_frames_are_drop_outs_but_a_noise_gate_is_none():
    power = np.full((4000, 24), 1e-6, np.float32)
    second = np.arange(4000) // 20
    lost, gated = second % 10 < 2, second % 4 < 3
    assert dropouts(power * ~lost[:, None])[lost].all()
    assert not dropouts(power * ~gated[:, None]).any()
