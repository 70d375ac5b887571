"""A trained model, and its file: a zip of model.json, plain .npy arrays and any skops estimator."""

import io
import json
import math
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, fields
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np

from screening.errors import ScreeningError, unreadable
from screening.io.atomic import refuse_overwrite, write_atomically
from screening.messages import Message
from screening.models.classifiers import (
    RETRAIN,
    Classifier,
    Estimator,
    Svm,
    dump_estimator,
    load_estimator,
    scikit_learn_version,
)
from screening.values import DataKind, Floats

# All formats have one layout. From 2, sound models hold a sound classifier and other features.
# From 3, a model may hold the night's decision, and an SpO2 model's SVM bears on the events.
# It may also hold a scikit-learn estimator in an SVM's place.
MODEL_FORMAT = 3

ModelKind = Literal["sound", "paper", "spo2", "typing", "decision"]


@dataclass(frozen=True)
class TrainedOn:
    """The data that a model was trained on, which every summary and report repeats."""

    data: DataKind
    description: str
    labels: str  # "experts", "desaturations" or "construction"
    people: int
    nights: int
    fingerprint: str = ""  # a digest of the training data

    @property
    def validated(self) -> bool:
        """Could its test speak for others? Not if it was on made-up nights, or on one person's."""
        return self.data == "recorded" and self.people > 1


@dataclass(frozen=True, eq=False)
class Model:
    """A trained model, as `screening.train` returns it and `model=` takes it.

    Attributes
    ----------
    kind : {"sound", "spo2", "typing", "decision", "paper"}
        Which of the shipped models it stands in for.
    trained_on : TrainedOn
        The kind of `data`, the source of the `labels`, and the number of `people` and `nights`.
    parameters : dict
        Every setting that scoring reads, and the candidate that the search chose.
    metrics : dict
        `held_out` is by cross-validation, and `test` on whole nights of people that were set aside.
    """

    kind: ModelKind
    name: str
    trained_on: TrainedOn
    parameters: Mapping[str, Any]
    svms: Mapping[str, Classifier]
    arrays: Mapping[str, Floats] = field(default_factory=dict)
    metrics: Mapping[str, Any] = field(default_factory=dict)
    format: int = MODEL_FORMAT  # of the file that it came from, which says how it is computed

    @property
    def estimator(self) -> Any:
        """The fitted scikit-learn estimator (of typing's two, the first); None for the RBF SVM."""
        first = next(iter(self.svms.values()), None)
        return first.fitted if isinstance(first, Estimator) else None

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model, without a pickle, for `screening score --model`.

        Parameters
        ----------
        path : str or path
            The file to write. An earlier model there is replaced, and any other file is not.

        Raises
        ------
        ScreeningError
            If the estimator holds a type that is not trusted. The error names the type.
        """
        from screening.models.file import is_model_file, save_model  # which imports this module

        refuse_overwrite(Path(path), [], is_model_file)
        save_model(self, Path(path))

    def __repr__(self) -> str:
        return f"Model(kind={self.kind!r}, name={self.name!r}, trained_on={self.trained_on})"

    @contextmanager
    def checking(self) -> Iterator[None]:
        """Raise a `ScreeningError` if a part that the block reads is missing or malformed."""
        try:
            yield
        except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
            cause = Message(
                "has missing or invalid {kind} settings", kind=self.kind.replace("spo2", "SpO2")
            )
            raise ScreeningError(self.name, cause, RETRAIN) from error

    def feature_svm(self, name: str) -> Classifier:
        """Return an SVM that takes named features, as all but the paper's do."""
        with self.checking():
            if not self.svms[name].feature_names:
                raise ValueError(f"{name} names no features")
        return self.svms[name]


def stored_number(value: Any, most: float = math.inf) -> float:
    """Return a setting, checked to be finite and from 0 to `most`. Use within `Model.checking`."""
    if not (math.isfinite(value) and 0 <= value <= most):
        raise ValueError(value)
    return float(value)


# The file. Opening one runs no code from it.

FORMAT = "apnea-screening model"
SHIPPED = Path(__file__).parent / "shipped"
SVM_ARRAYS = ("mean", "scale", "support_vectors", "weights")

# A `paper` model keeps 0.6 MB of waveform for each support vector; the others are a few MB in all.
MAX_BYTES = 2 << 30
MAX_HEADER_BYTES = 8 << 20
REMEDY = Message("Give a file written by `screening train` or `dvc repro`.")
# What zipfile, json and the checks below raise on bytes that are not a whole model.
DAMAGE = (
    zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, TypeError, RuntimeError,
    OverflowError,
)  # fmt: skip


