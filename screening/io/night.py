"""Files, in any order, to one night on one time axis.

1. List the files: `files.list_files`.
2. Identify each by its content: `formats.FORMATS`.
3. Read it into a `Recording`, on its own clock: `formats.read_recording`. A file without a signal
   may be the hypnogram: `stages.reader.find_hypnogram`.
4. Place each recording in time: `timing.placing.place`.
5. Join the parts of each signal: `join_recordings`.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain, pairwise, starmap
from pathlib import Path

import numpy as np

from screening.errors import Choice, Question, ScreeningError
from screening.io.files import (
    FileList,
    NightFile,
    declared_kind,
    list_files,
    main_files,
    night_below,
    unread_file,
    unread_folders,
)
from screening.io.formats import read_recording
from screening.io.options import ROLES, SIDE_SIGNALS, ReadOptions, signal_name
from screening.io.recording import (
    EmptyRecordingError,
    NoSignalError,
    Notes,
    Recording,
    Unread,
    check_grid,
)
from screening.io.stages.reader import find_hypnogram, with_stage_columns
from screening.io.tables.sheet import NOT_A_RECORDING
from screening.io.timing.placing import OVERLAP_S, place, without_stray_clips
from screening.io.timing.starts import named_once
from screening.messages import Message
from screening.values import Alternative, Night, Signal, SoundPart, Span

Others = dict[Path, NoSignalError]  # the files that gave no signal, each with the reason


def load_night(
    files: Sequence[Path] = (), options: ReadOptions | None = None, *, found: Sequence[Path] = ()
) -> Night:
    """Read the files, and the recordings in any folder among them. Sound stays on disk.

    `found` are further files of the night's folder, which unlike `files` need not be of use.
    """
    options = options or ReadOptions()
    with _fitting_advice(options):
        return assemble_night(read_files(files, options, found), options)


def read_files(
    files: Sequence[Path], options: ReadOptions, found: Sequence[Path] = ()
) -> list[Recording]:
    """Steps 1 to 3: return the recordings, and last the hypnogram if there is one."""
    notes = Notes()
    listed = list_files(files, found, options, notes)
    recordings, others = _read_each(listed.files, options)

    # A folder without a recording of its own may have the night further down, as a card does.
    unread: list[Unread] = []
    used = {copy.parent for f in listed.files if f.path not in others for copy in f.copies}
    for folder in listed.folders:
        if folder in used:
            unread += unread_folders(folder, listed.folders, options, notes)
        elif below := night_below(folder, listed.folders, options):
            return _read_below(folder, below, files, others, options)

    # Each other file is the hypnogram, or could hold a signal all the same, or is of no interest.
    stages = find_hypnogram(_fatal_errors(listed, recordings, others), recordings, options, notes)
    staged = {hypnogram.path for hypnogram in stages}
    doubts = {p: unread_file(p, error) for p, error in others.items() if p not in staged}
    doubts = {path: doubt for path, doubt in doubts.items() if doubt}
    if not recordings:
        raise _nothing_found(listed.places, [others[path] for path in doubts or others], options)
    _check_channels(recordings, options)
    recordings = recordings if stages else with_stage_columns(recordings, options, notes)

    # Of a file that could hold a signal it must not also be said that it holds none.
    names = {path.name for path in doubts}
    notes.assumptions = [n for n in notes.assumptions if n.values.get("file") not in names]
    return _with_notes(recordings, notes, chain(unread, *doubts.values())) + stages


def assemble_night(recordings: Sequence[Recording], options: ReadOptions) -> Night:
    """Steps 4 and 5: place the recordings on one time axis, and join the parts of each signal."""
    notes = Notes()
    if any(declared_kind(recording.path.parent) == "simulated" for recording in recordings):
        notes.warnings.append(Message("This night was simulated."))
    for recording in recordings:
        notes.extend(recording.notes)
    recordings = without_stray_clips(recordings, options, notes)
    placing = place(recordings, options, notes)
    night = join_recordings(list(zip(recordings, placing.zeros_s, strict=True)), options, notes)
    unread = (one for r in recordings for one in r.unread if one.name not in options.ignore)
    return replace(
        night,
        start=placing.dated_start,
        start_time=placing.start.time() if placing.start and not placing.dated_start else None,
        clock_sources=placing.clock_sources,
        on_cpap=any(recording.on_cpap for recording in recordings),
        assumptions=named_once(tuple(dict.fromkeys(notes.assumptions))),
        warnings=tuple(dict.fromkeys(notes.warnings)),
        passed_over=tuple(dict.fromkeys(one.message for one in unread)),
    )


@contextmanager
def _fitting_advice(options: ReadOptions) -> Iterator[None]:
    """Keep an error's remedy to the flags that the running command has."""
    try:
        yield
    except ScreeningError as error:
        if options.flags is None:
            raise
        raise error.limited_to(options.flags) from error


