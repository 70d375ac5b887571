"""A scored night, and the typed values that summary.json is written from."""

from collections.abc import Mapping
from dataclasses import dataclass, field, is_dataclass
from numbers import Real
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import pandas as pd

from screening.errors import ScreeningError
from screening.messages import Message
from screening.models.file import TrainedOn
from screening.values import Event, Flags, Night, Signal, Span

# The content of summary.json as typed values. docs/outputs.md describes each field.


@dataclass(frozen=True)
class Oxygen:
    mean: float | None = None
    min: float | None = None
    t90_s: float | None = None
    t88_s: float | None = None


@dataclass(frozen=True)
class Pulse:
    mean: float | None = None
    min: float | None = None
    max: float | None = None


@dataclass(frozen=True)
class Sound:
    band_hz: list[float] | None = None
    snr_db: float | None = None


@dataclass(frozen=True)
class SensorAlone:
    scored_s: int
    events_per_hour: float | None = None
    ahi: float | None = None


@dataclass(frozen=True)
class EffortPauses:
    scored_s: int = 0
    pauses: int | None = None
    pauses_per_hour: float | None = None


@dataclass(frozen=True)
class Period:
    period_s: float | None = None
    period_sd_s: float | None = None


@dataclass(frozen=True)
class Breathing(Period):
    rate_per_min: float | None = None
    by_stage: dict[str, Period] = field(default_factory=dict)


@dataclass(frozen=True)
class CheyneStokes:
    present: bool | None = None
    episodes: list[dict[str, float]] = field(default_factory=list)
    total_s: float | None = None


@dataclass(frozen=True)
class InPosition:
    duration_s: int
    events: int | None = None
    events_per_hour: float | None = None


@dataclass(frozen=True)
class Position:
    mounting: str
    by_position: dict[str, InPosition]


@dataclass(frozen=True)
class Rules:
    hypopnea_drop: int = 3
    recovery: str = "rise"


@dataclass(frozen=True)
class ModelUsed:
    kind: str
    name: str
    trained_on: TrainedOn


@dataclass(frozen=True)
class Metrics:
    """What the pages and the terminal show of a summary. None is unknown, or not measured."""

    recording_s: float = 0
    sleep_period_s: list[int] | None = None
    scored_s: int = 0
    events_per_hour: float | None = None
    events_per_hour_interval: list[float] | None = None
    sleep_s: int | None = None
    events_in_wake: int | None = None
    ahi: float | None = None
    ahi_interval: list[float] | None = None
    ahi_rem: float | None = None
    ahi_nrem: float | None = None
    severity: str | None = None
    screen: str = "unclear"
    chance_at_least: dict[str, float] | None = None
    at_least_per_hour: float | None = None
    next_step: str | None = None
    on_cpap: bool = False
    index_by_type: dict[str, float | None] = field(default_factory=dict)
    central_share: float | None = None
    odi3: float | None = None
    odi4: float | None = None
    odi3_clinical: float | None = None
    odi4_clinical: float | None = None
    spo2: Oxygen = Oxygen()
    pulse: Pulse = Pulse()
    hypoxic_burden: float | None = None
    hypoxic_burden_events: str | None = None
    snoring_s: float | None = None
    sound: Sound = Sound()
    sensors: dict[str, SensorAlone] = field(default_factory=dict)
    effort: EffortPauses | None = None
    breathing: Breathing = Breathing()
    cheyne_stokes: CheyneStokes | None = None
    position: Position | None = None
    rules: Rules = Rules()
    files: dict[str, list[str]] = field(default_factory=dict)
    models: list[ModelUsed] = field(default_factory=list)
    decision: ModelUsed | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def index(self) -> float | None:
        """The index that the grade rests on: the AHI where there is one."""
        return self.events_per_hour if self.ahi is None else self.ahi

    @property
    def by_paper(self) -> bool:
        """Was the sound scored by the paper's baseline, which gives no answer?"""
        return any(model.kind == "paper" for model in self.models)

    @property
    def interval(self) -> list[float] | None:
        """The interval of `index`."""
        return self.events_per_hour_interval if self.ahi is None else self.ahi_interval


def read_metrics(summary: Mapping[str, Any] | Metrics) -> Metrics:
    """Read a summary of any release. Keys that it lacks are unknown, and others are ignored.

    A value of the wrong kind raises `TypeError` or `AttributeError`.
    """
    return summary if isinstance(summary, Metrics) else _typed(Metrics, summary)


def _typed(kind: Any, value: Any) -> Any:
    if value is None:
        return None
    if isinstance(kind, UnionType):
        return _typed(get_args(kind)[0], value)
    if isinstance(kind, type) and is_dataclass(kind):
        hints = get_type_hints(kind)
        return kind(**{k: _typed(hints[k], value[k]) for k in hints if value.get(k) is not None})
    if get_origin(kind) is dict:
        return {key: _typed(get_args(kind)[1], item) for key, item in value.items()}
    if get_origin(kind) is list:
        return [_typed(get_args(kind)[0], item) for item in value]
    if kind in (int, float, str) and not isinstance(value, str if kind is str else Real):
        raise TypeError(f"{value!r} is no {kind.__name__}")
    return value


# A scored night.


@dataclass(frozen=True)
class Problem:
    """Why a sensor's recording was declined, and what to do about it."""

    cause: Message | str
    remedy: Message | str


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
    problems: tuple[Problem, ...] = ()
    advice: Message | None = None  # what would settle an unclear answer
    declined_sound: tuple[Span, ...] = ()  # even where another sensor scored that time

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
