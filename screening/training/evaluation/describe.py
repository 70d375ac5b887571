"""Results as lines of text."""

from collections.abc import Mapping
from typing import Any

from screening.clinical import CUTOFFS
from screening.models.decision import DECISION_KEY
from screening.models.model import Model
from screening.training.evaluation.agreement import COUNTS, window_metrics
from screening.training.trained import Trained

FEW_PEOPLE = 10
TITLES = {"windows": "Minutes", "events": "Events", "nights": "Nights, in events per hour"}
NAMES = {
    "f1": "F1",
    "auc": "AUC",
    "error": "mean absolute error",
    "lower_limit": "Bland-Altman lower limit",
    "upper_limit": "Bland-Altman upper limit",
    **{f"{what}_{n}": f"{what} at {n}" for what in ("sensitivity", "specificity") for n in CUTOFFS},
}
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
    return [
        f"Trained `{trained.model.name}` on {_nights(origin.nights, origin.people)}: "
        f"{origin.data} data, labels from {origin.labels}.",
        *(
            f"Best candidate for the SVM `{row.svm}`: C={row.C:g}, gamma={row.gamma:g}."
            for row in ranked.drop_duplicates("svm").itertuples()
        ),
        *_table(HELD_OUT[trained.model.kind], window_metrics(trained.held_out), {}),
        *_describe_decision(trained.model),
    ]


def _describe_decision(model: Model) -> list[str]:
    if DECISION_KEY not in model.metrics:
        return []
    lines = ["", "The decision was refitted, so the index follows these labels."]
    if errors := model.metrics[DECISION_KEY]:
        lines.append("Mean error of the index, per hour, cross-validated over people:")
    return lines + [f"  {sensors:<30}{error:>7.1f}" for sensors, error in errors.items()]


def describe_results(results: Mapping[str, Any]) -> list[str]:
    lines = [
        f"Tested on {_nights(results['night_count'], results['people'])}: "
        f"{' and '.join(results['data'])} data, labels from {' and '.join(results['labels'])}.",
        f"{results['scored_share'] or 0:.0%} of the labelled minutes could be scored.",
    ]
    if "sensors" in results:
        lines.append(f"Scored from: {', '.join(results['sensors'])}.")
    if "sleep" in results["per_hour_of"]:
        lines.append(
            "With sleep stages, waking is left out and both indices are per hour of sleep."
        )
    if results["people"] > 1:
        few = " With so few, they are too narrow." if results["people"] < FEW_PEOPLE else ""
        lines.append(f"In brackets: 95% intervals, from a bootstrap over people.{few}")
    for level, title in TITLES.items():
        if results[level]:
            lines += _table(title, results[level], results["intervals"][level])
        else:
            lines += ["", f"{title}: not known from these labels."]
    if (results["data"], results["labels"]) != (["recorded"], ["experts"]):
        lines += ["", "Only recorded nights with experts' labels show clinical accuracy."]
    return lines


def describe_personal(results: Mapping[str, Any]) -> list[str]:
    sides = results, results["shipped"]
    rows = {f"minute {name}": ("windows", name) for name in ("kappa", "recall", "precision")}
    rows |= {"event F1": ("events", "f1"), "index error, per hour": ("nights", "error")}
    table = {name: [(side[a] or {}).get(b) for side in sides] for name, (a, b) in rows.items()}
    table |= {f"kappa, {n}": list(k.values()) for n, k in results["kappa_by_night"].items()}
    return [
        f"{'Leave-one-night-out':<34}{'personal':>9}{'shipped':>9}",
        *(f"  {name:<32}{_number(a):>9}{_number(b):>9}" for name, (a, b) in table.items()),
        "",
        VERDICTS[results["better"]],
    ]


def _table(title: str, metrics: Mapping[str, Any], intervals: Mapping[str, Any]) -> list[str]:
    counts = ", ".join(
        f"{name.upper() if len(name) == 2 else name} {metrics[name]}"
        for name in COUNTS
        if name in metrics
    )
    lines = ["", f"{title} ({counts})"]
    for name, value in metrics.items():
        if name not in COUNTS:
            ends = intervals.get(name)
            interval = f"  [{_number(ends[0])}, {_number(ends[1])}]" if ends else ""
            label = NAMES.get(name, name.replace("_", " "))
            lines.append(f"  {label:<30}{_number(value):>7}{interval}")
    return lines


def _number(value: float | None) -> str:
    return "n/a" if value is None else f"{value:.2f}"


def _nights(nights: int, people: int) -> str:
    return f"{nights} night{'s' * (nights > 1)} of {people} {'people' if people > 1 else 'person'}"
