"""The commands that score: score, cohort and demo."""

from pathlib import Path
from typing import Annotated

import typer

from screening.cli import flags
from screening.cli.flags import NIGHTS_FLAGS, Files, with_inputs
from screening.cli.terminal import warn
from screening.io.options import ReadOptions

MOMENT_HELP = "23:40, or seconds from the start. The time awake is left out."


@with_inputs()
def score(
    files: Files = None,
    out: flags.OutFolder = Path("results"),
    model: flags.Models = None,
    language: flags.Language = "en",
    listen: flags.Listen = False,
    hypopnea_drop: flags.HypopneaDrop = 3,
    recovery: flags.Recovery = "rise",
    typing: flags.Typing = "model",
    mounting: flags.Mounting = None,
    calibration: flags.Calibration = None,
    align: flags.Align = True,
    fell_asleep: Annotated[
        str | None, typer.Option(metavar="TIME", help=f"When you fell asleep. {MOMENT_HELP}")
    ] = None,
    woke: Annotated[
        str | None, typer.Option(metavar="TIME", help=f"When you woke for good. {MOMENT_HELP}")
    ] = None,
    sleeper: Annotated[str, typer.Option(metavar="NAME", help="Named on the report.")] = "",
    study_id: Annotated[str, typer.Option(metavar="ID", help="Printed on the report.")] = "",
    *,
    inputs: ReadOptions,
) -> None:
    """Score one night, and write its report and tables."""
    from screening.cli.terminal import show_progress
    from screening.cli.verdict import print_verdict
    from screening.report.outputs import check_out, write_outputs
    from screening.scoring.night import score_files
    from screening.scoring.options import Options, parse_period
    from screening.values import Night

    def check(night: Night) -> None:
        others = [path for path in (*(model or ()), calibration, inputs.hypnogram) if path]
        check_out(out, [*others, *(path for paths in night.files.values() for path in paths)])

    period = parse_period(fell_asleep, woke)
    options = Options(hypopnea_drop, recovery, typing, mounting, calibration, align, *period)
    with show_progress() as progress:
        result = score_files(
            files or (),
            inputs,
            models=model or (),
            options=options,
            on_read=check,
            progress=progress,
        )
    write_outputs(result, out, language=language, listen=listen, sleeper=sleeper, study_id=study_id)
    print_verdict(result.scored, out)


@with_inputs(NIGHTS_FLAGS)
def cohort(
    nights: flags.Nights,
    out: flags.OutFolder,
    model: flags.Models = None,
    language: flags.Language = "en",
    jobs: flags.Jobs = None,
    scheduler: flags.Scheduler = None,
    cache: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="For features. Default: .screening-cache in --out."),
    ] = None,
    hypopnea_drop: flags.HypopneaDrop = 3,
    recovery: flags.Recovery = "rise",
    typing: flags.Typing = "model",
    mounting: flags.Mounting = None,
    calibration: flags.Calibration = None,
    align: flags.Align = True,
    *,
    inputs: ReadOptions,
) -> None:
    """Score many nights, and write one table and a page of trends. Run it again to resume."""
    from screening.cli.terminal import show_progress
    from screening.cli.verdict import print_pooled
    from screening.cohort.parallel import Failure
    from screening.cohort.run import (
        PEOPLE_NAME,
        TABLE_NAME,
        Choices,
        Scored,
        pool_people,
        score_cohort,
    )
    from screening.report.trends import TRENDS_NAME
    from screening.scoring.options import Options

    calibration = calibration.absolute() if calibration else None
    options = Options(hypopnea_drop, recovery, typing, mounting, calibration, align)
    choices = Choices(tuple(path.absolute() for path in model or ()), inputs, options, language)
    with show_progress() as progress:
        results = score_cohort(
            nights,
            out,
            choices,
            cache_dir=cache,
            jobs=jobs,
            scheduler=scheduler,
            progress=progress,
            warn=warn,
        )
    failed = {name: result.cause for name, result in results.items() if isinstance(result, Failure)}
    reused = sum(isinstance(result, Scored) and result.reused for result in results.values())
    for name, cause in failed.items():
        typer.echo(f"Error in {name}: {cause}", err=True)
    computed = len(results) - reused - len(failed)
    typer.echo(f"Nights: {computed} computed, {reused} unchanged, {len(failed)} failed.")
    people = pool_people((r.person, r.summary) for r in results.values() if isinstance(r, Scored))
    if len(people) == 1 and (pooled := next(iter(people.values()))) and pooled.nights > 1:
        print_pooled(pooled)
    typer.echo(f"Table: {out / TABLE_NAME}\nPeople: {out / PEOPLE_NAME}")
    typer.echo(f"Trends: {out / TRENDS_NAME}")
    raise typer.Exit(2 if failed else 0)


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder to write.")] = Path("demo"),
    hours: Annotated[float, typer.Option(min=0.05, max=24, help="Length of the night.")] = 5.0,
    language: flags.Language = "en",
) -> None:
    """Simulate a night with sound, SpO2 and a belt, and score it."""
    from screening.cli.terminal import show_progress
    from screening.cli.verdict import print_verdict
    from screening.report.outputs import check_out, write_outputs
    from screening.scoring.night import score_files
    from screening.simulate.night import write_night

    check_out(out, ())
    night = out / "simulated-night"
    with show_progress() as progress:
        truth = write_night(night, hours=hours, events_per_hour=22, progress=progress)
        files = [night / name for name in ("night.wav", "spo2.csv", "belt.csv")]
        result = score_files(files, progress=progress)
    write_outputs(result, out, language=language)
    typer.echo(f"Simulated a night with {len(truth) / hours:.1f} events an hour in {night}")
    print_verdict(result.scored, out)
