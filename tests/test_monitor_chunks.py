"""Live and whole-file results are the same, bit for bit, however the samples are cut."""

from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from screening.errors import ScreeningError
from screening.io.sample_lines import SampleLines
from screening.sensors.breaths.detectors import breath_detector
from screening.sensors.ppg.readings import PpgDetector, PpgSettings
from screening.simulate.sensors import breathe, hydrogen, raw_ppg, stretch_band

CASES = [("flow", "default"), ("light", "integer")] + [
    (sensor, method) for sensor in ("stretch", "gas", "light") for method in ("default", "paper")
]


@cache
def recording(sensor, rate_hz):
    """Three minutes with a pause, a shallow stretch, a glitch, and short and long gaps."""
    rng = np.random.default_rng(0)
    truth = breathe(rng, 180, 16, pauses=[(50, 70)])
    truth.depth[25:33] *= 0.2
    if sensor == "light":
        signals = raw_ppg(rng, 180, 0.6, rate_hz=rate_hz, notch=0.1)
    elif sensor == "gas":
        signals = [hydrogen(rng, truth, rate_hz=rate_hz)]
    else:
        signals = [stretch_band(rng, truth, rate_hz=rate_hz) for _ in range(2)]
    rows = np.column_stack([signal.values for signal in signals])
    rows[30 * rate_hz] *= 9
    rows[40 * rate_hz : 43 * rate_hz, 0] = rows[80 * rate_hz] = np.nan
    rows[150 * rate_hz : 155 * rate_hz] = np.nan
    return rows


@cache
def detected(sensor, method, rate_hz, cuts=()):
    if sensor == "light":
        detector = PpgDetector(rate_hz, PpgSettings(method))
    else:
        detector = breath_detector(sensor, method, rate_hz)
    *parts, final = np.split(recording(sensor, rate_hz), cuts)
    return [row for part in parts for row in detector.feed(part)] + detector.feed(final, last=True)


@pytest.mark.parametrize(("sensor", "method"), CASES)
@settings(max_examples=15)
@given(
    rate_hz=st.sampled_from([25, 125]),
    shares=st.lists(st.floats(0, 1), min_size=1, max_size=20),
    steps=st.lists(st.integers(0, 3), max_size=15),
)
def test_chunks_do_not_matter(sensor, method, rate_hz, shares, steps):
    cuts = [round(share * 180 * rate_hz) for share in shares]
    cuts = tuple(sorted([*cuts, *(cuts[0] + np.cumsum(steps, dtype=int))]))
    whole = detected(sensor, method, rate_hz)
    assert np.isfinite(whole).all(axis=1).sum() > 25
    np.testing.assert_array_equal(detected(sensor, method, rate_hz, cuts), whole)


@given(st.lists(st.integers(0, 900), max_size=12))
def test_lines_may_be_cut_anywhere(cuts):
    text = b"booting\r\ntime_s;h2\r\n" + b"".join(b"%.1f;%d\r\n" % (n / 10, n) for n in range(90))
    lines, edges = SampleLines(["gas"]), [0, *sorted(cuts), len(text)]
    rows = [row for a, b in pairwise(edges) for row in lines.feed(text[a:b])]
    assert [h2 for _, h2 in rows] == list(range(90))
    assert (lines.layout.rate_hz, lines.garbled) == (10, 1)


@given(
    st.lists(st.one_of(st.binary(max_size=9), st.sampled_from([b"1,2\n", b"t,h2\n", b"nan,1e9\n"])))
)
def test_any_bytes_give_rows_or_our_error(parts):
    lines = SampleLines(["gas"])
    try:
        rows = list(lines.feed(b"".join(parts), last=True))
    except ScreeningError:
        return
    assert all(len(row) == lines.layout.width for row in rows)
