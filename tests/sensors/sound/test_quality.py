"""The stored quality model, and each guard against a false "normal" by itself."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from screening import score_night
from screening.errors import ScreeningError
from screening.models.file import load_model, shipped_model
from screening.sensors.sound import quality
from screening.sensors.sound.detect import score_sound, sound_model
from screening.sensors.sound.quality import above, below, holds
from tests.sensors.sound.bedroom import (
    RATE,
    SECONDS,
    frames_of,
    gain_control,
    on_and_off,
    room,
)

ALWAYS, NEVER = [[{"offset": 1}]], []
FORMAT_2 = Path(__file__).parents[2] / "released/0.2-sound.model"


def judging(**judgements):
    model = shipped_model("sound")
    stored = model.parameters["quality"] | judgements
    return replace(model, parameters={**model.parameters, "quality": stored})


def codes(finding):
    return [problem.code for problem in finding.metrics["sound"].problems]


def marked(frames, first_s, stop_s):
    """Clip a few samples in a stretch, by which a test's judgement can find it."""
    clipped = frames.clipped.copy()
    clipped[20 * first_s : 20 * stop_s] = 0.001
    return replace(frames, clipped=clipped)


MARKED = [[above("clipped_share", 0.0005)]]


def test_a_judgement_needs_all_conditions_of_any_alternative():
    cues = {"a": np.array([0, 2, 2, 0, np.nan]), "b": np.array([0, 0, 9, -9, 0])}
    judgement = [[above("a", 1), below("b", 5)], [{"a": 1, "b": -1, "offset": -8}]]
    assert holds(judgement, cues.get, 5).tolist() == [False, True, False, True, False]


@pytest.mark.parametrize(
    "judgement", [[[{"no_such_cue": 1}]], [[{"skipped": 1}]], [[{"offset": np.nan}]], [["x"]], 3]
)
def test_an_unfit_judgement_is_refused(judgement):
    with pytest.raises(ScreeningError, match="invalid sound settings"):
        sound_model(judging(sleeper=judgement))


def test_a_lone_healthy_sleeper_can_be_cleared(healthy):
    found = score_sound(healthy, shipped_model("sound"), SECONDS)
    assert (found.impaired, found.scorable.all(), codes(found)) == (False, True, [])


def test_a_quiet_second_sleeper_leaves_the_night_scored_but_not_cleared(healthy):
    found = score_sound(healthy, judging(second_sleeper=ALWAYS, outsounded=NEVER), SECONDS)
    assert (found.impaired, found.scorable.all()) == (True, True)


def test_a_loud_one_for_a_few_minutes_does_too(healthy):
    model = judging(second_sleeper=MARKED, outsounded=ALWAYS)
    found = score_sound(marked(healthy, 600, 800), model, SECONDS)
    assert 0.88 < found.scorable.mean() < 0.93
    assert (found.impaired, codes(found)) == (True, ["second_sleeper"])


@pytest.mark.parametrize(("lost_s", "impaired"), [(1000, False), (1400, True)])
def test_under_half_of_a_night_cannot_clear_it(healthy, lost_s, impaired):
    found = score_sound(marked(healthy, 0, lost_s), judging(drowned=MARKED), SECONDS)
    assert found.scorable.sum() == pytest.approx(SECONDS - lost_s, abs=30)
    assert found.impaired == impaired


@pytest.mark.parametrize(("lost_s", "left_s"), [(1000, 1400), (1400, 0)])
def test_a_lasting_cause_that_rules_out_most_rules_out_all(healthy, lost_s, left_s):
    found = score_sound(marked(healthy, 0, lost_s), judging(only_snores=MARKED), SECONDS)
    assert found.scorable.sum() == pytest.approx(left_s, abs=10)
    assert {span.label for span in found.unscorable} == {quality.AMBIGUOUS_SILENCE}


def test_pauses_that_may_be_apneas_are_listed_and_decide_nothing(snores):
    sound = snores.copy()
    onsets_s = range(60, SECONDS - 60, 80)  # 43 an hour, which counted would be positive
    for onset_s in onsets_s:
        sound[onset_s * RATE : (onset_s + 22) * RATE] = 0
    result = score_night(audio=(sound + room(), RATE), model=judging(only_snores=ALWAYS))
    assert (result.screen, result.events_per_hour) == ("unclear", None)
    assert result.events.onset_s.tolist() == pytest.approx(list(onsets_s), abs=4)
    assert result.events.evidence.str.contains("too quiet to hear").all()
    assert any("Move the microphone closer" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("build", "scored", "named"),
    [
        (lambda snores: snores * on_and_off(), False, ["only_snores"]),
        (lambda snores: gain_control(snores + room(), 15), True, ["gain_control"]),
    ],
)
def test_a_model_of_format_2_is_judged_as_it_was(snores, build, scored, named):
    found = score_sound(frames_of(build(snores) + room(seed=5)), load_model(FORMAT_2), SECONDS)
    assert (found.scorable.any(), codes(found)) == (scored, named)
