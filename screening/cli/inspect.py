"""`screening inspect`."""

from datetime import datetime, timedelta
from typing import TYPE_CHECKING

import typer

from screening.cli import flags
from screening.cli.inputs import Files, with_inputs
from screening.cli.text import as_duration
from screening.io.options import NO_DATE, ReadOptions

if TYPE_CHECKING:
    from screening.io.inventory import FileEntry, Inventory
    from screening.values import Night


@with_inputs()
def inspect(files: Files = None, align: flags.Align = True, *, inputs: ReadOptions) -> None:
    """Show what is recognised in a night's files, and whether their clocks agree."""
    from screening.io.inventory import take_inventory
    from screening.scoring.channels import with_working_channels

    inventory = take_inventory(files or (), inputs)
    night = with_working_channels(inventory.night)
    _show([line for file in inventory.files for line in _file_lines(file)])
    _show(["", _extent(night), ""])
    _show([*_signal_table(inventory), ""])
    _show(["The night was on CPAP."] * night.on_cpap)
    _show([f"Assumed: {message}" for message in night.assumptions])
    _show([f"Warning: {message}" for message in (*night.passed_over, *night.warnings)])
    _show(_checks(night, align=align and len(set(night.files.values())) > 1))


def _extent(night: "Night") -> str:
    start = f"{night.start_time:%H:%M:%S} (date unknown)" if night.start_time else "unknown"
    start = f"{night.start:%Y-%m-%d %H:%M:%S}" if night.start else start
    return f"Start {start}, length {as_duration(night.duration_s)}"


def _show(lines: list[str]) -> None:
    for line in lines:
        # A file's name may hold control characters, which a terminal would obey.
        typer.echo("".join(c if c.isprintable() or c == "\u3000" else "?" for c in line))


def _file_lines(file: "FileEntry") -> list[str]:
    lines = [f"{file.name}: {file.format}"]
    if file.used:
        lines.append(f"  Read: {'; '.join(f'{at} as {name}' for name, at in file.used.items())}")
    if file.alternatives:
        also = "; ".join(f"{label} as {name}" for name, label in file.alternatives)
        lines.append(f"  Also read, for where it works better: {also}")
    if file.passed_over:
        lines.append(f"  Passed over: {', '.join(file.passed_over)}")
    return lines


def _signal_table(inventory: "Inventory") -> list[str]:
    night = inventory.night
    clock = night.start or (night.start_time and datetime.combine(NO_DATE, night.start_time))
    rows = [("Signal", "Rate", "Start", "Length", "Valid", "Files")]
    for signal in inventory.signals:
        start = f"+{as_duration(signal.start_s)}"
        if clock:
            start = f"{clock + timedelta(seconds=signal.start_s):%H:%M:%S}"
        valid = "-" if signal.valid_share is None else f"{signal.valid_share:.1%}"
        rate, length = f"{signal.rate_hz:g} Hz", as_duration(signal.duration_s)
        rows.append((signal.name, rate, start, length, valid, ", ".join(signal.files)))
    if night.stages:
        staged_s = sum(span.end_s - span.start_s for span in night.stages)
        rows.append(("stages", "-", "-", as_duration(staged_s), "-", ""))
    widths = [max(len(row[at]) for row in rows) for at in range(len(rows[0]))]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _checks(night: "Night", *, align: bool) -> list[str]:
    """Return what shows only once the sound is decoded: its dropouts, and the clocks' agreement."""
    from screening.io.audio.reader import dropout_warnings, find_dropouts

    if not align:
        return [f"Warning: {message}" for message in find_dropouts(night.sound)]
    from screening.cli.progress import show_progress
    from screening.scoring.prepare import prepare

    with show_progress() as progress:
        alignment = prepare(night, progress=progress).alignment
    dropouts = [f"Warning: {message}" for message in dropout_warnings(night.sound)]
    lines = [f"Clocks ({check.status}): {check.message}" for check in alignment.checks]
    lines += [f"Warning: {message}" for message in alignment.guesses]
    return dropouts + lines + [f"As scored: {_extent(alignment.night)}"] * alignment.moved
