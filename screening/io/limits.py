"""Sizes past which an input is refused, and what readers say of a wrong length."""

from pathlib import Path

from screening.errors import ScreeningError
from screening.messages import Message

# Each is well beyond real use.
MAX_HOURS = 100  # of one recording, and of a night from its first sample to its last
MAX_S = MAX_HOURS * 3600
MAX_GAP_HOURS = 12  # without a row, within one signal: past it the rows are two nights
MAX_FILES = 1000  # in one night
MAX_COLUMNS = 256
MAX_LINE_BYTES = 1 << 16
MAX_TABLE_BYTES = 2 << 30
MAX_SAMPLES = 150_000_000  # kept from one table or in one signal, over all its channels
MIN_SOUND_HZ, MAX_SOUND_HZ = 4000, 384_000
MAX_TABLE_RATE_HZ = MIN_SOUND_HZ - 1  # faster is sound
MAX_TEXT_TABLE_BYTES = 64 << 20  # of a manifest, label file or hypnogram, held as text
MAX_SERIAL_LOG_BYTES = 256 << 20  # of name=value lines, which are held as text
MAX_WORKBOOK_BYTES = 128 << 20  # unpacked
MAX_WORKBOOK_CELLS = 10_000_000  # empty ones included
MAX_OXIMETER_BYTES = 16 << 20


def check_grid(path: Path, samples: float, recorded: int) -> None:
    """Refuse to fill a long, fine grid from a few samples, as a wrong time would have us do."""
    if samples > min(MAX_SAMPLES, max(50 * recorded, 5e6)):
        cause = Message(
            "would be {samples:.3g} samples, nearly all missing or past the limit", samples=samples
        )
        raise ScreeningError(path, cause, Message("Check its times, or split it at its long gaps."))


def check_length(path: Path, seconds: float) -> None:
    """Refuse a recording of more than `MAX_HOURS`."""
    if seconds > MAX_S:
        cause = Message(
            "spans {hours:,.0f} hours; the limit is {limit}", hours=seconds / 3600, limit=MAX_HOURS
        )
        raise ScreeningError(path, cause, Message("Give one night at a time."))


def check_sound_rate(path: Path, rate_hz: float) -> None:
    """Refuse sound whose rate is too low to hold breathing, or too high to be real."""
    if not MIN_SOUND_HZ <= rate_hz <= MAX_SOUND_HZ:
        cause = Message(
            "has sound at {rate_hz:,g} Hz; {lowest:,} to {highest:,} Hz can be used",
            rate_hz=rate_hz,
            lowest=MIN_SOUND_HZ,
            highest=MAX_SOUND_HZ,
        )
        raise ScreeningError(path, cause, Message("Give the recording as the microphone made it."))


def wrong_length(path: Path, seconds: float) -> Message:
    """Return the warning for a file whose header disagrees with what it holds."""
    return Message(
        "{file} misstates its length, as when a recording is cut off. "
        "The {minutes} minutes that it holds were read.",
        file=path.name,
        minutes=round(seconds / 60, 1),
    )
