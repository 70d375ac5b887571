"""Accuracy of the belts' pauses and of the apnea types.

Usage: python -m benchmarks.validate_effort [types] [holds] [typers] [simulated] [ring] [plot]
Reference data is read from SCREENING_DATA (docs/data.md). `plot` writes calls.png to the current
folder.
"""

import sys
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from benchmarks.common import DATA
from screening.io.night import load_night
from screening.models.file import shipped_model
from screening.report.words import shown_type
from screening.scoring.night import score_files, score_prepared
from screening.scoring.options import Options
from screening.scoring.prepare import prepare
from screening.simulate.night import write_night
from screening.training.metrics import match_events
from screening.training.shipped.models import (
    EFFORT_NIGHTS,
    belt_recording,
    compare_typers,
    recorded_cases,
)
from screening.values import APNEA_TYPES, Event

SIMULATED_SEEDS = range(1000, 1008)  # the SVMs were trained on the people under 30
SNRS_DB = (10, 14, 18, 22)


def recorded(name):
    return load_night([DATA / "apnea-ecg" / f"{name}.csv"])


def types():
    """The shipped way's calls in the two severe Apnea-ECG nights."""
    for name in EFFORT_NIGHTS:
        summary = score_files(recorded(name)).summary
        print(name, summary["counts"], "central share", summary["central_share"])


def holds():
    """A strain belt alone, against the recordings' own labels."""
    for path in sorted((DATA / "belt-holds" / "tens").iterdir()):
        name = path.stem.removeprefix("tens_")
        night, held = belt_recording(DATA, name)
        pauses = score_files(night).scored.events
        found = {pair[1] for pair in match_events(held, pauses)}
        others = [
            (round(p.onset_s), p.duration_s) for at, p in enumerate(pauses) if at not in found
        ]
        print(f"{name:15} holds found {len(found)} of {len(held)}; other pauses (s) {others}")


def typers():
    """The three ways of typing on recorded belts, and the shipped SVMs on simulated people."""
    model, cases = shipped_model("typing"), recorded_cases(DATA)
    print(cases.case.value_counts().to_dict())
    print(pd.DataFrame(compare_typers(cases, model)).T)
    print(pd.DataFrame({name: model.metrics[name] for name in model.svms}).round(3))
    print(model.parameters)


def typed(seed):
    """Yield each true event of a simulated night, with the type that each way gave it."""
    shipped, snr_db = shipped_model("typing"), SNRS_DB[seed % len(SNRS_DB)]
    ways = {
        way: {"models": [replace(shipped, parameters={**shipped.parameters, "decides": way})]}
        for way in ("rhythm", "svm")
    } | {"paper": {"options": Options(typing="paper")}}
    with TemporaryDirectory() as name:
        folder = Path(name)
        rows = write_night(folder, seed=seed, events_per_hour=55, snr_db=snr_db)
        night = prepare(load_night([folder / f for f in ("night.wav", "spo2.csv", "belt.csv")]))
    truth = [Event(row.onset_s, row.duration_s, row.type) for row in rows.itertuples()]
    for way, settings in ways.items():
        inputs = replace(night.inputs, **settings)
        found = score_prepared(replace(night, inputs=inputs)).scored.events
        called = {true: found[at].type for true, at in match_events(truth, found)}
        yield from ((way, event.type, called.get(at, "missed")) for at, event in enumerate(truth))


def simulated():
    """Found and typed right, from sound, SpO2 and the magnet belt."""
    rows = [row for seed in SIMULATED_SEEDS for row in typed(seed)]
    calls = pd.DataFrame(rows, columns=["way", "truth", "called"])
    for way, rows in calls.groupby("way", sort=False):
        right = {
            kind: round(float((rows.called[rows.truth == kind] == kind).mean()), 3)
            for kind in APNEA_TYPES
        }
        print(way, right, pd.crosstab(rows.truth, rows.called), sep="\n")


def ring_calls(truth, prepared):
    """Yield each true event's type, with what the belts and the oximeter alone call it."""
    found = score_prepared(prepared.only(["effort", "spo2"])).scored.events
    called = {true: shown_type(found[at]) for true, at in match_events(truth, found)}
    yield from ((event.type, called.get(at, "missed")) for at, event in enumerate(truth))


def ring():
    """Belts and an oximeter: against simulated truth, and against the types that airflow gives."""
    simulated_rows, recorded_rows = [], []
    for seed in SIMULATED_SEEDS:
        with TemporaryDirectory() as name:
            rows = write_night(Path(name), seed=seed, events_per_hour=55, rate_hz=5000)
            night = load_night([Path(name) / file for file in ("spo2.csv", "belt.csv")])
        truth = [Event(row.onset_s, row.duration_s, row.type) for row in rows.itertuples()]
        simulated_rows += ring_calls(truth, prepare(night))
    for name in EFFORT_NIGHTS:
        prepared = prepare(recorded(name))
        recorded_rows += ring_calls(score_prepared(prepared).scored.events, prepared)
    for data, rows in ("simulated", simulated_rows), ("recorded", recorded_rows):
        calls = pd.DataFrame(rows, columns=["truth", "called"])
        print(data, pd.crosstab(calls.truth, calls.called).to_string(), sep="\n")


def plot():
    """A seeded sample of each type of call in the two severe nights."""
    from matplotlib.figure import Figure

    figure = Figure((20, 15), layout="tight")
    panels = figure.subplots(6, 4).reshape(2, 3, 4)
    for name, rows in zip(EFFORT_NIGHTS, panels, strict=True):
        night = recorded(name)
        events = score_files(night).events.sample(frac=1, random_state=0)
        for kind, row in zip(APNEA_TYPES, rows, strict=True):
            for axes, event in zip(row, events[events.type == kind].itertuples(), strict=False):
                end_s = event.onset_s + event.duration_s
                times_s = np.arange(event.onset_s - 20, end_s + 20)
                for at, channel in enumerate(("airflow", "chest", "abdomen")):
                    values = night.signals[channel].at(times_s)
                    axes.plot(times_s, (values - np.nanmedian(values)) / np.ptp(values) - at)
                axes.axvspan(event.onset_s, end_s, alpha=0.1)
                axes.set_yticks([0, -1, -2], ["airflow", "chest", "abdomen"])
                axes.set_title(f"{name}: {kind}, {event.confidence:.2f}")
    figure.savefig("calls.png", dpi=80)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (types, holds, typers, simulated, ring, plot)}
    for part in sys.argv[1:] or ["types", "holds", "typers", "simulated", "ring"]:
        print(f"\n== {part}")
        parts[part]()
