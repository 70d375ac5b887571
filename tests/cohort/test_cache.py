import hashlib
import os

import edfio
import numpy as np
import pytest
import soundfile

from screening.cohort import cache
from screening.io.audio.reader import open_audio
from screening.io.edf.reader import read_edf
from screening.sensors.sound.frames import SoundSettings, sound_frames
from screening.values import Night, SoundPart


def night(path, seed=0, start_s=0):
    soundfile.write(path, np.random.default_rng(seed).normal(0, 0.1, 16_000), 8000)
    return Night(sound=(SoundPart(open_audio(path).source, start_s),), files={"sound": (path,)})


@pytest.fixture
def computed(monkeypatch):
    calls = []
    monkeypatch.setattr(cache, "sound_frames", lambda *a: calls.append(a) or sound_frames(*a))
    return calls


def test_frames_follow_content_and_parameters_not_names(tmp_path, computed):
    first = cache.cached_frames(night(tmp_path / "a.wav"), SoundSettings(), tmp_path)
    copy = cache.cached_frames(night(tmp_path / "b.wav"), SoundSettings(), tmp_path)
    assert len(computed) == 1
    np.testing.assert_equal(vars(copy), vars(first))
    cache.cached_frames(night(tmp_path / "a.wav", seed=1), SoundSettings(), tmp_path)
    cache.cached_frames(night(tmp_path / "a.wav", start_s=5), SoundSettings(), tmp_path)
    cache.cached_frames(night(tmp_path / "a.wav"), SoundSettings(rate_hz=8000), tmp_path)
    assert len(computed) == 4


def test_two_channels_of_one_edf_are_kept_apart(tmp_path, computed):
    path, sound = tmp_path / "a.edf", np.random.default_rng(0).normal(size=8000)
    edfio.Edf([edfio.EdfSignal(sound, 4000, label=name) for name in ("Mic", "Neck")]).write(path)
    for label in ("Mic", "Neck", "Mic"):
        recorded = Night(sound=read_edf(path, {"sound": label}).sound, files={"sound": (path,)})
        cache.cached_frames(recorded, SoundSettings(), tmp_path)
    assert len(computed) == 2


@pytest.mark.parametrize("damage", ["empty", "cut", "pickle"])
def test_a_damaged_entry_is_computed_again(tmp_path, computed, damage):
    first = cache.cached_frames(night(tmp_path / "a.wav"), SoundSettings(), tmp_path)
    (entry,) = (tmp_path / "frames").iterdir()
    if damage == "pickle":
        np.savez(entry, **vars(first) | {"power": np.array([{}])})
    else:
        entry.write_bytes(entry.read_bytes()[: 500 if damage == "cut" else 0])
    again = cache.cached_frames(night(tmp_path / "a.wav"), SoundSettings(), tmp_path)
    assert len(computed) == 2
    assert np.array_equal(again.power, first.power)


def test_a_remembered_digest_notices_a_file_that_kept_its_size_and_date(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "REMEMBER_BYTES", 0)
    (path := tmp_path / "a").write_bytes(b"abc")
    before = path.stat()
    assert cache.file_digest(path, tmp_path).startswith("ba7816bf8f01cfea")  # FIPS 180's example
    while path.stat().st_ctime_ns == before.st_ctime_ns:
        path.write_bytes(b"abd")
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert cache.file_digest(path, tmp_path) == hashlib.sha256(b"abd").hexdigest()


def test_frames_of_other_code_are_not_reused(tmp_path, computed, monkeypatch):
    cache.cached_frames(night(tmp_path / "a.wav"), SoundSettings(), tmp_path)
    monkeypatch.setattr(cache, "frame_code_digest", lambda: "edited")
    cache.cached_frames(night(tmp_path / "a.wav"), SoundSettings(), tmp_path)
    assert len(computed) == 2


def test_a_key_sees_the_middle_of_a_long_array():
    bank = np.zeros(5000)
    before = cache.cache_key(bank)
    bank[2500] = 1
    assert cache.cache_key(bank) != before
