"""The commands for researchers: train, evaluate and simulate."""

import json
from contextlib import ExitStack
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Literal

import typer

from screening.cli import flags
from screening.cli.flags import NIGHTS_FLAGS, with_inputs
from screening.cli.score import MOMENT_HELP
from screening.cli.terminal import warn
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
    from screening.cli.terminal import show_progress
    from screening.cohort.cache import CACHE_NAME
    from screening.training.evaluate import READING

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
    from screening.cli.terminal import show_progress
    from screening.training import evaluate as evaluation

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


def simulate(
    out: Annotated[Path, typer.Option(help="Folder to write.")] = Path("simulated"),
    hours: Annotated[float, typer.Option(min=0.05, max=24, help="Length of a night.")] = 1.0,
    events_per_hour: Annotated[
        float | None,
        typer.Option(min=0, max=80, help="Default: 25; several people range from 3 to 50."),
    ] = None,
    people: Annotated[int, typer.Option(min=1, max=1000, help="How many sleepers.")] = 1,
    nights: Annotated[int, typer.Option(min=1, max=1000, help="Nights for each sleeper.")] = 1,
    snr_db: Annotated[
        float, typer.Option(min=-40, max=60, help="A baseline breath over the room's noise.")
    ] = 15.0,
    rate: Annotated[int, typer.Option(min=4000, max=48000, help="Of the sound, in Hz.")] = 8000,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same files.")] = 0,
) -> None:
    """Make a labelled night: sound, SpO2, belt and true events. Several go in PERSON/NIGHT."""
    from screening.cli.terminal import show_progress
    from screening.simulate.night import write_corpus, write_night

    index = 25.0 if events_per_hour is None else events_per_hour
    with show_progress() as progress:
        if people == nights == 1:
            write_night(
                out,
                hours=hours,
                seed=seed,
                events_per_hour=index,
                snr_db=snr_db,
                rate_hz=rate,
                progress=progress,
            )
        else:
            spread = events_per_hour is None and people > 1
            write_corpus(
                out,
                people=people,
                nights=nights,
                hours=hours,
                seed=seed,
                events_per_hour=(3.0, 50.0) if spread else (index, index),
                snr_db=(snr_db - 3, snr_db + 3),
                rate_hz=rate,
                progress=progress,
            )
    count = people * nights
    typer.echo(f"Wrote {count} simulated night{'s' * (count > 1)} of {hours:g} h to {out}")
