"""The binary files of Viatom (Wellue) and Contec oximeters. All are little endian."""

import re
import struct
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from screening.errors import ScreeningError
from screening.io.recording import (
    MAX_HOURS,
    MAX_OXIMETER_BYTES,
    MAX_S,
    EmptyRecordingError,
    InputFile,
    Notes,
    Recording,
    wrong_length,
)
from screening.messages import Message
from screening.values import Ints, Signal

VIATOM_HEADER = struct.Struct("<BBHBBBBBIH")  # version, mode, start (6), file size, seconds
_FIVE_BYTES = np.dtype([("spo2", "u1"), ("pulse", "<u2"), ("motion", "u1"), ("flags", "u1")])
_THREE_BYTES = np.dtype([("spo2", "u1"), ("pulse", "u1"), ("motion", "u1")])
VIATOM_RECORDS = {3: _FIVE_BYTES, 5: _FIVE_BYTES, 6: _THREE_BYTES}  # by the file's version
VIATOM_PERIODS_S = (4, 2, 1)
VIATOM_DURATION_ERROR_S = 8  # a ring's count of seconds may be off by two records
LEAST_CHANGES = 10  # of the readings, before their pattern says anything about the layout
VIATOM_DATA_AT = 40
RING_S_MARK = bytes.fromhex("0103000000000000")
RING_S_TRAILER = struct.Struct("<I4sIIBBB29x")  # sum, mark, start, count, period, layout, width
RING_S_TRAILER_MARK = bytes.fromhex("48125ada")
CONTEC_FIELDS = struct.Struct("<7I")  # start (6), count
SPOR_STAMP = re.compile(r"(\d\d)/(\d\d)/(\d\d) (\d\d):(\d\d):(\d\d)", re.ASCII)
_EXPORT = Message("Copy it from the oximeter again, or export it as CSV.")

POD_RECORD_BYTES = 6  # SpO2, pulse, 0, perfusion index in tenths of a percent, 0, battery
BATTERY_BITS = 0xC0  # the bars on its display
LEAST_POD_RECORDS = 30


# Viatom rings and the Checkme O2


def is_viatom(file: InputFile) -> bool:
    """Tell whether the file begins with a known version and a real date."""
    return _viatom_start(file.head) is not None


def read_viatom(file: InputFile) -> Recording:
    """Read a Viatom file. Its period is not stored, but follows from its duration and size."""
    path, data = file.path, _content(file.path)
    (size, seconds), layout = VIATOM_HEADER.unpack_from(data)[8:], VIATOM_RECORDS[data[0]]
    if size >= VIATOM_DATA_AT and _viatom_start(data[size:]):
        raise ScreeningError(path, Message("holds several recordings, one after another"), _EXPORT)
    claimed = (size - VIATOM_DATA_AT) // layout.itemsize
    rows = _unpadded(_records_of(data[VIATOM_DATA_AT:], layout.itemsize), claimed)
    records = rows.ravel().view(layout)
    if len(records) != claimed and _viatom_period_s(claimed, seconds) == 4 and _doubled(records):
        records = records[::2]  # some rings write each record twice, and count it once
    fitting_s = _viatom_period_s(len(records), seconds)
    # The claimed size gives the period even when the file is cut off, or has grown since.
    period_s = _viatom_period_s(claimed, seconds)
    period_s = (fitting_s or period_s) if len(records) > claimed else (period_s or fitting_s)
    if period_s is None and len(records):
        cause = Message(
            "claims {seconds} s for {count} samples, which fits no Viatom oximeter",
            seconds=seconds,
            count=len(records),
        )
        raise ScreeningError(path, cause, _EXPORT)
    columns = {name: records[name] for name in ("spo2", "pulse", "motion")}
    misstated = len(records) < claimed if period_s == fitting_s else True
    return _oximeter_recording(
        path, "Viatom binary", columns, period_s or 1, _viatom_start(data), misstated
    )


def _viatom_start(data: bytes) -> datetime | None:
    if len(data) < VIATOM_DATA_AT or data[0] not in VIATOM_RECORDS or data[1] >= 8:
        return None
    return _date(*VIATOM_HEADER.unpack_from(data)[2:8])


def _viatom_period_s(count: int, seconds: int) -> int | None:
    """Return the period at which so many records last that long, in 16 bits that wrap at 18 h."""
    for period_s in VIATOM_PERIODS_S if count > 0 else ():
        error_s = abs((count * period_s - seconds + 2**15) % 2**16 - 2**15)
        if error_s <= min(VIATOM_DURATION_ERROR_S, seconds / 4):
            return period_s
    return None


