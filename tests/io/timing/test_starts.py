"""A file's start from its name and its stamps, and which clock that counts as."""

import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from screening.errors import ScreeningError
from screening.io.options import NO_DATE
from screening.io.timing.placing import steady_starts
from screening.io.timing.starts import start_in_name, starts_in_names
from tests.io.audio.test_reader import encode, sweep
from tests.io.files import SPO2, START, load, rows, said, write
from tests.io.test_night import HEADER, sound

NEW_YORK = "America/New_York"
MINUTE = timedelta(minutes=1)


@pytest.fixture(autouse=True)
def on_a_server(monkeypatch):
    monkeypatch.setenv("TZ", "UTC")
    time.tzset()
    yield
    monkeypatch.undo()
    time.tzset()


def ring(folder, start=START, name="ring.csv", line="{t},{s},{p}"):
    return write(folder, [HEADER, *rows(start=start, line=line)], name)


def m4a(folder, name, created, **tags):
    tags["creation_time"] = f"{created.isoformat()}Z"
    return encode(folder / name, sweep(8), tags=tags, movflags="use_metadata_tags")


def with_date_box(path, text):
    """Add a `udta` box that holds `date` to the index, which FFmpeg writes last."""
    data = path.read_bytes()
    moov = data.rindex(b"moov") - 4
    date = (8 + len(text)).to_bytes(4) + b"date" + text
    udta = (8 + len(date)).to_bytes(4) + b"udta" + date
    path.write_bytes(
        data[:moov] + (len(data) - moov + len(udta)).to_bytes(4) + data[moov + 4 :] + udta
    )
    return path


@pytest.mark.parametrize(
    ("text", "hours", "source"),
    [(b"2025-03-04T23:50:00Z", 0, "recorder"), (b"", 8, "saved"), (b"\xff" * 99, 8, "saved")],
)
def test_a_voice_memo_begins_at_its_date_box_and_not_when_it_was_shared(
    tmp_path, text, hours, source
):
    night = load(with_date_box(m4a(tmp_path, "memo.m4a", START + timedelta(hours=8)), text))
    assert (night.start, night.clock_sources) == (START + timedelta(hours=hours), {"sound": source})


@pytest.mark.parametrize(
    ("name", "late_s", "tags"),
    [
        ("clip.mp4", 8, {"com.android.capture.fps": "30"}),  # stamped at its end
        ("PXL_20250305_045000123.mp4", 300, {}),  # named in UTC
        ("2025-03-04 23.50.00.m4a", 8 * 3600, {}),  # shared just as a zone would explain
        ("04.03.2025 23.50.00.m4a", 8 * 3600 + 777, {}),
        ("Audio 2025-03-05 at 09.12.44.m4a", 0, {}),  # named when it was sent
    ],
)
def test_a_stamp_or_a_name_that_came_later_is_not_the_start(tmp_path, name, late_s, tags):
    created = START + timedelta(hours=5, seconds=late_s)
    night = load(m4a(tmp_path, name, created, **tags), time_zone=NEW_YORK)
    assert abs(night.start - START) < timedelta(seconds=1)


def test_no_zone_is_invented_for_a_stamp_that_is_hours_late(tmp_path):
    night = load(m4a(tmp_path, "memo.m4a", START + timedelta(hours=8, minutes=13)), ring(tmp_path))
    assert (night.start, night.clock_sources["sound"]) == (START, "borrowed")
    assert "moved by -8 h" in said(night)
    assert "UTC-" not in said(night)


@pytest.mark.parametrize(("hours", "trusted"), [(9, None), (2, "audio")])
def test_a_stamp_is_not_moved_to_a_ring_that_says_day_or_is_not_trusted(tmp_path, hours, trusted):
    files = m4a(tmp_path, "memo.m4a", START), ring(tmp_path, START + timedelta(hours=hours))
    night = load(*files, trust_clock=trusted)
    assert (night.start, night.signals["spo2"].start_s) == (START, hours * 3600)


