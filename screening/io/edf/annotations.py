"""EDF+ annotations, and the time stamp that opens each record."""

import re

import numpy as np

from screening.io.edf.records import Records, damaged, decode
from screening.messages import Message
from screening.values import Floats, Span

MAX_ANNOTATION_BYTES = 1 << 28
MAX_ANNOTATIONS = 1_000_000
# Onset, optional duration, then texts that each end in \x14.
ENTRY = re.compile(rb"([+-]\d{1,12}(?:\.\d*)?)(?:\x15(\d{1,12}(?:\.\d*)?)?)?\x14(.*)", re.DOTALL)


def read_annotations(records: Records) -> tuple[Floats, list[Span]]:
    """Return when each record begins, and the annotations, in seconds from the header's start."""
    channels = [channel for channel in records.channels if channel.is_annotations]
    size = sum(channel.samples for channel in channels) * records.width * records.count
    if size > MAX_ANNOTATION_BYTES:
        raise damaged(
            records.path,
            Message("its annotations exceed {limit:,} bytes", limit=MAX_ANNOTATION_BYTES),
        )
    stamps_s, spans = np.full(records.count, np.nan), []
    for channel in channels:
        rows = (row for chunk in records.chunks(channel, 0, records.count) for row in chunk)
        for record, row in enumerate(rows):
            for place, raw in enumerate(row.tobytes().rstrip(b"\0").split(b"\0")):
                if not (entry := ENTRY.match(raw)):
                    continue
                onset_s, texts = float(entry[1]), entry[3].split(b"\x14")
                if place == 0 and channel is channels[0] and not texts[0]:
                    stamps_s[record] = onset_s
                end_s = onset_s + float(entry[2] or 0)
                spans += [Span(onset_s, end_s, decode(text)) for text in texts if text]
                if len(spans) > MAX_ANNOTATIONS:
                    raise damaged(
                        records.path,
                        Message("it has over {limit:,} annotations", limit=MAX_ANNOTATIONS),
                    )
    return _onsets_s(records, stamps_s), sorted(spans, key=lambda span: span.start_s)


def _onsets_s(records: Records, stamps_s: Floats) -> Floats:
    if not records.discontinuous or not records.record_s:
        return np.nan_to_num(stamps_s[0]) + np.arange(records.count) * records.record_s
    if np.isnan(stamps_s).any() or (np.diff(stamps_s) < 0.9 * records.record_s).any():
        raise damaged(
            records.path, Message("it has gaps, but its records' times are missing or overlap")
        )
    return stamps_s
