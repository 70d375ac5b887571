"""The same recording reads the same however it is written."""

import json
from datetime import UTC, datetime, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest

from screening.errors import ScreeningError
from screening.io.tables.columns import to_numbers
from screening.io.tables.sheet import read_frame
from tests.io.files import PULSE, SPO2, START, assert_known, load, rows, said, write

PLAIN = ["time,spo2,pulse", *rows()]


def serial(moment):
    return f"{(moment - datetime(1899, 12, 30)) / timedelta(days=1):.6f}"


@pytest.mark.parametrize(
    "time",
    [
        "%H:%M:%S %b %d %Y",
        "%H:%M:%S %d/%m/%Y",
        "%I:%M:%S %p %m/%d/%Y",
        '"%I:%M:%S%p %b %d, %Y"',
        "%p %I:%M:%S %Y/%m/%d",
        "%d.%m.%y %H:%M:%S",
        "%y/%m/%d %H:%M:%S",
        "%d-%b-%y %H:%M:%S",
        "%A %d %B %Y %H:%M:%S",
        "mardi %d mars %Y %H:%M:%S",
        "%H:%M:%S März %d %Y",
        "%Y-%m-%dT%H:%M:%S.000",
        "%Y-%m-%dT%H:%M:%S+09:00",
        "%Y%m%dT%H%M%S",
        "%Y%m%d%H%M%S",
        "%d.%m.%Y %H.%M.%S",
        "%Y年%m月%d日 %H時%M分%S秒",
        "%m/%d/%Y %H:%M",  # saved again by a spreadsheet, which drops the seconds
        lambda t: f"{t:%Y/%m/%d} {'午後' if t.hour >= 12 else '午前'}{t.hour % 12}:{t:%M:%S}",
        lambda t: f"{t:%Y-%m-%d %H:%M:%S}".removesuffix(" 00:00:00"),
        serial,
    ],
)
def test_spellings_of_the_time(tmp_path, time):
    assert_known(load(write(tmp_path, ["Time,SpO2,Pulse", *rows(time)])))


@pytest.mark.parametrize(
    "time",
    ["%m/%d/%Y,%I:%M:%S %p", "%Y-%m-%d, %H:%M:%S", "%Y%m%d,%H:%M:%S", "2025-03-04,%H:%M:%S",
     lambda t: f"{serial(t)[:5]},{t:%H:%M:%S}"],
)  # fmt: skip
def test_date_and_time_in_two_columns(tmp_path, time):
    assert_known(load(write(tmp_path, ["Date,Time,SpO2(%),PR(bpm)", *rows(time)])))


@pytest.mark.parametrize("per_second", [1, 1000, 1_000_000])
def test_epoch_times_are_utc(tmp_path, per_second):
    lines = rows(lambda t: int(t.replace(tzinfo=UTC).timestamp()) * per_second)
    night = load(write(tmp_path, ["timestamp,spo2,pulse", *lines]), time_zone="Asia/Tokyo")
    assert_known(night, START + timedelta(hours=9))


