"""Files, in any order, to one night on one time axis."""

import filecmp
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain, islice, starmap
from pathlib import Path

from screening.errors import ScreeningError
from screening.io.files import (
    declared_kind,
    files_in,
    folders_below,
    main_files,
    unread_file,
    unread_folder,
)
from screening.io.formats import read_recording
from screening.io.joining import SIDE_SIGNALS, join_signal, join_sound
from screening.io.options import ROLES, ReadOptions, signal_name
from screening.io.recording import (
    MAX_FILES,
    EmptyRecordingError,
    NoSignalError,
    Notes,
    Recording,
    Unread,
    reading,
)
from screening.io.stages.reader import Placed, find_hypnogram, night_stages, with_stage_columns
from screening.io.tables.sheet import NOT_A_RECORDING
from screening.io.timing.placing import place, without_stray_clips
from screening.io.timing.starts import is_dated, named_once, start_in_name
from screening.messages import Message
from screening.values import Alternative, Night, Signal, SoundPart

# Files, in any order, to one night on one time axis.

LISTED = 5  # folders named in one message


def load_night(
    files: Sequence[Path] = (), options: ReadOptions | None = None, *, found: Sequence[Path] = ()
) -> Night:
    """Read the files, and the recordings in any folder among them. Sound stays on disk.

    `found` are further files of the night's folder, which unlike `files` need not be of use.
    """
    options = options or ReadOptions()
    with fitting_advice(options):
        return assemble_night(read_files(files, options, found), options)


@contextmanager
def fitting_advice(options: ReadOptions) -> Iterator[None]:
    """Keep an error's remedy to the flags that the running command has."""
    try:
        yield
    except ScreeningError as error:
        if options.flags is None:
            raise
        raise error.limited_to(options.flags) from error


def read_files(
    files: Sequence[Path], options: ReadOptions, found: Sequence[Path] = ()
) -> list[Recording]:
    """Read the recordings, and last the hypnogram if there is one."""
    by_role = {role: main_files(getattr(options, role)) for role in ROLES}
    folders = [Path(path) for path in files if Path(path).is_dir()]
    named = main_files(path for path in files if Path(path) not in folders)
    in_folders = main_files([*found, *(path for folder in folders for path in files_in(folder))])
    in_folders = {path for path in in_folders if path.name not in options.ignore}
    unread: list[Unread] = []
    notes = Notes()
    distinct = _distinct(named.union(in_folders, *by_role.values()), notes)
    recordings, others = _read_each(distinct, named, by_role, options)
    for folder in folders:
        if any(copy.parent == folder for r in recordings for copy in distinct[r.path]):
            notes.assumptions += _unread_folders(folder, folders)
            unread += _folders_with_recordings(folder, folders, options)
        elif below := _night_below(folder, options, folders):
            recordings = read_files([below if Path(f) == folder else f for f in files], options)
            note = Message(
                "The recordings were found in {folder}.", folder=str(below.relative_to(folder))
            )
            recordings[0].notes.assumptions.append(note)
            return _with_unread(recordings, chain(*starmap(unread_file, others.items())))
    # A file that the user named must be of use, unless it is one that recorders leave empty.
    fatal = {
        path: error
        for path, error in others.items()
        if distinct[path] & named and not (recordings and isinstance(error, EmptyRecordingError))
    }
    stages = find_hypnogram({path: fatal.get(path) for path in others}, recordings, options, notes)
    staged = {stage.path for stage in stages}
    doubtful = {p: unread_file(p, error) for p, error in others.items() if p not in staged}
    if not recordings:
        others = {path: others[path] for path in doubtful if doubtful[path]} or others
        raise _nothing_found(
            [*folders, *sorted(named), *{path.parent for path in found}],
            list(others.values()),
            options,
        )
    for name in options.channels.keys() - {name for r in recordings for name in r.named}:
        cause = Message(
            "no file has a column or channel {column!r} for {signal}",
            column=options.channels[name],
            signal=signal_name(name),
        )
        raise ScreeningError(
            Message("--channel"), cause, Message("Spell it as the file's header does.")
        )
    recordings = recordings if stages else with_stage_columns(recordings, options, notes)
    recordings = _with_unread(recordings, chain(unread, *doubtful.values()))
    # Of those files it must not also be said that they hold no signal.
    names = {path.name for path in doubtful if doubtful[path]}
    recordings[0].notes.assumptions += [
        note for note in notes.assumptions if note.values.get("file") not in names
    ]
    recordings[0].notes.warnings += notes.warnings
    return recordings + stages


