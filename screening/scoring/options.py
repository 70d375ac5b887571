"""The choices a user has in how a night is scored."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal, get_args

from screening.errors import ScreeningError
from screening.scoring.sleep_period import Moment
from screening.sensors.oximetry.desaturations import Recovery
from screening.sensors.respiration.position import parse_mounting


@dataclass(frozen=True)
class Options:
    """The scoring rules that the flags of the same names choose."""

    hypopnea_drop: int = 3  # points of SpO2 that make shallow breathing a hypopnea
    recovery: Recovery = "rise"  # what ends a desaturation
    typing: Literal["model", "paper"] = "model"
    mounting: str | None = None  # of the belt's accelerometer
    calibration: Path | None = None  # of a red and infrared sensor
    align: bool = True
    # The sleeper's own times. What lies outside them is left out.
    fell_asleep: Moment | None = None
    woke: Moment | None = None

    def __post_init__(self) -> None:
        if self.mounting is not None:
            parse_mounting(self.mounting)
        allowed = {
            "hypopnea_drop": (3, 4),
            "recovery": get_args(Recovery),
            "typing": ("model", "paper"),
        }
        for name, choices in allowed.items():
            if getattr(self, name) not in choices:
                flag, cause = "--" + name.replace("_", "-"), f"{getattr(self, name)!r} is not known"
                raise ScreeningError(flag, cause, "Give {} or {}.".format(*choices))


DEFAULTS = Options()
