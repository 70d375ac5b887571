"""Score one night of a cohort, unless its folder already holds that very result."""

import json
from dataclasses import dataclass, field, is_dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from screening.cohort.cache import cache_key, cached_frames, file_digest, plain
from screening.cohort.code import package_digest
from screening.io.atomic import write_file
from screening.io.cohorts.entry import NightEntry
from screening.io.cohorts.stored import read_about
from screening.io.options import ReadOptions
from screening.report.outputs import check_out, write_outputs
from screening.scoring.night import score_files
from screening.scoring.options import Options, parse_period


@dataclass(frozen=True)
class Choices:
    """All that decides a night's outputs besides its files. Paths are absolute, for workers."""

    models: tuple[Path, ...] = ()
    inputs: ReadOptions = field(default_factory=ReadOptions)
    options: Options = field(default_factory=Options)
    language: str = "en"


@dataclass(frozen=True)
class Scored:
    person: str
    summary: dict[str, Any]
    reused: bool


def score_into(item: tuple[NightEntry, Path], choices: Choices, cache_dir: Path) -> Scored:
    """Write the night's outputs to its folder, unless they are already there."""
    entry, folder = item
    key = cache_key(_by_content([entry, entry.paths, choices], cache_dir), package_digest())

    def receipt() -> Path:
        """Return a path that exists if these inputs made exactly what the folder holds now."""
        return cache_dir / "scored" / cache_key(key, _by_content(folder, cache_dir))

    if not (reused := receipt().exists()):
        check_out(folder, [*entry.paths, *choices.models])
        about = read_about(entry.files[0].parent)
        fell_asleep, woke = parse_period(about.fell_asleep or None, about.woke or None)
        align = choices.options.align and not entry.synchronized
        result = score_files(
            entry,
            choices.inputs,
            models=choices.models,
            options=replace(choices.options, align=align, fell_asleep=fell_asleep, woke=woke),
            frames_of=partial(cached_frames, cache_dir=cache_dir),
        )
        write_outputs(
            result, folder, language=choices.language, sleeper=entry.person, study_id=about.study_id
        )
        write_file(receipt(), "")
    return Scored(entry.person, json.loads((folder / "summary.json").read_bytes()), reused)


def _by_content(value: object, cache_dir: Path) -> object:
    """Replace each path in a value by its content and its last name, which the outputs quote."""
    if isinstance(value, NightEntry):
        value = replace(value, notes=())  # they change when a night is added, and reach no output
    if is_dataclass(value):
        value = plain(value)
    if isinstance(value, dict):
        return {name: _by_content(item, cache_dir) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_by_content(item, cache_dir) for item in value]
    if not isinstance(value, Path):
        return value
    if value.is_dir():
        files = [file for file in value.iterdir() if file.is_file() and file.name[0] != "."]
        return _by_content(sorted(files), cache_dir)
    return [value.name, file_digest(value, cache_dir) if value.is_file() else None]
