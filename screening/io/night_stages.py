"""Find a night's hypnogram among its files, and cut its stages to the night."""

from pathlib import Path

from screening.errors import Choice, Question, ScreeningError
from screening.io.options import ReadOptions
from screening.io.recording import NoSignalError, Notes, Recording
from screening.io.stages.choice import MaybeStagesError
from screening.io.stages.columns import is_stage_heading
from screening.io.stages.names import words_of
from screening.io.stages.night import Recorded
from screening.io.stages.reader import read_stages, with_own_stages
from screening.io.timing.joining import SIDE_SIGNALS
from screening.messages import Message
from screening.values import Span

TABLE_FORMATS = ("table", "long table", "Excel workbook")
Placed = list[tuple[Recording, float]]  # each with its second 0 in the night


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
            hypnogram = read_stages(path, recorded, told=False)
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
    if hypnogram := read_stages(path, recorded, told=True):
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
        is_named = named and words_of(named) in map(words_of, headings)
        heading = next(filter(is_stage_heading, headings), None)
        if is_named or (heading and (options.own_stages or named)):
            staged.append(with_own_stages(recording, recorded))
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


def night_stages(placed: Placed, night_s: float, notes: Notes) -> tuple[Span, ...]:
    """Return the hypnogram's stages, or else the recordings' own, cut to the night."""
    sources = [p for p in placed if not p[0].names] or [p for p in placed if p[0].stages]
    spans = [
        Span(max(0.0, span.start_s + zero_s), min(night_s, span.end_s + zero_s), span.label)
        for recording, zero_s in sources
        for span in recording.stages
    ]
    spans = [span for span in spans if span.end_s > span.start_s]
    if sources and sum(span.end_s - span.start_s for span in spans) < night_s / 2:
        notes.warnings.append(
            Message(
                "The sleep stages in {file} cover less than half of the recording.",
                file=sources[0][0].path.name,
            )
        )
    return tuple(spans)
