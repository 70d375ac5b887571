"""The `screening` command."""

import importlib
from typing import Annotated

import typer

from screening.errors import exit_on_error
from screening.version import __version__

# Each is a module here with a function of the same name.
COMMANDS = (
    "score", "inspect", "cohort", "train", "evaluate", "breaths", "oximetry", "monitor",
    "simulate", "demo",
)  # fmt: skip

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Screen for sleep apnea at home. It screens; it does not diagnose."""


for _name in COMMANDS:
    app.command(_name)(getattr(importlib.import_module(f"screening.cli.{_name}"), _name))


def main() -> None:
    with exit_on_error():
        app()
