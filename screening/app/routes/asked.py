"""What a request names, and the answer that leads to the next page."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from starlette.requests import Request
from starlette.responses import JSONResponse, RedirectResponse, Response

from screening.app.pages import link
from screening.app.refusal import RefusalError
from screening.app.store import SavedNight, Store
from screening.errors import ScreeningError
from screening.messages import Message

FIRST_PERSON = "me"


class MovedError(RefusalError):
    """A draft or a night is gone because it was scored, and is now among this person's nights."""

    def __init__(self, person: str) -> None:
        super().__init__(Message("This has been scored. Find it among your nights."), 404)
        self.person = person


def number_of(request: Request, name: str) -> float:
    try:
        if abs(number := float(request.query_params[name])) < 1e7:
            return number
    except (KeyError, ValueError):
        pass
    raise ScreeningError(name, Message("is not a number in range"), Message("Load the page again."))


def store_of(request: Request) -> Store:
    return request.app.state.store


def draft_of(request: Request) -> Path:
    store, name = store_of(request), request.path_params["draft"]
    with _or_successor(store, name):
        return store.draft(name)


def night_of(request: Request, *, or_damaged: bool = False) -> SavedNight:
    store, person, name = store_of(request), *map(request.path_params.get, ("person", "night"))
    with _or_successor(store, f"{person}/{name}"):
        return store.night(person or "", name or "", or_damaged=or_damaged)


@contextmanager
def _or_successor(store: Store, name: str) -> Iterator[None]:
    try:
        yield
    except RefusalError as error:
        if error.status == 404 and name in store.successors:
            raise MovedError(store.successors[name]) from error
        raise


def person_of(request: Request, everyone: list[SavedNight]) -> str:
    """Return the person named in the address, or else the one with the latest night."""
    named = request.path_params.get("person") or request.query_params.get("person")
    return named or (everyone[0].person if everyone else FIRST_PERSON)


def wants_page(request: Request) -> bool:
    """Tell whether the browser itself asks, and not the page's script."""
    return "text/html" in request.headers.get("accept", "")


def go(request: Request, *parts: str) -> Response:
    """Answer a change with the page to show next."""
    location = link(request, *parts)
    return (
        RedirectResponse(location, 303)
        if wants_page(request)
        else JSONResponse({"location": location})
    )


def outcome_link(request: Request, person: str, outcomes: Mapping[Any, int]) -> str:
    """Return the address of a person's nights, which then tells what became of many nights."""
    return link(request, "people", person, **{name: str(n) for name, n in outcomes.items()})
