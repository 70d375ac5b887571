import numpy as np
import pytest

from screening.io.night import load_night
from screening.scoring.night import score_files
from screening.sensors.oximetry.prepare import prepare_oximetry
from screening.values import Night, Signal
from tests.sensors.oximetry.built import HOURS, SECONDS, STILL, during, every, says, score, trace


def jittered(spo2, points):
    noise = np.random.default_rng(0).integers(-points, points + 1, len(spo2.values))
    return Signal(spo2.values + noise, spo2.rate_hz)


@pytest.mark.parametrize("period_s", [1, 2, 4])
@pytest.mark.parametrize("points", [1, 2])
def test_jitter_makes_no_events_and_no_apnea_minutes(points, period_s):
    found = score(jittered(trace(period_s=period_s), points))
    assert len(found.events) <= 1
    assert found.metrics["odi3_clinical"] < 5
    assert found.minute_apnea.mean() < 0.02


def test_jitter_is_seen_in_an_export_that_repeats_each_reading():
    spo2 = jittered(trace(period_s=4), 2)
    assert len(score(Signal(np.repeat(spo2.values, 4)[2:], 1)).events) <= 1


def test_dips_show_through_jitter_of_a_point():
    events = every(120)
    found = score(jittered(trace(events, 5, hold_s=6), 1), motion=STILL)
    assert len(found.events) == len(events)
    assert not found.impaired


def test_jitter_that_hides_dips_cannot_rule_apnea_out():
    found = score(jittered(trace(period_s=4), 2))
    assert says(found, "jittered")
    assert found.impaired


def test_only_the_jittery_part_of_a_night_is_smoothed_and_fast_dips_are_no_jitter():
    spo2 = trace(every(24, 12), 8, recovery_s=8)
    spo2.values[2700:] = jittered(trace(), 2).values[2700:]
    widths_s = prepare_oximetry(spo2).smoothing_s
    assert widths_s[:5000].max() == 3
    assert widths_s[6000:].min() > 15


def test_dips_during_movement_are_not_counted_and_the_user_is_told():
    events = every(120)
    spo2, motion = trace(events), Signal(40.0 * during(events, 20, 50), 1)
    assert len(score(spo2, motion=STILL).events) == len(events)
    found = score(spo2, motion=motion)
    assert (found.events, found.metrics["odi3_clinical"], found.minute_apnea.sum()) == ((), 0, 0)
    assert found.metrics["odi3"] == len(events) / HOURS
    assert says(found, "while the hand was moving")
    assert found.impaired
    assert score_files(Night({"spo2": spo2, "motion": motion})).screen == "unclear"


@pytest.mark.parametrize("stir_s", [(18, 28), (26, 32), (40, 48)])
def test_real_dips_are_kept_when_each_event_ends_in_a_stir(stir_s):
    events = every(120)
    found = score(trace(events), motion=Signal(40.0 * during(events, *stir_s), 1))
    assert len(found.events) == len(events)
    assert found.scorable.all()


def test_long_movement_is_unscorable_whatever_the_column_reads_at_rest():
    motion = np.full(SECONDS, 20.0)
    motion[1000:1600] = 60
    (span,) = score(trace(), motion=Signal(motion, 1)).unscorable
    assert (span.start_s, span.end_s) == (1000, 1604)
    assert "moving" in str(span.label)


def test_rests_too_short_to_score_are_put_down_to_the_movement():
    found = score(trace(), motion=Signal(40.0 * during(every(80), 0, 30), 1))
    assert found.scorable.mean() < 0.1
    assert not says(found, "no steady reading")


def test_the_motion_that_a_resting_hand_shows_is_no_movement():
    assert score(trace(), motion=Signal(np.arange(SECONDS) // 100 % 3.0, 1)).scorable.all()


@pytest.mark.parametrize(("gap_s", "lost_s"), [(16, 0), (18, 18)])
def test_a_gap_that_could_hide_a_dip_is_not_scored(gap_s, lost_s):
    spo2 = trace(period_s=1)
    spo2.values[1000 : 1000 + gap_s] = np.nan
    assert (~score(spo2).scorable).sum() == lost_s


def test_short_drop_outs_after_every_dip_leave_the_index_alone():
    events = every(60)
    spo2 = trace(events)
    spo2.values[during(events, 46, 54, period_s=2)] = np.nan
    found = score(spo2)
    assert (len(found.events), found.scorable.all()) == (len(events), True)
    assert found.metrics["odi3"] is None  # the paper's rule has no unbroken minute to count in


def test_the_recorded_ring_night_stays_near_its_odi(data):
    night = load_night([data / "formats/recorded/checkme-o2-max.csv"])
    spo2, seconds = night.signals["spo2"], int(night.duration_s)
    found = score(spo2, motion=night.signals["motion"], seconds=seconds)
    assert found.scorable.mean() > 0.95
    assert found.metrics["odi3"] < 3600 * len(found.events) / found.scorable.sum() < 4.5
