"""The settings of a training, the same from the command line, Python and params.yaml."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, get_args

from screening.errors import ScreeningError
from screening.io.options import ReadOptions
from screening.io.recording import MAX_TABLE_RATE_HZ
from screening.sensors.sound.frames import SoundSettings
from screening.training.labels import Choice, LabelRule

Experiment = Literal["default", "paper", "spo2", "typing", "decision"]

SOUND_LIKE_HZ = 1000  # the lowest that --sound-rate takes; few tables are as fast


@dataclass(frozen=True)
class WindowRule:
    """How the `paper` experiment cuts its windows."""

    window_s: int = 60
    offset_s: int = 0  # how long before the fall in SpO2 a positive window ends
    at_most: int = 388  # the paper's own count; a window is 0.6 MB

    def __post_init__(self) -> None:
        if not all(isinstance(value, int) for value in vars(self).values()):
            raise ValueError("window_s, offset_s and at_most must be whole numbers")
        if not (0 < self.window_s <= 600 and 0 < self.at_most <= 2000):
            raise ValueError("window_s must be 1 to 600, and at_most 1 to 2000")


@dataclass(frozen=True)
class Recipe:
    """How nights become training data."""

    labels: LabelRule = field(default_factory=LabelRule)
    sound: SoundSettings = field(default_factory=SoundSettings)
    paper: WindowRule = field(default_factory=WindowRule)
    inputs: ReadOptions = field(default_factory=ReadOptions)
    align: bool = True
    seed: int = 0


@dataclass(frozen=True)
class Settings:
    """What a user may ask of `train` that only some experiments use. None is the default."""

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


def load_groups(path: Path) -> tuple[str, ...]:
    """Read the `groups` of a feature set, as in features/sound.yaml."""
    import yaml  # of the `train` extra, which `window_features` does without

    try:
        return tuple(map(str, yaml.safe_load(path.read_bytes())["groups"]))
    except (OSError, yaml.YAMLError, LookupError, TypeError) as error:
        remedy = "Give a YAML file with a list such as groups: [loudness, timing]."
        raise ScreeningError(path, "is not a feature set", remedy) from error
