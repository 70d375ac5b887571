"""The severity scale: four bands of equal width, so that the narrow low ones can be read."""

from dataclasses import dataclass

import numpy as np

from screening.clinical import SEVERITIES
from screening.messages import Message
from screening.report.words import SEVERITY_NAMES

SCALE_END = 105  # events per hour; anything higher is drawn at the end


@dataclass(frozen=True)
class Band:
    severity: str
    name: Message
    from_per_hour: int


BANDS = tuple(Band(key, name, int(SEVERITIES[key])) for key, name in SEVERITY_NAMES.items())


def place(per_hour: float) -> float:
    """Return where an index lies along the scale, in percent."""
    edges = [*(band.from_per_hour for band in BANDS), SCALE_END]
    return round(float(np.interp(per_hour, edges, np.linspace(0, 100, len(edges)))), 2)
