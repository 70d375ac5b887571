"""What the page's buttons do: take answers, score a draft, and train a personal model."""

import shutil
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from screening.app import personal
from screening.app.reports import write_results
from screening.app.review import write_marks
from screening.app.store import RESULTS_NAME, SavedNight, Store, child, entry
from screening.io.cohorts.answers import read_answers, write_answers
from screening.messages import Message
from screening.report.verdict import next_steps
from screening.scoring.night import score_files
from screening.scoring.pooled import Pooled
from screening.values import Progress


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
    models = personal.models_for(home) if night.sound else []
    progress("Finding events", 0)
    result = score_files(night, models=models, progress=scoring)
    progress("Writing the report", 0)
    results = draft / RESULTS_NAME
    shutil.rmtree(results, ignore_errors=True)  # from a run that was killed
    write_results(result, results, language, sleeper=person, study_id="")
    write_marks(result.scored, results)
    saved = store.keep(draft, person, result.scored.night.start)
    store.update_trends(language)
    return saved


def delete_night(store: Store, night: SavedNight, language: str) -> None:
    """Delete a night. With a person's last night goes the model learned from them."""
    store.delete(night.folder)
    personal.night_left(store, night)
    with suppress(OSError):  # it holds other nights, or files of the user's own
        night.folder.parent.rmdir()
    store.update_trends(language)


def advice(pooled: Pooled, summaries: Sequence[Mapping[str, Any]]) -> list[Message]:
    """Return the report's first step for the pooled grade. One night of low oxygen overrules it."""
    lowest = max(summaries, key=lambda summary: summary["spo2"]["t90_s"] or 0)
    overall = {"severity": pooled.severity, "screen": pooled.screen, "on_cpap": pooled.on_cpap}
    return next_steps({**lowest, **overall})[:1]
