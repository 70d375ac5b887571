"""Check the clocks of a night's files against their signals, and synchronize them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import cached_property
from typing import Literal, Self

import numpy as np

from screening.dsp.windows import delayed, long_runs, rolling_mean, runs
from screening.errors import ScreeningError
from screening.io.options import NO_DATE, ROLES, signal_name
from screening.io.timing.starts import RANKED, Claim, best_clock
from screening.messages import Message
from screening.sensors.sound.frames import Frames
from screening.values import ClockSource, Flags, Floats, Ints, Night

# Group a night's signals by the clock that they share.


@dataclass(frozen=True, eq=False)
class Timer:
    """A signal that shows when breathing events happened, by which a clock can be checked."""

    signal: str
    name: Message  # of its sensor
    tolerance_s: float  # an offset up to this is the sensor's nature, and no error of its clock
    read: Callable[[], Floats]

    @cached_property
    def trace(self) -> Floats:
        """One value a second: about 1 in an event, 0 in stable breathing, NaN where unknown."""
        return self.read()


@dataclass(frozen=True, eq=False)
class Clock:
    """Signals that were recorded together."""

    signals: tuple[str, ...]  # the timer's comes first
    timer: Timer
    source: ClockSource
    first_s: float  # where the timer's signal begins in the night as loaded
    last_s: float

    @property
    def length_s(self) -> float:
        return self.last_s - self.first_s


def night_clocks(night: Night, timers: Sequence[Timer]) -> list[Clock]:
    """Return the clocks that can be checked, each with the first of `timers` among its signals."""
    clocks, groups = [], _sharing_files(night)
    for timer in timers:
        for group in [group for group in groups if timer.signal in group]:
            groups.remove(group)
            signals = (timer.signal, *sorted(group - {timer.signal}))
            span_s = signal_spans_s(night)[timer.signal]
            clocks.append(Clock(signals, timer, _source(night, signals), *span_s))
    return clocks


def signal_spans_s(night: Night) -> dict[str, tuple[float, float]]:
    """Return the first and the last second of each signal, and of "sound"."""
    spans_s = {name: (signal.start_s, signal.end_s) for name, signal in night.signals.items()}
    if night.sound:
        spans_s["sound"] = min(p.start_s for p in night.sound), max(p.end_s for p in night.sound)
    return spans_s


def _source(night: Night, signals: Sequence[str]) -> ClockSource:
    known = [night.clock_sources[name] for name in signals if name in night.clock_sources]
    return max(known, key=RANKED.index, default="device")


def _sharing_files(night: Night) -> list[set[str]]:
    """Group the signals that share a file. Arrays have none, and count as recorded together."""
    groups: list[tuple[set[str], set[object]]] = []
    for name in sorted(night.names):
        names, files = {name}, set[object](night.files.get(name) or [name == "sound"])
        for group in [group for group in groups if group[1] & files]:
            groups.remove(group)
            names, files = names | group[0], files | group[1]
        groups.append((names, files))
    return [names for names, _ in groups]


# The offset between two traces of the same breathing events.

Status = Literal["confirmed", "shifted", "unclear", "contradictory"]

HOUR_S = 3600
# The constants below were chosen on the PSG-Audio timelines (benchmarks/validate_clocks.py).
USUAL_SHIFT_S = 31 * 60
LEAST_OVERLAP_S = 15 * 60
# A match is in standard deviations of the match at other offsets. The more offsets there are to
# choose from, the better the best is by chance, and so the more it takes.
CONFIRMS, SHIFTS_HOURS, SHIFTS_USUAL, SHIFTS_ANY = 3.4, 4.5, 4.9, 6.0
OUTDOES_OTHERS = 1.05  # strictly regular events match equally well at many offsets
OUTDOES_CLOCKS = 1.35  # the files' own times, or whole hours, get the benefit of the doubt
PEAK_S = 25  # half the width of a peak of the match
ECHO_S = 120  # trains of events also match one cycle to either side
FEWEST_TO_ALIGN, FEW_PER_HOUR = 6, 4  # fewer can line up by chance, and never earn a shift
# With this many events in each trace, and this many an hour, the lack of a match is telling.
MANY_EVENTS, MANY_PER_HOUR = 40, 15
NO_MATCH = 2.5


@dataclass(frozen=True)
class Offset:
    """An estimate: `shift_s` is added to the second trace's times, and is 0 unless "shifted"."""

    status: Status
    shift_s: int = 0


