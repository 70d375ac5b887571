"""Stage `scenes`: assembled bedrooms of two minutes, as labelled examples for the network."""

from functools import partial
from pathlib import Path

import numpy as np
from numpy.random import Generator

from screening.dsp.windows import rolling_mean, seconds_in
from screening.sensors.sound.frames import band_power
from screening.sensors.sound.network import (
    CLASSIFIER_SETTINGS,
    POOLED,
    SCENE,
    SOURCES,
    STEP_RATE_HZ,
    over_floor,
)
from screening.sensors.sound.settings import triangular_bank
from screening.simulate.bedroom import (
    Bedroom,
    Recording,
    draw_bedroom,
    draw_trigger,
    kept_tenths,
    record,
)
from screening.simulate.sleeper import Parts, amplitude, colour
from screening.training.shipped.parts import load_parts, parts_file
from screening.training.shipped.work import Arrays, Stage
from screening.values import Event, Flags, Floats, Ints

SCENE_S = 120
SCENE_STEPS = SCENE_S * STEP_RATE_HZ
SCENES_IN_A_FILE = 100
SKIPPING_SHARE, CLIP_SHARE = 0.09, 0.15
LONG_CUT_S = 4  # a shorter one may be no more than the gap between two breaths
BAND_GROUPS = 6  # in the best of which a sound is audible or not
UNKNOWN = np.nan
FRAMING = CLASSIFIER_SETTINGS.with_bank(triangular_bank(CLASSIFIER_SETTINGS))


def run(stage: Stage) -> dict[str, float]:
    """Write the scenes of the training split, and a few of the development split."""
    files = {}
    for stream, split in enumerate(("training", "development")):
        count, seed = stage.params[split], stage.params["seed"]
        seeds = [[seed, stream, number] for number in range(count)]
        for first in range(0, count, SCENES_IN_A_FILE):
            files[f"{split}-{first:06}"] = parts_file(split), seeds[first:][:SCENES_IN_A_FILE]
    stage.fill(_scenes, files)
    return {"hours": stage.params["training"] * SCENE_S / 3600}


def _scenes(item: tuple[Path, list[list[int]]]) -> Arrays:
    parts, seeds = item
    scenes = list(map(partial(draw_scene, load_parts(parts)), map(np.random.default_rng, seeds)))
    return {name: np.stack([scene[name] for scene in scenes]) for name in scenes[0]}


