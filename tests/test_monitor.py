import json
import os
import sys
import tracemalloc

import numpy as np
import pytest

from screening.errors import ScreeningError
from screening.io.sample_lines import Layout, SampleLines
from screening.monitor import Limits, Monitor, watch
from screening.sensors.breaths.detectors import StretchDetector
from screening.sensors.breaths.stream import breaths_of
from screening.sensors.ppg.readings import PpgSettings, ppg_oximetry
from screening.simulate.sensors import breathe, hydrogen, magnet_field, raw_ppg, stretch_band
from screening.values import Signal

RATE_HZ = 25
TIMES_S = np.arange(100 * RATE_HZ) / RATE_HZ


def statuses(sensor, *columns):
    layout = Layout(RATE_HZ, len(columns), {sensor: list(range(len(columns)))}, None, 1)
    monitor = Monitor(layout, PpgSettings())
    return list(filter(None, map(monitor.add, np.column_stack(columns).tolist())))


def alerted(found, alert):
    return [status.time_s for status in found if alert in status.alerts]


def band(per_minute=15, hold_s=0):
    moving_s = TIMES_S - np.clip(TIMES_S - 40, 0, hold_s)
    noise = np.random.default_rng(0).normal(0, 0.01, len(TIMES_S))
    return 2.5 - np.cos(2 * np.pi * per_minute / 60 * moving_s) + noise


def read(text, sensors=("stretch",), **options):
    lines = SampleLines(sensors, **options)
    return lines, list(lines.feed(text, last=True))


@pytest.mark.parametrize(("per_minute", "state"), [(6, "ok"), (21, "ok"), (22, "alert")])
def test_fast_breathing_starts_at_22(per_minute, state):
    found = statuses("stretch", band(per_minute))[50:]
    assert {(status.rate_per_minute, status.state) for status in found} == {(per_minute, state)}


@pytest.mark.parametrize(("hold_s", "alerts"), [(7, set()), (10, {"pause"}), (30, {"pause"})])
def test_a_pause_of_10_s_alerts_and_then_clears(hold_s, alerts):
    found = statuses("stretch", band(hold_s=hold_s))
    assert {alert for status in found for alert in status.alerts} == alerts
    assert all(50 <= time_s <= 43 + hold_s for time_s in alerted(found, "pause"))


def test_missing_samples_are_a_lost_sensor_and_no_pause():
    found = statuses("stretch", np.where((TIMES_S >= 40) & (TIMES_S < 60), np.nan, band()))
    assert alerted(found, "sensor_lost") == list(range(43, 61))
    assert not alerted(found, "pause")


def test_a_stuck_value_is_a_lost_sensor():
    assert alerted(statuses("stretch", np.where(TIMES_S < 40, band(), 0)), "sensor_lost")[0] == 51


def test_an_unworn_gas_sensor_is_no_signal():
    rng = np.random.default_rng(0)
    found = statuses("gas", hydrogen(rng, breathe(rng, 100, 15), depth=0, rate_hz=RATE_HZ).values)
    assert {status.state for status in found} == {"waiting", "no signal"}


def test_magnet_is_followed_by_its_strength():
    field = magnet_field(Signal(band(), RATE_HZ)).values.T
    assert statuses("magnet", *field)[-1].rate_per_minute == 15


def test_low_spo2_and_a_lifted_finger():
    colours = raw_ppg(
        np.random.default_rng(0), 100, lambda t: np.interp(t, [30, 40], [0.6, 0.9]), rate_hz=RATE_HZ
    )
    found = statuses("light", *(np.where(TIMES_S < 70, each.values, 300) for each in colours))
    assert found[20].state == "ok"
    assert 38 <= alerted(found, "low_spo2")[0] <= 45
    assert (found[-1].alerts, found[-1].spo2, found[-1].pulse) == (("sensor_lost",), None, None)


def test_memory_does_not_grow():
    monitor = Monitor(Layout(5, 1, {"stretch": [0]}, None, 1), PpgSettings())
    minute = band()[: 60 * RATE_HZ : 5, None].tolist()
    held = []
    tracemalloc.start()
    for _ in range(2):
        for row in minute * 3 + [[1.0]] * 1200:
            monitor.add(row)
        ours = tracemalloc.take_snapshot().filter_traces([tracemalloc.Filter(True, "*screening*")])
        held.append(sum(trace.size for trace in ours.traces))
    tracemalloc.stop()
    assert held[1] < held[0] + 10_000


