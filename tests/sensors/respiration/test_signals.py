import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import firwin

from screening.errors import ScreeningError
from screening.sensors.respiration.amplitude import (
    band_pass_taps,
    breath_periods,
    on_grid,
    window_amplitude,
)
from screening.sensors.respiration.belts import (
    POSITIONS,
    body_positions,
    magnet_effort,
    parse_mounting,
)
from screening.simulate.sensors import gravity, magnet_field
from screening.values import Signal
from tests.simulate.signals import envelope, regular_breathing

SECONDS = 900


def test_the_filter_is_the_papers():
    expected = firwin(501, [0.1, 0.6], pass_zero=False, fs=10, scale=False)
    np.testing.assert_allclose(band_pass_taps(), expected, atol=1e-12)


@pytest.mark.parametrize("rate_hz", [1, 10, 32, 125])
@pytest.mark.parametrize("period_s", [2.7, 4.3, 5.2])
def test_the_period_is_found_at_any_rate(period_s, rate_hz):
    periods = breath_periods(regular_breathing(period_s=period_s, rate_hz=rate_hz, seconds=300))
    assert periods.valid.mean() > 0.9
    assert np.nanmean(periods.values) == pytest.approx(period_s, abs=0.06)


def test_no_period_without_a_peak_of_0_3():
    # At a lag of 9 s, a 10 s window overlaps itself by only a tenth.
    assert not breath_periods(regular_breathing(period_s=9)).valid.any()
    assert not breath_periods(Signal(np.ones(3000), 10)).valid.any()


def test_short_gaps_are_bridged_and_long_ones_stay():
    values = np.arange(200.0)
    values[50:60] = values[100:130] = np.nan
    grid = on_grid(Signal(values, 5, start_s=2), 45)
    assert np.isnan(grid[:10]).all()
    assert np.isnan(grid[60:70]).all()
    values[50:60], values[52:57] = np.arange(50, 60), np.nan
    assert on_grid(Signal(values, 5, start_s=2), 45)[60:70] == pytest.approx(np.arange(50, 60))


def test_swing_is_the_size_of_a_breath_whatever_the_drift():
    time_s = np.arange(1000) / 5
    wave = 1.5 * np.sin(2 * np.pi * time_s / 4) + 7 * time_s
    assert window_amplitude(wave, 101)[100:-100] == pytest.approx(3, rel=0.03)


@settings(max_examples=12)
@given(st.tuples(*[st.floats(-1, 1)] * 3).filter(lambda axis: np.linalg.norm(axis) > 0.1))
def test_any_mounting_gives_the_same_effort_rising_on_inhalation(axis):
    effort = magnet_effort(magnet_field(regular_breathing(seconds=200), axis), None)
    expected = -np.cos(2 * np.pi * effort.times_s / 4)
    assert effort.valid.mean() > 0.95
    assert np.abs(effort.values - expected)[50:-50].max() < 0.25


@pytest.mark.parametrize("accel", [None, gravity((0, [0, 0, 1]), (450, [1, 0, 0]))])
def test_effort_survives_a_change_of_posture(accel):
    stretch = regular_breathing()
    before = magnet_field(stretch)
    after = magnet_field(stretch, (2, -1, 0.5), gain_mm=0.3, gap_mm=56, earth=(-30, 25, -20))
    effort = magnet_effort(Signal(np.r_[before.values[:4500], after.values[4500:]], 10), accel)
    assert np.isnan(effort.at(np.array([450]))).all()
    expected = -np.cos(2 * np.pi * effort.times_s / 4)
    for first_s, stop_s in ((20, 430), (470, 880)):
        part = slice(first_s * 5, stop_s * 5)
        assert np.corrcoef(effort.values[part], expected[part])[0, 1] > 0.97
    assert np.abs(effort.values[2400:]).max() == pytest.approx(1, abs=0.35)


def test_a_field_beyond_the_bmm150s_range_is_fine_unless_it_sticks():
    magnet = magnet_field(regular_breathing(envelope()), (1, 0, 0), gap_mm=40)
    assert magnet_effort(magnet, None).valid.mean() > 0.98
    assert not magnet_effort(Signal(magnet.values.clip(-1300, 1300), 10), None).valid.any()


@pytest.mark.parametrize("unit", [1, 9.81, 1024])
def test_positions(unit):
    ups = [[0, 0, 1], [-1, 0, 0.2], [1, 0, 0], [0, 0.1, -1], [0, 1, 0.2]]
    accel = gravity(*zip(range(0, SECONDS, 180), ups, strict=True))
    found = body_positions(Signal(accel.values * unit, 10), SECONDS)
    assert [POSITIONS[int(code)] for code in found.values[90::180]] == list(POSITIONS)
    assert np.isnan(found.values[180::180]).all()


def test_the_mounting_can_be_corrected():
    accel = gravity((0, [0, 0, -1]), (450, [0, 1, 0]))
    found = body_positions(accel, SECONDS, "-y-z").values
    assert (POSITIONS[int(found[100])], POSITIONS[int(found[800])]) == ("supine", "left")


@pytest.mark.parametrize("mounting", ["", "x", "+x-x", "+x+w", "xyz"])
def test_a_wrong_mounting_is_refused(mounting):
    with pytest.raises(ScreeningError, match="two different axes"):
        parse_mounting(mounting)
