"""`screening cohort`."""

from pathlib import Path
from typing import Annotated

import typer

from screening.cli import flags
from screening.cli.inputs import NIGHTS_FLAGS, with_inputs
from screening.cli.text import warn
from screening.io.options import ReadOptions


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
    from screening.cli.progress import show_progress
    from screening.cli.verdict import print_pooled
    from screening.cohort.parallel import Failure
    from screening.cohort.run import score_cohort
    from screening.cohort.scoring import Choices, Scored
    from screening.cohort.table import PEOPLE_NAME, TABLE_NAME, pool_people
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
