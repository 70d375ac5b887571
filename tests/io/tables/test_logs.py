"""Tables without a header: logs of named values, and a file for each signal."""

from datetime import time

import numpy as np
import pytest

from screening.errors import ScreeningError
from tests.io.channels.waves import FLOW, SPO2, write_table
from tests.io.files import assert_known, load, rows, write


@pytest.mark.parametrize(
    "line",
    [
        "{t}.000 -> HR={p}, HRvalid=1, SPO2={s}, SPO2Valid=1",
        "[{t}] Heart rate:{p}bpm / SpO2:{s}%",
        "{t} SpO2 = {s} % PR = {p} bpm",
        "\x1b[0;32m{t} SpO2={s} HR={p}\x1b[0m",
        "{t},spo2={s},pulse={p}",
        "{t} -> SpO2: {s}\n{t} -> BPM: {p}",
    ],
)
def test_a_serial_log_of_named_values(tmp_path, line):
    lines = ["Initializing sensor...", "version=2", *rows("%X", line, none=(-999, 0))]
    night = load(write(tmp_path, lines))
    assert_known(night, start=None)
    assert night.start_time == time(23, 50)


def test_a_log_without_times_asks_for_its_rate(tmp_path):
    path = write(tmp_path, rows(line="SPO2={s} HR={p}", none=(0, 0)))
    with pytest.raises(ScreeningError, match="--rate"):
        load(path)
    assert_known(load(path, rate_hz=0.25), start=None)


@pytest.mark.parametrize(
    ("title", "name", "values", "signal"),
    [
        ("Signal Type: Flow_TH_Type", "1.txt", FLOW, "airflow"),
        ("Channel: Thorax", "1.txt", FLOW, "chest"),
        ("Signal Type: Pulse_Type", "1.txt", SPO2, "pulse"),  # by its values it would be SpO2
        ("Exported", "Abdomen - 04-03-2025.txt", FLOW, "abdomen"),
        ("Exported", "flow study.txt", SPO2, "spo2"),
    ],
)
def test_a_title_or_the_name_says_what_a_lone_column_is(tmp_path, title, name, values, signal):
    lines = [f"23:{i // 240:02}:{i % 240 / 4:06.3f}; {v:.2f}" for i, v in enumerate(values[:1200])]
    night = load(write(tmp_path, [title, "Unit: ", "", "Data:", *lines], name))
    assert night.names == {signal}
    np.testing.assert_allclose(night.signals[signal].values, values[:1200], atol=0.006)


def test_a_column_of_mask_pressure_is_treatment_and_no_cannula(tmp_path):
    night = load(write_table(tmp_path / "a.csv", ("Flow", FLOW), ("Pressure", 9 + FLOW)))
    assert (night.names, night.on_cpap) == ({"airflow"}, True)


@pytest.mark.parametrize(
    ("header", "form", "line"),
    [
        (",Pulse,SpO2,Time", "%Y,%I:%M:%S%p %b %d", "{p},{s},{t},"),
        ("SpO2,Time,Pulse,", "%a, %H:%M:%S", "{s},{t},{p}"),
    ],
)
def test_a_part_of_the_date_under_a_signal_is_refused_in_any_order(tmp_path, header, form, line):
    with pytest.raises(ScreeningError, match="columns have shifted"):
        load(write(tmp_path, [header, *rows(form, line, none=(0, 0))]))
