"""The tables that a clinician expects. A sensor that was not worn has none."""

from collections.abc import Sequence
from dataclasses import dataclass

from screening.messages import Message
from screening.report.verdict import Summary
from screening.report.words import (
    EVENT_NAMES,
    POSITION_NAMES,
    SOURCE_NAMES,
    STAGE_NAMES,
    UNKNOWN,
    Text,
    duration,
    number,
    percent,
)
from screening.values import APNEA_TYPES, Event

Row = tuple[Text, ...]


@dataclass(frozen=True)
class Table:
    """Each row begins with its name."""

    key: str
    title: Message
    rows: Sequence[Row]
    columns: Row = ()
    total: Row = ()
    notes: Sequence[Message] = ()


def tables(summary: Summary, events: Sequence[Event]) -> list[Table]:
    found = [_events(summary, events), _oxygen(summary), _sound(summary), _breathing(summary)]
    found += [_positions(summary), _stages(summary), _sensors(summary)]
    return [table for table in found if table is not None]


def _known(rows: Sequence[Row]) -> list[Row]:
    return [row for row in rows if row[1] != UNKNOWN]


def _events(summary: Summary, events: Sequence[Event]) -> Table | None:
    index = summary["events_per_hour"]
    if index is None and not events:
        return None

    def row(name: Message, chosen: Sequence[Event], per_hour: str) -> Row:
        lengths_s = [event.duration_s for event in chosen]
        mean_s = sum(lengths_s) / len(lengths_s) if chosen else None
        longest_s = max(lengths_s, default=None)
        return name, str(len(chosen)), per_hour, number(mean_s, 0), number(longest_s, 0)

    by_type = summary.get("index_by_type") or {}
    rows = [
        row(name, chosen, number(by_type.get(kind)))
        for kind, name in EVENT_NAMES.items()
        if (chosen := [event for event in events if event.type == kind])
    ]
    columns = (
        Message("Type"),
        Message("Count"),
        Message("Per hour"),
        Message("Mean, s"),
        Message("Longest, s"),
    )
    total = row(Message("All (REI)"), events, number(index))
    notes = _type_notes(summary, {event.type for event in events})
    return Table("events", Message("Breathing events"), rows, columns, total, notes)


def _type_notes(summary: Summary, types: set[str]) -> list[Message]:
    notes = []
    # Without airflow or sound only central apneas can be typed, so their share says nothing.
    if summary.get("central_share") is not None and summary["sensors"].keys() & {"flow", "sound"}:
        share = percent(summary["central_share"])
        notes.append(Message("Central share: {share} of the typed apneas.", share=share))
    if types.intersection(APNEA_TYPES):
        notes.append(
            Message("Types have not been checked against expert type labels on recorded belts.")
        )
    if "apnea" in types:
        notes.append(Message("“Apnea” has no type because effort was not known."))
    if "event" in types:
        notes.append(Message("“Event” is inferred from blood oxygen; its length is an estimate."))
    return notes


def _oxygen(summary: Summary) -> Table | None:
    spo2, pulse = summary.get("spo2") or {}, summary.get("pulse") or {}
    rows = _known(
        [
            (Message("Dips of 3 points or more, per hour (ODI3)"), number(summary.get("odi3"))),
            (Message("Dips of 4 points or more, per hour (ODI4)"), number(summary.get("odi4"))),
            (Message("Mean SpO2"), number(spo2.get("mean"), 1, "%")),
            (Message("Lowest SpO2"), number(spo2.get("min"), 0, "%")),
            (Message("Time under 90% (T90)"), duration(spo2.get("t90_s"))),
            (Message("Hypoxic burden, %·min/h"), number(summary.get("hypoxic_burden"))),
            (Message("Mean pulse, per minute"), number(pulse.get("mean"), 0)),
            (Message("Lowest pulse"), number(pulse.get("min"), 0)),
            (Message("Highest pulse"), number(pulse.get("max"), 0)),
        ]
    )
    return Table("oxygen", Message("Blood oxygen and pulse"), rows) if rows else None


