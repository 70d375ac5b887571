"""Stages `spo2`, `decision` and `typing`, which each make a model, and `ship`."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import yaml

from screening._compat.sound_1_breaths import loudness
from screening.dsp.windows import runs
from screening.errors import ScreeningError
from screening.io.atomic import write_file
from screening.io.cohorts.entry import NightEntry
from screening.io.cohorts.find import find_nights
from screening.io.night import load_night
from screening.io.options import ReadOptions
from screening.models.classifiers import sigmoid
from screening.models.decision import DECISION_KEY, Decision
from screening.models.file import Model, TrainedOn, save_model
from screening.models.search import Grid
from screening.scoring.apnea_type.classify import LEAST_SEEN, by_paper, by_rhythm, by_svm
from screening.scoring.apnea_type.features import typing_features
from screening.sensors.oximetry.desaturations import find_desaturations
from screening.sensors.oximetry.features import GROUPS
from screening.sensors.respiration.belts import Effort
from screening.sensors.respiration.detect import prepare_respiration, score_flow
from screening.sensors.sound.frames import SoundSettings, sound_frames
from screening.simulate.night import write_night
from screening.training.apnea_type import TypingNight, train_typing, typing_table
from screening.training.decision import DecisionNight, fit_weights
from screening.training.labels import LabelRule, label_night
from screening.training.shipped.work import (
    CHECKED_BY,
    MADE_BY,
    PUBLIC,
    ROOT,
    WORK,
    Stage,
    design_of,
    finished,
    made,
)
from screening.training.spo2 import DEFAULT_GRID, Spo2Night, held_out_finding, train_spo2
from screening.training.tracking import source_commit
from screening.training.trained import SEEN_KEY, Trained, seen_record
from screening.values import APNEA_TYPES, SHORTEST_EVENT_S, Event, Night, Signal

TRAINING_SET = "hugcdn"
SPO2_DESCRIPTION = "57 hospital nights of HuGCDN2014-OXI, each minute labelled by experts"

DECISION_SETTINGS = ROOT / "models/decision.yaml"
DECISION_DESCRIPTION = (
    "The AASM's rules, with the weight of the oximeter's SVM fitted on HuGCDN2014-OXI. "
    "The other weights and the range were chosen"
)

EVENTS_PER_HOUR = 60
SLOW_EVERY = 3  # one belt in so many is thinned to 1 Hz, heartbeat and all

EFFORT_NIGHTS = ("a01", "a02")
HELD = ("exhale_stop", "inhale_stop", "second_subject")
BREATHING = ("normal", "shallow", "slow", "third_subject")
NO_BREATH = (0, 2)  # the phases that the recordings' authors gave a held breath
BREATHING_SPAN_S = 15

CARDS = Path("metrics.json")

LIBRARIES = ("numpy", "scipy", "scikit-learn", "torch")


def run_spo2(stage: Stage) -> dict[str, Any]:
    """Make the SpO2 model, from the public recordings that its card names."""
    grid, groups = design_of("spo2")
    return finished(stage, rebuild_spo2(PUBLIC, grid=grid, groups=groups, **stage.params))


def rebuild_spo2(
    data_dir: Path,
    *,
    grid: Grid = DEFAULT_GRID,
    groups: Sequence[str] = tuple(GROUPS),
    seed: int = 0,
) -> Trained:
    """Train the minute SVM on one hospital's nights, and record whom it has seen."""
    entries = find_nights(data_dir / TRAINING_SET)
    digests = [hashlib.sha256(entry.files[0].read_bytes()).hexdigest() for entry in entries]
    fingerprint = hashlib.sha256("".join(sorted(digests)).encode()).hexdigest()[:16]
    source = TrainedOn(
        "recorded", SPO2_DESCRIPTION, "experts", len(entries), len(entries), fingerprint
    )
    trained = train_spo2(
        [read_night(entry) for entry in entries],
        trained_on=source,
        grid=grid,
        groups=groups,
        name="shipped spo2",
        seed=seed,
    )
    seen = seen_record([entry.person for entry in entries], digests)
    parameters = {**trained.model.parameters, SEEN_KEY: seen}
    return replace(trained, model=replace(trained.model, parameters=parameters))


