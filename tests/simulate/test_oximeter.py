import numpy as np

from screening.simulate.night import Dip
from screening.values import Event
from tests.simulate.signals import dips_after, spo2_trace


def test_a_dip_follows_its_event_by_the_lag():
    dips = dips_after([Event(100, 20, "apnea")], 6, lag_s=30, hold_s=4, recovery_s=12)
    spo2 = spo2_trace(dips, 200, drift=0)
    assert spo2.at(np.array([130, 140, 150, 154, 160, 166])).tolist() == [96, 93, 90, 90, 93, 96]


def test_overlapping_dips_do_not_add_up():
    dips = [Dip(10, 20, 30, 40, 4), Dip(16, 26, 36, 46, 5)]
    assert spo2_trace(dips, 60, drift=0).values.min() == 91
