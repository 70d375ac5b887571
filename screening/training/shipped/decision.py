"""Stage `decision`: models/decision.yaml, with its `fitted` weights from recorded labels."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from screening.io.cohorts.find import find_nights
from screening.models.classifiers import sigmoid
from screening.models.decision import DECISION_KEY, Decision
from screening.models.file import Model
from screening.models.search import Grid
from screening.training.data.labels import LabelRule, label_night
from screening.training.data.seen import SEEN_KEY
from screening.training.experiments.decision import DecisionNight, fit_weights
from screening.training.experiments.spo2 import held_out_finding
from screening.training.shipped.models import ROOT, design_of, finished
from screening.training.shipped.parts import PUBLIC
from screening.training.shipped.spo2 import TRAINING_SET, rebuild_spo2
from screening.training.shipped.work import Stage
from screening.training.trained import Trained

SETTINGS = ROOT / "models/decision.yaml"
DESCRIPTION = (
    "The AASM's rules, with the weight of the oximeter's SVM fitted on HuGCDN2014-OXI. "
    "The other weights and the range were chosen"
)


def run(stage: Stage) -> dict[str, Any]:
    """Make the model."""
    grid, groups = design_of("spo2")
    return finished(stage, rebuild_decision(PUBLIC, grid=grid, groups=groups, **stage.params))


def rebuild_decision(data_dir: Path, *, grid: Grid, groups: Sequence[str], seed: int) -> Trained:
    """Fit the weights on SVM probabilities of held-out people, as a new sleeper's would be."""
    settings = yaml.safe_load(SETTINGS.read_bytes())
    prior = Decision.from_json(settings)
    spo2 = rebuild_spo2(data_dir, grid=grid, groups=groups, seed=seed)
    nights = []
    for entry, svm in zip(find_nights(data_dir / TRAINING_SET), spo2.held_out_svms, strict=True):
        night = entry.load()
        finding = held_out_finding(night.signals["spo2"], spo2.model, svm, night.seconds)
        labels = label_night(entry, night, LabelRule("experts"), timed=False)
        nights.append(DecisionNight(entry.person, {"spo2": finding}, labels, prior))
    # `dip` is a chosen lean towards counting, which the fit would undo: it is added afterwards.
    even = replace(prior, weights={**prior.weights, "dip": 0})
    fitted = fit_weights([replace(night, prior=even) for night in nights], settings["fitted"])
    decision = replace(prior, weights={**fitted.weights, "dip": prior.weights["dip"]})
    parameters = {DECISION_KEY: decision.to_json(), SEEN_KEY: spo2.model.parameters[SEEN_KEY]}
    origin = replace(spo2.model.trained_on, description=DESCRIPTION)
    model = Model("decision", "shipped decision", origin, parameters, {})
    table = pd.concat(night.table.assign(person=night.person) for night in nights)
    held_out = table[["person", "label"]].assign(probability=sigmoid(decision.log_odds(table)))
    return Trained(model, spo2.candidates[:0], held_out)
