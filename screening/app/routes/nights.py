"""A person's nights: their reports, their review, their trends and their own model."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import FileResponse, HTMLResponse, JSONResponse, Response
from starlette.routing import Route

from screening.app import excerpt, personal, work
from screening.app.marks import Review, read_offered
from screening.app.pages import (
    go,
    language_of,
    link,
    night_of,
    number_of,
    outcome_link,
    page,
    person_of,
    query,
    store_of,
    translated,
)
from screening.app.store import (
    RESULTS_NAME,
    Plan,
    RefusalError,
    SavedNight,
    child,
    dropped_files,
    not_found,
    originals,
)
from screening.app.work import Report
from screening.messages import Message
from screening.report import verdict
from screening.report.render import catalogue, is_our_page
from screening.report.trends import TrendRow, trends_page
from screening.scoring.pooled import pool_nights, screen_of
from screening.values import Floats, Progress

# A report forbids the network by a policy of its own, and needs its inline scripts.
REPORT_HEADERS = {"Content-Security-Policy": "form-action 'self'; frame-ancestors 'self'"}
# The parts of a draft's form to which a report's notes may send the reader.
FIELDS = (
    Message("Correct a clock"),
    Message("Times asleep"),
    Message("Correct how the files are read"),
    Message("Add files"),
)


def home(request: Request) -> Response:
    store, given = store_of(request), request.query_params
    everyone = store.nights(or_damaged=True)
    person = person_of(request, everyone)
    nights = [night for night in everyone if night.person == person and night.summary]
    summaries = [night.summary for night in nights]
    pooled, folder = pool_nights(summaries), child(store.root, person)
    return page(
        request,
        "home.html",
        person=person,
        people=sorted({night.person for night in everyone}),
        nights=nights,
        damaged=[night for night in everyone if night.person == person and not night.summary],
        originals=originals(nights),
        outdated=sum(night.outdated for night in everyone if night.summary),
        outcomes={
            name: given[name] for name in get_args(work.Outcome) if given.get(name, "").isdecimal()
        },
        pooled=pooled,
        screens=[screen_of([summary]) for summary in summaries],
        verdict=verdict,
        advice=verdict.first_step(pooled, summaries) if pooled else None,
        caveats=list(dict.fromkeys(c for one in nights for c in verdict.model_doubts(one.metrics))),
        drafts=[(draft.name, Plan.of(draft), dropped_files(draft)) for draft in store.drafts()],
        personal=personal.state(folder, nights),
        taught=lambda night: personal.learned_from(folder, night),
        folder=store.root,
    )


def report_page(request: Request) -> Response:
    night = night_of(request)
    original = originals(store_of(request).nights(night.person)).get(night.name)
    html = _report_file(request, night).read_bytes()
    named = any(translated(request, field).encode() in html for field in FIELDS)
    return _with_bar(
        request, html, night.person, night=night, original=original, names_a_field=named
    )


def report(request: Request) -> Response:
    path = _report_file(request, night_of(request))
    return FileResponse(path, headers=REPORT_HEADERS, media_type="text/html")


def _report_file(request: Request, night: SavedNight) -> Path:
    results = night.folder / RESULTS_NAME
    other = child(results, f"report.{language_of(request)}.html")
    return other if other.is_file() and is_our_page(other) else child(results, "report.html")


def trends_of_person(request: Request) -> Response:
    store = store_of(request)
    person = person_of(request, store.nights())
    rows = [
        replace(row, report=Path("nights", person, row.night)) for row in store.trend_rows(person)
    ]
    return _with_bar(request, _trends(request, rows), person, night=None)


def trends(request: Request) -> Response:
    """Serve everyone's trends; or one person's, to be saved, without links that hold the key."""
    person = request.query_params.get("person")
    rows = store_of(request).trend_rows(person)
    rows = [replace(row, report=None) for row in rows] if person else rows
    return HTMLResponse(_trends(request, rows), headers=REPORT_HEADERS)


def _trends(request: Request, rows: list[TrendRow]) -> bytes:
    if not rows:
        raise not_found()
    return trends_page(
        rows, language=language_of(request), link_query=query(request), for_page=True
    )


def _with_bar(request: Request, html: bytes, person: str, **context: Any) -> Response:
    """Put the page's links at the top of a report. In a frame, a browser would print it cut."""
    bar = b"<body>\n" + bytes(page(request, "bar.html", person=person, **context).body)
    return HTMLResponse(html.replace(b"<body>", bar, 1), headers=REPORT_HEADERS)


async def delete(request: Request) -> Response:
    request.app.state.jobs.check_idle()
    store, night = store_of(request), night_of(request, or_damaged=True)
    work.delete_night(store, night, language_of(request))
    remaining = store.nights(night.person, or_damaged=True)
    return go(request, "people", night.person) if remaining else go(request)


async def score_again(request: Request) -> Response:
    """Score one night again, or all that an earlier release scored, whoever's they are."""
    store, person = store_of(request), request.path_params["person"]
    one = [night_of(request, or_damaged=True)] if "night" in request.path_params else []

    def run(progress: Report) -> str:
        nights = one or [night for night in store.nights()[::-1] if night.outdated]
        outcomes = work.score_again(store, nights, language_of(request), progress)
        return outcome_link(request, person, outcomes)

    request.app.state.jobs.start(Message("Scoring"), run)
    return JSONResponse({"job": True})


