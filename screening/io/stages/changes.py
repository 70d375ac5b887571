"""Stage lists in local time on a night when the clocks change."""

from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from screening.io.recording import Notes
from screening.io.stages.names import STAGES
from screening.io.stages.spans import JOINT_S, Entries, epoch_of
from screening.io.timing.order import HOUR_S, clocks_changed
from screening.messages import Message


def without_clock_change(
    path: Path, entries: Entries, zero: datetime, time_zone: str | None, notes: Notes
) -> Entries:
    """Keep the times as before the change, as the recordings' are. Rows are in the file's order."""
    staged = entries.meaning(*STAGES)
    if len(staged) < 2:
        return entries
    epoch_s = epoch_of(entries)
    steps_s, lengths_s = np.diff(staged.starts_s), (staged.ends_s - staged.starts_s)[:-1]
    usual_s = np.where(np.isnan(lengths_s), epoch_s or np.nan, lengths_s)
    # In autumn the next row starts an hour early, or a row ends before it starts.
    back = (np.abs(steps_s + HOUR_S - usual_s) <= JOINT_S) | ((lengths_s < 0) & (steps_s < 0))
    for at in np.flatnonzero(back)[:10]:
        if (zero + timedelta(seconds=staged.starts_s[at + 1])).hour < 4:
            notes.assumptions.append(clocks_changed(path))
            row, ends_late = staged.rows[at], lengths_s[at] < 0
            return replace(
                entries,
                starts_s=entries.starts_s + HOUR_S * (entries.rows > row),
                ends_s=entries.ends_s + HOUR_S * (entries.rows > row - ends_late),
            )
    for at in np.flatnonzero(steps_s > HOUR_S)[:1000]:
        first, last = (zero + timedelta(seconds=s) for s in staged.starts_s[at : at + 2])
        if (after := _skipped_hour(first, last, time_zone)) is None:
            continue
        # Without a zone, only an hour that has no row shows that it was skipped.
        if not time_zone and not abs(steps_s[at] - HOUR_S - usual_s[at]) <= JOINT_S:
            note = Message(
                "{file}: if the clocks went forward in this night, give --time-zone.",
                file=path.name,
            )
            notes.warnings.append(note)
            break
        notes.assumptions.append(clocks_changed(path))
        after_s = (after - zero).total_seconds()
        return replace(
            entries,
            starts_s=entries.starts_s - HOUR_S * (entries.starts_s >= after_s),
            ends_s=entries.ends_s - HOUR_S * (entries.ends_s >= after_s),
        )
    return entries


def _skipped_hour(first: datetime, last: datetime, time_zone: str | None) -> datetime | None:
    """Return the end of an hour between two times that the clocks skip, or in some zone may."""
    after = first.replace(minute=0, second=0, microsecond=0) + timedelta(hours=2)
    while after <= min(last, first + timedelta(hours=4)):
        if time_zone:
            skipped = (after - timedelta(minutes=30)).replace(tzinfo=ZoneInfo(time_zone))
            if skipped.replace(fold=1).timestamp() < skipped.timestamp():
                return after
        elif after.weekday() == 6 and after.month in (3, 4, 9, 10) and 1 <= after.hour <= 4:
            return after
        after += timedelta(hours=1)
    return None
