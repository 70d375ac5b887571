"""The outputs of `screening score` itself, where the other tests build their results by hand."""

import json
import re
from pathlib import Path

import edfio
import pandas as pd
import pytest

from screening.simulate.night import write_night

MANUAL = Path(__file__).parents[2] / "docs" / "outputs.md"
NAME = "<img src=x> & {ring}.csv"


@pytest.fixture(scope="module")
def out(tmp_path_factory, cli):
    night = tmp_path_factory.mktemp("night")
    write_night(night, hours=0.6, events_per_hour=40)
    (night / "spo2.csv").rename(night / NAME)
    files = [night / name for name in ("night.wav", NAME, "belt.csv")]
    run = cli("score", *files, "--language", "ja", "--out", night / "out")
    assert run.returncode == 0, run.stderr
    return night / "out"


def keys_of(value):
    if isinstance(value, list):
        return {key for item in value for key in keys_of(item)}
    return {*value, *keys_of(list(value.values()))} if isinstance(value, dict) else set()


def test_the_manual_names_every_key_and_column(out):
    summary = json.loads((out / "summary.json").read_bytes())
    names = keys_of(summary | {"files": None})
    names |= {column for table in out.glob("*.csv") for column in pd.read_csv(table)}
    assert names - set(re.findall(r"`(\w+)`", MANUAL.read_text(encoding="utf-8"))) == set()


def test_the_annotations_are_the_events(out):
    events = pd.read_csv(out / "events.csv")
    onsets_s, _, types = zip(*edfio.read_edf(out / "annotations.edf").annotations, strict=True)
    assert onsets_s == pytest.approx(events["onset_s"].tolist(), abs=0.051)
    assert list(types) == events["type"].tolist()


def test_the_page_is_japanese_throughout_and_a_name_stays_text(out):
    page = (out / "report.html").read_text(encoding="utf-8")
    main = page[page.index("<main>") : page.index("</main>")]
    assert "&lt;img src=x&gt; &amp; {ring}.csv" in main
    assert "<img" not in main
    for table in ("events", "oxygen", "sound", "breathing", "position", "sensors"):
        assert f'id="table-{table}"' in main
    chart = re.search('<script id="data"[^>]*>(.*?)</script>', page)[1]
    assert not re.findall(r"[a-z]+ [a-z]+ [a-z]+", re.sub("<[^>]*>", "|", main) + chart)