def _read_each(files: list[NightFile], options: ReadOptions) -> tuple[list[Recording], Others]:
    """Return the recordings, those given by a flag first, and why each other file is none."""
    recordings: list[Recording] = []
    flagged: list[Recording] = []
    others = {}
    for file in files:
        try:
            recording = read_recording(file.path, options, file.roles, only=not file.named)
        except NoSignalError as error:
            if file.roles:
                raise
            others[file.path] = error
        else:
            (flagged if file.roles else recordings).append(recording)
    return flagged + [_without_overruled(recording, flagged) for recording in recordings], others


def _without_overruled(recording: Recording, flagged: list[Recording]) -> Recording:
    """Drop from a file of several sensors the one that a flag gives another file for."""
    overruled = {name for other in flagged for name in other.names}
    if set(recording.names) <= overruled.union(SIDE_SIGNALS):
        return recording  # it holds nothing else, so it is another part of the night
    signals = {name: signal for name, signal in recording.signals.items() if name not in overruled}
    return replace(
        recording, signals=signals, sound=() if "sound" in overruled else recording.sound
    )


def _read_below(
    folder: Path, below: Path, files: Sequence[Path], others: Others, options: ReadOptions
) -> list[Recording]:
    """Read the night anew with `below` in place of a folder that had no recording of its own."""
    recordings = read_files([below if Path(file) == folder else file for file in files], options)
    note = Message("The recordings were found in {folder}.", folder=str(below.relative_to(folder)))
    return _with_notes(recordings, Notes([note]), chain(*starmap(unread_file, others.items())))


def _fatal_errors(
    listed: FileList, recordings: list[Recording], others: Others
) -> dict[Path, NoSignalError | None]:
    """Give each file without a signal the error to raise unless it is a hypnogram, or None.

    A file that the user named must be of use, unless it is one that recorders leave empty.
    """
    named = {file.path for file in listed.files if file.named}
    if recordings:
        named -= {path for path, error in others.items() if isinstance(error, EmptyRecordingError)}
    return {path: error if path in named else None for path, error in others.items()}


def _nothing_found(
    places: Sequence[Path], errors: Sequence[NoSignalError], options: ReadOptions
) -> ScreeningError:
    if len(errors) == 1 and places[0].is_dir():
        return errors[0]  # the folder's only file, and why it is of no use
    subject = next(iter([*places, options.hypnogram or "FILE"]))
    cause = Message("holds no signal") if places or options.hypnogram else Message("none was given")
    return ScreeningError(subject, cause, NOT_A_RECORDING)


def _check_channels(recordings: list[Recording], options: ReadOptions) -> None:
    """Refuse a --channel that no file has."""
    for name in options.channels.keys() - {name for r in recordings for name in r.named}:
        cause = Message(
            "no file has a column or channel {column!r} for {signal}",
            column=options.channels[name],
            signal=signal_name(name),
        )
        remedy = Message("Spell it as the file's header does.")
        raise ScreeningError(Message("--channel"), cause, remedy)


def _with_notes(
    recordings: list[Recording], notes: Notes, unread: Iterable[Unread]
) -> list[Recording]:
    """Let the first recording carry what was noted of the night's folder, and passed over in it."""
    first, *later = recordings
    first.notes.extend(notes)
    return [replace(first, unread=(*first.unread, *unread)), *later]


# What was recognised in a night's files, as plain data for `screening inspect` and the local page


@dataclass(frozen=True)
class FileEntry:
    name: str
    format: str
    used: dict[str, str]  # each signal's column or channel, where the format names them
    passed_over: tuple[str, ...]  # the other columns or channels
    alternatives: tuple[tuple[str, str], ...] = ()  # the signal and label of each further channel


@dataclass(frozen=True)
class SignalEntry:
    name: str  # a signal of `Night`, or "sound"
    rate_hz: float
    start_s: float
    duration_s: float
    valid_share: float | None  # None for sound, whose use is known only once it is scored
    files: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Inventory:
    """The files and signals of a night. `night` has its start, assumptions and warnings."""

    files: tuple[FileEntry, ...]
    signals: tuple[SignalEntry, ...]
    night: Night


def take_inventory(files: Sequence[Path] = (), options: ReadOptions | None = None) -> Inventory:
    """Read a night as `load_night` does, and list what each file gave and what it did not."""
    options = options or ReadOptions()
    with _fitting_advice(options):
        recordings = read_files(files, options)
        night = assemble_night(recordings, options)
    found: list[tuple[str, float, float, float, float | None]] = [
        *(("sound", p.source.rate_hz, p.start_s, p.source.duration_s, None) for p in night.sound),
        *(
            (name, s.rate_hz, s.start_s, s.duration_s, float(s.valid.mean()))
            for name, s in night.signals.items()
        ),
    ]
    return Inventory(
        tuple(map(_file_entry, recordings)),
        tuple(SignalEntry(*row, tuple(p.name for p in night.files[row[0]])) for row in found),
        night,
    )


def _file_entry(recording: Recording) -> FileEntry:
    used = dict(recording.used)
    others = ((a.name, a.label) for a in recording.alternatives if a.label != used.get(a.name))
    further = tuple(pair for pair in others if pair[0] in recording.signals)
    return FileEntry(recording.path.name, recording.format, used, recording.passed_over, further)


# Step 5: join the parts of each signal, and the sleep stages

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
