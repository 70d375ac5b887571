"""The public names: their examples, and nights that are already in memory."""

import doctest
import inspect
import re
from datetime import UTC, datetime, time
from types import SimpleNamespace

import edfio
import numpy as np
import pandas as pd
import pytest

import screening
from screening import NightResult, ScreeningError, score_night
from screening.models.file import Model, shipped_model

TIME_S = np.arange(3600)
SPO2 = np.interp(
    TIME_S % 120, [60, 85, 100], [96, 90, 96]
).round()  # an event from 40 s of each 120
STAGES = ["W"] * 20 + ["N2"] * 100
FUNCTIONS = [score_night, screening.window_features, screening.train, screening.evaluate]
FUNCTIONS += [NightResult.plot]


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_the_example_runs_and_writes_nothing(function, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (examples,) = doctest.DocTestFinder().find(function, globs={})
    failed, tried = doctest.DocTestRunner().run(examples)
    assert (failed, tried > 2) == (0, True)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("function", [*FUNCTIONS, Model.save], ids=lambda f: f.__name__)
def test_every_parameter_is_described(function):
    section = inspect.getdoc(function).split("Parameters\n----------\n")[1].split("\n\n")[0]
    named = re.findall(r"\w+", " ".join(re.findall(r"(?m)^\S[^:\n]*", section)))
    assert sorted(named) == sorted(inspect.signature(function).parameters.keys() - {"self"})


CLOCK = pd.date_range("2025-03-04 23:05", periods=110, freq="30s")
HYPNOGRAMS = {
    "list": (STAGES, {}),
    "codes": (np.repeat([0.0, 4.0], [20, 100]), {"stage_codes": "aasm"}),
    "minutes": (tuple(STAGES[::2]), {"epoch_s": 60}),
    "epochs": (pd.DataFrame({"time_s": TIME_S[::30], "stage": STAGES}), {}),
    "spans": (pd.DataFrame({"onset": [0, 600], "duration": [600, 3000], "stage": ["W", "R"]}), {}),
    "elapsed": (pd.Series(STAGES, pd.to_timedelta(TIME_S[::30], unit="s")), {}),
}


@pytest.mark.parametrize("form", HYPNOGRAMS)
def test_stages_in_memory_give_the_ahi(form):
    hypnogram, options = HYPNOGRAMS[form]
    result = score_night(spo2=(SPO2, 1), hypnogram=hypnogram, **options)
    assert (result.summary["sleep_s"], result.ahi) == (3000, 30)
    assert result.events.onset_s.min() == pytest.approx(640, abs=5)


def test_stages_and_signals_may_each_be_a_file_or_in_memory(tmp_path):
    pd.DataFrame({"time_s": TIME_S, "spo2": SPO2}).to_csv(ring := tmp_path / "r.csv", index=False)
    HYPNOGRAMS["epochs"][0].to_csv(stages := tmp_path / "h.csv", index=False)
    for result in (
        score_night(ring, hypnogram=STAGES),
        score_night(spo2=(SPO2, 1), hypnogram=stages),
    ):
        assert result.summary["sleep_s"] == 3000


def test_a_missing_epoch_keeps_its_place():
    stages = [None] * 10 + [""] * 10 + ["N2"] * 80 + ["W"] * 20
    spans = score_night(spo2=(SPO2, 1), hypnogram=stages).scored.night.stages
    assert [(s.start_s, s.label) for s in spans] == [(600, "N2"), (3000, "W")]


def test_stages_with_a_clock_are_placed_by_the_start():
    stages = pd.Series(STAGES[10:], CLOCK)
    night = score_night(spo2=(SPO2, 1), hypnogram=stages, start="2025-03-04T23:00").scored.night
    assert [(s.start_s, s.label) for s in night.stages] == [(300, "W"), (600, "N2")]


@pytest.mark.parametrize(
    ("hypnogram", "cause"),
    [([], "is empty"), (3, "no list"), ([[1], [2, 3]], "no list"), (["x", "y"] * 60, "unknown")],
)
def test_what_is_no_hypnogram_is_refused(hypnogram, cause):
    with pytest.raises(ScreeningError, match=f"^hypnogram: .*{cause}"):
        score_night(spo2=(SPO2, 1), hypnogram=hypnogram)


def test_a_model_is_a_file_or_a_trained_one():
    assert score_night(spo2=(SPO2, 1), model=shipped_model("spo2")).events_per_hour == 30
    with pytest.raises(ScreeningError, match="not a model"):
        score_night(spo2=(SPO2, 1), model=object())


def stand_in(channels, annotations=(), first_time=0.0, **info):
    """What is read of an MNE Raw, at 1 Hz."""
    data = np.array(list(channels.values()), float)
    return SimpleNamespace(
        info={"sfreq": 1.0, "bads": [], "meas_date": None} | info,
        ch_names=list(channels),
        get_data=lambda picks: data[picks],
        first_time=first_time,
        annotations=[
            dict(zip(("onset", "duration", "description"), mark, strict=True))
            for mark in annotations
        ],
    )


def test_a_cropped_raw_keeps_its_clock_its_stages_and_its_bad_time():
    marks = [(100, 600, "Sleep stage W"), (700, 3000, "Sleep stage 2"), (3100, 600, "BAD_off")]
    measured = datetime(2025, 3, 4, 14, tzinfo=UTC)
    raw = stand_in({"SaO2": SPO2 / 100}, marks, 100.0, meas_date=measured, utc_offset="+09:00")
    result = score_night(raw)
    assert result.summary["start"] == "2025-03-04T23:01:40"
    assert result.summary["scored_s"] == pytest.approx(3000, abs=30)
    assert list(result.events.onset_s) == pytest.approx(range(640, 3000, 120), abs=5)
    assert score_night(raw, hypnogram=["N2"] * 120).events.onset_s[0] < 60


def test_a_raws_channels_are_chosen_by_name_and_never_from_its_bads():
    raw = stand_in({"SpO2": 0 * SPO2 + 97, "Aux": SPO2}, bads=["SpO2"])
    assert score_night(raw, channels={"spo2": "Aux"}).events_per_hour == 30
    for options, cause in [
        ({}, "no known signal"),
        ({"channels": {"spo2": "SpO2"}}, "among its bads"),
        ({"channels": {"spo2": "Aux", "chest": "Belt"}}, "no channel 'Belt'"),
        ({"spo2": (SPO2, 1)}, "cannot be mixed"),
    ]:
        with pytest.raises(ScreeningError, match=cause):
            score_night(raw, **options)


def test_an_edf_scores_the_same_through_mne(tmp_path):
    """MNE turns microvolts into volts, and resamples SpO2 so that it rings around a drop-out."""
    mne = pytest.importorskip("mne")
    fast_s = np.arange(3600 * 50) / 50
    flow = 200 * np.sin(np.pi * fast_s / 2) * np.where(abs(fast_s % 120 - 52) < 12, 0.02, 1)
    signals = [
        edfio.EdfSignal(
            np.where(TIME_S // 30 == 33, 0, SPO2), 1, label="SpO2", physical_dimension="uV"
        ),
        edfio.EdfSignal(60.0 + TIME_S % 7, 1, label="Pulse", physical_dimension="bpm"),
        edfio.EdfSignal(flow, 50, label="Airflow", physical_dimension="uV"),
    ]
    marks = [edfio.EdfAnnotation(600, 3000, "Sleep stage 2")]
    recording = edfio.Recording(startdate=CLOCK[0].date())
    edf = edfio.Edf(signals, starttime=time(23, 10), recording=recording, annotations=marks)
    edf.write(path := tmp_path / "night.edf")
    direct = score_night(path).summary
    through = score_night(mne.io.read_raw_edf(path, preload=True, verbose="error")).summary
    assert (direct["ahi"], direct["pulse"]["max"], direct["spo2"]["min"]) == (30, 66, 90)
    assert through | {"files": None} == direct | {"files": None}


def test_the_plot_shows_unscored_time_and_loses_no_dip_of_a_long_trace(monkeypatch):
    monkeypatch.setattr("screening.scoring.figure.MOST_POINTS", 100)
    spo2 = np.where(TIME_S >= 3000, np.nan, SPO2)
    result = score_night(spo2=(spo2, 1), hypnogram=STAGES)
    traces = {trace.name: trace for trace in result.plot().data}
    assert traces["not scored"].base[0] == pytest.approx(50, abs=0.5)
    assert (traces["N2"].base, traces["N2"].x) == ((10,), (50,))
    assert len(traces["spo2"].y) <= 100
    assert (np.nanmin(traces["spo2"].y), np.nanmax(traces["spo2"].y)) == (90, 96)
    assert "no index" in score_night(spo2=(SPO2[:600], 1)).plot().layout.title.text
    with pytest.raises(ScreeningError, match="not in the night"):
        result.plot(4000)
