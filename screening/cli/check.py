"""`screening check`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from screening.sensors.sound.check import SoundCheck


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