def _doubled(records: NDArray[np.void]) -> bool:
    """Tell whether the readings change only at every second record."""
    readings = records[["spo2", "pulse"]]
    changes = np.flatnonzero(readings[1:] != readings[:-1])
    return len(changes) >= LEAST_CHANGES and bool((changes % 2).all())


# The O2Ring S


def is_ring_s(file: InputFile) -> bool:
    """Tell whether the file begins with the O2Ring S's mark."""
    return file.head.startswith(RING_S_MARK)


def read_ring_s(file: InputFile) -> Recording:
    """Read an O2Ring S file, whose trailer gives its start and its period."""
    path, data = file.path, _content(file.path)
    body, trailer = data[10:], data[10:][-RING_S_TRAILER.size :]
    name = "O2Ring S binary"
    if len(trailer) < RING_S_TRAILER.size or trailer[4:8] != RING_S_TRAILER_MARK:
        # Pulled before the ring wrote its trailer, or cut off within it.
        rate_hz = file.options.rate_hz
        assumed_s = 1 / rate_hz if rate_hz and rate_hz <= 1 else 1  # no ring is faster than 1 Hz
        cut = body.find(RING_S_TRAILER_MARK, max(0, len(body) - RING_S_TRAILER.size))
        body = body if cut < 4 else body[: cut - 4]
        columns = _ring_s_columns(_records_of(body, _likelier_width(body, 3, 2)))
        recording = _oximeter_recording(path, name, columns, assumed_s, None, misstated=False)
        note = Message(
            "{file} is unfinished, so a reading every {seconds} s was assumed. If the length is "
            "wrong, so is the result: give --rate.",
            file=path.name,
            seconds=f"{assumed_s:g}",
        )
        recording.notes.warnings.append(note)
        return recording
    _, _, start_s, count, period_s, layout, width = RING_S_TRAILER.unpack(trailer)
    body = body[: -RING_S_TRAILER.size]
    width = width or (2 if layout == 0 and len(body) == 2 * count else 3)
    if width not in (2, 3) or period_s > 10:
        cause = Message(
            "has records of {width} bytes every {period_s} s, which fits no O2Ring S",
            width=width,
            period_s=period_s,
        )
        raise ScreeningError(path, cause, _EXPORT)
    records = _unpadded(_records_of(body, width), count)
    # The wall clock, written as if it were UTC.
    start = datetime(1970, 1, 1) + timedelta(seconds=start_s) if start_s > 10**9 else None
    return _oximeter_recording(
        path, name, _ring_s_columns(records), period_s or 1, start, 0 < count != len(records)
    )


def _ring_s_columns(records: Ints) -> dict[str, Ints]:
    motion = {"motion": records[:, 2] & 0x3F} if records.shape[1] == 3 else {}
    return {"spo2": records[:, 0], "pulse": records[:, 1], **motion}


def _likelier_width(body: bytes, *widths: int) -> int:
    """Return the record width at which the first byte, SpO2, moves least from record to record."""

    def roughness(width: int) -> float:
        steps = np.abs(np.diff(_records_of(body, width)[:, 0].astype(int)))
        return float(np.median(steps)) if len(steps) else 0.0

    return min(widths, key=roughness)


# The Wellue POD-2: six bytes a second. Only the file's name has its start.


def is_pod(file: InputFile) -> bool:
    """Tell whether the file's first bytes are a POD-2's records, since it has no header."""
    records = _records_of(file.head, POD_RECORD_BYTES)
    if len(records) < LEAST_POD_RECORDS:
        return False
    spo2, pulse, battery = records[:, 0], records[:, 1], records[:, 5] & BATTERY_BITS
    reading = (spo2 >= 50) & (spo2 <= 100) & (pulse >= 20)
    fits = (reading | np.isin(spo2, (0, 255))) & ~records[:, [2, 4]].any(axis=1)
    steady = np.mean(np.diff(battery) == 0) > 0.9
    # Zeros fit any file's padding, so they are no evidence: readings must outnumber the misfits.
    shown = (reading & fits).sum() > (~fits).sum() or battery.all()
    return bool(fits.mean() > 0.95 and steady and shown)


def read_pod(file: InputFile) -> Recording:
    """Read the records, and warn if the battery ran out: it then skips seconds without a mark."""
    path = file.path
    records = _records_of(_content(path), POD_RECORD_BYTES)
    columns = {"spo2": records[:, 0], "pulse": records[:, 1]}
    recording = _oximeter_recording(path, "Wellue POD-2 binary", columns, 1, None, misstated=False)
    if not (records[:, 5] & BATTERY_BITS).all():
        recording.notes.warnings.append(
            Message(
                "{file}: the oximeter's battery ran out. It then skips readings, so later times "
                "may be wrong.",
                file=path.name,
            )
        )
    return recording


# Contec, also sold as Pulox


