"""Compressed sound, which PyAV (FFmpeg) decodes: its samples, its length, and what was lost."""

import gc
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.container import InputContainer

from screening.errors import ScreeningError
from screening.io.audio.containers import (
    FRAME_HEADERS,
    ByteRange,
    creation_start,
    find_streams,
    mp4_boxes,
    mp4_date,
    tagged_start,
)
from screening.io.audio.wav import sane_floats
from screening.io.recording import MAX_HOURS, NoSignalError
from screening.messages import Message
from screening.values import Floats

# One stream to samples, each at its true time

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


# A whole file: its streams, their true length, and what was lost in decoding

CUT_OFF_S = 1.0  # a file that ends this much before its header says was cut off
MIN_BYTES_PER_S = 4  # even silence takes more, so less means damaged time stamps
TRIAL_PACKETS = 500  # a track of which none of the first so many decodes is passed over
OGG_PAGE_BYTES = 1 << 16  # at most
TRAILING_TAG_BYTES = 1 << 16  # more than this after the last frame was once sound
RESTARTING = ("mpegts", "mpeg", "flv")  # can be joined end to end, with nothing to mark the place
# FFmpeg may find these by itself. Left out are playlists, which open other files or the network,
# and formats with so faint a signature that other data passes for them.
PROBED_CONTAINERS = (
    "aac,ac3,aiff,ape,asf,au,avi,avr,caf,dsf,dss,dts,dv,eac3,flac,flv,iff,ilbc,ircam,lc3,loas,"
    "matroska,mlp,mmf,mov,mp3,mpc,mpc8,mpeg,mpegts,mxf,nistsphere,nut,ogg,oma,qcp,qoa,rm,shn,"
    "sox,swf,tak,truehd,tta,voc,w64,wav,wtv,wv,xwma"
)


@dataclass(frozen=True, eq=False)
class Coded:
    path: Path
    streams: tuple[tuple[int, Stream], ...]  # each with its first sample in the file
    rate_hz: float
    channels: int
    length: int  # samples of each channel
    whole: bool
    start: datetime | None
    start_resets: bool
    assumptions: tuple[Message, ...]
    lost: set[tuple[int, int]] = field(default_factory=set)  # filled in as the file is read

    def read(self, first: int, stop: int) -> Iterator[Floats]:
        """Yield blocks shaped (samples, channels), with zeros where sound is lost."""
        at = first
        for origin, stream in self.streams:
            yield from silence(min(origin, stop) - at, self.channels)
            at = max(at, origin)
            if at < (end := min(stop, origin + stream.length)):
                yield from self._read(origin, stream, at, end)
                at = end

    def _read(self, origin: int, stream: Stream, first: int, stop: int) -> Iterator[Floats]:
        def on_loss(begin: int, end: int) -> None:
            self.lost.add((origin + begin, origin + end))

        return stream.read(first - origin, stop - origin, on_loss)


@dataclass(frozen=True)
class _Measured:
    stream: Stream
    whole: bool
    tags: dict[str, str]
    tracks: tuple[int, int]  # the sound track that is read, counted from 1, and how many there are


def probe_container(path: Path) -> str | None:
    """Return FFmpeg's name for the file's container, judged by content alone, or None."""
    options = {"format_whitelist": PROBED_CONTAINERS, "protocol_whitelist": "none"}
    with suppress(av.FFmpegError), path.open("rb") as file:
        file.raw.name = ""  # type: ignore[attr-defined]  # FFmpeg would go by its ending too
        with av.open(file, "r", options=options, metadata_errors="replace") as opened:
            container = opened.format.name.split(",")[0]
        if container not in FRAME_HEADERS:
            return container
        framed = sum(one.stop - one.first for one in find_streams(path, container))
        return container if 2 * framed > path.stat().st_size else None
    return None


def open_coded(path: Path, container: str) -> Coded:
    """Measure each stream in the file, and lay them end to end at the highest of their rates."""
    size = path.stat().st_size
    ranges = find_streams(path, container) or [ByteRange(0, size)]
    measured = {one: found for one in ranges if (found := _measure(path, container, one, size))}
    if not measured:
        raise _undecodable(path, container)
    rate_hz = max(found.stream.rate_hz for found in measured.values())
    channels = max(found.stream.channels for found in measured.values())
    # Bytes that do not decode stood for as much time as others do.
    samples_a_byte = rate_hz * sum(found.stream.duration_s for found in measured.values())
    samples_a_byte /= sum(one.stop - one.first for one in measured)
    at, streams, lost = 0, [], set()
    for one in ranges:
        damaged = one.damaged_before + (0 if one in measured else one.stop - one.first)
        if damaged:
            lost.add((at, at := at + round(damaged * samples_a_byte)))
        if one in measured:
            stream = replace(measured[one].stream, rate_hz=rate_hz, channels=channels)
            streams.append((at, stream))
            at += stream.length
    first, *_ = measured.values()
    length = streams[-1][0] + streams[-1][1].length
    whole = ranges[-1] in measured and measured[ranges[-1]].whole
    whole = whole and size - ranges[-1].stop <= TRAILING_TAG_BYTES
    stated = tagged_start(first.tags) or (mp4_date(path) if container == "mov" else None)
    start = stated or creation_start(first.tags, first.stream.duration_s)
    joined = sum(not one.damaged_before for one in measured)
    notes = _assumptions(path, joined, *first.tracks)
    return Coded(
        path, tuple(streams), rate_hz, channels, length, whole, start, not stated, notes, lost
    )