def _with_unread(recordings: list[Recording], unread: Iterable[Unread]) -> list[Recording]:
    """Let the first recording carry what was passed over in the night's folder."""
    first, *others = recordings
    return [replace(first, unread=(*first.unread, *unread)), *others]


def _read_each(
    distinct: dict[Path, set[Path]],
    named: set[Path],
    by_role: dict[str, set[Path]],
    options: ReadOptions,
) -> tuple[list[Recording], dict[Path, NoSignalError]]:
    """Return the recordings, those given by a flag first, and why each other file is none."""
    recordings: list[Recording] = []
    told: list[Recording] = []
    others = {}
    for path, copies in distinct.items():
        roles = [role for role, paths in by_role.items() if copies & paths]
        try:
            recording = read_recording(path, options, roles, only=not copies & named)
        except NoSignalError as error:
            if roles:
                raise
            others[path] = error
        else:
            (told if roles else recordings).append(recording)
    return told + [_without_overruled(recording, told) for recording in recordings], others


def _night_below(folder: Path, options: ReadOptions, given: Sequence[Path]) -> Path | None:
    """Return the one folder further down that holds recordings, or None. Refuse several."""
    below = (one for one in folders_below(folder) if one not in given)
    found = list(islice((one for one in below if _holds_recordings(one, options)), LISTED + 1))
    if len(found) > 1:
        names = ", ".join(str(one.relative_to(folder)) for one in found[:LISTED])
        names += ", ..." * (len(found) > LISTED)
        cause = Message("has recordings in several folders ({names})", names=names)
        remedy = Message(
            "Give the folders of one night, or use `screening cohort` for several nights."
        )
        raise ScreeningError(folder, cause, remedy)
    return found[0] if found else None


def _holds_recordings(folder: Path, options: ReadOptions, *, or_doubtful: bool = False) -> bool:
    for path in sorted(main_files(files_in(folder)))[:MAX_FILES]:
        try:
            read_recording(path, options)
        except NoSignalError as error:
            if not (or_doubtful and unread_file(path, error)):
                continue
        except ScreeningError:
            pass  # a recording all the same, whose error is told when it is read
        return True
    return False


def _unread_folders(folder: Path, given: Sequence[Path]) -> list[Message]:
    below = list(islice((one for one in folders_below(folder) if one not in given), LISTED))
    names = ", ".join(str(one.relative_to(folder)) for one in below)
    return [Message("Folders within it were not read: {folders}.", folders=names)] * bool(below)


def _folders_with_recordings(
    folder: Path, given: Sequence[Path], options: ReadOptions
) -> list[Unread]:
    below = islice((one for one in folders_below(folder) if one not in given), LISTED)
    names = {one: one.relative_to(folder).parts[0] for one in below}
    return [
        unread_folder(name)
        for one, name in names.items()
        if name not in options.ignore and _holds_recordings(one, options, or_doubtful=True)
    ]


def _nothing_found(
    given: Sequence[Path], errors: Sequence[NoSignalError], options: ReadOptions
) -> ScreeningError:
    if len(errors) == 1 and given[0].is_dir():
        return errors[0]  # the folder's only file, and why it is of no use
    subject = next(iter([*given, options.hypnogram or "FILE"]))
    cause = Message("holds no signal") if given or options.hypnogram else Message("none was given")
    return ScreeningError(subject, cause, NOT_A_RECORDING)


