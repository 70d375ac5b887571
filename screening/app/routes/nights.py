"""A person's nights, their reports, their trends and their own model."""

from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

from starlette.requests import Request
from starlette.responses import FileResponse, HTMLResponse, JSONResponse, Response
from starlette.routing import Route

from screening.app import personal, work
from screening.app.pages import (
    go,
    language_of,
    link,
    night_of,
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
    SavedNight,
    child,
    dropped_files,
    not_found,
    originals,
)
from screening.app.work import Report
from screening.messages import Message
from screening.report import verdict
from screening.report.render import is_our_page
from screening.report.trends import TrendRow, trends_page
from screening.scoring.pooled import pool_nights, screen_of
from screening.values import Progress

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
]
