"""What all routes share: reading a request, and answering in the visitor's language."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode

from jinja2 import Environment, FileSystemLoader
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, RedirectResponse, Response

from screening.app.store import RefusalError, SavedNight, Store
from screening.errors import ScreeningError
from screening.messages import Message
from screening.report import render, words

# Filling the page's templates in the visitor's language, and the addresses between them.

ASSETS = Path(__file__).parent / "assets"


def language_of(request: Request) -> str:
    """Return the language chosen in the page, or else the browser's, or else English."""
    asked = request.query_params.get("lang") or request.headers.get("accept-language", "")[:2]
    return asked if asked in render.LANGUAGES else "en"


def query(request: Request, **more: str) -> str:
    """Return the query string that carries the key and the language to the next request."""
    return "?" + urlencode(
        {"key": request.query_params["key"], "lang": language_of(request)} | more
    )


def link(request: Request, *parts: str, **more: str) -> str:
    path = "/".join(quote(part, safe="", errors="replace") for part in parts)
    return f"/{path}{query(request, **more)}"


def translated(request: Request, text: Message | str) -> str:
    """Return a text in the page's language and wording. A plain string stays as it is."""
    wording = render.catalogue(language_of(request), for_page=True)
    return text.translate(wording) if isinstance(text, Message) else text


def explained(request: Request, error: Exception) -> str:
    """Return an error's file, cause and remedy."""
    cause = cause_of(request, error)
    if not isinstance(error, ScreeningError):
        return cause
    both = Message("{first} {rest}", first=cause, rest=error.parts.remedy)
    return translated(request, both).strip()


def cause_of(request: Request, error: Exception) -> str:
    """Return an error's file and cause, as a sentence without the remedy."""
    if isinstance(error, RefusalError):
        return translated(request, error.message)
    if not isinstance(error, ScreeningError):
        unexpected = Message("The program failed. The window that started it shows why.")
        return translated(request, unexpected)
    subject = error.parts.subject
    sentence = Message(
        "{subject}: {cause}.",
        subject=subject if isinstance(subject, Message) else _as_known(error.subject),
        cause=translated(request, error.parts.cause).rstrip(".。"),
    )
    return translated(request, sentence)


def _as_known(subject: str) -> str:
    """Return a file's name without its folder, and any other subject as it is."""
    return Path(subject).name if Path(subject).is_absolute() else subject


def page(request: Request, template: str, status: int = 200, **context: Any) -> HTMLResponse:
    """Render a template. Every `Message` is translated, and all text is escaped."""
    language = language_of(request)
    other = "en" if language == "ja" else "ja"
    html = (
        _environment(language)
        .get_template(template)
        .render(
            context,
            link=partial(link, request),
            other_language=f"?{urlencode({**request.query_params, 'lang': other})}",
            recording=request.app.state.recorder.state,
            busy=request.app.state.jobs.busy,
            words=words,
        )
    )
    return HTMLResponse(html.encode(errors="replace"), status)


@cache
def _environment(language: str) -> Environment:
    loader = FileSystemLoader([ASSETS, render.ASSETS])
    return render.environment(language, for_page=True).overlay(loader=loader)


# What a request names, and the answer that leads to the next page.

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
