"""`screening train`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Literal

import typer

from screening.cli import flags
from screening.cli.inputs import NIGHTS_FLAGS, with_inputs
from screening.cli.text import warn
from screening.io.options import ReadOptions


@with_inputs(NIGHTS_FLAGS)
def train(
    nights: flags.Nights,
    out: Annotated[Path, typer.Option(metavar="MODEL", help="The model file to write.")],
    experiment: Annotated[
        Literal["default", "paper", "spo2", "typing", "decision"],
        typer.Option(
            help="The sound model, the paper's waveform SVM, the oximeter's model, the belt's, "
            "or only the night's decision."
        ),
    ] = "default",
    labels: flags.Labels = "auto",
    grid: Annotated[
        Path | None, typer.Option(metavar="YAML", help="A search grid, like models/sound.yaml.")
    ] = None,
    features: Annotated[
        Path | None, typer.Option(metavar="YAML", help="Feature groups, like features/sound.yaml.")
    ] = None,
    odi_drop: Annotated[
        float | None,
        typer.Option(
            metavar="POINTS",
            min=1,
            max=20,
            help="The fall in SpO2 that labels an event. Default: 3.",
        ),
    ] = None,
    sound_rate: Annotated[
        int | None, typer.Option(metavar="HZ", help="Resample the sound to this. Default: 5000.")
    ] = None,
    band: Annotated[
        tuple[float, float] | None,
        typer.Option(
            metavar="LOW HIGH", help="The band of sound to keep, in Hz. Default: 50 3500."
        ),
    ] = None,
    window: Annotated[
        int | None,
        typer.Option(
            metavar="SECONDS",
            min=1,
            max=600,
            help="Of the paper experiment's windows. Default: 60.",
        ),
    ] = None,
    test_share: Annotated[
        float, typer.Option(min=0, max=0.5, help="Share of the people held out, to test on.")
    ] = 0.25,
    align: flags.Align = True,
    seed: flags.Seed = 0,
    jobs: flags.Jobs = None,
    scheduler: flags.Scheduler = None,
    cache: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="For features. Default: .screening-cache beside MODEL."),
    ] = None,
    *,
    inputs: ReadOptions,
) -> None:
    """Train a model and record it in MLflow. One person's nights make a personal model."""
    from screening import workbench
    from screening.cli.progress import show_progress
    from screening.cohort.cache import CACHE_NAME
    from screening.training.evaluation.evaluate import READING

    with ExitStack() as bars:

        def report(text: str) -> None:
            bars.close()  # they would send standard output to their own stream
            typer.echo(text)

        workbench.train(
            nights,
            experiment=experiment,
            grid=grid,
            features=features,
            labels=labels,
            odi_drop=odi_drop,
            sound_rate_hz=sound_rate,
            band_hz=band,
            window_s=window,
            test_share=test_share,
            align=align,
            seed=seed,
            out=out,
            track=True,
            jobs=jobs,
            scheduler=scheduler,
            cache=cache or out.parent / CACHE_NAME,
            progress=bars.enter_context(show_progress()),
            warn=warn,
            report=report,
            **{name: getattr(inputs, name) for name in (*READING, "flags")},
        )
