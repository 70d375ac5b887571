"""A new format is one reader and one row in the table of formats."""

import struct
from datetime import datetime, timedelta

import numpy as np
import pytest

from screening.errors import ScreeningError
from screening.io import formats
from screening.io.night import load_night, take_inventory
from screening.io.options import ReadOptions
from screening.io.recording import Recording
from screening.values import Signal

START = datetime(2025, 3, 4, 23, 30)
HEADER = struct.Struct("<4sH")  # the mark, and the minutes after START; then SpO2, a byte a second


def is_toy(file):
    return file.head.startswith(b"TOY\0")


def read_toy(file):
    data = file.path.read_bytes()
    start = START + timedelta(minutes=HEADER.unpack_from(data)[1])
    spo2 = np.frombuffer(data, np.uint8, offset=HEADER.size).astype(float)
    return Recording(file.path, "toy", {"spo2": Signal(spo2, 1.0)}, starts=(start,))


@pytest.fixture
def parts(tmp_path):
    """Two parts of a night, a minute apart, whose names sort against their times."""
    (tmp_path / "b").write_bytes(HEADER.pack(b"TOY\0", 0) + bytes([96] * 59 + [0]))
    (tmp_path / "a").write_bytes(HEADER.pack(b"TOY\0", 2) + bytes([93] * 60))
    return tmp_path


@pytest.fixture
def registered(monkeypatch):
    monkeypatch.setattr(formats, "FORMATS", (formats.Format(is_toy, read_toy), *formats.FORMATS))


def test_an_unregistered_format_is_refused(parts):
    with pytest.raises(ScreeningError, match="holds no signal"):
        load_night([parts])


@pytest.mark.usefixtures("registered")
def test_a_registered_format_is_found_masked_placed_and_joined(parts):
    inventory = take_inventory([parts])
    assert [file.format for file in inventory.files] == ["toy", "toy"]
    assert inventory.night.start == START
    expected = [96] * 59 + [np.nan] * 61 + [93] * 60
    np.testing.assert_array_equal(inventory.night.signals["spo2"].values, expected)


@pytest.mark.usefixtures("registered")
def test_a_registered_format_obeys_the_flags(parts):
    moved = ReadOptions(spo2=(parts / "a",), starts={"spo2": START + timedelta(hours=1)})
    assert load_night((), moved).start == START + timedelta(hours=1)
    with pytest.raises(ScreeningError, match="was given as --flow but holds spo2"):
        load_night((), ReadOptions(flow=(parts / "a",)))
