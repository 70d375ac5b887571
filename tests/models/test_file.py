import io
import json
import math
import struct
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from screening.errors import ScreeningError
from screening.models import file
from screening.models.file import load_model, save_model

# Format 1 as released. Never edit this: such files must keep opening.
HEADER = """{"format": "apnea-screening model", "version": 1, "kind": "spo2", "name": "tiny",
"trained_on": {"data": "simulated", "description": "two points", "labels": "construction",
"people": 1, "nights": 2, "fingerprint": "abc"}, "parameters": {"window_s": 60}, "metrics": {},
"svms": {"main": {"feature_names": ["a", "b"], "intercept": 0.25, "gamma": 0.5,
"platt": [2.0, -1.0]}}, "arrays": ["extra"]}"""


def npy(shape, *values, descr="<f8"):
    text = f"{{'descr': '{descr}', 'fortran_order': False, 'shape': {shape}, }}".ljust(117) + "\n"
    return b"\x93NUMPY\x01\x00v\x00" + text.encode() + struct.pack(f"<{len(values)}d", *values)


MEMBERS = {
    "model.json": HEADER,
    "svms/main/mean.npy": npy((2,), 1, 2),
    "svms/main/scale.npy": npy((2,), 1, 2),
    "svms/main/support_vectors.npy": npy((2, 2), 0, 0, 1, 1),
    "svms/main/weights.npy": npy((2,), 1, -1),
    "arrays/extra.npy": npy((1,), 7),
}


def zipped(changes=(), method=zipfile.ZIP_STORED):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, member in (MEMBERS | dict(changes)).items():
            if member is not None:
                archive.writestr(zipfile.ZipInfo(name), member, method)
    return content.getvalue()


def with_header(old, new):
    assert old in HEADER
    return zipped({"model.json": HEADER.replace(old, new)})


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("models") / "given.model"

    def load_bytes(content):
        path.write_bytes(content)
        return load_model(path)

    return load_bytes


def test_format_1_keeps_opening(load):
    model = load(zipped())
    margin = 1 - math.exp(-0.5 * 2) + 0.25
    probability = model.svms["main"].probability(pd.DataFrame({"b": [2.0], "a": [1.0]}))
    assert probability == pytest.approx(1 / (1 + math.exp(-(2 * margin - 1))))
    assert (model.name, model.trained_on.nights, model.arrays["extra"][0]) == ("tiny", 2, 7)


def test_saving_is_repeatable_and_loses_nothing(load, tmp_path):
    save_model(load(zipped()), tmp_path / "a")
    save_model(load_model(tmp_path / "a"), tmp_path / "b")
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    with zipfile.ZipFile(tmp_path / "b") as archive:
        assert json.loads(archive.read("model.json")) == json.loads(HEADER)
        vectors = np.load(io.BytesIO(archive.read("svms/main/support_vectors.npy")))
    assert vectors.tolist() == [[0, 0], [1, 1]]


BAD = [
    ("is empty", b""),
    ("is not a model file", b"time_s,spo2\n0,97\n"),
    ("is not a model file", zipped({"model.json": None})),
    ("cut-off or damaged", zipped()[:700]),
    ("format 4, newer .* Upgrade", with_header('"version": 1', '"version": 4')),
    ("unknown kind 'eeg'", with_header('"spo2"', '"eeg"')),
    ("impossible numbers", with_header('"gamma": 0.5', '"gamma": -1')),
    ("impossible numbers", with_header("0.25", "NaN")),
    ("impossible numbers", zipped({"svms/main/scale.npy": npy((2,), 1, 0)})),
    ("do not fit", zipped({"svms/main/weights.npy": npy((3,), 1, 1, 1)})),
    ("is missing", zipped({"svms/main/mean.npy": None})),
    ("numbers that it claims", zipped({"arrays/extra.npy": npy((1,), 7, descr="|O")})),
    ("too large", zipped({"model.json": " " * (9 << 20)}, zipfile.ZIP_DEFLATED)),
]


@pytest.mark.parametrize(("cause", "content"), BAD, ids=[cause for cause, _ in BAD])
def test_bad_files_name_their_cause(load, cause, content):
    with pytest.raises(ScreeningError, match=rf"given\.model: .*{cause}"):
        load(content)


def test_missing_file_and_folder(tmp_path):
    with pytest.raises(ScreeningError, match="cannot be read"):
        load_model(tmp_path / "none")
    with pytest.raises(ScreeningError, match="is not a file"):
        load_model(tmp_path)


def test_unpacked_size_is_limited(load, monkeypatch):
    monkeypatch.setattr(file, "MAX_BYTES", 1 << 20)
    with pytest.raises(ScreeningError, match="too large"):
        load(zipped({"arrays/extra.npy": bytes(2 << 20)}, zipfile.ZIP_DEFLATED))


def test_a_claimed_shape_allocates_nothing(load):
    tracemalloc.start()
    with pytest.raises(ScreeningError, match="claims"):
        load(zipped({"arrays/extra.npy": npy((10**9,), 7)}))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 << 20


@given(st.integers(0, len(zipped()) - 1))
def test_any_truncation_is_refused(load, size):
    with pytest.raises(ScreeningError):
        load(zipped()[:size])


def scores_or_is_refused(load, content):
    try:
        model = load(content)
    except ScreeningError:
        return
    for svm in model.svms.values():
        assert svm.decision(svm.mean[None]).shape == (1,)


@given(st.sampled_from([None, *MEMBERS]), st.lists(st.tuples(st.integers(0), st.integers(0, 255))))
def test_mutated_bytes_score_or_are_refused(load, member, edits):
    original = MEMBERS.get(member, zipped())
    content = bytearray(original.encode() if isinstance(original, str) else original)
    for at, byte in edits:
        content[at % len(content)] = byte
    scores_or_is_refused(load, zipped({member: bytes(content)}) if member else content)


@given(st.data(), st.sampled_from([None, [], {}, "x", -1, 10**400, [[1]], {"a": 1}]))
def test_any_field_of_the_wrong_type_scores_or_is_refused(load, data, value):
    header = json.loads(HEADER)
    part = data.draw(st.sampled_from([header, header["trained_on"], header["svms"]["main"]]))
    part[data.draw(st.sampled_from(sorted(part)))] = value
    scores_or_is_refused(load, zipped({"model.json": json.dumps(header)}))
