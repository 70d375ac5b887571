"""Checking the microphone."""

from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from screening.app import upload
from screening.app.pages import link, page
from screening.app.refusal import RefusalError
from screening.app.routes.asked import store_of
from screening.app.store import child
from screening.io.night import load_night
from screening.messages import Message
from screening.sensors.sound.check import check_sound


def check_page(request: Request) -> Response:
    checked = request.app.state.check if "checked" in request.query_params else None
    return page(request, "check.html", checked=checked)


async def check_clip(request: Request) -> Response:
    """Judge a clip, which is deleted at once. The page shows the judgement next."""
    with store_of(request).scratch() as scratch:
        path = child(scratch, request.query_params.get("name", ""))
        await upload.receive(request, path, upload.MAX_CLIP_BYTES)
        night = await run_in_threadpool(load_night, [path])
        if not night.sound:
            silent = Message("{file} holds no sound. Give a sound recording.", file=path.name)
            raise RefusalError(silent)
        request.app.state.check = path.name, await run_in_threadpool(check_sound, night.sound)
    return JSONResponse({"location": link(request, "check", checked="1")})


ROUTES = [
    Route("/check", check_page),
    Route("/check", check_clip, methods=["PUT"]),
]
