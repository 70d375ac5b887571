"""Small files in the layouts of PSG-Audio, the Shenzhen set and APSAA."""

import datetime
import json
import re
from pathlib import Path
from urllib.parse import quote

import edfio
import numpy as np
import pandas as pd
import pytest
import soundfile

import screening
from screening.errors import ScreeningError
from screening.io.cohorts.find import find_nights, layout_notes
from screening.io.cohorts.public import PsgAudioNight
from screening.models.file import load_model
from screening.simulate.night import write_night

SECONDS = 1800
GUIDE = Path(__file__).parents[2] / "docs/evaluation.md"
NAMES = {"obstructive": "Obstructive Apnea", "central": "Central Apnea", "mixed": "Mixed Apnea"}


def clock(second):
    return f"{second // 3600 % 24:02}:{second // 60 % 60:02}:{second % 60:02}"


def write_psg_audio(root, number, sound, spo2, events, dead=()):
    name = f"0000099{number}-100507"
    (folder := root / "APNEA_EDF" / name).mkdir(parents=True)
    for piece, parts in enumerate(zip(np.split(sound, 2), np.split(spo2, 2), strict=True)):
        signals = [
            edfio.EdfSignal(parts[0], 5000, label="Mic", physical_range=(-1, 1)),
            *(edfio.EdfSignal(0 * parts[0], 5000, label=n, physical_range=(-1, 1)) for n in dead),
            edfio.EdfSignal(np.nan_to_num(parts[1]), 1, label="SpO2", physical_range=(0, 100)),
        ]
        start = datetime.time.fromisoformat(clock(22 * 3600 + piece * SECONDS // 2))
        edfio.Edf(signals, starttime=start).write(folder / f"{name}[00{piece + 1}].edf")
    scored = "".join(
        f'<Event Family="Respiratory" Type="{NAMES.get(kind, "Hypopnea").replace(" ", "")}" '
        f'Start="{onset}" Duration="{duration}"/>'
        for onset, duration, kind in events.to_numpy()
    )
    (root / "APNEA_RML").mkdir(exist_ok=True)
    (root / "APNEA_RML" / f"{name}.rml").write_text(
        '<PatientStudy xmlns="http://www.respironics.com/PatientStudy.xsd"><Segments>'
        f"{f'<Segment><Duration>{SECONDS // 2}</Duration></Segment>' * 2}</Segments>"
        '<ScoringData><Events><Event Family="Respiratory" Type="CheyneStokesRespiration" '
        'Start="400" Duration="600"/>'
        '<Event Family="Respiratory" Type="PeriodicRespiration" Start="1" Duration="300"/>'
        f'<Event Family="Nasal" Type="Snore" Start="3" Duration="2"/>{scored}</Events><StagingData>'
        '<UserStaging><S><Stage Type="Wake" Start="0"/><Stage Type="REM" Start="20"/></S>'
        '</UserStaging><MachineStaging><S><Stage Type="Wake" Start="500"/></S></MachineStaging>'
        "</StagingData></ScoringData></PatientStudy>"
    )


def write_shenzhen(root, number, sound, spo2, events, phone_late_s=0, said_late_s=0):
    """The phone starts `phone_late_s` after the oximeter, and `record_start` says `said_late_s`."""
    name, start = f"0{number}", 86400 - 300
    (folder := root / name).mkdir(parents=True)
    early = np.zeros(5000 * max(0, -phone_late_s))
    heard = np.concatenate([early, sound[5000 * max(0, phone_late_s) :]])
    soundfile.write(folder / f"{name}_phone.wav", heard, 5000)
    (folder / f"{name}_SpO2.csv").write_text(
        'relative position (hh:mm:ss.ms),absolute position (hh:mm:ss.ms),OSat ("%")\n'
        + "".join(
            f"{clock(at)}.000,{clock(start + at)}.000,{'-' if np.isnan(value) else int(value)}\n"
            for at, value in enumerate(spo2)
        )
    )
    for ending in ("HR.csv", "sleep_stage.csv", "recorder_1.wav"):
        (folder / f"{name}_{ending}").write_text("ignored")
    scored = [
        {"event_type": "hypo" if kind == "hypopnea" else "osa", "evnet_start": start + onset}
        | {"event_duration": duration, "sleep_stage": "N2"}
        for onset, duration, kind in events.to_numpy()
    ]
    labels = {
        "record_start": start + said_late_s,
        "awake_intervals": [[start, start + 20]],
        "events": scored,
    }
    (folder / f"{name}_annotation.json").write_text(json.dumps(labels))


def write_apsaa(root, number, sound, spo2, events):
    name = f"1{number}"
    (folder := root / name).mkdir(parents=True)
    soundfile.write(folder / f"{name}.wav", sound, 5000)
    readings = pd.DataFrame({"Signal": np.nan_to_num(spo2).repeat(3)})
    readings.to_csv(folder / f"{name}_SpO2_EG.csv", index=False)
    (folder / f"{name}_Annotations.csv").write_text(
        "Event_Name,Start_Time,Duration\nSnore,00:00:03,2\nNo Effort,00:00:09,5\n"
        "Desaturation,00:01:00,12\n"
        + "".join(f"{NAMES.get(k, 'Hypopnea')},{clock(o)},{d}\n" for o, d, k in events.to_numpy())
    )


WRITERS = pytest.mark.parametrize("write", [write_psg_audio, write_shenzhen, write_apsaa])


@pytest.fixture(scope="module")
def sleepers(tmp_path_factory):
    made = []
    for seed in range(2):
        folder = tmp_path_factory.mktemp("person")
        events = write_night(folder, hours=0.5, seed=seed, events_per_hour=45, rate_hz=5000)
        spo2 = pd.read_csv(folder / "spo2.csv").spo2.to_numpy(float).repeat(2)
        spo2[4] = np.nan
        made.append((soundfile.read(folder / "night.wav")[0], spo2, events))
    return made


@WRITERS
def test_a_cohort_reads_as_it_was_written(write, sleepers, tmp_path):
    _, spo2, events = sleepers[0]
    write(tmp_path / "download", 0, *sleepers[0])
    (entry,) = find_nights(tmp_path)
    night, truth = entry.load(), entry.truth()
    assert sum(part.source.duration_s for part in night.sound) == SECONDS == night.duration_s
    np.testing.assert_allclose(night.signals["spo2"].at(np.arange(SECONDS)), spo2, atol=0.01)
    assert [(e.onset_s, e.duration_s, e.type == "hypopnea") for e in truth.events] == [
        (onset, duration, kind == "hypopnea") for onset, duration, kind in events.to_numpy()
    ]
    awake = [(span.start_s, span.end_s) for span in truth.awake]
    assert awake == ([] if write is write_apsaa else [(0, 20)])


@WRITERS
def test_cut_off_labels_are_refused(write, sleepers, tmp_path):
    write(tmp_path, 0, *sleepers[0])
    (entry,) = find_nights(tmp_path)
    entry.labels.write_bytes(entry.labels.read_bytes()[:40])
    with pytest.raises(ScreeningError):
        entry.truth()


def test_apsaa_is_read_at_the_rate_that_it_states(sleepers, tmp_path):
    write_apsaa(tmp_path, 0, *sleepers[0])
    assert "SpO2 was taken at 3 Hz" in layout_notes(find_nights(tmp_path))[0]
    (rates := tmp_path / "Polygraph_Sampling_Rates.csv").write_text("Flow_EG,SpO2_EG\n100,6\n")
    (entry,) = find_nights(tmp_path)
    assert (entry.load().signals["spo2"].rate_hz, entry.notes) == (6, ())
    assert rates in entry.paths  # so that a cached night is read again when it changes
    rates.write_text("Flow_EG,SpO2_EG\n100,\n")
    with pytest.raises(ScreeningError, match="one rate for SpO2_EG"):
        entry.load()


def test_a_missing_hour_and_xml_entities_are_refused(sleepers, tmp_path):
    write_psg_audio(tmp_path, 0, *sleepers[0])
    next(tmp_path.rglob("*001].edf")).unlink()
    (entry,) = find_nights(tmp_path)
    with pytest.raises(ScreeningError, match=r"lacks hour \[001\]"):
        entry.load()
    entry.labels.write_text('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>')
    with pytest.raises(ScreeningError, match="not plain XML"):
        entry.truth()


def test_a_real_rml_has_the_published_counts(data):
    truth = PsgAudioNight("", "", (), labels=data / "formats/psg-audio/00000995-100507.rml").truth()
    counts = pd.Series([event.type for event in truth.events]).value_counts().to_dict()
    assert counts == {"hypopnea": 131, "obstructive": 67, "mixed": 13}
    assert (truth.awake[0].end_s, truth.awake[1].start_s) == (210, 870)


def check_training(model, results, labels, sleepers):
    origin = model.trained_on
    assert (origin.people, origin.data, origin.labels) == (2, "recorded", labels)
    assert results["events"]["tp"] + results["events"]["fn"] == sum(len(s[2]) for s in sleepers)
    assert results["events"]["f1"] > 0.7


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


@pytest.fixture(scope="module")
def one_candidate(tmp_path_factory):
    """These tests are of the layouts, and not of the search."""
    path = tmp_path_factory.mktemp("grid") / "grid.yaml"
    path.write_text("C: [1]\ngamma: [0.005]\nsearch_rows: 600\nfinal_rows: 1500\n")
    return path


@pytest.mark.parametrize(
    ("write", "labels"), [(write_shenzhen, "desaturations"), (write_apsaa, "experts")]
)
def test_a_cohort_trains_and_is_evaluated(write, labels, sleepers, one_candidate, cache, tmp_path):
    for number, sleeper in enumerate(sleepers):
        write(tmp_path, number, *sleeper)
    common = {"jobs": 1, "cache": cache, "warn": print}
    model = screening.train(tmp_path, labels=labels, grid=one_candidate, **common)
    check_training(model, screening.evaluate(tmp_path, model, **common).metrics, labels, sleepers)


def test_the_guides_commands_lead_from_a_download_to_the_page(
    sleepers, command, one_candidate, cache, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    # MLflow takes seconds a run, and has its own tests.
    monkeypatch.setattr("screening.training.tracking.check_tracking", lambda: None)
    monkeypatch.setattr("screening.training.run.record", lambda *_: "not recorded")
    Path("cache").symlink_to(cache)
    for number, sleeper in enumerate(sleepers):
        write_psg_audio(Path("PSG-Audio/V3"), number, *sleeper, dead=["Tracheal"])
        write_shenzhen(Path("Shenzhen/V5/Data"), number, *sleeper)
    for line in re.findall(r"(?m)^screening (\w+ (?:PSG-Audio|Shenzhen) .*)", GUIDE.read_text()):
        command(*line.split(), *(["--grid", one_candidate] if line.startswith("train") else []))
    results = {
        page.parent.name: json.loads(page.with_suffix(".json").read_text())
        for page in tmp_path.glob("*/evaluation.html")
    }
    for name in ("shenzhen", "room", "compared"):
        about = [results[name][key] for key in ("sensors", "labels", "people", "per_hour_of")]
        assert about == [["audio"], ["experts"], 2, ["sleep"]]
        assert results[name]["events"]["f1"] > 0.7
    # The neck microphone of these files is dead.
    assert results["neck"]["scored_share"] == 0
    assert "'Tracheal' as sound" in results["neck"]["methods"]
    assert results["compared"]["comparison"]["against"]["events"] == results["shenzhen"]["events"]
    own = screening.evaluate("PSG-Audio", "psg.model", jobs=1, cache=cache, warn=print)
    check_training(load_model(Path("psg.model")), own.metrics, "experts", sleepers)
    assert "very files of 2 of the 2 nights" in own.methods


def test_a_phone_that_started_late_is_aligned_with_the_labels(sleepers, command, tmp_path):
    write_shenzhen(tmp_path, 0, *sleepers[0], phone_late_s=100)
    results = json.loads(command("evaluate", tmp_path, "--use=audio", "--json").stdout)
    assert "were moved by" in results["warnings"][0]
    assert results["events"]["f1"] > 0.7


def evaluated(command, folder, *flags):
    return json.loads(command("evaluate", folder, "--use=audio", "--json", *flags).stdout)


@pytest.mark.parametrize("late_s", [900, -900])
def test_shenzhens_sound_starts_at_record_start(late_s, sleepers, command, tmp_path):
    sound, spo2, events = sleepers[0]
    write_shenzhen(tmp_path, 0, sound, spo2, events, phone_late_s=late_s, said_late_s=late_s)
    (entry,) = find_nights(tmp_path)
    night = entry.load()
    assert night.sound[0].start_s - night.signals["spo2"].start_s == late_s
    assert entry.truth().events[0].onset_s == events.onset_s[0] + max(0, -late_s)
    assert evaluated(command, tmp_path, "--no-align")["events"]["f1"] > 0.7


def test_apsaas_labels_are_checked_against_the_sound(sleepers, command, tmp_path):
    sound, spo2, events = sleepers[0]
    write_apsaa(tmp_path, 0, sound, spo2, events.assign(onset_s=events.onset_s + 150))
    results = evaluated(command, tmp_path)
    assert "its labels fit its sound only when moved by -1" in " ".join(results["warnings"])
    assert results["events"]["f1"] > 0.7


@pytest.mark.parametrize("place", ["V3/APNEA_RML_clean", "V1/APNEA_RML", "V3/APNEA_EDF"])
def test_psg_audio_as_browsers_save_it(place, sleepers, tmp_path):
    for number, sleeper in enumerate(sleepers):
        write_psg_audio(tmp_path / "V3", number, *sleeper)
    (tmp_path / place).mkdir(parents=True, exist_ok=True)
    for rml in list(tmp_path.rglob("*.rml")):
        rml.rename(tmp_path / place / rml.name)
    for part in list(tmp_path.rglob("*.edf")):
        folder = tmp_path / place if place.endswith("EDF") else part.parent
        part.rename(folder / quote(part.name))
    entries = find_nights(tmp_path / "V3")
    assert [entry.person for entry in entries] == ["00000990-100507", "00000991-100507"]
    assert [len(entry.truth().events) for entry in entries] == [len(s[2]) for s in sleepers]
    assert entries[0].load().duration_s == SECONDS
    assert ["APNEA_RML_clean" in note for note in layout_notes(entries)] == [True] * (
        "clean" in place
    )


def test_missing_last_parts_and_missing_labels_are_said(sleepers, command, tmp_path):
    for number, sleeper in enumerate(sleepers):
        write_psg_audio(tmp_path, number, *sleeper)
    next(tmp_path.rglob("00000990*002].edf")).unlink()
    next(tmp_path.rglob("00000991*.rml")).unlink()
    assert "Only 1 of this recording's 2 parts" in str(find_nights(tmp_path)[0].load().warnings[0])
    said = " ".join(evaluated(command, tmp_path, "--out", tmp_path / "out")["warnings"])
    assert "00000990-100507: only 1 of its 2 parts" in said
    assert "labelled from their desaturations: 00000991-100507" in said
    in_first_part = (sleepers[0][2].onset_s < SECONDS / 2).sum()
    reference = pd.read_csv(tmp_path / "out/nights.csv").reference_per_hour[0]
    assert reference == pytest.approx(3600 * in_first_part / (SECONDS / 2 - 20), abs=0.01)