def estimate_offset(first: Floats, second: Floats, *, tolerance_s: float) -> Offset:
    """Estimate the offset between two traces of the same events by cross-correlation.

    Both have one value a second: 1 during events, 0 between them, NaN where unknown. An offset
    within `tolerance_s` of nothing is no shift, and one within it of whole hours is exactly
    those hours.
    """
    count, per_hour = np.min([_event_count(first), _event_count(second)], axis=0)
    if count < FEWEST_TO_ALIGN:
        return Offset("unclear")
    shifts_s, match = _match_by_shift(first, second)
    hours_s = np.round(shifts_s / HOUR_S).astype(int) * HOUR_S
    on_hour = np.abs(shifts_s - hours_s) <= tolerance_s
    here = match[on_hour & (hours_s == 0)].max(initial=0)
    usual = (np.abs(shifts_s) > ECHO_S) & (np.abs(shifts_s) <= USUAL_SHIFT_S)
    needed = np.where(usual, SHIFTS_USUAL, SHIFTS_ANY)
    clear = np.where(match >= np.where(on_hour, SHIFTS_HOURS, needed), match, 0)
    strongest = clear.max()
    if here >= max(CONFIRMS, strongest / OUTDOES_CLOCKS):
        return Offset("confirmed")
    if strongest > here * OUTDOES_CLOCKS and per_hour >= FEW_PER_HOUR:
        hourly = int((clear * on_hour).argmax())
        if clear[hourly] * on_hour[hourly] >= strongest / OUTDOES_CLOCKS:
            return Offset("shifted", int(hours_s[hourly]))
        best_s = int(shifts_s[clear.argmax()])
        if strongest >= OUTDOES_OTHERS * match[np.abs(shifts_s - best_s) > PEAK_S].max():
            return Offset("shifted", best_s)
    busy = count >= MANY_EVENTS and per_hour >= MANY_PER_HOUR
    return Offset("contradictory" if busy and not strongest and here < NO_MATCH else "unclear")


def _event_count(trace: Floats) -> tuple[int, float]:
    """Return the event count and the rate per hour of valid signal."""
    count = len(runs(long_runs(trace > 0.4, 8)))
    return count, count * HOUR_S / max(1, int(np.isfinite(trace).sum()))


def _match_by_shift(first: Floats, second: Floats) -> tuple[Ints, Floats]:
    """Return every shift of `second` and its match, which is 0 where the traces hardly overlap."""
    one, other = _detrended(first), _detrended(second)
    shifts_s = np.arange(1 - len(second), len(first))
    # Bouts of events overlap by chance, so each shift is judged against what its bouts could give.
    chance = _correlate(rolling_mean(one**2, ECHO_S), rolling_mean(other**2, ECHO_S)).clip(0)
    overlap_s = _correlate(np.isfinite(first), np.isfinite(second))
    chance[overlap_s < LEAST_OVERLAP_S] = 0
    if chance.max() < 1e-3:
        return shifts_s, np.zeros(len(shifts_s))
    match = (chance > 0) * _correlate(one, other) / np.sqrt(chance + 0.05 * chance.max())
    elsewhere = chance * (np.abs(shifts_s - shifts_s[match.argmax()]) > ECHO_S)
    if not elsewhere.any():
        return shifts_s, np.zeros(len(shifts_s))
    return shifts_s, match / np.sqrt(np.average(match**2, weights=elsewhere))


def _detrended(trace: Floats) -> Floats:
    """Remove the slow rise and fall of bouts, and add a rebound after each event.

    The rebound weighs the end of an event, which every sensor times better than its onset.
    """
    marked = trace - 0.3 * np.fmax(delayed(trace, 12) - trace, 0)
    return rolling_mean(rolling_mean(np.nan_to_num(marked - rolling_mean(marked, 1800)), 5), 5)