def draw_scene(parts: Parts, rng: Generator) -> Arrays:
    """Return the network's input, each step's source and gain, and each half second's scene."""
    skipping = rng.random() < SKIPPING_SHARE
    bedroom = draw_bedroom(rng, parts, SCENE_S * (3 if skipping else 2) // 2, scorable=skipping)
    recording = record(rng, parts, bedroom)
    power = through_microphone(rng, frames_of(recording.sound)).reshape(-1, 2, FRAMING.bands)
    kept = np.arange(SCENE_STEPS if rng.random() > CLIP_SHARE else rng.integers(450, SCENE_STEPS))
    if skipping and (saved := kept_tenths(recording.sound, draw_trigger(rng))).sum() > 300:
        kept = np.flatnonzero(saved)[:SCENE_STEPS]
    steps, missing = np.resize(kept, SCENE_STEPS), np.arange(SCENE_STEPS) >= len(kept)
    power_of = _SourcePower(recording)
    sources = power_of.sources()
    labels = {
        name: track[steps[::POOLED] // POOLED]
        for name, track in _scene(bedroom, recording, power_of).items()
    }
    scene = np.column_stack([(labels | _cuts(steps, labels))[name] for name in SCENE])
    scene[missing[::POOLED]] = UNKNOWN
    spectra = over_floor(power[steps].reshape(-1, FRAMING.bands), missing.repeat(2))
    return {
        "input": spectra.classifier_input().astype(np.float16),
        "source": np.where(missing, -1, sources[steps]).astype(np.int8),
        "gain_db": recording.gain_db.reshape(len(sources), -1).mean(1)[steps].astype(np.float16),
        "scene": scene.astype(np.float16),
    }


def _cuts(steps: Ints, labels: Arrays) -> Arrays:
    """Label the time around each long cut. What is left of an event there teaches nothing."""
    lost = np.diff(steps, prepend=steps[0]) - 1
    near = (rolling_mean(lost >= LONG_CUT_S * STEP_RATE_HZ, 6 * STEP_RATE_HZ) > 0)[::POOLED]
    if not (lost > 0).any():
        return {"cut": near.astype(float)}
    short = (rolling_mean(lost > 0, 10 * STEP_RATE_HZ) > 0)[::POOLED]
    return {
        "cut": np.where(near, 1, np.where(short, UNKNOWN, 0)),
        **{name: labels[name] * UNKNOWN for name in ("reduced", "only_snores")},
    }


def frames_of(sound: Floats) -> Floats:
    """Return the band power of a bedroom's sound."""
    return band_power(sound.reshape(-1, FRAMING.frame_samples), FRAMING)


def through_microphone(rng: Generator, power: Floats) -> Floats:
    """Colour the frames, and perhaps cut the lows as a phone does or the highs as a codec does."""
    centres_hz = FRAMING.corners_hz[1:-1]
    gain = amplitude(2 * np.interp(centres_hz, np.linspace(0, 2500, 64), colour(rng, 2)))
    if rng.random() < 0.35:
        gain /= 1 + (rng.uniform(80, 350) / centres_hz) ** 4
    if rng.random() < 0.15:
        gain /= 1 + (centres_hz / rng.uniform(1500, 2000)) ** rng.uniform(20, 120)
    power = power * gain.astype(np.float32)
    if rng.random() < 0.15:  # a codec short of bits leaves holes in the weaker bands
        weak = power < power.max(axis=1, keepdims=True) * 10 ** -rng.uniform(1, 3)
        power *= 10 ** (weak * rng.normal(-0.1, 0.3, power.shape)).astype(np.float32)
    return power + np.float32(10 ** -rng.uniform(10, 13))  # the recorder's own noise


class _SourcePower:
    """The power of each part of a recording, in a few groups of bands and `STEP_RATE_HZ` steps."""

    def __init__(self, recording: Recording) -> None:
        self.recording, self.noise = recording, self._power(recording.noise)
        self.passing, self.speech = self._power(recording.passing), self._power(recording.speech)
        self.sleeper, self.partner = (
            self._power(track.sound if track else None)
            for track in (recording.sleeper, recording.partner)
        )
        self.others = self.noise + self.passing + self.speech

    def _power(self, sound: Floats | None) -> Floats:
        if sound is None:
            return np.zeros_like(self.noise)
        return (
            frames_of(sound)
            .reshape(-1, 2, BAND_GROUPS, FRAMING.bands // BAND_GROUPS)
            .sum(axis=(1, 3))
        )

    def sources(self) -> Ints:
        """Name the source that stands out in each step, a sleeper first."""
        steady = np.quantile(self.noise, 0.3, axis=0)
        sources = np.zeros(len(self.noise), int)
        sources[((self.passing + self.noise) / steady).max(axis=1) > 4] = SOURCES.index("other")
        sources[(self.speech / (self.noise + self.passing)).max(axis=1) > 1] = SOURCES.index(
            "speech"
        )
        ours = self.sleeper.sum(axis=1) >= self.partner.sum(axis=1)
        for track, power, first in (
            (self.recording.partner, self.partner, True),
            (self.recording.sleeper, self.sleeper, ours),
        ):
            if track:
                audible = ((power / self.others).max(axis=1) > 0.7) & (track.kinds > 0)
                audible &= first | (sources == 0)
                sources[audible] = track.kinds[audible]
        return sources

    def margin_db(self, power: Floats, breaths: Flags | None) -> float:
        """Return how far those breaths stand over the louder moments of what is no sleeper."""
        if breaths is None or breaths.sum() < STEP_RATE_HZ:
            return UNKNOWN
        others = np.quantile(rolling_mean(self.others, STEP_RATE_HZ), 0.8, axis=0)
        ratios = np.sort(np.median(power[breaths], axis=0) / others)
        return float(10 * np.log10(ratios[-2:].mean()))


def scene_labels(bedroom: Bedroom, recording: Recording) -> Arrays:
    """Return what was so in the bedroom, by the names of `SCENE`, for each half second."""
    return _scene(bedroom, recording, _SourcePower(recording))


def _scene(bedroom: Bedroom, recording: Recording, power_of: _SourcePower) -> Arrays:
    sleeper, partner = recording.sleeper, recording.partner
    margin_db = power_of.margin_db(power_of.sleeper, sleeper.baseline) if sleeper else -20
    partner_db = power_of.margin_db(power_of.partner, partner.baseline) if partner else -20
    quiet_db = power_of.margin_db(power_of.sleeper, sleeper.quiet) if sleeper else UNKNOWN
    in_bouts = bedroom.sleeper is not None and bedroom.sleeper.bouts is not None
    second_db = bedroom.partner_db if bedroom.partner and not partner_db < 0 else -99
    speech_db = 10 * np.log10(
        (power_of.speech.mean(axis=0) / power_of.noise.mean(axis=0)).max() + 1e-9
    )
    gain_db = np.quantile(recording.gain_db, [0.05, 0.95])
    control = bedroom.gain_control
    whole = {
        "sleeper": _above(
            np.fmax(margin_db, partner_db) if np.isfinite(margin_db) else UNKNOWN, -5, 1
        ),
        "margin_db": np.clip(margin_db, -5, 40) if margin_db > -5 else UNKNOWN,
        "second_sleeper": _above(partner_db, -5, 3) if margin_db > 0 else UNKNOWN,
        "loud_second_sleeper": _above(second_db, -9, -5) if margin_db > 0 else UNKNOWN,
        "speech": _above(speech_db, -8, 0),
        "gain_control": 0 if not control else 1 if np.ptp(gain_db) > 4 else UNKNOWN,
        "gain_range_db": control.range_db if control else 0,
        "noise_reduction": float(bedroom.gated),
        "only_snores": (1 - _above(quiet_db, -3, 2) if in_bouts else 0)
        if margin_db > 3
        else UNKNOWN,
    }
    events = [Event(*row) for row in bedroom.events.itertuples(index=False)]
    in_event = np.repeat(seconds_in(events, bedroom.seconds), 2).astype(float)
    in_event[np.roll(in_event, 3) != np.roll(in_event, -3)] = UNKNOWN
    # Inaudible breaths sound like an apnea, and must not teach otherwise.
    if sleeper and quiet_db < 2:
        in_event[rolling_mean(sleeper.quiet, 8 * STEP_RATE_HZ)[::POOLED] > 0] = UNKNOWN
    if not bedroom.sleeper or margin_db < 0 or second_db > -4:
        in_event[:] = UNKNOWN
    return {name: np.full(len(in_event), value) for name, value in whole.items()} | {
        "reduced": in_event
    }


def _above(level_db: float, no_db: float, yes_db: float) -> float:
    return 1 if level_db >= yes_db else 0 if level_db <= no_db else UNKNOWN
