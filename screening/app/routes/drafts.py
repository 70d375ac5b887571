"""A night being added or changed."""

from collections.abc import Mapping
from pathlib import Path
from typing import cast, get_args

from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from screening.app import drafts, work
from screening.app.drafts import Findings, examine, sort_files
from screening.app.pages import (
    FIRST_PERSON,
    cause_of,
    draft_of,
    explained,
    go,
    language_of,
    link,
    night_of,
    outcome_link,
    page,
    person_of,
    store_of,
)
from screening.app.store import (
    Plan,
    RefusalError,
    SavedNight,
    Store,
    child,
    dropped_files,
    not_found,
    receive,
    recordings,
)
from screening.app.work import Report
from screening.io.cohorts.find import NOT_A_RECORDING
from screening.io.files import NOTE_NAME
from screening.messages import Message


async def new_draft(request: Request) -> Response:
    request.app.state.jobs.check_idle()
    draft = store_of(request).new_draft(request.query_params.get("person", ""))
    return go(request, "drafts", draft.name)


async def change(request: Request) -> Response:
    """Open a kept night as a draft. The night stays as it is until that is scored."""
    request.app.state.jobs.check_idle()
    store, night = store_of(request), night_of(request, or_damaged=True)
    begun = [draft for draft in store.drafts_of(night) if not Plan.of(draft).unchanged]
    draft = begun[0] if begun else await run_in_threadpool(drafts.reopen, store, night)
    return go(request, "drafts", draft.name)


async def add_file(request: Request) -> Response:
    """Take one file. `folder` is where it lay in a dropped folder, which may hold anything."""
    draft, given = draft_of(request), request.query_params
    name, folder = given.get("name", ""), given.get("folder", "")
    if folder and _is_litter(draft, name):
        return JSONResponse({})
    with store_of(request).scratch() as scratch:
        path = scratch / child(draft, name).name
        await receive(request, path)
        request.app.state.jobs.check_idle()
        await run_in_threadpool(drafts.add_file, draft, path, folder)
    return JSONResponse({})


def _is_litter(draft: Path, name: str) -> bool:
    """Tell whether a folder's file is a document, a picture or the system's own."""
    if name == NOTE_NAME:
        return (draft / name).exists()
    try:
        child(draft, name)
    except RefusalError:
        return True
    return bool(NOT_A_RECORDING.search(name)) and not name.endswith(".log")  # a serial monitor's


def draft_page(request: Request) -> Response:
    store, draft = store_of(request), draft_of(request)
    everyone, findings = store.nights(), examine(draft)
    person = Plan.of(draft).person or person_of(request, everyone)
    answers, about = drafts.stored_answers(draft)
    kept, replaced = _same_nights(store, draft, person, findings), drafts.replaced_by(store, draft)
    night, error = findings.night, findings.error
    ours = {one.path for one in (*kept, *replaced)}
    others = (one for one in everyone if one.path not in ours and not findings.several)
    return page(
        request,
        "batch.html" if findings.several else "draft.html",
        draft=draft.name,
        files=dropped_files(draft),
        findings=findings,
        error=error and explained(request, error),
        cause=error and cause_of(request, error),
        asked_of=error and Path(error.subject).name,
        sleep_error=findings.sleep_error and explained(request, findings.sleep_error),
        answers=answers,
        about=about,
        kept=kept,
        copies=[one for one in kept if night and drafts.is_copy(draft, night, one)],
        files_of=lambda one: [file.name for file in dropped_files(one.folder)],
        replaced=replaced,
        twin=next((one for one in others if drafts.shares_a_file(draft, one)), None),
        person=person,
        people=sorted({one.person for one in everyone}),
    )


def _same_nights(store: Store, draft: Path, typed: str, findings: Findings) -> list[SavedNight]:
    try:
        person = store.person(typed)
    except RefusalError:  # the name is refused when the draft is scored
        return []
    return drafts.same_nights(store, draft, person, findings.night) if findings.night else []


async def remove_file(request: Request) -> Response:
    request.app.state.jobs.check_idle()
    draft = draft_of(request)
    drafts.remove_file(draft, child(draft, request.query_params.get("name", "")))
    return JSONResponse({})


async def answer(request: Request) -> Response:
    request.app.state.jobs.check_idle()
    fields = {k: v.strip() for k, v in request.query_params.items() if k not in ("key", "lang")}
    drafts.answer(draft_of(request), fields)
    return JSONResponse({})


async def discard(request: Request) -> Response:
    request.app.state.jobs.check_idle()
    store, draft = store_of(request), draft_of(request)
    person = Plan.of(draft).person
    store.delete(draft)
    known = person and store.nights(person, or_damaged=True)
    return go(request, "people", person) if known else go(request)


async def score(request: Request) -> Response:
    """Score a draft as one night, or as several if it holds them or `apart` asks for that.

    `same` says what to do if the person already has the night. It is asked for, by the draft's
    page, unless `shown` names the very nights that this concerns. Without `shown`, both are kept.
    """
    request.app.state.jobs.check_idle()
    store, draft, given = store_of(request), draft_of(request), request.query_params
    person = store.person(given.get("person", Plan.of(draft).person or FIRST_PERSON).strip())
    if not recordings(draft):
        raise not_found()
    drafts.answer(draft, {"person": person})

    def run(progress: Report) -> str:
        progress("Reading the files", 0)
        findings = examine(draft)
        if not (findings.several or "apart" in given):
            return _score_one(request, draft, person, findings, progress)
        found = sort_files(draft, by_name=given.get("apart") == "names")
        same, language = _choice(given) or "add", language_of(request)
        outcomes = work.score_nights(store, draft, found, same, language, progress)
        return outcome_link(request, person, outcomes)

    request.app.state.jobs.start(Message("Scoring"), run)
    return JSONResponse({"job": True})


def _score_one(
    request: Request, draft: Path, person: str, findings: Findings, progress: Report
) -> str:
    store, given = store_of(request), request.query_params
    if findings.night is None:
        raise findings.error or not_found()
    kept, saved = drafts.same_nights(store, draft, person, findings.night), None
    seen = " ".join(one.path for one in kept)
    if not kept or "shown" not in given or (given["shown"] == seen and _choice(given)):
        same, language = _choice(given) or "keep", language_of(request)
        saved = work.score_beside(store, draft, findings.night, kept, same, language, progress)
    if saved is None:
        return link(request, "drafts", draft.name)
    return link(request, "nights", saved.person, saved.name)


def _choice(given: Mapping[str, str]) -> work.Same | None:
    return cast(work.Same, given["same"]) if given.get("same") in get_args(work.Same) else None


ROUTES = [
    Route("/drafts", new_draft, methods=["POST"]),
    Route("/drafts/{draft}", draft_page),
    Route("/drafts/{draft}", add_file, methods=["PUT"]),
    Route("/drafts/{draft}/remove", remove_file, methods=["POST"]),
    Route("/drafts/{draft}/answer", answer, methods=["POST"]),
    Route("/drafts/{draft}/discard", discard, methods=["POST"]),
    Route("/drafts/{draft}/score", score, methods=["POST"]),
    Route("/nights/{person}/{night}/change", change, methods=["POST"]),
]
