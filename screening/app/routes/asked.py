"""What a request names, and the answer that leads to the next page."""

from pathlib import Path

from starlette.requests import Request
from starlette.responses import JSONResponse, Response

from screening.app.pages import link
from screening.app.store import SavedNight, Store
from screening.errors import ScreeningError

FIRST_PERSON = "me"


def number_of(request: Request, name: str) -> float:
    try:
        if abs(number := float(request.query_params[name])) < 1e7:
            return number
    except (KeyError, ValueError):
        pass
    raise ScreeningError(name, "is not a number in range", "Load the page again.")


def store_of(request: Request) -> Store:
    return request.app.state.store


def draft_of(request: Request) -> Path:
    return store_of(request).draft(request.path_params["draft"])


def night_of(request: Request) -> SavedNight:
    return store_of(request).night(request.path_params["person"], request.path_params["night"])


def person_of(request: Request, everyone: list[SavedNight]) -> str:
    """Return the person named in the address, or else the one with the latest night."""
    named = request.path_params.get("person") or request.query_params.get("person")
    return named or (everyone[0].person if everyone else FIRST_PERSON)


def go(request: Request, *parts: str) -> Response:
    return JSONResponse({"location": link(request, *parts)})
