"""Results as lines of text."""

import textwrap
from collections.abc import Mapping
from typing import Any

from screening.models.decision import DECISION_KEY
from screening.models.file import Model
from screening.scoring.apnea_type.classify import CONFUSION_KEY
from screening.training.evaluation.agreement import COUNTS, window_metrics
from screening.training.evaluation.wording import (
    NOT_CLINICAL,
    Table,
    clinical,
    intervals_note,
    label_of,
    nights_of,
    number,
    percent,
    share_text,
    tables,
    tested_on,
)
from screening.training.trained import Trained, candidate_settings

HELD_OUT = {
    "sound": "Minutes, cross-validated within the training set",
    "spo2": "Minutes, cross-validated",
    "typing": "Apneas that begin without effort, cross-validated",
    "decision": "Candidate events, cross-validated over people",
    "paper": "Balanced windows, a random quarter (one night can lie on both sides). "
    "Across people, expect chance",
}
VERDICTS = {
    "personal": "The personal model is better. Score later nights, which need only the "
    "microphone, with --model.",
    "shipped": "The shipped model is better. Keep scoring without --model.",
    None: "Neither is clearly better. Keep to the shipped model: score without --model.",
}


def describe_training(trained: Trained) -> list[str]:
    origin = trained.model.trained_on
    ranked = trained.candidates.sort_values("score", ascending=False, kind="stable")
    best = ranked.drop_duplicates("svm")
    return [
        f"Trained `{trained.model.name}` on {nights_of(origin.nights, origin.people)}: "
        f"{origin.data} data, labels from {origin.labels}.",
        *(
            f"Best candidate for the {'classifier' if 'estimator' in own else 'SVM'} `{svm}`: "
            f"{', '.join(map('='.join, own.items()))}."
            for svm, own in zip(best.svm, candidate_settings(best), strict=True)
        ),
        *_table(HELD_OUT[trained.model.kind], window_metrics(trained.held_out)),
        *_describe_types(trained.model),
        *_describe_decision(trained.model),
    ]


def _describe_types(model: Model) -> list[str]:
    """Lay out a typing model's confusion table, with the share of each true type called right."""
    if not (confusion := model.metrics.get(CONFUSION_KEY)):
        return []
    lines = ["", "Types by both SVMs, cross-validated (rows: labelled, columns: called)"]
    lines.append(" " * 14 + "".join(f"{name:>13}" for name in [*confusion, "right"]))
    for kind, called in confusion.items():
        right = called[kind] / total if (total := sum(called.values())) else None
        cells = [*called.values(), number(right)]
        lines.append(f"  {kind:<12}" + "".join(f"{cell:>13}" for cell in cells))
    return lines


def _describe_decision(model: Model) -> list[str]:
    if DECISION_KEY not in model.metrics:
        return []
    lines = ["", "The decision was refitted, so the index follows these labels."]
    if errors := model.metrics[DECISION_KEY]:
        lines.append("Mean error of the index, per hour, cross-validated over people:")
    return lines + [f"  {sensors:<30}{error:>7.1f}" for sensors, error in errors.items()]


def describe_results(results: Mapping[str, Any]) -> list[str]:
    labelled = results["labelled_minutes"]
    scored = percent(labelled - results["unscored_minutes"], labelled)
    lines = [
        f"Tested on {tested_on(results)}.",
        f"{scored} of the labelled minutes could be scored.",
    ]
    if "sensors" in results:
        lines.append(f"Scored from: {', '.join(results['sensors'])}.")
        lines.append(
            f"Nights declined: {share_text(results['declined'])}. "
            f"Unclear: {share_text(results['unclear'])}."
        )
    if left_out := results.get("left_out"):
        lines.append(f"Nights that could not be used, and are in no figure: {left_out}.")
    if "sleep" in results["per_hour_of"]:
        lines.append(
            "With sleep stages, waking is left out and both indices are per hour of sleep."
        )
    lines.append(intervals_note(results))
    for table in tables(results).values():
        lines += _lines_of(table)
    return lines if clinical(results) else [*lines, "", NOT_CLINICAL]


def _lines_of(table: Table) -> list[str]:
    rows = [["", *table.columns]] if table.columns else []
    rows += [[label, *cells] for label, cells in table.rows.items()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "",
        table.title,
        *textwrap.wrap(table.note, 100, initial_indent="  ", subsequent_indent="  "),
        *(("  " + "  ".join(map(str.ljust, row, widths))).rstrip() for row in rows),
    ]


def describe_personal(results: Mapping[str, Any]) -> list[str]:
    sides = results, results["shipped"]
    rows = {f"minute {name}": ("windows", name) for name in ("kappa", "recall", "precision")}
    rows |= {"event F1": ("events", "f1"), "index error, per hour": ("nights", "error")}
    table = {name: [(side[a] or {}).get(b) for side in sides] for name, (a, b) in rows.items()}
    table |= {f"kappa, {n}": list(k.values()) for n, k in results["kappa_by_night"].items()}
    return [
        f"{'Leave-one-night-out':<34}{'personal':>9}{'shipped':>9}",
        *(f"  {name:<32}{number(a):>9}{number(b):>9}" for name, (a, b) in table.items()),
        "",
        VERDICTS[results["better"]],
    ]


def _table(title: str, metrics: Mapping[str, Any]) -> list[str]:
    counts = ", ".join(f"{name.upper()} {metrics[name]}" for name in COUNTS if name in metrics)
    rows = (f"  {label_of(n):<30}{number(v):>7}" for n, v in metrics.items() if n not in COUNTS)
    return ["", f"{title} ({counts})", *rows]
