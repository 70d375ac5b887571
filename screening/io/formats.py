"""Steps 2 and 3 of reading a night: identify a file's format by its content, and read it."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from screening.errors import ScreeningError
from screening.io.audio.reader import is_audio, open_audio
from screening.io.devices.oximeters import is_pod, oximeter_parser, read_oximeter, read_pod
from screening.io.edf.channels import no_known_channel
from screening.io.edf.physionet import files_of_record, read_wfdb
from screening.io.edf.reader import is_edf, read_edf
from screening.io.options import ROLES, SIGNALS, ReadOptions, signal_name
from screening.io.recording import (
    EmptyRecordingError,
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


def read_recording(
    path: Path, options: ReadOptions, roles: Collection[str] = (), *, only: bool = False
) -> Recording:
    """Read a file's signals. It must fill the `roles` it was given for; `only` keeps no others."""
    wanted = [name for role in roles for name in ROLES[role]] if only and roles else SIGNALS
    with reading(path):
        recording = _read(path, options, roles, wanted)
    for role in roles:
        if not set(ROLES[role]) & set(recording.names):
            flagged = options.flags is None or f"--{role}" in options.flags
            cause = Message(
                "was given as {dashes}{role} but holds {signals}",
                dashes="--" * flagged,
                role=signal_name(role),
                signals=listed(map(signal_name, recording.names)) if recording.names else "",
            )
            remedy = Message(
                "Give it without --{role}. Or name its column with --channel.", role=role
            )
            raise ScreeningError(path, cause, remedy)
    signals = {name: recording.signals[name] for name in wanted if name in recording.signals}
    signals = as_readings(path, signals, recording.notes)
    return replace(
        recording,
        signals=signals,
        sound=recording.sound if "sound" in wanted else (),
        unread=tuple(one for one in recording.unread if set(one.signals) & set(wanted)),
    )


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(SIGNATURE_BYTES)


def _read(
    path: Path, options: ReadOptions, roles: Collection[str], wanted: Collection[str]
) -> Recording:
    if not (head := _head(path)):
        raise EmptyRecordingError(path, Message("is empty"), Message("Export or copy it again."))
    if is_edf(head):
        return _polygraph(read_edf(path, options.channels), options)
    if files_of_record(path) is not None:
        return _polygraph(read_wfdb(path, options), options)
    if parser := oximeter_parser(head, options.rate_hz):
        return read_oximeter(path, parser)
    if is_audio(head):
        return _sound(path)
    if is_pod(head):
        return read_oximeter(path, read_pod)
    try:
        sheet = open_sheet(path)
    except NoSignalError:
        with suppress(NoSignalError):  # it may be sound in one of FFmpeg's rarer containers
            return _sound(path)
        raise
    return read_table(sheet, options, roles, wanted)


def _sound(path: Path) -> Recording:
    audio = open_audio(path)
    notes = Notes(list(audio.assumptions), list(audio.warnings))
    starts = (audio.start,) if audio.start else ()
    sound, resets = (SoundPart(audio.source),), audio.start_resets
    return Recording(path, "sound", sound=sound, starts=starts, notes=notes, start_resets=resets)


def _polygraph(recording: Recording, options: ReadOptions) -> Recording:
    if not recording.used:
        raise no_known_channel(recording, options)
    named = frozenset(options.channels.keys() & recording.used.keys())
    return replace(recording, stages=stages_in(recording.annotations), named=named)
