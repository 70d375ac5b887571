"""A scored night in a few lines for the terminal."""

import math
from collections.abc import Iterator
from pathlib import Path

import typer

from screening.metrics import Metrics
from screening.report import verdict
from screening.report.verdict import interval, low_oxygen
from screening.report.words import duration
from screening.scoring.pooled import Pooled
from screening.scoring.result import NOTICE, ScoredNight


def print_verdict(scored: ScoredNight, out: Path) -> None:
    """Print the answer, the metrics behind it, the notes, and where the report is."""
    metrics = scored.metrics
    lines = [f"{verdict.headline(metrics)}.", str(verdict.grounds(metrics, len(scored.events)))]
    lines += [f"What would settle it: {scored.advice}"] if scored.advice else []
    lines += map(str, low_oxygen(metrics))
    lines += ["", *_index(scored), *_details(metrics), ""]
    lines += [f"Warning: {text}" for text in scored.warnings]
    lines += [f"Assumed: {text}" for text in scored.assumptions]
    lines += [str(NOTICE), f"Report: {typer.format_filename(out / 'report.html')}"]
    typer.echo("\n".join(lines))


def print_pooled(pooled: Pooled) -> None:
    """Print one person's answer over several nights."""
    low, high = math.floor(pooled.events_per_hour_low), math.ceil(pooled.events_per_hour_high)
    lines = [
        f"{verdict.headline(pooled)}.",
        str(verdict.chance_in_words(pooled.chance_at_least_15)),
    ]
    lines += [f"What would settle it: {pooled.next_step}"] if pooled.next_step else []
    lines.append(
        f"Over {pooled.nights} nights: {pooled.events_per_hour:g} events per hour of "
        f"{pooled.per_hour_of} (likely {low} to {high}), {pooled.severity or 'no grade'}. "
        f"{'These nights were on CPAP. ' * pooled.on_cpap}This is not a diagnosis."
    )
    typer.echo("\n".join([*lines, str(verdict.RANGE_AIM)]))


def _index(scored: ScoredNight) -> list[str]:
    metrics = scored.metrics
    if metrics.by_paper and metrics.index is not None:
        return [f"{metrics.index:.1f} events an hour by the paper's baseline: no grade."]
    if (bounds := interval(metrics)) is None:
        return [f"Events found: {len(scored.events)}."] if scored.events else []
    unit = "events an hour" if metrics.ahi is None else "events an hour of sleep"
    treated = " on CPAP" if metrics.on_cpap else ""
    grade = f"in the {metrics.severity} range" if metrics.severity else "no grade; see the warnings"
    return [
        f"{metrics.index:.1f} {unit}{treated} (likely {bounds[0]} to {bounds[1]}): {grade}.",
        str(verdict.range_basis(metrics)),
    ]


def _details(metrics: Metrics) -> Iterator[str]:
    asleep = "" if metrics.sleep_s is None else f", {duration(metrics.sleep_s)} of it asleep"
    yield f"Scored {duration(metrics.scored_s)} of {duration(metrics.recording_s)}{asleep}."
    by_stage = {"REM": metrics.ahi_rem, "non-REM": metrics.ahi_nrem}
    if known := [f"{ahi:.1f} in {name} sleep" for name, ahi in by_stage.items() if ahi is not None]:
        yield f"AHI: {', '.join(known)}."
    spo2 = metrics.spo2
    if spo2.mean is not None:
        odi = "" if metrics.odi3_clinical is None else f", ODI3 {metrics.odi3_clinical:.1f}"
        yield (
            f"SpO2: mean {spo2.mean:.1f}%, lowest {spo2.min:.0f}%, "
            f"{(spo2.t90_s or 0) / 60:.1f} min under 90%{odi}."
        )
