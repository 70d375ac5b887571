"""Sound to mel-band power, the one pass over a night's audio that every sound feature shares."""

import math
import mmap
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from tempfile import TemporaryFile
from typing import Any, Self

import numpy as np

from screening.dsp.bandpass import band_pass, regroup
from screening.dsp.threads import MAX_THREADS, run_side_by_side
from screening.sensors.sound.settings import SoundSettings
from screening.values import (
    Flags,
    Floats,
    Ints,
    Progress,
    SoundPart,
    SoundSource,
    UnscaledSource,
    no_progress,
)

CLIPPED = 0.98  # of full scale; 8-bit and mu-law sound end just above this
LEAD_S = 1  # read on each side of a stretch, so that the filters have settled inside it
THREAD_SHARE_S = 120  # a shorter stretch is not worth a thread
BATCH_FRAMES = 200
MOST_FRAMES_IN_MEMORY = 2_000_000  # 28 hours and 190 MB by default; more lie in a temporary file
SCAN_FRAMES = 1 << 16  # in memory at once, in a pass over such a file

__all__ = ["Frames", "SoundSettings", "band_power", "sound_frames", "waveform"]


@dataclass(frozen=True, eq=False)
class Frames:
    """Sound from second 0 of the night."""

    power: Floats  # (n, bands), summing to the mean square; NaN where nothing was recorded
    clipped: Floats  # share of the source's samples at full scale
    centres_hz: Floats
    rate_hz: float

    @property
    def seconds(self) -> int:
        """The number of whole seconds."""
        return int(len(self.power) / self.rate_hz)

    @property
    def lead_s(self) -> int:
        """The whole seconds before the first recorded frame; 0 if there is none."""
        recorded = self.recorded()
        return int(recorded.argmax() / self.rate_hz) if recorded.any() else 0

    def recorded(self) -> Flags:
        """Flag the frames that hold sound."""
        return self._scan(lambda power: np.isfinite(power[:, 0]))

    def total_power(self) -> Floats:
        """Return each frame's mean square; NaN where nothing was recorded."""
        return self._scan(lambda power: power @ np.ones(power.shape[1], np.float32))

    def _scan(self, measure: Callable[[Floats], Any]) -> Any:
        parts = []
        for at in range(0, max(1, len(self.power)), SCAN_FRAMES):
            parts.append(measure(self.power[at : at + SCAN_FRAMES]))
            _page_out(self.power)
        return np.concatenate(parts)

    def rows(self, rows: slice | Ints) -> Self:
        """Return some of the frames."""
        power = self.power[rows]
        _page_out(self.power)
        return replace(self, power=power, clipped=self.clipped[rows])

    def shifted(self, by_s: float) -> Self:
        """Return the frames as if the sound began `by_s` later."""
        by = round(by_s * self.rate_hz)
        if by <= 0:
            return self.rows(slice(-by, None))
        power = np.pad(self.power, ((by, 0), (0, 0)), constant_values=np.nan)
        return replace(self, power=power, clipped=np.pad(self.clipped, (by, 0)))


def band_power(rows: Floats, settings: SoundSettings) -> Floats:
    """Return the power in each mel band for frames of samples, one frame a row."""
    spectra = np.fft.rfft(rows * settings.window, norm="ortho").view(np.float32)
    return np.square(spectra, out=spectra) @ settings.power_weights


def waveform(source: SoundSource, settings: SoundSettings, start_s: float, stop_s: float) -> Floats:
    """Return the resampled, band-passed sound between two times; zero outside the source."""
    first, stop = round(start_s * settings.rate_hz), round(stop_s * settings.rate_hz)
    sound, at = np.zeros(max(0, stop - first), np.float32), max(0, -first)
    for block in _filtered(source, settings, max(0, first), stop):
        sound[at : at + len(block)] = block
        at += len(block)
    return sound


def sound_frames(
    parts: Sequence[SoundPart], settings: SoundSettings, progress: Progress = no_progress
) -> Frames:
    """Compute the frames of a night's sound.

    Each part begins at the nearest frame. Where parts overlap, the earlier one is used.
    """
    count = int(max((part.end_s for part in parts), default=0) / settings.frame_s + 1e-6)
    frames = Frames(
        _unrecorded(count, settings.bands),
        np.zeros(count, np.float32),
        settings.corners_hz[1:-1],
        1 / settings.frame_s,
    )
    # Freeing one large block makes glibc reuse smaller ones, not map each anew. On the WAV of
    # benchmarks/speed.py, that halves the system time and saves about a second.
    np.empty(1 << 24, np.uint8)
    stretches = list(_stretches(parts, settings.frame_s, count))
    total = sum(stop - first for _, _, first, stop in stretches)

    def report(done: int) -> None:
        _page_out(frames.power)
        progress("Reading sound", done / max(1, total))

    run_side_by_side([_fill(frames, settings, *stretch) for stretch in stretches], report)
    return frames


