import json
import shutil
from datetime import datetime
from pathlib import Path

import pandas as pd
import pytest

from screening.cohort import run
from screening.cohort.run import Choices, night_folders, score_cohort
from screening.errors import ScreeningError
from screening.io.cohorts.entry import About, NightEntry, write_answers
from screening.scoring.options import Options
from tests.app.conftest import ring_csv


def write_spo2(folder, dips_an_hour, minutes=60):
    """A level of 96 with dips to 88, each 40 s long."""
    dip = [95, 94, 93, 92, 91, 90, 89, 88, 88, 88, 88, 88, 88, 88, 89, 90, 92, 94, 95, 96]
    cycle = [96] * (1800 // dips_an_hour - 25) + dip + [96] * 5
    values = (cycle * dips_an_hour)[: 30 * minutes]
    folder.mkdir(parents=True, exist_ok=True)
    table = pd.DataFrame({"time_s": range(0, 2 * len(values), 2), "spo2": values})
    table.to_csv(folder / "spo2.csv", index=False)


@pytest.fixture
def nights(tmp_path):
    for name, dips in {"p01/1": 10, "p01/2": 20, "p02/1": 30}.items():
        write_spo2(tmp_path / "nights" / name, dips)
    return tmp_path / "nights"


def computed(nights, choices=None):
    results = score_cohort(nights, nights.parent / "out", choices or Choices(), jobs=1)
    return [name for name, result in results.items() if not result.reused]


def test_a_bad_night_is_listed_and_the_others_finish(cli, nights, tmp_path):
    write_spo2(nights / "=p03" / "short", 10, minutes=10)
    (nights / "p02" / "2").mkdir()
    (nights / "p02" / "2" / "night.wav").touch()
    done = cli("cohort", "nights", "--out", "out", "--jobs", 2, cwd=tmp_path)
    assert done.returncode == 2
    assert "p02/2" in done.stderr
    assert "Traceback" not in done.stderr
    table = pd.read_csv(tmp_path / "out" / "summary.csv")
    assert table.person.tolist() == ["'=p03", "p01", "p01", "p02", "p02"]
    assert table.status.tolist() == ["unscorable", "scored", "scored", "scored", "failed"]
    assert table.odi3[1:4].tolist() == pytest.approx([10, 20, 30], abs=1)
    assert "empty" in table.error[4]
    summary = json.loads((tmp_path / "out" / "p02" / "1" / "summary.json").read_text())
    assert summary["events_per_hour"] == table.events_per_hour[3]
    assert "p01/2/report.html" in (tmp_path / "out" / "trends.html").read_text()


def test_only_what_changed_is_computed(nights, tmp_path):
    assert len(computed(nights)) == 3
    assert computed(shutil.copytree(nights, tmp_path / "moved")) == []
    write_spo2(nights / "p02" / "2", 15)
    assert computed(nights) == ["p02/2"]
    write_spo2(nights / "p01" / "1", 12)
    (tmp_path / "out" / "p01" / "2" / "report.html").unlink()
    assert computed(nights) == ["p01/1", "p01/2"]
    assert len(computed(nights, Choices(options=Options(recovery="return")))) == 4
    assert len(computed(nights)) == 4


def test_other_code_or_other_answers_compute_again(nights, monkeypatch):
    computed(nights)
    write_answers(nights / "p02/1", {"time_unit": "s"})
    assert computed(nights) == ["p02/1"]
    monkeypatch.setattr(run, "package_digest", lambda: "edited")
    assert len(computed(nights)) == 3
    (nights / "p02/1/reading.json").write_text("{")
    results = score_cohort(nights, nights.parent / "out", Choices(), jobs=1)
    assert [name for name, result in results.items() if hasattr(result, "cause")] == ["p02/1"]


def test_each_person_gets_a_result_over_their_nights(cli, nights, tmp_path):
    computed(nights)
    table = pd.read_csv(tmp_path / "out/summary.csv")
    people = pd.read_csv(tmp_path / "out/people.csv", index_col="person")
    assert people.nights.to_dict() == {"p01": 2, "p02": 1}
    mean = people.events_per_hour["p01"]
    assert mean == pytest.approx(table.events_per_hour[:2].mean(), abs=0.2)
    alone = cli("cohort", nights / "p01", "--out", tmp_path / "alone", "--jobs=1")
    assert f"Over 2 nights: {mean:g} events per hour of recording" in alone.stdout
    assert "taken to be of one person, p01" in alone.stderr


def test_an_interrupted_run_resumes(nights, monkeypatch):
    write = run.write_with_report

    def interrupted(result, folder, report):
        if folder.name == "2":
            raise KeyboardInterrupt
        write(result, folder, report)

    with monkeypatch.context() as patch:
        patch.setattr(run, "write_with_report", interrupted)
        with pytest.raises(KeyboardInterrupt):
            computed(nights)
    assert computed(nights) == ["p01/2", "p02/1"]


def test_someone_else_s_table_is_not_overwritten(nights, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "summary.csv").write_text("person,night,weight\n")
    with pytest.raises(ScreeningError, match="not written by this command"):
        computed(nights)


def test_any_names_give_distinct_folders_inside_the_output():
    names = ["..", "../x", "/x", "a/b", "a_b", "A_B", "", "summary.csv", "被験者", "x" * 999, "NUL"]
    folders = night_folders([NightEntry(name, name, ()) for name in names])
    assert len({str(folder).lower() for folder in folders}) == len(names)
    assert all(len(f.parts) == 2 and f.parts[0][0] not in "./" for f in folders)
    assert folders[7].parts[0] != "summary.csv"
    assert not folders[-1].name.startswith("NUL")  # a device on Windows
    assert folders[8] == Path("被験者", "被験者")


def test_a_cluster_gives_the_local_results_though_a_worker_is_killed(cluster, nights, tmp_path):
    for night in range(2, 7):
        write_spo2(nights / "p02" / str(night), 6 * night)
    victim = next(iter(cluster.workers.values()))
    remote = score_cohort(
        nights,
        tmp_path / "remote",
        Choices(),
        scheduler=cluster.address,
        progress=lambda *_: victim.kill(),  # when the first night is done
    )
    assert victim.wait(10) != 0
    local = score_cohort(nights, tmp_path / "local", Choices(), jobs=1)
    assert [one.summary for one in remote.values()] == [one.summary for one in local.values()]
    for table in (tmp_path / "local").rglob("*.csv"):
        twin = tmp_path / "remote" / table.relative_to(tmp_path / "local")
        assert twin.read_bytes() == table.read_bytes()


def test_copies_count_once_and_the_sleepers_own_answers_are_used(tmp_path):
    starts = {"a/1": (1, 23, 0), "a/copy": (1, 23, 5), "a/2": (2, 23, 0), "b/1": (1, 23, 0)}
    for name, start in starts.items():
        (night := tmp_path / "nights" / name).mkdir(parents=True)
        ring = ring_csv(datetime(2025, 3, *start), minutes=40 if "copy" in name else 50)
        (night / "ring.csv").write_bytes(ring)
    write_answers(night, {}, About(fell_asleep="23:15", study_id="S-<7>"))
    warnings, out = [], tmp_path / "out"
    score_cohort(tmp_path / "nights", out, Choices(), jobs=1, warn=warnings.append)
    table = pd.read_csv(out / "summary.csv", dtype={"copy_of": str}, keep_default_na=False)
    assert table.copy_of.tolist() == ["", "", "1", ""]
    assert table.scored_s.tolist() == pytest.approx([3000, 3000, 2400, 2100], abs=10)
    assert pd.read_csv(out / "people.csv").nights.tolist() == [2, 1]
    assert warnings == ["a/copy is the same night as 1, which counts for both."]
    assert "Not counted: the same night as 1" in (out / "trends.html").read_text()
    assert "<b>b</b></span>" in (report := (out / "b/1/report.html").read_text())
    assert "<b>S-&lt;7&gt;</b>" in report
