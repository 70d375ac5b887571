"""The data folder, laid out as PERSON/NIGHT/files. docs/app.md lists what it holds.

A night is put together in a hidden draft and enters by one rename, and it leaves by one rename.
A changed night is a new one, which enters before the old one leaves. So a kill at any moment
leaves every night whole.
"""

import json
import os
import re
import secrets
import shutil
import tempfile
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from datetime import datetime
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import Any, Self

from filelock import FileLock, Timeout
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request

from screening.errors import ScreeningError
from screening.io.atomic import write_errors, write_file
from screening.io.cohorts.entry import ANSWERS_NAME, REVIEW_NAME, NightEntry, read_about
from screening.io.cohorts.find import LABELS
from screening.io.files import NOTE_NAME, declared_kind
from screening.messages import Message
from screening.metrics import Metrics, read_metrics
from screening.report.render import LANGUAGES, is_our_page
from screening.report.trends import TRENDS_NAME, TrendRow, write_trends
from screening.report.verdict import SHORT_ANSWERS
from screening.report.words import SEVERITY_NAMES, date_and_time
from screening.scoring.pooled import Period, find_copies, period_of, pool_nights
from screening.version import __version__


class RefusalError(Exception):
    """A request that is not carried out: what to tell the user, and the HTTP status."""

    def __init__(self, message: Message, status: int = 400) -> None:
        super().__init__(message, status)
        self.message, self.status = message, status


def not_found() -> RefusalError:
    return RefusalError(Message("This is not here. It may have been deleted."), 404)


RESULTS_NAME, MARKS_NAME, VERDICTS_NAME = "results", "marks.json", "verdicts.json"
OUR_NAMES = {RESULTS_NAME, VERDICTS_NAME, ANSWERS_NAME, REVIEW_NAME, TRENDS_NAME}
UNDATED = "added-"  # begins the name of a night whose files have no clock
PLAN_NAME, PLAN_VERSION = ".draft.json", 1
MAX_NAME_BYTES = 240  # file systems allow 255
# A separator, a control character, or the start of a name that `train` passes over.
UNSAFE = re.compile(r"[/\\\x00-\x1f\x7f]|^(\.|__)")
UNSAFE_ON_WINDOWS = re.compile(r'[<>:"|?*]|[. ]$|^(con|prn|aux|nul|com\d|lpt\d)(\.|$)', re.I)


class FolderInUseError(ScreeningError):
    """Another page has the data folder. `address` leads to it, if that could be read."""

    address = ""


@dataclass(frozen=True)
class SavedNight:
    folder: Path
    summary: dict[str, Any]  # empty if the night's results are damaged

    @property
    def person(self) -> str:
        return self.folder.parent.name

    @property
    def name(self) -> str:
        return self.folder.name

    @property
    def path(self) -> str:
        return f"{self.person}/{self.name}"

    @property
    def start(self) -> datetime | None:
        return datetime.fromisoformat(start) if (start := self.summary.get("start")) else None

    @property
    def title(self) -> Message | str:
        """What the page calls it: its start, or else the day on which it was added."""
        if self.start:
            return date_and_time(self.start)
        date = self.name.removeprefix(UNDATED)
        return self.name if date == self.name else Message("Added {date}", date=date)

    @property
    def period(self) -> Period | None:
        return period_of(self.summary)

    @cached_property
    def metrics(self) -> Metrics:
        return read_metrics(self.summary)

    @property
    def outdated(self) -> bool:
        """Was it scored by an earlier release?"""
        return _release(str(self.summary.get("version"))) < _release(__version__)

    @property
    def study_id(self) -> str:
        with suppress(ScreeningError):
            return read_about(self.folder).study_id
        return ""


