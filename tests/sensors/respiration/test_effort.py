import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from screening.scoring.night import score_files
from screening.sensors.respiration.detect import prepare_respiration, score_effort
from screening.sensors.respiration.metrics import position_metrics
from screening.simulate.sensors import gravity, magnet_field
from screening.values import Event, Night, Signal, Span
from tests.simulate.signals import envelope, regular_breathing

PAUSE = envelope((300, 320, 0))


def finding_of(**signals):
    return score_effort(prepare_respiration(signals))


def pauses(**signals):
    return finding_of(**signals).events


@pytest.mark.parametrize("rate_hz", [1, 10, 64])
def test_a_pause_in_effort_is_central(rate_hz):
    (event,) = pauses(abdomen=regular_breathing(PAUSE, rate_hz=rate_hz))
    assert event.type == "central"
    assert (event.onset_s, event.end_s) == pytest.approx((300, 320), abs=2)


@pytest.mark.parametrize("size", [0.1, 0.2, 0.5])
def test_weak_efforts_are_no_pause(size):
    assert pauses(abdomen=regular_breathing(envelope((300, 330, size)))) == ()


@pytest.mark.parametrize(("size", "count"), [(0.2, 1), (0.6, 1), (0.8, 0)])
def test_a_belt_down_by_30_percent_is_a_candidate(size, count):
    doubtful = finding_of(chest=regular_breathing(envelope((300, 324, size)))).observations
    spans_s = [(event.onset_s, event.end_s) for event in doubtful if event.confidence >= 0.2]
    assert spans_s == [pytest.approx((300, 324), abs=2)] * count


def test_one_belt_that_moves_is_enough():
    assert pauses(chest=regular_breathing(PAUSE), abdomen=regular_breathing()) == ()


def test_a_pause_that_ends_in_weak_efforts_is_left_untyped():
    (event,) = pauses(abdomen=regular_breathing(envelope((300, 316, 0), (316, 332, 0.2))))
    assert event.type == "apnea"


def degraded(artifact):
    values = magnet_field(
        regular_breathing(envelope((300, 600, 0)) if artifact == "off" else None)
    ).values
    if artifact == "frozen":
        values[3000:3200] = values[3000]
    elif artifact == "missing":
        values[3000:3200] = np.nan
    elif artifact == "saturated":
        values[3000:3200, 0] = 1300
    elif artifact == "shaken":
        values[3000:3200] += np.random.default_rng(0).normal(0, 60, (200, 3))
    return Signal(values, 10)


@pytest.mark.parametrize("artifact", ["off", "frozen", "missing", "saturated", "shaken"])
def test_an_artifact_is_unscorable_and_never_central(artifact):
    finding = finding_of(magnet=degraded(artifact))
    assert finding.events == ()
    assert not finding.scorable[303:318].any()
    assert finding.scorable[20:280].all()
    assert finding.scorable[620:880].all()


def test_a_belt_held_at_its_rail_is_no_pause():
    values = regular_breathing().values
    values[3000:3200] = 3
    assert pauses(chest=Signal(values, 10)) == ()


def test_stillness_beside_a_movement_is_no_pause():
    accel = gravity((0, [0, 0, 1]), (298, [1, 0, 0]))
    assert len(pauses(magnet=magnet_field(regular_breathing(PAUSE)))) == 1
    assert pauses(magnet=magnet_field(regular_breathing(PAUSE)), accel=accel) == ()


def test_a_belt_alone_gives_no_index_and_names_what_it_cannot_see():
    result = score_files(Night({"abdomen": regular_breathing(PAUSE, seconds=3600)}))
    assert (result.events_per_hour, result.severity) == (None, None)
    assert result.events.type.tolist() == ["central"]
    assert result.windows.apnea[5] == 1
    assert result.summary["effort"]["pauses_per_hour"] == pytest.approx(1)
    assert any("cannot see obstructive" in warning for warning in result.warnings)


