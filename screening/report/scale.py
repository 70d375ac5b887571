"""The severity scale: four bands of equal width, so that the narrow low ones can be read."""

from dataclasses import dataclass

import numpy as np

from screening.messages import Message
from screening.report.words import SEVERITY_NAMES

SEVERITY_FROM = {"normal": 0, "mild": 5, "moderate": 15, "severe": 30}
SCALE_END = 60  # events per hour; anything higher is drawn at the end


@dataclass(frozen=True)
class Band:
    severity: str
    name: Message
    from_per_hour: float


BANDS = tuple(Band(key, SEVERITY_NAMES[key], start) for key, start in SEVERITY_FROM.items())


def band_of(per_hour: float) -> Band:
    return [band for band in BANDS if band.from_per_hour <= per_hour][-1]


def place(per_hour: float) -> float:
    """Where an index lies along the scale, in percent."""
    edges = [*SEVERITY_FROM.values(), SCALE_END]
    return round(float(np.interp(per_hour, edges, np.linspace(0, 100, len(edges)))), 2)


def index_text(per_hour: float) -> str:
    """One decimal, never rounded up into the next band: 4.96 reads 4.9 beside "normal"."""
    rounded = round(per_hour, 1)
    return f"{rounded if band_of(rounded) == band_of(per_hour) else rounded - 0.1:.1f}"
