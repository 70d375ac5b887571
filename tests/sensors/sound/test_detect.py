from dataclasses import replace

import numpy as np
import pytest
import soundfile

from screening import score_night
from screening.io.arrays import night_from_arrays
from screening.models.file import save_model, shipped_model
from screening.sensors.sound.detect import score_sound, sound_settings
from screening.sensors.sound.frames import sound_frames
from tests.sensors.sound.bedroom import (
    APNEAS,
    HYPOPNEAS,
    RATE,
    SECONDS,
    bangs,
    breathing,
    gain_control,
    on_and_off,
    room,
)

EVENTS = sorted(APNEAS + HYPOPNEAS)


def heard(sound):
    return score_night(audio=(sound.astype(np.float32), RATE))


def between(start_s, end_s):
    return slice(start_s * RATE, end_s * RATE)


def said(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.fixture(scope="module")
def sick():
    return breathing(EVENTS) + room()


@pytest.fixture(scope="module")
def sick_result(sick):
    return heard(sick)


@pytest.fixture(scope="module")
def plain():
    return breathing(band_hz=(500, 2000))


def test_built_events_are_found_timed_and_typed(sick_result):
    result = sick_result
    events = result.events
    assert list(events.type) == ["hypopnea" if left else "apnea" for _, _, left in EVENTS]
    assert np.abs(events.onset_s - [onset for onset, _, _ in EVENTS]).max() <= 5
    assert np.abs(events.onset_s + events.duration_s - [a + b for a, b, _ in EVENTS]).max() <= 5
    assert (result.events_per_hour, result.severity) == (27.0, "moderate")
    low, high = result.summary["events_per_hour_interval"]
    assert low < 27 < high
    assert said(result, "not been validated on recorded nights")
    assert result.summary["sound"]["band_hz"] == [50, 2250]


@pytest.mark.parametrize("gain_db", [-20, 20])
def test_gain_changes_nothing(sick, sick_result, gain_db):
    expected, events = sick_result.events, heard(sick * 10 ** (gain_db / 20) / 2).events
    assert list(events.onset_s) == list(expected.onset_s)
    assert np.allclose(events.confidence, expected.confidence, atol=0.02)


def test_a_fan_that_switches_on_and_off_adds_and_hides_nothing(sick):
    fan = np.zeros_like(sick)
    fan[between(700, 1640)] = room(940, 0.004, seed=5)
    assert len(heard(sick + fan).events) == len(EVENTS)


def test_a_healthy_snorer_among_household_noises_is_normal(snores):
    result = heard(snores + room() + bangs(120))
    assert result.events_per_hour < 3
    assert result.summary["snoring_s"] > 0.85 * SECONDS


def test_plain_breathing_is_no_snoring(plain):
    result = heard(plain + room())
    assert (result.severity, result.summary["snoring_s"]) == ("normal", 0)


@pytest.mark.parametrize("left", [0, 0.15])
def test_a_snorer_who_stops_snoring_has_had_no_apnea(snores, left):
    sound = snores.copy()
    for start_s, end_s in (400, 520), (1000, 1300), (2300, 2400):
        sound[between(start_s, end_s)] *= left
    result = heard(sound + room())
    assert result.events.empty
    assert result.windows.apnea[18:21].isna().all() == (left == 0)


def problems(result):
    return [problem["code"] for problem in result.summary["sound"]["problems"]]


def test_events_are_found_behind_gain_control_which_is_named(sick):
    result = heard(gain_control(sick, 15))
    assert len(EVENTS) - 2 <= len(result.events) <= len(EVENTS) + 1
    assert problems(result) == ["gain_control"]
    assert said(result, "Switch off automatic gain")


def test_snoring_that_gives_way_to_quiet_breaths_is_no_event(snores, plain):
    result = heard(np.where(on_and_off(), snores, plain * 0.2) + room())
    assert result.severity == "normal"
    assert 0.5 * SECONDS < result.summary["snoring_s"] < 0.85 * SECONDS


def test_snoring_that_gives_way_to_silence_cannot_be_scored(snores):
    result = heard(snores * on_and_off() + room())
    assert result.severity is None
    assert problems(result) == ["only_snores"]


def test_pauses_without_a_gasp_are_still_apneas(snores):
    sound = snores.copy()
    for onset, duration, _ in APNEAS:
        sound[between(onset, onset + duration)] = 0
    assert heard(sound + room()).events_per_hour == len(APNEAS) * 3600 / SECONDS


def test_a_partner_as_loud_is_named_and_never_makes_a_night_normal(sick):
    partner = np.interp(np.arange(len(sick)) * 0.83, np.arange(len(sick)), breathing(seed=9))
    result = heard(sick + partner)
    assert result.severity is None
    assert "second_sleeper" in problems(result)


@pytest.mark.parametrize("seconds", [45, 100])
def test_a_short_clip_lists_its_pause_without_an_index(seconds):
    sound = breathing([(14, 18, 0)], seconds) + room(seconds)
    result = heard(np.pad(sound, 2 * RATE))  # recorders often add digital silence
    assert (result.events_per_hour, result.severity) == (None, None)
    ((onset_s, duration_s),) = result.events[["onset_s", "duration_s"]].to_numpy()
    assert (onset_s, onset_s + duration_s) == pytest.approx((16, 34), abs=4)


def test_many_short_drop_outs_are_named_and_hide_no_events(sick):
    sound = sick.copy()
    sound.reshape(-1, 4 * RATE)[:, : RATE // 8] = 0
    result = heard(sound)
    assert len(result.events) >= len(EVENTS) - 1
    assert "dropouts" in problems(result)


def test_a_model_that_finds_under_half_the_events_gives_no_normal(snores, tmp_path):
    model = shipped_model("sound")
    save_model(replace(model, parameters={**model.parameters, "recall": 0.4}), tmp_path / "m")
    result = score_night(audio=((snores + room()).astype(np.float32), RATE), model=tmp_path / "m")
    assert result.severity is None
    assert said(result, "found only 40% of the events")


def machine():
    beat = np.sin(np.pi * np.arange(SECONDS * RATE) / RATE / 4.3) ** 4
    return room() + beat * room(level=0.02, seed=3)


@pytest.mark.parametrize(
    "build",
    [
        lambda: np.zeros(SECONDS * RATE),
        room,
        lambda: room() + bangs(60),
        lambda: room() + bangs(3),
        machine,
    ],
    ids=["muted", "empty room", "street", "television", "machine"],
)
def test_without_a_sleeper_there_is_no_answer_but_advice(build):
    result = heard(build())
    assert (result.events_per_hour, result.severity) == (None, None)
    assert result.events.empty
    assert result.windows.apnea.isna().all()
    assert not result.summary["snoring_s"]
    assert build is not room or result.summary["snoring_s"] == 0  # none, which is not unknown
    assert said(result, "Place the microphone")


@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        (lambda part: 0 * part, "muted"),
        (lambda part: np.clip(300 * part, -1, 1), "too loud"),
        (lambda part: part + room(360, 0.15, seed=4), "drowned out"),
        (lambda part: room(360, seed=4), "could not be heard"),
    ],
)
def test_a_damaged_stretch_is_left_out_with_its_reason(snores, damage, reason):
    sound = snores + room()
    sound[between(600, 960)] = damage(sound[between(600, 960)])
    result = heard(sound)
    assert result.windows.apnea[10:16].isna().all()
    assert 1850 <= result.summary["scored_s"] <= 2045
    assert result.events_per_hour == 0
    assert said(result, reason)


