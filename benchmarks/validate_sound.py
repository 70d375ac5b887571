"""Any sound model on the held-out nights of the shipped models' pipeline, or on labelled nights.

Usage: python -m benchmarks.validate_sound [--model MODEL] [--split SPLIT | --folder FOLDER]
A split needs the stage `bedrooms` of models/shipped/dvc.yaml. A folder is laid out as
CONDITION/NIGHT/, each with a sound file and an events.csv.
"""

import argparse
import contextlib
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import yaml

from screening import score_night
from screening.models.file import SHIPPED, load_model
from screening.training.shipped import validation
from screening.values import Event


def on_disk(folder: Path, model: Path) -> Iterator[dict[str, object]]:
    for labels in sorted(folder.glob("*/*/events.csv")):
        sound = [path for path in labels.parent.iterdir() if path.suffix != ".csv"]
        result = score_night(*sound, model=model)
        truth = [Event(e.onset_s, e.duration_s, e.type) for e in pd.read_csv(labels).itertuples()]
        compared = validation.compare_night(truth, result.summary["recording_s"], result)
        yield {"condition": labels.parents[1].name, **compared}


def held_out(split: str, model: Path) -> pd.DataFrame:
    models = [load_model(model)]
    with contextlib.chdir("models/shipped"):
        seed = yaml.safe_load(Path("params.yaml").read_bytes())[split]["seed"]
        return validation.compare_nights(validation.held_out_nights(split, seed), models)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", type=Path, default=SHIPPED / "sound.model")
    parser.add_argument("--split", choices=("development", "test"), default="development")
    parser.add_argument("--folder", type=Path)
    args = parser.parse_args()
    if args.folder:
        table = pd.DataFrame(on_disk(args.folder, args.model))
    else:
        table = held_out(args.split, args.model)
    print(pd.DataFrame(validation.summed(table)).T.to_string(na_rep="", float_format="{:g}".format))


if __name__ == "__main__":
    main()
