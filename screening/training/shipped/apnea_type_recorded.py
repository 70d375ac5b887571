"""How each way of typing holds up on recorded belts, which no expert has typed.

Three things are known of them all the same: a breath hold has no effort, ordinary breathing has,
and the plots of two Apnea-ECG nights show effort in all or the later part of the pauses
(model-labelled).
"""

from pathlib import Path

import numpy as np
import pandas as pd

from screening.dsp.windows import runs
from screening.errors import ScreeningError
from screening.io.night import load_night
from screening.io.options import ReadOptions
from screening.models.file import Model
from screening.scoring.apnea_type.classify import LEAST_SEEN, by_paper, by_rhythm, by_svm
from screening.scoring.apnea_type.features import typing_features
from screening.sensors.oximetry.desaturations import find_desaturations
from screening.sensors.respiration.belts import Effort
from screening.sensors.respiration.detect import prepare_respiration, score_flow
from screening.values import APNEA_TYPES, SHORTEST_EVENT_S, Event, Night

EFFORT_NIGHTS = ("a01", "a02")
HELD = ("exhale_stop", "inhale_stop", "second_subject")
BREATHING = ("normal", "shallow", "slow", "third_subject")
NO_BREATH = (0, 2)  # the phases that the recordings' authors gave a held breath
BREATHING_SPAN_S = 15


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
