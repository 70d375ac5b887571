"""One stream of compressed sound to samples, each at its true time. PyAV (FFmpeg) decodes it."""

import gc
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import av
import numpy as np
from av.container import InputContainer

from screening.io.audio.wav import sane_floats
from screening.values import Floats

DECODED_BLOCK_SAMPLES = 1 << 17  # of all channels
RUN_UP_S = 1.0  # decoded and dropped after a seek, because a frame leans on those before it
# Time stamps jitter and drift, so sound is moved to meet them only when it is this far off.
STAMP_TOLERANCE_S = 0.04
# A stamp that jumps by more than this marks lost sound. It is under the usual frame of 20 ms.
STAMP_JUMP_S = 0.015
BULK_JUMP_S = 0.1  # a longer gap within a block must be found, so that the block keeps its time
FIRST_CAREFUL_S = 30.0  # decoded packet by packet after an error; doubled with each further one
END_TOLERANCE_S = 0.25  # a last packet may promise more samples than it decodes to
MAX_ERRORS_IN_A_ROW = 1000  # in reading packets, after which the rest counts as lost
OPTIONS = {"advanced_editlist": "0"}  # else an MP4's index is held three times over

# A block's first sample by its time stamp, and its samples; or their count, if they are lost.
Stamped = tuple[int, Floats | int]
OnLoss = Callable[[int, int], None]  # told the first and the stop of samples that were lost


def open_container(url: str, container: str) -> InputContainer:
    """Open as that container. It is always named, so that no file is taken for a playlist."""
    return av.open(url, "r", container, dict(OPTIONS), metadata_errors="replace")


def packets(file: InputContainer, track: int) -> Iterator[Any]:
    """Yield a track's packets from where the file stands, going on past errors in the container."""
    errors = 0
    while errors < MAX_ERRORS_IN_A_ROW:
        with suppress(av.FFmpegError):
            for packet in file.demux(file.streams[track]):
                errors = 0 if packet.size else errors
                yield packet
            return
        errors += 1


def silence(samples: int, channels: int) -> Iterator[Floats]:
    """Yield exact zeros in blocks. The detector takes these for missing sound, not for a pause."""
    step = DECODED_BLOCK_SAMPLES // channels
    for at in range(0, samples, step):
        yield np.zeros((min(step, samples - at), channels), np.float32)


