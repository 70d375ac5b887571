"""A person's own sound model: what teaches it, when it is used, and when it must go."""

import hashlib
import json
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from screening.app.marks import Translated
from screening.app.store import (
    RefusalError,
    SavedNight,
    Store,
    child,
    entry,
    not_found,
    originals,
    recordings,
)
from screening.cohort.parallel import Failure
from screening.errors import ScreeningError
from screening.io.atomic import write_errors, write_file
from screening.io.cohorts.entry import ANSWERS_NAME, REVIEW_NAME, read_review
from screening.messages import Message, sentences
from screening.models.file import load_model
from screening.report.render import LANGUAGES, in_each_language
from screening.sensors.sound.detect import sound_model
from screening.training.run import FEWEST_NIGHTS, Lesson, PersonalModel, shortfall, train_personal
from screening.values import Progress
from screening.version import __version__

# What each of a person's nights can teach a personal model, as far as its results show.

OTHER_NIGHT = "look like different nights"  # a summary tells of this only in its warnings
SOURCES = {
    "desaturations": Message("the ring's dips in blood oxygen"),
    "user": Message("your answers"),
    "desaturations and user": Message("your answers, and elsewhere the ring's dips"),
}


@dataclass(frozen=True)
class Prospect:
    """A night with the lesson that is expected of it, or else why it has none."""

    night: SavedNight
    lesson: Lesson | None = None
    why_not: Message | None = None


def prospects(nights: Sequence[SavedNight]) -> list[Prospect]:
    """Judge each night. A copy teaches nothing: it would be tested by a model of itself."""
    copies = originals([night for night in nights if night.summary])
    copy = Message("It is a copy of another night.")
    return [Prospect(n, why_not=copy) if n.name in copies else _prospect(n) for n in nights]


