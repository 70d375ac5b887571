"""The settings of a training, from params.yaml."""

from functools import partial
from typing import Any

from screening.io.options import ReadOptions
from screening.sensors.sound.frames import SoundSettings
from screening.training.data.labels import Choice, LabelRule
from screening.training.recipe import Recipe, WindowRule, Workers
from screening.training.stages.params import CACHE, Params, from_block, warn


def label_rules(params: Params) -> tuple[LabelRule, LabelRule]:
    """Return the rules of the training labels and of the test labels.

    The test's takes only its source from params.yaml, so that no setting of the training can move
    the yardstick that it is measured by.
    """

    def both(test_source: Choice = "auto", **training: Any) -> tuple[LabelRule, LabelRule]:
        return LabelRule(**training), LabelRule(test_source)

    return from_block(params, "labels", both)


def recipe_of(params: Params) -> Recipe:
    blocks = (
        label_rules(params)[0],
        from_block(params, "sound", SoundSettings),
        from_block(params, "paper", WindowRule),
        from_block(params, "inputs", ReadOptions),
    )
    return from_block(params, "features", partial(Recipe, *blocks))


def workers_of(params: Params) -> Workers:
    return from_block(params, "workers", partial(Workers, CACHE.absolute(), warn=warn))