# A person's own sound model.


async def train_model(request: Request) -> Response:
    def run(progress: Progress) -> str:
        personal.train(store_of(request), request.path_params["person"], progress)
        return _card(request)

    request.app.state.jobs.start(Message("Training your own model"), run)
    return JSONResponse({"job": True})


async def switch_model(request: Request) -> Response:
    personal.switch(_idle_home(request), on=request.query_params.get("on") == "1")
    return JSONResponse({"location": _card(request)})


async def delete_model(request: Request) -> Response:
    personal.delete(_idle_home(request))
    return JSONResponse({"location": _card(request)})


def _idle_home(request: Request) -> Path:
    request.app.state.jobs.check_idle()
    return child(store_of(request).root, request.path_params["person"])


def _card(request: Request) -> str:
    return link(request, "people", request.path_params["person"]) + "#personal"


# Reviewing a night.


def review_page(request: Request) -> Response:
    night = night_of(request)
    review = Review(night.folder)
    return page(
        request,
        "review.html",
        night=night,
        offered=review.offered,
        marks=review.listed(),
        is_copy=night.name in originals(store_of(request).nights(night.person)),
        **_sound_quality(night, review, language_of(request)),
    )


def _sound_quality(night: SavedNight, review: Review, language: str) -> dict[str, Any]:
    """Return whether any of the sound was scored, where and why it was not, and what to change."""
    wording, offered = catalogue(language, for_page=True), review.offered
    usable = night.summary.get("sensors", {}).get("sound", {}).get("scored_s", 0) >= 60
    problems = [
        [wording.get(one[part], one[part]) for part in ("problem", "remedy")]
        for one in (night.summary.get("sound") or {}).get("problems", ())
    ]
    declined = [(*span, why[language]) for *span, why in offered.declined_sound or ()]
    if offered.declined_sound is None and not usable:
        declined = [(0, offered.duration_s, "")]
    return {"usable": usable, "problems": problems, "declined": declined}


async def judge(request: Request) -> Response:
    # The night is parsed off the event loop. The small write stays on it, so that no job begins
    # halfway through.
    folder = (await run_in_threadpool(night_of, request)).folder
    offered, given = await run_in_threadpool(read_offered, folder), request.query_params
    request.app.state.jobs.check_idle()
    if not folder.is_dir():
        raise not_found()
    if given.get("scoring", offered.scoring) != offered.scoring:
        raise RefusalError(Message("This night was scored again, so its marks have changed."), 409)
    review = Review(folder, offered)
    if "undo" in given:
        review.undo(number := round(number_of(request, "id")))
        return JSONResponse({"id": number})
    span = number_of(request, "onset_s"), number_of(request, "duration_s")
    if "id" in given:
        number = round(number_of(request, "id"))
        review.judge(number, given.get("verdict", ""), *span)
    else:
        number = review.add(*span)
    return JSONResponse({"id": number})


def spectrogram(request: Request) -> Response:
    return JSONResponse(excerpt.spectrogram(_sound(request)))


def sound(request: Request) -> Response:
    """Answer with a WAV file, or the range of it that is asked for. Safari plays nothing else."""
    skip_s = number_of(request, "skip_s") if "skip_s" in request.query_params else 0
    content, headers = excerpt.wav(_sound(request), skip_s), {"Accept-Ranges": "bytes"}
    asked = re.fullmatch(r"bytes=(\d{1,12})-(\d{0,12})", request.headers.get("range", ""))
    if not asked or not (part := content[int(asked[1]) : int(asked[2] or len(content)) + 1]):
        return Response(content, 200, headers, "audio/wav")
    headers["Content-Range"] = f"bytes {asked[1]}-{int(asked[1]) + len(part) - 1}/{len(content)}"
    return Response(part, 206, headers, "audio/wav")


def _sound(request: Request) -> Floats:
    folder, start_s = night_of(request).folder, number_of(request, "start_s")
    length_s = min(max(number_of(request, "stop_s") - start_s, 1), excerpt.LONGEST_S)
    if (sound_start_s := read_offered(folder).sound_start_s) is None:
        raise not_found()
    return excerpt.read_sound(folder, sound_start_s, start_s, start_s + length_s)


ROUTES = [
    Route("/", home),
    Route("/people/{person}", home),
    Route("/people/{person}/score", score_again, methods=["POST"]),
    Route("/trends", trends_of_person),
    Route("/files/trends.html", trends),
    Route("/files/{person}/{night}/results/report.html", report),
    Route("/nights/{person}/{night}", report_page),
    Route("/nights/{person}/{night}/score", score_again, methods=["POST"]),
    Route("/nights/{person}/{night}/delete", delete, methods=["POST"]),
    Route("/people/{person}/train", train_model, methods=["POST"]),
    Route("/people/{person}/model", switch_model, methods=["POST"]),
    Route("/people/{person}/model/delete", delete_model, methods=["POST"]),
    Route("/nights/{person}/{night}/review", review_page),
    Route("/nights/{person}/{night}/review", judge, methods=["POST"]),
    Route("/nights/{person}/{night}/spectrogram", spectrogram),
    Route("/nights/{person}/{night}/sound", sound),
]
