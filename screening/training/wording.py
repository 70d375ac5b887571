"""An evaluation in words: its tables, its lines for the terminal, and its methods paragraph."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from screening.clinical import CUTOFFS, LEAST_S, SCREEN_CUTOFF
from screening.training.agreement import COUNTS
from screening.training.labels import FINE_SHIFT_S
from screening.training.metrics import BOOTSTRAP_DRAWS, MIN_OVERLAP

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

DATA_KINDS = {
    "recorded": "recorded",
    "assembled": "assembled from parts of recordings",
    "simulated": "simulated",
}
SOURCES = {
    "experts": "the expert annotations supplied with the recordings",
    "construction": "the construction of the nights",
    "user": "the user's own review",
    "desaturations": "desaturations of {drop:g} points or more, moved back by about {lag_s:g} s",
    "desaturations and user": "the user's own review and desaturations of {drop:g} points or more",
}
BASES = {
    "sleep": "per hour of sleep on both sides, with the reference's sleep and waking given to the "
    "scoring, which a test at home would lack",
    "recording": "per hour of recording on both sides",
    "mixed": "per hour of recording against a published AHI per hour of sleep",
}


@dataclass(frozen=True)
class Table:
    """Some metrics, and the note of what they leave out, which is always shown with them."""

    title: str
    note: str
    columns: Sequence[str]
    rows: Mapping[str, Sequence[str]]


# Tables, which the terminal and the page both show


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


# Lines for the terminal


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


# The methods paragraph, which a paper can quote


def methods_paragraph(metrics: Mapping[str, Any], nights: pd.DataFrame) -> str:
    """Say what was tested on what, against which labels, and how each figure was computed."""
    sentences = [*_material(metrics, nights), *_scoring(metrics), *_models(metrics, nights.met)]
    if comparison := metrics.get("comparison"):
        second = comparison["against"]
        sentences.append(
            f"For comparison, the same nights were scored from {sensor_names(second)}."
        )
        sentences += _models(second, nights.against_met)
    sentences += [NOT_INDEPENDENT] if may_be_familiar(metrics) else []
    sentences += [*_coverage(metrics, nights), *_statistics(metrics, nights)]
    return " ".join(sentences + ([] if clinical(metrics) else [NOT_CLINICAL]))


def _material(metrics: Mapping[str, Any], nights: pd.DataFrame) -> Iterable[str]:
    people = counted(metrics["people"], "person", "people")
    kinds = _by_night(nights.data, DATA_KINDS)
    yield f"We evaluated {counted(len(nights), 'night')} of {people}. The data were {kinds}."
    if left_out := metrics["left_out"]:
        yield f"{counted(left_out, 'other night')} could not be used and entered no figure."
    rule = metrics["settings"]["labels"]
    sources = {source: text.format(**rule) for source, text in SOURCES.items()}
    yield f"The labels came from {_by_night(nights.labels, sources)}."
    if not nights.labels.isin(["experts", "construction"]).all():
        yield "SpO2 was kept from the scoring wherever the labels were made with it."


def _scoring(metrics: Mapping[str, Any]) -> Iterable[str]:
    settings = metrics["settings"]
    rules = [f"a fall in SpO2 of {settings['hypopnea_drop']} points to confirm a hypopnea"]
    rules += [f"the '{settings['recovery']}' rule to end a desaturation"]
    rules = rules if "spo2" in metrics["sensors"] else []
    if "effort" in metrics["sensors"]:
        rules.append(f"the '{settings['typing']}' rule to type apneas")
    given = {
        "mounting": "the belt mounted as {}",
        "calibration": "the PPG calibration {}",
        "fell_asleep": "the time before {} left out",
        "woke": "the time after {} left out",
    }
    for name, text in given.items():
        if (value := settings[name]) is not None:
            rules.append(text.format(value if isinstance(value, str) else f"second {value:g}"))
    yield (
        f"Nights were scored from {sensor_names(metrics)} by apnea-screening {settings['version']}"
        f"{', with ' + listed(rules) if rules else ''}."
    )
    if channels := settings["reading"].get("channels"):
        taken = [f"'{label}' as {signal}" for signal, label in channels.items()]
        yield f"We read {listed(taken)}."
    if not settings["align"]:
        yield "The devices' clocks were taken as they were."
    elif "audio" in metrics["sensors"]:
        yield (
            "Where devices kept separate clocks, these were aligned by the signals, and the labels "
            f"then moved by up to {FINE_SHIFT_S} s to where the sound was quietest."
        )
    else:
        yield "Where devices kept separate clocks, these were aligned by the signals."


def _models(metrics: Mapping[str, Any], seen_by: pd.Series) -> Iterable[str]:
    models = sorted(metrics["models"], key=lambda model: model["shipped"])
    for model in models:
        origin, kind = model["trained_on"], _kind(model)
        name = f"shipped {kind} model" if model["shipped"] else f"{kind} model '{model['name']}'"
        yield (
            f"The {name} was trained on {origin['data']} data of "
            f"{counted(origin['people'], 'person', 'people')}, with labels from {origin['labels']}."
        )
    by_files, by_name = (int((seen_by == way).sum()) for way in ("files", "name"))
    if by_files:
        yield (
            f"Their training held the very files of {by_files} of the {len(seen_by)} nights, so "
            "this is not a held-out test."
        )
    if by_name:
        yield (
            f"Their training held a person of the same name for {by_name} of the {len(seen_by)} "
            "nights; if they are the same people, this is not a held-out test."
        )
    if not (by_files or by_name) and any(model["records_people"] for model in models):
        yield "None of them lists any of these files or people's names in its training."
    for kind in (_kind(model) for model in models if not model["records_people"]):
        yield f"The {kind} model keeps no list of the people that it saw."


def _kind(model: Mapping[str, Any]) -> str:
    return {"spo2": "SpO2", "paper": "paper's baseline"}.get(model["kind"], model["kind"])


def _coverage(metrics: Mapping[str, Any], nights: pd.DataFrame) -> Iterable[str]:
    yield (
        f"Of {metrics['labelled_minutes']} labelled minutes, {metrics['unscored_minutes']} could "
        "not be scored; minute metrics are given both without them and with them counted as wrong."
    )
    if cut := nights.cut_minutes.sum():
        yield f"Another {cut} lay outside the sensors' recording or the given sleep times."
    yield (
        f"An index needs {LEAST_S // 60} scorable minutes, and {metrics['declined']['count']} of "
        f"{counted(len(nights), 'night')} got none. The screening answer ({SCREEN_CUTOFF} or more "
        f"events an hour) was unclear for {metrics['unclear']['count']}."
    )


def _statistics(metrics: Mapping[str, Any], nights: pd.DataFrame) -> Iterable[str]:
    if metrics["events"]:
        yield (
            f"Events were matched one to one where their overlap was at least {MIN_OVERLAP:g} of "
            "their union, and an event in unscored time counted as missed."
        )
    if metrics["nights"]:
        bases = _by_night(nights.per_hour_of[nights.reference_per_hour.notna()], BASES)
        yield f"Indices were compared {bases}."
        yield (
            "Agreement over the nights with an index is given as Bland-Altman bias and limits "
            "(1.96 SD) with t intervals, and as ICC(2,1) with its F interval. Sensitivity and "
            "specificity are given both over the answered nights and with declined or unclear "
            "nights counted as wrong."
        )
    yield "Shares of nights have exact (Clopper-Pearson) 95% intervals."
    if metrics["people"] < len(nights):
        yield "In the intervals, a person's nights together count as no more than one observation."
    if metrics["people"] == 1:
        yield "One person allows no other interval."
        return
    few = ", which is too narrow with so few" if metrics["people"] < FEW_PEOPLE else ""
    yield (
        f"Other 95% intervals come from a percentile bootstrap over people ({BOOTSTRAP_DRAWS} "
        f"draws, seed {metrics['settings']['seed']}){few}."
    )
    if "comparison" in metrics:
        yield (
            "Differences between the models have paired t intervals from a jackknife over people, "
            "not adjusted for the number of metrics."
        )


def _by_night(kinds: pd.Series, texts: Mapping[str, str]) -> str:
    """Name each kind, with its number of nights if there are several."""
    counts = kinds.value_counts()
    if len(counts) == 1:
        return texts[counts.index[0]]
    return listed([f"{texts[kind]} ({counted(n, 'night')})" for kind, n in counts.items()])
