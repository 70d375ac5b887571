"""The tables that a clinician expects. A sensor that was not worn has none."""

from collections.abc import Sequence
from dataclasses import dataclass

from screening.messages import Message
from screening.metrics import Breathing, CheyneStokes, InStage, Metrics, Pulse, Sound
from screening.report.words import (
    EVENT_NAMES,
    OBSTRUCTIVE_OR_HYPOPNEA,
    POSITION_NAMES,
    STAGE_NAMES,
    UNKNOWN,
    Text,
    duration,
    number,
    percent,
    shown_type,
)
from screening.scoring.sensors import SENSORS, measuring
from screening.values import APNEA_TYPES, Event

Row = tuple[Text, ...]
ALWAYS_LISTED = ("obstructive", "central", "hypopnea")  # also at 0, if the sensors could show them
BURDEN_NOTES = {
    "oximeter": Message(
        "The hypoxic burden is of the events that the oximeter shows alone. From an expert's "
        "events it can be twice as high."
    ),
    "breathing": Message("The hypoxic burden is of the events listed here, timed by breathing."),
}


@dataclass(frozen=True)
class Table:
    """One table of the page. Each row begins with its name."""

    key: str
    title: Message
    rows: Sequence[Row]
    columns: Row = ()
    total: Row = ()
    notes: Sequence[Message] = ()


def tables(metrics: Metrics, events: Sequence[Event]) -> list[Table]:
    """Return the tables for which the night has data."""
    found = [_events(metrics, events), _sleep(metrics), _oxygen(metrics), _sound(metrics)]
    found += [_breathing(metrics), _positions(metrics), _stages(metrics), _sensors(metrics)]
    return [table for table in found if table is not None]


def _known(rows: Sequence[Row]) -> list[Row]:
    return [row for row in rows if row[1] != UNKNOWN]


def _events(metrics: Metrics, events: Sequence[Event]) -> Table | None:
    index, staged = metrics.index, metrics.ahi is not None
    if index is None and not events:
        return None

    def row(name: Message, chosen: Sequence[Event], per_hour: str) -> Row:
        lengths_s = [event.duration_s for event in chosen]
        mean_s = sum(lengths_s) / len(lengths_s) if chosen else None
        longest_s = max(lengths_s, default=None)
        return name, str(len(chosen)), per_hour, number(mean_s, 0), number(longest_s, 0)

    by_type, kinds = dict(metrics.index_by_type), list(map(shown_type, events))
    if (ongoing := kinds.count(OBSTRUCTIVE_OR_HYPOPNEA)) and (both := by_type.get("event")):
        share = ongoing / (ongoing + kinds.count("event"))
        by_type |= {OBSTRUCTIVE_OR_HYPOPNEA: both * share, "event": both * (1 - share)}
    rows = [
        row(name, chosen, number(by_type.get(kind)))
        for kind, name in EVENT_NAMES.items()
        if (chosen := [event for event in events if shown_type(event) == kind])
        or (kind in ALWAYS_LISTED and by_type.get(kind) is not None)
    ]
    columns = (
        Message("Type"),
        Message("Count"),
        Message("Per hour of sleep") if staged else Message("Per hour"),
        Message("Mean, s"),
        Message("Longest, s"),
    )
    total = row(Message("All (AHI)") if staged else Message("All (REI)"), events, number(index))
    notes = _type_notes(metrics, set(kinds))
    return Table("events", Message("Breathing events"), rows, columns, total, notes)


def _type_notes(metrics: Metrics, types: set[str]) -> list[Message]:
    notes = []
    if metrics.central_share is not None:
        share = percent(metrics.central_share)
        by_airflow = any(metrics.sensors[k].scored_s for k in measuring(metrics.sensors, "airflow"))
        notes.append(
            Message("Central share: {share} of the typed apneas.", share=share)
            if by_airflow
            else Message("Central share: {share} of the events whose effort is known.", share=share)
        )
    if OBSTRUCTIVE_OR_HYPOPNEA in types:
        notes.append(
            Message(
                "“Obstructive or hypopnea”: effort went on while blood oxygen fell, so it was no "
                "central apnea. Its length is an estimate."
            )
        )
    if types & {*APNEA_TYPES, OBSTRUCTIVE_OR_HYPOPNEA}:
        notes.append(
            Message("Types have not been checked against expert type labels on recorded belts.")
        )
    if "apnea" in types:
        notes.append(Message("“Apnea” has no type because effort was not known."))
    if "event" in types:
        notes.append(Message("“Event” is inferred from blood oxygen; its length is an estimate."))
    return notes


def _sleep(metrics: Metrics) -> Table | None:
    if metrics.sleep_s is None:
        return None
    rows: list[Row] = [
        (Message("Sleep scored"), duration(metrics.sleep_s)),
        (Message("Events per hour of sleep (AHI)"), number(metrics.ahi)),
        (Message("AHI in REM sleep"), number(metrics.ahi_rem)),
        (Message("AHI in non-REM sleep"), number(metrics.ahi_nrem)),
    ]
    short = [Message("An AHI needs 30 min of that sleep.")] if _known(rows) != rows else []
    if metrics.events_in_wake is not None:
        rows.append((Message("Events in wake, left out of the AHI"), str(metrics.events_in_wake)))
        rei = number(metrics.events_per_hour)
        rows.append((Message("All events per hour of recording (REI)"), rei))
    return Table("sleep", Message("Sleep"), rows, notes=short)


