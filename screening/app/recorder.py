"""The night that is being recorded. It outlives its tab and the server, and ends as a draft."""

import json
import secrets
import shutil
import threading
import time
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from datetime import datetime, timedelta, timezone
from pathlib import Path
from typing import Literal

from screening.app.recorded_sound import STORED_BYTES_PER_S, Chunk, PartWriter, mend_parts
from screening.app.refusal import RefusalError
from screening.app.store import Store
from screening.app.upload import SPARE_BYTES
from screening.io.atomic import write_errors, write_file
from screening.messages import Message

RECORDING_NAME, SETUP_NAME, PARTS_NAME = ".screening-recording", "recording.json", "parts"
SETUP_VERSION = 1
LONGEST_RECORDING_S = 14 * 3600
LONGEST_BREAK_S = 6 * 3600  # sound after this is another sleep, which needs its own 14 hours
UNHEARD_S = 10  # without a chunk, after which a tab no longer counts as recording
CLOCK_SET_BACK_S = 10  # a stamp this much too early is no jitter and no backlog


def now_s() -> float:
    """Return the wall clock, which unlike `time.monotonic` runs on while the computer sleeps."""
    return time.time()


@dataclass(frozen=True)
class Setup:
    """What must be known to carry on with a recording, or to score it."""

    person: str
    language: str
    microphone: str
    utc_offset_s: float  # the browser's at the start, kept all night so that the clock is steady
    started_s: float  # since 1970
    set_back_s: float = 0.0  # how far the computer's clock was set back since

    @property
    def zone(self) -> timezone:
        return timezone(timedelta(seconds=self.utc_offset_s))

    @property
    def start(self) -> datetime:
        return datetime.fromtimestamp(self.started_s, self.zone)

    @property
    def left_s(self) -> float:
        return self.started_s + LONGEST_RECORDING_S - now_s() - self.set_back_s