def _without_overruled(recording: Recording, told: list[Recording]) -> Recording:
    """Drop from a file of several sensors the one that a flag gives another file for."""
    overruled = {name for other in told for name in other.names}
    if set(recording.names) <= overruled.union(SIDE_SIGNALS):
        return recording  # it holds nothing else, so it is another part of the night
    signals = {name: signal for name, signal in recording.signals.items() if name not in overruled}
    return replace(
        recording, signals=signals, sound=() if "sound" in overruled else recording.sound
    )


def assemble_night(recordings: Sequence[Recording], options: ReadOptions) -> Night:
    """Place the recordings on one time axis, and join the parts of each signal."""
    notes = Notes()
    if any(declared_kind(recording.path.parent) == "simulated" for recording in recordings):
        notes.warnings.append(Message("This night was simulated."))
    for recording in recordings:
        notes.assumptions += recording.notes.assumptions
        notes.warnings += recording.notes.warnings
    recordings = without_stray_clips(recordings, options, notes)
    placing = place(recordings, options, notes)
    zeros_s, start = placing.zeros_s, placing.start
    placed = sorted(zip(recordings, zeros_s, strict=True), key=lambda p: p[1] + p[0].span_s[0])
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
    night = Night(signals, sound, files=files, on_cpap=any(r.on_cpap for r in recordings))
    unread = (one for r in recordings for one in r.unread if one.name not in options.ignore)
    passed_over = tuple(dict.fromkeys(one.message for one in unread))
    night = replace(night, alternatives=tuple(alternatives), passed_over=passed_over)
    night = replace(night, clock_sources=placing.clock_sources)
    if start:
        night = (
            replace(night, start=start)
            if is_dated(start)
            else replace(night, start_time=start.time())
        )
    stages = night_stages(placed, night.duration_s, notes)
    assumptions, warnings = (tuple(dict.fromkeys(m)) for m in (notes.assumptions, notes.warnings))
    return replace(night, stages=stages, assumptions=named_once(assumptions), warnings=warnings)


def _joined(
    name: str, holders: Placed, told: set[Path], notes: Notes
) -> tuple[Placed, Signal | tuple[SoundPart, ...]]:
    """Join a signal's parts. Where they clash, keep those that the user gave by a flag."""
    try:
        if name == "sound":
            parts = [(r.path, p, zero_s) for r, zero_s in holders for p in r.sound]
            return holders, join_sound(
                [(f, replace(p, start_s=p.start_s + z)) for f, p, z in parts]
            )
        return holders, join_signal(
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
        signal = join_signal(name, [(r.path, one.signal.shifted(z)) for r, one, z in own])
        joined.append(Alternative(name, label, signal, any(one.from_pap for _, one, _ in own)))
    return joined


def _distinct(paths: set[Path], notes: Notes) -> dict[Path, set[Path]]:
    """Return each file once, with every path that leads to it or to a copy of it."""
    if len(paths) > MAX_FILES:
        cause = Message("is one of more than {limit} files, the limit for a night", limit=MAX_FILES)
        raise ScreeningError(
            min(paths), cause, Message("Use `screening cohort` for several nights.")
        )
    distinct: dict[Path, set[Path]] = {}
    for path in sorted(paths, key=lambda p: (not start_in_name(p), len(p.name), p.name, p)):
        with reading(path):
            same = next((other for other in distinct if _is_copy(path, other)), path)
        distinct.setdefault(same, set()).add(path)
        if same.name != path.name:
            notes.assumptions.append(
                Message("{file} is a copy of {other}.", file=path.name, other=same.name)
            )
    return distinct


def _is_copy(path: Path, other: Path) -> bool:
    # Two silent parts of a night are equal byte for byte, and only their names set them apart.
    same_start = start_in_name(path) in (None, start_in_name(other))
    return path.samefile(other) or (same_start and filecmp.cmp(path, other, shallow=False))


# What was recognised in a night's files, as plain data.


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
    with fitting_advice(options):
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
