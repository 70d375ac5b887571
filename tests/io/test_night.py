"""Several files on one time axis."""

import time
from datetime import UTC, datetime, timedelta
from itertools import permutations
from pathlib import Path

import edfio
import numpy as np
import pytest
import soundfile

from screening.errors import ScreeningError
from screening.io.arrays import night_from_arrays
from screening.io.timing.starts import start_in_name
from tests.io.files import SPO2, START, assert_known, load, rows, said, write

HEADER = "time,spo2,pulse"


@pytest.fixture
def ring(tmp_path):
    return write(tmp_path, [HEADER, *rows()])


@pytest.fixture
def computer_zone(monkeypatch):
    def choose(zone):
        monkeypatch.setenv("TZ", zone)
        time.tzset()

    yield choose
    monkeypatch.undo()
    time.tzset()


def sound(folder, name="night.flac", stamp=None, seconds=20):
    noise = np.random.default_rng(list(name.encode())).normal(0, 0.01, 4000 * seconds)
    with soundfile.SoundFile(folder / name, "w", 4000, 1) as file:
        if stamp:
            file.date = stamp
        file.write(noise)
    return folder / name


def starts_s(night):
    return night.sound[0].start_s, night.signals["spo2"].start_s


def test_parts_in_any_order_with_a_gap_and_an_overlap(tmp_path):
    lines = rows()
    parts = {"c (1).csv": lines[:100], "夜 [b].csv": lines[102:250], "a.csv": lines[200:]}
    paths = [write(tmp_path, [HEADER, *part], name) for name, part in parts.items()]
    for order in permutations(paths):
        night = load(*order)
        assert night.start == START
        assert night.files["spo2"] == tuple(paths)
        np.testing.assert_array_equal(night.signals["spo2"].values, SPO2)


def test_parts_at_different_rates_lose_no_time(tmp_path, ring):
    later = write(tmp_path, [HEADER, *rows(start=START + timedelta(hours=1), step_s=1)], "b.csv")
    spo2 = load(ring, later).signals["spo2"]
    np.testing.assert_array_equal(spo2.values[:1200], np.repeat(SPO2, 4))
    np.testing.assert_array_equal(spo2.values[3600:], SPO2)


def test_a_file_given_twice_or_copied_counts_once(tmp_path):
    first = sound(tmp_path)
    night = load(first, first, write(tmp_path, first.read_bytes(), "night (1).flac"))
    assert night.duration_s == 20
    assert "is a copy of" in said(night)


def test_two_oximeters_for_the_same_time_are_refused(tmp_path, ring):
    other = write(tmp_path, [HEADER, *rows(line="{t},{p},{p}")], "other.csv")
    with pytest.raises(ScreeningError, match="both hold spo2"):
        load(ring, other)


def test_a_flag_chooses_between_files_and_within_one(tmp_path, ring):
    study = write(tmp_path, ["time,spo2,chest", *rows(line="{t},99,{p}")], "study.csv")
    night = load(study, spo2=(ring,))
    assert_known(night)
    assert night.files["chest"] == (study,)
    assert list(load(effort=(study,)).signals) == ["chest"]
    with pytest.raises(ScreeningError, match="is a table, not sound"):
        load(audio=(ring,))


def test_two_nights_of_one_sensor_are_refused(tmp_path, ring):
    other = write(tmp_path, [HEADER, *rows(start=START + timedelta(days=1))], "other.csv")
    with pytest.raises(ScreeningError, match="different nights"):
        load(ring, other)


def test_a_clock_that_is_years_off_is_a_warning_not_years_of_samples(tmp_path, ring):
    night = load(ring, sound(tmp_path, "rec 2001-01-01 00.00.07.flac"))
    assert (night.start, night.duration_s) == (START, 1200)
    assert "different nights" in str(night.warnings[0])


def test_a_file_without_a_clock_starts_with_the_others_unless_told(tmp_path, ring):
    audio = sound(tmp_path)
    night = load(audio, ring)
    assert (night.start, starts_s(night)) == (START, (0, 0))
    assert "No clock was found in night.flac" in said(night)
    earlier = START - timedelta(seconds=90)
    for options in (
        {"offsets_s": {"audio": -90}},
        {"offsets_s": {"night.flac": -90}},
        {"starts": {"audio": earlier}},
        {"starts": {"": earlier}},
    ):
        night = load(audio, ring, **options)
        assert (night.start, starts_s(night)) == (earlier, (0, 90)), options
    with pytest.raises(ScreeningError, match="none of the files"):
        load(audio, ring, offsets_s={"nigth.flac": 1})


