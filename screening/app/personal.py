"""A person's own sound model: training it, and when it is used."""

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from screening.app.store import SavedNight, Store, child, entry
from screening.io.atomic import write_errors, write_file
from screening.training.experiments.personal import FEWEST_NIGHTS
from screening.training.run import train_personal
from screening.values import Progress

MODEL_NAME, COMPARISON_NAME = "personal.model", "personal.json"
COMPARISON_VERSION = 1


def models_for(home: Path) -> list[Path]:
    """Return the model that scores the sound of the person whose folder this is, if any."""
    return [home / MODEL_NAME] if (comparison(home) or {}).get("better") == "personal" else []


def state(home: Path, nights: Sequence[SavedNight]) -> dict[str, Any]:
    """Return what personal.html shows."""
    return {"comparison": comparison(home), "nights_lacking": nights_lacking(nights)}


def learned_from(home: Path, night: SavedNight) -> bool:
    """Tell whether the person's model would go with this night."""
    return (home / MODEL_NAME).exists() and len(list(home.glob("*/"))) == 1


def night_left(store: Store, night: SavedNight) -> None:
    """Forget what was learned from a night that was deleted, replaced or given to someone else."""
    if not store.nights(night.person):
        for name in (COMPARISON_NAME, MODEL_NAME):
            (night.folder.parent / name).unlink(missing_ok=True)


def teaching_nights(nights: Sequence[SavedNight]) -> list[SavedNight]:
    """Return the nights with scorable sound, and with an oximeter or a review to label it."""

    def scored(night: SavedNight, sensor: str) -> bool:
        return bool(night.summary["sensors"].get(sensor, {}).get("scored_s"))

    heard = [night for night in nights if scored(night, "sound")]
    return [night for night in heard if scored(night, "spo2") or entry(night.folder).review]


def nights_lacking(nights: Sequence[SavedNight]) -> int:
    """Return how many more nights a personal model needs."""
    return max(0, FEWEST_NIGHTS - len(teaching_nights(nights)))


def train(store: Store, person: str, progress: Progress) -> None:
    """Train the person's sound model, and store how it compares with the shipped one."""
    home = child(store.root, person)
    entries = [entry(night.folder) for night in teaching_nights(store.nights(person))[::-1]]
    # The cache holds features of bedroom sound, which must not outlive a deleted night.
    with store.scratch() as scratch:
        model = train_personal(entries, scratch / MODEL_NAME, cache_dir=scratch, progress=progress)
        with write_errors(home):
            # First, so that a kill cannot leave the new model in use on the old comparison.
            (home / COMPARISON_NAME).unlink(missing_ok=True)
            model.path.replace(home / MODEL_NAME)
    kept = {name: getattr(model, name) for name in ("better", "personal", "shipped", "warnings")}
    content = {"version": COMPARISON_VERSION, "nights": len(model.kappa_by_night), **kept}
    write_file(home / COMPARISON_NAME, json.dumps(content, indent=1) + "\n")


def comparison(home: Path) -> dict[str, Any] | None:
    """Return the comparison of the person's model with the shipped one, if both files are there."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        stored = json.loads((home / COMPARISON_NAME).read_bytes())
        if stored["version"] == COMPARISON_VERSION and (home / MODEL_NAME).is_file():
            return stored
    return None