def read_night(entry: NightEntry) -> Spo2Night:
    """Read a night's SpO2 and expert minutes, with the events per recorded hour if timed."""
    night = entry.load()
    labels = label_night(entry, night, LabelRule("experts"), timed=False)
    spo2 = night.signals["spo2"]
    index = None if labels.by_minute else 3600 * len(labels.events) / spo2.duration_s
    return Spo2Night(entry.person, spo2, labels.minutes(int(spo2.end_s)), index)


def run_decision(stage: Stage) -> dict[str, Any]:
    """Make the decision: models/decision.yaml, with its `fitted` weights from recorded labels."""
    grid, groups = design_of("spo2")
    return finished(stage, rebuild_decision(PUBLIC, grid=grid, groups=groups, **stage.params))


def rebuild_decision(data_dir: Path, *, grid: Grid, groups: Sequence[str], seed: int) -> Trained:
    """Fit the weights on SVM probabilities of held-out people, as a new sleeper's would be."""
    settings = yaml.safe_load(DECISION_SETTINGS.read_bytes())
    prior = Decision.from_json(settings)
    spo2 = rebuild_spo2(data_dir, grid=grid, groups=groups, seed=seed)
    nights = []
    for entry, svm in zip(find_nights(data_dir / TRAINING_SET), spo2.held_out_svms, strict=True):
        night = entry.load()
        finding = held_out_finding(night.signals["spo2"], spo2.model, svm, night.seconds)
        labels = label_night(entry, night, LabelRule("experts"), timed=False)
        nights.append(DecisionNight(entry.person, {"spo2": finding}, labels, prior))
    # `dip` is a chosen lean towards counting, which the fit would undo: it is added afterwards.
    even = replace(prior, weights={**prior.weights, "dip": 0})
    fitted = fit_weights([replace(night, prior=even) for night in nights], settings["fitted"])
    decision = replace(prior, weights={**fitted.weights, "dip": prior.weights["dip"]})
    parameters = {DECISION_KEY: decision.to_json(), SEEN_KEY: spo2.model.parameters[SEEN_KEY]}
    origin = replace(spo2.model.trained_on, description=DECISION_DESCRIPTION)
    model = Model("decision", "shipped decision", origin, parameters, {})
    table = pd.concat(night.table.assign(person=night.person) for night in nights)
    held_out = table[["person", "label"]].assign(probability=sigmoid(decision.log_odds(table)))
    return Trained(model, spo2.candidates[:0], held_out)


def run_typing(stage: Stage) -> dict[str, Any]:
    """Make the typing SVMs from simulated nights. They decide only if they beat the rhythm rule."""
    grid, groups = design_of("typing")
    return finished(stage, rebuild_typing(PUBLIC, grid=grid, groups=groups, **stage.params))


def rebuild_typing(
    data_dir: Path, *, grid: Grid, groups: Sequence[str], people: int, seed: int
) -> Trained:
    """Train on a simulated night of each person, and try the result on recorded belts."""
    nights = [_simulated(person, seed * people + person) for person in range(people)]
    table = pd.concat(nights, ignore_index=True)
    description = "Simulated belts, sound and SpO2"
    trained_on = TrainedOn("simulated", description, "construction", people, people)
    trained = train_typing(
        table, grid=grid, groups=groups, trained_on=trained_on, name="shipped typing", seed=seed
    )
    model = trained.model
    recorded = compare_typers(recorded_cases(data_dir), model)
    # A tie goes to the rule, which owes nothing to the simulator.
    decides = "svm" if recorded["svm"]["score"] > recorded["rhythm"]["score"] else "rhythm"
    if decides == "rhythm":
        description += "; a fixed rule decides, as it does at least as well on recorded belts"
    model = replace(
        model,
        trained_on=replace(trained_on, description=description),
        parameters={**model.parameters, "decides": decides},
        metrics={**model.metrics, "recorded": recorded},
    )
    return replace(trained, model=model)


def _simulated(person: int, night_seed: int) -> pd.DataFrame:
    with TemporaryDirectory() as name:
        folder = Path(name)
        truth = write_night(folder, seed=night_seed, events_per_hour=EVENTS_PER_HOUR)
        night = load_night([folder / file for file in ("night.wav", "spo2.csv", "belt.csv")])
        level = loudness(sound_frames(night.sound, SoundSettings()))
    if person % SLOW_EVERY == 0:
        magnet = night.signals["magnet"]
        thinned = Signal(magnet.values[:: round(magnet.rate_hz)], 1.0, magnet.start_s)
        night = replace(night, signals={**night.signals, "magnet": thinned})
    events = tuple(Event(row.onset_s, row.duration_s, row.type) for row in truth.itertuples())
    return typing_table(TypingNight(str(person), "1", night, events, level.trace), seed=night_seed)


