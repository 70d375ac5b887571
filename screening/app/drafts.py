"""A night being put together: its files, the user's answers, and the nights that it replaces."""

import filecmp
import os
import shutil
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from itertools import count
from pathlib import Path, PurePosixPath
from typing import Any

from screening.app.store import Plan, RefusalError, SavedNight, Store, dropped_files, recordings
from screening.errors import ScreeningError
from screening.io.atomic import write_errors
from screening.io.cohorts.stored import ANSWERS_NAME, About, read_about, read_answers, write_answers
from screening.io.options import ROLES
from screening.messages import Message
from screening.scoring.pooled import dated_period, overlap, shared_s
from screening.values import Night

NIGHTS_APART_S = 4 * 3600  # recordings with a shorter gap between them are of one night


def add_file(draft: Path, upload: Path, folder: str = "") -> None:
    """Move an upload into the draft. Only one from a dropped `folder` may have a taken name."""
    path = draft / upload.name
    if path.exists() and not (folder or _same(path, upload)):
        twice = Message("Another file is already called {file}. Rename one.", file=path.name)
        raise RefusalError(twice, 409)
    plan, path = Plan.of(draft), place_for(upload, draft)
    if folder or plan.unchanged:
        plan.origins |= {path.name: f"{folder}/{upload.name}"} if folder else {}
        replace(plan, unchanged=False).save(draft)
    if not path.exists():
        with write_errors(path):
            upload.rename(path)


def place_for(file: Path, draft: Path, name: str = "") -> Path:
    """Return the file's path in a draft: that of its copy there, or else a free one."""
    wanted = PurePosixPath(name or file.name)
    names = (f"{wanted.stem} ({n}){wanted.suffix}" if n > 1 else wanted.name for n in count(1))
    paths = (draft / name for name in names)
    return next(path for path in paths if not path.exists() or _same(path, file))


def remove_file(draft: Path, path: Path) -> None:
    """Remove a file, and the answers on how to read files, which may have been about that one."""
    answers, about = stored_answers(draft)
    replace(Plan.of(draft), unchanged=False).save(draft)
    path.unlink(missing_ok=True)
    answers.get("starts", {}).pop(path.name, None)
    clocks = {name: answers[name] for name in ("starts", "time_zone") if answers.get(name)}
    _store_answers(draft, clocks if recordings(draft) else {}, about)


def answer(draft: Path, fields: Mapping[str, str]) -> None:
    """Store a form's answers. `channels.spo2` sets one key of a mapping; an empty value unsets."""
    plan, (answers, about) = Plan.of(draft), stored_answers(draft)
    plan.unchanged &= dict(fields) in ({}, {"person": plan.person})
    for name, value in fields.items():
        option, _, key = name.partition(".")
        if name == "person":
            plan.person = value
        elif name in asdict(about):
            about = replace(about, **{name: value})
        else:
            holder = answers.setdefault(option, {}) if option in ("channels", "starts") else answers
            holder[key or option] = value
            if not value:
                del holder[key or option]
    _store_answers(draft, answers, about)
    plan.save(draft)


def stored_answers(folder: Path) -> tuple[dict[str, Any], About]:
    """Return the answers in a folder, or none if their file is damaged: the page asks again."""
    with suppress(ScreeningError):
        return read_answers(folder), read_about(folder)
    return {}, About()


def _store_answers(draft: Path, answers: Mapping[str, Any], about: About) -> None:
    if answers or about != About():
        write_answers(draft, answers, about)
    else:
        (draft / ANSWERS_NAME).unlink(missing_ok=True)


# A draft and the nights that are already kept


def reopen(store: Store, night: SavedNight) -> Path:
    """Return a new draft that holds what a night holds, and will take its place."""
    draft = store.new_draft()
    Plan(night.person, unchanged=True).save(draft)
    take_in(draft, night)
    return draft


