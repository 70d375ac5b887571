"""A data folder that release 0.2 wrote, from make_app_folder_0_2.py."""

import json
import tarfile
from pathlib import Path

import pytest

from screening.version import __version__
from tests.app.conftest import contents, kept, server, summary_of, visitor  # noqa: F401
from tests.released.make_app_folder_0_2 import RINGS

REVIEWED = "me/2025-03-14-2300"


@pytest.fixture
def folder(tmp_path):
    with tarfile.open(Path(__file__).with_name("0.2-app.tar.xz")) as archive:
        archive.extractall(tmp_path / "nights", filter="data")
    for path, ring in RINGS.items():
        (tmp_path / "nights" / path).write_bytes(ring)
    return tmp_path / "nights"


def test_every_night_opens_whole_and_is_marked(visitor, folder):  # noqa: F811
    before, home = contents(folder), visitor.text("/people/me")
    assert home.count("Scored by an earlier release") == 3
    assert (home.count("Not counted: the same night"), "average of 2 nights" in home) == (1, True)
    for night in kept(folder):
        assert "An earlier release scored this night" in visitor.text(f"/nights/{night}")
        assert visitor.ask("GET", f"/nights/{night}/review").status_code == 200
        for language, name in ("en", "report.html"), ("ja", "report.ja.html"):
            served = visitor.ask("GET", f"/files/{night}/results/report.html", lang=language)
            assert served.content == before[Path(night, "results", name)]
    assert "Nights: 3, people: 2" in visitor.text("/files/trends.html")
    assert contents(folder) == before


def test_all_are_scored_again_with_their_answers_and_reviews(visitor, folder):  # noqa: F811
    nights, review = kept(folder), json.loads((folder / REVIEWED / "review.json").read_bytes())
    assert len(review["events"]) == 2
    assert visitor.run("/people/me/score").params["scored"] == "4"
    assert kept(folder) == nights
    assert {summary_of(folder, night)["version"] for night in nights} == {__version__}
    assert summary_of(folder, "Aiko/2025-03-04-2200")["start"] == "2025-03-04T22:00:00"
    assert json.loads((folder / REVIEWED / "review.json").read_bytes()) == review
    assert "earlier release" not in visitor.text("/")
