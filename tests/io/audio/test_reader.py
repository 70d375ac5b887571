import gc
import struct
import subprocess
import sys
from datetime import UTC, datetime
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from screening.errors import ScreeningError
from screening.io.audio.reader import is_audio, open_audio

RATE = 16_000


def sweep(seconds, rate=RATE):
    """No two moments sound alike, so a misplaced sample shows."""
    t = np.arange(round(seconds * rate)) / rate
    return (0.4 * np.sin(2 * np.pi * (200 * t + 5 * t**2))).astype(np.float32)


def heard(path, *span):
    return np.concatenate(list(open_audio(path).source.blocks(*span)))


def encode(path, sound, codec="aac", container="mp4", rate=RATE, tags=None, **options):
    channels = np.atleast_2d(sound.T)
    layout = ["mono", "stereo"][len(channels) - 1]
    with av.open(f"file:{path}", "w", format=container, options=options) as file:
        file.metadata.update(tags or {})
        stream = file.add_stream(codec, rate=rate, layout=layout)
        frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(channels), "fltp", layout)
        frame.rate, frame.pts, frame.time_base = rate, 0, Fraction(1, rate)
        file.mux(stream.encode(frame) + stream.encode(None))
    return path


def wav_header(claimed, rate=RATE, channels=1, extra=b""):
    fmt = struct.pack("<4sIHHIIHH", b"fmt ", 16, 1, channels, rate, 0, 2 * channels, 16)
    return b"RIFF\0\0\0\0WAVE" + fmt + extra + b"data" + struct.pack("<I", claimed)


def pcm(sound):
    return np.round(sound * 32768).astype("<i2").tobytes()


def cut(path, share):
    data = path.read_bytes()
    path.write_bytes(data[: int(len(data) * share)])
    return path


@pytest.mark.parametrize(
    ("container", "subtype", "error"),
    [
        ("WAV", "PCM_U8", 1e-2),
        ("WAV", "PCM_16", 1e-4),
        ("WAV", "PCM_24", 1e-6),
        ("WAV", "PCM_32", 1e-6),
        ("WAV", "FLOAT", 0),
        ("WAV", "DOUBLE", 0),
        ("WAV", "ULAW", 2e-2),
        ("WAV", "IMA_ADPCM", 5e-2),
        ("WAVEX", "PCM_24", 1e-6),
        ("RF64", "PCM_16", 1e-4),
        ("W64", "PCM_16", 1e-4),
        ("AIFF", "PCM_16", 1e-4),
        ("CAF", "PCM_16", 1e-4),
        ("FLAC", "PCM_24", 1e-6),
        ("OGG", "VORBIS", 5e-2),
        ("MP3", "MPEG_LAYER_III", 5e-2),
    ],
)
def test_what_libsndfile_writes_is_read_back(tmp_path, container, subtype, error):
    path, sound = tmp_path / "夜 [1]: a,b;'c'.dat", sweep(6)
    soundfile.write(path, sound, RATE, subtype, format=container)
    file = open_audio(path)
    assert is_audio(path.read_bytes()[:64])
    assert (file.source.rate_hz, file.start, file.warnings) == (RATE, None, ())
    assert file.source.duration_s == pytest.approx(6, abs=0.1)
    assert np.abs(heard(path, 2.5, 4) - sound[40_000:64_000]).max() <= error


@pytest.mark.parametrize(
    ("codec", "container", "rate"),
    [("aac", "ipod", 44_100), ("aac", "3gp", 16_000), ("libopus", "ogg", 48_000)],
)
def test_phone_formats_keep_time_to_the_sample(tmp_path, codec, container, rate):
    sound = sweep(6, rate)
    path = encode(tmp_path / "memo.m4a", sound, codec, container, rate)
    assert open_audio(path).source.duration_s == pytest.approx(6, abs=0.07)
    assert np.std(heard(path, 3, 5) - sound[3 * rate : 5 * rate]) < 0.02


@pytest.mark.parametrize(
    ("magic", "frame", "rate"),
    [(b"#!AMR\n", b"\x3c" + bytes(31), 8000), (b"#!AMR-WB\n", b"\x44" + bytes(60), 16_000)],
)
def test_amr_lasts_20_ms_a_frame(tmp_path, magic, frame, rate):
    (path := tmp_path / "a.amr").write_bytes(magic + frame * 2500)
    assert open_audio(path).source.duration_s == pytest.approx(50, abs=0.03)
    assert len(sound := heard(path, 40, 45)) == 5 * rate
    assert sound.any()


@given(
    samples=st.lists(st.integers(-32768, 32767), min_size=1, max_size=200),
    rate=st.integers(4000, 192_000),
    channels=st.integers(1, 8),
    subtype=st.sampled_from(["PCM_16", "PCM_24", "PCM_32"]),
)
def test_wav_round_trip(tmp_path_factory, samples, rate, channels, subtype):
    path = tmp_path_factory.getbasetemp() / "round.wav"
    soundfile.write(path, np.tile(np.int16(samples)[:, None], channels), rate, subtype)
    assert heard(path) * 32768 == pytest.approx(samples, abs=0.02)


