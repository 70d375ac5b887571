"""Measure effort and body position from a night's belts: bands, a magnet or an accelerometer."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from screening.dsp.windows import closing, opening, rolling_max, rolling_mean, runs
from screening.errors import ScreeningError
from screening.sensors.respiration.amplitude import (
    GRID_HZ,
    MOVEMENT,
    STUCK,
    Excursion,
    any_in_second,
    filled,
    measure_excursion,
    on_grid,
    ripple_of,
    stuck,
    widened,
    width_of,
    without_heartbeat,
)
from screening.values import Flags, Floats, Signal, whole_seconds

# One effort signal from the three axes of the belt's magnetometer.

RANGE_UT = (1300, 1300, 2500)  # of the BMM150's x, y and z
DIRECTION_BLOCK_S = 10
DIRECTION_BLOCKS = 15  # longer than an apnea, so that breaths and not noise set the direction


def magnet_stretch(magnet: Signal, unusable: Flags) -> Signal:
    """Project the field on the direction in which breathing moves it, rising on inhalation.

    Only changes of the field are used, so the Earth's field and the resting gap drop out. The
    direction is followed through the night, so any mounting serves. `unusable` is on the common
    grid and sets the length.
    """
    seconds = len(unusable) // GRID_HZ
    axes = [on_grid(Signal(a, magnet.rate_hz, magnet.start_s), seconds) for a in magnet.values.T]
    missing = np.asarray(np.isnan(axes).any(axis=0))
    field = np.column_stack([filled(axis) for axis in axes])
    unusable = missing | unusable | _jolts(field, missing)
    steps = np.diff(field, axis=0, prepend=field[:1])
    stretch = np.cumsum(np.einsum("ij,ij->i", steps, _directions(field, unusable)))
    return Signal(np.where(missing, np.nan, stretch), GRID_HZ)


def magnet_saturation(magnet: Signal, seconds: int) -> Flags:
    """Flag the common grid around readings that sit at the end of an axis's range."""
    size = np.nan_to_num(np.abs(magnet.values))
    beyond = size >= 0.99 * np.array(RANGE_UT)
    pinned = np.zeros(len(size), bool)
    # A sensor with a wider range, or a log in other units, passes the limit without sticking.
    for axis, over in zip(magnet.values.T, beyond.T, strict=True):
        if over.any():
            for rail in (axis[over].min(), axis[over].max()):
                at_rail = over & (axis == rail) & (abs(rail) >= np.nanmax(axis * np.sign(rail)))
                pinned |= at_rail & (at_rail.sum() >= 10)
    flags = np.zeros(seconds * GRID_HZ, bool)
    index = (magnet.times_s[pinned] * GRID_HZ).astype(int)
    flags[index[(index >= 0) & (index < len(flags))]] = True
    return widened(flags, 3)


def _jolts(field: Floats, missing: Flags) -> Flags:
    """Flag steps of the field, as from a turn in bed, that would outweigh minutes of breathing."""
    rough = np.linalg.norm([ripple_of(axis) for axis in field.T], axis=0)
    return widened(rough > 20 * np.median(rough[~missing]), 2) if not missing.all() else missing


def _directions(field: Floats, unusable: Flags) -> Floats:
    """Return a unit vector for each sample: the main axis of the nearby breaths."""
    speed = np.gradient(np.column_stack([without_heartbeat(axis) for axis in field.T]), axis=0)
    speed[unusable] = 0
    block = DIRECTION_BLOCK_S * GRID_HZ
    blocks = np.pad(speed, ((0, -len(speed) % block), (0, 0))).reshape(-1, block, 3)
    scatter = np.einsum("bti,btj->bij", blocks, blocks)
    firsts = np.arange(0, len(field), block)
    # Each still spell stands alone: a new posture may bring a new direction.
    calm = ~np.logical_or.reduceat(unusable, firsts)
    directions = np.zeros((len(firsts), 3))
    spells = runs(calm) if calm.any() else np.array([[0, len(calm)]])
    for first, stop in spells:
        near = rolling_mean(scatter[first:stop], DIRECTION_BLOCKS)
        directions[first:stop] = _signed(
            np.linalg.eigh(near)[1][..., -1], field[firsts[first:stop]]
        )
    known = np.flatnonzero(directions.any(axis=1))
    centres = firsts[known] + block / 2
    return np.column_stack(
        [np.interp(np.arange(len(field)), centres, d) for d in directions[known].T]
    )


