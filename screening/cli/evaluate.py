"""`screening evaluate`."""

import json
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from screening.cli import flags
from screening.cli.inputs import NIGHTS_FLAGS, with_inputs
from screening.cli.score import MOMENT_HELP
from screening.cli.text import warn
from screening.io.options import ReadOptions


class Sensor(StrEnum):
    audio = "audio"
    spo2 = "spo2"
    effort = "effort"
    flow = "flow"


@with_inputs(NIGHTS_FLAGS)
def evaluate(
    nights: flags.Nights,
    model: flags.Models = None,
    against: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE|shipped", help="A second model to compare on the same nights."),
    ] = None,
    use: Annotated[
        list[Sensor] | None,
        typer.Option(help="Score from this sensor; repeat for more. Default: the model's, or all."),
    ] = None,
    labels: flags.Labels = "auto",
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Write evaluation.html, evaluation.json, nights.csv and events.csv."
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the results as JSON.")] = False,
    hypopnea_drop: flags.HypopneaDrop = 3,
    recovery: flags.Recovery = "rise",
    typing: flags.Typing = "model",
    mounting: flags.Mounting = None,
    calibration: flags.Calibration = None,
    align: flags.Align = True,
    fell_asleep: Annotated[
        str | None,
        typer.Option(metavar="TIME", help=f"When each night's sleep began. {MOMENT_HELP}"),
    ] = None,
    woke: Annotated[
        str | None, typer.Option(metavar="TIME", help=f"When it ended. {MOMENT_HELP}")
    ] = None,
    seed: flags.Seed = 0,
    jobs: flags.Jobs = None,
    scheduler: flags.Scheduler = None,
    cache: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep sound features here for the next run.")
    ] = None,
    *,
    inputs: ReadOptions,
) -> None:
    """Measure a model against labels: by minute, by event and by night."""
    from screening.cli.progress import show_progress
    from screening.training.evaluation import evaluate as evaluation

    with show_progress() as progress:
        result = evaluation.evaluate(
            nights,
            model,
            against=against or None,
            use=[sensor.value for sensor in use or ()],
            labels=labels,
            hypopnea_drop=hypopnea_drop,
            recovery=recovery,
            typing=typing,
            mounting=mounting,
            calibration=calibration,
            align=align,
            fell_asleep=fell_asleep,
            woke=woke,
            out=out,
            seed=seed,
            jobs=jobs,
            scheduler=scheduler,
            cache=cache,
            progress=progress,
            warn=warn,
            **{name: getattr(inputs, name) for name in (*evaluation.READING, "flags")},
        )
    typer.echo(json.dumps(result.metrics, indent=1) if as_json else str(result))
