import numpy as np
import pandas as pd
import pytest

from benchmarks.common import read_column
from screening.dsp.windows import runs
from screening.sensors.breaths.detectors import FlowDetector, PaperStretchDetector, StretchDetector
from screening.sensors.breaths.stream import breaths_of
from screening.simulate.sensors import breathe, stretch_band
from screening.values import Signal

RATE_HZ = 50
TIMES_S = np.arange(200 * RATE_HZ) / RATE_HZ
WAVE = -np.cos(2 * np.pi * TIMES_S / 4)  # 50 breaths, whose inhalations end at 2, 6, 10 s...
BOTH = pytest.mark.parametrize("detector", [StretchDetector, PaperStretchDetector])


def stretch_breaths(signal):
    return breaths_of(signal, StretchDetector(signal.rate_hz))


def found(values, detector=StretchDetector, noise=0.005):
    noisy = values + np.random.default_rng(0).normal(0, noise, values.shape)
    return breaths_of(Signal(noisy, RATE_HZ), detector(RATE_HZ))


def between(start_s, end_s):
    return (start_s <= TIMES_S) & (end_s > TIMES_S)


@BOTH
def test_times_durations_and_amplitude(detector):
    phase = np.interp(TIMES_S % 5, [0, 2, 5], [0, 1, 0])
    breaths = found(2.5 + 0.4 * np.sin(phase * np.pi / 2) ** 2, detector, noise=0)
    assert breaths.time_s == pytest.approx(np.arange(2, 200, 5), abs=0.15)
    assert breaths.inhale_s[1:] == pytest.approx(2, abs=0.2)
    assert breaths.exhale_s == pytest.approx(3, abs=0.2)
    assert breaths.amplitude == pytest.approx(0.4, rel=0.03)


@pytest.mark.parametrize("rate_hz", [1, 2, 7.3, 10, 100, 512])
@pytest.mark.parametrize("channels", [1, 4])
def test_any_rate_and_channel_count(rate_hz, channels):
    wave = -np.cos(2 * np.pi * np.arange(0, 120, 1 / rate_hz) / 4)
    signal = Signal(np.outer(wave, np.arange(1, channels + 1)), rate_hz, start_s=100)
    assert stretch_breaths(signal).time_s == pytest.approx(np.arange(102, 220, 4), abs=0.15)


@BOTH
def test_a_band_that_drops_out_leaves_the_other(detector):
    bands = np.column_stack([WAVE, np.where(between(80, 140), np.nan, WAVE)])
    assert len(found(bands, detector).time_s) == 50


@BOTH
@pytest.mark.parametrize("level", [-1, 1])
def test_no_breath_in_a_long_hold_with_heartbeat(detector, level):
    start_s = 40 + (level + 1)
    heartbeat = 0.1 * np.sin(2 * np.pi * 1.1 * TIMES_S)
    times_s = found(
        np.where(between(start_s, start_s + 80), level, WAVE) + heartbeat, detector
    ).time_s
    assert len(times_s) == 30
    if detector is StretchDetector:
        assert not ((times_s > start_s + 1) & (times_s < start_s + 80)).any()


@pytest.mark.parametrize(("detector", "lost"), [(StretchDetector, 0), (PaperStretchDetector, 2)])
def test_gate_recovers_after_a_sigh(detector, lost):
    sigh = np.where(between(60, 64), 6 * (WAVE + 1) - 1, WAVE)
    assert 50 - lost <= len(found(sigh, detector).time_s) <= 50


@pytest.mark.parametrize("start_s", [0, 60])
def test_gate_recovers_after_movement(start_s):
    moved = WAVE + 30 * np.sin(5 * TIMES_S) * between(start_s, start_s + 8)
    times_s = found(moved).time_s
    assert times_s[times_s > 72] == pytest.approx(np.arange(74, 200, 4), abs=0.2)


@pytest.mark.parametrize(("gain", "count"), [(0.2, 50), (0.05, 40)])
def test_shallow_breaths_count_until_they_are_an_apnea(gain, count):
    assert len(found(np.where(between(80, 120), gain * (WAVE + 1) - 1, WAVE)).time_s) == count


def test_a_band_that_stays_far_weaker_is_picked_up_again():
    times_s = found(np.where(between(40, 200), 0.04 * (WAVE + 1) - 1, WAVE), noise=1e-3).time_s
    assert times_s[-5:] == pytest.approx([182, 186, 190, 194, 198], abs=0.3)


def test_a_glitch_is_no_breath():
    spiked = WAVE.copy()
    spiked[[1000, 5000]] = 400, -400
    assert len(found(spiked).time_s) == 50


@pytest.mark.parametrize("values", [0 * WAVE, np.sin(TIMES_S / 20), np.nan * WAVE, WAVE[:0]])
@pytest.mark.parametrize("noise", [0, 0.05])
def test_an_unworn_band_has_no_breaths(values, noise):
    assert len(found(2.5 + values, noise=noise).time_s) == 0


@pytest.mark.parametrize(("kmh", "per_minute"), [(2, 22), (4, 28), (6, 34)])
def test_walking(kmh, per_minute):
    rng = np.random.default_rng(kmh)
    truth = breathe(rng, 120, per_minute)
    breaths = stretch_breaths(stretch_band(rng, truth, walking_kmh=kmh, gait=0.5))
    assert breaths.time_s == pytest.approx(truth.top_s, abs=0.45)


def test_flow_reverses_at_the_end_of_inhalation():
    flow = np.where(between(80, 120), 0, np.sin(2 * np.pi * TIMES_S / 4))
    breaths = found(7 + flow, FlowDetector)
    assert breaths.time_s == pytest.approx(np.r_[2:80:4, 122:200:4], abs=0.1)
    assert np.nanmax([breaths.inhale_s, breaths.exhale_s]) < 2.1


def test_recorded_breaths_match_the_first_annotator(data):
    errors = []
    for path in sorted(data.glob("bidmc/??.csv")):
        marks = pd.read_csv(path.with_suffix(".breaths.csv")).query("annotator == 1").time_s
        times_s = stretch_breaths(read_column(path, "resp")).time_s
        ours, theirs = (np.histogram(t, np.arange(0, 481, 60))[0] for t in (times_s, marks))
        errors.append(np.abs(ours - theirs).mean())
    assert len(errors) == 20
    assert np.mean(errors) <= 0.6


def test_recorded_holds_have_no_breaths(data):
    holds = 0
    for name in ("tens_exhale_stop", "tens_inhale_stop", "tens_second_subject"):
        _, phase, seconds = np.loadtxt(data / f"belt-holds/labels/{name}.txt", delimiter=",").T
        times_s = stretch_breaths(read_column(data / f"belt-holds/tens/{name}.csv", "2")).time_s
        for start_s, end_s in seconds[runs(np.isin(phase, (0, 2))) - [0, 1]]:
            if end_s - start_s >= 10:
                holds += 1
                assert not ((times_s > start_s + 0.5) & (times_s < end_s)).any()
    assert holds == 5
