"""A refitted decision counts as its laboratory does, on a night that it has not seen."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from screening import ScreeningError, score_night
from screening.cohort.parallel import Workers
from screening.io.cohorts.find import find_nights
from screening.models.decision import DECISION_KEY, deciding_model, stored_decision
from screening.models.file import load_model, shipped_model
from screening.models.search import Grid
from screening.training.decision import DecisionNight, fit_decision, sensor_sets
from screening.training.fit import Design
from screening.training.labels import LabelRule, Labels
from screening.training.recipe import Recipe
from screening.training.run import describe_outcome, suited_experiment, train_nights
from screening.values import Event
from tests.scoring.findings import HOUR, SHIPPED, decided, flow, oximeter, train
from tests.scoring.test_night import breathing
from tests.simulate.signals import dips_after, spo2_trace


def graded_oximeter(seed):
    """35 dips an hour, from those that the SVM doubts to those that it is sure of, in no order."""
    svms = np.random.default_rng(seed).permutation(np.linspace(-3, 2, 35))
    each = [oximeter([event], 3, svm) for event, svm in zip(train(35), svms, strict=True)]
    return replace(each[0], observations=tuple(one.observations[0] for one in each)), svms


def labelled(findings, events, person="a", **more):
    labels = Labels("experts", tuple(events), ((0, HOUR),), **more)
    return list(
        sensor_sets(DecisionNight(person, {f.source: f for f in findings}, labels, SHIPPED))
    )


@pytest.mark.parametrize("count", [8, 31])
def test_the_count_follows_a_laboratory_that_counts_fewer_or_more(count):
    nights = []
    for seed in range(3):
        spo2, svms = graded_oximeter(seed)
        noisy = svms + np.random.default_rng(seed).normal(0, 2, 35)
        nights += labelled([spo2], [train(35)[at] for at in np.argsort(-noisy)[:count]])
    refitted, new = fit_decision(nights), graded_oximeter(9)[0]
    assert len(decided(new).events) == 19  # those whose log odds are over -0.76
    assert len(decided(new, decision=refitted).events) == pytest.approx(count, abs=1)
    mean = refitted.errors["oximeter"].mean(count, 0, 0)
    assert abs(mean - count) < abs(SHIPPED.errors["oximeter"].mean(count, 0, 0) - count)


def test_the_weights_learn_which_candidates_count_and_each_set_of_sensors_gets_its_count():
    long, short = train(17, every_s=200), train(17, first_s=200, every_s=200, duration_s=11)
    sensors = flow(falls=long + short), oximeter()
    refitted = fit_decision([night for _ in range(3) for night in labelled(sensors[:1], long)])
    assert decided(sensors[0]).events == ()
    events = decided(sensors[0], decision=refitted).events
    assert [event.onset_s for event in events] == [event.onset_s for event in long]
    assert refitted.weights["dip_svm"] == SHIPPED.weights["dip_svm"]
    assert [night.sensors for night in labelled(sensors, long)] == ["flow", "spo2", "flow+spo2"]


def test_time_awake_and_labels_by_the_minute_are_honoured():
    spo2 = oximeter(train(35))
    (half,) = labelled([spo2], train(35)[18:], awake=((0, 1850),))
    assert (len(half.table), half.table.label.all()) == (17, True)
    minutes = [Event(60 * at, 60, "event") for at in range(30)]
    (by_minute,) = labelled([spo2], minutes, by_minute=True)
    assert (by_minute.reference, by_minute.table.label.sum()) == (30, 17)


def write_night(folder, seed, sensors):
    """The laboratory counts each of 30 falls an hour, and every other one dips by only 2 points."""
    onsets_s = 100 + 115 * np.arange(30) + np.random.default_rng(seed).integers(0, 30, 30)
    events = [Event(float(at), 16, "hypopnea") for at in onsets_s]
    dips = [dips_after([event], 2 + 2 * (at % 3 == 0))[0] for at, event in enumerate(events)]
    columns = {"time_s": np.arange(HOUR), "airflow": breathing(events, 0.6, seed=seed).values[::5]}
    columns["spo2"] = spo2_trace(dips, HOUR, period_s=1, drift=0).values
    folder.mkdir(parents=True)
    pd.DataFrame(columns)[["time_s", *sensors]].to_csv(folder / "night.csv", index=False)
    rows = [(event.onset_s, event.duration_s, event.type) for event in events]
    table = pd.DataFrame(rows, columns=["onset_s", "duration_s", "type"])
    table.to_csv(folder / "events.csv", index=False)
    return folder / "night.csv"


def trained(tmp_path, sensors, recipe):
    for seed in range(3):
        write_night(tmp_path / "nights" / f"p{seed}" / "1", seed, sensors)
    entries = find_nights(tmp_path / "nights")
    experiment = suited_experiment(entries, "default", recipe, print)
    design = Design(experiment, Grid(C=(1,), gamma=(0.01,)), recipe.sound)
    return train_nights(entries, tmp_path / "lab.model", recipe, design, Workers(tmp_path, 1))


@pytest.mark.parametrize(("sensors", "kind"), [(["spo2"], "spo2"), (["airflow"], "decision")])
def test_training_without_sound_moves_the_index_to_the_laboratorys(tmp_path, sensors, kind):
    outcome = trained(tmp_path, sensors, Recipe())
    new, model = write_night(tmp_path / "new", 9, sensors), tmp_path / "lab.model"
    assert (load_model(model).kind, score_night(new).events_per_hour < 20) == (kind, True)
    result = score_night(new, model=model)
    assert result.events_per_hour == pytest.approx(30, abs=3)
    assert "shipped" not in json.dumps(result.summary["models"])
    assert "cross-validated over people" in "".join(describe_outcome(outcome))


def test_the_decision_never_learns_from_labels_that_were_made_from_spo2(tmp_path):
    with pytest.raises(ScreeningError, match="only from experts"):
        trained(tmp_path, ["airflow"], Recipe(LabelRule("desaturations")))


def test_a_decision_of_its_own_outranks_one_in_an_spo2_model_and_that_one_a_sound_models():
    held = {DECISION_KEY: SHIPPED.to_json()}
    sound, spo2, own = (
        replace(shipped_model("spo2"), kind=kind, parameters=held)
        for kind in ("sound", "spo2", "decision")
    )
    assert (deciding_model([sound, spo2, own]), deciding_model([sound, spo2])) == (own, spo2)
    assert deciding_model([shipped_model("sound")]) is shipped_model("decision")


@pytest.mark.parametrize(
    "damage",
    [
        lambda stored: stored.pop("weights"),
        lambda stored: stored["weights"].update(dip=float("nan")),
        lambda stored: stored["errors"].pop("airflow"),
        lambda stored: stored["errors"]["oximeter"].update(sd_least=0),
        lambda stored: stored["errors"]["oximeter"].update(power=500),
        lambda stored: stored["answer"].update(negative_up_to=0.9),
    ],
)
def test_a_damaged_decision_is_refused(damage):
    damage(stored := SHIPPED.to_json())
    with pytest.raises(ScreeningError, match="invalid decision settings"):
        stored_decision(replace(shipped_model("decision"), parameters={DECISION_KEY: stored}))
