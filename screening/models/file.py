"""The model file: a zip of model.json and plain .npy arrays."""

import io
import json
import zipfile
from dataclasses import asdict
from functools import cache
from pathlib import Path

import numpy as np

from screening.errors import ScreeningError
from screening.io.atomic import write_atomically
from screening.models.model import Model, ModelKind, TrainedOn
from screening.models.svm import Svm

FORMAT_VERSION = 1
SHIPPED = Path(__file__).parent / "shipped"
SVM_ARRAYS = ("mean", "scale", "support_vectors", "weights")


def save_model(model: Model, path: Path) -> None:
    arrays = {f"arrays/{name}": array for name, array in model.arrays.items()}
    svms = {}
    for name, svm in model.svms.items():
        arrays |= {f"svms/{name}/{part}": getattr(svm, part) for part in SVM_ARRAYS}
        svms[name] = {key: value for key, value in vars(svm).items() if key not in SVM_ARRAYS}
    header = {
        "format": "apnea-screening model",
        "version": FORMAT_VERSION,
        "kind": model.kind,
        "name": model.name,
        "trained_on": asdict(model.trained_on),
        "parameters": model.parameters,
        "metrics": model.metrics,
        "svms": svms,
        "arrays": list(model.arrays),
    }
    with write_atomically(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        archive.writestr(zipfile.ZipInfo("model.json"), json.dumps(header, indent=1))
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as member:
                np.save(member, array, allow_pickle=False)


def load_model(path: Path) -> Model:
    with zipfile.ZipFile(path) as archive:
        header = json.loads(archive.read("model.json"))
        if header["version"] > FORMAT_VERSION:
            raise ScreeningError(path, "is from a newer release", "Upgrade apnea-screening.")

        def array(name: str) -> np.ndarray:
            return np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)

        svms = {
            name: Svm(
                tuple(svm["feature_names"]),
                *(array(f"svms/{name}/{part}") for part in SVM_ARRAYS),
                svm["intercept"],
                svm["gamma"],
                tuple(svm["platt"]),
            )
            for name, svm in header["svms"].items()
        }
        arrays = {name: array(f"arrays/{name}") for name in header["arrays"]}
    trained_on = TrainedOn(**header["trained_on"])
    return Model(
        header["kind"],
        header["name"],
        trained_on,
        header["parameters"],
        svms,
        arrays,
        header["metrics"],
    )


@cache
def shipped_model(kind: ModelKind) -> Model:
    return load_model(SHIPPED / f"{kind}.model")
