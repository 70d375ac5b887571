"""Step 5 of reading a night: join the parts of each signal, and the sleep stages."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from screening.errors import Choice, Question, ScreeningError
from screening.io.files import main_files
from screening.io.options import ROLES, SIDE_SIGNALS, ReadOptions, signal_name
from screening.io.recording import Notes, Recording, check_grid
from screening.io.timing.placing import OVERLAP_S
from screening.messages import Message
from screening.values import Alternative, Night, Signal, SoundPart, Span

JOIN_BLOCK_SAMPLES = 1 << 19

Placed = list[tuple[Recording, float]]  # each with its second 0 in the night


def join_recordings(placed: Placed, options: ReadOptions, notes: Notes) -> Night:
    """Return a night of each signal's parts joined, with its stages but no clock or notes yet."""
    placed = sorted(placed, key=lambda pair: pair[1] + pair[0].span_s[0])
    signals, files = {}, {}
    sound: tuple[SoundPart, ...] = ()
    alternatives: list[Alternative] = []
    for role, names in ROLES.items():
        for name in names:
            if holders := [(r, zero_s) for r, zero_s in placed if name in r.names]:
                holders, joined = _joined(name, holders, main_files(getattr(options, role)), notes)
                files[name] = tuple(path for r, _ in holders for path in (r.path, *r.companions))
                if isinstance(joined, Signal):
                    signals[name] = joined
                    alternatives += _joined_alternatives(name, holders)
                else:
                    sound = joined
    night = Night(signals, sound, files=files, alternatives=tuple(alternatives))
    return replace(night, stages=join_stages(placed, night.duration_s, notes))


def _joined(
    name: str, holders: Placed, told: set[Path], notes: Notes
) -> tuple[Placed, Signal | tuple[SoundPart, ...]]:
    """Join a signal's parts. Where they clash, keep those that the user gave by a flag."""
    try:
        if name == "sound":
            parts = [(r.path, p, zero_s) for r, zero_s in holders for p in r.sound]
            return holders, _join_sound(
                [(f, replace(p, start_s=p.start_s + z)) for f, p, z in parts]
            )
        return holders, _join_signal(
            name, [(r.path, r.signals[name].shifted(z)) for r, z in holders]
        )
    except ScreeningError as error:
        chosen = [holder for holder in holders if any(map(holder[0].path.samefile, told))]
        if not error.question or not chosen:
            raise
        if len(chosen) == len(holders):
            remedy = Message("Leave one out. Or say when each began with --start.")
            raise ScreeningError(error.subject, error.parts.cause, remedy) from error
    left = ", ".join(r.path.name for r, zero_s in holders if (r, zero_s) not in chosen)
    notes.assumptions.append(
        Message(
            "The {signal} in {files} was left out for that of the file chosen.",
            signal=signal_name(name),
            files=left,
        )
    )
    return _joined(name, chosen, told, notes)


def _joined_alternatives(name: str, holders: Placed) -> list[Alternative]:
    """Join the parts of each further channel of a signal, which its label tells apart."""
    parts = [
        (r, one, zero_s) for r, zero_s in holders for one in r.alternatives if one.name == name
    ]
    joined = []
    for label in dict.fromkeys(one.label for _, one, _ in parts):
        own = [part for part in parts if part[1].label == label]
        signal = _join_signal(name, [(r.path, one.signal.shifted(z)) for r, one, z in own])
        joined.append(Alternative(name, label, signal, any(one.from_pap for _, one, _ in own)))
    return joined


def _join_signal(name: str, parts: Sequence[tuple[Path, Signal]]) -> Signal:
    """Join parts at the highest of their rates, with NaN in the gaps.

    Overlaps must agree, except those of `SIDE_SIGNALS`, where the earlier part is kept.
    """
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


def _join_sound(parts: Sequence[tuple[Path, SoundPart]]) -> tuple[SoundPart, ...]:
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


def join_stages(placed: Placed, night_s: float, notes: Notes) -> tuple[Span, ...]:
    """Return the hypnogram's stages, or else the recordings' own, cut to the night."""
    sources = [p for p in placed if not p[0].names] or [p for p in placed if p[0].stages]
    spans = [
        Span(max(0.0, span.start_s + zero_s), min(night_s, span.end_s + zero_s), span.label)
        for recording, zero_s in sources
        for span in recording.stages
    ]
    spans = [span for span in spans if span.end_s > span.start_s]
    if sources and sum(span.end_s - span.start_s for span in spans) < night_s / 2:
        notes.warnings.append(
            Message(
                "The sleep stages in {file} cover less than half of the recording.",
                file=sources[0][0].path.name,
            )
        )
    return tuple(spans)
