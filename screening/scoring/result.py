"""A scored night: what `score_night` returns, and the typed values behind it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from screening.errors import ScreeningError
from screening.messages import Message
from screening.metrics import Metrics, Problem
from screening.values import Event, Flags, Night, Signal, Span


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
