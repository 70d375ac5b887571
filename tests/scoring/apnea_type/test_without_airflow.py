"""A belt and an oximeter, with neither airflow nor sound."""

from dataclasses import replace

import numpy as np
import pytest

from screening.report.page import night_page, tables
from screening.scoring.night import score_files, score_prepared
from screening.scoring.prepare import Prepared, prepare
from screening.simulate.sensors import magnet_field
from screening.values import Event, Night, Signal
from tests.simulate.signals import dips_after, envelope, regular_breathing, spo2_trace

SECONDS, LENGTH_S = 2000, 26
# The belt's size in each half of the event, and the type and effort that it should get.
KINDS = {
    "blocked": ((0.15, 0.25), "event", "continued"),
    "shallow": ((0.6, 0.6), "event", "continued"),
    "full efforts": ((1, 1), "event", "continued"),
    "still": ((0, 0), "central", "absent"),
    "weak efforts later": ((0, 0.3), "mixed", "resumed"),
    "strong efforts later": ((0, 0.7), "mixed", "resumed"),
}
CASES = [*KINDS.values()] * 3
EVENTS = [Event(100 + 100 * at, LENGTH_S, "event") for at in range(len(CASES))]


def ring(events):
    return spo2_trace(dips_after(events, 6), SECONDS, period_s=2, drift=0)


def belt():
    spans = []
    for event, (sizes, _, _) in zip(EVENTS, CASES, strict=True):
        middle_s = event.onset_s + LENGTH_S / 2
        spans += [(event.onset_s, middle_s, sizes[0]), (middle_s, event.end_s, sizes[1])]
        spans.append((event.end_s, event.end_s + 8, 1.4))
    return regular_breathing(envelope(*spans), seconds=SECONDS)


@pytest.fixture(scope="module")
def prepared():
    return prepare(Night({"magnet": magnet_field(belt()), "spo2": ring(EVENTS)}))


@pytest.fixture(scope="module")
def result(prepared):
    return score_prepared(prepared)


def test_each_event_gets_its_effort_and_a_mixed_one_its_whole_span(result):
    events = result.events
    assert events[["type", "effort"]].to_numpy().tolist() == [list(case[1:]) for case in CASES]
    assert list(events.duration_s[events.type == "mixed"]) == pytest.approx([LENGTH_S] * 6, abs=4)


def test_effort_that_goes_on_counts_against_central_and_the_report_says_so(result):
    summary = result.summary
    assert summary["effort_counts"] == {"continued": 9, "absent": 3, "resumed": 6, "unknown": 0}
    assert summary["central_share"] == pytest.approx(3 / 18, abs=0.001)
    assert summary["index_by_type"]["obstructive"] is None  # not 0: it cannot be told
    table = tables(result.scored.metrics, result.scored.events)[0]
    assert [(str(name), count, rate) for name, count, rate, *_ in table.rows] == [
        ("Central", "3", "5.4"),
        ("Mixed", "6", "10.8"),
        ("Obstructive or hypopnea", "9", "16.2"),
    ]
    page = night_page(result.scored, language="en", listen=False).decode()
    assert "Central share: 17% of the events whose effort is known" in page


def test_a_central_apnea_too_brief_for_the_belt_alone_is_typed_with_its_dip():
    events = [replace(event, duration_s=12) for event in EVENTS]
    spans = [(event.onset_s - 4, event.onset_s + 3, 0.3) for event in events]
    spans += [(event.onset_s + 3, event.end_s, 0) for event in events]
    brief = regular_breathing(envelope(*spans), seconds=SECONDS)
    result = score_files(Night({"abdomen": brief, "spo2": ring(events)}))
    assert result.summary["effort"]["pauses"] < len(events) / 2
    assert result.summary["central_share"] == 1
    assert result.summary["counts"]["central"] >= 0.85 * len(events)


def test_a_belt_that_was_off_tells_no_effort():
    values = belt().values
    values[800:1500] = np.nan
    events = score_files(Night({"abdomen": Signal(values, 10), "spo2": ring(EVENTS)})).events
    assert events.effort[:2].tolist() == ["unknown", "continued"]


def test_a_dip_on_another_clock_is_no_place_to_read_the_belt(prepared, monkeypatch):
    monkeypatch.setattr(Prepared, "clocks", {"effort": 0, "spo2": 1})
    events = score_prepared(prepared).events
    assert events.effort[:3].tolist() == ["continued", "continued", "unknown"]


@pytest.mark.parametrize("cycle_s", [60, 90])
def test_the_waxing_breaths_of_cheyne_stokes_are_no_obstructed_efforts(cycle_s):
    def size(time_s):
        return np.sin(np.pi * np.clip((time_s % cycle_s - 18) / (cycle_s - 18), 0, 1))

    pauses = [Event(at_s, 18, "central") for at_s in range(cycle_s, SECONDS - 60, cycle_s)]
    waxing = regular_breathing(size, seconds=SECONDS, rate_hz=5)
    result = score_files(Night({"abdomen": waxing, "spo2": ring(pauses)}))
    assert len(result.events) >= len(pauses)
    assert set(result.events.effort) <= {"unknown", "absent"}
    assert result.summary["cheyne_stokes"]["episodes"]