def save_model(model: Model, path: Path) -> None:
    """Write the model; one without an estimator always gives the same bytes."""
    arrays = {f"arrays/{name}": array for name, array in model.arrays.items()}
    svms, estimators = {}, {}
    for name, svm in model.svms.items():
        if isinstance(svm, Estimator):
            estimators[f"svms/{name}/estimator.skops"] = dump_estimator(svm.fitted, path)
            arrays[f"svms/{name}/probe"] = svm.probe
            svms[name] = _estimator_header(svm)
            continue
        arrays |= {f"svms/{name}/{part}": getattr(svm, part) for part in SVM_ARRAYS}
        svms[name] = {key: value for key, value in vars(svm).items() if key not in SVM_ARRAYS}
    header = {
        "format": FORMAT,
        "version": model.format,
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
        for name, content in estimators.items():
            archive.writestr(zipfile.ZipInfo(name), content)


def _estimator_header(estimator: Estimator) -> dict[str, Any]:
    return {
        "estimator": type(estimator.fitted).__name__,
        "scikit_learn": scikit_learn_version(),
        "feature_names": estimator.feature_names,
        "fill": [] if estimator.fill is None else estimator.fill.tolist(),
        "platt": estimator.platt,
        "probe_margins": estimator.decision(estimator.probe).tolist(),
    }


def is_model_file(path: Path) -> bool:
    """Tell whether the file begins as `save_model` begins one, whole or not."""
    with path.open("rb") as file:
        head = file.read(100)
    return head.startswith(b"PK") and b"model.json" in head and FORMAT.encode() in head


def load_model(path: Path) -> Model:
    try:
        size = path.stat().st_size
        if not path.is_file() or not size:
            raise ScreeningError(
                path, Message("is empty") if path.is_file() else Message("is not a file"), REMEDY
            )
        began_well = is_model_file(path)
    except OSError as error:
        raise unreadable(path, error, REMEDY) from error
    _check_size(path, size, MAX_BYTES)
    try:
        with zipfile.ZipFile(path) as archive:
            _check_size(path, sum(member.file_size for member in archive.infolist()), MAX_BYTES)
            return _model(path, archive, _header(path, archive))
    except DAMAGE as error:
        cause = (
            Message("is a cut-off or damaged model ({detail})", detail=str(error))
            if began_well
            else Message("is not a model file")
        )
        raise ScreeningError(path, cause, REMEDY) from error


@cache
def shipped_model(kind: ModelKind) -> Model:
    return load_model(SHIPPED / f"{kind}.model")


def model_of(kind: ModelKind, given: Iterable[Model]) -> Model:
    """Return the user's model of that kind, or else the shipped one."""
    return next((model for model in given if model.kind == kind), None) or shipped_model(kind)


def _check_size(path: Path, size: int, limit: int) -> None:
    if size > limit:
        raise ScreeningError(
            path, Message("is too large for a model (over {limit} MB)", limit=limit >> 20), REMEDY
        )


def _header(path: Path, archive: zipfile.ZipFile) -> dict[str, Any]:
    _check_size(path, _member(archive, "model.json").file_size, MAX_HEADER_BYTES)
    header = json.loads(_read(archive, "model.json"))
    if _field(header, "format", str) != FORMAT or _field(header, "version", int) < 1:
        raise ValueError("unknown format")
    newer = Message("Upgrade apnea-screening, or train the model again with this release.")
    if header["version"] > MODEL_FORMAT:
        cause = Message(
            "has model format {version}, newer than this release's {known}",
            version=header["version"],
            known=MODEL_FORMAT,
        )
        raise ScreeningError(path, cause, newer)
    if _field(header, "kind", str) not in get_args(ModelKind):
        raise ScreeningError(
            path, Message("is a model of unknown kind {kind!r}", kind=header["kind"][:40]), newer
        )
    return header


def _model(path: Path, archive: zipfile.ZipFile, header: dict[str, Any]) -> Model:
    origin = _field(header, "trained_on", dict)
    trained_on = TrainedOn(
        **{
            field.name: _field(origin, field.name, int if field.type is int else str)
            for field in fields(TrainedOn)
        }
    )
    if trained_on.data not in get_args(DataKind):
        raise ValueError("its data is not marked recorded, assembled or simulated")
    svms = {
        name: _estimator(path, archive, name, svm)
        if "estimator" in svm
        else _svm(archive, name, svm)
        for name, svm in _field(header, "svms", dict).items()
    }
    if not svms and header["kind"] != "decision":
        raise ValueError("it holds no SVM")
    return Model(
        header["kind"],
        _field(header, "name", str),
        trained_on,
        _field(header, "parameters", dict),
        svms,
        {name: _array(archive, f"arrays/{name}") for name in set(_field(header, "arrays", list))},
        _field(header, "metrics", dict),
        header["version"],
    )


def _svm(archive: zipfile.ZipFile, name: str, header: Mapping[str, Any]) -> Svm:
    names = tuple(_field(header, "feature_names", list))
    intercept, gamma = (float(_field(header, key, int | float)) for key in ("intercept", "gamma"))
    slope, offset = map(float, _field(header, "platt", list))
    mean, scale, vectors, weights = (_array(archive, f"svms/{name}/{part}") for part in SVM_ARRAYS)
    # Without names the SVM takes an array, such as a waveform.
    width = len(names) or mean.size
    shapes = mean.shape, scale.shape, vectors.shape, weights.shape
    if not vectors.size or shapes != ((width,), (width,), (weights.size, width), (weights.size,)):
        raise ValueError(f"the arrays of {name!r} do not fit together")
    numbers = mean, scale, vectors, weights, np.array([intercept, gamma, slope, offset])
    if not all(np.isfinite(part).all() for part in numbers) or gamma <= 0 or scale.min() <= 0:
        raise ValueError(f"{name!r} holds impossible numbers")
    if not all(isinstance(feature, str) for feature in names):
        raise ValueError(f"the feature names of {name!r} are not text")
    return Svm(names, mean, scale, vectors, weights, intercept, gamma, (slope, offset))


def _estimator(
    path: Path, archive: zipfile.ZipFile, name: str, header: Mapping[str, Any]
) -> Estimator:
    """Open an estimator, and check that it still gives what it gave when it was saved."""
    names, probe = (
        tuple(_field(header, "feature_names", list)),
        _array(archive, f"svms/{name}/probe"),
    )
    fill, margins = (
        np.array(_field(header, key, list), float) for key in ("fill", "probe_margins")
    )
    slope, offset = map(float, _field(header, "platt", list))
    fits = probe.shape == (margins.size, len(names)) and fill.shape in ((0,), (len(names),))
    if not (probe.size and fits and all(isinstance(feature, str) for feature in names)):
        raise ValueError(f"the arrays of {name!r} do not fit together")
    if not np.isfinite([*fill, slope, offset]).all():
        raise ValueError(f"{name!r} holds impossible numbers")
    saved_by, content = (
        _field(header, "scikit_learn", str),
        _read(archive, f"svms/{name}/estimator.skops"),
    )
    try:
        fitted = load_estimator(bytes(content), path, MAX_BYTES)
        estimator = Estimator(names, fitted, fill if fill.size else None, probe, (slope, offset))
        with suppress(ScreeningError):
            if np.allclose(estimator.decision(probe), margins, rtol=1e-3, atol=1e-3):
                return estimator
        raise ValueError(f"{name!r} no longer gives the results that it was saved with")
    except ValueError as error:
        if saved_by == scikit_learn_version():
            raise
        cause = Message(
            "was saved with scikit-learn {version}, and does not work with this one",
            version=saved_by[:20],
        )
        raise ScreeningError(
            path, cause, Message("Install that release, or train the model again.")
        ) from error


def _field(mapping: object, key: str, kind: Any) -> Any:
    if not isinstance(mapping, dict) or not isinstance(mapping.get(key), kind):
        raise ValueError(f"{key} is missing or of the wrong type")
    return mapping[key]


def _member(archive: zipfile.ZipFile, name: str) -> zipfile.ZipInfo:
    if name not in archive.namelist():
        raise ValueError(f"{name[:60]!r} is missing")
    member = archive.getinfo(name)
    # The other methods cannot be unpacked a bounded piece at a time.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("unknown compression")
    return member


def _read(archive: zipfile.ZipFile, name: str) -> bytearray:
    """Read a member in pieces, so that memory follows its real size and not a claimed one."""
    content = bytearray()
    with archive.open(_member(archive, name)) as member:
        while piece := member.read(1 << 20):
            content += piece
    return content


def _array(archive: zipfile.ZipFile, name: str) -> Floats:
    """Read an array. Unlike `np.load`, allocate nothing for the shape that its header claims."""
    content = _read(archive, f"{name}.npy")
    head = io.BytesIO(content[:4096])
    try:
        np.lib.format.read_magic(head)
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(head)
    except Exception as error:  # numpy lets the tokenizer's errors through
        raise ValueError(f"{name[:60]!r} is not an array") from error
    if dtype.kind not in "fiub" or math.prod(shape) * dtype.itemsize != len(content) - head.tell():
        raise ValueError(f"{name[:60]!r} does not hold the numbers that it claims")
    values = np.frombuffer(content, dtype, offset=head.tell())
    return values.reshape(shape, order="F" if fortran else "C")
