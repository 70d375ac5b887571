"""Half an hour of breathing with known apneas, and the files that hold it."""

import edfio
import numpy as np

RATE_HZ, SECONDS, APNEAS = 4, 1920, 16
TIMES_S = np.arange(SECONDS * RATE_HZ) / RATE_HZ
BELT = np.sin(2 * np.pi * TIMES_S / 4.3)
FLOW = BELT * np.where((TIMES_S % 120 >= 60) & (TIMES_S % 120 < 80), 0.02, 1)
SPO2 = 96 - np.round(np.sin(TIMES_S / 50))


def noise(seed=0, size=0.003):
    return np.random.default_rng(seed).normal(0, size, len(TIMES_S))


def write_edf(path, *channels, **header):
    """Each channel is a label and samples, and may add a unit and a transducer."""
    fields = ("physical_dimension", "transducer_type")
    signals = [
        edfio.EdfSignal(values, RATE_HZ, label=label, **dict(zip(fields, more, strict=False)))
        for label, values, *more in channels
    ]
    edfio.Edf(signals, **header).write(path)
    return path


def write_table(path, *channels):
    columns = np.column_stack([TIMES_S, *(values for _, values, *_ in channels)])
    header = ",".join(["time_s", *(label for label, *_ in channels)])
    np.savetxt(path, columns, "%.4f", ",", header=header, comments="")
    return path
