"""Files that hold several streams, and sound that is lost in the middle of a file."""

import av
import numpy as np
import pytest

from screening.errors import ScreeningError
from screening.io.audio.codec import Stream
from screening.io.audio.reader import dropout_warnings, find_dropouts
from tests.io.audio.test_reader import RATE, encode, heard, sweep
from tests.io.files import load, said, write

FORMATS = {
    "m4a": ("aac", "ipod"),
    "aac": ("aac", "adts"),
    "mp3": ("libmp3lame", "mp3"),
    "ogg": ("libopus", "ogg"),
    "webm": ("libopus", "webm"),
    "flac": ("flac", "flac"),
}


def moment_s(sound, rate, at_s):
    """Where in the sweep the half second that is centred on `at_s` comes from."""
    part = sound[round((at_s - 0.25) * rate) : round((at_s + 0.25) * rate)]
    spectrum = np.abs(np.fft.rfft(part * np.hanning(len(part)), 20 * int(rate)))
    return (spectrum.argmax() / 20 - 200) / 10


def read(path):
    night = load(path)
    (part,) = night.sound
    return night, np.concatenate(list(part.source.blocks())), part.source.rate_hz


def test_a_bad_frame_costs_that_frame_alone(tmp_path):
    path = encode(tmp_path / "night.m4a", sweep(12))
    clean, data = heard(path), bytearray(path.read_bytes())
    with av.open(path) as file:
        bad = [packet for packet in file.demux() if packet.pts in (0, 50 * 1024, 150 * 1024)]
    for packet in bad:
        data[packet.pos : packet.pos + packet.size] = b"\xff" * packet.size
    path.write_bytes(data)
    night, sound, _ = read(path)
    silent = np.flatnonzero(~sound[: 187 * 1024].reshape(-1, 1024).any(axis=1))
    assert (len(sound), silent.tolist()) == (len(clean), [0, 50, 150])
    assert np.std((sound - clean)[53 * 1024 : 150 * 1024]) < 0.01
    (warning,) = dropout_warnings(night.sound)
    assert str(warning).startswith("night.m4a has dropouts (3): 0.19 s")


@pytest.mark.parametrize("name", FORMATS)
def test_damage_is_said_and_shifts_nothing(tmp_path, name):
    path = encode(tmp_path / f"a.{name}", sweep(20), *FORMATS[name])
    night, sound, rate = read(path)
    assert dropout_warnings(night.sound) == []
    data = bytearray(path.read_bytes())
    at, size = len(data) // 3, len(data) // 20
    data[at : at + size] = np.random.default_rng(0).bytes(size)
    path.write_bytes(data)
    assert f"a.{name} has dropouts" in str(find_dropouts(load(path).sound)[0])
    _, damaged, _ = read(path)
    assert moment_s(damaged, rate, 17) == pytest.approx(moment_s(sound, rate, 17), abs=0.15)
    assert (damaged == 0).sum() > 0.7 * rate


@pytest.mark.parametrize("name", FORMATS)
def test_streams_of_two_rates_in_one_file_are_both_read(tmp_path, name):
    parts = [
        encode(tmp_path / str(rate), sweep(5, rate), *FORMATS[name], rate).read_bytes()
        for rate in (16_000, 48_000)
    ]
    night, sound, rate = read(write(tmp_path, b"".join(parts), "both"))
    assert night.duration_s == pytest.approx(10, abs=0.2)
    assert [moment_s(sound, rate, at_s) for at_s in (3, 8)] == pytest.approx([3, 3], abs=0.2)
    assert "holds 2 recordings" in said(night)
    assert dropout_warnings(night.sound) == []


def test_long_damage_and_what_follows_it_keep_their_time(tmp_path):
    path = encode(tmp_path / "a.m4a", sweep(150, 8000), rate=8000)
    data = bytearray(path.read_bytes())
    with av.open(path) as file:
        for packet in file.demux():
            if packet.size and 100 <= packet.pts // 1024 < 725:  # 80 s
                data[packet.pos : packet.pos + packet.size] = bytes(packet.size)
    path.write_bytes(data)
    night, sound, rate = read(path)
    assert [moment_s(sound, rate, s) for s in (12, 94, 149)] == pytest.approx(
        [12, 94, 149], abs=0.02
    )
    assert "dropouts (1): 80.00 s" in str(dropout_warnings(night.sound)[0])


def test_joined_streams_that_cannot_be_told_apart_are_refused(tmp_path):
    stream = encode(tmp_path / "a", sweep(5), "aac", "mpegts").read_bytes()
    with pytest.raises(ScreeningError, match="several recordings"):
        load(write(tmp_path, stream * 2))


def test_amr_frames_that_stand_for_silence_keep_their_time(tmp_path):
    speech, descriptor, nothing = b"\x3c" + bytes(31), b"\x44" + bytes(5), b"\x7c"
    frames = speech * 100 + (descriptor + nothing * 9) * 15 + speech * 100
    night, sound, _ = read(write(tmp_path, b"#!AMR\n" + frames))
    assert night.duration_s == pytest.approx(7, abs=0.03)
    assert sound[5 * 8000 + 200 :].any()
    assert "dropouts (1): 3.00 s" in str(dropout_warnings(night.sound)[0])


@pytest.mark.parametrize(
    ("codec", "container"), [("wmav2", "asf"), ("pcm_s16be", "au"), ("mp2", "mp2"), ("mp3", "wav")]
)
def test_rarer_containers_are_found_by_content(tmp_path, codec, container):
    with av.open(tmp_path / "night.csv", "w", container) as file:
        stream = file.add_stream(codec, RATE, layout="mono", bit_rate=32_000)
        frame = av.AudioFrame.from_ndarray(sweep(5)[None], "fltp", "mono")
        frame.rate, frame.pts = RATE, 0
        file.mux(stream.encode(frame) + stream.encode(None))
    _, sound, rate = read(tmp_path / "night.csv")
    assert moment_s(sound, rate, 3) == pytest.approx(3, abs=0.1)


def test_the_first_track_that_decodes_is_read(tmp_path):
    with av.open(path := tmp_path / "a.mka", "w", "matroska") as file:
        for stream in [file.add_stream(codec, RATE, layout="mono") for codec in ("flac", "aac")]:
            frame = av.AudioFrame.from_ndarray(sweep(3)[None], "fltp", "mono")
            frame.rate, frame.pts = RATE, 0
            file.mux(stream.encode(frame) + stream.encode(None))
    path.write_bytes(path.read_bytes().replace(b"A_FLAC", b"A_NONE"))
    night, sound, rate = read(path)
    assert moment_s(sound, rate, 2) == pytest.approx(2, abs=0.1)
    assert "Only track 2 was read" in said(night)


@pytest.mark.parametrize("name", ["a.mp3", "a.m3u8", "a.ffconcat", "a.dat"])
def test_playlists_and_random_bytes_are_not_sound(tmp_path, name):
    encode(tmp_path / "other.m4a", sweep(1))
    playlist = b"ffconcat version 1.0\nfile other.m4a\n#" + b"\1" * 100
    for content in playlist, np.random.default_rng(1).bytes(200_000):
        with pytest.raises(ScreeningError, match="not in a format"):
            load(write(tmp_path, content, name))


@pytest.mark.parametrize("name", FORMATS)
def test_an_undamaged_file_is_decoded_in_bulk(tmp_path, name, monkeypatch):
    path = encode(tmp_path / "a", sweep(30), *FORMATS[name])
    monkeypatch.setattr(Stream, "_by_packet", lambda *_: iter(()))
    assert np.std(heard(path, 3, 12)[-1000:]) > 0.2
