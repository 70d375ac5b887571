"""Round trips, damaged bytes and limits: a result or our own error, in bounded memory."""

import io
import os
import resource
import struct
import subprocess
import sys
import zipfile
from contextlib import suppress
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from screening.errors import ScreeningError
from screening.io.tables.sheet import read_frame
from screening.io.timing.stamps import parse_stamps
from tests.io import files
from tests.io.files import load, rows, write

readings = st.lists(st.none() | st.integers(50, 100), min_size=3, max_size=60).map(
    lambda values: np.array(values, float)
)
moments = st.datetimes(datetime(2001, 1, 1), datetime(2060, 1, 1)).map(
    lambda moment: moment.replace(microsecond=0)
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("damage")


@given(readings, st.sampled_from([files.viatom, files.ring_s, files.contec, files.spor]))
def test_binary_round_trip(folder, spo2, writer):
    night = load(write(folder, writer(spo2, spo2 + 20)))
    np.testing.assert_array_equal(night.signals["spo2"].values, spo2)
    np.testing.assert_array_equal(night.signals["pulse"].values, spo2 + 20)


@given(
    readings,
    moments,
    st.sampled_from([1, 2, 4]),
    st.sampled_from(["%Y-%m-%d %H:%M:%S", "%I:%M:%S%p %b %d, %Y", "%H:%M:%S %d/%m/%Y"]),
    st.sampled_from([(",", "."), (",", ","), (";", ","), (";", "."), ("\t", ",")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp932"]),
)
def test_table_round_trip(folder, spo2, start, step_s, time, marks, encoding):
    times = [(start + timedelta(seconds=step_s * i)).strftime(time) for i in range(len(spo2))]
    spo2 = np.maximum(spo2 - 0.5, 50)
    text = pd.DataFrame({"時刻": times, "SpO2": spo2}).to_csv(
        index=False, sep=marks[0], decimal=marks[1]
    )
    night = load(write(folder, text.encode(encoding)), date_order="dmy")
    assert (night.start, night.signals["spo2"].rate_hz) == (start, 1 / step_s)
    np.testing.assert_array_equal(night.signals["spo2"].values, spo2)


@given(st.lists(st.datetimes(datetime(1990, 1, 1), datetime(2100, 1, 1)), min_size=1))
def test_stamps_agree_with_the_standard_library(times):
    stamps = parse_stamps(pd.Series([f"{t.day} {t:%b %Y %I:%M:%S.%f %p}" for t in times]))
    assert stamps.dates.tolist() == [int(f"{t:%Y%m%d}") for t in times]
    since_midnight = [t - datetime(t.year, t.month, t.day) for t in times]
    assert stamps.seconds == pytest.approx([d.total_seconds() for d in since_midnight], abs=1e-7)


def workbook(**replaced):
    """A small workbook, with some of its members replaced."""
    book, whole, changed = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for row in [("time_s", "spo2"), *((i, 95) for i in range(20))]:
        book.active.append(row)
    book.save(whole)
    with (
        zipfile.ZipFile(whole) as old,
        zipfile.ZipFile(changed, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as new,
    ):
        for name in old.namelist():
            with new.open(name, "w") as member:
                member.writelines(replaced.get(name.rpartition("/")[2][:-4], [old.read(name)]))
    return changed.getvalue()


def text(*lines):
    return "\n".join(lines).encode()


SAMPLES = {
    "viatom": files.viatom(),
    "ring_s": files.ring_s(),
    "contec": files.contec(),
    "spor": files.spor(),
    "ring": text("Time,SpO2(%),Pulse,", *rows('"%I:%M:%S%p %b %d, %Y"')[130:170]),
    "dates": text("Aika;Kello;Happi;Syke", *rows("%d/%m/%y;%H:%M:%S", "{t};{s},0;{p}")[130:170]),
    "zoned": "\n".join(["t,spo2,hr", *rows("%Y-%m-%dT%H:%M:%S.5+02:00")[:40]]).encode("utf-16"),
    "belt": text("ms,mx,my,mz", *(f"{i * 100 % 2500 + i % 7},1.5,-2,{i}" for i in range(50))),
    "epoch": text("time,chest", *(f"{1741132200 + i // 5},{i % 9}" for i in range(50))),
    "stages": text("onset_s,duration_s,stage", *(f"{30 * i},30,N{i % 3 + 1}" for i in range(20))),
    "timed stages": text("time,stage", *(f"23:5{i}:00,{i % 5}" for i in range(10))),
    "workbook": workbook(),
}
PIECES = [
    b'"',
    b"\n",
    b",",
    b";",
    b"\0",
    b"-",
    b"e99",
    b"9" * 12,
    b"\xff\xff",
    b":",
    b".",
    b"/",
    b"",
]


def read_every_way(folder, content):
    path, ring = write(folder, content, "damaged"), write(folder, files.viatom(), "ring")
    for read in (
        lambda: load(path),
        lambda: load(ring, path),
        lambda: load(effort=(path,), rate_hz=10),
        lambda: load(ring, hypnogram=path),
    ):
        with suppress(ScreeningError):
            night = read()
            assert 0 < night.duration_s <= 100 * 3600
            assert not any(np.isinf(signal.values).any() for signal in night.signals.values())
    with suppress(ScreeningError):
        read_frame(path)


@pytest.mark.filterwarnings("error")
@given(
    st.sampled_from(sorted(SAMPLES)),
    st.lists(
        st.tuples(st.floats(0, 1), st.sampled_from(PIECES) | st.binary(max_size=4)), max_size=6
    ),
    st.just(1.0) | st.floats(0, 1),
)
def test_damaged_bytes_give_a_result_or_our_own_error(folder, name, changes, kept):
    content = bytearray(SAMPLES[name])
    for where, piece in changes:
        at = int(where * len(content))
        content[at : at + max(1, len(piece))] = piece
    read_every_way(folder, bytes(content[: int(kept * len(content))]))


ENTITIES = b"".join(b'<!ENTITY e%d "%s">' % (i + 1, b"&e%d;" % i * 10) for i in range(9))
CAPPED = """
import sys
from screening.errors import ScreeningError
from screening.io.night import load_night
for path in sys.argv[1:]:
    try:
        print(load_night([path]).duration_s)
    except ScreeningError as error:
        print(error.cause)
"""


def test_past_the_limits_nothing_is_allocated(tmp_path):
    bomb = b'<!DOCTYPE a [<!ENTITY e0 "x">' + ENTITIES + b"]><a>&e9;</a>"
    claims = bytearray(files.contec())
    struct.pack_into("<I", claims, 1080, 2**32 - 1)
    cases = {
        "jump by 2.778e+08 hours": text("time_s,spo2", "0,95", "1,95", "1e12,95"),
        "past the limit of 100": text("time_s,spo2", *(f"{3000 * i},95" for i in range(200))),
        "nearly all missing": text(
            "time_s,chest", *(f"{i // 50 * 3000 + i % 50 * 1e-3:.3f},1" for i in range(150))
        ),
        "256 columns": text(*[",".join(map(str, range(5000)))] * 3),
        "65536 characters": b"7" * 3_000_000,
        "a line past": text("time_s,spo2", *(f"{i},95" for i in range(40000)), "7" * 3_000_000),
        "unpacks to more": workbook(sheet1=[b" " * 2**20] * 130),
        "damaged or unusual": workbook(sheet1=[bomb]),
        "300.0": bytes(claims),
        "2 GB": text("time_s,spo2", *(f"{i},95" for i in range(40000))),
        "16 MB": files.viatom(),
    }
    paths = [write(tmp_path, content, str(at)) for at, content in enumerate(cases.values())]
    for sparse in paths[-2:]:
        os.truncate(sparse, 5 << 30)
    os.mkfifo(tmp_path / "pipe")
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, *paths, tmp_path / "pipe"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (600 << 20, 600 << 20)),
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.stderr == ""
    for words, line in zip([*cases, "ordinary file"], done.stdout.splitlines(), strict=True):
        assert words in line
