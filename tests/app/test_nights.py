"""Adding, keeping and deleting nights."""

import html
import re
import threading
from datetime import datetime, timedelta

from screening.app import personal
from screening.app.store import entry
from screening.io.cohorts.find import find_nights
from tests.app.conftest import START, contents, ring_csv
from tests.io.channels.waves import FLOW, SPO2, write_table


def test_train_finds_the_nights_and_reads_them_with_the_answers(visitor, folder):
    ambiguous = ring_csv(datetime(2025, 3, 4, 22), stamp="%d/%m/%Y %H:%M:%S")
    draft = visitor.draft(**{"ring.csv": ambiguous})
    assert "On which date" in visitor.ask("GET", draft).text
    visitor.ask("POST", f"{draft}/answer", date_order="dmy")
    visitor.ask("POST", f"{draft}/score", person="Aiko")
    visitor.finish()
    visitor.ask("POST", f"{visitor.add_night()}/review", onset_s=100, duration_s=20)
    visitor.draft(**{"unfinished.csv": ring_csv()})
    aiko, me = find_nights(folder)
    assert (aiko.name, me.name) == ("Aiko/2025-03-04-2200", "me/2025-03-14-2300")
    assert [file.name for file in aiko.files] == ["ring.csv"]
    assert aiko.files[0].read_bytes() == ambiguous
    assert aiko.load().start == datetime(2025, 3, 4, 22)
    assert (me.labels, me.review.name) == (None, "review.json")
    assert "Aiko/2025-03-04-2200/results/report.html" in (folder / "trends.html").read_text()


def test_a_column_is_asked_for(visitor):
    draft = visitor.draft(**{"ring.csv": ring_csv(header="Time,SpO2 left,SpO2 right")})
    assert 'name="channels.spo2" value="SpO2 left"' in visitor.ask("GET", draft).text
    visitor.ask("POST", f"{draft}/answer", **{"channels.spo2": "SpO2 left"})
    assert "Ready to score" in visitor.ask("GET", draft).text


def test_a_column_that_was_passed_over_is_named_until_it_is_explained(visitor, tmp_path):
    table = write_table(tmp_path / "a.csv", ("SpO2", SPO2), ("Aux", FLOW))
    draft = visitor.draft(**{"a.csv": table.read_bytes()})
    assert "'Aux' looks like" in visitor.text(draft)
    visitor.ask("POST", f"{draft}/answer", ignore="Other, Aux")
    page = visitor.text(draft)
    assert ("Ready to score" in page, "'Aux' looks like" in page) == (True, False)


def test_an_error_is_the_commands_own_sentence(visitor, cli, tmp_path):
    (tmp_path / "empty.csv").touch()
    said = cli("score", "empty.csv", cwd=tmp_path).stderr.removeprefix("Error: ").strip()
    draft = visitor.draft(**{"empty.csv": b""})
    assert f">{said}<" in html.unescape(visitor.ask("GET", draft).text)
    visitor.ask("POST", f"{draft}/score")
    assert visitor.finish()["error"] == said


def test_nothing_is_replaced_by_a_namesake(visitor, folder):
    first = visitor.add_night()
    draft = visitor.draft(**{"ring.csv": ring_csv()})
    assert "“me” already has this night" in visitor.ask("GET", draft).text
    assert visitor.ask("PUT", draft, b"other", name="ring.csv").status_code == 409
    visitor.ask("POST", f"{draft}/score", person=" ME ")
    assert visitor.finish()["location"].startswith(f"{first}-2?")
    assert [path.read_bytes() for path in folder.rglob("ring.csv")] == [ring_csv()] * 2


def test_deleting_the_last_night_leaves_nothing(visitor, folder):
    nights = [visitor.add_night({"ring.csv": ring_csv(START + timedelta(days))}) for days in (0, 1)]
    (folder / "me/personal.model").write_text("learned from these nights")
    visitor.ask("POST", f"{nights[0]}/delete")
    assert [night.night for night in find_nights(folder)] == ["2025-03-15-2300"]
    assert "2025-03-14" not in (folder / "trends.html").read_text()
    visitor.ask("POST", f"{nights[1]}/delete")
    assert contents(folder) == {}


def test_nights_cannot_change_under_a_running_job(visitor, monkeypatch):
    night, release = visitor.add_night(), threading.Event()
    monkeypatch.setattr(personal, "train", lambda *_: release.wait(60))
    visitor.ask("POST", "/people/me/train")
    assert visitor.ask("POST", f"{night}/delete").status_code == 409
    assert '"busy":true' in visitor.ask("GET", "/").text
    release.set()
    visitor.finish()
    assert visitor.ask("POST", f"{night}/delete").status_code == 200


def test_a_note_that_names_a_flag_points_to_its_field(visitor):
    belt = "time_s,effort\n" + "".join(f"{at / 10},{at % 40}\n" for at in range(1200))
    page = visitor.ask("GET", visitor.draft(**{"ring.csv": ring_csv(), "belt.csv": belt.encode()}))
    (note,) = re.findall("No clock was found in belt.csv.*", page.text)
    assert ("Correct a clock" in note, "--start" in note) == (True, False)
    assert "When belt.csv began" in page.text


def test_the_check_asks_for_fans_to_be_off(visitor):
    assert "Switch fans off" in visitor.ask("GET", "/check").text


def test_the_column_and_the_codes_of_the_stages_are_asked_for(visitor, folder):
    rows = ["start,end,stage_watch,stage_ring"]
    rows += ["23:00:00,23:05:00,1,4", "23:05:00,23:20:00,4,4", "23:20:00,23:40:00,6,1"]
    draft = visitor.draft(**{"ring.csv": ring_csv(), "watch.csv": "\n".join(rows).encode()})
    assert 'name="stage_column" value="stage_watch"' in visitor.ask("GET", draft).text
    visitor.ask("POST", f"{draft}/answer", stage_column="stage_watch")
    asked = visitor.ask("GET", draft).text
    assert 'name="stage_codes" value="health-connect"' in asked
    assert 'type="text" name="stage_codes"' in asked
    assert visitor.ask("POST", f"{draft}/answer", stage_codes="1=nap").is_client_error
    visitor.ask("POST", f"{draft}/answer", stage_codes="1=W, 4=N2, 6=REM")
    assert "Ready to score" in visitor.ask("GET", draft).text
    (kept,) = (folder / ".screening-drafts").iterdir()
    assert [stage.label for stage in entry(kept).load().stages] == ["W", "N2", "REM"]


def test_a_night_without_a_clock_is_named_in_the_pages_language(visitor, tmp_path):
    visitor.add_night({"a.csv": write_table(tmp_path / "a.csv", ("SpO2", SPO2)).read_bytes()})
    assert re.search(r"Added \d{4}-\d\d-\d\d", visitor.text("/"))
    assert "added" not in visitor.text("/", lang="ja").lower()