def test_numbered_parts_without_clocks_follow_each_other(tmp_path):
    paths = [sound(tmp_path, f"part {n}.flac", seconds=n) for n in (10, 2, 1)]
    night = load(*paths)
    assert [(part.start_s, part.end_s) for part in night.sound] == [(0, 1), (1, 3), (3, 13)]
    assert "joined in this order" in said(night)
    moved = load(*paths, starts={"audio": START})
    assert (moved.start, moved.duration_s) == (START, 13)
    with pytest.raises(ScreeningError, match="both hold sound"):
        load(sound(tmp_path, "left.flac"), sound(tmp_path, "right.flac"))


@pytest.mark.parametrize(
    ("stamp", "computer", "flag", "expected_s"),
    [
        ("2025-03-04T14:55:00Z", "UTC", None, 300),  # Tokyo, scored on a server
        ("2025-03-05T04:55:00Z", "Europe/Berlin", None, 300),  # New York, scored back home
        ("2025-03-04T15:35:00Z", "Asia/Tokyo", None, 2700),  # the computer's zone fits
        ("2025-03-04T18:25:00Z", "UTC", "Asia/Kolkata", 300),
        ("2025-03-04T23:55:00+09:00", "UTC", None, 300),
    ],
)
def test_utc_against_local_time(tmp_path, ring, computer_zone, stamp, computer, flag, expected_s):
    computer_zone(computer)
    night = load(sound(tmp_path, stamp=stamp), ring, time_zone=flag)
    assert (night.start, starts_s(night)) == (START, (expected_s, 0))
    assert ("--time-zone" in said(night)) is (flag is None and stamp.endswith("Z"))


def test_a_name_in_local_time_settles_a_stamp_in_utc(tmp_path):
    night = load(sound(tmp_path, "Voice_250304_235000.flac", "2025-03-04T18:20:20Z"))
    assert night.start == START


def test_a_time_of_day_goes_on_the_day_of_the_other_files(tmp_path):
    ring = write(tmp_path, [HEADER, *rows("%H:%M:%S")])
    night = load(ring, sound(tmp_path, "20250305_000200.flac"))
    assert (night.start, starts_s(night)) == (START, (720, 0))


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("Checkme O2 1234_20250304235000.csv", START),
        ("Recording 2025-03-04 at 11.50.00 PM.m4a", START),
        ("2025_03_04_23_50.wav", START),
        ("O2Ring 0009_1696377606000.csv", datetime(2023, 10, 4, 0, 0, 6, tzinfo=UTC)),
        ("00000995-100507[001].edf", None),
        ("night 2025-03-04.csv", None),
        ("20251399235000", None),
    ],
)
def test_starts_in_names(name, start):
    assert start_in_name(Path(name)) == start


def test_a_folder_is_read_without_its_labels(tmp_path, ring):
    labels = write(tmp_path, ["onset_s,duration_s,type", "60,12,central"], "events.csv")
    night = load(tmp_path)
    assert_known(night)
    assert "events.csv holds no signal" in said(night)
    with pytest.raises(ScreeningError, match=r"events\.csv"):
        load(ring, labels)


def test_a_simulated_night_says_so(tmp_path, ring):
    assert said(load(ring)) == ""
    write(tmp_path, ['{"data": "simulated"}'], "night.json")
    assert said(load(ring)) == said(load(tmp_path)) == "This night was simulated."


STAGES = ["W"] * 10 + ["N2"] * 20 + ["REM"] * 10
AT = [START + timedelta(seconds=30 * i) for i in range(40)]


@pytest.mark.parametrize(
    "lines",
    [
        ["time_s,stage", *(f"{30 * i},{stage}" for i, stage in enumerate(STAGES))],
        ["Epoch;Stage", *(f"{i + 1};{stage}" for i, stage in enumerate(STAGES))],
        ["onset_s,duration_s,stage", "0,300,Wake", "300,600,Stage 2", "900,300,R"],
        ["onset,duration,description", "0,300,Sleep stage W", "300,600,Sleep stage 2",
         "900,300,Sleep stage R"],
        [f"{at:%H:%M:%S},000; {stage}" for at, stage in zip(AT, STAGES, strict=True)],
        ["Time,Stage", *(f"{at},{stage}" for at, stage in zip(AT, STAGES, strict=True))],
        STAGES,
        ["stage", *STAGES],
        ["stage", *np.repeat(["W", "N2", "REM"], [15, 30, 15])],  # of 20 s
        ["0"] * 10 + ["2"] * 20 + ["4"] * 10,
        ["0"] * 10 + ["2"] * 20 + ["5"] * 10,
    ],
    ids=range(11),
)  # fmt: skip
def test_hypnogram_tables(tmp_path, ring, lines):
    path = write(tmp_path, lines, "stages.csv")
    nights = [load(ring, hypnogram=path)] + ([] if lines[0] == "0" else [load(ring, path)])
    for night in nights:
        spans = [(span.start_s, span.end_s, span.label) for span in night.stages]
        assert spans == [(0, 300, "W"), (300, 900, "N2"), (900, 1200, "REM")]