def _prospect(night: SavedNight) -> Prospect:
    if not night.summary:
        return Prospect(night, why_not=Message("Its results are damaged."))
    scored_s = {name: sensor.scored_s for name, sensor in night.metrics.sensors.items()}
    if "sound" not in scored_s:
        return Prospect(night, why_not=Message("It has no sound."))
    if scored_s["sound"] < 60:
        return Prospect(night, why_not=Message("Its sound could not be scored."))
    sound_s, ring_s = scored_s["sound"], scored_s.get("spo2", 0)
    # Time that both scored is counted twice in their sum, and once in the night's.
    shared_s = max(0, min(sound_s, ring_s, sound_s + ring_s - night.metrics.scored_s))
    if any(OTHER_NIGHT in warning for warning in night.metrics.warnings):
        shared_s = 0
    dips = round((night.summary.get("odi3") or 0) * shared_s / 3600)
    reviewed_s, accepted = _reviewed(night)
    sources = ["desaturations"] * (shared_s >= 60) + ["user"] * bool(reviewed_s)
    if not sources:
        why = Message("No ring's data matches its sound. Review it, and your answers will teach.")
        return Prospect(night, why_not=why)
    minutes = int(min(sound_s, max(shared_s, reviewed_s)) // 60)
    return Prospect(night, Lesson(" and ".join(sources), minutes, max(dips, accepted)))


def _reviewed(night: SavedNight) -> tuple[float, int]:
    """Return the seconds that the user reviewed, and the number of events in them."""
    with suppress(ScreeningError):
        review = read_review(night.folder / REVIEW_NAME, sound_start_s=0)
        return sum(end_s - start_s for start_s, end_s in review.reviewed), len(review.events)
    return 0, 0


def training_obstacle(expected: Sequence[Prospect]) -> Message | None:
    """Say why these nights are too little to train on; None if they may be enough."""
    lessons = [one.lesson for one in expected if one.lesson]
    if len(lessons) < FEWEST_NIGHTS:
        return Message("More such nights needed: {nights}", nights=FEWEST_NIGHTS - len(lessons))
    if lack := shortfall(lessons):
        return Message(
            "It cannot be trained yet ({cause}). {remedy}", cause=lack[0], remedy=lack[1]
        )
    return None


# personal.json holds its comparison with the shipped model, and the nights that it learned from.
# personal.note.json says why a model is gone, or why the last training failed.

MODEL_NAME, COMPARISON_NAME, NOTICE_NAME = "personal.model", "personal.json", "personal.note.json"
COMPARISON_VERSION = 2  # 1 lacks `files`, `lessons`, `left_out` and `switched_off`
NOTICE_VERSION = 1
SHOWN_METRICS = ("kappa", "recall", "precision")
SAMPLE_BYTES = 1 << 16


@dataclass(frozen=True)
class Comparison:
    """The content of personal.json. Nights go by the names that they had at the training."""

    better: str | None
    personal: dict[str, float | None]
    shipped: dict[str, float | None]
    nights: int
    warnings: Sequence[str] = ()  # the trainer's own, in English
    files: Sequence[str] | None = None  # the fingerprint of each recording that it learned from
    lessons: dict[str, dict[str, Any]] | None = None  # the fields of each night's `Lesson`
    left_out: dict[str, Translated] | None = None  # why
    switched_off: bool = False


def models_for(home: Path) -> list[Path]:
    """Return the model that scores the sound of the person whose folder this is, if any."""
    return [home / MODEL_NAME] if _status(home) == "in use" else []


def state(home: Path, nights: Sequence[SavedNight]) -> dict[str, Any]:
    """Return what personal.html shows."""
    status, expected, notice = _status(home), prospects(nights), _notice(home)
    failed = notice.get("inputs") == _inputs(one.night for one in expected if one.lesson)
    return {
        "status": status,
        "comparison": None if status in ("damaged", "orphaned") else comparison(home),
        "prospects": expected,
        "obstacle": training_obstacle(expected),
        "gone": notice.get("gone", False),
        "failure": notice if failed else None,
        "sources": SOURCES,
    }


def _status(home: Path) -> str | None:
    """Return "in use", "switched off", "not better", "damaged", "orphaned" or None."""
    if not (home / MODEL_NAME).exists():
        return None
    if (stored := comparison(home)) is None or not _loads(home / MODEL_NAME):
        return "damaged"
    if _lacks_a_night(home, stored):  # as when it was deleted outside the page
        return "orphaned"
    if stored.better != "personal":
        return "not better"
    return "switched off" if stored.switched_off else "in use"


def comparison(home: Path) -> Comparison | None:
    """Return the comparison of the person's model with the shipped one, if both files are whole."""
    with suppress(OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        stored = json.loads((home / COMPARISON_NAME).read_bytes())
        if stored.pop("version") <= COMPARISON_VERSION and (home / MODEL_NAME).is_file():
            found = Comparison(**stored)
            both = found.personal, found.shipped
            numbers = [metrics[name] for metrics in both for name in SHOWN_METRICS]
            for lesson in (found.lessons or {}).values():
                numbers += [lesson["minutes"], lesson["events"], len(lesson["labels"])]
            texts = [*(found.files or ()), *_texts((found.left_out or {}).values())]
            if _all_are(int | float | None, numbers) and _all_are(str, texts):
                return replace(found, nights=int(found.nights))
    return None


def _texts(translated: Iterable[Translated]) -> list[str]:
    return [text[language] for text in translated for language in LANGUAGES]


def _all_are(kind: Any, values: Iterable[Any]) -> bool:
    return all(isinstance(value, kind) for value in values)


def _loads(path: Path) -> bool:
    try:
        model = load_model(path)
        return model.kind == "sound" and (model.format == 1 or bool(sound_model(model)))
    except ScreeningError:
        return False


def switch(home: Path, *, on: bool) -> None:
    """Use the person's model for the nights scored from now on, or stop using it."""
    if (stored := comparison(home)) is None:
        raise not_found()
    _save(home, replace(stored, switched_off=not on))


def delete(home: Path) -> None:
    """Delete the person's model, and all that was noted about it."""
    with write_errors(home):
        for name in (MODEL_NAME, COMPARISON_NAME, NOTICE_NAME):
            (home / name).unlink(missing_ok=True)


def _save(home: Path, stored: Comparison) -> None:
    content = {"version": COMPARISON_VERSION, **asdict(stored)}
    write_file(home / COMPARISON_NAME, json.dumps(content, indent=1) + "\n")


def _note(home: Path, **content: Any) -> None:
    write_file(home / NOTICE_NAME, json.dumps({"version": NOTICE_VERSION, **content}) + "\n")


def _notice(home: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        stored = json.loads((home / NOTICE_NAME).read_bytes())
        texts = _texts([stored["why"], *stored["left_out"].values()] if "inputs" in stored else [])
        if stored["version"] == NOTICE_VERSION and _all_are(str, texts):
            return stored
    return {}


# The nights behind a model


def learned_from(home: Path, night: SavedNight) -> bool:
    """Tell whether the person's model would have to go with this night."""
    if not (home / MODEL_NAME).exists():
        return False
    stored = comparison(home)
    if stored is None or stored.files is None:  # its nights are not known, but they had sound
        return not night.summary or "sound" in night.summary["sensors"]
    return night.name in (stored.lessons or ()) or _lacks_a_night(home, stored, night.folder)


def night_left(store: Store, night: SavedNight) -> None:
    """Forget what was learned from a night that was deleted, replaced or given to someone else."""
    home = night.folder.parent
    stored = comparison(home)
    if not store.nights(night.person, or_damaged=True):
        delete(home)
    elif learned_from(home, night) or (stored and _lacks_a_night(home, stored)):
        delete(home)
        _note(home, gone=True)


def _lacks_a_night(home: Path, stored: Comparison, without: Path | None = None) -> bool:
    """Tell whether a recording that the model learned from is no longer among the person's."""
    folders = [one for one in home.glob("*/") if one != without]
    if stored.files is None:
        return len(folders) < stored.nights
    return not set(stored.files) <= _fingerprints(folders)


def _fingerprints(folders: Iterable[Path]) -> set[str]:
    """Identify the recordings by content, since scoring again can rename a night."""
    found = set()
    for folder in folders:
        with suppress(OSError):
            stats = {path: path.stat() for path in recordings(folder)}
            found |= {_fingerprint(path, s.st_size, s.st_mtime_ns) for path, s in stats.items()}
    return found


@lru_cache(maxsize=4096)
def _fingerprint(path: Path, size: int, changed_ns: int) -> str:
    """Digest a file's size, beginning, middle and end."""
    digest = hashlib.sha256(str(size).encode())
    with path.open("rb") as file:
        for at in (0, size // 2, max(0, size - SAMPLE_BYTES)):
            file.seek(at)
            digest.update(file.read(SAMPLE_BYTES))
    return digest.hexdigest()[:16]


def _inputs(nights: Iterable[SavedNight]) -> str:
    """Digest all that decides how a training on these nights ends."""
    digest = hashlib.sha256(__version__.encode())
    for night in sorted(nights, key=lambda night: night.name):
        digest.update(str(sorted(_fingerprints([night.folder]))).encode())
        for name in (ANSWERS_NAME, REVIEW_NAME):
            with suppress(OSError):
                digest.update((night.folder / name).read_bytes())
    return digest.hexdigest()[:16]


# Training


def train(store: Store, person: str, progress: Progress) -> None:
    """Train the person's sound model, and store how it compares with the shipped one."""
    home, expected = child(store.root, person), prospects(store.nights(person))
    if obstacle := training_obstacle(expected):
        raise RefusalError(obstacle)
    nights = [one.night for one in expected[::-1] if one.lesson]
    failures: dict[str, Failure] = {}
    # The cache holds features of bedroom sound, which must not outlive a deleted night.
    with store.scratch() as scratch:
        try:
            model = train_personal(
                [entry(night.folder) for night in nights],
                scratch / MODEL_NAME,
                cache_dir=scratch,
                progress=progress,
                failed=lambda name, failure: failures.update({name.partition("/")[2]: failure}),
            )
        except ScreeningError as error:
            raise _refused(home, nights, error, failures) from error
        _keep(home, model, [night for night in nights if night.name not in failures], failures)


def _keep(
    home: Path, model: PersonalModel, nights: Sequence[SavedNight], failures: dict[str, Failure]
) -> None:
    stored = Comparison(
        model.better,
        model.personal,
        model.shipped,
        len(nights),
        model.warnings,
        sorted(_fingerprints(night.folder for night in nights)),
        {name: asdict(lesson) for name, lesson in model.lessons.items()},
        _reasons(failures),
    )
    delete(home)  # first, so that a kill cannot leave the new model in use on the old comparison
    _save(home, stored)
    with write_errors(home):
        model.path.replace(home / MODEL_NAME)


def _refused(
    home: Path, nights: Sequence[SavedNight], error: ScreeningError, failures: dict[str, Failure]
) -> Exception:
    """Note a failure that would only happen again, and return the error to show."""
    if isinstance(error.__cause__, OSError):
        return error
    if len(failures) == len(nights):
        why = Message("None of the nights could be used.")
    else:
        cause, remedy = error.parts.cause, error.parts.remedy
        why = Message("The training stopped ({cause}). {remedy}", cause=cause, remedy=remedy)
    if all(one.error and not isinstance(one.error.__cause__, OSError) for one in failures.values()):
        _note(home, inputs=_inputs(nights), why=in_each_language(why), left_out=_reasons(failures))
    each = (
        Message("{night} was left out: {why}.", night=name, why=_reason(failure))
        for name, failure in failures.items()
    )
    return RefusalError(sentences(why, *each))


def _reasons(failures: dict[str, Failure]) -> dict[str, Translated]:
    return {name: in_each_language(_reason(failure)) for name, failure in failures.items()}


def _reason(failure: Failure) -> Message | str:
    """Return why a night was left out, without the remedy, which is for the command line."""
    if failure.error is None:
        return Message("the program failed on it, perhaps for lack of memory")
    subject, cause, _ = failure.error.parts
    if isinstance(subject, Path):
        return Message("{file}: {cause}", file=subject.name, cause=cause)
    return cause
