import errno
import mmap
from dataclasses import dataclass

import numpy as np
import pytest
import soundfile
import soxr
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from screening.dsp.threads import limit_threads
from screening.errors import ScreeningError
from screening.io.audio.reader import open_audio
from screening.sensors.sound import frames as frames_module
from screening.sensors.sound.frames import SoundSettings, sound_frames, waveform
from screening.sensors.sound.settings import triangular_bank
from screening.values import SoundPart

PAPER, WIDE = (SoundSettings(rate_hz, bands=16, frame_s=0.1) for rate_hz in (5000, 8000))


@dataclass
class Source:
    samples: np.ndarray
    rate_hz: float
    block: int = 1 << 16

    @property
    def duration_s(self):
        return len(self.samples) / self.rate_hz

    def blocks(self, start_s=0.0, stop_s=None):
        stop = None if stop_s is None else round(stop_s * self.rate_hz)
        wanted = self.samples[round(start_s * self.rate_hz) : stop].astype(np.float32)
        return (wanted[at : at + self.block] for at in range(0, len(wanted), self.block))


def tone(hz, rate=48_000, seconds=4):
    return Source(0.5 * np.cos(2 * np.pi * hz * np.arange(seconds * rate) / rate), rate)


def noise(seconds, rate):
    return np.random.default_rng(0).normal(0, 0.1, seconds * rate)


def gain_db(hz, settings):
    return 10 * np.log10(np.mean(waveform(tone(hz), settings, 1, 3) ** 2) / 0.125 + 1e-20)


def test_upper_edge_in_force():
    assert (PAPER.high_in_force_hz, WIDE.high_in_force_hz) == (2250, 3500)


@pytest.mark.parametrize(
    ("settings", "kept", "removed"),
    [
        (
            PAPER,
            [60, 500, 2000, 2235],
            [0, 5, 20, 39, 2265, 2600, 3000, 3500, 4700, 5800, 7000, 10_300],
        ),
        (WIDE, [60, 2400, 3000, 3485], [0, 39, 3515, 4600, 7000, 8600, 11_000, 17_000]),
    ],
)
def test_band_is_flat_and_nothing_else_gets_in(settings, kept, removed):
    assert [gain_db(hz, settings) for hz in kept] == pytest.approx([0] * len(kept), abs=0.5)
    assert max(gain_db(hz, settings) for hz in removed) < -58
    assert gain_db(50, settings) == pytest.approx(-6, abs=0.2)


@pytest.mark.parametrize("rate", [4000, 5000, 8000, 11_025, 16_000, 44_100, 44_101, 192_000])
def test_any_source_rate_gives_the_same_tone_without_delay(rate):
    source = tone(730, rate)
    expected = 0.5 * np.cos(2 * np.pi * 730 * np.arange(11_170, 15_000) / 5000)
    assert np.abs(waveform(source, PAPER, 2.234, 3) - expected).max() < 2e-3
    frames = sound_frames([SoundPart(source)], PAPER)
    assert frames.power.shape == (40, 16)
    assert frames.power[2:-2].sum(axis=1) == pytest.approx(0.125, rel=0.01)
    assert frames.power[20].argmax() == np.abs(frames.centres_hz - 730).argmin()


@pytest.mark.parametrize("rate", [4000, 22_050, 44_100, 48_000])
def test_noise_comes_out_as_from_soxr_and_scipy(rate):
    sound = noise(4, rate)
    band = signal.firwin(909, [50, 1700], width=20, pass_zero=False, fs=5000)
    expected = np.convolve(soxr.resample(sound, rate, 5000, "VHQ"), band, "same")[5000:15_000]
    found = waveform(Source(sound, rate), SoundSettings(high_hz=1700), 1, 3)
    assert np.std(found - expected) < 0.005 * np.std(expected)


def test_waveform_is_silent_outside_the_source():
    sound = waveform(tone(500), PAPER, -1, 6)
    assert len(sound) == 35_000
    assert np.flatnonzero(sound)[[0, -1]].tolist() == [5000, 24_999]
    assert not waveform(tone(500), PAPER, 10, 12).any()


def test_rumble_and_offset_do_not_reach_the_lowest_band():
    quiet = noise(4, 48_000) / 10
    clean, dirty = (
        sound_frames([SoundPart(Source(sound, 48_000))], PAPER).power[2:-2]
        for sound in (quiet, quiet + 0.3 + tone(23).samples)
    )
    assert dirty == pytest.approx(clean, rel=0.02)


@pytest.fixture(scope="module")
def in_one_block():
    sound = noise(3, 11_025)
    return sound, sound_frames([SoundPart(Source(sound, 11_025))], PAPER).power