LAYOUTS = {
    "no finger as dashes": [PLAIN[0], *rows(none=("--", "- -"))],
    "no finger as codes": [PLAIN[0], *rows(none=(127, 65535))],
    "no finger in words": [PLAIN[0], *rows(none=("no finger", "n/a"))],
    "trailing commas": [line + "," for line in PLAIN],
    "trailing commas in rows only": [PLAIN[0], *(line + "," for line in PLAIN[1:])],
    "tabs": [line.replace(",", "\t") for line in PLAIN],
    "bars": [line.replace(",", " | ") for line in PLAIN],
    "spaces": ["time spo2 pulse", *rows("%Y-%m-%dT%H:%M:%S", "{t}  {s} {p}", none=("-", "-"))],
    "decimal commas": ["Zeit;SpO2;Puls", *rows(line="{t};{s},0;{p}", none=(0, ""))],
    "quoted decimal commas": [PLAIN[0], *rows(line='{t},"{s},0",{p}', none=(0, ""))],
    "fraction": [PLAIN[0], *rows(line="{t},0.{s},{p}", none=(0, ""))],
    "units in cells": [PLAIN[0], *rows(line="{t},{s} %,{p} bpm")],
    "titles": ["sep=,", "Oxygen report", "Age,45", "Start,2025-03-04 23:50", ",,", *PLAIN],
    "row of units": [PLAIN[0], ",%,bpm", *PLAIN[1:]],
    "footer": [*PLAIN, ",,", "Mean,93,66", "end of export"],
    "empty rows": [line for row in PLAIN for line in (row, "")],
    "header again": [*PLAIN[:50], *PLAIN[:1], *PLAIN[50:]],
    "each row twice": [PLAIN[0], *(line for row in PLAIN[1:] for line in (row, row))],
    "a block twice": [*PLAIN[:200], *PLAIN[120:]],
    "all of it twice": PLAIN + PLAIN,
    "newest first": [PLAIN[0], *PLAIN[:0:-1]],
    "halves swapped": [PLAIN[0], *PLAIN[150:], *PLAIN[1:150]],
    "shuffled": [PLAIN[0], *np.random.default_rng(0).permutation(PLAIN[1:])],
    "a garbled time": [*PLAIN[:50], "2031-03-04 23:53:10,91,60", *PLAIN[50:]],
    "cut off in a time": [*PLAIN, "2025-03-0"],
    "padded with zeros": [*PLAIN, "\0" * 5000],
    "reminders first": ["SpO2 Reminder,PR Reminder,time,PR,SpO2", *rows(line="0,0,{t},{p},{s}")],
    "foreign header": ["Aika,Happi,Syke,Liike", *rows(line="{t},{s},{p},0")],
    "foreign header, pulse first": ["Aika,Syke,Happi", *rows(line="{t},{p},{s}")],
    "wrapped headings": ['time,"Pulse\n(bpm)","SpO2\n(%)"', *rows(line="{t},{p},{s}")],
    "no header": rows(),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(tmp_path, layout):
    assert_known(load(write(tmp_path, LAYOUTS[layout])))


@pytest.mark.parametrize(
    ("encoding", "header"),
    [
        ("utf-8-sig", "Timp,Puls cardiac,Nivel de oxigen"),
        ("utf-16", "時刻,脈拍数,ＳｐＯ２"),
        ("utf-16-le", "time,pulse,spo2"),
        ("utf-16-be", "time,pulse,spo2"),
        ("utf-32", "time,pulse,spo2"),
        ("cp932", "日時,脈拍数,酸素飽和度"),
        ("gbk", "时间,脉率,血氧"),
        ("cp949", "시간,맥박,산소포화도"),
        ("cp1251", "Время,Пульс,Кислород"),
        ("cp1252", "Heure,Pouls,Oxygène"),
    ],
)
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_encodings_are_read_well_enough_to_need_no_guess(tmp_path, encoding, header, end):
    night = load(write(tmp_path, [header, *rows(line="{t},{p},{s}")], encoding=encoding, end=end))
    assert_known(night)
    assert said(night) == ""


def test_a_guess_by_place_is_said(tmp_path):
    assert "'Happi' was taken as spo2" in said(load(write(tmp_path, LAYOUTS["foreign header"])))


def test_swapped_headings_are_a_warning(tmp_path):
    assert "not the pulse" in said(load(write(tmp_path, [PLAIN[0], *rows(line="{t},{p},{s}")])))


def test_a_few_rows_under_titles(tmp_path):
    lines = ["Report", "Name: x", "Date: 2025-03-04", "Device: y", "Notes", PLAIN[0], *PLAIN[2:5]]
    np.testing.assert_array_equal(load(write(tmp_path, lines)).signals["spo2"].values, SPO2[1:4])


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Summary", 3])
    sheet = book.create_sheet()
    for row in ["My night"], [], ["Date", "Time", "SpO2", "Pulse"]:
        sheet.append(row)
    for at, pair in enumerate(zip(SPO2 / 100, PULSE, strict=True)):
        moment = START + timedelta(seconds=4 * at)
        sheet.append([moment.date(), moment.time(), *(None if np.isnan(v) else v for v in pair)])
    book.save(tmp_path / "night.csv")  # the name misleads
    assert_known(night := load(tmp_path / "night.csv"))
    assert "only its longest sheet was read, and not 'Sheet'" in said(night)


@pytest.mark.parametrize("header", ["time,spo2,pulse", "Aika,Happi,Syke"])
@pytest.mark.parametrize("none", ["--,--", "255,65535", ",", "0,0"])
def test_a_ring_that_was_never_worn_is_read(tmp_path, header, none):
    spo2 = load(write(tmp_path, [header, *rows(line="{t}," + none)])).signals["spo2"]
    assert (len(spo2.values), spo2.valid.sum()) == (300, 0)


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        (PLAIN[:1], "no rows"),
        (["time_s,mx,my,ax,ay,az", "0,1,1,0,0,1"], "axis mz"),
        ([f'"{line}"' for line in PLAIN], "single cell"),
        (['[{"time": 0, "spo2": 95},'] * 9, "JSON"),
        (["spo2", "95", "96"], "--rate"),
        (["time,SpO2 left,SpO2 right", *rows()], "--channel spo2="),
        ([PLAIN[0], *rows(line="{t},{s}0,{p}")], "not percentages"),
        ([PLAIN[0], *rows(line="{t},{s},0,{p}", none=(0, 0))], "decimal commas"),
        ([PLAIN[0], *rows(line="{t},about {s},{p}")], "'about 95'"),
        (["time,humidity,temperature", *rows()], "no known signal"),
        (["time,a,b", *rows(line="{t},{p},{p}")], "no known signal"),
        (["time_s,spo2", *(f"{t:,}".replace(",", ".") + ",95" for t in range(1200))], "thousands"),
        ([*PLAIN[:30], *(f"soon,{s},60" for s in range(70, 99))], "line 31"),
    ],
)
def test_what_cannot_be_read_safely_is_refused(tmp_path, lines, words):
    with pytest.raises(ScreeningError, match=words):
        load(write(tmp_path, lines))


