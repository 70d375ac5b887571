"""What each address does.

Reading is by GET, in worker threads. Changes are `async`, so they run one at a time on the event
loop. They take their arguments from the query, and answer with the page to show next.
"""

import filecmp
from pathlib import Path
from typing import Any

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect, Request
from starlette.responses import FileResponse, HTMLResponse, JSONResponse, Response
from starlette.routing import Route

from screening.app import excerpt, upload, work
from screening.app.jobs import Jobs
from screening.app.pages import ASSETS, explained, language_of, link, page, query, translated
from screening.app.refusal import RefusalError, not_found
from screening.app.review import Review
from screening.app.store import RESULTS_NAME, SavedNight, Store, child, dropped_files, recordings
from screening.errors import ScreeningError
from screening.io.atomic import write_errors
from screening.io.cohorts.answers import ANSWERS_NAME, read_answers, with_answers
from screening.io.inventory import take_inventory
from screening.io.night import load_night
from screening.io.options import ReadOptions
from screening.messages import Message
from screening.report import answer as plain_answer
from screening.report import verdict
from screening.report.trends import trends_page
from screening.scoring.pooled import pool_nights, screen_of
from screening.sensors.sound.check import check_sound
from screening.values import Floats, Progress

FIRST_PERSON = "me"
# A report forbids the network by a policy of its own, and needs its inline scripts.
REPORT_HEADERS = {"Content-Security-Policy": "frame-ancestors 'self'"}
EXPECTED = (ScreeningError, RefusalError, ClientDisconnect)  # any other error is logged too
STEPS = {
    "Reading the files": Message("Reading the files"),
    "Finding events": Message("Finding breathing events"),
    "Reading sound": Message("Listening to the recording"),
    "Writing the report": Message("Writing the report"),
    "Labelling nights": Message("Reading the files"),
    "Leaving out each night": Message("Testing on each night in turn"),
}


def make_app(store: Store) -> Starlette:
    """Build the application. It is not safe to serve without `server.guarded`."""
    app = Starlette(
        routes=[
            Route("/", home),
            Route("/job", job),
            Route("/check", check_page),
            Route("/check", check_clip, methods=["PUT"]),
            Route("/trends", trends_frame),
            Route("/files/trends.html", trends),
            Route("/files/{person}/{night}/results/report.html", report),
            Route("/drafts", new_draft, methods=["POST"]),
            Route("/drafts/{draft}", draft_page),
            Route("/drafts/{draft}", add_file, methods=["PUT"]),
            Route("/drafts/{draft}/remove", remove_file, methods=["POST"]),
            Route("/drafts/{draft}/answer", answer, methods=["POST"]),
            Route("/drafts/{draft}/discard", discard, methods=["POST"]),
            Route("/drafts/{draft}/score", score, methods=["POST"]),
            Route("/people/{person}", home),
            Route("/people/{person}/train", train, methods=["POST"]),
            Route("/nights/{person}/{night}", report_frame),
            Route("/nights/{person}/{night}/delete", delete, methods=["POST"]),
            Route("/nights/{person}/{night}/review", review_page),
            Route("/nights/{person}/{night}/review", judge, methods=["POST"]),
            Route("/nights/{person}/{night}/spectrogram", spectrogram),
            Route("/nights/{person}/{night}/sound", sound),
            Route("/assets/{name}", asset),
        ],
        exception_handlers=dict.fromkeys((*EXPECTED, Exception), failed),
    )
    app.state.store, app.state.jobs, app.state.check = store, Jobs(), None
    return app


def failed(request: Request, error: Exception) -> Response:
    status = getattr(error, "status", 400 if isinstance(error, EXPECTED) else 500)
    text = explained(request, error)
    if "text/html" in request.headers.get("accept", ""):
        return page(request, "failed.html", status, error=text)
    return JSONResponse({"error": text.encode(errors="replace").decode()}, status)


def asset(request: Request) -> Response:
    name = request.path_params["name"]
    if name not in ("app.js", "review.js"):
        raise not_found()
    return FileResponse(ASSETS / name, media_type="text/javascript")


def job(request: Request) -> Response:
    if (latest := request.app.state.jobs.latest) is None:
        raise not_found()
    running = latest.running  # read first: the outcome is set before this falls
    return JSONResponse(
        {
            "running": running,
            "title": translated(request, latest.title),
            "step": translated(request, STEPS.get(latest.step) or Message("Working")),
            "done": latest.done,
            "location": latest.location,
            "error": latest.error and explained(request, latest.error),
        }
    )


# The nights


def home(request: Request) -> Response:
    store = _store(request)
    everyone = store.nights()
    person = _person(request, everyone)
    nights = [night for night in everyone if night.person == person]
    summaries = [night.summary for night in nights]
    pooled = pool_nights(summaries)
    return page(
        request,
        "home.html",
        person=person,
        people=sorted({night.person for night in everyone}),
        nights=nights,
        pooled=pooled,
        screens=[screen_of([summary]) for summary in summaries],
        answer=plain_answer,
        advice=work.advice(pooled, summaries) if pooled else [],
        caveats=list(dict.fromkeys(c for one in summaries for c in verdict.model_doubts(one))),
        drafts={draft.name: dropped_files(draft) for draft in store.drafts()},
        nights_lacking=work.nights_lacking(nights),
        comparison=work.comparison(child(store.root, person)),
        folder=store.root,
    )


def report_frame(request: Request) -> Response:
    night = _night(request)
    source = link(request, "files", night.person, night.name, RESULTS_NAME, "report.html")
    return page(request, "frame.html", night=night, source=source)


