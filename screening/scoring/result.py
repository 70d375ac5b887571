"""A scored night: what `score_night` returns, and how its metrics and tables are laid out."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, astuple, dataclass, field, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from screening.clinical import LEAST_S
from screening.dsp.windows import runs
from screening.errors import ScreeningError
from screening.messages import Message
from screening.metrics import Metrics, ModelUsed, Problem, Rules, SensorAlone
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
    Signal,
    Span,
)
from screening.version import __version__


@dataclass(frozen=True, eq=False)
class ScoredNight:
    """Everything known of a night after scoring, as the report and the local page read it."""

    night: Night  # with its clocks aligned
    metrics: Metrics
    events: tuple[Event, ...]
    rejected: tuple[Event, ...]  # candidate events that were not counted
    scorable: Flags  # one a second
    unscorable: tuple[Span, ...]
    traces: Mapping[str, Signal]
    warnings: tuple[Message, ...]
    no_grade: tuple[Message, ...] = ()  # those that say why an index has no grade
    advice: Message | None = None  # what would settle an unclear answer
    declined_sound: tuple[Span, ...] = ()  # even where another sensor scored that time

    @property
    def problems(self) -> tuple[Problem, ...]:
        """What is wrong with the sound, if any was recorded."""
        return tuple(self.metrics.sound.problems or ()) if self.metrics.sound else ()

    @property
    def assumptions(self) -> tuple[Message, ...]:
        return self.night.assumptions


@dataclass(frozen=True, eq=False)
class NightResult:
    """The result of `score_night`. Times are seconds from the start of the night.

    Attributes
    ----------
    summary : dict
        The content of summary.json.
    windows : pandas.DataFrame
        One row a minute: `start_s`, `probability`, `apnea`.
    events : pandas.DataFrame
        One row a breathing event: `onset_s`, `duration_s`, `type`, `confidence`, `evidence`.
    desaturations : pandas.DataFrame
        One row a dip in SpO2: `onset_s`, `nadir_s`, `end_s`, `depth` (percentage points).
    scored : ScoredNight
        The typed values behind the report. Its fields may change between releases.
    candidates : pandas.DataFrame
        One row a candidate event: `onset_s`, `duration_s`, the `sensors` that were valid, its
        features (NaN for a sensor that was not), `probability` and whether it was `counted`.

    Examples
    --------
    >>> result = screening.score_night("night.m4a", "ring.csv")  # doctest: +SKIP
    >>> result.events.groupby("type").duration_s.mean()  # doctest: +SKIP
    """

    summary: dict[str, Any] = field(repr=False)
    windows: pd.DataFrame = field(repr=False)
    events: pd.DataFrame = field(repr=False)
    desaturations: pd.DataFrame = field(repr=False)
    scored: ScoredNight = field(repr=False)
    candidates: pd.DataFrame = field(repr=False, default_factory=pd.DataFrame)

    @property
    def screen(self) -> str:
        """`positive`, `negative` or `unclear`: would a laboratory find 15 events an hour?"""
        return self.summary["screen"]

    @property
    def chance_at_least(self) -> dict[str, float] | None:
        """The chance that it would find "5", "15" and "30" or more; None without an index."""
        return self.summary["chance_at_least"]

    @property
    def events_per_hour(self) -> float | None:
        """Events per scorable hour of recording, or None where the night cannot be scored."""
        return self.summary["events_per_hour"]

    @property
    def ahi(self) -> float | None:
        """Events per scorable hour of sleep, or None without sleep stages."""
        return self.summary["ahi"]

    @property
    def severity(self) -> str | None:
        """`normal`, `mild`, `moderate` or `severe`; None where no grade can be given."""
        return self.summary["severity"]

    @property
    def warnings(self) -> list[str]:
        """Why a figure is missing or weak."""
        return self.summary["warnings"]

    def plot(self, start_s: float = 0, end_s: float | None = None) -> Any:
        """Draw the events, the unscored time, each sensor's trace and any sleep stages.

        Parameters
        ----------
        start_s, end_s : float, optional
            The stretch to draw, in seconds from the start of the night. By default, all of it.

        Returns
        -------
        plotly.graph_objects.Figure
            A notebook shows it. Elsewhere, call its `show` or `write_html`.

        Examples
        --------
        >>> import numpy as np, screening
        >>> readings = np.interp(np.arange(3600) % 120, [60, 85, 100], [96, 90, 96]).round()
        >>> figure = screening.score_night(spo2=(readings, 1)).plot(0, 600)
        >>> [(trace.name, len(trace.x)) for trace in figure.select_traces({"type": "bar"})]
        [('event', 5)]
        """
        from screening.scoring.figure import night_figure  # Plotly is slow to import

        scored, length_s = self.scored, self.scored.night.duration_s
        end_s = length_s if end_s is None else min(end_s, length_s)
        if not 0 <= start_s < end_s:
            remedy = f"Give a start_s before end_s, from 0 to {length_s:.0f}."
            raise ScreeningError("plot", "was given a stretch that is not in the night", remedy)
        if self.ahi is not None:
            index = f"{self.ahi:g} events per hour of sleep"
        elif self.events_per_hour is not None:
            index = f"{self.events_per_hour:g} events per scored hour"
        else:
            index = "no index can be given"
        title = f"Screen {self.screen}: {index}. This is not a diagnosis."
        parts = scored.events, scored.unscorable, scored.traces, scored.night.stages
        return night_figure(title, *parts, (start_s, end_s))

    def __repr__(self) -> str:
        return f"NightResult(events_per_hour={self.events_per_hour}, severity={self.severity!r})"


# The metrics and the three tables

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