def _correlate(first: Floats | Flags, second: Floats | Flags) -> Floats:
    """Cross-correlate by FFT. `scipy.signal` would add a second of import time to every run."""
    length = len(first) + len(second) - 1
    size = 1 << length.bit_length()
    return np.fft.irfft(np.fft.rfft(first, size) * np.fft.rfft(second[::-1], size))[:length]


# Decide which clocks keep their times and which are moved, once their offsets are known.

# Two sensors of one sleep share at least this much of the shorter. Set by judgement, not on data.
LEAST_SHARED = 0.5
USER_GIVEN = ("told", "trusted")


@dataclass(frozen=True, eq=False)
class Block:
    """Clocks whose events line up, and which therefore move together."""

    shifts_s: Mapping[Clock, int]  # added to each one's times
    kept: Clock  # the others are set by this one
    laid_on: Clock | None = None  # whose start it was given, for want of events that line up

    @property
    def first_s(self) -> float:
        return min(clock.first_s + shift_s for clock, shift_s in self.shifts_s.items())

    @property
    def last_s(self) -> float:
        return max(clock.last_s + shift_s for clock, shift_s in self.shifts_s.items())

    @property
    def length_s(self) -> float:
        return self.last_s - self.first_s

    def laid(self, by_s: int, on: Clock) -> Self:
        """Return the block `by_s` later, where it starts with another clock."""
        shifts_s = {clock: shift_s + by_s for clock, shift_s in self.shifts_s.items()}
        return replace(self, shifts_s=shifts_s, laid_on=on if shifts_s[self.kept] else None)


def shared_s(one: Block | Clock, other: Block | Clock) -> float:
    """Return the time that both cover; zero or less where one ends before the other begins."""
    return min(one.last_s, other.last_s) - max(one.first_s, other.first_s)


def lie_apart(one: Block | Clock, other: Block | Clock) -> bool:
    """Tell whether two recordings overlap too little to be of one sleep, as they lie."""
    return shared_s(one, other) < LEAST_SHARED * min(one.length_s, other.length_s)


def on_best_clock(shifts_s: Mapping[Clock, int], start: datetime | None) -> Block:
    """Return clocks that these shifts line up, with the shifts counted from the best of them."""
    kept = _best(shifts_s, start)
    # An oximeter is placed only to within its lag, which is no reason to move a sharper sensor.
    base_s = next(s for s in shifts_s.values() if abs(s - shifts_s[kept]) <= kept.timer.tolerance_s)
    moves_s = {clock: shift_s - base_s for clock, shift_s in shifts_s.items()}
    return Block({c: s * (abs(s) > c.timer.tolerance_s) for c, s in moves_s.items()}, kept)


def overlaid(blocks: Sequence[Block], start: datetime | None) -> list[Block]:
    """Make blocks that lie apart start together, or one sleep would be counted as two in a row."""
    longest, *others = sorted(blocks, key=lambda block: -block.length_s)
    settled = [longest]
    for block in others:
        main = settled[0]
        by_s = round(main.first_s - block.first_s)
        kept_s = {each.kept: each.shifts_s[each.kept] for each in settled}
        if not lie_apart(block, main) or (shared_s(block, main) > 0 and _placed(block, main)):
            settled.append(block)
        elif _may_lead(block, main) and _best(kept_s | {block.kept: by_s}, start) is block.kept:
            settled = [*(each.laid(-by_s, block.kept) for each in settled), block]
        else:
            settled.append(block.laid(by_s, _best(kept_s, start)))
    return settled


def _placed(one: Block, other: Block) -> bool:
    """Tell whether the user said how the two lie to each other."""
    sources = one.kept.source, other.kept.source
    return "placed" in sources or all(source in USER_GIVEN for source in sources)


def _may_lead(block: Block, main: Block) -> bool:
    """Tell whether the night may be moved to a block. A short one may be an evening's trial."""
    return block.length_s >= LEAST_SHARED * main.length_s or block.kept.source in USER_GIVEN


