"""A scored night."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from screening.messages import Message
from screening.values import Event, Night, Signal, Span

SUMMARY_SCHEMA = 1


@dataclass(frozen=True, eq=False)
class Detail:
    """What the report needs beyond the tables. Not public."""

    night: Night  # with its clocks lined up
    events: tuple[Event, ...]
    unscorable: tuple[Span, ...]
    traces: Mapping[str, Signal]
    warnings: tuple[Message, ...]
    assumptions: tuple[Message, ...]


@dataclass(frozen=True, eq=False)
class NightResult:
    """The contents of summary.json, windows.csv, events.csv and desaturations.csv."""

    summary: dict[str, Any] = field(repr=False)
    windows: pd.DataFrame = field(repr=False)
    events: pd.DataFrame = field(repr=False)
    desaturations: pd.DataFrame = field(repr=False)
    _detail: Detail = field(repr=False)

    @property
    def events_per_hour(self) -> float | None:
        """Events per scorable hour, or None where the night cannot be scored."""
        return self.summary["events_per_hour"]

    @property
    def severity(self) -> str | None:
        """`normal`, `mild`, `moderate` or `severe`; None where the night cannot be scored."""
        return self.summary["severity"]

    @property
    def warnings(self) -> list[str]:
        return self.summary["warnings"]

    def __repr__(self) -> str:
        return f"NightResult(events_per_hour={self.events_per_hour}, severity={self.severity!r})"
