"""Filling a page's template in one language, with everything it needs inside it."""

import importlib.util
import tomllib
import zlib
from base64 import b64encode
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from screening.errors import ScreeningError
from screening.io.atomic import begins_with
from screening.messages import Message
from screening.scoring.result import NOTICE
from screening.version import __version__

ASSETS = Path(__file__).parent / "assets"
PAGE_WORDINGS = (ASSETS / "page_wording.toml", ASSETS / "page_errors.toml")
LANGUAGES = ("en", "ja")
# How base.html begins, so that a page of ours is known from anyone else's.
is_our_page = begins_with(b"<!doctype html>\n<!-- apnea-screening -->\n")


@cache
def catalogue(language: str, *, for_page: bool = False) -> Mapping[str, str]:
    """Return the translations by English template; English itself needs none.

    With `for_page`, sentences that name a flag or a command name the local page's controls instead.
    """
    if language not in LANGUAGES:
        remedy = f"Choose one of {', '.join(LANGUAGES)}."
        raise ScreeningError(f"--language {language}", "is not a language of the report", remedy)
    entries: dict[str, str] = {}
    for path in sorted((ASSETS / language).glob("*.toml")):
        entries |= tomllib.loads(path.read_text(encoding="utf-8"))
    for path in PAGE_WORDINGS if for_page else ():
        wordings = tomllib.loads(path.read_text(encoding="utf-8"))
        entries |= {template: wording[language] for template, wording in wordings.items()}
    return entries


def render(template: str, language: str, *, for_page: bool = False, **context: object) -> bytes:
    """Fill a page, translating each `Message` in the context and escaping all text."""
    page = environment(language, for_page=for_page).get_template(template)
    return page.render(context).encode(errors="replace")


def in_each_language(text: Message | str) -> dict[str, str]:
    """Return a text as the local page shows it, by language, so that it can be stored."""
    return {
        language: text.translate(catalogue(language, for_page=True))
        if isinstance(text, Message)
        else text
        for language in LANGUAGES
    }


@cache
def environment(language: str, *, for_page: bool = False) -> Environment:
    """Return the Jinja environment that translates every `Message` into this language."""
    translations = catalogue(language, for_page=for_page)

    def translated(value: Any) -> Any:
        return value.translate(translations) if isinstance(value, Message) else value

    jinja = Environment(
        loader=FileSystemLoader(ASSETS),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=translated,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    jinja.policies["json.dumps_kwargs"] = {
        "default": translated,
        "separators": (",", ":"),
        "ensure_ascii": False,
        "allow_nan": False,
    }
    jinja.globals.update(
        Message=Message,
        notice=NOTICE,
        language=language,
        version=__version__,
        asset=_asset,
        packed_plotly=_packed_plotly,
        plotly_path="",
    )
    return jinja


def _asset(name: str) -> str:
    return (ASSETS / name).read_text(encoding="utf-8")


def packed(content: bytes) -> str:
    """Compress bytes into the text that assets/inflate.js reads."""
    deflated = zlib.compress(content, 4, wbits=-15)  # higher levels gain 4% for 60% more time
    return f"{len(content)}:{b64encode(deflated).decode()}"


def plotly_js() -> bytes:
    """Read plotly.js from the installed package, found without the cost of importing it."""
    spec = importlib.util.find_spec("plotly")
    if spec is None or spec.origin is None:
        raise ScreeningError("plotly", "is not installed", "Install apnea-screening again.")
    return (Path(spec.origin).parent / "package_data" / "plotly.min.js").read_bytes()


def pack_plotly_ahead() -> Callable[[], str]:
    """Start to pack plotly.js on another core, and return a function that waits for it."""
    pool = ThreadPoolExecutor(1)
    packing = pool.submit(_packed_plotly)
    pool.shutdown(wait=False)
    return packing.result


@cache
def _packed_plotly() -> str:
    return packed(plotly_js())
