"""The `train` stage: fit one model on the training people, and record the run.

A model that the nights do not allow is skipped. That is known from the labels alone, so the heavy
imports wait until then.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from screening.errors import ScreeningError
from screening.training.data.store import read_stored, write_stored
from screening.training.stages.params import DATA, KINDS, MODELS, REMEDY, Params, warn

NEEDS = {
    "default": "sound with labels",
    "odi": "sound with SpO2",
    "paper": "sound with labels",
    "spo2": "SpO2 with labels from experts",
    "typing": "a belt with typed events",
    "decision": "labels from experts",
}


def run(params: Params, name: str = "") -> None:
    if name not in KINDS:
        raise ScreeningError(repr(name), "is not a model of the pipeline", REMEDY)
    if reason := _why_skipped(name, list(read_stored(DATA / "labels.json")["nights"].values())):
        print(f"No `{name}` model: {reason}.")
        write_stored(MODELS / name / "run.json", {"skipped": reason})
        return
    from screening.training.stages.fit import fit

    try:
        fit(params, name)
    except ScreeningError as error:
        # Nights without quiet minutes, or without central apneas, still make the other models.
        if error.subject not in ("the nights", "training data"):
            raise
        warn(f"No `{name}` model: {error}")
        write_stored(MODELS / name / "run.json", {"skipped": str(error)})


def _why_skipped(name: str, nights: Sequence[Mapping[str, Any]]) -> str | None:
    if not any(name in labels for labels in nights):
        return f"no night has {NEEDS[name]}"
    tests = {labels["test"]["source"] for labels in nights if "test" in labels}
    if name == "odi" and not tests & {"experts", "construction"}:
        return "there are no experts' labels to test it on"
    if name == "decision" and any({"default", "spo2"} & labels.keys() for labels in nights):
        return "the sound and SpO2 models hold their own"
    return None