def _signed(directions: Floats, field: Floats) -> Floats:
    """Remove flips of sign, and make a weakening field, which is a widening gap, rise."""
    flips = np.einsum("ij,ij->i", directions[1:], directions[:-1]) < 0
    directions = directions * np.cumprod(np.r_[1, np.where(flips, -1, 1)])[:, None]
    return -directions if np.sum(directions * field) > 0 else directions


# Body position and movement from an accelerometer worn on the belly.

POSITIONS = ("supine", "left", "right", "prone", "upright")
DEFAULT_MOUNTING = "+x+z"
MOVEMENT_G = 0.06  # RMS over 2 s; breathing tilts the sensor by a few hundredths of g at most
UPRIGHT_DEGREES = 55  # of the trunk above the horizontal


def parse_mounting(mounting: str) -> tuple[Floats, Floats]:
    """Turn such as `+x+z` into the sensor's directions to the wearer's left and front."""
    found = re.fullmatch(r"([+-]?)([xyz]),?([+-]?)(?!\2)([xyz])", mounting.lower().replace(" ", ""))
    if not found:
        raise ScreeningError(
            "--mounting",
            f"{mounting!r} does not name two different axes",
            "Give the axis that points to the wearer's left, then the one that points out of "
            "the belly, each with its sign: --mounting=-y+z.",
        )
    left, front = (
        float(f"{sign}1") * np.eye(3)["xyz".index(axis)]
        for sign, axis in (found.group(1, 2), found.group(3, 4))
    )
    return left, front


def body_movement(accel: Signal | None, seconds: int) -> Flags:
    """Flag movement on the common grid, with a margin for the body to settle."""
    if accel is None:
        return np.zeros(seconds * GRID_HZ, bool)
    return _movement(_gravity(accel, seconds))


def body_positions(accel: Signal, seconds: int, mounting: str = DEFAULT_MOUNTING) -> Signal:
    """Return an index into `POSITIONS` each second; NaN while moving or without a reading."""
    left, front = parse_mounting(mounting)
    gravity = _gravity(accel, seconds)
    moving = _movement(gravity)
    # At rest an accelerometer reads +1 g along whichever direction points up.
    up = rolling_mean(np.where(moving[:, None], np.nan, gravity), width_of(5))[::GRID_HZ]
    codes = (up @ np.array([front, -left, left, -front]).T).argmax(axis=1).astype(float)
    length = np.linalg.norm(up, axis=1)
    along_spine = np.abs(up @ np.cross(left, front))
    codes[along_spine > length * np.sin(np.radians(UPRIGHT_DEGREES))] = POSITIONS.index("upright")
    codes[any_in_second(moving) | ~(np.abs(length - 1) < 0.3)] = np.nan
    return Signal(codes, 1.0)


def _gravity(accel: Signal, seconds: int) -> Floats:
    """Return the readings in g, whatever their unit: a sleeper is at rest most of the time."""
    axes = [Signal(axis, accel.rate_hz, accel.start_s) for axis in accel.values.T]
    gravity = np.column_stack([on_grid(axis, seconds) for axis in axes])
    lengths = np.linalg.norm(gravity, axis=1)
    lengths = lengths[lengths > 0]
    return gravity / np.median(lengths) if len(lengths) else gravity * np.nan


def _movement(gravity: Floats) -> Flags:
    width = width_of(2)
    variance = (rolling_mean(gravity**2, width) - rolling_mean(gravity, width) ** 2).sum(axis=1)
    known = variance[np.isfinite(variance)]
    noise = np.median(known) if len(known) else 0.0
    return widened(variance > max(MOVEMENT_G**2, 16 * noise), 2)


# Measure a night's effort sensors, whatever their kind.

BELTS = ("chest", "abdomen", "effort")


def measure_belts(signals: Mapping[str, Signal], moving: Flags) -> dict[str, Excursion]:
    """Measure each belt and the magnet. `moving` is on the common grid, and sets the length."""
    seconds = len(moving) // GRID_HZ
    belts = {
        name: measure_excursion(signals[name], seconds, {MOVEMENT: moving})
        for name in BELTS
        if name in signals
    }
    if "magnet" in signals:
        belts["magnet"] = _magnet_excursion(signals["magnet"], moving)
    return belts


