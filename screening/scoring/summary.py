"""Lay a scored night out as summary.json and the three tables."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, astuple, fields
from typing import Any

import numpy as np
import pandas as pd

from screening.clinical import LEAST_S
from screening.dsp.windows import runs
from screening.messages import Message
from screening.models.file import Model
from screening.scoring.decide import Decided
from screening.scoring.index import Index, index_alone, index_within
from screening.scoring.options import Options
from screening.scoring.sensors import SENSORS, seen_by
from screening.sensors.finding import mostly_in
from screening.values import (
    APNEA_TYPES,
    EVENT_EFFORTS,
    EVENT_TYPES,
    Desaturation,
    Event,
    Flags,
    Floats,
    Night,
)
from screening.version import __version__

SUMMARY_SCHEMA = 1
NOTICE = Message(
    "This is a screening result, not a diagnosis. A low result does not rule out sleep apnea."
)
# What the summary holds for a sensor that was not worn.
NOT_MEASURED = {
    **dict.fromkeys(("odi3", "odi4", "odi3_clinical", "odi4_clinical")),
    "spo2": dict.fromkeys(("mean", "min", "t90_s", "t88_s")),
    **dict.fromkeys(("pulse", "hypoxic_burden", "hypoxic_burden_events", "snoring_s", "sound")),
}


def index_metrics(night: Night, decided: Decided, index: Index, period: Flags) -> dict[str, Any]:
    """Return the head of the summary: when, how long, and the indices."""
    clock = night.start.time() if night.start else night.start_time
    return {
        "schema": SUMMARY_SCHEMA,
        "version": __version__,
        "start": night.start.isoformat(timespec="seconds") if night.start else None,
        "start_time": None if clock is None else clock.isoformat(timespec="seconds"),
        "recording_s": round(night.duration_s, 1),
        "sleep_period_s": None if period.all() else runs(period)[0].tolist(),
        "scored_s": int(decided.scorable.sum()),
        "events_per_hour": index.events_per_hour,
        "events_per_hour_interval": index.interval,
        "sleep_s": index.sleep_s,
        "events_in_wake": None if index.ahi is None else len(decided.events) - len(index.events),
        "ahi": index.ahi,
        "ahi_interval": index.ahi_interval,
        "ahi_rem": index.ahi_rem,
        "ahi_nrem": index.ahi_nrem,
        "severity": index.severity,
        "on_cpap": night.on_cpap,
    }


def answer_metrics(index: Index, advice: Message | None) -> dict[str, Any]:
    """Return the answer to the screening question, and the distribution that it was read from."""
    return {
        "screen": index.screen,
        "chance_at_least": index.estimate and index.estimate.chances(),
        "laboratory_index": index.estimate and asdict(index.estimate),
        "at_least_per_hour": index.at_least_per_hour,
        "next_step": advice,
    }


def type_metrics(decided: Decided, index: Index) -> dict[str, Any]:
    """Count each type of event, and rate it on the headline's basis, where it could be shown."""
    by_type = {kind: [e for e in index.events if e.type == kind] for kind in EVENT_TYPES}
    airflow = seen_by(decided.findings, "airflow") & index.time
    belt = seen_by(decided.findings, "effort") & index.time
    oxygen = seen_by(decided.findings, "oxygen")
    # Without airflow, effort that goes on is all that can be set against the central apneas.
    ongoing = sum(e.effort == "continued" and not mostly_in(e, airflow) for e in by_type["event"])
    typed = ongoing + sum(len(by_type[kind]) for kind in APNEA_TYPES)
    untyped = len(by_type["apnea"]) + len(by_type["event"]) - ongoing
    mostly_typed = index.time.any() and typed > untyped
    visible = {
        "obstructive": airflow & belt,
        "central": belt,
        "mixed": (airflow | oxygen) & belt,
        "hypopnea": airflow,
        "apnea": airflow | belt,
        "event": index.time,
    }
    return {
        "counts": {
            kind: len(events) if events or index.time.any() else None
            for kind, events in by_type.items()
        },
        # All over the headline's time, so that they add up to it.
        "index_by_type": {
            kind: index_within(events, index.time)
            if events or visible[kind].sum() >= LEAST_S
            else None
            for kind, events in by_type.items()
        },
        "effort_counts": {
            effort: sum(event.effort == effort for event in index.events)
            for effort in EVENT_EFFORTS
        }
        if belt.any()
        else None,
        "central_share": round(len(by_type["central"]) / typed, 3) if mostly_typed else None,
    }


def sensor_metrics(decided: Decided, index: Index) -> dict[str, Any]:
    """Return each sensor's own metrics, and the indices that it would give alone."""
    metrics: dict[str, Any] = dict(NOT_MEASURED)
    alone = {}
    for key, finding in decided.findings.items():
        metrics |= finding.metrics
        gives_index = SENSORS[key].measures != "effort"
        staged = gives_index and index.ahi is not None
        alone[key] = {
            "scored_s": int(finding.scorable.sum()),
            "events_per_hour": index_alone(decided, key, finding.scorable) if gives_index else None,
            "ahi": index_alone(decided, key, index.asleep) if staged else None,
        }
    return metrics | {"sensors": alone}


def provenance(
    night: Night, models: Sequence[Model], deciding: Model, options: Options
) -> dict[str, Any]:
    """Return the files, models and rules that the result rests on."""
    return {
        "files": {name: [path.name for path in paths] for name, paths in night.files.items()},
        "models": list(map(_described, models)),
        "decision": _described(deciding),
        "notice": NOTICE,
        "rules": {name: getattr(options, name) for name in ("hypopnea_drop", "recovery", "typing")},
        "assumptions": list(night.assumptions),
    }


def _described(model: Model) -> dict[str, Any]:
    return {"kind": model.kind, "name": model.name, "trained_on": asdict(model.trained_on)}


def in_english(value: Any) -> Any:
    """Return a copy that JSON can hold, with each `Message` as text."""
    if isinstance(value, Mapping):
        return {key: in_english(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [in_english(item) for item in value]
    return str(value) if isinstance(value, Message) else value


def windows_table(probability: Floats, apnea: Floats) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "start_s": 60 * np.arange(len(apnea)),
            "probability": probability.round(3),
            "apnea": pd.Series(apnea).astype("Int64"),
        }
    )


def events_table(events: Sequence[Event]) -> pd.DataFrame:
    rows = [
        (e.onset_s, e.duration_s, e.type, e.confidence, "; ".join(map(str, e.evidence)), e.effort)
        for e in events
    ]
    table = pd.DataFrame(rows, columns=[field.name for field in fields(Event)])
    decimals = {"onset_s": 1, "duration_s": 1, "confidence": 3}
    return table.astype(dict.fromkeys(decimals, float)).round(decimals)


def desaturations_table(desaturations: Sequence[Desaturation]) -> pd.DataFrame:
    columns = [field.name for field in fields(Desaturation)]
    return pd.DataFrame(map(astuple, desaturations), columns=columns, dtype=float).round(1)
