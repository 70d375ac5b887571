import pytest
from hypothesis import given
from hypothesis import strategies as st

from screening.errors import ScreeningError
from screening.io.cohorts.entry import read_truth, write_answers
from screening.io.cohorts.find import find_nights, layout_notes
from screening.values import Event


def found(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()
    return {
        night.name: ([file.name for file in night.files], night.labels and night.labels.name)
        for night in find_nights(root)
    }


def test_people_and_nights_without_the_clutter(tmp_path):
    scored = ("events.csv", "windows.csv", "summary.json")
    assert found(
        tmp_path,
        *("README.md", "被験者/mon/a.m4a", "被験者/mon/ring.csv", "被験者/mon/.DS_Store"),
        *("被験者/list.csv", "p02/1/night.wav", "p02/1/events.csv", "p02/2/night.wav"),
        *(f"p02/1/out/{name}" for name in scored),
        *(f"p02/2/{name}" for name in scored),
    ) == {
        "p02/1": (["night.wav"], "events.csv"),
        "p02/2": (["night.wav"], None),  # our own events are not the truth
        "被験者/mon": (["a.m4a", "ring.csv"], None),
    }


@pytest.mark.parametrize(
    ("files", "names"),
    [
        (["mon/a.wav", "tue/a.wav"], ["me/mon", "me/tue"]),
        (["C1.csv", "C1.minutes.csv", "D1.csv", "D1.minutes.csv"], ["C1/C1", "D1/D1"]),
        (["O2Ring_0301.csv", "O2Ring_0302.csv"], ["me/O2Ring_0301", "me/O2Ring_0302"]),
        (["1.wav", "1.csv", "2.wav", "2.csv"], ["me/1", "me/2"]),
        (["night.wav", "spo2.csv", "belt.csv"], ["home/me"]),
        (["Memo 4.m4a", "O2Ring_0301.csv"], ["home/me"]),
    ],
)
def test_shallower_layouts(tmp_path, files, names):
    assert list(found(tmp_path / "home/me", *files)) == names


def test_unpaired_files_are_not_guessed_at(tmp_path):
    with pytest.raises(ScreeningError, match="which share a night"):
        found(tmp_path, "Memo 1.m4a", "Memo 2.m4a", "O2Ring_0301.csv", "O2Ring_0302.csv")


def test_nothing_there(tmp_path):
    with pytest.raises(ScreeningError, match="holds no nights"):
        find_nights(tmp_path)
    with pytest.raises(ScreeningError, match="cannot be read"):
        find_nights(tmp_path / "absent")


def test_a_manifest_joins_rows_and_keeps_names_as_text(tmp_path):
    (tmp_path / "list.csv").write_text(
        "Person,night,audio,spo2,labels,data,ahi\n"
        "007,1,a.wav,a.csv,e.csv,assembled,12.5\n007,1,b.wav,,,,\n8,1,,c.csv,,,\n"
    )
    first, second = find_nights(tmp_path / "list.csv")
    assert (first.name, first.ahi, first.labels) == ("007/1", 12.5, tmp_path / "e.csv")
    assert (first.data, second.data) == ("assembled", "recorded")
    assert first.roles["audio"] == (tmp_path / "a.wav", tmp_path / "b.wav")
    assert second.files == (tmp_path / "c.csv",)


def test_labels_keep_breathing_events_and_refuse_strange_ones(tmp_path):
    path = tmp_path / "events.csv"
    path.write_text("onset_s,duration_s,type\n90,12,Central Apnoea\n5,9,desaturation\n7,10,hypo\n")
    assert read_truth(path).events == (Event(7, 10, "hypopnea"), Event(90, 12, "central"))
    path.write_text("onset_s,duration_s,type\n")
    assert read_truth(path).events == ()
    path.write_text("onset_s,duration_s,type\n90,12,Atempause\n")
    with pytest.raises(ScreeningError, match="unknown event type 'Atempause'"):
        read_truth(path)


@given(
    st.sampled_from(["onset_s,duration_s,type\n", "minute,apnea\n"]),
    st.text('0123456789,.-:e\n"nafi ', max_size=40),
)
def test_any_labels_are_read_or_refused(tmp_path_factory, header, rows):
    path = tmp_path_factory.mktemp("labels") / "events.csv"
    path.write_text(header + rows)
    try:
        events = read_truth(path).events
    except ScreeningError:
        return
    assert all(0 <= event.onset_s <= event.end_s < 1e8 for event in events)


def test_a_manifest_may_list_several_files_in_every_row(tmp_path):
    (tmp_path / "list.csv").write_text("person,night,file\np1,a,w.csv;x.csv\np2,b,y.csv;z.csv\n")
    files = [[file.stem for file in night.files] for night in find_nights(tmp_path / "list.csv")]
    assert files == [["w", "x"], ["y", "z"]]


@pytest.mark.parametrize(
    ("files", "guessed"),
    [
        (["ann/a.wav", "bob/a.wav"], True),
        (["site/ann/1/a.wav", "site/bob/1/a.wav"], True),
        (["ann.edf", "bob.edf"], True),
        (["ann/1/a.wav", "ann/2/a.wav"], False),
        (["ann/a.wav"], False),
        (["C1.csv", "C1.minutes.csv", "D1.csv", "D1.minutes.csv"], False),
    ],
)
def test_taking_nights_for_one_persons_is_said(tmp_path, files, guessed):
    found(tmp_path, *files)
    notes = layout_notes(find_nights(tmp_path))
    assert [note.startswith("2 nights are taken to be of one person") for note in notes] == [
        True
    ] * guessed


def test_a_nights_review_and_answers_are_among_its_paths(tmp_path):
    assert found(tmp_path, "me/1/a.wav", "me/1/review.json") == {"me/1": (["a.wav"], None)}
    write_answers(tmp_path / "me/1", {"rate_hz": 10})
    (night,) = find_nights(tmp_path)
    assert [path.name for path in night.paths] == ["a.wav", "review.json", "reading.json"]


def test_stages_beside_their_night_belong_to_it_and_two_lists_are_both_kept(tmp_path):
    found(tmp_path / "flat", "a.csv", "a.events.csv", "a.stages.csv", "b.csv", "b.events.csv")
    nights = find_nights(tmp_path / "flat")
    assert [night.hypnogram and night.hypnogram.name for night in nights] == ["a.stages.csv", None]
    names = ["hypnogram-auto.csv", "hypnogram-expert.csv", "ring.csv"]
    assert found(tmp_path / "tree", *(f"p/1/{name}" for name in names)) == {"p/1": (names, None)}


def test_an_asleep_column_of_labels_is_used_or_named(tmp_path):
    (path := tmp_path / "labels.csv").write_text("minute,apnea,asleep\n0,0,1\n1,0,0\n2,1,True\n")
    assert [(span.start_s, span.end_s) for span in read_truth(path).awake] == [(60, 120)]
    path.write_text("onset_s,duration_s,asleep\n10,20,1\n")
    assert "asleep column of labels.csv was not used" in read_truth(path).notes[0]


@pytest.mark.parametrize(
    "text",
    [
        'Onset (s),Duration (s),Event\ns,s,-\n"1,061",12.5 s,Hypopnea\n90.5,9,Desaturation\n',
        "onset_s;duration_s;type\n1.061;12,5;hypopnea\n90,5;9;arousal\n",
        "onset_s,duration_s,type\n0:17:41,12.5,hypopnea\n",
    ],
)
def test_labels_as_a_spreadsheet_saves_them(tmp_path, text):
    (path := tmp_path / "events.csv").write_text(text)
    assert read_truth(path).events == (Event(1061, 12.5, "hypopnea"),)


def test_a_comma_that_may_mark_thousands_is_not_guessed(tmp_path):
    (path := tmp_path / "events.csv").write_text('onset_s,duration_s\n900,20\n"1,061",12\n')
    with pytest.raises(ScreeningError, match="thousands or decimals"):
        read_truth(path)
