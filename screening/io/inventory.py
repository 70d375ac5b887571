"""What was recognised in a night's files, as plain data."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from screening.io.night import assemble_night, fitting_advice, read_files
from screening.io.options import ReadOptions
from screening.io.recording import Recording
from screening.values import Night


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