def magnet_effort(magnet: Signal, accel: Signal | None) -> Signal:
    """Return the magnet belt's effort: rising on inhalation, about ±1 at baseline.

    It is NaN during movement or saturation, and where the belt was not worn.
    """
    return _magnet_excursion(magnet, body_movement(accel, whole_seconds(magnet.end_s))).trace


def _magnet_excursion(magnet: Signal, moving: Flags) -> Excursion:
    seconds = len(moving) // GRID_HZ
    frozen = Signal(np.abs(magnet.values).sum(axis=1), magnet.rate_hz, magnet.start_s)
    known = {MOVEMENT: moving, STUCK: magnet_saturation(magnet, seconds) | stuck(frozen, seconds)}
    stretch = magnet_stretch(magnet, moving | known[STUCK])
    return measure_excursion(stretch, seconds, known, recorded_hz=magnet.rate_hz)


# The effort to breathe, from all belts together, as a share of a baseline breath.

STILL = 0.07  # blocked breaths move real belts by a tenth or more; noise and drift by less
RIPPLE_LEAK = 0.4  # the share of heartbeat and noise that passes for breathing
OPPOSED = 0.8  # correlation over 10 s
OPPOSED_WEIGHT = 2


@dataclass(frozen=True, eq=False)
class Effort:
    """Respiratory effort: arrays on the common grid, NaN where no belt can be scored."""

    amplitude: Floats  # of the belt that moves most
    floor: Floats  # as much as heartbeat and noise could move that belt
    opposition: Floats  # 1 where chest and abdomen move against their usual relation; or NaN
    humps: Flags  # single efforts, however small or lone
    steps: Floats  # how far the belt travels from one sample to the next
    window_s: float

    def during(self, start_s: float, end_s: float) -> slice:
        first, stop = (
            min(max(0, round(t * GRID_HZ)), len(self.amplitude)) for t in (start_s, end_s)
        )
        return slice(first, stop)


def combined_effort(belts: Mapping[str, Excursion]) -> Effort:
    """Take the effort at each moment from the belt that moves most."""
    sizes = np.array([belt.relative for belt in belts.values()])
    floors = np.array([RIPPLE_LEAK * belt.ripple / belt.baseline for belt in belts.values()])
    largest = np.nan_to_num(sizes, nan=-1).argmax(axis=0), np.arange(sizes.shape[1])
    size, opposition = sizes[largest], np.full(sizes.shape[1], np.nan)
    if "chest" in belts and "abdomen" in belts:
        opposition = _opposition(belts["chest"], belts["abdomen"])
        # Against a closed airway one belt rises as the other falls. Noise does not do that.
        weighted = np.where((opposition > OPPOSED) & (size < STILL), OPPOSED_WEIGHT * size, size)
        # A still window is a breath long; anything shorter is only an edge of that weighting.
        size = np.where(np.isnan(size), np.nan, closing(weighted, width_of(3)))
    humps = np.logical_or.reduce([_humps(belt) for belt in belts.values()])
    steps = np.fmax.reduce([np.abs(np.gradient(b.wave)) / b.baseline for b in belts.values()])
    window_s = max(belt.window_s for belt in belts.values())
    return Effort(size, floors[largest], opposition, humps, steps, window_s)


def _humps(belt: Excursion) -> Flags:
    return belt.wave - opening(belt.wave, width_of(belt.window_s)) > STILL * belt.baseline


def _opposition(chest: Excursion, abdomen: Excursion) -> Floats:
    """Measure paradoxical breathing, as minus the correlation of chest and abdomen."""
    one, other = (np.diff(belt.wave, prepend=np.nan) for belt in (chest, abdomen))
    # Evened out, or the last full breath would outweigh the weak efforts that follow it.
    one, other = one / (chest.amplitude + 1e-30), other / (abdomen.amplitude + 1e-30)
    width = width_of(10)
    one, other = one - rolling_mean(one, width), other - rolling_mean(other, width)
    power = np.abs(rolling_mean(one**2, width) * rolling_mean(other**2, width))
    together = rolling_mean(one * other, width) / np.sqrt(power + np.finfo(float).tiny)
    # Either belt may be wired upside down, so the full breaths say what "together" is.
    full = together[(chest.relative > 0.8) & (abdomen.relative > 0.8) & np.isfinite(together)]
    opposed = -together * (np.sign(np.median(full)) if len(full) else np.nan)
    return rolling_max(opposed, width_of(15))  # out to its edges, which full breaths blur