def is_contec(file: InputFile) -> bool:
    """Tell whether the file has the header of a .SpO2 file."""
    return _contec_fields(file.head) is not None


def read_contec(file: InputFile) -> Recording:
    """Read a .SpO2 file: a reading a second."""
    path, data = file.path, _content(file.path)
    at, start, count = _contec_fields(data) or (0, None, 0)
    body = data[at:]
    # Some models put two more bytes before each pair. A misstated length cannot tell.
    width = next((w for w in (2, 4) if len(body) == w * count), 0) or _contec_width(body)
    records = _unpadded(_records_of(body, width), count)
    columns = {"spo2": records[:, -2], "pulse": records[:, -1]}
    return _oximeter_recording(path, "Contec .SpO2", columns, 1, start, len(records) != count)


def _contec_fields(data: bytes) -> tuple[int, datetime | None, int] | None:
    """Return where the samples begin, the start and the count; None if this is no such file."""
    at = int.from_bytes(data[:2], "little") + 200
    if not 204 <= at <= len(data) - CONTEC_FIELDS.size or data[2:4] != b"\0\0":
        return None
    *stamp, count = CONTEC_FIELDS.unpack_from(data, at)
    no_clock = stamp[0] == 0 and max(stamp) < 60 and 0 < count <= MAX_S
    start = _date(*stamp)
    return (at + CONTEC_FIELDS.size, start, count) if start or no_clock else None


def _contec_width(body: bytes) -> int:
    fours = _records_of(body, 4)
    return 4 if _spo2_share(fours[:, 2]) > 0.9 > _spo2_share(fours[:, 0]) else 2


def _spo2_share(values: Ints) -> float:
    """Return the share of the values that an oximeter could write as SpO2."""
    return float((((values >= 50) & (values <= 100)) | (values == 127)).sum()) / max(1, len(values))


def is_spor(file: InputFile) -> bool:
    """Tell whether the file has the UTF-16 time stamp of a .spoR file."""
    return _spor_start(file.head) is not None


def read_spor(file: InputFile) -> Recording:
    """Read a .spoR file: the pulse and SpO2, once a second."""
    path, data = file.path, _content(file.path)
    records = _records_of(data[int.from_bytes(data[:2], "little") :], 2)
    columns = {"spo2": records[:, 1], "pulse": records[:, 0]}
    return _oximeter_recording(path, "Contec .spoR", columns, 1, _spor_start(data), misstated=False)


def _spor_start(data: bytes) -> datetime | None:
    if not (found := SPOR_STAMP.match(data[8:42].decode("utf-16-le", "replace"))):
        return None
    month, day, year, *time = map(int, found.groups())
    has_data = 42 <= int.from_bytes(data[:2], "little") < 0xFEFF  # UTF-16 text begins FF FE
    return _date(2000 + year, month, day, *time) if has_data else None


# What all of them share


def _content(path: Path) -> bytes:
    if path.stat().st_size > MAX_OXIMETER_BYTES:
        cause = Message(
            "is past the limit of {limit} MB for an oximeter's file", limit=MAX_OXIMETER_BYTES >> 20
        )
        raise ScreeningError(path, cause, _EXPORT)
    return path.read_bytes()


def _records_of(body: bytes, width: int) -> Ints:
    """Return the whole records of this many bytes, a row each."""
    return np.frombuffer(body, np.uint8, len(body) // width * width).reshape(-1, width)


def _unpadded(records: Ints, count: int) -> Ints:
    """Drop what follows the counted records, if that is only the filling of a block."""
    rest = records[max(0, count) :]
    return records if count <= 0 or (rest.any() and (rest != 0xFF).any()) else records[:count]


def _date(*fields: int) -> datetime | None:
    try:
        return datetime(*fields) if 1970 <= fields[0] <= 2200 else None  # type: ignore[arg-type]
    except (ValueError, OverflowError):
        return None


def _oximeter_recording(
    path: Path,
    name: str,
    columns: dict[str, Ints],
    period_s: float,
    start: datetime | None,
    misstated: bool,
) -> Recording:
    """Make a recording of an oximeter's columns. `misstated` says that its length was wrong."""
    seconds = len(columns["spo2"]) * period_s
    if not 0 < seconds <= MAX_S:
        cause = (
            Message("is past the limit of {limit} hours", limit=MAX_HOURS)
            if seconds
            else Message("holds no samples")
        )
        raise (ScreeningError if seconds else EmptyRecordingError)(path, cause, _EXPORT)
    signals = {key: Signal(values.astype(float), 1 / period_s) for key, values in columns.items()}
    notes = Notes(warnings=[wrong_length(path, seconds)] if misstated else [])
    return Recording(path, name, signals, starts=(start,) if start else (), notes=notes)
