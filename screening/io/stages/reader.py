"""Find a night's hypnogram among its files, read it, and check that it is one whole list.

`listing` reads the cells, `columns` finds the stages among them, `timing` gives each row its start
and length, `clock` keeps the night's rows, and `spans` makes them the night's stages.
"""

import re
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np

from screening.errors import Choice, Question, ScreeningError
from screening.io.edf.reader import is_edf, read_edf
from screening.io.options import SIDE_SIGNALS, ReadOptions
from screening.io.recording import MAX_HOURS, MAX_S, NoSignalError, Notes, Recording, reading
from screening.io.stages.clock import (
    Recorded,
    on_the_nights_clock,
    without_clock_change,
)
from screening.io.stages.columns import (
    MaybeStagesError,
    StageRows,
    choose_rows,
    how_to_tell,
    is_stage_heading,
    meanings_of,
)
from screening.io.stages.listing import Listing, is_xml, open_listing, open_xml
from screening.io.stages.spans import (
    AASM_EPOCH_S,
    BREAK_S,
    JOINT_S,
    OTHER,
    STAGES,
    UNKNOWN,
    UNSCORED,
    Entries,
    annotated_entries,
    apart_from,
    covered_s,
    disputed_s,
    epoch_of,
    extent_s,
    gaps_s,
    heading_words,
    stages_of,
    with_ends,
)
from screening.io.stages.timing import (
    ADD_TIMES,
    DURATION_TITLE,
    HOW_TO_WRITE_TIMES,
    Timer,
    Timing,
    stated_s,
)
from screening.io.timing.times import unreadable_rows
from screening.messages import Message, each_of, sentences

TABLE_FORMATS = ("table", "long table", "Excel workbook")

STAGE_FILE_NAME = re.compile(r"hypno|stag(e|ing)", re.IGNORECASE)
MOST_UNTIMED_SHARE = 0.02  # of the rows of stages
LEAST_EVENT_ROW_SHARE = 0.1
LATEST_MOMENT_S = 8e9  # from any zero that a clock has; later is past the calendar's use

# Each is a share of the time that the list spans, and a judgement.
MOST_UNKNOWN_SHARE = 0.05
MOST_DISPUTED_SHARE = 0.05
LEAST_FILLED_SHARE = 0.5  # some watches list no waking, so gaps alone are no error
WHOLE_SHARE = 0.9
MAX_SOURCES = 8
CHECK_TIMES = Message(
    "Check that each stage has its end, or its length with the unit, as in duration_s."
)


def find_hypnogram(
    others: dict[Path, NoSignalError | None],
    recordings: list[Recording],
    options: ReadOptions,
    notes: Notes,
) -> list[Recording]:
    """Find the hypnogram among files without a signal. Raise a file's error if it is none."""
    recorded = Recorded(recordings, options)
    told = options.hypnogram and Path(options.hypnogram)
    found = [_told_hypnogram(told, recorded)] if told else []
    # A watch's export may have the pulse too, and was then read as a recording.
    mixed = [
        r.path
        for r in recordings
        if r.format in TABLE_FORMATS and set(r.names) <= set(SIDE_SIGNALS)
    ]
    for path, error in (dict.fromkeys(mixed) | others).items():
        if told and path.samefile(told):
            continue
        try:
            hypnogram = _read_stages(path, recorded, told=False)
        except ScreeningError as unread:
            if error or (unread.question and not isinstance(unread, MaybeStagesError)):
                raise
            notes.warnings.append(
                Message(
                    "{file} seems to hold sleep stages, but they could not be read. To see why, "
                    "give it with --hypnogram.",
                    file=path.name,
                )
            )
            continue
        if hypnogram:
            found += [] if told else [hypnogram]
        elif error:
            raise error
        elif path in others:
            note = Message("{file} holds no signal and was passed over.", file=path.name)
            notes.assumptions.append(note)
    if len(found) > 1:
        cause = Message("and {other} both hold sleep stages", other=found[1].path.name)
        choices = tuple(Choice(str(r.path), r.path.name) for r in found)
        remedy = Message("Leave one out. Or choose one with --hypnogram.")
        raise ScreeningError(found[0].path, cause, remedy, Question("hypnogram", choices))
    return found


def _told_hypnogram(path: Path, recorded: Recorded) -> Recording:
    if hypnogram := _read_stages(path, recorded, told=True):
        return hypnogram
    remedy = Message(
        "Give a table with the columns start,end,stage, or EDF+ annotations. Or name its column "
        "of stages with --stage-column."
    )
    raise ScreeningError(path, Message("holds no sleep stages"), remedy)


