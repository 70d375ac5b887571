"""The `features` stage: align each night, read its sound, and store what training needs."""

from pathlib import Path

from screening.io.cohorts.find import find_nights
from screening.training.data.corpus import parse_labels, prepare_nights
from screening.training.data.store import read_stored
from screening.training.stages.params import DATA, Params
from screening.training.stages.settings import recipe_of, workers_of


def run(params: Params) -> None:
    stored = read_stored(DATA / "labels.json")["nights"]
    labels = {name: parse_labels(own) for name, own in stored.items()}
    entries, on = find_nights(Path(params["nights"])), workers_of(params)
    prepare_nights(entries, labels, recipe_of(params), on, DATA / "features")
