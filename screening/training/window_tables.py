"""The features that the models read, as tables with one row a window."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, get_args

import numpy as np
import pandas as pd

from screening.cohort.cache import cached_frames
from screening.errors import ScreeningError
from screening.io.cohorts.entry import NightEntry
from screening.io.options import ReadOptions
from screening.models.file import shipped_model
from screening.scoring.apnea_type import features as typing
from screening.scoring.apnea_type.classify import LEAST_SEEN
from screening.scoring.derive import derive_signals
from screening.scoring.night import score_prepared
from screening.scoring.options import Options
from screening.scoring.prepare import Prepared, prepare
from screening.sensors.finding import minutes_scorable
from screening.sensors.oximetry import features as oximetry
from screening.sensors.sound.detect import sound_features, sound_settings
from screening.sensors.sound.features import check_groups
from screening.sensors.sound.frames import Frames
from screening.training.labels import (
    AlignedNight,
    LabelRule,
    Labels,
    align_night,
    label_night,
    load_for_labels,
)
from screening.values import APNEA_TYPES, Event, Flags, Floats, Night, Signal

Sensor = Literal["sound", "spo2", "effort"]
# The columns that are no features, in the order in which they come.
ABOUT = ("person", "night", "time_s", "scorable", "label", "type")
EFFORT_ABSENT = {"obstructive": 0, "central": 1, "mixed": 1}  # at first


@dataclass(frozen=True)
class Wanted:
    """Which table to make."""

    sensor: Sensor
    groups: tuple[str, ...] | None = None  # of features; None is those of the shipped model
    per_apnea: bool = False
    align: bool = True

    def __post_init__(self) -> None:
        if self.sensor not in get_args(Sensor):
            raise ScreeningError(
                "sensor", f"{self.sensor!r} is not known", "Give sound, spo2 or effort."
            )
        if self.per_apnea and self.sensor != "effort":
            raise ScreeningError("per_apnea", "is only for the belt", 'Give sensor="effort".')
        if self.groups is None:
            return
        known = oximetry.GROUPS if self.sensor == "spo2" else typing.GROUPS
        if self.sensor == "sound":
            check_groups(self.groups)
        elif not self.groups or not set(self.groups) <= set(known):
            cause = f"{list(self.groups)} is not a list of known groups"
            raise ScreeningError("groups", cause, f"Choose among {', '.join(known)}.")


def night_table(night: Night, wanted: Wanted, cache_dir: Path) -> pd.DataFrame:
    """Return the windows of one night, on the time axis that scoring gives it."""
    prepared = prepare(
        night,
        options=Options(align=wanted.align),
        frames_of=lambda night, settings: cached_frames(night, settings, cache_dir),
    )
    apneas = _apneas(score_prepared(prepared).scored.events) if wanted.per_apnea else ()
    return _windows("the night", night, prepared, wanted, apneas, cache_dir)


def labelled_table(
    entry: NightEntry, wanted: Wanted, rule: LabelRule, inputs: ReadOptions, cache_dir: Path
) -> tuple[pd.DataFrame, str | None, list[str]]:
    """Return one of many nights' windows with their labels, the labels' source, and any notes."""
    night = load_for_labels(entry, inputs)
    if wanted.sensor == "spo2":  # as in training, no sound need be decoded
        night = replace(night, sound=())
    aligned = align_night(entry, night, cache_dir, check=wanted.align)
    labels = _labels(aligned, wanted, rule)
    apneas = _apneas(labels.events) if labels and wanted.per_apnea else ()
    table = _windows(entry.name, night, aligned.prepared, wanted, apneas, cache_dir)
    if wanted.per_apnea:
        table["label"] = table.type.map(EFFORT_ABSENT).astype(float)
    else:
        table["label"] = _window_labels(labels, table, wanted) if labels else np.nan
    table = table.assign(person=entry.person, night=entry.night)
    table = table[[*(name for name in ABOUT if name in table), *feature_columns(table)]]
    source = labels.source if labels else None
    return table, source, [f"{entry.name}: {note}" for note in aligned.notes]


def feature_columns(table: pd.DataFrame) -> list[str]:
    return [name for name in table if name not in ABOUT]


def _labels(aligned: AlignedNight, wanted: Wanted, rule: LabelRule) -> Labels | None:
    """Return the labels that training would use, or note why there are none."""
    if wanted.sensor == "spo2" or wanted.per_apnea:  # never from SpO2 itself, which has no types
        rule = replace(rule, source="experts")
    timed = wanted.sensor == "sound" or wanted.per_apnea
    try:
        labels = label_night(aligned.entry, derive_signals(aligned.loaded), rule, timed=timed)
        return aligned.align_labels(labels, for_training=True)
    except ScreeningError as error:
        aligned.notes.append(f"{error.cause}, so it has no labels")
        return None


def _window_labels(labels: Labels, table: pd.DataFrame, wanted: Wanted) -> Floats:
    times_s = table.time_s.to_numpy(int)
    seconds = int(times_s.max(initial=0)) + 30
    if wanted.sensor != "sound":
        return labels.minutes(seconds)[times_s // 60]
    return labels.each_second(seconds)[times_s]


def _apneas(events: Sequence[Event]) -> tuple[Event, ...]:
    return tuple(event for event in events if event.type in (*APNEA_TYPES, "apnea"))


def _windows(
    name: str,
    loaded: Night,
    prepared: Prepared,
    wanted: Wanted,
    apneas: Sequence[Event],
    cache_dir: Path,
) -> pd.DataFrame:
    if wanted.sensor not in prepared.findings:
        has = ", ".join(key for key in prepared.findings if key in get_args(Sensor))
        remedy = f"Add that recording, or choose another sensor ({has or 'it has none'})."
        raise ScreeningError(name, f"has no {wanted.sensor}", remedy)
    if wanted.sensor == "sound":
        return _aligned_sound_windows(loaded, prepared, wanted, cache_dir)
    if wanted.sensor == "spo2":
        assert prepared.oximetry is not None
        groups = wanted.groups or tuple(oximetry.GROUPS)
        return spo2_minutes(prepared.oximetry.steady, prepared.findings["spo2"].scorable, groups)
    if wanted.per_apnea:
        return _effort(prepared, wanted, apneas).assign(type=[apnea.type for apnea in apneas])
    starts_s = range(0, prepared.night.seconds, 60)
    minutes = _effort(prepared, wanted, [Event(start_s, 60, "event") for start_s in starts_s])
    return minutes.drop(columns="duration", errors="ignore")


def _aligned_sound_windows(
    loaded: Night, prepared: Prepared, wanted: Wanted, cache_dir: Path
) -> pd.DataFrame:
    settings = sound_settings(shipped_model("sound"))
    frames = prepared.alignment.frames(cached_frames(loaded, settings, cache_dir))
    lead_s = frames.lead_s // 60 * 60  # as in scoring, the time before the sound is no part of it
    table = sound_windows(frames.shifted(-lead_s), wanted.groups)
    return table.assign(time_s=table.time_s + lead_s)


def sound_windows(frames: Frames, groups: Sequence[str] | None) -> pd.DataFrame:
    """Return the sound's features in these groups, or else in those of the shipped model."""
    model = shipped_model("sound")
    if groups:
        model = replace(model, parameters={**model.parameters, "groups": groups})
    return sound_features(frames, model)


