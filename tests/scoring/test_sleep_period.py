from datetime import datetime, time

import numpy as np
import pytest

from screening import ScreeningError, score_night
from tests.scoring.findings import HOUR, train
from tests.scoring.test_night import breathing, oximeter

ASLEEP = train(30, first_s=1900, every_s=110)
EVENTS = train(5, every_s=300) + ASLEEP + train(4, first_s=5600, every_s=300)
SPO2 = oximeter(EVENTS, 6, 2 * HOUR).values
SPO2[:30] = 85  # before sleep
SENSORS = {"spo2": (SPO2, 1), "flow": (breathing(EVENTS, 0.02, 2 * HOUR).values, 5)}
START = "2025-03-04T23:15:00"


@pytest.mark.parametrize(
    ("fell_asleep", "woke"),
    [("23:45", "0:45"), (1800, "5400"), (time(23, 45), datetime(2025, 3, 5, 0, 45))],
)
def test_only_the_time_between_the_sleepers_own_times_counts(fell_asleep, woke):
    result = score_night(**SENSORS, start=START, fell_asleep=fell_asleep, woke=woke)
    summary = result.summary
    assert (summary["sleep_period_s"], summary["scored_s"]) == ([1800, 5400], HOUR)
    assert list(result.events.onset_s) == pytest.approx([e.onset_s for e in ASLEEP], abs=2)
    assert result.events_per_hour == summary["odi3_clinical"] == len(result.desaturations) == 30
    assert (summary["spo2"]["min"], summary["spo2"]["t88_s"]) == (90, 0)
    assert list(np.flatnonzero(result.windows.apnea.notna())) == list(range(30, 90))
    assert not any("could be read" in warning for warning in result.warnings)


def test_time_that_the_sleeper_left_out_is_not_lost_time():
    quiet = oximeter(train(1), 2, 6 * HOUR).values - np.arange(6 * HOUR) // 100 % 2
    assert score_night(spo2=(quiet, 1), woke=HOUR).screen == "negative"


def test_a_time_before_the_recording_began_leaves_nothing_out():
    result = score_night(spo2=SENSORS["spo2"], start=START, fell_asleep="22:50", woke="07:00")
    assert (result.summary["sleep_period_s"], result.summary["scored_s"]) == (None, 2 * HOUR)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fell_asleep": "late"}, "--fell-asleep: 'late' is not a time"),
        ({"woke": "nan"}, "--woke: 'nan' is not a time"),
        ({"woke": "06:30"}, "the files carry no clock"),
        ({"fell_asleep": "0:45", "woke": "23:45", "start": START}, "lasts 2.0 h from 23:15"),
        ({"fell_asleep": "11:45", "start": START}, "24-hour clock"),
    ],
)
def test_times_that_cannot_be_right_are_refused(options, words):
    with pytest.raises(ScreeningError, match=words):
        score_night(spo2=SENSORS["spo2"], **options)