def take_in(draft: Path, night: SavedNight) -> None:
    """Add a night's files and answers to a draft, which will then take its place."""
    own, names = dropped_files(draft), {}
    for file in dropped_files(night.folder):
        path = next((path for path in own if _same(path, file)), None) or place_for(file, draft)
        names[file.name] = path.name
        if not path.exists():
            _link(file, path)
    answers, about = stored_answers(draft)
    theirs, their_about = stored_answers(night.folder)
    _store_answers(
        draft,
        _merged(renamed(theirs, names), answers),
        replace(their_about, **{name: text for name, text in asdict(about).items() if text}),
    )
    plan = Plan.of(draft)  # last, so that a night is never replaced by a part of itself
    plan.replaces[night.path] = list(names.values())
    plan.save(draft)


def renamed(answers: Mapping[str, Any], names: Mapping[str, str]) -> dict[str, Any]:
    """Return the answers that hold for these files, under their new names."""
    files = (*ROLES, "hypnogram")
    kept = {key: value for key, value in answers.items() if key not in (*files, "starts")}
    kept |= {key: names[answers[key]] for key in files if answers.get(key) in names}
    starts = answers.get("starts", {}).items()
    own = {names.get(key, key): at for key, at in starts if key in names or key in files}
    return kept | ({"starts": own} if own else {})


def _merged(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, Any]:
    mappings = (name for name in first if isinstance(first[name], dict))
    return {**first, **second, **{name: first[name] | second.get(name, {}) for name in mappings}}


def _link(file: Path, path: Path) -> None:
    """Give a file a second name, or copy it on a disk that has no hard links."""
    with write_errors(path):
        try:
            os.link(file, path)
        except OSError:
            shutil.copyfile(file, partial := path.with_name(".copying"))
            partial.rename(path)


def detach(store: Store, night: SavedNight) -> None:
    """Take a night that is gone out of the drafts that were made from it. What was added stays."""
    for draft in store.drafts_of(night):
        plan = Plan.of(draft)
        names = plan.replaces.pop(night.path)
        plan.save(draft)
        for file in dropped_files(draft):
            if file.name in names:
                remove_file(draft, file)
        if not dropped_files(draft):
            store.delete(draft)


def replaced_by(store: Store, draft: Path) -> list[SavedNight]:
    """Return the nights whose place the draft will take."""
    paths = Plan.of(draft).replaces
    return [night for night in store.nights(or_damaged=True) if night.path in paths]


def same_nights(store: Store, draft: Path, person: str, night: Night) -> list[SavedNight]:
    """Return the person's kept nights that the draft's recordings are a part or a copy of.

    A night that is only being changed is not asked again about one that it merely adjoins.
    """
    replaces, period = Plan.of(draft).replaces, dated_period(night.start, night.duration_s)

    def same(kept: SavedNight) -> bool:
        if not (period and kept.period):
            return shares_a_file(draft, kept)
        near = shared_s(period, kept.period) > -NIGHTS_APART_S
        return overlap(period, kept.period) or (near and not replaces)

    return [kept for kept in store.nights(person) if kept.path not in replaces and same(kept)]


def is_copy(draft: Path, night: Night, kept: SavedNight) -> bool:
    """Tell whether the two would count once, so that keeping both is of no use."""
    period = dated_period(night.start, night.duration_s)
    return overlap(period, kept.period) if period and kept.period else shares_a_file(draft, kept)


def shares_a_file(draft: Path, night: SavedNight) -> bool:
    return any(_same(new, old) for new in recordings(draft) for old in recordings(night.folder))


def all_within(folder: Path, others: Iterable[Path]) -> bool:
    """Tell whether each recording of a draft or a night is also in one of the other folders."""
    kept = [file for other in others for file in recordings(other)]
    return all(any(_same(own, file) for file in kept) for own in recordings(folder))


def _same(one: Path, other: Path) -> bool:
    return one.samefile(other) or filecmp.cmp(one, other, shallow=False)
