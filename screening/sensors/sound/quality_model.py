"""The stored model that judges a stretch of sound from named cues.

A condition holds where its weighted cues and its offset sum to over 0: a fitted one is a logistic
regression, and a plain limit has one cue. A judgement holds where all conditions of any of its
alternatives do. Later judgements may take earlier ones as cues.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from screening.values import Flags, Floats

Condition = Mapping[str, float]
Judgement = Sequence[Sequence[Condition]]
QualityModel = Mapping[str, Judgement]
QUALITY_KEY, OFFSET = "quality", "offset"


def above(cue: str, limit: float) -> Condition:
    """Return the condition that a cue is over a limit."""
    return {cue: 1, OFFSET: -limit}


def below(cue: str, limit: float) -> Condition:
    """Return the condition that a cue is under a limit."""
    return {cue: -1, OFFSET: limit}


# Files of format 2 hold no quality model. These are the limits that their networks were used with.
FORMAT_2_QUALITY: QualityModel = {
    "sleeper": [[above("sleeper_2min", 0.5)]],
    "sure_of_sleeper": [[above("sleeper_5min", 0.9)]],
    "speech": [[above("speech_3min", 0.5)]],
    "machine": [[above("repeats", 0.75)]],
    "looping": [[above("machine", 0)], [above("loops", 0.12)]],
    "noisy": [[above("other_3min", 0.2)]],
    "clipped": [[above("clipped_share", 0.1)]],
    "muted": [[above("dropped_share", 0.1)]],
    "gain_control": [[above("gain_control_10min", 0.6)]],
    "noise_reduction": [[above("noise_reduction_10min", 0.6)]],
    "drowned": [
        [below("margin_db_3min", 6)],
        [above("as_night", 0), {"speech": 1, "noisy": 1}, below("margin_db_30min", 15)],
    ],
    "second_sleeper": [[{"second_sleeper_30min": 1, "is_clip": -0.09, OFFSET: -0.88}]],
    "outsounded": [[{"as_loud": 22, "falls_per_hour": -1}]],
    "skipped": [],
    "only_snores": [
        [
            above("only_snores_120min", 0.07),
            above("silences_per_hour", 10),
            above("silences_spread", 0.42),
            {"silences_spread": 1, "silences_recovery_db": -0.06, OFFSET: -0.38},
        ]
    ],
}


def holds(judgement: Judgement, cue: Callable[[str], Floats], count: int) -> Flags:
    """Flag where the judgement holds. A condition with an unknown (NaN) cue does not."""
    flags = np.zeros(count, bool)
    for conditions in judgement:
        met = np.ones(count, bool)
        for weights in conditions:
            met &= sum(w if name == OFFSET else w * cue(name) for name, w in weights.items()) > 0
        flags |= met
    return flags


def checked(stored: Any, cues: Sequence[str]) -> QualityModel:
    """Return a model's quality part. Raise ValueError, KeyError or TypeError if it is unfit."""
    known = {OFFSET, *cues}
    for name in FORMAT_2_QUALITY:
        for weights in (weights for conditions in stored[name] for weights in conditions):
            if not (weights.keys() <= known and all(map(math.isfinite, weights.values()))):
                raise ValueError(f"the judgement {name} is unfit")
        known.add(name)
    return dict(stored)
