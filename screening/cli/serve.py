"""`screening app`."""

from pathlib import Path
from typing import Annotated

import typer

from screening.errors import import_extra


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
