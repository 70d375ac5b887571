"""The `screening` command, and `screening app`, which opens the local page."""

import atexit
import gc
from pathlib import Path
from typing import Annotated

import typer

from screening.cli.inspect import check, inspect
from screening.cli.score import cohort, demo, score
from screening.cli.sensors import breaths, monitor, oximetry
from screening.cli.train import evaluate, simulate, train
from screening.errors import exit_on_error, import_extra
from screening.version import __version__

OBJECTS_BETWEEN_COLLECTIONS = 20_000


def serve(
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 picks a free one.")] = 0,
    browser: Annotated[bool, typer.Option(help="Open the page in a web browser.")] = True,
    data: Annotated[Path, typer.Option(metavar="DIR", help="Where the nights are kept.")] = Path(
        "~/sleep-nights"
    ),
) -> None:
    """Open a page on this computer, to score, keep and review nights without commands."""
    import threading
    import webbrowser
    from contextlib import suppress

    for module in ("starlette", "uvicorn"):
        import_extra(module, "app")
    from screening.app.server import LocalServer
    from screening.app.store import FolderInUseError

    try:
        server = LocalServer(data.expanduser(), port)
    except FolderInUseError as error:
        if browser and error.address:
            webbrowser.open(error.address)
        raise
    typer.echo(server.address)
    typer.echo(f"Nights are kept in {typer.format_filename(server.store.root)}")
    typer.echo("Leave this window open while you use the page. Ctrl-C stops it.")
    if browser:
        # In a thread, since some browsers do not return until they are closed.
        threading.Thread(target=webbrowser.open, args=[server.address], daemon=True).start()
    with suppress(KeyboardInterrupt):
        server.run()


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


app.command("app")(serve)
for _command in (
    score, check, inspect, cohort, train, evaluate, breaths, oximetry, monitor, simulate, demo,
):  # fmt: skip
    app.command()(_command)


def main() -> None:
    """Run the command line."""
    # Python would search the modules for garbage again and again as they are imported, and once
    # more as it ends. Each is a tenth of a short run.
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    with exit_on_error():
        app()
