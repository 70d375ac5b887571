"""Checking the microphone, and recording a night in the page."""

import asyncio
import math
from contextlib import suppress
from pathlib import Path

import numpy as np
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from screening.app import drafts, recorder, work
from screening.app.pages import (
    FIRST_PERSON,
    go,
    language_of,
    link,
    page,
    person_of,
    store_of,
    translated,
)
from screening.app.recorder import (
    LONGEST_RECORDING_S,
    Chunk,
    Converter,
    Recorder,
    Setup,
    TrialSound,
)
from screening.app.store import RefusalError, Store, child, entry, receive
from screening.errors import ScreeningError
from screening.io.audio.wav import sane_floats
from screening.io.night import load_night
from screening.io.recording import MAX_SOUND_HZ, MIN_SOUND_HZ
from screening.messages import Message
from screening.report import words
from screening.sensors.sound.check import SoundCheck, check_sound
from screening.sensors.sound.quality import (
    DROPOUTS,
    FAINT,
    GAIN_CONTROL,
    NO_BREATHING,
    NOISE_REDUCTION,
    SKIPS_SILENCE,
)
from screening.values import Floats, Progress, SoundPart

# Checking the microphone.


def check_page(request: Request) -> Response:
    checked = request.app.state.check if "checked" in request.query_params else None
    return page(request, "check.html", checked=checked)


async def check_clip(request: Request) -> Response:
    """Judge a clip, which is deleted at once. The page shows the judgement next."""
    with store_of(request).scratch() as scratch:
        path = child(scratch, request.query_params.get("name", ""))
        await receive(request, path, clip=True)
        night = await run_in_threadpool(load_night, [path])
        if not night.sound:
            silent = Message("{file} holds no sound. Give a sound recording.", file=path.name)
            raise RefusalError(silent)
        request.app.state.check = path.name, await run_in_threadpool(check_sound, night.sound)
    return JSONResponse({"location": link(request, "check", checked="1")})


# Recording a night in the page.

MAX_SENT_BYTES = 50 * 10**6  # a minute of trial sound at 192 kHz
WATCH_S = 2.0
ZONES_S = (-12 * 3600, 14 * 3600)
SYSTEM_EFFECTS = Message(
    "Switch off voice isolation, noise reduction and automatic volume in this computer's sound "
    "settings, or use another microphone."
)
# The usual remedies for these speak of a phone and its recording app.
REMEDIES = {
    GAIN_CONTROL: SYSTEM_EFFECTS,
    NOISE_REDUCTION: SYSTEM_EFFECTS,
    SKIPS_SILENCE: SYSTEM_EFFECTS,
    DROPOUTS: Message(
        "Check that the microphone is not muted, prefer a wired one, and close other programs."
    ),
    **dict.fromkeys(
        (NO_BREATHING, FAINT),
        Message(
            "Clip the microphone to your collar or put it within 50 cm of your face, away from "
            "fans. If the level hardly moves, raise the input volume in the sound settings."
        ),
    ),
}


def recorder_of(request: Request) -> Recorder:
    return request.app.state.recorder


async def record_page(request: Request) -> Response:
    await _end_if_due(request)
    _keep_watch(request)
    return await run_in_threadpool(_record_page, request)


def _record_page(request: Request) -> Response:
    recording, everyone = recorder_of(request), store_of(request).nights()
    setup, room_s = recording.setup, recording.room_s
    return page(
        request,
        "record.html",
        setup=setup,
        saved_s=recording.saved_s,
        person=setup.person if setup else person_of(request, everyone),
        people=sorted({night.person for night in everyone}),
        room_s=room_s if room_s < (setup.left_s if setup else LONGEST_RECORDING_S) else None,
    )


async def state(request: Request) -> Response:
    """Say whether a recording is on. Every page asks, so the first also starts the watch."""
    await _end_if_due(request)
    _keep_watch(request)
    return JSONResponse({"state": recorder_of(request).state})


async def trial(request: Request) -> Response:
    """Judge the last minute of sound as it would be stored. None of it is kept."""
    rate_hz, samples = await _sound_of(request)

    def judge() -> SoundCheck:
        stored = TrialSound(Converter(rate_hz).convert(samples, last=True))
        return check_sound([SoundPart(stored)], uncut=True)

    check = await run_in_threadpool(judge)
    figures = []
    if check.breaths_per_min is not None:
        figures.append(Message("{rate:.0f} breaths a minute", rate=check.breaths_per_min))
    if check.margin_db is not None:
        figures.append(Message("{margin:.0f} dB over the room's noise", margin=check.margin_db))
    found = [(one.problem, REMEDIES.get(one, one.remedy)) for one in check.problems]
    return JSONResponse(
        {
            "usable": check.usable,
            "figures": [translated(request, figure) for figure in figures],
            "problems": [[translated(request, text) for text in pair] for pair in found],
        }
    )


