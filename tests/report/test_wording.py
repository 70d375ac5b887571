"""What the page says about a night, read from its text without a browser."""

import html
import re
from dataclasses import replace

import pytest

from screening.cli.verdict import print_verdict
from screening.messages import Message
from screening.metrics import Problem, Sound
from screening.report import words
from screening.report.page import night_page
from screening.report.verdict import model_doubts
from screening.scoring.cautions import length_warnings
from tests.report.nights import (
    belt_night,
    events_of,
    full_night,
    model,
    oximeter_night,
    result_of,
    silent_night,
)


def text_of(result, language="en"):
    page = night_page(result.scored, language=language, listen=False).decode()
    main = page[page.index("<main>") : page.index("</main>")]
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", main)).split())


def test_it_opens_with_the_result_and_its_limits():
    text = text_of(oximeter_night())
    in_order = [
        "2025-03-04 23:30 to 07:30",
        "Sleep apnea is likely: show this to a doctor",
        "would find 15 or more events an hour is high",
        "19.7 events per hour Likely between 15 and 27",
        "for four in five adults sent for a test. It was set on recorded hospital nights",
        "not a diagnosis. A low result does not rule out sleep apnea",
        "7 h 55 min 99% of the 8 h recorded. No signal 5 min",
        "How far to trust it Fair",
        "ask about a sleep study",
        "(ODI3) 24.3 Dips of 4 points or more, per hour (ODI4) 15.1 Mean SpO2",
        "Mean SpO2 95.1% Lowest SpO2 88% Time under 90% (T90) 10 min",
        "Rules used",
        "Trained on recorded data, labelled by experts",
    ]
    places = [text.index(phrase) for phrase in in_order]
    assert places == sorted(places)
    assert not re.search(r"81(\.2)?%|18\.2", text)  # the chance as a percentage; the paper's ODI


def test_sensors_that_were_not_worn_are_absent():
    oximeter, full, belt = map(text_of, (oximeter_night(), full_night(), belt_night()))
    for phrase in ("Snoring", "By body position", "By sleep stage", "Cheyne-Stokes", "sound model"):
        assert phrase in full
        assert phrase not in oximeter
    assert "SpO2" not in belt
    assert "Pauses in effort, per hour 2.8" in belt


def test_what_has_not_been_validated_is_said():
    text = text_of(full_night())
    assert "Limited The sound model has not been validated on recorded nights" in text
    assert "Types have not been checked against expert type labels" in text
    assert "Central share: 20%" in text


@pytest.mark.parametrize(("people", "said"), [(1, "not been validated"), (8, "may do worse")])
def test_a_model_of_one_persons_recorded_nights_is_not_validated(people, said):
    origin = {"data": "recorded", "description": "", "labels": "user", "nights": 9}
    model = {"kind": "sound", "name": "own", "trained_on": origin | {"people": people}}
    (doubt,) = model_doubts({"models": [model]})
    assert said in str(doubt)


@pytest.mark.parametrize("night", [silent_night, belt_night])
def test_a_night_without_an_index_has_no_grade(night):
    text = text_of(night())
    assert "cannot be scored" in text
    assert f"Why, and what to check {night().warnings[0]}" in text
    assert not re.search(r"Normal|Mild|Moderate|Severe|events per hour", text)


def test_a_count_that_cannot_be_called_normal_shows_why_and_no_grade():
    why = Message("The microphone may have missed too many.")
    low = {"events_per_hour": 1, "events_per_hour_interval": [0, 20], "severity": None}
    result = oximeter_night(**low, screen="unclear", chance_at_least={"15": 0.2}, warnings=[why])
    scored = replace(result.scored, no_grade=(why,), advice=Message("Wear a ring."))
    text = text_of(replace(result, scored=scored))
    assert "It is unclear whether" in text
    assert f"not small. {why} What would settle it: Wear a ring. 1.0 events per hour Likely" in text
    assert (text.count(str(why)), re.search("Normal|unlikely", text)) == (1, None)


