"""The content of summary.json as typed values. docs/outputs.md describes each field."""

from collections.abc import Mapping
from dataclasses import dataclass, field, is_dataclass
from numbers import Real
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

from screening.models.model import TrainedOn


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