@pytest.mark.parametrize("claimed", [0, 1000, 2**31, 2**32 - 1])
def test_wav_with_a_wrong_length_is_read_whole(tmp_path, claimed):
    (path := tmp_path / "a.wav").write_bytes(wav_header(claimed) + pcm(sweep(3)))
    assert "misstates its length" in str(open_audio(path).warnings[0])
    assert heard(path) == pytest.approx(sweep(3), abs=1e-4)


def test_wav_past_4_gib_is_not_taken_for_its_remainder(tmp_path):
    path, size, tail = tmp_path / "a.wav", 9 * 3600 * 48_000 * 4, sweep(1, 48_000)
    with path.open("wb") as file:
        file.write(wav_header(size % 2**32, 48_000, 2))
        file.seek(size - 4 * len(tail), 1)  # a hole, which takes no disk
        file.write(pcm(tail.repeat(2)) + b"LIST\4\0\0\0INFO")
    assert open_audio(path).source.duration_s == 9 * 3600
    assert open_audio(path).warnings
    assert np.abs(heard(path, 9 * 3600 - 1) - tail).max() < 1e-4


def test_tags_after_the_samples_are_not_sound(tmp_path):
    tag = b"LIST\x20\0\0\0INFOICRD\x14\0\0\0" + b"2025-03-04 23:30:00\0"
    (path := tmp_path / "a.wav").write_bytes(wav_header(2 * RATE) + pcm(sweep(1)) + tag)
    file = open_audio(path)
    assert (file.source.duration_s, file.warnings) == (1, ())
    assert file.start == datetime(2025, 3, 4, 23, 30)


@pytest.mark.parametrize(
    ("codec", "container", "options"),
    [
        ("flac", "flac", {}),
        ("libopus", "ogg", {}),
        ("libmp3lame", "mp3", {}),
        ("aac", "mp4", {"movflags": "faststart"}),
    ],
)
def test_cut_off_file_gives_what_decodes(tmp_path, codec, container, options):
    path = cut(encode(tmp_path / "a", sweep(50), codec, container, **options), 0.5)
    file = open_audio(path)
    assert 20 < file.source.duration_s < 30
    assert "cut off" in str(file.warnings[0])
    rate = int(file.source.rate_hz)
    last = int((file.source.duration_s - 0.4) * rate)
    assert np.std((heard(path)[:last] - sweep(50, rate)[:last])[-rate:]) < 0.05


def test_damage_in_the_middle_does_not_shift_what_follows(tmp_path):
    path = encode(tmp_path / "a.m4a", sweep(30))
    data = bytearray(path.read_bytes())
    data[len(data) // 3 : len(data) // 3 + 3000] = b"\xff" * 3000
    path.write_bytes(data)
    assert np.std(heard(path)[20 * RATE : 29 * RATE] - sweep(29)[20 * RATE :]) < 0.02


def test_m4a_without_an_index_names_the_cause(tmp_path):
    with pytest.raises(ScreeningError, match=r"has no index.*untrunc"):
        open_audio(cut(encode(tmp_path / "a.m4a", sweep(5)), 0.8))


@pytest.mark.parametrize("other", ["zero", "hiss", "offset", "opposed"])
def test_a_bad_channel_costs_nothing(tmp_path, other):
    sound = sweep(4)
    hiss = np.random.default_rng(0).normal(0, 1e-3, len(sound))
    left = {"zero": 0 * sound, "hiss": hiss, "offset": hiss + 0.5, "opposed": -sound}[other]
    soundfile.write(path := tmp_path / "a.wav", np.c_[left, sound], RATE)
    assert np.abs(np.abs(heard(path)) - np.abs(sound)).max() < 1e-4
    assert bool(open_audio(path).warnings) == (other != "opposed")


def test_dead_channel_of_an_m4a(tmp_path):
    path = encode(tmp_path / "a.m4a", np.c_[0 * sweep(4), sweep(4)])
    assert np.std(heard(path, 1, 3) - sweep(3)[RATE:]) < 0.02


@pytest.mark.parametrize("name", ["a.wav", "a.caf"])
def test_float_samples_that_are_not_numbers_are_silence(tmp_path, name):
    soundfile.write(path := tmp_path / name, [0.5, np.nan, np.inf, 1e30] * 100, RATE, "FLOAT")
    assert heard(path).tolist() == [0.5, 0, 0, 0] * 100


@pytest.mark.parametrize(
    ("tags", "start"),
    [
        ({"creation_time": "2025-03-04T22:30:00Z"}, datetime(2025, 3, 4, 22, 30, tzinfo=UTC)),
        ({"creation_time": "1970-01-02T00:00:00Z"}, None),
        ({"date": "2025"}, None),
        (
            {"date": "2025-03-05T07:30:00+0900", "creation_time": "2025-03-09T10:00:00Z"},
            datetime(2025, 3, 4, 22, 30, tzinfo=UTC),
        ),
        (  # Android stamps the end
            {"creation_time": "2025-03-04T22:30:08Z", "com.android.version": "14"},
            datetime(2025, 3, 4, 22, 30, tzinfo=UTC),
        ),
    ],
)
def test_m4a_start(tmp_path, tags, start):
    path = encode(tmp_path / "a.m4a", sweep(8), tags=tags, movflags="use_metadata_tags")
    assert open_audio(path).start == start


@pytest.mark.skipif(sys.platform != "linux", reason="open files are listed in /proc")
@pytest.mark.parametrize("span", [(), (1, 2)])
def test_compressed_sound_is_closed_after_reading(tmp_path, span):
    path = encode(tmp_path / "寝息 é.m4a", sweep(20))
    gc.disable()  # or a collection might close it by chance
    try:
        assert len(heard(path, *span))
        assert path not in [link.resolve() for link in Path("/proc/self/fd").iterdir()]
    finally:
        gc.enable()


def test_broadcast_wav_start_is_local(tmp_path):
    bext = b"bext" + struct.pack("<I", 602) + bytes(320) + b"2025:03:0423-30-00" + bytes(264)
    (path := tmp_path / "a.wav").write_bytes(wav_header(2 * RATE, extra=bext) + pcm(sweep(1)))
    assert open_audio(path).start == datetime(2025, 3, 4, 23, 30)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"#EXTM3U\n#EXTINF:1,\nother.wav\n", "not a sound file"),
        (wav_header(0), "holds no sound"),
        (wav_header(0)[:30], "header is damaged"),
        (wav_header(100, rate=100) + bytes(100), "at 100 Hz"),
        (wav_header(4000, channels=1000) + bytes(4000), "limit is 64"),
        (b"fLaC" + bytes(100), "no sound that can be decoded"),
    ],
)
def test_refusals_name_the_cause(tmp_path, content, cause):
    (path := tmp_path / "a.wav").write_bytes(content)
    with pytest.raises(ScreeningError, match=cause):
        open_audio(path)


