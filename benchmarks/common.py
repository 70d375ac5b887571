"""What the validation scripts and the tests share."""

import os
from collections.abc import Sequence
from pathlib import Path

from screening.io.night import load_night
from screening.io.options import ReadOptions
from screening.training.metrics import Metrics, detection_metrics, match_events
from screening.values import Event, Signal

# The public data, laid out as docs/data.md describes.
DATA = Path(os.environ.get("SCREENING_DATA", "../shared/data"))


def read_column(path: Path, column: str) -> Signal:
    """Read any waveform of a table, by its heading or its place."""
    return load_night([path], ReadOptions(channels={"effort": column})).signals["effort"]


def event_metrics(truth: Sequence[Event], found: Sequence[Event]) -> Metrics:
    """Return counts, recall, precision and F1 of one night's events, whatever their types."""
    matched = len(match_events(truth, found))
    return detection_metrics(matched, len(found) - matched, len(truth) - matched)
