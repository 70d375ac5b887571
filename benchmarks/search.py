"""Time and memory of a grid search on 100,000 windows, and what its shortcuts cost in accuracy.

The windows are sound features of simulated nights. An SVM's cost grows with the overlap of its
classes, so the nights are noisy and their labels blurred, as labels from desaturations are.
"""

import argparse
import resource
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from screening.cohort.parallel import backend, map_nights
from screening.dsp.windows import seconds_in
from screening.io.night import load_night
from screening.models.classifiers import Svm
from screening.models.file import shipped_model
from screening.models.search import Grid, fit_svm, search_svm
from screening.sensors.sound.detect import sound_features
from screening.sensors.sound.features import HOP_S
from screening.sensors.sound.frames import SoundSettings, sound_frames
from screening.simulate.night import write_night
from screening.training.metrics import binary_metrics
from screening.training.sound import DEFAULT_GRID
from screening.values import Event

NIGHT_S = 4000  # 2,000 windows
TEST_PEOPLE = 10
GRID = Grid(C=(0.3, 1, 4, 16), gamma=(0.002, 0.005, 0.015, 0.05))


def windows(person: int) -> pd.DataFrame:
    rng = np.random.default_rng(person)
    with tempfile.TemporaryDirectory() as folder:
        truth = write_night(
            Path(folder),
            hours=NIGHT_S / 3600,
            seed=person,
            events_per_hour=rng.uniform(5, 65),
            snr_db=rng.uniform(0, 12),
            rate_hz=5000,
        )
        frames = sound_frames(load_night([Path(folder, "night.wav")]).sound, SoundSettings())
    table = sound_features(frames, shipped_model("sound"))
    events = [
        Event(onset_s + rng.normal(0, 3), duration_s, kind)
        for onset_s, duration_s, kind in truth.itertuples(index=False)
        if rng.random() < 0.9
    ]
    label = seconds_in(events, NIGHT_S + HOP_S)[table.time_s]
    return table.drop(columns=["time_s", "scorable"]).assign(label=label, person=person)


@contextmanager
def timed(name: str) -> Iterator[None]:
    wall_s, cpu_s = time.perf_counter(), time.process_time()
    yield
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(
        f"{name}: {time.perf_counter() - wall_s:.0f} s, {time.process_time() - cpu_s:.0f} CPU s, "
        f"peak so far {peak_mb:.0f} MB",
        flush=True,
    )


def show_accuracy(svm: Svm, test: pd.DataFrame) -> None:
    margins = svm.decision(test)
    metrics = binary_metrics(test.label, margins, margins > 0)
    print(f"  kappa {metrics['kappa']:.3f}, AUC {metrics['auc']:.3f} held out", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--windows", type=int, default=100_000)
    parser.add_argument("--exact", action="store_true", help="also fit every row: minutes more")
    arguments = parser.parse_args()
    people = arguments.windows * HOP_S // NIGHT_S + TEST_PEOPLE
    table = pd.concat(map_nights(windows, range(people)), ignore_index=True)
    test, train = table[table.person < TEST_PEOPLE], table[table.person >= TEST_PEOPLE]
    features, labels = train.drop(columns=["label", "person"]), train.label.to_numpy()
    print(f"{len(train)} simulated windows of {features.shape[1]} features")
    searches = {}
    for name, grid in {"wide grid, sampled": GRID, "default grid": DEFAULT_GRID}.items():
        with timed(f"{name}, {len(grid.C) * len(grid.gamma)} candidates"), backend():
            searches[name] = search_svm(features, labels, train.person.to_numpy(), grid)
        show_accuracy(searches[name].svm, test)
    best = searches["wide grid, sampled"].best
    for count in (6000, len(labels)) if arguments.exact else (6000,):
        rows = np.random.default_rng(0).permutation(len(labels))[:count]
        with timed(f"one exact fit on {count} rows"):
            svm = fit_svm(features.iloc[rows], labels[rows], best["C"], best["gamma"], scaled=True)
        show_accuracy(svm, test)


if __name__ == "__main__":
    main()
