"""One night's stages, and ways to write them down."""

from datetime import datetime, timedelta

from tests.io.files import load, write

BEGAN = datetime(2025, 3, 14, 23, 40)
# Start and end in seconds. The night passes midnight, and ends in sleep.
NIGHT = [(0, 300, "W"), (300, 1260, "N2"), (1260, 1800, "N3"), (1800, 1920, "W"),
         (1920, 2400, "N2"), (2400, 3600, "REM")]  # fmt: skip
WATCH = {"W": "Awake", "N2": "Core", "N3": "Deep", "REM": "REM"}
SAMSUNG = {"W": 40001, "N2": 40002, "N3": 40003, "REM": 40004}
RK = {"W": 0, "N1": 1, "N2": 2, "N3": 3, "REM": 5}


def at(seconds, form="%Y-%m-%d %H:%M:%S", began=BEGAN):
    return f"{began + timedelta(seconds=seconds):{form}}"


def epochs(night=NIGHT):
    return [(s, s + 30, stage) for start, end, stage in night for s in range(start, end, 30)]


def lines(line, night=NIGHT):
    return [line(start, end, stage) for start, end, stage in night]


def ring(folder, began=BEGAN, seconds=3600):
    rows = (f"{at(s, began=began)},{95 + s % 7 // 3}" for s in range(0, seconds, 120))
    return write(folder, ["Time,SpO2", *rows])


def read(folder, rows, name="export.csv", **options):
    """Return the night of a ring's file and these rows."""
    return load(ring(folder), write(folder, rows, name), **options)


def spans(night):
    return [(round(s.start_s, 3), round(s.end_s, 3), s.label) for s in night.stages]