def test_garbled_lines_are_counted_and_skipped():
    bad = [b"\xff\xfe", b"1.0", b"1,2,3", b"1.2.3,4", b"inf,1", b"1_0,1", b"9" * 5000 + b",1"]
    lines, rows = read(b"\n".join([b"7", *[b"1,2"] * 50, *bad, b"", b"3 4"]), rate_hz=10)
    assert (rows, lines.garbled) == ([[1, 2]] * 50 + [[3, 4]], 8)


def test_a_garbled_time_is_skipped_and_a_true_gap_is_kept():
    times_ms = [
        *range(0, 5000, 100),
        95000,
        *range(5000, 6000, 100),
        *range(9000, 10000, 100),
        0,
        100,
    ]
    lines, rows = read(b"".join(b"%d,1\n" % time for time in times_ms))
    assert (lines.layout.rate_hz, lines.layout.places, lines.garbled) == (10, {"stretch": [1]}, 1)
    np.testing.assert_array_equal(np.array(rows)[:, 1], [1] * 60 + [np.nan] * 30 + [1] * 12)


@pytest.mark.parametrize(
    ("text", "options", "places"),
    [
        (b"\xef\xbb\xbfIR,Red,chest\n1,2,3", {}, {"stretch": [2], "light": [1, 0]}),
        (b"1,2,3,4", {}, {"stretch": [0, 1], "light": [2, 3]}),
        (b"1,2,3", {"names": ["ir", "temperature", "strain"]}, {"stretch": [2], "light": [0]}),
    ],
)
def test_columns_by_header_order_or_flag(text, options, places):
    assert read(text, ("stretch", "light"), rate_hz=50, **options)[0].layout.places == places


@pytest.mark.parametrize(
    ("text", "rate_hz", "flag"), [(b"1\n2", None, "--rate"), (b"1,2\n1,2", 40, "--columns")]
)
def test_unclear_lines_name_the_flag(text, rate_hz, flag):
    with pytest.raises(ScreeningError, match=flag):
        read(text, ("gas",), rate_hz=rate_hz)


@pytest.mark.skipif(sys.platform == "win32", reason="its pipes hold too little")
def test_a_silent_pipe_is_a_lost_sensor():
    out, into = os.pipe()
    os.write(into, b"1\n" * 50)
    found = watch(out, SampleLines(["stretch"], 50), PpgSettings(), Limits(missing_s=0.2))
    assert [next(found).alerts for _ in range(2)] == [(), ("sensor_lost",)]
    os.close(into)
    assert list(found)
    os.close(out)


@pytest.fixture(scope="module")
def stream():
    rng = np.random.default_rng(0)
    chest = stretch_band(rng, breathe(rng, 90, 15, pauses=[(40, 60)]), rate_hz=50)
    red, ir = raw_ppg(rng, 90, lambda t: 0.5 + t / 600, rate_hz=50)
    rows = np.column_stack([chest.values, red.values, ir.values]).tolist()
    return chest, red, ir, "hello\n" + "".join(",".join(map(repr, row)) + "\n" for row in rows)


def test_command_gives_the_whole_file_results(cli, stream):
    chest, red, ir, text = stream
    run = cli("monitor", "--sensor=stretch", "--sensor=ppg", "--rate=50", "--json", input=text)
    found = [json.loads(line) for line in run.stdout.splitlines()]
    assert found[-1]["breaths"] == len(breaths_of(chest, StretchDetector(chest.rate_hz)).time_s)
    whole = ppg_oximetry(red, ir).spo2.values.round(1)
    live = np.array([line["spo2"] for line in found[4:-1:2]], dtype=float)
    np.testing.assert_array_equal(live, whole[:43])
    assert (found[-1]["garbled"], found[-1]["calibrated"]) == (1, False)
    assert ["pause"] in [line["alerts"] for line in found]


def test_coarse_mode_shows_no_number(cli, stream):
    run = cli(
        "monitor", "--sensor=stretch", "--sensor=light", "--rate=50", "--coarse", input=stream[3]
    )
    assert set(run.stdout.splitlines()) == {"waiting", "ok", "alert"}
    assert run.stderr == "The stream has ended. Nothing is being monitored.\n"
