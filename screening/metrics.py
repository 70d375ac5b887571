"""A night's metrics as typed values, and their layout as summary.json.

docs/outputs.md describes each field. None is unknown, or not measured.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from functools import cache
from numbers import Real
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

from screening.messages import Message
from screening.models.file import TrainedOn

SUMMARY_SCHEMA = 1
# The metadata of a field whose key is left out of the summary, rather than null.
ONLY_IF_MEASURED = {"optional": True}


@dataclass(frozen=True)
class Oxygen:
    mean: float | None = None
    min: float | None = None
    t90_s: float | None = None
    t88_s: float | None = None


@dataclass(frozen=True)
class Pulse:
    mean: float | None = None
    sd: float | None = None
    min: float | None = None
    max: float | None = None


@dataclass(frozen=True)
class Problem:
    """What is wrong with a sound recording, and what to change."""

    code: str
    problem: Message | str
    remedy: Message | str


@dataclass(frozen=True)
class Sound:
    rate_hz: float | None = None
    band_hz: list[float] | None = None
    snr_db: float | None = None
    # Models of format 1 name none.
    problems: list[Problem] | None = field(default=None, metadata=ONLY_IF_MEASURED)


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
class InStage:
    period_s: float | None = None
    period_sd_s: float | None = None
    windows: int = 0


@dataclass(frozen=True)
class Breathing:
    rate_per_min: float | None = None
    period_s: float | None = None
    period_sd_s: float | None = None
    by_stage: dict[str, InStage] | None = None


@dataclass(frozen=True)
class CheyneStokes:
    present: bool | None = None
    episodes: list[dict[str, float]] = field(default_factory=list)
    total_s: float | None = None


@dataclass(frozen=True)
class InPosition:
    duration_s: int
    scored_s: int = 0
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
    typing: str | None = None


@dataclass(frozen=True)
class ModelUsed:
    kind: str
    name: str
    trained_on: TrainedOn


@dataclass(frozen=True)
class Metrics:
    """Every number of a night, in the order of summary.json."""

    schema: int = SUMMARY_SCHEMA
    version: str | None = None
    start: str | None = None
    start_time: str | None = None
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
    on_cpap: bool = False
    screen: str = "unclear"
    chance_at_least: dict[str, float] | None = None
    laboratory_index: dict[str, float] | None = None
    at_least_per_hour: float | None = None
    next_step: str | None = None
    counts: dict[str, int | None] = field(default_factory=dict)
    index_by_type: dict[str, float | None] = field(default_factory=dict)
    effort_counts: dict[str, int] | None = None
    central_share: float | None = None
    odi3: float | None = None
    odi4: float | None = None
    odi3_clinical: float | None = None
    odi4_clinical: float | None = None
    spo2: Oxygen = Oxygen()
    pulse: Pulse | None = None
    hypoxic_burden: float | None = None
    hypoxic_burden_events: str | None = None
    snoring_s: float | None = None
    sound: Sound | None = None
    effort: EffortPauses | None = field(default=None, metadata=ONLY_IF_MEASURED)
    sensors: dict[str, SensorAlone] = field(default_factory=dict)
    breathing: Breathing | None = field(default=None, metadata=ONLY_IF_MEASURED)
    cheyne_stokes: CheyneStokes | None = field(default=None, metadata=ONLY_IF_MEASURED)
    position: Position | None = field(default=None, metadata=ONLY_IF_MEASURED)
    files: dict[str, list[str]] = field(default_factory=dict)
    models: list[ModelUsed] = field(default_factory=list)
    decision: ModelUsed | None = None
    notice: str | None = None
    rules: Rules = Rules()
    assumptions: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def index(self) -> float | None:
        """The index that the grade rests on: the AHI where there is one."""
        return self.events_per_hour if self.ahi is None else self.ahi

    @property
    def interval(self) -> list[float] | None:
        """The interval of `index`."""
        return self.events_per_hour_interval if self.ahi is None else self.ahi_interval

    @property
    def by_paper(self) -> bool:
        """Was the sound scored by the paper's baseline, which gives no answer?"""
        return any(model.kind == "paper" for model in self.models)


def as_json(value: Any) -> Any:
    """Return metrics, or a part of them, as dicts and lists, with each `Message` in English."""
    if isinstance(value, Message):
        return str(value)
    if is_dataclass(value):
        items = ((each, getattr(value, each.name)) for each in fields(value))
        return {
            each.name: as_json(item)
            for each, item in items
            if item is not None or each.metadata != ONLY_IF_MEASURED
        }
    if isinstance(value, Mapping):
        return {key: as_json(item) for key, item in value.items()}
    return list(map(as_json, value)) if isinstance(value, list | tuple) else value


def read_metrics(summary: Mapping[str, Any] | Metrics) -> Metrics:
    """Read a stored summary of any release. Keys that it lacks are unknown, and others are ignored.

    A value of the wrong kind raises `TypeError` or `AttributeError`.
    """
    return summary if isinstance(summary, Metrics) else _typed(Metrics, summary)


_field_types = cache(get_type_hints)


def _typed(kind: Any, value: Any) -> Any:
    if value is None or kind is Message:  # a stored message is its English text
        return value
    if isinstance(kind, UnionType):
        return _typed(get_args(kind)[0], value)
    if isinstance(kind, type) and is_dataclass(kind):
        hints = _field_types(kind)
        return kind(**{k: _typed(hints[k], value[k]) for k in hints if value.get(k) is not None})
    if get_origin(kind) is dict:
        return {key: _typed(get_args(kind)[1], item) for key, item in value.items()}
    if get_origin(kind) is list:
        return [_typed(get_args(kind)[0], item) for item in value]
    if kind in (int, float, str) and not isinstance(value, str if kind is str else Real):
        raise TypeError(f"{value!r} is no {kind.__name__}")
    return value
