"""A person's nights, their reports and their trends."""

from starlette.requests import Request
from starlette.responses import FileResponse, HTMLResponse, Response
from starlette.routing import Route

from screening.app import excerpt, personal, work
from screening.app.pages import language_of, link, page, query
from screening.app.refusal import not_found
from screening.app.routes.asked import go, night_of, person_of, store_of
from screening.app.store import RESULTS_NAME, child, dropped_files
from screening.report import answer as plain_answer
from screening.report import verdict
from screening.report.trends import trends_page
from screening.scoring.pooled import pool_nights, screen_of

# A report forbids the network by a policy of its own, and needs its inline scripts.
REPORT_HEADERS = {"Content-Security-Policy": "frame-ancestors 'self'"}


def home(request: Request) -> Response:
    store = store_of(request)
    everyone = store.nights()
    person = person_of(request, everyone)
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
        personal=personal.state(child(store.root, person), nights),
        folder=store.root,
    )


def report_frame(request: Request) -> Response:
    night = night_of(request)
    source = link(request, "files", night.person, night.name, RESULTS_NAME, "report.html")
    return page(request, "frame.html", night=night, source=source)


def report(request: Request) -> Response:
    results = night_of(request).folder / RESULTS_NAME
    for name in (f"report.{language_of(request)}.html", "report.html"):
        if (path := child(results, name)).is_file():
            return FileResponse(path, headers=REPORT_HEADERS, media_type="text/html")
    raise not_found()


def trends_frame(request: Request) -> Response:
    return page(request, "frame.html", night=None, source=link(request, "files", "trends.html"))


def trends(request: Request) -> Response:
    if not (rows := store_of(request).trend_rows()):
        raise not_found()
    html = trends_page(rows, language=language_of(request), link_query=query(request))
    return HTMLResponse(html, headers=REPORT_HEADERS)


async def delete(request: Request) -> Response:
    request.app.state.jobs.check_idle()
    night = night_of(request)
    work.delete_night(store_of(request), night, language_of(request))
    excerpt.forget()
    remaining = store_of(request).nights(night.person)
    return go(request, "people", night.person) if remaining else go(request)


ROUTES = [
    Route("/", home),
    Route("/people/{person}", home),
    Route("/trends", trends_frame),
    Route("/files/trends.html", trends),
    Route("/files/{person}/{night}/results/report.html", report),
    Route("/nights/{person}/{night}", report_frame),
    Route("/nights/{person}/{night}/delete", delete, methods=["POST"]),
]