def _best(shifts_s: Mapping[Clock, int], start: datetime | None) -> Clock:
    """Return the clock to keep, of those that these shifts line up."""
    clocks = list(shifts_s)
    if start is None:  # there is no time of day to be right about
        return next((clock for clock in clocks if clock.source == "trusted"), clocks[0])
    first_s = min(clock.first_s + shift_s for clock, shift_s in shifts_s.items())
    claims = [
        Claim(clock.source, start + timedelta(seconds=first_s - shift_s), clock.length_s)
        for clock, shift_s in shifts_s.items()
    ]
    return clocks[best_clock(claims)]


# Move a night's signals and sleep stages with their clocks.

# An estimate that puts a file this little before the night's start is no reason to move the rest.
OVERHANG_S = 30
SAME_START_S = 30  # an epoch
POLYGRAPH = ("airflow", "pressure", "chest", "abdomen")


def wall_start(night: Night) -> datetime | None:
    """Return the clock at second 0, on `NO_DATE` if only its time of day is known."""
    if night.start or night.start_time is None:
        return night.start
    return datetime.combine(NO_DATE, night.start_time)


def moved_night(night: Night, by_s: Mapping[Clock, int]) -> tuple[Night, dict[str, int]]:
    """Move the clocks, and begin the night at its earliest signal again.

    A signal whose clock is not moved keeps its time of day. Also return what was added to the
    seconds of each signal.
    """
    moves_s = {name: shift_s for clock, shift_s in by_s.items() for name in clock.signals}
    starts_s = {name: first_s for name, (first_s, _) in signal_spans_s(night).items()}
    first_s = min(start_s + moves_s.get(name, 0) for name, start_s in starts_s.items())
    kept_s = min(start_s for name, start_s in starts_s.items() if not moves_s.get(name))
    origin_s = round(
        (kept_s if kept_s - first_s <= OVERHANG_S else first_s) - min(starts_s.values())
    )
    shifts_s = {name: moves_s.get(name, 0) - origin_s for name in starts_s}
    start = (wall := wall_start(night)) and wall + timedelta(seconds=origin_s)
    moved = replace(
        night,
        signals={name: signal.shifted(shifts_s[name]) for name, signal in night.signals.items()},
        sound=tuple(replace(p, start_s=p.start_s + shifts_s["sound"]) for p in night.sound),
        start=start if night.start else None,
        start_time=start.time() if start and night.start_time is not None else None,
    )
    if night.stages:
        clock = _stages_clock(night, by_s)
        note = Message(
            "The sleep stages were taken to keep the clock of {sensor}.", sensor=clock.timer.name
        )
        stages = tuple(stage.shifted(by_s[clock] - origin_s) for stage in night.stages)
        moved = replace(moved, stages=stages, assumptions=(*night.assumptions, note))
    return moved, shifts_s


def _stages_clock(night: Night, by_s: Mapping[Clock, int]) -> Clock:
    """Return the clock that the stages move with.

    That is the one they begin with, else a polygraph's, else one that is kept; but not one that
    would put them outside the night.
    """
    first_s, last_s = min(s.start_s for s in night.stages), max(s.end_s for s in night.stages)
    began_s = 0.0 if night.clock_sources.get("stages") == "none" else first_s
    night_first_s = min(clock.first_s + shift_s for clock, shift_s in by_s.items())
    night_last_s = max(clock.last_s + shift_s for clock, shift_s in by_s.items())

    def objections(clock: Clock) -> tuple[bool, ...]:
        shift_s = by_s[clock]
        inside_s = min(last_s + shift_s, night_last_s) - max(first_s + shift_s, night_first_s)
        return (
            inside_s < LEAST_SHARED * (last_s - first_s),
            abs(clock.first_s - began_s) > SAME_START_S,
            set(POLYGRAPH).isdisjoint(clock.signals),
            shift_s != 0,
        )

    return min(by_s, key=objections)


# What the user is told about the clocks.


def lined_up(clock: Clock, kept: Clock, shift_s: int) -> Message:
    """Say that two clocks agree, or which was moved to the other."""
    one, other = clock.timer.name, kept.timer.name
    if not shift_s:
        return Message(
            "The clocks of {one} and {other} agree: their events line up.", one=one, other=other
        )
    moved = Message(
        "The clocks of {one} and {other} disagreed. To line up their events, the times of "
        "{one} were moved by {seconds:+d} s ({clock}).",
        one=one,
        other=other,
        seconds=shift_s,
        clock=str(timedelta(seconds=abs(shift_s))),
    )
    return _with_choice(moved, clock, kept)


