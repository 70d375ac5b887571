from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from screening.errors import ScreeningError
from screening.models.file import TrainedOn, load_model, save_model, shipped_model
from screening.models.search import Grid, load_grid
from screening.scoring.apnea_type.classify import Typer, type_events
from screening.scoring.apnea_type.features import typing_features
from screening.sensors.respiration.detect import prepare_respiration
from screening.simulate.sensors import magnet_field
from screening.training.apnea_type import DEFAULT_GRID, TypingNight, train_typing, typing_table
from screening.training.fit import describe_training
from screening.values import Desaturation, Event, Night, Signal
from tests.conftest import ROOT
from tests.simulate.signals import envelope, regular_breathing


def apnea(onset_s, end_s, kind="apnea"):
    return Event(onset_s, end_s - onset_s, kind)


def night(**signals):
    return Night(signals)


EFFORTS = envelope((100, 124, 0.12), (300, 324, 0), (500, 512, 0), (512, 524, 0.3))
APNEAS = [apnea(onset_s, onset_s + 24) for onset_s in (100, 300, 500)]
TRUE_TYPES = ["obstructive", "central", "mixed"]
SIMULATED = TrainedOn("simulated", "built", "construction", 4, 4)


def typed(events, belts, *, model=None, rule="model", **options):
    effort = prepare_respiration(belts.signals).effort
    return type_events(
        events, Typer(effort, None, (), model or shipped_model("typing"), rule), **options
    )


def types(*args, **options):
    return [event.type for event in typed(*args, **options)]


@pytest.mark.parametrize("decides", ["rhythm", "svm"])
@pytest.mark.parametrize("wide_s", [0, 3])
@pytest.mark.parametrize("source", ["magnet", "chest", "slow"])
def test_each_type_is_told_with_its_evidence(source, wide_s, decides):
    belt = regular_breathing(EFFORTS, rate_hz=1 if source == "slow" else 10)
    belts = night(magnet=magnet_field(belt)) if source == "magnet" else night(chest=belt)
    model = shipped_model("typing")
    model = replace(model, parameters={**model.parameters, "decides": decides})
    events = [apnea(event.onset_s - wide_s, event.end_s + wide_s) for event in APNEAS]
    found = typed(events, belts, model=model)
    assert [event.type for event in found] == TRUE_TYPES
    assert all(0.5 <= event.confidence < 1 and event.evidence for event in found)


def test_the_papers_rule_knows_no_mixed_apnea():
    found = types(
        APNEAS, night(chest=regular_breathing(envelope((300, 324, 0), (500, 512, 0)))), rule="paper"
    )
    assert found == ["obstructive", "central", "central"]


def test_an_apnea_stays_untyped_where_the_belt_is_missing_or_noisy():
    values = regular_breathing(EFFORTS).values
    values[2950:3200] = np.nan
    event = typed(APNEAS, night(chest=Signal(values, 10)))[1]
    assert (event.type, str(event.evidence[-1])) == (
        "apnea",
        "the belt could not be read at the time",
    )
    assert types(APNEAS, night(chest=regular_breathing(EFFORTS, noise=0.2))) == ["apnea"] * 3


@pytest.mark.parametrize("wiring", [1, -1])
def test_opposed_belts_show_an_obstruction_too_weak_for_either(wiring):
    chest = regular_breathing(envelope((300, 332, 0.055)), noise=0.002)

    def with_abdomen(size):
        abdomen = wiring * regular_breathing(envelope((300, 332, size)), noise=0.002, seed=1).values
        return typed([apnea(300, 332)], night(chest=chest, abdomen=Signal(abdomen, 10)))[0]

    assert with_abdomen(0.055).type == "central"
    assert with_abdomen(-0.055).type == "obstructive"
    assert "against each other" in str(with_abdomen(-0.055).evidence[-1])


def test_a_heard_hypopnea_without_effort_was_an_apnea():
    events = [replace(event, type="hypopnea") for event in APNEAS]
    belt = regular_breathing(EFFORTS)
    assert types(events, night(chest=belt)) == ["hypopnea", "central", "mixed"]
    assert types(events, night(chest=belt), by_sound=False) == ["hypopnea"] * 3
    efforts = [event.effort for event in typed(events, night(chest=belt), by_sound=False)]
    assert efforts == ["continued", "unknown", "unknown"]


@pytest.mark.parametrize(
    ("lags_s", "depth"), [((-3, 30), 6), ((0, 22), 3), ((45,), 3), ((46,), np.nan)]
)
def test_the_spo2_feature_keeps_the_meaning_that_stored_models_know(lags_s, depth):
    dips = [Desaturation(0, 124 + lag_s, 200, 3 * (at + 1)) for at, lag_s in enumerate(lags_s)]
    effort = prepare_respiration({"chest": regular_breathing()}).effort
    features = typing_features(APNEAS[:1], effort, None, dips)
    assert features.fall_per_s[0] == pytest.approx(depth / 24, nan_ok=True)


def built_table(kinds):
    tables = []
    for person in range(4):
        events = [apnea(40 + 50 * at, 60 + 50 * at, kinds[at % len(kinds)]) for at in range(16)]
        spans = [(event.onset_s, event.end_s, 0.1 + 0.1 * person) for event in events]
        still_s = {"obstructive": 0, "central": 20, "mixed": 10}
        spans += [(event.onset_s, event.onset_s + still_s[event.type], 0) for event in events]
        belts = night(
            chest=regular_breathing(envelope(*spans), period_s=3.5 + 0.3 * person, seed=person)
        )
        tables.append(
            typing_table(TypingNight(str(person), "1", belts, tuple(events)), seed=person)
        )
    return pd.concat(tables, ignore_index=True)


def test_a_trained_model_types_a_new_belt(tmp_path):
    trained = train_typing(
        built_table(TRUE_TYPES), grid=Grid((1, 10), (0.03,)), trained_on=SIMULATED
    )
    assert set(trained.candidates.svm) == {"still_at_first", "effort_later"}
    assert ((trained.held_out.probability > 0.5) == trained.held_out.label).mean() > 0.95
    confusion = pd.DataFrame(trained.model.metrics["confusion"]).T
    # Each of four people has 16 apneas, whose types take turns.
    assert confusion.sum(axis=1).to_dict() == {"obstructive": 24, "central": 20, "mixed": 20}
    assert np.trace(confusion) >= 60
    printed = [line.split()[:4] for line in describe_training(trained)[-3:]]
    assert printed == [[kind, *map(str, row)] for kind, row in confusion.iterrows()]
    save_model(trained.model, tmp_path / "typing.model")
    model = load_model(tmp_path / "typing.model")
    assert types(APNEAS, night(chest=regular_breathing(EFFORTS, seed=9)), model=model) == TRUE_TYPES


def test_two_types_are_enough_to_train():
    table = built_table(["obstructive", "central"])
    model = train_typing(table, grid=Grid((10,), (0.01,)), trained_on=SIMULATED).model
    assert types(APNEAS[:2], night(chest=regular_breathing(EFFORTS)), model=model) == TRUE_TYPES[:2]


def test_one_type_alone_trains_nothing():
    empty = typing_table(TypingNight("p", "1", night(), tuple(APNEAS)))
    for table in (built_table(["obstructive"]), empty):
        with pytest.raises(ScreeningError, match="typing needs"):
            train_typing(table, trained_on=SIMULATED)


def test_the_default_grid_is_the_one_in_the_models_folder():
    assert load_grid(ROOT / "models" / "typing.yaml") == DEFAULT_GRID
