"""The recorded parts that a bedroom is assembled from."""

from dataclasses import dataclass, field

import pandas as pd

from screening.values import Floats

BEDROOM_RATE_HZ = 5000
Takes = list[Floats]


@dataclass(frozen=True, eq=False)
class Parts:
    """Waveforms are float32 at `BEDROOM_RATE_HZ`. What is left empty is made synthetically."""

    snores: dict[str, Takes] = field(default_factory=dict)  # single sounds, by person
    breaths: dict[str, Takes] = field(default_factory=dict)
    household: dict[str, Takes] = field(default_factory=dict)  # by kind
    backgrounds: dict[str, Takes] = field(default_factory=dict)
    speech: dict[str, Takes] = field(default_factory=dict)  # by voice
    timing: list[pd.DataFrame] = field(default_factory=list)  # time_s and flow of each breath
    timelines: list[pd.DataFrame] = field(default_factory=list)  # experts' events


SYNTHETIC = Parts()
