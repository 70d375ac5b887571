import csv
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from screening.errors import ScreeningError
from screening.io.atomic import (
    begins_with,
    csv_bytes,
    refuse_overwrite,
    write_atomically,
    write_folder,
)


def cells(frame):
    return list(csv.reader(csv_bytes(frame).decode().split("\n")[:-1]))


def test_formulas_stay_text_and_numbers_stay_numbers():
    names = ["=1+1", " @SUM(A1)", "\t-2+3", "＋1", Path("=a.csv"), "a\r=1", "a=1", -3, None]
    rows = cells(pd.DataFrame({"=name": names, "offset_s": -1.5}))
    assert [row[0] for row in rows] == [
        "'=name", "'=1+1", "' @SUM(A1)", "'\t-2+3", "'＋1", "'=a.csv", "a =1", "a=1", "-3", "",
    ]  # fmt: skip
    assert rows[1][1] == "-1.5"


@given(st.text(alphabet='=+-@ \t\r\n",a1'))
def test_no_text_becomes_a_formula(text):
    lines = csv_bytes(pd.DataFrame({"a": [text], "b": [1]})).decode().splitlines(keepends=True)
    _, (cell, number) = csv.reader(lines)
    assert number == "1"
    assert not cell.lstrip().startswith(tuple("=+-@"))


def test_an_interrupted_write_leaves_the_earlier_file(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("earlier")

    def interrupted():
        with write_atomically(path) as draft:
            draft.write_text("new")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_only_new_empty_or_our_own_files_may_be_replaced(tmp_path):
    is_ours = begins_with(b"ours")
    for name, text in {"empty": "", "ours": "ours too", "theirs": "theirs"}.items():
        (tmp_path / name).write_text(text)
    (tmp_path / "link").symlink_to(tmp_path / "ours")
    for name in ("new", "deep/new", "empty", "ours"):
        refuse_overwrite(tmp_path / name, [], is_ours)
    causes = {"theirs": "already there", "link": "already there", "ours/new": "not a folder"}
    for name, cause in (causes | {".": "is a folder"}).items():
        with pytest.raises(ScreeningError, match=cause):
            refuse_overwrite(tmp_path / name, [], is_ours)
    with pytest.raises(ScreeningError, match="is an input"):
        refuse_overwrite(tmp_path / "ours", [tmp_path / "link"], is_ours)


# Writes three files, and sends itself a signal at the given step of touching the disk.
WRITER = """
import os, resource, signal, sys
from pathlib import Path
from screening.io.atomic import write_folder

folder, fault, at = Path(sys.argv[1]), sys.argv[2], int(sys.argv[3])
signal.signal(signal.SIGINT, signal.default_int_handler)
steps = 0

def count(event, _):
    global steps
    steps += event in ("open", "os.mkdir", "os.rename", "os.remove", "os.rmdir")
    if steps == at:
        steps += 1
        signal.raise_signal(getattr(signal, fault))

if fault == "full":
    resource.setrlimit(resource.RLIMIT_FSIZE, (at, at))
else:
    sys.addaudithook(count)
write_folder(folder, {"a": b"new", "b": b"new", "last": b"new" * 100})
"""
EARLIER = dict.fromkeys(("a", "b", "last"), "old")
NEW = dict.fromkeys(EARLIER, "new")


def write_with_fault(folder, before, fault, at):
    """Whether the writer finished, its errors, and the start of each file that can be seen."""
    for name, text in before.items():
        folder.mkdir(exist_ok=True)
        (folder / name).write_text(text)
    command = [sys.executable, "-c", WRITER, folder, fault, str(at)]
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    after = {path.name: path.read_text()[:3] for path in folder.glob("[!.]*")}
    return run.returncode == 0, run.stderr, after


def states_at_every_step(tmp_path, before, fault):
    states = []
    for at in range(1, 50):
        finished, _, after = write_with_fault(tmp_path / str(at), before, fault, at)
        states.append(after)
        if finished:
            return states
    raise AssertionError("the writer never finished")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux swaps folders in one step")
@pytest.mark.parametrize("before", [{}, EARLIER])
def test_a_kill_at_any_step_leaves_one_whole_set(tmp_path, before):
    states = states_at_every_step(tmp_path, before, "SIGKILL")
    assert (states[0], states[-1]) == (before, NEW)
    assert all(state in (before, NEW) for state in states)


@pytest.mark.parametrize("fault", ["SIGINT", "SIGTERM"])
def test_an_interrupt_waits_until_the_set_is_whole(tmp_path, fault):
    other = {"notes": "own"}
    states = states_at_every_step(tmp_path, EARLIER | other, fault)
    assert len(states) > 10
    assert all(state == NEW | other for state in states)
    assert not list(tmp_path.rglob(".draft*"))


def test_a_kill_among_other_files_never_mixes_two_sets(tmp_path):
    states = states_at_every_step(tmp_path, EARLIER | {"notes": "own"}, "SIGKILL")
    for state in states:
        assert state.pop("notes") == "own"
        assert len(set(state.values())) <= 1
        assert "last" not in state or len(state) == 3
    # Files are moved in one by one here, so a kill can leave some out: the gain of the swap.
    assert any(len(state) < 3 for state in states)


def test_a_result_that_windows_has_locked_changes_nothing(tmp_path, monkeypatch):
    rename = Path.rename

    def as_on_windows(source, destination):
        if source == tmp_path / "a":
            raise PermissionError(13, "The file is being used by another process")
        assert not destination.exists()  # Windows does not rename over a file
        return rename(source, destination)

    write_folder(tmp_path, dict.fromkeys(EARLIER, b"old"))
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(Path, "rename", as_on_windows)
    with pytest.raises(ScreeningError, match="Close any program"):
        write_folder(tmp_path, dict.fromkeys(EARLIER, b"new"))
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == EARLIER


@pytest.mark.parametrize("before", [{}, EARLIER, EARLIER | {"notes": "own"}])
def test_a_full_disk_changes_nothing(tmp_path, before):
    finished, errors, after = write_with_fault(tmp_path / "out", before, "full", 100)
    assert not finished
    assert "ScreeningError" in errors
    assert after == before
    assert not list(tmp_path.rglob(".draft*"))
