"""However a list gives its stages' starts and ends, they are the same stages."""

import random
from datetime import UTC, datetime, timedelta
from itertools import pairwise

import pytest

from tests.io.files import load, said, write
from tests.io.stages.lists import (
    BEGAN,
    NIGHT,
    RK,
    SAMSUNG,
    WATCH,
    at,
    epochs,
    lines,
    read,
    ring,
    spans,
)

HMS = "%H:%M:%S"
FRENCH = {"W": "Éveil", "N2": "Sommeil léger", "N3": "Sommeil profond", "REM": "Paradoxal"}
APPLE = {"W": "Awake", "N2": "AsleepCore", "N3": "AsleepDeep", "REM": "AsleepREM"}
APPLE = {stage: f"HKCategoryValueSleepAnalysis{name}" for stage, name in APPLE.items()}
EVENTS = [(s, s + 20, "N2") for s in range(315, 1200, 60)]  # each reaches into the next epoch


def serial(seconds):
    return f"{(BEGAN + timedelta(seconds=seconds) - datetime(1899, 12, 30)) / timedelta(1):.8f}"


def unix_ms(seconds):
    return round((BEGAN.replace(tzinfo=UTC).timestamp() + seconds) * 1000)


LAYOUTS = {
    "ends": ["Start Time,End Time,Sleep Stage", *lines(
        lambda a, b, s: f"{at(a)},{at(b)},{WATCH[s]}")],
    "end first, newest first": [
        "endDate;value;startDate", *lines(lambda a, b, s: f"{at(b)};{APPLE[s]};{at(a)}")[::-1]],
    "ends a second early": ["from,to,stage", *lines(
        lambda a, b, s: f"{at(a)},{at(b - (b < 3600))},{s}")],
    "times of day without seconds": ["Start,End,Stage", *lines(
        lambda a, b, s: f"{at(a, '%I:%M %p')},{at(b, '%I:%M %p')},{s}")],
    "commas in dates": ["Start,End,Stage", *lines(
        lambda a, b, s: f"{at(a, '%b %d, %Y, %H:%M')},{at(b, '%b %d, %Y, %H:%M')},{s}")],
    "unknown headings": ["Loppu,Alku,Vaihe,Kesto", "[],[],[],[s]", *lines(
        lambda a, b, s: f"{at(b)},{at(a)},{s},{b - a}")],
    "rounded hours": ["Start,Duration (hr),Value", *lines(
        lambda a, b, s: f"{at(a)},{(b - a) / 3600:.{2 if b < 3600 else 8}f},{WATCH[s]}")],
    "minutes without a unit": ["Start;Dauer;Phase", *lines(
        lambda a, b, s: f"{at(a)};{(b - a) // 60};{s}")],
    "a stopwatch's lengths": ["Start,Duration,Stage", *lines(
        lambda a, b, s: f"{at(a)},{timedelta(seconds=b - a)},{s}")],
    "lengths alone": ["stage,duration_min", *lines(lambda a, b, s: f"{s},{(b - a) // 60}")],
    "ends alone": ["stage,end_s", *lines(lambda a, b, s: f"{s},{b}")],
    "ends up to the title's length": ["*Duration_sec\t3600", *lines(lambda a, b, s: f"{s}\t{b}")],
    "no header, spaces": lines(lambda a, b, s: f"{a} {b} Sleep stage {s[-1:].replace('M', 'R')}"),
    "first and last epoch": ["Start epoch,End epoch,Stage", *lines(
        lambda a, b, s: f"{a // 30 + 1},{b // 30},{s}")],
    "a spreadsheet's days": ["Start,End,Stage", *lines(
        lambda a, b, s: f"{serial(a)},{serial(b)},{s}")],
    "Unix time": ["startTimeMillis,durationInMs,type", *lines(
        lambda a, b, s: f"{unix_ms(a)},{1000 * (b - a)},{WATCH[s]}")],
    "epochs whose seconds are hidden": ["Time,Stage", *lines(
        lambda a, b, s: f"{at(a, '%Y-%m-%d %H:%M')},{s}", epochs())],
    "Samsung": ["com.samsung.health.sleep_stage,7,1", "update_time,start_time,stage,end_time",
        *lines(lambda a, b, s: f"{at(4000 + a)},{at(a)},{SAMSUNG[s]},{at(b)},")],
    "in bed, unspecified sleep and other records": [
        "startDate,endDate,value", f"{at(-600)},{at(4000)},HKCategoryValueSleepAnalysisInBed",
        f"{at(330)},{at(3600)},HKCategoryValueSleepAnalysisAsleepUnspecified",
        f"{at(-900)},{at(-300)},412", *lines(lambda a, b, s: f"{at(a)},{at(b)},{APPLE[s]}")],
    "a short waking within a stage": ["dateTime,level,seconds", *lines(
        lambda a, b, s: f"{at(a)},{s},{b - a}", [*NIGHT[:2], (1260, 1860, "N3"), *NIGHT[3:]])],
    "stages among events": ["Début,Événement,Durée", "[],[],[s]", *sorted(
        lines(lambda a, b, s: f"{at(a)},{FRENCH[s]},30", epochs())
        + lines(lambda a, b, s: f"{at(a)},Jambe,20", EVENTS * 12))],
    "stages, then events, without lengths": ["Time,Event",
        *lines(lambda a, b, s: f"{at(a, HMS)},{s}", epochs()),
        *lines(lambda a, b, s: f"{at(a, HMS)},Cough", EVENTS)],
    "events that bear their stage": ["Export", "Recording Date:\t14/03/2025",
        "Sleep Stage\tPosition\tTime [hh:mm:ss]\tEvent\tDuration[s]",
        *lines(lambda a, b, s: f"{s}\tR\t{at(a, HMS)}\tSLEEP-{s}\t30", epochs()),
        *lines(lambda a, b, s: f"W\tR\t{at(a, HMS)}\tMCAP-A1\t20", EVENTS)],
    "events that bear the stage before": ["onset_s,duration_s,stage,event",
        *lines(lambda a, b, s: f"{a},{b - a},{s},"), "1810,40,N3,Hypopnea"],
    "names beside their codes": ["onset,stage_code,stage", *lines(
        lambda a, b, s: f"{a},{RK[s] + 3},{s}", epochs())],
    "a range in one cell": ["Rate: 30 s", *lines(
        lambda a, b, s: f"{at(a, HMS)},000-{at(b, HMS)},000; {b - a};{s}")],
    "dotted times": ["Time [hh:mm:ss]\tEvent\tDuration[s]",
        *lines(lambda a, b, s: f"{at(a, '%H.%M.%S')}\tMCAP-A1\t20", EVENTS),
        *lines(lambda a, b, s: f"{at(a, '%H.%M.%S')}\tSLEEP-{s}\t30", epochs())],
    "one line": [",".join(stage for _, _, stage in epochs())],
    "codes and a total": ["Time,Stage", *lines(lambda a, b, s: f"{at(a)},{RK[s]}", epochs()),
        "Total,350"],
    "among pulse records": ["type,start,end,value", *lines(
        lambda a, b, s: f"sleep,{at(a)},{at(b)},{WATCH[s]}"),
        *(f"heart_rate,{at(s)},{at(s)},{60 + s % 7}" for s in range(0, 3600, 60))],
    "Compumedics": ["<CMPStudyConfig><EpochLength>60</EpochLength><SleepStages>", *lines(
        lambda a, b, s: f"<SleepStage>{RK[s] + (s == 'N3')}</SleepStage>", epochs()[::2]),
        "</SleepStages></CMPStudyConfig>"],
    "NSRR": ["<PSGAnnotation><ScoredEvents>", *lines(
        lambda a, b, s: f"<ScoredEvent><EventConcept>{s} sleep|{RK.get(s)}</EventConcept>"
        f"<Start>{a}</Start><Duration>{b - a}</Duration></ScoredEvent>",
        [(0, 3600, "Recording Start Time"), *NIGHT]), "</ScoredEvents></PSGAnnotation>"],
    "Apple Health": ["<HealthData>", *lines(
        lambda a, b, s: '<Record type="HKCategoryTypeIdentifierSleepAnalysis" sourceName="Watch" '
        f'startDate="{at(a)} +0900" endDate="{at(b)} +0900" value="{APPLE[s]}"/>'),
        f'<Record type="Steps" startDate="{at(9)} +0900" endDate="{at(999)} +0900" value="1"/>',
        "</HealthData>"],
}  # fmt: skip


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout_gives_the_stages_without_a_warning(tmp_path, name):
    zone = {"time_zone": "UTC"} if name == "Unix time" else {}
    night = read(tmp_path, LAYOUTS[name], **zone)
    assert (spans(night), night.warnings) == (NIGHT, ())


