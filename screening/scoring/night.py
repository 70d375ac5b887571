"""Score a night. The command line, the Python API, cohorts and the local page all come here."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Protocol, runtime_checkable

from screening._compat import spo2_2
from screening.io.night import load_night
from screening.io.options import ReadOptions
from screening.messages import Message
from screening.metrics import Metrics, as_json
from screening.models.decision import Decision, deciding_model, stored_decision
from screening.models.file import Model, load_model
from screening.scoring.apnea_type.classify import (
    CHEYNE_STOKES,
    Typer,
    cheyne_stokes,
    type_events,
    type_without_airflow,
    with_effort,
)
from screening.scoring.cautions import (
    PAPER_BASELINE,
    WITHOUT_BASELINE,
    night_warnings,
    unscorable_spans,
    what_would_settle,
    why_not_normal,
)
from screening.scoring.decide import Decided, decide, night_minutes
from screening.scoring.index import Index, night_index, sleep_of
from screening.scoring.options import DEFAULTS, Options
from screening.scoring.prepare import Prepared, prepare
from screening.scoring.result import (
    NightResult,
    ScoredNight,
    desaturations_table,
    events_table,
    night_metrics,
    windows_table,
    with_provenance,
)
from screening.scoring.sensors import SENSORS, FramesOf, measuring, seen_by
from screening.sensors.finding import apart_from, mostly_in, touches
from screening.sensors.oximetry.metrics import hypoxic_burden
from screening.sensors.respiration.metrics import breathing_metrics, position_metrics
from screening.sensors.sound.detect import NOT_VALIDATED
from screening.sensors.sound.frames import Frames
from screening.values import Event, Floats, Night, Progress, Signal, no_progress


@runtime_checkable
class Loadable(Protocol):
    """A night that knows how to read its files, such as one of a cohort."""

    def load(self, options: ReadOptions | None = None) -> Night: ...


def score_files(
    source: Sequence[Path] | Loadable | Night,
    inputs: ReadOptions | None = None,
    *,
    models: Sequence[Path | Model] = (),
    options: Options = DEFAULTS,
    frames_of: FramesOf | None = None,
    on_read: Callable[[Night], None] | None = None,
    progress: Progress = no_progress,
) -> NightResult:
    """Load the models, read the night's files, and score it.

    `on_read` is called before the slow part, so that a caller can fail early. `frames_of`
    computes the sound's frames, for a caller that keeps them in a cache.
    """
    loaded = [model if isinstance(model, Model) else load_model(model) for model in models]
    if isinstance(source, Night):
        night = source
    else:
        night = source.load(inputs) if isinstance(source, Loadable) else load_night(source, inputs)
    if on_read:
        on_read(night)
    return score_prepared(
        prepare(night, models=loaded, options=options, frames_of=frames_of, progress=progress)
    )


def score(
    night: Night,
    *,
    models: Sequence[Model] = (),
    options: Options = DEFAULTS,
    frames: Frames | None = None,
    progress: Progress = no_progress,
) -> NightResult:
    """Score a night that is in memory, with its sound's `frames` if they are at hand."""
    frames_of = None if frames is None else lambda night, settings: frames
    return score_files(
        night, models=models, options=options, frames_of=frames_of, progress=progress
    )


def score_prepared(prepared: Prepared) -> NightResult:
    """Decide the events, type the apneas, and compute the index, the answer and the metrics."""
    prepared, period = prepared.in_sleep_period()
    night, options = prepared.night, prepared.inputs.options
    decision = decision_for(prepared)
    decided = decide(
        prepared.findings,
        decision,
        night.seconds,
        hypopnea_drop=options.hypopnea_drop,
        clocks=prepared.clocks,
    )
    findings, sleep = decided.findings, sleep_of(night.stages, night.seconds)
    index = night_index(decided, sleep, decision, int(period.sum()), all_read=not night.passed_over)
    events, probability, apnea = _events_and_minutes(prepared, decided, index.events)
    if index.count is None:  # no index rests on them, and a reader should see them
        undecided = [e for each in findings.values() for e in each.undecided]
        listed = [e for e in apart_from(undecided, events) if mostly_in(e, period)]
        events = tuple(sorted([*events, *listed], key=lambda event: event.onset_s))
    index = replace(index.unanswered() if prepared.paper_model else index, events=events)
    traces = {"probability": Signal(probability, 1 / 60)} if decided.scorable.sum() >= 60 else {}
    for finding in findings.values():
        traces |= finding.traces
    metrics = _with_burden(night_metrics(night, decided, index, period), prepared, decided, index)
    metrics, more_traces, cautions = _with_breathing(metrics, prepared, index)
    models, model_cautions = _models(prepared)
    metrics = with_provenance(metrics, models, deciding_model(prepared.inputs.models), options)
    warnings = night_warnings(night, decided, index, period, [*cautions, *model_cautions])
    advice = what_would_settle(night, findings, index)
    if prepared.paper_model:
        warnings, advice = (PAPER_BASELINE, *warnings), WITHOUT_BASELINE
    next_step = None if advice is None else str(advice)
    metrics = replace(metrics, next_step=next_step, warnings=list(map(str, warnings)))
    rejected = [event for event in decided.rejected if touches(event, index.time)]
    scored = ScoredNight(
        night,
        metrics,
        index.events,
        tuple(apart_from(rejected, index.events)),
        decided.scorable,
        unscorable_spans(decided.scorable, findings),
        traces | more_traces,
        warnings,
        why_not_normal(index),
        advice,
        findings["sound"].unscorable if "sound" in findings else (),
    )
    return NightResult(
        as_json(metrics),
        windows_table(probability, apnea),
        events_table(index.events),
        desaturations_table(prepared.oximetry.paper_dips[3] if prepared.oximetry else ()),
        scored,
        decided.table,
    )