def _assumptions(path: Path, joined: int, track: int, tracks: int) -> tuple[Message, ...]:
    notes = []
    if joined > 1:
        notes.append(
            Message(
                "{file} holds {count} recordings, which were joined in order without gaps.",
                file=path.name,
                count=joined,
            )
        )
    if tracks > 1:
        notes.append(
            Message(
                "{file} has {count} sound tracks. Only track {track} was read.",
                file=path.name,
                count=tracks,
                track=track,
            )
        )
    return tuple(notes)


def _measure(path: Path, container: str, span: ByteRange, size: int) -> _Measured | None:
    """Measure the first track of a stream that decodes; None if none does."""
    url = f"file:{path.absolute()}"  # else a colon in the name would be read as a protocol
    if span.stop - span.first < size:
        url = f"subfile,,start,{span.first},end,{span.stop},,:{url}"
    track, tracks = 0, 1
    while track < tracks:
        with suppress(av.FFmpegError), open_container(url, container) as file:
            tracks = len(file.streams.audio)
            if not tracks and file.streams.video:
                cause = Message("is a picture, or a video without sound")
                raise NoSignalError(path, cause, Message("Give the sound recording."))
            if tracks and container in RESTARTING and _stamps_restart(url, container):
                cause = Message("holds several recordings whose times each start again")
                raise ScreeningError(
                    path, cause, Message("Give them one by one, or export it as WAV.")
                )
            if tracks and (found := _measure_track(url, container, file, track)):
                closed = container != "ogg" or _ogg_is_closed(path, span)
                plausible = found.stream.duration_s * MIN_BYTES_PER_S <= span.stop - span.first
                return replace(found, whole=found.whole and closed) if plausible else None
        track += 1
    return None


def _measure_track(url: str, container: str, file: InputContainer, track: int) -> _Measured | None:
    audio = file.streams.audio[track]
    if not audio.codec_context or not (opening := _first_frame(file, audio.index)):
        return None
    first_s, frame = opening
    claimed_s = (file.duration or 0) / av.time_base
    origin_s = max(0.0, first_s)  # what lies before 0 is the encoder's run-up, or trimmed away
    duration_s = _end_s(file, audio.index, origin_s, claimed_s) - origin_s
    if audio.duration and audio.time_base:
        claimed_s = float(audio.duration * audio.time_base)
    # These state no length, so FFmpeg's is a guess. An MP3 that states one also states a delay.
    guessed = container in ("aac", "amr", "loas") or (container == "mp3" and not first_s)
    rate_hz, channels = frame.sample_rate, frame.layout.nb_channels
    return _Measured(
        Stream(url, container, audio.index, rate_hz, channels, origin_s, duration_s),
        guessed or duration_s > claimed_s - CUT_OFF_S,
        audio.metadata | file.metadata,
        (track + 1, len(file.streams.audio)),
    )


def _first_frame(file: InputContainer, track: int) -> tuple[float, Any] | None:
    """Return the time at which a track begins, and its first frame that decodes."""
    lost_from_s = None
    for packet in islice(packets(file, track), TRIAL_PACKETS):
        try:
            for frame in packet.decode():
                return (frame.time or 0.0) if lost_from_s is None else lost_from_s, frame
        except av.FFmpegError:
            if lost_from_s is None and packet.pts is not None:
                lost_from_s = float(packet.pts * packet.time_base)
    return None


def _end_s(file: InputContainer, track: int, origin_s: float, claimed_s: float) -> float:
    """Find where the packets really end: a header may guess, or promise what is not there."""
    low_s, high_s = origin_s, origin_s + min(claimed_s, (MAX_HOURS + 1) * 3600)
    probe_s = high_s - 10
    while high_s - low_s > 30:
        if next(_packet_ends_s(file, track, probe_s), None) is None:
            high_s = probe_s
        else:
            low_s = probe_s
        probe_s = (low_s + high_s) / 2
    return max(_packet_ends_s(file, track, low_s), default=origin_s)


def _packet_ends_s(file: InputContainer, track: int, from_s: float) -> Iterator[float]:
    with suppress(av.FFmpegError):
        file.seek(round(from_s * av.time_base))
        for packet in packets(file, track):
            if packet.pts is not None and packet.size:
                yield float((packet.pts + (packet.duration or 0)) * packet.time_base)


def _stamps_restart(url: str, container: str) -> bool:
    with open_container(url, container) as file:
        stamped = (p for p in packets(file, file.streams.audio[0].index) if p.pts is not None)
        return any((a.pts - b.pts) * a.time_base > CUT_OFF_S for a, b in pairwise(stamped))


def _ogg_is_closed(path: Path, span: ByteRange) -> bool:
    """Tell whether a stream's last page bears the flag that ends it."""
    with path.open("rb") as file:
        first = file.seek(max(span.first, span.stop - OGG_PAGE_BYTES))
        return file.read(span.stop - first).rpartition(b"OggS\0")[2][:1] in (b"\4", b"\5", b"\6")


def _undecodable(path: Path, container: str) -> ScreeningError:
    with path.open("rb") as file:
        indexed = any(name == b"moov" for name, *_ in mp4_boxes(file, path.stat().st_size))
    if container == "mov" and not indexed:
        # Neither the rate nor the frames' bounds are known, and a guessed rate would stretch time.
        return ScreeningError(
            path,
            Message(
                "has no index, so the recording or the copy stopped before the file was complete"
            ),
            Message(
                "Copy it again, or open it in the app that recorded it. Failing that, the free "
                "tool untrunc rebuilds the index from another recording made with the same app."
            ),
        )
    cause = Message("holds no sound that can be decoded")
    return ScreeningError(
        path, cause, Message("Copy it from the recorder again, or export it as WAV.")
    )
