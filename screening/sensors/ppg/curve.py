"""The curve from a PPG sensor's ratio of ratios to SpO2, and its calibration."""

import json
import math
from dataclasses import asdict, astuple, dataclass
from pathlib import Path

import numpy as np

from screening.errors import ScreeningError, unreadable
from screening.io.atomic import write_file
from screening.values import Floats, Signal

# Converts the ratio of ratios z to SpO2, in floating point and in Senta's integer form.


@dataclass(frozen=True)
class Curve:
    """SpO2 = a z² + b z + c. The defaults are Senta's, which fit no sensor in particular."""

    a: float = -45.06
    b: float = 30.354
    c: float = 94.845

    def parabola(self, z: Floats) -> Floats:
        """Evaluate the polynomial as it stands."""
        return (self.a * z + self.b) * z + self.c

    def spo2(self, z: Floats) -> Floats:
        """Return SpO2, held level past the parabola's turn: a lower z never means less oxygen."""
        if self.a:
            turn = -self.b / (2 * self.a)
            z = np.maximum(z, turn) if self.a < 0 else np.minimum(z, turn)
        return np.minimum(self.parabola(z), 100.0)


PAPER_CURVE = Curve()


def spo2_table(curve: Curve = PAPER_CURVE) -> bytes:
    """Build a controller's 64-byte table: 255 (SpO2 - 80) / 20 at the middle of each step of z."""
    spo2 = curve.parabola((np.arange(64) + 0.5) / 64)
    return bytes(np.clip(np.rint(255 * (spo2 - 80) / 20), 0, 255).astype(np.uint8))


