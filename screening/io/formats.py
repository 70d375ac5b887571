"""Steps 2 and 3 of reading a night: identify a file's format by its content, and read it.

`FORMATS`, at the end, is the one table of formats. A new format is a reader and a row there.
"""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from screening.errors import ScreeningError
from screening.io import devices
from screening.io.audio.reader import is_audio, open_audio
from screening.io.edf.channels import no_known_channel
from screening.io.edf.physionet import is_wfdb, read_wfdb
from screening.io.edf.reader import is_edf, read_edf
from screening.io.options import ROLES, SIGNALS, ReadOptions, signal_name
from screening.io.recording import (
    EmptyRecordingError,
    InputFile,
    NoSignalError,
    Notes,
    Recording,
    as_readings,
    reading,
)
from screening.io.stages.spans import stages_in
from screening.io.tables.reader import read_table
from screening.io.tables.sheet import open_sheet
from screening.messages import Message, listed
from screening.values import SoundPart

SIGNATURE_BYTES = 4096


@dataclass(frozen=True)
class Format:
    """A kind of file. Its reader raises `NoSignalError` for one that is no recording after all."""

    recognises: Callable[[InputFile], bool]
    read: Callable[[InputFile], Recording]


def read_recording(
    path: Path, options: ReadOptions, roles: Collection[str] = (), *, only: bool = False
) -> Recording:
    """Read a file's signals. It must fill the `roles` it was given for; `only` keeps no others."""
    wanted = [name for role in roles for name in ROLES[role]] if only and roles else SIGNALS
    with reading(path):
        file = InputFile(path, _head(path), options, roles, wanted)
        recording = next(one for one in FORMATS if one.recognises(file)).read(file)
    _check_roles(file, recording)
    signals = {name: recording.signals[name] for name in wanted if name in recording.signals}
    return replace(
        recording,
        signals=as_readings(path, signals, recording.notes),
        sound=recording.sound if "sound" in wanted else (),
        unread=tuple(one for one in recording.unread if set(one.signals) & set(wanted)),
    )


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        if head := file.read(SIGNATURE_BYTES):
            return head
    raise EmptyRecordingError(path, Message("is empty"), Message("Export or copy it again."))


def _check_roles(file: InputFile, recording: Recording) -> None:
    """Refuse a file that lacks a sensor for which it was given."""
    for role in file.roles:
        if not set(ROLES[role]) & set(recording.names):
            flagged = file.options.flags is None or f"--{role}" in file.options.flags
            cause = Message(
                "was given as {dashes}{role} but holds {signals}",
                dashes="--" * flagged,
                role=signal_name(role),
                signals=listed(map(signal_name, recording.names)) if recording.names else "",
            )
            remedy = Message(
                "Give it without --{role}. Or name its column with --channel.", role=role
            )
            raise ScreeningError(file.path, cause, remedy)


def _read_edf(file: InputFile) -> Recording:
    return _with_known_channel(read_edf(file.path, file.options.channels), file.options)


def _read_wfdb(file: InputFile) -> Recording:
    return _with_known_channel(read_wfdb(file.path, file.options), file.options)


def _with_known_channel(recording: Recording, options: ReadOptions) -> Recording:
    """Refuse a polygraph's file of which no channel was taken; else add its annotated stages."""
    if not recording.used:
        raise no_known_channel(recording, options)
    named = frozenset(options.channels.keys() & recording.used.keys())
    return replace(recording, stages=stages_in(recording.annotations), named=named)


def _read_sound(file: InputFile) -> Recording:
    audio = open_audio(file.path)
    return Recording(
        file.path,
        "sound",
        sound=(SoundPart(audio.source),),
        starts=(audio.start,) if audio.start else (),
        notes=Notes(list(audio.assumptions), list(audio.warnings)),
        start_resets=audio.start_resets,
    )


def _read_unmarked(file: InputFile) -> Recording:
    """Read a file that bears no known mark: a table, or sound in one of FFmpeg's rarer forms."""
    try:
        sheet = open_sheet(file.path)
    except NoSignalError:
        with suppress(NoSignalError):
            return _read_sound(file)
        raise
    return read_table(sheet, file.options, file.roles, file.wanted)


# The first that recognises a file reads it, so formats with a firm mark stand before the others.
FORMATS = (
    Format(lambda file: is_edf(file.head), _read_edf),
    Format(is_wfdb, _read_wfdb),
    Format(devices.is_ring_s, devices.read_ring_s),
    Format(devices.is_viatom, devices.read_viatom),
    Format(devices.is_spor, devices.read_spor),
    Format(devices.is_contec, devices.read_contec),
    Format(lambda file: is_audio(file.head), _read_sound),
    Format(devices.is_pod, devices.read_pod),
    Format(lambda _: True, _read_unmarked),
)