def decision_for(prepared: Prepared) -> Decision:
    """Return the decision that the night's models hold, or else the shipped one."""
    model = deciding_model(prepared.inputs.models)
    decision = stored_decision(model)
    by_rule = "spo2" in prepared.findings and spo2_2.counts_by_rule(prepared.inputs.model("spo2"))
    return spo2_2.with_rule(decision) if by_rule else decision


def _events_and_minutes(
    prepared: Prepared, decided: Decided, events: Sequence[Event]
) -> tuple[tuple[Event, ...], Floats, Floats]:
    """Return the typed events, each minute's probability, and whether an event lies in it."""
    inputs, findings = prepared.inputs, decided.findings
    if findings.keys() == {"spo2"} and spo2_2.counts_by_rule(model := inputs.model("spo2")):
        minutes = spo2_2.own_minutes(findings["spo2"], events, model, inputs.options.hypopnea_drop)
        return spo2_2.own_events(findings["spo2"], events), *minutes
    return _with_types(events, prepared), *night_minutes(decided, events)


def _with_types(events: Sequence[Event], prepared: Prepared) -> tuple[Event, ...]:
    """Give each event the type and effort that a belt shows. Alone, its pauses keep their own."""
    findings, inputs = prepared.findings, prepared.inputs
    if (effort := prepared.respiration.effort) is None:
        return tuple(events)
    typer = Typer(
        effort,
        findings["sound"].traces.get("sound_level") if "sound" in findings else None,
        prepared.oximetry.paper_dips[3] if prepared.oximetry else (),
        inputs.model("typing"),
        inputs.options.typing,
    )
    airflow, oxygen = seen_by(findings, "airflow"), seen_by(findings, "oxygen")
    clocks = prepared.clocks
    # A time that only a dip gave is no place to read the belt, unless their clocks agree.
    synchronized = clocks.get("spo2", clocks["effort"]) == clocks["effort"]
    breathing = (findings[key] for key in measuring(findings, "airflow", "effort"))
    timed_s = {each.onset_s for finding in breathing for each in finding.observations}
    by_oxygen: list[Event] = []
    by_airflow, others = [], []
    for event in events:
        if event.type == "event" and not (synchronized or event.onset_s in timed_s):
            others.append(event)
        elif mostly_in(event, airflow):
            by_airflow.append(event)
        else:
            (by_oxygen if mostly_in(event, oxygen) else others).append(event)
    typed = type_events(by_airflow, typer, by_sound="flow" not in findings)
    typed += type_without_airflow(by_oxygen, typer, [event.onset_s for event in events])
    return tuple(sorted(map(with_effort, [*typed, *others]), key=lambda event: event.onset_s))


def _with_burden(metrics: Metrics, prepared: Prepared, decided: Decided, index: Index) -> Metrics:
    """Add the hypoxic burden per hour of valid SpO2 in the headline's time, and its events."""
    if prepared.oximetry is None:
        return metrics
    findings, clocks = decided.findings, prepared.clocks
    # A belt's pause may end long before its apnea does, so only airflow can time the dips.
    timed = any(
        clocks[key] == clocks["spo2"] and findings[key].scorable.any()
        for key in measuring(findings, "airflow")
    )
    valid = findings["spo2"].scorable & index.time
    events = index.events if timed else [e for e in decided.alone["spo2"] if touches(e, valid)]
    burden = hypoxic_burden(prepared.oximetry, events, int(valid.sum()))
    source = None if burden is None else "breathing" if timed else "oximeter"
    return replace(metrics, hypoxic_burden=burden, hypoxic_burden_events=source)


def _with_breathing(
    metrics: Metrics, prepared: Prepared, index: Index
) -> tuple[Metrics, dict[str, Signal], list[Message]]:
    """Add the metrics that need both a body sensor and the events, with traces and warnings."""
    night, respiration = prepared.night, prepared.respiration
    traces, warnings = {}, []
    if channels := [*(respiration.belts or respiration.flows).values()]:
        breathing = breathing_metrics(channels, night.stages, index.events)
        metrics = replace(metrics, breathing=breathing)
    if respiration.effort:
        # Without airflow, a pause that ends in weak breaths cannot be typed, and these all do.
        kinds = ("central",) if measuring(prepared.findings, "airflow") else ("central", "apnea")
        central = [event for event in index.events if event.type in kinds]
        periodic = cheyne_stokes(central, respiration.effort)
        metrics = replace(metrics, cheyne_stokes=periodic)
        warnings += [CHEYNE_STOKES] if periodic.present else []
    if accel := night.signals.get("accel"):
        mounting = prepared.inputs.options.mounting
        position, traces["position"], doubts = position_metrics(
            accel, index.events, index.time, mounting
        )
        metrics = replace(metrics, position=position)
        warnings += doubts
    return metrics, traces, warnings


def _models(prepared: Prepared) -> tuple[list[Model], list[Message]]:
    """Return the models that were used, and the warnings about models."""
    kinds = sorted(filter(None, (SENSORS[key].model for key in prepared.findings)))
    used = [prepared.inputs.model(kind) for kind in kinds]
    used += [prepared.paper_model] if prepared.paper_model else []
    deciding = deciding_model(prepared.inputs.models)
    used += [deciding] if deciding in prepared.inputs.models and deciding not in used else []
    warnings = [
        Message("The model {name} was not used: its sensor is missing.", name=model.name)
        for model in prepared.inputs.models
        if model not in used
    ]
    if "sound" in kinds and not prepared.inputs.model("sound").trained_on.validated:
        warnings.append(NOT_VALIDATED)
    return used, warnings
