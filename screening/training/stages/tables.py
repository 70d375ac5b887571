"""The `tables` stage: export the features for people to read, as features/README.md describes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from screening.dsp.windows import seconds_in
from screening.errors import ScreeningError
from screening.io.atomic import csv_bytes, write_atomically
from screening.models.file import shipped_model
from screening.sensors.finding import minutes_scorable
from screening.sensors.oximetry.features import GROUPS, spo2_windows
from screening.sensors.oximetry.prepare import prepare_oximetry
from screening.sensors.sound.detect import sound_features
from screening.sensors.sound.features import check_groups
from screening.training.data.corpus import PreparedNight, load_corpus
from screening.training.experiments.fit import load_groups
from screening.training.stages.params import DATA, FEATURES, Params
from screening.values import whole_seconds

DECIMALS = 4


def run(params: Params) -> None:
    nights = load_corpus(DATA / "features")
    heard, measured = (load_groups(Path(f"features/{name}.yaml")) for name in ("sound", "spo2"))
    check_groups(heard)
    if not measured or not set(measured) <= set(GROUPS):
        cause = f"{list(measured)} are not SpO2 groups"
        raise ScreeningError("features/spo2.yaml", cause, f"Choose from {', '.join(GROUPS)}.")
    tables: dict[str, tuple[str, Callable[[PreparedNight], pd.DataFrame]]] = {
        "sound": ("default", partial(_sound_windows, groups=heard)),
        "spo2": ("spo2", partial(_spo2_minutes, groups=measured)),
        "typing": ("typing", PreparedNight.apneas),
    }
    FEATURES.mkdir(parents=True, exist_ok=True)
    for name, (purpose, table_of) in tables.items():
        if suited := [night for night in nights if purpose in night.labels]:
            _write(FEATURES / f"{name}.csv", suited, table_of)


def _write(
    path: Path, nights: Sequence[PreparedNight], table_of: Callable[[PreparedNight], pd.DataFrame]
) -> None:
    """Write the nights' rows one night at a time: a cohort's do not fit in memory."""
    with write_atomically(path) as draft, draft.open("wb") as file:
        for table in map(table_of, nights):
            if len(table):
                content = csv_bytes(table.round(DECIMALS))
                file.write(content.partition(b"\n")[2] if file.tell() else content)


def _sound_windows(night: PreparedNight, groups: Sequence[str]) -> pd.DataFrame:
    shipped = shipped_model("sound")
    model = replace(shipped, parameters={**shipped.parameters, "groups": groups})
    table = sound_features(night.frames(), model)
    labels, times_s = night.labels["default"], table.time_s.to_numpy()
    seconds = int(times_s.max()) + 1
    known = np.where(labels.labelled(seconds), seconds_in(labels.events, seconds), np.nan)
    return _with_labels(night, known[times_s], table)


def _spo2_minutes(night: PreparedNight, groups: Sequence[str]) -> pd.DataFrame:
    oximetry = prepare_oximetry(spo2 := night.spo2())
    minutes = night.labels["spo2"].minutes(whole_seconds(spo2.end_s))
    starts_s, trace = 60 * np.arange(len(minutes)), oximetry.steady
    scorable = minutes_scorable(oximetry.scorable(60 * len(minutes)))
    table = pd.DataFrame({"time_s": starts_s + 30, "scorable": scorable})
    features = spo2_windows(trace.values, starts_s - trace.start_s, groups)
    return _with_labels(night, minutes, table.join(features))


def _with_labels(night: PreparedNight, labels: np.ndarray, table: pd.DataFrame) -> pd.DataFrame:
    label = pd.Series(labels, table.index).astype("Int8")
    return pd.DataFrame({"person": night.person, "night": night.night, "label": label}).join(table)