@pytest.mark.parametrize(("trusted", "days"), [(None, 3), ("spo2", 3), ("audio", 0)])
def test_of_clocks_that_are_days_apart_the_trusted_one_is_kept(tmp_path, trusted, days):
    files = sound(tmp_path, "20250304_235000.flac"), ring(tmp_path, START + timedelta(days=3))
    night = load(*files, trust_clock=trusted)
    assert (night.start, night.duration_s) == (START + timedelta(days=days), 1200)
    assert f"taken to start at {night.start:%Y-%m-%d %H:%M}" in said(night)


def test_a_clock_to_trust_must_be_a_sensors(tmp_path):
    assert "no file holds audio" in said(load(ring(tmp_path), trust_clock="audio"))
    for what, cause in ("rnig.csv", "none of the files"), ("hypnogram", "sleep stages"):
        with pytest.raises(ScreeningError, match=cause):
            load(ring(tmp_path), trust_clock=what)


@pytest.mark.parametrize(
    "layout",
    ["%d.%m.%Y %H.%M.%S", "%d-%m-%Y_%H-%M-%S", "%m-%d-%Y %I.%M.%S %p", "%d%m%Y_%H%M%S",
     "%H.%M.%S %d-%m-%Y", "%d %b %Y, %H.%M.%S", "%B %d, %Y at %H-%M-%S", "%d.%m.%y %H.%M.%S",
     "%d%m%y_%H%M%S", "%y%m%d_%H%M%S", "%Y%m%d_%H%M%S123"],
)  # fmt: skip
@given(st.dates(datetime(2020, 1, 1).date(), datetime(2029, 12, 30).date()))
def test_parts_across_midnight_show_the_order_of_their_dates(layout, day):
    starts = [datetime(day.year, day.month, day.day, 23, 40) + 15 * n * MINUTE for n in range(3)]
    paths = [Path(f"Record-{start:{layout}}.opus") for start in starts]
    assert starts_in_names(paths, None) == [(start,) for start in starts]


def test_a_name_whose_date_is_open_gives_the_time_of_day_until_something_tells(tmp_path):
    path = sound(tmp_path, "04-03-2025 23-50-00.flac")
    assert start_in_name(path) == datetime.combine(NO_DATE, START.time())
    assert (load(path).start, load(path).start_time) == (None, START.time())
    assert load(path, date_order="mdy").start == START.replace(month=4, day=3)
    night = load(path, ring(tmp_path))
    assert (night.start, night.warnings) == (START, ())


def test_a_pixel_names_its_files_in_utc():
    assert start_in_name(Path("PXL_20250304_235000123.TS.mp4")) == START.replace(tzinfo=UTC)


def test_two_files_in_the_hour_that_repeats_follow_each_other(tmp_path):
    before, after = datetime(2025, 11, 2, 1, 25), datetime(2025, 11, 2, 1, 10)
    files = ring(tmp_path, before, "b.csv"), ring(tmp_path, after, "a.csv", "{t},{p},{p}")
    night = load(*files, time_zone=NEW_YORK)
    assert (night.start, night.duration_s) == (before, 65 * 60)
    np.testing.assert_array_equal(night.signals["spo2"].values[:300], SPO2)
    assert "a.csv: the clocks changed" in said(night)
    with pytest.raises(ScreeningError, match="--time-zone"):
        load(*files)


@pytest.mark.parametrize(
    ("change", "by"), [(datetime(2025, 11, 2, 2), -60), (datetime(2025, 3, 9, 2), 60)]
)
@pytest.mark.parametrize("follows", [True, False])
@given(st.integers(61, 200), st.lists(st.integers(70, 150), min_size=3, max_size=5))
def test_parts_keep_their_distances_across_a_clock_change(change, by, follows, lead, lengths):
    true = [change + (sum(lengths[:at]) - lead) * MINUTE for at in range(len(lengths))]
    written = [start + by * MINUTE * (follows and start >= change) for start in true]
    parts = [(start, length * MINUTE) for start, length in zip(written, lengths, strict=True)]
    assert steady_starts(parts[::-1], true[0], NEW_YORK) == true[::-1]
