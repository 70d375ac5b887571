"""A WFDB record, as PhysioNet publishes them: a text header and the files of samples it names."""

import re
from dataclasses import replace
from datetime import datetime
from functools import cache
from pathlib import Path
from typing import Any

from screening.errors import ScreeningError, import_extra
from screening.io.channels import Labelled
from screening.io.edf.channels import choose_channels, recording_of
from screening.io.options import NO_DATE, ReadOptions
from screening.io.recording import MAX_SAMPLES, InputFile, Recording, check_length, wrong_length
from screening.messages import Message
from screening.values import Signal

HEADER_SUFFIX = ".hea"  # the library finds a header by this alone
MAX_WFDB_HEADER_BYTES = 1 << 20
RECORD_LINE = re.compile(r"[-\w]+(/\d+)?\s+\d+(\s+[\d.].*)?")
BITS_PER_SAMPLE = {
    "8": 8, "80": 8, "16": 16, "61": 16, "160": 16, "24": 24, "32": 32, "212": 12,
    "310": 32 / 3, "311": 32 / 3,
}  # fmt: skip
HARMLESS_SHORTFALL_S = 5  # Apnea-ECG's combined headers claim up to a few seconds too many


def is_wfdb(file: InputFile) -> bool:
    """Tell whether the file is the header of a WFDB record."""
    return files_of_record(file.path) is not None


def files_of_record(header: Path) -> list[Path] | None:
    """Return the files beside a WFDB header that it names, or None if it is no such header."""
    if header.suffix != HEADER_SUFFIX or not header.is_file():
        return None
    with header.open("rb") as file:
        text = file.read(MAX_WFDB_HEADER_BYTES).decode("ascii", "ignore")
    lines = [line.strip() for line in text.splitlines() if line.strip()[:1] not in ("", "#")]
    if not lines or not (record := RECORD_LINE.fullmatch(lines[0])):
        return None
    names = dict.fromkeys(line.split()[0] for line in lines[1:])
    # A record in segments names other records, each with a header and samples of its own.
    suffixes = (HEADER_SUFFIX, ".dat") if record[1] else ("",)
    return [
        header.with_name(name + suffix)
        for name in names
        for suffix in suffixes
        if re.fullmatch(r"[-\w]+(\.\w+)?", name)
    ]


def header_for(path: Path) -> Path:
    """Return the WFDB header that names this file of samples, or else the path itself."""
    header = path.parent / f"{path.stem}{HEADER_SUFFIX}"
    return header if path in (files_of_record(header) or ()) else path


def read_wfdb(path: Path, options: ReadOptions) -> Recording:
    """Read the record's channels that have usual labels, or that `options.channels` names."""
    try:
        wfdb = import_extra("wfdb", "physionet")
    except ScreeningError as error:
        cause = Message("is a WFDB record, and the wfdb library is not installed")
        raise ScreeningError(path, cause, error.parts.remedy) from error
    try:
        return _read(wfdb, path, options)
    except FileNotFoundError as error:
        cause = Message(
            "names the file {file}, which is not beside it", file=Path(error.filename or "").name
        )
        raise ScreeningError(path, cause, Message("Download the whole record.")) from error
    except (ScreeningError, MemoryError):
        raise
    except Exception as error:  # wfdb has no root exception: damage surfaces as any kind
        raise ScreeningError(
            path, Message("is a damaged WFDB record"), Message("Download it again.")
        ) from error


def _read(wfdb: Any, path: Path, options: ReadOptions) -> Recording:
    name = str(path.absolute().with_suffix(""))
    header = wfdb.rdheader(name, rd_segments=True)
    layout = next(filter(None, getattr(header, "segments", None) or [header]))
    channels = [
        Labelled(label or "", "", layout.units[at] or "", header.fs * layout.samps_per_frame[at])
        for at, label in enumerate(layout.sig_name or ())
    ]
    selection = choose_channels(path, channels, options.channels)
    selection.pop("sound", None)

    @cache
    def frames(place: int) -> int:
        count = _frames_held(path, header, place) if layout is header else header.sig_len
        check_length(path, count / header.fs)
        if not 0 < count * sum(layout.samps_per_frame) <= MAX_SAMPLES:
            cause = (
                Message("has more than {limit:,} samples", limit=MAX_SAMPLES)
                if count
                else Message("holds no samples")
            )
            raise ScreeningError(path, cause, Message("Give the whole record of one night."))
        return count

    def read(place: int, _: str) -> tuple[Signal, float]:
        stop = frames(place) if header.sig_len else None
        record = wfdb.rdrecord(name, sampto=stop, channels=[place], smooth_frames=False)
        step = 1 / (layout.adc_gain[place] or 1)
        return Signal(record.e_p_signal[0], channels[place].rate_hz), step

    recording = recording_of(path, "WFDB record", channels, selection, read, options.channels)
    held_s = min((signal.duration_s for signal in recording.signals.values()), default=None)
    if held_s and held_s < (header.sig_len or 0) / header.fs - HARMLESS_SHORTFALL_S:
        recording.notes.warnings.append(wrong_length(path, held_s))
    companions = tuple(file for file in files_of_record(path) or () if file.is_file())
    return replace(recording, starts=_starts(header), companions=companions)


def _frames_held(path: Path, header: Any, place: int) -> int:
    """Return the header's count of frames, or fewer if the channel's file ends sooner."""
    file_name = header.file_name[place]
    size = (path.parent / file_name).stat().st_size - (header.byte_offset[place] or 0)
    if (bits := BITS_PER_SAMPLE.get(header.fmt[place])) is None:  # compressed
        return int(header.sig_len)
    pairs = zip(header.file_name, header.samps_per_frame, strict=True)
    held = max(0, int(size * 8 / bits / sum(count for file, count in pairs if file == file_name)))
    return min(held, header.sig_len or held)


def _starts(header: Any) -> tuple[datetime, ...]:
    clock, day = header.base_time, header.base_date
    if clock is None or not (day or clock.hour or clock.minute or clock.second):
        return ()
    return (datetime.combine(day or NO_DATE, clock),)
