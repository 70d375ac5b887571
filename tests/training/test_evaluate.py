import json
import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from screening.errors import ScreeningError
from screening.simulate.night import write_night
from screening.training.agreement import compare, events_table, summarise
from screening.training.evaluate import evaluate
from screening.training.labels import Labels
from screening.training.wording import tables
from screening.values import Event


def test_a_case_worked_by_hand():
    truth = (Event(10, 20, "central"), Event(130, 20, "obstructive"), Event(250, 20, "hypopnea"))
    labels = Labels("experts", truth, known=((0, 360),))
    found = (Event(12, 20, "central"), Event(70, 10, "apnea"), Event(130, 20, "mixed"))
    scores = [
        compare(
            SimpleNamespace(person=person, night="1", data="recorded"),
            labels,
            probability=np.array([0.9, 0.6, 0.8, 0.1, np.nan, 0.2, 0.9]),
            decisions=np.array([1, 1, 1, 0, 0, 0, 1], bool),
            events=(*found, Event(370, 20, "apnea")),  # after the labels end
            index=index,
        )
        for person, index in (("a", 26), ("b", 32), ("c", None))
    ]
    results = summarise(scores)
    assert [results["windows"][name] for name in ("tp", "fp", "fn", "tn")] == [6, 3, 0, 6]
    assert results["scored_share"] == pytest.approx(5 / 6)
    events, nights = results["events"], results["nights"]
    assert [events[name] for name in ("tp", "fp", "fn")] == [6, 3, 3]
    assert (events["central_found_and_typed"], events["obstructive_found_and_typed"]) == (1, 0)
    assert [nights[name] for name in ("bias", "error", "declined")] == [-1, 3, 1]
    # The differences are -4 and 2, so the standard error is 3; t is 12.706 for two people.
    assert results["intervals"]["nights"]["bias"] == pytest.approx((-39.118, 37.118), abs=0.001)
    assert results["intervals"]["nights"]["error"] == (2, 4)
    every = results["all_windows"]
    assert [every[name] for name in ("tp", "fp", "fn", "tn")] == [6, 3, 3, 6]
    assert (results["unscored_minutes"], events["fn_unscored"]) == (3, 3)
    listed = events_table(scores[:1])
    assert list(listed.outcome) == ["match", "false", "match", "miss"]
    assert list(listed.scored) == [True, True, True, False]
    assert list(listed.overlap.dropna()) == pytest.approx([18 / 22, 1])
    assert list(listed.loc[2, ["reference_type", "type"]]) == ["obstructive", "mixed"]


def test_the_shipped_models_on_all_sensors(people, command, tmp_path):
    output = command("evaluate", people, "--out", tmp_path).stdout
    assert "simulated data, labels from construction" in output
    assert "Bland-Altman lower limit" in output
    results = json.loads((tmp_path / "evaluation.json").read_text())
    low, high = results["intervals"]["events"]["f1"]
    assert 0.7 < low <= results["events"]["f1"] <= high
    true_counts = [len(pd.read_csv(path)) for path in sorted(people.rglob("events.csv"))]
    references = pd.read_csv(tmp_path / "nights.csv").reference_per_hour
    assert list(references) == [1.5 * count for count in true_counts]
    outcomes = pd.read_csv(tmp_path / "events.csv").outcome
    assert (outcomes != "false").sum() == sum(true_counts)
    assert (outcomes == "match").sum() == results["events"]["tp"]


def test_belts_alone_get_no_perfect_minutes(people, tmp_path):
    for name in ("belt.csv", "events.csv", "night.json"):
        shutil.copy(people / "person-01/night-01" / name, tmp_path)
    result = evaluate(tmp_path, jobs=1, warn=print)
    metrics = result.metrics
    assert 0 < metrics["events"]["fn"] == metrics["events"]["fn_unscored"]
    assert (metrics["windows"]["f1"], metrics["scored_share"]) == (None, 0)
    assert 0 < metrics["all_windows"]["recall"] < 0.9
    assert metrics["declined"]["value"] == 1
    assert "only belts were used" in result.warnings[0]
    for table in tables(metrics).values():
        assert "100% of the labelled minutes were unscored" in table.note
    for figure in result.plots.values():
        assert "100% of minutes were unscored" in figure.layout.title.subtitle.text


def test_an_asleep_column_beside_the_signals_marks_the_sleep(command, tmp_path):
    (folder := tmp_path / "p/1").mkdir(parents=True)
    times_s = np.arange(0, 3600, 2)
    spo2 = 96 - np.interp(times_s % 120, [0, 35, 60, 70, 120], [0, 0, 6, 0, 0]).round()
    ring = pd.DataFrame({"time_s": times_s, "spo2": spo2, "asleep": (times_s >= 1200) * 1})
    ring.to_csv(folder / "ring.csv", index=False)
    events = pd.DataFrame({"onset_s": np.arange(1215, 3600, 120), "duration_s": 25})
    events.to_csv(folder / "events.csv", index=False)
    command("evaluate", tmp_path, "--out", tmp_path / "out")
    (row,) = pd.read_csv(tmp_path / "out/nights.csv").itertuples()
    assert (row.per_hour_of, row.labelled_minutes, row.reference_per_hour) == ("sleep", 40, 30)


def test_with_sleep_stages_both_sides_leave_out_waking(command, tmp_path):
    events = write_night(tmp_path / "p/1", hours=1.25, seed=3, events_per_hour=40, rate_hz=5000)
    (tmp_path / "p/1/hypnogram.csv").write_text("time_s,duration_s,stage\n0,1800,W\n1800,2700,N2\n")
    asleep = (events.onset_s + events.duration_s > 1800).sum()
    results = json.loads(command("evaluate", tmp_path, "--json", "--out", tmp_path / "out").stdout)
    (row,) = pd.read_csv(tmp_path / "out/nights.csv").itertuples()
    assert (row.per_hour_of, row.labelled_minutes, row.tp + row.fn) == ("sleep", 45, asleep)
    assert row.reference_per_hour == pytest.approx(asleep / 0.75, abs=0.01)
    assert row.events_per_hour == pytest.approx(
        60 * (row.tp + row.fp) / row.scored_minutes, rel=0.05
    )
    assert results["events"]["f1"] > 0.8


def test_spo2_is_never_tested_against_its_own_dips(people, command):
    arguments = "evaluate", people / "person-01/night-01", "--labels=desaturations", "--json"
    assert "spo2" not in json.loads(command(*arguments).stdout)["sensors"]
    with pytest.raises(ScreeningError, match="none can be used"):
        command(*arguments, "--use=spo2")


def test_labels_by_the_minute_and_people_the_shipped_model_saw_in_training(data, command, tmp_path):
    for name in ("C1.csv", "C1.minutes.csv", "D1.csv", "D1.minutes.csv"):
        shutil.copy(data / "hugcdn" / name, tmp_path / f"renamed{name}")
    results = json.loads(command("evaluate", tmp_path, "--json").stdout)
    assert results["windows"]["kappa"] > 0.6
    assert results["events"] is results["nights"] is None
    assert "trained on 2 of these 2 nights" in results["warnings"][0]
