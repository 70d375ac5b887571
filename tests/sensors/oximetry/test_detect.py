from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.common import event_metrics
from screening.errors import ScreeningError
from screening.io.night import load_night
from screening.models.file import shipped_model
from screening.sensors.oximetry.detect import event_behind, event_trace, score_oximetry
from screening.sensors.oximetry.prepare import prepare_oximetry
from screening.simulate.night import Dip
from screening.values import Desaturation, Event, Signal
from tests.sensors.oximetry.built import HOURS, SECONDS, STILL, during, every, says, score, trace
from tests.simulate.signals import dips_after, spo2_trace


@pytest.mark.parametrize("period_s", [1, 2, 4])
@pytest.mark.parametrize("spacing_s", [60, 400])
def test_events_lie_at_the_breathing_event(period_s, spacing_s):
    truth = every(spacing_s)
    found = score(trace(truth, period_s=period_s))
    assert event_metrics(truth, found.events)["f1"] == 1
    assert {event.type for event in found.events} == {"event"}
    assert found.metrics["odi3"] == found.metrics["odi4"] == len(truth) / HOURS
    assert (
        found.minute_apnea[[int(event.onset_s + 10) // 60 for event in found.events]].mean() > 0.95
    )
    assert not found.warnings


def test_a_quiet_night_is_scored_as_quiet():
    found = score(trace())
    assert found.scorable.all()
    assert (found.events, found.metrics["odi3"], found.warnings) == ((), 0, ())
    assert found.minute_probability.max() < 0.2


def test_a_drop_out_is_unscorable_and_leaves_the_odi_alone():
    spo2 = trace(every(120))
    spo2.values[900:1800] = np.nan
    found = score(spo2)
    assert [(span.start_s, span.end_s) for span in found.unscorable] == [(1800, 3600)]
    assert np.isnan(found.minute_probability[30:60]).all()
    assert not any(1800 < event.end_s < 3600 for event in found.events)
    assert found.metrics["odi3"] == pytest.approx(30, abs=1.5)
    assert says(found, "30 min of SpO2 cannot be scored")


@pytest.mark.parametrize(
    ("spo2", "words"),
    [
        (Signal(np.full(3600, 97.0), 1), "stuck"),
        (Signal(np.full(3600, np.nan), 1), "no steady reading"),
        (trace(every(70), period_s=60), "every 60 s"),
        (Signal(np.repeat(trace(every(70), period_s=30).values, 30), 1), "every 30 s"),
    ],
)
def test_what_cannot_show_events_is_not_called_healthy(spo2, words):
    found = score(spo2)
    assert not found.scorable.any()
    assert (found.events, found.metrics["odi3"]) == ((), None)
    assert says(found, words)


def test_a_trace_that_freezes_is_scored_until_then():
    values = np.r_[trace(every(60)).values, np.full(3600, 91.0)]
    found = score(Signal(values, 0.5), seconds=2 * SECONDS)
    assert found.scorable.sum() == SECONDS


@pytest.mark.parametrize(
    ("minutes", "flicker_every_s", "stuck"),
    [(55, 1200, True), (55, 9999, True), (45, 9999, False), (55, 120, False)],
)
def test_a_reading_held_for_longer_than_any_sleepers_is_stuck_despite_rare_flickers(
    minutes, flicker_every_s, stuck
):
    held = 93.0 - (np.arange(1, 60 * minutes, 2) % flicker_every_s > flicker_every_s - 4)
    found = score(Signal(np.r_[trace(every(60)).values, held], 0.5), seconds=SECONDS + 60 * minutes)
    assert found.scorable[SECONDS + 10 :].mean() == (not stuck)


def test_the_minutes_in_the_warning_of_low_oxygen_are_the_t90():
    found = score(Signal(np.r_[trace(every(100), 8).values[600:], np.full(600, 88.0)], 0.5))
    assert says(found, f"under 90% for {found.metrics['spo2'].t90_s / 60:.0f} min")


def test_sustained_low_spo2_needs_a_doctor_without_any_event():
    found = score(trace(baseline=86))
    assert not found.events
    assert says(found, "doctor")


def test_figures_are_of_the_samples_as_recorded_and_a_slip_is_named():
    spo2 = trace()
    spo2.values[[500, 501, 900, 950, 1000]] = 60, 62, 90, 89, np.nan
    found = score(spo2, Signal(np.array([50, 70, np.nan]), 0.5))
    assert vars(found.metrics["spo2"]) == {
        "mean": pytest.approx(np.nanmean(spo2.values)),
        "min": 60,
        "t90_s": 6,
        "t88_s": 4,
    }
    assert vars(found.metrics["pulse"]) == {"mean": 60, "sd": 10, "min": 50, "max": 70}
    assert not found.events
    assert says(found, "60%, came too suddenly")


def test_dips_that_go_off_the_scale_still_count():
    truth = [replace(event, duration_s=60) for event in every(150)]
    spo2 = trace(truth, depth=52)
    spo2.values[spo2.values < 50] = np.nan
    assert len(score(spo2).events) == len(truth)


def test_a_model_without_its_settings_is_refused():
    with pytest.raises(ScreeningError, match="SpO2 settings"):
        score_oximetry(prepare_oximetry(trace()), replace(shipped_model("spo2"), parameters={}), 60)


@given(
    st.lists(st.one_of(st.integers(50, 100), st.just(np.nan)), max_size=60),
    st.sampled_from([0.25, 1, 4, 8]),
    st.floats(-30, 500),
)
@pytest.mark.filterwarnings("error")
def test_any_trace_gives_a_whole_finding(levels, period_s, start_s):
    spo2 = Signal(np.repeat(np.array(levels, float), 9), 1 / period_s, start_s)
    seconds = max(1, int(np.ceil(spo2.end_s)))
    found = score(spo2, seconds=seconds)
    assert found.scorable.sum() + sum(s.end_s - s.start_s for s in found.unscorable) == seconds
    ends = [0] + [event.end_s for event in found.events]
    assert all(end <= event.onset_s for end, event in zip(ends, found.events, strict=False))
    assert not (found.minute_probability > 1).any()


def test_the_event_ends_before_the_nadir_and_grows_with_the_fall():
    assert event_behind(Desaturation(100, 130, 140, 5)) == Event(81, 28, "event")
    assert event_behind(Desaturation(100, 130, 140, 5), lag_s=10).end_s == 120
    assert event_behind(Desaturation(100, 280, 290, 5)).duration_s == 90


@pytest.mark.parametrize(("depth", "at_3", "at_4"), [(2, 0, 0), (3, 1, 0), (4, 1, 1)])
def test_the_hypopnea_rule_sets_the_depth_that_counts(depth, at_3, at_4):
    truth = every(90)
    spo2 = trace(truth, depth, hold_s=6, drift=0)
    assert len(score(spo2).events) == at_3 * len(truth)
    strict = score(spo2, hypopnea_drop=4)
    assert (len(strict.events), strict.rejected) == (at_4 * len(truth), ())
    assert strict.minute_apnea.any() == at_4


@pytest.mark.parametrize("motion", [None, STILL], ids=["probe", "ring"])
@pytest.mark.parametrize("spacing_s", [900, 840, 720, 690, 90, 45])
def test_regular_three_point_dips_count_at_any_rate(spacing_s, motion):
    truth = every(spacing_s, 15)
    assert len(score(trace(truth, 3, drift=0), motion=motion).events) == len(truth)


DIPS = st.lists(
    st.tuples(st.integers(0, 8), st.integers(0, 3), st.integers(8, 24), st.integers(6, 20)),
    min_size=30,
    max_size=30,
)


@given(DIPS, st.sampled_from([1, 2, 4]), st.sampled_from([3, 4]), st.booleans())
def test_more_or_deeper_dips_never_give_fewer_events(dips, period_s, drop, ring):
    def count(deeper):
        built = [
            Dip(at, at + fall_s, at + fall_s, at + fall_s + rise_s, depth + deeper * more)
            for at, (depth, more, fall_s, rise_s) in zip(range(60, 1860, 60), dips, strict=True)
        ]
        spo2 = spo2_trace(built, 1920, period_s=period_s)
        return len(score(spo2, None, STILL if ring else None, 1920, hypopnea_drop=drop).events)

    assert count(deeper=True) >= count(deeper=False)


@pytest.mark.parametrize("deep", [0, 1])
def test_two_point_dips_count_only_in_a_train_with_deeper_ones(deep):
    truth = every(45)
    dips = [
        dips_after([e], 2 + 2 * deep * (at % 4 == 0), hold_s=4)[0] for at, e in enumerate(truth)
    ]
    found = score(spo2_trace(dips, SECONDS, drift=0))
    assert len(found.events) == pytest.approx(deep * len(truth), rel=0.05)
    assert ["as it does in apnea" in str(e.evidence) for e in found.events[9:10]] == [True] * deep


@pytest.mark.parametrize(("restless_s", "steady"), [((0, 0), 1), ((-4, 4), 0), ((62, 70), 0)])
def test_a_lone_dip_is_from_a_steady_trace_only_if_spo2_is_level_on_both_sides(restless_s, steady):
    truth = [Event(1000, 20, "apnea")]
    values = trace(truth, 3, drift=0, period_s=1).values - during(truth, *restless_s)
    (dip,) = score(Signal(values, 1)).observations
    assert dip.features["dip_from_steady"] == steady


def test_a_fall_that_does_not_come_back_is_only_a_candidate():
    corners = [(0, 96), (300, 96), (320, 92), (326, 92), (336, 94), (SECONDS, 94)]
    found = score(Signal(np.interp(np.arange(SECONDS), *zip(*corners, strict=True)), 1))
    assert (len(found.events), len(found.observations)) == (0, 1)


def test_many_dips_too_brief_to_count_cannot_rule_apnea_out():
    found = score(Signal(96.0 - 4 * during(every(60), 0, 4), 1))
    assert not found.events
    assert found.impaired
    assert says(found, "brief or uneven dips")


def test_a_motion_column_of_zeros_changes_nothing():
    truth = every(100)
    spikes = during(truth, 2, 6) | during(truth, 18, 22)
    spo2 = Signal(95.0 + 2 * spikes - 2 * during(truth, 9, 15), 1)
    probe, ring = score(spo2).observations, score(spo2, motion=STILL).observations
    assert sum(each.features["dip_stands_out"] for each in ring) == len(truth)
    assert [each.features for each in ring] == [each.features for each in probe]


def test_dips_too_close_for_two_events_are_one():
    truth = every(100)
    spo2 = Signal(96.0 - 5 * (during(truth, 0, 8) | during(truth, 13, 21)), 1)
    assert len(score(spo2).events) == len(truth)


def test_a_moved_clock_moves_the_events_and_no_metric():
    oximetry, model = prepare_oximetry(trace(every(200))), shipped_model("spo2")
    before = score_oximetry(oximetry, model, SECONDS)
    after = score_oximetry(oximetry.shifted(600), model, SECONDS + 600)
    assert [e.features for e in after.observations] == [e.features for e in before.observations]
    assert after.observations == tuple(
        replace(e, onset_s=e.onset_s + 600) for e in before.observations
    )
    assert after.metrics == before.metrics
    np.testing.assert_allclose(after.minute_probability[10:], before.minute_probability, atol=1e-6)
    np.testing.assert_allclose(event_trace(oximetry.shifted(600))[600:], event_trace(oximetry))


def test_recorded_ring_night_equals_a_direct_computation(data):
    path = data / "formats/recorded/checkme-o2-max.csv"
    readings = pd.to_numeric(pd.read_csv(path)["Oxygen Level"], errors="coerce").dropna()
    night = load_night([path])
    found = score(night.signals["spo2"], seconds=int(night.duration_s))
    direct = {"mean": readings.mean(), "min": readings.min(), "t90_s": 2 * (readings < 90).sum()}
    direct["t88_s"] = 2 * (readings < 88).sum()
    assert vars(found.metrics["spo2"]) == pytest.approx(direct)


def test_events_of_a_recorded_night_lie_where_the_experts_put_them(data):
    spo2 = load_night([data / "ucddb/027.csv"]).signals["spo2"]
    truth = [Event(*row) for row in pd.read_csv(data / "ucddb/027.events.csv").to_numpy()]
    found = score(spo2, seconds=int(spo2.end_s))
    assert event_metrics(truth, found.events)["f1"] > 0.6
