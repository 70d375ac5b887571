"""A file to a hypnogram: a table, XML or EDF+ annotations."""

import re
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from screening.errors import ScreeningError
from screening.io.edf.reader import read_edf
from screening.io.edf.records import is_edf
from screening.io.recording import NoSignalError, Notes, Recording, reading
from screening.io.stages import checks
from screening.io.stages.changes import without_clock_change
from screening.io.stages.choice import Chosen, choose_rows
from screening.io.stages.clock import zone_of
from screening.io.stages.codes import meanings_of
from screening.io.stages.listing import Listing, open_listing
from screening.io.stages.names import OTHER, STAGES, UNKNOWN
from screening.io.stages.night import Recorded, of_the_night, sleeps_s, utc_or_local
from screening.io.stages.spans import (
    AASM_EPOCH_S,
    Entries,
    annotated_entries,
    apart_from,
    epoch_of,
    extent_s,
    stages_of,
    with_ends,
)
from screening.io.stages.timing import ADD_TIMES, DURATION_TITLE, HOW_TO_WRITE_TIMES, Timer, Timing
from screening.io.stages.units import stated_s
from screening.io.stages.xml import is_xml, open_xml
from screening.io.timing.order import unreadable_rows
from screening.io.timing.starts import is_dated
from screening.messages import Message

STAGE_FILE_NAME = re.compile(r"hypno|stag(e|ing)", re.IGNORECASE)
MOST_UNTIMED_SHARE = 0.02  # of the rows of stages
LEAST_EVENT_ROW_SHARE = 0.1
LATEST_MOMENT_S = 8e9  # from any zero that a clock has; later is past the calendar's use


def read_stages(path: Path, recorded: Recorded, *, told: bool) -> Recording | None:
    """Read the file as a hypnogram, or return None. `told` says that it was given as one."""
    with reading(path):
        with path.open("rb") as file:
            head = file.read(256)
        try:
            if is_edf(head):
                return _from_annotations(path)
            listing = open_xml(path) if is_xml(head) else open_listing(path)
        except NoSignalError:
            return None
    hinted = told or bool(STAGE_FILE_NAME.search(path.name))
    if not listing or not (chosen := choose_rows(listing, recorded.options, told=hinted)):
        return None
    return _from_listing(chosen, recorded, told=told)


def with_own_stages(recording: Recording, recorded: Recorded) -> Recording:
    """Return a table of signals with the stages that one of its columns gives."""
    options = recorded.options
    if options.rate_hz:  # a row without a time is a sample
        options = replace(options, epoch_s=1 / options.rate_hz)
    with reading(recording.path):
        listing = open_listing(recording.path)
    if not listing or not (chosen := choose_rows(listing, options, told=False)):
        cause = Message("has a column of sleep stages that cannot be read beside its signals")
        raise ScreeningError(recording.path, cause, Message("Save them apart, as time_s,stage."))
    timing, entries = _entries(chosen, replace(recorded, options=options), recording.notes)
    entries = with_ends(replace(entries, ends_s=entries.ends_s * np.nan))
    checks.check_labels(listing, chosen.column, entries, recording.notes)
    by_s = recording.span_s[0] - float(np.nanmin(timing.starts.seconds))
    return replace(recording, stages=tuple(span.shifted(by_s) for span in stages_of(entries)))


def _from_annotations(path: Path) -> Recording | None:
    edf, notes = read_edf(path), Notes()
    if not (stages := stages_of(entries := annotated_entries(edf.annotations))):
        return None
    checks.check_coverage(path, entries, None, notes)
    return Recording(path, "hypnogram", stages=stages, starts=edf.starts, notes=notes)


def _from_listing(chosen: Chosen, recorded: Recorded, *, told: bool) -> Recording | None:
    listing, path, notes = chosen.listing, chosen.listing.path, Notes()
    timing, given = _entries(chosen, recorded, notes)
    claimed_s = stated_s(listing, DURATION_TITLE)
    entries = with_ends(given, given.starts_s.min(initial=np.inf) + (claimed_s or 0))
    if _is_another_table(chosen, timing, given, entries, told=told):
        return None
    entries = _without_events(entries, chosen)
    zeros = timing.starts.zeros
    if zeros and len(entries.meaning(*STAGES)):
        entries, zeros = _on_the_nights_clock(listing, entries, zeros, recorded, notes)
    checks.check_labels(listing, chosen.column, entries, notes)
    checks.check_agreement(listing, chosen.column, entries)
    if not (stages := stages_of(entries)):
        raise ScreeningError(path, Message("has no sleep stages"), ADD_TIMES)
    if timing.counted and len(listing.headings) > 1 and not recorded.options.epoch_s:
        _check_epochs(path, entries, recorded.length_s)
    checks.check_coverage(path, entries, claimed_s, notes)
    _note_open_end(path, given, entries, notes)
    origin_s = stages[0].start_s if zeros else 0.0
    return Recording(
        path,
        "hypnogram",
        stages=tuple(span.shifted(-origin_s) for span in stages),
        starts=tuple(zero + timedelta(seconds=origin_s) for zero in zeros),
        date_orders=timing.starts.orders if len(zeros) > 1 else (),
        notes=notes,
    )


