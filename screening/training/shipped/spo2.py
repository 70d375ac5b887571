"""Stage `spo2`: the shipped SpO2 model, from the public recordings named in its card."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from screening.io.cohorts.entry import NightEntry
from screening.io.cohorts.find import find_nights
from screening.models.file import TrainedOn
from screening.models.search import Grid
from screening.sensors.oximetry.features import GROUPS
from screening.training.data.labels import LabelRule, label_night
from screening.training.data.seen import seen_record
from screening.training.experiments.spo2 import DEFAULT_GRID, Spo2Night, train_spo2
from screening.training.shipped.models import design_of, finished
from screening.training.shipped.parts import PUBLIC
from screening.training.shipped.work import Stage
from screening.training.trained import Trained

TRAINING_SET = "hugcdn"
DESCRIPTION = "57 hospital nights of HuGCDN2014-OXI, each minute labelled by experts"


def run(stage: Stage) -> dict[str, Any]:
    """Make the model."""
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
    source = TrainedOn("recorded", DESCRIPTION, "experts", len(entries), len(entries), fingerprint)
    trained = train_spo2(
        [read_night(entry) for entry in entries],
        trained_on=source,
        grid=grid,
        groups=groups,
        name="shipped spo2",
        seed=seed,
    )
    seen = seen_record([entry.person for entry in entries], digests)
    parameters = {**trained.model.parameters, "met": seen}
    return replace(trained, model=replace(trained.model, parameters=parameters))


def read_night(entry: NightEntry) -> Spo2Night:
    """Read a night's SpO2 and expert minutes, with the events per recorded hour if timed."""
    night = entry.load()
    labels = label_night(entry, night, LabelRule("experts"), timed=False)
    spo2 = night.signals["spo2"]
    index = None if labels.by_minute else 3600 * len(labels.events) / spo2.duration_s
    return Spo2Night(entry.person, spo2, labels.minutes(int(spo2.end_s)), index)