def with_stage_columns(
    recordings: list[Recording], options: ReadOptions, notes: Notes
) -> list[Recording]:
    """Take the stages from a column beside a table's signals if asked to, or say it is there."""
    recorded, named, staged = Recorded(recordings, options), options.stage_column, []
    for recording in recordings:
        headings = recording.passed_over if recording.format in TABLE_FORMATS else ()
        is_named = named and heading_words(named) in map(heading_words, headings)
        heading = next(filter(is_stage_heading, headings), None)
        if is_named or (heading and (options.own_stages or named)):
            staged.append(_with_own_stages(recording, recorded))
            continue
        staged.append(recording)
        if heading:
            note = Message(
                "{file}: column {column} was not used. To take the sleep stages from it, give "
                "--stage-column.",
                file=recording.path.name,
                column=heading,
            )
            notes.assumptions.append(note)
    if named and not any(recording.stages for recording in staged):
        notes.warnings.append(Message("No file has the column {column} of stages.", column=named))
    return staged


def _with_own_stages(recording: Recording, recorded: Recorded) -> Recording:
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
    _check_labels(listing, chosen.column, entries, recording.notes)
    by_s = recording.span_s[0] - float(np.nanmin(timing.starts.seconds))
    return replace(recording, stages=tuple(span.shifted(by_s) for span in stages_of(entries)))


# Reading one file: a table, XML or EDF+ annotations


def _read_stages(path: Path, recorded: Recorded, *, told: bool) -> Recording | None:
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


def _from_annotations(path: Path) -> Recording | None:
    """Return the stages among an EDF+ file's annotations, or None."""
    edf, notes = read_edf(path), Notes()
    if not (stages := stages_of(entries := annotated_entries(edf.annotations))):
        return None
    _check_coverage(path, entries, None, notes)
    return Recording(path, "hypnogram", stages=stages, starts=edf.starts, notes=notes)


def _from_listing(chosen: StageRows, recorded: Recorded, *, told: bool) -> Recording | None:
    """Time the rows of a list, cut it to the night and check it. Return None if it is none."""
    listing, path, notes = chosen.listing, chosen.listing.path, Notes()
    timing, given = _entries(chosen, recorded, notes)
    claimed_s = stated_s(listing, DURATION_TITLE)
    entries = with_ends(given, given.starts_s.min(initial=np.inf) + (claimed_s or 0))
    if _is_another_table(chosen, timing, given, entries, told=told):
        return None
    entries = _without_events(entries, chosen)
    zeros = timing.starts.zeros
    if zeros and len(entries.meaning(*STAGES)):
        entries, zeros = on_the_nights_clock(listing, entries, zeros, recorded, notes)
    _check_labels(listing, chosen.column, entries, notes)
    _check_agreement(listing, chosen.column, entries)
    if not (stages := stages_of(entries)):
        raise ScreeningError(path, Message("has no sleep stages"), ADD_TIMES)
    if timing.counted and len(listing.headings) > 1 and not recorded.options.epoch_s:
        _check_epochs(path, entries, recorded.length_s)
    _check_coverage(path, entries, claimed_s, notes)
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


def _entries(chosen: StageRows, recorded: Recorded, notes: Notes) -> tuple[Timing, Entries]:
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


def _is_another_table(
    chosen: StageRows, timing: Timing, given: Entries, entries: Entries, *, told: bool
) -> bool:
    """Tell whether the rows only mention stages: events with the stage of each, or totals."""
    staged = given.meaning(*STAGES)
    if timing.counted and not told and len(set(staged.meanings)) == len(staged) > 2:
        return True
    events = chosen.events[staged.rows]
    if not len(staged) or events.mean() < LEAST_EVENT_ROW_SHARE:
        return False
    if np.isfinite(staged.ends_s).any():
        return not _is_filled(entries)
    epoch_s = epoch_of(staged.only(~events)) or epoch_of(staged)
    return not (epoch_s and epoch_s <= AASM_EPOCH_S + 1) and (not told or events.mean() > 0.5)


def _without_events(entries: Entries, chosen: StageRows) -> Entries:
    """Drop the events that bear the stage in which they began, unless they stand for an epoch."""
    events = chosen.events[entries.rows]
    alone = apart_from(entries.only(events), stages_of(entries.only(~events)))
    return entries.only(~events | np.isin(entries.rows, alone.rows))


def _row(listing: Listing, entries: Entries) -> str:
    return ",".join(listing.cells.iloc[entries.rows[0]])[:80]


# Whether the rows make one whole list of stages


def _check_timed(listing: Listing, untimed: Entries, entries: Entries, notes: Notes) -> None:
    """Warn of a few stages whose time cannot be read, and refuse more."""
    if len(untimed) > MOST_UNTIMED_SHARE * len(entries.meaning(*STAGES)):
        cause = Message(
            "has stages whose times cannot be read, such as {row!r}", row=_row(listing, untimed)
        )
        raise ScreeningError(listing.path, cause, HOW_TO_WRITE_TIMES)
    if len(untimed):
        notes.warnings.append(unreadable_rows(listing.path, len(untimed)))


