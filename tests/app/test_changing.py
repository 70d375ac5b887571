"""A night is a person and a span of time: copies, changes, damage and cancelled work."""

import json
import os
import shutil
import threading
from datetime import timedelta

import pytest

from screening.app import work
from screening.io.cohorts.entry import read_review
from tests.app.conftest import START, belt_csv, contents, kept, ring_csv, summary_of

NIGHT = "me/2025-03-14-2300"


def reviewed_onsets_s(folder, night):
    review = read_review(folder / night.removeprefix("/nights/") / "review.json", sound_start_s=0)
    return [event.onset_s for event in review.events]


def test_a_second_sensor_is_offered_to_the_night_and_joins_it_with_its_review(visitor, folder):
    night = visitor.add_night()
    visitor.ask("POST", f"{night}/review", onset_s=100, duration_s=20).raise_for_status()
    draft = visitor.draft(**{"belt.csv": belt_csv(START - timedelta(minutes=5))})
    assert "“me” already has this night" in visitor.text(draft)
    for unanswered in {"shown": ""}, {"shown": NIGHT}, {"shown": "you/x", "same": "replace"}:
        assert visitor.run(f"{draft}/score", **unanswered).path == draft
    assert kept(folder) == {NIGHT: ["ring.csv"]}
    joined = visitor.run(f"{draft}/score", shown=NIGHT, same="add").path
    assert kept(folder) == {"me/2025-03-14-2255": ["belt.csv", "ring.csv"]}
    assert summary_of(folder, joined)["sensors"].keys() == {"spo2", "effort"}
    assert reviewed_onsets_s(folder, joined) == [400]  # the night now starts 5 min earlier
    for gone in draft, night:
        back = visitor.ask("GET", gone, headers={"Accept": "text/html"})
        assert back.headers["location"].startswith("/people/me?")


def test_a_night_is_replaced_but_one_that_only_adjoins_it_is_not(visitor, folder):
    visitor.add_night()
    later = visitor.add_night({"later.csv": ring_csv(START + timedelta(hours=2))})
    draft = visitor.draft(**{"export.csv": ring_csv(minutes=45)})
    visitor.run(f"{draft}/score", shown=f"me/2025-03-15-0100 {NIGHT}", same="replace")
    assert kept(folder) == {NIGHT: ["export.csv"], later.removeprefix("/nights/"): ["later.csv"]}


def test_another_persons_night_at_the_same_time_is_no_copy(visitor, folder):
    visitor.add_night()
    draft = visitor.draft(**{"ring.csv": ring_csv()})
    visitor.ask("POST", f"{draft}/answer", person="Aiko")
    assert f"already part of the night {NIGHT}" in visitor.text(draft)
    assert visitor.run(f"{draft}/score", shown="").path == "/nights/Aiko/2025-03-14-2300"


def test_a_stored_copy_counts_once_is_marked_and_can_be_joined(visitor, folder):
    visitor.add_night()
    copy = visitor.add_night({"again.csv": ring_csv()})
    home = visitor.text("/")
    assert (home.count("Not counted: the same night"), "average of" in home) == (1, False)
    assert "This is the same night as 2025-03-14 23:00" in visitor.text(copy)
    visitor.run(f"{visitor.change(copy)}/score", shown=NIGHT, same="add")
    assert kept(folder) == {NIGHT: ["again.csv"]}


