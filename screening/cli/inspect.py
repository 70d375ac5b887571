"""The commands that look at files before scoring: inspect and check."""

import json
from datetime import datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from screening.cli import flags
from screening.cli.flags import Files, with_inputs
from screening.cli.terminal import as_duration
from screening.io.options import NO_DATE, ReadOptions

if TYPE_CHECKING:
    from screening.io.night import FileEntry, Inventory
    from screening.sensors.sound.check import SoundCheck
    from screening.values import Night


@with_inputs()
def inspect(files: Files = None, align: flags.Align = True, *, inputs: ReadOptions) -> None:
    """Show what is recognised in a night's files, and whether their clocks agree."""
    from screening.io.night import take_inventory
    from screening.scoring.derive import with_working_channels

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
    from screening.cli.terminal import show_progress
    from screening.scoring.prepare import prepare

    with show_progress() as progress:
        alignment = prepare(night, progress=progress).alignment
    dropouts = [f"Warning: {message}" for message in dropout_warnings(night.sound)]
    lines = [f"Clocks ({check.status}): {check.message}" for check in alignment.checks]
    lines += [f"Warning: {message}" for message in alignment.guesses]
    return dropouts + lines + [f"As scored: {_extent(alignment.night)}"] * alignment.moved


def check(
    file: Annotated[list[Path], typer.Argument(help="A minute or two of sound, or its clips.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
) -> None:
    """Say whether a night recorded like this trial could be scored, and what to change."""
    from screening.errors import ScreeningError
    from screening.io.night import load_night
    from screening.io.options import ReadOptions
    from screening.sensors.sound.check import check_sound

    folders = [path for path in file if path.is_dir()]
    named = tuple(path for path in file if path not in folders)
    if not (sound := load_night(folders, ReadOptions(audio=named, flags=())).sound):
        raise ScreeningError(file[0], "holds no sound", "Give a sound file, or a folder of clips.")
    result = check_sound(sound)
    typer.echo(json.dumps(result.to_json(), indent=2) if as_json else "\n".join(_lines(result)))


def _lines(result: "SoundCheck") -> list[str]:
    if not result.usable:
        lines = ["Not usable: a night recorded like this could not be scored."]
    elif result.problems:
        lines = ["Usable, but a night could be scored more surely."]
    else:
        lines = ["Usable: a night recorded like this can be scored."]
    if result.margin_db is not None:
        rate = f", about {result.breaths_per_min:.0f} a minute" if result.breaths_per_min else ""
        lines.append(f"Breaths were heard {result.margin_db:.0f} dB over the room's noise{rate}.")
    for found in result.problems:
        lines += ["", f"- {found.problem}", f"  {found.remedy}"]
    return lines
