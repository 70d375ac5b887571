"""Files through `breaths`, `oximetry` and `score`, and the calibration between them."""

import json

import numpy as np
import pandas as pd
import pytest

from screening.errors import ScreeningError
from screening.io.night import load_night
from screening.io.options import ReadOptions
from screening.scoring.derive import derive_signals
from screening.scoring.sensor_files import breath_table, read_breathing
from screening.sensors.ppg.curve import fit_calibration, load_calibration
from screening.sensors.ppg.readings import SWAPPED
from screening.simulate.sensors import breathe, hydrogen, magnet_field, raw_ppg, stretch_band
from screening.training.labels import LabelRule, from_desaturations
from screening.values import Night, Signal

SECONDS = 2100
APNEAS = [(start, start + 25) for start in range(200, 2000, 200)]


def ratio(times_s):
    knots = [[(start + 15, 0.52), (end + 15, 0.85), (end + 27, 0.52)] for start, end in APNEAS]
    return np.interp(times_s, *np.reshape(knots, (-1, 2)).T)


def true_spo2(times_s):
    """This sensor's own curve, which is not the paper's."""
    return 110 - 25 * ratio(times_s)


def write(path, **signals):
    columns = {name: signal.values for name, signal in signals.items()}
    times_s = next(iter(signals.values())).times_s
    pd.DataFrame({"time_s": times_s} | columns).round(4).to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def truth():
    return breathe(np.random.default_rng(0), SECONDS, 14, pauses=APNEAS)


@pytest.fixture(scope="module")
def night(tmp_path_factory, truth):
    folder, rng = tmp_path_factory.mktemp("night"), np.random.default_rng(0)
    write(
        folder / "stretch.csv",
        **{n: stretch_band(rng, truth, rate_hz=10) for n in ("chest", "abdomen")},
    )
    write(folder / "gas.csv", h2=hydrogen(rng, truth, rate_hz=20))
    volume = truth.volume(10)
    write(
        folder / "flow.csv",
        airflow=Signal(np.gradient(volume) + rng.normal(0, 1e-3, len(volume)), 10),
    )
    field = magnet_field(Signal(volume, 10)).values.T
    write(
        folder / "magnet.csv", **{f"m{a}": Signal(v, 10) for a, v in zip("xyz", field, strict=True)}
    )
    red, ir = raw_ppg(rng, SECONDS, ratio, rate_hz=25)
    write(folder / "ppg.csv", red=red, ir=ir)
    write(folder / "ring.csv", spo2=Signal(np.rint(true_spo2(np.arange(0, SECONDS, 2) - 10)), 0.5))
    return folder


@pytest.mark.parametrize("sensor", ["stretch", "magnet", "gas", "flow"])
def test_every_sensor_gives_the_same_breaths(night, truth, sensor):
    signal, _ = read_breathing(night / f"{sensor}.csv", sensor, (), ReadOptions())
    table = breath_table(signal, sensor, "default")
    assert table.time_s.to_numpy() == pytest.approx(truth.top_s, abs=0.6)
    assert table.rate_per_minute.median() == pytest.approx(14, abs=0.3)


def test_opposed_bands_are_pointed_out(tmp_path):
    wave = np.sin(np.arange(600) / 6)
    path = write(tmp_path / "bands.csv", chest=Signal(wave, 10), abdomen=Signal(-wave, 10))
    assert "against each other" in read_breathing(path, "stretch", (), ReadOptions())[1][-1]


def test_no_rate_spans_missing_signal():
    wave = -np.cos(2 * np.pi * np.arange(800) / 40)
    wave[300:500] = np.nan
    rates = breath_table(Signal(wave, 10), "stretch", "default").rate_per_minute
    assert rates.dropna().to_numpy() == pytest.approx(15, abs=0.5)


def test_breaths_command(cli, night, truth, tmp_path):
    out = tmp_path / "breaths.csv"
    run = cli(
        "breaths", night / "stretch.csv", "--sensor=stretch", "--column=abdomen", "--out", out
    )
    assert len(pd.read_csv(out)) == len(truth.top_s), run.stderr
    run = cli("breaths", night / "stretch.csv", "--sensor=gas", "--out", out)
    assert run.returncode == 2
    assert "stretch.csv" in run.stderr


