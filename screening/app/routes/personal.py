"""A person's own sound model."""

from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from screening.app import personal
from screening.app.pages import link
from screening.app.routes.asked import store_of
from screening.messages import Message
from screening.values import Progress


async def train(request: Request) -> Response:
    person = request.path_params["person"]

    def run(progress: Progress) -> str:
        personal.train(store_of(request), person, progress)
        return link(request, "people", person, trained="1") + "#personal"

    request.app.state.jobs.start(Message("Training your own model"), run)
    return JSONResponse({"job": True})


ROUTES = [
    Route("/people/{person}/train", train, methods=["POST"]),
]
