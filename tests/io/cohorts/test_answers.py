"""The answers kept beside a night's files."""

from datetime import datetime

import pytest

from screening.errors import ScreeningError
from screening.io.cohorts.stored import read_answers, with_answers, write_answers
from screening.io.options import ReadOptions


def test_answers_fill_what_the_flags_leave_open(tmp_path):
    answers = {"date_order": "dmy", "rate_hz": "0.25", "channels": {"spo2": "A", "pulse": "B"}}
    write_answers(tmp_path, answers | {"starts": {"ring.csv": "2025-03-04T23:30"}})
    flags = ReadOptions(date_order="mdy", channels={"spo2": "C"})
    assert with_answers(flags, tmp_path) == ReadOptions(
        date_order="mdy",
        rate_hz=0.25,
        channels={"spo2": "C", "pulse": "B"},
        starts={"ring.csv": datetime(2025, 3, 4, 23, 30)},
    )


def test_a_folder_without_answers_changes_nothing(tmp_path):
    assert with_answers(ReadOptions(rate_hz=2), tmp_path) == ReadOptions(rate_hz=2)


def test_a_named_file_stays_in_the_folder(tmp_path):
    write_answers(tmp_path, {"hypnogram": "../../stages.csv"})
    assert with_answers(ReadOptions(), tmp_path).hypnogram == tmp_path / "stages.csv"


@pytest.mark.parametrize(
    "answers", [{"rate_hz": "fast"}, {"date_order": "ydm"}, {"audio": ["x"]}, {"channels": 1}]
)
def test_a_bad_answer_is_not_stored(tmp_path, answers):
    with pytest.raises(ScreeningError):
        write_answers(tmp_path, answers)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(("text", "said"), [("{", "not understood"), ('{"version": 2}', "newer")])
def test_a_damaged_or_newer_file_is_named(tmp_path, text, said):
    (tmp_path / "reading.json").write_text(text)
    with pytest.raises(ScreeningError, match=f"reading.json.*{said}"):
        read_answers(tmp_path)
