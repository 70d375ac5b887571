from pathlib import Path

import numpy as np
import pytest

from screening.io.devices.oximeters import is_pod
from screening.io.options import ReadOptions
from screening.io.recording import InputFile
from tests.io.files import PULSE, SPO2, assert_known, load, write


def pod(battery=0xC0):
    pairs = np.nan_to_num([SPO2, PULSE]).astype(int).T
    return b"".join(bytes([spo2, pulse, 0, 24, 0, battery]) for spo2, pulse in pairs)


@pytest.mark.parametrize(("battery", "warned"), [(0xC0, False), (0, True)])
def test_a_pod_file_starts_when_its_name_says(tmp_path, battery, warned):
    night = load(write(tmp_path, pod(battery), "1741132200000.dat"), time_zone="UTC")
    assert_known(night, rate_hz=1)
    assert ("battery" in str(night.warnings)) == warned


def test_other_bytes_are_no_pod_file():
    others = [bytes(4096), "95,60\n".encode("utf-16-le") * 400, bytes([95, 60, 0]) * 999, pod()[1:]]
    files = [InputFile(Path("pod"), head, ReadOptions(), (), ()) for head in others]
    assert not any(map(is_pod, files))
