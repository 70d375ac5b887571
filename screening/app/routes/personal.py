"""A person's own sound model."""

from pathlib import Path

from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from screening.app import personal
from screening.app.pages import link
from screening.app.routes.asked import store_of
from screening.app.store import child
from screening.messages import Message
from screening.values import Progress


async def train(request: Request) -> Response:
    def run(progress: Progress) -> str:
        personal.train(store_of(request), request.path_params["person"], progress)
        return _card(request)

    request.app.state.jobs.start(Message("Training your own model"), run)
    return JSONResponse({"job": True})


async def switch(request: Request) -> Response:
    personal.switch(_idle_home(request), on=request.query_params.get("on") == "1")
    return JSONResponse({"location": _card(request)})


async def delete(request: Request) -> Response:
    personal.delete(_idle_home(request))
    return JSONResponse({"location": _card(request)})


def _idle_home(request: Request) -> Path:
    request.app.state.jobs.check_idle()
    return child(store_of(request).root, request.path_params["person"])


def _card(request: Request) -> str:
    return link(request, "people", request.path_params["person"]) + "#personal"


ROUTES = [
    Route("/people/{person}/train", train, methods=["POST"]),
    Route("/people/{person}/model", switch, methods=["POST"]),
    Route("/people/{person}/model/delete", delete, methods=["POST"]),
]
