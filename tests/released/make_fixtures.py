"""Write RELEASE.tar.xz and RELEASE.json: what a release stored, and what it promised.

Run it from an empty folder, with a checkout of that release on PYTHONPATH: commit afcf7ec for 0.1,
916e24e for 0.2. All the data is simulated or built. A release's fixtures are never made again.
"""

import inspect
import json
import re
import shutil
import sqlite3
import subprocess
import sys
import tarfile
from contextlib import closing
from pathlib import Path

import built
import numpy as np
import pandas as pd
import typer

import screening
from screening.cli.app import app
from screening.models.file import SHIPPED, load_model

HERE, STORED = Path(__file__).parent, Path("stored")
RELEASE = screening.__version__.rpartition(".")[0]
PAGE_HEAD_BYTES = 4096  # the rest of a page is megabytes of Plotly


def run(line):
    subprocess.run([sys.executable, "-m", "screening", *line.split()], check=True)


def make_models():
    run("simulate --out nights --people 3 --hours 0.7 --events-per-hour 30")
    Path("grid.yaml").write_text("C: [1]\ngamma: [0.01]\nsearch_rows: 600\nfinal_rows: 800\n")
    for experiment, kind in ("default", "sound"), ("spo2", "spo2"), ("typing", "typing"):
        run(f"train nights --experiment {experiment} --grid grid.yaml --out {kind}.model --jobs 1")
        shutil.copy(f"{kind}.model", STORED / f"trained-{kind}.model")
        if not (HERE / f"{RELEASE}-{kind}.model").exists():  # which other tests use
            shutil.copy(SHIPPED / f"{kind}.model", STORED / f"shipped-{kind}.model")


def make_paper_model():
    """The command's `paper` models take tens of MB, so this one has windows of 50 samples."""
    from screening.signals.frames import SoundSettings

    from screening.models.file import save_model
    from screening.training import paper

    labels = np.arange(40) % 2 == 0
    rows = (np.random.default_rng(0).random((40, 50)) * (1 + labels[:, None])).astype(np.float16)
    origin = load_model(Path("sound.model")).trained_on
    windows = [("a", paper.Windows(rows, labels))]
    how = {"grid": paper.GRID, "settings": SoundSettings(), "trained_on": origin, "seed": 0}
    save_model(paper.train_paper(windows, **how).model, STORED / "trained-paper.model")


def make_results():
    built.write_nights(Path("cohort"))
    run(f"cohort cohort --out {STORED}/results --jobs 1")
    for page in STORED.rglob("*.html"):
        page.write_bytes(page.read_bytes()[:PAGE_HEAD_BYTES])
    built.write_ppg(Path())
    run(
        f"oximetry ppg.csv --reference ring.csv --save-calibration {STORED}/sensor.json --out o.csv"
    )
    run("evaluate nights --use spo2 --jobs 1 --out stored/evaluation")


def keep_store():
    """Keep the store as SQL, with ROOT for its folder, and its models without plots or code."""
    with closing(sqlite3.connect("mlflow.db")) as store, store:
        store.execute("UPDATE runs SET user_id = 'user'")
        for table, key, value in (
            ("tags", "key", "value"),
            ("logged_model_tags", "tag_key", "tag_value"),
        ):
            named = f"{key} IN ('mlflow.user', 'mlflow.source.name') OR {key} LIKE '%git.%'"
            store.execute(f"UPDATE {table} SET {value} = 'withheld' WHERE {named}")
        dump = "\n".join(store.iterdump())
    (STORED / "mlflow.sql").write_text(dump.replace(str(Path.cwd()), "ROOT"))
    shutil.copytree("mlruns", STORED / "mlruns", ignore=shutil.ignore_patterns("*.png", "code"))
    for card in STORED.rglob("MLmodel"):
        card.write_text(card.read_text().replace(str(Path.cwd()), "ROOT"))


def pinned_scores():
    pinned = {}
    for path in sorted(STORED.glob("*.model")):
        model = load_model(path)
        pinned[path.stem] = own = {"svms": {}}
        for name, svm in model.svms.items():
            rows = svm.mean + svm.scale * np.linspace(-1, 1, 5)[:, None]
            rows = pd.DataFrame(rows, columns=svm.feature_names) if svm.feature_names else rows
            own["svms"][name] = svm.probability(rows).round(6).tolist()
        if RELEASE != "0.1":
            continue  # make_nights_0_2.py pins whole nights
        if model.kind == "sound":
            from screening.scoring.sound import score_sound, sound_settings
            from screening.signals.frames import sound_frames

            from screening.io.arrays import night_from_arrays

            parts = night_from_arrays({"sound": built.sound()}, None).sound
            found = score_sound(sound_frames(parts, sound_settings(model)), model, built.SECONDS)
            own["minutes"] = found.minute_probability.astype(float).round(4).tolist()
            own["events"] = [[e.onset_s, e.duration_s, e.type] for e in found.events]
        if model.kind == "spo2":
            windows = screening.score_night(spo2=built.spo2(), model=path).windows
            own["minutes"] = windows.probability.astype(float).round(4).tolist()
    return pinned


def promised_names():
    def flags(command):
        names = (name for option in command.params for name in option.opts + option.secondary_opts)
        return [name for name in names if name.startswith("-")]

    result = screening.score_night(audio=built.sound(), spo2=built.spo2(), effort=built.effort())
    functions = screening.score_night, screening.write_outputs
    return {
        "flags": {name: flags(own) for name, own in typer.main.get_command(app).commands.items()},
        "arguments": {f.__name__: list(inspect.signature(f).parameters) for f in functions},
        "summary": sorted(pd.json_normalize(result.summary)),
        "columns": {n: list(getattr(result, n)) for n in ("windows", "events", "desaturations")},
    }


def without_owner(member):
    return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


if __name__ == "__main__":
    STORED.mkdir()
    make_models()
    if RELEASE == "0.1":
        make_paper_model()
    make_results()
    keep_store()
    ppg_spo2 = pd.read_csv("o.csv").spo2.dropna()[::10].tolist()
    promised = promised_names() | {"models": pinned_scores(), "calibrated_spo2": ppg_spo2}
    text = re.sub(
        r"\[[^\[\]{}]*\]", lambda m: " ".join(m[0].split()), json.dumps(promised, indent=1)
    )
    (HERE / f"{RELEASE}.json").write_text(text + "\n")
    with tarfile.open(HERE / f"{RELEASE}.tar.xz", "w:xz") as archive:
        archive.add(STORED, ".", filter=without_owner)