def laid_on(clock: Clock, kept: Clock, shift_s: int) -> Message:
    """Say that a recording was moved to start with another, although no events bear that out."""
    moved = Message(
        "The recordings of {one} and {other} overlap little or not at all, and their events could "
        "not be lined up. They were taken to be of one sleep, and the times of {one} were moved by "
        "{seconds:+d} s ({clock}) to start together. If they are not, score each alone.",
        one=clock.timer.name,
        other=kept.timer.name,
        seconds=shift_s,
        clock=str(timedelta(seconds=abs(shift_s))),
    )
    return _with_choice(moved, clock, kept)


def unchecked(clock: Clock, other: Clock) -> Message:
    return Message(
        "The clocks of {one} and {other} could not be checked, as too few events line up. "
        "If one is wrong, give --start or --offset.",
        one=clock.timer.name,
        other=other.timer.name,
    )


def different_nights(clock: Clock, other: Clock) -> Message:
    return Message(
        "The files of {one} and {other} look like different nights: their events do not line up "
        "at any offset. Check that they belong together.",
        one=clock.timer.name,
        other=other.timer.name,
    )


def _with_choice(moved: Message, clock: Clock, kept: Clock) -> Message:
    """Add how to keep the other clock, where there is one and the user has not chosen."""
    if kept.source == "trusted" or clock.source in ("none", "placed"):
        return moved
    return Message(
        "{moved} Times of day follow {other}. If the clock of {one} is the right one, give "
        "--trust-clock {role}.",
        moved=moved,
        one=clock.timer.name,
        other=kept.timer.name,
        role=next(role for role, names in ROLES.items() if clock.timer.signal in names),
    )


# The whole check, from the steps above.

BEST_FIRST: tuple[Status, ...] = ("confirmed", "shifted", "unclear", "contradictory")
LINED_UP = ("confirmed", "shifted")
# For the first clock of a block: why it could not join an earlier one, and which that is.
Doubts = dict[Clock, tuple[Status, Clock]]


@dataclass(frozen=True)
class ClockCheck:
    """The check of one clock: `shift_s` was added to `signals` relative to `against`."""

    signals: tuple[str, ...]
    against: tuple[str, ...]
    status: Status
    shift_s: int
    message: Message

    @property
    def times_dips(self) -> bool:
        """Does the pairing of heard events with desaturations rest on this check?"""
        return not {"sound", "spo2"}.isdisjoint(self.signals)


@dataclass(frozen=True, eq=False)
class Alignment:
    """The night on one clock, with the checks' messages among its assumptions and warnings."""

    night: Night
    checks: tuple[ClockCheck, ...] = ()
    shifts_s: Mapping[str, int] = field(default_factory=dict)  # added to each signal and "sound"
    guesses: tuple[Message, ...] = ()  # a warning for each move that no events bear out

    @property
    def status(self) -> Status | Literal["shared"]:
        """The worst of the checks; "shared" where there is only one clock."""
        if not self.checks:
            return "shared"
        return max((check.status for check in self.checks), key=BEST_FIRST.index)

    @property
    def moved(self) -> bool:
        return any(self.shifts_s.values())

    def clock_of(self, signal: str) -> int:
        """Return a number that signals share if they are known to be synchronized."""
        for number, check in enumerate(self.checks, 1):
            if signal in check.signals:
                agrees = check.status in LINED_UP
                return self.clock_of(check.against[0]) if agrees else number
        return 0

    def frames(self, frames: Frames) -> Frames:
        """Move the frames of the sound as loaded onto the new time axis."""
        return frames.shifted(self.shifts_s.get("sound", 0))


