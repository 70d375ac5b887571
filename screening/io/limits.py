"""Sizes past which an input is refused. Each is well above real use."""

from pathlib import Path

from screening.errors import ScreeningError

MAX_HOURS = 100  # of one recording, and of a night from its first sample to its last
MAX_GAP_HOURS = 12  # without a row, within one signal: past it the rows are two nights
MAX_FILES = 1000  # in one night
MAX_COLUMNS = 256
MAX_LINE_BYTES = 1 << 16
MAX_TABLE_BYTES = 2 << 30
MAX_SAMPLES = 150_000_000  # kept from one table or in one signal, over all its channels
MAX_TABLE_RATE_HZ = 3999  # faster is sound
MAX_TEXT_TABLE_BYTES = 64 << 20  # of a manifest, label file or hypnogram, held as text
MAX_WORKBOOK_BYTES = 128 << 20  # unpacked
MAX_WORKBOOK_CELLS = 10_000_000  # empty ones included
MAX_OXIMETER_BYTES = 16 << 20


def check_grid(path: Path, samples: float, recorded: int) -> None:
    """Refuse to fill a long, fine grid from a few samples, as a wrong time would have us do."""
    if samples > min(MAX_SAMPLES, max(50 * recorded, 5e6)):
        cause = f"would be {samples:.3g} samples, nearly all missing or past the limit"
        raise ScreeningError(path, cause, "Check its times, or split it at its long gaps.")
