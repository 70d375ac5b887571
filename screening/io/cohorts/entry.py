"""One night of a collection: its files, and how to read them and their labels."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import ClassVar

from screening.errors import ScreeningError
from screening.io.cohorts.answers import ANSWERS_NAME, with_answers
from screening.io.cohorts.labels import Truth, read_truth
from screening.io.night import load_night
from screening.io.options import ReadOptions
from screening.values import DataKind, Night


@dataclass(frozen=True)
class NightEntry:
    """The paths of one night. It holds no samples, so a worker reads the files itself."""

    person: str
    night: str
    files: tuple[Path, ...]  # every recording, also those in `roles`
    roles: Mapping[str, tuple[Path, ...]] = field(default_factory=dict)  # audio, spo2, effort, flow
    labels: Path | None = None
    hypnogram: Path | None = None
    data: DataKind = "recorded"
    ahi: float | None = None  # as published
    review: Path | None = None  # the user's own labels
    notes: tuple[str, ...] = ()  # what the user must be told about how the night was found
    # The other files of its folder, where `files` were found there and not listed by the user.
    beside: tuple[Path, ...] | None = None

    synchronized: ClassVar[bool] = False  # one recorder wrote all the signals and the labels
    labels_clock: ClassVar[str | None] = None  # the signal whose clock the labels are known to keep

    @property
    def name(self) -> str:
        return f"{self.person}/{self.night}"

    @property
    def paths(self) -> tuple[Path, ...]:
        """Every file that decides how the night is read or labelled."""
        others = [self.labels, self.hypnogram, self.review]
        if (answers := self.files[0].with_name(ANSWERS_NAME)).is_file():
            others.append(answers)
            with suppress(ScreeningError):  # reported when this night is read, and stops no other
                others.append(with_answers(ReadOptions(), answers.parent).hypnogram)
        return (*self.files, *(self.beside or ()), *filter(None, others))

    def load(self, options: ReadOptions | None = None) -> Night:
        """Read the recordings onto one time axis, with any answers that are kept beside them."""
        named = {path for paths in self.roles.values() for path in paths}
        options = replace(options or ReadOptions(), hypnogram=self.hypnogram)
        options = replace(options, **self.roles)  # type: ignore[arg-type]
        options = with_answers(options, self.files[0].parent)
        files = [path for path in self.files if path not in named]
        if self.beside is None:
            return load_night(files, options)
        return load_night((), options, found=(*files, *self.beside))

    def truth(self) -> Truth | None:
        """Read the labels that came with the night, on the time axis of `load`."""
        return read_truth(self.labels) if self.labels else None