def test_the_period_by_stage():
    slow, fast = regular_breathing(period_s=4.5).values, regular_breathing(period_s=3).values
    stages = (Span(0, 420, "N2"), Span(480, 900, "REM"), Span(900, 930, "W"))
    belt = Night({"chest": Signal(np.r_[slow[:4500], fast[4500:]], 10)}, stages=stages)
    by_stage = score_files(belt).summary["breathing"]["by_stage"]
    assert by_stage["N2"]["period_s"] == pytest.approx(4.5, abs=0.05)
    assert by_stage["REM"]["period_s"] == pytest.approx(3, abs=0.05)
    assert by_stage["REM"]["period_sd_s"] < 0.1
    assert by_stage["W"] == {"period_s": None, "period_sd_s": None, "windows": 0}


def test_the_index_by_position():
    accel = gravity((0, [0, 0, 1]), (3600, [-1, 0, 0]), (5500, [1, 0, 0]), seconds=6000)
    events = [Event(onset_s, 15, "apnea") for onset_s in [*range(100, 3100, 100), 4000, 5800]]
    metrics, _, warnings = position_metrics(accel, events, np.ones(6000, bool))
    rates = {k: v.events_per_hour for k, v in metrics.by_position.items()}
    assert rates == pytest.approx({"supine": 30, "left": 1.9, "right": None}, abs=0.1)
    assert "--mounting" in str(warnings[0])


def periodic(cycle_s, waxing, hours):
    def size(time_s):
        phase = np.clip((time_s % cycle_s - 18) / (cycle_s - 18), 0, 1)
        return np.sin(np.pi * phase) if waxing else 1.0 * (phase > 0)

    belt = regular_breathing(size, seconds=round(hours * 3600), rate_hz=5)
    return {"abdomen": belt, "airflow": belt}


@pytest.mark.parametrize(
    ("cycle_s", "waxing", "hours", "present", "episodes"),
    [
        (60, True, 2.1, True, 1),
        (60, False, 2.1, False, 0),
        (36, True, 2.1, False, 0),
        (60, True, 0.5, None, 1),
    ],
)
def test_cheyne_stokes(cycle_s, waxing, hours, present, episodes):
    found = score_files(Night(periodic(cycle_s, waxing, hours))).summary["cheyne_stokes"]
    assert found["present"] is present
    assert [episode["cycle_s"] for episode in found["episodes"]] == pytest.approx(
        [60] * episodes, abs=0.2
    )


@pytest.mark.parametrize(("cycles", "present"), [(10, False), (13, True)])
def test_cheyne_stokes_needs_five_events_an_hour(cycles, present):
    belt = periodic(60, True, 2.1)["abdomen"]
    belt.values[300 * cycles :] = regular_breathing(seconds=7560, rate_hz=5).values[300 * cycles :]
    found = score_files(Night({"abdomen": belt, "airflow": belt})).summary["cheyne_stokes"]
    assert (found["present"], found["episodes"][0]["events"]) == (present, cycles - 1)


def test_cheyne_stokes_needs_three_events_in_a_row():
    def episodes(cycles):
        belt = periodic(60, True, 0.25)["abdomen"]
        belt.values[300 * cycles :] = regular_breathing(rate_hz=5).values[300 * cycles :]
        return score_files(Night({"abdomen": belt})).summary["cheyne_stokes"]["episodes"]

    assert (len(episodes(3)), len(episodes(4))) == (0, 1)


def test_cheyne_stokes_from_a_belt_alone():
    belt = periodic(70, True, 2.1)["abdomen"]
    assert score_files(Night({"abdomen": belt})).summary["cheyne_stokes"]["present"]


@settings(max_examples=25)
@given(
    st.lists(st.sampled_from([0.0, 1.0, -1300.0, 1e9, np.nan]), min_size=3, max_size=240),
    st.sampled_from([1, 3.3, 10]),
    st.sampled_from([-5.0, 0.0, 40.5]),
)
@pytest.mark.filterwarnings("error")
def test_scraps_of_signal_give_a_result(values, rate_hz, start_s):
    one = Signal(np.array(values), rate_hz, start_s)
    three = Signal(np.resize(values, (len(values), 3)), rate_hz, start_s)
    scraps = Night({"chest": one, "abdomen": one, "airflow": one, "magnet": three, "accel": three})
    result = score_files(scraps)
    assert len(result.scored.scorable) == scraps.seconds
    assert (result.severity, result.summary["cheyne_stokes"]["present"]) == (None, None)
