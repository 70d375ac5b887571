"""Results with metrics chosen here, so that the pages can be checked against known values."""

from dataclasses import replace
from datetime import datetime

import numpy as np
import pandas as pd

from screening.messages import Message
from screening.metrics import read_metrics
from screening.scoring.result import NightResult, ScoredNight
from screening.values import Event, Night, Signal, Span

START = datetime(2025, 3, 4, 23, 30)
MARKUP = "</script><img src=x onerror=window.hacked=1><b>{x}&amp;"
FORMULA = '=HYPERLINK("x")'
TYPES = ("obstructive", "obstructive", "hypopnea", "central", "obstructive", "mixed", "apnea")


def model(kind, data, description="Nights made for this test."):
    labels = "experts" if data == "recorded" else "construction"
    trained_on = {"data": data, "description": description, "labels": labels}
    return {"kind": kind, "name": kind, "trained_on": trained_on | {"people": 8, "nights": 40}}


def events_of(hours, types):
    """One every 3 minutes, from the tenth minute."""
    onsets_s = range(600, int(hours * 3600) - 120, 180)
    return tuple(
        Event(onset_s, 15.0 + i % 20, types[i % len(types)], 0.9, (Message(f"Evidence {i}"),))
        for i, onset_s in enumerate(onsets_s)
    )


