"""What each address does.

Reading is by GET, in worker threads. Changes are `async`, so they run one at a time on the event
loop. They take their arguments from the query, and answer with the page to show next.
"""

from starlette.applications import Starlette
from starlette.requests import ClientDisconnect, Request
from starlette.responses import FileResponse, JSONResponse, RedirectResponse, Response
from starlette.routing import Route

from screening.app.pages import ASSETS, MovedError, explained, link, page, translated, wants_page
from screening.app.recorder import Recorder
from screening.app.routes import drafts, nights, record
from screening.app.store import RefusalError, Store, not_found
from screening.app.work import Jobs
from screening.errors import ScreeningError
from screening.messages import Message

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
            Route("/job", job),
            Route("/job/cancel", cancel, methods=["POST"]),
            Route("/assets/{name}", asset),
            *drafts.ROUTES,
            *nights.ROUTES,
            *record.ROUTES,
        ],
        exception_handlers=dict.fromkeys((*EXPECTED, Exception), failed),
    )
    app.state.store, app.state.jobs, app.state.check = store, Jobs(), None
    app.state.recorder, app.state.unscored, app.state.watch = Recorder(store), {}, None
    return app


def failed(request: Request, error: Exception) -> Response:
    if isinstance(error, MovedError) and wants_page(request):  # the browser's Back button
        return RedirectResponse(link(request, "people", error.person), 303)
    status = getattr(error, "status", 400 if isinstance(error, EXPECTED) else 500)
    text = explained(request, error)
    if wants_page(request):
        return page(request, "failed.html", status, error=text)
    return JSONResponse({"error": text.encode(errors="replace").decode()}, status)


def asset(request: Request) -> Response:
    name = request.path_params["name"]
    if name not in {path.name for path in ASSETS.glob("*.js")}:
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
            "step": translated(request, _worded(latest.step)),
            "done": latest.done,
            "location": latest.location,
            "cancelled": latest.cancelled,
            "error": latest.error and explained(request, latest.error),
        }
    )


def _worded(step: str | Message) -> Message:
    return step if isinstance(step, Message) else STEPS.get(step) or Message("Working")


async def cancel(request: Request) -> Response:
    if request.app.state.jobs.busy:
        request.app.state.jobs.latest.cancelled = True
    return JSONResponse({})