def integer_ratio(red: tuple[int, int, int], ir: tuple[int, int, int]) -> int | None:
    """Return 256 z, at most 255, from each colour's 18-bit (previous maximum, maximum, minimum).

    This is the reference for a port: it needs 24-bit sums and shifts, two 8 x 8 bit products and
    one division of 16 bits by 8. None means that the beat holds no ratio.
    """
    red_max, ir_max = (red[0] + red[1]) >> 1, (ir[0] + ir[1]) >> 1
    if red_max <= red[2] or ir_max <= ir[2]:
        return None
    red_sum, ir_sum = _to_bytes(red_max + red[2], ir_max + ir[2])
    red_diff, ir_diff = _to_bytes(red_max - red[2], ir_max - ir[2])
    numerator, high_byte = red_diff * ir_sum, (red_sum * ir_diff) >> 8
    return min(numerator // high_byte, 255) if high_byte else None


def integer_spo2(ratio: int, table: bytes) -> float:
    """Return SpO2 in per cent, by looking up `integer_ratio`'s result in `spo2_table`'s."""
    return 80 + 20 * table[ratio >> 2] / 255


def _to_bytes(first: int, second: int) -> tuple[int, int]:
    """Shift two positive numbers together until the larger fills exactly eight bits."""
    while (first | second) > 0xFF:
        first, second = first >> 1, second >> 1
    while (first | second) < 0x80:
        first, second = first << 1, second << 1
    return first, second


# Fits a PPG sensor's own SpO2 curve against a reference oximeter, saves it and reads it back.

# Saved files carry this name, so it stays.
CALIBRATION_FORMAT, CALIBRATION_VERSION = "apnea-screening light calibration", 1
CALIBRATION_HEAD = f'{{\n  "format": "{CALIBRATION_FORMAT}"'.encode()  # how every saved file begins

MAX_REFERENCE_LAG_S = 40  # oximeters average, and sit on other fingers
MIN_PAIRS = 30  # of readings 2 s apart
# The span of SpO2 that a fit needs before it may tilt the paper's curve, and before it may bend it.
TILT_POINTS, BEND_POINTS = 4, 8
MIN_REFERENCE_CORRELATION = 0.7
_OUTLIER_DEVIATIONS = 4  # median residuals; a pair that is also over a point off is left out
_MAX_CALIBRATION_BYTES = 65_536


@dataclass(frozen=True)
class Calibration:
    """A fitted curve, the SpO2 range behind it, and its root mean square `error` in points."""

    curve: Curve
    lowest_spo2: float
    highest_spo2: float
    error: float
    pairs: float
    lag_s: float


def fit_calibration(z: Signal, reference: Signal, source: str | Path) -> Calibration:
    """Fit the reference's SpO2 to z by least squares. Errors name `source`, its file."""
    ratios, spo2 = _pairs(z, reference, 0)
    if len(ratios) < MIN_PAIRS:
        cause = f"shares {2 * len(ratios)} s of clean readings with the PPG sensor"
        remedy = f"Record both at once for at least {2 * MIN_PAIRS} s, and check their clocks."
        raise ScreeningError(source, cause, remedy)
    low, high = np.quantile(spo2, [0.02, 0.98]).tolist()
    degree = (high - low >= TILT_POINTS) + (high - low >= BEND_POINTS)
    lag_s = _lag_s(z, reference, source) if degree else 0
    ratios, spo2 = _pairs(z, reference, lag_s)
    curve = _fitted(ratios, spo2, degree)
    error = math.sqrt(np.mean((curve.spo2(ratios) - spo2) ** 2))
    return Calibration(curve, low, high, error, len(ratios), lag_s)


def save_calibration(calibration: Calibration, path: Path) -> None:
    """Write a calibration as JSON."""
    stored = {"format": CALIBRATION_FORMAT, "version": CALIBRATION_VERSION} | asdict(calibration)
    write_file(path, json.dumps(stored, indent=2) + "\n")


def load_calibration(path: Path) -> Calibration:
    """Read a calibration, and refuse one that is damaged or from a later release."""
    remedy = "Make one with: screening oximetry FILE --reference OXIMETER --save-calibration JSON."
    try:
        with path.open("rb") as file:
            stored = json.loads(file.read(_MAX_CALIBRATION_BYTES))
        if stored["format"] != CALIBRATION_FORMAT:
            raise ValueError(stored["format"])
        if stored["version"] != CALIBRATION_VERSION:
            cause = f"is a calibration of version {stored['version']}, not {CALIBRATION_VERSION}"
            raise ScreeningError(path, cause, "Upgrade apnea-screening, or fit the sensor again.")
        curve = Curve(*(_number(stored["curve"][name]) for name in "abc"))
        names = ("lowest_spo2", "highest_spo2", "error", "pairs", "lag_s")
        calibration = Calibration(curve, *(_number(stored[name]) for name in names))
    except OSError as error:
        raise unreadable(path, error, remedy) from error
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        raise ScreeningError(path, "is not a PPG calibration", remedy) from error
    if not curve.spo2(np.array(0.3)) > curve.spo2(np.array(1.5)):
        raise ScreeningError(path, "holds a curve that does not fall as z rises", remedy)
    return calibration


def _number(value: float) -> float:
    if not math.isfinite(value):
        raise ValueError(value)
    return value


def _pairs(z: Signal, reference: Signal, lag_s: float) -> tuple[Floats, Floats]:
    spo2 = reference.at(z.times_s + lag_s)
    both = z.valid & np.isfinite(spo2)
    return z.values[both], spo2[both]


def _lag_s(z: Signal, reference: Signal, source: str | Path) -> int:
    """Find the lag at which the reference follows z best."""

    def correlation(lag_s: int) -> float:
        ratios, spo2 = _pairs(z, reference, lag_s)
        usable = len(ratios) >= MIN_PAIRS and np.ptp(ratios) and np.ptp(spo2)
        return -np.corrcoef(ratios, spo2)[0, 1] if usable else -1

    best_s = max(
        sorted(range(-MAX_REFERENCE_LAG_S, MAX_REFERENCE_LAG_S + 1), key=abs), key=correlation
    )
    if correlation(best_s) < MIN_REFERENCE_CORRELATION:
        remedy = (
            "Check that both were worn at once, their clocks, and that red and ir are not swapped."
        )
        raise ScreeningError(source, "does not rise and fall with the PPG sensor", remedy)
    return best_s


def _fitted(ratios: Floats, spo2: Floats, degree: int) -> Curve:
    """Fit a polynomial correction to Senta's curve, and fit it again without the outliers."""
    gap = spo2 - PAPER_CURVE.parabola(ratios)
    off = np.abs(gap - np.polyval(np.polyfit(ratios, gap, degree), ratios))
    near = off <= max(1.0, _OUTLIER_DEVIATIONS * float(np.median(off)))
    correction = np.polyfit(ratios[near], gap[near], degree)
    curve = Curve(*np.polyadd(astuple(PAPER_CURVE), correction).tolist())
    if curve.a > 0:  # it would level off, and hide dips deeper than those it was fitted to
        line = np.polyfit(ratios[near], spo2[near], 1).tolist()
        return curve if -curve.b > 4 * curve.a else Curve(0.0, *line)
    return curve
