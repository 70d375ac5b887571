"""A night from samples that are already in memory: arrays, or an MNE Raw."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from screening.dsp.windows import runs
from screening.errors import ScreeningError
from screening.io.channels import Labelled
from screening.io.edf.channels import (
    OXIMETER_SIGNALS,
    choose_channels,
    decimation,
    no_known_channel,
    recording_of,
)
from screening.io.night import assemble_night, join_stages
from screening.io.options import SIGNALS, ReadOptions
from screening.io.recording import (
    MAX_HOURS,
    MAX_S,
    Notes,
    Recording,
    as_readings,
    check_length,
    check_sound_rate,
)
from screening.io.stages.reader import find_hypnogram
from screening.io.stages.spans import stages_in
from screening.io.tables.columns import AXES
from screening.io.timing.placing import place
from screening.values import Floats, Night, Signal, SoundPart, Span

ARRAY_BLOCK_SAMPLES = 1 << 18

SOURCE = Path("mne.io/Raw")  # what messages call it
TESLA = 112  # FIFF's code for the unit
PER_VOLT = {"µV": 1e6, "μV": 1e6, "uV": 1e6, "mV": 1e3}  # the units that MNE converts on reading
OXIMETER_STEP = 0.02  # the digital scale is lost, so this much from a whole number counts as one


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


def _checked(name: str, pair: tuple[ArrayLike, float]) -> tuple[NDArray[np.generic], float]:
    """Return a signal's samples and rate, or refuse their name, shape or size."""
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


# Sleep stages beside them


def with_stages(night: Night, options: ReadOptions) -> Night:
    """Add the options' hypnogram to a night of arrays. One with a clock needs the night's start."""
    starts = (night.start,) if night.start else ()
    arrays = Recording(Path("arrays"), "arrays", night.signals, night.sound, starts=starts)
    options = replace(options, starts={})
    if not (found := find_hypnogram({}, [arrays], options, arrays.notes)):
        return night
    notes = found[0].notes
    placing = place([arrays, *found], options, notes)
    by_s = placing.zeros_s[1] - placing.zeros_s[0]
    stages = join_stages([(found[0], by_s)], night.duration_s, notes)
    return replace(
        night,
        stages=stages,
        start=night.start or placing.dated_start,
        assumptions=(*night.assumptions, *notes.assumptions),
        warnings=(*night.warnings, *notes.warnings),
    )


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
    """Return a list, series or table of stages as the table that a file would hold."""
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


# An MNE Raw. Only its methods are called, so MNE is never imported.


@runtime_checkable
class Raw(Protocol):
    """What is needed of `mne.io.Raw`. Its `annotations` and `first_time` are used if there."""

    info: Any
    ch_names: list[str]

    def get_data(self, picks: Any = None) -> Floats: ...


def night_from_raw(raw: Raw, options: ReadOptions) -> Night:
    """Read the channels by their names, as an EDF's are. Times count from the first sample."""
    recording = _recording(raw, options)
    stages = find_hypnogram({}, [recording], options, recording.notes)
    night = assemble_night([recording, *stages], options)
    if unknown := options.channels.keys() - recording.used.keys():
        cause = f"has no channel {options.channels[min(unknown)]!r}"
        raise ScreeningError(SOURCE, cause, "Spell it as in its ch_names.")
    return night


def _recording(raw: Raw, options: ReadOptions) -> Recording:
    units, rates_hz, bads = _units(raw), _recorded_rates_hz(raw), raw.info.get("bads", ())
    labelled = [
        Labelled(name, "", units[name], rates_hz[name], name not in bads) for name in raw.ch_names
    ]
    if label := next((name for name in options.channels.values() if name in bads), None):
        raise ScreeningError(SOURCE, f"has {label!r} among its bads", "Name another channel.")
    selection = choose_channels(SOURCE, labelled, options.channels)
    read = partial(_signal, raw)
    recording = recording_of(SOURCE, "MNE Raw", labelled, selection, read, options.channels)
    if not recording.used:
        raise no_known_channel(recording, options)
    microphone, start = selection.get("sound"), _start(raw)
    return replace(
        recording,
        signals=as_readings(SOURCE, recording.signals, recording.notes),
        sound=_sound(raw, microphone[0]) if microphone else (),
        stages=stages_in(_annotations(raw)),
        starts=(start,) if start else (),
    )


