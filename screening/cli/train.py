"""`screening train`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from screening.cli import flags
from screening.cli.inputs import NIGHTS_FLAGS, with_inputs
from screening.cli.text import warn
from screening.errors import ScreeningError, import_extra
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
    for library in ("sklearn", "yaml"):
        import_extra(library, "train")
    from screening.cli.progress import show_progress
    from screening.cohort.cache import CACHE_NAME
    from screening.io.cohorts.find import find_nights, layout_notes
    from screening.models.search import load_grid
    from screening.training.data.labels import LabelRule
    from screening.training.experiments.fit import GRIDS, Design, load_groups
    from screening.training.recipe import Recipe, Workers
    from screening.training.run import describe_outcome, record, suited_experiment, train_nights
    from screening.training.tracking import check_tracking

    recipe = Recipe(LabelRule(labels), inputs=inputs, align=align, seed=seed)
    entries = find_nights(nights)
    for note in layout_notes(entries):
        warn(note)
    experiment = suited_experiment(entries, experiment, recipe, warn)
    candidates = load_grid(grid) if grid else GRIDS[experiment]
    groups = load_groups(features) if features else None
    design = Design(experiment, candidates, recipe.sound, groups, test_share, seed)
    cache_dir = (cache or out.parent / CACHE_NAME).absolute()
    check_tracking()
    with show_progress() as progress:
        on = Workers(cache_dir, jobs, scheduler, progress, warn)
        outcome = train_nights(entries, out, recipe, design, on)
    typer.echo("\n".join([*describe_outcome(outcome), "", f"Wrote {out}."]))
    try:
        typer.echo(f"Recorded MLflow run {record(outcome, recipe, design)}.")
    except ScreeningError as error:
        warn(f"{error} The model and the results above are not affected.")
