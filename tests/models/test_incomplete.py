"""A model file that opens, but lacks what scoring reads, is refused in our own words."""

from dataclasses import replace

import numpy as np
import pytest

from screening.errors import ScreeningError
from screening.models.file import load_model, save_model, shipped_model
from screening.scoring.apnea_type.classify import Typer, type_events
from screening.sensors.oximetry.detect import score_oximetry
from screening.sensors.oximetry.prepare import prepare_oximetry
from screening.sensors.respiration.detect import prepare_respiration
from screening.sensors.sound.detect import sound_settings
from screening.training.trained import seen_in_training
from screening.values import Event, Signal
from tests.simulate.signals import envelope, regular_breathing

USES = {
    "sound": sound_settings,
    "spo2": lambda model: score_oximetry(
        prepare_oximetry(Signal(np.full(600, 96.0), 1)), model, 600
    ),
    "typing": lambda model: type_events(
        [Event(100, 24, "apnea")],
        Typer(
            prepare_respiration({"chest": regular_breathing(envelope((100, 124, 0)))}).effort,
            None,
            (),
            model,
        ),
    ),
}
SETTINGS = {
    "sound": (
        "sound",
        "groups",
        "index_error",
        "index_error_above",
        "recall",
        "quality",
        "usual_error",
    ),
    "spo2": ("groups", "minute_threshold"),
    "typing": ("decides", "mixed_share"),
}
MISSING = object()


def whole(kind):
    """The typing model is made to need all its settings: it decides by one SVM."""
    model = shipped_model(kind)
    if kind != "typing":
        return model
    svms = {"still_at_first": model.svms["still_at_first"]}
    return replace(model, parameters={**model.parameters, "decides": "svm"}, svms=svms)


def assert_refused(model, folder):
    save_model(model, folder / "edited.model")
    edited = load_model(folder / "edited.model")
    with pytest.raises(ScreeningError, match=f"(?i)invalid {model.kind} settings"):
        USES[model.kind](edited)


@pytest.mark.parametrize("kind", USES)
def test_the_unedited_model_is_accepted(kind):
    assert USES[kind](whole(kind))


@pytest.mark.parametrize(
    "value", [MISSING, None, -1, float("nan"), [[]], 10**400], ids=lambda v: type(v).__name__
)
@pytest.mark.parametrize(("kind", "name"), [(k, n) for k in SETTINGS for n in SETTINGS[k]])
def test_a_missing_or_malformed_setting(tmp_path, kind, name, value):
    model = whole(kind)
    parameters = {k: v for k, v in {**model.parameters, name: value}.items() if v is not MISSING}
    assert_refused(replace(model, parameters=parameters), tmp_path)


@pytest.mark.parametrize("kind", USES)
def test_an_svm_renamed_or_without_feature_names(tmp_path, kind):
    model = whole(kind)
    ((name, svm),) = model.svms.items()
    assert_refused(replace(model, svms={"other": svm}), tmp_path)
    assert_refused(replace(model, svms={name: replace(svm, feature_names=())}), tmp_path)


def test_a_malformed_record_of_people():
    with pytest.raises(ScreeningError, match="invalid SpO2 settings"):
        seen_in_training(replace(whole("spo2"), parameters={"met": []}), "p01", [])