def test_snoring_is_unknown_when_the_whole_night_is_clipped(snores):
    result = heard(np.clip(300 * (snores + room()), -1, 1))
    assert (result.events_per_hour, result.summary["snoring_s"]) == (None, None)


def test_short_drop_outs_are_no_apneas(snores):
    sound = snores + room()
    for start_s in range(200, SECONDS, 400):
        sound[between(start_s, start_s + 15 + start_s // 50)] = 0
    assert heard(sound).events.empty


@pytest.mark.parametrize("seconds", [1, 30, 95, 600])
def test_a_short_recording_has_no_index(sick, seconds):
    result = heard(sick[between(0, seconds)])
    assert result.events_per_hour is None
    assert len(result.windows) == -(-seconds // 60)


def test_a_room_microphone_in_a_clinic_hears_no_breathing_and_says_so(data, tmp_path):
    """Normal breathing is inaudible in these clips; their silence must not read as apnea."""
    clips = [soundfile.read(path) for path in (data / "sounds/clinic-room").glob("*1463*non_*")]
    rng = np.random.default_rng(0)
    pieces = [np.roll(clips[i % 2][0], rng.integers(10**5)) for i in rng.integers(0, 2, 60)]
    soundfile.write(tmp_path / "room.wav", np.concatenate(pieces), clips[0][1])
    result = score_night(tmp_path / "room.wav")
    assert (result.summary["scored_s"], len(result.events)) == (0, 0)


@pytest.mark.parametrize("parts_at_s", [[3 * SECONDS], [0, 3 * SECONDS]])
def test_time_without_a_recording_is_not_judged_as_sound(sick, parts_at_s):
    (whole,) = night_from_arrays({"sound": (sick[between(0, 720)].astype(np.float32), RATE)}).sound
    parts = [replace(whole, start_s=start_s) for start_s in parts_at_s]
    model = shipped_model("sound")
    frames = sound_frames(parts, sound_settings(model))
    found = score_sound(frames, model, frames.seconds)
    assert found.metrics["sound"].problems == []
    assert found.scorable[3 * SECONDS + 60 : 3 * SECONDS + 660].all()
    assert ("no sound was recorded" in " ".join(map(str, found.warnings))) is (len(parts) > 1)
