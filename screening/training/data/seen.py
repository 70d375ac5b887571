"""Whom a model saw in training, as short digests, so that a shared model spells out no names."""

import hashlib
from collections.abc import Iterable

from screening.models.file import Model

SEEN_KEY = "met"  # in a model's parameters, as model format 1 named it
DIGITS = 12


def seen_record(people: Iterable[str], file_digests: Iterable[str]) -> dict[str, list[str]]:
    """Build a model's `parameters[SEEN_KEY]` from names and each recording's SHA-256."""
    names = {hashlib.sha256(name.encode(errors="replace")).hexdigest() for name in people}
    return {
        "people": sorted(name[:DIGITS] for name in names),
        "files": sorted({digest[:DIGITS] for digest in file_digests}),
    }


def seen_in_training(model: Model, person: str, file_digests: Iterable[str]) -> str | None:
    """Return "files" if the model was trained on one of these files, "people" if on that name."""
    record, given = model.parameters.get(SEEN_KEY, {}), seen_record([person], file_digests)
    shared = (key for key in ("files", "people") if set(given[key]) & set(record.get(key, ())))
    with model.checking():
        return next(shared, None)