async def start(request: Request) -> Response:
    recording, asked = recorder_of(request), request.query_params
    typed = asked.get("person", FIRST_PERSON).strip()
    setup = Setup(
        await run_in_threadpool(store_of(request).person, typed),
        language_of(request),
        asked.get("microphone", ""),
        60 * round(_within(request, "utc_offset_s", *ZONES_S) / 60),
        recorder.now_s(),
    )
    await _end_if_due(request)
    tab = await run_in_threadpool(recording.start, setup, asked.get("tab"))
    _keep_watch(request)
    return JSONResponse({"tab": tab, **_progress(request)})


async def add_sound(request: Request) -> Response:
    number = round(_within(request, "number", 0, 1e9))
    chunk = Chunk(number, _within(request, "start_s", 1e9, 7e9), *await _sound_of(request))
    tab = request.query_params.get("tab", "")
    try:
        await run_in_threadpool(recorder_of(request).add, tab, chunk)
    except RefusalError as refusal:
        if refusal.status == recorder.ended().status:
            await _end(request)
        raise
    return JSONResponse(_progress(request))


async def leave(request: Request) -> Response:
    await run_in_threadpool(recorder_of(request).leave, request.query_params.get("tab", ""))
    return JSONResponse({})


async def stop(request: Request) -> Response:
    """End the recording and score it, as soon as no other work is running."""
    setup = recorder_of(request).setup
    if not (setup and (draft := await _end(request))):
        raise RefusalError(Message("No sound was recorded, or it has been scored already."), 409)
    if draft in request.app.state.unscored:
        return go(request, "people", setup.person)
    return JSONResponse({"job": True})


def _progress(request: Request) -> dict[str, object]:
    recording = recorder_of(request)
    saved = Message("{time} of sound saved", time=words.duration(recording.saved_s))
    left_s = setup.left_s if (setup := recording.setup) else 0
    return {"saved": translated(request, saved), "left_s": left_s}


def _within(request: Request, name: str, least: float, most: float) -> float:
    number = math.nan
    with suppress(KeyError, ValueError):
        number = float(request.query_params[name])
    if not least <= number <= most:
        raise _garbled()
    return number


async def _sound_of(request: Request) -> tuple[int, Floats]:
    """Return the rate and the samples of a body of 32-bit floats."""
    rate_hz, body = round(_within(request, "rate_hz", MIN_SOUND_HZ, MAX_SOUND_HZ)), bytearray()
    async for piece in request.stream():
        body += piece
        if len(body) > MAX_SENT_BYTES:
            raise _garbled()
    if not body or len(body) % 4:
        raise _garbled()
    return rate_hz, sane_floats(np.frombuffer(body, "<f4"))


def _garbled() -> RefusalError:
    return RefusalError(Message("The browser's sound could not be read. Load the page again."))


def _keep_watch(request: Request) -> None:
    """End a recording at its limit and score what waits, whether or not a tab is open."""
    app = request.app.state

    async def watch() -> None:
        while app.recorder.setup or app.unscored:
            with suppress(ScreeningError):  # the folder cannot be written now
                await _end_if_due(request)
            _score_next(request)
            await asyncio.sleep(WATCH_S)

    if app.watch is None or app.watch.done():
        app.watch = asyncio.create_task(watch())


async def _end_if_due(request: Request) -> None:
    if recorder_of(request).is_over:
        await _end(request)


async def _end(request: Request) -> Path | None:
    if not (finished := await run_in_threadpool(recorder_of(request).finish)):
        return None
    draft, setup = finished
    request.app.state.unscored[draft] = setup
    _score_next(request)
    _keep_watch(request)
    return draft


def _score_next(request: Request) -> None:
    app = request.app.state
    if app.jobs.busy or not app.unscored:
        return
    setup = app.unscored.pop(draft := next(iter(app.unscored)))

    def run(progress: Progress) -> str:
        return link(request, *_score(app.store, draft, setup, progress), lang=setup.language)

    if draft.is_dir():  # else the user has scored or discarded it meanwhile
        app.jobs.start(Message("Scoring"), run)


def _score(store: Store, draft: Path, setup: Setup, progress: Progress) -> tuple[str, ...]:
    """Score a recording and return its page, or the draft's, which asks about joining a night.

    A try before bed, too short for an index, is not worth that question.
    """
    progress("Reading the files", 0)
    night = entry(draft).load()
    for kept in drafts.same_nights(store, draft, setup.person, night):
        if drafts.is_copy(draft, night, kept) or kept.summary["events_per_hour"] is not None:
            return "drafts", draft.name
    saved = work.score_draft(store, draft, setup.person, setup.language, progress, night=night)
    return "nights", saved.person, saved.name


ROUTES = [
    Route("/check", check_page),
    Route("/check", check_clip, methods=["PUT"]),
    Route("/record", record_page),
    Route("/record/state", state),
    Route("/record/trial", trial, methods=["PUT"]),
    Route("/record/start", start, methods=["POST"]),
    Route("/record/sound", add_sound, methods=["PUT"]),
    Route("/record/leave", leave, methods=["POST"]),
    Route("/record/stop", stop, methods=["POST"]),
]
