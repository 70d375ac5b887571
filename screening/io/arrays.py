"""A night from arrays and sleep stages that are already in memory."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from screening.errors import ScreeningError
from screening.io.limits import MAX_HOURS, MAX_S, check_sound_rate
from screening.io.night_stages import find_hypnogram, night_stages
from screening.io.options import SIGNALS, ReadOptions
from screening.io.readings import as_readings
from screening.io.recording import Notes, Recording
from screening.io.tables.columns import AXES
from screening.io.timing.placing import place
from screening.io.timing.starts import is_dated
from screening.values import Floats, Night, Signal, SoundPart

ARRAY_BLOCK_SAMPLES = 1 << 18


@dataclass(frozen=True, eq=False)
class ArraySound:
    """Samples shaped (n,) or (n, channels): floats of full scale 1, or integers."""

    samples: NDArray[np.generic]
    rate_hz: float

    @property
    def duration_s(self) -> float:
        return len(self.samples) / self.rate_hz

    def blocks(self, start_s: float = 0.0, stop_s: float | None = None) -> Iterator[Floats]:
        stop = None if stop_s is None else round(stop_s * self.rate_hz)
        samples = self.samples[round(start_s * self.rate_hz) : stop]
        kind, half_range = samples.dtype.kind, 2.0 ** (8 * samples.dtype.itemsize - 1)
        for at in range(0, len(samples), ARRAY_BLOCK_SAMPLES):
            block = np.nan_to_num(
                samples[at : at + ARRAY_BLOCK_SAMPLES].astype(np.float32), posinf=0, neginf=0
            )
            block = block if block.ndim == 1 else block.mean(axis=1)
            yield block if kind == "f" else block / half_range - (kind == "u")


def night_from_arrays(
    arrays: Mapping[str, tuple[ArrayLike, float]], start: datetime | None = None
) -> Night:
    """Make a night from each signal's samples and their rate in Hz. All start together."""
    if not arrays:
        raise ScreeningError("input", "no signal was given", "Give sound, SpO2 or a belt.")
    checked = {name: _checked(name, pair) for name, pair in arrays.items()}
    sound: tuple[SoundPart, ...] = ()
    if "sound" in checked:
        check_sound_rate(Path("sound"), checked["sound"][1])
        sound = (SoundPart(ArraySound(*checked.pop("sound"))),)
    signals = {
        name: Signal(np.where(np.isfinite(values), values, np.nan).astype(float), rate_hz)
        for name, (values, rate_hz) in checked.items()
    }
    notes = Notes()
    signals = as_readings("spo2", signals, notes)
    start = start and start.replace(tzinfo=None)
    return Night(signals, sound, start, warnings=tuple(notes.warnings))


def with_stages(night: Night, options: ReadOptions) -> Night:
    """Add the options' hypnogram to a night of arrays. One with a clock needs the night's start."""
    starts = (night.start,) if night.start else ()
    arrays = Recording(Path("arrays"), "arrays", night.signals, night.sound, starts=starts)
    options = replace(options, starts={})
    if not (found := told_stages(arrays, options)):
        return night
    notes = found[0].notes
    placing = place([arrays, *found], options, notes)
    by_s = placing.zeros_s[1] - placing.zeros_s[0]
    stages = night_stages([(found[0], by_s)], night.duration_s, notes)
    start = placing.start if placing.start and is_dated(placing.start) else None
    return replace(
        night,
        stages=stages,
        start=night.start or start,
        assumptions=(*night.assumptions, *notes.assumptions),
        warnings=(*night.warnings, *notes.warnings),
    )


def told_stages(recording: Recording, options: ReadOptions) -> list[Recording]:
    """Read the options' hypnogram, if they name one, beside signals that are in memory."""
    return find_hypnogram({}, [recording], options, recording.notes)


@contextmanager
def hypnogram_file(hypnogram: Any) -> Iterator[Path | None]:
    """Yield the hypnogram as a file, so that a list or a table is read by the same rules as one."""
    if hypnogram is None or isinstance(hypnogram, str | PathLike):
        yield Path(hypnogram) if hypnogram else None
        return
    table = _stage_table(hypnogram)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        table.to_csv(path := Path(folder, "hypnogram"), index=False)
        try:
            yield path
        except ScreeningError as error:
            if error.subject != str(path):
                raise
            raise ScreeningError(path.name, error.cause, error.remedy, error.question) from error


def _stage_table(hypnogram: Any) -> pd.DataFrame:
    remedy = 'Give a stage for each epoch, as in ["W", "N1", "N2"], or a table of time_s,stage.'
    try:
        if not isinstance(hypnogram, pd.DataFrame):
            if not isinstance(hypnogram, pd.Series) and np.ndim(hypnogram) != 1:
                raise ValueError("it is not one row of stages")
            hypnogram = pd.Series(hypnogram).to_frame("stage")
    except (TypeError, ValueError) as error:
        cause = f"is no list or table of stages ({type(hypnogram).__name__})"
        raise ScreeningError("hypnogram", cause, remedy) from error
    if hypnogram.empty:
        raise ScreeningError("hypnogram", "is empty", remedy)
    index = hypnogram.index
    if index.dtype.kind in "mM" or (index.name and index.name not in hypnogram):
        hypnogram = hypnogram.reset_index(names=index.name or "start")
    table = hypnogram.convert_dtypes()
    for name in table.select_dtypes("timedelta"):
        table[name] = table[name].dt.total_seconds()
    if table.shape[1] == 1:  # a blank row would be skipped, and every later epoch come early
        table = table.astype(object).mask(lambda cells: cells.isna() | cells.isin([""]), "?")
    return table


def _checked(name: str, pair: tuple[ArrayLike, float]) -> tuple[NDArray[np.generic], float]:
    if name not in SIGNALS:
        raise ScreeningError(name, "is not a known signal", f"Give one of {', '.join(SIGNALS)}.")
    try:
        samples, rate = pair
        values, rate_hz = np.asarray(samples), float(rate)
        values = values if values.dtype.kind in "iuf" else values.astype(float)
    except (TypeError, ValueError) as error:
        cause = "is not a pair of numbers and their rate"
        raise ScreeningError(name, cause, "Give (samples, rate_hz).") from error
    several = name == "sound" and values.ndim == 2 and values.shape[1] <= len(values)
    fits = values.shape[1:] == (3,) if name in AXES else values.ndim == 1 or several
    if not fits or values.size == 0:
        remedy = f"Give it the shape {'(n, 3)' if name in AXES else '(n,)'}."
        raise ScreeningError(name, f"has the shape {values.shape}", remedy)
    if not len(values) / MAX_S <= rate_hz < np.inf:
        remedy = f"Give its samples a second; the limit is {MAX_HOURS} hours."
        raise ScreeningError(name, f"has the rate {rate_hz:g} Hz", remedy)
    return values, rate_hz