# How each way of typing holds up on recorded belts, which no expert has typed. Three things are
# known of them all the same: a breath hold has no effort, ordinary breathing has, and the plots of
# two Apnea-ECG nights show effort in all or the later part of the pauses (model-labelled).


def belt_recording(data_dir: Path, name: str) -> tuple[Night, list[Event]]:
    """One of the breath-hold recordings, and its labelled holds of 10 s or more."""
    folder = data_dir / "belt-holds"
    night = load_night(options=ReadOptions(effort=(folder / "tens" / f"tens_{name}.csv",)))
    _, phase, time_s = np.loadtxt(folder / "labels" / f"tens_{name}.txt", delimiter=",").T
    spans_s = time_s[runs(np.isin(phase, NO_BREATH)) - [0, 1]]
    return night, [
        Event(start, end - start, "apnea")
        for start, end in spans_s
        if end - start >= SHORTEST_EVENT_S
    ]


def recorded_cases(data_dir: Path) -> pd.DataFrame:
    """Typing features, with a column `case`: a night's name, `holds` or `breathing`."""
    tables = []
    for name in EFFORT_NIGHTS:
        night = load_night([data_dir / "apnea-ecg" / f"{name}.csv"])
        dips = find_desaturations(night.signals["spo2"])
        respiration = prepare_respiration(night.signals)
        apneas = [event for event in score_flow(respiration).events if event.type == "apnea"]
        tables.append(typing_features(apneas, _effort(night), None, dips).assign(case=name))
    for name in (*HELD, *BREATHING):
        night, spans = belt_recording(data_dir, name)
        if name in BREATHING:
            onsets_s = range(
                BREATHING_SPAN_S, int(night.duration_s) - 2 * BREATHING_SPAN_S, BREATHING_SPAN_S
            )
            spans = [Event(onset_s, BREATHING_SPAN_S, "apnea") for onset_s in onsets_s]
        table = typing_features(spans, _effort(night))
        tables.append(table.assign(case="holds" if name in HELD else "breathing"))
    cases = pd.concat(tables, ignore_index=True)
    return cases[cases.seen >= LEAST_SEEN]


def _effort(night: Night) -> Effort:
    effort = prepare_respiration(night.signals).effort
    if effort is None:
        raise ScreeningError("the recorded belts", "one holds no belt", "See docs/data.md.")
    return effort


def compare_typers(cases: pd.DataFrame, model: Model) -> dict[str, dict[str, float]]:
    """For each way, the share of each case that it gets right, and their mean as `score`."""
    chances = {"rhythm": by_rhythm(cases), "svm": by_svm(cases, model), "paper": by_paper(cases)}
    results = {}
    for way, chance in chances.items():
        called = np.array(APNEA_TYPES)[chance.argmax(axis=1)]
        right = np.select(
            [cases.case == "holds", cases.case == "breathing"],
            [called == "central", called == "obstructive"],
            called != "central",
        )
        shares = pd.Series(right).groupby(cases.case.to_numpy()).mean()
        results[way] = {**shares.round(3).to_dict(), "score": round(float(shares.mean()), 3)}
    return results


# Shipping


def run_ship(stage: Stage) -> dict[str, Any]:
    """Ship every model."""
    ship(list(MADE_BY), Path(stage.params["into"]))
    return {"models": len(MADE_BY)}


def ship(kinds: list[str], folder: Path) -> None:
    """Write those models with their metrics and what made them, and the metrics for the cards."""
    installed = {each.name: each.version for each in metadata.distributions()}
    libraries = {name: installed[name] for name in LIBRARIES if name in installed}
    cards = json.loads(CARDS.read_bytes()) if CARDS.is_file() else {}
    for kind in kinds:
        stages = {
            name: json.loads((WORK / f"{name}.json").read_bytes())
            for name in (*MADE_BY[kind], *CHECKED_BY.get(kind, ()))
        }
        cards[kind] = {name: record["metrics"] for name, record in stages.items()}
        made_by = {"commit": source_commit(), "libraries": libraries, "stages": stages}
        model = made(kind)
        model = replace(model, metrics={**model.metrics, "made_by": made_by})
        save_model(model, folder / f"{kind}.model")
    write_file(CARDS, json.dumps(cards, indent=1) + "\n")