def traces_of(events, hours):
    """Breathing at 15 a minute that stops in each event, and a dip in SpO2 to 88% after it."""
    seconds = int(hours * 3600)
    times_s = np.arange(seconds * 5) / 5
    breathing, spo2 = np.ones(len(times_s)), np.full(seconds, 96.0)
    for event in events:
        breathing[int(event.onset_s * 5) : int(event.end_s * 5)] = 0.05
        spo2[int(event.end_s) : int(event.end_s) + 20] = 88
    wave = np.sin(2 * np.pi * times_s / 4) * breathing
    spo2[:300] = np.nan
    return {
        "sound_level": Signal(20 * np.maximum(wave, 0), 5),
        "probability": Signal(1 - breathing[::10], 0.5),
        "effort": Signal(wave, 5),
        "airflow": Signal(wave, 5),
        "spo2": Signal(spo2, 1),
        "pulse": Signal(250 - 2 * spo2, 1),
        "position": Signal(np.arange(seconds) // 3000 % 5.0, 1),
    }


def result_of(summary, events=(), traces=None, hours=8, **night):
    """A result that knows nothing beyond what it is given."""
    warnings = tuple(summary.get("warnings", ()))
    unknown = ("events_per_hour", "events_per_hour_interval", "severity", "odi3", "odi4", "spo2")
    summary = {
        "schema": 1,
        "start": START.isoformat(),
        "recording_s": hours * 3600,
        "scored_s": hours * 3600 - 300,
        **dict.fromkeys(unknown),
        "sensors": {},
        "rules": {"hypopnea_drop": 3, "recovery": "rise"},
        "files": {},
        "models": [],
        **summary,
        "warnings": [str(warning) for warning in warnings],
    }
    rows = [
        (e.onset_s, e.duration_s, e.type, e.confidence, "; ".join(map(str, e.evidence)))
        for e in events
    ]
    lost = Span(0, summary["recording_s"] - summary["scored_s"], Message("No signal"))
    return NightResult(
        summary,
        pd.DataFrame({"start_s": [0, 60], "probability": [None, 0.9], "apnea": [None, 1]}),
        pd.DataFrame(rows, columns=["onset_s", "duration_s", "type", "confidence", "evidence"]),
        pd.DataFrame(columns=["onset_s", "nadir_s", "end_s", "depth"]),
        ScoredNight(
            Night(**{"start": START} | night),
            read_metrics(summary),
            events,
            (),
            np.arange(int(summary["recording_s"])) >= lost.end_s,
            (lost,),
            {"probability": Signal(np.array([np.nan, 0.9]), 1 / 60)} | (traces or {})
            if summary["scored_s"]
            else traces or {},
            warnings,
        ),
    )


def oximeter_night(hours=8, **metrics):
    events = events_of(hours, ("event",))
    traces = traces_of(events, hours)
    summary = {
        "events_per_hour": 19.7,
        "events_per_hour_interval": [15.2, 26.1],
        "severity": "moderate",
        "screen": "positive",
        "chance_at_least": {"5": 0.99, "15": 0.812, "30": 0.1},
        "index_by_type": {"event": 19.7},
        "odi3": 18.2,
        "odi4": 12.5,
        "odi3_clinical": 24.3,
        "odi4_clinical": 15.1,
        "spo2": {"mean": 95.1, "min": 88.0, "t90_s": 600.0},
        "pulse": {"mean": 60.0, "min": 58.0, "max": 74.0},
        "hypoxic_burden": 41.0,
        "sensors": {"spo2": {"scored_s": 28500, "events_per_hour": 19.7}},
        "files": {"spo2": ["ring.csv"], "pulse": ["ring.csv"]},
        "models": [model("spo2", "recorded")],
    }
    kept = {name: traces[name] for name in ("spo2", "pulse")}
    return result_of(summary | metrics, events, kept, hours)


def full_night(hours=8, **night):
    """Every sensor and every table, with markup and a formula wherever a user's text can go."""
    events = events_of(hours, TYPES)
    events = (replace(events[0], evidence=(Message("{x}", x=FORMULA + MARKUP),)), *events[1:])
    sensor = {"scored_s": 28500, "events_per_hour": 19.7}
    period = {"period_s": 4.0, "period_sd_s": 0.4}
    lying = {"duration_s": 5700, "events": 31, "events_per_hour": 19.6}
    stages = ("W", "N1", "N2", "N3", "REM")
    summary = oximeter_night(hours).summary | {
        "index_by_type": {"obstructive": 8.5, "central": 2.8, "mixed": 2.7, "hypopnea": 2.9},
        "central_share": 0.2,
        "sleep_s": 22800,
        "ahi": 19.7,
        "ahi_interval": [15.2, 26.1],
        "ahi_rem": 31.0,
        "ahi_nrem": 16.4,
        "snoring_s": 5400,
        "sound": {"rate_hz": 5000, "band_hz": [50, 2250], "snr_db": 14.2},
        "sensors": dict.fromkeys(("flow", "sound", "effort", "spo2"), sensor),
        "breathing": period | {"rate_per_min": 15.0, "by_stage": dict.fromkeys(stages, period)},
        "effort": {"scored_s": 28500, "pauses": 22, "pauses_per_hour": 2.8},
        "cheyne_stokes": {"present": False, "episodes": [{"start_s": 0}], "total_s": 420},
        "position": {
            "mounting": "+x+z",
            "by_position": dict.fromkeys(("supine", "left", "right", "prone", "upright"), lying),
        },
        "files": {"sound": [MARKUP + ".wav"], "spo2": [FORMULA], "magnet": ["ベルト.csv"]},
        "models": [model("sound", "assembled", MARKUP), model("spo2", "recorded")],
        "warnings": [Message("A channel is labelled {label}.", label=MARKUP)],
    }
    hypnogram = tuple(Span(i * 1200, i * 1200 + 1200, stages[i % 5]) for i in range(int(hours * 3)))
    return result_of(summary, events, traces_of(events, hours), hours, stages=hypnogram, **night)


def belt_night():
    summary = {
        "scored_s": 0,
        "sensors": {"effort": {"scored_s": 28500, "events_per_hour": None}},
        "effort": {"scored_s": 28500, "pauses": 22, "pauses_per_hour": 2.8},
        "warnings": [Message("A belt cannot see obstructive events.")],
    }
    return result_of(summary, (), {"effort": traces_of((), 8)["effort"]}, start=None)


def silent_night():
    summary = {
        "scored_s": 0,
        "sensors": {"sound": {"scored_s": 0, "events_per_hour": None}},
        "warnings": [Message("Move the microphone closer.")],
    }
    return result_of(summary, (), {"sound_level": Signal(np.full(144_000, np.nan), 5)})
