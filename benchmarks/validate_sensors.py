"""Accuracy of the stretch, gas and PPG detectors, each beside its paper's method.

Usage: python -m benchmarks.validate_sensors [PART...]; the parts are listed in PARTS.
Recorded data is read from SCREENING_DATA (docs/data.md).
"""

import sys

import numpy as np
import pandas as pd

from benchmarks.common import DATA, read_column
from screening.dsp.windows import runs
from screening.sensors.breaths.detectors import (
    GasDetector,
    PaperGasDetector,
    PaperStretchDetector,
    StretchDetector,
)
from screening.sensors.breaths.stream import breaths_of
from screening.sensors.ppg.curve import PAPER_CURVE, integer_ratio, integer_spo2, spo2_table
from screening.sensors.ppg.readings import PpgSettings, ppg_oximetry
from screening.simulate.sensors import breathe, hydrogen, raw_ppg, stretch_band
from screening.values import Signal

STRETCH = {"default": StretchDetector, "paper": PaperStretchDetector}
GAS = {"default": GasDetector, "paper": PaperGasDetector}
PPG_METHODS = ("default", "paper", "integer")


def times(signal, detector):
    return breaths_of(signal, detector(signal.rate_hz)).time_s


def inside(times_s, start_s, end_s):
    return int(((times_s > start_s) & (times_s < end_s)).sum())


def bidmc():
    """Recorded: breaths a minute from the first annotator, counted in each minute."""
    rows = []
    for path in sorted(DATA.glob("bidmc/??.csv")):
        signal, marks = read_column(path, "resp"), pd.read_csv(path.with_suffix(".breaths.csv"))
        first, second = (marks.time_s[marks.annotator == n] for n in (1, 2))
        found = {name: times(signal, each) for name, each in STRETCH.items()}
        minutes = np.arange(0, signal.duration_s + 1, 60)
        truth = np.histogram(first, minutes)[0]
        found["second annotator"] = second
        rows.append(
            {k: np.abs(np.histogram(v, minutes)[0] - truth).mean() for k, v in found.items()}
        )
    return pd.DataFrame(rows).agg(["mean", "median", "max"])


def holds():
    """Recorded: breaths inside the labelled holds of 10 s or more, 1 s in from their ends."""
    rows = []
    for path in sorted(DATA.glob("belt-holds/labels/*.txt")):
        _, phase, seconds = np.loadtxt(path, delimiter=",").T
        table = pd.read_csv(DATA / "belt-holds/tens" / f"{path.stem}.csv", header=None, skiprows=1)
        signal = Signal(np.interp(np.arange(0, seconds[-1], 0.1), table[0], table[1]), 10)
        for first, stop in runs(np.isin(phase, (0, 2))):
            start_s, end_s = seconds[first], seconds[stop - 1]
            if end_s - start_s >= 10:
                found = {
                    k: inside(times(signal, v), start_s + 1, end_s - 1) for k, v in STRETCH.items()
                }
                rows.append({"file": path.stem, "start_s": start_s, "end_s": end_s} | found)
    return pd.DataFrame(rows)


def walking():
    """Simulated: the paper's accuracy over 2 min, for 50 bands at each speed."""
    rng, rows = np.random.default_rng(1), []
    for kmh, rates in {0: (8, 24), 2: (18, 32), 4: (22, 34), 6: (24, 36)}.items():
        for _ in range(50):
            truth = breathe(rng, 120, rng.uniform(*rates))
            band = stretch_band(
                rng, truth, rate_hz=rng.choice([10, 25, 100, 250]), walking_kmh=kmh,
                gait=rng.uniform(0.1, 0.6), noise=rng.uniform(0.002, 0.05),
            )  # fmt: skip
            counts = {name: len(times(band, each)) for name, each in STRETCH.items()}
            accuracy = {k: 1 - abs(n / len(truth.top_s) - 1) for k, n in counts.items()}
            rows.append({"km/h": kmh} | accuracy)
    return pd.DataFrame(rows).groupby("km/h").mean()


def gas():
    """Simulated: breaths a minute in error over 3 min, for 60 sensors in each state."""
    rng, rows = np.random.default_rng(2), []
    for state in ("rest", "20 a minute", "30 a minute", "apnea", "unworn"):
        for _ in range(60):
            rate = {"20 a minute": 20, "30 a minute": 30}.get(state, rng.uniform(8, 18))
            truth = breathe(rng, 180, rate, pauses=[(60, 120)] if state == "apnea" else [])
            h2 = hydrogen(
                rng, truth, rate_hz=rng.choice([10, 20, 40, 40]),
                depth=rng.uniform(0.01, 0.09) * (state != "unworn"), lag_s=rng.uniform(0.1, 1.5),
                recovery_s=rng.uniform(0.3, 4), noise=rng.uniform(0.3, 6),
                drift=rng.uniform(0, 400),
            )  # fmt: skip
            row = {"state": state}
            for name, detector in GAS.items():
                found = times(h2, detector)
                expected = len(truth.top_s) * (state != "unworn")
                row[name] = (
                    inside(found, 60, 120) if state == "apnea" else abs(len(found) - expected) / 3
                )
            rows.append(row)
    return pd.DataFrame(rows).groupby("state", sort=False).mean()


