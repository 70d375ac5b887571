"""From what a user asks of `train` to a recipe and a grid, refusing what would have no effect."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, get_args

from screening.errors import ScreeningError
from screening.io.options import ReadOptions
from screening.io.recording import MAX_TABLE_RATE_HZ
from screening.models.search import Grid, grid_from, read_grid
from screening.sensors.sound.frames import SoundSettings
from screening.training.data.labels import Choice, LabelRule
from screening.training.experiments.fit import GRIDS
from screening.training.recipe import Experiment, Recipe, WindowRule

SOUND_LIKE_HZ = 1000  # the lowest that --sound-rate takes; few tables are as fast


@dataclass(frozen=True)
class Settings:
    """The settings that only some experiments use. None is the default."""

    odi_drop: float | None = None
    sound_rate_hz: int | None = None
    band_hz: tuple[float, float] | None = None
    window_s: int | None = None

    def recipe(self, labels: Choice, inputs: ReadOptions, align: bool, seed: int) -> Recipe:
        """Return the recipe. Raise ValueError for a value that is out of range."""
        low_hz, high_hz = self.band_hz or (None, None)
        return Recipe(
            labels=LabelRule(labels, **_given(drop=self.odi_drop)),
            sound=SoundSettings(
                **_given(rate_hz=self.sound_rate_hz, low_hz=low_hz, high_hz=high_hz)
            ),
            paper=WindowRule(**_given(window_s=self.window_s)),
            inputs=inputs,
            align=align,
            seed=seed,
        )

    def check_used_by(self, experiment: Experiment) -> None:
        """Raise if the experiment would ignore one of these."""
        if experiment not in get_args(Experiment):
            remedy = f"Give one of {', '.join(get_args(Experiment))}."
            raise ScreeningError("experiment", f"{experiment!r} is not known", remedy)
        users = {
            "--odi-drop": (self.odi_drop, ("default", "paper")),
            "--sound-rate": (self.sound_rate_hz, ("default", "paper")),
            "--band": (self.band_hz, ("default", "paper")),
            "--window": (self.window_s, ("paper",)),
        }
        for flag, (value, experiments) in users.items():
            if value is not None and experiment not in experiments:
                remedy = f"Leave it out, or give --experiment {' or '.join(experiments)}."
                raise ScreeningError(flag, f"has no effect on the `{experiment}` model", remedy)


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def check_table_rate(inputs: ReadOptions, warn: Callable[[str], None]) -> None:
    """Refuse a --rate that no table can have, and query one that few have."""
    if (rate_hz := inputs.rate_hz or 0) < SOUND_LIKE_HZ:
        return
    names = ("--rate", "--sound-rate ") if inputs.flags else ("rate_hz", "sound_rate_hz=")
    meaning = "the rows a second of a table without a time column"
    remedy = f"To resample the sound, give {names[1]}{rate_hz:g}."
    if rate_hz > MAX_TABLE_RATE_HZ:
        raise ScreeningError(names[0], f"is {meaning}, which cannot be {rate_hz:g}", remedy)
    warn(f"{names[0]} is {meaning}, and does nothing to the sound. {remedy}")


def grid_of(
    experiment: Experiment, grid: str | PathLike[str] | Mapping[str, Any] | None, estimator: Any
) -> Grid:
    """Return the search. A mapping changes only the keys that it has of the experiment's own."""
    if isinstance(grid, str | PathLike):
        source, base, written = Path(grid), {}, read_grid(Path(grid))
    else:
        source, base, written = Path("grid"), vars(GRIDS[experiment]), {} if grid is None else grid
    if not isinstance(written, Mapping):
        return grid_from(written, source)  # which says what is wrong with it
    if estimator is not None and written.get("estimator") is not None:
        raise ScreeningError(source, "names an estimator, and another was given", "Give only one.")
    if estimator is not None or written.get("estimator") is not None:
        base = {**base, "C": (), "gamma": ()}  # those were chosen for the SVM
    if estimator is not None:
        written = {"scaled": False, **written, "estimator": _valid(estimator)}
    return grid_from({**base, **written}, source)


def _valid(estimator: Any) -> Any:
    try:
        return Grid(estimator=estimator).estimator
    except ValueError as error:
        remedy = "Give one such as RandomForestClassifier(), or a pipeline that ends in one."
        raise ScreeningError("estimator", str(error), remedy) from error
