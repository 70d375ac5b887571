"""A few minutes of a saved night's sound, to look at and to hear."""

import base64
import io
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import soxr

from screening.app.store import entry
from screening.dsp.windows import long_runs, runs
from screening.values import Floats, SoundPart

RATE_HZ = 8000
LONGEST_S = 600
FRAME_SAMPLES = 800  # 0.1 s
BAND_EDGES = np.unique(np.geomspace(6, 390, 65).astype(int))  # in bins of 10 Hz
FLOOR_PERCENTILE, SHOWN_DB = 20, 30  # the shades run from each band's floor to this far above it
PEAK, MOST_GAIN = 0.9, 100  # quiet breathing is made audible, but silence is not made a roar


def read_sound(folder: Path, sound_start_s: float, start_s: float, stop_s: float) -> Floats:
    """Return the sound between two times of the scored night, with zeros where there is none."""
    return cut(placed(_parts(folder), sound_start_s), start_s, stop_s)


def placed(parts: Sequence[SoundPart], sound_start_s: float) -> list[SoundPart]:
    """Move the sound as it was read to where the scored night, with its clocks aligned, has it."""
    shift_s = sound_start_s - min((part.start_s for part in parts), default=0)
    return [replace(part, start_s=part.start_s + shift_s) for part in parts]


def cut(parts: Sequence[SoundPart], start_s: float, stop_s: float) -> Floats:
    """Return the samples between two times at `RATE_HZ`, with zeros where there are none."""
    sound = np.zeros(round((stop_s - start_s) * RATE_HZ), np.float32)
    for part in parts:
        zero_s = part.start_s
        first_s, last_s = max(0, start_s - zero_s), min(part.source.duration_s, stop_s - zero_s)
        if first_s < last_s:
            stream = soxr.ResampleStream(part.source.rate_hz, RATE_HZ, 1)
            blocks = [stream.resample_chunk(block) for block in part.source.blocks(first_s, last_s)]
            piece = np.concatenate([*blocks, stream.resample_chunk(sound[:0], last=True)])
            place = sound[round((zero_s + first_s - start_s) * RATE_HZ) :][: len(piece)]
            place[:] = piece[: len(place)]
    return sound


@lru_cache(maxsize=1)
def _parts(folder: Path) -> tuple[SoundPart, ...]:
    return entry(folder).load().sound


def forget() -> None:
    """Close the night last opened, since another may take its name once it is deleted."""
    _parts.cache_clear()


def spectrogram(sound: Floats) -> dict[str, Any]:
    """Return an image of one byte a cell, by rows, with the highest band first and 255 loudest.

    `unrecorded_s` gives the stretches without a sample, in seconds from the first.
    """
    frames = sound[: len(sound) // FRAME_SAMPLES * FRAME_SAMPLES].reshape(-1, FRAME_SAMPLES)
    power = np.abs(np.fft.rfft(frames * np.hanning(FRAME_SAMPLES))) ** 2
    level_db = 10 * np.log10(np.add.reduceat(power, BAND_EDGES, axis=1)[:, :-1] + 1e-12)
    recorded = np.asarray(frames.any(axis=1))
    floor_db = np.percentile(level_db[recorded], FLOOR_PERCENTILE, axis=0) if recorded.any() else 0
    shades = (255 * np.clip((level_db - floor_db) / SHOWN_DB, 0, 1)).astype(np.uint8).T[::-1]
    cells = base64.b64encode(shades.tobytes()).decode()
    frame_s = FRAME_SAMPLES / RATE_HZ
    unrecorded_s = (frame_s * runs(long_runs(~recorded, round(1 / frame_s)))).tolist()
    height, width = shades.shape
    return {"width": width, "height": height, "cells": cells, "unrecorded_s": unrecorded_s}


def wav(sound: Floats, skip_s: float = 0) -> bytes:
    """Return the sound from `skip_s` on as a WAV file, with a gain that makes the whole audible."""
    gain = PEAK / max(float(np.abs(sound).max()), PEAK / MOST_GAIN)
    buffer = io.BytesIO()
    first = min(max(0, round(skip_s * RATE_HZ)), len(sound) - RATE_HZ)
    soundfile.write(buffer, sound[max(0, first) :] * gain, RATE_HZ, format="WAV")
    return buffer.getvalue()