def spo2_minutes(trace: Signal, scorable: Flags, groups: Sequence[str]) -> pd.DataFrame:
    """Return the features of clean SpO2 for each minute. `scorable` flags seconds."""
    minutes = minutes_scorable(scorable)
    starts_s = 60 * np.arange(len(minutes))
    features = oximetry.spo2_windows(trace.values, starts_s - trace.start_s, groups)
    return pd.DataFrame({"time_s": starts_s + 30, "scorable": minutes}).join(features)


def _effort(prepared: Prepared, wanted: Wanted, windows: Sequence[Event]) -> pd.DataFrame:
    assert prepared.respiration.effort is not None
    sound, spo2 = prepared.findings.get("sound"), prepared.oximetry
    level = sound.traces.get("sound_level") if sound else None
    dips = spo2.paper_dips[3] if spo2 else ()
    features = typing.typing_features(windows, prepared.respiration.effort, level, dips)
    groups = wanted.groups or (typing.ALL if wanted.per_apnea else ("effort",))
    names = [name for group in groups for name in typing.GROUPS[group]]
    times_s = [window.onset_s + window.duration_s / 2 for window in windows]
    about = pd.DataFrame({"time_s": times_s, "scorable": features.seen >= LEAST_SEEN})
    return about.join(features[names])