@pytest.mark.parametrize("seed", range(10))
def test_any_night_in_any_order_of_rows_and_columns(tmp_path, seed):
    rng = random.Random(seed)
    edges = [0, *sorted(rng.sample(range(60, 3600, 60), rng.randint(4, 30))), 3600]
    night = []
    for start, end in pairwise(edges):
        night.append((start, end, rng.choice([s for s in WATCH if not night or s != night[-1][2]])))
    form = rng.choice([HMS, "%d.%m.%Y %H:%M", "%Y-%m-%dT%H:%M:%S+09:00", "%m/%d/%Y %I:%M:%S %p"])
    unit, scale = rng.choice([("", 1), ("", 60), ("(ms)", 1e-3), ("(h)", 3600), ("in minutes", 60)])
    length = f"Duration {unit}", lambda a, b, s: f"{(b - a) / scale:.6f}"
    columns = [
        ("Start", lambda a, b, s: at(a, form)),
        rng.choice([("End", lambda a, b, s: at(b, form)), length]),
        (rng.choice(["Stage", "Value"]), lambda a, b, s: WATCH[s]),
        ("Session", lambda a, b, s: "2"),
    ]
    rng.shuffle(columns)
    mark = rng.choice(",;\t")
    rows = lines(lambda *row: mark.join(cell(*row) for _, cell in columns), night)
    rng.shuffle(rows)
    assert spans(read(tmp_path, [mark.join(name for name, _ in columns), *rows])) == night