class Recorder:
    """Keeps the one recording of a data folder. Its methods may be called from any thread."""

    def __init__(self, store: Store) -> None:
        self.store, self.folder = store, store.root / RECORDING_NAME
        self.setup: Setup | None = None
        self._parts = self.folder / PARTS_NAME
        self._lock = threading.RLock()
        self._writer: PartWriter | None = None
        self._tab: str | None = None  # the token of the one tab whose sound is taken
        self._number, self._heard_s, self._sent_until_s = -1, -float("inf"), 0.0
        with write_errors(self.folder):
            self._reopen()

    @property
    def state(self) -> Literal["off", "on", "interrupted"]:
        if self.setup is None:
            return "off"
        return "on" if time.monotonic() - self._heard_s < UNHEARD_S else "interrupted"

    @property
    def is_over(self) -> bool:
        """Whether the recording has reached its limit, or nobody has returned to it."""
        setup = self.setup
        return setup is not None and now_s() + setup.set_back_s >= self._deadline_s(setup)

    @property
    def saved_s(self) -> float:
        return writer.saved_s if (writer := self._writer) else 0.0

    @property
    def room_s(self) -> float:
        """For how long the disk can take sound."""
        return max(0, shutil.disk_usage(self.store.root).free - SPARE_BYTES) / STORED_BYTES_PER_S

    def start(self, setup: Setup, tab: str | None = None) -> str:
        """Begin a recording, or carry on with the one that there is. Return the tab's new token.

        While sound arrives, only the holder of the old token, `tab`, may take over.
        """
        with self._lock, write_errors(self.folder):
            if self.state == "on" and tab != self._tab:
                raise RefusalError(Message("Another tab is recording already."), 409)
            self._check_room()
            if self.setup and self._writer:
                if self.setup.person != setup.person:
                    waiting = Message(
                        "The recording of {person} is unfinished. Load this page again.",
                        person=self.setup.person,
                    )
                    raise RefusalError(waiting, 409)
                self._writer.cut()
            else:
                self._parts.mkdir(mode=0o700, parents=True, exist_ok=True)
                self._open_parts(setup)
                self._save(setup)
            self._tab, self._number, self._heard_s = secrets.token_hex(8), -1, time.monotonic()
            return self._tab

    def add(self, tab: str, chunk: Chunk) -> None:
        """Store a chunk. One that is sent twice, or after a later one, is ignored."""
        with self._lock, write_errors(self.folder):
            if not (self.setup and self._writer):
                raise ended()
            if tab != self._tab:
                raise RefusalError(Message("Another tab is recording already."), 409)
            if chunk.number <= self._number:
                return
            self._check_room()
            chunk = self._on_steady_clock(chunk, self.setup)
            if chunk.end_s > self._deadline_s(self.setup):
                raise ended()
            self._number, self._sent_until_s = chunk.number, chunk.end_s
            self._writer.add(chunk)
            self._heard_s = time.monotonic()

    def leave(self, tab: str) -> None:
        """Note that a tab has closed, so that another can carry on at once."""
        with self._lock, write_errors(self.folder):
            if self._writer and tab == self._tab:
                self._tab, self._heard_s = None, -float("inf")
                self._writer.cut()

    def finish(self) -> tuple[Path, Setup] | None:
        """End the recording and make it a draft. Return None if it holds no sound."""
        with self._lock, write_errors(self.folder):
            if not (self.setup and self._writer):
                return None
            with suppress(OSError):  # a full disk must not keep the night from ending
                self._writer.cut()
            setup, draft = self.setup, self._to_draft(self.setup.person)
            self.setup = self._writer = self._tab = None
            return (draft, setup) if draft else None

    def _deadline_s(self, setup: Setup) -> float:
        return min(setup.started_s + LONGEST_RECORDING_S, self._sent_until_s + LONGEST_BREAK_S)

    def _reopen(self) -> None:
        """Take up what an earlier server left."""
        if not self._parts.is_dir():
            return
        try:
            stored = json.loads((self.folder / SETUP_NAME).read_bytes())
            if stored.pop("version") != SETUP_VERSION:
                raise ValueError(stored)
            self._open_parts(setup := Setup(**stored))
            self.setup = setup
        except (FileNotFoundError, ValueError, TypeError, KeyError, AttributeError):
            self._to_draft("")  # the sound is whole, and its page asks whose it is

    def _open_parts(self, setup: Setup) -> None:
        self._writer = PartWriter(self._parts, setup.zone)
        self._sent_until_s = max(setup.started_s, self._writer.end_s)

    def _save(self, setup: Setup) -> None:
        write_file(self.folder / SETUP_NAME, json.dumps({"version": SETUP_VERSION} | asdict(setup)))
        self.setup = setup

    def _on_steady_clock(self, chunk: Chunk, setup: Setup) -> Chunk:
        """Keep to the old clock if the computer's was set back, since time cannot repeat."""
        if (early_s := self._sent_until_s - chunk.start_s - setup.set_back_s) > CLOCK_SET_BACK_S:
            self._save(setup := replace(setup, set_back_s=setup.set_back_s + early_s))
            assert self._writer
            self._writer.cut()
        return replace(chunk, start_s=chunk.start_s + setup.set_back_s)

    def _check_room(self) -> None:
        if not self.room_s:
            raise RefusalError(Message("The disk is full. Free some space."), 507)

    def _to_draft(self, person: str) -> Path | None:
        draft = None
        mend_parts(self._parts)
        if any(self._parts.glob("*.wav")):
            draft = self.store.new_draft(person)
            # One rename moves all the sound, so that a kill cannot split the night.
            for note in list(draft.iterdir()):
                note.replace(self._parts / note.name)
            draft.rmdir()
            self._parts.rename(draft)
        shutil.rmtree(self.folder, ignore_errors=True)
        return draft


def ended() -> RefusalError:
    stopped = Message(
        "It was stopped in another tab, reached its limit of 14 hours, or had a break of 6 hours."
    )
    return RefusalError(stopped, 410)
