"""The parts of a stored sound model, checked as they are read."""

from dataclasses import dataclass, fields

from screening._compat.sound_1 import check_format1
from screening.clinical import SCREEN_CUTOFF
from screening.models.classifiers import Classifier
from screening.models.file import Model, stored_number
from screening.sensors.sound.candidates import (
    EVENT_FEATURES,
    FORMAT_2_EVENT_FEATURES,
    MINUTE_FEATURES,
)
from screening.sensors.sound.cues import CUES
from screening.sensors.sound.network import Network
from screening.sensors.sound.quality_model import (
    FORMAT_2_QUALITY,
    QUALITY_KEY,
    QualityModel,
    checked,
)
from screening.sensors.sound.settings import SoundSettings, triangular_bank
from screening.values import Floats

# A model's error is measured against that of the shipped model of its day, for which
# models/decision.yaml sets the microphone's error. Later formats store that number.
FORMAT_2_USUAL_ERROR = 17.5


@dataclass(frozen=True, eq=False)
class SoundModel:
    """A sound model of format 2 or later."""

    network: Network
    quality: QualityModel
    groups: tuple[str, ...]
    svm: Classifier
    event_calibration: Floats
    minute_calibration: Floats
    usual_error: float  # the shipped model's, as `error_at_cutoff` gives it
    error_scale: float  # its error in held-out nights over the shipped model's, and at least 1
    recall: float  # the share of the held-out events that it found


def sound_model(model: Model) -> SoundModel:
    """Return the model's parts, or raise a `ScreeningError` if one is missing or unfit."""
    with model.checking():
        events, minutes = model.arrays["event_calibration"], model.arrays["minute_calibration"]
        groups = tuple(model.parameters["groups"])
        features = FORMAT_2_EVENT_FEATURES if model.format == 2 else EVENT_FEATURES
        if (events.shape, minutes.shape) != ((features + 1,), (MINUTE_FEATURES + 1,)):
            raise ValueError("its calibrations do not fit")
        if not set(groups):
            raise ValueError("it names no features")
        limits = [_pair(model.parameters[key]) for key in ("index_error", "index_error_above")]
        usual = FORMAT_2_USUAL_ERROR if model.format == 2 else model.parameters["usual_error"]
        scale = max(1, error_at_cutoff(*limits) / max(stored_number(usual), 1))
        recall = stored_number(model.parameters["recall"], 1)
        network = Network.from_arrays(model.arrays)
        stored = FORMAT_2_QUALITY if model.format == 2 else model.parameters[QUALITY_KEY]
        quality = checked(stored, list(CUES))
    svm = model.feature_svm("window")
    return SoundModel(network, quality, groups, svm, events, minutes, usual, scale, recall)


def error_at_cutoff(*limits: tuple[float, float]) -> float:
    """Return the mean of the limits below and above an index of 15, in events per hour."""
    return sum(fixed + share * SCREEN_CUTOFF for fixed, share in limits) / len(limits)


def _pair(stored: list[float]) -> tuple[float, float]:
    fixed, proportional = map(stored_number, stored)
    return fixed, proportional


def sound_settings(model: Model) -> SoundSettings:
    """Return how the model's sound is resampled, filtered and framed. Check the model too."""
    if model.format == 1:
        check_format1(model)
    else:
        sound_model(model)
    with model.checking():
        stored = model.parameters["sound"]
        settings = SoundSettings(**{part.name: stored[part.name] for part in fields(SoundSettings)})
        bank = triangular_bank(settings) if model.format == 1 else model.arrays["mel_bank"]
        return settings.with_bank(bank)
