import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from screening.dsp.bandpass import band_pass, regroup


def test_the_filter_is_scipys_kaiser_design():
    impulse = np.zeros(4001, np.float32)
    impulse[2000] = 1
    ours = np.concatenate(list(band_pass([impulse], 5000, 5000, 50, 2250)))
    count, beta = signal.kaiserord(60, 20 / 2500)
    high, low = (
        signal.firwin(count | 1, hz, window=("kaiser", beta), fs=5000) for hz in (2250, 50)
    )
    assert ours == pytest.approx(np.pad(high - low, 2000 - count // 2), abs=1e-6)


@pytest.mark.parametrize("kind", [np.float32, np.float64, np.int16])
@given(st.lists(st.integers(0, 40), max_size=8), st.integers(1, 9), st.integers(0, 12))
def test_regrouping_cuts_the_same_blocks_however_the_stream_arrives(kind, lengths, size, overlap):
    whole = np.arange(sum(lengths), dtype=kind)
    cut = regroup(np.split(whole, np.cumsum(lengths, dtype=int)), size, overlap)
    blocks = [block.copy() for block in cut]
    assert all(block.dtype == np.float32 for block in blocks)
    starts = range(0, len(whole) - overlap, size)
    assert [b.tolist() for b in blocks] == [whole[at:][: size + overlap].tolist() for at in starts]
