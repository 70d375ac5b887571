"""A scored night in a few lines for the terminal."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import typer

from screening.report.verdict import interval


def print_verdict(summary: Mapping[str, Any], out: Path) -> None:
    lines = [f"Assumed: {text}" for text in summary["assumptions"]]
    lines += [f"Warning: {text}" for text in summary["warnings"]]
    lines += ["", _index(summary)]
    lines.append(
        f"Scored {summary['scored_s'] / 3600:.1f} h of {summary['recording_s'] / 3600:.1f} h."
    )
    spo2 = summary["spo2"]
    if spo2["mean"] is not None:
        lines.append(
            f"SpO2: mean {spo2['mean']:.1f}%, lowest {spo2['min']:.0f}%, "
            f"{spo2['t90_s'] / 60:.1f} min under 90%."
        )
    lines += [summary["notice"], f"Report: {typer.format_filename(out / 'report.html')}"]
    typer.echo("\n".join(lines).lstrip("\n"))


def _index(summary: Mapping[str, Any]) -> str:
    bounds = interval(summary)
    if bounds is None:
        return "This night cannot be scored."
    low, high = bounds
    return (
        f"{summary['events_per_hour']:.1f} events an hour (likely {low} to {high}): "
        f"in the {summary['severity']} range."
    )
