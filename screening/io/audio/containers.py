"""What FFmpeg misses or gets wrong in a sound file: where its streams lie, and when it began."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from itertools import pairwise
from pathlib import Path
from typing import BinaryIO

from screening.errors import ScreeningError
from screening.messages import Message

# Streams, one after another. FFmpeg gives a file of several the length of its first, and times all
# of an AAC file by its first rate. It also steps over damage in MP3 and AAC, which have no time
# stamps, as if no time had passed.

MAX_STREAMS = 10_000
SCAN_BYTES = 1 << 18
# What opens a stream, under FFmpeg's name for the container. An Ogg stream may open with a page
# for each of its tracks.
OPENINGS = {
    "ogg": re.compile(rb"OggS\0\x02\0{8}....\0{4}", re.S),
    "flac": re.compile(rb"fLaC[\0\x80]\0\0\x22"),
    "matroska": re.compile(rb"\x1a\x45\xdf\xa3.{1,8}\x42\x86\x81", re.S),
    "amr": re.compile(rb"#!AMR(-WB)?\n"),
    "asf": re.compile(re.escape(bytes.fromhex("3026b2758e66cf11a6d900aa0062ce6c"))),
}
OPENING_BYTES = 32  # no match of those is longer
OGG_OPENING_PAGE_BYTES = 160  # at most, for Opus, Vorbis, FLAC, Speex, Theora and Skeleton
HEADER_BYTES = 6  # of an MP3 or AAC frame, enough for its size
LEAST_FRAMES = 4  # in a row, to tell frames from bytes that look like a header by chance
# ISO 11172-3 and 13818-3: kbit/s by (MPEG-1, layer), and Hz by version.
_LOW_KBPS = (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160)
MPEG_KBPS = {
    (True, 2): (32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384),
    (True, 3): (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
    (False, 2): _LOW_KBPS,
    (False, 3): _LOW_KBPS,
}
MPEG_HZ = {3: (44100, 48000, 32000), 2: (22050, 24000, 16000), 0: (11025, 12000, 8000)}

# Given bytes and a place: the header's bits that stay the same in a stream, and the frame's size.
FrameHeader = Callable[[bytes, int], tuple[int, int] | None]


@dataclass(frozen=True)
class ByteRange:
    first: int
    stop: int
    damaged_before: int = 0  # bytes between it and the last range that were once sound


def find_streams(path: Path, container: str) -> list[ByteRange]:
    """Return the streams in order; none if an MP3 or AAC file has no run of frames."""
    size = path.stat().st_size
    with path.open("rb") as file:
        if container in FRAME_HEADERS:
            found = _frame_runs(file, size, FRAME_HEADERS[container])
        else:
            starts = _stream_starts(file, size, container)
            found = (ByteRange(*pair) for pair in pairwise([0, *starts, size]))
        ranges = [one for one, _ in zip(found, range(MAX_STREAMS + 1), strict=False)]
    if len(ranges) > MAX_STREAMS:
        cause = Message("is broken in more than {limit:,} places", limit=MAX_STREAMS)
        raise ScreeningError(path, cause, Message("Copy it from the recorder again."))
    return ranges


def mp4_boxes(file: BinaryIO, stop: int, at: int = 0) -> Iterator[tuple[bytes, int, ByteRange]]:
    """Yield the name, place and content of each MP4 box in a range, as far as they are whole."""
    while True:
        file.seek(at)
        head = file.read(16)
        wide = head[:4] == b"\0\0\0\1"
        length = int.from_bytes(head[8:] if wide else head[:4])
        if length < 8 or at + length > stop:
            return
        yield head[4:8], at, ByteRange(at + (16 if wide else 8), at + length)
        at += length


def _stream_starts(file: BinaryIO, size: int, container: str) -> list[int]:
    """Return where each stream after the first begins."""
    if container == "mov":
        return [at for name, at, _ in mp4_boxes(file, size) if name == b"ftyp"][1:]
    starts: list[int] = []
    for at in range(0, size if container in OPENINGS else 0, SCAN_BYTES):
        file.seek(at)
        found = OPENINGS[container].finditer(file.read(SCAN_BYTES + OPENING_BYTES))
        starts += [at + match.start() for match in found if match.start() < SCAN_BYTES]
        if len(starts) > 2 * MAX_STREAMS:
            break
    apart = OGG_OPENING_PAGE_BYTES if container == "ogg" else 0
    return [at for before, at in pairwise(starts) if at - before > apart]


def _frame_runs(file: BinaryIO, size: int, header: FrameHeader) -> Iterator[ByteRange]:
    """Yield each unbroken run of frames of one rate."""
    at, damaged, any_found = 0, 0, False
    while at < size:
        file.seek(at)
        data = file.read(SCAN_BYTES // 16)
        if tag := tag_bytes(data):
            at += tag
            continue
        stop, frames = _follow(file, at, header) if header(data.ljust(8), 0) else (at, 0)
        if frames >= LEAST_FRAMES:
            # The first run keeps the tags before it, which may tell when the recording began.
            yield ByteRange(at if any_found or damaged else 0, min(stop, size), damaged * any_found)
            at, damaged, any_found = stop, 0, True
            continue
        places = (match.start() for match in re.finditer(b"\xff", data[:-HEADER_BYTES]))
        step = next((i for i in places if i and header(data, i)), len(data) - HEADER_BYTES)
        at, damaged = at + max(1, step), damaged + max(1, step)


def tag_bytes(data: bytes) -> int:
    """Return the size of the ID3 tag with which the data begins, or 0."""
    if re.match(rb"ID3[\2-\4]..[\0-\x7f]{4}", data, re.S):
        return 10 + sum(byte << 7 * i for i, byte in enumerate(data[9:5:-1]))
    return 128 if data.startswith(b"TAG") else 0


def _follow(file: BinaryIO, at: int, header: FrameHeader) -> tuple[int, int]:
    """Return where the frames that begin here end, and their count."""
    kind, frames = None, 0
    while True:
        file.seek(at)
        data = file.read(SCAN_BYTES if frames >= LEAST_FRAMES else HEADER_BYTES)
        place, last = 0, len(data) - HEADER_BYTES
        while place <= last:
            if (frame := header(data, place)) is None or frame[0] != (kind := kind or frame[0]):
                return at + place, frames
            place, frames = place + frame[1], frames + 1
        if place == 0:
            return at, frames
        at += place


def _mpeg_header(data: bytes, at: int) -> tuple[int, int] | None:
    return _MPEG_FRAMES.get(data[at : at + 3])


def _mpeg_frames() -> Iterator[tuple[bytes, tuple[int, int]]]:
    """Yield every valid first three bytes of a layer II or III frame, and what they say."""
    for bits in range(0xE000, 0x10000):
        version, layer = bits >> 11 & 3, 4 - (bits >> 9 & 3)
        speed, rate, padding = bits >> 4 & 15, bits >> 2 & 3, bits >> 1 & 1
        if version in MPEG_HZ and layer in (2, 3) and 0 < speed < 15 and rate < 3:
            samples = 576 if layer == 3 and version != 3 else 1152
            kbps = MPEG_KBPS[version == 3, layer][speed - 1]
            size = samples * kbps * 125 // MPEG_HZ[version][rate] + padding
            yield b"\xff" + bits.to_bytes(2), (bits & 0xFE0C, size)


def _adts_header(data: bytes, at: int) -> tuple[int, int] | None:
    if data[at] != 0xFF or data[at + 1] & 0xF6 != 0xF0:
        return None
    size = (data[at + 3] & 3) << 11 | data[at + 4] << 3 | data[at + 5] >> 5
    return (data[at + 2] | 2, size) if size > HEADER_BYTES else None


_MPEG_FRAMES = dict(_mpeg_frames())
FRAME_HEADERS: dict[str, FrameHeader] = {"mp3": _mpeg_header, "aac": _adts_header}


# The start, from the tags

STAMP = re.compile(
    r"(\d{4})\D(\d\d)\D(\d\d)[T ](\d\d)\D(\d\d)\D(\d\d)(\.\d+)? ?(Z|[+-]\d\d:?\d\d)?( local)?"
)
# An offset of zero mostly means "in UTC, wherever I am". This zone says that it is the wall clock.
GREENWICH = timezone(timedelta(0), "Greenwich")
# Recorders whose clock was never set count from 1904, 1970, 1980 or 2000.
YEARS = range(2001, 2200)
LONGEST_STAMP_BYTES = 64


def parse_stamp(text: str) -> datetime | None:
    """Parse a date with a time, zone-aware if it gives a zone. Return None for a date alone."""
    if not (parts := STAMP.match(text.strip())) or int(parts[1]) not in YEARS:
        return None
    try:
        stamp = datetime.fromisoformat("{}-{}-{}T{}:{}:{}{}{}".format(*parts.groups("")))
    except ValueError:
        return None
    return stamp.replace(tzinfo=GREENWICH) if parts[9] and hides_zone(stamp) else stamp


def local_stamp(start: datetime) -> str:
    """Write a zone-aware start so that `parse_stamp` takes its zone for the sleeper's own."""
    return f"{start.isoformat(timespec='milliseconds')} local"