def _oxygen(metrics: Metrics) -> Table | None:
    spo2, pulse = metrics.spo2, metrics.pulse or Pulse()
    rows = _known(
        [
            (Message("Dips of 3 points or more, per hour (ODI3)"), number(metrics.odi3_clinical)),
            (Message("Dips of 4 points or more, per hour (ODI4)"), number(metrics.odi4_clinical)),
            (Message("Mean SpO2"), number(spo2.mean, 1, "%")),
            (Message("Lowest SpO2"), number(spo2.min, 0, "%")),
            (Message("Time under 90% (T90)"), duration(spo2.t90_s)),
            (Message("Time under 88%"), duration(spo2.t88_s)),
            (Message("Hypoxic burden, %·min/h"), number(metrics.hypoxic_burden)),
            (Message("Mean pulse, per minute"), number(pulse.mean, 0)),
            (Message("Lowest pulse"), number(pulse.min, 0)),
            (Message("Highest pulse"), number(pulse.max, 0)),
        ]
    )
    notes = [BURDEN_NOTES[source]] if (source := metrics.hypoxic_burden_events) else []
    if metrics.index is not None and (metrics.odi4_clinical or 0) > metrics.index:
        notes.append(
            Message("Dips that look unlike those of apnea count in the ODI, but are no events.")
        )
    return Table("oxygen", Message("Blood oxygen and pulse"), rows, notes=notes) if rows else None


def _sound(metrics: Metrics) -> Table | None:
    sound = metrics.sound or Sound()
    rows = _known(
        [
            (Message("Snoring time"), duration(metrics.snoring_s)),
            (Message("Breath sounds above the room's noise"), number(sound.snr_db, 0, " dB")),
        ]
    )
    if not rows or not metrics.sensors["sound"].scored_s:
        return None
    if sound.band_hz:
        rows.append((Message("Band analysed"), "{:.0f}–{:.0f} Hz".format(*sound.band_hz)))
    return Table("sound", Message("Sound"), rows)


def _breathing(metrics: Metrics) -> Table | None:
    breathing = metrics.breathing or Breathing()
    rows: list[Row] = [
        (Message("Breaths per minute"), number(breathing.rate_per_min)),
        (Message("Breath period, s (mean ± SD)"), _period(breathing)),
    ]
    notes = []
    if effort := metrics.effort:
        rows.append((Message("Pauses in effort"), number(effort.pauses, 0)))
        rows.append((Message("Pauses in effort, per hour"), number(effort.pauses_per_hour)))
        notes = [
            Message("Pauses in effort leave out obstructive events, so they are not an index.")
        ]
    rows = _known([*rows, *_cheyne_stokes(metrics.cheyne_stokes)])
    return Table("breathing", Message("Breathing"), rows, notes=notes) if rows else None


def _period(period: Breathing | InStage) -> str:
    if period.period_s is None:
        return UNKNOWN
    return f"{number(period.period_s)} ± {number(period.period_sd_s)}"


def _cheyne_stokes(found: CheyneStokes | None) -> list[Row]:
    if found is None:
        return []
    answers = {
        True: Message("Criteria met"),
        False: Message("Criteria not met"),
        None: Message("Cannot be told"),
    }
    rows: list[Row] = [(Message("Cheyne-Stokes breathing"), answers[found.present])]
    if found.episodes:
        count = Message("{what} ({which})", what=len(found.episodes), which=duration(found.total_s))
        rows.append((Message("Cheyne-Stokes episodes"), count))
    return rows


def _positions(metrics: Metrics) -> Table | None:
    if not (position := metrics.position) or not position.by_position:
        return None
    columns = (Message("Position"), Message("Time"), Message("Count"), Message("Per hour"))
    shown = len(columns) if metrics.scored_s else 2
    rows: list[Row] = [
        (name, duration(at.duration_s), number(at.events, 0), number(at.events_per_hour))[:shown]
        for key, name in POSITION_NAMES.items()
        if (at := position.by_position.get(key))
    ]
    note = Message("Sensor mounting taken as {mounting}.", mounting=position.mounting)
    return Table("position", Message("By body position"), rows, columns[:shown], notes=[note])


def _stages(metrics: Metrics) -> Table | None:
    by_stage = (metrics.breathing or Breathing()).by_stage or {}
    rows: list[Row] = [
        (name, _period(by_stage[key])) for key, name in STAGE_NAMES.items() if key in by_stage
    ]
    columns = (Message("Sleep stage"), Message("Breath period, s (mean ± SD)"))
    return Table("stages", Message("By sleep stage"), rows, columns) if rows else None


def _sensors(metrics: Metrics) -> Table | None:
    staged = metrics.ahi is not None
    rows: list[Row] = [
        (
            sensor.title,
            duration(alone.scored_s),
            number(alone.ahi if staged else alone.events_per_hour),
        )
        for key, sensor in SENSORS.items()
        if (alone := metrics.sensors.get(key))
    ]
    rate = Message("Per hour of sleep") if staged else Message("Events per hour")
    columns = (Message("Sensor"), Message("Time scored"), rate)
    return Table("sensors", Message("Each sensor alone"), rows, columns) if rows[1:] else None