def _units(raw: Raw) -> dict[str, str]:
    """Return each channel's unit in its file. MNE has no public name for them."""
    known = getattr(raw, "_orig_units", None) or {}
    return {name: known.get(name, "").replace("n/a", "") for name in raw.ch_names}


def _recorded_rates_hz(raw: Raw) -> dict[str, float]:
    """Return each channel's rate before MNE raised it, which tells a pulse rate from its wave."""
    rate_hz, known = float(raw.info["sfreq"]), {}
    with suppress(AttributeError, LookupError, TypeError, ValueError):  # only an EDF's has these
        header = raw._raw_extras[0]  # type: ignore[attr-defined]
        rates_hz = header["n_samps"][header["sel"]] / header["record_length"][0]
        known = dict(zip(header["ch_names"], rates_hz.tolist(), strict=True))
    return {name: min(rate_hz, known.get(name, rate_hz)) for name in raw.ch_names}


def _first_s(raw: Raw) -> float:
    """Return how long after the file's start the Raw begins, as when it was cropped."""
    return float(getattr(raw, "first_time", 0))


def _start(raw: Raw) -> datetime | None:
    """Return the local clock at the first sample. MNE labels an EDF's local time as UTC."""
    if (measured := raw.info.get("meas_date")) is None:
        return None
    if offset := raw.info.get("utc_offset"):  # then it is UTC indeed
        measured = measured.astimezone(datetime.strptime(offset, "%z").tzinfo)
    return measured.replace(tzinfo=None) + timedelta(seconds=_first_s(raw))


def _annotations(raw: Raw, channel: str | None = None) -> list[Span]:
    """Return the annotations, or only those that hold for one channel."""
    spans = []
    for mark in getattr(raw, "annotations", None) or ():
        if channel is None or channel in (mark.get("ch_names") or (channel,)):
            start_s = float(mark["onset"] - _first_s(raw))
            spans.append(Span(start_s, start_s + float(mark["duration"]), str(mark["description"])))
    return spans


def _samples(raw: Raw, place: int) -> Floats:
    """Return a copy of a channel in its file's unit, with NaN where an annotation calls it bad."""
    name, rate_hz = raw.ch_names[place], raw.info["sfreq"]
    in_tesla = "chs" in raw.info and raw.info["chs"][place].get("unit") == TESLA
    scale = 1e6 if in_tesla else PER_VOLT.get(_units(raw)[name], 1.0)
    values = raw.get_data(picks=[place])[0] * scale
    check_length(SOURCE, len(values) / rate_hz)
    for mark in _annotations(raw, name):
        if str(mark.label).lower().startswith("bad"):
            first, stop = (max(0, round(at_s * rate_hz)) for at_s in (mark.start_s, mark.end_s))
            values[first:stop] = np.nan
    return values


def _signal(raw: Raw, place: int, name: str) -> tuple[Signal, float]:
    """Read a channel as the signal `name`, with the size of one digital step."""
    values, rate_hz = _samples(raw, place), float(raw.info["sfreq"])
    if name in OXIMETER_SIGNALS:
        # MNE brings every channel to one rate through an FFT, which rings at each step of an
        # oximeter's readings. At whole seconds of the file, the readings are as they were.
        if rate_hz > 1:
            times_s = np.arange(round(-_first_s(raw) % 1, 6), len(values) / rate_hz, 1.0)
            places = np.minimum(np.round(times_s * rate_hz).astype(int), len(values) - 1)
            values, rate_hz = values[places], 1.0
        step = OXIMETER_STEP if (values > 2).any() else OXIMETER_STEP / 100  # or fractions of 1
        return Signal(values, rate_hz), step
    factor = decimation(name, rate_hz, len(values))
    means = values[: len(values) // factor * factor].reshape(-1, factor).mean(axis=1)
    return Signal(means, rate_hz / factor), 0.0


def _sound(raw: Raw, place: int) -> tuple[SoundPart, ...]:
    """Return the stretches that are not bad, with the loudest sample taken as full scale."""
    rate_hz = float(raw.info["sfreq"])
    check_sound_rate(SOURCE, rate_hz)
    samples = _samples(raw, place).astype(np.float32)
    good = np.isfinite(samples)
    samples /= np.abs(samples).max(initial=0, where=good) or 1
    return tuple(
        SoundPart(ArraySound(samples[first:stop], rate_hz), first / rate_hz)
        for first, stop in runs(good).tolist()
    )
