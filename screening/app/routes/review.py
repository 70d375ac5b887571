"""Reviewing a night."""

import re
from typing import Any

from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from screening.app import excerpt
from screening.app.marks import Review, read_offered
from screening.app.pages import language_of, night_of, number_of, page, store_of
from screening.app.store import RefusalError, SavedNight, not_found, originals
from screening.messages import Message
from screening.report.render import catalogue
from screening.values import Floats


def review_page(request: Request) -> Response:
    night = night_of(request)
    review = Review(night.folder)
    return page(
        request,
        "review.html",
        night=night,
        offered=review.offered,
        marks=review.listed(),
        is_copy=night.name in originals(store_of(request).nights(night.person)),
        **_sound_quality(night, review, language_of(request)),
    )


def _sound_quality(night: SavedNight, review: Review, language: str) -> dict[str, Any]:
    """Return whether any of the sound was scored, where and why it was not, and what to change."""
    wording, offered = catalogue(language, for_page=True), review.offered
    usable = night.summary.get("sensors", {}).get("sound", {}).get("scored_s", 0) >= 60
    problems = [
        [wording.get(one[part], one[part]) for part in ("problem", "remedy")]
        for one in (night.summary.get("sound") or {}).get("problems", ())
    ]
    declined = [(*span, why[language]) for *span, why in offered.declined_sound or ()]
    if offered.declined_sound is None and not usable:
        declined = [(0, offered.duration_s, "")]
    return {"usable": usable, "problems": problems, "declined": declined}


async def judge(request: Request) -> Response:
    # The night is parsed off the event loop. The small write stays on it, so that no job begins
    # halfway through.
    folder = (await run_in_threadpool(night_of, request)).folder
    offered, given = await run_in_threadpool(read_offered, folder), request.query_params
    request.app.state.jobs.check_idle()
    if not folder.is_dir():
        raise not_found()
    if given.get("scoring", offered.scoring) != offered.scoring:
        raise RefusalError(Message("This night was scored again, so its marks have changed."), 409)
    review = Review(folder, offered)
    if "undo" in given:
        review.undo(number := round(number_of(request, "id")))
        return JSONResponse({"id": number})
    span = number_of(request, "onset_s"), number_of(request, "duration_s")
    if "id" in given:
        number = round(number_of(request, "id"))
        review.judge(number, given.get("verdict", ""), *span)
    else:
        number = review.add(*span)
    return JSONResponse({"id": number})


def spectrogram(request: Request) -> Response:
    return JSONResponse(excerpt.spectrogram(_sound(request)))


def sound(request: Request) -> Response:
    """Answer with a WAV file, or the range of it that is asked for. Safari plays nothing else."""
    skip_s = number_of(request, "skip_s") if "skip_s" in request.query_params else 0
    content, headers = excerpt.wav(_sound(request), skip_s), {"Accept-Ranges": "bytes"}
    asked = re.fullmatch(r"bytes=(\d{1,12})-(\d{0,12})", request.headers.get("range", ""))
    if not asked or not (part := content[int(asked[1]) : int(asked[2] or len(content)) + 1]):
        return Response(content, 200, headers, "audio/wav")
    headers["Content-Range"] = f"bytes {asked[1]}-{int(asked[1]) + len(part) - 1}/{len(content)}"
    return Response(part, 206, headers, "audio/wav")


def _sound(request: Request) -> Floats:
    folder, start_s = night_of(request).folder, number_of(request, "start_s")
    length_s = min(max(number_of(request, "stop_s") - start_s, 1), excerpt.LONGEST_S)
    if (sound_start_s := read_offered(folder).sound_start_s) is None:
        raise not_found()
    return excerpt.read_sound(folder, sound_start_s, start_s, start_s + length_s)


ROUTES = [
    Route("/nights/{person}/{night}/review", review_page),
    Route("/nights/{person}/{night}/review", judge, methods=["POST"]),
    Route("/nights/{person}/{night}/spectrogram", spectrogram),
    Route("/nights/{person}/{night}/sound", sound),
]