def test_a_heading_may_say_that_the_times_are_utc(tmp_path):
    rows = lines(lambda a, b, s: f"{at(a - 3600)},{at(b - 3600)},{s}")
    assert (
        spans(read(tmp_path, ["startGMT,endGMT,stage", *rows], time_zone="Europe/Paris")) == NIGHT
    )


def test_sleep_of_no_stage_is_sleep(tmp_path):
    rows = ["start,end,value", f"{at(0)},{at(600)},Awake", f"{at(600)},{at(3600)},Asleep"]
    assert spans(read(tmp_path, rows)) == [(0, 600, "W"), (600, 3600, "Sleep")]


def every_night(days):
    return [(a + day * 86400, b + day * 86400, s if day == 0 else "N1")
            for day in days for a, b, s in NIGHT]  # fmt: skip


def test_only_this_night_is_taken_from_an_export_of_many(tmp_path):
    def line(a, b, stage):  # the export begins in summer time
        late_s, zone = (3600, "+0200") if a < -86400 * 100 else (0, "+0100")
        return f"{at(a + late_s)} {zone},{at(b + late_s)} {zone},{stage}"

    night = read(tmp_path, ["start,end,stage", *lines(line, every_night([-200, -1, 0, 1]))])
    assert spans(night) == NIGHT
    assert "stages of 4 sleeps" in said(night)


@pytest.mark.parametrize(("behind_s", "told"), [(9 * 3600, "as UTC"), (0, "as local time")])
def test_samsungs_times_are_utc_unless_the_recording_shows_otherwise(tmp_path, behind_s, told):
    def line(a, b, stage):
        return f"{at(a - behind_s)},{SAMSUNG.get(stage, 40002)},UTC+0900,{at(b - behind_s)}"

    night = read(
        tmp_path, ["start_time,stage,time_offset,end_time", *lines(line, every_night([-1, 0]))]
    )
    assert spans(night) == NIGHT
    assert told in said(night)


@pytest.mark.parametrize(
    ("began", "by_s", "rows", "options"),
    [
        (datetime(2025, 11, 2, 1, 35), -3600, NIGHT, {}),
        (datetime(2025, 11, 2, 1, 35), -3600, epochs(), {}),
        (datetime(2025, 3, 9, 1, 35), 3600, NIGHT, {"time_zone": "America/New_York"}),
    ],
)
def test_no_time_is_lost_or_added_when_the_clocks_change(tmp_path, began, by_s, rows, options):
    def wall(seconds):
        return at(seconds + by_s * (seconds >= 1500), began=began)

    stages = write(
        tmp_path,
        ["start,end,stage", *lines(lambda a, b, s: f"{wall(a)},{wall(b)},{s}", rows)],
        "s.csv",
    )
    assert spans(load(ring(tmp_path, began), stages, **options)) == NIGHT


def test_a_column_beside_the_signals_is_named_and_taken_when_asked(tmp_path):
    rows = (f"{s},{95 + s % 3},{int(s >= 300)}" for s in range(40, 1200, 4))
    path = write(tmp_path, ["time_s,spo2,asleep", *rows])
    assert not load(path).stages
    assert "column asleep was not used" in said(load(path))
    assert spans(load(path, stage_column="asleep")) == [(40, 300, "W"), (300, 1200, "Sleep")]


def test_a_watchs_list_with_its_pulse_is_still_a_list_of_stages(tmp_path):
    rows = lines(lambda a, b, s: f"{at(a)},{60 + a % 7},{WATCH[s]}", epochs())
    night = load(write(tmp_path, ["time,heart rate,stage", *rows], "watch.csv"), ring(tmp_path))
    assert spans(night) == NIGHT
