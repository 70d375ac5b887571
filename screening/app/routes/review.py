"""Reviewing a night."""

from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from screening.app import excerpt
from screening.app.pages import page
from screening.app.refusal import not_found
from screening.app.review import Review
from screening.app.routes.asked import night_of, number_of
from screening.values import Floats


def review_page(request: Request) -> Response:
    night = night_of(request)
    review = Review(night.folder)
    return page(request, "review.html", night=night, review=review, marks=review.listed())


async def judge(request: Request) -> Response:
    request.app.state.jobs.check_idle()
    review, given = Review(night_of(request).folder), request.query_params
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
    return Response(excerpt.wav(_sound(request)), media_type="audio/wav")


def _sound(request: Request) -> Floats:
    folder, start_s = night_of(request).folder, number_of(request, "start_s")
    length_s = min(max(number_of(request, "stop_s") - start_s, 1), excerpt.LONGEST_S)
    if (sound_start_s := Review(folder).sound_start_s) is None:
        raise not_found()
    return excerpt.read_sound(folder, sound_start_s, start_s, start_s + length_s)


ROUTES = [
    Route("/nights/{person}/{night}/review", review_page),
    Route("/nights/{person}/{night}/review", judge, methods=["POST"]),
    Route("/nights/{person}/{night}/spectrogram", spectrogram),
    Route("/nights/{person}/{night}/sound", sound),
]