def test_a_night_gets_a_new_clock_times_asleep_and_sleeper(visitor, folder):
    night = visitor.add_night({"ring.csv": ring_csv(minutes=60)})
    visitor.ask("POST", f"{night}/review", onset_s=1000, duration_s=20)
    before, draft = contents(folder / NIGHT), visitor.change(night)
    assert "ot scored yet" not in visitor.text("/")  # nothing has been changed
    answers = {"starts.ring.csv": "2025-03-15T01:00", "fell_asleep": "01:10", "woke": "01:50"}
    visitor.ask("POST", f"{draft}/answer", person="Aiko", study_id="A<1>", **answers)
    assert "Changes not scored yet: ring.csv · Aiko" in visitor.text("/")
    assert (visitor.change(night), contents(folder / NIGHT)) == (draft, before)
    moved = visitor.run(f"{draft}/score").path
    assert kept(folder) == {"Aiko/2025-03-15-0100": ["ring.csv"]}
    assert summary_of(folder, moved)["sleep_period_s"] == [600, 3000]
    assert reviewed_onsets_s(folder, moved) == [1000]
    assert "Sleeper Aiko Study ID A<1>" in visitor.text(moved)
    again = visitor.run(f"{visitor.change(moved)}/score").path
    assert summary_of(folder, again)["sleep_period_s"] == [600, 3000]


def test_times_asleep_outside_the_night_are_refused_and_change_nothing(visitor, folder):
    draft = visitor.change(visitor.add_night())
    before = contents(folder / "me")
    visitor.ask("POST", f"{draft}/answer", fell_asleep="03:00")
    assert "none of the recording" in visitor.text(draft)
    visitor.ask("POST", f"{draft}/score")
    assert "none of the recording" in visitor.finish()["error"]
    assert contents(folder / "me") == before


@pytest.mark.parametrize("late", [timedelta(minutes=30), timedelta(days=3)])
def test_files_that_do_not_overlap_lead_to_the_clocks(visitor, late):
    draft = visitor.draft(**{"ring.csv": ring_csv(), "belt.csv": belt_csv(START + late)})
    assert "do not overlap in time" in visitor.text(draft)
    shown = f'name="starts.belt.csv" value="{(START + late).isoformat()}"'
    assert shown in visitor.ask("GET", draft).text
    visitor.ask("POST", f"{draft}/answer", **{"starts.belt.csv": "2025-03-14T23:01"})
    assert "do not overlap in time" not in visitor.text(draft)


def test_a_sensor_in_many_files_has_one_clock(visitor, folder):
    parts = {f"{n}.csv": belt_csv(START + timedelta(days=3, minutes=10 * n), 9) for n in range(4)}
    draft = visitor.draft(**parts, **{"ring.csv": ring_csv()})
    assert "Belt: when the first of 4 files began" in visitor.text(draft)
    visitor.ask("POST", f"{draft}/answer", **{"starts.effort": "2025-03-14T23:05"})
    assert "do not overlap in time" not in visitor.text(draft)
    assert summary_of(folder, visitor.run(f"{draft}/score").path)["recording_s"] == 44 * 60


def test_removing_a_file_keeps_the_other_clocks_and_the_sleeper(visitor):
    draft = visitor.draft(**{"ring.csv": ring_csv(), "belt.csv": belt_csv()})
    starts = dict.fromkeys(("starts.ring.csv", "starts.belt.csv"), "2025-06-01T22:00")
    visitor.ask("POST", f"{draft}/answer", person="Aiko", **starts)
    visitor.ask("POST", f"{draft}/remove", name="belt.csv")
    assert visitor.run(f"{draft}/score").path == "/nights/Aiko/2025-06-01-2200"


def test_a_deleted_night_leaves_its_drafts_but_what_was_added_stays(visitor, folder):
    night = visitor.add_night()
    untouched, changed = visitor.change(night), visitor.change(night)
    visitor.ask("PUT", changed, belt_csv(), name="belt.csv")
    visitor.ask("POST", f"{night}/delete").raise_for_status()
    assert [file.name for file in folder.rglob("*.csv")] == ["belt.csv"]
    assert visitor.ask("GET", untouched).status_code == 404


