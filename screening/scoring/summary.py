"""Lay a scored night out as its metrics and the three tables."""

from collections.abc import Sequence
from dataclasses import asdict, astuple, fields, replace

import numpy as np
import pandas as pd

from screening.clinical import LEAST_S
from screening.dsp.windows import runs
from screening.messages import Message
from screening.metrics import Metrics, ModelUsed, Rules, SensorAlone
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

NOTICE = Message(
    "This is a screening result, not a diagnosis. A low result does not rule out sleep apnea."
)


def night_metrics(night: Night, decided: Decided, index: Index, period: Flags) -> Metrics:
    """Return the metrics that follow from the decided events: indices, answer, types, sensors."""
    clock = night.start.time() if night.start else night.start_time
    metrics = Metrics(
        version=__version__,
        start=night.start.isoformat(timespec="seconds") if night.start else None,
        start_time=None if clock is None else clock.isoformat(timespec="seconds"),
        recording_s=round(night.duration_s, 1),
        sleep_period_s=None if period.all() else runs(period)[0].tolist(),
        scored_s=int(decided.scorable.sum()),
        events_per_hour=index.events_per_hour,
        events_per_hour_interval=index.interval,
        sleep_s=index.sleep_s,
        events_in_wake=None if index.ahi is None else len(decided.events) - len(index.events),
        ahi=index.ahi,
        ahi_interval=index.ahi_interval,
        ahi_rem=index.ahi_rem,
        ahi_nrem=index.ahi_nrem,
        severity=index.severity,
        on_cpap=night.on_cpap,
        screen=index.screen,
        chance_at_least=index.estimate.chances() if index.estimate else None,
        laboratory_index=asdict(index.estimate) if index.estimate else None,
        at_least_per_hour=index.at_least_per_hour,
        sensors={key: _alone(decided, index, key) for key in decided.findings},
        files={name: [path.name for path in paths] for name, paths in night.files.items()},
        notice=str(NOTICE),
        assumptions=list(map(str, night.assumptions)),
    )
    for finding in decided.findings.values():
        metrics = replace(metrics, **finding.metrics)
    return _with_types(metrics, decided, index)


def _with_types(metrics: Metrics, decided: Decided, index: Index) -> Metrics:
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
    efforts: dict[str, int] = {
        effort: sum(e.effort == effort for e in index.events) for effort in EVENT_EFFORTS
    }
    return replace(
        metrics,
        counts={
            kind: len(events) if events or index.time.any() else None
            for kind, events in by_type.items()
        },
        # All over the headline's time, so that they add up to it.
        index_by_type={
            kind: index_within(events, index.time)
            if events or visible[kind].sum() >= LEAST_S
            else None
            for kind, events in by_type.items()
        },
        effort_counts=efforts if belt.any() else None,
        central_share=round(len(by_type["central"]) / typed, 3) if mostly_typed else None,
    )


def _alone(decided: Decided, index: Index, key: str) -> SensorAlone:
    """Return a sensor's valid time, and the indices that it would give by itself."""
    scorable = decided.findings[key].scorable
    if SENSORS[key].measures == "effort":
        return SensorAlone(int(scorable.sum()))
    ahi = None if index.ahi is None else index_alone(decided, key, index.asleep)
    return SensorAlone(int(scorable.sum()), index_alone(decided, key, scorable), ahi)


def with_provenance(
    metrics: Metrics, models: Sequence[Model], deciding: Model, options: Options
) -> Metrics:
    """Add the models and rules that the result rests on."""
    *used, decision = (ModelUsed(m.kind, m.name, m.trained_on) for m in (*models, deciding))
    rules = Rules(options.hypopnea_drop, options.recovery, options.typing)
    return replace(metrics, models=used, decision=decision, rules=rules)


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