@dataclass
class Plan:
    """What is to become of a draft. It is kept in the draft, and ends with it."""

    person: str = ""
    # The nights that it takes the place of, as PERSON/NIGHT, with the files that came from each.
    replaces: dict[str, list[str]] = field(default_factory=dict)
    origins: dict[str, str] = field(default_factory=dict)  # each file's path in a dropped folder
    unchanged: bool = False  # a night was opened for a change, and none has been made

    @classmethod
    def of(cls, draft: Path) -> Self:
        """Read a draft's plan. Without one that is whole, it is a new night of nobody yet."""
        with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
            stored = json.loads((draft / PLAN_NAME).read_bytes())
            if stored.pop("version") == PLAN_VERSION:
                return cls(**stored)
        return cls()

    def save(self, draft: Path) -> None:
        write_file(draft / PLAN_NAME, json.dumps({"version": PLAN_VERSION, **asdict(self)}))


class Store:
    """Finds, adds and deletes nights. Every name from a request passes through `child`.

    It holds the folder's lock until it is closed, or the process ends in any way.
    """

    def __init__(self, root: Path) -> None:
        self.root = root.resolve()
        self.successors: dict[str, str] = {}  # the person that a draft or a changed night went to
        self._drafts = self.root / ".screening-drafts"
        self._scratch = self.root / ".screening-scratch"
        self._address = self.root / ".screening-lock" / "address"
        with write_errors(root):
            self.root.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not (self._drafts.exists() or self._trends_are_ours()):
                cause = "is already there and was not written by this program"
                remedy = "Move it, or give --data another folder."
                raise ScreeningError(self.root / TRENDS_NAME, cause, remedy)
            self._lock = self._locked()
            shutil.rmtree(self._scratch, ignore_errors=True)  # what a kill left half done
            for folder in (self._drafts, self._scratch):
                folder.mkdir(mode=0o700, exist_ok=True)
            for draft in set(self._drafts.glob("*/")) - set(self.drafts()):
                shutil.rmtree(draft, ignore_errors=True)

    def _locked(self) -> Any:
        self._address.parent.mkdir(mode=0o700, exist_ok=True)
        lock = FileLock(self._address.with_name("lock"), thread_local=False)
        try:
            lock.acquire(blocking=False)
        except Timeout:
            address = ""
            with suppress(OSError, ValueError):
                address = self._address.read_text(encoding="ascii")
            remedy = f"Use that page: {address or 'its window shows the address'}"
            error = FolderInUseError(self.root, "is in use by another `screening app`", remedy)
            error.address = address
            raise error from None
        self._address.unlink(missing_ok=True)
        return lock

    def announce(self, address: str) -> None:
        """Leave the page's address where only this user can read it, for a second start."""
        write_file(self._address, address)

    def close(self) -> None:
        self._address.unlink(missing_ok=True)
        self._lock.release()

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """Yield a temporary folder on the same disk as the nights."""
        with write_errors(self.root):
            folder = Path(tempfile.mkdtemp(dir=self._scratch))
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def new_draft(self, person: str = "") -> Path:
        folder = self._drafts / secrets.token_hex(8)
        with write_errors(self.root):
            folder.mkdir(mode=0o700)
        if person:
            Plan(person).save(folder)
        return folder

    def draft(self, name: str) -> Path:
        if not (folder := child(self._drafts, name)).is_dir():
            raise not_found()
        return folder

    def drafts(self) -> list[Path]:
        """Return the drafts that hold something of the user's which has not been scored."""
        drafts = sorted(self._drafts.glob("*/"))
        return [path for path in drafts if dropped_files(path) and not Plan.of(path).unchanged]

    def drafts_of(self, night: SavedNight) -> list[Path]:
        """Return the drafts that would take this night's place."""
        return [path for path in self._drafts.glob("*/") if night.path in Plan.of(path).replaces]

    def night(self, person: str, name: str, *, or_damaged: bool = False) -> SavedNight:
        """Open a night that the page scored. No other folder counts, so none can be deleted."""
        results = child(child(self.root, person), name) / RESULTS_NAME
        only_ours = MARKS_NAME, *(f"report.{language}.html" for language in LANGUAGES)
        if _is_linked(results) or not any(os.path.lexists(results / one) for one in only_ours):
            raise not_found()
        night = SavedNight(results.parent, _whole_summary(results))
        if not (night.summary or or_damaged):
            damaged = Message("This night's results are damaged. Score it again from your nights.")
            raise RefusalError(damaged, 409)
        return night

    def nights(self, person: str | None = None, *, or_damaged: bool = False) -> list[SavedNight]:
        """Return everyone's nights, or one person's, with the latest first."""
        nights = []
        for folder in self.root.glob("*/*/"):
            if person in (None, folder.parent.name):
                with suppress(RefusalError):
                    nights.append(self.night(*folder.parts[-2:], or_damaged=or_damaged))
        nights.sort(key=lambda night: (night.summary.get("start") or "", night.name))
        return nights[::-1]

    def counted(self, person: str) -> list[SavedNight]:
        """Return a person's nights without the copies, with the latest first."""
        nights = self.nights(person)
        copies = originals(nights)
        return [night for night in nights if night.name not in copies]

    def person(self, typed: str) -> str:
        """Return a safe name for a person, spelled as before if only its capitals differ."""
        folders = (path.name for path in self.root.glob("*/") if path.name[0] != ".")
        known = {_folded(name): name for name in folders}
        return child(self.root, known.get(_folded(typed), typed)).name

    def keep(
        self, draft: Path, person: str, start: datetime | None, replaced: Sequence[SavedNight] = ()
    ) -> SavedNight:
        """Move a scored draft among the person's nights, in place of any that it replaces."""
        home = child(self.root, person)
        stem = f"{start:%Y-%m-%d-%H%M}" if start else f"{UNDATED}{datetime.now():%Y-%m-%d}"
        stem = min((old.name for old in replaced if old.start == start), default=stem)
        with write_errors(home):
            home.mkdir(mode=0o700, exist_ok=True)
            folder = draft.rename(_free(home, stem))
            (folder / PLAN_NAME).unlink(missing_ok=True)
            for old in replaced:
                _move_others(old.folder, folder)
                self.delete(old.folder)
            if not os.path.lexists(home / stem):
                folder = folder.rename(home / stem)
        self.successors |= dict.fromkeys((draft.name, *(old.path for old in replaced)), person)
        return self.night(person, folder.name)

    def delete(self, folder: Path) -> None:
        with self.scratch() as bin_, write_errors(folder):
            folder.rename(bin_ / "deleted")

    def trend_rows(self, person: str | None = None) -> list[TrendRow]:
        return [
            TrendRow(
                night.person,
                night.name,
                night.summary,
                Path(night.path, RESULTS_NAME, "report.html"),
                study_id=night.study_id,
            )
            for night in self.nights(person)[::-1]
        ]

    def update_trends(self, language: str) -> None:
        """Rewrite the folder's own trend page, unless another file has taken its name."""
        if not self._trends_are_ours():
            return
        if rows := self.trend_rows():
            write_trends(rows, self.root, language=language)
        else:
            (self.root / TRENDS_NAME).unlink(missing_ok=True)

    def _trends_are_ours(self) -> bool:
        path = self.root / TRENDS_NAME
        return not path.exists() or not path.stat().st_size or is_our_page(path)