def test_a_flag_names_the_column(tmp_path):
    path = write(tmp_path, ["time,SpO2 left,SpO2 right,pulse", *rows(line="{t},99,{s},{p}")])
    assert_known(load(path, channels={"spo2": "spo2 RIGHT"}))
    with pytest.raises(ScreeningError, match="'nose'"):
        load(path, channels={"spo2": "3", "airflow": "nose"})


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["1,234.5", "12", "(3.5)", "4-", "−5"], [1234.5, 12, -3.5, -4, -5]),
        (["1.234,5", "1.234", "0,5", "1 234,5", "1,5E+03"], [1234.5, 1234, 0.5, 1234.5, 1500]),
        (["1,234", "999"], [1234, 999]),
        (["９５", "95%", "inf", "9 5", ""], [95, 95, np.nan, np.nan, np.nan]),
    ],
)
def test_spellings_of_numbers(cells, numbers):
    np.testing.assert_array_equal(to_numbers(pd.Series(cells)), numbers)


def test_a_table_of_text_keeps_its_cells(tmp_path):
    lines = ["一覧;;", "person;night;spo2", '被験者 ;007;"a;b.csv"', ";;", "NA;1e3;"]
    frame = read_frame(write(tmp_path, lines, encoding="utf-16"))
    assert frame.to_dict("list") == {
        "person": ["被験者", "NA"], "night": ["007", "1e3"], "spo2": ["a;b.csv", ""],
    }  # fmt: skip
    assert list(read_frame(write(tmp_path, ["onset_s,type"]))) == ["onset_s", "type"]
    with pytest.raises(ScreeningError, match="cells"):
        read_frame(write(tmp_path, ["person,file", "a,b", "c,d,e.csv"]))


@pytest.mark.parametrize(
    "lines",
    [
        ["onset_s,duration_s,type", *(f"{60 * i},{90 + i % 9},central" for i in range(40))],
        ["onset_s,duration_s,type"],
        ["minute,apnea", *(f"{i},0" for i in range(60))],
        ["start_s,probability", *(f"{60 * i},0.9{i % 9}" for i in range(60))],
        ["person,night,spo2", "p01,first,p01/ring.csv"],
        ["Slept badly, SpO2 seemed low, ring came off."] * 3,
        b"\x89PNG\r\n\x1a\n" + bytes(range(256)),
    ],
    ids=range(7),
)
def test_labels_and_notes_in_a_folder_are_passed_over(tmp_path, lines):
    write(tmp_path, PLAIN)
    write(tmp_path, lines, "other.csv")
    night = load(tmp_path)
    assert_known(night)
    assert said(night) == "other.csv holds no signal and was passed over."


def test_a_damaged_recording_in_a_folder_is_not_passed_over(tmp_path):
    write(tmp_path, PLAIN)
    write(tmp_path, ["time_s,chest"], "belt.csv")
    with pytest.raises(ScreeningError, match="no rows"):
        load(tmp_path)


def test_all_eight_reference_dialects(data):
    expected = json.loads((data / "formats/one-hour.expected.json").read_text())
    paths = list((data / "formats/one-hour").iterdir())
    assert len(paths) == 8
    for path in paths:
        night = load(path)
        spo2 = night.signals["spo2"]
        assert expected == {
            "start": night.start.isoformat(),
            "period_s": 1 / spo2.rate_hz,
            "samples": len(spo2.values),
            "valid_samples": spo2.valid.sum(),
            "mean": round(np.nanmean(spo2.values), 3),
            "min": np.nanmin(spo2.values),
            "t90_s": (spo2.values < 90).sum() / spo2.rate_hz,
        }, path.name
