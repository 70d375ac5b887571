"""What the page's buttons do: take answers, score a draft, and train a personal model."""

import json
import shutil
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from screening.app.review import write_marks
from screening.app.store import RESULTS_NAME, SavedNight, Store, child, entry
from screening.io.atomic import write_errors, write_file
from screening.io.cohorts.answers import read_answers, write_answers
from screening.messages import Message
from screening.report.outputs import write_outputs
from screening.report.render import LANGUAGES
from screening.report.verdict import next_steps
from screening.scoring.night import score_files
from screening.scoring.pooled import Pooled
from screening.training.experiments.personal import FEWEST_NIGHTS
from screening.training.run import train_personal
from screening.values import Progress

MODEL_NAME, COMPARISON_NAME = "personal.model", "personal.json"
COMPARISON_VERSION = 1


def answer(draft: Path, fields: Mapping[str, str]) -> None:
    """Store a form's answers. `channels.spo2` sets one key of a mapping; an empty value unsets."""
    answers = read_answers(draft)
    for name, value in fields.items():
        option, _, key = name.partition(".")
        holder = answers.setdefault(option, {}) if option in ("channels", "starts") else answers
        holder[key or option] = value
        if not value:
            del holder[key or option]
    write_answers(draft, answers)


def score_draft(
    store: Store, draft: Path, person: str, language: str, progress: Progress
) -> SavedNight:
    """Score a draft, with the person's own model if it is in use, and keep it as a night."""

    def scoring(step: str, done: float) -> None:
        progress(*((step, done) if done < 1 else ("Finding events", 0)))

    progress("Reading the files", 0)
    home, night = child(store.root, person), entry(draft).load()
    personal = night.sound and (comparison(home) or {}).get("better") == "personal"
    progress("Finding events", 0)
    result = score_files(night, models=[home / MODEL_NAME] if personal else [], progress=scoring)
    progress("Writing the report", 0)
    results = draft / RESULTS_NAME
    shutil.rmtree(results, ignore_errors=True)  # from a run that was killed
    write_outputs(result, results, language=language)
    for other in set(LANGUAGES) - {language}:
        with store.scratch() as scratch:
            write_outputs(result, scratch / other, language=other)
            (scratch / other / "report.html").rename(results / f"report.{other}.html")
    write_marks(result.scored, results)
    saved = store.keep(draft, person, result.scored.night.start)
    store.update_trends(language)
    return saved


def delete_night(store: Store, night: SavedNight, language: str) -> None:
    """Delete a night. With a person's last night goes the model learned from them."""
    store.delete(night.folder)
    if not store.nights(night.person):
        for name in (COMPARISON_NAME, MODEL_NAME):
            (night.folder.parent / name).unlink(missing_ok=True)
        with suppress(OSError):  # it holds files of the user's own
            night.folder.parent.rmdir()
    store.update_trends(language)


def advice(pooled: Pooled, summaries: Sequence[Mapping[str, Any]]) -> list[Message]:
    """Return the report's first step for the pooled grade. One night of low oxygen overrules it."""
    lowest = max(summaries, key=lambda summary: summary["spo2"]["t90_s"] or 0)
    overall = {"severity": pooled.severity, "screen": pooled.screen, "on_cpap": pooled.on_cpap}
    return next_steps({**lowest, **overall})[:1]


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