def report(request: Request) -> Response:
    results = _night(request).folder / RESULTS_NAME
    for name in (f"report.{language_of(request)}.html", "report.html"):
        if (path := child(results, name)).is_file():
            return FileResponse(path, headers=REPORT_HEADERS, media_type="text/html")
    raise not_found()


def trends_frame(request: Request) -> Response:
    return page(request, "frame.html", night=None, source=link(request, "files", "trends.html"))


def trends(request: Request) -> Response:
    if not (rows := _store(request).trend_rows()):
        raise not_found()
    html = trends_page(rows, language=language_of(request), link_query=query(request))
    return HTMLResponse(html, headers=REPORT_HEADERS)


async def delete(request: Request) -> Response:
    request.app.state.jobs.check_idle()
    night = _night(request)
    work.delete_night(_store(request), night, language_of(request))
    excerpt.forget()
    remaining = _store(request).nights(night.person)
    return _go(request, "people", night.person) if remaining else _go(request)


async def train(request: Request) -> Response:
    person = request.path_params["person"]

    def run(progress: Progress) -> str:
        work.train(_store(request), person, progress)
        return link(request, "people", person, trained="1") + "#personal"

    request.app.state.jobs.start(Message("Training your own model"), run)
    return JSONResponse({"job": True})


# A night being added


async def new_draft(request: Request) -> Response:
    request.app.state.jobs.check_idle()
    name, person = _store(request).new_draft().name, request.query_params.get("person", "")
    return JSONResponse({"location": link(request, "drafts", name, person=person)})


async def add_file(request: Request) -> Response:
    path = child(_draft(request), request.query_params.get("name", ""))
    with _store(request).scratch() as scratch:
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
    store, draft = _store(request), _draft(request)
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
        person=_person(request, everyone),
        people=sorted({night.person for night in everyone}),
        **found,
    )


async def remove_file(request: Request) -> Response:
    request.app.state.jobs.check_idle()
    draft = _draft(request)
    child(draft, request.query_params.get("name", "")).unlink(missing_ok=True)
    (draft / ANSWERS_NAME).unlink(missing_ok=True)  # they may have been about that file
    return JSONResponse({})


async def answer(request: Request) -> Response:
    request.app.state.jobs.check_idle()
    fields = {k: v.strip() for k, v in request.query_params.items() if k not in ("key", "lang")}
    work.answer(_draft(request), fields)
    return JSONResponse({})


async def discard(request: Request) -> Response:
    request.app.state.jobs.check_idle()
    _store(request).delete(_draft(request))
    return _go(request)


async def score(request: Request) -> Response:
    store, draft = _store(request), _draft(request)
    person = store.person(request.query_params.get("person", FIRST_PERSON).strip())
    if not recordings(draft):
        raise not_found()

    def run(progress: Progress) -> str:
        night = work.score_draft(store, draft, person, language_of(request), progress)
        return link(request, "nights", night.person, night.name)

    request.app.state.jobs.start(Message("Scoring your night"), run)
    return JSONResponse({"job": True})


# The microphone check


def check_page(request: Request) -> Response:
    checked = request.app.state.check if "checked" in request.query_params else None
    return page(request, "check.html", checked=checked)


async def check_clip(request: Request) -> Response:
    """Judge a clip, which is deleted at once. The page shows the judgement next."""
    with _store(request).scratch() as scratch:
        path = child(scratch, request.query_params.get("name", ""))
        await upload.receive(request, path, upload.MAX_CLIP_BYTES)
        night = await run_in_threadpool(load_night, [path])
        if not night.sound:
            silent = Message("{file} holds no sound. Give a sound recording.", file=path.name)
            raise RefusalError(silent)
        request.app.state.check = path.name, await run_in_threadpool(check_sound, night.sound)
    return JSONResponse({"location": link(request, "check", checked="1")})


# The review


def review_page(request: Request) -> Response:
    night = _night(request)
    review = Review(night.folder)
    return page(request, "review.html", night=night, review=review, marks=review.listed())


async def judge(request: Request) -> Response:
    request.app.state.jobs.check_idle()
    review, given = Review(_night(request).folder), request.query_params
    span = _number(request, "onset_s"), _number(request, "duration_s")
    if "id" in given:
        number = round(_number(request, "id"))
        review.judge(number, given.get("verdict", ""), *span)
    else:
        number = review.add(*span)
    return JSONResponse({"id": number})


def spectrogram(request: Request) -> Response:
    return JSONResponse(excerpt.spectrogram(_sound(request)))


def sound(request: Request) -> Response:
    return Response(excerpt.wav(_sound(request)), media_type="audio/wav")


def _sound(request: Request) -> Floats:
    folder, start_s = _night(request).folder, _number(request, "start_s")
    length_s = min(max(_number(request, "stop_s") - start_s, 1), excerpt.LONGEST_S)
    if (sound_start_s := Review(folder).sound_start_s) is None:
        raise not_found()
    return excerpt.read_sound(folder, sound_start_s, start_s, start_s + length_s)


def _number(request: Request, name: str) -> float:
    try:
        if abs(number := float(request.query_params[name])) < 1e7:
            return number
    except (KeyError, ValueError):
        pass
    raise ScreeningError(name, "is not a number in range", "Load the page again.")


def _store(request: Request) -> Store:
    return request.app.state.store


def _draft(request: Request) -> Path:
    return _store(request).draft(request.path_params["draft"])


def _night(request: Request) -> SavedNight:
    return _store(request).night(request.path_params["person"], request.path_params["night"])


def _person(request: Request, everyone: list[SavedNight]) -> str:
    """Return the person named in the address, or else the one with the latest night."""
    named = request.path_params.get("person") or request.query_params.get("person")
    return named or (everyone[0].person if everyone else FIRST_PERSON)


def _go(request: Request, *parts: str) -> Response:
    return JSONResponse({"location": link(request, *parts)})
