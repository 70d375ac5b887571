"""The breathing rate, and the index by body position."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from screening.clinical import per_hour
from screening.dsp.windows import seconds_in
from screening.messages import Message
from screening.metrics import Breathing, InPosition, InStage, Position
from screening.sensors.respiration.amplitude import GRID_HZ, PAPER, Excursion, breath_periods
from screening.sensors.respiration.belts import DEFAULT_MOUNTING, POSITIONS, body_positions
from screening.values import Event, Flags, Floats, Signal, Span

STAGES = ("W", "N1", "N2", "N3", "REM")
LEAST_WINDOWS = 3


def position_metrics(
    accel: Signal, events: Sequence[Event], scorable: Flags, mounting: str | None = None
) -> tuple[Position, Signal, list[Message]]:
    """Return the time and index in each body position, the position's trace, and warnings."""
    axes = mounting or DEFAULT_MOUNTING
    trace = body_positions(accel, len(scorable), axes)
    metrics = Position(axes, _by_position(trace.values, events, scorable))
    return metrics, trace, _mounting_warnings(trace, mounting)


def breathing_metrics(
    channels: Sequence[Excursion], stages: Sequence[Span], events: Sequence[Event]
) -> Breathing:
    """Return the breathing rate outside events, from the channel that gives one most often."""
    found = [breath_periods(Signal(channel.wave, GRID_HZ)) for channel in channels]
    periods = max(found, key=lambda signal: signal.valid.sum())
    disturbed = seconds_in(events, len(periods.values) * PAPER.window_s)
    kept = periods.valid & ~disturbed.reshape(-1, PAPER.window_s).any(axis=1)
    periods_s, middles_s = periods.values[kept], periods.times_s[kept] + PAPER.window_s / 2
    stage = np.full(len(periods_s), "", object)
    for span in stages:
        stage[(span.start_s <= middles_s) & (middles_s < span.end_s)] = span.label
    by_stage = {
        name: InStage(*_mean_and_sd_s(periods_s[stage == name]), int((stage == name).sum()))
        for name in STAGES
        if any(span.label == name for span in stages)
    }
    enough = len(periods_s) >= LEAST_WINDOWS
    rate = round(60 / float(np.median(periods_s)), 1) if enough else None
    return Breathing(rate, *_mean_and_sd_s(periods_s), by_stage or None)


def _mean_and_sd_s(periods_s: Floats) -> tuple[float | None, float | None]:
    if len(periods_s) < LEAST_WINDOWS:
        return None, None
    return round(float(periods_s.mean()), 2), round(float(periods_s.std(ddof=1)), 2)


def _by_position(codes: Floats, events: Sequence[Event], scorable: Flags) -> dict[str, InPosition]:
    # Until a movement ends, the sleeper counts as lying as before.
    codes = pd.Series(codes).ffill(limit=60).to_numpy()
    onsets = np.clip([int(event.onset_s) for event in events], 0, len(codes) - 1).astype(int)
    metrics = {}
    for code, name in enumerate(POSITIONS):
        lying = codes == code
        if lying.any():
            scored_s, count = int((lying & scorable).sum()), int(lying[onsets].sum())
            metrics[name] = InPosition(
                duration_s=int(lying.sum()),
                scored_s=scored_s,
                events=count if scored_s else None,
                events_per_hour=per_hour(count, scored_s),
            )
    return metrics


def _mounting_warnings(position: Signal, mounting: str | None) -> list[Message]:
    codes = position.values[position.valid]
    if len(codes) and np.mean(codes >= POSITIONS.index("prone")) > 0.6:
        return [
            Message(
                "The belt reads as face down or upright for most of the night. If that is wrong, "
                "its sensor is not mounted as {axes}: correct it with --mounting.",
                axes=mounting or DEFAULT_MOUNTING,
            )
        ]
    if mounting:
        return []
    return [
        Message(
            "Body position assumes that the belt's x axis points to the wearer's left and its z "
            "axis out of the belly. If not, correct it with --mounting."
        )
    ]
