"""Labels from desaturations, made fit to train on.

Many events lower SpO2 by under 3 points, so time without a dip is unlabelled rather than normal,
and a dip times its event only loosely. The shipped model's opinion mends both faults.
"""

import numpy as np

from screening.dsp.windows import rolling_mean, seconds_in
from screening.models.file import shipped_model
from screening.sensors.sound.candidates import describe, find_candidates
from screening.sensors.sound.detect import sound_model
from screening.sensors.sound.features import window_features
from screening.sensors.sound.frames import Frames
from screening.training.experiments.sound_calibration import Heard
from screening.values import Event, Flags

TIMING_ERROR_S = 20  # between an event's end as heard and as read back from its dip
BOUT_S = 600  # near a dip, an event that is heard without one is taken to be real
SURE = 0.9  # so clear a pause is no normal breathing, whatever SpO2 did
UNSURE = 0.25  # from here to 0.5, a candidate without a dip teaches nothing
WATCHED_S = 60  # labels leave out the seconds around dips, though the oximeter was working


def completed(night: Heard, frames: Frames) -> tuple[tuple[Event, ...], tuple[Event, ...], Flags]:
    """Return the labelled events retimed, those presumed besides, and the seconds to learn from.

    A labelled event takes the times of the heard candidate nearest to it. An event that is heard
    without a dip is presumed real, unless it is unsure and far from any dip.
    """
    shipped, seconds = sound_model(shipped_model("sound")), len(night.known)
    probability = shipped.svm.probability(window_features(night.levels, frames, shipped.groups))
    candidates = find_candidates(probability, night.levels, night.quality.scorable)
    spare = describe(candidates, shipped.event_calibration, night.levels)
    retimed = [_claim(event, spare) for event in night.events]
    in_bout = _near(seconds_in(night.events, seconds), BOUT_S)
    plausible = [e for e in spare if e.confidence >= (UNSURE if in_bout[int(e.onset_s)] else SURE)]
    presumed = tuple(event for event in plausible if event.confidence >= 0.5)
    unheard = seconds_in((event for event in retimed if event in night.events), seconds)
    unsure = seconds_in((event for event in plausible if event.confidence < 0.5), seconds)
    unsure |= _near(unheard, TIMING_ERROR_S // 2) & ~unheard
    known = _near(night.known, WATCHED_S) & night.quality.scorable & ~unsure
    return tuple(retimed), presumed, known


def _near(flags: Flags, within_s: int) -> Flags:
    return rolling_mean(flags, 2 * within_s + 1) > 0


def _claim(event: Event, spare: list[Event]) -> Event:
    """Take the candidate that best explains the event out of `spare`; else return the event."""
    distances_s = np.abs(np.array([candidate.end_s for candidate in spare]) - event.end_s)
    fit = (1 - distances_s / TIMING_ERROR_S) * [candidate.confidence for candidate in spare]
    return spare.pop(int(fit.argmax())) if fit.max(initial=0) > 0 else event