def align_clocks(night: Night, timers: Sequence[Timer]) -> Alignment:
    """Check each clock against those of the earlier `timers`, and move the ones that are off."""
    clocks = night_clocks(night, timers)
    if len(clocks) < 2:
        return Alignment(night)
    groups, doubts = _line_up(clocks)
    start = wall_start(night)
    blocks = [on_best_clock(shifts_s, start) for shifts_s in groups]
    checks = _checks(blocks, doubts)
    blocks = overlaid(blocks, start)
    agreed = [c.message for c in checks if c.status == "confirmed"]
    warnings = [c.message for c in checks if c.status != "confirmed"]
    guesses = tuple(laid_on(b.kept, b.laid_on, b.shifts_s[b.kept]) for b in blocks if b.laid_on)
    night = replace(
        night,
        assumptions=(*night.assumptions, *agreed),
        warnings=(*night.warnings, *guesses, *warnings),
    )
    by_s = {c: block.shifts_s[c] for c in clocks for block in blocks if c in block.shifts_s}
    if not any(by_s.values()):
        return Alignment(night, checks)
    night, shifts_s = moved_night(night, by_s)
    return Alignment(night, checks, shifts_s, guesses)


def keep_clocks(night: Night, timers: Sequence[Timer]) -> Alignment:
    """Take the files' own times on trust. Refuse sensors that those put one after the other."""
    clocks = night_clocks(night, timers)
    longest = max(clocks, key=lambda clock: clock.length_s, default=None)
    for clock in clocks:
        if longest and clock is not longest and shared_s(clock, longest) <= 0:
            one, other = (night.files.get(c.signals[0]) for c in (clock, longest))
            raise ScreeningError(
                one[0] if one else signal_name(clock.signals[0]),
                Message(
                    "does not overlap {other} in time, so by their clocks they are not of one "
                    "sleep",
                    other=other[0].name if other else signal_name(longest.signals[0]),
                ),
                Message(
                    "Score each alone. Or correct a clock with --start. Or leave out --no-align."
                ),
            )
    return Alignment(night)


def _line_up(clocks: Sequence[Clock]) -> tuple[list[dict[Clock, int]], Doubts]:
    """Group the clocks whose events line up, each with its shift from the first of its group."""
    groups, doubts = [{clocks[0]: 0}], Doubts()
    for at, clock in enumerate(clocks[1:], 1):
        offsets = {other: _offset(clock, other) for other in clocks[:at]}
        other = min(offsets, key=lambda other: _preference(offsets[other].status))
        if offsets[other].status in LINED_UP:
            group = next(group for group in groups if other in group)
            group[clock] = group[other] + offsets[other].shift_s
        else:
            groups.append({clock: 0})
            doubts[clock] = offsets[other].status, other
    return groups, doubts


def _preference(status: Status) -> int:
    """Rank a check, so that the first sensor with a clear answer decides."""
    return {"contradictory": 1, "unclear": 2}.get(status, 0)


def _offset(clock: Clock, other: Clock) -> Offset:
    """Estimate this clock's offset from `other`."""
    tolerance_s = max(clock.timer.tolerance_s, other.timer.tolerance_s)
    offset = estimate_offset(other.timer.trace, clock.timer.trace, tolerance_s=tolerance_s)
    if offset.status in LINED_UP or not lie_apart(clock, other):
        return offset
    # One of the clocks is then of no use, and the likeliest offsets are those near a common start.
    own_s, other_s = (max(0, round(each.first_s)) for each in (clock, other))
    traces = other.timer.trace[other_s:], clock.timer.trace[own_s:]
    if not all(map(len, traces)):
        return offset
    together = estimate_offset(*traces, tolerance_s=tolerance_s)
    if together.status in LINED_UP:
        return Offset("shifted", together.shift_s + other_s - own_s)
    return offset


def _checks(blocks: Sequence[Block], doubts: Doubts) -> tuple[ClockCheck, ...]:
    """Describe each block against the earlier ones, and its clocks against the one that is kept."""
    checks = []
    for block in blocks:
        kept = block.kept
        for status, other in (doubts[clock] for clock in block.shifts_s if clock in doubts):
            tell = unchecked if status == "unclear" else different_nights
            checks.append(ClockCheck(kept.signals, other.signals, status, 0, tell(kept, other)))
        for clock, shift_s in block.shifts_s.items():
            if clock is not kept:
                status = "shifted" if shift_s else "confirmed"
                message = lined_up(clock, kept, shift_s)
                checks.append(ClockCheck(clock.signals, kept.signals, status, shift_s, message))
    return tuple(checks)
