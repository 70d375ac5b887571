"""Stage `parts`: cut the public recordings into parts, and split them three ways by source."""

import subprocess
import tempfile
from collections.abc import Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import soundfile
import soxr

from screening.dsp.windows import rolling_mean, runs
from screening.errors import ScreeningError
from screening.simulate.sleeper import BEDROOM_RATE_HZ, Parts, Takes
from screening.training.shipped.work import PUBLIC, WORK, Arrays, Stage, load_arrays, save_arrays
from screening.values import Floats

SPLITS = ("training", "development", "test")
BREATHERS = {"harleto", "jason130178"}  # among sounds/sleepers, ESC-50 files these as breathing
SENTENCES = (
    "Tonight the wind turns north, and heavy rain will reach the coast by morning.",
    "She opened the door slowly. Nobody was there! Only a letter, lying on the floor.",
    "Well, I don't know. What do you think? Maybe. Let us ask our next caller.",
    "Prices rose by three per cent in March, the bank said, and may well rise again.",
)
# The split, the field of `Parts`, the source's name, and its takes or its table.
Source = tuple[str, str, str, Takes | pd.DataFrame]


def run(stage: Stage) -> dict[str, float]:
    """Write each split's parts, and count their sources."""
    if not (PUBLIC / "bedroom").is_dir():
        cause = "does not hold the bedroom's parts"
        raise ScreeningError(PUBLIC.absolute(), cause, "Set SCREENING_DATA; see docs/data.md.")
    stored: dict[str, Arrays] = {split: {} for split in SPLITS}
    counts: dict[str, set[str]] = {}
    for split, field, name, content in (*_sounds(stage.params), *_tables()):
        counts.setdefault(f"{split}.{field}", set()).add(name)
        takes = [_records(content)] if isinstance(content, pd.DataFrame) else content
        for take in takes:
            stored[split][f"{field}/{name}/{len(stored[split])}"] = take
    for split, arrays in stored.items():
        save_arrays(stage.folder() / f"{split}.npz", arrays)
    return {name: len(sources) for name, sources in counts.items()}


def parts_file(split: str) -> Path:
    """Return where the stage wrote a split."""
    return (WORK / "parts" / f"{split}.npz").absolute()


@lru_cache(maxsize=1)
def load_parts(path: Path) -> Parts:
    """Read a split's parts."""
    parts = Parts()
    for key, array in load_arrays(path).items():
        field, name, _ = key.split("/")
        if array.dtype.names:
            getattr(parts, field).append(pd.DataFrame(array))
        else:
            getattr(parts, field).setdefault(name, []).append(array)
    return parts


def _sounds(params: Mapping[str, Any]) -> Iterator[Source]:
    def by_name(name: str) -> str:
        return next((split for split in SPLITS[1:] if name in params[split]), SPLITS[0])

    for group in ("sounds/sleepers", "bedroom/snores", "bedroom/breaths"):
        for folder in sorted((PUBLIC / group).iterdir()):
            breathes = folder.name in BREATHERS or group.endswith("breaths")
            takes = _single_sounds(sorted(folder.iterdir()))
            yield by_name(folder.name), "breaths" if breathes else "snores", folder.name, takes
    clips = sorted(PUBLIC.glob("sounds/clinic-tracheal/Hypopnea*"))
    yield "training", "breaths", "tracheal", _single_sounds(clips)
    for author, path in _household():
        clip = np.trim_zeros(_load(path))
        yield _by_number(author, 8), "household", path.stem.split("-")[0], [clip / clip.std()]
    for path in sorted((PUBLIC / "bedroom/backgrounds").iterdir()):
        yield by_name(path.stem), "backgrounds", path.stem, [_load(path)]
    for voice in params["speakers"]:
        yield by_name(voice), "speech", voice, _prompts(Path(params["prompts"], voice))
    for voice in params["synthetic_speakers"]:
        yield by_name(voice), "speech", voice, [_spoken(text, voice) for text in SENTENCES]


def _tables() -> Iterator[Source]:
    # All three nights are probably one person's, so the last serves both held-out splits.
    *others, last = sorted(PUBLIC.glob("bedroom/breathing/*.csv"))
    for split, path in (*(("training", path) for path in others), *((s, last) for s in SPLITS[1:])):
        yield split, "timing", path.stem, pd.read_csv(path)
    for path in sorted(PUBLIC.glob("timelines/*.csv")):
        events = pd.read_csv(path).query("type != 'desaturation'")
        split = _by_number(int(path.stem) + 1, 4)
        yield split, "timelines", path.stem, events[["onset_s", "duration_s", "type"]]


def _by_number(number: int, one_in: int) -> str:
    return {0: "development", 1: "test"}.get(number % one_in, "training")


def _records(table: pd.DataFrame) -> np.ndarray:
    return np.asarray(table.to_records(index=False, column_dtypes={"type": "U12"}))


def _load(path: Path) -> Floats:
    sound, rate_hz = soundfile.read(path, dtype="float32", always_2d=True)
    sound = soxr.resample(sound.mean(axis=1), rate_hz, BEDROOM_RATE_HZ)
    rumble = rolling_mean(sound, BEDROOM_RATE_HZ // 40)  # under 40 Hz
    return np.asarray(sound - rumble, np.float32)


def _single_sounds(paths: list[Path]) -> Takes:
    """Cut out each sound of 0.4 s or more within 12 dB of its clip's loudest, at unit level."""
    takes = []
    for clip in map(_load, paths):
        power = rolling_mean(np.square(clip), BEDROOM_RATE_HZ // 4)
        spans = runs(power > np.quantile(power, 0.97) / 16)
        takes += [
            clip[first:stop] for first, stop in spans if stop - first >= 0.4 * BEDROOM_RATE_HZ
        ]
    return [take / take.std() for take in takes]


def _household() -> Iterator[tuple[int, Path]]:
    """Yield each household sound with the number of its author."""
    credits = pd.concat(
        pd.read_csv(PUBLIC / folder / "credits.csv").assign(folder=folder)
        for folder in ("bedroom", "sounds")
    )
    credits = credits[credits.file.str.startswith(("household/", "noises/"))].sort_values("file")
    authors = sorted(set(credits.author))
    for row in credits.itertuples():
        yield authors.index(row.author), PUBLIC / row.folder / row.file


def _prompts(folder: Path) -> Takes:
    paths = sorted(folder.glob("*.wav"), key=lambda path: (path.stat().st_size, path.name))
    if not paths:
        raise ScreeningError(folder, "holds no speech", "Install it; see docs/data.md.")
    return [_load(path) for path in paths[-60:]]


def _spoken(sentence: str, voice: str) -> Floats:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "speech.wav")
        try:
            subprocess.run(["espeak-ng", "-v", voice, "-w", path, sentence], check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            cause = f"cannot speak as {voice}"
            raise ScreeningError("espeak-ng", cause, "Install it; see docs/data.md.") from error
        return _load(path)
