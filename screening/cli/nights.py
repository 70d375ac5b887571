"""The arguments that `train` and `evaluate` share."""

from pathlib import Path
from typing import Annotated, Literal

import typer

Nights = Annotated[
    Path,
    typer.Argument(
        metavar="NIGHTS",
        help="A folder of PERSON/NIGHT/files, a manifest CSV, or a public cohort as downloaded.",
    ),
]
Labels = Annotated[
    Literal["auto", "experts", "desaturations"],
    typer.Option(help="auto: the labels that came with a night, or else its 3% desaturations."),
]
Jobs = Annotated[int | None, typer.Option(min=1, help="Cores to use. Default: all.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
]
Seed = Annotated[
    int, typer.Option(min=0, max=2**32 - 1, help="The same seed gives the same result.")
]


def warn(text: str) -> None:
    typer.echo(f"Warning: {text}", err=True)
