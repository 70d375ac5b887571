"""Results kept as plain arrays, under a digest of their inputs, settings and code."""

import hashlib
import json
import re
import zipfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from screening.errors import unreadable
from screening.io.atomic import write_atomically, write_file
from screening.io.audio.reader import dropout_warnings
from screening.io.edf.reader import EdfSound
from screening.sensors.sound.frames import Frames, SoundSettings, sound_frames
from screening.values import Night

CACHE_NAME = ".screening-cache"
REMEMBER_BYTES = 1 << 24  # a smaller file is simply read again

Record = TypeVar("Record")

PACKAGE = Path(__file__).parents[1]
# The code that decodes sound and reduces it to frames. A test holds that it imports no other.
FRAME_CODE = (
    *("errors.py", "messages.py", "values.py", "clinical.py", "metrics.py", "dsp", "io"),
    *("models/file.py", "models/classifiers.py"),
    *("sensors/sound/frames.py", "sensors/sound/settings.py"),
)
# The libraries whose release could change a decoded sample or a computed value.
LIBRARIES = ("av", "numpy", "pandas", "scipy", "soundfile", "soxr")


def cache_key(*parts: object) -> str:
    """Digest JSON-like values, dataclasses and arrays."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=plain).encode()).hexdigest()


def plain(value: Any) -> Any:
    """Return what stands for a value in JSON. A field that equality ignores is left out."""
    if is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in fields(value) if field.compare}
    if isinstance(value, np.ndarray):  # its text would elide the middle
        return f"{value.dtype}{value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    return dict(value) if isinstance(value, Mapping) else str(value)


def to_arrays(record: Any) -> dict[str, np.ndarray]:
    """Return a dataclass of arrays, numbers and text as named arrays, without its Nones."""
    values = {field.name: getattr(record, field.name) for field in fields(record)}
    return {name: np.asarray(value) for name, value in values.items() if value is not None}


def from_arrays(kind: type[Record], arrays: Mapping[str, np.ndarray]) -> Record:
    """Rebuild the dataclass that `to_arrays` was given."""
    values = {name: array if array.ndim else array.item() for name, array in arrays.items()}
    return kind(**dict.fromkeys(field.name for field in fields(kind)) | values)  # type: ignore[arg-type]


def file_digest(path: Path, cache_dir: Path) -> str:
    """Return a file's SHA-256. A large file is read again only once its size or times change."""
    try:
        stat = path.stat()
        stamp = cache_key(path.resolve(), stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)
        note = cache_dir / "digests" / stamp
        with suppress(OSError, ValueError):
            if re.fullmatch("[0-9a-f]{64}", digest := note.read_text("ascii")):
                return digest
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        remedy = "Check its name, and that every machine of a cluster sees it at this path."
        raise unreadable(path, error, remedy) from error
    if stat.st_size >= REMEMBER_BYTES:
        write_file(note, digest)
    return digest


def cached_frames(night: Night, settings: SoundSettings, cache_dir: Path | None) -> Frames:
    """Return the night's sound frames, computing them only if the cache has no whole copy."""
    files = night.files.get("sound", ())
    if cache_dir is None or not files:
        return sound_frames(night.sound, settings)
    layout = [
        (part.start_s, part.end_s, part.source.channel if isinstance(part.source, EdfSound) else 0)
        for part in night.sound
    ]
    digests = [file_digest(file, cache_dir) for file in files]
    key = cache_key(digests, layout, settings, frame_code_digest())
    path = cache_dir / "frames" / f"{key}.npz"
    with (
        suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile),
        path.open("rb") as file,
        np.load(file, allow_pickle=False) as kept,
    ):
        return from_arrays(Frames, kept)
    frames = sound_frames(night.sound, settings)
    if dropout_warnings(night.sound):  # found only by decoding, so a cached copy would hide them
        return frames
    with write_atomically(path) as draft:
        np.savez(draft, **to_arrays(frames))  # type: ignore[arg-type]
    return frames


# Digests of the code, so that no cached result outlives the code that made it


@cache
def package_digest() -> str:
    """Digest every file of the package: its code, its report templates and its models."""
    return _digest(package_files())


@cache
def frame_code_digest() -> str:
    """Digest only the code that makes sound frames, so that they outlive any other edit."""
    return _digest(file for file in package_files() if _makes_frames(file))


def _makes_frames(file: Path) -> bool:
    return any(file.is_relative_to(PACKAGE / part) for part in FRAME_CODE)


def package_files() -> list[Path]:
    """List the package's own files, without byte code or an editor's hidden files."""
    return [
        path
        for path in PACKAGE.rglob("[!.]*")
        if path.is_file() and "__pycache__" not in path.parts
    ]


def _digest(files: Iterable[Path]) -> str:
    digest = hashlib.sha256(str([metadata.version(name) for name in LIBRARIES]).encode())
    for name, path in sorted((path.relative_to(PACKAGE).as_posix(), path) for path in files):
        digest.update(name.encode() + hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()