def test_a_hypnogram_in_edf_keeps_its_own_clock(tmp_path, ring):
    marks = [(0, 120, "W"), (120, 20, "?"), (140, 600, "4"), (740, 9000, "R")]
    annotations = [edfio.EdfAnnotation(at, s, f"Sleep stage {stage}") for at, s, stage in marks]
    start = START - timedelta(seconds=60)
    recording = edfio.Recording(startdate=start.date())
    edf = edfio.Edf([], annotations=annotations, recording=recording, starttime=start.time())
    edf.write(tmp_path / "stages.edf")
    night = load(tmp_path / "stages.edf", ring)
    assert_known(night)
    spans = [(span.start_s, span.end_s, span.label) for span in night.stages]
    assert spans == [(0, 60, "W"), (80, 680, "N3"), (680, 1200, "REM")]


def test_unknown_stages_are_refused(tmp_path, ring):
    with pytest.raises(ScreeningError, match="'dozing'"):
        load(ring, hypnogram=write(tmp_path, ["stage", "W", "dozing"], "stages.csv"))


def test_arrays_are_masked_scaled_and_left_unchanged():
    spo2, samples = np.array([0.9, 255, 0.97]), np.full((8000, 2), -16384, np.int16)
    night = night_from_arrays({"spo2": (spo2, 0.5), "sound": (samples, 4000)})
    np.testing.assert_array_equal(night.signals["spo2"].values, [90, np.nan, 97])
    np.testing.assert_array_equal(spo2, [0.9, 255, 0.97])
    assert np.concatenate(list(night.sound[0].source.blocks(1.5))).tolist() == [-0.5] * 2000


@pytest.mark.parametrize(
    "arrays",
    [{}, {"oxygen": ([95], 1)}, {"spo2": [95, 96]}, {"spo2": ([95], 0)}, {"spo2": (["a"], 1)},
     {"magnet": ([1, 2, 3], 10)}, {"sound": (np.zeros((2, 9000)), 8000)}],
)  # fmt: skip
def test_bad_arrays_are_refused(arrays):
    with pytest.raises(ScreeningError):
        night_from_arrays(arrays)


def test_inspect_shows_signals_and_assumptions(tmp_path, ring, cli):
    audio = sound(tmp_path, "[red]夜.flac")
    shown = cli("inspect", ring, audio, "--start", "audio=23:52", "--no-align")
    lines = [line.split() for line in shown.stdout.splitlines()]
    assert shown.returncode == 0
    assert "Start 2025-03-04 23:50:00, length 0:20:00" in shown.stdout
    assert ["sound", "4000", "Hz", "23:52:00", "0:00:20", "-", "[red]夜.flac"] in lines
    assert ["spo2", "0.25", "Hz", "23:50:00", "0:20:00", "98.7%", "ring.csv"] in lines


def test_inspect_checks_the_clocks_of_separate_sensors(tmp_path, ring, cli):
    lines = (f"{i / 10},{np.sin(i / 6):.3f}" for i in range(12000))
    shown = cli("inspect", ring, write(tmp_path, ["time_s,chest", *lines], "belt.csv"))
    assert "Clocks (unclear)" in shown.stdout  # steady breathing has no events to line up


def test_a_bad_flag_exits_2_with_its_form(ring, cli):
    shown = cli("inspect", ring, "--offset", "90")
    assert shown.returncode == 2
    assert "--offset spo2=-90" in shown.stderr


def test_a_clip_without_a_clock_is_left_out_of_a_long_night_unless_placed(tmp_path):
    lines = [f"{START + timedelta(seconds=s)},{95 + s % 3},60" for s in range(2400)]
    ring, clip = write(tmp_path, [HEADER, *lines]), sound(tmp_path, "trial.flac")
    night = load(ring, clip)
    assert not night.sound
    assert "trial.flac was left out" in str(night.warnings[0])
    assert load(ring, clip, offsets_s={"audio": 90}).sound[0].start_s == 90
    assert load(ring, clip, starts={"trial.flac": START}).sound
    assert load(ring, sound(tmp_path, "dated.flac", stamp=START.isoformat())).sound
    parts = sound(tmp_path, "part 1.wav", seconds=590), sound(tmp_path, "part 2.wav")
    assert [part.start_s for part in load(ring, clip, *parts).sound] == [0, 590]
