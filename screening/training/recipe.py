"""The settings of a training, the same from the command line and from params.yaml."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, TypeVar

from screening.cohort.parallel import Failure, map_nights
from screening.errors import ScreeningError
from screening.io.options import ReadOptions
from screening.sensors.sound.frames import SoundSettings
from screening.training.data.labels import LabelRule
from screening.values import Progress, no_progress

Experiment = Literal["default", "paper", "spo2", "typing", "decision"]
Item = TypeVar("Item")
Result = TypeVar("Result")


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
class Workers:
    """Where the work runs, and where its progress and warnings go. No result depends on it."""

    cache_dir: Path  # absolute, and seen by every machine of a cluster
    jobs: int | None = None
    scheduler: str | None = None
    progress: Progress = no_progress
    warn: Callable[[str], None] = print
    failed: Callable[[str, Failure], None] = lambda name, failure: None  # for each night left out

    def each(
        self, step: str, function: Callable[[Item], Result], items: Sequence[tuple[str, Item]]
    ) -> list[Result]:
        """Apply `function` to the named items. Return what succeeds, and warn of each failure."""
        self.progress(step, 0)
        results = map_nights(
            function,
            [item for _, item in items],
            jobs=self.jobs,
            scheduler=self.scheduler,
            progress=lambda _, done: self.progress(step, done),
        )
        errors = []
        for (name, _), result in zip(items, results, strict=True):
            if isinstance(result, Failure):
                self.failed(name, result)
                errors.append(f"{name}: {result.cause.removeprefix(f'{name}: ')}")
        kept = [result for result in results if not isinstance(result, Failure)]
        for error in errors if kept else errors[:-1]:
            self.warn(f"Left out {error}")
        if not kept:
            raise ScreeningError("the nights", "none can be used", "".join(errors[-1:]))
        return kept
