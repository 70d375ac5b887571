"""A night being added."""

import filecmp
from pathlib import Path
from typing import Any

from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from screening.app import upload, work
from screening.app.pages import explained, language_of, link, page
from screening.app.refusal import RefusalError, not_found
from screening.app.routes.asked import (
    FIRST_PERSON,
    draft_of,
    go,
    person_of,
    store_of,
)
from screening.app.store import child, dropped_files, recordings
from screening.errors import ScreeningError
from screening.io.atomic import write_errors
from screening.io.cohorts.answers import ANSWERS_NAME, read_answers, with_answers
from screening.io.inventory import take_inventory
from screening.io.options import ReadOptions
from screening.messages import Message
from screening.values import Progress


async def new_draft(request: Request) -> Response:
    request.app.state.jobs.check_idle()
    name, person = store_of(request).new_draft().name, request.query_params.get("person", "")
    return JSONResponse({"location": link(request, "drafts", name, person=person)})


async def add_file(request: Request) -> Response:
    path = child(draft_of(request), request.query_params.get("name", ""))
    with store_of(request).scratch() as scratch:
        await upload.receive(request, scratch / path.name, upload.MAX_RECORDING_BYTES)
        if path.exists() and not await run_in_threadpool(
            filecmp.cmp, path, scratch / path.name, shallow=False
        ):
            twice = Message("Another file is already called {file}. Rename one.", file=path.name)
            raise RefusalError(twice, 409)
        request.app.state.jobs.check_idle()
        with write_errors(path):
            (scratch / path.name).replace(path)
    return JSONResponse({})


def draft_page(request: Request) -> Response:
    store, draft = store_of(request), draft_of(request)
    everyone = store.nights()
    found: dict[str, Any] = {"inventory": None, "error": None, "question": None}
    try:
        if files := recordings(draft):
            found["inventory"] = take_inventory(files, with_answers(ReadOptions(), draft))
    except ScreeningError as error:
        found |= {"error": explained(request, error), "question": error.question}
        found |= {"asked_of": Path(error.subject).name, "cause": error.cause.rstrip(".")}
    return page(
        request,
        "draft.html",
        draft=draft.name,
        files=dropped_files(draft),
        recordings=recordings(draft),
        answers=read_answers(draft),
        twin=store.twin(draft),
        person=person_of(request, everyone),
        people=sorted({night.person for night in everyone}),
        **found,
    )


async def remove_file(request: Request) -> Response:
    request.app.state.jobs.check_idle()
    draft = draft_of(request)
    child(draft, request.query_params.get("name", "")).unlink(missing_ok=True)
    (draft / ANSWERS_NAME).unlink(missing_ok=True)  # they may have been about that file
    return JSONResponse({})


async def answer(request: Request) -> Response:
    request.app.state.jobs.check_idle()
    fields = {k: v.strip() for k, v in request.query_params.items() if k not in ("key", "lang")}
    work.answer(draft_of(request), fields)
    return JSONResponse({})


async def discard(request: Request) -> Response:
    request.app.state.jobs.check_idle()
    store_of(request).delete(draft_of(request))
    return go(request)


async def score(request: Request) -> Response:
    store, draft = store_of(request), draft_of(request)
    person = store.person(request.query_params.get("person", FIRST_PERSON).strip())
    if not recordings(draft):
        raise not_found()

    def run(progress: Progress) -> str:
        night = work.score_draft(store, draft, person, language_of(request), progress)
        return link(request, "nights", night.person, night.name)

    request.app.state.jobs.start(Message("Scoring your night"), run)
    return JSONResponse({"job": True})


ROUTES = [
    Route("/drafts", new_draft, methods=["POST"]),
    Route("/drafts/{draft}", draft_page),
    Route("/drafts/{draft}", add_file, methods=["PUT"]),
    Route("/drafts/{draft}/remove", remove_file, methods=["POST"]),
    Route("/drafts/{draft}/answer", answer, methods=["POST"]),
    Route("/drafts/{draft}/discard", discard, methods=["POST"]),
    Route("/drafts/{draft}/score", score, methods=["POST"]),
]
