"""Oximeters' own binary files, whole and damaged."""

from pathlib import Path

import numpy as np
import pytest

from screening.errors import ScreeningError
from screening.io.devices import is_pod
from screening.io.options import ReadOptions
from screening.io.recording import InputFile
from tests.io import files
from tests.io.files import PULSE, SPO2, assert_known, load, said, write


@pytest.mark.parametrize(
    ("content", "rate_hz"),
    [
        (files.viatom(), 0.25),
        (files.viatom(period_s=2), 0.5),
        (files.viatom(period_s=2, version=5), 0.5),
        (files.viatom(period_s=1, version=6), 1),
        (files.viatom() + b"\xff" * 1500, 0.25),
        (files.viatom()[:40] + files.viatom(SPO2.repeat(2), PULSE.repeat(2))[40:], 0.25),
        (files.viatom(SPO2[::2], PULSE[::2])[:40] + files.viatom()[40:], 0.5),
        (files.ring_s(), 1),
        (files.ring_s(period_s=4, width=2), 0.25),
        (files.contec(), 1),
        (files.contec(before=b"\x10\x02"), 1),
        (files.spor(), 1),
    ],
    ids=range(12),
)
def test_binaries_are_found_by_content(tmp_path, content, rate_hz):
    night = load(write(tmp_path, content, "night.dat"))
    assert_known(night, rate_hz=rate_hz)
    assert said(night) == ""


def test_a_ring_file_without_its_trailer_starts_as_its_name_says(tmp_path):
    night = load(write(tmp_path, files.ring_s()[:-48], "20250304235000"))
    assert_known(night, rate_hz=1)
    assert set(night.signals["motion"].values) == {3}
    assert "unfinished" in said(night)
    assert_known(load(*night.files["spo2"], rate_hz=0.25))


def test_an_oximeter_without_a_clock(tmp_path):
    assert_known(load(write(tmp_path, files.contec(stamp=(0,) * 6))), start=None, rate_hz=1)


@pytest.mark.parametrize(
    ("content", "width", "rate_hz"),
    [(files.viatom(), 5, 0.25), (files.contec(), 2, 1), (files.contec(before=b"\0\0"), 4, 1)],
    ids=range(3),
)
def test_a_cut_off_file_keeps_its_rate(tmp_path, content, width, rate_hz):
    night = load(write(tmp_path, content[: -160 * width - 1]))
    assert night.signals["spo2"].rate_hz == rate_hz
    np.testing.assert_array_equal(night.signals["spo2"].values, SPO2[:139])
    assert "cut off" in said(night)


@pytest.mark.parametrize(
    ("make", "header", "rate_hz"), [(files.viatom, 40, 0.25), (files.contec, 1084, 1)]
)
def test_records_past_the_headers_count_are_read_and_said(tmp_path, make, header, rate_hz):
    night = load(write(tmp_path, make(SPO2[:70], PULSE[:70])[:header] + make()[header:]))
    assert_known(night, rate_hz=rate_hz)
    assert "misstates its length" in said(night)


def test_doubled_records_that_are_cut_off_keep_their_rate(tmp_path):
    doubled = files.viatom()[:40] + files.viatom(SPO2.repeat(2), PULSE.repeat(2))[40:]
    night = load(write(tmp_path, doubled[: 40 + 5 * 200]))
    np.testing.assert_array_equal(night.signals["spo2"].values, SPO2[:100])
    assert (night.duration_s, "cut off" in said(night)) == (400, True)


def test_an_unfinished_ring_file_of_short_records(tmp_path):
    assert_known(load(write(tmp_path, files.ring_s(width=2)[:-48])), start=None, rate_hz=1)


def test_a_viatom_duration_wraps_after_18_hours(tmp_path):
    spo2 = np.full(17000, 95.0)
    assert load(write(tmp_path, files.viatom(spo2, spo2))).duration_s == 68000


def test_a_period_that_no_device_has_is_refused(tmp_path):
    with pytest.raises(ScreeningError, match="900 s for 300 samples"):
        load(write(tmp_path, files.viatom(period_s=3)))


def test_the_recorded_contec_pair_reads_alike_and_together(data):
    paths = [data / "formats/recorded" / name for name in ("contec.csv", "contec.SpO2")]
    text, binary, both = load(paths[0]), load(paths[1]), load(*paths)
    assert text.start == binary.start == both.start
    assert text.signals["spo2"].valid.sum() == 1973
    for name in "spo2", "pulse":
        np.testing.assert_array_equal(text.signals[name].values, binary.signals[name].values)
        np.testing.assert_array_equal(text.signals[name].values, both.signals[name].values)


def pod(battery=0xC0):
    pairs = np.nan_to_num([SPO2, PULSE]).astype(int).T
    return b"".join(bytes([spo2, pulse, 0, 24, 0, battery]) for spo2, pulse in pairs)


@pytest.mark.parametrize(("battery", "warned"), [(0xC0, False), (0, True)])
def test_a_pod_file_starts_when_its_name_says(tmp_path, battery, warned):
    night = load(write(tmp_path, pod(battery), "1741132200000.dat"), time_zone="UTC")
    assert_known(night, rate_hz=1)
    assert ("battery" in str(night.warnings)) == warned


def test_other_bytes_are_no_pod_file():
    others = [bytes(4096), "95,60\n".encode("utf-16-le") * 400, bytes([95, 60, 0]) * 999, pod()[1:]]
    files = [InputFile(Path("pod"), head, ReadOptions(), (), ()) for head in others]
    assert not any(map(is_pod, files))