def originals(nights: Sequence[SavedNight]) -> dict[str, SavedNight]:
    """Map the name of each copy among a person's nights to the night that counts for it."""
    nights = sorted(nights, key=lambda night: night.name)  # of equals, the first one added counts
    copies = find_copies([night.summary for night in nights])
    return {nights[copy].name: nights[original] for copy, original in copies.items()}


def _whole_summary(results: Path) -> dict[str, Any]:
    """Return the summary, or nothing if it or the report could not be shown."""
    with suppress(OSError, ValueError, LookupError, TypeError, AttributeError, ArithmeticError):
        summary = json.loads((results / "summary.json").read_bytes(), parse_constant=int)
        metrics = read_metrics(summary)
        pool_nights([summary])
        known = metrics.severity in (None, *SEVERITY_NAMES) and metrics.screen in SHORT_ANSWERS
        if known and "start" in summary and is_our_page(results / "report.html"):
            period_of(summary)
            return summary
    return {}


def _release(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:3]]


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _free(home: Path, stem: str) -> Path:
    names = (f"{stem}-{number}" if number > 1 else stem for number in count(1))
    return next(home / name for name in names if not os.path.lexists(home / name))


def _move_others(old: Path, new: Path) -> None:
    """Keep the folders and links that the user put into a night by hand."""
    for path in old.iterdir():
        if path.name not in OUR_NAMES and (path.is_dir() or path.is_symlink()):
            path.rename(_free(new, path.name))


