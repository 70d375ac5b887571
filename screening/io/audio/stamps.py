"""When a sound recording began, from its tags."""

import re
from collections.abc import Mapping
from datetime import datetime, timedelta, timezone
from pathlib import Path

from screening.io.audio.streams import ByteRange, mp4_boxes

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
