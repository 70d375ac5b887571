"""Files of many nights, dropped together."""

from datetime import datetime, timedelta

from screening.app.drafts import examine, sort_files
from screening.app.store import Plan
from tests.app.conftest import START, belt_csv, kept, ring_csv

DAY = timedelta(days=1)
DAY_FIRST = "%d/%m/%Y %H:%M:%S"


def clockless(minutes=2, level=95):
    rows = (f"{at},{level + at % 3}" for at in range(0, 60 * minutes, 2))
    return "\n".join(["time_s,spo2", *rows]).encode()


def nights_in(folder, files, **options):
    """Sort files, given by their paths in a dropped folder, and name each night's."""
    names = {
        f"{number}{path[-4:]}" if "/" in path else path: path for number, path in enumerate(files)
    }
    for name, path in names.items():
        (folder / name).write_bytes(files[path])
    Plan(origins=names).save(folder)
    found = sort_files(folder, **options)
    nights = [sorted(str(file.origin) for file in night.files) for night in found.nights]
    return nights, [str(file.origin) for file in found.unplaced]


def test_sensors_and_parts_are_grouped_by_their_clocks(tmp_path):
    files = {
        "z.csv": ring_csv(START, 5),
        "after-a-break.csv": ring_csv(START + timedelta(hours=3), 5),
        "nap.csv": ring_csv(START + timedelta(hours=15), 5),
        "a.csv": ring_csv(START + DAY, 5),
        "belt.csv": belt_csv(START + DAY + timedelta(hours=2), 2),
        "cut_20250315233000.dat": b"\0\1\2",
        "unknown.csv": clockless(),
    }
    assert nights_in(tmp_path, files) == (
        [
            ["after-a-break.csv", "z.csv"],
            ["nap.csv"],
            ["a.csv", "belt.csv", "cut_20250315233000.dat"],
        ],
        ["unknown.csv"],
    )


def test_a_file_without_a_clock_goes_with_its_folder(tmp_path):
    files = {"m/1/ring.csv": ring_csv(START, 5), "m/2/ring.csv": ring_csv(START + DAY, 5)}
    nights, unplaced = nights_in(
        tmp_path, files | {"m/2/x.csv": clockless(), "m/3/x.csv": clockless()}
    )
    assert (nights, unplaced) == ([["m/1/ring.csv"], ["m/2/ring.csv", "m/2/x.csv"]], ["m/3/x.csv"])


def test_folders_without_clocks_are_a_night_each(tmp_path):
    files = {"m/1/a.csv": clockless(), "m/1/events.csv": b"onset_s\n1", "m/2/a.csv": clockless(3)}
    assert nights_in(tmp_path, files) == ([["m/1/a.csv", "m/1/events.csv"], ["m/2/a.csv"]], [])


def test_loose_files_without_clocks_are_split_only_when_asked(tmp_path):
    files = {"mon.csv": clockless(), "tue.csv": clockless(level=92)}
    assert nights_in(tmp_path, files) == ([], ["mon.csv", "tue.csv"])
    assert examine(tmp_path).may_be_a_night_each
    assert nights_in(tmp_path, files, by_name=True) == ([["mon.csv"], ["tue.csv"]], [])


def test_a_break_of_five_hours_does_not_split_one_night(tmp_path):
    parts = {"a.csv": ring_csv(START, 5), "b.csv": ring_csv(START + timedelta(hours=5), 5)}
    nights_in(tmp_path, parts)
    assert not examine(tmp_path).several


def test_a_folder_is_scored_and_dropping_it_again_adds_only_what_is_new(visitor, folder):
    def drop(files):
        draft = visitor.draft()
        for path, content in files.items():
            where, name = path.rsplit("/", 1)
            visitor.ask("PUT", draft, content, name=name, folder=where).raise_for_status()
        return draft

    first = datetime(2025, 4, 2, 23)  # 02/04 and 03/04 are two days of April, not of two months
    files = {f"ring/{n}/data.csv": ring_csv(first + n * DAY, stamp=DAY_FIRST) for n in (0, 1)}
    draft = drop(files | {"ring/manual.pdf": b"%PDF", "ring/trends.html": b"", "ring/0/x.png": b""})
    assert "These files hold 2 nights" in visitor.text(draft)
    assert visitor.run(f"{draft}/score", person="Aiko").params["scored"] == "2"
    assert kept(folder) == {f"Aiko/2025-04-0{day}-2300": ["data.csv"] for day in (2, 3)}

    files["ring/1/belt.csv"] = belt_csv(first + DAY)
    files["ring/2/data.csv"] = ring_csv(first + 2 * DAY, header="Time,SpO2 left,SpO2 right")
    files["ring/3/data.csv"] = ring_csv(first + 3 * DAY)
    home = visitor.run(f"{drop(files)}/score", person="Aiko")
    assert (home.params["known"], home.params["scored"]) == ("1", "2")
    assert list(kept(folder).values()) == [["data.csv"], ["belt.csv", "data.csv"], ["data.csv"]]
    assert "Not scored yet: data" in (text := visitor.text(home.path))
    assert "The average of 3 nights" in text


def test_two_sensors_of_different_days_are_scored_apart_when_asked(visitor, folder):
    draft = visitor.draft(**{"ring.csv": ring_csv(), "belt.csv": belt_csv(START + DAY)})
    assert "They are different nights" in visitor.text(draft)
    visitor.run(f"{draft}/score", apart="times")
    assert kept(folder) == {"me/2025-03-14-2300": ["ring.csv"], "me/2025-03-15-2300": ["belt.csv"]}


def test_another_night_added_to_a_kept_one_does_not_take_its_place(visitor, folder):
    night = visitor.add_night()
    visitor.ask("POST", f"{night}/review", onset_s=100, duration_s=20)
    draft = visitor.change(night)
    visitor.ask("PUT", draft, ring_csv(START - DAY), name="before.csv")
    visitor.run(f"{draft}/score")
    assert kept(folder) == {
        "me/2025-03-13-2300": ["before.csv"],
        "me/2025-03-14-2300": ["ring.csv"],
    }
    assert [path.parent.name for path in folder.rglob("review.json")] == ["2025-03-14-2300"]
