"""Put a night's labels on the clock of its sound, or say why the night cannot be used."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from screening.clinical import SEVERITIES
from screening.cohort.cache import cached_frames
from screening.dsp.windows import rolling_max, rolling_quantile, seconds_in
from screening.errors import ScreeningError
from screening.io.cohorts.entry import NightEntry
from screening.messages import Message
from screening.models.file import Model
from screening.scoring.clocks import Offset, estimate_offset
from screening.scoring.options import DEFAULTS, Options
from screening.scoring.prepare import Prepared, prepare
from screening.sensors.sound.frames import Frames, SoundSettings
from screening.training.data.labels import Labels, covered
from screening.values import Floats, Night, Signal

# These were set on simulated nights; no recorded night with sound and labels was at hand.
FINE_SHIFT_S = 15  # what is left of an offset after the clocks are aligned, and of a person's lag
BREATH_CYCLE_S, LOUDNESS_BASELINE_S = 5, 241
QUIET_DB = (2.0, 8.0)  # under the baseline: from not quiet at all to fully quiet
EVENTS_TO_CHECK = 8  # fewer cannot show whether two clocks agree
AROUND_EVENT_S = 60  # kept out of training on each side of an event whose time is in doubt
REMEDY = "Check the files with `screening inspect`. Give --no-align if their clocks are right."


@dataclass(frozen=True, eq=False)
class AlignedNight:
    """A night prepared as for scoring, with the notes that the user must see."""

    entry: NightEntry
    loaded: Night  # before any clock was moved
    prepared: Prepared
    checked: bool  # False where the clocks are taken on trust
    cache_dir: Path
    notes: list[str] = field(default_factory=list)

    @property
    def night(self) -> Night:
        return self.prepared.night

    @property
    def sound_level(self) -> Signal | None:
        sound = self.prepared.findings.get("sound")
        return sound.traces.get("sound_level") if sound else None

    def frames(self, settings: SoundSettings) -> Frames:
        """Return the sound's frames on the aligned time axis."""
        return self.prepared.alignment.frames(cached_frames(self.loaded, settings, self.cache_dir))

    def align_labels(self, labels: Labels, *, for_training: bool) -> Labels:
        """Move labels of the night as loaded onto its aligned axis. Raise if they do not fit it.

        Doubt keeps a night out of training, but not out of a test: the nights that cannot be
        checked are those where the sound is hardest, and dropping them would flatter a model.
        """
        self.notes.extend(labels.notes)
        if labels.source == "user":  # a review is made on the sound's own clock
            return labels.shifted(self._shift_s("sound"))
        review = labels.review and labels.review.shifted(self._shift_s("sound"))
        try:
            aligned = self._align(labels, for_training)
        except ScreeningError as error:
            if not review:
                raise
            self.notes.append(f"{error.cause}, so only the user's review labels it")
            return review
        return aligned.overlaid(review) if review else aligned

    def _align(self, labels: Labels, for_training: bool) -> Labels:
        if self.prepared.alignment.status == "contradictory":
            cause = Message("its files look like different nights")
            raise ScreeningError(self.entry.name, cause, REMEDY)
        if labels.source == "desaturations":
            return self._align_dips(labels.shifted(self._shift_s("spo2")), for_training)
        return self._align_events(labels) if self.checked else labels

    def _shift_s(self, signal: str) -> float:
        return self.prepared.alignment.shifts_s.get(signal, 0.0)

    def _align_dips(self, labels: Labels, for_training: bool) -> Labels:
        """Fit the person's own SpO2 lag, if the oximeter is synchronized with the sound."""
        unclear = any(
            c.status == "unclear" and c.times_dips for c in self.prepared.alignment.checks
        )
        # Plain loudness may still show the events of a sleeper whom the sound model misses.
        if not unclear or self._offset(labels).status == "confirmed":
            by_s = self._fine_shift_s(labels)
            return replace(labels.shifted(by_s), lag_s=labels.lag_s - by_s)
        cause = Message(
            "its desaturations could not be shown to be synchronized with its breathing"
        )
        if not for_training:
            self.notes.append(str(cause))
            return labels
        if len(labels.events) >= EVENTS_TO_CHECK and (labels.per_hour() or 0) >= SEVERITIES["mild"]:
            raise ScreeningError(self.entry.name, cause, REMEDY)
        self.notes.append("too few events to check its clocks; only its event-free stretches count")
        return labels.without(
            [(e.onset_s - AROUND_EVENT_S, e.end_s + AROUND_EVENT_S) for e in labels.events]
        )

    def _fine_shift_s(self, labels: Labels) -> int:
        """Return the small shift that puts the events where the sound is quietest."""
        if self.sound_level is None or labels.by_minute or len(labels.events) < EVENTS_TO_CHECK:
            return 0
        quiet = _quietness(self.sound_level)
        known = np.isfinite(quiet)
        quiet = np.where(known, quiet - quiet[known].sum() / max(1, known.sum()), 0)
        return max(
            sorted(range(-FINE_SHIFT_S, FINE_SHIFT_S + 1), key=abs),
            key=lambda by_s: quiet[seconds_in(labels.shifted(by_s).events, len(quiet))].sum(),
        )

    def _align_events(self, labels: Labels) -> Labels:
        """Give a table of events the clock of the file with which it fits, as it names none."""
        known = self.entry.labels_clock
        clocks = [known] if known else list(self.loaded.files)
        options = [labels.shifted(by_s) for by_s in dict.fromkeys(map(self._shift_s, clocks))]
        offsets = [self._offset(option) for option in options]
        for option, offset in zip(options, offsets, strict=True):
            if offset.status == "confirmed":
                # Clocks that were aligned through SpO2 are still a few seconds apart.
                loose = known or self.prepared.alignment.moved
                return option.shifted(self._fine_shift_s(option)) if loose else option
        if offsets[0].status == "shifted":
            cause = f"its labels fit its sound only when moved by {offsets[0].shift_s:+d} s"
            if not known:
                raise ScreeningError(self.entry.name, cause, "Correct the labels' times.")
            self.notes.append(f"{cause}, so they were")  # it is the microphone's clock that is off
            return options[0].shifted(offsets[0].shift_s)
        if self.sound_level and (known or len(labels.events) >= EVENTS_TO_CHECK):
            self.notes.append("its labels could not be shown to be synchronized with its sound")
        elif len(options) > 1:
            self.notes.append(f"its labels are taken to keep the clock of its {clocks[0]}")
        return options[0]

    def _offset(self, labels: Labels) -> Offset:
        """Estimate the offset of the labelled events from the quiet stretches of the sound."""
        if self.sound_level is None or labels.by_minute or not labels.events:
            return Offset("unclear")
        seconds = int(self.night.duration_s)
        known = covered(labels.known, seconds)
        trace = np.where(known, seconds_in(labels.events, seconds), np.nan)
        return estimate_offset(_quietness(self.sound_level), trace, tolerance_s=FINE_SHIFT_S)


def align_night(
    entry: NightEntry,
    night: Night,
    cache_dir: Path,
    *,
    models: Sequence[Model] = (),
    check: bool = True,
    options: Options = DEFAULTS,
) -> AlignedNight:
    """Prepare a night and align its clocks, exactly as `screening score` does."""
    check = check and not entry.synchronized
    frames_of = partial(cached_frames, cache_dir=cache_dir)
    options = replace(options, align=check)
    prepared = prepare(night, models=models, options=options, frames_of=frames_of)
    moves = [str(c.message) for c in prepared.alignment.checks if c.status == "shifted"]
    moves += map(str, prepared.alignment.guesses)
    return AlignedNight(entry, night, prepared, check, cache_dir, moves)


def _quietness(sound_level: Signal) -> Floats:
    """Return one value a second, from 0 at the breaths' baseline loudness to 1 well under it."""
    breath = round(BREATH_CYCLE_S * sound_level.rate_hz)
    envelope = replace(sound_level, values=rolling_max(sound_level.values, breath))
    level_db = envelope.at(np.arange(int(sound_level.end_s)))
    under_db = rolling_quantile(level_db, LOUDNESS_BASELINE_S, 0.6) - level_db
    return np.interp(under_db, QUIET_DB, (0, 1))
