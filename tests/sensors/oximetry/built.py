"""Two-hour oximeter nights with known dips."""

import numpy as np

from screening.models.file import shipped_model
from screening.sensors.oximetry.detect import score_oximetry
from screening.sensors.oximetry.prepare import prepare_oximetry
from screening.values import Event, Signal
from tests.scoring.findings import alone
from tests.simulate.signals import dips_after, spo2_trace

HOURS = 2
SECONDS = HOURS * 3600
STILL = Signal(np.zeros(SECONDS), 1)  # the motion column of a ring on a resting hand


def every(spacing_s, duration_s=20):
    return [Event(onset, duration_s, "apnea") for onset in range(100, SECONDS - 120, spacing_s)]


def trace(events=(), depth=6, *, hold_s=0, recovery_s=12, **options):
    """Each dip falls for as long as its event lasts, and is lowest 20 s after the event."""
    dips = dips_after(events, depth, hold_s=hold_s, recovery_s=recovery_s)
    return spo2_trace(dips, SECONDS, **options)


def during(events, first_s, stop_s, period_s=1):
    """Flags the samples from `first_s` until `stop_s` after the onset of each event."""
    since_s = np.arange(0, SECONDS, period_s)[:, None] - [event.onset_s for event in events]
    return ((since_s >= first_s) & (since_s < stop_s)).any(axis=1)


def score(spo2, pulse=None, motion=None, seconds=SECONDS, **options):
    """The oximeter's finding, with the events and minutes that the shipped decision makes of it."""
    finding = score_oximetry(prepare_oximetry(spo2, pulse, motion), shipped_model("spo2"), seconds)
    return alone(finding, **options)


def says(finding, words):
    return any(words in str(warning) for warning in finding.warnings)