@given(block=st.integers(50, 100_000))
def test_block_size_does_not_matter(in_one_block, block):
    sound, expected = in_one_block
    found = sound_frames([SoundPart(Source(sound, 11_025, block))], PAPER).power
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_threads_and_the_seams_between_them_do_not_matter(monkeypatch):
    parts = [SoundPart(Source(noise(23, 44_100) * 4, 44_100))]
    unsplit = sound_frames(parts, PAPER)
    monkeypatch.setattr(frames_module, "THREAD_SHARE_S", 5)
    split = sound_frames(parts, PAPER)
    with limit_threads(1):
        assert np.array_equal(sound_frames(parts, PAPER).power, split.power)
    np.testing.assert_allclose(split.power, unsplit.power, rtol=1e-3)
    np.testing.assert_allclose(split.clipped, unsplit.clipped, atol=1e-6)


@pytest.mark.parametrize("disk_is_full", [False, True])
def test_frames_too_many_for_memory_are_the_same(monkeypatch, disk_is_full):
    def no_room():
        raise OSError(errno.ENOSPC, "No space left on device")

    parts = [SoundPart(tone(2000), 2), SoundPart(tone(200), 8)]
    expected = sound_frames(parts, PAPER)
    monkeypatch.setattr(frames_module, "MOST_FRAMES_IN_MEMORY", 100)
    monkeypatch.setattr(frames_module, "SCAN_FRAMES", 32)
    if disk_is_full:
        monkeypatch.setattr(frames_module, "TemporaryFile", no_room)
    found = sound_frames(parts, PAPER)
    assert found.power.flags.owndata == (disk_is_full or not hasattr(mmap, "MADV_DONTNEED"))
    assert found.lead_s == 2
    np.testing.assert_allclose(found.total_power(), expected.power.sum(axis=1), rtol=1e-5)
    np.testing.assert_array_equal(found.power, expected.power)


def test_parts_lie_at_their_starts_with_nan_between():
    parts = [SoundPart(tone(2000), 8), SoundPart(tone(200), -1), SoundPart(tone(1000), 6)]
    done = []
    frames = sound_frames(parts, PAPER, lambda step, share: done.append(share))
    assert np.flatnonzero(np.isnan(frames.power[:, 0])).tolist() == list(range(30, 60))
    loudest_hz = frames.centres_hz[frames.power[[10, 70, 90, 110]].argmax(axis=1)]
    assert loudest_hz == pytest.approx([200, 1000, 1000, 2000], rel=0.12)
    assert done[-1] == 1


@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT"])
def test_a_wav_read_in_its_own_units_gives_the_frames_of_its_samples(subtype, channels, tmp_path):
    sound = noise(8, 48_000)
    sound[48_000:49_200], sound[96_000:96_480] = -1, 1  # the lowest integer has no opposite
    soundfile.write(path := tmp_path / "a.wav", np.tile(sound[:, None], channels), 48_000, subtype)
    samples = Source(soundfile.read(path, always_2d=True)[0][:, 0], 48_000)
    ours, expected = (
        sound_frames([SoundPart(source)], PAPER) for source in (open_audio(path).source, samples)
    )
    np.testing.assert_allclose(ours.power, expected.power, rtol=1e-4)
    assert ours.clipped == pytest.approx(np.bincount([10, 20], [0.25, 0.1], 80))


def test_clipping_is_counted_before_resampling():
    sound = np.zeros(48_000)
    sound[4800:6000], sound[14_400:14_448], sound[30_000] = 1, -1, 0.9
    clipped = sound_frames([SoundPart(Source(sound, 48_000, 1000))], PAPER).clipped
    assert clipped == pytest.approx([0, 0.25, 0, 0.01, 0, 0, 0, 0, 0, 0])


def test_a_reader_s_error_reaches_the_caller():
    class Unplugged(Source):
        def blocks(self, start_s=0.0, stop_s=None):
            raise ScreeningError("a.wav", "cannot be read", "Plug it in.")

    with pytest.raises(ScreeningError, match="Plug it in"):
        sound_frames([SoundPart(Unplugged(np.zeros(8000), 8000))], PAPER)


@pytest.mark.parametrize("wrong", [{"rate_hz": 0}, {"low_hz": 3000}, {"frame_s": 0.10001}])
def test_impossible_settings_are_refused(wrong):
    with pytest.raises(ScreeningError):
        SoundSettings(**wrong)


@pytest.mark.parametrize("settings", [PAPER, WIDE, SoundSettings(bands=24, frame_s=0.05)])
def test_librosa_s_bank_equals_the_one_built_without_it(settings):
    pytest.importorskip("librosa")
    np.testing.assert_allclose(settings.bank, triangular_bank(settings), atol=1e-6)


def test_shifted_frames_keep_their_arrays_in_step():
    frames = sound_frames([SoundPart(tone(500))], PAPER)
    there_and_back = frames.shifted(2).shifted(-2)
    assert np.isnan(frames.shifted(2).power[:20]).all()
    assert np.array_equal(there_and_back.power, frames.power)
    assert np.array_equal(there_and_back.clipped, frames.clipped)
