"""The personal model: what teaches it, when it is used, and when it goes."""

import json
import shutil
from dataclasses import replace
from datetime import timedelta
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import soundfile

from screening.app import personal
from screening.app.marks import Review
from screening.app.store import SavedNight
from screening.app.work import CancelledError
from screening.cohort.parallel import backend
from screening.dsp.threads import interruptible
from screening.io.cohorts.entry import write_review
from screening.messages import Message
from screening.models.file import SHIPPED
from screening.models.search import Grid, search_svm
from screening.scoring.clocks import different_nights
from screening.simulate.night import write_night
from screening.training.fit import GRIDS
from screening.values import Event
from tests.app.conftest import START, contents, ring_csv, summary_of

SPELL_S, SPELL_GAIN = 22, 0.35
NOT_VALIDATED = "has not been validated on recorded nights"


def sleeper(folder, day, hours):
    """Simulate a night that also has shallow spells, with neither a gasp nor a dip after them.

    Return its files, the onset and duration of every event, and the onsets of the spells.
    """
    events = write_night(folder, hours=hours, seed=day, person=1, events_per_hour=18, snr_db=24)
    sound, rate_hz = soundfile.read(folder / "night.wav", dtype="float32")
    spans = events[["onset_s", "duration_s"]].to_numpy().tolist()
    gains, spells_s, at_s = np.ones(len(sound) // rate_hz), [], 60
    while at_s < len(gains) - 60:
        if all(not onset - 25 - SPELL_S < at_s < onset + length + 45 for onset, length in spans):
            gains[at_s : at_s + SPELL_S] = SPELL_GAIN
            spells_s.append(at_s)
            at_s += 100 + at_s % 41
        at_s += 1
    sound *= np.interp(np.arange(len(sound)) / rate_hz, np.arange(len(gains)), gains)
    soundfile.write(folder / "night.wav", sound, rate_hz)
    stamp = f"2025-03-{day:02}_23-00-00"
    files = {f"{stamp}.{kind}": name for kind, name in (("wav", "night.wav"), ("csv", "spo2.csv"))}
    return SimpleNamespace(
        files={new: (folder / name).read_bytes() for new, name in files.items()},
        events=spans + [[at_s, SPELL_S] for at_s in spells_s],
        spells_s=spells_s,
    )


def overlap(onset_s, duration_s, spans):
    return any(
        onset_s < at_s + length_s and at_s < onset_s + duration_s for at_s, length_s in spans
    )


def answer_truly(visitor, folder, night, events):
    """Answer each mark, and add the events that have none."""
    marks = Review(folder / night.removeprefix("/nights/")).marks
    asked = [(mark.onset_s, mark.duration_s) for mark in marks if mark.kind != "random"]
    for mark in marks:
        span = {"onset_s": mark.onset_s, "duration_s": mark.duration_s}
        yes = mark.kind != "random" and overlap(*span.values(), events)
        verdict = "accepted" if yes else "rejected"
        visitor.ask("POST", f"{night}/review", id=mark.id, verdict=verdict, **span)
    for onset_s, duration_s in (event for event in events if not overlap(*event, asked)):
        visitor.ask("POST", f"{night}/review", onset_s=onset_s, duration_s=duration_s)


def spells_found(folder, night, spells_s):
    found = pd.read_csv(folder / night.removeprefix("/nights/") / "results/events.csv")
    spans = found[["onset_s", "duration_s"]].to_numpy()
    return sum(overlap(at_s, SPELL_S, spans) for at_s in spells_s)


def sound_model_of(folder, night):
    return next(m for m in summary_of(folder, night)["models"] if m["kind"] == "sound")


def test_answers_teach_a_model_that_wins_and_scores_the_next_night(
    visitor, server, folder, tmp_path, monkeypatch
):
    """Only the answers say that the spells are events: the ring and the shipped model miss them."""
    # The shipped model's own C and gamma. Choosing among four takes most of a minute.
    monkeypatch.setitem(GRIDS, "default", replace(GRIDS["default"], C=(1,), gamma=(0.012,)))
    made = [sleeper(tmp_path / str(day), day, 0.55) for day in (1, 2)]
    nights = [visitor.add_night(one.files) for one in made]
    for night, one in zip(nights, made, strict=True):
        assert spells_found(folder, night, one.spells_s) <= 0.2 * len(one.spells_s)
        answer_truly(visitor, folder, night, one.events)
    shutil.copytree(folder / "me/2025-03-01-2300", folder / "me/2025-03-01-2300-2")

    def cancel_while_reading(step, done):
        steps.append((step, done))
        if steps.count(("Reading sound", 0)) == 2:  # within the first night
            raise CancelledError

    steps, before = [], contents(folder)
    with pytest.raises(CancelledError):
        personal.train(server.store, "me", cancel_while_reading)
    assert contents(folder) == before

    assert "Train my model" in visitor.text("/")
    visitor.run("/people/me/train")
    stored = json.loads((folder / "me/personal.json").read_text())
    assert stored["better"] == "personal"
    assert stored["personal"]["kappa"] > 0.75 > 0.5 > stored["shipped"]["kappa"]
    assert list(stored["lessons"]) == ["2025-03-01-2300", "2025-03-02-2300"]  # and not the copy
    assert "from the user's review and their desaturations" in stored["warnings"][0]
    learned = visitor.text("/").split("What it learned from")[1].split("What each night")[0]
    assert learned.count("from your answers, and elsewhere the ring's dips") == 2
    assert "根拠はご自身の回答と" in visitor.text("/", lang="ja")

    following = sleeper(tmp_path / "3", 3, 0.25)
    sound = {name: data for name, data in following.files.items() if name.endswith(".wav")}
    night = visitor.add_night(sound)
    assert sound_model_of(folder, night)["name"] == "personal"
    assert sound_model_of(folder, night)["trained_on"]["data"] == "recorded"  # for all it can tell
    by_own_model = spells_found(folder, night, following.spells_s)
    assert by_own_model >= 0.6 * len(following.spells_s) > 2
    assert any(NOT_VALIDATED in warning for warning in summary_of(folder, night)["warnings"])
    assert NOT_VALIDATED in visitor.text(f"{night.replace('nights', 'files')}/results/report.html")
    assert "may do worse" not in visitor.text("/")

    visitor.ask("POST", "/people/me/model", on="0")
    visitor.run(f"{night}/score")
    assert sound_model_of(folder, night)["name"] != "personal"
    assert spells_found(folder, night, following.spells_s) < by_own_model
    visitor.ask("POST", "/people/me/model", on="1")

    visitor.ask("POST", f"{night}/delete")
    shutil.move(folder / "me/2025-03-02-2300", folder / "me/renamed")
    assert personal.models_for(folder / "me") == [folder / "me/personal.model"]
    assert personal.learned_from(folder / "me", server.store.night("me", "renamed"))
    shutil.move(folder / "me/renamed", folder / "away")
    assert personal.models_for(folder / "me") == []
    assert "learned from a night that is no longer here" in visitor.text("/")
    shutil.move(folder / "away", folder / "me/renamed")
    visitor.ask("POST", "/nights/me/renamed/delete")
    assert [path.name for path in folder.glob("me/personal*")] == ["personal.note.json"]
    assert "Your own model was deleted, since a night" in visitor.text("/")


def test_a_search_can_be_cancelled_between_its_fits():
    def cancel():
        calls.append(None)
        if len(calls) == 3:
            raise CancelledError

    calls, rows = [], pd.DataFrame({"x": np.arange(40.0)})
    with pytest.raises(CancelledError), backend(1), interruptible(cancel):
        search_svm(rows, rows.x % 2 == 0, np.arange(40) // 10, Grid((1, 3), (0.1,)))


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clip")
    write_night(folder, hours=0.04)
    return {"2025-03-01_23-00-00.wav": (folder / "night.wav").read_bytes()}


def store_earlier_model(home, better="personal"):
    """Write a model as the release before wrote it, which did not list its nights."""
    metrics = {"kappa": 0.5, "recall": 0.6, "precision": None}
    stored = {"version": 1, "nights": 1, "better": better, "personal": metrics, "shipped": metrics}
    (home / "personal.json").write_text(json.dumps(stored | {"warnings": ["In English."]}))
    shutil.copy(SHIPPED / "sound.model", home / "personal.model")


def test_an_earlier_model_goes_with_any_night_that_has_sound(visitor, folder, clip):
    heard = visitor.add_night(clip)
    rings = [visitor.add_night({"r.csv": ring_csv(START + timedelta(days), 5)}) for days in (0, 1)]
    store_earlier_model(folder / "me", better=None)
    assert personal.models_for(folder / "me") == []
    store_earlier_model(folder / "me")
    assert "In English" not in visitor.text("/", lang="ja")
    visitor.ask("POST", f"{rings[0]}/delete")
    assert personal.models_for(folder / "me") == [folder / "me/personal.model"]
    assert personal.models_for(folder / "guest") == []
    visitor.ask("POST", f"{heard}/delete")
    assert not (folder / "me/personal.model").exists()
    visitor.ask("POST", f"{rings[1]}/delete")
    assert contents(folder) == {}


def test_a_damaged_model_is_passed_over_and_can_be_deleted(visitor, folder, clip):
    visitor.add_night({"ring.csv": ring_csv(minutes=5)})
    home = folder / "me"
    for name, content in [
        ("personal.json", b"[]"),
        ("personal.json", b'{"version": 1, "nights": 1, "better": 0, "personal": 1, "shipped": 1}'),
        ("personal.model", (SHIPPED / "spo2.model").read_bytes()),
        ("personal.model", (SHIPPED / "sound.model").read_bytes()[:5000]),
    ]:
        store_earlier_model(home)
        (home / name).write_bytes(content)
        assert personal.models_for(home) == []
        assert "Your own model is damaged" in visitor.text("/")
    visitor.add_night(clip)
    visitor.ask("POST", "/people/me/model/delete")
    assert list(home.glob("personal*")) == []


def stored_night(folder, day=1, sound_s=3600, ring_s=3600, both_s=3600, odi3=20, warnings=()):
    """A night as its summary describes it. A sensor's seconds are None if it was not worn."""
    worn = {"sound": sound_s, "spo2": ring_s}
    sensors = {name: {"scored_s": time_s} for name, time_s in worn.items() if time_s is not None}
    summary = {"start": (START + timedelta(day)).isoformat(), "recording_s": 7200, "odi3": odi3}
    summary |= {"sensors": sensors, "scored_s": both_s, "warnings": list(warnings)}
    return SavedNight(folder / str(day), summary)


def test_training_is_offered_only_where_it_can_work(tmp_path):
    def obstacle(**night):
        nights = [stored_night(tmp_path, day, **night) for day in (1, 2)]
        return str(personal.training_obstacle(personal.prospects(nights)))

    clock = SimpleNamespace(timer=SimpleNamespace(name=Message("the belt")))
    assert obstacle() == "None"
    for useless in (
        {"sound_s": None},
        {"sound_s": 0},
        {"ring_s": None},
        {"both_s": 7200},  # one after the other
        {"warnings": [str(different_nights(clock, clock))]},
    ):
        assert obstacle(**useless) == "More such nights needed: 2"
    assert "share 40 min" in obstacle(sound_s=1200)
    assert "too few events: 6" in obstacle(odi3=3)
    events = [Event(60 * minute, 15, "event") for minute in range(10)]
    for reviewed_s, expected in (600, "share 20 min"), (1800, "None"):
        for day in "12":
            write_review(tmp_path / day / "review.json", events, [(0, reviewed_s)], sound_start_s=0)
        assert expected in obstacle(ring_s=None)
    assert obstacle(sound_s=0) == "More such nights needed: 2"


def test_a_failed_training_says_why_and_is_not_offered_again(visitor, folder):
    """The summaries promise sound that the files do not hold."""
    nights = [visitor.add_night({"r.csv": ring_csv(START + timedelta(days))}) for days in (0, 1)]
    assert "Train my model" not in visitor.text("/")
    for path in folder.rglob("summary.json"):
        summary = json.loads(path.read_text())
        summary["sensors"]["sound"] = summary["sensors"]["spo2"]
        path.write_text(json.dumps(summary))
    for path in folder.rglob("r.csv"):
        path.write_bytes(b"")
    assert "Train my model" in visitor.text("/")
    visitor.ask("POST", "/people/me/train")
    assert "2025-03-14-2300 was left out: r.csv: is empty" in visitor.finish()["error"]
    assert "Train my model" not in visitor.text("/")
    assert "学習に使える夜がありませんでした" in (page := visitor.text("/", lang="ja"))
    assert "is empty" not in page
    visitor.ask("POST", f"{nights[0]}/review", onset_s=100, duration_s=20)
    assert "Train my model" in visitor.text("/")