def test_declined_sound_has_its_cause_and_remedy_under_the_headline():
    result, problem = (
        silent_night(),
        Problem("second_sleeper", "Two people breathe.", Message("Sleep alone.")),
    )
    metrics = replace(result.scored.metrics, sound=Sound(problems=[problem]))
    text = text_of(replace(result, scored=replace(result.scored, metrics=metrics)))
    assert "cannot be scored Two people breathe. Sleep alone." in text


def test_with_stages_the_page_leads_with_the_ahi():
    sleep = {"sleep_s": 14_400, "ahi": 39.0, "ahi_interval": [31, 48], "ahi_nrem": 35.2}
    text = text_of(oximeter_night(**sleep, severity="severe"))
    assert "39.0 events per hour of sleep Likely between 31 and 48" in text
    assert "AHI in REM sleep – AHI in non-REM sleep 35.2 An AHI needs 30 min" in text
    assert "Index (AHI)" in text
    assert re.search(r"Per hour of sleep .* All \(AHI\) \d+ 39\.0", text)


def test_enough_events_in_a_night_that_is_mostly_lost_send_the_sleeper_to_a_doctor():
    found = {"screen": "positive", "at_least_per_hour": 17.0, "scored_s": 1440}
    text = text_of(result_of(found, events_of(1.9, ("apnea",)), hours=2))
    assert "show this to a doctor The night as a whole cannot be scored, but 34 breathing" in text
    assert "at least 17 an hour" in text
    assert "do next Show this report to a doctor" in text


def test_low_oxygen_is_raised_even_when_events_are_few():
    few = {"events_per_hour": 1, "events_per_hour_interval": [0, 4], "severity": "normal"}
    few |= {"screen": "negative"}
    low = {"mean": 91.0, "min": 84.0, "t90_s": 7200.0}
    assert "do next Blood oxygen was under 90% for 2 h" in text_of(oximeter_night(**few, spo2=low))
    assert "Blood oxygen was under" not in text_of(oximeter_night(**few))


@pytest.mark.parametrize(
    ("metrics", "phrase"),
    [
        ({"scored_s": 14_399}, "Limited Only 3.9 h could be scored"),
        ({"screen": "unclear"}, "How far to trust it Limited"),
        ({"warnings": ["It may be far too low."]}, "trust it Read the notes below first"),
        ({"on_cpap": True}, "Many breathing events remained on CPAP"),
        ({"on_cpap": True}, "This night was recorded on CPAP"),
        ({"central_share": 0.6}, "many events looked central"),
        ({"hypoxic_burden_events": "oximeter"}, "events it can be twice as high"),
        ({"spo2": {"t88_s": 240}}, "Time under 88% 4 min"),
        ({"models": [model("spo2", "simulated")]}, "Limited A model used here learned only from"),
    ],
)
def test_the_words_follow_the_metrics(metrics, phrase):
    assert phrase in text_of(oximeter_night(**metrics))
    assert phrase not in text_of(oximeter_night())


def test_the_scale_puts_each_threshold_at_its_band():
    assert [words.place(index) for index in (0, 5, 10, 15, 30, 200)] == [0, 25, 37.5, 50, 75, 100]


def test_rounding_hides_nothing():
    assert [words.percent(share) for share in (0, 0.001, 0.999, 1)] == ["0%", "<1%", ">99%", "100%"]
    durations = [str(words.duration(seconds)) for seconds in (0, 8, 3590, 3720)]
    assert durations == ["0 min", "8 s", "1 h", "1 h 2 min"]


def test_a_short_recording_tells_its_events_first_and_names_no_airflow():
    text = text_of(result_of({}, events_of(0.4, ("apnea",)), hours=0.4))
    assert text.index("Breathing events found in 19 min: 4.") < text.index("not a diagnosis")
    assert "worth showing to a doctor" in text
    assert "Airflow stopped" not in text
    assert "worth showing" not in text_of(silent_night())


def test_seconds_do_not_read_as_zero(capsys, tmp_path):
    print_verdict(result_of({"recording_s": 45, "scored_s": 40}).scored, tmp_path)
    assert "Scored 40 s of 45 s." in capsys.readouterr().out
    assert "only 40 s" in str(length_warnings(40)[0])
    assert "only 29 min" in str(length_warnings(1799)[0])
