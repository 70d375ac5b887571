"""Three ways from an apnea's features to the chance of each type, in the order of `APNEA_TYPES`."""

import numpy as np
import pandas as pd

from screening.models.model import Model, stored_number
from screening.models.svm import sigmoid
from screening.sensors.respiration.effort import STILL
from screening.values import Floats

PAPER_FLAT_S = 8  # the paper's "about 10 s", less the taper of the breaths on both sides
PAPER_CONFIDENCE = 0.6  # the rule has no measure of its own
CONFUSION_KEY = "confusion"  # in a typing model's metrics: held-out counts, by true type and call


def by_model(features: pd.DataFrame, model: Model) -> Floats:
    """Return the chances by the way that the model names: its SVMs, or the rhythm rule."""
    with model.checking():
        decides = model.parameters["decides"]
        if decides not in ("rhythm", "svm"):
            raise ValueError(decides)
    return by_rhythm(features) if decides == "rhythm" else by_svm(features, model)


def by_paper(features: pd.DataFrame) -> Floats:
    """Apply the paper's rule: central if the belt is flat for about 10 s, else obstructive."""
    central = np.where(features.flat_s >= PAPER_FLAT_S, PAPER_CONFIDENCE, 1 - PAPER_CONFIDENCE)
    return np.column_stack([1 - central, central, np.zeros(len(central))])


def by_rhythm(features: pd.DataFrame) -> Floats:
    """Apply the AASM's types: effort throughout, none throughout, or none at first.

    The constants that soften each step were chosen while looking at the Apnea-ECG nights.
    """
    still = sigmoid((np.log10(STILL) - features.least) / 0.07)
    # A short pause in the midst of efforts is no central start.
    at_first = sigmoid(np.maximum(7 - features.still_from_s, features.still_s - 9))
    # An apnea heard in sound may outlast the pause by a breath, so the size of that breath counts.
    weak_return = np.nan_to_num(-0.35 - features.resumed)
    later = sigmoid((features.still_until_s - 5.5) / 1.2 + 5 * weak_return)
    return type_chances(np.asarray(still * at_first), np.asarray(later))


def by_svm(features: pd.DataFrame, model: Model) -> Floats:
    """Return the chances by the two SVMs: is effort absent at first, and does it come later?"""
    still_at_first = model.feature_svm("still_at_first").probability(features)
    if "effort_later" in model.svms:
        return type_chances(still_at_first, model.feature_svm("effort_later").probability(features))
    # Training had too few of one of the two types to tell central from mixed.
    with model.checking():
        mixed_share = stored_number(model.parameters["mixed_share"], 1)
    return type_chances(still_at_first, np.full(len(features), mixed_share))


def type_chances(still_at_first: Floats, effort_later: Floats) -> Floats:
    """Turn the chances of the two questions into those of the three types."""
    return np.column_stack(
        [1 - still_at_first, still_at_first * (1 - effort_later), still_at_first * effort_later]
    )