def pulse():
    """Recorded: each person's mean distance from the monitor's pulse, and share with a reading."""
    rows = []
    for path in sorted(DATA.glob("bidmc/??.csv")):
        wave, monitor = read_column(path, "pleth"), pd.read_csv(path.with_suffix(".pulse.csv"))
        for method in PPG_METHODS[:2]:
            for polarity, sign in (("as sensed", -1), ("inverted", 1)):
                ir = Signal(100_000 + sign * 2_000 * wave.values, wave.rate_hz)
                found = ppg_oximetry(None, ir, PpgSettings(method)).pulse
                error = np.abs(
                    found.values - np.interp(found.times_s, monitor.time_s, monitor.pulse)
                )
                rows.append((method, polarity, np.nanmean(error), found.valid.mean()))
    table = pd.DataFrame(rows, columns=["method", "polarity", "error", "read"])
    return table.groupby(["method", "polarity"]).agg(["median", "min", "max"])


def spo2():
    """Simulated: mean error in SpO2 (81 to 99%) and pulse (40 to 180), for 100 sensors."""
    rng, rows = np.random.default_rng(3), []
    for _ in range(100):
        z, rate = rng.uniform(0.45, 0.98), rng.uniform(40, 180)
        red, ir = raw_ppg(
            rng, 60, z, pulse=rate, rate_hz=rng.choice([25, 50, 100, 200, 400]),
            perfusion=rng.uniform(0.004, 0.05), notch=rng.uniform(0, 0.55),
            noise=rng.uniform(2, 40),
        )  # fmt: skip
        for method in PPG_METHODS:
            found = ppg_oximetry(red, ir, PpgSettings(method))
            spo2, beats = pd.Series(found.spo2.values), pd.Series(found.pulse.values)
            errors = (spo2 - PAPER_CURVE.parabola(z)).abs().mean(), (beats - rate).abs().mean()
            rows.append((method, *errors, spo2.notna().mean()))
    table = pd.DataFrame(rows, columns=["method", "spo2", "pulse", "read"])
    return table.groupby("method").agg(["mean", "min", "max"])


def scaled(at, gain):
    """Return a change that multiplies the samples `at` by `gain`."""

    def change(values, _):
        values = values.copy()
        values[at] *= gain
        return values

    return change


PPG_ARTIFACTS = {  # each changes one colour, given its values and times
    "none": lambda v, t: v,
    "low first sample": scaled(0, 0.67),
    "zero first sample": scaled(0, 0),
    "high first sample": scaled(0, 2),
    "three low first samples": scaled(slice(3), 0.3),
    "half a second of zeros": lambda v, t: v * (t > 0.5),
    "ramp": lambda v, t: v * np.minimum(1, t / 0.5),
    "settling from below": lambda v, t: v * (1 - np.exp(-t / 0.15)),
    "settling from above": lambda v, t: v * (1 + np.exp(-t / 0.1)),
    "lone outlier": scaled(60, 0.8),
    "a dropped sample each 2 s": lambda v, t: v * (t % 2 != 1),
    "zero last sample": scaled(-1, 0),
}


def clips():
    """Simulated: share of 200 clips of 5 s that give SpO2, and the largest error, by artifact."""
    rng, rows = np.random.default_rng(5), []
    for _ in range(200):
        clip = raw_ppg(rng, 5, 0.6, pulse=rng.uniform(55, 130), rate_hz=rng.choice([25, 100, 400]))
        for name, change in PPG_ARTIFACTS.items():
            spo2 = ppg_oximetry(
                *(Signal(change(c.values, c.times_s), c.rate_hz) for c in clip)
            ).spo2
            error = pd.Series(spo2.values - PAPER_CURVE.parabola(0.6)).abs().max()
            rows.append((name, spo2.valid.any(), error))
    table = pd.DataFrame(rows, columns=["artifact", "read", "error"])
    return table.groupby("artifact", sort=False).agg({"read": "mean", "error": "max"})


def integer():
    """Arithmetic: integer against floating point, in points, on a million beats above 80%."""
    rng, count, table = np.random.default_rng(4), 1_000_000, spo2_table()
    ir_level = 2 ** rng.uniform(12, 17.9, count)
    red_level = np.minimum(ir_level * 2 ** rng.uniform(-2, 2, count), 245_000)
    perfusion = 10 ** rng.uniform(-2.7, -1, count)
    shares = ((red_level, perfusion * rng.uniform(0, 1, count)), (ir_level, perfusion))
    red, ir = (
        np.rint(level * (1 + np.outer([1, 1, -1], s) / 2)).astype(int) for level, s in shares
    )
    z = (red[0] - red[2]) / (red[0] + red[2]) * (ir[0] + ir[2]) / (ir[0] - ir[2])
    ratios = map(integer_ratio, red.T.tolist(), ir.T.tolist())
    spo2 = np.array([np.nan if ratio is None else integer_spo2(ratio, table) for ratio in ratios])
    gap = pd.Series(np.abs(spo2 - PAPER_CURVE.parabola(z)))[z <= 1]
    apart = np.maximum(red_level / ir_level, ir_level / red_level)
    groups = {
        "levels within 4x": apart <= 4,
        "levels within 1.5x": apart <= 1.5,
        "within 1.5x, SpO2 over 90": (apart <= 1.5) & (PAPER_CURVE.parabola(z) > 90),
    }
    rows = {name: gap[keep[z <= 1]].quantile([0.5, 0.99, 1]) for name, keep in groups.items()}
    return pd.DataFrame(rows).T.set_axis(["median", "99%", "largest"], axis=1)


PARTS = {part.__name__: part for part in (bidmc, holds, walking, gas, pulse, spo2, clips, integer)}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        print(f"\n{name}. {PARTS[name].__doc__}\n{PARTS[name]().round(3).to_string()}")
