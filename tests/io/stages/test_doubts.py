"""What a stage list does not show is asked, and what does not add up is refused."""

import pytest

from screening.errors import ScreeningError
from screening.io.night import load_night
from screening.io.options import ReadOptions
from tests.io.files import load, said, write
from tests.io.stages.lists import NIGHT, RK, at, epochs, lines, read, ring, spans

CONNECT = {"W": 1, "N2": 4, "N3": 5, "REM": 6}
GARMIN = {"W": 3, "N2": 1, "N3": 0, "REM": 2}
APPLE = {"W": 2, "N2": 3, "N3": 4, "REM": 5}
WITHINGS = {"W": 0, "N2": 1, "N3": 2, "REM": 3}
FINNISH = {"W": "Hereillä", "N2": "Kevyt", "N3": "Syvä", "REM": "REM"}


def coded(codes, night=NIGHT):
    return ["start,end,stage", *lines(lambda a, b, s: f"{at(a)},{at(b)},{codes[s]}", night)]


def program(start_s, stage):
    return RK["N2" if 60 < start_s < 300 else stage]


QUESTIONS = {
    "Health Connect": (coded(CONNECT), "stage_codes", "health-connect"),
    "Garmin by the epoch": (coded(GARMIN, epochs()), "stage_codes", "garmin"),
    "Apple": (coded(APPLE), "stage_codes", "apple"),
    "a watch's intervals that begin with 0": (coded(RK), "stage_codes", "rk"),
    "Withings by the epoch": (coded(WITHINGS, epochs()), "stage_codes", "withings"),
    "no known table": (coded({"W": 11, "N2": 12, "N3": 13, "REM": 15}), "stage_codes",
        "11=wake, 12=light, 13=deep, 15=R"),
    "unknown names": (coded(FINNISH), "stage_codes", "hereillä=W,Kevyt=N2,Syvä=N3"),
    "two scorers": (["onset,stage_auto,stage_expert", *lines(
        lambda a, b, s: f"{a},{program(a, s)},{RK[s]}", epochs())], "stage_column", "stage_expert"),
    "a scorer without a telling heading": (["onset,expert,stage", *lines(
        lambda a, b, s: f"{a},{RK[s]},{program(a, s)}", epochs())], "stage_column", "expert"),
    "a score": (["Time,Score,Day", *lines(
        lambda a, b, s: f"{at(a)},{RK[s]},{a // 1200}", epochs())], "stage_column", "Score"),
    "two devices": (["start,end,stage,source", f"{at(0)},{at(3600)},Light,Ring", *lines(
        lambda a, b, s: f"{at(a)},{at(b)},{s},Watch")], "stage_column", "source=Watch"),
    "minutes or seconds": (["start,end,stage", *lines(
        lambda a, b, s: f"{a // 60},{b // 60},{s}")], "time_unit", "min"),
}  # fmt: skip


@pytest.mark.parametrize("name", QUESTIONS)
def test_a_doubt_is_a_question_whose_answer_gives_the_stages(tmp_path, name):
    rows, field, answer = QUESTIONS[name]
    with pytest.raises(ScreeningError, match="--" + field.replace("_", "-")) as caught:
        read(tmp_path, rows)
    question = caught.value.question
    assert question.field == field
    assert answer in [choice.value for choice in question.choices] or not question.choices
    assert spans(load_night([tmp_path], ReadOptions().answered(question, answer))) == NIGHT


def test_a_laboratorys_numbers_are_taken_only_if_they_run_like_a_night(tmp_path):
    rows = ["Session,Stage,Day", *lines(lambda a, b, s: f"0,{RK[s]},{a // 1200}", epochs())]
    night = read(tmp_path, rows)
    assert spans(night) == NIGHT
    assert "read as 0=W, 2=N2, 3=N3, 5=REM" in said(night)
    for codes in "5 2 2 2 3 0", "0 5 2 2 2 4", "0 2 3 3 3 1 5", "0 1 2 2 6 6":
        with pytest.raises(ScreeningError, match="does not say how"):
            read(tmp_path, ["stage", *codes.split()])