@dataclass(frozen=True)
class Stream:
    """One track, to be decoded to this rate and this many channels."""

    url: str
    container: str
    track: int
    rate_hz: int
    channels: int
    origin_s: float  # the time stamp of the first sample
    duration_s: float

    @property
    def length(self) -> int:
        return round(self.duration_s * self.rate_hz)

    def read(self, first: int, stop: int, on_loss: OnLoss) -> Iterator[Floats]:
        """Yield exactly these samples, shaped (samples, channels), with zeros for what is lost."""
        at, careful_s = first, FIRST_CAREFUL_S
        while at < stop:
            for block in self._placed(self._in_bulk(self._seek_s(at)), at, stop, on_loss):
                yield block
                at += len(block)
            until = min(stop, at + round(careful_s * self.rate_hz))
            if at < until:
                for block in self._placed(self._by_packet(self._seek_s(at)), at, until, on_loss):
                    yield block
                    at += len(block)
            if at < until:
                break  # nothing more decodes
            careful_s *= 2
        if at < stop and self.length - at > END_TOLERANCE_S * self.rate_hz:
            on_loss(at, stop)
        yield from silence(stop - at, self.channels)

    def _seek_s(self, sample: int) -> float:
        return max(0.0, sample / self.rate_hz - RUN_UP_S)

    def _placed(
        self, blocks: Iterable[Stamped], first: int, stop: int, on_loss: OnLoss
    ) -> Iterator[Floats]:
        """Lay blocks end to end, follow their stamps where those differ, and cut to the range."""
        done, end, stamp_end = first, None, first
        for stamp, block in blocks:
            if end is None or abs(stamp - end) > STAMP_TOLERANCE_S * self.rate_hz:
                jump_s = (stamp - stamp_end) / self.rate_hz
                if stamp > done and jump_s > (END_TOLERANCE_S if end is None else STAMP_JUMP_S):
                    on_loss(done, min(stamp, stop))
                end = stamp
            count = block if isinstance(block, int) else len(block)
            begin, end, stamp_end = end, end + count, stamp + count
            if isinstance(block, int):
                if end > done:
                    on_loss(max(begin, done), min(end, stop))
                begin = end
            yield from silence(min(begin, stop) - done, self.channels)
            done = max(done, begin)
            if not isinstance(block, int) and done < min(end, stop):
                yield block[done - begin : stop - begin]
            if (done := max(done, end)) >= stop:
                return

    def _in_bulk(self, seek_s: float) -> Iterator[Stamped]:
        """Decode in C, without the interpreter lock, up to the first sign of damage.

        This takes a third of the time of `_by_packet`, and lets threads work side by side.
        """
        held: tuple[int, Floats] | None = None  # until the next stamp shows that it had no gap
        graph = av.filter.Graph()
        try:
            self._configure(graph, seek_s)
            while isinstance(frame := graph.pull(), av.AudioFrame) and frame.time is not None:
                stamp = self._sample_at(frame.time)
                if held:
                    if abs(stamp - held[0] - len(held[1])) > BULK_JUMP_S * self.rate_hz:
                        return
                    yield held
                held = stamp, _samples(frame)
        except av.FFmpegError:  # the end of the file is one too
            if held and abs(self.length - held[0] - len(held[1])) < STAMP_JUMP_S * self.rate_hz:
                yield held
        finally:
            unused = weakref.ref(graph)
            del graph
            _collect(unused)

    def _configure(self, graph: Any, seek_s: float) -> None:
        graph.threads = 1
        graph.link_nodes(
            graph.add(
                "amovie",
                filename=self.url,
                format_name=self.container,
                format_opts=":".join(map("=".join, OPTIONS.items())),
                streams=str(self.track),
                seek_point=str(seek_s),
                dec_threads="1",
            ),
            # FFmpeg adds a resampler only where one is needed. An idle one slows it by a tenth.
            graph.add("aformat", f"f=fltp:r={self.rate_hz}:cl={self.channels}C"),
            graph.add("asettb", f"1/{self.rate_hz}"),  # stamps count samples
            graph.add("asetnsamples", f"n={DECODED_BLOCK_SAMPLES // self.channels}:p=0"),
            graph.add("abuffersink"),
        ).configure()

    def _by_packet(self, seek_s: float) -> Iterator[Stamped]:
        """Decode one packet at a time, so that a bad one costs only itself."""
        with suppress(av.FFmpegError), open_container(self.url, self.container) as file:
            if seek_s:
                with suppress(av.FFmpegError):  # then it is decoded from the start
                    file.seek(round((self.origin_s + seek_s) * av.time_base))
            yield from _gathered(self._frames(file), DECODED_BLOCK_SAMPLES // self.channels)

    def _frames(self, file: InputContainer) -> Iterator[Stamped]:
        resamplers: dict[tuple[object, ...], Any] = {}  # a stream may change its rate or channels
        end = 0
        for packet in packets(file, self.track):
            try:
                frames = packet.decode()
            except av.FFmpegError:
                if packet.pts is not None:
                    count = round((packet.duration or 0) * packet.time_base * self.rate_hz)
                    yield self._sample_at(float(packet.pts * packet.time_base)), count
                continue
            for frame in frames:
                stamp = end if frame.time is None else self._sample_at(frame.time)
                kind = frame.format.name, frame.layout.name, frame.sample_rate
                if kind not in resamplers:
                    resamplers[kind] = av.AudioResampler("fltp", f"{self.channels}C", self.rate_hz)
                for converted in resamplers[kind].resample(frame):
                    yield stamp, _samples(converted)
                    end = stamp = stamp + converted.samples

    def _sample_at(self, stamp_s: float) -> int:
        return round((stamp_s - self.origin_s) * self.rate_hz)


def _collect(graph: weakref.ref[Any]) -> None:
    """Free a filter graph, which refers to itself and has no method that closes it.

    Until then it holds its file open, which Windows will not delete, and 50 MB of index for a
    night. The young generations come first, as they take far less time to search.
    """
    for generation in range(3):
        if graph() is not None:
            gc.collect(generation)


def _samples(frame: Any) -> Floats:
    planes = [np.frombuffer(plane, np.float32, frame.samples) for plane in frame.planes]
    return sane_floats(planes[0][None] if len(planes) == 1 else np.array(planes)).T


def _gathered(frames: Iterable[Stamped], size: int) -> Iterator[Stamped]:
    """Join frames that follow each other exactly, since small blocks are slow to filter."""
    first = end = 0
    parts: list[Floats] = []
    for stamp, frame in frames:
        if parts and (isinstance(frame, int) or stamp != end or end - first >= size):
            yield first, np.concatenate(parts)
            parts = []
        if isinstance(frame, int):
            yield stamp, frame
        else:
            first, end = first if parts else stamp, stamp + len(frame)
            parts.append(frame)
    if parts:
        yield first, np.concatenate(parts)
