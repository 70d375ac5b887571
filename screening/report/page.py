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
from screening.report import verdict, words
from screening.report.render import packed, render
from screening.report.tables import tables
from screening.report.verdict import confidence_in_words
from screening.report.words import (
    EVENT_MEANINGS,
    EVENT_NAMES,
    OBSTRUCTIVE_OR_HYPOPNEA,
    POSITION_NAMES,
    STAGE_NAMES,
    Text,
    shown_type,
)
from screening.scoring.cautions import ON_CPAP
from screening.scoring.result import ScoredNight
from screening.values import Event, Night, Signal, SoundPart, Span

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
    metrics, trust = scored.metrics, verdict.trust(scored.metrics)
    alerts = [*scored.no_grade, *([ON_CPAP] if metrics.on_cpap else [])]
    said = [*alerts, *(trust.reasons if trust else ())]
    return render(
        "night.html",
        language,
        for_page=for_page,
        plotly_path=plotly_path,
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
