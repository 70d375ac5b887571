"""A scored night as a Plotly figure, for `NightResult.plot`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from plotly import graph_objects as go
from plotly.subplots import make_subplots

from screening.values import EVENT_TYPES, Event, Signal, Span

MOST_POINTS = 40_000  # of one trace
TRACE_TITLES = {
    "probability": "Probability",
    "sound_level": "Sound, dB",
    "airflow": "Airflow",
    "effort": "Effort",
    "spo2": "SpO2, %",
    "pulse": "Pulse, /min",
}
STAGE_ROWS = ("W", "REM", "N1", "N2", "N3", "NREM", "Sleep")
NOT_SCORED = "not scored"
# Okabe and Ito's, as in the report.
COLOURS = {"central": "#0072b2", "mixed": "#cc79a7", "hypopnea": "#e69f00", NOT_SCORED: "#7d8790"}
APNEA_COLOUR, LINE_COLOUR = "#d55e00", "#55708a"


def night_figure(
    title: str,
    events: Sequence[Event],
    unscorable: Sequence[Span],
    traces: Mapping[str, Signal],
    stages: Sequence[Span],
    between_s: tuple[float, float],
) -> Any:
    """Draw the events, each trace and the sleep stages, over one axis of minutes."""
    drawn = [key for key in TRACE_TITLES if key in traces and traces[key].valid.any()]
    titles = ["Events", *(TRACE_TITLES[key] for key in drawn), *["Stage"] * bool(stages)]
    figure = make_subplots(len(titles), 1, shared_xaxes=True, vertical_spacing=0.03)
    lanes: dict[str, Sequence[Span]] = {
        kind: [Span(e.onset_s, e.end_s, kind) for e in events if e.type == kind]
        for kind in EVENT_TYPES
    }
    for name, spans in {**lanes, NOT_SCORED: unscorable}.items():
        if bars := _bars(name, spans, COLOURS.get(name, APNEA_COLOUR), between_s):
            figure.add_trace(bars, 1, 1)
    for row, key in enumerate(drawn, start=2):
        figure.add_trace(_line(key, traces[key], between_s), row, 1)
    for stage in STAGE_ROWS:
        spans = [span for span in stages if span.label == stage]
        if bars := _bars(stage, spans, LINE_COLOUR, between_s):
            figure.add_trace(bars, len(titles), 1)
    for row, text in enumerate(titles, start=1):
        figure.update_yaxes(title_text=text, row=row)
        if text in ("Events", "Stage"):
            figure.update_yaxes(type="category", autorange="reversed", dtick=1, row=row)
        elif text == TRACE_TITLES["probability"]:
            figure.update_yaxes(range=(-0.05, 1.05), row=row)
    figure.update_xaxes(range=[at_s / 60 for at_s in between_s])
    figure.update_xaxes(title_text="Minutes from the start", row=len(titles))
    return figure.update_layout(
        title=title,
        template="plotly_white",
        barmode="overlay",
        showlegend=False,
        height=180 + 110 * len(titles),
    )


def _bars(name: str, spans: Sequence[Span], colour: str, between_s: tuple[float, float]) -> Any:
    shown = [span for span in spans if span.end_s > between_s[0] and span.start_s < between_s[1]]
    return shown and go.Bar(
        name=name,
        orientation="h",
        base=[span.start_s / 60 for span in shown],
        x=[(span.end_s - span.start_s) / 60 for span in shown],
        y=[name] * len(shown),
        hovertext=[f"{s.label}: {s.start_s:.0f} to {s.end_s:.0f} s" for s in shown],
        hoverinfo="text",
        marker={"color": colour, "line": {"color": colour, "width": 0.5}},
    )


def _line(key: str, trace: Signal, between_s: tuple[float, float]) -> Any:
    """Draw a trace. A long one keeps each stretch's extremes, so that no dip is lost."""
    times_s = trace.times_s
    inside = (times_s + 1 / trace.rate_hz > between_s[0]) & (times_s <= between_s[1])
    times_s, values = times_s[inside], trace.values[inside]
    if len(values) > MOST_POINTS:
        firsts = np.arange(0, len(values), -(-2 * len(values) // MOST_POINTS))
        extremes = np.fmin.reduceat(values, firsts), np.fmax.reduceat(values, firsts)
        times_s, values = times_s[firsts].repeat(2), np.column_stack(extremes).ravel()
    line = {"color": LINE_COLOUR, "width": 1, "shape": "hv" if trace.rate_hz <= 1 else "linear"}
    return go.Scatter(name=key, x=times_s / 60, y=values, mode="lines", line=line)