def child(folder: Path, name: str) -> Path:
    """Return folder/name. Refuse anything but one plain name, and any path through a link."""
    unsafe = UNSAFE.search(name) or (os.name == "nt" and UNSAFE_ON_WINDOWS.search(name))
    fits = name.strip() and len(name.encode(errors="replace")) <= MAX_NAME_BYTES
    if unsafe or not fits or name.casefold() in OUR_NAMES or _is_linked(folder / name):
        raise RefusalError(Message("“{name}” cannot be used as a name. Choose another.", name=name))
    return folder / name


def _is_linked(path: Path) -> bool:
    return Path(os.path.realpath(path)) != path


def dropped_files(folder: Path) -> list[Path]:
    """Return the user's own files in a draft or a night; none if a job has just moved it."""
    files = (path for path in sorted(folder.glob("*")) if path.is_file() and not path.is_symlink())
    return [path for path in files if path.name not in OUR_NAMES and path.name[0] != "."]


def recordings(folder: Path) -> list[Path]:
    """Return the user's files, less labels and the note that says where the night came from."""
    files = dropped_files(folder)
    return [path for path in files if not LABELS.fullmatch(path.name) and path.name != NOTE_NAME]


def entry(folder: Path) -> NightEntry:
    """Describe a draft or a night for scoring and training."""
    review = folder / REVIEW_NAME
    return NightEntry(
        folder.parent.name,
        folder.name,
        tuple(recordings(folder)),
        data=declared_kind(folder),
        review=review if review.exists() else None,
    )


# A request's body to a file, in constant memory.

MAX_RECORDING_BYTES = 16 * 10**9  # 11 h of 48 kHz stereo in 32 bits
MAX_CLIP_BYTES = 500 * 10**6
SPARE_BYTES = 200 * 10**6  # left free for the results


async def receive(request: Request, path: Path, *, clip: bool = False) -> None:
    """Write the body to `path`. Refuse one over the limit, whatever length it declares."""
    limit_bytes = MAX_CLIP_BYTES if clip else MAX_RECORDING_BYTES
    declared = int(request.headers.get("content-length", 0))
    _check_size(path, declared, limit_bytes)
    if declared + SPARE_BYTES > shutil.disk_usage(path.parent).free:
        full = Message("There is no room for {file} on this disk. Free some space.", file=path.name)
        raise RefusalError(full, 507)
    with write_errors(Path(path.name)), path.open("wb") as file:
        async for chunk in request.stream():
            _check_size(path, file.tell() + len(chunk), limit_bytes)
            await run_in_threadpool(file.write, chunk)
        file.flush()
        await run_in_threadpool(os.fsync, file.fileno())


def _check_size(path: Path, size: int, limit_bytes: int) -> None:
    if size > limit_bytes:
        message = Message(
            "{file} is larger than the limit of {limit:g} GB. Give a shorter or compressed file.",
            file=path.name,
            limit=limit_bytes / 1e9,
        )
        raise RefusalError(message, 413)