def _sound(summary: Summary) -> Table | None:
    sound = summary.get("sound") or {}
    rows = _known(
        [
            (Message("Snoring time"), duration(summary.get("snoring_s"))),
            (
                Message("Breath sounds above the room's noise"),
                number(sound.get("snr_db"), 0, " dB"),
            ),
        ]
    )
    if not rows or not summary["sensors"]["sound"]["scored_s"]:
        return None
    if band_hz := sound.get("band_hz"):
        rows.append((Message("Band analysed"), "{:.0f}–{:.0f} Hz".format(*band_hz)))
    return Table("sound", Message("Sound"), rows)


def _breathing(summary: Summary) -> Table | None:
    breathing, effort = summary.get("breathing") or {}, summary.get("effort") or {}
    rows = _known(
        [
            (Message("Breaths per minute"), number(breathing.get("rate_per_min"))),
            (Message("Breath period, s (mean ± SD)"), _period(breathing)),
            (Message("Pauses in effort"), number(effort.get("pauses"), 0)),
            (Message("Pauses in effort, per hour"), number(effort.get("pauses_per_hour"))),
            *_cheyne_stokes(summary.get("cheyne_stokes") or {}),
        ]
    )
    notes = [Message("Pauses in effort leave out obstructive events, so they are not an index.")]
    return (
        Table("breathing", Message("Breathing"), rows, notes=notes * bool(effort)) if rows else None
    )


def _period(figures: Summary) -> str:
    if figures.get("period_s") is None:
        return UNKNOWN
    return f"{number(figures['period_s'])} ± {number(figures.get('period_sd_s'))}"


def _cheyne_stokes(figures: Summary) -> list[Row]:
    if not figures:
        return []
    answers = {
        True: Message("Criteria met"),
        False: Message("Criteria not met"),
        None: Message("Cannot be told"),
    }
    rows: list[Row] = [(Message("Cheyne-Stokes breathing"), answers[figures["present"]])]
    if episodes := figures["episodes"]:
        found = Message("{what} ({which})", what=len(episodes), which=duration(figures["total_s"]))
        rows.append((Message("Cheyne-Stokes episodes"), found))
    return rows


def _positions(summary: Summary) -> Table | None:
    position = summary.get("position") or {}
    rows: list[Row] = [
        (name, duration(at["duration_s"]), number(at["events"], 0), number(at["events_per_hour"]))
        for key, name in POSITION_NAMES.items()
        if (at := position.get("by_position", {}).get(key))
    ]
    if not rows:
        return None
    columns = (Message("Position"), Message("Time"), Message("Count"), Message("Per hour"))
    shown = len(columns) if summary["scored_s"] else 2
    note = Message("Sensor mounting taken as {mounting}.", mounting=position["mounting"])
    rows = [row[:shown] for row in rows]
    return Table("position", Message("By body position"), rows, columns[:shown], notes=[note])


def _stages(summary: Summary) -> Table | None:
    by_stage = (summary.get("breathing") or {}).get("by_stage") or {}
    rows: list[Row] = [
        (name, _period(by_stage[key])) for key, name in STAGE_NAMES.items() if key in by_stage
    ]
    columns = (Message("Sleep stage"), Message("Breath period, s (mean ± SD)"))
    return Table("stages", Message("By sleep stage"), rows, columns) if rows else None


def _sensors(summary: Summary) -> Table | None:
    rows: list[Row] = [
        (name, duration(sensor["scored_s"]), number(sensor["events_per_hour"]))
        for key, name in SOURCE_NAMES.items()
        if (sensor := summary["sensors"].get(key))
    ]
    columns = (Message("Sensor"), Message("Time scored"), Message("Events per hour"))
    return Table("sensors", Message("Each sensor alone"), rows, columns) if rows[1:] else None
