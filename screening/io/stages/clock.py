"""A stage list on the night's clock: its zone, a change of the clocks, and which sleep is meant."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import cached_property
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from screening.errors import ScreeningError
from screening.io.options import ROLES, SIGNALS, ReadOptions
from screening.io.recording import Notes, Recording
from screening.io.stages.listing import Listing
from screening.io.stages.spans import JOINT_S, STAGES, Entries, covered_s, epoch_of, gaps_s
from screening.io.stages.timing import zone_of
from screening.io.timing.placing import place
from screening.io.timing.starts import is_dated
from screening.io.timing.times import HOUR_S, clocks_changed, may_follow_skipped_hour
from screening.messages import Message
from screening.values import Floats

BETWEEN_SLEEPS_S = 4 * 3600  # without a stage
UNKNOWN_ZONE_S = 14 * 3600  # the most that local time differs from UTC
CLEARLY_MORE = 1.25  # times as much of the night must be staged, to doubt that times are in UTC


@dataclass(frozen=True, eq=False)
class Recorded:
    """The recordings beside which a stage list is read."""

    recordings: Sequence[Recording]
    options: ReadOptions

    @property
    def length_s(self) -> float:
        return max(sum(r.span_s[1] for r in self.recordings if name in r.names) for name in SIGNALS)

    @cached_property
    def start(self) -> datetime | None:
        """The local clock at the night's start, if it has a date."""
        if not self.recordings:
            return None
        keys = {
            "",
            *ROLES,
            *SIGNALS,
            *(n for r in self.recordings for n in (r.path.name, str(r.path))),
        }
        starts = {key: start for key, start in self.options.starts.items() if key in keys}
        trusted = self.options.trust_clock if self.options.trust_clock in keys else None
        options = replace(self.options, starts=starts, offsets_s={}, trust_clock=trusted)
        return place(self.recordings, options, Notes()).dated_start

    def second_of_start(self, zero: datetime) -> float:
        """Return the night's start in the seconds of a list whose clock reads `zero` at 0."""
        assert self.start
        if zero.tzinfo and (self.options.time_zone or not zero.utcoffset()):
            zone = ZoneInfo(self.options.time_zone) if self.options.time_zone else None
            return self.start.replace(tzinfo=zone).timestamp() - zero.timestamp()
        return (self.start - zero.replace(tzinfo=None)).total_seconds()

    def staged_s(self, entries: Entries, zero: datetime) -> float:
        """Return how much of the night the stages cover."""
        first_s, staged = self.second_of_start(zero), entries.meaning(*STAGES)
        starts_s, ends_s = np.clip(
            [staged.starts_s, staged.ends_s], first_s, first_s + self.length_s
        )
        return covered_s(replace(staged, starts_s=starts_s, ends_s=ends_s))


def on_the_nights_clock(
    listing: Listing,
    entries: Entries,
    zeros: tuple[datetime, ...],
    recorded: Recorded,
    notes: Notes,
) -> tuple[Entries, tuple[datetime, ...]]:
    """Return the night's rows, and the clock at second 0 in the zone that they give."""
    staged, near = entries.meaning(*STAGES), 0
    is_on_a_day = is_dated(zeros[0] + timedelta(seconds=staged.starts_s[0]))
    several = is_on_a_day and len(_sleeps_s(entries)) > 1
    if several and recorded.start:
        zeros = (max(zeros, key=lambda zero: recorded.staged_s(entries, zero)),)
        near = int(np.argmin(np.abs(staged.starts_s - recorded.second_of_start(zeros[0]))))
    row = int(staged.rows[near])  # the offset changes with the season
    zone, heading = zone_of(listing, row) or (None, "")
    if zone and zeros[0].tzinfo:
        zeros = tuple(zero.astimezone(zone) for zero in zeros)
    elif zone and heading == "time offset" and len(zeros) == 1:
        local = zeros[0].replace(tzinfo=zone)
        zeros = (_utc_or_local(listing.path, entries, local, recorded, notes),)
    if several:
        entries = _of_the_night(listing.path, entries, zeros[0], recorded, notes)
    return entries, zeros


def _utc_or_local(
    path: Path, entries: Entries, local: datetime, recorded: Recorded, notes: Notes
) -> datetime:
    """Return the clock at second 0 of Samsung's list, whose times are UTC beside an offset.

    `local` reads them as local time, which is taken only if the recordings clearly bear it out.
    """
    utc = local.replace(tzinfo=UTC).astimezone(local.tzinfo)
    if not local.utcoffset():
        return local.replace(tzinfo=None)
    if recorded.start and recorded.staged_s(entries, local) > CLEARLY_MORE * recorded.staged_s(
        entries, utc
    ):
        note = Message(
            "{file}: its times were taken as local time. If they are not, give --offset.",
            file=path.name,
        )
        notes.assumptions.append(note)
        return local
    note = Message(
        "{file}: its times were taken as UTC and moved to {zone}. If they are not, give --offset.",
        file=path.name,
        zone=str(local.tzinfo),
    )
    notes.assumptions.append(note)
    return utc


# Which sleep is meant, since a watch exports every night at once


def _sleeps_s(entries: Entries) -> Floats:
    """Return the start and the end of each stretch of stages that lies hours from the others."""
    staged = entries.meaning(*STAGES).in_order()
    breaks = gaps_s(staged) > BETWEEN_SLEEPS_S
    ends_s = np.maximum.accumulate(staged.ends_s)
    return np.column_stack([staged.starts_s[np.r_[True, breaks]], ends_s[np.r_[breaks, True]]])


def _of_the_night(
    path: Path, entries: Entries, zero: datetime, recorded: Recorded, notes: Notes
) -> Entries:
    """Keep the rows of the sleeps that overlap the recordings, out of a list of several."""
    sleeps = _sleeps_s(entries)
    first, last = (f"{zero + timedelta(seconds=at_s):%Y-%m-%d}" for at_s in sleeps[[0, -1], 0])
    held = Message(
        "holds the stages of {count} sleeps, from {first} to {last}",
        count=len(sleeps),
        first=first,
        last=last,
    )
    if recorded.start is None:
        remedy = Message(
            "Keep only that night's rows. Or say when the recordings began with --start."
        )
        raise ScreeningError(
            path, Message("{held}, and the recordings have no date", held=held), remedy
        )
    start_s = recorded.second_of_start(zero)
    apart_s = np.maximum(sleeps[:, 0] - start_s - recorded.length_s, start_s - sleeps[:, 1])
    kept = sleeps[apart_s < 0]
    if zero.tzinfo and not zero.utcoffset() and not recorded.options.time_zone and not len(kept):
        near = np.abs(sleeps[:, 0] - start_s) < UNKNOWN_ZONE_S
        kept = sleeps[near] if near.sum() == 1 else kept
    if not len(kept):
        cause = Message(
            "{held}, and none at the recordings' time, {start:%Y-%m-%d %H:%M}",
            held=held,
            start=recorded.start,
        )
        remedy = Message(
            "Export that night, or leave it out. Or correct a clock with --start or --time-zone."
        )
        raise ScreeningError(path, cause, remedy)
    note = Message(
        "{file} holds the stages of {count} sleeps. Only those of this night were used.",
        file=path.name,
        count=len(sleeps),
    )
    notes.assumptions += [note] * (len(kept) < len(sleeps))
    return entries.only((entries.ends_s > kept[0, 0]) & (entries.starts_s < kept[-1, 1]))


# A list in local time, on a night when the clocks change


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
        elif may_follow_skipped_hour(after):
            return after
        after += timedelta(hours=1)
    return None
