"""A night's report as one self-contained page, with its chart and sound clips."""

import base64
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from screening.dsp.windows import runs
from screening.messages import Message
from screening.metrics import Breathing, CheyneStokes, InStage, Metrics, Pulse, Sound
from screening.report import verdict, words
from screening.report.render import pack_plotly_ahead, packed, render
from screening.report.verdict import confidence_in_words
from screening.report.words import (
    EVENT_MEANINGS,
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
from screening.scoring.cautions import ON_CPAP
from screening.scoring.result import ScoredNight
from screening.scoring.sensors import SENSORS, measuring
from screening.values import APNEA_TYPES, Event, Night, Signal, SoundPart, Span

# The most telling events of a night, and their sound for those who ask to hear it.

CLIPS = 6
CLIP_RATE_HZ = 8000  # the lowest that MP3 has
BEFORE_S, AFTER_S = 10.0, 15.0  # some breaths before, and the recovery after
LONGEST_CLIP_S = 150.0
TELLING_DURATION_S = 40.0  # a longer event tells no more, and is more often an artifact
PEAK = 0.9


def most_telling(events: Sequence[Event]) -> list[int]:
    """Rank the events' indices: the best of each type, then the other sure and long ones."""
    weights = [e.confidence * min(e.duration_s, TELLING_DURATION_S) for e in events]
    ranked = sorted(range(len(events)), key=lambda index: -weights[index])
    leaders = set({events[index].type: index for index in ranked[::-1]}.values())
    # One that only the oximeter saw has nothing to hear, and comes last.
    return sorted(ranked, key=lambda index: (events[index].type == "event", index not in leaders))


def clips(events: Sequence[Event], parts: Sequence[SoundPart]) -> dict[int, str]:
    """Return the sound of the most telling events as data URLs, by event index."""
    found: dict[int, str] = {}
    for index in most_telling(events):
        event = events[index]
        part = next((p for p in parts if p.start_s <= event.onset_s < event.end_s <= p.end_s), None)
        if part is not None:
            start_s = max(event.onset_s - BEFORE_S, part.start_s)
            stop_s = min(event.end_s + AFTER_S, start_s + LONGEST_CLIP_S, part.end_s)
            found[index] = _mp3_url(part, start_s, stop_s)
        if len(found) == CLIPS:
            break
    return found


def _mp3_url(part: SoundPart, start_s: float, stop_s: float) -> str:
    """Encode a stretch as MP3, which every browser plays, made loud enough to hear."""
    import soundfile

    from screening.sensors.sound.frames import SoundSettings, waveform

    settings = SoundSettings(rate_hz=CLIP_RATE_HZ)
    sound = waveform(part.source, settings, start_s - part.start_s, stop_s - part.start_s)
    sound = sound * (PEAK / (np.abs(sound).max(initial=0) or 1))
    buffer = io.BytesIO()
    soundfile.write(buffer, sound, CLIP_RATE_HZ, format="MP3")
    return f"data:audio/mpeg;base64,{base64.b64encode(buffer.getvalue()).decode()}"


# The data behind the report's chart, in the form that assets/timeline.js draws.

Json = dict[str, Any]

# Samples a trace may bring: 11 h at 5 Hz. Longer ones are averaged, to keep the page small.
MOST_SAMPLES = 200_000
STEPS_PER_UNIT = 100  # samples travel as 16-bit hundredths, compressed
MISSING = -32768

# Okabe and Ito's colours, which stay apart in colour blindness. Each type also has its own row.
EVENT_COLOURS = {
    "obstructive": "#d55e00",
    "central": "#0072b2",
    "mixed": "#cc79a7",
    OBSTRUCTIVE_OR_HYPOPNEA: "#d55e00",
    "apnea": "#b34700",
    "hypopnea": "#e69f00",
    "event": "#b34700",
}
SHORT_NAMES = {OBSTRUCTIVE_OR_HYPOPNEA: Message("With effort")}  # to fit beside the chart
UNSCORABLE_COLOUR = "#7d8790"
STATE_COLOUR = "#55708a"


@dataclass(frozen=True)
class Line:
    """How to draw a trace. The axis covers `least`, and grows with the data as far as `most`."""

    title: Message
    colour: str
    least: tuple[float, float]
    most: tuple[float, float]
    decimals: int = 0
    height: int = 64  # pixels
    guide: float | None = None
    breaths: bool = False  # it rises and falls with every breath


LINES = {
    "probability": Line(Message("Probability of an event"), "#6b4c9a", (0, 1), (0, 1), 2, 48),
    "sound_level": Line(
        Message("Sound level, dB over noise"), "#55708a", (0, 10), (-5, 80), breaths=True
    ),
    "airflow": Line(Message("Airflow"), "#2b8cbe", (-1, 1), (-3, 3), 1, breaths=True),
    "effort": Line(Message("Breathing effort"), "#00805e", (-1, 1), (-3, 3), 1, breaths=True),
    "spo2": Line(Message("Blood oxygen (SpO2), %"), "#0072b2", (88, 100), (0, 100), 0, 96, 90),
    "pulse": Line(Message("Pulse, per minute"), "#a23b72", (55, 75), (0, 300)),
}


def timeline(scored: ScoredNight, *, listen: bool) -> Json:
    """Return the chart's panels, events and, with `listen`, sound clips."""
    night = scored.night
    traces = {key: trace for key, trace in scored.traces.items() if trace.valid.any()}
    panels = [
        _lanes("events", Message("Breathing events"), _event_lanes(scored)),
        *(_line(key, traces[key]) for key in LINES if key in traces),
        _lanes("position", Message("Position"), _position_lanes(traces.get("position"))),
        _lanes("stages", Message("Sleep stage"), _stage_lanes(night.stages)),
    ]
    start = night.start.time() if night.start else night.start_time
    return {
        "duration_s": scored.metrics.recording_s,
        "clock_s": start and start.hour * 3600 + start.minute * 60 + start.second,
        "panels": [panel for panel in panels if panel is not None],
        "unscorable": [_ends(span) for span in scored.unscorable],
        "events": [_event(event) for event in scored.events],
        "types": {
            kind: {"name": name, "meaning": EVENT_MEANINGS[kind], "colour": EVENT_COLOURS[kind]}
            for kind, name in EVENT_NAMES.items()
        },
        "first": next(iter(most_telling(scored.events)), None),
        "clips": clips(scored.events, night.sound) if listen else {},
    }


def _ends(span: Span) -> list[float]:
    return [round(float(span.start_s), 1), round(float(span.end_s), 1)]


def _event(event: Event) -> Json:
    return {
        "start_s": round(float(event.onset_s), 1),
        "end_s": round(float(event.end_s), 1),
        "type": shown_type(event),
        "length": Message("{seconds} s", seconds=round(event.duration_s)),
        "confidence": confidence_in_words(event.confidence),
        "evidence": event.evidence,
    }


def _lanes(key: str, title: Message, lanes: Sequence[Json]) -> Json | None:
    used = [lane for lane in lanes if lane["spans"]]
    return {"key": key, "title": title, "lanes": used} if used else None


def _lane(name: Text, colour: str, spans: Iterable[Span]) -> Json:
    return {"name": name, "colour": colour, "spans": [_ends(span) for span in spans]}


def _event_lanes(scored: ScoredNight) -> list[Json]:
    spans = [Span(event.onset_s, event.end_s, shown_type(event)) for event in scored.events]
    lanes = [
        _lane(name, EVENT_COLOURS[kind], (span for span in spans if span.label == kind))
        for kind, name in (EVENT_NAMES | SHORT_NAMES).items()
    ]
    reasons = [[*_ends(span), span.label] for span in scored.unscorable]
    return [*lanes, {"name": Message("Not scored"), "colour": UNSCORABLE_COLOUR, "spans": reasons}]


def _position_lanes(position: Signal | None) -> list[Json]:
    if position is None:
        return []
    from screening.sensors.respiration.belts import POSITIONS

    lanes = []
    for code, key in enumerate(POSITIONS):
        ends_s = position.start_s + runs(position.values == code) / position.rate_hz
        lanes.append(_lane(POSITION_NAMES[key], STATE_COLOUR, (Span(a, b, key) for a, b in ends_s)))
    return lanes


def _stage_lanes(stages: Sequence[Span]) -> list[Json]:
    return [
        _lane(name, STATE_COLOUR, (span for span in stages if span.label == key))
        for key, name in STAGE_NAMES.items()
    ]


def _line(key: str, trace: Signal) -> Json:
    return {"key": key, **vars(LINES[key]), **_samples(trace)}


def _samples(trace: Signal) -> Mapping[str, Any]:
    merged = math.ceil(len(trace.values) / MOST_SAMPLES)
    whole = len(trace.values) // merged * merged
    values = trace.values[:whole].reshape(-1, merged).mean(axis=1)
    steps = np.clip(np.round(values * STEPS_PER_UNIT), MISSING + 1, -MISSING - 1)
    stored = np.where(np.isfinite(values), steps, MISSING).astype("<i2")
    return {
        "start_s": float(trace.start_s),
        "step_s": merged / float(trace.rate_hz),
        "unit": 1 / STEPS_PER_UNIT,
        "missing": MISSING,
        "samples": packed(stored.tobytes()),
    }


# The page.


def night_page(
    scored: ScoredNight,
    *,
    language: str,
    listen: bool,
    sleeper: str = "",
    study_id: str = "",
    for_page: bool = False,
    plotly_path: str = "",
) -> bytes:
    """Return report.html. With `listen`, it holds clips of the night's sound.

    With `for_page`, it names the local page's controls instead of flags. With `plotly_path`, it
    loads its plotting library from that file, and is no longer self-contained.
    """
    packed_plotly = None if plotly_path else pack_plotly_ahead()
    metrics, trust = scored.metrics, verdict.trust(scored.metrics)
    alerts = [*scored.no_grade, *([ON_CPAP] if metrics.on_cpap else [])]
    said = [*alerts, *(trust.reasons if trust else ())]
    return render(
        "night.html",
        language,
        for_page=for_page,
        plotly_path=plotly_path,
        packed_plotly=packed_plotly,
        words=words,
        sleeper=sleeper,
        study_id=study_id,
        metrics=metrics,
        when=_when(scored.night, metrics.recording_s),
        sensors=words.sensor_names(metrics.sensors),
        headline=verdict.headline(metrics),
        advice=scored.advice,
        range_basis=verdict.range_basis(metrics),
        alerts=alerts,
        problems=scored.problems,
        grounds=verdict.grounds(metrics, len(scored.events)),
        interval=verdict.interval(metrics),
        scored_share=min(metrics.scored_s / metrics.recording_s, 1) if metrics.recording_s else 0,
        lost_time=verdict.lost_time(scored.unscorable),
        trust=trust,
        next_steps=verdict.next_steps(metrics),
        warnings=[n for n in scored.warnings if n not in said and not _is_problem(n, scored)],
        timeline=timeline(scored, listen=listen),
        tables=tables(metrics, scored.events),
        rules=verdict.rules(metrics),
        models=verdict.models(metrics),
        files=list(dict.fromkeys(name for names in metrics.files.values() for name in names)),
        assumptions=scored.assumptions,
    )


def _is_problem(warning: Message, scored: ScoredNight) -> bool:
    """Tell whether a warning only repeats a problem, or its remedy, from under the headline."""
    text = str(warning)
    return any(str(each.remedy) in text or str(each.problem) == text for each in scored.problems)


def _when(night: Night, recording_s: float) -> Message:
    length = timedelta(seconds=recording_s)
    if night.start is not None:
        end = night.start + length
        return Message(
            "{start} to {end}",
            start=words.date_and_time(night.start),
            end=f"{end:%H:%M}" if recording_s < 24 * 3600 else words.date_and_time(end),
        )
    if night.start_time is None:
        return Message("Date and time not recorded")
    start = datetime.combine(date(2000, 1, 1), night.start_time)
    return Message(
        "{start} to {end}, date not recorded", start=f"{start:%H:%M}", end=f"{start + length:%H:%M}"
    )


# The tables that a clinician expects. A sensor that was not worn has none.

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
