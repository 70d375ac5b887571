"""The results as tables of text, which the terminal and the page both show."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from screening.clinical import CUTOFFS, SCREEN_CUTOFF
from screening.training.evaluation.agreement import COUNTS

Results = Mapping[str, Any]

FEW_PEOPLE = 10
UNKNOWN = "Not known from these labels."
NOT_CLINICAL = "Only recorded nights with experts' labels show clinical accuracy."
NOT_INDEPENDENT = (
    "The shipped models and rules were developed with parts of HuGCDN2014-OXI, UCDDB, Apnea-ECG "
    "and PSG-Audio, so a test on those sets is not fully independent."
)
SENSOR_NAMES = {"audio": "sound", "spo2": "SpO2", "effort": "respiratory effort", "flow": "airflow"}
NAMES = {
    "f1": "F1",
    "auc": "AUC",
    "icc": "ICC(2,1)",
    "error": "mean absolute error",
    "lower_limit": "Bland-Altman lower limit",
    "upper_limit": "Bland-Altman upper limit",
    "grade_kappa": "weighted kappa of grades",
    "minute_f1": "minute F1",
    "minute_auc": "minute AUC",
    "event_f1": "event F1",
    "index_error": "mean absolute error",
    "ppv": "positive predictive value",
    "npv": "negative predictive value",
    "sensitivity_of_all": "sensitivity, all nights",
    "specificity_of_all": "specificity, all nights",
}
SHARES = ("sensitivity", "specificity", "ppv", "npv", "sensitivity_of_all", "specificity_of_all")


@dataclass(frozen=True)
class Table:
    """Some metrics, and the note of what they leave out, which is always shown with them."""

    title: str
    note: str
    columns: Sequence[str]
    rows: Mapping[str, Sequence[str]]


def tables(results: Results) -> dict[str, Table]:
    """Return every table, by name. One that the labels do not allow has only its note."""
    made = {"minutes": _minutes(results), "events": _events(results), "nights": _nights(results)}
    if results["cutoffs"]:
        made["cutoffs"] = _cutoffs(results)
    if results.get("screen"):
        made["screen"] = _screen(results)
    if results.get("comparison"):
        made["comparison"] = _comparison(results)
    return made


def unscored_note(results: Results) -> str:
    unscored, labelled = results["unscored_minutes"], results["labelled_minutes"]
    return f"{percent(unscored, labelled)} of the labelled minutes were unscored"


def declined_note(results: Results) -> str:
    declined, indexed = results["nights"]["declined"], results["nights"]["nights"]
    return f"{declined} of {counted(declined + indexed, 'night')} declined"


def intervals_note(results: Results) -> str:
    note = "In brackets: 95% intervals, whose unit is the person."
    if results["people"] == 1:
        return f"{note} One person gives them only for shares of nights."
    if results["people"] < FEW_PEOPLE:
        return f"{note} With so few, those from the bootstrap over people are too narrow."
    return note


def _minutes(results: Results) -> Table:
    every, scored = results["all_windows"], results["windows"]
    if not every:
        return Table("Minutes", UNKNOWN, (), {})
    note = (
        f"{unscored_note(results)} ({results['unscored_minutes']} of "
        f"{results['labelled_minutes']}). Among all minutes they count as wrong, unless an event "
        "was found in them."
    )
    uncleared = results["labelled_minutes"] - sum(every[n] for n in ("tp", "fp", "fn", "tn"))
    rows = {
        "TP, FP, FN, TN": [_counts(side) for side in (every, scored)],
        "unscored, without an event": [str(uncleared), "left out"],
        **{
            label_of(name): [_metric(results, level, name) for level in ("all_windows", "windows")]
            for name in scored
            if name not in COUNTS
        },
    }
    return Table("Minutes", note, ("all minutes", "scored minutes only"), rows)


def _events(results: Results) -> Table:
    if not (events := results["events"]):
        return Table("Events", f"{UNKNOWN} They mark minutes, and not single events.", (), {})
    note = (
        f"Matched {events['tp']}, false {events['fp']}, missed {events['fn']}. "
        f"{unscored_note(results)}; {events['fn_unscored']} of the misses lie there."
    )
    rows = {label_of(n): [_metric(results, "events", n)] for n in events if n not in COUNTS}
    return Table("Events", note, (), rows)


def _nights(results: Results) -> Table:
    title = "Nights, in events per hour"
    if not results["nights"]:
        remedy = "They give no index; a manifest's `ahi` column can."
        return Table(title, f"{UNKNOWN} {remedy}", (), {})
    note = f"Over the nights with an index; {declined_note(results)}. {unscored_note(results)}."
    names = "bias", "error", "lower_limit", "upper_limit", "icc", "grade_kappa"
    return Table(title, note, (), {label_of(n): [_metric(results, "nights", n)] for n in names})


def _cutoffs(results: Results) -> Table:
    tests = list(results["cutoffs"].values())
    note = (
        f"{declined_note(results)}; among all nights they count as wrong. {unscored_note(results)}."
    )
    rows = _test_rows(tests) | {"AUC": [_metric(results, "nights", f"auc_{n}") for n in CUTOFFS]}
    return Table("The index at each cut-off", note, [f"at {n}" for n in results["cutoffs"]], rows)


def _screen(results: Results) -> Table:
    test = results["screen"]
    note = (
        f"Unclear: {test['unanswered_positive']} with a reference of {SCREEN_CUTOFF} or more, and "
        f"{test['unanswered_negative']} with less; among all nights they count as wrong. "
        f"{unscored_note(results)}."
    )
    title = f"The screening answer: {SCREEN_CUTOFF} or more events an hour?"
    return Table(title, note, (), _test_rows([test]))


def _test_rows(tests: Sequence[Results]) -> dict[str, list[str]]:
    shares = {label_of(name): [share_text(test[name]) for test in tests] for name in SHARES}
    return {"TP, FP, FN, TN": [_counts(test) for test in tests], **shares}


def _comparison(results: Results) -> Table:
    second = results["comparison"]["against"]
    note = (
        f"A is {model_names(results)}; B is {model_names(second)}. Unscored time counts as wrong. "
        "AUC, error and ICC are over what both scored. Declined nights: "
        f"A {results['declined']['count']}, B {second['declined']['count']}."
    )
    better = {"model": "A", "against": "B", None: "cannot say"}
    rows = {
        label_of(name): [
            number(row["model"]),
            number(row["against"]),
            with_interval(row["difference"], row["interval"]),
            better[row["better"]],
        ]
        for name, row in results["comparison"]["differences"].items()
    }
    return Table("Two models on the same nights", note, ("A", "B", "A less B", "better"), rows)


def model_names(results: Results) -> str:
    own = [model["name"] for model in results["models"] if not model["shipped"]]
    return f"{' with '.join(own) or 'the shipped models'}, on {sensor_names(results)}"


def sensor_names(results: Results) -> str:
    return listed([name for key, name in SENSOR_NAMES.items() if key in results["sensors"]])


def may_be_familiar(results: Results) -> bool:
    """Tell whether these may be nights that the shipped models were tuned on without a record."""
    return "recorded" in results["data"] and any(m["shipped"] for m in results["models"])


def clinical(results: Results) -> bool:
    return (results["data"], results["labels"]) == (["recorded"], ["experts"])


def tested_on(results: Results) -> str:
    return (
        f"{nights_of(results['night_count'], results['people'])}: {' and '.join(results['data'])} "
        f"data, labels from {' and '.join(results['labels'])}"
    )


def _metric(results: Results, level: str, name: str) -> str:
    return with_interval(results[level].get(name), results["intervals"][level].get(name))


def _counts(metrics: Results) -> str:
    return ", ".join(str(metrics[name]) for name in ("tp", "fp", "fn", "tn"))


def share_text(share: Results) -> str:
    return f"{with_interval(share['value'], share['interval'])} ({share['count']}/{share['of']})"


def with_interval(value: float | None, ends: Sequence[float] | None) -> str:
    """Return a value and its interval, with more decimals where two would hide its width."""
    if value is None or not ends:
        return number(value)
    digits = next((n for n in (2, 3) if round(ends[0], n) != round(ends[1], n)), 4)
    return "{} [{}, {}]".format(*(f"{each:z.{digits}f}" for each in (value, *ends)))


def label_of(name: str) -> str:
    return NAMES.get(name, name.replace("_", " "))


def number(value: float | None) -> str:
    return "n/a" if value is None else f"{value:z.2f}"


def percent(part: int, whole: int) -> str:
    """Return a share in percent, which reads 0% or 100% only if it is."""
    if 0 < part < whole and not 0.01 <= part / whole <= 0.99:
        return "<1%" if part < whole / 2 else ">99%"
    return f"{part / whole if whole else 0:.0%}"


def listed(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def counted(count: int, one: str, many: str = "") -> str:
    return f"{count} {one if count == 1 else many or one + 's'}"


def nights_of(nights: int, people: int) -> str:
    return f"{counted(nights, 'night')} of {counted(people, 'person', 'people')}"
