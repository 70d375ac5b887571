"""Step 5 of reading a night: join each signal's parts."""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from screening.errors import Choice, Question, ScreeningError
from screening.io.options import ROLES, signal_name
from screening.io.recording import check_grid
from screening.messages import Message
from screening.values import Signal, SoundPart

OVERLAP_S = 120  # parts whose stamps are rounded to the minute may overlap by this much
SIDE_SIGNALS = ("pulse", "motion")  # not worth refusing a night for: the first file's is kept
JOIN_BLOCK_SAMPLES = 1 << 19


def join_signal(name: str, parts: Sequence[tuple[Path, Signal]]) -> Signal:
    """Join parts at the highest of their rates, with NaN in the gaps. Overlaps must agree."""
    if len(parts) == 1:
        return parts[0][1]
    parts = sorted(parts, key=lambda part: part[1].start_s)
    rate_hz, start_s = max(signal.rate_hz for _, signal in parts), parts[0][1].start_s
    count = round((max(signal.end_s for _, signal in parts) - start_s) * rate_hz)
    first = parts[0][1].values
    check_grid(parts[0][0], count * first[0].size, sum(part.values.size for _, part in parts))
    values = np.full((count, *first.shape[1:]), np.nan, first.dtype)
    for (before, _), (path, signal) in zip([parts[0], *parts], parts, strict=False):
        at = round((signal.start_s - start_s) * rate_hz)
        stop = min(count, at + round(signal.duration_s * rate_hz))
        shared = differing = 0
        for block in range(at, stop, JOIN_BLOCK_SAMPLES):
            old = values[block : min(stop, block + JOIN_BLOCK_SAMPLES)]
            new = signal.at(signal.start_s + (block - at + np.arange(len(old))) / rate_hz)
            shared += np.isfinite(old + new).sum() // first[0].size
            differing += (np.abs(old - new) > 1e-4 * np.abs(new)).sum() // first[0].size
            np.copyto(old, new, where=np.isnan(old))
        overlaps = shared / rate_hz > min(OVERLAP_S, signal.duration_s / 2)
        if overlaps and differing > 0.02 * shared and name not in SIDE_SIGNALS:
            raise _overlap(name, path, before)
    return Signal(values, rate_hz, start_s)


def join_sound(parts: Sequence[tuple[Path, SoundPart]]) -> tuple[SoundPart, ...]:
    """Put the parts in order. They may overlap only by the rounding of their stamps."""
    parts = sorted(parts, key=lambda part: part[1].start_s)
    for (before, first), (path, second) in pairwise(parts):
        if first.end_s - second.start_s > min(OVERLAP_S, first.source.duration_s / 2):
            raise _overlap("sound", path, before)
    return tuple(part for _, part in parts)


def _overlap(name: str, path: Path, other: Path) -> ScreeningError:
    role = next(role for role, names in ROLES.items() if name in names)
    cause = Message(
        "and {other} both hold {signal} for the same time",
        other=other.name,
        signal=signal_name(name),
    )
    remedy = Message(
        "Leave one out. Or choose one with --{role}. Or say when each began with --start. If the "
        "clocks went back that night, give --time-zone.",
        role=role,
    )
    choices = tuple(Choice(str(file), file.name) for file in (other, path))
    return ScreeningError(path, cause, remedy, Question(role, choices))