def test_a_night_is_changed_without_hard_links_and_keeps_the_users_folder(
    visitor, folder, monkeypatch
):
    def refuse(*_):
        raise PermissionError

    night = visitor.add_night()
    (folder / NIGHT / "photos").mkdir()
    (folder / NIGHT / "photos/cat.jpg").write_text("mine")
    monkeypatch.setattr(os, "link", refuse)
    visitor.run(f"{night}/score")
    assert (folder / NIGHT / "ring.csv").read_bytes() == ring_csv()
    assert (folder / NIGHT / "photos/cat.jpg").read_text() == "mine"


def test_trends_show_one_person_and_a_saved_copy_holds_no_key(visitor):
    visitor.add_night(person="Aiko")
    visitor.add_night({"ring.csv": ring_csv(START + timedelta(days=1))}, person="Bernd")
    for path in "/trends", "/files/trends.html":
        page = visitor.ask("GET", path, person="Aiko").text
        assert ("<b>Aiko</b>" in page, "Bernd" in page) == (True, False)
    assert visitor.key not in page


def test_each_damaged_file_costs_its_night_alone(visitor, folder, tmp_path):
    night = visitor.add_night()
    visitor.ask("POST", f"{night}/review", onset_s=100, duration_s=20)
    visitor.run(f"{visitor.change(night)}/score")
    visitor.ask("POST", f"{(draft := visitor.change(night))}/answer", study_id="7")
    visitor.run(f"{draft}/score")
    other = visitor.add_night({"ring.csv": ring_csv(START + timedelta(days=1))})
    summary = summary_of(folder, night)
    wrong = {"start": "soon", "events_per_hour": "many", "spo2": {"min": "low"}, "sensors": [1]}
    wrong |= {"severity": "grave", "scored_s": None, "laboratory_index": {"mean": 1}}
    cases = [("results/summary.json", json.dumps(summary | {k: v})) for k, v in wrong.items()]
    cases += [("results/summary.json", json.dumps(summary | {"odi3": float("nan")}))]
    stored = [*(path.relative_to(folder / NIGHT) for path in (folder / NIGHT).rglob("*.json"))]
    stored += ["results/report.html", "../../trends.html"]
    cases += [(name, text) for name in stored for text in ("", '{"version": 1, "ma', "[]")]
    for name, text in cases:
        shutil.copy(path := folder / NIGHT / name, tmp_path / "whole")
        path.write_text(text)
        assert other in visitor.ask("GET", "/").raise_for_status().text, (name, text[:30])
        for page in "/trends", night, f"{night}/review":
            assert visitor.ask("GET", page).status_code < 500, (name, text[:30], page)
        shutil.copy(tmp_path / "whole", path)


def test_a_damaged_night_is_listed_and_scored_again_with_its_review(visitor, folder):
    night = visitor.add_night()
    visitor.ask("POST", f"{night}/review", onset_s=100, duration_s=20)
    whole = summary_of(folder, night)
    for name in "results/summary.json", "reading.json", "../../trends.html":
        (folder / NIGHT / name).write_text("{")
    assert "Its results are damaged" in visitor.text("/")
    assert visitor.run(f"{night}/score").params["scored"] == "1"
    assert (summary_of(folder, night), reviewed_onsets_s(folder, night)) == (whole, [100])


def test_a_cancelled_job_leaves_the_night_and_the_draft(visitor, folder, monkeypatch):
    def scoring(*given, **named):
        begun.set()
        cancelled.wait(60)
        return score_files(*given, **named)

    draft = visitor.change(visitor.add_night())
    visitor.ask("POST", f"{draft}/answer", person="Aiko")
    before, score_files = contents(folder), work.score_files
    begun, cancelled = threading.Event(), threading.Event()
    monkeypatch.setattr(work, "score_files", scoring)
    visitor.ask("POST", f"{draft}/score")
    begun.wait(60)
    visitor.ask("POST", "/job/cancel").raise_for_status()
    cancelled.set()
    job = visitor.finish()
    assert (job["cancelled"], job["error"], job["location"]) == (True, None, None)
    assert contents(folder) == before