def hides_zone(start: datetime) -> bool:
    """Tell whether a start is in UTC, and so says nothing about the sleeper's wall clock."""
    return start.utcoffset() == timedelta(0) and start.tzname() != GREENWICH.tzname(None)


def tagged_start(tags: Mapping[str, str]) -> datetime | None:
    """Return the start that the recorder wrote among a container's tags, or None."""
    tags = {name.lower(): value for name, value in tags.items()}
    names = ("com.apple.quicktime.creationdate", "date")
    return next(filter(None, (parse_stamp(tags.get(name, "")) for name in names)), None)


def mp4_date(path: Path) -> datetime | None:
    """Return the start in `moov/udta/date`, where Voice Memos keeps it. FFmpeg skips that box."""
    with path.open("rb") as file:
        within = [ByteRange(0, path.stat().st_size)]
        for wanted in b"moov", b"udta", b"date":
            boxes = (box for one in within for box in mp4_boxes(file, one.stop, one.first))
            within = [content for name, _, content in boxes if name == wanted]
        if not within:
            return None
        text_bytes = within[0].stop - file.seek(within[0].first)
        return parse_stamp(
            file.read(min(max(0, text_bytes), LONGEST_STAMP_BYTES)).decode("latin-1")
        )


def creation_start(tags: Mapping[str, str], duration_s: float) -> datetime | None:
    """Return the start that `creation_time` implies. Exporting or sharing a file resets it."""
    tags = {name.lower(): value for name, value in tags.items()}
    stamp = parse_stamp(tags.get("creation_time", ""))
    at_end = any(name.startswith("com.android.") for name in tags)
    return stamp and stamp - timedelta(seconds=duration_s if at_end else 0)
