"""Warnings, durations and progress bars for the terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import typer


def warn(text: object) -> None:
    """Print a warning on standard error."""
    typer.echo(f"Warning: {text}", err=True)


def as_duration(seconds: float) -> str:
    """Format a length of time, as in 7:05:30."""
    minutes, second = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{second:02}"


@contextmanager
def show_progress() -> Iterator[Callable[[str, float], None]]:
    """Yield a `Progress`: bars on a terminal, and a line for each quarter in a log."""
    if not sys.stderr.isatty():
        yield _quarter_lines()
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress, TaskID

    tasks: dict[str, TaskID] = {}
    with Progress(console=Console(stderr=True), transient=True) as bars:

        def update(step: str, done: float) -> None:
            if step not in tasks:
                tasks[step] = bars.add_task(escape(step), total=1)
            bars.update(tasks[step], completed=done)

        yield update


def _quarter_lines() -> Callable[[str, float], None]:
    shown: dict[str, int] = {}

    def update(step: str, done: float) -> None:
        if int(done * 4) > shown.get(step, 0):
            shown[step] = int(done * 4)
            print(f"{step}: {done:.0%}", file=sys.stderr)

    return update
