"""`evaluate` and its page, on oximeter nights whose every dip and label is placed by hand."""

import json
import shutil
from dataclasses import replace
from inspect import signature

import numpy as np
import pandas as pd
import pytest

from screening.errors import ScreeningError
from screening.io.cohorts.find import find_nights
from screening.models.file import shipped_model
from screening.scoring.options import Options
from screening.training.evaluate import evaluate
from screening.training.trained import SEEN_KEY, seen_record
from tests.report.test_browser import browser, opened  # noqa: F401

MARKUP = "=<img src=x onerror=window.hacked=1>"


def write_ring(folder, dips, labelled, *, hours=1, depth=6, valid_s=None):
    """Write a night with so many dips and so many labels an hour, at the same times."""
    folder.mkdir(parents=True)
    time_s = np.arange(0, 3600 * hours, 2)
    spo2 = 96 + 0.2 * np.sin(time_s / 9)
    dipping = time_s % 3600 < 120 * dips
    spo2 = np.where(dipping, np.interp(time_s % 120, [60, 85, 100], [96, 96 - depth, 96]), spo2)
    spo2 = np.where(time_s < (valid_s or np.inf), spo2.round(1), np.nan)
    pd.DataFrame({"time_s": time_s, "spo2": spo2}).to_csv(folder / "ring.csv", index=False)
    onsets_s = [3600 * hour + 40 + 120 * at for hour in range(hours) for at in range(labelled)]
    events = pd.DataFrame({"onset_s": onsets_s, "duration_s": 25, "type": "obstructive"})
    events.to_csv(folder / "events.csv", index=False)
    (folder / "night.json").write_text('{"data": "simulated"}')


@pytest.fixture(scope="module")
def nights(tmp_path_factory):
    folder = tmp_path_factory.mktemp("nights")
    write_ring(folder / MARKUP / "1", dips=30, labelled=30)
    write_ring(folder / "false/1", dips=30, labelled=10)
    write_ring(folder / "healthy/1", dips=1, labelled=1, hours=6)
    write_ring(folder / "lost/1", dips=30, labelled=30, valid_s=1200)
    write_ring(folder / "unclear/1", dips=10, labelled=20)
    (folder / "unreadable/1").mkdir(parents=True)
    (folder / "unreadable/1/ring.csv").write_text("")
    return folder


@pytest.fixture(scope="module")
def result(nights):
    with pytest.warns(UserWarning, match="Left out unreadable"):
        return evaluate(nights, jobs=1)


def counts(test, *names):
    return [(test[name]["count"], test[name]["of"]) for name in names]


def test_declined_and_unclear_nights_count_against_the_shares_of_all(result):
    metrics = result.metrics
    assert list(result.nights.screen) == ["positive", "positive", "negative", "unclear", "unclear"]
    assert counts(metrics, "declined", "unclear") == [(1, 5), (2, 5)]
    names = "sensitivity", "specificity", "ppv", "npv", "sensitivity_of_all", "specificity_of_all"
    at_15 = [(1, 2), (1, 2), (1, 2), (1, 2), (1, 3), (1, 2)]
    assert counts(metrics["cutoffs"]["15"], *names) == at_15
    assert counts(metrics["screen"], *names) == [(1, 1), (1, 2), (1, 2), (1, 1), (1, 3), (1, 2)]
    assert metrics["nights"]["specificity_5"] == 1
    assert metrics["intervals"]["nights"]["specificity_5"] == pytest.approx([0.025, 1])


def test_the_tables_of_confusion(result):
    def cells(table):
        frame = pd.DataFrame(table["counts"], table["rows"], table["columns"]).stack()
        return frame[frame > 0].to_dict()

    assert cells(result.metrics["grades"]) == {
        ("normal", "normal"): 1,
        ("mild", "severe"): 1,
        ("moderate", "mild"): 1,
        ("severe", "severe"): 1,
        ("severe", "declined"): 1,
    }
    assert counts(result.metrics["grades"], "same") == [(2, 5)]
    assert cells(result.metrics["event_types"]) == {
        ("obstructive", "event"): 30 + 10 + 6 + 10 + 10,
        ("obstructive", "missed"): 10,
        ("obstructive", "missed, unscored"): 20,
        ("no event", "event"): 20,
    }


def test_the_methods_say_what_was_run_and_what_was_lost(result):
    for said in (
        "5 nights of 5 people. The data were simulated. 1 other night could not be used",
        "labels came from the construction",
        "3 points to confirm a hypopnea",
        "None of them lists any of these files or people's names",
        "Of 600 labelled minutes, 40 could not be scored",
        "1 of 5 nights got none",
        "Only recorded nights",
    ):
        assert said in result.methods
    assert [warning[:21] for warning in result.warnings] == ["Left out unreadable/1"]