CAPPED = """
import pathlib, resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (300 << 20, 300 << 20))
from screening.errors import ScreeningError
from screening.io.audio.reader import open_audio
for path in sorted(pathlib.Path(sys.argv[1]).iterdir()):
    try:
        print(round(sum(map(len, open_audio(path).source.blocks())) / 16000))
    except ScreeningError:
        print("refused")
"""


def test_huge_claims_allocate_nothing(tmp_path, monkeypatch):
    def claim(path, mark, after, number):
        data = bytearray(path.read_bytes())
        at = data.index(mark) + after
        data[at : at + len(number)] = number
        path.write_bytes(data)

    soundfile.write(tmp_path / "1", sweep(2), RATE, format="RF64")
    claim(tmp_path / "1", b"ds64", 16, struct.pack("<QQ", 2**60, 2**59))
    soundfile.write(tmp_path / "2", sweep(2), RATE, format="FLAC")
    claim(tmp_path / "2", b"fLaC", 21, b"\xff" * 5)  # 2**36 samples
    claim(encode(tmp_path / "3", sweep(2)), b"stsz", 12, b"\x0f\xff\xff\xff")
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")  # each thread reserves memory of its own
    output = subprocess.check_output([sys.executable, "-c", CAPPED, tmp_path], text=True)
    assert output.split() == ["2", "2", "refused"]


def test_too_long_is_refused(tmp_path):
    with (path := tmp_path / "a.wav").open("wb") as file:
        file.write(wav_header(0, rate=4000))
        file.truncate(101 * 3600 * 8000)
    with pytest.raises(ScreeningError, match="101 hours"):
        open_audio(path)


@pytest.mark.parametrize("text", ["Time,SpO2\n", "ID3,spo2\n", "The mdat"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_text_is_not_sound(text, encoding):
    assert not is_audio(text.encode(encoding))


@pytest.fixture(scope="module")
def seeds(tmp_path_factory):
    folder, sound = tmp_path_factory.mktemp("seeds"), sweep(1)
    kinds = [("WAV", "PCM_24"), ("RF64", "FLOAT"), ("WAV", "IMA_ADPCM"), ("FLAC", None)]
    for container, subtype in [*kinds, ("OGG", None), ("MP3", None)]:
        path = folder / f"{container}-{subtype}"
        soundfile.write(path, np.c_[sound, sound][:4000], RATE, subtype, format=container)
    encode(folder / "m4a", sound, movflags="faststart")
    return [path.read_bytes() for path in sorted(folder.iterdir())]


@pytest.mark.parametrize("seed", range(7))
@given(
    edits=st.dictionaries(
        st.integers(0, 63) | st.integers(0, 900), st.integers(0, 255), max_size=6
    ),
    keep=st.none() | st.integers(0, 3000),
)
def test_damaged_bytes_give_sound_or_our_error(tmp_path_factory, seeds, seed, edits, keep):
    data = bytearray(seeds[seed])
    for at, byte in edits.items():
        data[at] = byte
    (path := tmp_path_factory.getbasetemp() / "damaged").write_bytes(data[:keep])
    try:
        sound = heard(path, 0, 2)
    except ScreeningError:
        return
    assert np.isfinite(sound).all()