REFUSED = {
    "only 3 of its 40 minutes": ["start,duration_s,stage", *lines(lambda a, b, s: f"{a},30,{s}")],
    "only 60 of its 120 minutes": ["Duration (s): 7200", "stage,end_s", *lines(
        lambda a, b, s: f"{s},{b}")],
    "starts or their ends": lines(lambda a, b, s: f"{s},{b}"),
    "not when they came": lines(lambda a, b, s: f"{s},{b - a}"),
    "overlap and disagree": ["start,duration_min,stage", *lines(
        lambda a, b, s: f"{a},{(b - a) / 6},{s}")],
    "ends before it starts": ["start_s,end_s,stage", "0,600,W", "600,60,N2", "900,3600,N3"],
    "times cannot be read": [*coded({s: s for s in RK}), "soon,later,N2"],
    "such as 'night 0'": ["start,stage", *lines(lambda a, b, s: f"night {a},{s}", epochs())],
    "more cells than headings": ["onset_s,duration_s,stage", *lines(
        lambda a, b, s: f"{a},{b - a},5,{s}")],
    "none at the recordings' time": coded({s: s for s in RK}, [
        (a + day * 86400, b + day * 86400, s) for day in (-1, 1) for a, b, s in NIGHT]),
    "damaged XML": ["<CMPStudyConfig><SleepStages><SleepStage>0</SleepStage><Sleep"],
}  # fmt: skip


@pytest.mark.parametrize("cause", REFUSED)
def test_a_list_that_does_not_add_up_is_refused(tmp_path, cause):
    with pytest.raises(ScreeningError, match=f"export.csv: .*{cause}"):
        read(tmp_path, REFUSED[cause])


@pytest.mark.parametrize(
    ("rows", "warning"),
    [
        (coded({s: s for s in RK}, NIGHT[:2] + NIGHT[3:]), "gaps of 9 min"),
        (["time,stage", *lines(lambda a, b, s: f"{at(a)},{s}")], "when its last stage ends"),
        (["stage", "dozing", *["N2"] * 100], "'dozing' is no known sleep stage"),
    ],
)
def test_time_that_is_left_unstaged_is_a_warning(tmp_path, rows, warning):
    assert warning in " ".join(map(str, read(tmp_path, rows).warnings))


@pytest.mark.parametrize(
    "rows",
    [
        ["Stage,Minutes", "Awake,5", "REM,15", "Light,30", "Deep,10"],
        ["Time,Event,Stage", *(f"{at(s * s)},Hypopnea,N2" for s in range(10, 50))],
        ["Time,Activity", *(f"{at(30 * i)},{i % 3}" for i in range(100))],
        ["Time,State", *(f"{at(30 * i)},{i % 3}" for i in range(100))],
        ["Start,Duration,Min SpO2", *(f"{at(s * s)},20,{90 + s % 4}" for s in range(20, 50))],
        ["Start,Event,Min SpO2", *(f"{45730.99 + s * s / 86400},OA,91" for s in range(20, 50))],
        ["2025-03-14,"],
        ["<html><p>Wake</p></html>"],
    ],
    ids=[
        "totals",
        "events",
        "counts",
        "states",
        "unnamed events",
        "events by day number",
        "one line",
        "page",
    ],
)
def test_a_table_that_only_resembles_a_stage_list_gives_no_stages(tmp_path, rows):
    ring(tmp_path)
    write(tmp_path, rows, "export.csv")
    assert load(tmp_path).stages == ()


@pytest.mark.parametrize("codes", ["0=W,1=nap", "0=W,0=N1", "fitbot"])
def test_a_table_of_codes_that_makes_no_sense_is_refused(tmp_path, codes):
    with pytest.raises(ScreeningError, match=r"^--stage-codes"):
        read(tmp_path, coded(CONNECT), stage_codes=codes)


def test_a_column_that_is_not_there_is_never_ignored(tmp_path):
    assert "No file has the column expert" in said(load(ring(tmp_path), stage_column="expert"))
    with pytest.raises(ScreeningError, match="has no column 'expert'"):
        read(tmp_path, coded({s: s for s in RK}), stage_column="expert")