class _Scratch(mmap.mmap):
    """A mapped temporary file. It has no name, and goes with the last array that uses it."""


def _unrecorded(count: int, bands: int) -> Floats:
    """Return frames of NaN. Days of them lie in a file, unless the system cannot hold it."""
    if count > MOST_FRAMES_IN_MEMORY and hasattr(mmap, "MADV_DONTNEED"):
        with suppress(OSError), TemporaryFile() as file:
            # Written out in full, since a full disk under a mapped file would end the process.
            block = np.full((SCAN_FRAMES, bands), np.nan, np.float32)
            file.writelines(block[: count - at].data for at in range(0, count, SCAN_FRAMES))
            file.flush()
            return np.ndarray((count, bands), np.float32, _Scratch(file.fileno(), 0))
    return np.full((count, bands), np.nan, np.float32)


def _page_out(power: Any) -> None:
    """Give back the memory of frames that lie in a file. Using them brings them in again."""
    while isinstance(power, np.ndarray):
        power = power.base
    if isinstance(power, _Scratch):
        power.madvise(mmap.MADV_DONTNEED)


def _stretches(
    parts: Sequence[SoundPart], frame_s: float, count: int
) -> Iterator[tuple[SoundSource, int, int, int]]:
    """Share out the work: a source, the night's frame it begins at, and a range of its frames.

    They do not depend on the number of cores, so neither does the last bit of the result.
    """
    covered = 0
    for part in sorted(parts, key=lambda part: part.start_s):
        origin = round(part.start_s / frame_s)
        first = max(0, covered - origin)
        stop = min(int(part.source.duration_s / frame_s + 1e-6), count - origin)
        if first < stop:
            shares = min(MAX_THREADS, math.ceil((stop - first) * frame_s / THREAD_SHARE_S))
            for left, right in pairwise(np.linspace(first, stop, shares + 1).astype(int).tolist()):
                yield part.source, origin, left, right
            covered = origin + stop


def _fill(
    frames: Frames, settings: SoundSettings, source: SoundSource, origin: int, first: int, stop: int
) -> Iterator[int]:
    """Compute one stretch in place, yielding the number of frames in each step."""
    size, at = settings.frame_samples, origin + first
    clips = _ClipCounter(
        frames.clipped[at : origin + stop], first, settings.frame_s * source.rate_hz
    )
    sound = _filtered(source, settings, first * size, stop * size, clips)
    for batch in regroup(sound, BATCH_FRAMES * size):
        spare = -len(batch) % size
        rows = (np.pad(batch, (0, spare)) if spare else batch).reshape(-1, size)
        frames.power[at : at + len(rows)] = band_power(rows, settings)
        at += len(rows)
        yield len(rows)


def _filtered(
    source: SoundSource,
    settings: SoundSettings,
    first: int,
    stop: int,
    clips: "_ClipCounter | None" = None,
) -> Iterator[Floats]:
    """Yield a range of samples at the new rate."""
    rate_hz = settings.rate_hz
    # On a whole second the samples of both rates coincide, wherever the reading starts.
    start_s, stop_s = max(0, first // rate_hz - LEAD_S), max(0, stop) / rate_hz + LEAD_S
    if isinstance(source, UnscaledSource):
        blocks, full_scale = source.unscaled_blocks(start_s, stop_s), source.full_scale
    else:
        blocks, full_scale = source.blocks(start_s, stop_s), 1.0
    if clips:
        blocks = clips.counted(blocks, round(start_s * source.rate_hz), CLIPPED * full_scale)
    at, band_hz = start_s * rate_hz, (settings.low_hz, settings.high_in_force_hz)
    for block in band_pass(blocks, source.rate_hz, rate_hz, *band_hz, gain=1 / full_scale):
        yield block[max(0, first - at) : max(0, stop - at)]
        at += len(block)


@dataclass(frozen=True, eq=False)
class _ClipCounter:
    """Notes, as sound is read, the share of each frame that is at full scale."""

    shares: Floats  # filled in place
    first: int  # the source's frame at which `shares` begins
    frame_samples: float  # at the source's rate

    def counted(
        self, blocks: Iterable[Floats | Ints], at: int, limit: float
    ) -> Iterator[Floats | Ints]:
        """Pass on blocks that begin at sample `at`, and count the samples that reach `limit`."""
        for block in blocks:
            # Not by `abs`, which overflows on the lowest integer.
            if len(block) and (block.max() >= limit or block.min() <= -limit):
                samples = at + np.flatnonzero((block >= limit) | (block <= -limit))
                frames = ((samples + 0.5) / self.frame_samples).astype(int) - self.first
                inside = frames[(frames >= 0) & (frames < len(self.shares))]
                hit, counts = np.unique(inside, return_counts=True)
                self.shares[hit] = np.minimum(1, self.shares[hit] + counts / self.frame_samples)
            at += len(block)
            yield block