def test_the_plots_hold_the_nights(result):
    (points,) = result.plot().data
    assert (points.x, points.y) == ((30, 20, 1, 15), (0, 20, 0, -10))
    assert result.plot().layout.shapes[1].y0 == 2.5
    assert len(result.plots) == 8
    with pytest.raises(ScreeningError, match="bland_altman, scatter"):
        result.plot("pie")


def test_every_scoring_option_is_taken_and_changes_no_label(command, tmp_path):
    assert vars(Options()).keys() <= signature(evaluate).parameters.keys()
    write_ring(tmp_path / "p/1", dips=30, labelled=30, depth=3.4)

    def run(*flags):
        return json.loads(command("evaluate", tmp_path, "--json", *flags).stdout)

    assert run()["events"]["tp"] == 30
    flags = "--hypopnea-drop=4", "--recovery=return", "--typing=paper", "--mounting=-x+z"
    strict = run(*flags, "--no-align", "--fell-asleep=600", "--woke=3000")
    assert (strict["events"]["tp"], strict["events"]["fn"]) == (0, 20)
    given = [4, "return", "paper", "-x+z", None, False, 600, 3000]
    assert [strict["settings"][name] for name in vars(Options())] == given
    assert "4 points to confirm" in strict["methods"]
    assert "20 labelled minutes in all" in strict["warnings"][0]


@pytest.fixture(scope="module")
def compared(nights):
    """A model in memory that saw one of the people, against the shipped one."""
    shipped = shipped_model("spo2")
    parameters = {**shipped.parameters, SEEN_KEY: seen_record(["false"], [])}
    model = replace(shipped, name=f"</script>{MARKUP}", parameters=parameters)
    return evaluate(nights, model, against="shipped", jobs=1, warn=print)


def test_two_models_on_the_same_nights(compared, result):
    assert compared.against.metrics["events"] == result.metrics["events"]
    assert list(compared.comparison.difference) == [0] * 12
    assert list(compared.nights.met) == ["", "name", "", "", ""]
    assert set(compared.nights.against_met) == {""}
    assert "same name for 1 of the 5 nights" in compared.methods
    assert "paired t intervals" in compared.methods
    assert result.comparison is None


def test_the_second_model_is_scored_by_itself(nights):
    shipped = shipped_model("decision")
    blind = {"decision": {**shipped.parameters["decision"], "intercept": -100}}
    found = evaluate(nights / "false", against=replace(shipped, parameters=blind), jobs=1)
    recall = found.comparison.loc["event_recall"]
    assert (recall.model, recall.against, recall.better) == (1, 0, None)
    assert list(found.nights.loc[0, ["events_per_hour", "against_events_per_hour"]]) == [30, 0]


def test_the_page_draws_offline_and_names_stay_text(compared, browser, tmp_path):  # noqa: F811
    compared.save(tmp_path)
    assert json.loads((tmp_path / "evaluation.json").read_text()) == compared.metrics
    for name in ("nights.csv", "events.csv"):
        assert pd.read_csv(tmp_path / name).person[0] == f"'{MARKUP}"
    with opened(browser, tmp_path / "evaluation.html") as page:
        assert page.locator(".chart .cartesianlayer > .subplot").count() == 8
        assert MARKUP in page.inner_text("#each")
        assert f"</script>{MARKUP}" in page.inner_text("#methods")
        assert "0.50 [0.01, 0.99] (1/2)" in page.inner_text("#cutoffs")
        page.evaluate("Plotly.Fx.hover('plot-scatter', [{curveNumber: 0, pointNumber: 0}])")
        assert MARKUP in page.locator("#plot-scatter .hovertext").text_content()
        assert page.locator("img").count() == 0


def test_the_outputs_replace_no_labels_and_are_never_read_as_labels(result, nights, tmp_path):
    with pytest.raises(ScreeningError, match="is an input"):
        result.save(nights / "false/1")
    night = shutil.copytree(nights / "false/1", tmp_path / "p/1")
    with pytest.raises(ScreeningError, match="not written by this command"):
        result.save(night)
    (night / "events.csv").unlink()
    for folder in (night, tmp_path / "out", tmp_path / "out"):
        result.save(folder)
    (entry,) = find_nights(tmp_path)
    assert (entry.labels, [path.name for path in entry.paths]) == (None, ["ring.csv"])


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"model": 3}, "not a model"),
        ({"use": "ring"}, "Give audio, spo2"),
        ({"labels": "mine"}, "must be auto"),
        ({"hypopnea_drop": 5}, "Give 3 or 4"),
        ({"model": [shipped_model("spo2")] * 2}, "--against"),
        ({"date_order": "xyz"}, "dmy"),
        ({"seed": -1}, "whole number"),
    ],
)
def test_bad_arguments_are_refused(given, said, nights):
    with pytest.raises(ScreeningError, match=said):
        evaluate(nights, **given)