def test_a_calibration_is_fitted_saved_and_used(cli, night, tmp_path):
    out, saved = tmp_path / "spo2.csv", tmp_path / "sensor.json"

    def error(*flags):
        run = cli("oximetry", night / "ppg.csv", "--out", out, *flags)
        assert run.returncode == 0, run.stderr
        table = pd.read_csv(out)
        assert list(table) == ["time_s", "spo2", "pulse"]
        return (table.spo2 - true_spo2(table.time_s)).abs().mean(), "uncalibrated" in run.stderr

    assert error() == (pytest.approx(1.4, abs=0.2), True)
    error("--reference", night / "ring.csv", "--save-calibration", saved)
    assert error("--calibration", saved) == (pytest.approx(0, abs=0.4), False)
    assert load_calibration(saved).lag_s == pytest.approx(9, abs=2)


def test_oximetry_does_not_overwrite_an_oximeters_table(cli, night, tmp_path):
    (out := tmp_path / "ring.csv").write_text("time_s,spo2,pulse\n0,97,60\n")
    assert cli("oximetry", night / "ppg.csv", "--out", out).returncode == 2
    assert out.read_text().endswith("0,97,60\n")


def test_bands_gas_and_ppg_are_scored_together(cli, night, tmp_path):
    run = cli("score", *(night / f"{n}.csv" for n in ("stretch", "gas", "ppg")), "--out", tmp_path)
    assert run.returncode == 0, run.stderr
    events = pd.read_csv(tmp_path / "events.csv")
    assert events.onset_s.to_numpy() == pytest.approx([start for start, _ in APNEAS], abs=8)
    assert (events.type == "central").mean() > 0.75
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["odi3"] == pytest.approx(len(APNEAS) * 3600 / SECONDS, rel=0.03)
    assert any("uncalibrated" in warning for warning in summary["warnings"])


def test_ppg_labels_training_events(night):
    spo2 = derive_signals(load_night([night / "ppg.csv"])).signals["spo2"]
    events = from_desaturations(spo2, LabelRule()).events
    assert [event.end_s for event in events] == pytest.approx([end for _, end in APNEAS], abs=10)


def test_derived_signals_never_replace_recorded_ones_or_use_swapped_ppg():
    red, ir = raw_ppg(np.random.default_rng(0), 30, 0.6)
    ring = Signal(np.full(15, 93.0), 0.5)
    assert derive_signals(Night({"red": red, "ir": ir, "spo2": ring})).signals["spo2"] is ring
    swapped = derive_signals(Night({"red": ir, "ir": red}))
    assert ("spo2" in swapped.signals, swapped.warnings) == (False, (SWAPPED,))


def test_a_level_reference_only_shifts_the_curve():
    z = Signal(np.random.default_rng(0).normal(0.6, 0.005, 100), 0.5)
    curve = fit_calibration(z, Signal(np.full(100, 95.0), 0.5), "ring.csv").curve
    assert (curve.a, curve.b, curve.c) == pytest.approx((-45.06, 30.354, 94.845 - 1.836), abs=0.03)


@pytest.mark.parametrize(
    ("count", "cause"), [(10, "shares 20 s"), (1000, "does not rise and fall")]
)
def test_a_short_or_unrelated_reference_is_refused(count, cause):
    unrelated = Signal(np.random.default_rng(0).uniform(85, 99, count), 0.5)
    with pytest.raises(ScreeningError, match=cause):
        fit_calibration(Signal(ratio(np.arange(0, SECONDS, 2)), 0.5), unrelated, "ring.csv")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 2}, "version 2"),
        ({"format": "other"}, "not a PPG calibration"),
        ({"curve": {"a": 0, "b": "x", "c": 1}}, "not a PPG calibration"),
        ({"curve": {"a": 0, "b": np.nan, "c": 1}}, "not a PPG calibration"),
        ({"curve": {"a": 0, "b": 5, "c": 90}}, "does not fall"),
    ],
)
def test_a_bad_calibration_file_is_refused(tmp_path, change, cause):
    good = {"format": "apnea-screening light calibration", "version": 1, "lag_s": 0, "pairs": 90}
    good |= {
        "curve": {"a": 0, "b": -25, "c": 110},
        "lowest_spo2": 88,
        "highest_spo2": 99,
        "error": 1,
    }
    (path := tmp_path / "sensor.json").write_text(json.dumps(good))
    assert load_calibration(path).curve.spo2(np.array(0.8)) == 90
    path.write_text(json.dumps(good | change))
    with pytest.raises(ScreeningError, match=cause):
        load_calibration(path)