def _entries(chosen: Chosen, recorded: Recorded, notes: Notes) -> tuple[Timing, Entries]:
    """Return the rows that have a time, with what each means, in the file's order."""
    listing, options = chosen.listing, recorded.options
    timer = Timer(listing, chosen.staged, options, recorded.length_s, notes)
    timing = timer.timing(chosen.alike)
    starts_s, zeros = timing.starts.seconds, timing.starts.zeros
    lengths_s = timing.lengths_s
    steps_s = np.diff(np.unique(starts_s[chosen.staged & np.isfinite(starts_s)]))
    by_epoch = not zeros or bool(len(steps_s) and np.quantile(steps_s, 0.9) <= AASM_EPOCH_S + 1)
    timed = (np.abs(starts_s) < LATEST_MOMENT_S) & ~(np.abs(lengths_s) > LATEST_MOMENT_S)
    meanings = meanings_of(
        listing, chosen.column, timed, options.stage_codes, notes, by_epoch=by_epoch
    )
    meanings = meanings.where(chosen.listed, OTHER)
    entries = Entries(
        starts_s, starts_s + lengths_s, meanings.to_numpy(str), np.arange(len(meanings))
    )
    _check_timed(listing, entries.only(~timed).meaning(*STAGES), entries, notes)
    entries = entries.only(timed & (entries.meanings != OTHER))
    if zeros and not zeros[0].tzinfo:
        entries = without_clock_change(listing.path, entries, zeros[0], options.time_zone, notes)
    backward = entries.only(entries.ends_s < entries.starts_s).meaning(*STAGES)
    if len(backward):
        cause = Message(
            "has a stage that ends before it starts ({row!r})", row=_row(listing, backward)
        )
        raise ScreeningError(listing.path, cause, Message("Correct that row, or leave it out."))
    return timing, entries.only(~(entries.ends_s < entries.starts_s))


def _row(listing: Listing, entries: Entries) -> str:
    return ",".join(listing.cells.iloc[entries.rows[0]])[:80]


def _check_timed(listing: Listing, untimed: Entries, entries: Entries, notes: Notes) -> None:
    """Warn of a few stages whose time cannot be read, and refuse more."""
    if len(untimed) > MOST_UNTIMED_SHARE * len(entries.meaning(*STAGES)):
        cause = Message(
            "has stages whose times cannot be read, such as {row!r}", row=_row(listing, untimed)
        )
        raise ScreeningError(listing.path, cause, HOW_TO_WRITE_TIMES)
    if len(untimed):
        notes.warnings.append(unreadable_rows(listing.path, len(untimed)))


def _is_another_table(
    chosen: Chosen, timing: Timing, given: Entries, entries: Entries, *, told: bool
) -> bool:
    """Tell whether the rows only mention stages: events with the stage of each, or totals."""
    staged = given.meaning(*STAGES)
    if timing.counted and not told and len(set(staged.meanings)) == len(staged) > 2:
        return True
    events = chosen.events[staged.rows]
    if not len(staged) or events.mean() < LEAST_EVENT_ROW_SHARE:
        return False
    if np.isfinite(staged.ends_s).any():
        return not checks.is_filled(entries)
    epoch_s = epoch_of(staged.only(~events)) or epoch_of(staged)
    return not (epoch_s and epoch_s <= AASM_EPOCH_S + 1) and (not told or events.mean() > 0.5)


def _without_events(entries: Entries, chosen: Chosen) -> Entries:
    """Drop the events that bear the stage in which they began, unless they stand for an epoch."""
    events = chosen.events[entries.rows]
    alone = apart_from(entries.only(events), stages_of(entries.only(~events)))
    return entries.only(~events | np.isin(entries.rows, alone.rows))


def _on_the_nights_clock(
    listing: Listing,
    entries: Entries,
    zeros: tuple[datetime, ...],
    recorded: Recorded,
    notes: Notes,
) -> tuple[Entries, tuple[datetime, ...]]:
    """Return the night's rows, and the clock at second 0 in the zone that they give."""
    staged, near = entries.meaning(*STAGES), 0
    is_on_a_day = is_dated(zeros[0] + timedelta(seconds=staged.starts_s[0]))
    several = is_on_a_day and len(sleeps_s(entries)) > 1
    if several and recorded.start:
        zeros = (max(zeros, key=lambda zero: recorded.staged_s(entries, zero)),)
        near = int(np.argmin(np.abs(staged.starts_s - recorded.second_of_start(zeros[0]))))
    row = int(staged.rows[near])  # the offset changes with the season
    zone, heading = zone_of(listing, row) or (None, "")
    if zone and zeros[0].tzinfo:
        zeros = tuple(zero.astimezone(zone) for zero in zeros)
    elif zone and heading == "time offset" and len(zeros) == 1:
        local = zeros[0].replace(tzinfo=zone)
        zeros = (utc_or_local(listing.path, entries, local, recorded, notes),)
    if several:
        entries = of_the_night(listing.path, entries, zeros[0], recorded, notes)
    return entries, zeros


def _check_epochs(path: Path, entries: Entries, night_s: float) -> None:
    """Refuse a few rows that were taken as epochs and each change the stage: they are no epochs."""
    staged = entries.meaning(*STAGES, UNKNOWN)
    if len(staged) < 4 or np.ptp(staged.ends_s - staged.starts_s) > 0:
        return
    changes = np.mean(staged.meanings[1:] != staged.meanings[:-1])
    if changes > 0.7 and extent_s(staged) < night_s / 2:
        raise ScreeningError(
            path, Message("lists changes of stage, and not when they came"), ADD_TIMES
        )


def _note_open_end(path: Path, given: Entries, entries: Entries, notes: Notes) -> None:
    """Warn where a list of changes stops in sleep, whose end it then does not give."""
    last = entries.in_order().only(np.array([-1]))
    is_open = np.isnan(given.ends_s[given.rows == last.rows[0]]).all() and not epoch_of(entries)
    if is_open and last.meanings[0] in STAGES[1:] and extent_s(last) <= AASM_EPOCH_S:
        note = Message(
            "{file} does not say when its last stage ends, so the time after it began is unstaged.",
            file=path.name,
        )
        notes.warnings.append(note)
