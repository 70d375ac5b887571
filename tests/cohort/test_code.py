"""Cache keys cover the code that makes a result."""

import shutil

import grimp
import pytest

from screening.cohort import cache


@pytest.fixture(scope="module")
def graph():
    return grimp.build_graph("screening", include_external_packages=True, cache_dir=None)


def test_the_frames_key_covers_reading_and_reducing_sound_but_not_the_report(graph):
    makers = {"screening.io.night", cache.sound_frames.__module__}
    imported = makers.union(*map(graph.find_upstream_modules, makers))
    own = {name for name in imported if name.startswith("screening.")}
    covered = {
        ".".join(file.relative_to(cache.PACKAGE.parent).with_suffix("").parts)
        for file in cache.package_files()
        if cache._makes_frames(file)
    }
    assert own <= {name.removesuffix(".__init__") for name in covered}
    assert not any(name.startswith(("screening.report", "screening.training")) for name in covered)
    assert all((cache.PACKAGE / part).exists() for part in cache.FRAME_CODE)


@pytest.mark.parametrize(
    ("edited", "frames_change"),
    [
        ("sensors/sound/frames.py", True),
        ("dsp/__init__.py", True),
        ("sensors/sound/features.py", False),
        ("scoring/night.py", False),
        ("report/assets/night.html", False),
        ("models/shipped/spo2.model", False),
    ],
)
def test_an_edit_changes_the_digests_that_depend_on_it(
    edited, frames_change, tmp_path, monkeypatch
):
    def digests():
        return cache.package_digest.__wrapped__(), cache.frame_code_digest.__wrapped__()

    before = digests()
    skipped = shutil.ignore_patterns("__pycache__")
    copy = shutil.copytree(cache.PACKAGE, tmp_path / "screening", ignore=skipped)
    monkeypatch.setattr(cache, "PACKAGE", copy)
    assert digests() == before
    (copy / edited).write_bytes((copy / edited).read_bytes() + b"\n")
    assert [a != b for a, b in zip(digests(), before, strict=True)] == [True, frames_change]


def test_only_training_needs_the_libraries_of_the_train_extra(graph):
    for module in ("cli.score", "cohort.run", "training.evaluate"):
        assert not {"sklearn", "yaml"} & graph.find_upstream_modules(f"screening.{module}")
    assert "sklearn" in graph.find_upstream_modules("screening.cli.train")