def _check_labels(listing: Listing, column: int, entries: Entries, notes: Notes) -> None:
    """Ask about unknown labels that stand where a stage should. Those over stages are events."""
    odd = apart_from(entries.meaning(UNKNOWN), stages_of(entries))
    if not len(odd):
        return
    labels = [label[:40] for label in listing.cells[column].iloc[odd.rows].value_counts().index[:8]]
    named = ", ".join(map(repr, labels))
    if covered_s(odd) > MOST_UNKNOWN_SHARE * covered_s(entries.meaning(*STAGES, UNKNOWN)):
        remedy = sentences(
            how_to_tell(f'"{labels[0]}=N2"'),
            Message("Stages are W, N1, N2, N3, REM and Sleep; a row that is no stage is other."),
        )
        cause = Message("has the unknown sleep stage {named}", named=named)
        raise ScreeningError(listing.path, cause, remedy, Question("stage_codes"))
    note = Message(
        "{file}: {labels} is no known sleep stage, so that time is unstaged. If it is one, give "
        "--stage-codes.",
        file=listing.path.name,
        labels=named,
    )
    notes.warnings.append(note)


def _check_agreement(listing: Listing, column: int, entries: Entries) -> None:
    """Refuse rows that give one time different stages. Ask whose count, if a column tells."""
    if not _is_disputed(entries):
        return
    staged = entries.meaning(*STAGES)
    for at in set(range(len(listing.headings))) - {column}:
        cells = listing.cells[at].to_numpy()[staged.rows]
        sources = list(dict.fromkeys(cells))
        if re.search("duration|length|date", listing.words[at]) or len(sources) > MAX_SOURCES:
            continue
        if not any(_is_disputed(staged.only(cells == source)) for source in sources):
            choices = tuple(Choice(f"{listing.title(at)}={s}", s[:60]) for s in sources)
            labels = each_of(repr(choice.label) for choice in choices)
            cause = Message("has stages that overlap and disagree, from {labels}", labels=labels)
            remedy = Message(
                'Choose one with --stage-column, as in --stage-column "{choice}".',
                choice=choices[0].value,
            )
            raise ScreeningError(listing.path, cause, remedy, Question("stage_column", choices))
    remedy = sentences(Message("Keep the rows of one scorer or device."), CHECK_TIMES)
    raise ScreeningError(listing.path, Message("has stages that overlap and disagree"), remedy)


def _is_disputed(entries: Entries) -> bool:
    return disputed_s(entries) > MOST_DISPUTED_SHARE * covered_s(entries.meaning(*STAGES))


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


def _check_coverage(path: Path, entries: Entries, claimed_s: float | None, notes: Notes) -> None:
    """Refuse stages that do not cover the span that the file's rows, or its title, claim."""
    holes_s, span_s = _missing_s(entries)
    if (last_s := extent_s(entries.meaning(*STAGES, UNSCORED))) > MAX_S:
        cause = Message("has stages past the limit of {limit} hours", limit=MAX_HOURS)
        raise ScreeningError(
            path, cause, Message("Give one night, and check the unit of its times.")
        )
    cut_short = claimed_s is not None and last_s < WHOLE_SHARE * claimed_s
    if cut_short or not _is_filled(entries):
        of_s = claimed_s if claimed_s and cut_short else span_s
        cause = Message(
            "has stages for only {minutes:.0f} of its {total:.0f} minutes",
            minutes=(span_s - holes_s) / 60,
            total=of_s / 60,
        )
        remedy = sentences(Message("Export the whole list of stages."), CHECK_TIMES)
        raise ScreeningError(path, cause, remedy)
    if holes_s > (1 - WHOLE_SHARE) * span_s:
        note = Message(
            "{file} has gaps of {minutes} min in all between its stages. They count as neither "
            "sleep nor waking.",
            file=path.name,
            minutes=round(holes_s / 60),
        )
        notes.warnings.append(note)


def _is_filled(entries: Entries) -> bool:
    """Tell whether the rows cover enough of their span to have been read rightly."""
    holes_s, span_s = _missing_s(entries)
    return holes_s <= (1 - LEAST_FILLED_SHARE) * span_s


def _missing_s(entries: Entries) -> tuple[float, float]:
    """Return the time without a row between the first and the last, and all of that span."""
    listed = entries.meaning(*STAGES, UNSCORED)
    between_s = gaps_s(listed)
    holes_s = float(between_s[(between_s > JOINT_S) & (between_s <= BREAK_S)].sum())
    return holes_s, extent_s(listed) - float(np.sum(between_s[between_s > BREAK_S]))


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
