"""Score a night by the model of Tsumoto et al.: an SVM on each minute of the waveform itself."""

from collections.abc import Sequence
from dataclasses import fields, replace

import numpy as np

from screening.dsp.windows import by_minute, spans_of
from screening.messages import Message
from screening.models.classifiers import Svm, sigmoid
from screening.models.file import Model
from screening.sensors.finding import Finding, minutes_scorable, minutes_with
from screening.sensors.sound.candidates import observations_of
from screening.sensors.sound.frames import SoundSettings, waveform
from screening.values import Event, Floats, Signal, SoundPart

BEFORE_FALL_S = 20  # the paper's lag: breathing stops this long before SpO2 falls
WINDOWS_AT_ONCE = 32  # of 1.2 MB each
NO_WINDOW = Message("no whole window of the paper's model could be scored")


def score_paper(parts: Sequence[SoundPart], model: Model, finding: Finding) -> Finding:
    """Cut the night into windows that do not overlap, and count an event for each positive one.

    The paper tells no bad sound from good, so the valid time, the snoring and the sound's level
    stay those of `finding`, the sound model's own.
    """
    svm, settings, window_s, offset_s = _read(model)
    seconds = len(finding.scorable)
    windows = [
        (start_s, part)
        for start_s in range(0, seconds - window_s + 1, window_s)
        if finding.scorable[start_s : start_s + window_s].mean() >= 0.5
        for part in parts_holding(parts, start_s, window_s)[:1]
    ]
    # Without the offset, and with the sign that earlier releases could turn over: the decision is
    # the SVM's own, as in the paper.
    chances = sigmoid(abs(svm.platt[0]) * _margins(svm, settings, windows, window_s))
    probability, events = np.full(seconds, np.nan), []
    why = (Message("the paper's baseline model called this window"),)
    for (start_s, _), chance in zip(windows, chances.tolist(), strict=True):
        first_s, fall_s = max(0, start_s + offset_s), min(start_s + window_s + offset_s, seconds)
        probability[first_s:fall_s] = chance
        if chance > 0.5 and (length_s := min(BEFORE_FALL_S, fall_s - first_s)) > 0:
            events.append(Event(float(fall_s - length_s), float(length_s), "apnea", chance, why))
    scorable = finding.scorable & np.isfinite(probability)
    surest = by_minute(np.nan_to_num(probability)).max(axis=1)
    sound = finding.metrics["sound"]
    return replace(
        finding,
        scorable=scorable,
        observations=observations_of(events),
        minute_probability=np.where(minutes_scorable(scorable), surest, np.nan),
        minute_apnea=minutes_with(events, seconds),
        unscorable=(*finding.unscorable, *spans_of(finding.scorable & ~scorable, NO_WINDOW)),
        metrics={
            **finding.metrics,
            "sound": replace(settings.band(), snr_db=sound.snr_db, problems=sound.problems),
        },
        traces={**finding.traces, "probability": Signal(probability, 1)},
    )


def parts_holding(parts: Sequence[SoundPart], start_s: int, window_s: int) -> list[SoundPart]:
    """Return the recordings that hold the whole window."""
    return [part for part in parts if part.start_s <= start_s <= part.end_s - window_s]


def window_waveform(
    part: SoundPart, settings: SoundSettings, start_s: int, window_s: int
) -> Floats:
    """Return a window's samples, as the SVM reads them in training and in scoring."""
    row, first_s = np.zeros(window_s * settings.rate_hz, np.float32), start_s - part.start_s
    sound = waveform(part.source, settings, first_s, first_s + window_s)[: len(row)]
    row[: len(sound)] = sound
    return np.nan_to_num(row, copy=False)


def _read(model: Model) -> tuple[Svm, SoundSettings, int, int]:
    """Return the SVM, the sound's settings, the window's length and its offset, all checked."""
    with model.checking():
        svm, stored = model.svms["waveform"], model.parameters["sound"]
        settings = SoundSettings(**{part.name: stored[part.name] for part in fields(SoundSettings)})
        if not isinstance(svm, Svm):
            raise TypeError("it is no SVM")
        window_s, rest = divmod(svm.support_vectors.shape[1], int(settings.rate_hz))
        if rest:
            raise ValueError("its window is not whole seconds")
        return svm, settings, window_s, int(model.parameters.get("offset_s", 0))


def _margins(
    svm: Svm, settings: SoundSettings, windows: Sequence[tuple[int, SoundPart]], window_s: int
) -> Floats:
    # Converted once, and not for each batch.
    svm = replace(svm, support_vectors=svm.support_vectors.astype(np.float32))
    margins = np.zeros(len(windows))
    for at in range(0, len(windows), WINDOWS_AT_ONCE):
        batch = windows[at : at + WINDOWS_AT_ONCE]
        rows = [window_waveform(part, settings, start_s, window_s) for start_s, part in batch]
        margins[at : at + len(batch)] = svm.decision(np.array(rows))
    return margins
