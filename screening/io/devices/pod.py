"""The file of a Wellue POD-2 oximeter: six bytes a second, and no header."""

from pathlib import Path

import numpy as np

from screening.io.devices.oximeters import oximeter_recording, records_of
from screening.io.recording import Recording
from screening.messages import Message

POD_RECORD_BYTES = 6  # SpO2, pulse, 0, perfusion index in tenths of a percent, 0, battery
BATTERY_BITS = 0xC0  # the bars on its display
LEAST_POD_RECORDS = 30


def is_pod(head: bytes) -> bool:
    """Tell whether a file's first bytes are such records. Only its name has the start."""
    records = records_of(head, POD_RECORD_BYTES)
    if len(records) < LEAST_POD_RECORDS:
        return False
    spo2, pulse, battery = records[:, 0], records[:, 1], records[:, 5] & BATTERY_BITS
    reading = (spo2 >= 50) & (spo2 <= 100) & (pulse >= 20)
    fits = (reading | np.isin(spo2, (0, 255))) & ~records[:, [2, 4]].any(axis=1)
    steady = np.mean(np.diff(battery) == 0) > 0.9
    return bool(fits.mean() > 0.95 and steady and (reading.any() or battery.all()))


def read_pod(path: Path, data: bytes) -> Recording:
    """Read the records, and warn if the battery ran out: it then skips seconds without a mark."""
    records = records_of(data, POD_RECORD_BYTES)
    columns = {"spo2": records[:, 0], "pulse": records[:, 1]}
    recording = oximeter_recording(path, "Wellue POD-2 binary", columns, 1, None, misstated=False)
    if not (records[:, 5] & BATTERY_BITS).all():
        recording.notes.warnings.append(
            Message(
                "{file}: the oximeter's battery ran out. It then skips readings, so later times "
                "may be wrong.",
                file=path.name,
            )
        )
    return recording
