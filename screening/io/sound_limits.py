"""What the sound and EDF readers refuse or warn of, in the same words."""

from pathlib import Path

from screening.errors import ScreeningError
from screening.io.limits import MAX_HOURS
from screening.messages import Message

MIN_RATE_HZ = 4000
MAX_RATE_HZ = 384_000


def check_length(path: Path, seconds: float) -> None:
    if seconds > MAX_HOURS * 3600:
        cause = f"spans {seconds / 3600:,.0f} hours; the limit is {MAX_HOURS}"
        raise ScreeningError(path, cause, "Give one night at a time.")


def check_rate(path: Path, rate_hz: float) -> None:
    if not MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ:
        cause = f"has sound at {rate_hz:,g} Hz; {MIN_RATE_HZ:,} to {MAX_RATE_HZ:,} Hz can be used"
        raise ScreeningError(path, cause, "Give the recording as the microphone made it.")


def wrong_length(path: Path, seconds: float) -> Message:
    return Message(
        "{file} misstates its length, as when a recording is cut off. "
        "The {minutes} minutes that it holds were read.",
        file=path.name,
        minutes=round(seconds / 60, 1),
    )
